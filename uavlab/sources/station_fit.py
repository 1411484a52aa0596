"""A station's fit: each port has its own element, its neighbours, and a weak rest.

The variances follow MacKay's rule, as in `learned_fit`. `station_solve` has the solve at given variances.
"""

import copy
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from ..geometry.dipoles import Dipoles
from ..reporting import Progress, no_progress
from .element_modes import ElementModes, ModeFields, driven_currents
from .learned_fit import UNSEEN_FREEDOM, complex_white, equivalent_noise, mackay_factor
from .operator import Operator
from .solution import misfit_db
from .station_solve import NEIGHBOUR_MODES, Elimination, PortPrior, Signals, Solved, by_element

NEIGHBOURS = 12
"""A port's nearest elements, which have variances of their own."""
_HIDDEN_ROWS = 12
_REACH = 2.0
"""In heights of the flight. Further from their element, the modes that are not shared are taken to be zero."""
_QUIETEST = 2e-7
"""The least noise of one row, against a port's power summed over all rows. Single precision holds no less."""
_STARTING_NOISE, _NEIGHBOUR_SHARE = 0.01, 0.003
_PHASE_STRIDE = 1.5
"""The fit has taken up about a third of an error of the phase."""
_OWN_GROUPS = 4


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
    prediction_error_db
        (port,): on the stretch of track where it is heard best, were that left out. `fit_and_validate` finds it.
    """

    residual: np.ndarray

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
        self.fields = ModeFields.of(operator, modes, feet_m, reach_m, progress)
        self.present = ~np.isnan(values)
        progress("Summing the normal matrix", 0.0)
        self._take((values if self.present.all() else np.nan_to_num(values)).astype(np.complex64, copy=False))

        # With this power a mode gives a signal of unit mean power.
        self._unit = len(values) / float(np.median(self.fields.gram.diagonal().real[:: modes.shared]))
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

    def _take(self, values: np.ndarray) -> None:
        self._values, self._signals = values, Signals.of(values[..., None], self.fields, self.element_of)

    def fit(self, *, learns: bool = False, hidden: np.ndarray | None = None) -> None:
        """Fit the values at the present variances. `Elimination.solve` explains the arguments."""
        turn, levels, _ = np.linalg.svd(self.modes.scattered)  # so that the strongest modes come first
        self._root = turn * levels * np.sqrt(self.rest * self._unit)
        if hasattr(self, "residual"):  # their memory is needed first
            del self._elimination, self.residual
        self._elimination: Elimination = Elimination(self.fields, self._root, self._nearest)
        self._solved = self._elimination.solve(
            self._signals, self.element_of, self._priors(), self.present, hidden=hidden, learns=learns
        )
        self.residual = self.fitted
        np.subtract(self._values, self.residual, out=self.residual)
        self.residual *= self.present

    def fit_and_validate(self) -> None:
        """Fit once more, and find the `prediction_error_db`."""
        hidden = np.zeros(self.present.shape, bool)
        for port, (values, residual) in enumerate(zip(self._values.T, self.residual.T, strict=True)):
            strongest = np.abs(values - residual).argmax()
            hidden[max(strongest - _HIDDEN_ROWS // 2, 0) : strongest + _HIDDEN_ROWS // 2, port] = True
        hidden &= self.present
        self.fit(hidden=hidden)
        self.prediction_error_db = np.empty(len(self.noise))
        for port, misses in self._solved.misses.items():
            values = self._values[hidden[:, port], port]
            self.prediction_error_db[port] = misfit_db(values - misses, values)

    def learn_in_steps(self, steps: int, progress: Progress = no_progress, *, is_unlocked: bool = False) -> None:
        """Of MacKay's rule. A fit must follow."""
        for done in range(steps):
            progress("Learning the sources' prior", done / steps)
            self.fit(learns=True)
            self._learn()
            if is_unlocked:
                self._turn_phase()

    def _turn_phase(self) -> None:
        """Take out the phase by which all ports' values lead the fit in each row.

        Self-calibration has judged it by the nearest elements alone, without what the further ones scatter.
        """
        fitted = (self._values - self.residual) / self.noise.astype(np.float32)
        leads = np.angle(np.vecdot(fitted, self._values))
        self._take(self._values * np.exp(-1j * _PHASE_STRIDE * leads)[:, None])

    @property
    def fitted(self) -> np.ndarray:
        """(row, port). It is not kept, as it is as large as the samples."""
        return self._signals_of(self._solved)[..., 0]

    def _signals_of(self, solved: Solved) -> np.ndarray:
        return self.fields.forward(solved.shared, solved.own, self.element_of)

    def _own_roots(self) -> list[np.ndarray]:
        """The roots (mode, any) of the covariances of a port's own element, group by group."""
        modes = self.modes
        scattered = np.pad(modes.scattered, ((0, modes.count - modes.shared), (0, 0)))
        return [modes.driven[:, :1], modes.driven[:, 1:], modes.plausible, scattered]

    def _priors(self) -> list[PortPrior]:
        scaling = scipy.linalg.block_diag(np.linalg.inv(self._root), np.eye(self.modes.count - self.modes.shared))
        roots = [scaling @ root for root in self._own_roots()]
        covariances = self._unit * np.array([root @ root.conj().T for root in roots])
        own, neighbours = np.hsplit(self.shares / self.noise[:, None], [_OWN_GROUPS])
        neighbours = np.repeat(neighbours[..., None] / self.rest, min(self.modes.shared, NEIGHBOUR_MODES), axis=2)
        return [PortPrior(neighbours[port], own[port, :, None, None] * covariances) for port in range(len(own))]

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

    def _learn(self) -> None:
        """One step of MacKay's rule for the ports' shares and the rest's covariance, and the noise anew."""
        solved, count, elements = self._solved, self.modes.shared, len(self.feet_m)
        determined = self._elimination.determined()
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
        self.shares = self.shares * mackay_factor(solved.powers / self.noise[:, None], solved.freedom)
        self.shares[:, :2] = 1
        self.modes = replace(self.modes, scattered=root / np.linalg.norm(root), driven=driven)
        used = np.trace(determined.sum(0)).real + solved.freedom[:, :_OWN_GROUPS].sum(1)
        self.noise = np.maximum(equivalent_noise(self.residual, self.present, used)[1], self._quietest)
        self.rest = np.linalg.norm(root) ** 2 / self._unit * usual_noise / np.median(self.noise)

    @property
    def damping(self) -> float:
        """The median port's noise against its power summed over the rows: Tikhonov's damping, in effect."""
        return float(np.median(self.noise)) / len(self.present)

    def _solved_for(self, signals: np.ndarray) -> Solved:
        if not self.present.all():
            signals = signals * self.present[..., None]
        projected = Signals.of(signals.astype(np.complex64, copy=False), self.fields, self.element_of)
        return self._elimination.solve(projected, self.element_of, self._priors(), self.present)

    def _functions(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The coefficients (function, port, signal) of the modes' basis at all the feet."""
        currents, count = self.modes.currents.astype(np.complex64), self.modes.shared
        functions = currents[:, :count] @ shared.reshape(len(self.feet_m), count, -1).astype(np.complex64)
        functions = functions.reshape(*functions.shape[:2], *shared.shape[1:])
        functions[self.element_of, :, range(len(self.element_of))] += currents[:, count:] @ own.swapaxes(0, 1)
        return functions.reshape(-1, *shared.shape[1:])

    def coefficients(self, signals: np.ndarray | None = None) -> np.ndarray:
        """The sources (function, port, signal) that are fitted to `signals`, or else to the values."""
        solved = self._solved if signals is None else self._solved_for(signals)
        return self._functions(solved.shared, solved.own)

    def absorbed(self, signals: np.ndarray) -> np.ndarray:
        """What the fit takes of `signals` (row, port, signal) for the sources' own field."""
        return self._signals_of(self._solved_for(signals))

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

    def forget_samples(self) -> None:
        """Free the memory of all but the fitted sources."""
        del self.fields, self.residual, self._values, self._signals, self._elimination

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
        variances[self._nearest[self.element_of, 1:], :NEIGHBOUR_MODES, ports[:, None]] += of_neighbours
        deviations = np.sqrt(variances).reshape(-1, len(ports), 1)
        shared = by_element(self._root, deviations * complex_white(rng, len(deviations), len(ports), count))
        own = np.zeros((len(ports), modes.count, count), complex)
        for shares, root in zip(self.shares.T, self._own_roots(), strict=False):
            draws = root @ complex_white(rng, len(ports), root.shape[1], count)
            own += np.sqrt(shares * self._unit)[:, None, None] * draws
        on_own_element = modes.shared * self.element_of[:, None] + np.arange(modes.shared)
        shared[on_own_element, ports[:, None]] += own[:, : modes.shared]
        own = own[:, modes.shared :].swapaxes(0, 1)
        return self._functions(shared, own), self.fields.forward(shared, own, self.element_of)
