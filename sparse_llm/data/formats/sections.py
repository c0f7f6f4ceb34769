"""Splits long documents into sections, at a length that suits the corpus."""

from collections.abc import Iterable, Iterator
from itertools import chain

# A small corpus gets small sections and row groups, to have enough of both to shuffle and to hold some out.
_LOOK_AHEAD_CHARS = 1 << 26
GROUPS = 1024


def measure(documents: Iterable[str]) -> tuple[int, Iterator[str]]:
    """Returns the corpus size in characters, and an iterator over all its documents.

    The size is capped at `_LOOK_AHEAD_CHARS`, above which it changes nothing.
    """
    rest = iter(documents)
    head, chars = [], 0
    for text in rest:
        head.append(text)
        chars += len(text)
        if chars >= _LOOK_AHEAD_CHARS:
            break
    return min(chars, _LOOK_AHEAD_CHARS), chain(iter(head), rest)


def section_limit(corpus_chars: int) -> int:
    """The maximum section length, in characters.

    It is lower for a small corpus: a small run reads few tokens per step, so its lanes would otherwise stay in the same
    few books for hundreds of steps.
    """
    if corpus_chars >= _LOOK_AHEAD_CHARS:
        return 1 << 18
    return max(corpus_chars // GROUPS, min(8192, corpus_chars // 8), 16)


def sections(text: str, limit: int) -> Iterator[str]:
    """Splits a long document after a paragraph, or else a line or a word. The sections join up to the document."""
    start, end_of_words = 0, len(text.rstrip())
    while end_of_words - start > limit:
        end = start + limit
        for mark in ("\n\n", "\n", " "):
            if (found := text.rfind(mark, start + limit // 2, end)) >= 0:
                end = found + len(mark)
                break
        yield text[start:end]
        start = end
    yield text[start:]
