"""A plan, its sorties and its dry run in a few lines, for a terminal or a page."""

import xarray as xr

from ..autopilot.registry import FIRMWARES
from .summary import facts


def plan_facts(plan: xr.Dataset, sorties: list[xr.Dataset], dry_run: xr.Dataset | None) -> list[str]:
    """Sentences on a plan's length, its sorties and its predicted error."""
    lines = [
        f"{plan.attrs['method']}: {plan.sizes['waypoint']:,} waypoints over {plan.attrs['length_m']:,.0f} m",
        *facts(plan),
    ]
    if sorties:
        first, minutes = sorties[0].attrs, sum(sortie.attrs["duration_s"] for sortie in sorties) / 60
        lines.append(
            f"{len(sorties)} sortie(s), {minutes:.1f} minutes in all as a {first['flown_as']} on "
            f"{FIRMWARES[first['autopilot']].title}, for one heading. A probe of one polarisation flies it all again, "
            "turned by 90 degrees"
        )
        lines.append(f"A failsafe returns at {first['return_height_m']:g} m above home, or higher")
    if dry_run is not None:
        run = dry_run.attrs
        lines.append(f"Simulated dry run: mean error {run['error_db']:.3f} dB within {run['angle_deg']:.0f} degrees")
        if "tracking" in run:  # the dry runs of earlier releases have none
            lines[-1] += ", before self-calibration"
            lines.append(
                f"It assumes a log that is wrong by {1e3 * run['position_error_m']:g} mm on the map, "
                f"{1e3 * run['height_error_m']:g} mm in height and {run['attitude_error_deg']:g} degree(s), "
                f"{run['wind_m']:g} m of wind and noise at {run['noise_db']:g} dB. "
                f"{run['turning_share']:.0%} of the samples are lost in turns"
            )
    return lines
