"""The flight card: one printable page with a map, the sorties, and what to check before take-off."""

import math
from html import escape
from pathlib import Path

import numpy as np

from ..autopilot.fence import SiteFence
from ..autopilot.registry import WHAT_WAS_TRIED
from ..autopilot.sorties import CheckedSorties, FlightSetup
from ..campaign.enclosures import Enclosure
from ..geometry.paths import path_length
from ..planning.obstacles import ENCLOSURE, format_point
from ..version import __version__

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294")
_FENCE, _GREY = "#c0392b", "#8a9299"
_MAP_PX = 380
_MOST_ROWS = 14
"""More sorties than this are listed in running text, so that the card stays on one page."""
_STYLE = """
@page {size: A4; margin: 11mm}
body {font: 12px/1.35 sans-serif; width: 700px; margin: 0 auto; color: #111; overflow-wrap: anywhere}
h1 {font-size: 19px; margin: 8px 0 4px; color: #17324d} h2 {font-size: 14px; margin: 9px 0 3px; color: #17324d}
.caution {border-left: 4px solid #c0392b; background: #c0392b14; padding: 4px 8px; margin: 4px 0 8px}
.beside {display: grid; grid-template-columns: 382px 1fr; gap: 14px} svg {border: 1px solid #bbb}
table {border-collapse: collapse; width: 100%} th, td {text-align: left; padding: 1px 6px 1px 0; vertical-align: top}
tr {border-bottom: 1px solid #ddd} th {white-space: nowrap} ul {list-style: "\\2610  "; margin: 0; padding-left: 18px}
li {margin-bottom: 2px} .small {font-size: 10.5px; margin: 2px 0} .values {columns: 4; font: 10px/1.35 monospace}
"""
_HEIGHT_CHECKS = {
    "gnss": "The receiver shows <b>RTK fixed</b>. The autopilot takes its height from it, and must not fly without.",
    "external": "The autopilot receives the tracker's pose, and the height that it shows follows the drone. "
    "Any further setting for fusing that pose is made after the file is loaded.",
    "barometer": "The height is <b>barometric</b>. You have allowed a metre or more in the clearance for its drift.",
}


def flight_card(
    planned: CheckedSorties, fence: SiteFence, missions: list[Path], parameter_file: Path, fence_file: Path | None
) -> str:
    """The card as HTML that needs no other file."""
    setup = planned.setup
    title = escape(f"Flight card: {setup.obstacles.campaign.title}, {setup.firmware.title}")
    newer_names = setup.firmware.renamed.values()
    values = "<br>".join(f"{name} {value:g}" for name, value in setup.parameters.items() if name not in newer_names)
    checks = "".join(f"<li>{check}</li>" for check in _checks(planned, fence, parameter_file, fence_file))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
