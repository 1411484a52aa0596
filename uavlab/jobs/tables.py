"""Each kind of result as one table."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..reporting import UavlabError


def csv_columns(dataset: xr.Dataset, path: Path) -> dict[str, np.ndarray]:
    """What a result writes to the CSV file `path`."""
    if "predicted" in dataset:
        suffixes = {"predicted": "", "predicted_sigma": "_sigma"}
        return {
            name + suffix: dataset[variable].sel(channel=name).values
            for variable, suffix in suffixes.items()
            if variable in dataset
            for name in dataset["channel"].values
        }
    if "fault" in dataset:
        table = dataset[["rms_db", "relative_gain_db", "fault", "gain_dbi", "evidence"]].to_dataframe(
            ["port", "frequency_hz"]
        )
        return {str(name): column.to_numpy() for name, column in table.reset_index().items()}
    if "clock_uncertainty_s" in dataset:
        return {str(name): column.to_numpy() for name, column in check_table(dataset).items()}
    if "dx_m" in dataset:
        return {str(name): column.to_numpy() for name, column in offsets_table(dataset).items()}
    if "level_db" in dataset:
        names = [
            "frequency_hz",
            "flight",
            "u",
            "v",
            "cell_theta_deg",
            "cell_phi_deg",
            "theta_deg",
            "phi_deg",
            "level_db",
            "gain_dbi",
            "co",
            "simulated",
        ]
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
        optional = ("e_theta_sigma", "e_phi_sigma", "co", "cross", "co_sigma", "cross_sigma", "right", "left")
        names += [name for name in optional if name in dataset]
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
