"""The Gauss-Newton equations of the terms' coefficients, with every channel's sources projected out.

The matrix is never formed. It is J' (I - H) J + W' W, for the Jacobian J, the sources' hat matrix H and the prior's
whitening W. Without H it is sparse, and that one preconditions block conjugate gradients.
"""

import abc
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..kernels.row_products import add_normal_product, add_transposed, signals_of
from ..kernels.threads import map_items, map_slices, thread_count
from ..sources.learned_fit import complex_white
from .model import Block, Model
from .terms import ChannelTerm, Effect, SharedTerm, Term

_MOST_ITERATIONS = 100
"""The slowest solve met, for 16 ports on soil, takes about 40."""
_TASKS = 4
"""Of a station's blocks. Each task sums over all rows, which should be a small part of its work."""

_Vectors = tuple[np.ndarray, np.ndarray]
"""The shared effects (row, effect, vector), and the channels' own coefficients (channel, function, vector)."""
_Adding = Callable[[int, slice, _Vectors], None]
"""Adds the part of some channels of a block to sums, of which it is given those channels' own."""


class _Equations(abc.ABC):
    """A matrix that is known by its products, and its solver."""

    size: int

    @abc.abstractmethod
    def times(self, vectors: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def approximate_matrix(self) -> scipy.sparse.sparray: ...

    @abc.abstractmethod
    def last_rows(self) -> np.ndarray:
        """(coefficient,): the last row that each touches, or infinity for a constant."""

    def solve(self, gradients: np.ndarray, tolerance: float) -> np.ndarray:
        """Stops when two iterations running add less than the share `tolerance` to each solution's squared length."""
        order = np.argsort(self.last_rows(), kind="stable")  # it keeps the factor sparse
        places = np.argsort(order)
        approximate = scipy.sparse.csc_array(self.approximate_matrix())[order][:, order]
        factor = splu(approximate, "NATURAL", 0.0, options={"SymmetricMode": True})
        solutions, left, lengths = np.zeros(gradients.shape), gradients.copy(), np.zeros(gradients.shape[1])
        directions, images = np.zeros((2, 0, self.size))
        slow = np.zeros(gradients.shape[1], int)
        for _ in range(_MOST_ITERATIONS):
            fresh = factor.solve(left[order][:, slow < 2])[places].T
            fresh -= fresh @ images.T @ directions
            fresh /= np.maximum(np.linalg.norm(fresh, axis=1, keepdims=True), 1e-300)
            fresh_images = self.times(fresh.T).T
            scale = 1 / np.sqrt(np.maximum(np.abs(np.vecdot(fresh, fresh_images)), 1e-300))
            energies, mixes = np.linalg.eigh(fresh @ fresh_images.T * np.outer(scale, scale))
            kept = energies > 1e-5  # below that, single precision cannot tell the directions apart
            mixes = (mixes[:, kept] / np.sqrt(energies[kept])).T * scale
            fresh, fresh_images = mixes @ fresh, mixes @ fresh_images
            amounts = fresh @ left
            solutions += fresh.T @ amounts
            left -= fresh_images.T @ amounts
            directions, images = np.vstack([directions, fresh]), np.vstack([images, fresh_images])
            lengths += (added := np.sum(amounts**2, axis=0))
            slow = np.where(added <= tolerance * lengths, slow + 1, 0)
            if slow.min() >= 2:
                break
        return solutions


class NormalEquations(_Equations):
    """For the `terms` of a `model` as it stands. Vectors of coefficients are (coefficient, vector).

    Signals are lists by block of (row, channel, vector), scaled so that their real and imaginary parts have unit noise.
    """

    def __init__(self, model: Model, terms: Sequence[Term]) -> None:
        self.model = model
        shared = [term for term in terms if isinstance(term, SharedTerm)]
        self._own = [term for term in terms if isinstance(term, ChannelTerm)]
        self.terms: list[Term] = [*shared, *self._own]
        self.columns, self.size = _columns_of(self.terms), sum(term.values.size for term in self.terms)
        self._shared_size = sum(term.values.size for term in shared)
        self.whitening = scipy.sparse.block_diag([term.whitening() for term in self.terms], "csr")
        self._effects = sorted({effect for term in shared for effect in term.effects})
        design = [term.design(model.logged, model.effect_count) for term in shared]
        used = (model.effect_count * np.arange(len(model.phase))[:, None] + np.array(self._effects, int)).ravel()
        self.design = scipy.sparse.hstack(design, "csr")[used] if shared else scipy.sparse.csr_array((0, 0))
        self.design.eliminate_zeros()
        # (channel, function): where the coefficients of each channel's own terms stand.
        own = [self.columns[term].reshape(term.values.shape) for term in self._own]
        self._own_columns = np.hstack([np.zeros((len(model.rows.peaks), 0), int), *own])
        self._jacobians = list(map_items(self._jacobian, model.blocks))

    def _jacobian(self, block: Block) -> np.ndarray:
        """As the kernels take it: by the shared effects, and then by the coefficients of the channels' own terms."""
        changes = [block.changes_by(term) * term.channels[block.channels, None] for term in self._own]
        joined = np.concatenate([block.sensitivities()[..., self._effects], *changes], axis=2, dtype=np.complex64)
        joined *= (block.fit.present * _unit_noise(block))[..., None].astype(np.float32)
        return np.ascontiguousarray(joined[..., None].view(np.float32).transpose(1, 3, 2, 0))

    def _effects_of(self, vectors: np.ndarray) -> _Vectors:
        shared = (self.design @ vectors[: self._shared_size]).astype(np.float32, order="C")
        shape = len(self.model.phase), len(self._effects), vectors.shape[1]
        return shared.reshape(shape), vectors[self._own_columns].astype(np.float32, order="C")

    def left_over(self, vectors: np.ndarray) -> list[np.ndarray]:
        """(I - H) J: what the changes `vectors` of the coefficients do to the residual."""
        shared, own = self._effects_of(vectors)

        def left_in(index: int) -> np.ndarray:
            block = self.model.blocks[index]
            signals = signals_of(self._jacobians[index], block.rows, shared, own[block.channels])
            return block.fit.left_over(signals.transpose(2, 0, 1))

        return list(map_items(left_in, range(len(self.model.blocks))))

    def _summed(self, add: _Adding, count: int, channels_at_once: int | None = None) -> np.ndarray:
        """(coefficient, vector): the sum of `count` vectors over all blocks, whose channels may go in runs."""
        blocks, step = self.model.blocks, channels_at_once or len(self._own_columns)
        runs = [
            (index, slice(first, first + step))
            for index, block in enumerate(blocks)
            for first in range(0, len(block.channels), step)
        ]
        own = np.zeros((*self._own_columns.shape, count), np.float32)

        def sum_runs(some: slice) -> np.ndarray:
            shared = np.zeros((len(self.model.phase), len(self._effects), count), np.float32)
            for index, run in runs[some]:
                channels = blocks[index].channels[run]
                add(index, run, (shared, of_channels := own[channels]))
                own[channels] = of_channels
            return shared

        vectors, shared = np.zeros((self.size, count)), sum(map_slices(sum_runs, len(runs), -(-len(runs) // _TASKS)))
        vectors[: self._shared_size] = self.design.T @ np.reshape(shared, (-1, count))
        vectors[self._own_columns] = own
        return vectors

    def _transposed(self, signals_in: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """The real part of the Jacobian's conjugate transpose, times the `count` signals in each block."""

        def add(index: int, _: slice, sums: _Vectors) -> None:
            signals = np.ascontiguousarray(signals_in(index).transpose(1, 2, 0), np.complex64)
            add_transposed(self._jacobians[index], self.model.blocks[index].rows, signals, *sums)

        return self._summed(add, count)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        shared, own = self._effects_of(vectors)

        def add(index: int, run: slice, sums: _Vectors) -> None:
            block, jacobian = self.model.blocks[index], self._jacobians[index]
            effects = shared, own[block.channels[run]]
            add_normal_product(jacobian[run], block.rows, block.fit.modes, block.fit.hats[run], effects, sums)

        products = self._summed(add, vectors.shape[1], -(-len(self._own_columns) // thread_count()))
        return products + self.whitening.T @ (self.whitening @ vectors)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([term.values.ravel() for term in self.terms])

    @property
    def residuals(self) -> list[np.ndarray]:
        return [block.fit.residual * _unit_noise(block) for block in self.model.blocks]

    def gradient(self) -> np.ndarray:
        """(coefficient,): of the logarithm of the posterior, with the sources integrated out.

        A level that weakens the sources would please their prior. The leverage of each row offsets just that.
        """
        residuals = self.residuals
        gradient = self._transposed(lambda index: residuals[index][..., None], 1)[:, 0]
        if Effect.LEVEL in self._effects:
            by_effect = np.zeros((len(self.model.phase), len(self._effects)))
            for block in self.model.blocks:
                flights = np.unique(self.model.received.flights[block.rows], return_inverse=True)[1]
                pulls, leverage = (
                    (block.signals.conj() * block.fit.residual).real @ _unit_noise(block) ** 2,
                    block.fit.leverage(),
                )
                shares = np.bincount(flights, pulls) / np.bincount(flights, leverage)
                by_effect[block.rows, self._effects.index(Effect.LEVEL)] += leverage * shares[flights]
            gradient[: self._shared_size] -= self.design.T @ by_effect.ravel()
        return gradient - self.whitening.T @ (self.whitening @ self.values)

    def random_gradients(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(coefficient, draw), with the matrix for their covariance. Their solutions are draws of the posterior."""
        generators = rng.spawn(len(self.model.blocks))

        def signals_in(index: int) -> np.ndarray:
            block, own = self.model.blocks[index], generators[index]
            sources = block.fit.random_sources(own, count)[1] * _unit_noise(block)[:, None].astype(np.float32)
            return block.fit.left_over(sources + np.float32(2**0.5) * complex_white(own, *sources.shape))

        return self._transposed(signals_in, count) + self.whitening.T @ rng.standard_normal((self.size, count))

    def approximate_matrix(self) -> scipy.sparse.sparray:
        """At fixed sources, and without what ties the channels' own terms to the shared ones."""
        count, effects = len(self.model.phase), len(self._effects)
        channels, functions = self._own_columns.shape
        by_row, by_channel = np.zeros((count, effects, effects)), np.zeros((channels, functions, functions))
        for block, jacobian in zip(self.model.blocks, self._jacobians, strict=True):
            shared = jacobian[:, :, :effects].reshape(2 * len(jacobian), effects, len(block.rows)).T.astype(float, "C")
            by_row[block.rows] += shared @ shared.swapaxes(1, 2)
            own = jacobian[:, :, effects:]
            by_channel[block.channels] = np.sum(own @ own.swapaxes(2, 3), axis=1)
        matrix = self.whitening.T @ self.whitening
        if effects:
            rows = scipy.sparse.bsr_array((by_row, np.arange(count), np.arange(count + 1))).tocsr()
            shared = self.design.T @ (rows @ self.design)
            shared.resize(matrix.shape)
            matrix += shared
        where = np.broadcast_arrays(self._own_columns[:, :, None], self._own_columns[:, None])
        return matrix + scipy.sparse.coo_array((by_channel.ravel(), [each.ravel() for each in where]), matrix.shape)

    def last_rows(self) -> np.ndarray:
        last_rows, design = np.full(self.size, np.inf), self.design.tocoo()
        touched = np.zeros(self._shared_size)
        np.maximum.at(touched, design.col, design.row // max(len(self._effects), 1))
        for term, columns in self.columns.items():
            if isinstance(term, SharedTerm) and term.varies:
                last_rows[columns] = touched[columns]
        return last_rows


class JointEquations(_Equations):
    """Those of several tones. A term that they share is in each part, and so its prior counts once for each.

    That is meant. The tones' noise is independent, but what the model lacks is much the same for all of them.
    """

    def __init__(self, parts: Sequence[NormalEquations]) -> None:
        terms = list(dict.fromkeys(term for part in parts for term in part.terms))
        self.columns, self.size = _columns_of(terms), sum(term.values.size for term in terms)
        every = scipy.sparse.eye_array(self.size, format="csr")
        self._parts = {part: every[np.concatenate([self.columns[term] for term in part.terms])] for part in parts}

    def gradient(self) -> np.ndarray:
        return np.sum([pick.T @ part.gradient() for part, pick in self._parts.items()], axis=0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum([pick.T @ part.times(pick @ vectors) for part, pick in self._parts.items()], axis=0)

    def approximate_matrix(self) -> scipy.sparse.sparray:
        return sum(pick.T @ part.approximate_matrix() @ pick for part, pick in self._parts.items())

    def last_rows(self) -> np.ndarray:
        return np.max([pick.T @ (part.last_rows() / len(part.model.phase)) for part, pick in self._parts.items()], 0)


def _columns_of(terms: Sequence[Term]) -> dict[Term, np.ndarray]:
    edges = np.cumsum([0, *(term.values.size for term in terms)])
    return {term: np.arange(*edge) for term, edge in zip(terms, itertools.pairwise(edges), strict=True)}


def _unit_noise(block: Block) -> np.ndarray:
    """(channel,): the factor that gives the real and the imaginary part of the noise a variance of one."""
    return np.sqrt(2 / block.fit.variances.noise)
