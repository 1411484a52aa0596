"""The ports' gains as a pyuvdata `UVCal`."""

from typing import Any

import numpy as np
import xarray as xr

from ...band import tones
from ...formats.uvcal import as_uvcal
from ...metadata import about
from ...patterns.antennas import antennas_of
from ...patterns.calibration import port_gains
from ...patterns.kinds import port_names
from ...reporting import UavlabError
from ..pattern_files import source_line
from .beams import require_two_feeds_at_most, whole_tones
from .notes import NO_SITE, trust_notes

_CONVENTIONS = (
    "The gains are the conjugates of the ports' responses for exp(+jwt), so a delay makes their phase rise with "
    "frequency. That suits pyuvdata's visibilities, whose uvw is antenna 2 less antenna 1.",
    "They leave out the path to each antenna's place, and are relative to the median of that port's polarisation.",
    "Use them with beams from which they are divided out. The time is nominal: give uvcalibrate time_check=False.",
)


def to_uvcal(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> Any:
    """Each feed's gain and phase, at all frequencies, as a pyuvdata `UVCal`. It needs `uavlab[uvbeam]`.

    Parameters
    ----------
    result, theta_deg, phi_deg
        As for `calibration`.

    Returns
    -------
    pyuvdata.UVCal
        The gains that `apply_calibration` divides out, for pyuvdata's `uvcalibrate`. A feed that is missing or has no
        field is flagged. The `history` states the conventions.

    Examples
    --------
    >>> gains = uavlab.to_uvcal(result)  # doctest: +SKIP
    """
    parts = whole_tones(result, "a UVCal")
    made, ports, antennas = about(parts[0]), port_names(parts[0]), antennas_of(parts[0])
    if made.calibrated_at_deg:
        raise UavlabError("this result's gains are divided out already, so take the UVCal of the uncalibrated one")
    if not made.ports_share_a_phase:
        raise UavlabError("the phaseless method leaves each port's phase unknown, so its result gives no UVCal")
    require_two_feeds_at_most(antennas)
    found = port_gains(result, theta_deg, phi_deg)
    by_port = found.sel(port=ports).values.reshape(len(parts), -1)
    feeds = sorted({feed for each in antennas for feed in each.feeds})
    gains = np.full((len(antennas), len(parts), len(feeds)), np.nan + 0j)
    angles_deg = np.tile([{"x": 0.0, "y": 90.0}[feed] for feed in feeds], (len(antennas), 1))
    for row, antenna in enumerate(antennas):
        for feed, port in zip(antenna.feeds, antenna.ports, strict=True):
            gains[row, :, feeds.index(feed)] = by_port[:, ports.index(port)].conj()
            angles_deg[row, feeds.index(feed)] = parts[0]["co_polar_deg"].values[ports.index(port)]
    first = ports[np.isfinite(by_port).any(0).argmax()]
    direction = "theta {theta_deg:g}, phi {phi_deg:g}".format(**about(tones(found)[0]).attrs)
    notes = [
        source_line(result, "gains"),
        f"From the co-polar field at {direction} alone, against the phase of port {first}.",
        *_CONVENTIONS,
        *trust_notes(parts),
        *([] if made.site else [NO_SITE]),
    ]
    return as_uvcal(
        gains,
        angles_deg,
        feeds=feeds,
        names=[each.name for each in antennas],
        places_m=np.array([np.zeros(3) if each.position_m is None else each.position_m for each in antennas]),
        frequencies_hz=[about(each).frequency_hz for each in parts],
        site=made.site or (0, 0, 0),
        reference=next(each.name for each in antennas if first in each.ports),
        notes=notes,
    )
