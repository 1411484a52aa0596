"""A result in a few lines and one table, for a terminal or a page."""

import numpy as np
import pandas as pd
import xarray as xr

from ..band import is_band, over_tones, tone, tones
from ..formats.frequencies import megahertz
from ..kinds import kind_of
from ..metadata import about
from ..methods.phaseless import SAME_SOLUTION_DB
from ..patterns.metrics import beam_metrics
from ..uncertainty.budget import error_budget, typical_budget_db


@over_tones
def summary(result: xr.Dataset, *, metrics: bool = True) -> pd.DataFrame:
    """A result's figures as one table.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    metrics
        Add the columns of `beam_metrics`, which take a moment to work out.

    Returns
    -------
    pandas.DataFrame
        One row a port: the fit's `residual_db`, its `prediction_error_db` on samples that it left out, the
        `edge_level_db`, and the calibration in dB and degrees. With error bars also `sigma_db`, the pattern's RMS
        error against its peak, and each figure's standard error. A band has those rows for each `frequency_hz`.

    Examples
    --------
    >>> list(uavlab.summary(result, metrics=False))
    ['residual_db', 'prediction_error_db', 'edge_level_db', 'calibration_db', 'calibration_deg']
    """
    names: tuple[str, ...] = ("residual_db", "prediction_error_db", "edge_level_db")
    columns = {name: np.atleast_1d(result[name].values) for name in names if name in result}
    if "error_budget_db" in result:
        columns["sigma_db"] = 10 * np.log10((10 ** (error_budget(result) / 10)).sum(axis=1).to_numpy())
    if "calibration" in result:
        factors = np.atleast_1d(result["calibration"].where(result["calibration"] != 0).values)
        columns |= {"calibration_db": 20 * np.log10(np.abs(factors)), "calibration_deg": np.angle(factors, deg=True)}
    names = ("calibration_sigma_db", "calibration_sigma_deg")
    columns |= {name: np.atleast_1d(result[name].values) for name in names if name in result}
    table = pd.DataFrame(columns, pd.Index(np.atleast_1d(result["port"].values), name="port"))
    return table.join(beam_metrics(result).to_dataframe()) if metrics else table


def title(dataset: xr.Dataset) -> str:
    """The campaign and frequency, and whether the data are simulated."""
    label = " (simulated)" if about(dataset).is_simulated else ""
    return f"{about(dataset).campaign}{label} at {megahertz(about(dataset).frequencies_hz)}"


def facts(dataset: xr.Dataset) -> list[str]:
    """Sentences on whatever a dataset holds of chains, flags, the solve, validity, faults and offsets.

    They leave out its findings. Of a band they are those of its highest tone, which asks most of a flight.
    """
    if is_band(dataset):
        highest = tones(dataset)[-1]
        return [f"At {megahertz(about(highest).frequencies_hz)}, the highest tone:", *facts(highest)]
    dataset = tone(dataset)
    attrs, lines = dataset.attrs, []
    if "chain_phase_deg" in dataset:
        chains = dataset[["chain_phase_deg", "chain_phase_uncertainty_deg"]].to_dataframe().dropna()
        lines += [
            f"Chain difference, {name} against {chains.index[0]}: {phase:.2f} +- {spread:.2f} degrees"
            for name, (phase, spread) in chains.iloc[1:].iterrows()
        ]
    if "flagged" in dataset and (counts := dataset["flagged"].max("port").to_series()).any():
        lines.append(
            "Flagged samples: " + ", ".join(f"{n:,} {reason.replace('_', ' ')}" for reason, n in counts.items() if n)
        )
    lines += [line for line in about(dataset).self_calibration if line not in about(dataset).warnings]
    if about(dataset).kind == "patterns":
        lines += _solve_facts(dataset)
    if "validity_angle_deg" in attrs:
        x, y, z = about(dataset).boresight
        axis = "zenith" if z == 1 else f"the direction ({x:.2f}, {y:.2f}, {z:.2f})"
        lines.append(f"Validity angle: {about(dataset).validity_angle_deg:.1f} degrees from {axis}")
    if belt_deg := about(dataset).valid_theta_deg:
        lines.append(f"Valid at every azimuth from theta {belt_deg[0]:.1f} to {belt_deg[1]:.1f} degrees")
    if "error_budget_db" in dataset:
        budget_db = typical_budget_db(dataset["error_budget_db"])
        causes = budget_db[budget_db > budget_db.max() - 30].rename(lambda cause: cause.replace("_", " "))
        listing = ", ".join(f"{cause} {level_db:.0f}" for cause, level_db in causes.items())
        lines += [f"Error budget, in dB against the peak: {listing}", about(dataset).error_advice]
    if kind_of(dataset) == "review":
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
    parts = [f"Method {about(result).method}"]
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
