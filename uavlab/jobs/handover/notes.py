"""What each exported file says of itself."""

import numpy as np
import xarray as xr

from ...band import tones
from ...geometry.directions import spherical_angles
from ...metadata import about
from ...patterns.antennas import Antenna
from ...patterns.gain import is_gain
from ..pattern_files import source_line

NO_SITE = "The campaign has no site, so latitude, longitude and height are given as zero."
MIRRORED = "Below the ground the waves give the mirror image of the pattern, so they hold twice the radiated power."


def pattern_notes(result: xr.Dataset, antenna: Antenna, origin_m: np.ndarray, convention: str) -> list[str]:
    """A title, and then the `convention` of the format, the phase origin, the scale and the validity."""
    made = about(tones(result)[0])
    subject = f"antenna {antenna.name}" if len(antenna.ports) > 1 else f"port {antenna.ports[0]}"
    feeds = ", ".join(f"feed {feed} is port {port}" for feed, port in zip(antenna.feeds, antenna.ports, strict=False))
    notes = [source_line(result, subject), convention, f"Axes: x east, y north, z up; {feeds}."]
    if not (made.campaign or "phase_origin_m" in result):
        return [*notes, "The scale and the phase origin are those of the pattern that was read."]
    if origin_m.any():
        place = "east {:.4f}, north {:.4f}, up {:.4f} m from the site's origin".format(*origin_m)
        notes.append(f"The phase is referred to the antenna, at {place}. Add the path to that place once.")
    else:
        notes.append("The phase is referred to the site's origin. Add no path for the antenna's place.")
    if not made.campaign:
        return notes
    notes.append(
        "The scale is volts for one watt fed."
        if is_gain(result)
        else "The scale is known up to one complex factor at each frequency, which all ports share."
    )
    notes.append(
        "The ports' gains and phases at theta {:g}, phi {:g} are divided out: apply uavlab's UVCal to the data.".format(
            *made.calibrated_at_deg
        )
        if made.calibrated_at_deg
        else "The receivers' gains and delays are included: do not apply uavlab's UVCal as well."
    )
    return [*notes, validity_note(result)]


def validity_deg(result: xr.Dataset) -> float:
    """The least at any frequency."""
    return min(about(each).validity_angle_deg for each in tones(result))


def validity_note(result: xr.Dataset) -> str:
    made = about(tones(result)[0])
    theta_deg, phi_deg = spherical_angles(made.boresight)
    centre = f"theta {theta_deg:.1f}, phi {phi_deg:.1f}" if theta_deg else "the zenith"
    belt = ", and for theta from {:.1f} to {:.1f}".format(*made.valid_theta_deg) if made.valid_theta_deg else ""
    return (
        f"Valid within {validity_deg(result):.1f} degrees of {centre}{belt}. Beyond that validity angle the pattern is "
        "an extrapolation by the fitted sources, neither measured nor set to zero."
    )
