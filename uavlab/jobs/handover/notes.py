"""What each exported file says of itself."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...geometry.directions import spherical_angles
from ...metadata import about
from ...patterns.antennas import Antenna
from ...patterns.gain import is_gain
from ..pattern_files import source_line

NO_SITE = "The campaign has no site, so latitude, longitude and height are given as zero."
MIRRORED = "Below the ground the waves give the mirror image of the pattern, so they hold twice the radiated power."


def pattern_notes(parts: Sequence[xr.Dataset], antenna: Antenna, origin_m: np.ndarray, convention: str) -> list[str]:
    """Of a result's tones: a title, and then the format's `convention`, the phase origin, the scale and the trust."""
    first = parts[0]
    subject = f"antenna {antenna.name}" if len(antenna.ports) > 1 else f"port {antenna.ports[0]}"
    feeds = ", ".join(f"feed {feed} is port {port}" for feed, port in zip(antenna.feeds, antenna.ports, strict=False))
    notes = [source_line(first, subject), convention, f"Axes: x east, y north, z up; {feeds}."]
    if not (about(first).campaign or "phase_origin_m" in first):
        return [*notes, "The scale and the phase origin are those of the pattern that was read."]
    if origin_m.any():
        place = "east {:.4f}, north {:.4f}, up {:.4f} m from the site's origin".format(*origin_m)
        notes.append(f"The phase is referred to the antenna, at {place}. Add the path to that place once.")
    else:
        notes.append("The phase is referred to the site's origin. Add no path for the antenna's place.")
    return [*notes, *_scale_notes(first), *trust_notes(parts)] if about(first).campaign else notes


def validity_deg(parts: Sequence[xr.Dataset]) -> float:
    """The least at any frequency."""
    return min(about(each).validity_angle_deg for each in parts)


def trust_notes(parts: Sequence[xr.Dataset]) -> list[str]:
    made = about(parts[0])
    theta_deg, phi_deg = spherical_angles(made.boresight)
    centre = f"theta {theta_deg:.1f}, phi {phi_deg:.1f}" if theta_deg else "the zenith"
    belt = ", and for theta from {:.1f} to {:.1f}".format(*made.valid_theta_deg) if made.valid_theta_deg else ""
    notes = [
        f"Valid within {validity_deg(parts):.1f} degrees of {centre}{belt}. Beyond that validity angle a pattern is "
        "an extrapolation by the fitted sources, neither measured nor set to zero."
    ]
    if poor := sorted({each.code for part in parts for each in about(part).findings if each.severity == "poor"}):
        notes.append(f"The result may be wrong altogether: its findings include {', '.join(poor)}.")
    return notes


def _scale_notes(tone: xr.Dataset) -> list[str]:
    made = about(tone)
    if is_gain(tone):
        notes = ["The scale is volts for one watt fed."]
    else:
        notes = ["The scale is known up to one complex factor at each frequency, which all ports share."]
    if not made.ports_share_a_phase:
        notes.append("It was found from magnitudes alone, so each port's overall phase is arbitrary.")
    if "beam_weight" in tone:
        steered = "theta {steer_theta_deg:g}, phi {steer_phi_deg:g}".format(**made.attrs)
        return [*notes, f"It is the beam of the calibrated array, steered to {steered}."]
    if made.calibrated_at_deg:
        where = "theta {:g}, phi {:g}".format(*made.calibrated_at_deg)
        return [*notes, f"The ports' gains and phases at {where} are divided out: apply uavlab's UVCal to the data."]
    return [*notes, "The receivers' gains and delays are included: do not apply uavlab's UVCal as well."]
