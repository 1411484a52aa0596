"""The method informed over an array: the widest raster that meets the target.

An array's ports have far fewer unknowns than its enclosure, and how few is learned by the transform itself. So each
raster is judged by a dry run, which has the transform's own prior and its own correction of the log.
"""

import json
import math

import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import wavelength_of, wavenumber_of
from ..metadata import about, record
from ..options.plan import PlanOptions
from ..planning.informed_route import usual_target_db
from ..planning.suggestion import planning_frequency, suggested_scan
from ..reporting import Progress, collect_findings, silenced, warn
from ..self_calibration.start import FEWEST_ELEMENTS
from ..sources.prior import Site
from .dry_run import dry_run
from .dry_site import stands_on_ground
from .routes import planned

_STEPS_AN_OCTAVE, _GAIN_A_STEP_DB = 2, 1.5
"""The spacings that are tried. Twice the lines halve the power of the errors."""
_WIDEST_BY_HEIGHT, _FEWEST_LINES = 0.6, 8
"""With lines further apart than this share of their height, an element could stand between them unseen."""
_MARGIN_DB = 1.0
"""For the scatter from one flight to the next."""


def is_planned_from_layout(campaign: Campaign, options: PlanOptions) -> bool:
    if options["method"] != "informed" or options["surface"] not in (None, "plane"):
        return False
    site = Site.of(campaign, wavenumber_of(options["frequency_hz"] or planning_frequency(campaign)))
    return len(site.feet_m) >= FEWEST_ELEMENTS and stands_on_ground(site)


def plan_from_layout(campaign: Campaign, options: PlanOptions, progress: Progress) -> xr.Dataset:
    """A height or a size that is not given suits the array. No lines are closer than `spacing_m`."""
    frequency_hz = options["frequency_hz"] or planning_frequency(campaign)
    scan = suggested_scan(campaign, "plane", frequency_hz, options["height_m"])
    height_m, size_m = scan["height_m"], options["size_m"] or scan["size_m"]
    options = options | {"height_m": height_m, "size_m": size_m}
    closest_m = options["spacing_m"] or wavelength_of(frequency_hz) / 2
    widest_m = max(min(_WIDEST_BY_HEIGHT * height_m, size_m / _FEWEST_LINES), closest_m)
    target_db = options["target_db"] or usual_target_db(options["noise_db"])

    def spacing_m(step: int) -> float:
        return closest_m * 2 ** (step / _STEPS_AN_OCTAVE)

    def raster(step: int) -> xr.Dataset:
        return planned(campaign, options | {"method": "raster", "spacing_m": spacing_m(step)}, None, progress)

    errors_db: dict[int, float] = {}
    step = widest = int(_STEPS_AN_OCTAVE * math.log2(widest_m / closest_m))
    while step not in errors_db:
        with silenced():
            errors_db[step] = _worst_error_db(raster(step), campaign, options, progress)
        step = next_step(errors_db, step, target_db - _MARGIN_DB, widest)

    result = raster(step)
    with collect_findings() as findings:
        if errors_db[step] > target_db:
            warn(
                "target_missed",
                f"Even lines {closest_m:.2g} m apart leave {errors_db[step]:.0f} dB, and miss the target of "
                f"{target_db:g} dB. Track the drone better, add a reference antenna, or raise the target",
            )
    tried = sorted(errors_db, reverse=True)
    result = result.assign_attrs(
        method="informed",
        settings=json.dumps(options, separators=(",", ":")),
        line_spacing_m=spacing_m(step),
        target_db=target_db,
        predicted_error_db=errors_db[step],
        raster_error_db=math.nan if options["spacing_m"] else errors_db.get(0, math.nan),
        tried_spacings_m=[spacing_m(each) for each in tried],
        tried_errors_db=[errors_db[each] for each in tried],
    )
    return record(result, "chose the lines by dry runs", findings=findings)


def _worst_error_db(raster: xr.Dataset, campaign: Campaign, options: PlanOptions, progress: Progress) -> float:
    run = dry_run(
        raster,
        campaign,
        progress=lambda stage, done: None if stage == "Done" else progress(stage, done),
        tracking=options["tracking"],
        position_error_m=options["position_error_m"],
        attitude_error_deg=options["attitude_error_deg"],
        noise_db=options["noise_db"],
    )
    return about(run).rms_error_db


def next_step(errors_db: dict[int, float], last: int, aim_db: float, widest: int) -> int:
    """The spacing to try after the `last`. It is one of those tried once the widest that meets the aim is known."""
    meets = max((step for step, error_db in errors_db.items() if error_db <= aim_db), default=-1)
    fails = min((step for step in errors_db if step > meets), default=widest + 1)
    if fails - meets == 1:
        return max(meets, 0)
    guess = last + math.floor((aim_db - errors_db[last]) / _GAIN_A_STEP_DB)
    return min(max(guess, meets + 1), fails - 1)
