"""How long a transform will take and how much memory it will need, from the sizes of its problem.

Work is counted in the operations of a complex64 matrix product that takes as long. The powers come from the
algorithms, and the factors from profiles. The benchmarks hold them to a factor of two.
"""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..memory import Cost, announce, available_bytes
from ..metadata import about
from ..methods.inverse_source import MOST_DIRECT
from ..methods.phaseless import MOST_ROWS
from ..options.transform import TransformOptions
from ..reporting import UavlabError, silenced
from ..samples.averaging import bins_along_track
from ..samples.flags import usable
from ..self_calibration.building import cost_of
from ..sources.enclosure import enclosure_surface, mesh_spacing, volume_cells
from ..sources.least_squares import memory_need
from ..sources.selection import require_enclosure

_GMRES_ITERATIONS = 30
"""Simulated scans with noise took 22 and 31."""


def announce_transform(
    campaign: Campaign, samples: xr.Dataset, options: TransformOptions, directions: int | None, step_deg: float | None
) -> None:
    """Log the time and the memory of a transform of `samples`, if it is long."""
    if cost := transform_cost(campaign, samples, options, directions, step_deg):
        announce(f"{campaign.path}: the transform", cost.seconds(), cost.peak_bytes())


def transform_cost(
    campaign: Campaign, samples: xr.Dataset, options: TransformOptions, directions: int | None, step_deg: float | None
) -> Cost | None:
    """From the `samples` as read to a far field in so many `directions`, or else on a grid.

    None for the methods that solve no large system, and for input that will be refused.
    """
    method = options["method"] or ("inverse-source" if about(samples).has_phase else "phaseless")
    if method not in ("inverse-source", "phaseless"):
        return None
    wavenumber, ports = about(samples).wavenumber, samples.sizes["port"]
    kind = options["basis"] if options["basis"] in ("rwg", "volume") else "dipoles"
    try:
        with silenced():
            spacing_m = mesh_spacing(campaign, wavenumber, kind, options["points_per_wavelength"])
            points = enclosure_surface(campaign, spacing_m).vertices
            unknowns = _unknown_count(campaign, kind, spacing_m, len(points))
            calibration = _self_calibration(campaign, samples, options) if method != "phaseless" else Cost()
    except UavlabError:
        return None
    centre_m, radius_m = bounding_sphere(points, ground=campaign.has_ground)
    rows = _row_count(samples, options, centre_m, radius_m, is_averaged=options["compress"] and method != "phaseless")
    has_love = kind == "rwg" if options["love"] is None else options["love"]
    is_large = min(rows, unknowns) > MOST_DIRECT or memory_need(rows, int(unknowns), 8) > available_bytes()
    if method == "phaseless":
        rows, is_aperture = min(rows, MOST_ROWS), require_enclosure(campaign).shape == "aperture"
        unknowns /= 3 if is_aperture else 1  # an aperture has magnetic currents alone, often of one polarisation
        solve = _phaseless(rows, unknowns, ports, options["starts"])
    elif options["solver"] == "blocked" or (options["solver"] == "auto" and is_large and not has_love):
        solve = _blocked(rows, 4 * len(points) * (spacing_m * wavenumber / 2.86) ** 2, unknowns, ports)
    else:
        solve = (_gmres if options["solver"] == "gmres" else _direct)(rows, unknowns, ports)
        if has_love:
            solve = _love(rows, unknowns, 4 * len(points)).then(solve)
    if options["uncertainty"]:
        solve = solve.then(_error_bars(rows, unknowns, ports))
    if directions is None:
        step_deg = step_deg or float(np.clip(2 ** np.floor(np.log2(69 / (wavenumber * radius_m))), 0.5, 2))
        directions = int(360 * (90 if campaign.has_ground else 180) / max(step_deg, 0.01) ** 2)
    values = samples["value"].size
    preparing = Cost(40.0 * values, serial_operations=1e4 * values, fixed_s=0.5)
    radiating = Cost(
        ports * (85.0 * directions + 150 * unknowns),
        (12 * ports + 60) * unknowns * directions * (1 + campaign.has_ground),
    )
    return preparing.then(calibration).then(solve).then(radiating)


