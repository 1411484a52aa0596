"""What a linear solver returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Solution:
    """`coefficients` (unknown, port), their misfit by port, and what the solver has to `report` of its work."""

    coefficients: np.ndarray
    residual_db: np.ndarray
    report: xr.Dataset = field(default_factory=xr.Dataset)


def decibels(ratios: Any) -> np.ndarray:
    """20 log10, with a floor."""
    return 20 * np.log10(np.maximum(ratios, 1e-15))


def misfit_db(predicted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """|predicted - values| / |values| for each column, over the rows that are not NaN."""
    misfit, power = (np.nansum(np.abs(each) ** 2, axis=0) for each in (values - predicted, values))
    return decibels(np.sqrt(misfit / np.maximum(power, 1e-300)))
