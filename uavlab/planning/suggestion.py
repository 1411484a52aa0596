"""A first choice of scan, from the size of the antenna."""

import math

import numpy as np

from ..campaign.enclosures import Cylinder
from ..campaign.schema import Campaign
from ..geometry.dipoles import wavelength_of
from .costs import scan_size
from .obstacles import ENCLOSURE, Obstacles

_VALIDITY_DEG = 60.0
_GAP_WAVELENGTHS = 3.0
"""The usual least distance of a near-field scan, at which the evanescent fields have died away."""


def planning_frequency(campaign: Campaign) -> float:
    """The campaign's highest frequency, or else that of its flights."""
    return max(campaign.tones_of(None) if campaign.frequency_hz else campaign.frequencies_hz())


def suggested_scan(
    campaign: Campaign, surface: str = "plane", frequency_hz: float | None = None, height_m: float | None = None
) -> dict[str, float]:
    """Those of `height_m`, `size_m` and `radius_m` that a surface needs, to suit the campaign's enclosure.

    The scan passes three wavelengths from the enclosure, or further if the clearance asks for that. A plane is
    valid out to 60 degrees. A wall or a cylinder reaches as far, except where the ground cuts it off. No height
    is above the ceiling. A plane may be given its `height_m`.
    """
    obstacles = Obstacles.for_probe(campaign)
    enclosure = obstacles.shapes[ENCLOSURE]
    low, high = enclosure.bounds()
    width_m = 2 * enclosure.radius_m if isinstance(enclosure, Cylinder) else math.hypot(*(high - low)[:2])
    wavelength_m = wavelength_of(frequency_hz or planning_frequency(campaign))
    gap_m = max(_GAP_WAVELENGTHS * wavelength_m, obstacles.planned_distance_m(ENCLOSURE))
    highest_m = float(np.floor(100 * obstacles.highest_m) / 100)

    if surface == "hemisphere":
        return {"radius_m": _rounded_up(max(math.hypot(width_m / 2, high[2]), obstacles.lowest_m) + gap_m)}
    if surface == "plane":
        height_m = height_m or min(_rounded_up(max(high[2] + gap_m, obstacles.lowest_m)), highest_m)
        size_m = scan_size(_VALIDITY_DEG, max(height_m - low[2], gap_m), width_m)
        return {"height_m": height_m, "size_m": _rounded_up(size_m)}
    # From the side, the rays that leave the far edge of the antenna need the largest scan.
    overhang_m = (width_m + gap_m) * math.tan(math.radians(_VALIDITY_DEG))
    lengths = {
        "height_m": min(_rounded_up(max(high[2], obstacles.lowest_m) + overhang_m), highest_m),
        "radius_m": _rounded_up(width_m / 2 + gap_m),
    }
    if surface == "wall":
        lengths["size_m"] = _rounded_up(width_m + 2 * overhang_m)
    return lengths


def _rounded_up(length_m: float) -> float:
    """To the next half metre."""
    return math.ceil(2 * length_m) / 2
