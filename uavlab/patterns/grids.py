"""A port's table as a grid of theta and phi, and the field between its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.directions import spherical_angles
from ..geometry.pattern import Pattern
from .phase_slope import slope_of_grid

_COARSEST_DEG = 30.0
_SMOOTH, _ROUGHEST = 0.5, 1.2
"""A table's roughness at which a cubic spline errs by about -75 and -45 dB."""


@dataclass(frozen=True)
class Grid:
    """The grid that a list of directions fills. `cells` (theta, phi) are their places in that list."""

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, theta_deg: np.ndarray, phi_deg: np.ndarray) -> "Grid | None":
        (thetas, rows), (phis, columns) = (np.unique(each, return_inverse=True) for each in (theta_deg, phi_deg))
        if (
            min(len(thetas), len(phis)) < 4
            or len(thetas) * len(phis) > len(rows)
            or not 0 <= thetas[0] < thetas[-1] <= 180
        ):
            return None
        cells = np.full((len(thetas), len(phis)), -1)
        cells[rows, columns] = np.arange(len(rows))
        first_turn = phis < phis[0] + 360 - 1e-6
        return cls(thetas, phis[first_turn], cells[:, first_turn]) if cells.min() >= 0 else None

    def nearest(self, directions: np.ndarray) -> np.ndarray:
        """The places in the list of the entries nearest to `directions`."""
        theta_deg, phi_deg = spherical_angles(directions)
        round_deg = np.r_[self.phi_deg, self.phi_deg[0] + 360]
        phi_deg = round_deg[0] + (phi_deg - round_deg[0]) % 360
        rows, columns = (
            np.searchsorted((ticks[:-1] + ticks[1:]) / 2, angles)
            for ticks, angles in ((self.theta_deg, theta_deg), (round_deg, phi_deg))
        )
        return self.cells[rows, columns % len(self.phi_deg)]


@dataclass(frozen=True)
class Interpolator:
    """A `table` between its rows. `likely_centres` are guesses at k times the step from its origin to the antenna.

    It is interpolated about the antenna, because about a distant origin its phase may turn by more than half a cycle
    from one row to the next. If no guess leaves it smooth, the antenna's place is found from the phase.
    """

    table: Pattern
    likely_centres: list[np.ndarray]

    @property
    def is_resolved(self) -> bool:
        """Whether the rows are close enough for the field."""
        steps_deg = np.r_[np.diff(self.table.theta_deg), np.diff(self.table.phi_deg)]
        return bool(steps_deg.max() <= _COARSEST_DEG and self._centred[0] <= _ROUGHEST)

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """The Cartesian field (..., 3), or NaN where the table does not reach."""
        _, centre, centred = self._centred
        field = centred.far_field(directions) * np.exp(1j * directions @ centre)[..., None]
        return np.where(centred.covers(directions)[..., None], field, np.nan)

    @cached_property
    def _centred(self) -> tuple[float, np.ndarray, Pattern]:
        trials = []
        for centre in self.likely_centres:
            trials.append(self._about(centre))
            if trials[-1][0] <= _SMOOTH:
                return trials[-1]
        best = min(trials, key=lambda trial: trial[0])
        found = self._about(slope_of_grid(self.table.vectors, self.table.directions))
        return found if found[0] < 0.8 * best[0] else best

    def _about(self, centre: np.ndarray) -> tuple[float, np.ndarray, Pattern]:
        """How rough the table is about a `centre`, that centre, and the table about it.

        A spline's error follows the fourth differences. Their fourth root is about the turn of phase along a step.
        """
        table, back = self.table, np.exp(-1j * self.table.directions @ centre)
        centred = Pattern(table.theta_deg, table.phi_deg, table.e_theta * back, table.e_phi * back)
        size = max(float(np.linalg.norm(centred.vectors)), 1e-300)
        differences = max(np.linalg.norm(np.diff(centred.vectors, 4, axis)) for axis in (0, 1))
        return float(differences / size) ** 0.25, centre, centred
