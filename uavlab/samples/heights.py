"""What a log's heights are above, where its own word cannot be trusted."""

from pathlib import Path

import numpy as np

from ..campaign.schema import Site
from ..formats.logs.log import ABOVE, Datum
from ..reporting import short_path, warn

_NEAR_THE_GROUND_M = 2.0
"""A drone at rest is this near to the origin's height, on a level site."""


def checked_datum(path: Path, heights_m: np.ndarray, stated: Datum, site: Site) -> Datum:
    """The datum to use for heights that are `stated` to be above sea level, the ellipsoid or "either"."""
    both = f"{short_path(path)}: the log gives the same heights above the ellipsoid as above sea level"
    if site.amsl_m is None:
        if stated == "either":
            warn(
                "height_source",
                f"{both}, so one of them is wrong. They are taken as above the ellipsoid, but most such receivers "
                "report sea level: give [site] amsl_m, or the flight's height_datum",
            )
        return "ellipsoid" if stated == "either" else stated
    z_m: dict[Datum, np.ndarray] = {"amsl": heights_m - site.amsl_m, "ellipsoid": heights_m - site.height_m}
    fits = {datum: _plausibility(each) for datum, each in z_m.items()}
    best = max(fits, key=fits.__getitem__)
    is_clear = fits["amsl"] != fits["ellipsoid"] and abs(site.height_m - site.amsl_m) > 2 * _NEAR_THE_GROUND_M
    if stated == "either":
        if abs(site.height_m - site.amsl_m) > 0.05:
            grounds = "which alone fits the site" if is_clear else "as is usual then. Set height_datum to confirm it"
            best = best if is_clear else "amsl"
            warn(
                "height_source",
                f"{both}. They are taken as above {ABOVE[best]}, {grounds}",
                "note" if is_clear else "caution",
            )
        return best
    if is_clear and best != stated:
        warn(
            "height_source",
            f"{short_path(path)}: with heights above {ABOVE[stated]}, as the log says, the drone stays between z = "
            f"{z_m[stated].min():.1f} and {z_m[stated].max():.1f} m. Above {ABOVE[best]} it would be "
            f"{z_m[best].min():.1f} and {z_m[best].max():.1f} m. Set height_datum to the one that is right",
        )
    return stated


def _plausibility(z_m: np.ndarray) -> int:
    """2 for a flight that climbs from the origin's level, 0 for one that stays below it, and else 1."""
    lowest, highest = np.quantile(z_m, [0.005, 0.995])
    if max(abs(z_m[0]), abs(lowest)) < _NEAR_THE_GROUND_M < highest - lowest:
        return 2
    return int(highest > -_NEAR_THE_GROUND_M)
