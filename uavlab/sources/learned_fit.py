"""Each channel's most probable sources under a Gaussian prior, whose variances are learned from the samples.

All channels share one operator, which is reduced to its strongest modes. The variances follow MacKay's rule: each
is scaled by the power that the fit puts into its functions, over the number of them that the data determine.
"""

import copy
import operator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..kernels.threads import map_items, parallel_blas
from ..memory import Cost
from .prior import SourcePrior

UNSEEN_FREEDOM = 0.3
"""In degrees of freedom. A variance that the data determine less than this keeps about its value."""
_LARGEST_STEP = 30.0
"""The factor by which a variance may change at a time."""
_FIRST_SKETCH = 256
"""The fewest random antennas from which the search for the modes starts."""
_UNKNOWNS_A_MODE = 8
"""A scan seldom sees more modes than that."""
_LEFT_OUT = 3.0
"""The power that the modes may miss of a random antenna, against the least noise. Its sources are each channel's
strongest together, so one channel loses far less."""
_SAME_NOISE = 0.3
"""A relative change of the noise below this hardly changes the fit, and is not worth a factorisation."""
_STRIP = 64
"""Columns of a product. Narrower strips would not keep BLAS at full speed."""
_STARTING_NOISE = 0.01
"""Against a channel's power."""


