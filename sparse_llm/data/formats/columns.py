"""Finds the text column among a table's names."""

from collections.abc import Sequence

from sparse_llm.data.errors import DataError

MESSAGES, INPUT_IDS = "messages", "input_ids"


def same_name(name: str, wanted: str) -> bool:
    return name.strip().casefold() == wanted.strip().casefold()


def names_for(wanted: str) -> tuple[str, ...]:
    """The column names to try. If the default `text` is missing, the table may hold chats in `messages`."""
    return (wanted, MESSAGES) if wanted == "text" else (wanted,)


def find_column(names: Sequence[str], wanted: str, place: str, may_hold_ids: bool = False) -> int:
    """The index of the exact name, or else of the one name that differs only in case or surrounding spaces."""
    found = [i for i, name in enumerate(names) if name == wanted]
    for candidate in (*names_for(wanted), *[INPUT_IDS] * (may_hold_ids and wanted == "text")):
        found = found or [i for i, name in enumerate(names) if same_name(name, candidate)]
    if len(found) > 1:
        raise DataError(f"{place}: {len(found)} columns are called {names[found[0]]!r}; rename all but one.")
    if not found:
        listed = ", ".join(repr(name[:30]) for name in names[:12]) or "none"
        raise DataError(f"{place}: no column {wanted!r} (it has {listed}); name the right one with data.text_column.")
    return found[0]