<p class="caution"><b>{escape(WHAT_WAS_TRIED, quote=False)}</b> The times and the safety check come from a model of
{setup.firmware.title}, and hold only with the parameters below. Rehearse on its simulator first.</p>
<div class="beside">
<div>{_map(planned, fence)}<p class="small">North is up. Colours: sorties. Grey dashes: to and from home (▲).
Grey: the antenna. Pink: keep-out zones, with the z of their tops. Red: the fence.</p></div>
<div>{_facts(setup)}<h2>Sorties</h2>{_sorties(planned, missions)}</div>
</div>
<h2>Before take-off</h2><ul>{checks}</ul>
<h2>{escape(parameter_file.name)}</h2><div class="values">{values}</div>
<p class="small">Made by uavlab {__version__}.</p>
</body></html>
"""


def _facts(setup: FlightSetup) -> str:
    settings, home = setup.settings, setup.frame.home_m
    latitude, longitude, _ = setup.frame.from_site(home[None])[0]
    held = "but towards home in a return" if setup.firmware.faces_home else "held throughout"
    rows = {
        "Home": f"{latitude:.7f}°, {longitude:.7f}°<br>{format_point(home)} m on the site",
        "Heading": f"{settings.heading_deg:g}°, {held}",
        "Speed": f"{settings.options['speed_m_s']:g} m/s; {settings.climb_m_s:g} up, {settings.descent_m_s:g} down",
        "Legs": "straight" if setup.firmware.flies_slopes else "level or vertical. Add none that slopes",
        "Clearance": f"{setup.obstacles.clearance_m:g} m; waypoints within {settings.acceptance_radius_m:g} m",
        "Return": f"at {settings.return_height_m:g} m above home, or higher",
        "Ceiling": f"{settings.ceiling_m:g} m above home",
    }
    return f"<table>{''.join(f'<tr><th>{name}</th><td>{text}</td></tr>' for name, text in rows.items())}</table>"


def _sorties(planned: CheckedSorties, missions: list[Path]) -> str:
    rows, entries = [], []
    for index, (sortie, mission) in enumerate(zip(planned.flights, missions, strict=True)):
        minutes, seconds = divmod(math.ceil(sortie.duration_s), 60)
        number = f'<b style="color: {_COLOURS[index % len(_COLOURS)]}">{index + 1}</b>'
        cells = [number, escape(mission.name), f"{minutes}:{seconds:02d}", f"{path_length(sortie.path):,.0f} m"]
        rows.append(f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>")
        entries.append(f"{number}&nbsp;{cells[2]}")
    all_min = sum(each.duration_s for each in planned.flights) / 60
    spare = f"{1 - 1 / planned.setup.firmware.time_factor:.0%} of it is for a drone that holds its track poorly"
    total = f'<p class="small">Allow {all_min:.1f} minutes in all, from arming to disarming. {spare}.</p>'
    if len(rows) > _MOST_ROWS:
        files = escape(f"{missions[0].name} to {missions[-1].name}")
        return f'<p class="small">{files}, in minutes and seconds: {", ".join(entries)}</p>{total}'
    return f"<table><tr><th></th><th>File</th><th>min:s</th><th>Length</th></tr>{''.join(rows)}</table>{total}"


def _checks(planned: CheckedSorties, fence: SiteFence, parameter_file: Path, fence_file: Path | None) -> list[str]:
    setup, settings = planned.setup, planned.setup.settings
    fence_source = f"the fence from <b>{escape(fence_file.name)}</b>" if fence_file else "the fence that it holds"
    checks = [
        f"The autopilot's own parameters are saved, to restore afterwards. <b>{escape(parameter_file.name)}</b> is "
        "loaded, the autopilot is restarted, and the values read back as below.",
        f"The sortie is uploaded with {fence_source}, and both read back the same. There are no rally points.",
        _HEIGHT_CHECKS[settings.options["height_source"]],
        f"The drone stands on home, to within {settings.acceptance_radius_m:g} m, and is armed there. "
        "Every height counts from the place of arming, and a failsafe returns to it.",
        "The ground station's map shows the antenna, the zones and home where they really are. Nothing else stands "
        "within the fence, and nobody is inside it.",
        f"The battery lasts {settings.options['battery_min']:g} minutes with this payload before it is low, and "
        f"<b>{planned.return_s:.0f} s more</b> for the longest return.",
        *(f"{escape(condition.text)}." for condition in setup.firmware.conditions(settings)),
        "The pilot has the mode switch at hand, and the radio is on before arming. On a lost radio, or on a low "
        f"battery if that is set as above, the drone climbs to {settings.return_height_m:g} m, flies straight home and "
        "lands. At the fence it stops.",
    ]
    if unfenced := [name for name in setup.obstacles.shapes if name not in fence.excluded]:
        checks.append(
            f"The pilot knows that <b>the fence does not guard {', '.join(unfenced)}</b>. A fence has no top, so it "
            "cannot exclude what a sortie or a return passes over."
        )
    return checks


def _map(planned: CheckedSorties, fence: SiteFence) -> str:
    """The site from above, as SVG."""
    middle, span_m = fence.outer.mean(0), 1.16 * np.ptp(fence.outer, axis=0).max()
    scale = _MAP_PX / span_m

    def pixels(points: np.ndarray) -> np.ndarray:
        return _MAP_PX / 2 + (points[..., :2] - middle) * [scale, -scale]

    def line(points: np.ndarray, style: str) -> str:
        pairs = " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels(points))
        return f'<polyline points="{pairs}" fill="none" {style}/>'

    def outline(shape: Enclosure, style: str) -> str:
        low, high = shape.bounds()
        (left, bottom), (right, top) = pixels(low), pixels(high)
        rounding = (right - left) / 2 if shape.shape == "cylinder" else 0
        size = f'width="{max(right - left, 1):.1f}" height="{max(bottom - top, 1):.1f}"'
        return f'<rect x="{left:.1f}" y="{top:.1f}" {size} rx="{rounding:.1f}" {style}/>'

    parts = [line(np.vstack([fence.outer, fence.outer[:1]]), f'stroke="{_FENCE}" stroke-width="1.5"')]
    parts += [outline(shape, f'fill="none" stroke="{_FENCE}"') for shape in fence.excluded.values()]
    for index, sortie in enumerate(planned.flights):
        first, last = np.flatnonzero(sortie.is_scan)[[0, -1]]
        for transit in (sortie.path[: first + 1], sortie.path[last:]):
            parts.append(line(transit, f'stroke="{_GREY}" stroke-dasharray="4 3" stroke-width="0.7"'))
        parts.append(line(sortie.path[sortie.is_scan], f'stroke="{_COLOURS[index % len(_COLOURS)]}"'))
    for number, (name, shape) in enumerate(planned.setup.obstacles.shapes.items()):
        parts.append(outline(shape, f'fill="{"#333" if name == ENCLOSURE else _FENCE}" fill-opacity="0.4"'))
        if name != ENCLOSURE:
            x, y = pixels(np.mean(shape.bounds(), axis=0))
            halo = 'stroke="white" stroke-width="3" paint-order="stroke" text-anchor="middle"'
            parts.append(f'<text x="{x:.0f}" y="{y + 4:.0f}" {halo}>zone {number}, {shape.bounds()[1][2]:.3g} m</text>')
    x, y = pixels(planned.setup.frame.home_m)
    parts.append(f'<path d="M{x:.1f},{y - 7:.1f} l6,11 h-12 z"/>')
    bar_m = 10.0 ** math.floor(math.log10(span_m / 2))
    parts.append(f'<path d="M12,{_MAP_PX - 11} h{bar_m * scale:.1f}" stroke="black" stroke-width="3"/>')
    parts.append(f'<text x="{18 + bar_m * scale:.0f}" y="{_MAP_PX - 7}">{bar_m:g} m</text>')
    return f'<svg width="{_MAP_PX}" height="{_MAP_PX}" font-size="11" role="img">{"".join(parts)}</svg>'
