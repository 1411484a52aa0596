"""What the reference antennas and the layout show of errors that all ports share, and that leave no residual."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Reference
from ..geometry.directions import frame_about, unit
from ..metadata import about
from ..patterns.far_field import cone_directions, radiate
from ..samples.dataset import names_in
from ..samples.flags import usable
from ..self_calibration.displacement import phase_centre
from ..self_calibration.references import References, with_fitted_references
from ..self_calibration.rows import smooth_functions
from ..self_calibration.terms import DRAWS
from .drift import slow_functions
from .evidence import Shown, complex_white, random_signs, shown_errors
from .linear_fit import LinearFit
from .poses import reference_signals
from .stretches import reshuffled, straight_stretches

_FEWEST_PORTS = 2
"""One antenna alone may have its phase centre anywhere."""
_MOST_ROWS = 4000
_NUDGE_RAD = 0.01
_PATTERN_DEGREE = 3
_WIDEST_CENTRING_DEG = 30.0


def _used_references(coherent: xr.Dataset, campaign: Campaign) -> list[Reference]:
    working = coherent["chain_phase_deg"].to_series().dropna() if "chain_phase_deg" in coherent else {}
    return [each for each in campaign.references if each.port in working]


def references_at(rows: xr.Dataset, coherent: xr.Dataset, campaign: Campaign) -> References:
    """The references that gave the `coherent` samples their phase, for the poses of some `rows`."""
    used = _used_references(coherent, with_fitted_references(campaign, coherent))
    return References(rows.reindex(port=[each.port for each in used], fill_value={"flags": 0}), campaign, used)


def shown_by_references(
    fit: LinearFit, coherent: xr.Dataset, turning: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draws (row, port, draw), by cause, of the errors by which the references depart from their stated patterns.

    `turning` (row, port) is the change of the ports' signals with the probe's heading. A wrong heading, a probe that
    leaks into the other polarisation and a drifting transmitter do to every port what they do to the references.
    What is left is an error of the probe's pattern or of a reference's. Only its size is known.
    """
    campaign = fit.problem.campaign
    if not (ports := [each.port for each in _used_references(coherent, campaign)]):
        return {}
    heard = coherent.sel(port=ports)
    used = np.flatnonzero(usable(heard).all(1) & np.isfinite(heard["value"].values).all(1))
    if len(used) < 100:
        return {}
    rows = heard.isel(sample=used[:: -(-len(used) // _MOST_ROWS)])
    references = references_at(rows, coherent, campaign)
    along = reference_signals(references, rows, np.zeros(6))
    across = (reference_signals(references, rows, np.array([0, 0, 0, 0, 0, _NUDGE_RAD])) - along) / _NUDGE_RAD
    gains = np.vecdot(along.T, rows["value"].values.T) / np.vecdot(along.T, along.T)
    residual = (rows["value"].values / gains - along).ravel()
    stretch_of = straight_stretches(rows).repeat(len(ports))

    def take_out(signals: np.ndarray, functions: np.ndarray) -> Shown:
        nonlocal residual
        shapes = (signals[..., None] * functions[:, None]).reshape(len(residual), -1)
        (shown,) = shown_errors(
            shapes[:, None], residual[:, None], reshuffled(residual[:, None, None], stretch_of, rng)
        )
        residual = residual - shapes @ shown.mean
        return shown

    def spread_over(signals: np.ndarray, functions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return signals[..., None] * (functions @ coefficients).astype(np.complex64)[:, None]

    flights = names_in(fit.rows["flight"].values)
    leak = take_out(across, rows["flight"].values[:, None] == flights).mean[:, None]
    by_flight = fit.rows["flight"].values[:, None] == flights
    draws = {
        "tracking": spread_over(turning, by_flight, leak.real * random_signs(rng, DRAWS)),
        "probe": spread_over(turning, by_flight, 1j * leak.imag * random_signs(rng, DRAWS)),
    }
    if names_in(rows["flight"].values) == flights:
        level = take_out(along, slow_functions(rows)).mean[:, None]
        draws["drift"] = spread_over(fit.fitted, slow_functions(fit.rows), level.real * random_signs(rng, DRAWS))

    theirs, ours = (
        smooth_functions(each["position_m"].values - fit.centre_m, _PATTERN_DEGREE)[:, 1:] for each in (rows, fit.rows)
    )
    for signals, ports_signals in ((along, fit.fitted), (across, turning)):
        sizes = np.abs(take_out(signals, theirs).mean)[:, None]
        draws["probe"] += spread_over(ports_signals, ours, sizes * complex_white(rng, len(sizes), DRAWS))
    return draws


def apparent_shift_m(fit: LinearFit, result: xr.Dataset, others: np.ndarray) -> tuple[np.ndarray, float]:
    """How far the ports' phase centres lie from the layout, across the boresight, and the least shift that would show.

    A misplaced reference tilts every port's phase alike, as if the antenna had moved. Coupling moves each port's centre
    its own way, and so do the `others` errors (function, port, draw) of the sources. What those explain is taken off.
    """
    if "port_position_m" not in result:
        return np.zeros(3), np.inf
    frame, wavenumber = frame_about(about(result).boresight), about(result).wavenumber
    directions = cone_directions(result, min(about(result).validity_angle_deg, _WIDEST_CENTRING_DEG))
    depths_m = np.ptp(result["source_position_m"].values @ frame[2]) * np.linspace(-1, 1, 41)
    ports = radiate(result, directions), fit.far_field(others, directions), result["port_position_m"].values
    found = []  # for each port: its shift, and then that of each draw
    for field, errors, place_m in zip(*ports, strict=True):
        if np.isfinite(place_m).all():
            polarisation = np.linalg.eigh(field.conj().T @ field)[1][:, -1]
            co_polar = field @ polarisation
            slow = co_polar * np.exp(-1j * wavenumber * directions @ place_m)
            if centre := phase_centre(slow, wavenumber * directions @ frame.T, depths_m):
                shift_m, solver = centre
                turns = np.angle(1 + errors @ polarisation / co_polar)
                found.append(np.vstack([shift_m, turns @ solver.T])[:, :2])
    if len(found) < _FEWEST_PORTS:
        return np.zeros(3), np.inf
    shifts_m = np.array(found)
    distances_m = np.linalg.norm(shifts_m[:, 0] - np.median(shifts_m[:, 0], axis=0), axis=1)
    usual_m = shifts_m[distances_m <= 4 * np.median(distances_m)]  # neither swapped nor moved
    mean_m, drawn_m = usual_m[:, 0].mean(0), usual_m[:, 1:].mean(0)
    by_chance = 2 * usual_m[:, 0].var(0, ddof=1).sum() / len(usual_m) + np.sum(drawn_m**2, axis=1).mean()
    share = np.sqrt(max(0.0, 1 - by_chance / max(mean_m @ mean_m, 1e-300)))
    return share * mean_m @ frame[:2], float(np.sqrt(by_chance))


def shifted_antenna(fit: LinearFit, shift_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws (row, port, draw) of the phase that makes the antenna seem to stand `shift_m` from its place."""
    phase = fit.problem.wavenumber * unit(fit.rows["position_m"].values - fit.centre_m) @ shift_m
    return (fit.fitted * np.expm1(1j * phase)[:, None])[..., None] * random_signs(rng, DRAWS)
