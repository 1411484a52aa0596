"""A result in a few lines and one table, for a terminal or a page."""

import numpy as np
import pandas as pd
import xarray as xr

from ..patterns.metrics import beam_metrics


def summary(result: xr.Dataset, *, metrics: bool = True) -> pd.DataFrame:
    """One row a port: the fit's residual, the edge level, the calibration and, if asked, `beam_metrics`."""
    columns = {name: result[name].values for name in ("residual_db", "edge_level_db") if name in result}
    if "calibration" in result:
        factors = result["calibration"].where(result["calibration"] != 0).values
        columns |= {"calibration_db": 20 * np.log10(np.abs(factors)), "calibration_deg": np.angle(factors, deg=True)}
    table = pd.DataFrame(columns, pd.Index(result["port"].values, name="port"))
    return table.join(beam_metrics(result).to_dataframe()) if metrics else table


def title(dataset: xr.Dataset) -> str:
    """The campaign and frequency, and whether the data are simulated."""
    label = " (simulated)" if dataset.attrs["origin"] == "simulated" else ""
    return f"{dataset.attrs['campaign']}{label} at {dataset.attrs['frequency_hz'] / 1e6:g} MHz"


def facts(dataset: xr.Dataset) -> list[str]:
    """Sentences on what a dataset holds of: the chains' difference, flagged samples, the solve and its validity."""
    attrs, lines = dataset.attrs, []
    if "chain_phase_deg" in dataset:
        chains = dataset[["chain_phase_deg", "chain_phase_uncertainty_deg"]].to_dataframe().dropna()
        lines += [
            f"Chain difference, {name} against {chains.index[0]}: {phase:.2f} +- {spread:.2f} degrees"
            for name, (phase, spread) in chains.iloc[1:].iterrows()
        ]
    if "flagged" in dataset and (counts := dataset["flagged"].max("port").to_series()).any():
        lines.append("Flagged samples: " + ", ".join(f"{n:,} {reason}" for reason, n in counts.items() if n))
    if "regularisation" in attrs:
        lines.append(
            f"{attrs['equations']:,} equations, {attrs['unknowns']:,} unknowns, "
            f"regularisation {attrs['regularisation']:.1e}"
        )
    if "validity_angle_deg" in attrs:
        x, y, z = attrs["boresight"]
        axis = "zenith" if z == 1 else f"the direction ({x:.2f}, {y:.2f}, {z:.2f})"
        lines.append(f"Validity angle: {attrs['validity_angle_deg']:.1f} degrees from {axis}")
    return lines
