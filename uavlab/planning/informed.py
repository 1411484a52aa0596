"""A route shaped by the information that each metre of it brings.

Every sample along the path counts, with its noise and the probe's pattern. For random currents x and
samples A x, the currents' posterior covariance is S = (I + A^H A / noise)^-1, and the far field F x keeps
the error tr(F S F^H). Starting from a coarse tour, every vertex moves down the gradient of

    log(RMS error) + weight x log(length + a penalty for turning),

so each stretch moves to where it lowers the error most, and one that does too little for its length shrinks away.
The weight is raised while the error is below its target and lowered while it is above, until the two are equal.

Errors of the logged pose count as more noise, in proportion to the signal: see `PoseErrors`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import blas, cho_factor, cho_solve, cholesky, get_blas_funcs, lapack, solve_triangular

from ..geometry.dipoles import bounding_sphere
from ..geometry.directions import frame_about, unit
from ..geometry.paths import leg_lengths
from ..patterns.far_field import cap_directions
from ..reporting import Progress
from ..samples.averaging import ProbePoses
from ..sources.basis import Basis
from ..sources.least_squares import Factorisation
from ..sources.operator import Operator
from .obstacles import Obstacles
from .payload import SAMPLE_SPACING_M, Payload
from .surfaces import ScanSurface

_LENGTH_WEIGHT, _WEIGHT_LIMITS = 1.5, (0.25, 5.0)
"""At the target, one per cent more flying must lower the error by this many per cent."""
_POSE_FACTOR = 0.2
"""Scales the weight where pose errors count. They fall only with the root of the length, and noise far faster."""
_TRIM_RATE, _TRIM_AIM = 0.5, 0.88
"""The weight then creeps up while the error is below this share of the target, which leaves half a decibel spare."""
_TURN_PENALTY = 2.0
"""A right-angled turn costs this many vertex spacings of length."""
_LEFT_OVER = 0.1
"""What the chosen basis functions may miss of any other, against the power of the noise."""
_MOST_IN_SINGLE = 1e6
"""Up to this much information on a mode, the rounding of single precision stays well under the prior's 1."""
_ROUNDS, _STEPS = 5, 14
_FEWEST_VERTICES, _FEWEST_WAYPOINTS = 60, 100
"""A short route is handed over with more points than it was shaped with, so that the drone need not slow at each."""


