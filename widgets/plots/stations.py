"""A station from above: its ports, their figures and their offsets; and how steadily it was flown over."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.reporting import UavlabError

from ..style import COLOURS, FAINT, GREY, INK, LEVEL_MAP, RED, in_words
from .figures import (
    EAST,
    NORTH,
    PALETTE,
    as_text,
    chosen,
    colour_bar,
    figure,
    hover,
    of_one_tone,
    require,
    square_limits,
    styled,
    titled,
    with_choice_at,
)

_MOST_NAMES = 20
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 181))


@of_one_tone
def plot_layout(
    station: xr.Dataset | CampaignLike, colour: str | xr.DataArray | None = None, *, port: str | None = None
) -> hv.Overlay:
    """Plot the ports of a station from above. The two ports of one antenna stand side by side.

    Parameters
    ----------
    station
        A campaign with a layout, or its `transform` or `review`.
    colour
        A variable by port, such as "residual_db" or "rms_db", or an array by port. Of several frequencies the value
        furthest from zero is shown. A review's faulty ports get a cross.
    port
        One to draw a ring around.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> uavlab_widgets.plot_layout(result, "residual_db").get(0)["port"].tolist()
    ['e01', 'e02', 'e03', 'e04']
    """
    if not isinstance(station, xr.Dataset):
        campaign = uavlab.load_campaign(station)
        if not campaign.antenna.layout:
            raise campaign.error("the campaign has no antenna.layout")
        station = campaign.read_layout().rename(position_m="port_position_m")
    if not has_layout(station):
        raise UavlabError("the places of the ports are not known: the campaign has no antenna.layout")
    values = station[chosen("colour", colour, map(str, station.data_vars))] if isinstance(colour, str) else colour
    return layout_figure(station, values, port, {"cmap": LEVEL_MAP})


def layout_figure(station: xr.Dataset, values: xr.DataArray | None, port: str | None, colours: dict[str, Any]) -> Any:
    """The plot of `plot_layout`, with options for the `colours` of the `values`."""
    places, names = port_places(station), station["port"].values.astype(str)
    known = places[np.isfinite(places[:, 0])]
    spacing = np.median(KDTree(known).query(known, 2)[0][:, 1]) / (np.ptp(known, axis=0).max() or 1.0)
    size = float(np.clip(250 * spacing, 6, 16))
    if values is None:
        title, points = "Layout", hv.Points((*places.T, names), [EAST, NORTH], "port", group="Ports")
        options = {"color": COLOURS[0], **hover("port", EAST, NORTH)}
    else:
        quantity = hv.Dimension("value", label=in_words(str(values.name or "value")))
        title = f"{quantity.label[0].upper()}{quantity.label[1:]} across the station"
        points = hv.Points(
            (*places.T, names, _by_port(values, station)), [EAST, NORTH], ["port", quantity], group="Ports"
        )
        options = colour_bar(color="value", **{"clabel": quantity.label} | colours, **hover("port", quantity))
    layers = [styled(points, size=size, line_color=GREY, **options)]
    if "fault" in station:
        is_faulty = (station["fault"] != "").values.reshape(len(names), -1).any(1)
        crosses = hv.Points(places[is_faulty], [EAST, NORTH], group="Faults", label="fault")
        layers.append(styled(crosses, marker="x", size=size + 4, color="black", line_width=1.5))
    if port is not None:
        ring = hv.Points(places[names == chosen("port", port, names)], [EAST, NORTH], group="Chosen")
        layers.append(styled(ring, size=size + 8, fill_alpha=0, line_color=RED, line_width=2.5))
    if len(names) <= _MOST_NAMES and spacing > 0.12:
        layers.append(_names_above(places, names))
    return figure(layers, titled(title, station), **square_limits(places, margin=0.3))


def with_ring_on(layout: hv.Overlay, station: xr.Dataset, port: str) -> hv.Overlay:
    """A `layout_figure` with its ring around another port."""
    return with_choice_at(layout, port_places(station)[station["port"].values == port])


def has_layout(dataset: xr.Dataset) -> bool:
    return "port_position_m" in dataset and "port" in dataset.dims and bool(dataset["port_position_m"].notnull().any())


def port_places(station: xr.Dataset) -> np.ndarray:
    """East and north (port, 2) in metres, with ports that share a place moved a little apart."""
    places = station["port_position_m"].values[:, :2].copy()
    span = np.nanmax(np.nanmax(places, axis=0) - np.nanmin(places, axis=0)) or 1.0
    step = span / (14 if len(places) <= _MOST_NAMES else 55)
    _, antennas, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    for antenna in np.flatnonzero(counts > 1):
        places[antennas == antenna, 0] += step * (np.arange(counts[antenna]) - (counts[antenna] - 1) / 2)
    return places


def port_near(station: xr.Dataset, east_m: float, north_m: float) -> str:
    """The port that a map shows nearest to a point."""
    return str(station["port"].values[np.nanargmin(np.linalg.norm(port_places(station) - [east_m, north_m], axis=1))])


def _by_port(values: xr.DataArray, station: xr.Dataset) -> np.ndarray:
    if "port" not in values.dims or values.dtype.kind not in "fiub":
        raise UavlabError(f"colour must be real numbers by port, and {values.name} is not")
    if not np.array_equal(values["port"].values, station["port"].values):
        values = values.reindex(port=station["port"])
    table = values.variable.transpose("port", ...).values.reshape(station.sizes["port"], -1)
    return table[np.arange(len(table)), np.nan_to_num(np.abs(table.astype(float)), nan=-1).argmax(1)]


def _names_above(places: np.ndarray, names: np.ndarray, lift: float = 0.05) -> hv.Labels:
    height = lift * (np.nanmax(np.nanmax(places, axis=0) - np.nanmin(places, axis=0)) or 1.0)
    columns = places[:, 0], places[:, 1] + height, [as_text(name) for name in names]
    return styled(
        hv.Labels(columns, [EAST, NORTH], "name", group="Grid"),
        text_font_size="8pt",
        text_color=INK,
        text_baseline="bottom",
    )


def plot_offsets(offsets: xr.Dataset) -> hv.Overlay:
    """Plot clusters or elements in their nominal places, coloured by height offset, with their horizontal offsets.

    Parameters
    ----------
    offsets
        From `uavlab.offsets`, by cluster or by element, or a review that holds offsets.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> offsets = uavlab.offsets("clusters48", flights="cut_x_320MHz")
    >>> len(uavlab_widgets.plot_offsets(offsets).get(0)) == offsets.sizes["cluster"]
    True
    """
    require(offsets, "nominal_m", "offsets, by cluster or by element")
    places, names = offsets["nominal_m"].values[:, :2], offsets[about(offsets).offsets_by].values.astype(str)
    shifts = np.nan_to_num(np.column_stack([offsets["dx_m"], offsets["dy_m"]]))
    span = max(np.ptp(places, axis=0).max(), 1.0)
    magnification = int(np.clip(span / 6 / max(np.abs(shifts).max(), 1e-9), 1, 20))
    ends = places + magnification * shifts
    figures = [hv.Dimension(f"d{axis}_m", label=f"d{axis} (m)") for axis in "xyz"]
    columns = (*places.T, names, *(offsets[each.name].values for each in figures))
    limit = max(0.05, float(abs(offsets["dz_m"]).fillna(0).max()))
    colours = colour_bar(
        cmap="RdBu_r", clim=(-limit, limit), clabel="height offset (m)", clipping_colors={"NaN": FAINT}
    )
    marks = hv.Points(columns, [EAST, NORTH], ["name", *figures], group="Ports")
    lines = hv.Segments(
        (*places.T, *ends.T), [EAST, NORTH, "x_end_m", "y_end_m"], label=f"horizontal offset × {magnification}"
    )
    layers = [
        styled(
            marks,
            color="dz_m",
            size=28 if len(places) < 10 else 10,
            line_color="#555555",
            **colours,
            **hover("name", *figures),
        ),
        styled(lines, color="black", line_width=2, show_legend=True),
    ]
    if len(places) < 10:
        layers.append(_names_above(places, names, 0.08))
    return figure(layers, titled("Offsets", offsets), **square_limits(np.vstack([places, ends]), margin=0.35))


def plot_offset_fit(offsets: xr.Dataset, trace: str | None = None, frequency_hz: float | None = None) -> hv.Overlay:
    """Plot a cluster's or an element's phase error along the tracks, beside what its fitted offset gives.

    Parameters
    ----------
    offsets
        From `uavlab.offsets`.
    trace
        The cluster or element. The default is the one whose offset turns the phase most.
    frequency_hz
        The default is the highest.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> offsets = uavlab.offsets("clusters48", flights="cut_x_320MHz")
    >>> [layer.label for layer in uavlab_widgets.plot_offset_fit(offsets)]
    ['cut_x_320MHz', 'fitted']
    """
    require(offsets, "fitted_deg", "offsets")
    trace = chosen("trace", trace or most_moved(offsets), offsets["trace"].values.astype(str))
    frequencies = offsets["track_hz"].values
    frequency_hz = frequency_hz or float(frequencies.max())
    chosen("frequency_hz", f"{frequency_hz:g}", [f"{each:g}" for each in np.unique(frequencies)])
    own = (
        offsets[["phase_deg", "fitted_deg"]]
        .sel(trace=trace)
        .isel(point=np.isclose(frequencies, frequency_hz, rtol=1e-5))
    )
    along = hv.Dimension("along_deg", label="angle along the track (°)")
    error = hv.Dimension("phase_error_deg", label="measured less simulated (°)")
    names = offsets["track"].values[np.isclose(frequencies, frequency_hz, rtol=1e-5)]
    angles = offsets["along_deg"].values[np.isclose(frequencies, frequency_hz, rtol=1e-5)]
    layers, fits = [], []
    for name in dict.fromkeys(names):
        rows = names == name
        points = hv.Scatter((angles[rows], own["phase_deg"].values[rows]), along, error, label=as_text(name))
        layers.append(styled(points, color=PALETTE, size=4, **hover(along, error)))
        fits.append((angles[rows], own["fitted_deg"].values[rows]))
    fitted = hv.Path(fits, [along, error], label="fitted")
    layers.append(styled(fitted, color="black", line_dash="dashed", show_legend=True))
    kind = "element" if about(offsets).offsets_by == "element" else "cluster"
    return figure(layers, titled(f"Phase error of {kind} {trace} at {frequency_hz / 1e6:g} MHz", offsets), height=380)


def most_moved(offsets: xr.Dataset) -> str:
    """The trace whose fitted phase is largest."""
    return str(abs(offsets["fitted_deg"]).fillna(0).max("point").idxmax().item())


def plot_attitude(review: xr.Dataset) -> hv.Overlay:
    """How far roll, pitch and yaw strayed from their means on each flight."""
    rms, largest = hv.Dimension("rms_deg", label="RMS deviation (°)"), hv.Dimension("largest_deg", label="largest (°)")
    flights = [as_text(name) for name in review["flight"].values]
    layers = []
    for angle, marker in zip(review["angle"].values, ("circle", "square", "triangle"), strict=True):
        own = review.sel(angle=angle)
        columns = flights, own["attitude_rms_deg"].values, own["attitude_max_deg"].values
        points = hv.Scatter(columns, "flight", [rms, largest], label=str(angle))
        layers.append(styled(points, color=PALETTE, marker=marker, size=9, alpha=0.8, **hover("flight", rms, largest)))
    title = titled("Steadiness of the drone's attitude", review)
    return figure(layers, title, ylim=(0, None), xrotation=30 if len(flights) > 4 else 0, xlabel="")


def beam_map_figures(port: xr.Dataset) -> list[Any]:
    """One port of a `beam_map`: its level, the scatter and count in each cell, and the polarisation's condition."""
    is_gain = bool(port["gain_dbi"].notnull().any())
    maps = [
        ("Active element gain", port["gain_dbi"], "dBi") if is_gain else ("Co-polar level", port["level_db"], "dB"),
        ("Scatter in each cell", port["scatter_db"], "dB"),
        ("Samples in each cell", port["count"].where(port["count"] > 0), "count"),
        ("Condition of the two polarisations", port["condition"].clip(max=10), "10 is too poor to solve"),
    ]
    figures = []
    for title, values, unit in maps:
        known = values.values[np.isfinite(values.values)]
        limits = (float(known.min()), float(known.max()) + 1e-6) if len(known) else (0, 1)
        quantity = hv.Dimension(str(values.name), label=unit)
        image = hv.Image((port["u"].values, port["v"].values, values.values), ["u", "v"], quantity)
        colours = colour_bar(cmap=LEVEL_MAP, clim=(1, 10) if values.name == "condition" else limits, clabel=unit)
        horizon = styled(hv.Curve((_CIRCLE.real, _CIRCLE.imag), "u", "v", group="Edge"), color=GREY, line_width=1)
        layers = [styled(image, **colours, **hover(*image.kdims, quantity)), horizon]
        figures.append(figure(layers, title, shape=1.0, xlim=(-1.02, 1.02), ylim=(-1.02, 1.02)))
    return figures
