"""The phaseless method: a pattern from amplitudes on two or more surfaces (Álvarez López et al. 2024, II).

The first stage fits currents to the amplitudes alone. The second joins their phase to the measured
amplitudes, and solves for the currents again, now linearly.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize
import xarray as xr

from ..campaign.enclosures import Aperture
from ..geometry.directions import frame_about, unit
from ..levels import decibels
from ..memory import Cost, require_memory
from ..patterns.coverage import ONE_POLARISATION
from ..reporting import warn
from ..samples.averaging import ProbePoses
from ..sources import least_squares
from ..sources.basis import Basis, SurfaceBasis
from ..sources.dataset import gridded_dataset, surface_dataset, with_solution
from ..sources.enclosure import SIZE_ADVICE, enclosure_surface, mesh_size, mesh_spacing, surface_basis
from ..sources.least_squares import Factorisation, suits_single_precision
from ..sources.operator import Operator, Precision
from ..sources.solution import Solution, misfit_db
from .aperture_bases import FIELDS, Pixels
from .left_out import left_out_rows, with_prediction_error
from .problem import Forecast, Method, Problem
from .retrieval import AmplitudeFit

MOST_ROWS = 30_000
_DAMPINGS = (1e-1, 1e-2, 1e-3, 1e-4)
"""Heavy damping smooths the cost, so each level starts where the one before ended."""
_REFLECTIONS = 250
_FLOW_ITERATIONS = 80
SAME_SOLUTION_DB = -22.0
_AS_GOOD_DB = 0.2
_LEAST_DIVERSITY_RAD = 0.15
_FOLDS, _FOLD_ITERATIONS = 4, 10
_FIXED_PHASE_DB = -25.0


@dataclass(frozen=True)
class _Retrieved:
    """One port's `coefficients`, and the `weights` and `damping` that its samples call for."""

    coefficients: np.ndarray
    fit: AmplitudeFit
    """Of the weighted samples."""
    weights: np.ndarray
    damping: float
    convergence_db: np.ndarray
    start_cost_db: np.ndarray
    start_distance_db: np.ndarray


def fit_amplitudes(problem: Problem) -> xr.Dataset:
    """Fit every port from the magnitudes of its samples. Each port's overall phase stays unknown."""
    spacing_m = mesh_spacing(
        problem.campaign, problem.wavenumber, per_wavelength=problem.options["points_per_wavelength"]
    )
    basis, pixels = _basis(problem, spacing_m)
    _check_diversity(problem, basis.points)
    rows = np.arange(0, len(problem.valid), math.ceil(len(problem.valid) / MOST_ROWS))
    samples = problem.samples.isel(sample=rows)
    job = f"{problem.campaign.path}: retrieving {basis.size:,} unknowns from {len(rows):,} amplitudes"
    require_memory(_memory_need(len(rows), basis.size), job, SIZE_ADVICE)
    precision: Precision = "single" if problem.options["precision"] == "single" else "double"
    operator = Operator(basis, ProbePoses.of(samples), problem.probes, problem.wavenumber, problem.ground, precision)
    matrix = operator.matrix(problem.progress)
    fields = np.ones((1, 1)) if pixels is None else _fields(matrix, problem.options["components"])
    matrix = (matrix.reshape(-1, fields.shape[1]) @ fields.T).reshape(len(rows), -1)

    starts, solutions = _starts(basis, problem, matrix.shape[1]), []
    for port, valid in zip(problem.ports, problem.valid[rows].T, strict=True):
        scale = np.sqrt(samples["weight"].values[valid])
        amplitudes = np.abs(samples["value"].sel(port=port).values[valid]) * scale
        solutions.append(_fit_port(problem, port, matrix[valid] * scale[:, None], amplitudes, starts, pixels))
    moments = np.column_stack([(each.coefficients.reshape(-1, len(fields)) @ fields).ravel() for each in solutions])
    sources = basis.dipoles(moments)
    if isinstance(basis, SurfaceBasis):
        dataset = surface_dataset(sources, basis.surface, basis.density, problem.ports, problem.ground)
    else:
        surface = enclosure_surface(problem.campaign, spacing_m)
        dataset = gridded_dataset(sources, surface, spacing_m, problem.ports, problem.ground)
    reports = xr.concat([each.report for each in solutions], "port", join="outer")
    solution = Solution(moments, np.concatenate([each.residual_db for each in solutions]), reports)
    kind = "pulse" if problem.options["basis"] == "auto" else problem.options["basis"]
    return with_solution(dataset, solution).assign_attrs(basis=kind, equations=len(rows), love=0)


