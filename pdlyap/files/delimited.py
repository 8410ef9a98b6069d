"""A matrix as delimited text, without the title, header and labels that surround it."""

import re

import numpy as np

from pdlyap.errors import InputError
from pdlyap.files.cells import Doubt, Row, could_be_one_column, split_cells, with_decimal_points
from pdlyap.files.checks import LineError
from pdlyap.files.text import Line, parse_row
from pdlyap.matrices import Array

# What is meant as a value, even if it will not parse. A row of these is never skipped as a title.
_VALUE = re.compile(
    r"""[-+(\[='"$€£\s]*(?:[.,]?\d.*|nan|inf|infinity|n/?a|null|none|true|false|#.+|\*+)|-""",
    re.IGNORECASE,
)
_INDEX_NAME = re.compile(r"|index|idx|id|row|no\.?|nr\.?|unnamed: 0", re.IGNORECASE)
_TRIPLET_HEADER = re.compile(r"(?:i|rows?) (?:j|col\w*) \w+", re.IGNORECASE)


def read_delimited(lines: list[Line], part: str, doubt: Doubt) -> Array:
    """Read the matrix `part`. That all but B and C are square settles some ambiguities."""
    _refuse_octave_variables(lines)
    rows, delimiter = split_cells(lines)
    headings, rows = _split_off_headings(_without_margin(rows))
    header = headings[-1] if headings else Row(0, [])
    if _TRIPLET_HEADER.fullmatch(" ".join(header.cells)):
        raise LineError(header.line, "this is a list of entries; save it as Matrix Market")
    _check_widths(rows, delimiter)
    if _has_labels(rows, header.cells):
        rows = _without_first_column(rows)
    elif delimiter == ",":
        _check_commas(rows, lines, part, len(header.cells), doubt)
    rows = _without_counters(rows, square=part not in ("B", "C"))
    return np.array([parse_row(*row) for row in with_decimal_points(rows, delimiter, doubt)])


def _refuse_octave_variables(lines: list[Line]) -> None:
    """Octave's own text format passes for a table with comments only if it is one full matrix."""
    types = [line for line in lines if line.text.startswith("# type: ")]
    if types and any(line.text.startswith("# name: ") for line in lines):
        for k, line in enumerate(types):
            if k or line.text[8:].strip() not in ("matrix", "scalar", "bool matrix"):
                raise LineError(line.number, "this is Octave's text format; use save -v7")


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of a table."""
    while rows and not any(row.cells[0] for row in rows):
        rows = _without_first_column(rows)
    return rows


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [Row(line, cells[1:]) for line, cells in rows]


def _split_off_headings(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    for k, row in enumerate(rows):
        if not _is_heading(row.cells, rows[-1].cells):
            # pandas numbers the columns, and leaves the corner above its index empty.
            corner = not row.cells[0] and rows[-1].cells[0] and _counts(row.cells[1:])
            start = k + bool(corner)
            return rows[:start], rows[start:]
    if rows:
        raise LineError(rows[-1].line, "the file ends with no row of numbers")
    raise InputError("the file holds no numbers")


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """Whether `cells` are words, and not a row of the matrix with a fault in it."""
    filled = [cell for cell in cells if cell]
    values = [cell for cell in filled if _VALUE.fullmatch(cell)]
    if not values:
        return True
    if len(values) == len(filled) and not re.search(r"[^\W\d]{3}", " ".join(values)):
        return False
    if len(cells) == len(last) and _VALUE.fullmatch(filled[0]):
        return False
    return 2 * len(values) < len(filled) or len(values) < len(last) - 1


def _check_widths(rows: list[Row], delimiter: str) -> None:
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            hint = "; decimal commas need the first line sep=;" if delimiter == "," else ""
            raise LineError(
                row.line,
                f"rows differ in length: {len(row.cells)} here ({' '.join(row.cells)[:40]!r}) and "
                f"{len(first.cells)} on line {first.line}. Write 0 for a zero, put # before a "
                f"remark{hint}",
            )


def _has_labels(rows: list[Row], header: list[str]) -> bool:
    """Whether the first column surely names or numbers the rows."""
    column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1:
        return False
    if all(re.match(r"[^\W\d]", cell) and not _VALUE.fullmatch(cell) for cell in column):
        # A lone word could as well be a mistyped number, unless a header stands above it.
        return len(set(column)) == len(rows) and (len(rows) > 1 or bool(header))
    if not any(column):
        return len(header) != width or not header[0]
    return len(header) == width and bool(_INDEX_NAME.fullmatch(header[0])) and _counts(column)


def _check_commas(rows: list[Row], lines: list[Line], part: str, names: int, doubt: Doubt) -> None:
    """Refuse commas that may stand inside numbers, and not between them."""
    advice = (
        "For two numbers put a space after the comma; for one use a decimal point and no "
        "thousands separator, or make sep=; the first line"
    )
    texts = dict(lines)
    for line, _ in rows:
        if padded := re.search(r"(?<![\d.])\d+,0\d+", texts[line]):
            raise LineError(line, f"{padded[0]!r} is ambiguous: one number or two? {advice}")
    if names == 2 or not could_be_one_column(rows):
        return
    line, pair = rows[0].line, ",".join(rows[0].cells)
    if any(",".join(cells) not in texts[line] for line, cells in rows):
        return
    selects = all(cell in ("0", "1") for row in rows for cell in row.cells)
    if part == "B" and not selects:
        raise LineError(line, f"{pair!r} is ambiguous: one number or two? {advice}")
    # Elsewhere, a wrong reading has the wrong shape, but for a C of two states saved as a column.
    if part == "B" or (part == "C" and len(rows) == 2 and not selects):
        doubt(line, f"{pair!r} is read as two numbers. {advice}")


def _without_counters(rows: list[Row], square: bool) -> list[Row]:
    """Deal with a first row or column of 0, 1, 2, … that nothing marks as a header or an index."""
    top, left = rows[0].cells, [row.cells[0] for row in rows]
    if square:
        if len(left) == len(top) + 1 and _counts(top):
            return rows[1:]
        if len(top) == len(left) + 1 > 2 and _counts(left):
            return _without_first_column(rows)
        return rows
    for what, edge, rest in (("row", top, rows[1:]), ("column", left, _without_first_column(rows))):
        others = [cell for row in rest for cell in row.cells]
        if len(edge) < 2 or not others or not _counts(edge):
            continue
        # A short run is chance, unless it is written unlike every other number.
        if len(edge) >= (3 if edge[0] == "0" else 5) or not any(map(_is_integer, others)):
            raise LineError(
                rows[0].line,
                f"the first {what} counts {edge[0]}, {edge[1]}, …, so it is ambiguous whether it "
                f"is data or an index; delete it, or write its {edge[0]} as {edge[0]}.0 to keep it",
            )
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _is_integer(cell: str) -> bool:
    return cell.lstrip("+-").isdigit()
