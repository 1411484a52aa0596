"""What the scan could not see: the field beyond its edge, and between its samples.

No residual shows these errors. So antennas like the fitted one are drawn at random, measured without error on the
same track, and fitted. Each has its sources where the port's own are strong, and a pattern with the port's envelope
and polarisation.
"""

import math

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry.directions import unit
from ..metadata import about
from ..patterns.far_field import cap_directions, electrical_radius, is_valid
from ..self_calibration.terms import DRAWS
from ..sources.learned_fit import complex_white
from .linear_fit import EnclosureFit

_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 100, 1500
_UNPOLARISED = 0.1
"""What each random wave has of any polarisation, beside the port's own."""
_LEAST_OWN_SHARE = 0.1
_NEIGHBOURS = 9
"""Sources and directions over which the strength of each is averaged."""


def similar_antennas(fit: EnclosureFit, result: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """Random antennas (function, port, draw). The cone gets its own directions, as a beam may be narrow."""
    boresight, validity_deg = about(result).boresight, about(result).validity_angle_deg
    strengths = _source_strengths(fit)
    antennas = np.zeros((fit.basis.size, fit.port_count, DRAWS), complex)
    for from_deg, to_deg in ((0, validity_deg), (validity_deg, 180)):
        lobes = electrical_radius(result) ** 2 * (math.cos(math.radians(from_deg)) - math.cos(math.radians(to_deg)))
        count = int(np.clip(lobes, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
        directions = cap_directions(boresight, count, to_deg, from_deg, ground=fit.problem.ground)
        if to_deg > from_deg and len(directions):
            antennas += _random_antennas(fit, result, strengths, directions, rng)
    return antennas


def unseen_errors(fit: EnclosureFit, antennas: np.ndarray, sample_errors: np.ndarray) -> np.ndarray:
    """The errors (function, port, draw) with which the random `antennas` are fitted.

    These lie in the modes that reach the scan too faintly. So the antennas are first scaled to put as much into the
    faintest modes that can be measured as the real one does, which is what the `sample_errors` (row, port, draw) leave.
    """
    signals, measured = fit.signals(antennas), fit.faint_power(fit.values[..., None])
    own = np.maximum(measured - fit.faint_power(sample_errors), _LEAST_OWN_SHARE * measured)
    scale = np.sqrt(own / np.maximum(fit.faint_power(signals), 1e-300))
    return (fit.solve(signals) - antennas) * scale[:, None]


def _smoothed(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`powers` (port, place), each averaged with those of the nearest `places`."""
    nearest = KDTree(places).query(places, np.arange(1, min(_NEIGHBOURS, len(places)) + 1))[1]
    return powers[:, nearest].mean(2)


def _source_strengths(fit: EnclosureFit) -> np.ndarray:
    """(port, point): the local RMS of the fitted sources."""
    powers = np.sum(np.abs(fit.dipoles(fit.coefficients).moments) ** 2, axis=-1)
    return np.sqrt(_smoothed(powers, fit.basis.points))


def _envelope(fit: EnclosureFit, result: xr.Dataset, directions: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(port, direction): the local RMS of the `fields`. Where the scan did not look, the level at its edge goes on."""
    envelope = np.sqrt(_smoothed(np.sum(np.abs(fields) ** 2, axis=-1), directions))
    scanned = unit(fit.rows["position_m"].values - fit.centre_m)
    strongest = scanned[np.abs(fit.fitted).argmax(0)]
    peaks = np.linalg.norm(fit.far_field(fit.coefficients, strongest), axis=-1).max(1)
    at_edge = peaks * np.nan_to_num(10 ** (result["edge_level_db"].values / 20))
    return np.where(is_valid(result, directions), envelope, np.maximum(envelope, at_edge[:, None]))


def _random_antennas(
    fit: EnclosureFit, result: xr.Dataset, strengths: np.ndarray, directions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Coefficients (function, port, draw) that radiate random waves along `directions`, as strongly as each port."""
    basis, wavenumber = fit.basis, fit.problem.wavenumber
    fields = fit.far_field(fit.coefficients, directions)
    envelope = _envelope(fit, result, directions, fields)
    phases = np.exp(-1j * wavenumber * basis.points @ directions.T).astype(np.complex64)
    antennas = np.empty((basis.size, fit.port_count, DRAWS), complex)
    along = directions[:, None]
    for port, (strength, level, field) in enumerate(zip(strengths, envelope, fields, strict=True)):
        polarisation = field / np.maximum(np.linalg.norm(field, axis=1, keepdims=True), 1e-300)
        electric = polarisation[:, None] * complex_white(rng, len(directions), DRAWS, 1)
        electric += _UNPOLARISED * np.cross(along, complex_white(rng, len(directions), DRAWS, 3))
        waves = np.concatenate([electric, np.cross(along, electric)], -1) * level[:, None, None]
        moments = (phases @ waves.reshape(len(waves), -1).astype(np.complex64)).reshape(-1, DRAWS, 6)
        weighted = moments * strength[:, None, None]
        antennas[:, port] = basis.matrix @ weighted.transpose(0, 2, 1).reshape(-1, DRAWS)
    radiated = np.abs(fit.far_field(antennas[..., :4], directions)) ** 2
    wanted = np.sum(envelope**2, axis=1)
    return antennas * np.sqrt(wanted / np.maximum(radiated.sum((2, 3)).mean(1), 1e-300))[:, None]
