"""The evidence on whether a flight's log and its recording agree, in their sign of phase and their heights.

No model of the antenna is needed. With the spherical wave from each port's position divided out, a
recording is smooth along the track, and alike on neighbouring passes. A wrong clock, sign or height spoils that.
"""

import contextlib
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from ..campaign.schema import Campaign
from ..geometry.paths import distance_along
from ..metadata import about
from ..reporting import UavlabError, silenced
from .flags import Flag, is_flagged, usable
from .response import expected_response

POINTS = 1500
"""About how many samples of a flight are looked at."""
_TRACES = 6
_CROSSED = 0.15
"""Against a matched probe's: a reference whose response is often below this flips its sign, and gives no phase."""
_HEIGHTS_M = np.arange(-130, 130.1, 0.25)
"""Far enough for any geoid height."""


class Traces:
    """The strongest ports of one flight and its first probe, each against a reference if the phase drifts.

    Attributes
    ----------
    times_s, positions_m
        Of every sample. The times count from the first.
    steady, points
        The rows that have a pose and lie outside the turns, and an even selection of them.
    leeway_m
        How far along x, y and z the waves' true origin may lie from the assumed one. Zero if a layout places the ports.
    reference_level
        The strongest reference's magnitude as heard in every sample, and as expected at the `points`.
    """

    def __init__(self, samples: xr.Dataset, campaign: Campaign) -> None:
        is_first = samples["probe"].values == samples["probe"].values[0]
        samples = samples if is_first.all() else samples.isel(sample=is_first)
        self.has_phase = about(samples).has_phase
        self.wavenumber = about(samples).wavenumber
        heard = ~is_flagged(samples["flags"].values, Flag.MISSING | Flag.LOW_SIGNAL | Flag.SPIKE | Flag.INTERFERENCE)
        heard &= np.isfinite(samples["value"].values)  # coherent samples have no value where no reference was heard
        values = np.where(heard, samples["value"].values, 0)
        ports = list(samples["port"].values)
        powers = np.sum(np.square(np.abs(values), dtype=float), axis=0)
        by_power = [ports[index] for index in np.argsort(-powers) if powers[index]]
        references = {each.port: each for each in campaign.references}
        reference = next((port for port in by_power if port in references), None)
        chosen = [port for port in by_power if port not in references][:_TRACES] or by_power[:_TRACES]
        places, (centre, half_size) = _places(campaign), _enclosing_box(campaign)
        self.leeway_m = np.zeros(3) if set(chosen) <= set(places) else half_size
        self._sources, self._reference_m = np.array([places.get(port, centre) for port in chosen]).reshape(-1, 3), None
        self._values = values[:, [ports.index(port) for port in chosen]].astype(complex)
        self.steady = np.flatnonzero(usable(samples, ["clipped", "low_signal"]).any(1))
        self.points = self.steady[:: max(1, len(self.steady) // POINTS)]
        self.reference_level, is_crossed = None, False
        if reference and len(self.points):
            with silenced(), contextlib.suppress(UavlabError):  # a transform reports what is wrong with the pattern
                at_points = samples.isel(sample=self.points).sel(port=reference)
                expected, matched = expected_response(at_points, campaign, references[reference])
                self.reference_level = np.abs(values[:, ports.index(reference)]), np.abs(expected)
                is_crossed = bool(np.mean(np.abs(expected) < _CROSSED * matched) > 0.25)
        if self.has_phase and reference and not is_crossed:
            self._values *= (
                np.exp(-1j * np.angle(values[:, [ports.index(reference)]])) * heard[:, [ports.index(reference)]]
            )
            self._reference_m = places[reference]
        elif about(samples).phase == "drifting":
            self._values, self.has_phase = np.abs(self._values) + 0j, False
        self._values /= np.maximum(np.sqrt(np.mean(np.abs(self._values) ** 2, axis=0)), 1e-300)
        times_s = samples["time_s"].values
        self.times_s = times_s - times_s[0] if np.isfinite(times_s).all() else np.arange(len(values), dtype=float)
        self.positions_m = samples["position_m"].values
        self.is_usable = len(self.steady) > 50 and bool(self._values.any())
        self.interval_s = max(float(np.median(np.diff(self.times_s))), 1e-6) if self.is_usable else 1.0

    def recorded_at(self, times_s: np.ndarray, sign: int) -> np.ndarray:
        """The traces (time, trace), conjugated if `sign` is negative. Zero where nothing was heard."""
        before = np.clip(np.searchsorted(self.times_s, times_s), 1, len(self.times_s) - 1) - 1
        intervals_s = np.maximum(self.times_s[before + 1] - self.times_s[before], 1e-9)
        share = (times_s - self.times_s[before]) / intervals_s
        starts, changes = self._segments
        values = starts.take(before, 0) + share[:, None].astype(np.float32) * changes.take(before, 0)
        in_a_gap = (intervals_s > max(5 * self.interval_s, 1.0)) & (share < 1)
        values[(share < 0) | (share > 1) | in_a_gap] = 0
        return values if sign > 0 else values.conj()

    @cached_property
    def _segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's values, and their change to the next sample. Both are zero unless both samples were heard."""
        values = np.ascontiguousarray(self._values, np.complex64)
        heard = (values[:-1] != 0) & (values[1:] != 0)
        return values[:-1] * heard, np.diff(values, axis=0) * heard

    def inverse_waves(self, positions_m: np.ndarray, moved_m: np.ndarray | float = 0.0) -> np.ndarray:
        """The factors (position, trace) that take out each port's spherical wave, with its origin `moved_m`."""
        paths = cdist(positions_m, self._sources + moved_m)
        if self._reference_m is not None:
            paths -= cdist(positions_m, [self._reference_m])
        phases = (self.wavenumber * paths * self.has_phase).astype(np.float32)
        return np.cos(phases) + 1j * np.sin(phases)  # several times as fast as the complex exponential

    def _without_waves(self, rows: np.ndarray, offset_s: float, sign: int) -> np.ndarray:
        """What was recorded where the log puts `rows`, without the spherical waves."""
        return self.recorded_at(self.times_s[rows] - offset_s, sign) * self.inverse_waves(self.positions_m[rows])

    def focus(self, offset_s: float, sign: int, raised_m: np.ndarray) -> np.ndarray:
        """How alike the phase is over the whole flight, from 0 to 1, with each of `raised_m` added to the heights."""
        return self._focus(offset_s, sign, map(self._waves_if_raised, raised_m))

    def best_focus(self, offset_s: float, sign: int) -> float:
        """At any height, since that may be wrong too."""
        return float(self._focus(offset_s, sign, self._waves_at_any_height).max())

    def _focus(self, offset_s: float, sign: int, inverse_waves: Iterable[np.ndarray]) -> np.ndarray:
        recorded = self.recorded_at(self.times_s[self.points] - offset_s, sign)
        magnitudes = np.maximum(np.abs(recorded), 1e-30)
        doubled = recorded**2 / magnitudes  # a cross-polar pattern changes its sign from lobe to lobe
        sums = []
        for waves in inverse_waves:
            by_trace = np.einsum("pt,pt->t", recorded, waves), np.einsum("pt,pt->t", doubled, waves**2)
            sums.append(np.abs(by_trace).sum(1).max())
        return np.array(sums) / magnitudes.sum()

    def _waves_if_raised(self, raised_m: float) -> np.ndarray:
        return self.inverse_waves(self.positions_m[self.points] + [0, 0, raised_m])

    @cached_property
    def _waves_at_any_height(self) -> list[np.ndarray]:
        height = np.median(self.positions_m[self.steady, 2])
        return [self._waves_if_raised(height * (factor - 1)) for factor in np.geomspace(0.25, 4, 41)]

    def possible_raises_m(self) -> np.ndarray:
        """What a wrong datum could require adding to the heights. The flight must stay above the ports."""
        return _HEIGHTS_M[_HEIGHTS_M + np.median(self.positions_m[self.steady, 2]) > self._sources[:, 2].max()]

    def smoothness(self, offset_s: float, sign: int) -> float:
        """How alike the phase is over stretches of one wavelength."""
        along = distance_along(self.positions_m[self.steady])
        firsts = np.arange(0, len(along), max(1, len(along) // POINTS))
        seconds = np.minimum(np.searchsorted(along, along[firsts] + 2 * np.pi / self.wavenumber), len(along) - 1)
        one, other = (self._without_waves(self.steady[rows], offset_s, sign) for rows in (firsts, seconds))
        return float(np.vdot(one, other).real / max(np.sum(np.abs(one * other)), 1e-300))

    def jumps(self, rows: np.ndarray) -> np.ndarray:
        """By how much each of some successive `rows` departs from the one before, beyond the steps on either side."""
        values = self._values[rows]
        steps = np.diff(values, axis=0, prepend=values[:1])
        beyond = steps - (np.roll(steps, 1, axis=0) + np.roll(steps, -1, axis=0)) / 2
        is_heard = np.all([np.roll(values, shift, axis=0) != 0 for shift in (-1, 0, 1, 2)], axis=0)
        is_heard[[0, 1, -1]] = False
        scale = np.linalg.norm(values, axis=1) + np.median(np.linalg.norm(values, axis=1))
        return np.linalg.norm(beyond * is_heard, axis=1) / np.maximum(scale, 1e-300)

    def looks_like_noise(self) -> bool:
        """Whether no trace resembles itself from one sample to the next, in value or in magnitude."""
        for trace in self._values.T:
            heard = trace[trace != 0]
            for series in (heard, np.abs(heard)) if len(heard) else ():
                varying = series - series.mean()
                chance = 4 / np.sqrt(len(heard))
                if np.abs(np.vdot(varying[1:], varying[:-1])) >= max(chance, 0.1) * np.vdot(varying, varying).real:
                    return False
            if len(heard) and self.has_phase and np.abs(heard.mean()) > 0.5 * np.abs(heard).mean():
                return False
        return True


def _places(campaign: Campaign) -> dict[str, np.ndarray]:
    """The ports whose positions the campaign states."""
    places = {}
    if campaign.antenna.layout:
        layout = campaign.read_layout()
        places = dict(zip(layout["port"].values, layout["position_m"].values, strict=True))
    return places | {each.port: np.array(each.position_m) for each in campaign.references}


def _enclosing_box(campaign: Campaign) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the half size of the space from which any other port's waves come."""
    if not campaign.antenna.enclosure:
        return np.zeros(3), np.full(3, 10.0)
    low, high = campaign.antenna.enclosure.bounds()
    return (low + high) / 2 * [1, 1, not campaign.has_ground], (high - low) / 2
