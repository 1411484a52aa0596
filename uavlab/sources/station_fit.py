"""A station's fit: each port has its own element, its neighbours, and a weak rest.

The rest has one prior for all ports, so one factorisation eliminates it exactly. That leaves a small system for each
port, whose variances follow MacKay's rule as in `learned_fit`. Variances are stated against the port's noise, and the
shared modes are scaled so that the rest's variance is one.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from ..geometry.dipoles import Dipoles
from ..kernels.threads import map_items, serial_blas
from ..reporting import Progress, no_progress
from .element_modes import ElementModes, ModeFields, driven_currents
from .learned_fit import UNSEEN_FREEDOM, complex_white, equivalent_noise, mackay_factor
from .operator import Operator
from .solution import misfit_db

NEIGHBOURS, _NEIGHBOUR_MODES = 12, 20
"""A port's nearest elements, and their strongest modes, which have variances of their own."""
_HIDDEN_ROWS = 12
_REACH = 2.5
"""In heights of the flight. Further from their element, the modes that are not shared are taken to be zero."""
_QUIETEST = 2e-7
"""The least noise of one row, against a port's power summed over all rows. Single precision holds no less."""
_STARTING_NOISE, _NEIGHBOUR_SHARE = 0.01, 0.003
_UNKNOWN = 1e12
"""The variance of a value that a port lacks."""
_PHASE_STRIDE = 1.5
"""The fit has taken up about a third of an error of the phase."""
_OWN_GROUPS = 4
_COLUMNS_AT_ONCE = 2048


@dataclass(frozen=True)
class _Solved:
    """The coefficients (mode, port, signal) of the shared modes, their part that is the `rest`, and the `own` modes.

    `powers` and `freedom` (port, group) are what MacKay's rule needs. `misses` are each port's errors (row, signal) in
    the rows that were left out.
    """

    shared: np.ndarray
    rest: np.ndarray
    own: np.ndarray
    powers: np.ndarray
    freedom: np.ndarray
    misses: dict[int, np.ndarray]


