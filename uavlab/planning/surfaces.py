"""The surfaces on which a scan is flown, and the usual patterns on each."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..geometry.directions import ZENITH, frame_about, spherical_angles, spherical_basis, unit
from ..geometry.paths import to_and_fro

_CHORD_ERROR = 0.02
"""A curve is flown as chords that stray from it by this share of the line spacing."""


def _ticks(low: float, high: float, spacing: float) -> np.ndarray:
    """Even steps of about `spacing`, with one at either end."""
    return np.linspace(low, high, max(1, math.ceil((high - low) / spacing - 0.2)) + 1)


def _angle_step(radius: float, spacing: float) -> float:
    """In radians, between the ends of a chord."""
    return min(math.sqrt(8 * _CHORD_ERROR * spacing / max(radius, 1e-9)), np.pi / 6)


@dataclass(frozen=True)
class Plane:
    """A square about `centre`. It is horizontal, but for far-field cuts across a tilted `normal`."""

    centre: np.ndarray
    size_m: float
    normal: np.ndarray = field(default_factory=lambda: ZENITH)

    @property
    def _axes(self) -> np.ndarray:
        """East and north, or for a tilted square the way down its slope and the level one."""
        return np.array(spherical_basis(*spherical_angles(self.normal))[1:])

    @property
    def area_m2(self) -> float:
        return self.size_m**2

    def points(self, spacing_m: float) -> np.ndarray:
        ticks = _ticks(-self.size_m / 2, self.size_m / 2, spacing_m)
        return self.centre + np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2) @ self._axes

    def project(self, points: np.ndarray) -> np.ndarray:
        return self.centre + np.clip(points - self.centre, -self.size_m / 2, self.size_m / 2) * [1, 1, 0]

    def lines(self, spacing_m: float) -> np.ndarray:
        """A raster."""
        half = self.size_m / 2
        x, y = to_and_fro(_ticks(-half, half, spacing_m), (-half, half))
        return self.centre + np.column_stack([x, y, 0 * x])

    def spiral(self, spacing_m: float) -> np.ndarray:
        """Archimedes', from the centre to the inscribed circle and once round that."""
        angles, at_rim = [0.0], np.pi * self.size_m / spacing_m
        while angles[-1] < at_rim + 2 * np.pi:
            radius_m = spacing_m * min(angles[-1], at_rim) / (2 * np.pi)
            angles.append(angles[-1] + _angle_step(radius_m, spacing_m))
        curve = spacing_m * np.minimum(angles, at_rim) / (2 * np.pi) * np.exp(1j * np.array(angles))
        return self.centre + np.column_stack([curve.real, curve.imag, 0 * curve.real])

    def cuts(self) -> np.ndarray:
        """Two lines that cross at the centre: south to north and west to east, or a level one and one downwards."""
        return self.centre + self.size_m / 2 * np.array([[0, -1], [0, 1], [-1, 0], [1, 0]]) @ self._axes


@dataclass(frozen=True)
class Wall:
    """A vertical rectangle, `distance_m` from `foot` towards `azimuth_deg`, between two heights."""

    foot: np.ndarray
    distance_m: float
    azimuth_deg: float
    width_m: float
    heights_m: tuple[float, float]

    @property
    def area_m2(self) -> float:
        return self.width_m * (self.heights_m[1] - self.heights_m[0])

    def points(self, spacing_m: float) -> np.ndarray:
        across = _ticks(-self.width_m / 2, self.width_m / 2, spacing_m)
        return self._at(*(grid.ravel() for grid in np.meshgrid(across, _ticks(*self.heights_m, spacing_m))))

    def project(self, points: np.ndarray) -> np.ndarray:
        across = (points - self.foot) @ spherical_basis(90, self.azimuth_deg)[2]
        return self._at(np.clip(across, -self.width_m / 2, self.width_m / 2), np.clip(points[:, 2], *self.heights_m))

    def lines(self, spacing_m: float) -> np.ndarray:
        """A meander of vertical lines."""
        return self._at(*to_and_fro(_ticks(-self.width_m / 2, self.width_m / 2, spacing_m), self.heights_m))

    def _at(self, across: np.ndarray, heights: np.ndarray) -> np.ndarray:
        outward, _, along = spherical_basis(90, self.azimuth_deg)
        flat = self.foot + self.distance_m * outward + np.outer(across, along)
        return np.column_stack([flat[:, :2], heights])


