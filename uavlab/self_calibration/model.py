"""The measurement model at given values of its terms: each channel's sources, fitted to the corrected rows.

The channels form blocks. The dense back end has one block, in which every channel sees every source from every
row. The sparse one has a block for each element of a station, with its neighbours' sources and the rows above it.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..geometry.dipoles import Dipoles
from ..geometry.directions import unit
from ..kernels.threads import map_items
from ..samples.averaging import ProbePoses
from ..samples.response import ReferenceModel
from ..sources.basis import Basis
from ..sources.learned_fit import LearnedFit, Variances
from ..sources.operator import Operator
from ..sources.prior import Site, SourcePrior, local_prior, whole_site_prior
from .pose_terms import PositionJump
from .rows import Rows
from .terms import LEVER_ARM, SHIFTS, TURNS, ChannelTerm, Effect, Term, Times, effects_of, gains_of, mount_effects
from .track import CarriedProbes, LoggedTrack, pose_derivatives, small_turns

QUIETEST = 1e-5
"""The least noise against a channel's power. Below it, errors of the model itself would pass for the flight's."""
_AUDIBLE = 5.0
"""A row's signal against its noise, summed over the channels. With less, its phase is not known to 0.3 radians."""
_ELEMENTS_A_ROW = 12
"""In the sparse back end each row is judged by so many elements, the nearest."""
_BESIDE, _ELEMENTS_BESIDE = 1.25, 4
"""A row whose nearest element is so many times its height away matters less to the patterns, and has fewer."""
_STALE = 0.01
"""The change of the signals, as a share of their power, after which their derivatives are worked out anew."""
_SPARED = 0.003
"""The share of the signals' power that the sources left out of those derivatives may have."""
_LINEAR_RANGE = 0.002
"""The power, against the signal's, up to which a change of pose is taken to first order. Its error is the square."""


@dataclass(frozen=True)
class Geometry:
    """The probes' `poses` at each row, and the `offsets_m` (mount, 3) of each reference and, last, of the antenna."""

    poses: CarriedProbes
    offsets_m: np.ndarray


