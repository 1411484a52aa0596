"""Results as netCDF-4. Complex variables are stored as NAME_re and NAME_im, which every tool can read."""

import io
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import xarray as xr
from xarray.backends import H5NetCDFStore

from ..reporting import UavlabError
from ..version import __version__
from .files import require_file
from .writing import atomic_write

FORMAT_VERSION = 1


class _UnfailingFile:
    """HDF5 crashes the process after a failed write. So on a full disk this goes on in memory, and keeps the error."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            rest = rest[self._retried("write", rest) :]
        return len(whole)

    def truncate(self, size: int) -> int:
        return self._retried("truncate", size)

    def _retried(self, method: str, argument: Any) -> int:
        try:
            return getattr(self._file, method)(argument)
        except OSError as error:
            position = self._file.tell()
            self._file.seek(0)
            self._file, self.error = io.BytesIO(self._file.read()), error
            self._file.seek(position)
            return getattr(self._file, method)(argument)


def write_netcdf(path: Path, dataset: xr.Dataset) -> None:
    """Write a dataset atomically, stamped with the format's version."""
    import h5netcdf

    stored = dataset.assign_attrs({"uavlab_format": FORMAT_VERSION, "uavlab_version": __version__} | dataset.attrs)
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind == "c":
            parts = {f"{name}_re": variable.real, f"{name}_im": variable.imag}
            stored = stored.drop_vars([name]).assign(parts)
    with atomic_write(path) as scratch, scratch.open("w+b", buffering=0) as file:
        target = _UnfailingFile(file)
        with h5netcdf.File(target, "w") as opened:
            stored.drop_encoding().dump_to_store(H5NetCDFStore(opened))
        if target.error:
            raise target.error


def read_netcdf(path: Path) -> xr.Dataset:
    """Read a whole dataset that `write_netcdf` wrote."""
    require_file(path)
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise UavlabError(f"{path}: this is not a netCDF-4 file, or it is damaged ({error})") from None
    if "uavlab_format" not in dataset.attrs:
        raise UavlabError(f"{path}: this netCDF file was not written by uavlab")
    if dataset.attrs["uavlab_format"] != FORMAT_VERSION:
        raise UavlabError(
            f"{path}: the result has format {dataset.attrs['uavlab_format']}, and this uavlab reads format "
            f"{FORMAT_VERSION}. Upgrade uavlab"
        )
    for name in [str(each)[:-3] for each in dataset.data_vars if str(each).endswith("_re")]:
        if f"{name}_im" in dataset:
            real, imaginary = dataset[f"{name}_re"], dataset[f"{name}_im"]
            joined = real.copy(data=real.values + 1j * imaginary.values)
            dataset = dataset.drop_vars([real.name, imaginary.name]).assign({name: joined})
    return dataset


def read_attributes(path: Path) -> dict[str, Any]:
    """A result's attributes, without its arrays."""
    require_file(path)
    try:
        with closing(H5NetCDFStore.open(path)) as stored:  # opening it as a dataset would visit every variable
            return dict(stored.get_attrs())
    except (OSError, ValueError, KeyError) as error:
        raise UavlabError(f"{path}: this is not a uavlab result ({error})") from None
