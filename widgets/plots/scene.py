"""The track and the antenna in three dimensions, projected on to the page, where dragging turns them."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from bokeh.events import Pan, PanStart
from bokeh.models import CustomJS

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.levels import decibels
from uavlab.reporting import UavlabError

from ..style import COLOURS, GREY, INK, RANGE_DB, RED, facing, projection
from .figures import AXES, colour_bar, figure, hover, of_one_tone, styled, titled
from .routes import waypoints_of
from .tracks import LEVEL, colours_of, selected

_MOST_POINTS = 8000
_PAGE = [hv.Dimension("across"), hv.Dimension("upwards")]
_ENDS = [hv.Dimension(f"{axis}_end_m") for axis in "xyz"]

# The same projection as `style.projection`. `plot.tags` holds the view that Python drew, and `plot.turned` the user's.
_TURN = """
const [azimuth_deg, elevation_deg, x, y, z] = plot.tags
if (cb_obj.event_name == "panstart") plot.grabbed = plot.turned ?? [azimuth_deg, elevation_deg]
if (cb_obj.event_name == "pan") {
    const [azimuth, elevation] = plot.grabbed
    plot.turned = [azimuth - cb_obj.delta_x / 2, Math.max(-90, Math.min(90, elevation + cb_obj.delta_y / 2))]
}
if (cb_obj === plot) plot.turned = undefined
if (!plot.turned) return
const [a, e] = plot.turned.map(angle => angle * Math.PI / 180)
for (const {data_source: source, glyph} of plot.renderers) {
    const ends = glyph.x0 ? [["x0", "y0", ""], ["x1", "y1", "_end"]] : [["x", "y", ""]]
    for (const [across, upwards, end] of ends) {
        const [east, north, up] = ["x", "y", "z"].map(axis => source.data[`${axis}${end}_m`])
        east?.forEach((_, i) => {
            const [dx, dy, dz] = [east[i] - x, north[i] - y, up[i] - z]
            source.data[glyph[across].field][i] = dy * Math.cos(a) - dx * Math.sin(a)
            const towards = dx * Math.cos(a) + dy * Math.sin(a)
            source.data[glyph[upwards].field][i] = dz * Math.cos(e) - towards * Math.sin(e)
        })
    }
    source.change.emit()
}
"""


@of_one_tone
def plot_scene(
    track: xr.Dataset | Sequence[xr.Dataset],
    campaign: CampaignLike | None = None,
    *,
    port: str | None = None,
    flight: str | None = None,
    until_s: float | None = None,
    azimuth_deg: float | None = None,
    elevation_deg: float | None = None,
) -> hv.Overlay:
    """Plot a track over its antenna in three dimensions. Drag the plot to turn it.

    Parameters
    ----------
    track
        Samples or the result of `scan_coverage`, which are coloured by level; or a plan, or its sorties.
    campaign
        Its enclosure and the places of its ports are drawn too.
    port, flight
        As for `plot_track`.
    until_s
        Show the flight only this far, with the drone at that time.
    azimuth_deg, elevation_deg
        The direction from which it is seen: phi, and the angle above the horizon. The default faces the scan.

    Returns
    -------
    holoviews.Overlay
        It composes with `+`.

    Examples
    --------
    >>> [layer.label for layer in uavlab_widgets.plot_scene(route, "pair750") if layer.label]
    ['enclosure', 'route']
    """
    parts = [track] if isinstance(track, xr.Dataset) else list(track)
    own = selected(parts[0], port, flight) if "position_m" in parts[0] else None
    places = np.vstack([waypoints_of(each) for each in parts]) if own is None else own["position_m"].values
    places = places[np.isfinite(places[:, 0])]
    if not len(places):
        raise UavlabError("no sample has a position")
    planned = own["planned_m"].values if own is not None and "planned_m" in own else np.empty((0, 3))
    edges, ports = _antenna(None if campaign is None else uavlab.load_campaign(campaign))

    everything = np.vstack([places.min(0), places.max(0), planned, edges.reshape(-1, 3), ports])
    low, high = everything.min(0), everything.max(0)
    default_azimuth, default_elevation = facing(places[:: 1 + len(places) // _MOST_POINTS])
    camera = _Camera(
        default_azimuth if azimuth_deg is None else azimuth_deg,
        default_elevation if elevation_deg is None else elevation_deg,
        (low + high) / 2,
    )
    *layers, labels = camera.axes(low, high)
    if len(edges):
        layers.append(styled(camera.lines(edges, "enclosure"), color=GREY, alpha=0.6, line_width=0.7))
    if len(ports):
        layers.append(styled(camera.points(ports, "ports"), color=COLOURS[1], size=5))
    if own is None:
        legs = np.vstack([_legs(waypoints_of(each)) for each in parts])
        layers.append(styled(camera.lines(legs, "route"), color=COLOURS[0], line_width=1.3))
        title = "Route and antenna"
    else:
        layers += _flown_layers(own, camera, until_s)
        title = f"Track and level at {own['port'].item()}" + ("" if until_s is None else f", after {until_s:.0f} s")
    if len(planned):  # on top, and in a colour that neither the levels nor the antenna have
        layers.append(styled(camera.lines(_legs(planned), "planned"), color=COLOURS[3], line_width=1.5))
    layers.append(styled(labels, hooks=[camera.let_turn]))
    reach = 0.55 * float(np.linalg.norm(high - low)) or 1.0
    frame = {"xlim": (-reach, reach), "ylim": (-0.8 * reach, 0.8 * reach), "xaxis": None, "yaxis": None}
    title = f"{titled(title, parts[0])}; drag to turn"
    return figure(
        layers,
        title,
        shape=0.8,
        max_width=760,
        show_grid=False,
        active_tools=[],
        default_tools=["wheel_zoom", "reset", "save"],
        **frame,
    )


class _Camera:
    """Makes layers whose points keep their three coordinates, so that the browser can project them anew."""

    def __init__(self, azimuth_deg: float, elevation_deg: float, centre_m: np.ndarray) -> None:
        self._state = [float(each) for each in (azimuth_deg, elevation_deg, *centre_m)]
        self._view, self._centre_m = projection(azimuth_deg, elevation_deg)[:, :2], centre_m

    def _projected(self, places: np.ndarray) -> np.ndarray:
        return ((places - self._centre_m) @ self._view).T

    def points(self, places: np.ndarray, label: str, levels: np.ndarray | None = None) -> hv.Points:
        extra = {} if levels is None else {LEVEL: levels}
        columns = (*self._projected(places), *places.T, *extra.values())
        return styled(hv.Points(columns, _PAGE, [*AXES, *extra], group="Scene", label=label), **hover(*AXES, *extra))

    def lines(self, ends: np.ndarray, label: str) -> hv.Segments:
        """`ends` has the shape (line, 2, 3)."""
        columns = (*self._projected(ends[:, 0]), *self._projected(ends[:, 1]), *ends[:, 0].T, *ends[:, 1].T)
        lines = hv.Segments(
            columns,
            [*_PAGE, "across_end", "upwards_end"],
            [*AXES, *_ENDS],
            group="Scene" if label else "Grid",
            label=label,
        )
        return styled(lines, hooks=[_send_coordinates], show_legend=bool(label))

    def axes(self, low: np.ndarray, high: np.ndarray) -> list[Any]:
        """Three edges of the box around everything, each with its extent."""
        ends = low + np.diag(high - low)
        texts = [f"{name} {extent:.3g} m" for name, extent in zip(("east", "north", "up"), high - low, strict=True)]
        labels = hv.Labels((*self._projected(ends), texts, *ends.T), _PAGE, ["text", *AXES], group="Grid")
        return [
            styled(self.lines(np.stack([np.tile(low, (3, 1)), ends], 1), ""), color=GREY),
            styled(labels, text_font_size="8pt", text_color=INK, text_baseline="top"),
        ]

    def let_turn(self, plot: Any, element: Any) -> None:
        _send_coordinates(plot, element)
        drawn = plot.state
        drawn.tags = self._state
        if "pan" not in drawn.js_event_callbacks:
            turn = CustomJS(args={"plot": drawn}, code=_TURN)
            drawn.js_on_event(PanStart, turn)
            drawn.js_on_event(Pan, turn)
            drawn.js_on_change("tags", turn)
            for renderer in drawn.renderers:
                renderer.data_source.js_on_change("data", turn)


def _send_coordinates(plot: Any, element: Any) -> None:
    """HoloViews sends the browser only the columns that it draws."""
    names = [each.name for each in element.vdims if each.name.endswith("_m")]
    plot.handles["source"].data.update({name: element.dimension_values(name) for name in names})


def _legs(path: np.ndarray) -> np.ndarray:
    path = path[:: 1 + len(path) // _MOST_POINTS]
    return np.stack([path[:-1], path[1:]], 1)


def _antenna(campaign: uavlab.Campaign | None) -> tuple[np.ndarray, np.ndarray]:
    """The edges (edge, 2, 3) of a coarse mesh of the enclosure, and the places of the ports."""
    edges, ports = np.empty((0, 2, 3)), np.empty((0, 3))
    if campaign and (enclosure := campaign.antenna.enclosure):
        low, high = enclosure.bounds()
        surface = enclosure.surface(float((high - low).max()) / 6, ground=campaign.has_ground)
        pairs = np.unique(np.sort(surface.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
        edges = surface.vertices[pairs[:: 1 + len(pairs) // _MOST_POINTS]]
    if campaign and campaign.antenna.layout:
        ports = campaign.read_layout()["position_m"].values
    return edges, ports


def _flown_layers(own: xr.Dataset, camera: _Camera, until_s: float | None) -> list[Any]:
    own = own.isel(sample=slice(None, None, 1 + own.sizes["sample"] // _MOST_POINTS))
    places = own["position_m"].values
    levels = decibels(own["value"].values) if "value" in own else own["level_db"].values
    shown = np.isfinite(places[:, 0])
    if until_s is not None:
        shown &= own["time_s"].values - (0 if "gap_m" in own else own["time_s"].values.min()) <= until_s
    colours = {"color": COLOURS[0]}
    if np.isfinite(levels).any():
        colours = colour_bar(color=LEVEL.name, **colours_of(LEVEL, levels, RANGE_DB))
    layers = [styled(camera.points(places[shown], "", levels[shown]), size=4, **colours)]
    if "gap_m" in own and own.sizes["gap"]:
        gaps = own["gap_m"].values[own["gap_since_s"].values <= (np.inf if until_s is None else until_s)]
        layers.append(styled(camera.points(gaps, "gap"), marker="x", color=RED, size=8, line_width=2))
    if until_s is not None:
        layers.append(styled(camera.points(places[shown][-1:], "drone"), marker="triangle", color="black", size=13))
    return layers
