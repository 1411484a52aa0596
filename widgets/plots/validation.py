"""A result beside its samples and beside other patterns (Ciorba 2022, figures 4.15 to 4.20)."""

from collections.abc import Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from uavlab.levels import decibels
from uavlab.metadata import about

from ..style import COLOURS, INK, LEVEL_MAP, RANGE_DB
from .figures import (
    PHASE,
    PHASE_COLOURS,
    as_text,
    chosen,
    colour_bar,
    figure,
    hover,
    of_one_tone,
    one_port,
    require,
    side_by_side,
    square_limits,
    styled,
    titled,
)
from .patterns import ANGLE, validity_shade

_LEVEL = hv.Dimension("level_db", label="level against the peak (dB)")
_CUT_LEVEL = hv.Dimension("level_db", label="level against the cut's peak (dB)")
_LEVEL_DIFFERENCE = hv.Dimension("difference_db", label="difference (dB)")
_PHASE_DIFFERENCE = hv.Dimension("difference_deg", label="phase difference (°)")
_STRONG = 0.1
"""A phase, or a difference in dB, is telling where the field is above this share of its peak."""
_PIXELS, _MOST_DOTS = 90, 50


@of_one_tone
def plot_near_field(near_field: xr.Dataset, port: str | None = None, track: str | None = None) -> hv.Layout:
    """Map the measured and the fitted signal over a scan, with their difference (Ciorba 2022, figures 4.15 and 4.16).

    Parameters
    ----------
    near_field
        That of `uavlab.validate`.
    port
        The default is the first.
    track
        A flight's name, or "FLIGHT, probe NAME" for a flight with several probes. The default is every track.

    Returns
    -------
    holoviews.Layout
        For each track a row of magnitudes, and a row of phases if the fit used them.

    Examples
    --------
    >>> near_field = uavlab.validate("array4-faults", result).near_field
    >>> len(uavlab_widgets.plot_near_field(near_field, "e01", "raster_y"))
    6
    """
    require(near_field, "fitted", "validate, as its near_field")
    own, tracks = one_port(near_field, port), list(dict.fromkeys(near_field["track"].values))
    peak = float(abs(own["measured"]).max())
    figures = []
    for name in tracks if track is None else [chosen("track", track, tracks)]:
        samples = own.isel(sample=own["track"].values == name)
        if samples["measured"].notnull().any():
            figures += _track_maps(samples, f"{own['port'].item()}, {name}", peak)
    return side_by_side(figures, 3)


def _track_maps(samples: xr.Dataset, subject: str, peak: float) -> list[hv.Overlay]:
    points = np.column_stack([samples["map_x"].values, samples["map_y"].values])
    limits = square_limits(points, margin=0.03)
    ticks = [np.linspace(low, high, _PIXELS) for low, high in (limits["xlim"], limits["ylim"])]
    nearest, is_near = _nearest_samples(points, ticks)
    labels = samples["map_axes"].values[0].split(";")
    axes = [hv.Dimension(name, label=label) for name, label in zip("xy", labels, strict=True)]

    def draw(title: str, values: np.ndarray, quantity: hv.Dimension, colours: dict[str, Any]) -> hv.Overlay:
        image = hv.Image((*ticks, np.where(is_near, values[nearest], np.nan).astype(np.float32)), axes, quantity)
        layer = styled(image, **colour_bar(**colours), **hover(*axes, quantity))
        return figure([layer], titled(f"{title}: {subject}", samples), show_grid=False, **limits)

    def about_zero(differences: np.ndarray, quantity: hv.Dimension) -> dict[str, Any]:
        """Colours that span the differences of the strong samples, as those of weak ones are mostly noise."""
        levels = np.nan_to_num(np.abs(measured))
        reach = 1.5 * np.percentile(np.nan_to_num(np.abs(differences[levels >= _STRONG * levels.max()])), 95) or 1.0
        return {"cmap": "RdBu_r", "clim": (-reach, reach), "clabel": quantity.label}

    measured, fitted = samples["measured"].values, samples["fitted"].values
    measured_db, fitted_db = decibels(measured, peak), decibels(fitted, peak)
    level_colours = {"cmap": LEVEL_MAP, "clim": (-RANGE_DB, 0), "clabel": _LEVEL.label}
    difference_db = fitted_db - measured_db
    maps = [
        draw("Measured", measured_db, _LEVEL, level_colours),
        draw("Fitted", fitted_db, _LEVEL, level_colours),
        draw("Fitted less measured", difference_db, _LEVEL_DIFFERENCE, about_zero(difference_db, _LEVEL_DIFFERENCE)),
    ]
    if about(samples).has_phase:
        difference_deg = np.angle(fitted * measured.conj(), deg=True)
        maps += [
            draw("Measured phase", np.angle(measured, deg=True), PHASE, PHASE_COLOURS),
            draw("Fitted phase", np.angle(fitted, deg=True), PHASE, PHASE_COLOURS),
            draw(
                "Fitted less measured", difference_deg, _PHASE_DIFFERENCE, about_zero(difference_deg, _PHASE_DIFFERENCE)
            ),
        ]
    return maps