@dataclass
class Variances:
    """What has been learned, for values of unit mean power. It carries over to a fit at other poses.

    Attributes
    ----------
    strengths, profile
        (channel, group), and a factor for each function of each group in turn. Their product is a variance.
    misfit
        (channel,): the power of the errors in the values.
    noise
        (channel,): the white noise that does as much harm. It is larger if neighbouring rows share their errors.
    """

    strengths: np.ndarray
    profile: np.ndarray
    misfit: np.ndarray
    noise: np.ndarray

    @classmethod
    def starting(cls, prior: SourcePrior, matrix: np.ndarray) -> "Variances":
        """With each group at the share of the power that the `prior` gives it."""
        powers = np.mean(np.abs(matrix[:: max(1, len(matrix) // 300)].astype(complex)) ** 2, axis=0)
        axes, profile = prior.axes, []
        for group in prior.groups:
            shape = group.profile * _polarisation_factors(powers[group.functions], axes[group.functions])
            profile.append(shape / max(shape @ powers[group.functions], 1e-300))
        strengths = np.column_stack([group.shares for group in prior.groups])
        return cls(strengths, np.concatenate(profile), *np.full((2, prior.channels), _STARTING_NOISE))


class LearnedFit:
    """A fit by the `matrix` (row, function) of a `prior`'s functions. Values are (row, channel), of unit mean power.

    Attributes
    ----------
    modes
        (row, mode), orthonormal: the fields that the sources can make.
    hats
        (channel, mode, mode): what takes the modes of a channel's values to the fitted ones.
    fitted, residual, present
        (row, channel). The residual is zero where a channel has no value.
    freedom
        (channel,): how many coefficients the data, and not the prior, decide.
    """

    present: np.ndarray

    def __init__(self, matrix: np.ndarray, prior: SourcePrior, variances: Variances, quietest: float) -> None:
        """`quietest` is the least noise that the modes must serve, against the power of the values."""
        self.variances, self._quietest, self._size = variances, quietest, prior.size
        self._functions = np.concatenate([group.functions for group in prior.groups])
        self._group_of = np.repeat(np.arange(len(prior.groups)), [len(group.functions) for group in prior.groups])
        self._labels = _numbered_labels(prior)
        largest = np.zeros(prior.size)
        np.maximum.at(largest, self._functions, variances.strengths.max(0)[self._group_of] * variances.profile)
        self.modes = _strongest_modes(matrix, np.sqrt(largest), quietest)
        with parallel_blas():
            reduced = self.modes.conj().T @ matrix
        self._fields = [reduced[:, group.functions].astype(complex) for group in prior.groups]
        self._covariances = np.empty((len(self._fields), len(reduced), len(reduced)), complex)
        self._used = variances.strengths, np.zeros(0), variances.noise

    @staticmethod
    def cost(rows: int, unknowns: float, channels: int, fits: int = 5) -> Cost:
        """Of finding the modes and so many `fits`."""
        modes = min(rows, unknowns / _UNKNOWNS_A_MODE)
        work = rows * unknowns * (2400 + 30 * modes) + fits * modes**2 * (60 * unknowns + 40 * channels * modes)
        return Cost(12.0 * rows * unknowns + modes**2 * (80 * channels + 1000), work)

    @property
    def damping(self) -> float:
        """The median channel's noise against the summed power of its prior: Tikhonov's damping, in effect."""
        powers = self._used[0] @ np.trace(self._covariances, axis1=1, axis2=2).real
        return float(np.median(self._used[2] / powers))

    def copy(self) -> "LearnedFit":
        """One that can learn and fit without changing this one."""
        other = copy.copy(self)
        other.variances, other._covariances = replace(self.variances), self._covariances.copy()
        return other

    def without_noise(self) -> "LearnedFit":
        """The fit that samples with the least noise would get, under the same prior."""
        quiet = self.copy()
        quiet.variances.noise = np.full(len(self.variances.noise), self._quietest)
        quiet.fit(np.where(self.present, self.fitted, np.nan))
        return quiet

    def fit(self, values: np.ndarray) -> None:
        """Fit `values`, in which NaN marks a row that a channel lacks, at the present variances."""
        variances, present = self.variances, ~np.isnan(values)
        used = variances.strengths, variances.profile, variances.noise
        if has_learned := not all(map(operator.is_, used, self._used)):
            self._invert_covariances()
        self._used = used
        if has_learned or not np.array_equal(present, self.present):
            self.present, self.freedom = present, np.empty(values.shape[1])
            self.hats = np.empty(self._precisions.shape, self.modes.dtype)
            list(map_items(self._find_hat, range(values.shape[1])))
        self._solve(values)

    def _invert_covariances(self) -> None:
        """Of each channel's modes, with its noise."""
        variances, identity = self.variances, np.eye(self.modes.shape[1])

        def sum_covariance(group: int) -> None:
            deviations = np.sqrt(variances.profile[self._group_of == group])
            self._covariances[group] = times_adjoint(self._fields[group] * deviations)

        def invert(channel: int) -> None:
            factor = np.linalg.cholesky(self._precisions[channel] + variances.noise[channel] * identity)
            self._precisions[channel] = times_adjoint(lapack.ztrtri(factor.T, overwrite_c=1)[0].conj(), is_upper=True)

        if variances.profile is not self._used[1]:
            list(map_items(sum_covariance, range(len(self._fields))))
        self._precisions = np.tensordot(variances.strengths, self._covariances.view(float), 1).view(complex)
        list(map_items(invert, range(len(self._precisions))))

    def _find_hat(self, channel: int) -> None:
        """It depends on the rows that the channel lacks."""
        identity = np.eye(self.modes.shape[1])
        hat = identity - self.variances.noise[channel] * self._precisions[channel]
        lacking = self.modes[~self.present[:, channel]].astype(complex)
        if len(lacking) > len(hat):
            hat = np.linalg.solve(identity - hat @ (lacking.conj().T @ lacking), hat)
        elif len(lacking):
            spread = lacking @ hat
            hat += spread.conj().T @ np.linalg.solve(np.eye(len(lacking)) - spread @ lacking.conj().T, spread)
        self.hats[channel] = hat
        self.freedom[channel] = (np.trace(hat) - np.vdot(lacking, lacking @ hat)).real

    def _solve(self, values: np.ndarray) -> None:
        values = np.nan_to_num(values) * self.present
        self.fitted = self.absorbed(values[..., None])[..., 0].astype(complex)
        self.residual = (values - self.fitted) * self.present
        self._weights = self._weights_of(values[..., None], self.fitted[..., None])

    def absorbed(self, signals: np.ndarray) -> np.ndarray:
        """What the fit takes of `signals` (row, channel, signal) for the sources' own field. Gaps must hold zero."""
        coordinates = self.hats @ self._project(signals).swapaxes(0, 1)
        return self._expand(coordinates.swapaxes(0, 1))

    def left_over(self, signals: np.ndarray) -> np.ndarray:
        """What `signals` (row, channel, signal) add to the residual."""
        signals = signals * self.present[..., None]
        return (signals - self.absorbed(signals)) * self.present[..., None]

    def coefficients(self, signals: np.ndarray | None = None) -> np.ndarray:
        """The sources (function, channel, signal) that are fitted to `signals`, or else to the values."""
        weights = self._weights
        if signals is not None:
            signals = signals * self.present[..., None]
            weights = self._weights_of(signals, self.absorbed(signals))
        strengths, profile, _ = self._used
        return self._summed(self._pulls(weights) * (strengths[:, self._group_of] * profile).T[..., None])

    def random_sources(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the prior (function, channel, draw), and their signals (row, channel, draw)."""
        strengths, profile, _ = self._used
        deviations = np.sqrt(strengths[:, self._group_of] * profile).T[..., None]
        sources = deviations * complex_white(rng, *deviations.shape[:2], count)
        coordinates = np.tensordot(np.hstack(self._fields), sources, 1)
        return self._summed(sources), self._expand(coordinates)

    def beyond_modes(self, signals: np.ndarray) -> np.ndarray:
        """What no sources at all could make of `signals` (row, channel, signal), whatever their prior."""
        return (signals - self._expand(self._project(signals))) * self.present[..., None]

    def leverage(self) -> np.ndarray:
        """(row,): the share that a value has in its own fitted one, for the mean channel."""
        return np.vecdot(self.modes, self.modes @ self.hats.mean(0)).real

    def left_out_residual(self, stretches: list[np.ndarray]) -> np.ndarray:
        """(row, channel): the error with which each stretch of rows is predicted from all other rows; else NaN."""
        errors = np.full(self.residual.shape, np.nan, complex)

        def predict(rows: np.ndarray) -> None:
            present = self.present[rows].T[..., None]
            own = (self.modes[rows] * present) @ self.hats @ (self.modes[rows] * present).conj().swapaxes(1, 2)
            errors[rows] = np.linalg.solve(np.eye(len(rows)) - own, self.residual[rows].T[..., None])[..., 0].T

        list(map_items(predict, stretches))
        return np.where(self.present, errors, np.nan)

    def learn_noise(self, other_freedom: np.ndarray | float = 0.0) -> None:
        """Take the noise from the residual. Other unknowns than the sources have used up `other_freedom` rows."""
        self.variances.misfit, noise = equivalent_noise(self.residual, self.present, self.freedom + other_freedom)
        noise = np.maximum(noise, self._quietest)
        if not np.allclose(noise, self.variances.noise, rtol=_SAME_NOISE, atol=0):
            self.variances.noise = noise

    def learn_variances(self) -> None:
        """One step of MacKay's rule, for the groups' strengths and then for each factor of their profile."""
        strengths, profile, _ = self._used
        by_function = strengths[:, self._group_of] * profile
        powers = by_function * np.abs(self._pulls(self._weights)[..., 0].T) ** 2
        group_count, count = len(self._fields), self.modes.shape[1]
        flat = self._precisions.reshape(len(strengths), -1).view(float)

        group_freedom = strengths * (flat @ self._covariances.reshape(group_count, -1).view(float).T)
        pooled = (strengths.T @ flat).view(complex).reshape(-1, count, count)

        def determined(group: int) -> np.ndarray:
            return np.vecdot(self._fields[group].T, (pooled[group] @ self._fields[group]).T).real

        freedom = profile * np.concatenate(list(map_items(determined, range(group_count))))
        group_powers = np.add.reduceat(powers, np.searchsorted(self._group_of, np.arange(group_count)), axis=1)
        changes = mackay_factor(group_powers, group_freedom)
        self.variances.strengths = strengths * changes
        powers = np.sum(powers / changes[:, self._group_of], axis=0)
        for labels in self._labels:
            change = mackay_factor(np.bincount(labels, powers), np.bincount(labels, freedom))[labels]
            profile, powers = profile * change, powers / change
        self.variances.profile = profile

    def _project(self, signals: np.ndarray) -> np.ndarray:
        columns = signals.reshape(len(signals), -1).astype(self.modes.dtype, copy=False)
        return (columns.conj().T @ self.modes).conj().T.reshape(-1, *signals.shape[1:])

    def _expand(self, coordinates: np.ndarray) -> np.ndarray:
        columns = coordinates.reshape(len(coordinates), -1).astype(self.modes.dtype, copy=False)
        return (self.modes @ columns).reshape(-1, *coordinates.shape[1:])

    def _weights_of(self, signals: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """(mode, channel, signal): the signals' coordinates times the inverse of their covariance."""
        filled = np.where(self.present[..., None], signals, fitted)
        return (self._precisions @ self._project(filled).swapaxes(0, 1)).swapaxes(0, 1)

    def _pulls(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([np.tensordot(fields.conj().T, weights, 1) for fields in self._fields])

    def _summed(self, by_group: np.ndarray) -> np.ndarray:
        """Groups may have functions in common, whose coefficients then add."""
        total = np.zeros((self._size, *by_group.shape[1:]), complex)
        for group in range(len(self._fields)):
            total[self._functions[self._group_of == group]] += by_group[self._group_of == group]
        return total


def times_adjoint(matrix: np.ndarray, *, is_upper: bool = False) -> np.ndarray:
    """M M^H, by strips that spare its lower half and the zeros of an upper triangle.

    SciPy's own routines for that would hold up the other threads.
    """
    product, conjugate = np.empty((len(matrix), len(matrix)), matrix.dtype), matrix.conj()
    for start in range(0, len(matrix), _STRIP):
        stop, first = start + _STRIP, start * is_upper
        product[:stop, start:stop] = matrix[:stop, first:] @ conjugate[start:stop, first:].T
        product[start:stop, :start] = product[:start, start:stop].conj().T
    return product


def _polarisation_factors(powers: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(function,): if the probe hardly sees the currents along x or y, they start weak, and so fall towards zero."""
    seen = np.bincount(axes, powers, 6)[:2]
    if not seen.all():
        return np.ones(len(axes))
    return np.r_[(seen / seen.max()) ** 1.5, np.ones(4)][axes]


def _numbered_labels(prior: SourcePrior) -> np.ndarray:
    """(factor, function of each group in turn), such that only functions of one family share a number."""
    families = list(dict.fromkeys(group.family for group in prior.groups))
    return np.hstack([group.labels * len(families) + families.index(group.family) for group in prior.groups])


def equivalent_noise(residual: np.ndarray, present: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `misfit` and the `noise` of `Variances`, from the residual of a fit that has used up `freedom` rows."""
    counts, powers = present.sum(0), np.vecdot(residual.T, residual.T).real.astype(float)
    misfit = powers / np.maximum(counts - freedom, 0.1 * counts + 1)
    correlation = np.clip(np.vecdot(residual[1:].T, residual[:-1].T).real / np.maximum(powers, 1e-300), 0, 0.9)
    return misfit, misfit * (1 + correlation) / (1 - correlation)


def mackay_factor(power: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """For a variance, given the fitted `power` in its units, and the coefficients that the data determine."""
    factor = (power + UNSEEN_FREEDOM) / (np.maximum(freedom, 0) + UNSEEN_FREEDOM)
    return np.clip(factor, 1 / _LARGEST_STEP, _LARGEST_STEP)


def _strongest_modes(matrix: np.ndarray, deviations: np.ndarray, quietest: float) -> np.ndarray:
    """Orthonormal columns that hold the fields of random sources with these `deviations`, down to the noise."""
    rng, (rows, size) = np.random.default_rng(0), matrix.shape
    sketch = np.empty((rows, 0), matrix.dtype)
    with parallel_blas():
        while True:
            count = min(
                max(_FIRST_SKETCH, size // _UNKNOWNS_A_MODE, sketch.shape[1] // 2), min(rows, size) - sketch.shape[1]
            )
            sources = (deviations[:, None] * complex_white(rng, size, count)).astype(matrix.dtype)
            sketch = np.hstack([sketch, matrix @ sources])
            gram = times_adjoint(sketch.conj().T.astype(complex))
            factor, pivots, rank, _ = lapack.zpstrf(gram, tol=_LEFT_OUT * quietest * rows, lower=1)
            if rank < 0.9 * sketch.shape[1] or sketch.shape[1] == min(rows, size):
                break
        chosen = sketch[:, pivots[:rank] - 1].astype(complex)
        modes = chosen @ np.tril(lapack.ztrtri(factor[:rank, :rank], lower=1)[0]).conj().T if rank else chosen
    return np.ascontiguousarray(modes, matrix.dtype)


def complex_white(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Circular Gaussian numbers of unit variance."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / np.float32(np.sqrt(2))
