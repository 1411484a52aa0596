"""The method informed over an array: the shortest raster that meets the target.

An array's ports have far fewer unknowns than its enclosure, and how few is learned by the transform itself. So each
raster is judged by a dry run, which has the transform's own prior and its own correction of the log.
"""

import json
import math
from contextlib import suppress
from dataclasses import dataclass

import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import wavelength_of, wavenumber_of
from ..metadata import about, record
from ..options.plan import PlanOptions
from ..planning.informed_route import usual_target_db
from ..planning.obstacles import ENCLOSURE, Obstacles
from ..planning.suggestion import planning_frequency, suggested_scan
from ..reporting import Progress, UavlabError, collect_findings, silenced, warn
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
_LOWER_WAVELENGTHS, _HIGHER = 1.5, (1.5, 2.25)
"""Against the usual height. From lower down the elements see the drone at more different angles, which tells the
transmitter's phase better. From higher up lines may be further apart, but the square is larger."""
_CLEARLY_SHORTER = 0.85


@dataclass(frozen=True)
class _Trial:
    """A `raster`, and its worst port's error in a dry run."""

    raster: xr.Dataset
    error_db: float

    @property
    def length_m(self) -> float:
        return about(self.raster).length_m

    def setting(self, name: str) -> float:
        return about(self.raster).settings[name]


def is_planned_from_layout(campaign: Campaign, options: PlanOptions) -> bool:
    if options["method"] != "informed" or options["surface"] not in (None, "plane"):
        return False
    site = Site.of(campaign, wavenumber_of(options["frequency_hz"] or planning_frequency(campaign)))
    return len(site.feet_m) >= FEWEST_ELEMENTS and stands_on_ground(site)


def plan_from_layout(campaign: Campaign, options: PlanOptions, progress: Progress) -> xr.Dataset:
    """No lines are closer than `spacing_m`. With neither a height nor a size given, other heights are tried too."""
    frequency_hz = options["frequency_hz"] or planning_frequency(campaign)
    closest_m = options["spacing_m"] or wavelength_of(frequency_hz) / 2
    target_db = options["target_db"] or usual_target_db(options["noise_db"])
    aim_db, trials = target_db - _MARGIN_DB, list[_Trial]()

    def try_scan(scan: PlanOptions) -> bool:
        """Whether it gives the best flight so far."""
        with silenced():
            rasters = _rasters(campaign, options | scan, closest_m, progress)
            first = len(rasters) - 1
            if trials and (best := _best(trials, aim_db)).error_db <= aim_db:
                # It must meet the aim with the closest lines that would still be shorter.
                rasters = [each for each in rasters if about(each).length_m < _CLEARLY_SHORTER * best.length_m]
                first = 0
            trials.extend(_search(rasters, first, aim_db, campaign, options, progress) if rasters else [])
        return _best(trials, aim_db).setting("height_m") == scan["height_m"]

    def scan_at(height_m: float | None) -> PlanOptions:
        scan = suggested_scan(campaign, "plane", frequency_hz, height_m)
        return {"height_m": scan["height_m"], "size_m": options["size_m"] or scan["size_m"]}

    try_scan(scan_at(options["height_m"]))
    if not (options["height_m"] or options["size_m"]):
        for heights_m in _other_heights(campaign, trials[0].setting("height_m"), wavelength_of(frequency_hz)):
            with suppress(UavlabError):  # the airspace may have no room for that flight
                for height_m in heights_m:
                    if not try_scan(scan_at(height_m)):
                        break

    best = _best(trials, aim_db)
    options = options | {"height_m": best.setting("height_m"), "size_m": best.setting("size_m")}
    result = planned(campaign, options | {"method": "raster", "spacing_m": best.setting("spacing_m")}, None, progress)
    with collect_findings() as findings:
        if best.error_db > target_db:
            warn(
                "target_missed",
                f"No raster that was tried meets the target of {target_db:g} dB, and the best leaves "
                f"{best.error_db:.0f} dB. Track the drone better, add a reference antenna, or raise the target",
            )
    closest_db = [trial.error_db for trial in trials if trial.setting("spacing_m") == closest_m]
    result = result.assign_attrs(
        method="informed",
        settings=json.dumps(options, separators=(",", ":")),
        line_spacing_m=best.setting("spacing_m"),
        target_db=target_db,
        predicted_error_db=best.error_db,
        raster_error_db=math.nan if options["spacing_m"] else min(closest_db, default=math.nan),
        tried_heights_m=[trial.setting("height_m") for trial in trials],
        tried_spacings_m=[trial.setting("spacing_m") for trial in trials],
        tried_errors_db=[trial.error_db for trial in trials],
    )
    return record(result, "chose the flight by dry runs", findings=findings)


