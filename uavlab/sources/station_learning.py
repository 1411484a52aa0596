"""What a station's elements have in common, learned from the samples: their places, their modes and their prior."""

from dataclasses import dataclass, replace

import numpy as np

from ..memory import Cost
from ..reporting import Progress, no_progress
from .element_modes import ElementModes, ModeFields
from .element_places import fitted_places
from .operator import Operator
from .station_fit import NEIGHBOURS, StationFit

_PILOT_UNKNOWNS, _PILOT_STEPS, _FEWEST_PILOTS = 1200, 6, 14
"""The modes are first learned on a few elements, each of which may carry all."""
_REFINING_ELEMENTS, _REFINING_STEPS = 110, 2
_REFINING_STRIDE, _REFINING_DAMPING = 2.0, 0.01
"""A refit takes up about half of each step, so steps are doubled. Modes that the scan hardly sees are held back."""
_FEWEST_ROWS = 500
_STEPS = 2
"""Of MacKay's rule for the whole station. One leaves tall elements about a decibel worse."""
_LOST_SHARE = 2e-4
"""Of a port's power, in the modes that are not shared."""
_FEWEST_SHARED = 6
"""What a small dipole can scatter. With fewer, the error bars would miss what the pilot has overlooked."""
_MOST_SHARED, _MOST_UNKNOWNS = 32, 6000
"""Shared modes of one element, and of all together. Those take 5 GB for the flight over a station."""
_BEYOND_REACH = 0.2
"""The share of a weak mode's power on the scan that is lost if it is not shared."""


