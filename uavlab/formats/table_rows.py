"""Finding the header, the delimiter and the rows in a text table, as loggers write one and spreadsheets save it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..reporting import UavlabError, short_path, warn
from .files import read_text
from .limits import require_within
from .spellings import has_unit, is_unit, meaning

_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0! in the first column
_HEADER_WITHIN_LINES = 50
_DATUM = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZe]*|nan", re.I)
"""A cell that holds a number or a time, and so is no heading."""


@dataclass(frozen=True)
class Rows:
    """The `lines` that hold a table's values, their numbers in the file, and how many cells the `widest` has."""

    header: list[str]
    has_header: bool
    delimiter: str
    lines: list[str]
    line_numbers: np.ndarray
    widest: int


def find_rows(path: Path, expected: set[str]) -> Rows:
    """The rows below the early line that names most of the `expected` meanings, or all if there is no header."""
    lines = read_text(path).split("\n")
    try:
        start, delimiter, header = _find_header(lines, expected)
        known_headings = len(expected & set(map(meaning, header)))
        first_row = None if known_headings else _first_row_without_header(lines, start, header)
        if first_row is not None:
            start, delimiter = first_row, _delimiter_of_numbers(lines[first_row])
            header = [f"column {index + 1}" for index in range(len(_split(lines[start].rstrip(delimiter), delimiter)))]
        has_header = first_row is None
        if delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        kept = [
            index
            for index in range(start, len(lines))
            if lines[index].strip(f' \t"{delimiter}') and not _COMMENT.match(lines[index])
            if not (has_header and lines[index] == lines[start])
        ]
        if kept and _is_units_row(units := _split(lines[kept[0]], delimiter)):
            header = _with_units(header, units)
            del kept[0]
        widths = np.array([_width(lines[index], delimiter) for index in kept], int)
    except csv.Error as error:
        raise UavlabError(f"{path}: this is not a CSV table ({error})") from None
    require_within(path, len(kept), "rows")
    if has_header and _is_no_table(header, known_headings, widths):
        raise UavlabError(
            f"{path}: this is none of the formats that uavlab reads here, and no table with the columns that it needs. "
            f"It starts with {next(filter(None, map(str.strip, lines)))[:40]!r}"
        )
    if len(kept) > 1 and (
        widths[-1] < min(len(header), widths[:-1].min()) or _ends_within_a_number(lines, kept, delimiter)
    ):
        warn(
            "file_cut_short",
            f"{short_path(path)}, line {kept.pop() + 1}: the last row is cut short, and is left out",
            "note",
        )
        widths = widths[:-1]
    if not kept:
        raise UavlabError(f"{path}: the table has no rows below its header")
    standard = "the header names" if has_header else "the table has no header, and its first row has"
    for row in np.flatnonzero(widths != len(header)):
        if widths[row] < len(header) or any(_split(lines[kept[row]], delimiter)[len(header) :]):
            raise UavlabError(f"{path}, line {kept[row] + 1}: {widths[row]} values, but {standard} {len(header)}")
    return Rows(header, has_header, delimiter, [lines[index] for index in kept], np.array(kept) + 1, widths.max())


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str, list[str]]:
    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, int]:
        """Known headings count first, then a delimiter other than a space, and then the number of cells."""
        _, delimiter, cells = candidate
        return len(expected & set(map(meaning, cells))), delimiter != " ", sum(map(bool, cells))

    candidates = [
        (index, delimiter, _split(line.lstrip("#"), delimiter))
        for index, line in enumerate(lines[:_HEADER_WITHIN_LINES])
        for delimiter in _DELIMITERS
    ]
    index, delimiter, header = max(candidates, key=merit)
    while header and not header[-1]:
        header.pop()
    return index, delimiter, header


def _first_row_without_header(lines: list[str], start: int, header: list[str]) -> int | None:
    """Where the values begin, if the best line for a header, at `start`, is itself a row or only a remark."""
    is_comment = bool(_COMMENT.match(lines[start]))
    early = range(start, min(start + _HEADER_WITHIN_LINES, len(lines)))
    rows = [index for index in early if lines[index].strip() and not _COMMENT.match(lines[index])]
    is_title = not is_comment and len(header) == 1 and not re.search(r"\d\s+[-+\d]", lines[start])
    if not (rows := rows[is_title:][:2]):
        return None
    delimiter = _delimiter_of_numbers(lines[rows[0]])
    first, *second = ([bool(_DATUM.fullmatch(cell)) for cell in _split(lines[row], delimiter) if cell] for row in rows)
    if is_comment and len(header) == len(first):  # a header, as numpy.savetxt writes one
        return None
    is_like_the_next = 2 * sum(first) >= len(first) and second in ([], [first])
    return rows[0] if len(first) > 1 and (all(first) or is_like_the_next) else None


def _delimiter_of_numbers(line: str) -> str:
    """Beside any other delimiter, a comma is a decimal mark."""
    if found := next((each for each in ";\t|" if each in line), None):
        return found
    words = line.split()
    return " " if len(words) > 1 and all(re.fullmatch(r"[^,]+(,\d+)?", word) for word in words) else ","


def _is_units_row(cells: list[str]) -> bool:
    has_a_unit = any(is_unit(cell) or cell in ("-", "[-]") for cell in cells)
    has_a_number = any(re.fullmatch(r"[-+.,\de]*\d", cell) for cell in cells)
    return has_a_unit and not has_a_number


def _with_units(header: list[str], units: list[str]) -> list[str]:
    """Headings that state no unit get the one in the row below."""
    units = units + [""] * (len(header) - len(units))
    return [
        f"{name} {unit}" if is_unit(unit) and not has_unit(name) else name
        for name, unit in zip(header, units, strict=False)
    ]


def _is_no_table(header: list[str], known_headings: int, widths: np.ndarray) -> bool:
    """Prose, code and other programs' files have lines of all widths. One known word may be in them by chance."""
    is_ragged = len(widths) > 1 and np.bincount(widths).max() < 0.8 * len(widths)
    if known_headings:
        return bool(known_headings == 1 and is_ragged)
    return bool(is_ragged or len(header) < 2 or widths.max(initial=0) < len(header))


def _ends_within_a_number(lines: list[str], kept: list[int], delimiter: str) -> bool:
    """Whether the file stops, with no newline, in a number that is shorter than a fixed format makes the others."""
    if kept[-1] < len(lines) - 1 or len(kept) < 20:
        return False
    *others, last = (_form_of_decimals(lines[index].rpartition(delimiter)[2]) for index in kept[-200:])
    return len(set(others)) == 1 and len(last) < len(others[0])


def _form_of_decimals(cell: str) -> str:
    """A number from its point on, with its digits and signs made alike: 1.25e+03 gives .00e-00."""
    _, point, decimals = cell.partition(".")
    return point + re.sub(r"\d", "0", decimals).replace("+", "-")


def _split(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _width(line: str, delimiter: str) -> int:
    return len(_split(line, delimiter)) if '"' in line else line.count(delimiter) + 1
