"""Documents from CSV and TSV. Every cell stays a string: `NA` and `007` are text like any other."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, product, zip_longest

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import Chat, row_document
from sparse_llm.data.formats.columns import chat_layouts, find_column, same_name
from sparse_llm.data.formats.decoding import split_lines, too_long
from sparse_llm.errors import one_line

log = logging.getLogger(__name__)

_HEADER_WITHIN_LINES = 30
_SEPARATORS = ",\t;|"


def csv_documents(
    chunks: Iterable[str], name: str, column: str, usual_separator: str, quotes: bool
) -> Iterator[str | Chat]:
    csv.field_size_limit(MAX_DOCUMENT_CHARS)
    lines = split_lines(chunks, name)
    head = list(islice(lines, _HEADER_WITHIN_LINES))
    if not "".join(head).strip():
        return
    above, separator = _find_header(head, name, column, usual_separator)
    rows = csv.reader(
        chain(head[above:], lines),
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        skipinitialspace=head[above].partition(separator)[2].startswith(" "),  # typed by hand: `id, text`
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
            cells = dict(zip_longest(header, row[: len(header)], fillvalue=""))
            yield row_document(cells, header[index], column, f"{name}, line {line}")
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_long(f"{name}, line {line}", "look for a quote that is never closed") from None
        raise DataError(
            f"{name}, line {line}: broken quoting ({one_line(error)}); "
            'write a quote inside quotes as "", or set data.csv_quotes=false if quotes are plain text here.'
        ) from None


def _find_header(head: list[str], name: str, column: str, usual_separator: str) -> tuple[int, str]:
    """The number of lines above the header, and the separator. The header is the first row that names the column."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)  # Excel's hint
    separators = declared[1] if declared else usual_separator + _SEPARATORS
    filled = [i for i, line in enumerate(head) if line.strip() and not (declared and i == 0)] or [0]
    for or_chats, index, separator in product((False, True), filled, separators):
        cells = _cells(head[index], separator)
        if not any(same_name(cell, column) for cell in cells) and not (or_chats and chat_layouts(cells, column)):
            continue
        titles = [i for i in filled if i < index and any(_cells(head[i], separator))]
        # A full row right above may be the real header, and this row data that happens to hold the word.
        if index - 1 in titles and not head[index - 1].startswith("#"):
            above = _cells(head[index - 1], separator)
            if len(above) == len(cells) > 1 and all(above):
                raise DataError(
                    f"{name}, line {index + 1}: either this line or one above is the header; "
                    "delete the lines above it, or name another column with data.text_column."
                )
        if titles:
            log.warning("%s: using line %d as the header and skipping the lines above it", name, index + 1)
        return index, separator
    return filled[0], max(separators, key=head[filled[0]].count)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
