"""NSI's listings of a planar near field, as a flight's `samples`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..reporting import UavlabError
from .arrays import table_from_arrays
from .assumptions import assume
from .nsi import NUMBER, Listing, read_listing
from .receivers.format import Request
from .table import Table
from .units import SCALES, stated_unit

NAME = "NSI near-field listing"
_HEADING = re.compile(r"(X *\(\w+\))[\s,]*(Y *\(\w+\))[\s,]*Amp[\s,]+Phase[\s,]+Pol-(\d)", re.I)
_FREQUENCY_TOLERANCE = 0.005


@dataclass(frozen=True)
class Channel:
    """One table's complex `values`. The probe lay `probe_deg` from x towards y, which is a guess unless `is_stated`."""

    name: str
    port: str
    values: np.ndarray
    probe_deg: float
    is_stated: bool


@dataclass(frozen=True)
class PlanarScan:
    """Points (row, 2) on a plane `spacing_m` before the antenna, whose width and height are `antenna_size_m`."""

    points_m: np.ndarray
    spacing_m: float | None
    frequency_hz: float | None
    channels: list[Channel]
    antenna_size_m: list[float]
    is_normalised: bool


def read_planar_scan(path: Path) -> PlanarScan:
    listing = read_listing(path)
    headings = [found for heading in listing.tables if (found := _HEADING.match(heading))]
    if len(headings) < len(listing.tables):
        kind = listing.stated("Measurement type") or "not stated"
        raise UavlabError(
            f"{path}: of NSI's near-field listings only planar ones are read, with the columns X, Y, Amp and Phase. "
            f"This one's type is {kind}, and it does not state how its probe was turned at each point. "
            "Save its positions, attitudes, levels and phases as a table"
        )
    units = [stated_unit(each) for each in headings[0].groups()[:2]]
    if not set(units) <= SCALES["m"].keys():
        raise UavlabError(
            f"{path}: the unit of {headings[0][1]} and {headings[0][2]} is not known. List them in metres"
        )
    points, values = listing.values()
    normalisation = listing.stated("Normalization") or "not stated"
    spacing_m = next(iter(listing.lengths_m("Probe-to-AUT spacing")), None)
    assume(
        path,
        units=f"positions in {units[0]}; levels in decibels (normalisation: {normalisation}), and phases in degrees",
        frame="x and y are the scanner's, and z runs from the antenna at z = 0 towards the probe, as a right-handed "
        "frame; phases are for exp(+jwt)",
    )
    return PlanarScan(
        points * [SCALES["m"][unit] for unit in units],
        spacing_m,
        listing.frequency_hz,
        [_channel(listing, heading[3], each) for heading, each in zip(headings, values, strict=True)],
        listing.lengths_m("Aut Width/Height"),
        not normalisation.startswith("None"),
    )


def _channel(listing: Listing, number: str, values: np.ndarray) -> Channel:
    """Pol-1 and Pol-2 are two attitudes of the probe, unless they are the ports of a switch on the antenna.

    A range with such a switch turns its probe from beam to beam, and its header still describes a Probe-1 and -2.
    """
    name, has_switch = f"pol{number}", "aut switch" in listing.header.lower()
    own = re.search(rf"Probe-{number}: *Lin-({NUMBER})", listing.header)
    of_beam = re.search(rf"({NUMBER}) +deg", "\n".join(listing.beams))
    sense = re.search(rf"Response to [^:\n]*: *(\w+)(?:, Tau = ({NUMBER}))?", listing.header)
    is_turned = sense and (sense[1] != "Linear" or float(sense[2] or 0))
    angle = of_beam or own
    probe_deg = float(round(float(angle[1]), 3)) + 0.0 if angle else 0.0
    is_stated = bool(own) and not (of_beam or has_switch or is_turned)
    return Channel(name, name if has_switch else "aut", values, probe_deg, is_stated)


def table_from_listing(path: Path, request: Request) -> Table:
    """The positions and the flight's channels. Of its map of columns, only a number for `z_m` applies."""
    scan = read_planar_scan(path)
    if scan.frequency_hz and abs(scan.frequency_hz / request.frequency_hz - 1) > _FREQUENCY_TOLERANCE:
        raise UavlabError(
            f"{path}: the scan is at {scan.frequency_hz / 1e6:g} MHz, but the campaign says "
            f"{request.frequency_hz / 1e6:g} MHz"
        )
    given = request.columns.get("z_m", "")
    if request.columns.keys() - {"z_m"} or (given and not re.fullmatch(NUMBER, given)):
        raise UavlabError(f"{path}: an NSI listing names its own columns. The map may only give z_m, as a number")
    if (z_m := float(given) if given else scan.spacing_m) is None:
        raise UavlabError(
            f"{path}: this NSI listing states no Probe-to-AUT spacing. Give it in metres, such as "
            'columns = { z_m = "0.2" }'
        )
    assume(path, frame=f"the plane is at z = {z_m:g} m, as {'the map' if given else 'Probe-to-AUT spacing'} says")
    positions = {"x_m": scan.points_m[:, 0], "y_m": scan.points_m[:, 1], "z_m": np.array(z_m)}
    return table_from_arrays(path, positions | _chosen(path, scan.channels, request.channels))


def _chosen(path: Path, channels: list[Channel], names: Sequence[str]) -> dict[str, np.ndarray]:
    """By the names pol1 and pol2, or else in the listing's order."""
    held = {channel.name: channel.values for channel in channels}
    if held.keys() >= set(names):
        return {name: held[name] for name in names}
    if len(names) != len(held) or any(re.fullmatch(r"pol\d", name) for name in names):
        raise UavlabError(f"{path}: the listing holds {' and '.join(held)}, but the flight lists {', '.join(names)}")
    return dict(zip(names, held.values(), strict=True))
