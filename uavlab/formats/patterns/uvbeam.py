"""pyuvdata's UVBeam, which the extra `uavlab[uvbeam]` installs."""

import importlib.util
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..isolation import parse_apart
from ..limits import LIMITS, require_within
from ..writing import atomic_write
from .block import Block, PatternFormat, Unstated
from .grid import pattern_from_rows

_NEEDS_PYUVDATA = 'a UVBeam needs pyuvdata: pip install "uavlab[uvbeam]"'


def as_uvbeam(feeds: Sequence[Pattern], angles_deg: Sequence[float], frequency_hz: float, source: str) -> Any:
    """An E-field beam of one or two `feeds`, which are polarised at `angles_deg` from east towards north."""
    try:
        from pyuvdata import UVBeam
    except ImportError:
        raise UavlabError(_NEEDS_PYUVDATA) from None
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


def _blocks(path: Path) -> list[Block]:
    """One for each frequency and feed."""
    if importlib.util.find_spec("pyuvdata") is None:
        raise UavlabError(f"{path}: {_NEEDS_PYUVDATA}")
    beam = parse_apart("beamfits", path, "UVBeam file", LIMITS["values"])
    require_within(path, len(beam["frequencies_hz"]), "frequencies")
    require_within(path, len(beam["azimuths"]) * len(beam["zenith_angles"]), "directions")
    angles = np.meshgrid(np.degrees(beam["zenith_angles"]), np.degrees(beam["azimuths"]), indexing="ij")
    if not all(
        np.all(np.abs(each) < 1e30) for each in (*angles, beam["fields"], beam["levels"], beam["frequencies_hz"])
    ):
        raise UavlabError(f"{path}: this UVBeam file is damaged: some of its numbers are not finite")

    def read(feed: int, frequency: int, unstated: Unstated) -> Pattern:
        e_phi, e_theta = beam["fields"][:, feed, frequency] * (beam["levels"][frequency] or 1)
        return pattern_from_rows(path, *(each.ravel() for each in (*angles, e_theta, e_phi)))

    def doubt(frequency: int, unstated: Unstated) -> str:
        return "" if beam["levels"][frequency] else "the bandpass is zero at this frequency, so the level is unknown"

    assume(path, units="the file's own, as volts", frame="azimuth runs from east, which is x, towards north")
    axes_deg = (90 - np.degrees(beam["feed_angles"])) % 180
    return [
        Block(float(hz), partial(read, feed, frequency), str(name), float(axes_deg[feed]), partial(doubt, frequency))
        for frequency, hz in enumerate(beam["frequencies_hz"])
        for feed, name in enumerate(beam["feeds"])
    ]


BEAMFITS = PatternFormat(
    "UVBeam",
    (".beamfits",),
    lambda head: head.raw.startswith(b"SIMPLE  =") and b"NORMSTD =" in head.raw,
    _blocks,
)
