"""A second start for the height and the lever arm, which Gauss-Newton steps hardly move.

From far above, a wrong height only scales the site. The sources take that up, except in the distance to the reference,
so the first fit puts the blame on the reference or the layout. A lever arm, which the drone's tilts show, comes with an
equal and false height. Point sources cannot take up a scale: they come into focus at the true height alone.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ..campaign.schema import Campaign
from ..samples.dataset import names_in, rotations_of
from ..samples.flags import usable
from ..samples.response import ReferenceModel
from .building import site_of
from .estimator import Estimate
from .fitted import Fitted
from .pose_terms import HeightOffset, LeverArm, Offset, PositionWander
from .terms import DRAWS, Term

_ROWS, _MOST_PORTS = 600, 32
_RAISES_M = np.arange(-5.0, 5.1)
"""Where the search begins. A larger error of the heights is plain to `check`."""
_SHARPER = 1.3
"""The factor by which a height, or a shift, must lessen the blur."""
_FOCUS_ERROR = 0.05
"""In wavelengths. An element's wavefront is not quite a sphere, which moves the focus by about so much."""


def better_start(fitted: Fitted, samples: xr.Dataset, campaign: Campaign) -> list[Term]:
    """The height and the lever arm from which to fit the `samples` again. Empty if neither is off."""
    site = site_of(samples, campaign)
    named = [*fitted.applied_terms, *itertools.chain(*fitted.estimate.rivals)]
    if not (site.has_layout and any(isinstance(term, Offset) for term in named)):
        return []
    arms: list[Term] = [*fitted.of_kind(LeverArm)]
    height = HeightOffset()
    if any(each.port in fitted.corrections.channels for each in campaign.references):
        # The wander is left out too, as it has taken a share of the scale.
        others = [term for term in fitted.estimate.terms if not isinstance(term, Offset | PositionWander)]
        corrected = replace(fitted.corrections, terms=others + arms).apply(samples, campaign)
        height.estimate = height.values = np.full((1, 1), _Focus(corrected, campaign).raise_m())
    if height.is_negligible(site.wavelength_m):
        return arms
    height.errors = np.full((1, 1), _FOCUS_ERROR * site.wavelength_m)
    height.draws = height.errors[..., None] * np.random.default_rng(0).standard_normal(DRAWS)
    return [*arms, height]


def with_start(estimate: Estimate, start: Sequence[Term]) -> Estimate:
    """The `estimate` of samples that had been moved by the `start`, as one of the samples before that."""
    kinds = tuple(map(type, start))
    for term in start:
        for rest in [each for each in estimate.terms if type(each) is type(term)]:
            term.values = term.values + rest.values
        term.estimate = term.values
    terms, rejected = (
        [term for term in some if not isinstance(term, kinds)] for some in (estimate.terms, estimate.rejected)
    )
    return replace(estimate, terms=[*terms, *start], rejected=rejected)


class _Focus:
    """The ports' values against a reference's, in the flight and for the reference that give the most signal."""

    def __init__(self, samples: xr.Dataset, campaign: Campaign) -> None:
        self._site = site = site_of(samples, campaign)
        values = np.where(usable(samples), np.nan_to_num(samples["value"].values), 0)
        ports = np.flatnonzero(site.element_of >= 0)
        ports = ports[:: 1 + len(ports) // (_MOST_PORTS + 1)]
        levels = np.linalg.norm(values[:, ports], axis=1)
        columns = {each.port: samples.indexes["port"].get_indexer([each.port])[0] for each in campaign.references}
        pairs = [
            (np.flatnonzero((samples["flight"].values == flight) & (values[:, columns[each.port]] != 0)), each)
            for flight in names_in(samples["flight"].values)
            for each in campaign.references
            if columns[each.port] >= 0
        ]
        rows, reference = max(pairs, key=lambda pair: levels[pair[0]] @ np.abs(values[pair[0], columns[pair[1].port]]))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:_ROWS])
        chosen = samples.isel(sample=rows)
        self._products = values[np.ix_(rows, ports)] * values[rows, columns[reference.port], None].conj()
        self._feet_m, self._positions_m = site.feet_m[site.element_of[ports]], chosen["position_m"].values
        self._reference = ReferenceModel(chosen.sel(port=reference.port), campaign, reference)
        self._probes, self._rotations = chosen["probe"].values, rotations_of(chosen)

    def raise_m(self) -> float:
        """What to add to the heights. Zero unless that focuses better than shifts of the reference or the log do."""
        centres_m = np.r_[0, self._site.heights_m[1::2]]
        raises_m = _RAISES_M[-self._positions_m[:, 2].min() < _RAISES_M]
        guesses = [np.array([*pair, 0, 0, 0, 0]) for pair in itertools.product(raises_m, centres_m)]
        guesses.sort(key=self._blur)
        fits = []
        for height, reference, log in itertools.product([False, True], repeat=3):  # each is free, or is as stated
            first = next(guess for guess in guesses if height or guess[0] == 0)
            blur, best = self._sharpest(first, np.eye(6)[[height, True, reference, reference, log, log]])
            fits.append((blur * _SHARPER ** (height + reference + log), best[0]))
        return float(min(fits)[1])

    def _sharpest(self, first: np.ndarray, moves: np.ndarray) -> tuple[float, np.ndarray]:
        """The least blur, and its guess, that some mix of the `moves` from the `first` guess reaches."""
        wavelength_m, count = self._site.wavelength_m, len(moves)
        options = {"initial_simplex": wavelength_m / 8 * np.eye(count + 1, count), "xatol": wavelength_m / 100}
        found = minimize(
            lambda mix: self._blur(first + mix @ moves), np.zeros(count), method="Nelder-Mead", options=options
        )
        return found.fun, first + found.x @ moves

    def _blur(self, guess: np.ndarray) -> float:
        """From 0 to 1, for the log's raise, the elements' phase centres' height, and two shifts east and north."""
        (raised_m, centre_m), of_reference_m, of_log_m = guess.reshape(3, 2)
        positions_m = self._positions_m + np.append(of_log_m, raised_m)
        offsets_m = positions_m - self._reference.position_m - np.append(of_reference_m, 0)
        response = self._reference.respond(self._probes, offsets_m, self._rotations)[0]
        paths_m = cdist(positions_m, self._feet_m + np.array([0, 0, centre_m]))
        aligned = self._products * np.exp(1j * (np.angle(response)[:, None] + self._site.wavenumber * paths_m))
        return float(1 - np.abs(aligned.sum(0)).sum() / np.abs(aligned).sum())
