"""A review: the synoptic of every port and frequency, and the cuts behind one of its cells."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ..style import COLOURS, FAINT, GREY, RED
from .figures import PALETTE, as_text, chosen, colour_bar, figure, hover, require, styled, titled
from .stations import has_layout, layout_figure

_FIGURES = {"rms_db": ("RMS discrepancy", "magma_r"), "relative_gain_db": ("Relative gain", "RdBu")}
_ALONG = hv.Dimension("along_deg", label="angle along the track (°)")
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
    columns = {name: by_cell[name].values.ravel() for name in (*_FIGURES, "fault")}
    columns |= {"port": np.repeat(review["port"].values.astype(str), len(bands)), "band": np.tile(bands, len(x))}
    figures = [hv.Dimension(name, label=f"{label} (dB)") for name, (label, _) in _FIGURES.items()]
    cells = hv.Rectangles(_corners(x, y) | columns, _CELL, [*figures, "port", "band", "fault"], group="Cells")
    is_faulty = by_cell["fault"].values != ""
    crosses = hv.Points((x[is_faulty], y[is_faulty]), _CELL[:2], group="Grid")
    tips = hover("port", "band", *figures, "fault")
    layers = [
        styled(cells, color=quantity, line_color=GREY, line_width=0.5, **colour_bar(**colours), **tips),
        styled(crosses.clone(), marker="x", size=7, color="white", line_width=4),
        styled(crosses.clone(), marker="x", size=7, color="black", line_width=1.5),
    ]
    if port is not None:
        cell = _cell(review, port, frequency_hz)
        frame = hv.Rectangles(_corners(x[cell], y[cell]), _CELL, group="Chosen")
        layers.append(styled(frame, fill_alpha=0, line_color=COLOURS[2], line_width=3))
    return figure(
        layers,
        titled(f"{_FIGURES[quantity][0]}; a cross marks a fault", review),
        height=70 + max(80, len(lines) * (26 if len(lines) < 10 else 10)),
        xlim=(-0.6, len(bands) * (width + 1) - 1.4),
        ylim=(0.4 - len(lines), 0.6),
        xticks=[((width + 1) * index + (width - 1) // 2, band) for index, band in enumerate(bands)],
        yticks=[(-index, as_text(line)) for index, line in enumerate(lines) if line],
        labelled=[],
        show_grid=False,
    )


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
        names += [f"cluster {cluster}" if cluster else "other"] + [""] * ((len(members) - 1) // width)
    return columns + (width + 1) * np.arange(bands), -lines.repeat(bands, 1), names, width


def cell_figures(review: xr.Dataset, port: str, frequency_hz: float) -> list[hv.Overlay]:
    """One cell's level and phase along each track, beside the simulation."""
    rows = np.flatnonzero(review["track_hz"].values == frequency_hz)
    index, tracks, angles = (
        _cell(review, port, frequency_hz)[0],
        review["track"].values[rows],
        review["along_deg"][rows],
    )
    breaks = 1 + np.flatnonzero(tracks[1:] != tracks[:-1])  # a NaN here parts one track's line from the next

    def layer(kind: Any, name: str, quantity: hv.Dimension, label: str, shown: Any = True, **options: Any) -> Any:
        values = np.where(shown, review[name].transpose("port", "point").values[index, rows], np.nan)
        points = np.insert(angles.values, breaks, np.nan), np.insert(values, breaks, np.nan)
        return styled(kind(points, _ALONG, quantity, label=as_text(label)), **options, **hover(_ALONG, quantity))

    figures = []
    for unit, name, label in (("db", "level", "level (dB)"), ("deg", "phase", "phase (°)")):
        quantity = hv.Dimension(f"{name}_{unit}", label=label)
        layers = [
            layer(hv.Scatter, f"measured_{unit}", quantity, track, tracks == track, color=PALETTE, size=4)
            for track in dict.fromkeys(tracks)
        ]
        layers.append(layer(hv.Curve, f"simulated_{unit}", quantity, "simulated", color="black", line_dash="dashed"))
        if unit == "db":
            layers.append(layer(hv.Scatter, "flagged_db", quantity, "left out", marker="x", color=RED, size=6))
        figures.append(figure(layers, titled(f"Co-polar {name} of {port} at {frequency_hz / 1e6:g} MHz", review)))
    return figures


def station_figures(review: xr.Dataset, port: str, frequency_hz: float) -> list[hv.Overlay]:
    """The figures of the synoptic on the station's map, if the layout is known."""
    band = review[[*_FIGURES, "fault", "port_position_m"]].sel(frequency_hz=frequency_hz)
    return [
        layout_figure(band, band[name].rename(f"{label} (dB)"), port, _colours(review, name))
        for name, (label, _) in _FIGURES.items()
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
