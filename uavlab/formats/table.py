"""CSV tables, as loggers write them and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..reporting import UavlabError, warn
from .assumptions import assume
from .files import atomic_write, read_text
from .limits import require_within
from .spellings import has_unit, is_unit, meaning, plain
from .units import SCALES, converted, needs_conversion, stated_unit

_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0! in the first column
_HEADER_WITHIN_LINES = 50
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")
_FORMULA = re.compile(r"\s*(?![-+]?[\d.]+$)[-+=@]|[\t\r]")
"""How a spreadsheet knows a formula."""
_DATUM = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZe]*|nan", re.I)
"""A cell that holds a number or a time, and so is no heading."""


@dataclass(frozen=True)
class Table:
    """A table's cells. Columns are looked up by name, whatever their spelling and order.

    A table that was made from arrays has no `delimiter`, and its `line_numbers` are indices.
    One without `has_header` has the headings "column 1" and so on. `mapped` gives the file's own heading of each
    column that was renamed.
    """

    path: Path
    header: list[str]
    cells: pd.DataFrame
    line_numbers: np.ndarray
    delimiter: str
    has_header: bool = True
    mapped: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    def has(self, *names: str) -> bool:
        """Whether all of `names` are columns."""
        return all(self._matches(name) for name in names)

    def choose(self, what: str, *options: Sequence[str]) -> Sequence[str]:
        """The first of several sets of columns that the table has in full."""
        for option in options:
            if self.has(*option):
                return option
        self._require_header(options[0][0])
        nearest = max(options, key=lambda option: sum(map(self.has, option)))
        missing = ", ".join(name for name in nearest if not self.has(name))
        wanted = " or ".join(",".join(option) for option in options)
        raise UavlabError(
            f"{self.path}: missing column {missing}. {what} needs {wanted}; the header has {self._listing()}"
        )

    def renamed(self, columns: Mapping[str, str]) -> "Table":
        """With each column that is a value of `columns` under its key."""
        header = [
            "" if any(index in self._matches(name) for name in columns) else each
            for index, each in enumerate(self.header)
        ]
        cells, mapped = self.cells.copy(deep=False), {}
        for name, heading in columns.items():
            index = self._index(heading)
            header[index], mapped[name] = name, self.header[index]
            if needs_conversion(name, mapped[name]):
                cells[index] = converted(self.path, self._numeric(heading), name, mapped[name])
                assume(self.path, units=f"{mapped[name]!r} is converted to {stated_unit(name)}")
        return replace(self, header=header, cells=cells, mapped=mapped)

    def rows(self, chosen: np.ndarray) -> "Table":
        """With only the rows whose indices are `chosen`."""
        return replace(
            self, cells=self.cells.iloc[chosen].reset_index(drop=True), line_numbers=self.line_numbers[chosen]
        )

    def has_heading(self, word: str) -> bool:
        """Whether some heading starts with this very `word`, and not merely with a synonym."""
        return any(plain(heading).startswith(word) for heading in self.header)

    def unit_of(self, quantity: str, like: str) -> str | None:
        """The unit of the column of `quantity`, among those `like` "m", "deg" or "hz". It is empty if unstated."""
        units = [*SCALES[like], *([] if like == "hz" else [""])]  # a frequency's unit cannot be guessed
        return next((unit for unit in units if self.has(f"{quantity}_{unit}")), None)

    def measure(self, quantity: str, unit: str) -> np.ndarray:
        """A column in `unit`, whichever its heading states, with NaN for empty cells."""
        stated = unit if (found := self.unit_of(quantity, unit)) is None else found
        return self._numeric(f"{quantity}_{stated}".strip("_")) * SCALES[unit][stated or unit]

    def is_numeric(self, name: str) -> bool:
        column = self._column(name)
        return column.dtype.kind in "fiu" or bool(re.fullmatch(r"[\d.,]+", str(column.iloc[0])))

    def text(self, name: str) -> np.ndarray:
        """A column as trimmed strings. Only columns read with `as_text` keep their exact spelling."""
        return (
            self._column(name)
            .fillna("")
            .astype(str)
            .str.strip()
            .str.replace(r"^'(?=[-+=@])", "", regex=True)
            .to_numpy(object)
        )

    def numbers(self, names: Sequence[str], *, allow_missing: bool = False) -> np.ndarray:
        """Columns as floats, (row, column). With `allow_missing`, empty cells become NaN."""
        values = np.column_stack([self._numeric(name) for name in names])
        if not allow_missing and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise self.error(row, f"column {names[column]} has no finite value")
        return values

    def error(self, row: int | np.integer, cause: str) -> UavlabError:
        """An error that points at one row's line in the file."""
        return UavlabError(f"{self.path}, {'line' if self.delimiter else 'index'} {self.line_numbers[row]}: {cause}")

    def _require_header(self, wanted: str) -> None:
        if not self.has_header:
            raise UavlabError(
                f"{self.path}: the table has no header. Put a line above its {len(self.header)} columns that names "
                f"them, such as {wanted}"
            )

    def _listing(self) -> str:
        return ", ".join(name[:40] for name in self.header[:20]) + (", ..." if len(self.header) > 20 else "")

    @cached_property
    def _indices(self) -> dict[tuple[int, str], list[int]]:
        indices: dict[tuple[int, str], list[int]] = {}
        for index, heading in enumerate(self.header):
            for key in _keys(heading):
                indices.setdefault(key, []).append(index)
        return indices

    def _matches(self, name: str) -> list[int]:
        return next((self._indices[key] for key in _keys(name) if key in self._indices), [])

    def _index(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            self._require_header(name)
            raise UavlabError(f"{self.path}: missing column {name}; the header has {self._listing()}")
        if len(matches) > 1:
            raise UavlabError(f"{self.path}: column {name} appears {len(matches)} times")
        return matches[0]

    def _column(self, name: str) -> pd.Series:
        return self.cells[self._index(name)]

    def _numeric(self, name: str) -> np.ndarray:
        column = self._column(name)
        if column.dtype.kind in "fiu":
            return column.to_numpy(float)
        written = pd.Series(self.text(name), dtype=str)
        text = written.str.replace("\N{MINUS SIGN}", "-")
        if unit := re.search(r"_(m|deg|s|dbm)$", name):  # a cell may repeat its column's unit
            text = text.str.replace(rf"(?i)(?<=\d)\s*({unit[1]}{'|°' * (unit[1] == 'deg')})$", "", regex=True)
        if text.str.contains(",", regex=False).any():
            text = self._without_decimal_commas(name, text)
        values = pd.to_numeric(text, errors="coerce").to_numpy(float)
        if len(bad := np.flatnonzero(np.isnan(values) & ~text.str.casefold().isin(_MISSING))):
            raise self.error(bad[0], f"{written[bad[0]][:40]!r} in column {name} is not a number")
        return values

    def _without_decimal_commas(self, name: str, text: pd.Series) -> pd.Series:
        with_comma = text.str.contains(",", regex=False)
        grouped = text[with_comma].str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+").all()
        if text.str.contains(".", regex=False).any() or (grouped and self.delimiter == ","):
            row = np.flatnonzero(with_comma)[0]
            raise self.error(
                row,
                f"the comma of {text[row][:40]!r} in column {name} may mark decimals or thousands. "
                "Save the table with decimal points and no thousands separator",
            )
        return text.str.replace(",", ".")


def read_table(path: Path, expected: Iterable[str], *, as_text: Iterable[str] = ()) -> Table:
    """Read a table whose header is the early line that names most of the `expected` columns.

    Title lines above the header, blank rows and `#` comments are passed over. A last row that was cut
    short is dropped with a warning. Columns in `as_text` are never taken for numbers.
    """
    lines, wanted = read_text(path).split("\n"), set(map(meaning, expected))
    try:
        start, delimiter, header = _find_header(lines, wanted)
        if has_no_header := _lacks_header(lines, start, header, wanted):
            delimiter = _delimiter_of_numbers(lines[start])
            header = [f"column {index + 1}" for index in range(len(_split(lines[start].rstrip(delimiter), delimiter)))]
        if delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        empty = f' \t"{delimiter}'
        kept = [
            index
            for index in range(start if has_no_header else start + 1, len(lines))
            if lines[index].strip(empty) and not _COMMENT.match(lines[index])
            if has_no_header or lines[index] != lines[start]
        ]
        if kept and _is_units_row(units := _split(lines[kept[0]], delimiter)):
            units += [""] * (len(header) - len(units))
            header = [
                f"{name} {unit}" if is_unit(unit) and not has_unit(name) else name
                for name, unit in zip(header, units, strict=False)
            ]
            del kept[0]
        widths = np.array([_width(lines[index], delimiter) for index in kept])
    except csv.Error as error:
        raise UavlabError(f"{path}: this is not a CSV table ({error})") from None
    require_within(path, len(kept), "rows")
    if len(kept) > 1 and (
        widths[-1] < min(len(header), widths[:-1].min()) or _ends_within_a_number(lines, kept, delimiter)
    ):
        warn(f"{path}, line {kept.pop() + 1}: the last row is cut short, and is left out")
        widths = widths[:-1]
    if not kept:
        raise UavlabError(f"{path}: the table has no rows below its header")
    standard = "the table has no header, and its first row has" if has_no_header else "the header names"
    for row in np.flatnonzero(widths != len(header)):
        if widths[row] < len(header) or any(_split(lines[kept[row]], delimiter)[len(header) :]):
            raise UavlabError(f"{path}, line {kept[row] + 1}: {widths[row]} values, but {standard} {len(header)}")

    text_keys = set(map(meaning, as_text))
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join(lines[index] for index in kept).encode()),
            sep=delimiter,
            names=range(widths.max()),
            dtype={index: str for index, name in enumerate(header) if meaning(name) in text_keys},
            skipinitialspace=True,
            keep_default_na=False,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise UavlabError(f"{path}: this is not a CSV table ({str(error).strip()})") from None
    if len(cells) != len(kept):
        raise UavlabError(f"{path}: a quoted value runs over several lines")
    return Table(path, header, cells, np.array(kept) + 1, delimiter, not has_no_header)