def forecast(problem: Problem, rows: int) -> Forecast:
    """An aperture has about a third of the unknowns: one kind of current alone, and often one polarisation."""
    options, rows, ports = problem.options, min(rows, MOST_ROWS), len(problem.ports)
    spacing_m = mesh_spacing(problem.campaign, problem.wavenumber, per_wavelength=options["points_per_wavelength"])
    unknowns = mesh_size(problem.campaign, spacing_m)[1] / (3 if isinstance(problem.enclosure, Aperture) else 1)
    work = rows * unknowns * (5000 + ports * (100 * min(rows, unknowns) + 2000 * (options["starts"] + 10)))
    return Forecast(rows, unknowns, Cost(_memory_need(rows, unknowns), work), least_squares.cost(rows, unknowns, ports))


def _memory_need(rows: int, unknowns: float) -> float:
    return 64.0 * unknowns * (rows + min(rows, unknowns))


def _fit_port(
    problem: Problem, port: str, matrix: np.ndarray, amplitudes: np.ndarray, starts: np.ndarray, pixels: Pixels | None
) -> Solution:
    """Both stages. A truncated basis serves the first, and is chosen from a solution in pulses."""
    options, first_stage = problem.options, matrix
    found = _retrieve(matrix, amplitudes, starts, problem)
    if pixels is not None and (options["basis"] in ("fourier", "db4") or options["fraction"] < 1):
        guess = found.coefficients.reshape(len(pixels.basis.points), -1)
        functions = np.kron(pixels.functions(options["basis"], options["fraction"], guess), np.eye(guess.shape[1]))
        first_stage = matrix @ functions
        found = _retrieve(first_stage, amplitudes, functions.conj().T @ starts, problem)
    _check_agreement(problem, port, found)
    predicted, scale = first_stage @ found.coefficients, np.sqrt(found.weights)[:, None]
    singular = scipy.linalg.svdvals(scipy.linalg.qr(first_stage, mode="raw", check_finite=False)[1])

    joined = (amplitudes * np.exp(1j * np.angle(predicted)))[:, None]
    # The phases came from a fit of this matrix, so validating on them would always favour less damping.
    weighted, damping = matrix * scale, options["regularisation"] or found.damping
    factors = Factorisation.of(weighted, problem.progress, single=suits_single_precision(weighted, damping))
    second = factors.coefficients(factors.fit(joined * scale, damping))

    def in_decibels(dims: tuple[str, ...], values: np.ndarray, name: str) -> tuple:
        return (*dims, "port"), values[..., None], {"units": "dB", "long_name": name}

    report = xr.Dataset(
        {
            "convergence_db": in_decibels(("iteration",), found.convergence_db, "misfit of the amplitudes"),
            "start_cost_db": in_decibels(("start",), found.start_cost_db, "each start's cost against the best"),
            "start_distance_db": in_decibels(("start",), found.start_distance_db, "its samples against the best's"),
            "condition_number": ("port", [singular[0] / max(singular[-1], 1e-17 * singular[0])]),
        },
        {"iteration": np.arange(len(found.convergence_db))},
        {"unknowns": first_stage.shape[1]},
    )
    if problem.self_check:
        error_db, spread_db = _jackknife_db(found, amplitudes, problem)
        report = with_prediction_error(report, np.array([error_db]))
        report["retrieval_spread_db"] = in_decibels((), np.array(spread_db), "uncertainty of the retrieved samples")
        _check_spread(problem, port, spread_db)
    return Solution(second, misfit_db(np.abs(matrix @ second), amplitudes[:, None]), report)


def _basis(problem: Problem, spacing_m: float) -> tuple[Basis, Pixels | None]:
    options, campaign = problem.options, problem.campaign
    if isinstance(problem.enclosure, Aperture):
        side = 2 * problem.enclosure.radius_m / spacing_m
        dense = options["basis"] in ("fourier", "db4") or options["fraction"] < 1
        job = f"{campaign.path}: an aperture of {side**2:,.0f} pulses"
        require_memory(100 * side**4 if dense else 1000 * side**2, job, SIZE_ADVICE, announce=False)
        pixels = Pixels.over(problem.enclosure, spacing_m, square=options["basis"] in ("fourier", "db4"))
        return pixels.basis, pixels
    if options["basis"] in ("fourier", "db4") or options["fraction"] < 1 or options["components"] != "auto":
        raise campaign.error("truncated bases and a choice of components need an aperture as the enclosure")
    return surface_basis(campaign, spacing_m), None


