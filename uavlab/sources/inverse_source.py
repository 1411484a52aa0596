"""The inverse-source method: currents on the enclosure that explain the samples (Ciorba 2022, 4.4 and B.5)."""

import math

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..geometry.dipoles import Dipoles, bounding_sphere, wavenumber_of
from ..memory import require_memory
from ..reporting import Progress, warn
from ..samples.compression import Observations, Stations, compress, observe
from ..samples.dataset import probes_of
from .basis import SurfaceBasis, dipole_basis
from .dataset import sources_dataset
from .least_squares import LEVELS, Factorisation, memory_need
from .love import inner_stations, love_factor
from .operator import Operator
from .rwg import rwg_basis
from .selection import require_enclosure
from .settings import Settings

_POINTS_PER_WAVELENGTH = {"dipoles": 2.2, "rwg": 4.0}
_UNKNOWNS_PER_VERTEX = {"dipoles": 4, "rwg": 6}
_STRETCHES = 60
_LONGEST_STRETCH = 100
_VALIDATION_ROWS = 3000
_AS_GOOD_DB = 0.1
_POOR_FIT_DB = -10.0
_ADVICE = "Check frequency_hz and the enclosure's size, or use fewer flights or a coarser basis."


def fit_currents(
    samples: xr.Dataset, valid: np.ndarray, campaign: Campaign, settings: Settings, progress: Progress
) -> xr.Dataset:
    """Fit every port of coherent `samples`, using the values where `valid` (sample, port) is true."""
    wavenumber = wavenumber_of(samples.attrs["frequency_hz"])
    basis, spacing_m = build_basis(campaign, settings, wavenumber)
    probes = probes_of(samples, campaign)
    data = _observations(samples, valid, basis, probes, campaign.has_ground, settings.compress)
    if KDTree(basis.points).query(data.stations.positions_m[:, 0], distance_upper_bound=spacing_m)[0].min() < spacing_m:
        warn(
            f"{campaign.path}: samples come nearer to the enclosure than its mesh is fine ({spacing_m:.3g} m). "
            "Shrink the enclosure, or raise points_per_wavelength"
        )
    operator = Operator(basis, data.stations, probes, wavenumber, campaign.has_ground, settings.precision)
    inner = _love_stations(campaign, basis, spacing_m, settings)
    rows, unknowns = operator.shape
    need = memory_need(rows, unknowns, 16 if inner else np.dtype(operator.dtype).itemsize)
    if inner:
        need = 16.0 * unknowns**2 + max(need, 16.0 * unknowns * len(inner))
    require_memory(need, f"{campaign.path}: solving {rows:,} equations for {unknowns:,} unknowns", _ADVICE)

    love = love_factor(basis, inner, wavenumber, ground=campaign.has_ground, progress=progress) if inner else None
    scale = np.sqrt(data.weights / data.weights.mean())[:, None]
    matrix, values = operator.matrix(progress), data.values * scale
    matrix *= scale
    if love is not None:
        matrix = scipy.linalg.solve_triangular(love, matrix.T, trans="T", overwrite_b=True, check_finite=False).T
    factorisation = Factorisation.of(matrix, progress)
    del matrix

    progress("Choosing the regularisation", 0.0)
    validation_db = _decibels(factorisation.validate(values, _stretches(rows)))
    level = settings.regularisation or _best_level(validation_db)
    fitted = factorisation.fit(values, level)
    coefficients = factorisation.coefficients(fitted)
    if love is not None:
        coefficients = scipy.linalg.solve_triangular(love, coefficients, check_finite=False)
    misfit = np.nansum(np.abs(values - factorisation.left @ fitted) ** 2, axis=0)
    residual_db = _decibels(np.sqrt(misfit / np.maximum(np.nansum(np.abs(values) ** 2, axis=0), 1e-300)))
    _report_poor_fits(campaign, samples["port"].values, residual_db)

    return (
        sources_dataset(basis, coefficients, samples["port"].values, campaign.has_ground)
        .assign(
            residual_db=("port", residual_db, {"units": "dB", "long_name": "misfit, relative to the samples"}),
            validation_db=(
                ("level", "port"),
                validation_db,
                {"units": "dB", "long_name": "error on stretches left out"},
            ),
        )
        .assign_coords(level=LEVELS)
        .assign_attrs(regularisation=level, equations=rows, unknowns=unknowns, love=int(love is not None))
    )