def fit_station(
    operator: Operator,
    modes: ElementModes,
    feet_m: np.ndarray,
    element_of: np.ndarray,
    values: np.ndarray,
    progress: Progress = no_progress,
    *,
    is_unlocked: bool = False,
) -> StationFit:
    """Fit `values` (row, port) at the `operator`'s poses, with as few of the `modes` as they call for.

    If the transmitter `is_unlocked`, the phase that all ports share in each row is fitted once more.
    """
    progress("Learning the elements' modes", 0.0)
    feet_m, phase = fitted_places(operator, modes, feet_m, element_of, values, is_unlocked=is_unlocked)
    if is_unlocked:
        values = values * np.exp(-1j * phase).astype(values.dtype)[:, None]
    station = _Part(operator, feet_m, element_of, values)
    pilot = station.middle(max(_FEWEST_PILOTS, _PILOT_UNKNOWNS // modes.count), 0.4).fit(modes, 0)
    pilot.learn_in_steps(_PILOT_STEPS)
    scattered = pilot.modes.scattered * np.sqrt(pilot.rest * np.median(pilot.noise) * len(pilot.feet_m))
    needed = _covariance(scattered) + _BEYOND_REACH * _covariance(pilot.own_currents())
    wanted = max(int(np.sum(np.cumsum(np.linalg.eigvalsh(needed)) > _LOST_SHARE)), min(_FEWEST_SHARED, modes.count))
    count = min(wanted, _most_shared(len(feet_m)))
    fewer = pilot.modes.sharing_fewer(needed, count)
    del pilot
    if count == wanted:
        fit = station.fit(fewer, NEIGHBOURS, progress)
    else:
        refined = _refined(station.middle(_REFINING_ELEMENTS, 0.3), modes, fewer, progress)
        fit = station.fit(refined.modes, NEIGHBOURS, progress)
        fit.start_like(refined)
        del refined
    fit.learn_in_steps(_STEPS if count == wanted else 1, progress, is_unlocked=is_unlocked)
    fit.fit_and_validate()
    return fit


def station_cost(rows: int, modes: ElementModes, wavelength_m: float, elements: int, ports: int) -> Cost:
    """A tall element shares most of its modes, and a low one the fewest. The factors come from profiles."""
    is_tall = modes.basis.points[:, 2].max() > wavelength_m / 2
    size = elements * min(_most_shared(elements), 0.7 * modes.count if is_tall else _FEWEST_SHARED)
    functions = elements * modes.basis.size
    work = rows * (600 * functions + size * (8 * size + 60 * ports)) + 60 * size**3 + ports * 1e6 * modes.count
    memory = rows * (8 * size + 40 * ports) + 40 * size**2 + 60 * functions * ports
    return Cost(memory + 3e6 * modes.count, work + 1e8 * modes.count**2)


def _most_shared(elements: int) -> int:
    return max(1, min(_MOST_SHARED, _MOST_UNKNOWNS // elements))


def _covariance(root: np.ndarray) -> np.ndarray:
    return root @ root.conj().T


@dataclass(frozen=True)
class _Part:
    """Some elements, and the `values` of some of their ports at the `operator`'s poses."""

    operator: Operator
    feet_m: np.ndarray
    element_of: np.ndarray
    values: np.ndarray

    def middle(self, count: int, recorded_share: float) -> "_Part":
        """The `count` elements under the scan's middle, the ports of the innermost, and the rows above them."""
        positions_m, recorded_m = self.operator.poses.positions_m[:, 0], self.feet_m[np.unique(self.element_of)]
        middle_m = recorded_m[np.linalg.norm(recorded_m - positions_m.mean(0), axis=1).argmin()]
        distances_m, offsets_m = np.linalg.norm(self.feet_m - middle_m, axis=1), positions_m - middle_m
        elements, ranks = np.argsort(distances_m)[:count], np.argsort(np.argsort(distances_m))[self.element_of]
        ports = np.flatnonzero(ranks <= recorded_share * len(elements))
        rows = np.flatnonzero(np.hypot(*offsets_m.T[:2]) < distances_m[elements[-1]] + 1.5 * offsets_m[:, 2])
        rows = rows if len(rows) >= _FEWEST_ROWS else np.arange(len(self.values))
        values = (len(rows) / len(self.values)) ** 0.5 * self.values[np.ix_(rows, ports)]
        operator = replace(self.operator, poses=self.operator.poses[rows])
        return _Part(operator, self.feet_m[elements], ranks[ports], values)

    def fit(self, modes: ElementModes, neighbours: int, progress: Progress = no_progress) -> StationFit:
        return StationFit(self.operator, modes, self.feet_m, self.element_of, self.values, neighbours, progress)


def _refined(part: _Part, every: ElementModes, modes: ElementModes, progress: Progress) -> StationFit:
    """Turn the shared `modes`, within the space of `every` one, towards what they leave of the samples.

    On the pilot's few elements, many modes can stand in for those of a neighbour. Here they cannot.
    """
    fields = ModeFields.of(part.operator, every, part.feet_m, 0).shared.reshape(len(part.values), -1, every.count)
    of_first = fields[:, 0].astype(complex)
    gram = _damped(of_first.conj().T @ of_first, _REFINING_DAMPING)
    fit = part.fit(modes, NEIGHBOURS)
    fit.learn_in_steps(_STEPS)
    for done in range(_REFINING_STEPS):
        progress("Learning the elements' modes", (1 + done) / (1 + _REFINING_STEPS))
        fit.fit()
        mixes = np.linalg.lstsq(every.currents, modes.currents)[0]
        shared, weights = mixes[:, : modes.shared], np.sqrt(fit.port_weights, dtype=np.float32)
        currents = fit.scattered_currents(np.arange(len(part.feet_m))) * weights
        covariance = _covariance(np.hstack(list(currents)).astype(complex))
        pulls = (fit.residual * weights).conj() @ currents.reshape(-1, len(weights)).T
        gradient = (fields.reshape(-1, every.count).T @ pulls.reshape(-1, modes.shared)).conj()
        step = np.linalg.solve(gram, gradient) @ np.linalg.inv(_damped(covariance, _REFINING_DAMPING**2))
        shared = shared + _REFINING_STRIDE * (step - shared @ (shared.conj().T @ step))
        needed = shared @ covariance @ shared.conj().T
        of_own = _covariance(mixes @ fit.own_currents())
        turned = replace(every, scattered=shared @ fit.modes.scattered, driven=mixes @ fit.modes.driven)
        needed = needed / np.trace(needed) + _BEYOND_REACH * of_own / np.trace(of_own)
        modes = turned.sharing_fewer(needed, modes.shared)
        fit, earlier = part.fit(modes, NEIGHBOURS), fit
        fit.start_like(earlier)
        fit.learn_in_steps(1)
    return fit


def _damped(matrix: np.ndarray, damping: float) -> np.ndarray:
    return matrix + damping * np.linalg.norm(matrix, 2) * np.eye(len(matrix))
