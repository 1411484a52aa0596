"""The test that every method passes or fails: to predict stretches of track that it did not fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..geometry.paths import distance_along
from ..levels import decibels
from ..reporting import UavlabError, silenced
from ..samples.averaging import observe
from ..sources.damping import stretches
from ..sources.dataset import dipoles_of, with_solution
from ..sources.operator import received
from ..sources.solution import Solution
from .problem import Problem

_MOST_SCORED = 2000
_GAP_EVERY = 20


def left_out_rows(count: int, every: int = 10, first: int = 4) -> np.ndarray:
    """Which of `count` rows lie in one of `every` so many stretches of track, from the stretch `first` on."""
    is_left_out = np.zeros(count, bool)
    for stretch in stretches(count, count)[first::every]:
        is_left_out[stretch] = True
    return is_left_out


def left_out_gaps(problem: Problem, length_m: float) -> np.ndarray:
    """Which samples lie in a seeded choice of short stretches of track, each of `length_m` or of one sample."""
    pieces = distance_along(problem.samples["position_m"].values) // length_m
    pieces = np.unique(pieces, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(pieces.max() + 1)[pieces] % _GAP_EVERY == 0


def with_residual(sources: xr.Dataset, residual_db: np.ndarray) -> xr.Dataset:
    """For sources that did not come from a solver."""
    return with_solution(sources, Solution(np.zeros(0), residual_db))


def with_prediction_error(sources: xr.Dataset, error_db: np.ndarray) -> xr.Dataset:
    attrs = {"units": "dB", "long_name": "error on stretches of track left out of the fit, relative to the samples"}
    return sources.assign(prediction_error_db=("port", error_db, attrs))


def error_of_refit_db(
    problem: Problem,
    fit: Callable[[Problem], xr.Dataset],
    is_left_out: np.ndarray,
    is_scored: np.ndarray | bool = True,
    *,
    has_phase: bool = True,
) -> np.ndarray:
    """By port, the error on the samples left out of a second fit. NaN if the rest cannot be fitted."""
    try:
        with silenced():
            sources = fit(replace(problem.subset(~is_left_out), self_check=False))
    except UavlabError:
        return np.full(len(problem.ports), np.nan)
    return sample_error_db(problem, sources, is_left_out & is_scored, has_phase=has_phase)


def sample_error_db(problem: Problem, sources: xr.Dataset, rows: np.ndarray, *, has_phase: bool = True) -> np.ndarray:
    """By port, the RMS error with which `sources` give the samples `rows`, against the RMS of all samples."""
    if not rows.any():
        return np.full(len(problem.ports), np.nan)
    scored = problem.subset(rows)
    data = scored.observations(problem.outline) if has_phase else observe(scored.samples, scored.valid)
    poses, values = data.weighted()
    some = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_SCORED])
    poses, values = poses[some], values[some]
    predicted = received(
        dipoles_of(sources), poses, problem.probes, problem.wavenumber, ground=problem.ground, precision="auto"
    )
    errors = predicted - values if has_phase else np.abs(predicted) - np.abs(values)
    thinned = slice(None, None, math.ceil(len(problem.valid) / (10 * _MOST_SCORED)))
    everything = observe(problem.samples.isel(sample=thinned), problem.valid[thinned]).weighted()[1]
    return decibels(_rms(errors) / _rms(everything))


def _rms(values: np.ndarray) -> np.ndarray:
    """Of each column, over the rows that are not NaN."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(np.abs(values) ** 2, axis=0) / np.isfinite(values).sum(0))
