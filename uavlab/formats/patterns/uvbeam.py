"""pyuvdata's UVBeam, which the extra `uavlab[uvbeam]` installs."""

import importlib.util
import textwrap
from collections.abc import Mapping, Sequence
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

_NEEDS_PYUVDATA = 'a UVBeam or a UVCal needs pyuvdata: pip install "uavlab[uvbeam]"'


def import_pyuvdata() -> Any:
    try:
        return importlib.import_module("pyuvdata")
    except ImportError:
        raise UavlabError(_NEEDS_PYUVDATA) from None


def plain_ascii(text: str) -> str:
    """For a FITS header."""
    return text.encode("ascii", "replace").decode()


def history_of(notes: Sequence[str]) -> str:
    """In lines that FITS need not cut within a word."""
    return "".join(textwrap.fill(plain_ascii(note), 70) + "\n" for note in notes)


def is_evenly_spaced(frequencies_hz: Sequence[float]) -> bool:
    """As an axis of a FITS file must be."""
    return len(frequencies_hz) < 3 or bool(np.ptp(np.diff(frequencies_hz)) < 1e-3)


def as_uvbeam(
    patterns: Mapping[float, Sequence[Pattern]],
    angles_deg: Mapping[str, float],
    notes: Sequence[str],
    *,
    phase_origin_m: np.ndarray,
    validity_deg: float,
    conjugate: bool,
) -> Any:
    """An E-field beam of the feeds' `patterns` by frequency. `angles_deg` has each feed's, from east towards north.

    The first of the `notes` is its title.
    """
    # Its azimuth runs from east towards north, as phi does, and is its first basis vector.
    fields = np.array([[[each.e_phi, each.e_theta] for each in feeds] for feeds in patterns.values()], complex)
    grid = next(iter(patterns.values()))[0]
    keywords = dict(zip(("PHASE_E", "PHASE_N", "PHASE_U"), map(float, phase_origin_m), strict=True))
    return import_pyuvdata().UVBeam.new(
        telescope_name=plain_ascii(notes[0])[:68],
        data_normalization="physical",
        freq_array=np.array(list(patterns)),
        feed_array=np.array(list(angles_deg)),
        feed_angle=np.radians(90 - np.array(list(angles_deg.values()), float)) % (2 * np.pi),
        mount_type="fixed",
        axis1_array=np.radians(grid.phi_deg),
        axis2_array=np.radians(grid.theta_deg),
        data_array=(fields.conj() if conjugate else fields).swapaxes(0, 2),
        history=history_of(notes),
        extra_keywords=keywords | {"VALIDDEG": validity_deg, "TIMEDEP": "exp(-iwt)" if conjugate else "exp(+jwt)"},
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
    origin_m = beam["phase_origin_m"] if np.isfinite(beam["phase_origin_m"]).all() else None
    return [
        Block(
            float(hz),
            partial(read, feed, frequency),
            str(name),
            float(axes_deg[feed]),
            partial(doubt, frequency),
            origin_m,
        )
        for frequency, hz in enumerate(beam["frequencies_hz"])
        for feed, name in enumerate(beam["feeds"])
    ]


BEAMFITS = PatternFormat(
    "UVBeam",
    (".beamfits",),
    lambda head: head.raw.startswith(b"SIMPLE  =") and b"NORMSTD =" in head.raw,
    _blocks,
)
