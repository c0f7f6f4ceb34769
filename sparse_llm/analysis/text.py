"""Packs documents into token ids, and decodes ids for display."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from sparse_llm.analysis.record import Piece

_REPLACEMENT = "\N{REPLACEMENT CHARACTER}"
_CHARACTER_BYTES = 4
_MAX_CHARS_PER_TOKEN = 32  # a generous guess; ordinary text has about four


def pack(documents: Iterable[str], tokenizer: Any, limit: int) -> list[int]:
    """The first `limit` tokens, or all if there are fewer. As in training, an end token follows each document."""
    ids: list[int] = []
    for document in documents:
        wanted = limit - len(ids)
        # One document may be a file of gigabytes. The margin keeps the cut away from the tokens that are used.
        start = document[: _MAX_CHARS_PER_TOKEN * (wanted + 64)]
        encoded = tokenizer.encode(start, verbose=False)
        if len(start) < len(document) and len(encoded) < wanted + 64:
            encoded = tokenizer.encode(document, verbose=False)
        ids += encoded[1:] if encoded[:2] == [tokenizer.bos_token_id] * 2 else encoded  # a chat template wrote one too
        if tokenizer.eos_token_id is not None:
            ids.append(tokenizer.eos_token_id)
        if len(ids) >= limit:
            break
    return ids[:limit]


def _decode(tokenizer: Any, ids: Sequence[int]) -> str:
    # SentencePiece drops the space that begins a text, so the tokens are decoded after another.
    lead = tokenizer.encode("a", add_special_tokens=False)
    before, after = (tokenizer.decode(part, clean_up_tokenization_spaces=False) for part in (lead, [*lead, *ids]))
    return after.removeprefix(before)


def token_text(tokenizer: Any, token: int) -> str:
    """A token's text. One that is only part of a character is shown by its name in the vocabulary."""
    text = _decode(tokenizer, [token])
    return tokenizer.convert_ids_to_tokens(token) if not text or _REPLACEMENT in text else text


def passage(tokenizer: Any, ids: Sequence[int], nonzeros: Sequence[float]) -> list[Piece]:
    pieces, start = [], 0
    for end in range(1, len(ids) + 1):
        text = _decode(tokenizer, ids[start:end])
        if not text.endswith(_REPLACEMENT) or end == len(ids) or end - start == 4 * _CHARACTER_BYTES:
            pieces.append(Piece(text=text, nonzeros=fmean(nonzeros[start:end])))
            start = end
    return pieces
