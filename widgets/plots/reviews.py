"""A review: the synoptic of every port and frequency, and the cuts behind one of its cells."""

import html
from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ..style import COLOURS, FAINT, GREY, RED, faults_in_words
from .figures import PHASE, as_text, chosen, colour_bar, figure, hover, require, styled, titled, with_choice_at
from .stations import has_layout, layout_figure

_FIGURES = {"rms_db": ("RMS discrepancy", "magma_r"), "relative_gain_db": ("Relative gain", "RdBu")}
_TRACES = ("measured_db", "simulated_db", "flagged_db", "measured_deg", "simulated_deg")
_ALONG = hv.Dimension("along_deg", label="angle along the track (°)")
_MOST_NAMED_LINES = 6
"""A synoptic of more lines has no room for a name in each cell, and names the first and last port of each line."""
_CELL = [hv.Dimension(name) for name in ("left", "bottom", "right", "top")]


def plot_synoptic(
    review: xr.Dataset, quantity: str = "rms_db", *, port: str | None = None, frequency_hz: float | None = None
) -> hv.Overlay:
    """Plot a cell for every port and frequency of a review, with a line for each cluster and a cross on each fault.

    Parameters
    ----------
    review
        From `uavlab.review`.
    quantity
        "rms_db", the discrepancy from the simulation, or "relative_gain_db". The healthy ports set the colours' range.
    port, frequency_hz
        A cell to draw a frame around. The default frequency is the highest.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> review = uavlab.review("clusters48", flights="cut_x_320MHz")
    >>> len(uavlab_widgets.plot_synoptic(review).get(0)) == review.sizes["port"]
    True
    """
    require(review, "fault", "review")
    colours, bands = _colours(review, chosen("quantity", quantity, _FIGURES)), band_names(review)
    x, y, lines, width = cell_places(review)
    by_cell = review[[*_FIGURES, "fault"]].transpose("port", "frequency_hz")
    columns = {name: by_cell[name].values.ravel() for name in _FIGURES}
    columns["fault"] = np.array([faults_in_words(each) for each in by_cell["fault"].values.ravel()])
    columns |= {"port": np.repeat(review["port"].values.astype(str), len(bands)), "band": np.tile(bands, len(x))}
    figures = [hv.Dimension(name, label=f"{label} (dB)") for name, (label, _) in _FIGURES.items()]
    cells = hv.Rectangles(_corners(x, y) | columns, _CELL, [*figures, "port", "band", "fault"], group="Cells")
    is_faulty = by_cell["fault"].values != ""
    is_named = len(lines) <= _MOST_NAMED_LINES
    crosses = hv.Points((x[is_faulty], y[is_faulty] + 0.36 * is_named), _CELL[:2], group="Grid")
    tips = hover("port", "band", *figures, "fault")
    layers = [
        styled(cells, color=quantity, line_color=GREY, line_width=0.5, **colour_bar(**colours), **tips),
        styled(crosses.clone(), marker="x", size=7, color="white", line_width=4),
        styled(crosses.clone(), marker="x", size=7, color="black", line_width=1.5),
    ]
    if is_named:
        is_dark = np.abs(columns[quantity]) > 0.5 * colours["clim"][1]
        for rows, colour in ((is_dark, "white"), (~is_dark, "black")):
            places = x.ravel()[rows], y.ravel()[rows] - 0.1, [as_text(name) for name in columns["port"][rows]]
            names = hv.Labels(places, _CELL[:2], "name", group="Grid")
            layers.append(styled(names, angle=90, text_font_size="7pt", text_color=colour))
    if port is not None:
        cell = _cell(review, port, frequency_hz)
        frame = hv.Rectangles(_corners(x[cell], y[cell]), _CELL, group="Chosen")
        layers.append(styled(frame, fill_alpha=0, line_color=COLOURS[2], line_width=3))
    return figure(
        layers,
        titled(f"{_FIGURES[quantity][0]}; a cross marks a fault", review),
        height=70 + max(80, len(lines) * (56 if is_named else 13)),
        xlim=(-0.6, len(bands) * (width + 1) - 1.4),
        ylim=(0.4 - len(lines), 0.6),
        xticks=[((width + 1) * index + (width - 1) // 2, band) for index, band in enumerate(bands)],
        yticks=[(-index, as_text(line)) for index, line in enumerate(lines)],
        labelled=[],
        show_grid=False,
    )


def with_frame_on(synoptic: hv.Overlay, review: xr.Dataset, port: str, frequency_hz: float) -> hv.Overlay:
    """A synoptic with its frame around another cell."""
    (x, y, *_), cell = cell_places(review), _cell(review, port, frequency_hz)
    return with_choice_at(synoptic, _corners(x[cell], y[cell]))


def band_names(review: xr.Dataset) -> list[str]:
    return [f"{each / 1e6:g} MHz" for each in review["frequency_hz"].values]


def first_fault(review: xr.Dataset) -> str:
    """The port to show first: a faulty one if there is any."""
    return str(review["port"].values[(review["fault"] != "").any("frequency_hz").values.argmax()])


def cell_places(review: xr.Dataset) -> tuple[np.ndarray, np.ndarray, list[str], int]:
    """Each cell's x and y (port, frequency), each line's label, and the columns in a band. A large cluster wraps."""
    clusters, bands = review["port_cluster"].values, review.sizes["frequency_hz"]
    width = min(int(np.unique(clusters, return_counts=True)[1].max()), 16 if bands > 2 else 32)
    lines, columns = np.zeros((2, len(clusters), 1))
    names: list[str] = []
    for cluster in dict.fromkeys(clusters):
        members = np.flatnonzero(clusters == cluster)
        lines[members, 0], columns[members, 0] = np.divmod(np.arange(len(members)) + len(names) * width, width)
        for start in range(0, len(members), width):
            ends = dict.fromkeys(review["port"].values[members[start : start + width][[0, -1]]])
            names.append(f"cluster {cluster}: " * bool(cluster) + " to ".join(ends))
    return columns + (width + 1) * np.arange(bands), -lines.repeat(bands, 1), names, width


def cell_caption(review: xr.Dataset, port: str, frequency_hz: float) -> str:
    """HTML for one cell's figures and the evidence for its fault."""
    names, where = ("rms_db", "relative_gain_db", "gain_dbi", "evidence"), _cell(review, port, frequency_hz)
    rms, gain, zenith, evidence = (review.variables[name].transpose("port", ...).values[where] for name in names)
    parts = [f"{rms:.2f} dB RMS from its simulation, relative gain {gain:+.2f} dB"] * bool(np.isfinite(rms))
    parts += [f"{zenith:.1f} dBi at zenith"] * bool(np.isfinite(zenith))
    evidence = faults_in_words(evidence)
    finding = f"{evidence[0].upper()}{evidence[1:]}" if evidence else "No fault was found"
    text = ". ".join(filter(None, [", ".join(parts), finding]))
    return f"<b>{html.escape(port)} at {frequency_hz / 1e6:g} MHz</b>: {html.escape(text)}."


def cell_traces(review: xr.Dataset, frequency_hz: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """At one frequency, each point's angle and track, and each trace (port, point). A NaN parts the tracks."""
    rows = np.flatnonzero(review["track_hz"].values == frequency_hz)
    tracks = review["track"].values[rows]
    breaks = 1 + np.flatnonzero(tracks[1:] != tracks[:-1])
    traces = {name: review.variables[name].transpose("port", "point").values[:, rows] for name in _TRACES}
    traces["difference_db"] = traces["measured_db"] - traces["simulated_db"]
    traces = {name: np.insert(values, breaks, np.nan, axis=1) for name, values in traces.items()}
    return np.insert(review["along_deg"].values[rows], breaks, np.nan), np.insert(tracks, breaks, ""), traces


def cell_figures(review: xr.Dataset, port: str, frequency_hz: float, others: Sequence[str] = ()) -> list[hv.Overlay]:
    """One cell's level and phase along each track, beside the simulation and `others` ports, and their differences.

    The group of each layer is the name of its trace.
    """
    angles, tracks, traces = cell_traces(review, frequency_hz)
    own = {name: values[_cell(review, port, frequency_hz)[0]] for name, values in traces.items()}
    theirs = {other: traces["measured_db"][_cell(review, other, frequency_hz)[0]] for other in others}

    def draw(title: str, quantity: hv.Dimension, dots: str, lines: dict[str, np.ndarray]) -> hv.Overlay:
        def layer(kind: Any, x: np.ndarray, y: np.ndarray, group: str, label: str, **options: Any) -> Any:
            element = kind((x, y), _ALONG, quantity, group=group, label=as_text(label))
            return styled(element, **options, **hover(_ALONG, quantity))

        names, layers = [name for name in dict.fromkeys(tracks) if name], []
        for index, name in enumerate(names):
            x = np.where(tracks == name, angles, np.nan)
            layers.append(layer(hv.Scatter, x, own[dots], dots, name, color=COLOURS[index % len(COLOURS)], size=4))
        for index, (name, values) in enumerate(lines.items(), len(names)):
            layers.append(layer(hv.Curve, angles, values, "Other", name, color=COLOURS[index % len(COLOURS)]))
        if (simulated := dots.replace("measured", "simulated")) != dots:
            dashes = {"color": "black", "line_dash": "dashed"}
            layers.append(layer(hv.Curve, angles, own[simulated], simulated, "simulated", **dashes))
        if dots == "measured_db":
            crosses = {"color": RED, "marker": "x", "size": 6}
            layers.append(layer(hv.Scatter, angles, own["flagged_db"], "flagged_db", "left out", **crosses))
        return figure(layers, titled(f"{title} at {frequency_hz / 1e6:g} MHz", review))

    figures = [
        draw(f"Co-polar level of {port}", hv.Dimension("level_db", label="level (dB)"), "measured_db", theirs),
        draw(f"Co-polar phase of {port}", PHASE, "measured_deg", {}),
    ]
    differences = {f"less {other}": own["measured_db"] - values for other, values in theirs.items()}
    difference = hv.Dimension("difference_db", label="difference (dB)")
    return [*figures, draw(f"{port} less its simulation", difference, "difference_db", differences)]


def station_figures(
    review: xr.Dataset, port: str, frequency_hz: float, names: Sequence[str] = tuple(_FIGURES)
) -> list[hv.Overlay]:
    """Figures of the synoptic on the station's map, if the layout is known."""
    band = review[[*_FIGURES, "fault", "port_position_m"]].isel(frequency_hz=_cell(review, port, frequency_hz)[1])
    return [
        layout_figure(band, band[name].rename(_FIGURES[name][0]), port, _colours(review, name))
        for name in names
        if has_layout(band)
    ]


def _cell(review: xr.Dataset, port: str, frequency_hz: float | None) -> tuple[int, int]:
    ports, bands = review["port"].values.astype(str).tolist(), band_names(review)
    band = bands[-1] if frequency_hz is None else chosen("the frequency", f"{frequency_hz / 1e6:g} MHz", bands)
    return ports.index(chosen("port", port, ports)), bands.index(band)


def _corners(x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    x, y = np.ravel(x), np.ravel(y)
    return {"left": x - 0.5, "bottom": y - 0.5, "right": x + 0.5, "top": y + 0.5}


def _colours(review: xr.Dataset, name: str) -> dict[str, Any]:
    """A range that the healthy ports fill, so that a dead one does not wash them out."""
    largest = float(np.abs(np.nan_to_num(review[name].values[review["fault"].values == ""])).max(initial=0))
    reach = max(1.0, float(np.ceil(largest)))
    limits = (0.0, max(0.5, 1.5 * largest)) if name == "rms_db" else (-reach, reach)
    return {"cmap": _FIGURES[name][1], "clim": limits, "clabel": "dB", "clipping_colors": {"NaN": FAINT}}
