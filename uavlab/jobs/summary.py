"""A result in a few lines and one table, for a terminal or a page."""

import numpy as np
import pandas as pd
import xarray as xr

from ..methods.phaseless import SAME_SOLUTION_DB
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
    frequencies = np.atleast_1d(dataset.attrs.get("frequency_hz") or dataset.attrs["frequencies_hz"])
    return f"{dataset.attrs['campaign']}{label} at {', '.join(f'{each / 1e6:g}' for each in frequencies)} MHz"


def facts(dataset: xr.Dataset) -> list[str]:
    """Sentences on whatever a dataset holds of chains, flags, the solve, validity, faults and offsets."""
    attrs, lines = dataset.attrs, []
    if "chain_phase_deg" in dataset:
        chains = dataset[["chain_phase_deg", "chain_phase_uncertainty_deg"]].to_dataframe().dropna()
        lines += [
            f"Chain difference, {name} against {chains.index[0]}: {phase:.2f} +- {spread:.2f} degrees"
            for name, (phase, spread) in chains.iloc[1:].iterrows()
        ]
    if "flagged" in dataset and (counts := dataset["flagged"].max("port").to_series()).any():
        lines.append("Flagged samples: " + ", ".join(f"{n:,} {reason}" for reason, n in counts.items() if n))
    lines += attrs.get("self_calibration", "").splitlines()
    if attrs.get("kind") == "patterns":
        lines += _solve_facts(dataset)
    if "validity_angle_deg" in attrs:
        x, y, z = attrs["boresight"]
        axis = "zenith" if z == 1 else f"the direction ({x:.2f}, {y:.2f}, {z:.2f})"
        lines.append(f"Validity angle: {attrs['validity_angle_deg']:.1f} degrees from {axis}")
    if "fault" in dataset:
        faulty = (dataset["fault"] != "").any("frequency_hz")
        reviewed = dataset["rms_db"].notnull().any("frequency_hz")
        lines.append(
            f"Of {dataset.sizes['port']} ports, {(reviewed & ~faulty).sum().item()} match their simulation, "
            f"{faulty.sum().item()} have a fault and {(~reviewed & ~faulty).sum().item()} could not be reviewed"
        )
        lines.append(
            f"Gains are relative to {', '.join(filter(None, dict.fromkeys(dataset['gain_reference'].values)))}"
        )
    if "relative_to" in attrs:
        datum = (
            "with every antenna taken to be in its place"
            if attrs["by"] == "drone"
            else f"relative to the reference {attrs['relative_to']}"
        )
        lines.append(f"Offsets are actual minus nominal, {datum}")
        lines.append(
            f"Phase error: {attrs['phase_before_deg']:.1f} degrees RMS as laid out, "
            f"{attrs['phase_after_clusters_deg']:.1f} "
            f"with the clusters moved, {attrs['phase_after_drone_deg']:.1f} with the drone moved instead"
        )
    return lines


def _solve_facts(result: xr.Dataset) -> list[str]:
    attrs = result.attrs
    parts = [f"Method {attrs['method']}"]
    parts += [f"{name} {attrs[name]}" for name in ("scan", "basis") if name in attrs]
    parts += [f"{attrs[name]:,} {name}" for name in ("equations", "unknowns") if name in attrs]
    parts += [f"regularisation {attrs['regularisation']:.1e}"] if "regularisation" in attrs else []
    lines = [", ".join(parts)]
    if "condition_number" in result:
        agreeing = (result["start_distance_db"] < SAME_SOLUTION_DB).sum("start").min().item()
        lines.append(
            f"Phase retrieval: condition number "
            f"{result['condition_number'].max().item():.1e}; {agreeing} of {result.sizes['start']} starts agree"
        )
    return lines
