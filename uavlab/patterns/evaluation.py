"""The field of any kind of pattern in given directions. Figures, comparisons and plots all take theirs from here."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry.dipoles import bounding_sphere
from ..geometry.directions import spherical_basis
from ..geometry.pattern import Pattern
from ..geometry.polarisation import Polarisation
from ..metadata import about
from ..sources.dataset import SIGMAS, dipoles_of, enclosed
from .far_field import far_field, is_valid, on_turned_axes, radiate
from .grids import Grid, Interpolator
from .kinds import has_phase, has_sources, is_co_polar_only, is_flown, listed, port_names

LOCAL_AXES = np.eye(3)
FLOWN_REACH_DEG = 3.0
"""A flown sample stands for the directions this near to it, as an element's pattern varies slowly."""
_ALONG_TRACK_DEG = 0.5
_SAME_DIRECTION_DEG, _ROUNDING_DEG = 0.01, 1e-5
"""An entry stands for a direction this near to it: of a table that cannot be interpolated, and of one that can."""
_MOST_TURN_PER_STEP = 1.25
"""In radians, of any source's phase along a step of a result's own table. A spline then errs by 1 % at most."""


@dataclass(frozen=True)
class Field:
    """Co- and cross-polar `values` and their `sigma`, (port, direction, 2), which are NaN where they are unknown.

    `valid` (port, direction) is false there, and also beyond a validity angle.
    """

    values: np.ndarray
    sigma: np.ndarray
    valid: np.ndarray


