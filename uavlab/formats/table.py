"""CSV tables, as loggers write them and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..reporting import UavlabError, warn
from .files import atomic_write, read_text

_DELIMITERS = (",", ";", "\t", "|")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0! in the first column
_HEADER_WITHIN_LINES = 50
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")


def _key(name: str) -> str:
    """A header reduced so that `Height (m)` and `height_m` are the same."""
    return re.sub(r"[\s_()\[\]]+", "_", name.casefold()).strip("_")


@dataclass(frozen=True)
class Table:
    """A table's cells. Columns are looked up by name, whatever their case and order."""

    path: Path
    header: list[str]
    cells: pd.DataFrame
    line_numbers: np.ndarray
    delimiter: str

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
        nearest = max(options, key=lambda option: sum(map(self.has, option)))
        missing = ", ".join(name for name in nearest if not self.has(name))
        wanted = " or ".join(",".join(option) for option in options)
        raise UavlabError(
            f"{self.path}: missing column {missing}. {what} needs {wanted}; the header has {self._listing()}"
        )

    def text(self, name: str) -> np.ndarray:
        """A column as trimmed strings. Only columns read with `as_text` keep their exact spelling."""
        return self._column(name).fillna("").astype(str).str.strip().to_numpy(object)

    def numbers(self, names: Sequence[str], *, allow_missing: bool = False) -> np.ndarray:
        """Columns as floats, (row, column). With `allow_missing`, empty cells become NaN."""
        values = np.column_stack([self._numeric(name) for name in names])
        if not allow_missing and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise self.error(row, f"column {names[column]} has no finite value")
        return values

    def error(self, row: int | np.integer, cause: str) -> UavlabError:
        """An error that points at one row's line in the file."""
        return UavlabError(f"{self.path}, line {self.line_numbers[row]}: {cause}")

    def _listing(self) -> str:
        return ", ".join(name[:40] for name in self.header[:20]) + (", ..." if len(self.header) > 20 else "")

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, heading in enumerate(self.header) if heading == name]
        return exact or [index for index, heading in enumerate(self.header) if _key(heading) == _key(name)]

    def _column(self, name: str) -> pd.Series:
        matches = self._matches(name)
        if not matches:
            raise UavlabError(f"{self.path}: missing column {name}; the header has {self._listing()}")
        if len(matches) > 1:
            raise UavlabError(f"{self.path}: column {name} appears {len(matches)} times")
        return self.cells[matches[0]]

    def _numeric(self, name: str) -> np.ndarray:
        column = self._column(name)
        if column.dtype.kind in "fiu":
            return column.to_numpy(float)
        written = pd.Series(self.text(name), dtype=str)
        text = written.str.replace("\N{MINUS SIGN}", "-")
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
    text = read_text(path)
    lines = text.split("\n")
    try:
        start, delimiter, header = _find_header(lines, {_key(name) for name in expected})
        empty = f' \t"{delimiter}'
        kept = [
            index
            for index in range(start + 1, len(lines))
            if lines[index].strip(empty) and not _COMMENT.match(lines[index]) and lines[index] != lines[start]
        ]
        widths = np.array([_width(lines[index], delimiter) for index in kept])
    except csv.Error as error:
        raise UavlabError(f"{path}: this is not a CSV table ({error})") from None
    if len(kept) > 1 and widths[-1] < min(len(header), widths[:-1].min()):
        warn(f"{path}, line {kept.pop() + 1}: the last row is cut short, and is left out")
        widths = widths[:-1]
    if not kept:
        raise UavlabError(f"{path}: the table has no rows below its header")
    for row in np.flatnonzero(widths != len(header)):
        if widths[row] < len(header) or any(_split(lines[kept[row]], delimiter)[len(header) :]):
            raise UavlabError(f"{path}, line {kept[row] + 1}: {widths[row]} values, but the header names {len(header)}")

    text_keys = {_key(name) for name in as_text}
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join(lines[index] for index in kept).encode()),
            sep=delimiter,
            names=range(widths.max()),
            dtype={index: str for index, name in enumerate(header) if _key(name) in text_keys},
            skipinitialspace=True,
            keep_default_na=False,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise UavlabError(f"{path}: this is not a CSV table ({str(error).strip()})") from None
    if len(cells) != len(kept):
        raise UavlabError(f"{path}: a quoted value runs over several lines")
    return Table(path, header, cells, np.array(kept) + 1, delimiter)


def write_table(path: Path, columns: dict[str, np.ndarray], *, number_format: str = "%.10g") -> None:
    """Write columns atomically. A complex column NAME becomes NAME_re and NAME_im."""
    flat: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        complex_parts = np.iscomplexobj(values)
        flat |= {f"{name}_re": values.real, f"{name}_im": values.imag} if complex_parts else {name: values}
    with atomic_write(path) as scratch:
        pd.DataFrame(flat).to_csv(scratch, index=False, float_format=number_format, na_rep="nan", lineterminator="\n")


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _width(line: str, delimiter: str) -> int:
    return len(_split(line, delimiter)) if '"' in line else line.count(delimiter) + 1


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str, list[str]]:
    candidates = [
        (index, delimiter, _split(line.lstrip("#"), delimiter))
        for index, line in enumerate(lines[:_HEADER_WITHIN_LINES])
        for delimiter in _DELIMITERS
    ]
    index, delimiter, header = max(
        candidates, key=lambda found: (len(expected & set(map(_key, found[2]))), sum(map(bool, found[2])))
    )
    while header and not header[-1]:
        header.pop()
    return index, delimiter, header
