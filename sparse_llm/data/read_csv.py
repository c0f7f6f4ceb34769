"""Documents from CSV and TSV. Every cell stays a string: `NA` and `007` are text like any other."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sparse_llm.data.columns import find_column, same_name
from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.decoding import split_lines, too_long
from sparse_llm.data.errors import DataError

_HEADER_WITHIN_LINES = 30
_SEPARATORS = ",\t;|"


def csv_documents(chunks: Iterable[str], name: str, column: str, usual_separator: str, quotes: bool) -> Iterator[str]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_DOCUMENT_CHARS))
    lines = split_lines(chunks, name)
    head = list(islice(lines, _HEADER_WITHIN_LINES))
    if not "".join(head).strip():
        return
    above, separator = _find_header(head, name, column, usual_separator)
    rows = csv.reader(
        chain(head[above:], lines),
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        skipinitialspace=f"{separator} " in head[above],  # typed by hand: `id, text`
        strict=True,
    )
    line = above + 1
    try:
        header = next(rows)
        index = find_column(header, column, f"{name}, line {line}")
        width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
        while True:
            line = above + rows.line_num + 1
            row = next(rows, None)
            if row is None:
                return
            # Files joined with `cat` repeat their header.
            if not any(cell.strip().strip("\x1a") for cell in row) or [row[0].lstrip("\ufeff"), *row[1:]] == header:
                continue
            if len(row) < width or any(cell.strip() for cell in row[len(header) :]):
                raise DataError(
                    f"{name}, line {line}: {len(row)} fields where the header has {len(header)}; "
                    f"complete or remove the row, and put text that holds {separator!r} or a line break in quotes."
                )
            yield row[index]
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_long(f"{name}, line {line}", "look for a quote that is never closed") from None
        raise DataError(
            f"{name}, line {line}: broken quoting ({error}); "
            'write a quote inside quotes as "", or set data.csv_quotes=false if quotes are plain text here.'.replace(
                "\t", "\\t"
            )
        ) from None


def _find_header(head: list[str], name: str, column: str, usual_separator: str) -> tuple[int, str]:
    """The number of lines above the header, and the separator. The header is the first row that names the column."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)  # Excel's hint
    separators = declared[1] if declared else usual_separator + _SEPARATORS
    for above, line in enumerate(head):
        for separator in separators:
            cells = _cells(line, separator)
            if any(same_name(cell, column) for cell in cells):
                # A full row above it means that this is data under a header which lacks the column.
                filled = [sum(map(bool, _cells(title, separator))) for title in head[:above]]
                if len(cells) == 1 or filled.count(len(cells)) == 0 or _is_set_apart(head, above, separator):
                    return above, separator
    above = next(i for i, line in enumerate(head) if (line.strip() and not (declared and i == 0)) or i == len(head) - 1)
    separator = max(separators, key=head[above].count)
    find_column(_cells(head[above], separator), column, f"{name}, line {above + 1}")
    return above, separator


def _is_set_apart(head: list[str], index: int, separator: str) -> bool:
    above = head[index - 1]
    return not any(_cells(above, separator)) or all(line.startswith("#") for line in head[:index])


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
