"""What the set-ups that face a free-standing antenna share: a meander in the wind, its log, and the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from ..formats.logs.tables import LOCAL, QUATERNION
from ..formats.table import write_table
from ..geometry.dipoles import Dipoles
from ..geometry.directions import spherical_basis
from ..geometry.frames import attitude_from_euler
from ..geometry.paths import distance_along, interpolate_rows
from ..samples.averaging import ProbePoses
from ..sources.operator import received
from .drone import wander
from .recipe import FacingRecipe

_TICK_S = 0.1


@dataclass(frozen=True)
class Meander:
    """Rows of x, y, z, roll, pitch and yaw at `times_s`, as flown and as logged."""

    times_s: np.ndarray
    true: np.ndarray
    logged: np.ndarray

    @classmethod
    def along(cls, corners: np.ndarray, recipe: FacingRecipe, rng: np.random.Generator) -> "Meander":
        """Through `corners` of x, y, z and yaw."""
        arrivals = distance_along(corners[:, :3]) / recipe.speed_m_s
        times = np.arange(0, arrivals[-1], _TICK_S)
        planned = np.zeros((len(times), 6))
        planned[:, [0, 1, 2, 5]] = interpolate_rows(times, arrivals, corners)
        true = gaussian_filter1d(planned, 3, axis=0, mode="nearest")
        true += np.repeat([recipe.wind_m, recipe.wobble_deg], 3) * wander(rng, true.shape, 20)
        return cls(times, true, true + np.repeat([recipe.tracking_m, 0.1], 3) * wander(rng, true.shape, 10))

    def write_log(self, path: Path) -> None:
        quaternions = attitude_from_euler(self.logged[:, 3:]).as_quat(scalar_first=True)
        columns = [self.times_s, *self.logged[:, :3].T, *quaternions.T]
        write_table(path, dict(zip(["time_s", *LOCAL, *QUATERNION], columns, strict=True)), number_format="%.7g")

    def signal(
        self, times_s: np.ndarray, antenna: Dipoles, probe: Dipoles, lever_arm_m: list[float], wavenumber: float
    ) -> np.ndarray:
        """What `probe` receives from an `antenna` of one port."""
        poses = CubicSpline(self.times_s, self.true)(times_s)
        attitudes = attitude_from_euler(poses[:, 3:])
        centres = poses[:, :3] + attitudes.apply(np.array(lever_arm_m, float))
        placed = ProbePoses.at(np.full(len(poses), "probe"), centres, attitudes.as_matrix())
        return received(antenna, placed, {"probe": probe}, wavenumber, ground=False)[:, 0]


def write_truth(path: Path, antenna: Dipoles, wavenumber: float, reach_deg: tuple[float, float]) -> None:
    """The far field of the port `aut`, within `reach_deg` of +y in theta and in phi."""
    theta, phi = (each.ravel() for each in np.meshgrid(*(90 + np.linspace(-half, half, 31) for half in reach_deg)))
    radial, *tangents = spherical_basis(theta, phi)
    e_theta, e_phi = np.sum(antenna.far_field(radial, wavenumber)[0] * tangents, axis=-1)
    columns = {"port": np.full(len(theta), "aut"), "theta_deg": theta, "phi_deg": phi}
    write_table(path, columns | {"e_theta": e_theta, "e_phi": e_phi}, number_format="%.7g")