def write_table(path: Path, columns: dict[str, np.ndarray], *, number_format: str = "%.10g") -> None:
    """Write columns atomically. A complex column NAME becomes NAME_re and NAME_im.

    Text that a spreadsheet would run as a formula gets an apostrophe before it, which `read_table` takes off.
    """
    flat: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        complex_parts = np.iscomplexobj(values)
        flat |= {f"{name}_re": values.real, f"{name}_im": values.imag} if complex_parts else {name: values}
    cells = {_as_text(name): _as_cells(np.asarray(values), number_format) for name, values in flat.items()}
    with atomic_write(path) as scratch:
        pd.DataFrame(cells).to_csv(scratch, index=False, na_rep="nan", lineterminator="\n")


def _as_text(name: str) -> str:
    return f"'{name}" if _FORMULA.match(name) else name


def _as_cells(values: np.ndarray, number_format: str) -> np.ndarray:
    if values.dtype.kind == "f":  # pandas' own float_format takes several times as long
        return np.array([number_format % each for each in values.tolist()], object)
    if values.dtype.kind not in "UO":
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([_as_text(each) if isinstance(each, str) else each for each in distinct], object)[codes]


def _keys(heading: str) -> list[tuple[int, str]]:
    """Ever looser forms of a heading. The strictest that matches decides."""
    return [
        (0, heading),
        (1, re.sub(r"[\s_()\[\]]+", "_", heading.casefold()).strip("_")),
        (2, plain(heading)),
        (3, meaning(heading)),
    ]


