"""A station's fit: each port has its own element, its neighbours, and a weak rest.

The rest has one prior for all ports, so one factorisation eliminates it exactly. That leaves a small system for each
port, whose variances follow MacKay's rule as in `learned_fit`. Variances are stated against the port's noise, and the
shared modes are scaled so that the rest's variance is one.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from ..kernels.threads import map_items, serial_blas
from ..memory import Cost
from ..reporting import Progress, no_progress
from .element_modes import ElementModes, ModeFields
from .learned_fit import UNSEEN_FREEDOM, complex_white, equivalent_noise, mackay_factor
from .operator import Operator
from .solution import misfit_db

_NEIGHBOURS, _NEIGHBOUR_MODES = 12, 12
"""A port's nearest elements, and their strongest modes, which have variances of their own."""
_PILOT_UNKNOWNS, _PILOT_PORTS_SHARE, _PILOT_STEPS = 1200, 0.4, 6
"""The modes are learned on the elements under the scan's middle, from the ports of the innermost."""
_FEWEST_PILOTS, _FEWEST_PILOT_ROWS = 14, 500
_STEPS = 2
"""Of MacKay's rule for the whole station. One leaves tall elements about a decibel worse."""
_LOST_SHARE = 2e-4
"""Of a port's power, in the modes that are not shared."""
_MOST_UNKNOWNS = 6000
"""Shared modes of all elements together. They take 5 GB for the flight over a station."""
_HIDDEN_ROWS = 20
_REACH, _BEYOND_REACH = 2.5, 0.2
"""In heights of the flight, and the share of a weak mode's power on the scan that lies further from its element."""
_QUIETEST = 2e-7
"""The least noise of one row, against a port's power summed over all rows. Single precision holds no less."""
_STARTING_NOISE, _NEIGHBOUR_SHARE = 0.01, 0.003
_UNKNOWN = 1e12
"""The variance of a value that a port lacks."""
_OWN_GROUPS = 4


