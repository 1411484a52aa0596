"""NumPy, MATLAB and HDF5 arrays, made into a table by a map from uavlab's column names to their own."""

import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ..memory import require_memory
from ..reporting import UavlabError
from . import hdf5
from .assumptions import assume
from .files import read_head, require_file
from .grids import flattened
from .isolation import parse_apart
from .limits import LIMITS, require_within
from .nsi import field_listed
from .patterns.reading import pattern_format
from .table import Table, read_table
from .units import converted, needs_conversion, stated_unit

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_SELECTION = re.compile(r"(?P<name>[^\[\]]*?)\s*(?:\[(?P<index>\s*(?::|-?\d{1,9})\s*(?:,\s*(?::|-?\d{1,9})\s*)*)\])?")
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    SyntaxError,
    RuntimeError,
    TypeError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Variable:
    """An array's shape, and how to `read` it."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


def variables(path: Path) -> dict[str, Variable]:
    """What a file holds. The one array of a `.npy` file has the empty name."""
    require_file(path)
    if path.suffix.lower() in (".npy", ".npz"):
        try:
            return _numpy_variables(path)
        except _DAMAGE as error:
            raise UavlabError(f"{path}: this is not a usable NumPy file ({error})") from None
    if not hdf5.is_hdf5(path) and path.suffix.lower() == ".mat":
        found = parse_apart("mat", path, "MATLAB file", LIMITS["values"])
        return {name[1:]: Variable(values.shape, values.view) for name, values in found.items()}
    is_matlab = path.suffix.lower() == ".mat"  # which stores its axes in reverse, and has no vectors

    def variable(name: str, shape: tuple[int, ...]) -> Variable:
        def read() -> np.ndarray:
            with hdf5.opened(path) as file:
                values = hdf5.as_numbers(np.asarray(file[name][()]))
            return values.T.squeeze() if is_matlab else values

        return Variable(tuple(size for size in shape[::-1] if size != 1) if is_matlab else shape, read)

    return {
        name.replace("/", ".") if is_matlab else name: variable(name, tuple(about["shape"]))
        for name, about in hdf5.outline(path).items()
    }


def _numpy_variables(path: Path) -> dict[str, Variable]:
    def described(name: str, opener: Callable[[], IO[bytes]], size: int) -> dict[str, Variable]:
        with opener() as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            )(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, and uavlab loads no pickle")
        require_within(path, math.prod(shape), "values")
        if math.prod(shape) * dtype.itemsize > size:
            raise ValueError(f"it is cut off: its header promises the shape {shape}")

        def read(field: str | None) -> np.ndarray:
            try:
                with opener() as file:
                    values = np.lib.format.read_array(file, allow_pickle=False)
            except _DAMAGE as error:
                raise UavlabError(f"{path}: the file is damaged ({error})") from None
            return values[field] if field else values

        if not dtype.names:
            return {name: Variable(shape, partial(read, None))}
        return {
            f"{name}.{each}".lstrip("."): Variable(shape + dtype[each].shape, partial(read, each))
            for each in dtype.names
        }

    if path.suffix.lower() == ".npy":
        return described("", lambda: path.open("rb"), path.stat().st_size)
    found: dict[str, Variable] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            found |= described(member.filename.removesuffix(".npy"), partial(_member, path, member), member.file_size)
    return found


def _member(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)  # it keeps the file open


def select_arrays(path: Path, columns: Mapping[str, str]) -> dict[str, np.ndarray]:
    """The arrays that `columns` name, such as "t" or "data[:, 3]". With no map, every vector under its own name.

    A column may also be mapped to a number, such as the height of a planar scan that the file does not hold.
    """
    held, loaded, selected = variables(path), {}, {}
    listing = ", ".join(f"{name or 'one array'} {each.shape}" for name, each in list(held.items())[:20]) or "no numbers"
    for column, text in (
        columns or {name: name for name, each in held.items() if name and len(each.shape) == 1}
    ).items():
        if text not in held and re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", text):
            selected[column] = np.array(float(text))
            continue
        match = _SELECTION.fullmatch(text.strip())
        if not match or (name := match["name"].lstrip("/")) not in held:
            raise UavlabError(f"{path}: column {column} is mapped to {text!r}, but the file holds {listing}")
        if name not in loaded:
            require_within(path, math.prod(held[name].shape), "values")
            require_memory(48.0 * math.prod(held[name].shape), f"{path}: reading {name}", "Split it.", announce=False)
            loaded[name] = held[name].read()
        subscripts = filter(None, (match["index"] or "").split(","))
        index = tuple(slice(None) if ":" in each else int(each) for each in subscripts)
        try:
            selected[column] = np.asarray(loaded[name][index]).squeeze()
        except IndexError:
            raise UavlabError(
                f"{path}: {text!r} does not fit the shape {held[name].shape}; indices start at 0"
            ) from None
        if selected[column].dtype.kind not in "fiuc":
            raise UavlabError(f"{path}: {text!r} does not hold numbers")
        if needs_conversion(column, name):
            selected[column] = converted(path, selected[column], column, name)
            assume(path, units=f"{name} is converted to {stated_unit(column)}")
    if not selected:
        raise UavlabError(f"{path}: the flight needs a map of columns, since the file holds {listing}")
    return selected


def table_from_arrays(path: Path, arrays: Mapping[str, np.ndarray], grid_axes: Sequence[str] = ()) -> Table:
    """A complex array NAME becomes the columns NAME_re and NAME_im. A grid gets a row for each of its points."""
    flat: dict[str, np.ndarray] = {}
    for name, values in flattened(path, arrays, grid_axes).items():
        flat |= {f"{name}_re": values.real, f"{name}_im": values.imag} if np.iscomplexobj(values) else {name: values}
    with np.errstate(invalid="ignore"):  # damaged floats may be signalling NaNs
        cells = pd.DataFrame(dict(enumerate(each.astype(float) for each in flat.values())))
    if not len(cells):
        raise UavlabError(f"{path}: the arrays are empty")
    return Table(path, list(flat), cells, np.arange(len(cells)), "")


def read_columns(
    path: Path, expected: Iterable[str], columns: Mapping[str, str], grid_axes: Sequence[str] = ()
) -> Table:
    """A text table or a file of arrays, with the map `columns` applied."""
    if path.suffix.lower() in SUFFIXES:
        return table_from_arrays(path, select_arrays(path, columns), grid_axes)
    if field_listed(read_head(path)) == "Near":
        raise UavlabError(f"{path}: this NSI listing has its own positions, and no times. Name it as samples")
    if found := pattern_format(path):
        raise UavlabError(
            f"{path}: this is a far-field pattern ({found.name}), and not a record of a flight or a scan. "
            "`uavlab convert`, `uavlab compare` and `read_pattern` take it as it is"
        )
    return read_table(path, [*expected, *columns.values()]).renamed(columns)