class Block:
    """Some `channels` on some `rows`, and the fit of their sources.

    The operator is worked out at one geometry, the anchor. Values from nearby poses are carried over to it: exactly
    for the path from each channel's own place, and to first order for the rest.
    """

    fit: LearnedFit
    _signals: np.ndarray
    _slow: np.ndarray

    def __init__(self, model: "Model", rows: np.ndarray, channels: np.ndarray, prior: SourcePrior) -> None:
        self.rows, self.channels, self.prior, self._model = rows, channels, prior, model
        for own, channel in enumerate(channels):
            if channel in model.references:
                prior.add_stated_pattern(own)
        self._basis, self._mounts = prior.basis, model.site.reference_of[channels]
        self.recorded = model.rows.values[np.ix_(rows, channels)]
        self._unit = np.sqrt(np.nanmean(np.abs(self.recorded * model.scale[rows, None]) ** 2, axis=0))
        self._variances: Variances | None = None

    def _matrix(self, geometry: Geometry) -> np.ndarray:
        return np.hstack([self._operator(geometry).matrix(), self._stated_fields(geometry)], dtype=np.complex64)

    def _operator(self, geometry: Geometry) -> Operator:
        model, poses = self._model, geometry.poses
        basis = Basis(self._basis.points + geometry.offsets_m[self.prior.mounts], self._basis.matrix)
        placed = ProbePoses.at(model.probe_names[self.rows], poses.positions_m, poses.rotations, model.scale[self.rows])
        return Operator(basis, placed, model.probes, model.site.wavenumber, model.site.campaign.has_ground)

    def _stated_fields(self, geometry: Geometry) -> np.ndarray:
        """(row, stated pattern)."""
        model, fields = self._model, np.zeros((len(self.rows), len(self.prior.stated)), complex)
        for column, own in enumerate(self.prior.stated):
            reference = model.references[self.channels[own]]
            offsets_m = geometry.poses.positions_m - reference.position_m - geometry.offsets_m[self._mounts[own]]
            fields[:, column] = reference.respond(model.probe_names[self.rows], offsets_m, geometry.poses.rotations)[0]
        return fields * model.scale[self.rows, None]

    def _paths_m(self, geometry: Geometry) -> np.ndarray:
        """(row, channel, 3): from each channel's place to the probe."""
        places_m = self._model.rows.places_m[self.channels] + geometry.offsets_m[self._mounts]
        return geometry.poses.positions_m[:, None] - places_m

    def _carrier(self, geometry: Geometry) -> np.ndarray:
        """(row, channel): takes out the phase by which the path is longer than at the anchor."""
        longer_m = np.linalg.norm(self._paths_m(geometry), axis=2) - self._ranges_m
        return np.exp(1j * self._model.site.wavenumber * longer_m)

    def update(self, geometry: Geometry, corrected: np.ndarray, *, anchors: bool) -> None:
        """Fit the `corrected` values (row, channel), taken at this `geometry` of all rows."""
        geometry = replace(geometry, poses=geometry.poses[self.rows])
        values = corrected * self._model.scale[self.rows, None] / self._unit
        if anchors:
            self._differentiate(self._anchor_at(geometry, values))
            return
        turns = small_turns(self._anchor.poses.rotations, geometry.poses.rotations)
        shifts_m, carrier = self._paths_m(geometry) - self._paths_m(self._anchor), self._carrier(geometry)
        change = np.vecdot(shifts_m, self._slow[..., :3]) + np.vecdot(turns[:, None], self._slow[..., 3:])
        if np.mean(np.abs(change) ** 4) < _LINEAR_RANGE**2 * np.mean(np.abs(self.fit.fitted) ** 4):
            self.values, self._change, matrix = values * carrier - change, change, None
            self._fit_values()
        else:
            matrix = self._anchor_at(geometry, values)
            self._signals, self._slow = self._signals / carrier, self._slow / carrier[..., None]
        # The derivatives follow a common factor of the sources. Any other change of the signals makes them stale.
        factors = np.vecdot(self._signals.T, self.fit.fitted.T) / np.vecdot(self._signals.T, self._signals.T)
        self._signals, self._slow = self._signals * factors, self._slow * factors[:, None]
        if np.mean(np.abs(self.fit.fitted - self._signals) ** 2) > _STALE * np.mean(np.abs(self._signals) ** 2):
            self._differentiate(self._anchor_at(geometry, values) if matrix is None else matrix)

    def _anchor_at(self, geometry: Geometry, values: np.ndarray) -> np.ndarray:
        """Work out the operator at this `geometry`, and fit the `values`. Returns its matrix."""
        self._anchor, self.values, self._change = geometry, values, np.zeros(values.shape)
        self._ranges_m = np.linalg.norm(self._paths_m(geometry), axis=2)
        matrix = self._matrix(geometry)
        self._variances = self._variances or Variances.starting(self.prior, matrix)
        self.fit = LearnedFit(matrix, self.prior, self._variances, QUIETEST)
        self._fit_values()
        return matrix

    def _differentiate(self, matrix: np.ndarray) -> None:
        """Find how the signals change with the pose at the anchor, beside the change of each channel's own path."""
        geometry, coefficients = self._anchor, self.fit.coefficients()[..., 0]
        self._signals = self.fit.fitted
        # The derivatives need not be exact, so the weakest sources are spared.
        powers = np.sum(np.abs(coefficients) ** 2, axis=1) * np.mean(np.abs(matrix[::8]) ** 2, axis=0)
        by_point = np.bincount(self._basis.point_indices, powers[: self._basis.size], len(self._basis.points))
        rising = np.sort(by_point)
        least = rising[np.searchsorted(np.cumsum(rising), _SPARED * min(powers.sum(), len(self.channels))) - 1]
        strong = np.flatnonzero(by_point[self._basis.point_indices] >= least)

        basis = self._operator(geometry).basis.subset(strong)

        def slow_signals(poses: CarriedProbes) -> np.ndarray:
            moved = replace(geometry, poses=poses)
            signals = replace(self._operator(moved), basis=basis).forward(coefficients[strong])
            return (signals + self._stated_fields(moved) @ coefficients[self._basis.size :]) * self._carrier(moved)

        functions = np.r_[strong, self._basis.size : len(coefficients)]
        signals = matrix[:, functions] @ coefficients[functions].astype(matrix.dtype)
        self._slow = pose_derivatives(slow_signals, geometry.poses, self._model.site.wavenumber, signals)

    @property
    def signals(self) -> np.ndarray:
        """(row, channel): what the sources give at the true poses, in the terms of the fit."""
        return self.fit.fitted + self._change

    def turn_phase(self, phasors: np.ndarray) -> None:
        """Multiply each row's values by a unit phasor, and fit them again."""
        self.values = (self.values + self._change) * phasors[self.rows, None] - self._change
        self._fit_values()

    def _fit_values(self) -> None:
        self.fit.fit(np.where(self._model.hidden[self.rows, None], np.nan, self.values))

    def copied_for(self, model: "Model") -> "Block":
        """A block that can be fitted apart from this one."""
        other = copy.copy(self)
        other._model, other.fit = model, self.fit.copy()
        other._variances = other.fit.variances
        return other

    def departures(self) -> np.ndarray:
        """For each stated pattern, the RMS share of its channel's signal that it does not hold."""
        stated, signals = self._stated_fields(self._anchor).T, self.fit.fitted[:, self.prior.stated].T
        likeness = np.abs(np.vecdot(stated, signals)) / np.linalg.norm(stated, axis=1) / np.linalg.norm(signals, axis=1)
        return np.sqrt(np.maximum(1 - likeness**2, 0))

    def sensitivities(self) -> np.ndarray:
        """(row, channel, effect): how the signals change with each effect."""
        model, poses, signals = self._model, self._anchor.poses, self.signals
        along_paths = -1j * model.site.wavenumber * unit(self._paths_m(self._anchor)) * signals[..., None]
        by_shift, by_turn = self._slow[..., :3] + along_paths, self._slow[..., 3:]
        changes = np.zeros((*signals.shape, model.effect_count), np.complex64)
        changes[..., SHIFTS], changes[..., TURNS] = by_shift, by_turn
        changes[..., Effect.TURN] += np.vecdot(np.cross([0, 0, 1], poses.local_arms_m)[:, None], by_shift)
        velocities, spins = (each[self.rows, None] for each in model.rates)
        changes[..., Effect.DELAY] = np.vecdot(velocities, by_shift) + np.vecdot(spins, by_turn)
        changes[..., Effect.LEVEL], changes[..., Effect.PHASE] = signals, 1j * signals
        changes[..., LEVER_ARM] = by_shift @ poses.rotations
        for own, mount in enumerate(self._mounts):
            changes[:, own, mount_effects(mount)] = -by_shift[:, own]
        return changes

    def changes_by(self, term: ChannelTerm) -> np.ndarray:
        """(row, channel, function): how the signals change with a term of the receivers, in ways that no sources could.

        The rest would be judged by the sources' prior, which favours any gain that weakens them.
        """
        levels = np.abs(self.recorded * self.signals) / np.maximum(np.abs(self.values + self._change), 1e-30)
        levels = np.nan_to_num(levels) / self._model.rows.peaks[self.channels]  # as recorded, had there been no noise
        return self.fit.beyond_modes(self.signals[..., None] * term.functions(self._model.received[self.rows], levels))


