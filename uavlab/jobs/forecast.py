"""How long a transform will take and how much memory it will need, from the sizes of its problem.

Each solver states its own cost, and this adds them up. The powers in their formulas come from the algorithms, and the
factors from profiles. The benchmarks hold them to a factor of two.
"""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..memory import Cost, announce
from ..metadata import about
from ..methods.problem import Problem
from ..methods.registry import METHODS
from ..options.transform import TransformOptions
from ..reporting import UavlabError, no_progress, silenced
from ..samples.averaging import bins_along_track
from ..samples.flags import usable
from ..self_calibration.building import cost_of
from ..sources.selection import antenna_ports
from ..uncertainty.linear_fit import error_bars_cost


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
    method = METHODS.get(options["method"] or ("inverse-source" if about(samples).has_phase else "phaseless"))
    if method is None or method.forecast is None:
        return None
    try:
        with silenced():
            empty = samples.isel(sample=slice(0)).sel(port=antenna_ports(samples, campaign))
            problem = Problem(empty, np.zeros(empty["value"].shape, bool), campaign, options, no_progress)
            centre_m, radius_m = bounding_sphere(problem.outline, ground=campaign.has_ground)
            is_averaged = options["compress"] and method.needs_phase
            fit = method.forecast(problem, _row_count(samples, options, centre_m, radius_m, is_averaged=is_averaged))
            calibration = _self_calibration(campaign, samples, options) if method.needs_phase else Cost()
    except UavlabError:
        return None
    wavenumber, ports, unknowns = problem.wavenumber, len(problem.ports), fit.unknowns
    solve = fit.cost.then(error_bars_cost(fit, ports)) if options["uncertainty"] else fit.cost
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


def _self_calibration(campaign: Campaign, samples: xr.Dataset, options: TransformOptions) -> Cost:
    """Error bars need the measurement model even where its corrections are not applied."""
    is_wanted = (options["self_calibration"] or options["uncertainty"]) and not about(samples).self_calibration
    return cost_of(samples, campaign) if is_wanted and np.isfinite(samples["time_s"].values).all() else Cost()
