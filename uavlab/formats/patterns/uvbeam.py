"""pyuvdata's UVBeam, which the extra `uavlab[uvbeam]` installs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import atomic_write


def as_uvbeam(feeds: Sequence[Pattern], angles_deg: Sequence[float], frequency_hz: float, source: str) -> Any:
    """An E-field beam of one or two `feeds`, which are polarised at `angles_deg` from east towards north."""
    try:
        from pyuvdata import UVBeam
    except ImportError:
        raise UavlabError('a UVBeam needs pyuvdata: pip install "uavlab[uvbeam]"') from None
    # Its azimuth runs from east towards north, as phi does, and is its first basis vector.
    fields = np.array([[each.e_phi for each in feeds], [each.e_theta for each in feeds]], complex)
    is_north = [abs(np.sin(np.radians(angle))) > 0.75 for angle in angles_deg]
    return UVBeam.new(
        telescope_name=source.encode("ascii", "replace").decode()[:68],
        data_normalization="physical",
        freq_array=np.array([frequency_hz]),
        feed_array=np.array(["y", "x"] if is_north[0] else ["x", "y"])[: len(feeds)],
        feed_angle=np.radians(90 - np.array(angles_deg, float)) % (2 * np.pi),
        mount_type="fixed",
        axis1_array=np.radians(feeds[0].phi_deg),
        axis2_array=np.radians(feeds[0].theta_deg),
        data_array=fields[:, :, None],
    )


def write_beamfits(path: Path, beam: Any) -> None:
    with atomic_write(path) as scratch:
        beam.write_beamfits(str(scratch))
