"""Finds the text column among a table's names."""

from collections.abc import Sequence

from sparse_llm.data.errors import DataError

MESSAGES, INPUT_IDS, MASK = "messages", "input_ids", "attention_mask"
SPANS = "assistant_spans"  # in the run's own files
# The columns that make a chat: a list of messages, or a question and its answer.
CHAT_LISTS = (MESSAGES, "conversations", "conversation")
_CHAT_PAIRS = (("prompt", "completion"), ("prompt", "response"), ("instruction", "output"), ("instruction", "response"))


def same_name(name: str, wanted: str) -> bool:
    return name.strip().casefold() == wanted.strip().casefold()


def chat_layouts(names: Sequence[str], wanted: str) -> list[tuple[str, ...]]:
    """Those that a table has, in its own spelling. `text` and `messages` both stand for any of them."""
    spelt = {name.strip().casefold(): name for name in names} if wanted in ("text", MESSAGES) else {}
    layouts = [*((name,) for name in CHAT_LISTS), *_CHAT_PAIRS]
    return [tuple(spelt[name] for name in layout) for layout in layouts if spelt.keys() >= set(layout)]


def names_for(names: Sequence[str], wanted: str) -> tuple[str, ...]:
    """The column names to try in a table that has `names`."""
    return (wanted, *(layout[0] for layout in chat_layouts(names, wanted)))


def find_column(names: Sequence[str], wanted: str, place: str, may_hold_ids: bool = False) -> int:
    """The index of the exact name, or else of the one name that differs only in case or surrounding spaces."""
    found = [i for i, name in enumerate(names) if name == wanted]
    for candidate in () if found else (*names_for(names, wanted), *[INPUT_IDS] * (may_hold_ids and wanted == "text")):
        found = found or [i for i, name in enumerate(names) if same_name(name, candidate)]
    if len(found) > 1:
        raise DataError(f"{place}: {len(found)} columns are called {names[found[0]]!r}; rename all but one.")
    if not found:
        listed = ", ".join(repr(name[:30]) for name in names[:12]) or "none"
        raise DataError(f"{place}: no column {wanted!r} (it has {listed}); name the right one with data.text_column.")
    return found[0]
