"""A plan, its sorties and its dry run in a few lines, for a terminal or a page."""

import numpy as np
import xarray as xr

from ..autopilot.registry import FIRMWARES
from ..metadata import about
from .summary import facts


def plan_facts(plan: xr.Dataset, sorties: list[xr.Dataset], dry_run: xr.Dataset | None) -> list[str]:
    """Sentences on a plan's length, its sorties and its predicted error."""
    length = f"{about(plan).method}: {plan.sizes['waypoint']:,} waypoints over {about(plan).length_m:,.0f} m"
    lines = [length, *facts(plan)]
    if about(plan).line_spacing_m:
        lines += _raster_facts(plan, len(sorties))
    if sorties:
        lines += _sortie_facts(sorties)
    if dry_run is not None:
        lines += _dry_run_facts(dry_run)
    return lines


def _raster_facts(plan: xr.Dataset, sorties: int) -> list[str]:
    """The flight that an array's target needs, and the others that were tried."""
    settings, attrs = about(plan).settings, plan.attrs
    flight = (
        f"Fly {settings['height_m']:g} m high, over a square of {settings['size_m']:g} m, with lines "
        f"{about(plan).line_spacing_m:.2g} m apart"
    )
    if sorties:
        flight += f", on {sorties} {'battery' if sorties == 1 else 'batteries'} for each heading"
    outcome = (
        f"The worst port is expected at {attrs['predicted_error_db']:.0f} dB, for a target of {attrs['target_db']:g}"
    )
    heights_m = attrs.get("tried_heights_m", [settings["height_m"]])  # a stored plan may have tried only its own
    columns = np.broadcast_arrays(np.atleast_1d(attrs["tried_errors_db"]), attrs["tried_spacings_m"], heights_m)
    listed = "; ".join(
        f"{error_db:.0f} dB with lines {spacing_m:.2g} m apart, {height_m:g} m high"
        for error_db, spacing_m, height_m in zip(*columns, strict=True)
    )
    return [flight, f"{outcome}. Simulated rasters gave {listed}"]


def _sortie_facts(sorties: list[xr.Dataset]) -> list[str]:
    first = about(sorties[0])
    minutes = sum(about(sortie).duration_s for sortie in sorties) / 60
    return [
        f"{len(sorties)} {'sortie' if len(sorties) == 1 else 'sorties'}, {minutes:.1f} minutes in all as a "
        f"{first.flown_as} on {FIRMWARES[first.autopilot].title}, for one heading. A probe of one polarisation flies "
        "it all again, turned by 90 degrees",
        f"A failsafe returns at {first.return_height_m:g} m above home, or higher",
    ]


def _dry_run_facts(dry_run: xr.Dataset) -> list[str]:
    run = about(dry_run)
    error = f"Simulated dry run: mean error {run.error_db:.3f} dB within {run.wanted_angle_deg:.0f} degrees"
    if run.elements:
        error += f", and {run.rms_error_db:.0f} dB RMS for the worst port of {run.elements} self-calibrated elements"
        if run.allowance_db:
            error += f". Those are the array's middle, so both figures allow {run.allowance_db:.0f} dB for the rest"
    elif run.model_share < 1:
        error += (
            f", for a model of {run.model_share:.0%} of the array's area and {run.allowance_db:.0f} dB for the rest"
        )
    if not run.tracking:
        return [error]
    return [
        error if run.elements else f"{error}, before self-calibration",
        f"It assumes a log that is wrong by {1e3 * run.position_error_m:g} mm on the map, "
        f"{1e3 * run.height_error_m:g} mm in height and {run.attitude_error_deg:g}°, "
        f"{run.wind_m:g} m of wind and noise at {run.noise_db:g} dB. "
        f"{run.turning_share:.0%} of the samples are lost in turns",
    ]
