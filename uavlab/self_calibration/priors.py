"""Which errors a campaign's flights may have, and how large they are expected to be before the data speak."""

import itertools

import numpy as np
import scipy.sparse
import xarray as xr

from ..samples.dataset import names_in
from .terms import Effect, Shape, Term
from .track import LoggedTrack

_CLOCK_S = 1.0
_HEADING_RAD = np.radians(10)
_JUMP_M = 0.5
_REFERENCE_M = 0.3
_LEVEL_NEPERS, _LEVEL_KNOT_S, _LEVEL_MEMORY_S = 0.1, 80.0, 600.0
_POSITION_WAVELENGTHS, _POSITION_KNOT_S = 0.01, 2.5
_ATTITUDE_RAD, _ATTITUDE_KNOT_S = np.radians(1), 3.0
_MEMORY_S = 3.0
"""How long the log's errors are taken to last. Too short a time is safe: it holds back the slow corrections, which
the data tell least from another antenna."""
_MOST_KNOTS = 600
"""Over all flights. Longer flights get their knots further apart."""
_MOST_JUMPS = 40
_STATION_KNOT_S, _STATION_WAVELENGTHS = 1.5, 0.03


def steady_terms(rows: xr.Dataset, *, has_reference: bool) -> list[Term]:
    """Each flight's clock and, against a reference, its heading."""
    flights = names_in(rows["flight"].values)
    terms = [Term("clock", name, Effect.DELAY, Shape(), _CLOCK_S, least=0.002) for name in flights]
    if has_reference:
        terms += [Term("heading", name, Effect.TURN, Shape(), _HEADING_RAD, least=np.radians(0.3)) for name in flights]
    return terms


def reference_terms(places: list[int]) -> list[Term]:
    """The offsets of the references that stand apart from the antenna."""
    return [
        Term("reference", None, Effect.REFERENCE + 3 * place + axis, Shape(), _REFERENCE_M)
        for place in places
        for axis in range(3)
    ]


def slope_terms(effects: range) -> list[Term]:
    """A slope of the phase across the scan, alike for all ports. It is fitted and never applied.

    Such a slope only moves the antenna, and the sources' prior would rather have it on their grid. Without these
    terms to take that up, it would bend the track or move the reference.
    """
    return [Term("slope", None, effect, Shape(), 1.0) for effect in effects]


def varying_terms(rows: xr.Dataset, track: LoggedTrack, wavelength_m: float, *, has_reference: bool) -> list[Term]:
    """The errors that change during a flight, with the times of `rows` on the log's clock."""
    if "position_accuracy_m" not in rows:
        rows = rows.assign(position_accuracy_m=(("sample", "direction"), np.full((rows.sizes["sample"], 2), np.nan)))
    flights = {name: rows.isel(sample=rows["flight"].values == name) for name in names_in(rows["flight"].values)}
    total_s = sum(float(np.ptp(each["time_s"].values)) for each in flights.values())
    stretch = max(1.0, total_s / _POSITION_KNOT_S / _MOST_KNOTS)
    terms = []
    for name, flight in flights.items():
        times_s = flight["time_s"].values
        if np.ptp(times_s) < 4 * _ATTITUDE_KNOT_S:
            continue
        shape = _splines(times_s, stretch * _POSITION_KNOT_S)
        for effect, side in ((Effect.EAST, 0), (Effect.NORTH, 0), (Effect.UP, 1)):
            deviation_m, family = _POSITION_WAVELENGTHS * wavelength_m, ("horizontal", "vertical")[side]
            terms.append(
                term := Term("position", name, effect, shape, deviation_m, shape.correlation(_MEMORY_S), family)
            )
            if np.isfinite(stated_m := rows["position_accuracy_m"].values[:, side]).any():
                usual_m = max(float(np.nanquantile(stated_m, 0.25)), 1e-4)
                term.deviation = float(np.clip(usual_m, deviation_m / 5, 5 * deviation_m))
                term.spread = _worst_near(shape, times_s, flight["position_accuracy_m"].values[:, side] / usual_m)
        shape = _splines(times_s, stretch * _ATTITUDE_KNOT_S)
        for effect, family in ((Effect.TILT_EAST, "tilt"), (Effect.TILT_NORTH, "tilt"), (Effect.TURN, "yaw")):
            terms.append(Term("attitude", name, effect, shape, _ATTITUDE_RAD, shape.correlation(_MEMORY_S), family))
        if has_reference:
            shape = _splines(times_s, _LEVEL_KNOT_S)
            correlation = shape.correlation(_LEVEL_MEMORY_S)
            terms.append(Term("level", name, Effect.LEVEL, shape, _LEVEL_NEPERS, correlation, "level"))
        terms += _jump_terms(name, times_s, track.jumps(name))
    return terms


