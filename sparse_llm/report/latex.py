"""A table as a LaTeX `tabular` that needs no package."""

from collections.abc import Collection, Sequence

from sparse_llm.analysis.printable import escaped, printable
from sparse_llm.analysis.tables import Table

_SPECIAL = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
}
_ACCENTED = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ")


def escape_latex(text: str) -> str:
    """pdfLaTeX stops at a character that its font lacks, so such a one is shown as an escape."""
    text = "".join(c if c.isascii() or c in _ACCENTED or c in _SPECIAL else escaped(c) for c in printable(text))
    return "".join(_SPECIAL.get(character, character) for character in text).replace("--", "-{}-")


def tabular(table: Table, bold_rows: Collection[int] = ()) -> str:
    def line(cells: Sequence[str], is_bold: bool = False) -> str:
        first, *rest = map(escape_latex, cells)
        # In braces, or the line break before it would take a leading [ or * for its own.
        return " & ".join([r"\textbf" * is_bold + f"{{{first}}}", *rest]) + r" \\"

    columns = "l" * table.text_columns + "r" * (len(table.headers) - table.text_columns)
    rows = (line(row, index in bold_rows) for index, row in enumerate(table.rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(table.headers), r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])
