"""Drafting a whole campaign from NSI's planar listings."""

from pathlib import Path

import numpy as np

from ...formats.nsi_scan import Channel, PlanarScan
from .text import Draft


def add_range_campaign(draft: Draft, scans: dict[Path, PlanarScan], frequency_hz: float | None) -> None:
    """The antenna, the probes and a flight for each of NSI's planar scans."""
    first = next(iter(scans.values()))
    draft.table("[antenna]")
    draft.key("ground", "none")
    _add_aperture(draft, first)
    channels = [channel for scan in scans.values() for channel in scan.channels]
    for name in dict.fromkeys(map(_probe_name, channels)):
        alike = [channel for channel in channels if _probe_name(channel) == name]
        angle = np.radians(alike[0].probe_deg)
        axis = (np.round([np.cos(angle), -np.sin(angle), 0], 6) + 0.0).tolist()
        draft.table("[[probe]]")
        draft.key("name", name)
        draft.key("kind", "hertzian", 'no probe correction; for that, give kind = "pattern" and its pattern')
        if all(channel.is_stated for channel in alike):
            draft.key("axis", axis, "forward is x, and right is -y")
        else:
            draft.need(
                f"the axis of {name}, which the listings leave open: forward is x, and right is -y", f"axis = {axis}"
            )
    for path, scan in scans.items():
        name = draft.flight(path)
        draft.key("samples", path)
        draft.key("heading_deg", 90.0, "the probe's forward axis points along x")
        if scan.frequency_hz and scan.frequency_hz != frequency_hz:
            draft.key("frequency_hz", scan.frequency_hz)
        listed = [
            f'{{ name = "{each.name}", port = "{each.port}", probe = "{_probe_name(each)}" }}' for each in scan.channels
        ]
        draft.lines.append(f"channels = [{', '.join(listed)}]")
        if scan.spacing_m is None:
            draft.need(f"the probe's distance from the antenna in flight {name}", 'columns = { z_m = "0.2" }')
    if len(scans) > 1 and any(scan.is_normalised for scan in scans.values()):
        draft.need("listings made with Normalization: None, since levels against each one's own peak do not combine")


def _probe_name(channel: Channel) -> str:
    return f"probe_{channel.probe_deg:g}"


def _add_aperture(draft: Draft, scan: PlanarScan) -> None:
    """A disc around the antenna's stated size. A listing does not place the antenna, unless it is centred on zero."""
    middle_m, span_m = (scan.points_m.min(0) + scan.points_m.max(0)) / 2, np.ptp(scan.points_m, axis=0)
    has_size = len(scan.antenna_size_m) == 2
    radius_m = np.linalg.norm(scan.antenna_size_m if has_size else span_m / 3) / 2
    centre_m = (np.round([*middle_m, 0], 4) + 0.0).tolist()
    line = f'enclosure = {{ shape = "aperture", centre_m = {centre_m}, normal = [0, 0, 1], radius_m = {radius_m:.4g} }}'
    if has_size and np.all(np.abs(middle_m) <= 0.01 * span_m):
        draft.lines.append(f"{line}  # around the listing's Aut Width/Height")
    else:
        draft.need("antenna.enclosure, a disc over the antenna's aperture; this one faces the middle of the scan", line)
