"""Self-calibration of an array that is too large for one set of sources: its elements locate the drone.

Each element's sources are confined to its place in the layout and to its neighbours'. A distorted track cannot pass
for another pattern at all the elements under it at once. So the sources and the poses are fitted in turn.
"""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import splu

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..geometry.directions import unit
from ..metadata import about
from ..reporting import Progress
from ..samples.averaging import ProbePoses
from ..samples.dataset import names_in, probes_of
from . import priors
from .channel import OUTLYING
from .corrections import Corrections
from .neighbourhoods import Element, elements_of, source_heights
from .references import References
from .rows import choose_rows, values_at
from .terms import DOUBT, DRAWS, SHIFTS, TURNS, Effect, Term, columns_of, effects_of, near_jumps
from .track import CarriedProbes, LoggedTrack

ROWS_A_SECOND = 5
_MOST_PASSES = 12
_STIFF_PASSES = 4
"""These fix the slow errors of position, which looser sources would take up. The attitude needs the looser ones."""
_ROWS_ALIKE = 5.0
"""What the sources miss lasts for about so many rows."""
_SETTLED_DB = 0.3
_WORTHWHILE_DB = 1.0
_GOOD_LOG_DB = -32.0
"""With less misfit than this, the log is about as good as the elements could make it, and is left alone."""
_HIDDEN_SHARE = 0.4
"""Of the log's error of position. About so much was left in simulations, mostly beyond the array's rim."""
_STAGE = "Self-calibrating"
_NUDGE_RAD, _NUDGE_S = 0.01, 0.002
_POSE_EFFECTS = Effect.LEVEL
"""How many there are: the delay, three shifts and three turns."""


