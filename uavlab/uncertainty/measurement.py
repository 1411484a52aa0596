"""The errors of the measurement model's terms: draws from its posterior, carried to the samples by its Jacobians."""

import contextlib

import numpy as np
import xarray as xr

from ..geometry.directions import unit
from ..methods.problem import Problem
from ..reporting import UavlabError, no_progress
from ..samples.dataset import names_in
from ..self_calibration.calibration import calibrate
from ..self_calibration.pose_terms import CENTRE_WITHOUT_REFERENCE
from ..self_calibration.terms import DRAWS, SHIFTS, TURNS, Effect
from ..self_calibration.track import pose_derivatives
from .linear_fit import LinearFit

_CENTRE_BY_DEPARTURE = 0.075
"""In wavelengths: how well the elements' common phase centre is known, for each unit of a reference's departure from
its file. The learned prior adapts to such a shift, so the posterior does not show it."""
_IMPURITY_BY_DEPARTURE, _MOST_IMPURITY = 0.4, 0.0065
"""A reference that departs from its file may be the probe's doing. The cross-polar field that the probe's stated
pattern then lacks, at most -44 dB, would pass for the antenna's."""
_PATTERN_DEGREE = 3
"""Of the polynomials in direction that stand for the errors of a small antenna's pattern."""


def posterior_of(coherent: xr.Dataset, problem: Problem) -> xr.Dataset | None:
    """The draws that self-calibration left in the `coherent` samples, or None where the model cannot be fitted.

    If it was switched off, the model is fitted now, and all that it would have corrected counts as an error.
    """
    if "remaining_error" in coherent:
        return coherent
    with contextlib.suppress(UavlabError):
        found = calibrate(problem.campaign, coherent, problem.options["keep"], no_progress, read_again=None)
        if found.fitted:
            return found.fitted.remaining_errors(found.samples, is_applied=False)
    return None


def errors_of_terms(
    fit: LinearFit, coherent: xr.Dataset, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draws (row, port, draw) by cause."""
    effects, gains = _on_rows(fit.rows, coherent, posterior)
    signals = fit.signals_at(fit.poses)
    derivatives = pose_derivatives(fit.signals_at, fit.poses, fit.problem.wavenumber, signals)
    signals = signals.astype(np.complex64)[..., None]
    tracking = derivatives @ np.concatenate([effects[:, SHIFTS], effects[:, TURNS]], axis=1)
    tracking += 1j * signals * effects[:, None, Effect.PHASE]
    errors = {"tracking": tracking, "drift": signals * (effects[:, None, Effect.LEVEL] + gains)}
    if "transmitter_phase_deg" not in coherent:
        return errors

    # A phase that all ports share, and that varies smoothly over the sky, is what the references are there to fix.
    weighted = signals / np.linalg.norm(signals, axis=0)
    weights = np.sqrt(np.sum(np.abs(weighted) ** 2, axis=1))
    phases = np.sum((weighted.conj() * tracking / np.linalg.norm(signals, axis=0)).imag, axis=1) / np.maximum(
        weights, 1e-30
    )
    offsets_m, has_reference = fit.rows["position_m"].values - fit.centre_m, bool(fit.problem.campaign.references)
    functions = np.linalg.qr(_polynomials(offsets_m) * weights)[0]
    causes = {"reference": slice(3), "probe": slice(3, None)} if has_reference else {"phase": slice(None)}
    has_pose_errors = effects[:, SHIFTS].any() or effects[:, TURNS].any()
    if has_pose_errors and posterior is not coherent:  # an uncorrected track bends the references' phase
        causes.pop("probe", None)
    for cause, part in causes.items():
        smooth = functions[:, part] @ (functions[:, part].T @ phases) / np.maximum(weights, 1e-30)
        errors[cause] = 1j * signals * smooth[:, None].astype(np.float32)
        errors["tracking"] -= errors[cause]
    errors["tracking"] *= has_pose_errors  # else what is left of the phase is noise, which has a cause of its own
    departure = float(posterior.get("reference_departure", 0.0))
    ellipticity = min(_IMPURITY_BY_DEPARTURE * departure, _MOST_IMPURITY) * rng.standard_normal(DRAWS, np.float32)
    errors["probe"] = errors.get("probe", 0) + 1j * derivatives[..., 5:] * ellipticity
    cause = "reference" if has_reference else "phase"
    deviations = _CENTRE_BY_DEPARTURE * departure if has_reference else CENTRE_WITHOUT_REFERENCE
    phases = 2 * np.pi * unit(offsets_m) @ (deviations * rng.standard_normal((DRAWS, 3))).T
    errors[cause] += 1j * signals * (phases - phases.mean(0))[:, None]
    return errors


def _polynomials(offsets_m: np.ndarray) -> np.ndarray:
    """(row, function): a constant, the two slopes across the scan, and the higher powers of direction."""
    centred = unit(offsets_m) - unit(offsets_m).mean(0)
    u, v = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]).T
    return np.column_stack(
        [u ** (degree - n) * v**n for degree in range(_PATTERN_DEGREE + 1) for n in range(degree + 1)]
    )


def _on_rows(rows: xr.Dataset, coherent: xr.Dataset, posterior: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The draws of the effects (row, effect, draw), and of the logarithms of the ports' gains (row, port, draw)."""
    flights, stored = rows["flight"].values, posterior["remaining_error"].values
    effects = np.zeros((len(flights), Effect.PHASE + 1, DRAWS), np.float32)
    gains = np.zeros((len(flights), rows.sizes["port"], DRAWS), np.complex64)
    for name in names_in(flights):
        own, ticks = flights == name, posterior["tick_flight"].values == name
        if not ticks.any():
            continue
        ticks_s = posterior["tick_s"].values[ticks]
        times_s = rows["time_s"].values[own] - coherent["time_s"].values[coherent["flight"].values == name].min()
        nearest = np.interp(times_s, ticks_s, np.arange(len(ticks_s))).round().astype(int)
        effects[own, : stored.shape[1]] = stored[ticks][nearest]
        if "remaining_gain_error" in posterior:
            of_flight = posterior["remaining_gain_error"].sel(calibrated_flight=name).reindex(port=rows["port"].values)
            first, last = np.nan_to_num(of_flight.values)
            gains[own] = first + (last - first) * (nearest / len(ticks_s))[:, None, None]
    return effects, gains
