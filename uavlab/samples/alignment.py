"""Whether a flight's log and its recording agree: in their clocks, their sign of phase, and their heights.

No model of the antenna is needed. With the spherical wave from each port's position divided out, a
recording is smooth along the track, and alike on neighbouring passes. A wrong clock, sign or height spoils that.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..formats.layout import read_layout
from ..geometry.dipoles import wavenumber_of
from ..geometry.paths import distance_along
from ..reporting import UavlabError, silenced
from .flags import Flag, usable
from .response import expected_response

_TRACES = 6
_POINTS = 1500
_COARSE_S, _FINE_S = 0.1, 0.002
_PARTS = 8
_CANDIDATES = 6
_HEIGHTS_M = np.arange(-130, 130.1, 0.25)
"""Far enough for any geoid height."""


@dataclass(frozen=True)
class ClockFit:
    """What to add to the recording's times, and the `agreement` at each of the offsets `tried_s`."""

    offset_s: float
    uncertainty_s: float
    tried_s: np.ndarray
    agreement: np.ndarray


class Traces:
    """The strongest ports of one flight and probe, each against a reference if the phase drifts."""

    def __init__(self, samples: xr.Dataset, campaign: Campaign) -> None:
        self.has_phase = samples.attrs["phase"] != "none"
        self._wavenumber = wavenumber_of(samples.attrs["frequency_hz"])
        heard = samples["flags"].values & np.uint16(Flag.MISSING | Flag.LOW_SIGNAL) == 0
        values = np.where(heard, samples["value"].values, 0).astype(complex)
        ports = list(samples["port"].values)
        by_power = [
            ports[index] for index in np.argsort(-np.sum(np.abs(values) ** 2, axis=0)) if values[:, index].any()
        ]
        places = _places(campaign, ports)
        references = {each.port: each for each in campaign.references}
        against = next((port for port in by_power if port in references), None)
        chosen = [port for port in by_power if port not in references][:_TRACES] or by_power[:_TRACES]
        self._sources, self._against = np.array([places[port] for port in chosen]).reshape(-1, 3), None
        self._values = values[:, [ports.index(port) for port in chosen]]
        if self.has_phase and against:
            self._values *= np.exp(-1j * np.angle(values[:, [ports.index(against)]])) * heard[:, [ports.index(against)]]
            self._against = np.array(places[against])
        elif samples.attrs["phase"] == "drifting":
            self._values, self.has_phase = np.abs(self._values) + 0j, False
        self._values /= np.sqrt(np.mean(np.abs(self._values) ** 2, axis=0))
        self.is_timed = bool(np.isfinite(samples["time_s"].values).all())
        self._times = (
            samples["time_s"].values - samples["time_s"].values[0]
            if self.is_timed
            else np.arange(len(values), dtype=float)
        )
        self._positions = samples["position_m"].values
        self._steady = np.flatnonzero(usable(samples, ["clipped", "low_signal"]).any(1))
        self.is_usable = len(self._steady) > 50 and bool(chosen)
        self._points = self._steady[:: max(1, len(self._steady) // _POINTS)]
        self._level = None
        if against and self.is_usable:
            with silenced(), contextlib.suppress(UavlabError):  # a transform reports what is wrong with the pattern
                expected = expected_response(
                    samples.isel(sample=self._points).sel(port=against), campaign, references[against]
                )[0]
                self._level = np.abs(values[:, ports.index(against)]), np.abs(expected)

    def _slow(self, rows: np.ndarray, offset_s: float, sign: int, raised_m: float = 0.0) -> np.ndarray:
        """What was recorded where the log puts `rows`, without the spherical waves. Zero beyond the recording."""
        wanted = self._times[rows] - offset_s
        after = np.clip(np.searchsorted(self._times, wanted), 1, len(self._times) - 1)
        share = (wanted - self._times[after - 1]) / np.maximum(self._times[after] - self._times[after - 1], 1e-9)
        values = self._values[after - 1] + share[:, None] * (self._values[after] - self._values[after - 1])
        values[(share < 0) | (share > 1)] = 0
        if not self.has_phase:
            return values
        positions = self._positions[rows] + [0, 0, raised_m]
        paths = np.linalg.norm(positions[:, None] - self._sources, axis=2)
        paths -= 0 if self._against is None else np.linalg.norm(positions - self._against, axis=1)[:, None]
        return (values if sign > 0 else values.conj()) * np.exp(1j * self._wavenumber * paths)

    def focus(self, offset_s: float, sign: int, raised_m: float = 0.0) -> float:
        """How alike the phase is over the whole flight, from 0 to 1."""
        slow = self._slow(self._points, offset_s, sign, raised_m)
        doubled = slow * np.exp(1j * np.angle(slow))  # a cross-polar pattern changes its sign from lobe to lobe
        return (
            float(max(np.abs(each.sum(0)).sum() for each in (slow, doubled)) / max(np.abs(slow).sum(), 1e-300))
            * self.has_phase
        )

    def smoothness(self, offset_s: float, sign: int) -> float:
        """How alike the phase is over stretches of one wavelength."""
        along = distance_along(self._positions[self._steady])
        firsts = np.arange(0, len(along), max(1, len(along) // _POINTS))
        seconds = np.minimum(np.searchsorted(along, along[firsts] + 2 * np.pi / self._wavenumber), len(along) - 1)
        one, other = (self._slow(self._steady[rows], offset_s, sign) for rows in (firsts, seconds))
        return float(np.vdot(one, other).real / max(np.sum(np.abs(one * other)), 1e-300))

    def best_height(self, offset_s: float, sign: int) -> tuple[float, float]:
        """What to add to the heights for the sharpest focus, and how much that gains."""
        allowed = _HEIGHTS_M[_HEIGHTS_M + np.median(self._positions[self._steady, 2]) > self._sources[:, 2].max()]
        scores = np.array([self.focus(offset_s, sign, each) for each in allowed])
        return (
            (float(allowed[scores.argmax()]), float(scores.max() - self.focus(offset_s, sign)))
            if len(allowed)
            else (0.0, 0.0)
        )

    def fit_clock(self, reach_s: float, sign: int) -> ClockFit | None:
        """None for a flight without neighbouring passes and without a reference, which holds nothing to go by."""
        pairs = self._pairs()
        if len(pairs) < 100 and self._level is None:
            return None

        def mismatches(offset_s: float) -> np.ndarray:
            """Relative, in each of several parts of the flight."""
            if len(pairs) >= 100:
                one, other = (self._slow(rows, offset_s, sign) for rows in pairs.T)
            else:
                one, other = (each[:, None] for each in self._levels(offset_s))
            misfit, size = (
                np.sum(np.abs(each) ** 2, axis=1) for each in (one - other, np.hypot(np.abs(one), np.abs(other)))
            )
            starts = np.linspace(0, len(misfit), _PARTS, endpoint=False).astype(int)
            return np.add.reduceat(misfit, starts) / max(size.sum(), 1e-300) + np.mean(size == 0) / 10 / _PARTS

        tried = np.arange(-round(reach_s / _COARSE_S), round(reach_s / _COARSE_S) + 1) * _COARSE_S
        agreement = np.array([1 - mismatches(each).sum() for each in tried])
        # A raster agrees with itself again two lines later. The focus and the reference's level tell those apart.
        peaks = np.flatnonzero(agreement == maximum_filter1d(agreement, 11))
        peaks = peaks[np.argsort(-agreement[peaks])[:_CANDIDATES]]
        merits = [
            agreement[each]
            + self.best_focus(tried[each], sign)
            + self._level_match(tried[each])
            - 1e-4 * abs(tried[each])
            for each in peaks
        ]
        fine = tried[peaks[np.argmax(merits)]] + np.arange(-1.5 * _COARSE_S, 1.5 * _COARSE_S, _FINE_S)
        parts = np.array([mismatches(each) for each in fine])
        without_one = fine[(parts.sum(1, keepdims=True) - parts).argmin(0)]  # a jackknife
        uncertainty = max(float(without_one.std() * math.sqrt(_PARTS - 1)), _FINE_S)
        return ClockFit(
            float(fine[parts.sum(1).argmin()]),
            uncertainty if len(pairs) >= 100 else max(uncertainty, 0.5),
            tried,
            agreement,
        )

    def best_focus(self, offset_s: float, sign: int) -> float:
        """At any height, since that may be wrong too."""
        height = np.median(self._positions[self._steady, 2])
        return max(self.focus(offset_s, sign, each) for each in height * (np.geomspace(0.25, 4, 41) - 1))

    def _levels(self, offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The reference's level as heard and as expected, each of unit norm."""
        assert self._level is not None
        heard = np.interp(self._times[self._points] - offset_s, self._times, self._level[0], left=0, right=0)
        expected = self._level[1] * (heard > 0)
        return heard / max(np.linalg.norm(heard), 1e-300), expected / max(np.linalg.norm(expected), 1e-300)

    def _level_match(self, offset_s: float) -> float:
        return 0.0 if self._level is None else 1 - float(np.linalg.norm(np.subtract(*self._levels(offset_s))))

    def _pairs(self) -> np.ndarray:
        """(pair, 2): samples side by side on passes that run opposite ways."""
        rows = self._steady[:: max(1, len(self._steady) // 20_000)]
        positions = self._positions[rows]
        ahead = max(1, round(0.5 / max(np.median(np.diff(self._times[rows])), 1e-6)))
        motion = np.roll(positions, -ahead, 0) - np.roll(positions, ahead, 0)
        motion /= np.maximum(np.linalg.norm(motion, axis=1, keepdims=True), 1e-9)
        asked, wavelength = np.arange(0, len(rows), max(1, len(rows) // _POINTS)), 2 * np.pi / self._wavenumber
        # In position and direction together, the nearest to a sample turned round lies on the next pass.
        tree = KDTree(np.hstack([positions, 2 * wavelength * motion]))
        found = tree.query(np.hstack([positions[asked], -2 * wavelength * motion[asked]]), 8)[1]
        apart = positions[found] - positions[asked, None]
        found = found[np.arange(len(asked)), np.abs(np.vecdot(apart, motion[asked, None])).argmin(1)]
        near = np.linalg.norm(positions[found] - positions[asked], axis=1) < 2 * wavelength
        return rows[np.column_stack([asked, found])[near & (np.vecdot(motion[asked], motion[found]) < -0.7)]]


def _places(campaign: Campaign, ports: list[str]) -> dict[str, np.ndarray]:
    """Roughly where each port's waves come from."""
    enclosure = campaign.antenna.enclosure
    centre = np.mean(enclosure.bounds(), axis=0) * [1, 1, not campaign.has_ground] if enclosure else np.zeros(3)
    places = dict.fromkeys(ports, centre)
    if campaign.antenna.layout:
        layout = read_layout(campaign.antenna.layout)
        places |= dict(zip(layout["port"].values, layout["position_m"].values, strict=True))
    return places | {each.port: np.array(each.position_m) for each in campaign.references}