@dataclass(frozen=True)
class PoseErrors:
    """The log's errors, as standard deviations. They hold for about `length_m` along the route.

    A position error d turns a sample by k u . d, where u points from the source to the drone. A reference
    at `reference_m` measures that turn in its own direction, and only the difference remains.
    """

    position_m: np.ndarray
    attitude_rad: float
    length_m: float
    reference_m: np.ndarray | None

    def relative_variance(self, points: np.ndarray, sources: np.ndarray, wavenumber: float) -> np.ndarray:
        """The mean square error of a sample at each point, against the sample's own power."""
        towards = unit(points[:, None] - sources[:: len(sources) // 30 + 1])
        if self.reference_m is not None:
            towards = towards - unit(points - self.reference_m)[:, None]
        return wavenumber**2 * np.mean(towards**2 @ self.position_m**2, axis=1) + self.attitude_rad**2


@dataclass(frozen=True)
class ErrorModel:
    """The samples' and the far field's dependence on the currents.

    The basis functions `chosen` radiate all that the others do, to within the noise. The unknowns are independent
    `modes` of those, of unit variance. They form a lower triangular matrix.
    """

    basis: Basis
    payload: Payload
    wavenumber: float
    ground: bool
    chosen: np.ndarray
    modes: np.ndarray
    far_field: np.ndarray
    noise: float
    pose_errors: PoseErrors | None = None

    @classmethod
    def build(
        cls,
        basis: Basis,
        payload: Payload,
        wavenumber: float,
        *,
        ground: bool,
        points: np.ndarray,
        cone: tuple[np.ndarray, float],
        noise_db: float,
    ) -> "ErrorModel":
        """`points` sample the scan surface, and `cone` is the boresight and half-angle of the wanted pattern."""
        rows = _rows(basis, payload, wavenumber, ground, points).reshape(-1, basis.size)
        far_field = _far_rows(basis, wavenumber, ground, *cone, count=len(points))
        levels = np.linalg.norm(rows, axis=1)
        noise = 2 * levels.max() * 10 ** (noise_db / 20)  # a random field peaks at about twice its RMS
        wanted = np.vstack([rows / levels.max(), far_field / np.linalg.norm(far_field, axis=1).max()])
        chosen, modes = _stand_ins(wanted, _LEFT_OVER * 10 ** (noise_db / 10))
        pattern = Factorisation.of(far_field[:, chosen] @ modes)  # the far field has fewer degrees of freedom still
        kept = pattern.singular > 0.01 * pattern.singular[0]
        reduced_far = (pattern.right * pattern.singular)[:, kept].conj().T
        return cls(basis, payload, wavenumber, ground, chosen, modes, reduced_far, float(noise))

    def error_db(self, points: np.ndarray, lengths_m: np.ndarray) -> float:
        """The far field's relative RMS error, if each point stands for a stretch of route of that length."""
        rows = self._in_modes(self._weighted_rows(points))
        weights = np.tile(lengths_m / (SAMPLE_SPACING_M * self.noise**2), len(self.payload.probes))
        return float(10 * np.log10(self._posterior(rows, weights)[0]))

    def _in_modes(self, rows: np.ndarray) -> np.ndarray:
        return blas.ctrmm(1.0, self.modes, rows.reshape(-1, len(self.chosen)).T, lower=1, trans_a=1).T

    def _posterior(self, rows: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The far field's relative mean square error, and S F^H."""
        dtype = np.complex64 if np.max(weights @ np.abs(rows) ** 2) < _MOST_IN_SINGLE else np.complex128
        scaled = np.multiply(rows, np.sqrt(weights)[:, None], dtype=dtype)
        information = get_blas_funcs("herk", dtype=dtype)(1.0, scaled, trans=2)  # the upper triangle alone
        information[np.diag_indices_from(information)] += 1
        factor = cho_factor(information, overwrite_a=True, check_finite=False)
        far_covariance = cho_solve(factor, self.far_field.conj().T.astype(dtype), overwrite_b=True, check_finite=False)
        return float(np.sum(self.far_field * far_covariance.T).real), far_covariance

    def _weighted_rows(self, points: np.ndarray) -> np.ndarray:
        """(probe, point, chosen function), each row scaled down until its pose errors and noise equal `noise`."""
        rows = _rows(self.basis, self.payload, self.wavenumber, self.ground, points)
        if self.pose_errors is None:
            return rows.take(self.chosen, axis=2)
        # Samples that share an error do not average it away. Beyond one fringe they measure something new.
        fringes = 3 * vertex_spacings(points, self.basis.points, self.wavenumber, self.ground)
        sharing = np.maximum(np.minimum(self.pose_errors.length_m, fringes) / SAMPLE_SPACING_M, 1)
        relative = sharing * self.pose_errors.relative_variance(points, self.basis.points, self.wavenumber)
        scale = 1 / np.sqrt(1 + relative * np.vecdot(rows, rows).real / self.noise**2)
        return rows.take(self.chosen, axis=2) * scale[..., None].astype(rows.real.dtype)

    def error_and_gradient(self, path: np.ndarray, is_open: np.ndarray) -> tuple[float, np.ndarray]:
        """The far field's relative mean square error, and its derivative by each vertex that `is_open` to the drone."""
        legs = np.diff(path, axis=0)
        lengths = leg_lengths(path) + 1e-12
        density = is_open / (SAMPLE_SPACING_M * self.noise**2)
        weights = density * lengths_by_vertex(path)
        full = self._weighted_rows(path)
        rows = self._in_modes(full)
        error, far_covariance = self._posterior(rows, np.tile(weights, len(full)))

        # A sample a lowers the error at the rate |a S F^H|^2, and moving it changes that rate.
        far_covariance = far_covariance.astype(np.complex64)
        seen = rows @ far_covariance
        rates = np.sum(np.abs(seen.reshape(len(full), len(path), -1)) ** 2, axis=(0, 2))
        pull = (seen.conj() @ blas.ctrmm(1.0, self.modes, far_covariance, lower=1).T).reshape(full.shape)
        step, powers = 0.02 / self.wavenumber, np.vecdot(full, full).real.sum(0)
        gradient = np.zeros(path.shape)
        for axis in np.flatnonzero(np.ptp(path, axis=0) > 1e-9):
            moved = self._weighted_rows(path + step * np.eye(3)[axis]) - full
            slope = 2 * np.einsum("pvn,pvn->v", moved, pull).real
            # The second-order term of the difference is mostly the carrier's, and is taken out.
            carrier = np.vecdot(moved, moved).real.sum(0) / powers
            gradient[:, axis] = -weights * (slope + carrier * rates) / step
        # A longer leg also holds more samples.
        per_metre = rates * density
        per_leg_metre = (per_metre[1:] + per_metre[:-1]) / 2
        return error, gradient - _by_vertex(legs / lengths[:, None] * per_leg_metre[:, None])


def _stand_ins(matrix: np.ndarray, left_over: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns that give each of the others to within a square norm of `left_over`, by pivoted Cholesky.

    The second result is the Cholesky factor of their covariance, when they stand in for independent unit currents.
    """
    factor, pivots, rank, _ = lapack.zpstrf(blas.zherk(1.0, matrix, trans=2), tol=left_over, overwrite_a=1)
    shares = solve_triangular(factor[:rank, :rank], np.triu(factor[:rank]))
    return pivots[:rank] - 1, np.asfortranarray(cholesky(shares @ shares.conj().T, lower=True), np.complex64)


def lengths_by_vertex(path: np.ndarray) -> np.ndarray:
    """The length of route that each vertex stands for."""
    lengths = leg_lengths(path) + 1e-12
    return (np.r_[lengths, 0] + np.r_[0, lengths]) / 2


def _rows(basis: Basis, payload: Payload, wavenumber: float, ground: bool, points: np.ndarray) -> np.ndarray:
    """The signal of each basis function, as (probe, point, unknown)."""
    names = np.repeat(list(payload.probes), len(points))
    poses = ProbePoses.at(names, np.tile(points, (len(payload.probes), 1)), np.tile(np.eye(3), (len(names), 1, 1)))
    matrix = Operator(basis, poses, payload.probes, wavenumber, ground).matrix()
    return matrix.reshape(len(payload.probes), len(points), -1)


def in_view(candidates: np.ndarray, outline: np.ndarray, boresight: np.ndarray, angle_deg: float) -> np.ndarray:
    """The candidates that some ray from the antenna's `outline` reaches within the cone, or all if too few are."""
    seen = np.zeros(len(candidates), bool)
    for point in outline[:: len(outline) // 200 + 1]:
        seen |= unit(candidates - point) @ boresight >= np.cos(np.radians(angle_deg))
    return candidates[seen] if seen.sum() >= 10 else candidates


def _far_rows(
    basis: Basis, wavenumber: float, ground: bool, boresight: np.ndarray, angle_deg: float, count: int
) -> np.ndarray:
    """Both polarisations over the cone, scaled so that their squares sum to one."""
    directions = cap_directions(boresight, count, angle_deg, ground=ground)
    across = frame_about(directions)[:, :2].reshape(-1, 3)
    rows = basis.far_fields(directions.repeat(2, axis=0), across, wavenumber, ground=ground)
    return rows / np.linalg.norm(rows)


def _by_vertex(by_leg: np.ndarray) -> np.ndarray:
    """The derivative by each vertex, from that by each leg's vector."""
    return -np.diff(by_leg, axis=0, prepend=0, append=0)


def _length_cost(path: np.ndarray, spacings: np.ndarray) -> tuple[float, np.ndarray]:
    """The length plus the penalty for turning, and its derivative by each vertex."""
    legs = np.diff(path, axis=0)
    lengths = np.linalg.norm(legs, axis=1, keepdims=True) + 1e-9
    headings, penalties = legs / lengths, _TURN_PENALTY * spacings[1:-1, None]
    cosines = np.sum(headings[1:] * headings[:-1], axis=1, keepdims=True)
    by_leg = headings.copy()
    by_leg[1:] -= penalties * (headings[:-1] - cosines * headings[1:]) / lengths[1:]
    by_leg[:-1] -= penalties * (headings[1:] - cosines * headings[:-1]) / lengths[:-1]
    return float(lengths.sum() + np.sum(penalties * (1 - cosines))), _by_vertex(by_leg)


def vertex_spacings(points: np.ndarray, model_points: np.ndarray, wavenumber: float, ground: bool) -> np.ndarray:
    """A step that samples the field with room to spare: a third of the finest fringe that the sources can make."""
    centre, radius = bounding_sphere(model_points, ground=ground)
    return 2 * np.pi / wavenumber / 3 * np.clip(np.linalg.norm(points - centre, axis=1) / radius, 1, 30)


def refine(
    path: np.ndarray,
    model: ErrorModel,
    surface: ScanSurface,
    obstacles: Obstacles,
    target_db: float,
    progress: Progress,
) -> np.ndarray:
    """Relax a tour by Adam's method, spacing its vertices evenly again after each round, and keep the best step."""

    def spacings_of(points: np.ndarray) -> np.ndarray:
        return vertex_spacings(points, model.basis.points, model.wavenumber, model.ground)

    target, tried = 10 ** (target_db / 10), []
    factor, trim = 1.0 if model.pose_errors is None else _POSE_FACTOR, 1.0
    for done in range(_ROUNDS):
        path = surface.project(_respaced(path, spacings_of(path), _FEWEST_VERTICES))
        spacings, rate = spacings_of(path), 0.13 * (1 - 0.85 * done / (_ROUNDS - 1))
        momentum, power = np.zeros(path.shape), np.zeros(len(path))
        for step in range(1, _STEPS + 1):
            progress("Shaping the route", (done * _STEPS + step) / (_ROUNDS * _STEPS))
            error, by_error = model.error_and_gradient(path, obstacles.allows(path))
            cost, by_cost = _length_cost(path, spacings)
            penalty = max(np.log(error / target), 0) / (2 * factor * _WEIGHT_LIMITS[0])  # for missing the target
            tried.append((np.log(cost) + penalty, path))
            if model.pose_errors is not None:  # `_POSE_FACTOR` is rough, and would leave the route longer than needed
                trim = max(trim * (_TRIM_AIM * target / error) ** _TRIM_RATE, 1.0)
            weight = factor * np.clip(trim * _LENGTH_WEIGHT * (target / error) ** 1.5, *_WEIGHT_LIMITS)
            gradient = by_error / (2 * error) + weight * by_cost / cost
            # Only the part along the surface counts, and at its edge only the part that points inwards.
            nudge = 1e-3 * spacings[:, None] / (np.linalg.norm(gradient, axis=1, keepdims=True) + 1e-300)
            gradient = (path - surface.project(path - nudge * gradient)) / nudge
            momentum, power = 0.7 * momentum + 0.3 * gradient, 0.9 * power + 0.1 * np.sum(gradient**2, axis=1)
            move = momentum / (1 - 0.7**step) / (np.sqrt(power / (1 - 0.9**step))[:, None] + 1e-300)
            moved = surface.project(path - rate * spacings[:, None] * move)
            may_move = obstacles.allows(moved) | ~obstacles.allows(path)
            path = np.where(may_move[:, None], moved, path)
    best = min(tried, key=lambda each: each[0])[1]
    return surface.project(_respaced(best, 1.25 * spacings_of(best), _FEWEST_WAYPOINTS))


def _respaced(path: np.ndarray, spacings: np.ndarray, fewest: int) -> np.ndarray:
    """Vertices about `spacings` apart on a smooth curve through a path. Straight chords would cut its bends."""
    leg_steps = 2 * leg_lengths(path) / (spacings[1:] + spacings[:-1])
    steps = np.r_[0, np.cumsum(leg_steps + 1e-6)]
    count = max(fewest, round(steps[-1]) + 1)
    return CubicSpline(steps, path, bc_type="natural")(np.linspace(0, steps[-1], count))
