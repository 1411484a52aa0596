"""Each kind of result as one table."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..band import is_band, stack, tones
from ..kinds import kind_of
from ..metadata import about
from ..reporting import UavlabError

Columns = dict[str, np.ndarray]


def csv_columns(dataset: xr.Dataset, path: Path) -> Columns:
    """What a result writes to the CSV file `path`."""
    if is_band(dataset):
        tables = {about(each).frequency_hz: pd.DataFrame(csv_columns(each, path)) for each in tones(dataset)}
        return _columns_of(stack(tables).reset_index("frequency_hz"))
    match kind_of(dataset):
        case "crosscheck":
            return _predictions(dataset)
        case "review":
            figures = dataset[["rms_db", "relative_gain_db", "fault", "gain_dbi", "evidence"]]
            return _columns_of(figures.to_dataframe(["port", "frequency_hz"]).reset_index())
        case "check":
            return _columns_of(check_table(dataset))
        case "offsets":
            return _columns_of(offsets_table(dataset))
        case "element patterns" | "beam map" | "coverage":
            return _flown_levels(dataset)
        case "comparison":
            names = ["port", "theta_deg", "phi_deg", "deviation_db", "stray_signal_db", "error_db"]
            return _flattened(dataset, names, "deviation_db")
        case "jones" | "ixr":
            return _matrices(dataset)
        case "field":
            return _near_field(dataset)
        case "patterns" | "far field" if "e_theta" in dataset:
            names = ["port", "theta_deg", "phi_deg", "e_theta", "e_phi"]
            optional = ("e_theta_sigma", "e_phi_sigma", "co", "cross", "co_sigma", "cross_sigma", "right", "left")
            return _flattened(dataset, names + [name for name in optional if name in dataset], "e_theta")
    if "frequency_hz" in dataset.dims and len(dataset.dims) == 2:  # some variables of a band
        order = sorted(dataset.dims, key=lambda dim: dim != "frequency_hz")
        return _columns_of(dataset.reset_coords(drop=True).to_dataframe(order).reset_index())
    if len(dataset.dims) != 1:
        raise UavlabError(f"{path}: this dataset does not fit one table; save it as .nc")
    return {str(name): dataset[name].values for name in [*dataset.indexes, *dataset.data_vars] if dataset[name].ndim}


def _columns_of(table: pd.DataFrame) -> Columns:
    return {str(name): column.to_numpy() for name, column in table.items()}


def _predictions(crosscheck: xr.Dataset) -> Columns:
    suffixes = {"predicted": "", "predicted_sigma": "_sigma"}
    return {
        name + suffix: crosscheck[variable].sel(channel=name).values
        for variable, suffix in suffixes.items()
        if variable in crosscheck
        for name in crosscheck["channel"].values
    }


def _flown_levels(flown: xr.Dataset) -> Columns:
    names = ["port", "frequency_hz", "flight", "u", "v", "cell_theta_deg", "cell_phi_deg", "theta_deg", "phi_deg"]
    names += ["level_db", "gain_dbi", "co", "simulated", "count", "scatter_db", "e_theta", "e_phi", "condition"]
    columns = _flattened(flown, [name for name in names if name in flown], "level_db")
    known = np.isfinite(columns["level_db"]) | np.isfinite(columns.get("e_theta", np.nan))
    return {name: column[known] for name, column in columns.items()}


def _matrices(antennas: xr.Dataset) -> Columns:
    """A row for each antenna and direction. The entries of its Jones matrix are x_theta, x_phi, y_theta and y_phi."""
    entries = {
        f"{feed}_{component}{suffix}": antennas[name].sel(feed=feed, component=component, drop=True).variable
        for name, suffix in {"jones": "", "jones_sigma": "_sigma"}.items()
        if name in antennas
        for feed in antennas["feed"].values
        for component in antennas["component"].values
    }
    figures = [name for name in ("ixr_db", "ixr_sigma_db", "valid") if name in antennas]
    return _flattened(antennas.assign(entries), ["antenna", "theta_deg", "phi_deg", *entries, *figures], "ixr_db")


def _near_field(field: xr.Dataset) -> Columns:
    parts = {f"{axis}_m": field["position_m"][..., index] for index, axis in enumerate("xyz")}
    for name in "eh":
        parts |= {f"{name}_{axis}": field[f"{name}_field"][..., index] for index, axis in enumerate("xyz")}
    return _flattened(xr.Dataset(parts), ["port", *parts], "e_x")


def _flattened(dataset: xr.Dataset, names: list[str], like: str) -> Columns:
    """Variables spread over the dimensions of `like`, port by port."""
    dims = sorted(dataset[like].dims, key=lambda dim: dim != "port")
    return {name: dataset[name].broadcast_like(dataset[like]).transpose(*dims).values.ravel() for name in names}


def findings_table(review: xr.Dataset) -> pd.DataFrame:
    """One row for each port and fault, or reason for no review, with the evidence at its highest frequency."""
    rows = review[["fault", "evidence"]].to_dataframe().query("evidence != ''").reset_index()
    rows["MHz"] = [f"{each / 1e6:g}" for each in rows["frequency_hz"]]
    return rows.groupby(["port", "fault"], sort=False).agg({"MHz": ", ".join, "evidence": "last"}).reset_index()


def check_table(checked: xr.Dataset) -> pd.DataFrame:
    """The findings of `check`, one row for each flight."""
    columns = ["samples", "usable_share", "clock_offset_s", "clock_uncertainty_s", "conjugate", "height_offset_m"]
    columns += [name for name in ("decision", "advice") if name in checked]
    return checked[columns].to_dataframe().reset_index()


def offsets_table(result: xr.Dataset) -> pd.DataFrame:
    """The offsets of `offsets` or `review`, one row for each cluster or element."""
    columns = [f"{prefix}{axis}_m" for prefix in ("d", "sigma_") for axis in "xyz"]
    return result[[*columns, "note"]].to_dataframe().reset_index()