def _fields(matrix: np.ndarray, components: str) -> np.ndarray:
    """The aperture's polarisations, (component, 2). If the probes saw only one, the other is left out."""
    if components != "auto":
        return unit(np.array(FIELDS[components]))
    pairs = matrix.reshape(-1, 2)
    powers, vectors = np.linalg.eigh(pairs.conj().T @ pairs)
    return vectors.T[1:] if powers[0] < ONE_POLARISATION * powers[1] else np.eye(2)


def _starts(basis: Basis, problem: Problem, unknowns: int) -> np.ndarray:
    """(unknown, start): a uniform and a tapered distribution, in and out of focus, and then random ones."""
    rng, count = np.random.default_rng(problem.options["seed"]), problem.options["starts"]
    points = basis.points.repeat(unknowns // len(basis.points), 0) if unknowns != basis.size else basis.centres
    radii = np.sum((points - points.mean(0)) ** 2, axis=1)
    smooth = np.exp(-np.outer(radii / max(radii.max(), 1e-300), [0, 2, 1 + 3j, 1 - 3j, 1 + 8j, 1 - 8j]))
    return np.hstack([smooth, rng.standard_normal((unknowns, count, 2)).view(complex)[..., 0]])[:, :count]


def _retrieve(matrix: np.ndarray, amplitudes: np.ndarray, starts: np.ndarray, problem: Problem) -> _Retrieved:
    """Search from every start, and then refine the best with weights that follow its residual."""
    size, solver = float(np.linalg.norm(amplitudes)), problem.options["solver"]
    fit, wanted = AmplitudeFit.of(matrix), amplitudes / size
    solutions = fit.coordinates(starts)
    solutions /= np.maximum(np.linalg.norm(fit.predict(solutions), axis=0), 1e-300)
    searched: list[np.ndarray] = []
    if solver == "auto":
        solutions, searched = fit.reflections(solutions, wanted, _REFLECTIONS, problem.progress)
    dampings = _DAMPINGS[-1:] if solver == "auto" else _DAMPINGS
    solutions, history = _descend(fit, solutions, wanted, dampings, solver == "lm", problem)
    costs = fit.cost(solutions, wanted, _DAMPINGS[-1])
    best = int(costs.argmin())
    fields = unit(fit.predict(solutions).astype(complex).T)
    distances = np.sqrt(np.maximum(1 - np.abs(fields @ fields[best].conj()) ** 2, 0))

    weights = _noise_weights(np.abs(fit.predict(solutions[:, best])), wanted)
    weighted, target = AmplitudeFit.of(matrix * np.sqrt(weights)[:, None]), wanted * np.sqrt(weights)
    start = weighted.coordinates(fit.coefficients(solutions[:, [best]]))
    # The damping is the noise's variance over that of the coordinates which the samples determine.
    determined = np.sum(weighted.singular**2 / (weighted.singular**2 + _DAMPINGS[-1]))
    noise = weighted.misfit(start, target)[0] / max(len(target) / 2 - determined, 1)
    damping = float(np.clip(noise * determined / np.sum(np.abs(start) ** 2), 1e-6, 1e-1))
    refined = _descend(weighted, start, target, (damping,), solver != "raf", problem)[0]
    return _Retrieved(
        size * weighted.coefficients(refined)[:, 0],
        weighted,
        weights,
        damping,
        decibels(np.sqrt([*(each[best] for each in searched), *history[best]])),
        decibels(np.sqrt(costs / costs[best])),
        decibels(distances),
    )


def _descend(
    fit: AmplitudeFit,
    solutions: np.ndarray,
    wanted: np.ndarray,
    dampings: tuple[float, ...],
    newton: bool,
    problem: Problem,
) -> tuple[np.ndarray, list[list[float]]]:
    """By Levenberg-Marquardt if `newton`, or else by amplitude flow. Returns the misfits of each start too."""
    history: list[list[float]] = [[] for _ in solutions.T]
    for damping in dampings:
        if newton:
            runs = [fit.levenberg_marquardt(each, wanted, damping, 40, problem.progress) for each in solutions.T]
            solutions, steps = np.column_stack([run[0] for run in runs]), [run[1] for run in runs]
        else:
            solutions, misfits = fit.amplitude_flow(solutions, wanted, damping, _FLOW_ITERATIONS, problem.progress)
            steps = list(np.transpose(misfits))
        for earlier, more in zip(history, steps, strict=True):
            earlier.extend(map(float, more))
    return solutions, history


def _jackknife_db(found: _Retrieved, amplitudes: np.ndarray, problem: Problem) -> tuple[float, float]:
    """Refine the solution without each quarter of the track's stretches in turn.

    Returns the error of the amplitudes that were left out, and the jackknife's standard error of the complex samples.
    Amplitudes can be fitted well by fields of quite different phase, which only the second shows.
    """
    size, scale = np.linalg.norm(amplitudes), np.sqrt(found.weights)
    wanted, solution = amplitudes / size, found.fit.coordinates(found.coefficients / size)
    field = unit(found.fit.predict(solution).astype(complex) / scale)
    squared_error, squared_distances = 0.0, []
    for fold in range(_FOLDS):
        is_left_out = left_out_rows(len(wanted), _FOLDS, fold)
        rest, target = replace(found.fit, matrix=found.fit.matrix[~is_left_out]), (wanted * scale)[~is_left_out]
        refined = rest.levenberg_marquardt(solution, target, found.damping, _FOLD_ITERATIONS, problem.progress)[0]
        predicted = found.fit.predict(refined).astype(complex) / scale
        squared_error += np.sum((np.abs(predicted) - wanted)[is_left_out] ** 2)
        squared_distances.append(max(1 - abs(np.vdot(unit(predicted), field)) ** 2, 0))
    error_db, spread_db = decibels(np.sqrt([squared_error, (_FOLDS - 1) * np.mean(squared_distances)]))
    return error_db, spread_db


def _noise_weights(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Weights of mean one, for a noise floor plus an error in proportion to the level.

    They are inverse deviations, not variances: near the floor an amplitude is biased, and must not rule the fit.
    """
    terms = np.column_stack([np.ones(len(predicted)), predicted**2 / np.mean(predicted**2)])
    squares, variances = (predicted - measured) ** 2, np.ones(len(predicted))
    for _ in range(4):
        variances = terms @ scipy.optimize.nnls(terms / variances[:, None], squares / squares.mean() / variances)[0]
        variances = np.maximum(variances, 1e-3 * variances.max())
    return variances**-0.5 / np.mean(variances**-0.5)


def _check_diversity(problem: Problem, sources_m: np.ndarray) -> None:
    """Warn unless the surfaces differ enough in the Fresnel phase k a^2 / 2r that they give the antenna's rim."""
    centre = sources_m.mean(0)
    offsets = problem.samples["position_m"].values - centre
    radius = np.linalg.norm(sources_m - centre, axis=1).max()
    flattest = np.linalg.eigh(np.cov(offsets.T))[1][:, 0]
    normal = problem.enclosure.normal if isinstance(problem.enclosure, Aperture) else unit(offsets.mean(0) + 1e-9)
    ranges = [np.abs(offsets @ axis) for axis in (flattest, frame_about(normal)[2])]  # as planes,
    ranges += [np.linalg.norm(offsets, axis=1), np.hypot(*offsets[:, :2].T)]  # as spheres and as cylinders
    near, far = min((np.percentile(each, [10, 90]) for each in ranges), key=lambda ends: 1 - ends[0] / (ends[1] + 1e-9))
    phase = problem.wavenumber * min(radius**2 / 2 * (far - near) / max(near * far, 1e-12), far - near)
    if phase < _LEAST_DIVERSITY_RAD:
        warn(
            "phase_not_fixed",
            f"The surfaces are too alike to fix the phase: the samples lie between "
            f"{near:.3g} and {far:.3g} m from the antenna. Add a flight much nearer or further",
            "poor",
        )


def _check_agreement(problem: Problem, port: str, found: _Retrieved) -> None:
    same, as_good = found.start_distance_db < SAME_SOLUTION_DB, found.start_cost_db < _AS_GOOD_DB
    if (rivals := as_good & ~same).any():
        apart = found.start_distance_db[rivals].max()
        cause = f"{rivals.sum()} of them fit about as well as the best, with fields that differ by up to {apart:.0f} dB"
    elif same.sum() == 1 < len(same):
        cause = "only one of them found the best solution, so a better one may exist"
    else:
        return
    warn(
        "phase_not_fixed",
        f"The {len(same)} starts for port {port} disagree: {cause}. "
        "More starts, or a flight at another distance, may settle it",
        "poor",
    )


def _check_spread(problem: Problem, port: str, spread_db: float) -> None:
    if spread_db > _FIXED_PHASE_DB:
        warn(
            "phase_not_fixed",
            f"The magnitudes do not fix the phase of port {port}: it changes when stretches "
            f"of track are left out, so the retrieved field is uncertain by {spread_db:.0f} dB or more. "
            "Denser samples, or a flight at another distance, may settle it",
            "poor",
        )


METHOD = Method(
    fit_amplitudes,
    forecast,
    options=("basis", "solver", "points_per_wavelength", "regularisation", "fraction", "components", "starts", "seed"),
    choices={"basis": ("pulse", "fourier", "db4"), "solver": ("lm", "raf")},
    needs_phase=False,
)