def _unknown_count(campaign: Campaign, kind: str, spacing_m: float, vertices: int) -> float:
    if kind == "volume":
        return 3 * volume_cells(campaign, spacing_m).prod()
    if kind == "rwg":
        return 6 * vertices
    return min(4 * vertices, 8 * require_enclosure(campaign).area_m2() / spacing_m**2)


def _row_count(
    samples: xr.Dataset, options: TransformOptions, centre_m: np.ndarray, radius_m: float, *, is_averaged: bool
) -> int:
    """How many equations averaging along the track will leave."""
    kept = samples[["position_m", "attitude"]].isel(sample=usable(samples, options["keep"]).any(1))
    count = kept.sizes["sample"]
    if count < 2 or not is_averaged:
        return count
    ranges = np.linalg.norm(kept["position_m"].values - centre_m, axis=1)
    bins = len(bins_along_track(kept, ranges, radius_m, about(samples).wavelength_m / 4, about(samples).wavenumber)[1])
    return count if bins > 0.6 * count else bins


def _direct(rows: int, unknowns: float, ports: int) -> Cost:
    side, entries = min(rows, unknowns), rows * unknowns
    work = entries * (2400 + 16 * side + 50 * ports) + 25 * side**3
    return Cost(0.7 * memory_need(rows, int(unknowns), 8), work)


def _gmres(rows: int, unknowns: float, ports: int) -> Cost:
    """Once for all samples, and once more to predict stretches that are left out."""
    each_iteration = 16 * rows * unknowns * (ports + 15) + 300.0 * _GMRES_ITERATIONS * rows * ports
    work = 2 * (2400.0 * rows * unknowns + _GMRES_ITERATIONS * each_iteration)
    return Cost(8.0 * rows * unknowns + 16.0 * _GMRES_ITERATIONS * rows * ports, work)


def _love(rows: int, unknowns: float, inner_rows: int) -> Cost:
    work = 5000.0 * inner_rows * unknowns + unknowns**2 * (8 * inner_rows + 8 * rows + 3 * unknowns)
    return Cost(16.0 * unknowns * (unknowns + max(inner_rows, 2 * rows)), work)


def _phaseless(rows: int, unknowns: float, ports: int, starts: int) -> Cost:
    entries, side = rows * unknowns, min(rows, unknowns)
    work = entries * (5000 + ports * (100 * side + 2000 * (starts + 10)))
    return Cost(64.0 * unknowns * (rows + side), work)


def _blocked(rows: int, usual_unknowns: float, unknowns: float, ports: int) -> Cost:
    """Compression leaves about half of the `usual_unknowns` of the default mesh, however fine the mesh is."""
    size = usual_unknowns / 2
    work = 9e7 * unknowns + rows * (1.5e7 + 4000 * unknowns) + size**2 * (2 * size + 3e4 + 8 * ports)
    return Cost(8 * size * (size + 1e4) + 24 * unknowns * (640 + ports) + 50.0 * rows * ports, work)


def _error_bars(rows: int, unknowns: float, ports: int) -> Cost:
    direct = _direct(rows, unknowns, ports)
    need = direct.memory_bytes + 1000.0 * ports * (rows + unknowns)
    return Cost(need, direct.operations + 1500 * ports * rows * unknowns)


def _self_calibration(campaign: Campaign, samples: xr.Dataset, options: TransformOptions) -> Cost:
    """Error bars need the measurement model even where its corrections are not applied."""
    is_wanted = (options["self_calibration"] or options["uncertainty"]) and not about(samples).self_calibration
    return cost_of(samples, campaign) if is_wanted and np.isfinite(samples["time_s"].values).all() else Cost()