class StationFit:
    """A fit to `values` (row, port) of unit mean power, in which NaN marks a row that a port lacks.

    It has the attributes and the methods of a `LearnedFit` that a result and its error bars need.

    Attributes
    ----------
    shares
        (port, group): the power of the own element's two driven currents, of any plausible ones and of scattered ones,
        and then of each neighbour's.
    rest
        The power of each other element, against the noise of one row.
    """

    def __init__(
        self,
        operator: Operator,
        modes: ElementModes,
        feet_m: np.ndarray,
        element_of: np.ndarray,
        values: np.ndarray,
        neighbours: int,
        progress: Progress = no_progress,
    ) -> None:
        self.modes, self.feet_m, self.element_of = modes, feet_m, element_of
        reach_m = _REACH * float(np.median(operator.poses.positions_m[..., 2]))
        self.fields = fields = ModeFields.of(operator, modes, feet_m, reach_m, progress)
        self.present = ~np.isnan(values)
        self._values = (values if self.present.all() else np.nan_to_num(values)).astype(np.complex64, copy=False)
        progress("Summing the normal matrix", 0.0)
        gram = blas.cherk(1.0, fields.shared.T).conj()
        self._gram = gram + np.triu(gram, 1).conj().T
        self._crosses = fields.crosses(operator.poses.positions_m[:, 0])
        self._own_grams = [each.conj().T @ each for each in fields.own]
        self._projected = self._project(self._values[..., None])

        # With this power a mode gives a signal of unit mean power.
        self._unit = len(values) / float(np.median(self._gram.diagonal().real[:: modes.shared]))
        self._quietest = _QUIETEST * len(values)
        distances_m, self._nearest = KDTree(feet_m).query(feet_m, np.arange(1, min(neighbours + 1, len(feet_m)) + 1))
        falls = (np.median(distances_m[:, 1:2]) / distances_m[:, 1:]) ** 2 if neighbours else distances_m[:, 1:]
        own = [1.0, 1.0, *[_NEIGHBOUR_SHARE if modes.driven.any() else 1.0] * 2]
        self.shares = np.hstack([np.tile(own, (len(element_of), 1)), _NEIGHBOUR_SHARE * falls[element_of]])
        self.noise = np.full(len(element_of), max(_STARTING_NOISE, self._quietest))
        self.rest = _NEIGHBOUR_SHARE / self.noise[0] / (1 + neighbours)

    def start_like(self, other: "StationFit") -> None:
        """With the variances of the usual port of an `other` fit, which has as many neighbours."""
        noise = max(float(np.median(other.noise)), self._quietest)
        self.shares[:], self.noise[:] = np.median(other.shares, axis=0), noise
        self.rest = other.rest * np.median(other.noise) / noise

    def _project(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products (mode, port, signal) of `signals` with the shared modes' fields, and with the ports' own."""
        fields = self.fields
        shared = blas.cgemm(1.0, signals.reshape(len(signals), -1).T, fields.shared.T, trans_b=2).T
        own = [
            fields.own[each].conj().T @ signals[fields.near[each], port] for port, each in enumerate(self.element_of)
        ]
        return shared.reshape(-1, *signals.shape[1:]), np.stack(own, axis=1)

    def _by_element(self, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A `matrix` (shared, shared) times each element's part of `columns` (element x shared mode, ...)."""
        return (matrix @ columns.reshape(len(self.feet_m), len(matrix), -1)).reshape(columns.shape)

    def fit(self, *, learns: bool = False) -> None:
        """Fit the values at the present variances. With `learns`, `learn` may follow."""
        turn, levels, _ = np.linalg.svd(self.modes.scattered)  # so that the strongest modes come first
        self._root = turn * levels * np.sqrt(self.rest * self._unit)
        self._whitening, self.residual = np.zeros((2, 0, 0), np.complex64)  # their memory is needed first
        root = self._root.astype(np.complex64)
        scaled = (self._by_element(root.conj().T, self._gram).reshape(-1, len(root)) @ root).reshape(self._gram.shape)
        scaled[np.diag_indices(len(scaled))] += 1
        scaled = np.conjugate(scaled, out=scaled).T  # the same matrix, in Fortran's order
        factor = scipy.linalg.cholesky(scaled, lower=True, overwrite_a=True, check_finite=False)
        self._whitening = lapack.ctrtri(factor, lower=1, overwrite_c=1)[0]
        self._solved = self._solve(self._values[..., None], self._projected, self.present, learns=learns)
        self.residual = self._signals(self._solved)[..., 0]
        np.subtract(self._values, self.residual, out=self.residual)
        self.residual *= self.present

    def learn_and_fit(self, steps: int, progress: Progress = no_progress, *, is_unlocked: bool = False) -> None:
        """Fit the values after so many `steps` of MacKay's rule."""
        for done in range(steps):
            progress("Learning the sources' prior", done / steps)
            self.fit(learns=True)
            self.learn()
            if is_unlocked:
                self._turn_phase()
        self.fit()

    def _turn_phase(self) -> None:
        """Take out the phase by which all ports' values lead the fit in each row.

        Self-calibration has judged it by the nearest elements alone, without what the further ones scatter.
        """
        fitted = (self._values - self.residual) / self.noise.astype(np.float32)
        leads = np.angle(np.vecdot(fitted, self._values))
        self._values = self._values * np.exp(-1j * _PHASE_STRIDE * leads)[:, None]
        self._projected = self._project(self._values[..., None])

    def _whitened(self, products: np.ndarray) -> np.ndarray:
        """Some fields' `products` (shared mode, ...) with the shared modes', divided by the Cholesky factor."""
        scaled = self._by_element(self._root.conj().T.astype(np.complex64), products).reshape(len(products), -1)
        whitened = blas.ctrmm(1.0, self._whitening, scaled.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        return whitened.T.reshape(products.shape)

    @property
    def fitted(self) -> np.ndarray:
        """(row, port). It is not kept, as it is as large as the samples."""
        return self._signals(self._solved)[..., 0]

    def _signals(self, solved: _Solved) -> np.ndarray:
        return self.fields.forward(solved.shared, solved.own, self.element_of)

    def _own_roots(self) -> list[np.ndarray]:
        """The roots (mode, any) of the covariances of a port's own element, group by group."""
        modes = self.modes
        scattered = np.pad(modes.scattered, ((0, modes.count - modes.shared), (0, 0)))
        return [modes.driven[:, :1], modes.driven[:, 1:], modes.plausible, scattered]

    def _solve(
        self, signals: np.ndarray, projected: tuple[np.ndarray, np.ndarray], kept: np.ndarray, *, learns: bool = False
    ) -> _Solved:
        """Every port's coefficients for the `signals` that were `projected`, of which only the `kept` values count.

        A value that is left out gets an unknown of its own, with no prior.
        """
        count, few = self.modes.shared, min(self.modes.shared, _NEIGHBOUR_MODES)
        whitened, own = self._whitened(projected[0]), np.empty(projected[1].shape, complex)
        of_neighbours = count * self._nearest[:, 1:, None] + np.arange(few)
        of_own = np.arange(len(whitened)).reshape(-1, count)
        locals_ = np.hstack([of_neighbours.reshape(len(of_own), -1), of_own])
        others, mine = slice(of_neighbours[0].size), slice(of_neighbours[0].size, locals_.shape[1] + len(own))
        local_parts = np.empty((locals_.shape[1], *own.shape[1:]), complex)
        (powers, freedom), misses = np.zeros((2, *self.shares.shape)), {}
        scaling = scipy.linalg.block_diag(np.linalg.inv(self._root), np.eye(len(own)))
        own_groups = np.array([root @ root.conj().T for root in map(scaling.__matmul__, self._own_roots())])

        def solve_element(item: tuple[int, np.ndarray, np.ndarray]) -> None:
            element, lacking, crosses = item
            columns = np.vstack([-self._whitening.T[locals_[element]], crosses.T])
            adjoint = columns.conj()
            gram = self._local_gram(element, len(local_parts), lacking) - adjoint @ columns.T
            for port in np.flatnonzero(self.element_of == element).tolist():
                used = np.r_[: mine.stop, mine.stop + np.flatnonzero(~kept[lacking, port])]
                ratios, matrix = self.shares[port] * self._unit / self.noise[port], gram[np.ix_(used, used)]
                variances = np.full(len(used), _UNKNOWN)
                variances[others] = np.repeat(ratios[_OWN_GROUPS:], few) / (self.rest * self._unit)
                of_mine = np.tensordot(ratios[:_OWN_GROUPS], own_groups, 1)
                system = matrix * variances
                system[:, mine] = matrix[:, mine] @ of_mine
                system[np.diag_indices(len(used))] += 1
                right = -(adjoint @ whitened[:, port]).astype(complex)
                right[len(local_parts) :] += np.vstack([projected[1][:, port], signals[lacking, port]])
                both = np.linalg.solve(system, np.hstack([right[used], matrix[:, : mine.stop * learns]]))
                pulls, determined = np.hsplit(both, [right.shape[1]])
                found = np.zeros(right.shape, complex)
                found[used] = variances[:, None] * pulls
                found[mine] = of_mine @ pulls[mine]
                whitened[:, port] -= columns.T @ found.astype(np.complex64)
                local_parts[:, port], own[:, port], misses[port] = np.split(found[used], [len(local_parts), mine.stop])
                if learns:
                    pull = pulls[:, 0] / np.sqrt(self.noise[port])
                    for total, each in ((powers, np.outer(pull, pull.conj())), (freedom, determined)):
                        by_group = ratios[:_OWN_GROUPS] * np.einsum("gij,ji->g", own_groups, each[mine, mine])
                        by_neighbour = (variances[others] * each.diagonal()[others]).reshape(-1, few).sum(1)
                        total[port] = np.r_[by_group, by_neighbour].real

        for some in self._whitened_crosses(kept):
            with serial_blas():
                list(map_items(solve_element, some))
        flat = np.conjugate(whitened, out=whitened).reshape(len(whitened), -1)
        flat = blas.ctrmm(1.0, self._whitening, flat.T, side=1, lower=1, overwrite_b=1).T  # by the factor's adjoint
        shared = flat.conj().reshape(whitened.shape)
        rest = shared.copy()
        rest[locals_[self.element_of].T, np.arange(len(self.noise))] -= local_parts
        return _Solved(self._by_element(self._root.astype(np.complex64), shared), rest, own, powers, freedom, misses)

    def _whitened_crosses(self, kept: np.ndarray) -> Iterator[list[tuple[int, np.ndarray, np.ndarray]]]:
        """For some elements at a time: the rows that their ports lack, and the whitened products (shared mode, unknown)
        of the shared modes' fields with those of their own modes and of those rows.
        """
        elements, is_left_out = np.unique(self.element_of), ~kept.T
        lacking = {each: np.flatnonzero(is_left_out[self.element_of == each].any(0)) for each in elements}
        sizes = np.array([self._crosses.shape[1] + len(lacking[each]) for each in elements])
        groups = np.cumsum(sizes) // _COLUMNS_AT_ONCE
        for group in np.unique(groups):
            some = elements[groups == group]
            rows = np.vstack([np.vstack([self._crosses[each], self.fields.shared[lacking[each]]]) for each in some])
            crosses = np.hsplit(self._whitened(rows.conj().T), np.cumsum(sizes[groups == group])[:-1])
            yield [(each, lacking[each], own) for each, own in zip(some, crosses, strict=True)]

    def _local_gram(self, element: int, local_count: int, lacking: np.ndarray) -> np.ndarray:
        """Of an element's local shared modes, own modes and lacking rows, before the rest is eliminated."""
        fields = self.fields
        at_lacking = np.zeros((len(lacking), fields.own[element].shape[1]), complex)
        _, among_lacking, among_near = np.intersect1d(lacking, fields.near[element], return_indices=True)
        at_lacking[among_lacking] = fields.own[element][among_near]
        gram = np.block([[self._own_grams[element], at_lacking.conj().T], [at_lacking, np.eye(len(lacking))]])
        return scipy.linalg.block_diag(np.eye(local_count), gram)

    def _own_coefficients(self) -> np.ndarray:
        """(mode, port): on each port's own element."""
        ports = range(len(self.noise))
        shared = self._solved.shared.reshape(len(self.feet_m), -1, len(ports))[self.element_of, :, ports]
        return np.vstack([shared.T, self._solved.own[..., 0]])

    def own_currents(self) -> np.ndarray:
        """(mode, port): the root of the covariance of the currents on a port's own element."""
        return self._own_coefficients() * np.sqrt(self.port_weights / self._unit)

    def unusual_shares(self) -> np.ndarray:
        """(port,): the share of the power on its own element that the usual driven currents do not hold."""
        own = self._own_coefficients()
        usual = np.linalg.norm(self.modes.driven.conj().T @ own, axis=0)
        return 1 - (usual / np.maximum(np.linalg.norm(own, axis=0), 1e-300)) ** 2

    def scattered_currents(self, elements: np.ndarray) -> np.ndarray:
        """(element, shared mode, port): the coefficients on some `elements`, which are zero on the port's own."""
        currents = self._solved.shared.reshape(len(self.feet_m), self.modes.shared, -1)[elements]
        return currents * (elements[:, None, None] != self.element_of)

    @property
    def port_weights(self) -> np.ndarray:
        """(port,): its say in what all ports share. They sum to one."""
        weights = np.minimum(np.median(self.noise) / self.noise, 1)
        return weights / weights.sum()

    def learn(self) -> None:
        """One step of MacKay's rule for the ports' shares and the rest's covariance, and the noise anew."""
        solved, count, elements = self._solved, self.modes.shared, len(self.feet_m)
        by_element = self._whitening.T.reshape(elements, count, -1)
        determined = np.eye(count) - np.array([each.conj() @ each.T for each in by_element])
        is_rest = np.ones((elements, len(self.noise)))
        is_rest[self._nearest[self.element_of].T, np.arange(len(self.noise))] = 0
        rest = solved.rest.reshape(elements, count, -1) * (is_rest / np.sqrt(self.noise))[:, None]
        unseen = UNSEEN_FREEDOM * np.eye(count)
        powers = np.sum(rest @ rest.conj().swapaxes(1, 2), axis=0) + unseen
        levels, turn = np.linalg.eigh(np.tensordot(is_rest.sum(1), determined, 1) + unseen)
        undone = turn / np.sqrt(levels) @ turn.conj().T
        root = self._root @ undone @ np.linalg.cholesky(powers)

        driven = driven_currents(self.own_currents())
        usual_noise = np.median(self.noise)
        self.shares = self.shares * mackay_factor(solved.powers, solved.freedom)
        self.shares[:, :2] = 1
        self.modes = replace(self.modes, scattered=root / np.linalg.norm(root), driven=driven)
        used = np.trace(determined.sum(0)).real + solved.freedom[:, :_OWN_GROUPS].sum(1)
        self.noise = np.maximum(equivalent_noise(self.residual, self.present, used)[1], self._quietest)
        self.rest = np.linalg.norm(root) ** 2 / self._unit * usual_noise / np.median(self.noise)

    @property
    def damping(self) -> float:
        """The median port's noise against its power summed over the rows: Tikhonov's damping, in effect."""
        return float(np.median(self.noise)) / len(self.present)

    def _solved_for(self, signals: np.ndarray) -> _Solved:
        if not self.present.all():
            signals = signals * self.present[..., None]
        return self._solve(signals, self._project(signals.astype(np.complex64, copy=False)), self.present)

    def _functions(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The coefficients (function, port, signal) of the modes' basis at all the feet."""
        currents, count = self.modes.currents.astype(np.complex64), self.modes.shared
        by_element = currents[:, :count] @ shared.reshape(len(self.feet_m), count, -1).astype(np.complex64)
        by_element = by_element.reshape(*by_element.shape[:2], *shared.shape[1:])
        by_element[self.element_of, :, range(len(self.element_of))] += currents[:, count:] @ own.swapaxes(0, 1)
        return by_element.reshape(-1, *shared.shape[1:])

    def coefficients(self, signals: np.ndarray | None = None) -> np.ndarray:
        """The sources (function, port, signal) that are fitted to `signals`, or else to the values."""
        solved = self._solved if signals is None else self._solved_for(signals)
        return self._functions(solved.shared, solved.own)

    def absorbed(self, signals: np.ndarray) -> np.ndarray:
        """What the fit takes of `signals` (row, port, signal) for the sources' own field."""
        return self._signals(self._solved_for(signals))

    def left_over(self, signals: np.ndarray) -> np.ndarray:
        """What `signals` (row, port, signal) add to the residual."""
        return (signals - self.absorbed(signals)) * self.present[..., None]

    def scattered_field(self, points_m: np.ndarray, wavenumber: float, reach_m: float) -> np.ndarray:
        """(port, point, 6): E and eta H of the currents on the other elements, within `reach_m` of any point."""
        near = np.flatnonzero(KDTree(points_m[:, :2]).query(self.feet_m[:, :2])[0] < reach_m)
        dipoles = self.modes.basis.dipoles(self.modes.currents[:, : self.modes.shared]).with_images()
        fields = dipoles.near_field((points_m - self.feet_m[near, None]).reshape(-1, 3), wavenumber, single=True)
        fields = fields.reshape(len(fields), len(near), len(points_m), 6)
        return np.tensordot(self.scattered_currents(near), fields, ((1, 0), (0, 1)))

    def own_dipoles(self, ports: np.ndarray) -> Dipoles:
        """The currents on the element of some `ports`, with its foot at the origin."""
        return self.modes.basis.dipoles(self.modes.currents @ self._own_coefficients()[:, ports])

    def prediction_error_db(self) -> np.ndarray:
        """(port,): on the stretch of track where it is heard best, when that is left out of the fit."""
        kept, errors_db = self.present.copy(), np.empty(len(self.noise))
        for port, strongest in enumerate(np.abs(self._values - self.residual).argmax(0)):
            kept[max(strongest - _HIDDEN_ROWS // 2, 0) : strongest + _HIDDEN_ROWS // 2, port] = False
        for port, misses in self._solve(self._values[..., None], self._projected, kept).misses.items():
            rows = np.flatnonzero(~kept[:, port])
            values = np.where(self.present[rows, port], self._values[rows, port], np.nan)[:, None]
            errors_db[port] = misfit_db(values - misses, values)[0]
        return errors_db

    def forget_samples(self) -> None:
        """Free the memory of all but the fitted sources."""
        del self.fields, self.residual, self._values, self._gram, self._crosses, self._whitening

    def of_ports(self, ports: slice) -> "StationFit":
        """The same fit for some of its ports, to solve for other signals."""
        some, solved = copy.copy(self), self._solved
        some.element_of, some.shares, some.noise = self.element_of[ports], self.shares[ports], self.noise[ports]
        some.present, some.residual = self.present[:, ports], self.residual[:, ports]
        some._solved = replace(solved, shared=solved.shared[:, ports], own=solved.own[:, ports])
        return some

    def without_noise(self) -> "StationFit":
        """The fit that samples with the least noise would get, under the same prior."""
        quiet = copy.copy(self)
        quiet.noise = np.full(len(self.noise), self._quietest)
        quiet.rest = self.rest * np.median(self.noise) / self._quietest
        quiet.fit()
        return quiet

    def random_sources(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the prior (function, port, draw), and their signals (row, port, draw)."""
        modes, ports = self.modes, np.arange(len(self.noise))
        variances = np.tile(self.noise, (len(self.feet_m), modes.shared, 1))
        of_neighbours = self.shares[:, _OWN_GROUPS:, None] / self.rest
        variances[self._nearest[self.element_of, 1:], :_NEIGHBOUR_MODES, ports[:, None]] += of_neighbours
        scaled = np.sqrt(variances).reshape(-1, len(ports), 1) * complex_white(rng, len(self._gram), len(ports), count)
        shared, own = self._by_element(self._root, scaled), np.zeros((len(ports), modes.count, count), complex)
        for shares, root in zip(self.shares.T, self._own_roots(), strict=False):
            draws = root @ complex_white(rng, len(ports), root.shape[1], count)
            own += np.sqrt(shares * self._unit)[:, None, None] * draws
        shared[modes.shared * self.element_of[:, None] + np.arange(modes.shared), ports[:, None]] += own[
            :, : modes.shared
        ]
        own = own[:, modes.shared :].swapaxes(0, 1)
        return self._functions(shared, own), self.fields.forward(shared, own, self.element_of)
