"""The error budget: how much each cause adds, and what to improve first."""

import numpy as np
import pandas as pd
import xarray as xr

from ..band import over_tones
from ..campaign.schema import Campaign
from ..levels import decibels
from ..metadata import about
from ..patterns.far_field import cone_directions, fitted_constants, radiate
from ..reporting import UavlabError
from .linear_fit import LinearFit

CAUSES = {
    "tracking": "the tracking of the probe's position, attitude and time",
    "drift": "the drift of the transmitter and the receivers, with a loop-back or shorter flights",
    "signal": "the signal against the noise, with more power or a lower or slower flight",
    "scan_size": "the scan's size, with a wider or a lower flight",
    "sampling": "the sampling, with closer lines and both polarisations",
    "probe": "the stated patterns of the probe and the references",
    "reference": "the survey of the reference and the layout, which fixes the slope of the phase that all ports share",
    "unexplained": "what neither noise nor pose explains, such as reflections, the probe's model or a tight enclosure",
    "phase": "the retrieval of the phase, with a reference antenna or, from power alone, surfaces further apart",
    "method": "the method, whose pattern departs from a plain inverse-source fit",
}
"""Each cause, and the words that complete "Improve first"."""
UNSEEN = "unseen"
"""The errors that the budget divides between the scan's size and the sampling."""
DAMPING = "damping"
"""The bias of the damping. The other errors are what calls for damping, so the budget shares it out among them."""

_FLOOR_DB = -200.0
_CLOSE_DB = 2.0
"""Two causes that lie closer than this cannot be ranked."""


@over_tones
def error_budget(result: xr.Dataset) -> pd.DataFrame:
    """What each cause adds to the error of each port's pattern.

    Parameters
    ----------
    result
        From `transform` with `uncertainty=True`, or from `load`.

    Returns
    -------
    pandas.DataFrame
        A row for each port and a column for each cause, such as `tracking`, `drift`, `signal`, `scan_size` and
        `sampling`: the RMS error within the validity angle, in dB against the port's peak. The causes add in power.
        One of which the data show nothing is at -200 dB.

    Examples
    --------
    >>> with_bars = uavlab.transform("array4-faults", directions=[[0, 0]], self_calibration=False, uncertainty=True)
    >>> list(uavlab.error_budget(with_bars))[:5]
    ['tracking', 'drift', 'signal', 'scan_size', 'sampling']
    """
    if "error_budget_db" not in result:
        raise UavlabError("this dataset has no error budget; give the result of a transform with uncertainty=True")
    budget = result["error_budget_db"]
    ports = pd.Index(np.atleast_1d(result["port"].values), name="port")
    return pd.DataFrame(budget.values.reshape(len(ports), -1), ports, budget["cause"].values)


def error_budget_db(fit: LinearFit, result: xr.Dataset, errors: dict[str, np.ndarray]) -> xr.DataArray:
    """By port and cause, from each cause's draws (function, port, draw) of the sources' `errors`."""
    directions = cone_directions(result)
    pattern = radiate(result, directions)
    own = fit.far_field(fit.coefficients, directions)[:, None]
    fields = {"method": own * fitted_constants(pattern, own)[..., None, None] - pattern[:, None]}
    fields |= {cause: fit.far_field(draws, directions) for cause, draws in errors.items()}
    maps = {cause: _mean_square(pattern, draws) for cause, draws in fields.items()}
    powers = {cause: each.mean(1) for cause, each in maps.items()}

    # Too few samples spoil the whole cone alike, while a small scan spoils it towards its rim.
    cosines = directions @ about(result).boresight
    inner = maps[UNSEEN][:, cosines >= np.median(cosines)].mean(1)
    powers["sampling"] = np.minimum(inner, powers[UNSEEN]) ** 2 / np.maximum(powers[UNSEEN], 1e-300)
    powers["scan_size"] = np.maximum(powers[UNSEEN] - powers["sampling"], 0)

    table = np.column_stack([powers.get(cause, np.zeros(len(pattern))) for cause in CAUSES])
    table *= 1 + powers.get(DAMPING, np.zeros(1))[:, None] / np.maximum(table.sum(1, keepdims=True), 1e-300)
    peaks = np.linalg.norm(pattern, axis=2).max(1, keepdims=True)
    return xr.DataArray(
        np.maximum(decibels(np.sqrt(table) / peaks), _FLOOR_DB),
        {"port": result["port"].values, "cause": list(CAUSES)},
        attrs={"units": "dB", "long_name": "RMS error within the validity angle, against the port's peak"},
    )


def _mean_square(pattern: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(port, direction), of `errors` (port, draw, direction, 3) without their part that only scales the `pattern`."""
    powers = np.maximum(np.sum(np.abs(pattern) ** 2, axis=(1, 2)), 1e-300)
    shares = np.einsum("pnc,pdnc->pd", pattern.conj(), errors) / powers[:, None]
    return np.sum(np.abs(errors - shares[..., None, None] * pattern[:, None]) ** 2, axis=3).mean(1)


def typical_budget_db(budget_db: xr.DataArray) -> pd.Series:
    """The median port's budget, the largest cause first."""
    table = budget_db.values.reshape(-1, budget_db.sizes["cause"])
    return pd.Series(np.median(table, axis=0), budget_db["cause"].values).sort_values(ascending=False)


def advice(budget_db: xr.DataArray, campaign: Campaign) -> str:
    """What to improve first."""
    typical_db = typical_budget_db(budget_db)
    (first, first_db), (second, second_db) = list(typical_db.items())[:2]
    text = f"Improve first {CAUSES[str(first)]} ({first_db:.0f} dB)"
    if first_db - second_db < _CLOSE_DB:
        text += f", and as much {CAUSES[str(second)]} ({second_db:.0f} dB)"
    if campaign.references and not campaign.antenna.layout:
        text += ". The bars take the reference's position nearly as stated: to check it needs a layout"
    return text + "."
