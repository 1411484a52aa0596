"""Save and load results."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from ..band import from_spectrum, is_band, stack, tone
from ..formats.far_field_table import read_far_field
from ..formats.files import checksum
from ..formats.netcdf import read_netcdf, write_netcdf
from ..formats.table import write_table
from ..metadata import about
from ..patterns.calibration import CALIBRATION_FIGURES
from ..reporting import UavlabError
from .handover.beams import save_uvbeams
from .handover.export import export
from .pattern_files import TABLE_SUFFIXES, save_patterns
from .tables import csv_columns

_SUFFIXES = (".nc", ".csv")
PATTERN_SUFFIXES = (*TABLE_SUFFIXES, ".beamfits", ".sph")


def save(result: xr.Dataset | xr.DataArray | pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a result atomically, in the format of the path's ending, and return the path.

    `.nc` holds everything, with the settings and the inputs' checksums. `.csv` holds one table: a far field
    by port and direction, a crosscheck's prediction, a review, offsets, element patterns, or figures by port.
    That of a band has a first column `frequency_hz`.
    `.ffe`, `.ffs`, `.cut`, `.sph` and `.beamfits` hold one port's pattern. Of several ports each gets a file, with its
    name in place of `{port}` or else after the stem, and the first path is returned. A `.beamfits` file holds a whole
    antenna, as from `export`, if its name has `{antenna}` or the result has several frequencies.

    Parameters
    ----------
    result
        From any of uavlab's jobs, or a table such as that of `findings`.
    path
        The file to write. Its ending picks the format.

    Returns
    -------
    pathlib.Path
        The file, or the first of several.

    Examples
    --------
    >>> uavlab.save(result, "patterns.csv").read_text().splitlines()[0]
    'port,theta_deg,phi_deg,e_theta_re,e_theta_im,e_phi_re,e_phi_im'
    """
    path = check_output(Path(path), *PATTERN_SUFFIXES)
    if isinstance(result, pd.DataFrame):
        table = result if not any(result.index.names) else result.reset_index()
        result = xr.Dataset({name: ("row", column.to_numpy()) for name, column in table.items()}, attrs=result.attrs)
    dataset = result.to_dataset().assign_attrs(result.attrs) if isinstance(result, xr.DataArray) else result
    dataset = dataset if is_band(dataset) else tone(dataset)
    figures = [name for name in CALIBRATION_FIGURES if name in dataset.coords]
    dataset = dataset.drop_vars(figures).assign({name: dataset[name].variable for name in figures})
    inputs = about(dataset).checksums.values()
    if inputs and path.is_file() and path.stat().st_size and checksum(path) in inputs:
        raise UavlabError(f"{path}: this is one of the result's inputs, so it is not overwritten")
    if path.suffix.lower() in TABLE_SUFFIXES:
        return save_patterns(dataset, path)
    if path.suffix.lower() == ".sph":
        return export(dataset, path)[0]
    if path.suffix.lower() == ".beamfits":
        return save_uvbeams(dataset, path, by_port=not ("{antenna}" in path.name or is_band(dataset)))[0]
    if path.suffix.lower() == ".nc":
        write_netcdf(path, dataset)
    else:
        write_table(path, csv_columns(dataset, path))
    return path


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` or a command wrote as `.nc`, or a far field that it wrote as `.csv`.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    xarray.Dataset
        All that was saved.

    Examples
    --------
    >>> uavlab.load(uavlab.save(result, "patterns.nc")).equals(result)
    True
    """
    if Path(path).suffix.lower() == ".csv":
        found = read_far_field(Path(path))
        return found if isinstance(found, xr.Dataset) else stack(found)
    stored = read_netcdf(Path(path))
    return from_spectrum(stored) if about(stored).kind == "spectrum" else stored


def check_output(path: Path, *more_suffixes: str) -> Path:
    """Refuse a path that cannot take a result. Commands do so before the work starts."""
    if path.suffix.lower() not in (suffixes := (*_SUFFIXES, *more_suffixes)):
        raise UavlabError(f"{path}: the name of an output must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise UavlabError(f"{path}: this is a folder, where a file is expected")
    return path
