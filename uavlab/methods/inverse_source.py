"""The inverse-source method: currents on the enclosure that explain the samples (Ciorba 2022, 4.4 and B.5)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial import KDTree

from ..memory import require_memory
from ..metadata import about
from ..options.transform import TransformOptions
from ..reporting import UavlabError, warn
from ..samples.averaging import Observations, ProbePoses
from ..sources import blocked, gmres, least_squares, love
from ..sources.basis import Basis, SurfaceBasis
from ..sources.damping import radiated_power, validation_score
from ..sources.dataset import enclosed_dataset, surface_dataset, with_solution
from ..sources.enclosure import SIZE_ADVICE, enclosure_surface, mesh_size, mesh_spacing, surface_basis, volume_basis
from ..sources.operator import Operator
from ..sources.prior import Site
from ..sources.solution import Solution
from .layout_sources import fit_layout, has_large_gaps, is_station, layout_forecast, site_of, with_ports_of
from .left_out import with_prediction_error
from .one_polarisation import unseen_polarisation
from .problem import Forecast, Method, Problem

_CLEARLY_BETTER_DB = 0.2
_NEARLY_EXACT_DB, _FAR_BETTER_DB = -48.0, 6.0
"""Below this residual the layout's modes may be the limit. A plain fit wins if it predicts so much better."""
_MISFIT_SHARE = 0.01
"""Of a port's power. A station's port with more in its residual, besides noise, may not be as the layout says."""
_MOST_DIRECT = 5000
"""With more rows and more unknowns than this, a factorisation in double precision takes minutes."""
_MOST_STORED_BYTES = 6e9
"""What a laptop of 8 GB can spare. A solve that would need more with a stored matrix streams the operator."""


def uses_layout(site: Site, options: TransformOptions) -> bool:
    """Whether the sources get the layout's prior. The options of a single damping, mesh or solver rule that out."""
    is_plain = options["love"] or options["regularisation"] or options["points_per_wavelength"]
    is_plain = is_plain or options["solver"] not in ("auto", "direct")
    if options["basis"] == "layout" and is_plain:
        raise UavlabError(
            "bad setting: the basis layout takes no love, regularisation, points_per_wavelength or solver"
        )
    if options["basis"] == "layout" and not site.has_layout:
        raise site.campaign.error("the basis layout needs a layout of elements on a ground, within a box or a cylinder")
    return options["basis"] == "layout" or (
        options["basis"] == "auto" and site.has_layout and (site.is_small or is_station(site)) and not is_plain
    )


def fit_currents(problem: Problem) -> xr.Dataset:
    """Fit every port of coherent samples."""
    options, campaign = problem.options, problem.campaign
    if uses_layout(site := site_of(problem), options):
        if is_station(site) and has_large_gaps(problem):
            if options["basis"] == "layout":
                raise campaign.error("some ports lack too many samples for the basis layout. Use the basis dipoles")
            return _fit(problem, "dipoles")
        sources, unexplained = fit_layout(problem)
        if options["basis"] == "auto" and is_station(site):
            return _with_misfits_refitted(problem, sources, unexplained > _MISFIT_SHARE)
        had_pose_errors = np.any(problem.samples.get("position_correction_m", 0))
        if options["basis"] == "layout" or had_pose_errors or sources["residual_db"].median() > _NEARLY_EXACT_DB:
            return sources
        plain = _fit(problem, "dipoles")
        gain_db = (sources["prediction_error_db"] - plain["prediction_error_db"]).median()
        return plain if gain_db > _FAR_BETTER_DB else sources
    if options["basis"] != "auto":
        return _fit(problem, options["basis"])
    surface = _fit(problem, "dipoles")
    if problem.ground or options["love"] or problem.enclosure.shape not in ("box", "cylinder"):
        return surface
    # Currents inside a slim enclosure have less freedom than those around it to radiate where the scan did not look.
    spacing_m = mesh_spacing(campaign, problem.wavenumber, "volume", options["points_per_wavelength"])
    if mesh_size(campaign, spacing_m, "volume")[1] >= about(surface).unknowns:
        return surface
    volume = _fit(problem, "volume")
    if "validation_db" not in volume:
        return volume
    inside, around = (validation_score(each["validation_db"].values).min() for each in (volume, surface))
    return surface if around < inside - _CLEARLY_BETTER_DB else volume