@dataclass(frozen=True)
class CylinderSide:
    """A vertical cylinder about `foot`, over `span_deg` about `azimuth_deg`, between two heights."""

    foot: np.ndarray
    radius_m: float
    azimuth_deg: float
    span_deg: float
    heights_m: tuple[float, float]

    @property
    def area_m2(self) -> float:
        return math.radians(self.span_deg) * self.radius_m * (self.heights_m[1] - self.heights_m[0])

    def points(self, spacing_m: float) -> np.ndarray:
        turns, heights = np.meshgrid(self._turns(spacing_m), _ticks(*self.heights_m, spacing_m))
        return self._at(turns.ravel(), heights.ravel())

    def project(self, points: np.ndarray) -> np.ndarray:
        x, y, _ = (points - self.foot).T
        turns = (np.degrees(np.arctan2(y, x)) - self.azimuth_deg + 180) % 360 - 180
        return self._at(np.clip(turns, -self.span_deg / 2, self.span_deg / 2), np.clip(points[:, 2], *self.heights_m))

    def lines(self, spacing_m: float) -> np.ndarray:
        """A meander of vertical lines."""
        return self._at(*to_and_fro(self._turns(spacing_m), self.heights_m))

    def _turns(self, spacing_m: float) -> np.ndarray:
        turns = _ticks(-self.span_deg / 2, self.span_deg / 2, math.degrees(spacing_m / self.radius_m))
        return turns[:-1] if self.span_deg == 360 else turns

    def _at(self, turns_deg: np.ndarray, heights: np.ndarray) -> np.ndarray:
        flat = self.foot + self.radius_m * spherical_basis(90, self.azimuth_deg + turns_deg)[0]
        return np.column_stack([flat[:, :2], heights])


@dataclass(frozen=True)
class Hemisphere:
    """A sphere about `centre`, out to `lowest_deg` from its `axis`, which far-field circles may tilt."""

    centre: np.ndarray
    radius_m: float
    lowest_deg: float
    axis: np.ndarray = field(default_factory=lambda: ZENITH)

    @property
    def area_m2(self) -> float:
        return 2 * np.pi * self.radius_m**2 * (1 - math.cos(math.radians(self.lowest_deg)))

    def points(self, spacing_m: float) -> np.ndarray:
        step = math.degrees(spacing_m / self.radius_m)
        circles = []
        for theta in _ticks(0, self.lowest_deg, step):
            count = math.ceil(360 * math.sin(math.radians(theta)) / step)
            circles.append(self._circle(theta, count))
        return np.concatenate(circles)

    def project(self, points: np.ndarray) -> np.ndarray:
        x, y, z = unit(points - self.centre).T
        theta = np.minimum(np.degrees(np.arccos(np.clip(z, -1, 1))), self.lowest_deg)
        return self.centre + self.radius_m * spherical_basis(theta, np.degrees(np.arctan2(y, x)))[0]

    def lines(self, spacing_m: float) -> np.ndarray:
        """The axis, then closed circles about it."""
        circles = [self._circle(0, 1)]
        for theta in _ticks(0, self.lowest_deg, math.degrees(spacing_m / self.radius_m))[1:]:
            step = _angle_step(self.radius_m * math.sin(math.radians(theta)), min(spacing_m, self.radius_m / 20))
            circle = self._circle(theta, math.ceil(2 * np.pi / step))
            circles += [circle, circle[:1]]
        return np.concatenate(circles)

    def _circle(self, theta_deg: float, count: int) -> np.ndarray:
        count = max(count, 1)
        directions = spherical_basis(theta_deg, np.arange(count) * 360 / count)[0] @ frame_about(self.axis)
        return self.centre + self.radius_m * directions


ScanSurface = Plane | Wall | CylinderSide | Hemisphere
