"""A flight's track, coloured by what one port received along it, and those samples against time."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

import uavlab
from uavlab.levels import decibels
from uavlab.metadata import about
from uavlab.reporting import UavlabError

from ..style import COLOURS, FAINT, LEVEL_MAP, RANGE_DB
from .figures import (
    AXES,
    PALETTE,
    PHASE,
    PHASE_COLOURS,
    PHASE_TICKS,
    accepted_by,
    as_text,
    chosen,
    colour_bar,
    figure,
    hover,
    of_one_tone,
    one_port,
    require,
    square_limits,
    styled,
    titled,
)

MOST_POINTS = 15_000
"""A longer track goes to the browser as an image, which is drawn anew at every zoom."""
LEVEL = hv.Dimension("level_db", label="level (dB)")
TIME = hv.Dimension("time_s", label="time into the flight (s)")


@of_one_tone
def plot_track(
    samples: xr.Dataset,
    colour: str = "level",
    *,
    port: str | None = None,
    flight: str | None = None,
    range_db: float = RANGE_DB,
    title: str | None = None,
) -> hv.Overlay | hv.DynamicMap:
    """Plot where the samples were taken, in the plane of the scan.

    Above 15,000 samples datashader draws them, again at every zoom. A pixel then shows one of its samples, since a
    mean of drifting phases would look steadier than they are.

    Parameters
    ----------
    samples
        From `read_samples`, `reconstruct_phase`, `self_calibrate` or `scan_coverage`.
    colour
        "level", "phase", "time", or "flags" for the reasons why samples are left out.
    port
        Whose samples colour the track. The default is the first.
    flight
        The one to show. The default is all.
    range_db
        The most that the colours of the level span.
    title
        In place of the plot's own.

    Returns
    -------
    holoviews.Overlay or holoviews.DynamicMap
        It composes with `*` and `+`.

    Examples
    --------
    >>> samples = uavlab.read_samples("array4-faults")
    >>> len(uavlab_widgets.plot_track(samples) + uavlab_widgets.plot_track(samples, "phase", flight="raster_x"))
    2
    """
    track = track_figure(selected(samples, port, flight), colour, range_db, title)
    return track.apply(track_image, streams=[hv.streams.RangeXY()], link_inputs=True) if is_long(track) else track


@of_one_tone
def plot_history(
    samples: xr.Dataset,
    quantity: str = "level",
    *,
    port: str | None = None,
    flight: str | None = None,
    span_s: tuple[float, float] | None = None,
    label: str | None = None,
) -> hv.Overlay:
    """Plot one port's samples against time, or against their row if they have no times.

    Parameters
    ----------
    samples
        From `read_samples`, `reconstruct_phase` or `self_calibrate`.
    quantity
        "level" or "phase".
    port, flight
        The default is the first of each.
    span_s
        The stretch to show, in seconds into the flight. Of more than 15,000 samples an even selection is drawn.
    label
        The name in the legend.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> stretch = uavlab_widgets.plot_history(uavlab.read_samples("array4-faults"), "phase", span_s=(30, 40))
    >>> [round(each) for each in stretch.get(0).range("time_s")]
    [30, 40]
    """
    require(samples, "value", "read_samples or reconstruct_phase")
    own = selected(samples, port, flight or str(samples["flight"].values[0]))
    times = _quantity(own, "time")[1]
    rows = np.flatnonzero((times >= span_s[0]) & (times <= span_s[1])) if span_s else np.arange(len(times))
    return history_figure({label or "": own}, chosen("quantity", quantity, ("level", "phase")), rows)


def history_figure(tracks: dict[str, xr.Dataset], quantity: str, rows: np.ndarray) -> hv.Overlay:
    """Some `rows` of one port's samples against time, for each labelled version of them."""
    rows, layers = rows[:: 1 + len(rows) // MOST_POINTS], []
    for label, own in tracks.items():
        (along, times), (dimension, values) = _quantity(own, "time"), _quantity(own.isel(sample=rows), quantity)
        points = hv.Scatter((times[rows], values), along, dimension, group="History", label=as_text(label))
        layers.append(styled(points, color=PALETTE, size=3.5, **hover(along, dimension)))
    axes = {"ylim": (-185, 185), "yticks": PHASE_TICKS} if quantity == "phase" else {}
    flight = own["flight"].values[0] if "flight" in own.coords else about(own).flight
    title = f"{quantity.capitalize()} at {own['port'].item()} along {flight}"
    return figure(layers, titled(title, own), **axes)


def selected(samples: xr.Dataset, port: str | None, flight: str | None) -> xr.Dataset:
    """One port's samples, on one flight or on all."""
    require(samples, "position_m", "read_samples, reconstruct_phase or scan_coverage")
    own = one_port(samples, port)
    if flight is None or "flight" not in own.coords:
        return own
    if not (rows := own["flight"].values == flight).any():
        chosen("flight", flight, dict.fromkeys(own["flight"].values))
    return own.isel(sample=rows)


def track_figure(own: xr.Dataset, colour: str, range_db: float = RANGE_DB, title: str | None = None) -> hv.Overlay:
    """One port's track as points, however many they are."""
    chosen("colour", colour, ("level", "phase", "time", "flags"))
    positions = own["position_m"].values
    posed = np.isfinite(positions[:, 0])
    if not posed.any():
        raise UavlabError("no sample has a position")
    flags = own["flags"].values if "flags" in own else np.zeros(len(positions), np.uint16)
    used = posed & (flags == 0) if np.any(posed & (flags == 0)) else posed
    # The scan's plane is that of the two axes along which it reaches furthest.
    extents = np.array([np.ptp(positions[:, axis][used]) for axis in range(3)])
    axes = np.sort(np.argsort(-extents.round(6), kind="stable")[:2])
    x, y = (positions[:, axis][posed] for axis in axes)
    plane = [AXES[axis] for axis in axes]
    if colour == "flags":
        layers, subject = _flag_layers(x, y, flags[posed], plane), "Samples left out"
    else:
        dimension, values = _quantity(own, colour)
        points = hv.Points(
            {plane[0].name: x, plane[1].name: y, dimension.name: values[posed]}, plane, dimension, group="Track"
        )
        size = float(np.clip(600 / np.sqrt(len(x)), 4, 11))
        colours = colour_bar(**colours_of(dimension, values[used], range_db))
        layers = [styled(points, color=dimension.name, size=size, **colours, **hover(*plane, dimension))]
        subject = "Time along the track" if colour == "time" else f"{colour.capitalize()} at {own['port'].item()}"
    limits = square_limits(np.array([[x.min(), y.min()], [x.max(), y.max()]]))
    return figure(layers, titled(title or subject, own), **limits)


def is_long(track: Any) -> bool:
    """Whether a figure holds a track with too many points for the browser."""
    return any(each.group == "Track" and len(each) > MOST_POINTS for each in track.traverse(specs=[hv.Points]))


def track_image(track: hv.Overlay, x_range: Any = None, y_range: Any = None) -> hv.Image:
    """The part of a `track_figure` that is in view, as an image."""
    import datashader  # it takes seconds to import, and short tracks do without it
    from holoviews.operation.datashader import rasterize

    points = track.get(0)
    options = points.opts.get(backend="bokeh", defaults=False).kwargs
    image = rasterize(
        points,
        aggregator=datashader.last(points.vdims[0].name),
        x_range=x_range or options["xlim"],
        y_range=y_range or options["ylim"],
        width=240,
        height=240,
        dynamic=False,
    )
    x, y = (image.dimension_values(axis, expanded=False) for axis in (0, 1))
    pixels = _thickened(image.dimension_values(2, flat=False))
    image = hv.Image((x, y, pixels), points.kdims, points.vdims, rtol=1e-3)
    return styled(image, **accepted_by(image, options))


def _thickened(pixels: np.ndarray) -> np.ndarray:
    """Empty pixels near the track take its nearest value. Datashader's own spreading takes seconds to compile."""
    distances, nearest = distance_transform_edt(np.isnan(pixels), return_indices=True)
    return np.where(distances <= 2, pixels[*nearest], np.nan).astype(np.float32)


def colours_of(dimension: hv.Dimension, values: np.ndarray, range_db: float) -> dict[str, Any]:
    """A colour scale for `values`. A few deep nulls do not stretch that of the level."""
    if dimension is PHASE:
        return PHASE_COLOURS
    known = values[np.isfinite(values)]
    if not len(known):
        return {"cmap": LEVEL_MAP, "clim": (-1.0, 0.0), "clabel": dimension.label}
    low, top = float(known.min()), float(known.max())
    if dimension is LEVEL:
        low = max(float(np.percentile(known[:: 1 + len(known) // MOST_POINTS], 2)), top - range_db)
    return {"cmap": LEVEL_MAP, "clim": (min(low, top - 1), top), "clabel": dimension.label}


def _quantity(own: xr.Dataset, name: str) -> tuple[hv.Dimension, np.ndarray]:
    if name == "time":
        times = own["time_s"].values
        if np.isfinite(times).all():
            return TIME, times - times.min()
        return hv.Dimension("row", label="sample"), np.arange(len(times), dtype=float)
    if name == "level":
        return LEVEL, decibels(own["value"].values) if "value" in own else own["level_db"].values
    if "value" not in own or not about(own).has_phase:
        raise UavlabError("these samples hold power alone, so they have no phase to plot")
    return PHASE, np.angle(own["value"].values, deg=True)


def _flag_layers(x: np.ndarray, y: np.ndarray, flags: np.ndarray, plane: list[hv.Dimension]) -> list[hv.Points]:
    groups = [("usable", flags == 0, FAINT)]
    for index, flag in enumerate(uavlab.Flag):
        name = str(flag.name).lower().replace("_", " ")
        groups.append((name, flags & np.uint16(flag) > 0, COLOURS[index % len(COLOURS)]))
    layers = []
    for name, is_member, colour in groups:
        if is_member.any():
            rows = np.flatnonzero(is_member)[:: 1 + is_member.sum() // MOST_POINTS]
            points = hv.Points((x[rows], y[rows]), plane, group="Flags", label=f"{name} ({is_member.sum():,})")
            layers.append(styled(points, color=colour, size=4))
    return layers
