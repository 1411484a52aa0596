"""The main beam of one port, from the levels along far-field flights."""

from dataclasses import dataclass

import numpy as np
import scipy  # its slow sub-package signal then loads only when it is used
from numpy.polynomial import Polynomial
from scipy.ndimage import median_filter

from ..geometry.polarisation import Polarisation, beam_offsets_deg, offset_directions
from ..levels import decibels

HALF_POWER_DB = 3.0103
LEAST_DIP_DB = 3.0
"""A maximum is a lobe of its own only if the level dips by this much towards every higher one. Less is ripple."""
_BESIDE_DEG, _BESIDE_SHARE = 1.5, 0.2
"""A sample is on a cut if it lies this near beside it, or by this share of its distance from the peak."""
_LEAST_FALL_DB = 0.75
"""A cut locates the peak if the level falls by this much on both sides."""
_FEWEST_SAMPLES, _MOST_STEPS = 7, 1440


@dataclass(frozen=True)
class _Profile:
    """The beam along one cut: the place and level of its `peak`, and NaN for what the cut does not show."""

    peak_deg: float
    top_db: float
    is_peak_inside: bool
    width_deg: float
    sidelobe_db: float


@dataclass(frozen=True)
class FlownBeam:
    """The `peak`'s direction and level, and the half-power widths along the two axes of `beam_offsets_deg`.

    `is_located` says for each axis whether some cut shows the level falling on both sides of the peak.
    """

    peak: np.ndarray
    top_db: float
    widths_deg: np.ndarray
    sidelobe_db: float
    is_located: np.ndarray


def flown_beam(
    directions: np.ndarray, levels_db: np.ndarray, flights: np.ndarray, polarisation: Polarisation
) -> FlownBeam | None:
    """Each flight is tried as a cut along either axis, through its own peak. None if there are too few samples."""
    cuts: list[tuple[int, np.ndarray, _Profile]] = []
    for name in np.unique(flights):
        rows = np.flatnonzero((flights == name) & np.isfinite(levels_db))
        if len(rows) < _FEWEST_SAMPLES:
            continue
        centre = directions[rows[median_filter(levels_db[rows], 3, mode="nearest").argmax()]]
        offsets_deg = beam_offsets_deg(directions[rows], centre, polarisation)
        own_heading = np.linalg.eigh(offsets_deg.T @ offsets_deg).eigenvectors[:, -1]  # for a diagonal cut
        own = []
        for axis, heading in enumerate([*np.eye(2), own_heading]):
            along, beside = offsets_deg @ heading, offsets_deg @ [-heading[1], heading[0]]
            on_cut = np.abs(beside) <= np.maximum(_BESIDE_DEG, _BESIDE_SHARE * np.abs(along))
            is_crossing = np.ptp(along[on_cut]) < 2 * np.ptp(beside[on_cut & (np.abs(along) <= _BESIDE_DEG)])
            if not is_crossing and (profile := _profile(along[on_cut], levels_db[rows][on_cut])):
                own.append((axis, offset_directions(profile.peak_deg * heading, centre, polarisation), profile))
        # Of a diagonal cut, either axis holds only a short piece, whose highest level is its noise's.
        cuts += [cut for cut in own if cut[2].is_peak_inside] or own
    if not cuts:
        return None

    # A cut that passes beside the beam shows neither its width nor its place.
    cuts.sort(key=lambda cut: (not cut[2].is_peak_inside, -cut[2].top_db))
    top_db = max(profile.top_db for *_, profile in cuts)
    cuts = [cut for cut in cuts if cut[2].top_db > top_db - HALF_POWER_DB]
    centre, offsets_deg, widths_deg = cuts[0][1], np.zeros(2), np.full(2, np.nan)
    is_located = np.zeros(2, bool)
    for axis, peak, profile in reversed(cuts):
        if axis < 2 and profile.is_peak_inside:
            offsets_deg[axis], is_located[axis] = beam_offsets_deg(peak, centre, polarisation)[axis], True
            widths_deg[axis] = np.nan_to_num(profile.width_deg, nan=widths_deg[axis])
    if not is_located.any() and not polarisation.is_spherical:
        is_located[:] = cuts[0][2].is_peak_inside
    sidelobe_db = np.fmax.reduce([profile.sidelobe_db for *_, profile in cuts]) - top_db
    return FlownBeam(offset_directions(offsets_deg, centre, polarisation), top_db, widths_deg, sidelobe_db, is_located)


