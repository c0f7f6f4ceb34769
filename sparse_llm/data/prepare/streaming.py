"""Decides whether a source is read in place, and how its files are divided into pieces."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import Chat
from sparse_llm.data.formats.documents import file_format
from sparse_llm.data.shards.parquet import ParquetShard
from sparse_llm.data.shards.reader import Sharding, ShardReader
from sparse_llm.data.shards.token_files import TokenFile
from sparse_llm.data.shards.tokens import checked, group_tokens_for
from sparse_llm.data.sources.kinds import STREAMED_FORMATS
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import count_pieces
from sparse_llm.data.stream.row_assignment import count_lanes
from sparse_llm.data.tokenizer import Vocabulary

log = logging.getLogger(__name__)

STREAM_FROM_BYTES = 256 << 20
_FEW_FILES = 32
_UNEVEN = 0.25  # the relative spread of the lanes' loads at which about a tenth of an epoch is repeats
_MAX_BUFFER_BYTES = 2 << 30  # of all the lanes together
_CHECKED_TOKENS, _TOKENS_AT_ONCE = 1 << 27, 1 << 22


class Plan(NamedTuple):
    shards: ShardReader
    sizes: list[int]  # of each file: in tokens where the groups are ranges of tokens, otherwise in bytes
    pieces: list[int]


def plan_streaming(
    files: list[SourceFile], cfg: DataConfig, network: Network, vocabulary: Vocabulary | None, only_ids: bool = False
) -> Plan | None:
    """None if the files are to be copied into the run, as text always is with `only_ids`."""
    if not files:
        return None
    shards = ShardReader(cfg, network, Sharding(), vocabulary)
    largest, is_large = max(files, key=_size), sum(map(_size, files)) >= STREAM_FROM_BYTES
    tokens = [file for file in files if file_format(file, cfg) == "tokens"]
    unfit = [file for file in files if file_format(file, cfg) not in STREAMED_FORMATS or file.size is None]
    kind = "ids" if tokens else "text" if largest in unfit else _content(shards, largest)
    if kind == "ids":
        others = unfit or [file for file in files if tokens and file_format(file, cfg) != "tokens"]
        _refuse_unreadable_ids(tokens[0] if tokens else largest, others, vocabulary)
        if cfg.stream is False and not only_ids:
            raise DataError(f"{largest.name} holds token ids, which are never copied; use data.stream=null")
        shards.sharding = Sharding(holds_ids=True, drops_padding=True)
        return _plan_tables(files, shards) if is_large and not tokens else _plan_tokens(files, shards)
    if only_ids:
        return None
    if cfg.stream and unfit:
        raise DataError(
            f"data.stream=true needs parquet, JSON or Arrow, served in ranges, unlike {unfit[0].name}; unset it."
        )
    sequential = [file for file in files if shards.is_sequential(file)]
    # A few local files mix better once copied, and copying them is quick.
    is_worth_copying = 0 < len(sequential) == len(files) < _FEW_FILES and not largest.is_remote
    if unfit or not (is_large and not is_worth_copying if cfg.stream is None else cfg.stream):
        return None
    if kind == "both":
        if not cfg.stream:
            return None
        log.warning("Warning: only the text of %s is streamed; data.stream=false reads its chats too.", largest.name)
    local_parquet = (file for file in files if not file.is_remote and not shards.is_sequential(file))
    if (
        chats := largest
        if kind == "chats"
        else next((f for f in local_parquet if _content(shards, f) == "chats"), None)
    ):
        if cfg.stream:
            raise DataError(f"{chats.name} holds chats, which cannot be streamed; use data.stream=false.")
        return None
    plan = _plan_tables(files, shards)
    if sequential and sum(plan.pieces) < _FEW_FILES:
        log.warning(
            "These few files are read front to back, so batches mix little; data.stream=false shuffles them all"
        )
    # Each lane reads equally many pieces in an epoch, so one whose pieces are small starts the next too early.
    sizes = np.repeat(np.divide(plan.sizes, plan.pieces), plan.pieces)
    lanes = count_lanes(cfg.lanes, cfg.lanes, len(sizes))
    if lanes > 1 and sizes.std() * np.sqrt(lanes / len(sizes)) > _UNEVEN * sizes.mean():
        log.warning("Warning: files of unequal size make documents repeat within an epoch; use data.stream=false.")
    return plan


def _size(file: SourceFile) -> int:
    return file.size or 0


def _content(shards: ShardReader, file: SourceFile) -> str:
    if isinstance(table := shards.table(file), ParquetShard):
        return "ids" if table.holds_ids else "chats" if table.holds_chats else "both" if table.has_chats_too else "text"
    first = table.first_document()
    return "ids" if isinstance(first, bytes) else "chats" if isinstance(first, Chat) else "text"


def _refuse_unreadable_ids(file: SourceFile, others: list[SourceFile], vocabulary: Vocabulary | None) -> None:
    if vocabulary is None:
        raise DataError(f"{file.name} holds token ids; set data.tokenizer to the tokenizer that wrote them.")
    if others and others[0].size is None:
        raise DataError(f"The server of {others[0].name} serves no ranges, which token ids need; download the file.")
    if others:
        raise DataError(f"{file.name} holds token ids, and {others[0].name} is of another kind; name each in data.mix.")


def _plan_tables(files: list[SourceFile], shards: ShardReader) -> Plan:
    # Local footers are cheap, and reading them all finds a broken file now and not days into the run.
    largest, sizes = max(files, key=_size), list(map(_size, files))
    groups = {
        file: shards.open(file).groups
        for file in files
        if file is largest or not file.is_remote or shards.is_sequential(file)
    }
    counts = count_pieces(sizes, _size(largest) / max(1, groups[largest]))
    if buffer := shards.open(largest).buffer_bytes():
        shards.sharding = replace(shards.sharding, max_lanes=max(1, _MAX_BUFFER_BYTES // buffer))
    return Plan(shards, sizes, [max(1, min(n, groups.get(file, n))) for file, n in zip(files, counts, strict=True)])


def _plan_tokens(files: list[SourceFile], shards: ShardReader) -> Plan:
    largest = shards.ids(largest_file := max(files, key=_size))
    if isinstance(largest, TokenFile):
        shards.sharding = replace(shards.sharding, token_dtype=largest.dtype.str)
        head = largest.ids(0, 0 if largest.starts else min(largest.count, 1 << (17 if largest_file.is_remote else 20)))
        if len(head) and not np.isin(head, [shards.vocabulary.eos, *shards.vocabulary.bos]).any():
            cause = f"no document ends in the first {len(head):,} ids of {largest_file.name}"
            log.warning("Warning: %s; use a data.tokenizer whose end-of-text token (EOS) ends them.", cause)
    counts, budget = [], _CHECKED_TOKENS
    for file in files:
        if isinstance(largest, TokenFile) and file.is_remote and len(files) > _FEW_FILES:
            counts.append(max(0, largest.count - (_size(largest_file) - _size(file)) // largest.dtype.itemsize))
            continue
        source = shards.ids(file)
        counts.append(source.count)
        # A wrong id is found now if the source is small and at hand, and otherwise when the run reaches it.
        end = min(source.count, 0 if file.is_remote and isinstance(source, TokenFile) else max(budget, 1 << 12))
        for start in range(0, end, _TOKENS_AT_ONCE):
            checked(source.ids(start, min(start + _TOKENS_AT_ONCE, end)), shards.vocabulary, file.name)
        budget -= end
    group_tokens = group_tokens_for(sum(counts))
    shards.sharding = replace(shards.sharding, group_tokens=group_tokens)
    return Plan(shards, counts, count_pieces(counts, group_tokens))