def build_basis(campaign: Campaign, settings: Settings, wavenumber: float) -> tuple[SurfaceBasis, float]:
    """The basis on the campaign's enclosure, and the spacing of its mesh."""
    enclosure = require_enclosure(campaign)
    area = enclosure.area_m2()
    per_wavelength = settings.points_per_wavelength or _POINTS_PER_WAVELENGTH[settings.basis]
    # An enclosure that is small against the wavelength still needs enough points to keep its shape.
    spacing_m = min(2 * np.pi / wavenumber, math.sqrt(area) / 4) / per_wavelength
    vertices = area / spacing_m**2
    require_memory(
        4000 * vertices,
        f"{campaign.path}: a mesh for {_UNKNOWNS_PER_VERTEX[settings.basis] * vertices:,.0f} unknowns",
        _ADVICE,
        announce=False,
    )
    surface = enclosure.surface(spacing_m, ground=campaign.has_ground)
    if settings.basis == "dipoles":
        return dipole_basis(surface, spacing_m), spacing_m
    if not len(surface.side_pairs[0]):
        raise campaign.error("no two triangles of the enclosure share an edge, so it carries no RWG current")
    return rwg_basis(surface, ground=campaign.has_ground), spacing_m


def _observations(
    samples: xr.Dataset, valid: np.ndarray, basis: SurfaceBasis, probes: dict[str, Dipoles], ground: bool, binned: bool
) -> Observations:
    if not binned:
        return observe(samples, valid)
    centre, radius = bounding_sphere(basis.points, ground=ground)
    probe_radius = max(np.linalg.norm(probe.positions, axis=1).max() for probe in probes.values())
    return compress(samples, valid, centre, radius, probe_radius)


def _love_stations(campaign: Campaign, basis: SurfaceBasis, spacing_m: float, settings: Settings) -> Stations | None:
    if not (settings.basis == "rwg" if settings.love is None else settings.love):
        return None
    if basis.surface.is_closed(by_ground=campaign.has_ground) or require_enclosure(campaign).shape == "aperture":
        if inner := inner_stations(basis, spacing_m, ground=campaign.has_ground):
            return inner
        cause = "it is thinner than its mesh is fine"
    else:
        cause = "an open mesh has no inside"
    warn(f"{campaign.path}: Love's condition is not imposed on this enclosure, because {cause}")
    return None


def _stretches(rows: int) -> list[np.ndarray]:
    """Runs of track to leave out in turn. Single samples would not do: neighbours share their errors."""
    stretches = np.array_split(np.arange(rows), min(rows, max(_STRETCHES, rows // _LONGEST_STRETCH)))
    return stretches[:: math.ceil(rows / _VALIDATION_ROWS)]


def _best_level(validation_db: np.ndarray) -> float:
    """The most damping that predicts about as well as any. Ports count alike, whatever their gain."""
    score = np.nansum(validation_db, axis=1) / max(1, np.isfinite(validation_db[0]).sum())
    return float(LEVELS[score <= score.min() + _AS_GOOD_DB].max())


def _decibels(ratios: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(ratios, 1e-15))


def _report_poor_fits(campaign: Campaign, ports: np.ndarray, residual_db: np.ndarray) -> None:
    poor = residual_db > _POOR_FIT_DB
    if poor.any():
        warn(
            f"{campaign.path}: the currents do not explain port {', '.join(ports[poor])} (residual "
            f"{residual_db.max():.1f} dB). Check the clocks, the phase reference, the frequency and the enclosure"
        )
