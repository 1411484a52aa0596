"""Slow changes of a receiver's gain and phase that are still in the samples."""

import numpy as np
import xarray as xr

from ..samples.dataset import names_in
from ..self_calibration.terms import DRAWS
from .evidence import complex_white, random_signs, shown_errors
from .linear_fit import LinearFit

_DEGREE = 3
_FAINTEST_TRACE = 1e-7
"""Against the signal's power. The currents' own mesh leaves smooth residuals that are nearly as strong."""


def slow_functions(rows: xr.Dataset) -> np.ndarray:
    """(row, function): for each flight a step, and polynomials of time that get smaller as they get faster.

    Samples without times are taken to be in the order of their measurement.
    """
    flights = rows["flight"].values
    times = rows["time_s"].values if np.isfinite(rows["time_s"].values).all() else rows["row"].values
    functions = []
    for name in names_in(flights):
        own = flights == name
        along = 2 * (times - times[own].min()) / max(np.ptp(times[own]), 1e-9) - 1
        polynomials = np.polynomial.legendre.legvander(np.where(own, along, 0), _DEGREE) * own[:, None]
        functions.append(polynomials / np.maximum(np.arange(_DEGREE + 1), 1))
    every = np.hstack(functions)
    return every - every.mean(0)  # a mean is part of the port's own gain


def receiver_drift(fit: LinearFit, residual: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws (row, port, draw) of the drift that the `residual` shows, against draws of the `others` errors.

    Over a raster most of a drift passes for the antenna's own pattern, and only a trace stays in the residual.
    """
    shapes = fit.fitted[..., None] * slow_functions(fit.rows)[:, None]
    traces = fit.loose.left_over(shapes)
    shown = shown_errors(traces, residual, others)
    trace = np.einsum("rps,ps->rp", traces, [each.mean for each in shown])
    if np.mean(np.abs(trace) ** 2) < _FAINTEST_TRACE * np.mean(np.abs(fit.fitted) ** 2):
        return np.zeros_like(others)
    signs, white = random_signs(rng, DRAWS), complex_white(rng, shapes.shape[2], DRAWS)
    return np.stack([shapes[:, port] @ each.draws(signs, white) for port, each in enumerate(shown)], axis=1)