class StationFit:
    """Every element's fit to coherent `samples`, whose `ports` stand at `places_m`, under errors of clock and pose."""

    def __init__(
        self, samples: xr.Dataset, valid: np.ndarray, ports: list[str], places_m: np.ndarray, campaign: Campaign
    ) -> None:
        self.wavenumber, self.probes = about(samples).wavenumber, probes_of(samples, campaign)
        chains = samples["chain_phase_deg"].to_series().dropna() if "chain_phase_deg" in samples else {}
        references = [each for each in campaign.references if each.port in chains]
        columns = samples.indexes["port"].get_indexer([*ports, *(each.port for each in references)])
        used = np.flatnonzero(valid[:, columns[: len(ports)]].any(1))
        chosen = samples.isel(sample=used, port=columns)
        most = int(ROWS_A_SECOND * np.clip(np.diff(chosen["time_s"].values), 0, 1).sum()) + 1
        sphere = bounding_sphere(places_m[np.isfinite(places_m).all(1)], ground=True)
        firsts, middles = choose_rows(chosen, sphere, 0.0, most)
        sources_m = np.array([*np.nan_to_num(places_m), *(each.position_m for each in references)])
        values = values_at(chosen, valid[np.ix_(used, columns)], firsts, middles, sources_m)
        self.rows, self._indices = chosen.isel(sample=middles), used[middles]
        self._values, self._heard = values[:, : len(ports)], values[:, len(ports) :]
        self.flights, self._times_s = self.rows["flight"].values, self.rows["time_s"].values
        self.track, self._references = LoggedTrack(samples, campaign), References(self.rows, campaign, references)
        self._places_m, self._heights_m = places_m, source_heights(campaign, about(samples).wavelength_m)
        self.elements: list[Element] = []
        self._turn_changes: list[np.ndarray] = []

    @property
    def residual_db(self) -> float:
        """The median port's misfit against its signal."""
        return float(10 * np.log10(max(np.median(np.concatenate([each.misfit for each in self.elements])), 1e-12)))

    def flight_residuals_db(self) -> dict[str, float]:
        left, whole = np.full((2, len(self.flights)), 1e-30)
        for element in self.elements:
            powers = np.abs(element.fitted + element.residual) ** 2
            scale = (element.misfit < 0.5) / np.maximum(powers.sum(0), 1e-300)  # a dead port is no flight's fault
            left[element.rows] += np.abs(element.residual) ** 2 @ scale
            whole[element.rows] += powers @ scale
        rows_of = {name: self.flights == name for name in names_in(self.flights)}
        return {name: float(10 * np.log10(left[rows].sum() / whole[rows].sum())) for name, rows in rows_of.items()}

    def refit(self, terms: Sequence[Term]) -> None:
        """Move the probes as the `terms` say, and fit every element."""
        terms = list(terms)
        self.effects = self.effects_of(terms)
        self.log_s = self._times_s + self.effects[:, Effect.DELAY]
        self._poses, is_known = self._poses_for(self.effects)
        weights = self.rows["weight"].values
        self._scale = np.sqrt(weights / weights.mean()) * (is_known & ~near_jumps(terms, self.flights, self.log_s))
        factor = self._scale + 0j
        if self._heard.size:
            factor *= np.exp(-1j * self._references.phase_left(self._heard, self._responses(self._poses)))
        placed = self._placed(self._poses)
        for element in self.elements:
            values = self._values[np.ix_(element.rows, element.ports)] * factor[element.rows, None]
            element.fit(element.operator(placed, self.probes, self.wavenumber).matrix(), values)

    def stiffen(self) -> None:
        """Start again, with the fewest sources for every element."""
        self._turn_changes = []
        self.elements = elements_of(self._places_m, self.rows["position_m"].values, self._heights_m)

    def loosen(self) -> None:
        """Give every element more sources, from the next `refit` on."""
        for element in self.elements:
            element.loosen(self._heights_m, 2 * np.pi / self.wavenumber)

    def effects_of(self, terms: list[Term]) -> np.ndarray:
        return effects_of(terms, self.flights, self._times_s, _POSE_EFFECTS)

    def _poses_for(self, effects: np.ndarray) -> tuple[CarriedProbes, np.ndarray]:
        logged, nearest = self.track.at(self._indices, effects[:, Effect.DELAY])
        return logged.moved(effects[:, SHIFTS], effects[:, TURNS]), nearest >= 0

    def _placed(self, poses: CarriedProbes) -> ProbePoses:
        names = self.rows["probe"].values
        return ProbePoses(names, poses.positions_m[:, None], poses.rotations[:, None], self._scale[:, None])

    def _responses(self, poses: CarriedProbes) -> np.ndarray:
        unmoved = np.zeros((len(self.flights), Effect.REFERENCE + 3 * len(self._references.places_m)))
        return self._references.responses(poses, unmoved)

    def _nudged(self, effect: int) -> tuple[CarriedProbes, float]:
        nudge = _NUDGE_S if effect == Effect.DELAY else _NUDGE_RAD / (self.wavenumber if effect < TURNS.start else 1)
        return self._poses_for(self.effects + nudge * (np.arange(_POSE_EFFECTS) == effect))[0], nudge

    def _reference_turns(self) -> np.ndarray:
        """(row, effect): how each effect turns the references' phase, which every coherent value has lost."""
        turns = np.zeros((len(self.flights), _POSE_EFFECTS))
        if self._heard.size:
            gains = self._references.gains * np.isfinite(self._heard)
            heard = self._responses(self._poses) * gains
            for effect in range(_POSE_EFFECTS):
                poses, nudge = self._nudged(effect)
                turns[:, effect] = np.angle(np.vecdot(heard, self._responses(poses) * gains)) / nudge
        return turns

    def _changes_by_turning(self) -> list[np.ndarray]:
        """For each element (row, port, axis). They hardly change as the fit goes on, so they are found once."""
        if not self._turn_changes:
            turned = [self._placed(self._nudged(effect)[0]) for effect in range(TURNS.start, TURNS.stop)]
            for element in self.elements:
                operators = [element.operator(poses, self.probes, self.wavenumber) for poses in turned]
                signals = np.stack([operator.forward(element.coefficients) for operator in operators], -1)
                fitted = element.fitted[..., None]
                self._turn_changes.append((signals - fitted) * (fitted != 0) / _NUDGE_RAD)
        return self._turn_changes

    def evidence(self, *, with_turns: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's Gauss-Newton curvature (row, effect, effect) and gradient (row, effect), at fixed sources."""
        curvature = np.zeros((len(self.flights), _POSE_EFFECTS, _POSE_EFFECTS))
        gradient, reference_turns = np.zeros(curvature.shape[:2]), self._reference_turns()
        velocities = (self._nudged(Effect.DELAY)[0].positions_m - self._poses.positions_m) / _NUDGE_S
        for number, element in enumerate(self.elements):
            rows = element.rows
            # The drone is wavelengths away, so a shift does little but change the length of the path.
            phases = -reference_turns[rows]
            along = self.wavenumber * unit(self._poses.positions_m[rows] - element.place_m)
            phases[:, SHIFTS] -= along
            phases[:, Effect.DELAY] -= np.vecdot(along, velocities[rows])
            changes = 1j * element.fitted[..., None] * phases[:, None]
            if with_turns:
                changes[..., TURNS] += self._changes_by_turning()[number]
            else:
                changes[..., TURNS] = 0
            weighted = (changes.conj() * _weights(element)[..., None]).swapaxes(1, 2)
            curvature[rows] += (weighted @ changes).real
            gradient[rows] += (weighted @ element.residual[..., None])[..., 0].real
        return curvature, gradient


def _weights(element: Element) -> np.ndarray:
    """(row, port): twice the inverse of each residual's variance. That grows with the signal, and for an outlier."""
    powers = np.abs(element.fitted) ** 2
    variances = np.maximum(element.misfit, 1e-4) * (powers + powers.mean(0)) / 2
    variances = np.maximum(variances, np.abs(element.residual) ** 2 / OUTLYING**2)
    return np.divide(2 / _ROWS_ALIKE, variances, out=np.zeros(powers.shape), where=variances > 0)


def fit_station(fit: StationFit, known: Sequence[Term], progress: Progress) -> Corrections:
    """The errors of clock and pose. Those of pose that are `known` from another frequency serve if they suffice."""
    clocks = priors.steady_terms(fit.rows, has_reference=False)
    tried = clocks + priors.station_terms(fit.rows, fit.track, 2 * np.pi / fit.wavenumber)
    progress(_STAGE, 0.0)
    fit.stiffen()
    fit.loosen()
    fit.refit([])
    before_db, terms, given = fit.residual_db, [], []
    if before_db > _GOOD_LOG_DB:
        if known:
            terms, given = _fit_in_turn(fit, copy.deepcopy(clocks), list(known), progress), list(known)
        if fit.residual_db > _GOOD_LOG_DB:
            terms, given = _fit_in_turn(fit, tried, [], progress), []
    if fit.residual_db > before_db - _WORTHWHILE_DB:
        terms, given = [], []
    applied = {(term.group, term.flight) for term in terms + given}
    rejected = [term for term in tried if (term.group, term.flight) not in applied]
    for term in rejected:
        term.values = np.zeros(term.shape.size)
    return Corrections(terms + given, rejected, residual_db=(before_db, fit.residual_db))


def _fit_in_turn(fit: StationFit, terms: list[Term], given: list[Term], progress: Progress) -> list[Term]:
    """Fit the `terms` on top of the `given` ones, and return those that the data determine."""
    fit.stiffen()
    fit.refit(given)
    for done in range(_MOST_PASSES):
        progress(_STAGE, done / _MOST_PASSES)
        earlier_db, reached = fit.residual_db, fit.effects_of(terms)
        if done == _STIFF_PASSES:
            terms = [term for term in terms if not _is_insignificant(term, terms)]
        if terms:
            _step(fit, terms, reached, with_turns=done >= _STIFF_PASSES and not given)
        if done == _STIFF_PASSES - 1:
            fit.loosen()
        fit.refit(terms + given)
        if done > _STIFF_PASSES and fit.residual_db > earlier_db - _SETTLED_DB:
            break
    _allow_for_hidden_distortion(fit, terms)
    return terms


def _allow_for_hidden_distortion(fit: StationFit, terms: list[Term]) -> None:
    """Add to the draws of position a smooth distortion of the scan, which the sources would have taken up unseen."""
    feet_m = fit.rows["position_m"].values[:, :2]
    across = (feet_m - feet_m.mean(0)) / np.maximum(feet_m.std(0), 1e-9)
    powers = [(east, north) for east in range(4) for north in range(4 - east)]
    shapes = np.column_stack([across[:, 0] ** east * across[:, 1] ** north for east, north in powers])
    shapes /= np.sqrt(np.mean(shapes**2) * len(powers))
    for term in terms:
        if term.kind == "position":
            rows = np.flatnonzero(fit.flights == term.flight)
            rows = rows[np.argsort(fit.log_s[rows])]
            nearest = rows[np.searchsorted(fit.log_s[rows[:-1]], term.shape.centres_s)]
            amounts = np.random.default_rng(term.effect).standard_normal((len(powers), DRAWS))  # alike in all flights
            term.draws = term.draws + _HIDDEN_SHARE * term.deviation * shapes[nearest] @ amounts


def _is_insignificant(term: Term, terms: list[Term]) -> bool:
    """Of a clock, or of a jump along all its axes."""
    group = [each for each in terms if each.group == term.group and each.flight == term.flight]
    return not term.family and all(abs(each.values[0]) < max(3 * each.errors[0], each.least) for each in group)


def _step(fit: StationFit, terms: list[Term], reached: np.ndarray, *, with_turns: bool) -> None:
    """Move the `terms` to their most probable values, from the effects `reached`, and learn each family's size."""
    curvature, gradient = fit.evidence(with_turns=with_turns)
    count, rng = len(gradient), np.random.default_rng(0)
    axes = np.eye(_POSE_EFFECTS)
    blocks = [scipy.sparse.kron(term.design(fit.flights, fit.log_s), axes[:, [term.effect]], "csr") for term in terms]
    design = scipy.sparse.hstack(blocks, "csr")
    design.eliminate_zeros()
    by_row = scipy.sparse.bsr_array((curvature, np.arange(count), np.arange(count + 1))).tocsr()
    whitening = scipy.sparse.block_diag([priors.whitening(term) for term in terms], "csr")
    factor = splu((design.T @ (by_row @ design) + whitening.T @ whitening).tocsc(), "MMD_AT_PLUS_A", 0.0)
    values = factor.solve(design.T @ (gradient.ravel() + by_row @ reached.ravel()))
    roots = np.linalg.cholesky(curvature + 1e-9 * (1 + curvature.max()) * axes)
    noise = design.T @ (roots @ rng.standard_normal((count, _POSE_EFFECTS, DRAWS))).reshape(-1, DRAWS)
    draws = factor.solve(noise + whitening.T @ rng.standard_normal((len(values), DRAWS)))
    for term, part in zip(terms, columns_of(terms), strict=True):
        term.values, term.draws = values[part], draws[part]
        term.errors = DOUBT * np.sqrt(np.mean(term.draws**2, axis=1))
    for family in {term.family for term in terms} - {None}:
        members = [term for term in terms if term.family == family]
        squares = np.concatenate([term.values**2 + (term.errors / DOUBT) ** 2 for term in members])
        for term in members:
            term.deviation = float(np.sqrt(squares.mean()))
