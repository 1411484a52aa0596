"""Save and load results."""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

from ..formats.files import checksum
from ..formats.netcdf import read_netcdf, write_netcdf
from ..formats.table import write_table
from ..reporting import UavlabError

_SUFFIXES = (".nc", ".csv")


def save(result: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> Path:
    """Write a result atomically, in the format of the path's ending, and return the path.

    `.nc` holds everything, with the settings and the inputs' checksums. `.csv` holds one table: a far field
    by port and direction, a crosscheck's prediction, or figures by port such as `calibration`.
    """
    path = check_output(Path(path))
    dataset = result.to_dataset().assign_attrs(result.attrs) if isinstance(result, xr.DataArray) else result
    inputs = json.loads(dataset.attrs.get("checksums", "{}")).values()
    if inputs and path.is_file() and path.stat().st_size and checksum(path) in inputs:
        raise UavlabError(f"{path}: this is one of the result's inputs, so it is not overwritten")
    if path.suffix.lower() == ".nc":
        write_netcdf(path, dataset)
    else:
        write_table(path, _columns(dataset, path))
    return path


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` or a command wrote as `.nc`."""
    return read_netcdf(Path(path))


def check_output(path: Path) -> Path:
    """Refuse a path that cannot take a result. Commands do so before the work starts."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UavlabError(f"{path}: the name of an output must end in {' or '.join(_SUFFIXES)}")
    if path.is_dir():
        raise UavlabError(f"{path}: this is a folder, where a file is expected")
    return path


def _columns(dataset: xr.Dataset, path: Path) -> dict[str, np.ndarray]:
    if "predicted" in dataset:
        return {name: dataset["predicted"].sel(channel=name).values for name in dataset["channel"].values}
    if "e_theta" in dataset:
        names = ["port", "theta_deg", "phi_deg", "e_theta", "e_phi"]
        names += [name for name in ("co", "cross") if name in dataset]
        field = dataset["e_theta"]
        return {name: dataset[name].broadcast_like(field).transpose(*field.dims).values.ravel() for name in names}
    if set(dataset.dims) == {"port"}:
        return {"port": dataset["port"].values} | {str(name): each.values for name, each in dataset.data_vars.items()}
    raise UavlabError(f"{path}: this dataset does not fit one table; save it as .nc")