def _with_misfits_refitted(problem: Problem, sources: xr.Dataset, is_misfit: np.ndarray) -> xr.Dataset:
    """Ports that a station's layout does not explain get currents on the enclosure, if those clearly do."""
    if not is_misfit.any():
        return sources
    some = replace(problem, samples=problem.samples.isel(port=is_misfit), valid=problem.valid[:, is_misfit])
    try:
        plain = _fit(some.subset(np.flatnonzero(some.valid.any(1))), "dipoles")
    except UavlabError:  # too large for this computer; the misfit is still reported
        return sources
    predicted_db = plain["prediction_error_db"].fillna(plain["prediction_error_db"].median())
    is_better = np.maximum(predicted_db.values, plain["residual_db"].values) < sources["residual_db"].values[is_misfit]
    return with_ports_of(sources, plain.isel(port=is_better)) if is_better.any() else sources


def choose_solver(options: TransformOptions, rows: int, unknowns: float, *, has_love: bool) -> str:
    """From the problem alone, so that a campaign gives the same result on every machine.

    It is "direct", "blocked", "gmres", or "streamed gmres", which stores no matrix.
    """
    if options["solver"] == "blocked" and has_love:
        raise UavlabError("bad setting: the blocked solver cannot impose Love's condition; set love to false")
    if options["solver"] == "gmres":
        if options["regularisation"]:
            raise UavlabError("bad setting: gmres takes no regularisation; it stops when the misfit stagnates")
        return "gmres" if has_love or 8 * rows * unknowns <= _MOST_STORED_BYTES else "streamed gmres"
    if options["solver"] != "auto":
        return options["solver"]
    is_slow = min(rows, unknowns) > _MOST_DIRECT
    is_large = is_slow or least_squares.memory_need(rows, int(unknowns), 8) > _MOST_STORED_BYTES
    return "blocked" if is_large and not has_love else "direct"


def forecast(problem: Problem, rows: int) -> Forecast:
    """Of the first fit that `fit_currents` makes."""
    options, campaign, ports = problem.options, problem.campaign, len(problem.ports)
    if uses_layout(site := site_of(problem), options):
        return layout_forecast(site, rows)
    kind = "dipoles" if options["basis"] == "auto" else options["basis"]
    spacing_m = mesh_spacing(campaign, problem.wavenumber, kind, options["points_per_wavelength"])
    (vertices, unknowns), has_love = mesh_size(campaign, spacing_m, kind), _wants_love(options, kind)
    solver = choose_solver(options, rows, unknowns, has_love=has_love)
    cost = direct_cost = least_squares.cost(rows, unknowns, ports)
    if solver == "blocked":
        cost = blocked.cost(rows, unknowns, ports, vertices * (spacing_m / problem.wavelength_m) ** 2)
    elif solver != "direct":
        cost = gmres.cost(rows, unknowns, ports, is_stored=solver == "gmres")
    return Forecast(rows, unknowns, love.cost(rows, unknowns, vertices).then(cost) if has_love else cost, direct_cost)


def _wants_love(options: TransformOptions, kind: str) -> bool:
    return kind == "rwg" if options["love"] is None else options["love"]


def _fit(problem: Problem, kind: str) -> xr.Dataset:
    options, campaign = problem.options, problem.campaign
    spacing_m = mesh_spacing(campaign, problem.wavenumber, kind, options["points_per_wavelength"])
    if kind == "volume" and options["love"]:
        raise UavlabError("bad setting: love applies to currents on the enclosure, not to the basis volume")
    basis = volume_basis(campaign, spacing_m) if kind == "volume" else surface_basis(campaign, spacing_m, kind)
    data = problem.observations(basis.points)
    if KDTree(basis.points).query(data.poses.positions_m[:, 0], distance_upper_bound=spacing_m)[0].min() < spacing_m:
        warn(
            "mesh_coarse",
            f"Samples come nearer to the enclosure than its mesh is fine ({spacing_m:.3g} m). "
            "Shrink the enclosure, or raise points_per_wavelength",
        )
    inner = None
    if isinstance(basis, SurfaceBasis) and _wants_love(options, kind):
        inner = _love_poses(problem, basis, spacing_m)
    solution = _solve(problem, basis, data, inner)

    sources = basis.dipoles(solution.coefficients)
    if isinstance(basis, SurfaceBasis):
        dataset = surface_dataset(sources, basis.surface, basis.density, problem.ports, problem.ground)
    else:
        surface = enclosure_surface(campaign, spacing_m / 2)
        dataset = enclosed_dataset(sources, surface, problem.wavenumber, problem.ports, problem.ground)
    dataset = with_solution(dataset, solution)
    if "validation_db" in dataset:  # the choice of damping has already left out stretches of track
        nearest = np.abs(np.log(dataset["level"].values / about(dataset).regularisation)).argmin()
        dataset = with_prediction_error(dataset, dataset["validation_db"].values[nearest])
    return dataset.assign_attrs(
        basis=kind, equations=len(data.values), unknowns=basis.size, love=int(inner is not None or kind == "volume")
    )


