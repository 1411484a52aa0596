"""First guesses of the phases that may be anything: the transmitter's, and those of receivers that have restarted."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse

from ..samples.averaging import ProbePoses
from ..sources.basis import point_basis
from ..sources.operator import Operator
from ..sources.prior import Site
from .gain_terms import GainStep
from .model import Model
from .terms import Term

FEWEST_ELEMENTS = 3
"""Without a reference, fewer cannot tell the transmitter's phase from their own patterns."""
_CLEARLY_BETTER = 1.1
"""The ratio of costs by which the dipoles' start must beat that of the references."""
_PREDICTED = 0.5
"""The correlation above which a prediction tells a channel's phase. A crossed raster may be predicted worse."""
_ALTERNATIONS = 8
"""Of the phase and the sources. They mend what is wrong from row to row, and leave the slow part to Gauss-Newton."""


def start_phase(model: Model, from_references: np.ndarray | None, known: Sequence[Term]) -> None:
    """Leave the `model` at the best of some starts: the references, and a plain dipole on each element.

    The references' phase (row,) is NaN where they are not heard.
    """
    starts = [] if from_references is None else [_filled(from_references)]
    if len(np.unique(model.site.element_of[model.site.element_of >= 0])) >= FEWEST_ELEMENTS:
        starts += [phase_from_dipoles(_with_dipoles(model, *each), len(model.phase)) for each in _dipoles(model.site)]
    model.phase = starts[0]
    model.update(known, anchors=True)
    _weigh_channels(model)
    settled = [_settled(model, start) for start in starts]
    best = min(range(len(starts)), key=lambda index: settled[index][0] * _CLEARLY_BETTER**index)
    model.turn_phase(settled[best][1] - model.phase)


def start_gain_steps(model: Model, steps: Sequence[GainStep], terms: Sequence[Term]) -> None:
    """Give each flight's receivers the phases at which the earlier flights predict it, as far as they do."""
    for index, step in enumerate(steps):
        is_own = model.received.flights == step.flights[0]
        earlier = model.hiding(np.isin(model.received.flights, [each.flights[0] for each in steps[index:]]))
        earlier.update(terms)
        likeness = np.zeros(len(step.values), complex)
        for block in earlier.blocks:
            got, predicted = (np.nan_to_num(each[is_own[block.rows]]).T for each in (block.values, block.fit.fitted))
            norms = np.linalg.norm(got, axis=1) * np.linalg.norm(predicted, axis=1)
            likeness[block.channels] = np.vecdot(predicted, got) / np.maximum(norms, 1e-300)
        likeness[np.abs(likeness) < _PREDICTED] = 0
        phases = np.angle(np.where(likeness == 0, likeness.sum(), likeness))
        shared = phases.mean() * step.has_zero_mean[1]  # that part is the transmitter's
        step.values[:, 1], model.phase = phases - shared, model.phase + shared * is_own
    model.update(terms)


def _weigh_channels(model: Model) -> None:
    """A channel that is explained far worse than the usual one, such as a dead one, gets that much less say."""
    usual = 10 ** (model.residual_db / 10)
    for block in model.blocks:
        misfit = np.mean(np.abs(block.fit.residual) ** 2, axis=0)
        if misfit.max() > 3 * usual:
            block.fit.variances.noise = block.fit.variances.noise * np.maximum(misfit / usual, 1)


def _filled(phase: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(phase))
    return np.interp(np.arange(len(phase)), known, np.unwrap(phase[known]))


def _settled(model: Model, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The cost of the residual and the sources after some alternations from `start`, and the phase then."""
    model.turn_phase(start - model.phase)
    for _ in range(_ALTERNATIONS):
        model.turn_phase(model.phase_left())
    return sum(np.vdot(np.nan_to_num(block.values), block.fit.residual).real for block in model.blocks), model.phase


def _dipoles(site: Site) -> list[tuple[float, bool]]:
    """The heights at which a dipole may stand in for an element, and whether each has an image.

    The first is so low that its image makes no null. A station is flown low, so a tall element's phase centre matters.
    Such an element looks up, and hardly lights the ground.
    """
    high_m = [] if site.is_small else [each for each in site.heights_m[::-3] if each > site.wavelength_m / 2]
    return [(min(site.wavelength_m / 8, site.heights_m.mean()), True), *((each, False) for each in high_m)]


def _with_dipoles(
    model: Model, height_m: float, has_image: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    site, poses = model.site, ProbePoses.of(model.rows.samples)
    for block in model.blocks:
        elements = site.element_of[block.channels]
        if elements.max() < 0:
            continue
        basis = point_basis(site.feet_m[elements[elements >= 0]] + [0, 0, height_m], np.eye(6)[:2])
        matrix = Operator(basis, poses[block.rows], model.probes, site.wavenumber, ground=has_image).matrix()
        pairs = matrix.reshape(len(matrix), -1, 2).swapaxes(0, 1)
        for values, fields in zip(np.nan_to_num(block.recorded).T[elements >= 0], pairs, strict=True):
            yield block.rows, values, fields


def phase_from_dipoles(ports: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], row_count: int) -> np.ndarray:
    """The transmitter's phase that makes every port most like some dipole on its element.

    Each port gives its rows, its values and the fields (row, dipole) of its dipoles. The phase is that of the leading
    singular vector of the values, each times the conjugate fields.
    """
    products, powers = [], np.zeros(row_count)
    for rows, values, fields in ports:
        values = values / np.linalg.norm(values)
        powers[rows] += np.abs(values) ** 2
        for field in np.linalg.qr(fields)[0].T:
            products.append(scipy.sparse.csr_array((values * field.conj(), rows, [0, len(values)]), (1, row_count)))
    scaled = scipy.sparse.vstack(products) @ scipy.sparse.diags_array(1 / np.sqrt(powers + 0.1 * powers.mean()))
    if scaled.nnz > 0.2 * row_count * len(products):
        scaled = scaled.toarray()
    gram = scaled @ scaled.conj().T
    weights = np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())[1][:, -1]
    return np.angle(weights.conj() @ scaled)