def _nearest_samples(points: np.ndarray, ticks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel (y, x) its nearest sample, and whether that is near enough to stand for it."""
    tree = KDTree(points)
    spacing = 0.6 * np.median(tree.query(points, [min(9, len(points))])[0])
    distances, nearest = tree.query(np.stack(np.meshgrid(*ticks), -1))
    return nearest, distances <= max(spacing, ticks[0][1] - ticks[0][0])


@of_one_tone
def plot_overlay(overlay: xr.Dataset, port: str | None = None, *, range_db: float = 50.0) -> hv.Layout:
    """Plot several patterns on one set of axes, co- and cross-polar (Ciorba 2022, figures 4.18 to 4.20).

    Parameters
    ----------
    overlay
        From `uavlab.overlay_patterns`.
    port
        The default is the first.
    range_db
        How far down the axis of the levels reaches.

    Returns
    -------
    holoviews.Layout
        The levels, with the result's band of one RMS error; each pattern's difference from the result, beside the
        result's two sigma; and the differences of co-polar phase. Patterns that are known only here and there are dots.

    Examples
    --------
    >>> truth = uavlab.load(uavlab.load_campaign("array4-faults").path.parent / "truth.csv")
    >>> len(uavlab_widgets.plot_overlay(uavlab.overlay_patterns(result, {"true": truth}), "e01"))
    3
    """
    require(overlay, "difference", "overlay_patterns")
    own = one_port(overlay, port)
    co = abs(own["co"].isel(pattern=0))
    peak = float((co.where(own["valid"]) if own["valid"].any() else co).max())
    largest = xr.apply_ufunc(np.fmax, own["difference"], _two_sigma(own)).where(own["valid"]).fillna(0).max().item()
    top_db = float(np.clip(10 * np.ceil(decibels(largest, peak) / 10 + 0.3), -100, 10))
    limit = max(30, 2 * about(own).validity_angle_deg)
    angles = max(-limit, own["angle_deg"].values.min()), min(limit, own["angle_deg"].values.max())

    def draw(title: str, layers: list[Any], quantity: hv.Dimension, low: float, high: float) -> hv.Overlay:
        layers = [validity_shade(own, quantity, low, high), *layers]
        return figure(layers, titled(title, own), frame_height=280, xlim=angles, ylim=(low, high), legend_cols=2)

    figures = [
        draw(f"{own['port'].item()}, {about(own).required('cut')}", _levels(own, peak), _CUT_LEVEL, -range_db, 3),
        draw("Difference from the transformed", _differences(own, peak), _CUT_LEVEL, top_db - range_db, top_db),
    ]
    turned = (own["co"] * own["co"].isel(pattern=0).conj()).where(own["has_phase"] & (co > _STRONG * peak))
    turned_deg = np.angle(turned.transpose("pattern", ...).values, deg=True)
    if phases := _of_the_others(own, turned_deg, _PHASE_DIFFERENCE):
        reach_deg = 1.2 * np.nan_to_num(np.abs(turned_deg[:, own["valid"].values])).max(initial=0.1)
        figures.append(draw("Co-polar phase less the transformed", phases, _PHASE_DIFFERENCE, -reach_deg, reach_deg))
    return side_by_side(figures, 3)


def _levels(own: xr.Dataset, peak: float) -> list[Any]:
    first, layers = own.isel(pattern=0), []
    for name in ("co", "cross") if first["co_sigma"].notnull().any() else ():
        size, sigma = abs(first[name].values), first[f"{name}_sigma"].values
        edges = decibels([np.maximum(size - sigma, 0), size + sigma], peak).clip(-200)
        band = hv.Area((own["angle_deg"].values, *edges), ANGLE, [_CUT_LEVEL, "upper"], label="± RMS error")
        layers.append(styled(band, color=INK, alpha=0.16, line_alpha=0))
    for index, label in enumerate(own["pattern"].values):
        for name in ("co", "cross"):
            levels_db = decibels(own[name].values[index], peak)
            layers += _trace(own, index, levels_db, _CUT_LEVEL, f"{label}, {name}", is_dashed=name == "cross")
    return layers


def _two_sigma(own: xr.Dataset) -> xr.DataArray:
    return 2 * xr.apply_ufunc(np.hypot, own["co_sigma"], own["cross_sigma"]).isel(pattern=0, drop=True)


def _differences(own: xr.Dataset, peak: float) -> list[Any]:
    layers = _of_the_others(own, decibels(own["difference"].values, peak), _CUT_LEVEL)
    return layers + _trace(own, 0, decibels(_two_sigma(own).values, peak), _CUT_LEVEL, "two sigma", is_dashed=True)


def _of_the_others(own: xr.Dataset, values: np.ndarray, quantity: hv.Dimension) -> list[Any]:
    """`values` (pattern, angle) of every pattern but the result."""
    labels = own["pattern"].values
    return [layer for row in range(1, len(labels)) for layer in _trace(own, row, values[row], quantity, labels[row])]


def _trace(
    own: xr.Dataset, index: int, values: np.ndarray, quantity: hv.Dimension, label: str, *, is_dashed: bool = False
) -> list[Any]:
    """`values` in the style of the overlay's pattern `index`: dots if it is flown or has many gaps, or else a line."""
    known = np.isfinite(values)
    if not known.any():
        return []
    points = own["angle_deg"].values, values.astype(np.float32)
    options = {"color": COLOURS[index % len(COLOURS)], **hover(ANGLE, quantity)}
    is_flown = own["cross"].isel(pattern=index).isnull().all()
    if is_flown or np.count_nonzero(np.diff(known)) > 0.2 * known.sum():
        step = known.sum() // _MOST_DOTS + 1
        dots = hv.Scatter(tuple(each[known][::step] for each in points), ANGLE, quantity, label=as_text(label))
        return [styled(dots, size=4, fill_alpha=0 if is_dashed else 1, **options)]
    # The result's line is the widest, so that it shows beside those that cover it.
    line = {"line_width": 1.4 if index else 3.2 - is_dashed, "line_dash": "dashed" if is_dashed else "solid"}
    return [styled(hv.Curve(points, ANGLE, quantity, label=as_text(label)), **line, **options)]


def log_difference_figure(comparisons: Mapping[str, xr.Dataset], result: xr.Dataset) -> hv.Overlay:
    """Each port's RMS difference of levels, for each labelled comparison (Ciorba 2022, figure 4.17)."""
    quantity = hv.Dimension("log_difference_db", label="RMS difference of the levels (dB)")
    layers = []
    for index, (label, compared) in enumerate(comparisons.items()):
        points = [as_text(port) for port in compared["port"].values], compared["log_difference_db"].values
        dots = hv.Scatter(points, "port", quantity, label=as_text(label))
        layers.append(styled(dots, color=COLOURS[(index + 1) % len(COLOURS)], size=7, **hover("port", quantity)))
    count = result.sizes["port"]
    axis = {"xaxis": "bare"} if count > 64 else {"xrotation": 90 if count > 20 else 0}
    return figure(layers, titled("Co-polar levels of each port", result), height=300, ylim=(0, None), **axis)