@dataclass(frozen=True)
class _Solved:
    """The coefficients (mode, port, signal) of the shared modes, their part that is the `rest`, and the `own` modes.

    `powers` and `freedom` (port, group) are what MacKay's rule needs.
    """

    shared: np.ndarray
    rest: np.ndarray
    own: np.ndarray
    powers: np.ndarray
    freedom: np.ndarray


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
        self._values = np.where(self.present, values, 0).astype(np.complex64, copy=False)
        progress("Summing the normal matrix", 0.0)
        gram = blas.cherk(1.0, fields.shared.T).conj()
        self._gram = gram + np.triu(gram, 1).conj().T
        self._crosses = {each: self._cross(each) for each in np.unique(element_of)}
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

    @classmethod
    def learned(
        cls,
        operator: Operator,
        modes: ElementModes,
        feet_m: np.ndarray,
        element_of: np.ndarray,
        values: np.ndarray,
        progress: Progress = no_progress,
    ) -> "StationFit":
        """The fit with modes and variances that are learned from the `values`."""
        progress("Learning the elements' modes", 0.0)
        modes = cls._pilot(operator, modes, feet_m, element_of, values)
        fit = cls(operator, modes, feet_m, element_of, values, _NEIGHBOURS, progress)
        for done in range(_STEPS):
            progress("Learning the sources' prior", done / _STEPS)
            fit.fit(learns=True)
            fit.learn()
        fit.fit()
        return fit

    @classmethod
    def _pilot(
        cls, operator: Operator, modes: ElementModes, feet_m: np.ndarray, element_of: np.ndarray, values: np.ndarray
    ) -> ElementModes:
        """The modes as a small part of the station shows them, where every element may carry all."""
        recorded_m = feet_m[np.unique(element_of)]
        middle_m = recorded_m[np.linalg.norm(recorded_m - operator.poses.positions_m[:, 0].mean(0), axis=1).argmin()]
        distances_m = np.linalg.norm(feet_m - middle_m, axis=1)
        elements = np.argsort(distances_m)[: max(_FEWEST_PILOTS, _PILOT_UNKNOWNS // modes.count)]
        ranks = np.argsort(np.argsort(distances_m))[element_of]
        ports = np.flatnonzero(ranks <= _PILOT_PORTS_SHARE * len(elements))
        offsets_m = operator.poses.positions_m[:, 0] - middle_m
        rows = np.flatnonzero(np.hypot(*offsets_m.T[:2]) < distances_m[elements[-1]] + 1.5 * offsets_m[:, 2])
        rows = rows if len(rows) >= _FEWEST_PILOT_ROWS else np.arange(len(values))
        some = replace(operator, poses=operator.poses[rows])
        scale = np.sqrt(len(rows) / len(values))
        pilot = cls(some, modes, feet_m[elements], ranks[ports], scale * values[np.ix_(rows, ports)], 0)
        for _ in range(_PILOT_STEPS):
            pilot.fit(learns=True)
            pilot.learn()
        scattered = pilot.modes.scattered * np.sqrt(pilot.rest * np.median(pilot.noise) * len(elements))
        needed = np.hstack([scattered, pilot._own_currents() * np.sqrt(_BEYOND_REACH)])
        return pilot.modes.sharing_fewer(needed @ needed.conj().T, _LOST_SHARE, _MOST_UNKNOWNS // len(feet_m))

    @staticmethod
    def cost(rows: int, modes: ElementModes, elements: int, ports: int) -> Cost:
        """An element with more modes usually shares far more of them. The factors come from profiles."""
        size, functions = min(_MOST_UNKNOWNS, elements * modes.count**3 / 2e4), elements * modes.basis.size
        work = rows * (400 * functions + size * (8 * size + 60 * ports)) + 80 * size**3 + ports * 1e6 * modes.count
        return Cost(rows * (8 * size + 60 * ports) + 60 * size**2 + 60 * functions * ports, work + 5e11)

    def _cross(self, element: int) -> np.ndarray:
        """(shared mode, own mode): the products of their fields."""
        return (self.fields.own[element].conj().T @ self.fields.shared[self.fields.near[element]]).conj().T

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
        scaled = self._by_element(self._root.conj().T, self._by_element(self._root.conj().T, self._gram).conj().T)
        scaled[np.diag_indices(len(scaled))] += 1
        factor = scipy.linalg.cholesky(scaled.T, lower=True, overwrite_a=True, check_finite=False)
        upper = lapack.zpotri(factor, lower=1, overwrite_c=1)[0].T
        self._covariance = upper + np.triu(upper, 1).conj().T
        self._solved = self._solve(self._projected, self.present, learns=learns)
        self.residual = self._signals(self._solved)[..., 0]
        np.subtract(self._values, self.residual, out=self.residual)
        self.residual *= self.present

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

    def _solve(self, projected: tuple[np.ndarray, np.ndarray], present: np.ndarray, *, learns: bool = False) -> _Solved:
        """Every port's coefficients for the signals that were `projected`."""
        count, few = self.modes.shared, min(self.modes.shared, _NEIGHBOUR_MODES)
        rest = np.tensordot(self._covariance, self._by_element(self._root.conj().T, projected[0]), 1)
        shared, own = np.empty_like(rest), np.empty(projected[1].shape, complex)
        powers, freedom = np.zeros((2, *self.shares.shape))
        scaling = scipy.linalg.block_diag(np.linalg.inv(self._root), np.eye(len(own)))
        own_groups = np.array([root @ root.conj().T for root in map(scaling.__matmul__, self._own_roots())])

        def solve_element(element: int) -> None:
            ports = np.flatnonzero(self.element_of == element)
            lacking = np.flatnonzero(~present[:, ports].all(1))
            of_neighbours = count * self._nearest[element, 1:, None] + np.arange(few)
            local = np.r_[of_neighbours.ravel(), count * element + np.arange(count)]
            gram, spread, crosses = self._local_system(element, local, lacking)
            others, mine = slice(of_neighbours.size), slice(of_neighbours.size, len(local) + len(own))
            for port in ports:
                kept = np.r_[: mine.stop, mine.stop + np.flatnonzero(~present[lacking, port])]
                ratios, matrix = self.shares[port] * self._unit / self.noise[port], gram[np.ix_(kept, kept)]
                variances = np.full(len(kept), _UNKNOWN)
                variances[others] = np.repeat(ratios[_OWN_GROUPS:], few) / (self.rest * self._unit)
                of_mine = np.tensordot(ratios[:_OWN_GROUPS], own_groups, 1)
                system = matrix * variances
                system[:, mine] = matrix[:, mine] @ of_mine
                system[np.diag_indices(len(kept))] += 1
                right = np.vstack([rest[local, port], -crosses.conj().T @ rest[:, port]])
                right[len(local) : mine.stop] += projected[1][:, port]
                both = np.linalg.solve(system, np.hstack([right[kept], matrix[:, : mine.stop * learns]]))
                pulls, determined = np.hsplit(both, [right.shape[1]])
                found = np.zeros(right.shape, complex)
                found[kept] = variances[:, None] * pulls
                found[mine] = of_mine @ pulls[mine]
                shared[:, port] = rest[:, port] - spread @ found
                own[:, port], rest[:, port] = found[len(local) : mine.stop], shared[:, port]
                rest[local, port] -= found[: len(local)]
                if learns:
                    pull = pulls[:, 0] / np.sqrt(self.noise[port])
                    for total, each in ((powers, np.outer(pull, pull.conj())), (freedom, determined)):
                        by_group = ratios[:_OWN_GROUPS] * np.einsum("gij,ji->g", own_groups, each[mine, mine])
                        by_neighbour = (variances[others] * each.diagonal()[others]).reshape(-1, few).sum(1)
                        total[port] = np.r_[by_group, by_neighbour].real

        with serial_blas():
            list(map_items(solve_element, list(self._crosses)))
        return _Solved(self._by_element(self._root, shared), rest, own, powers, freedom)

    def _local_system(self, element: int, local: np.ndarray, lacking: np.ndarray) -> tuple[np.ndarray, ...]:
        """For an element's unknowns: the `local` shared modes, its own modes, and its values in the `lacking` rows.

        Returns their normal matrix with the rest eliminated, and what each takes from the shared modes' coefficients.
        Last come the products of the shared modes' fields with those of the unknowns that are not shared.
        """
        fields, size = self.fields, len(local)
        crosses = np.hstack([self._crosses[element], fields.shared[lacking].conj().T])
        crosses = self._by_element(self._root.conj().T, crosses)
        spread = np.hstack([-self._covariance[local].conj().T, self._covariance @ crosses])
        at_lacking = np.zeros((len(lacking), fields.own[element].shape[1]), complex)
        _, among_lacking, among_near = np.intersect1d(lacking, fields.near[element], return_indices=True)
        at_lacking[among_lacking] = fields.own[element][among_near]
        gram = np.block([[self._own_grams[element], at_lacking.conj().T], [at_lacking, np.eye(len(lacking))]])
        gram -= crosses.conj().T @ spread[:, size:]
        upper = np.eye(size, spread.shape[1]) + spread[local]
        return np.vstack([upper, np.hstack([upper[:, size:].conj().T, gram])]), spread, crosses

    def _own_currents(self) -> np.ndarray:
        """(mode, port): on each port's own element, as the root of their covariance. Noisy ports count less."""
        ports = range(len(self.noise))
        shared = self._solved.shared.reshape(len(self.feet_m), -1, len(ports))[self.element_of, :, ports]
        weights = np.minimum(np.median(self.noise) / self.noise, 1)
        return np.vstack([shared.T, self._solved.own[..., 0]]) * np.sqrt(weights / weights.sum() / self._unit)

    def learn(self) -> None:
        """One step of MacKay's rule for the ports' shares and the rest's covariance, and the noise anew."""
        solved, count, elements = self._solved, self.modes.shared, len(self.feet_m)
        blocks = np.einsum("eiej->eij", self._covariance.reshape(elements, count, elements, count))
        determined = np.eye(count) - blocks
        is_rest = np.ones((elements, len(self.noise)))
        is_rest[self._nearest[self.element_of].T, np.arange(len(self.noise))] = 0
        rest = solved.rest.reshape(elements, count, -1) * (is_rest / np.sqrt(self.noise))[:, None]
        unseen = UNSEEN_FREEDOM * np.eye(count)
        powers = np.sum(rest @ rest.conj().swapaxes(1, 2), axis=0) + unseen
        levels, turn = np.linalg.eigh(np.tensordot(is_rest.sum(1), determined, 1) + unseen)
        undone = turn / np.sqrt(levels) @ turn.conj().T
        root = self._root @ undone @ np.linalg.cholesky(powers)

        driven = np.linalg.svd(self._own_currents(), full_matrices=False)[0][:, :2]
        driven = np.pad(driven, ((0, 0), (0, 2 - driven.shape[1])))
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

    def _solved_for(self, signals: np.ndarray, present: np.ndarray) -> _Solved:
        return self._solve(self._project((signals * present[..., None]).astype(np.complex64, copy=False)), present)

    def _functions(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The coefficients (function, port, signal) of the modes' basis at all the feet."""
        currents, count = self.modes.currents.astype(np.complex64), self.modes.shared
        by_element = currents[:, :count] @ shared.reshape(len(self.feet_m), count, -1).astype(np.complex64)
        by_element = by_element.reshape(*by_element.shape[:2], *shared.shape[1:])
        by_element[self.element_of, :, range(len(self.element_of))] += currents[:, count:] @ own.swapaxes(0, 1)
        return by_element.reshape(-1, *shared.shape[1:])

    def coefficients(self, signals: np.ndarray | None = None) -> np.ndarray:
        """The sources (function, port, signal) that are fitted to `signals`, or else to the values."""
        solved = self._solved if signals is None else self._solved_for(signals, self.present)
        return self._functions(solved.shared, solved.own)

    def absorbed(self, signals: np.ndarray) -> np.ndarray:
        """What the fit takes of `signals` (row, port, signal) for the sources' own field."""
        return self._signals(self._solved_for(signals, self.present))

    def left_over(self, signals: np.ndarray) -> np.ndarray:
        """What `signals` (row, port, signal) add to the residual."""
        return (signals - self.absorbed(signals)) * self.present[..., None]

    def near_field(self, points_m: np.ndarray, wavenumber: float) -> np.ndarray:
        """(port, point, 6): E and eta H of the fitted sources and their images. Each shared mode is radiated once."""
        modes, solved = self.modes, self._solved

        def of_element(element: int) -> np.ndarray:
            own = modes.currents[:, modes.shared :] @ solved.own[:, self.element_of == element, 0]
            dipoles = modes.basis.dipoles(np.hstack([modes.currents[:, : modes.shared], own])).with_images()
            return dipoles.near_field(points_m - self.feet_m[element], wavenumber, single=True)

        by_element = list(map_items(of_element, range(len(self.feet_m))))
        shared = np.concatenate([each[: modes.shared] for each in by_element])
        fields = np.tensordot(solved.shared[..., 0].T.astype(np.complex64), shared, 1)
        for element, each in enumerate(by_element):
            fields[self.element_of == element] += each[modes.shared :]
        return fields

    def prediction_error_db(self) -> np.ndarray:
        """(port,): on the stretch of track where it is heard best, when that is left out of the fit."""
        is_hidden = np.zeros(self.present.shape, bool)
        for port, (values, residual) in enumerate(zip(self._values.T, self.residual.T, strict=True)):
            strongest = np.abs(values - residual).argmax()
            is_hidden[max(strongest - _HIDDEN_ROWS // 2, 0) : strongest + _HIDDEN_ROWS // 2, port] = True
        predicted = self._signals(self._solved_for(self._values[..., None], self.present & ~is_hidden))[..., 0]
        rows = is_hidden.any(1)
        return misfit_db(predicted[rows], np.where((is_hidden & self.present)[rows], self._values[rows], np.nan))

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
