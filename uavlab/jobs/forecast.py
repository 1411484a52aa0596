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
from ..options.transform import TransformOptions
from ..reporting import UavlabError, silenced
from ..samples.averaging import bins_along_track
from ..samples.flags import usable
from ..self_calibration.bases import fitting_basis
from ..self_calibration.neighbourhoods import places_of, source_heights
from ..sources.enclosure import enclosure_surface, mesh_spacing
from ..sources.least_squares import memory_need
from ..sources.selection import require_enclosure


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

    None where iterations decide the time, for other bases than the default, and for input that will be refused.
    """
    is_usual = options["basis"] in ("auto", "dipoles") and options["solver"] != "gmres" and not options["love"]
    if not (is_usual and options["method"] in (None, "inverse-source") and about(samples).has_phase):
        return None
    wavenumber, ports = about(samples).wavenumber, samples.sizes["port"]
    try:
        with silenced():
            spacing_m = mesh_spacing(campaign, wavenumber, per_wavelength=options["points_per_wavelength"])
            points = enclosure_surface(campaign, spacing_m).vertices
            calibration = _self_calibration(campaign, samples, options)
    except UavlabError:
        return None
    unknowns = min(4 * len(points), 8 * require_enclosure(campaign).area_m2() / spacing_m**2)
    centre_m, radius_m = bounding_sphere(points, ground=campaign.has_ground)
    rows = _row_count(samples, options, centre_m, radius_m)
    is_large = min(rows, unknowns) > MOST_DIRECT or memory_need(rows, int(unknowns), 8) > available_bytes()
    if options["solver"] == "blocked" or (options["solver"] == "auto" and is_large):
        solve = _blocked(rows, unknowns * (spacing_m * wavenumber / 2.86) ** 2, unknowns, ports)
    else:
        solve = _direct(rows, unknowns, ports)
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


def _row_count(samples: xr.Dataset, options: TransformOptions, centre_m: np.ndarray, radius_m: float) -> int:
    """How many equations averaging along the track will leave."""
    kept = samples[["position_m", "attitude"]].isel(sample=usable(samples, options["keep"]).any(1))
    count = kept.sizes["sample"]
    if count < 2 or not options["compress"]:
        return count
    ranges = np.linalg.norm(kept["position_m"].values - centre_m, axis=1)
    bins = len(bins_along_track(kept, ranges, radius_m, about(samples).wavelength_m / 4, about(samples).wavenumber)[1])
    return count if bins > 0.6 * count else bins


def _direct(rows: int, unknowns: float, ports: int) -> Cost:
    side, entries = min(rows, unknowns), rows * unknowns
    work = entries * (2400 + 16 * side + 50 * ports) + 25 * side**3
    return Cost(0.7 * memory_need(rows, int(unknowns), 8), work)


def _blocked(rows: int, usual_unknowns: float, unknowns: float, ports: int) -> Cost:
    """Compression leaves about half of the `usual_unknowns` of the default mesh, however fine the mesh is."""
    size = usual_unknowns / 2
    work = 9e7 * unknowns + rows * (1.5e7 + 4000 * unknowns) + size**2 * (3 * size + 4e4 + 8 * ports)
    return Cost(8 * size * (size + 1e4) + 24 * unknowns * (640 + ports) + 50.0 * rows * ports, work)


def _error_bars(rows: int, unknowns: float, ports: int) -> Cost:
    direct = _direct(rows, unknowns, ports)
    need = direct.memory_bytes + 1000.0 * ports * (rows + unknowns)
    return Cost(need, direct.operations + 5000 * ports * rows * unknowns)


def _self_calibration(campaign: Campaign, samples: xr.Dataset, options: TransformOptions) -> Cost:
    times_s, ports = samples["time_s"].values, samples.sizes["port"]
    if not options["self_calibration"] or about(samples).self_calibration or not np.isfinite(times_s).all():
        return Cost()
    spikes = Cost(80.0 * samples["value"].size, serial_operations=4e4 * samples["value"].size)
    flying_s = np.clip(np.diff(times_s), 0, 1).sum() / max(1, len(np.unique(samples["probe"].values[::100])))
    if (basis := fitting_basis(campaign, about(samples).wavenumber)) is None:
        if places_of(campaign) is None:
            return spikes
        layers = len(source_heights(campaign, about(samples).wavelength_m))
        return spikes.then(Cost(2e4 * flying_s, serial_operations=flying_s * (4e8 + 5e7 * layers**2)))
    errors, leading = 2.2 * min(flying_s, 1500), min(ports, 16)
    rows, modes = min(len(times_s), max(4000, 2 * basis.size)), basis.size / 4
    work = rows * basis.size * (6e4 + 120 * modes) + 12 * errors**3 + 12 * leading * modes * errors**2
    work += modes**2 * (leading * (100 * basis.size + 300 * modes) + 100 * ports * modes)
    return spikes.then(Cost(40 * errors**2 + 50.0 * rows * basis.size, serial_operations=work))
