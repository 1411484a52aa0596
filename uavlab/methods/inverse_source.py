"""The inverse-source method: currents on the enclosure that explain the samples (Ciorba 2022, 4.4 and B.5)."""

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial import KDTree

from ..memory import available_bytes, require_memory
from ..metadata import about
from ..options.transform import TransformOptions
from ..reporting import UavlabError, warn
from ..samples.averaging import Observations, ProbePoses
from ..sources import blocked, gmres, least_squares
from ..sources.basis import Basis, SurfaceBasis
from ..sources.damping import validation_score
from ..sources.dataset import enclosed_dataset, surface_dataset, with_solution
from ..sources.enclosure import SIZE_ADVICE, enclosure_surface, mesh_spacing, surface_basis, volume_basis, volume_cells
from ..sources.love import inner_poses, love_factor
from ..sources.prior import Site
from ..sources.solution import Solution
from .layout_sources import fit_layout, site_of
from .left_out import with_prediction_error
from .problem import Method, Problem

_CLEARLY_BETTER_DB = 0.2
_NEARLY_EXACT_DB, _FAR_BETTER_DB = -48.0, 6.0
"""Below this residual the layout's modes may be the limit. A plain fit, which has none, wins if it predicts so much better."""
MOST_DIRECT = 5000
"""With more rows and more unknowns than this, a factorisation in double precision takes minutes."""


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
        options["basis"] == "auto" and site.has_layout and site.is_small and not is_plain
    )


def fit_currents(problem: Problem) -> xr.Dataset:
    """Fit every port of coherent samples."""
    options, campaign = problem.options, problem.campaign
    if uses_layout(site_of(problem), options):
        sources = fit_layout(problem)
        if options["basis"] == "layout" or sources["residual_db"].median() > _NEARLY_EXACT_DB:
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
    cells = volume_cells(
        campaign, mesh_spacing(campaign, problem.wavenumber, "volume", options["points_per_wavelength"])
    )
    if 3 * cells.prod() >= about(surface).unknowns:
        return surface
    volume = _fit(problem, "volume")
    if "validation_db" not in volume:
        return volume
    inside, around = (validation_score(each["validation_db"].values).min() for each in (volume, surface))
    return surface if around < inside - _CLEARLY_BETTER_DB else volume


def _fit(problem: Problem, kind: str) -> xr.Dataset:
    options, campaign = problem.options, problem.campaign
    spacing_m = mesh_spacing(campaign, problem.wavenumber, kind, options["points_per_wavelength"])
    if kind == "volume" and options["love"]:
        raise UavlabError("bad setting: love applies to currents on the enclosure, not to the basis volume")
    basis = volume_basis(campaign, spacing_m) if kind == "volume" else surface_basis(campaign, spacing_m, kind)
    data = problem.observations(basis.points)
    if KDTree(basis.points).query(data.poses.positions_m[:, 0], distance_upper_bound=spacing_m)[0].min() < spacing_m:
        warn(
            f"{campaign.path}: samples come nearer to the enclosure than its mesh is fine ({spacing_m:.3g} m). "
            "Shrink the enclosure, or raise points_per_wavelength"
        )
    inner = None
    if isinstance(basis, SurfaceBasis) and (kind == "rwg" if options["love"] is None else options["love"]):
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
    itemsize = 16 if inner else np.dtype(operator.dtype).itemsize
    need = least_squares.memory_need(rows, unknowns, itemsize)
    is_large = min(rows, unknowns) > MOST_DIRECT or need > available_bytes()
    if options["solver"] == "blocked" or (options["solver"] == "auto" and is_large and not inner):
        if inner:
            raise UavlabError("bad setting: the blocked solver cannot impose Love's condition; set love to false")
        return blocked.solve_blocked(operator, values, options["regularisation"], job, progress)

    if options["solver"] == "gmres":
        if options["regularisation"]:
            raise UavlabError("bad setting: gmres takes no regularisation; it stops when the misfit stagnates")
        vectors = 16.0 * values.size * (gmres.MOST_ITERATIONS + 2)
        need = vectors + itemsize * rows * unknowns
        if need > available_bytes() and not inner:
            require_memory(vectors + 2e8, f"{job}, without storing the matrix,", SIZE_ADVICE)
            return gmres.solve_gmres(operator.forward, operator.adjoint, values, progress)
    if inner:
        need = 16.0 * unknowns**2 + max(need, 16.0 * unknowns * len(inner))
    require_memory(need, job, SIZE_ADVICE)
    if not inner:
        return _solve_dense(problem, operator.matrix(progress), values)
    assert isinstance(basis, SurfaceBasis)
    love = love_factor(basis, inner, problem.wavenumber, ground=problem.ground, progress=progress)
    matrix = scipy.linalg.solve_triangular(love, operator.matrix(progress).T, trans="T", check_finite=False).T
    found = _solve_dense(problem, matrix, values)
    coefficients = scipy.linalg.solve_triangular(love, found.coefficients, check_finite=False)
    return Solution(coefficients, found.residual_db, found.report)


def _solve_dense(problem: Problem, matrix: np.ndarray, values: np.ndarray) -> Solution:
    if problem.options["solver"] != "gmres":
        return least_squares.solve_direct(matrix, values, problem.options["regularisation"], problem.progress)
    return gmres.solve_gmres(
        lambda coefficients: matrix @ coefficients.astype(matrix.dtype),
        lambda samples: (samples.conj().T.astype(matrix.dtype) @ matrix).conj().T.astype(complex),
        values,
        problem.progress,
    )


def _love_poses(problem: Problem, basis: SurfaceBasis, spacing_m: float) -> ProbePoses | None:
    if basis.surface.is_closed(by_ground=problem.ground) or problem.enclosure.shape == "aperture":
        if inner := inner_poses(basis, spacing_m, ground=problem.ground):
            return inner
        cause = "it is thinner than its mesh is fine"
    else:
        cause = "an open mesh has no inside"
    warn(f"{problem.campaign.path}: Love's condition is not imposed on this enclosure, because {cause}")
    return None


METHOD = Method(
    fit_currents,
    options=("basis", "solver", "points_per_wavelength", "regularisation", "love"),
    choices={"basis": ("layout", "dipoles", "volume", "rwg"), "solver": ("direct", "blocked", "gmres")},
)
