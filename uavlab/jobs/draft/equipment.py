"""Drafting what all flights share: the site, the antenna, the probe and the references."""

import json
import re

import numpy as np
import pymap3d

from ...formats.files import read_text
from ...formats.layout import read_layout
from ...reporting import silenced
from .array_scans import scan_columns
from .files import MEASUREMENTS, Files, with_role
from .text import Draft


def add_site(draft: Draft, found: Files) -> None:
    tracks = [
        each.log.require_positions()
        for each in with_role(found, "log", "samples").values()
        if each.log and "extent" not in each.facts
    ]
    if not tracks:
        return
    draft.table("[site]")
    stated = [
        read_text(path)
        for layout in with_role(found, "layout")
        if (path := layout.with_name("uv_config.yaml")).is_file()
    ]
    if len(centre := re.findall(r"^telescope_ECEF_[XYZ]: *(-?\d+\.?\d*)", "".join(stated[:1]), re.M)) == 3:
        for name, value in zip(
            ("latitude_deg", "longitude_deg", "height_m"), pymap3d.ecef2geodetic(*map(float, centre)), strict=True
        ):
            draft.key(name, round(float(value), 9 if name.endswith("deg") else 3), "from uv_config.yaml")
    else:
        latitude, longitude, _ = np.median(tracks[0].coordinates[tracks[0].known], axis=0)
        draft.need(
            "the surveyed origin in [site], with its height above the ellipsoid",
            f"latitude_deg = {latitude:.7f}  # the middle of the flight, which is only near the origin",
            f"longitude_deg = {longitude:.7f}",
            "height_m = 0.0",
        )
    if any(track.datum in ("amsl", "either") for track in tracks):
        draft.need("site.amsl_m, the origin's height above sea level as the drone's receiver reads it", "amsl_m = 0.0")


def add_equipment(draft: Draft, found: Files) -> None:
    """The antenna, the probe and a reference. The examples suit a drone, unless there are only a range's scans."""
    measured = with_role(found, *MEASUREMENTS).values()
    is_in_laboratory = bool(measured) and all(scan_columns(each.shapes) for each in measured)
    _add_antenna(draft, found, is_in_laboratory=is_in_laboratory)
    _add_probe(draft, is_in_laboratory=is_in_laboratory)
    if not is_in_laboratory:
        _add_reference(draft, found)


def _add_antenna(draft: Draft, found: Files, *, is_in_laboratory: bool) -> None:
    draft.table("[antenna]")
    ground = "none" if is_in_laboratory else "pec"
    draft.need('antenna.ground: "pec" on a ground plane, or else "none"', f'ground = "{ground}"')
    centre, radius = [0.0, 0.0], 5.0
    if layout := next(iter(with_role(found, "layout")), None):
        draft.key("layout", layout)
        with silenced():
            places = read_layout(layout)["position_m"].values[:, :2]
        centre = ((places.min(0) + places.max(0)) / 2).round(2).tolist()
        radius = float(np.linalg.norm(places - centre, axis=1).max()) + 1.5
    shape = f'"cylinder", centre_m = {[*centre, 1.25]}, radius_m = {radius:.1f}, height_m = 2.5'
    if is_in_laboratory:
        shape = '"aperture", centre_m = [0, 0, 0], normal = [0, 0, 1], radius_m = 0.1'
    draft.need("antenna.enclosure, a surface around everything that radiates", f"enclosure = {{ shape = {shape} }}")
    for role in ("mesh", "pattern"):
        if names := [draft.relative(path) for path in with_role(found, role)]:
            draft.note(f"{role.capitalize()} files found: {', '.join(names[:12])}{', ...' * (len(names) > 12)}")


def _add_probe(draft: Draft, *, is_in_laboratory: bool) -> None:
    draft.table("[[probe]]")
    draft.key("name", "probe")
    if is_in_laboratory:
        draft.need(
            "the probe's kind, and its axis in forward-right-down body axes", 'kind = "hertzian"', "axis = [1, 0, 0]"
        )
        return
    draft.need(
        "the probe's kind, and its axis and lever arm in forward-right-down body axes",
        'kind = "dipole"',
        "axis = [1, 0, 0]",
        "length_m = 0.8",
        "lever_arm_m = [0, 0, 0.3]",
    )


def _add_reference(draft: Draft, found: Files) -> None:
    pattern = next(map(draft.relative, with_role(found, "pattern")), "ref_x.ffe")
    draft.lines.append("")
    draft.need(
        "a [[reference]] for each antenna that gives the phase, unless the receiver is coherent or records power alone",
        "[[reference]]",
        'port = "ref_x"',
        "position_m = [15, 0, 0]",
        f"pattern = {json.dumps(pattern, ensure_ascii=False)}",
    )