class Model:
    """The blocks of a campaign's `rows`. `references` are the stated patterns, by channel.

    Attributes
    ----------
    phase
        (row,): the transmitter's, in radians.
    hidden
        (row,): those that are kept from the fit, so that they can test it.
    """

    def __init__(
        self,
        rows: Rows,
        track: LoggedTrack,
        site: Site,
        probes: Mapping[str, Dipoles],
        references: Mapping[int, ReferenceModel],
        *,
        is_sparse: bool,
    ) -> None:
        self.rows, self.track, self.site, self.probes, self.references = rows, track, site, probes, references
        samples = rows.samples
        self.received = Times(samples["flight"].values, samples["time_s"].values)
        self.probe_names, weights = samples["probe"].values, samples["weight"].values
        self.scale, self.phase = np.sqrt(weights / weights.mean()), np.zeros(len(weights))
        self.hidden = np.zeros(len(weights), bool)
        self.effect_count = mount_effects(len(site.references_m) - 1).stop
        every_channel = np.arange(rows.values.shape[1])
        if is_sparse:
            self.blocks = [Block(self, *each, local_prior(site, each[1])) for each in self._neighbourhoods()]
        else:
            self.blocks = [Block(self, np.arange(len(weights)), every_channel, whole_site_prior(site))]

    def _neighbourhoods(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the channels of each element, and of each reference's place."""
        site, positions_m = self.site, self.rows.samples["position_m"].values
        distances_m, nearest = KDTree(site.feet_m).query(positions_m, min(_ELEMENTS_A_ROW, len(site.feet_m)))
        nearest[distances_m[:, 0] > _BESIDE * positions_m[:, 2], _ELEMENTS_BESIDE:] = -1
        members = [((nearest == each).any(1), site.element_of == each) for each in range(len(site.feet_m))]
        members += [(np.ones(len(nearest), bool), site.reference_of == each) for each in range(len(site.references_m))]
        heard = np.isfinite(self.rows.values) & (self.rows.values != 0)
        members = [(rows, channels & heard[rows].any(0)) for rows, channels in members]
        return [(np.flatnonzero(rows), np.flatnonzero(channels)) for rows, channels in members if channels.any()]

    def update(self, terms: Sequence[Term], *, anchors: bool = False) -> None:
        """Correct the rows as the `terms` say, and fit the sources. With `anchors` the operator is worked out anew."""
        self.effects = effects = effects_of(terms, self.received, self.effect_count)
        logged_s = self.received.seconds + effects[:, Effect.DELAY]
        if anchors or not np.array_equal(logged_s, self.logged.seconds):
            self.logged: Times = Times(self.received.flights, logged_s)
            self._on_track = self.track.at(self.rows.indices, effects[:, Effect.DELAY])
            self.rates = self.track.rates(self.rows.indices, effects[:, Effect.DELAY])
        logged, nearest = self._on_track
        self.poses = logged.moved(effects[:, SHIFTS], effects[:, TURNS], effects[:, LEVER_ARM])
        geometry = Geometry(self.poses, np.roll(effects[0, Effect.ANTENNA :].reshape(-1, 3), -1, axis=0))
        is_known = (nearest >= 0) & ~near_jumps(terms, self.logged)
        transmitter = np.where(is_known, np.exp(-effects[:, Effect.LEVEL] - 1j * self.phase), np.nan)

        def update_block(block: Block) -> None:
            levels = np.abs(block.recorded) / self.rows.peaks[block.channels]
            gains = gains_of(terms, self.received[block.rows], levels, block.channels)
            block.update(geometry, block.recorded * transmitter[block.rows, None] / gains, anchors=anchors)

        list(map_items(update_block, self.blocks))

    def turn_phase(self, by: np.ndarray) -> None:
        """Add to the transmitter's phase, and fit the sources again."""
        self.phase = self.phase + by
        list(map_items(lambda block: block.turn_phase(np.exp(-1j * by)), self.blocks))

    def phase_left(self) -> np.ndarray:
        """(row,): by how much the values lead the signals, with each channel weighed by how well it is heard."""
        votes = np.zeros(len(self.phase), complex)
        for block in self.blocks:
            heard = np.nan_to_num(block.values - block.fit.fitted + block.signals)
            votes[block.rows] += heard * block.signals.conj() @ (1 / block.fit.variances.noise)
        return np.angle(votes)

    def is_heard(self) -> np.ndarray:
        """(row,): whether the channels together tell the transmitter's phase."""
        heard = np.zeros(len(self.phase))
        for block in self.blocks:
            heard[block.rows] += (block.fit.present * np.abs(block.signals) ** 2) @ (1 / block.fit.variances.noise)
        return heard > _AUDIBLE

    def hiding(self, hidden: np.ndarray, most_blocks: int | None = None) -> "Model":
        """A copy whose sources and terms do not see the `hidden` rows. Of many blocks it keeps those in the middle."""
        places_m = np.array([self.rows.places_m[block.channels[0]] for block in self.blocks])
        kept = np.sort(np.argsort(np.linalg.norm(places_m - places_m.mean(0), axis=1))[:most_blocks])
        other = copy.copy(self)
        other.hidden, other.blocks = hidden, [self.blocks[index].copied_for(other) for index in kept]
        return other

    def hidden_misfit(self) -> float:
        """The power of the error with which the hidden rows are predicted, against that of the values."""
        errors = [(block.values - block.fit.fitted)[self.hidden[block.rows]].ravel() for block in self.blocks]
        return float(np.nanmean(np.abs(np.concatenate(errors)) ** 2))

    def learn(self, shared_freedom: float, *, sources: bool) -> None:
        """Take the noise from the residual, of which the terms have used so many real degrees of freedom."""
        share = shared_freedom / 2 / sum(block.fit.present.sum() for block in self.blocks)

        def learn_block(block: Block) -> None:
            block.fit.learn_noise(share * block.fit.present.sum(0))
            if sources:
                block.fit.learn_variances()

        list(map_items(learn_block, self.blocks))

    @property
    def residual_db(self) -> float:
        """The median port's misfit against its signal."""
        misfits = [np.mean(np.abs(block.fit.residual) ** 2, axis=0) for block in self.blocks]
        is_port = [self.site.reference_of[block.channels] < 0 for block in self.blocks]
        return float(10 * np.log10(max(np.median(np.concatenate(misfits)[np.concatenate(is_port)]), 1e-12)))

    def flight_residuals_db(self) -> dict[str, float]:
        """Each flight's misfit over all channels. A weak flight's is lost in `residual_db`."""
        left, whole = np.full((2, len(self.phase)), 1e-30)
        for block in self.blocks:
            is_alive = block.fit.variances.misfit < 0.5  # a dead port is no flight's fault
            left[block.rows] += np.abs(block.fit.residual) ** 2 @ is_alive
            whole[block.rows] += np.abs(np.nan_to_num(block.values)) ** 2 @ is_alive
        rows_of = {str(name): self.received.flights == name for name in np.unique(self.received.flights)}
        return {name: float(10 * np.log10(left[rows].sum() / whole[rows].sum())) for name, rows in rows_of.items()}


def near_jumps(terms: Sequence[Term], logged: Times) -> np.ndarray:
    """The samples whose position is of neither side of a jump."""
    near = np.zeros(len(logged.seconds), bool)
    for term in terms:
        if isinstance(term, PositionJump):
            near |= term.is_near(logged)
    return near
