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

Draws = dict[str, np.ndarray]
"""By cause."""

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
    problem.progress(_STAGE, 0.0)
    try:
        with silenced():  # the transform has said it all
            is_layout = about(result).basis == "layout"
            fit = LayoutFit(problem) if is_layout else EnclosureFit(problem, result, uses_phase=uses_phase)
    except UavlabError as error:
        warn("no_error_bars", f"The result has no error bars. {error}")
        return result
    with silenced():
        posterior = posterior_of(coherent, problem) if uses_phase else None
    rng, budgets = np.random.default_rng(0), []
    dtype = np.complex64 if fit.trials < DRAWS else complex  # a station's take gigabytes
    moments = np.empty((fit.port_count, DRAWS, len(fit.basis.points), 6), dtype)
    for ports, part in fit.parts():
        problem.progress(_STAGE, 0.3 + 0.7 * (ports.start or 0) / fit.port_count)
        with silenced():
            of_samples = _errors_of_samples(part, coherent, posterior, rng)
        if isinstance(part, LayoutFit):
            total, errors = _errors_with_layout(part, of_samples, rng)
        else:
            assert isinstance(part, EnclosureFit)
            total, errors = _errors_on_enclosure(part, of_samples, result, rng)
        moments[ports] = part.dipoles(part.coefficients[..., None] - total).moments
        budgets.append(error_budget_db(part, result.isel(port=ports), errors))

    budget_db = xr.concat(budgets, "port")
    of_draws = {"units": "A m", "long_name": "antennas that the samples cannot tell from the fitted one"}
    return result.assign(
        draw_position_m=(("draw_source", "xyz"), fit.basis.points, {"units": "m"}),
        draw_moment=(("port", "draw", "draw_source", "moment"), moments, of_draws),
        error_budget_db=budget_db,
    ).assign_attrs(error_advice=advice(budget_db, problem.campaign))


def _errors_with_layout(fit: LayoutFit, of_samples: Draws, rng: np.random.Generator) -> tuple[np.ndarray, Draws]:
    """The sources' errors (function, port, draw), and the first few draws of each cause's.

    Random antennas of the prior show what even quiet samples would not see, and what the damping adds to that.
    """
    antennas, signals = fit.random_antennas(rng)
    first = slice(fit.trials)
    errors = {cause: fit.solve(draws[..., first]) for cause, draws in of_samples.items() if draws.any()}
    quietly = fit.solve_quietly(signals[..., first])
    errors |= {UNSEEN: quietly - antennas[..., first], DAMPING: fit.solve(signals[..., first]) - quietly}
    if fit.trials == DRAWS:
        return sum(errors.values(), np.zeros(1)), errors
    return fit.solve(sum(of_samples.values(), signals)) - antennas, errors


def _errors_on_enclosure(
    fit: EnclosureFit, of_samples: Draws, result: xr.Dataset, rng: np.random.Generator
) -> tuple[np.ndarray, Draws]:
    """The sources' errors (function, port, draw), and each cause's."""
    errors = {cause: _MARGIN * fit.solve(draws) for cause, draws in of_samples.items() if draws.any()}
    antennas = similar_antennas(fit, result, rng)
    errors[UNSEEN] = _MARGIN * unseen_errors(fit, antennas, sum(of_samples.values(), np.zeros(1)))
    if "start_distance_db" in result:
        errors["phase"] = np.roll(antennas, 1, axis=2) * _distance_of_rivals(result)[:, None]
    errors[DAMPING] = _MARGIN * fit.damping_bias()[..., None] * rng.choice(SIGNS, DRAWS)
    return sum(errors.values(), np.zeros(1)), errors


def _distance_of_rivals(result: xr.Dataset) -> np.ndarray:
    """(port,): the RMS distance, against the signal, of the phaseless solutions that fit as well as the best."""
    as_good = result["start_distance_db"].where(result["start_cost_db"] <= _AS_GOOD_DB)
    return np.sqrt((10 ** (as_good / 10)).mean("start").values)


def _errors_of_samples(
    fit: LinearFit, coherent: xr.Dataset, posterior: xr.Dataset | None, rng: np.random.Generator
) -> Draws:
    """Draws (row, port, draw) by cause. What all ports share is drawn alike for every run of ports."""
    errors, residual = {}, fit.residual
    shared_rng = rng if fit.port_count == len(fit.problem.ports) else np.random.default_rng(1)
    if posterior is not None:
        errors = errors_of_terms(fit, coherent, posterior, shared_rng)
        if posterior is not coherent:  # the errors that were not corrected are in the residual too, and count once
            uncorrected = np.mean(np.sum(list(errors.values()), axis=0) * SIGNS, axis=2, keepdims=True)
            residual = residual - fit.left_over(uncorrected)[..., 0]
    errors["signal"] = receiver_noise(fit, residual, rng)
    errors["unexplained"] = lasting_errors(fit, residual, errors["signal"], shared_rng)
    return errors