def station_terms(rows: xr.Dataset, track: LoggedTrack, wavelength_m: float) -> list[Term]:
    """`varying_terms` of the pose alone, with thousands of knots. Their correlation is left to `whitening`."""
    terms = []
    for name in names_in(rows["flight"].values):
        times_s = rows["time_s"].values[rows["flight"].values == name]
        if np.ptp(times_s) < 4 * _STATION_KNOT_S:
            continue
        shape, deviation_m = _splines(times_s, _STATION_KNOT_S), _STATION_WAVELENGTHS * wavelength_m
        for effect, family in ((Effect.EAST, "horizontal"), (Effect.NORTH, "horizontal"), (Effect.UP, "vertical")):
            terms.append(Term("position", name, effect, shape, deviation_m, family=family))
        for effect, family in ((Effect.TILT_EAST, "tilt"), (Effect.TILT_NORTH, "tilt"), (Effect.TURN, "yaw")):
            terms.append(Term("attitude", name, effect, shape, _ATTITUDE_RAD, family=family))
        terms += _jump_terms(name, times_s, track.jumps(name))
    return terms


def whitening(term: Term) -> scipy.sparse.csr_array:
    """A sparse W for which W' W is the precision of a constant, or of splines that forget their past as usual."""
    size = term.shape.size
    kept = np.exp(-np.ptp(term.shape.centres_s[:2]) / _MEMORY_S) if term.shape.spans else 0.0
    steps = scipy.sparse.eye_array(size) - kept * scipy.sparse.eye_array(size, k=-1)
    fresh = np.r_[1, np.full(size - 1, np.sqrt(1 - kept**2))]
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / (term.deviation * fresh)) @ steps)


def _splines(times_s: np.ndarray, knot_s: float) -> Shape:
    return Shape(times_s.min(), times_s.max(), max(1, round(np.ptp(times_s) / knot_s)))


def _worst_near(shape: Shape, times_s: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """For each spline, the largest of the `ratios` under it, and at least 1."""
    worst = np.ones(shape.size)
    under = shape.at(times_s).tocoo()
    np.maximum.at(worst, under.col, np.where(under.data > 0.1, np.nan_to_num(ratios, nan=1)[under.row], 1))
    return np.minimum(worst, 50)


def _jump_terms(flight: str, times_s: np.ndarray, jumps_s: np.ndarray) -> list[Term]:
    """An offset for each stretch between the log's jumps. The longest stretch is taken to be right."""
    if len(jumps_s) > _MOST_JUMPS:
        return []
    stretches = list(itertools.pairwise([-np.inf, *jumps_s.mean(1), np.inf]))
    counts = np.array([np.sum((times_s >= start) & (times_s < stop)) for start, stop in stretches])
    counts[counts.argmax()] = 0
    return [
        Term("jump", flight, effect, Shape(*stretch), _JUMP_M, least=0.02)
        for stretch, count in zip(stretches, counts, strict=True)
        for effect in (Effect.EAST, Effect.NORTH, Effect.UP)
        if count
    ]
