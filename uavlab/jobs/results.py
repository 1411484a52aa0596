"""Save and load results."""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

from ..formats.far_field_table import read_far_field
from ..formats.files import checksum
from ..formats.netcdf import read_netcdf, write_netcdf
from ..formats.table import write_table
from ..reporting import UavlabError
from .pattern_files import PATTERN_SUFFIXES, save_patterns
from .summary import check_table, offsets_table

_SUFFIXES = (".nc", ".csv")


def save(result: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> Path:
    """Write a result atomically, in the format of the path's ending, and return the path.

    `.nc` holds everything, with the settings and the inputs' checksums. `.csv` holds one table: a far field
    by port and direction, a crosscheck's prediction, a review, offsets, element patterns, or figures by port.
    `.ffe`, `.ffs`, `.cut` and `.beamfits` hold one port's pattern. Of several ports each gets a file, with its name in
    place of `{port}` or else after the stem, and the first path is returned.
    """
    path = check_output(Path(path), *PATTERN_SUFFIXES)
    dataset = result.to_dataset().assign_attrs(result.attrs) if isinstance(result, xr.DataArray) else result
    inputs = json.loads(dataset.attrs.get("checksums", "{}")).values()
    if inputs and path.is_file() and path.stat().st_size and checksum(path) in inputs:
        raise UavlabError(f"{path}: this is one of the result's inputs, so it is not overwritten")
    if path.suffix.lower() in PATTERN_SUFFIXES:
        return save_patterns(dataset, path)
    if path.suffix.lower() == ".nc":
        write_netcdf(path, dataset)
    else:
        write_table(path, _columns(dataset, path))
    return path


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` or a command wrote as `.nc`, or a far field that it wrote as `.csv`."""
    if Path(path).suffix.lower() == ".csv":
        return read_far_field(Path(path))
    return read_netcdf(Path(path))


def check_output(path: Path, *more_suffixes: str) -> Path:
    """Refuse a path that cannot take a result. Commands do so before the work starts."""
    if path.suffix.lower() not in (suffixes := (*_SUFFIXES, *more_suffixes)):
        raise UavlabError(f"{path}: the name of an output must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise UavlabError(f"{path}: this is a folder, where a file is expected")
    return path


def _columns(dataset: xr.Dataset, path: Path) -> dict[str, np.ndarray]:
    if "predicted" in dataset:
        return {name: dataset["predicted"].sel(channel=name).values for name in dataset["channel"].values}
    if "fault" in dataset:
        table = dataset[["rms_db", "relative_gain_db", "fault", "gain_dbi", "evidence"]].to_dataframe(
            ["port", "frequency_hz"]
        )
        return {str(name): column.to_numpy() for name, column in table.reset_index().items()}
    if "clock_offset_s" in dataset:
        return {str(name): column.to_numpy() for name, column in check_table(dataset).items()}
    if "dx_m" in dataset:
        return {str(name): column.to_numpy() for name, column in offsets_table(dataset).items()}
    if "level_db" in dataset:
        names = ["frequency_hz", "flight", "u", "v", "theta_deg", "phi_deg", "level_db", "gain_dbi", "co", "simulated"]
        names += ["count", "scatter_db", "e_theta", "e_phi", "condition"]
        columns = _flattened(dataset, ["port", *(name for name in names if name in dataset)], "level_db")
        known = np.isfinite(columns["level_db"]) | np.isfinite(columns.get("e_theta", np.nan))
        return {name: column[known] for name, column in columns.items()}
    if "deviation_db" in dataset:
        names = ["port", "theta_deg", "phi_deg", "deviation_db", "stray_signal_db", "error_db"]
        return _flattened(dataset, names, "deviation_db")
    if "e_field" in dataset:
        parts = {f"{axis}_m": dataset["position_m"][..., index] for index, axis in enumerate("xyz")}
        parts |= {
            f"{kind}_{axis}": dataset[f"{kind}_field"][..., index] for kind in "eh" for index, axis in enumerate("xyz")
        }
        return _flattened(xr.Dataset(parts), ["port", *parts], "e_x")
    if "e_theta" in dataset:
        names = ["port", "theta_deg", "phi_deg", "e_theta", "e_phi"]
        names += [name for name in ("co", "cross", "right", "left") if name in dataset]
        return _flattened(dataset, names, "e_theta")
    if len(dataset.dims) == 1:
        return {
            str(name): dataset[name].values for name in [*dataset.indexes, *dataset.data_vars] if dataset[name].ndim
        }
    raise UavlabError(f"{path}: this dataset does not fit one table; save it as .nc")


def _flattened(dataset: xr.Dataset, names: list[str], like: str) -> dict[str, np.ndarray]:
    """Variables spread over the dimensions of `like`, port by port."""
    dims = sorted(dataset[like].dims, key=lambda dim: dim != "port")
    return {name: dataset[name].broadcast_like(dataset[like]).transpose(*dims).values.ravel() for name in names}