@dataclass(frozen=True)
class Evaluator:
    """A pattern in directions of the local frame, with its own phase origin and constant.

    A result radiates its sources. A table gives its own entries, and a spline's between them if it is a grid that
    resolves its field. Flights give their nearest sample.

    Attributes
    ----------
    axes
        Rows: a table's x, y and z axes in the local frame.
    centres
        (port, 3): k times the step from a table's phase origin to the antenna, if that is known.
    is_approximate
        For speed, a result's own table stands in for its sources if it resolves them.
        A table is interpolated however coarse it is.
    """

    pattern: xr.Dataset
    axes: np.ndarray = field(default_factory=lambda: LOCAL_AXES)
    centres: np.ndarray | None = None
    is_approximate: bool = False

    @cached_property
    def radiates(self) -> bool:
        """Whether the field comes from sources."""
        if not (has_sources(self.pattern) and self.is_approximate and "e_theta" in self.pattern and self._grid):
            return has_sources(self.pattern)
        theta_deg, phi_deg = self._grid.theta_deg, self._grid.phi_deg
        step = np.radians(np.diff(np.r_[0, theta_deg, 90 if about(self.pattern).has_ground else 180]).max())
        step = max(step, np.radians(np.diff(np.r_[phi_deg, phi_deg[0] + 360]).max()))
        return not (theta_deg[0] == 0 and step * self._source_sphere[1] <= _MOST_TURN_PER_STEP and self._interpolators)

    @property
    def is_resolved(self) -> bool:
        """Whether the field is known between the pattern's own directions."""
        return has_sources(self.pattern) or any(each.is_resolved for each in self._interpolators)

    @property
    def table(self) -> Pattern | None:
        """The first port's, if the pattern's directions fill a grid."""
        return self._interpolators[0].table if self._interpolators else None

    def vectors(self, directions: np.ndarray) -> np.ndarray:
        """The Cartesian field (port, ..., 3) along unit vectors (..., 3), or NaN where it is unknown."""
        if self.radiates:
            return radiate(self.pattern, directions)
        flat = directions.reshape(-1, 3) @ self.axes.T
        fields = np.array([self._looked_up(port, flat)[0] for port in range(self.pattern["port"].size)])
        return (fields @ self.axes).reshape(-1, *directions.shape)

    def at(self, theta_deg: np.ndarray, phi_deg: np.ndarray, polarisations: list[Polarisation]) -> xr.Dataset:
        """What `far_field` and `ludwig3` give, by `port` and `direction`, at angles (port or 1, direction)."""
        shape = self.pattern["port"].size, theta_deg.shape[1]
        theta, phi = np.broadcast_to(theta_deg, shape), np.broadcast_to(phi_deg, shape)
        if self.radiates:
            arrays = self._radiated(theta_deg, phi_deg)
        else:
            ports = [self._tabulated(port, theta[port], phi[port]) for port in range(len(theta))]
            arrays = {name: np.array([each[name] for each in ports]) for name in ports[0]}
        dims = "port", "direction"
        values = xr.Dataset(
            {name: (dims, array) for name, array in arrays.items()},
            {"port": port_names(self.pattern), "theta_deg": (dims, theta), "phi_deg": (dims, phi)},
            self.pattern.attrs,
        )
        if "e_theta" not in values:
            return values
        turns = [each.from_theta(*angles) for each, *angles in zip(polarisations, theta, phi, strict=True)]
        return on_turned_axes(values, xr.Variable(dims, turns))

    def components(self, theta_deg: np.ndarray, phi_deg: np.ndarray, polarisations: list[Polarisation]) -> Field:
        """The co- and cross-polar parts of `at`."""
        found = self.at(theta_deg, phi_deg, polarisations)
        unknown = np.full(found["co"].shape, np.nan)
        values, sigma = (
            np.stack([found[name].values if name in found else unknown for name in names], -1)
            for names in (("co", "cross"), ("co_sigma", "cross_sigma"))
        )
        return Field(values, sigma, found["valid"].values & np.isfinite(values[..., 0]))

    def _radiated(self, theta_deg: np.ndarray, phi_deg: np.ndarray) -> dict[str, np.ndarray]:
        parts = (
            [self.pattern] if len(theta_deg) == 1 else [self.pattern.isel(port=row) for row in range(len(theta_deg))]
        )
        fields = [far_field(*each) for each in zip(parts, theta_deg, phi_deg, strict=True)]
        return {
            str(name): np.vstack([np.broadcast_to(each[name].values, each["e_theta"].shape) for each in fields])
            for name in fields[0].data_vars
        }

    def _tabulated(self, port: int, theta_deg: np.ndarray, phi_deg: np.ndarray) -> dict[str, np.ndarray]:
        """One port's variables. Validity and errors are those of the nearest entry."""
        wanted, *tangents = np.array(spherical_basis(theta_deg, phi_deg)) @ self.axes.T
        if is_co_polar_only(self.pattern):
            co = self._column("co" if has_phase(self.pattern) else "level_db", port)
            co = co if has_phase(self.pattern) else 10 ** (co / 20) + 0j
            nearest, is_near = self._nearest(port, np.isfinite(co), wanted)
            return {"co": np.where(is_near, co[nearest], np.nan), "valid": is_near}

        fields, nearest = self._looked_up(port, wanted)
        arrays = {name: np.sum(fields * axis, -1) for name, axis in zip(("e_theta", "e_phi"), tangents, strict=True)}
        arrays["valid"] = np.isfinite(arrays["e_theta"])
        if has_sources(self.pattern):
            arrays["valid"] &= is_valid(self.pattern, wanted)
        elif "valid" in self.pattern:
            arrays["valid"] &= self._column("valid", port)[nearest].astype(bool)
        if "e_theta_sigma" in self.pattern:
            arrays |= self._errors(port, nearest, tangents[0])
        return arrays

    def _errors(self, port: int, entries: np.ndarray, along_theta: np.ndarray) -> dict[str, np.ndarray]:
        """The `SIGMAS` of some `entries`, on the axes of which the first is `along_theta`."""
        of_theta, of_phi = (self._column(name, port)[entries] ** 2 for name in SIGMAS[:2])
        shared = self._column(SIGMAS[2], port)[entries].real if SIGMAS[2] in self.pattern else 0
        cos, sin = (np.vecdot(axis, along_theta) for axis in self._basis(port, entries)[1:])
        moments = (
            np.sqrt(np.maximum(cos**2 * of_theta + sin**2 * of_phi + 2 * cos * sin * shared, 0)),
            np.sqrt(np.maximum(sin**2 * of_theta + cos**2 * of_phi - 2 * cos * sin * shared, 0)),
            cos * sin * (of_phi - of_theta) + (cos**2 - sin**2) * shared,
        )
        return dict(zip(SIGMAS, moments, strict=True))

    def _looked_up(self, port: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A port's field (direction, 3) on the table's own axes, and the nearest entry to each direction."""
        e_theta, e_phi = self._column("e_theta", port), self._column("e_phi", port)
        if self._grid:
            nearest = self._grid.nearest(wanted)
            apart_deg = np.degrees(np.linalg.norm(self._basis(port, nearest)[0] - wanted, axis=1))
            is_near, between = apart_deg < _SAME_DIRECTION_DEG, apart_deg > _ROUNDING_DEG
        else:
            nearest, is_near = self._nearest(port, np.isfinite(e_theta), wanted)
            between = np.zeros(len(wanted), bool)
        _, along_theta, along_phi = self._basis(port, nearest)
        fields = e_theta[nearest, None] * along_theta + e_phi[nearest, None] * along_phi
        fields = np.where(is_near[:, None], fields + 0j, np.nan)
        if between.any() and self._interpolators and (self.is_approximate or self._interpolators[port].is_resolved):
            fields[between] = self._interpolators[port](wanted[between])
        if has_sources(self.pattern) and about(self.pattern).has_ground:
            fields[wanted[:, 2] < -1e-12] = 0
        return fields, nearest

    def _nearest(self, port: int, known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each `wanted` unit vector, the nearest entry that is `known`, and whether that is within reach."""
        own = self._basis(port, slice(None))[0]
        candidates = np.flatnonzero(known & np.isfinite(own[:, 0]))
        if not len(candidates):
            return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
        distances, nearest = KDTree(own[candidates]).query(wanted)
        # A track may run beside a cut, but it is not drawn out along the cut, beyond its ends or over its gaps.
        beside = KDTree(wanted).query(own[candidates[nearest]])[0] + np.radians(_ALONG_TRACK_DEG)
        reach_deg = FLOWN_REACH_DEG if is_flown(self.pattern) else _SAME_DIRECTION_DEG
        return candidates[nearest], distances <= np.minimum(beside, np.radians(reach_deg))

    def _column(self, name: str, port: int) -> np.ndarray:
        if name not in self._columns:
            self._columns[name] = listed(self.pattern, name)
        return self._columns[name][port if len(self._columns[name]) > 1 else 0]

    def _basis(self, port: int, entries: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return spherical_basis(*(self._column(name, port)[entries].astype(float) for name in ("theta_deg", "phi_deg")))

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {}

    @cached_property
    def _grid(self) -> Grid | None:
        return None if is_flown(self.pattern) else Grid.of(self._column("theta_deg", 0), self._column("phi_deg", 0))

    @cached_property
    def _source_sphere(self) -> tuple[np.ndarray, float]:
        """k times the centre and the radius of a sphere about the antenna's sources and their images."""
        made = about(self.pattern)
        centre_m, radius_m = bounding_sphere(
            dipoles_of(self.pattern).positions[enclosed(self.pattern)], ground=made.has_ground
        )
        return made.wavenumber * centre_m, made.wavenumber * radius_m

    @cached_property
    def _interpolators(self) -> list[Interpolator]:
        """One for each port, or none if the table is no grid or has gaps."""
        if not self._grid:
            return []
        interpolators = []
        for port in range(self.pattern["port"].size):
            fields = [self._column(name, port)[self._grid.cells] for name in ("e_theta", "e_phi")]
            if not np.isfinite(fields).all():
                return []
            centres = [self._source_sphere[0] if has_sources(self.pattern) else np.zeros(3)]
            centres += [] if self.centres is None else [self.axes @ self.centres[port]]
            interpolators.append(Interpolator(Pattern(self._grid.theta_deg, self._grid.phi_deg, *fields), centres))
        return interpolators
