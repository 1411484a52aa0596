"""The sources on which the errors are fitted, and the second, richer set that checks the fit."""

import contextlib

import numpy as np

from ..campaign.schema import Campaign
from ..memory import available_bytes
from ..metadata import about
from ..reporting import UavlabError
from ..samples.averaging import ProbePoses
from ..samples.dataset import probes_of
from ..sources.basis import Basis
from ..sources.enclosure import mesh_spacing, surface_basis, volume_basis, volume_cells
from ..sources.least_squares import Factorisation
from ..sources.operator import Operator
from ..sources.selection import require_enclosure
from .fit import Fit

MOST_SOURCES = 4000
_FINE_GRID, _MOST_ON_FINE_GRID = 3.0, 1500
"""In points a wavelength. The usual grid holds a source between its points only to -40 dB far off axis."""
_CHECK_DAMPING = 1e-6


def fitting_basis(campaign: Campaign, wavenumber: float) -> Basis | None:
    """Sources inside the enclosure, where they can stand as the elements do, or else on it. None if too many."""
    if require_enclosure(campaign).shape in ("box", "cylinder"):
        for per_wavelength, most in ((_FINE_GRID, _MOST_ON_FINE_GRID), (None, MOST_SOURCES)):
            spacing_m = mesh_spacing(campaign, wavenumber, "volume", per_wavelength)
            if 3 * volume_cells(campaign, spacing_m).prod() < 2 * most:
                with contextlib.suppress(UavlabError):  # too flat to hold a cell
                    if (basis := volume_basis(campaign, spacing_m)).size <= most and _fits_in_memory(basis):
                        return basis
    return _on_the_surface(campaign, wavenumber, MOST_SOURCES)


def _on_the_surface(campaign: Campaign, wavenumber: float, most: int) -> Basis | None:
    spacing_m = mesh_spacing(campaign, wavenumber)
    if require_enclosure(campaign).area_m2() / spacing_m**2 > most:
        return None
    basis = surface_basis(campaign, spacing_m)
    return basis if basis.size <= most and _fits_in_memory(basis) else None


def _fits_in_memory(basis: Basis) -> bool:
    return 3e8 + 150 * basis.size**2 < available_bytes()


def transforms_misfit_db(fit: Fit, campaign: Campaign) -> float:
    """The median port's misfit at the present poses, for the transform's own currents with hardly any damping.

    What only the fit's leaner sources fail to explain is no error of the flight. NaN if the currents are too many.
    """
    samples, wavenumber = fit.rows.samples, about(fit.rows.samples).wavenumber
    if (basis := _on_the_surface(campaign, wavenumber, 2 * MOST_SOURCES)) is None:
        return np.nan
    poses = ProbePoses.at(samples["probe"].values, fit.poses.positions_m, fit.poses.rotations, fit.scale)
    matrix = Operator(basis, poses, probes_of(samples, campaign), wavenumber, campaign.has_ground).matrix()
    factors = Factorisation.of(matrix, single=matrix.dtype == np.complex64)
    channels = fit.ports.channels
    # An outlier counts only as much as it did in the fit.
    fitted, trust = (np.column_stack([getattr(each, name) for each in channels]) for name in ("fitted", "trust"))
    values = fitted + np.sqrt(trust) * np.nan_to_num(fit.port_values[:, fit.leading_ports] - fitted)
    left = values - factors.left @ factors.fit(values, _CHECK_DAMPING)
    return float(20 * np.log10(np.median(np.linalg.norm(left, axis=0) / np.linalg.norm(values, axis=0))))