def _other_heights(campaign: Campaign, usual_m: float, wavelength_m: float) -> list[list[float]]:
    """The lower and the higher ones that the airspace allows, to the half metre."""
    obstacles = Obstacles.for_probe(campaign)
    top_m = obstacles.shapes[ENCLOSURE].bounds()[1][2]
    lowest_m = max(top_m + obstacles.planned_distance_m(ENCLOSURE), obstacles.lowest_m)
    lower_m = math.ceil(2 * (usual_m - _LOWER_WAVELENGTHS * wavelength_m)) / 2
    higher_m = [round(2 * factor * usual_m) / 2 for factor in _HIGHER]
    lower = [lower_m] if lowest_m <= lower_m < usual_m else []
    return [lower, [each for each in higher_m if each <= obstacles.highest_m]]


def _rasters(campaign: Campaign, options: PlanOptions, closest_m: float, progress: Progress) -> list[xr.Dataset]:
    """At one height, from the closest lines to the widest."""
    assert options["height_m"]
    assert options["size_m"]
    widest_m = max(min(_WIDEST_BY_HEIGHT * options["height_m"], options["size_m"] / _FEWEST_LINES), closest_m)
    steps = range(int(_STEPS_AN_OCTAVE * math.log2(widest_m / closest_m)) + 1)
    spacings_m = [closest_m * 2 ** (step / _STEPS_AN_OCTAVE) for step in steps]
    return [planned(campaign, options | {"method": "raster", "spacing_m": each}, None, progress) for each in spacings_m]


def _search(
    rasters: list[xr.Dataset], step: int, aim_db: float, campaign: Campaign, options: PlanOptions, progress: Progress
) -> list[_Trial]:
    """Dry-run the `rasters` from the one at `step`, until the widest that meets the aim is known."""
    errors_db: dict[int, float] = {}
    while step not in errors_db:
        errors_db[step] = _worst_error_db(rasters[step], campaign, options, 0, progress)
        if errors_db[step] <= aim_db and not campaign.is_phase_known:  # it scatters too much to trust one draw
            errors_db[step] = max(errors_db[step], _worst_error_db(rasters[step], campaign, options, 1, progress))
        step = next_step(errors_db, step, aim_db, len(rasters) - 1)
    return [_Trial(rasters[each], errors_db[each]) for each in sorted(errors_db, reverse=True)]


def _best(trials: list[_Trial], aim_db: float) -> _Trial:
    """The shortest that meets the aim, or else the most accurate."""
    if meeting := [trial for trial in trials if trial.error_db <= aim_db]:
        return min(meeting, key=lambda trial: trial.length_m)
    return min(trials, key=lambda trial: trial.error_db)


def _worst_error_db(
    raster: xr.Dataset, campaign: Campaign, options: PlanOptions, seed: int, progress: Progress
) -> float:
    run = dry_run(
        raster,
        campaign,
        progress=lambda stage, done: None if stage == "Done" else progress(stage, done),
        tracking=options["tracking"],
        position_error_m=options["position_error_m"],
        attitude_error_deg=options["attitude_error_deg"],
        noise_db=options["noise_db"],
        seed=seed,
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
