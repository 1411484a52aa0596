"""Tables whose columns are found by their meaning, and reading and writing them as CSV."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..reporting import UavlabError
from .assumptions import assume
from .spellings import meaning, plain
from .table_rows import find_rows
from .units import SCALES, converted, needs_conversion, stated_unit
from .writing import atomic_write

_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")
_FORMULA = re.compile(r"\s*(?![-+]?[\d.]+$)[-+=@]|[\t\r]")
"""How a spreadsheet knows a formula."""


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
        displaced = {index for name in columns for index in self._matches(name)}
        header = ["" if index in displaced else each for index, each in enumerate(self.header)]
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
    rows, text_keys = find_rows(path, set(map(meaning, expected))), set(map(meaning, as_text))
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join(rows.lines).encode()),
            sep=rows.delimiter,
            names=range(rows.widest),
            dtype={index: str for index, name in enumerate(rows.header) if meaning(name) in text_keys},
            skipinitialspace=True,
            keep_default_na=False,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise UavlabError(f"{path}: this is not a CSV table ({str(error).strip()})") from None
    if len(cells) != len(rows.lines):
        raise UavlabError(f"{path}: a quoted value runs over several lines")
    return Table(path, rows.header, cells, rows.line_numbers, rows.delimiter, rows.has_header)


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