def _is_units_row(cells: list[str]) -> bool:
    return any(is_unit(cell) or cell in ("-", "[-]") for cell in cells) and not any(
        re.fullmatch(r"[-+.,\de]*\d", cell) for cell in cells
    )


def _ends_within_a_number(lines: list[str], kept: list[int], delimiter: str) -> bool:
    """Whether the file stops, with no newline, in a number that is shorter than a fixed format makes the others."""
    if kept[-1] < len(lines) - 1 or len(kept) < 20:
        return False
    *others, last = (
        re.sub(r"\d", "0", lines[index].rpartition(delimiter)[2]).replace("+", "-") for index in kept[-200:]
    )
    tails = {cell[cell.find(".") :] if "." in cell else "" for cell in others}
    return len(tails) == 1 and len(last[last.find(".") :] if "." in last else "") < len(tails.pop())


def _split(line: str, delimiter: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True), []
        )
    ]


def _width(line: str, delimiter: str) -> int:
    return len(_split(line, delimiter)) if '"' in line else line.count(delimiter) + 1


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str, list[str]]:
    candidates = [
        (index, delimiter, _split(line.lstrip("#"), delimiter))
        for index, line in enumerate(lines[:_HEADER_WITHIN_LINES])
        for delimiter in _DELIMITERS
    ]
    index, delimiter, header = max(
        candidates,
        key=lambda found: (len(expected & set(map(meaning, found[2]))), found[1] != " ", sum(map(bool, found[2]))),
    )
    while header and not header[-1]:
        header.pop()
    return index, delimiter, header


def _lacks_header(lines: list[str], start: int, header: list[str], expected: set[str]) -> bool:
    """Whether the best line for a header is a row like the next: mostly numbers, and in the same places."""
    if expected & set(map(meaning, header)) or _COMMENT.match(lines[start]):
        return False
    delimiter = _delimiter_of_numbers(lines[start])
    rows = [line for line in lines[start : start + _HEADER_WITHIN_LINES] if line.strip()][:2]
    first, *second = ([bool(_DATUM.fullmatch(cell)) for cell in _split(row, delimiter) if cell] for row in rows or [""])
    return len(first) > 1 and 2 * sum(first) >= len(first) and (all(first) or second in ([], [first]))


def _delimiter_of_numbers(line: str) -> str:
    """Beside any other delimiter, a comma is a decimal mark."""
    if found := next((each for each in ";\t|" if each in line), None):
        return found
    words = line.split()
    return " " if len(words) > 1 and all(re.fullmatch(r"[^,]+(,\d+)?", word) for word in words) else ","
