"""The surface that holds the antenna. Equivalent currents live on it, and samples lie outside it."""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..formats.mesh import read_meshes
from ..formats.toml import Direction, Length, RelativePath, Section, Vector
from ..geometry import meshing
from ..geometry.directions import frame_about, unit
from ..geometry.surface import ON_GROUND_M, Surface
from ..reporting import UavlabError


class _Shape(Section):
    def surface(self, spacing_m: float, *, ground: bool) -> Surface:
        """A mesh with vertices about `spacing_m` apart. Over a `ground`, only what lies above it."""
        whole = self._mesh(spacing_m, 0.0 if ground else -np.inf)
        return whole.above_ground() if ground else whole

    def _mesh(self, spacing_m: float, floor_m: float) -> Surface:
        raise NotImplementedError

    def area_m2(self) -> float:
        """The area, found without meshing finely."""
        raise NotImplementedError

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (point, 3) lie where the equivalent currents do not give the antenna's field."""
        return self.distances(points) == 0

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corner of a box around the shape."""
        raise NotImplementedError

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From each point to the shape, or for a mesh to the box around it. Zero inside."""
        low, high = self.bounds()
        return np.linalg.norm(points - np.clip(points, low, high), axis=1)

    def check_above_ground(self) -> None:
        """Raise a ValueError if the shape cannot stand on a ground plane."""
        if self.bounds()[1][2] <= ON_GROUND_M:
            raise ValueError("the enclosure lies below the ground")


class Cylinder(_Shape):
    """A vertical cylinder."""

    shape: Literal["cylinder"] = "cylinder"
    """Which kind of surface this is."""
    centre_m: Vector
    """In the local frame."""
    radius_m: Length
    """From its axis."""
    height_m: Length
    """From its bottom to its top."""

    def _mesh(self, spacing_m: float, floor_m: float) -> Surface:
        x, y, z = self.centre_m
        bottom, top = max(z - self.height_m / 2, floor_m), z + self.height_m / 2
        return meshing.cylinder(np.array([x, y, bottom]), self.radius_m, top - bottom, spacing_m)

    def area_m2(self) -> float:
        return 2 * np.pi * self.radius_m * (self.radius_m + self.height_m)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        half = np.array([self.radius_m, self.radius_m, self.height_m / 2])
        return self.centre_m - half, self.centre_m + half

    def distances(self, points: np.ndarray) -> np.ndarray:
        x, y, z = (points - self.centre_m).T
        return np.hypot(np.maximum(np.hypot(x, y) - self.radius_m, 0), np.maximum(np.abs(z) - self.height_m / 2, 0))


class Box(_Shape):
    """A box with its edges along the axes."""

    shape: Literal["box"] = "box"
    """Which kind of surface this is."""
    centre_m: Vector
    """In the local frame."""
    size_m: tuple[Length, Length, Length]
    """Along x, y and z."""

    def _mesh(self, spacing_m: float, floor_m: float) -> Surface:
        low, high = self.bounds()
        return meshing.box(np.maximum(low, [-np.inf, -np.inf, floor_m]), high, spacing_m)

    def area_m2(self) -> float:
        x, y, z = self.size_m
        return 2 * (x * y + y * z + z * x)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        half = np.array(self.size_m) / 2
        return self.centre_m - half, self.centre_m + half


class Aperture(_Shape):
    """A disc that radiates into the half-space ahead of it."""

    shape: Literal["aperture"] = "aperture"
    """Which kind of surface this is."""
    centre_m: Vector
    """In the local frame."""
    normal: Direction
    """The direction in which it radiates."""
    radius_m: Length
    """Of the disc."""

    def surface(self, spacing_m: float, *, ground: bool) -> Surface:
        return meshing.disc(np.array(self.centre_m), unit(self.normal), self.radius_m, spacing_m)

    def area_m2(self) -> float:
        return np.pi * self.radius_m**2

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        half = self.radius_m * np.sqrt(np.maximum(1 - unit(self.normal) ** 2, 0))
        return self.centre_m - half, self.centre_m + half

    def distances(self, points: np.ndarray) -> np.ndarray:
        x, y, z = frame_about(self.normal) @ (points - self.centre_m).T
        return np.hypot(np.maximum(np.hypot(x, y) - self.radius_m, 0), z)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre_m) @ self.normal <= 0

    def check_above_ground(self) -> None:
        if self.centre_m[2] - self.radius_m * np.hypot(*unit(self.normal)[:2]) < -ON_GROUND_M:
            raise ValueError("the aperture reaches below the ground")


class Mesh(_Shape):
    """Triangle meshes, open or closed."""

    shape: Literal["mesh"] = "mesh"
    """Which kind of surface this is."""
    files: Annotated[list[RelativePath], Field(min_length=1)]
    """.obj, .stl, .ply or .off, in metres."""

    @cached_property
    def _as_read(self) -> Surface:
        return read_meshes(self.files)

    def _mesh(self, spacing_m: float, floor_m: float) -> Surface:
        lowest, highest = self._as_read.vertices[:, 2].min(), self._as_read.vertices[:, 2].max()
        if lowest < floor_m - ON_GROUND_M or highest <= floor_m + ON_GROUND_M:
            raise UavlabError(
                f"{', '.join(map(str, self.files))}: the mesh must stand above the ground, "
                f"but it runs from z = {lowest:g} to {highest:g} m"
            )
        return self._as_read.refined(1.5 * spacing_m)  # as long as the diagonal of a square cell

    def area_m2(self) -> float:
        return float(self._as_read.areas.sum())

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._as_read.vertices.min(0), self._as_read.vertices.max(0)

    def contains(self, points: np.ndarray) -> np.ndarray:
        surface, inside = self._as_read, self.distances(points) == 0
        if not surface.is_closed(by_ground=True):
            return np.zeros_like(inside)
        # A mesh that the ground closes fills over half of the view from any point inside it.
        inside[inside] = np.abs(surface.winding_number(points[inside])) > 0.5
        return inside

    def check_above_ground(self) -> None:
        """The files are read only when they are needed, so `surface` checks this."""


Enclosure = Annotated[Cylinder | Box | Aperture | Mesh, Field(discriminator="shape")]
