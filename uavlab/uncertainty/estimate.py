"""The error bars of a result: every cause's draws, carried to the sources and joined."""

import numpy as np
import xarray as xr

from ..metadata import about
from ..methods.problem import Problem
from ..reporting import UavlabError, silenced, warn
from ..self_calibration.terms import DRAWS, SIGNS
from .budget import DAMPING, UNSEEN, advice, error_budget_db
from .linear_fit import EnclosureFit, LayoutFit, LinearFit
from .measurement import errors_of_terms, posterior_of
from .scatter import lasting_errors, receiver_noise
from .unseen import similar_antennas, unseen_errors

_STAGE = "Finding the error bars"
_MARGIN = 1.25
"""For what the causes leave out where the sources have no learned prior. Without it the bars of simulated flights are
about 1 dB short, and one flight's error scatters by 2 dB about its expectation."""
_AS_GOOD_DB = 0.2


def with_error_bars(result: xr.Dataset, problem: Problem, coherent: xr.Dataset, *, uses_phase: bool) -> xr.Dataset:
    """Add antennas that the data cannot tell from the `result`'s, and the error budget.

    `coherent` are the problem's samples before any port or sample was left out. If the error bars need more memory
    than there is, the result comes back without them, and with a warning.
    """
    rng = np.random.default_rng(0)
    problem.progress(_STAGE, 0.0)
    try:
        with silenced():  # the transform has said it all
            is_layout = about(result).basis == "layout"
            fit = LayoutFit(problem) if is_layout else EnclosureFit(problem, result, uses_phase=uses_phase)
    except UavlabError as error:
        warn("no_error_bars", f"The result has no error bars. {error}")
        return result
    problem.progress(_STAGE, 0.3)
    with silenced():
        of_samples = _errors_of_samples(fit, coherent, rng, uses_phase=uses_phase)
    problem.progress(_STAGE, 0.7)
    errors = {cause: fit.solve(draws) for cause, draws in of_samples.items() if draws.any()}
    if isinstance(fit, LayoutFit):
        errors[UNSEEN], errors[DAMPING] = fit.errors_of_prior(rng)
    else:
        errors = {cause: _MARGIN * draws for cause, draws in errors.items()}
        antennas = similar_antennas(fit, result, rng)
        errors[UNSEEN] = _MARGIN * unseen_errors(fit, antennas, sum(of_samples.values(), np.zeros(1)))
        if "start_distance_db" in result:
            errors["phase"] = np.roll(antennas, 1, axis=2) * _distance_of_rivals(result)[:, None]
        errors[DAMPING] = _MARGIN * fit.damping_bias()[..., None] * rng.choice(SIGNS, DRAWS)

    plausible = fit.dipoles(fit.coefficients[..., None] - sum(errors.values()))
    budget_db = error_budget_db(fit, result, errors)
    of_draws = {"units": "A m", "long_name": "antennas that the samples cannot tell from the fitted one"}
    return result.assign(
        draw_position_m=(("draw_source", "xyz"), plausible.positions, {"units": "m"}),
        draw_moment=(("port", "draw", "draw_source", "moment"), plausible.moments, of_draws),
        error_budget_db=budget_db,
    ).assign_attrs(error_advice=advice(budget_db, problem.campaign))


def _distance_of_rivals(result: xr.Dataset) -> np.ndarray:
    """(port,): the RMS distance, against the signal, of the phaseless solutions that fit as well as the best."""
    as_good = result["start_distance_db"].where(result["start_cost_db"] <= _AS_GOOD_DB)
    return np.sqrt((10 ** (as_good / 10)).mean("start").values)


def _errors_of_samples(
    fit: LinearFit, coherent: xr.Dataset, rng: np.random.Generator, *, uses_phase: bool
) -> dict[str, np.ndarray]:
    """Draws (row, port, draw) by cause."""
    errors, residual = {}, fit.residual
    if uses_phase and (posterior := posterior_of(coherent, fit)) is not None:
        errors = errors_of_terms(fit, coherent, posterior, rng)
        if posterior is not coherent:  # the errors that were not corrected are in the residual too, and count once
            uncorrected = np.mean(np.sum(list(errors.values()), axis=0) * SIGNS, axis=2, keepdims=True)
            residual = residual - fit.left_over(uncorrected)[..., 0]
    errors["signal"] = receiver_noise(fit, residual, rng)
    errors["unexplained"] = lasting_errors(fit, residual, errors["signal"], rng)
    return errors
