"""pyuvdata's UVCal, which the extra `uavlab[uvbeam]` installs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d

from ..reporting import UavlabError
from .patterns.uvbeam import history_of, import_pyuvdata, is_evenly_spaced, plain_ascii
from .writing import atomic_write

NOMINAL_JD = 2451545.0
"""The start of 2000. A UVCal must have a time, and for a recent one astropy would go to the internet."""
_JONES_NUMBERS = {"x": -5, "y": -6}


def as_uvcal(
    gains: np.ndarray,
    angles_deg: np.ndarray,
    *,
    feeds: Sequence[str],
    names: Sequence[str],
    places_m: np.ndarray,
    frequencies_hz: Sequence[float],
    site: Sequence[float],
    reference: str,
    notes: Sequence[str],
) -> Any:
    """Of `gains` (antenna, frequency, feed), NaN where unknown, and the feeds' `angles_deg` from east to north."""
    pyuvdata = import_pyuvdata()
    from astropy.coordinates import EarthLocation

    latitude_deg, longitude_deg, height_m = site
    telescope = pyuvdata.Telescope.new(
        name=plain_ascii(notes[0])[:68],
        instrument="uavlab",
        location=EarthLocation.from_geodetic(longitude_deg, latitude_deg, height_m),
        antenna_names=[plain_ascii(name) for name in names],
        antenna_numbers=list(range(len(names))),
        antenna_positions=np.column_stack(pymap3d.enu2uvw(*places_m.T, latitude_deg, longitude_deg)),
        feed_array=np.tile(feeds, (len(names), 1)),
        feed_angle=np.radians(90 - angles_deg) % (2 * np.pi),
        mount_type=["fixed"] * len(names),
        update_from_known=False,
    )
    return pyuvdata.UVCal.new(
        telescope=telescope,
        update_telescope_from_known=False,
        cal_style="sky",
        sky_catalog="a drone's transmitter",
        ref_antenna_name=plain_ascii(reference),
        gain_convention="divide",
        jones_array=np.array([_JONES_NUMBERS[feed] for feed in feeds]),
        freq_array=np.array(frequencies_hz, float),
        channel_width=float(min(np.diff(frequencies_hz), default=1.0)),
        time_array=np.array([NOMINAL_JD]),
        integration_time=1.0,
        data={"gain_array": np.nan_to_num(gains, nan=1)[:, :, None], "flag_array": np.isnan(gains)[:, :, None]},
        history=history_of(notes),
    )


def write_uvcal(path: Path, gains: Any) -> None:
    """As `.calh5` or `.calfits`."""
    is_fits = path.suffix.lower() == ".calfits"
    if is_fits and not is_evenly_spaced(gains.freq_array):
        raise UavlabError(f"{path}: this format needs evenly spaced frequencies. Write a .calh5 file")
    with atomic_write(path) as scratch:
        (gains.write_calfits if is_fits else gains.write_calh5)(str(scratch))
