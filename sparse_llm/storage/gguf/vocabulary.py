"""Writes a tokenizer into GGUF. llama.cpp has only a fixed set of named pipelines, so the tokenizer must match one."""

import json
import logging
import re
from typing import Any

from gguf import GGUFWriter, TokenType

from sparse_llm.model.config import ModelError

logger = logging.getLogger(__name__)

_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|DIGITS| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
# llama.cpp's name for each (pre-tokenizer rules, `ignore_merges`).
_BYTE_LEVEL = {
    (("gpt-2",), False): "gpt-2",
    (("each digit", "gpt-2"), False): "smollm",
    ((_WORDS.replace("DIGITS", r"\p{N}"), "bytes"), False): "qwen2",
    ((_WORDS.replace("DIGITS", r"\p{N}{1,3}"), "bytes"), True): "llama-bpe",
}
_MARK_SPACES = {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}
_KEEP_FIRST_SPACE = {"type": "Replace", "pattern": {"Regex": "\\A▁"}, "content": "▁▁"}
_MARK_START = {"type": "Prepend", "prepend": "▁"}


def _unsupported(reason: str) -> ModelError:
    return ModelError(f"GGUF cannot express this tokenizer: {reason}. Export it with --format safetensors.")


def _steps(part: dict[str, Any] | None, key: str) -> list[dict[str, Any]]:
    return [] if part is None else part.get(key, [part])


def _split_rule(step: dict[str, Any]) -> str | None:
    match step:
        case {"type": "ByteLevel", "add_prefix_space": False}:
            return "gpt-2" if step["use_regex"] else "bytes"
        case {"type": "Digits", "individual_digits": True}:
            return "each digit"
        case {"type": "Split", "pattern": {"Regex": pattern}, "behavior": "Isolated", "invert": False}:
            return pattern
    return None


def _add_merges(writer: GGUFWriter, model: dict[str, Any], normalizers: list[Any], pre_tokenizers: list[Any]) -> None:
    name = _BYTE_LEVEL.get((tuple(map(_split_rule, pre_tokenizers)), model["ignore_merges"]))  # type: ignore[arg-type]
    if name is None or normalizers not in ([], [{"type": "NFC"}]):
        raise _unsupported("its pre-tokenization differs from that of GPT-2, SmolLM, Qwen, Llama and Mistral 7B")
    if not model["merges"]:
        raise _unsupported("it has no merges")
    if normalizers:
        logger.warning("This tokenizer normalises to NFC and llama.cpp does not, so give llama.cpp text in NFC.")
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre(name)
    writer.add_token_merges([" ".join(pair) for pair in model["merges"]])


def _add_scores(
    writer: GGUFWriter, model: dict[str, Any], normalizers: list[Any], pre_tokenizers: list[Any], tokens: list[str]
) -> None:
    """Adds SentencePiece scores: of all adjacent pairs, the one that forms the highest-scoring token merges first."""
    match normalizers, pre_tokenizers:
        case _, [] if normalizers in ([_MARK_START, _MARK_SPACES], [_MARK_SPACES]):
            writer.add_add_space_prefix(_MARK_START in normalizers)
        case _, [{"type": "Metaspace", "replacement": "▁", "split": False, "prepend_scheme": scheme}] if all(
            change in (_MARK_SPACES, _KEEP_FIRST_SPACE) for change in normalizers
        ):
            writer.add_add_space_prefix(scheme != "never")
            if scheme == "first" or (scheme == "always" and _KEEP_FIRST_SPACE not in normalizers):
                logger.warning(
                    "llama.cpp puts a space before every text and after each special token, as SentencePiece does. "
                    "transformers may not, where a space or a special token comes first."
                )
        case _:
            raise _unsupported("its pre-tokenization differs from that of Llama 2 and Mistral 7B")
    ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(model["merges"])))}
    writer.add_tokenizer_model("llama")
    writer.add_token_scores([-float(ranks.get(token, len(model["merges"]))) for token in tokens])


def add_vocabulary(writer: GGUFWriter, tokenizer: Any, rows: int, stops: list[int]) -> None:
    """Adds the tokenizer, padded to the embedding's number of `rows`."""
    spec = json.loads(tokenizer.backend_tokenizer.to_str())
    model, added = spec["model"], spec["added_tokens"]
    if model["type"] != "BPE" or model["continuing_subword_prefix"] or model["end_of_word_suffix"]:
        raise _unsupported("it is not a plain BPE")
    if any(token[flag] for token in added for flag in ("lstrip", "rstrip", "single_word")):
        raise _unsupported("some of its added tokens depend on the spaces around them")
    known = {index: token for token, index in tokenizer.get_vocab().items()}
    if max(known) >= rows:
        raise _unsupported(f"it has {max(known) + 1} ids, and the model only {rows}")
    tokens = [known.get(index, f"[unused {index}]") for index in range(rows)]
    types = [TokenType.NORMAL if index in known else TokenType.UNUSED for index in range(rows)]
    for token in added:
        types[token["id"]] = TokenType.CONTROL if token["special"] else TokenType.USER_DEFINED
    pipeline = (model, _steps(spec["normalizer"], "normalizers"), _steps(spec["pre_tokenizer"], "pretokenizers"))
    if model["byte_fallback"]:
        _add_scores(writer, *pipeline, tokens)
        if words := [token["content"] for token in added if not token["special"]]:
            logger.warning(
                "Warning: llama.cpp spaces the text around an added token such as %r differently, so such text gets "
                "other ids than in training.",
                words[0],
            )
        is_byte = re.compile("<0x[0-9A-F]{2}>").fullmatch
        types = [TokenType.BYTE if is_byte(token) else kind for token, kind in zip(tokens, types, strict=True)]
    else:
        _add_merges(writer, *pipeline)
    writer.add_token_list(tokens)
    writer.add_token_types(types)
    _add_special_ids(writer, tokenizer, stops)
    if template := tokenizer.chat_template:
        named = isinstance(template, dict)
        writer.add_chat_template([{"name": k, "template": v} for k, v in template.items()] if named else template)


def _add_special_ids(writer: GGUFWriter, tokenizer: Any, stops: list[int]) -> None:
    first = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    stops = list(dict.fromkeys(first + stops))
    places = (writer.add_eos_token_id, writer.add_eot_token_id, writer.add_eom_token_id)
    if not 0 < len(stops) <= len(places):
        raise _unsupported(f"it has {len(stops)} stop ids, and GGUF holds 1 to {len(places)}")
    for add, stop in zip(places, stops, strict=False):
        add(stop)
    # Always set a BOS id: llama.cpp's default is an ordinary token, and an empty prompt begins with it.
    start = stops[0] if tokenizer.bos_token_id is None else tokenizer.bos_token_id
    plain, with_special = tokenizer.encode("a", add_special_tokens=False), tokenizer.encode("a")
    forms = {(*[start] * bos, *plain, *[stops[0]] * eos): (bos, eos) for bos in (False, True) for eos in (False, True)}
    if tuple(with_special) not in forms:
        raise _unsupported("it adds other tokens to a text than its start and end tokens")
    writer.add_bos_token_id(start)
    writer.add_add_bos_token(forms[tuple(with_special)][0])
    writer.add_add_eos_token(forms[tuple(with_special)][1])
    if tokenizer.pad_token_id is not None:
        writer.add_pad_token_id(tokenizer.pad_token_id)
    if tokenizer.unk_token_id is not None:
        writer.add_unk_token_id(tokenizer.unk_token_id)