def _solve(problem: Problem, basis: Basis, data: Observations, inner: ProbePoses | None) -> Solution:
    options, progress = problem.options, problem.progress
    poses, values = data.weighted()
    operator = problem.operator(basis, poses)
    rows, unknowns = operator.shape
    job = f"{problem.campaign.path}: solving {rows:,} equations for {unknowns:,} unknowns"
    solver = choose_solver(options, rows, unknowns, has_love=bool(inner))
    weakening = unseen_polarisation(problem, basis)
    if solver == "blocked":
        return blocked.solve_blocked(operator, weakening, values, options["regularisation"], job, progress)

    vectors = 16.0 * values.size * (gmres.MOST_ITERATIONS + 2)
    if solver == "streamed gmres":
        require_memory(vectors + 2e8, f"{job}, without storing the matrix,", SIZE_ADVICE)
        found = gmres.solve_gmres(
            lambda unknowns: operator.forward(weakening.of_coefficients(unknowns)),
            lambda samples: weakening.of_coefficients(operator.adjoint(samples)),
            values,
            progress,
        )
        return replace(found, coefficients=weakening.of_coefficients(found.coefficients))
    itemsize = 16 if inner else np.dtype(operator.dtype).itemsize
    need = least_squares.memory_need(rows, unknowns, itemsize)
    need = vectors + itemsize * rows * unknowns if solver == "gmres" else need
    if not inner:
        require_memory(need, job, f"The solver blocked may need less. {SIZE_ADVICE}")
        matrix = weakening.of_operator(operator.matrix(progress))
        return _solve_dense(problem, operator, matrix, values, weakening.of_coefficients)
    assert isinstance(basis, SurfaceBasis)
    require_memory(16.0 * unknowns**2 + max(need, 16.0 * unknowns * len(inner)), job, SIZE_ADVICE)
    factor = love.love_factor(basis, weakening, inner, problem.wavenumber, ground=problem.ground, progress=progress)
    divided = partial(scipy.linalg.solve_triangular, factor, check_finite=False)
    matrix = divided(weakening.of_operator(operator.matrix(progress)).T, trans="T").T
    return _solve_dense(problem, operator, matrix, values, lambda found: weakening.of_coefficients(divided(found)))


def _solve_dense(
    problem: Problem,
    operator: Operator,
    matrix: np.ndarray,
    values: np.ndarray,
    as_coefficients: Callable[[np.ndarray], np.ndarray],
) -> Solution:
    """For the unknowns of the `matrix`, which `as_coefficients` turns into those of the `operator`."""

    def radiated(unknowns: np.ndarray) -> np.ndarray:
        return radiated_power(operator, as_coefficients(unknowns))

    if problem.options["solver"] == "gmres":
        found = gmres.solve_gmres(
            lambda unknowns: matrix @ unknowns.astype(matrix.dtype),
            lambda samples: (samples.conj().T.astype(matrix.dtype) @ matrix).conj().T.astype(complex),
            values,
            problem.progress,
        )
    else:
        damping = problem.options["regularisation"]
        found = least_squares.solve_direct(matrix, values, damping, radiated, problem.progress)
    return Solution(as_coefficients(found.coefficients), found.residual_db, found.report)


def _love_poses(problem: Problem, basis: SurfaceBasis, spacing_m: float) -> ProbePoses | None:
    if basis.surface.is_closed(by_ground=problem.ground) or problem.enclosure.shape == "aperture":
        if inner := love.inner_poses(basis, spacing_m, ground=problem.ground):
            return inner
        cause = "it is thinner than its mesh is fine"
    else:
        cause = "an open mesh has no inside"
    warn(
        "love_not_imposed",
        f"Love's condition is not imposed on this enclosure, because {cause}",
        "note",
    )
    return None


METHOD = Method(
    fit_currents,
    forecast,
    options=("basis", "solver", "points_per_wavelength", "regularisation", "love"),
    choices={"basis": ("layout", "dipoles", "volume", "rwg"), "solver": ("direct", "blocked", "gmres")},
)
