"""What the linear solvers share: their result, and how they treat the rows that a port lacks."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..levels import decibels


@dataclass(frozen=True)
class Solution:
    """`coefficients` (unknown, port), their misfit by port, and what the solver has to `report` of its work."""

    coefficients: np.ndarray
    residual_db: np.ndarray
    report: xr.Dataset = field(default_factory=xr.Dataset)


def misfit_db(predicted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """|predicted - values| / |values| for each column, over the rows that are not NaN."""
    misfit, power = (np.nansum(np.abs(each) ** 2, axis=0) for each in (values - predicted, values))
    return decibels(np.sqrt(misfit / np.maximum(power, 1e-300)))


def ports_lacking_alike(lacking: np.ndarray) -> list[list[int]]:
    """The ports that lack any row of `lacking` (row, port), in groups that lack the same ones."""
    groups: dict[bytes, list[int]] = {}
    for port in np.flatnonzero(lacking.any(0)):
        groups.setdefault(lacking[:, port].tobytes(), []).append(int(port))
    return list(groups.values())