def _profile(along_deg: np.ndarray, levels_db: np.ndarray) -> _Profile | None:
    """Of samples at signed angles from a rough peak."""
    if len(np.unique(along_deg)) < _FEWEST_SAMPLES:
        return None
    step_deg = np.ptp(along_deg) / min(len(np.unique(along_deg)) - 1, _MOST_STEPS)
    steps = np.round((along_deg - along_deg.min()) / step_deg).astype(int)
    counts = np.bincount(steps)
    known_deg, known_db = (np.bincount(steps, each)[counts > 0] / counts[counts > 0] for each in (along_deg, levels_db))
    angles_deg = along_deg.min() + step_deg * np.arange(len(counts))
    magnitudes = np.interp(angles_deg, known_deg, 10 ** (known_db / 20))

    # The noise is smoothed over half a beamwidth, which leaves the lobes as they are.
    rough_db = decibels(median_filter(magnitudes, 3, mode="nearest"))
    beam = _run_above(rough_db, int(rough_db.argmax()), HALF_POWER_DB)
    window = min((beam.stop - beam.start) // 2, len(magnitudes) // 6) | 1
    smooth_db = decibels(scipy.signal.savgol_filter(magnitudes, window, 2) if window > 3 else magnitudes)
    highest = beam.start + int(smooth_db[beam].argmax())
    peak_deg, top_db = angles_deg[highest], smooth_db[highest]

    top = _run_above(smooth_db, highest, HALF_POWER_DB)
    is_inside = _is_inside(_run_above(smooth_db, highest, _LEAST_FALL_DB), len(smooth_db))
    in_top = (angles_deg[top][0] <= along_deg) & (along_deg <= angles_deg[top][-1])
    if is_inside and len(np.unique(along_deg[in_top])) >= _FEWEST_SAMPLES:
        cubic, quartic = (Polynomial.fit(along_deg[in_top], levels_db[in_top], degree) for degree in (3, 4))
        fine_deg, fitted_db = cubic.linspace(401)
        peak_deg = fine_deg[fitted_db.argmax()]
        top_db = quartic(peak_deg)  # a cubic overshoots a flat top, but finds its middle better
    elif top.stop - top.start == len(smooth_db) and np.ptp(smooth_db) < 3 * np.std(rough_db - smooth_db):
        top_db, is_inside = levels_db.mean(), False  # the level is flat within its noise

    beam, width_deg = _run_above(smooth_db, highest, HALF_POWER_DB + smooth_db[highest] - top_db), np.nan
    if _is_inside(beam, len(smooth_db)):
        edges = [beam.start - 1, beam.start], [beam.stop, beam.stop - 1]
        left_deg, right_deg = (np.interp(top_db - HALF_POWER_DB, smooth_db[each], angles_deg[each]) for each in edges)
        gaps_deg = np.diff(known_deg)[(known_deg[1:] > left_deg) & (known_deg[:-1] < right_deg)]
        width_deg = right_deg - left_deg if gaps_deg.max(initial=0) < (right_deg - left_deg) / 2 else np.nan
    peaks = scipy.signal.find_peaks(smooth_db, prominence=LEAST_DIP_DB)[0]
    lobes = [each for each in peaks if not beam.start <= each < beam.stop]
    return _Profile(peak_deg, top_db, is_inside, width_deg, smooth_db[lobes].max() if lobes else np.nan)


def _run_above(levels_db: np.ndarray, start: int, drop_db: float) -> slice:
    """The unbroken run about `start` that lies within `drop_db` of the level there."""
    below = np.flatnonzero(levels_db < levels_db[start] - drop_db)
    return slice(below[below < start].max(initial=-1) + 1, below[below > start].min(initial=len(levels_db)))


def _is_inside(run: slice, count: int) -> bool:
    return run.start > 0 and run.stop < count
