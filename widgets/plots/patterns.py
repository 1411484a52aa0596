"""Patterns as cuts, polar plots and maps of the sky."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from uavlab.geometry.directions import spherical_basis
from uavlab.levels import decibels
from uavlab.metadata import about
from uavlab.patterns.far_field import is_valid
from uavlab.reporting import UavlabError

from ..style import FAINT, GREY, INK, LEVEL_MAP, RANGE_DB
from .figures import (
    PALETTE,
    PHASE,
    PHASE_COLOURS,
    PHASE_TICKS,
    as_text,
    colour_bar,
    figure,
    hover,
    of_one_tone,
    side_by_side,
    styled,
    titled,
)
from .sampling import COMPONENTS, PhaseCentre, Sampled, component_of, is_flown, local_directions, phase_of, sampled

ANGLE = hv.Dimension("angle_deg", label="angle from boresight (°)")
_THETA, _PHI = hv.Dimension("theta_deg", label="theta (°)"), hv.Dimension("phi_deg", label="phi (°)")
_MOST_CURVES = 8
"""More curves of one component are drawn as a bundle for each plane, and the pointer tells them apart."""
_MOST_MAPS = 16
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 181))


@dataclass(frozen=True)
class Look:
    """What is shown of a pattern, and on which scale: the arguments that `plot_cuts` describes."""

    planes_deg: float | Sequence[float] | None = None
    components: str | Sequence[str] | None = None
    scale: str = "peak"
    range_db: float = RANGE_DB
    phase: bool = False
    phase_centre: PhaseCentre = None

    def __post_init__(self) -> None:
        if not 0 < self.range_db < np.inf:
            raise UavlabError(f"range_db is {self.range_db:g}, and must be positive")


@dataclass(frozen=True)
class _Trace:
    """One component of one port along one cut, in dB or degrees. `band` holds the lower and the upper edge."""

    port: str
    cut: str
    component: str
    angles_deg: np.ndarray
    values: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None


@of_one_tone
def plot_cuts(
    pattern: xr.Dataset,
    planes_deg: float | Sequence[float] | None = None,
    *,
    port: str | Sequence[str] | None = None,
    components: str | Sequence[str] | None = None,
    scale: str = "peak",
    range_db: float = RANGE_DB,
    phase: bool = False,
    phase_centre: PhaseCentre = None,
    label: str | None = None,
) -> hv.Overlay:
    """Plot cuts through the boresight, shaded where they are not valid, with a band of one RMS error if that is known.

    Parameters
    ----------
    pattern
        One port or several, from `transform`, `array_beam`, `far_field`, `read_pattern` or `element_patterns`.
    planes_deg
        The cuts' azimuths about the boresight, in degrees. The default is a result's principal planes, 0 and 90 for a
        table, elevation and azimuth for a ring about a mast, or the cuts that were flown.
    port
        One name or several. The default is all.
    components
        One or more of co, cross, e_theta, e_phi, right, left and total. Flown cuts have co and simulated. The default
        is co, and for a single port cross or simulated as well.
    scale
        "peak" is dB against each port's own peak within the validity angle. "dbi" is realised gain where the campaign
        has a budget, and otherwise directivity. "absolute" is dB of the field as it is, so ports keep their levels.
    range_db
        How far down the axis reaches.
    phase
        Plot the phase in place of the level.
    phase_centre
        The point to refer the phase to: "origin", "port" for each port's place in the layout, or x, y and z in metres.
    label
        The pattern's name in the legend. The default is the port's.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> both = uavlab_widgets.plot_cuts(result, 0, port="e01") * uavlab_widgets.plot_cuts(result, 0, port="e02")
    >>> [curve.label for curve in both if curve.group == "Co"]
    ['e01, 0° plane, co-polar', 'e02, 0° plane, co-polar']
    """
    return cuts_figure(
        sampled(pattern, port, label), Look(planes_deg, components, scale, range_db, phase, phase_centre)
    )


def cuts_figure(ports: list[Sampled], look: Look) -> hv.Overlay:
    """The plot of `plot_cuts`. The first of the `ports` gives the validity angle."""
    (traces, level), pattern = _traces(ports, look), ports[0].port
    phase, range_db = look.phase, look.range_db
    limit = 180 if max(np.abs(trace.angles_deg).max() for trace in traces) > 90.5 else 90
    top = _top_db(traces, look.scale)
    low, high = (-185, 185) if phase else (top - range_db, top + 0.05 * range_db)
    layers = [validity_shade(pattern, level, low, high)]
    for trace in traces:
        if trace.band and len(traces) <= 2 * _MOST_CURVES:
            edges = np.clip(trace.band, low - 100, high + 100)
            band = hv.Area((trace.angles_deg, *edges), ANGLE, [level, "upper"], group="Band", label="± RMS error")
            layers.append(styled(band, color=INK, alpha=0.16, line_alpha=0))
    columns = [{ANGLE.name: trace.angles_deg, level.name: trace.values} for trace in traces]
    if phase:
        columns = [_parted_at_wraps(each) for each in columns]
    layers += _curves(traces, columns, [ANGLE, level], [])
    axes = {"xlim": (-limit, limit), "xticks": list(range(-limit, limit + 1, limit // 3)), "ylim": (low, high)}
    if phase:
        axes["yticks"] = PHASE_TICKS
    cut_names = {trace.cut for trace in traces}
    subject = f"{'Phase' if phase else 'Cut'}{'s' * (len(cut_names) > 1 and not phase)} of {_named(ports)}"
    return figure(layers, titled(subject, pattern), frame_height=280, legend_cols=2, **axes)


def difference_figure(ports: list[Sampled], look: Look) -> hv.Overlay:
    """Each port's level or phase less the first's, along the cuts on which they are within range."""
    pattern, (levels, _) = ports[0].port, _traces(ports, replace(look, phase=False))
    traces, floor_db = _traces(ports, look)[0], _top_db(levels, look.scale) - look.range_db
    quantity = hv.Dimension("difference", label=f"difference ({'°' if look.phase else 'dB'})")
    firsts, others, columns, reach = {}, [], [], 0.1
    for trace, level in zip(traces, levels, strict=True):
        values = np.where(level.values > floor_db, trace.values, np.nan)
        if trace.port == ports[0].label:
            firsts[trace.cut, trace.component] = trace.angles_deg, values
        elif first := firsts.get((trace.cut, trace.component)):
            difference = values - np.interp(trace.angles_deg, *first, left=np.nan, right=np.nan)
            difference = (difference + 180) % 360 - 180 if look.phase else difference
            is_valid = np.abs(trace.angles_deg) <= about(pattern).validity_angle_deg
            reach = max(reach, np.abs(np.nan_to_num(difference[is_valid])).max(initial=0))
            others.append(trace)
            columns.append({ANGLE.name: trace.angles_deg, quantity.name: difference})
    limits = -1.15 * reach, 1.15 * reach
    unseen = [styled(hv.Curve([], ANGLE, quantity, group=each[1].capitalize()), color=PALETTE) for each in firsts]
    # The first port has no curve here, but takes its colours, so that the others keep theirs.
    layers = [validity_shade(pattern, quantity, *limits), *unseen, *_curves(others, columns, [ANGLE, quantity], [])]
    axes = {"xlim": (-90, 90), "xticks": list(range(-90, 91, 30)), "ylim": limits}
    return figure(layers, titled(f"Difference from {ports[0].label}", pattern), frame_height=280, legend_cols=2, **axes)


@of_one_tone
def plot_polar(
    pattern: xr.Dataset,
    planes_deg: float | Sequence[float] | None = None,
    *,
    port: str | Sequence[str] | None = None,
    components: str | Sequence[str] | None = None,
    scale: str = "peak",
    range_db: float = RANGE_DB,
    top_db: float | None = None,
    label: str | None = None,
) -> hv.Overlay:
    """Plot cuts on polar axes, with the boresight upwards.

    Parameters
    ----------
    pattern, planes_deg, port, components, scale, label
        As for `plot_cuts`.
    range_db
        From the outer ring to the centre.
    top_db
        The outer ring's level. Give plots in dBi the same one before you overlay them.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> polar = uavlab_widgets.plot_polar(result, 90, port="e01", components="co")
    >>> [round(float(curve["level_db"].max())) <= 1 for curve in polar if curve.group == "Co"]
    [True]
    """
    return polar_figure(sampled(pattern, port, label), Look(planes_deg, components, scale, range_db), top_db)


def polar_figure(ports: list[Sampled], look: Look, top_db: float | None = None) -> hv.Overlay:
    """The plot of `plot_polar`."""
    (traces, level), pattern, range_db = _traces(ports, look), ports[0].port, look.range_db
    top = _top_db(traces, look.scale) if top_db is None else top_db
    limit = 180 if max(np.abs(trace.angles_deg).max() for trace in traces) > 90.5 else 90

    def placed(angles_deg: np.ndarray, levels_db: np.ndarray) -> dict[str, np.ndarray]:
        radii = np.clip(1 + (levels_db - top) / range_db, 0, None)
        return {"across": radii * np.sin(np.radians(angles_deg)), "along": radii * np.cos(np.radians(angles_deg))}

    plane = [hv.Dimension("across"), hv.Dimension("along")]
    layers = _polar_grid(plane, limit, about(pattern).validity_angle_deg, top, range_db)
    if bands := [trace for trace in traces if trace.band and len(traces) <= 2 * _MOST_CURVES]:
        outlines = [
            placed(np.r_[each.angles_deg, each.angles_deg[::-1]], np.r_[each.band[0], each.band[1][::-1]])
            for each in bands
            if each.band
        ]
        layers.append(styled(hv.Polygons(outlines, plane, group="Shade"), color=INK, alpha=0.16, line_alpha=0))
    columns = [
        placed(trace.angles_deg, trace.values) | {ANGLE.name: trace.angles_deg, level.name: trace.values}
        for trace in traces
    ]
    layers += _curves(traces, columns, plane, [ANGLE, level])
    bottom = -1.2 if limit == 180 else -0.15
    frame = {"xlim": (-1.2, 1.2), "ylim": (bottom, 1.2), "xaxis": None, "yaxis": None, "show_grid": False}
    title = titled(f"{_named(ports)}: {level.label}", pattern)
    return figure(layers, title, shape=(1.2 - bottom) / 2.4, legend_cols=2, show_frame=False, **frame)


@of_one_tone
def plot_sky(
    pattern: xr.Dataset,
    component: str = "co",
    *,
    port: str | Sequence[str] | None = None,
    scale: str = "peak",
    range_db: float = RANGE_DB,
    phase: bool = False,
    phase_centre: PhaseCentre = None,
    error: bool = False,
) -> hv.Overlay | hv.Layout | hv.DynamicMap:
    """Map a pattern over the direction cosines u and v about its boresight, with the circle within which it is valid.

    An antenna that radiates along the ground, as on a mast, is mapped over phi and theta.

    Parameters
    ----------
    pattern, port, scale, range_db, phase, phase_centre
        As for `plot_cuts`. Flown cuts and lists of directions are drawn as points.
    component
        One of co, cross, e_theta, e_phi, right, left and total.
    error
        Map the RMS error in place of the level, on the same scale.

    Returns
    -------
    holoviews.Overlay, holoviews.Layout or holoviews.DynamicMap
        One map; for several ports a map each; and above 16 ports one map with a selector.

    Examples
    --------
    >>> uavlab_widgets.plot_sky(result, port="e01").get(0).vdims[0].label
    'level against the peak (dB)'
    """
    ports = {each.name: each for each in sampled(pattern, port)}
    look = Look(None, None, scale, range_db, phase, phase_centre)

    def draw(name: str) -> hv.Overlay:
        return sky_figure(Sampled(ports[name].port), component, look, error=error)

    if len(ports) > _MOST_MAPS:
        draw(next(iter(ports)))  # a bad argument fails now, and not when the plot is shown
        return hv.DynamicMap(draw, kdims=hv.Dimension("port", values=list(ports)))
    maps = [draw(name) for name in ports]
    return maps[0] if len(maps) == 1 else side_by_side(maps, 3)


def sky_figure(own: Sampled, component: str, look: Look, *, error: bool = False) -> hv.Overlay:
    """One port's map of `plot_sky`."""
    sky, draw = own.sky, _chart if own.looks_all_round else sky_map
    if look.phase:
        title = titled(f"Phase of {own.name}, {COMPONENTS.get(component)}", own.port)
        return draw(sky, phase_of(sky, component, own.port, look.phase_centre), PHASE, title, PHASE_COLOURS)
    field, sigma = component_of(sky, component)
    if error and sigma is None:
        raise UavlabError("this pattern has no error bars; make it with uncertainty=True")
    reference, scale_name = own.reference([sky], look.scale)
    levels = decibels(field if sigma is None or not error else sigma, reference)
    top = 0.0 if look.scale == "peak" and not error else float(np.ceil(np.nanmax(np.r_[levels.ravel(), -600])))
    colours = {"cmap": LEVEL_MAP, "clim": (top - look.range_db, top), "clabel": scale_name}
    title = titled(f"{'RMS error' if error else 'Level'} of {own.name}, {COMPONENTS[component]}", own.port)
    return draw(sky, levels, hv.Dimension("level_db", label=scale_name), title, colours)


def sky_map(sky: xr.Dataset, values: np.ndarray, quantity: hv.Dimension, title: str, colours: dict[str, Any]) -> Any:
    """`values` in the directions of `sky`, as an image or as points, with the horizon and the validity circle."""
    if {"u", "v"} <= set(sky.dims):
        layer = hv.Image((sky["u"].values, sky["v"].values, values.astype(np.float32)), ["u", "v"], quantity)
        options = hover(*layer.kdims, quantity)
    else:
        local = local_directions(sky)
        columns = local[:, 0], local[:, 1], values, sky["theta_deg"].values, sky["phi_deg"].values
        layer = hv.Points(tuple(each[local[:, 2] >= 0] for each in columns), ["u", "v"], [quantity, _THETA, _PHI])
        options = {"color": quantity.name, "size": 6, **hover(_THETA, _PHI, quantity)}
    limit = about(sky).validity_angle_deg
    circle = np.sin(np.radians(min(limit, 90))) * _CIRCLE
    layers = [
        styled(layer, **colour_bar(**colours), **options),
        styled(
            hv.Curve((circle.real, circle.imag), "u", "v", group="Edge"), color=INK, line_width=2.5 if limit < 90 else 1
        ),
    ]
    if limit < 90:
        dashes = hv.Curve((circle.real, circle.imag), "u", "v", group="Validity")
        layers.append(styled(dashes, color="white", line_width=1.2, line_dash="dashed"))
    u_label = f"u; valid within the circle of {limit:.0f}°" if limit < 90 else "u"
    return figure(layers, title, shape=1.0, xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), xlabel=u_label, show_grid=False)


def _chart(sky: xr.Dataset, values: np.ndarray, quantity: hv.Dimension, title: str, colours: dict[str, Any]) -> Any:
    """As `sky_map`, over phi and theta, with the edge of the valid directions dashed."""
    if "theta" in sky.dims:
        layer = hv.Image((sky["phi"].values, sky["theta"].values, values.astype(np.float32)), [_PHI, _THETA], quantity)
        layers = [styled(layer, **colour_bar(**colours), **hover(_THETA, _PHI, quantity))]
        valid = is_valid(sky, spherical_basis(sky["theta_deg"].values, sky["phi_deg"].values)[0])
        valid_deg = np.where(valid, sky["theta_deg"].values, np.nan)
        for end_deg in () if valid.all() else (np.fmin.reduce(valid_deg), np.fmax.reduce(valid_deg)):
            edge = hv.Curve((sky["phi"].values, end_deg), _PHI, _THETA, group="Validity")
            layers.append(styled(edge, color="white", line_width=1.2, line_dash="dashed"))
    else:
        points = hv.Points((sky["phi_deg"].values, sky["theta_deg"].values, values), [_PHI, _THETA], quantity)
        layers = [styled(points, color=quantity.name, size=6, **colour_bar(**colours), **hover(_THETA, _PHI, quantity))]
    ticks = {"xticks": list(range(0, 361, 60)), "yticks": list(range(0, 181, 30))}
    return figure(layers, title, shape=0.5, xlim=(0, 360), ylim=(0, 180), invert_yaxis=True, show_grid=False, **ticks)


def validity_shade(pattern: xr.Dataset, level: hv.Dimension, low: float, high: float) -> hv.Rectangles:
    """Grey over the angles at which a cut is an extrapolation."""
    limit = about(pattern).validity_angle_deg
    sides = [(-180, low - 100, -limit, high + 100), (limit, low - 100, 180, high + 100)] if limit < 180 else []
    label = "not valid in elevation" if about(pattern).valid_theta_deg else "not valid"
    shade = hv.Rectangles(sides, [ANGLE, level, "right", "top"], group="Shade", label=label if sides else "")
    return styled(shade, color=GREY, alpha=0.18, line_alpha=0, show_legend=bool(sides), apply_ranges=False)


def _named(ports: list[Sampled]) -> str:
    names = list(dict.fromkeys(each.name for each in ports))
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} ports"


def _traces(ports: list[Sampled], look: Look) -> tuple[list[_Trace], hv.Dimension]:
    """The curves to draw, and the quantity that they show."""
    planes = () if look.planes_deg is None else tuple(np.atleast_1d(look.planes_deg).astype(float).tolist())
    components, phase = look.components, look.phase
    if components is None:
        second = ["simulated"] if is_flown(ports[0].port) else [] if phase else ["cross"]
        components = ["co", *second] if len(ports) == 1 else ["co"]
    traces, scale_names = [], set()
    for own in ports:
        if len(ports) > 1 and is_flown(own.port) and own.port["level_db"].isnull().all():
            continue  # a port that is crossed with the probe, or dead
        cuts = own.cuts(planes)
        reference, scale_name = own.reference([cut.values for cut in cuts], "absolute" if phase else look.scale)
        scale_names.add(scale_name)
        for cut in cuts:
            for component in [components] if isinstance(components, str) else components:
                field, sigma = component_of(cut.values, component)
                if phase:
                    values = phase_of(cut.values, component, own.port, look.phase_centre)
                    band = None if sigma is None else _phase_band(values, field, sigma)
                else:
                    values = decibels(field, reference)
                    band = None if sigma is None else _level_band(field, sigma, reference)
                traces.append(_Trace(own.label, cut.name, component, cut.angles_deg, values, band))
    if not traces:
        raise UavlabError("there is nothing to plot: no port has a usable sample, or no component was chosen")
    if len(scale_names) > 1:
        raise UavlabError("the budget gives the gain of only some of these ports; plot those apart from the others")
    return traces, PHASE if phase else hv.Dimension("level_db", label=scale_names.pop())


def _level_band(field: np.ndarray, sigma: np.ndarray, reference: float) -> tuple[np.ndarray, np.ndarray]:
    return decibels(np.maximum(np.abs(field) - sigma, 0), reference), decibels(np.abs(field) + sigma, reference)


def _phase_band(phases: np.ndarray, field: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An error as large as the field leaves its phase unknown."""
    ratio = sigma / np.maximum(np.abs(field), 1e-300)
    half_width = np.where(ratio < 1, np.degrees(np.arcsin(np.minimum(ratio, 1))), 360)
    return phases - half_width, phases + half_width


def _top_db(traces: list[_Trace], scale: str) -> float:
    highest = np.nanmax(np.concatenate([*(trace.values for trace in traces), [-600]]))
    return 0.0 if scale == "peak" and highest < 2 else 5 * float(np.ceil(highest / 5))


def _parted_at_wraps(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A NaN lifts the pen where the phase jumps by a turn."""
    wraps = 1 + np.flatnonzero(np.abs(np.diff(columns[PHASE.name])) > 180)
    return {name: np.insert(values, wraps, np.nan) for name, values in columns.items()}


def _curves(
    traces: list[_Trace], columns: list[dict[str, np.ndarray]], axes: list[hv.Dimension], read_out: list[hv.Dimension]
) -> list[Any]:
    """A curve for each trace, or a bundle for each cut. The first component is solid and the others are dashed."""
    components = list(dict.fromkeys(trace.component for trace in traces))
    tips = {"hover_tooltips": [("curve", "$name"), *hover(*(read_out or axes))["hover_tooltips"]], "hooks": [_name]}
    names = [", ".join(filter(None, [trace.port, trace.cut, COMPONENTS[trace.component]])) for trace in traces]
    layers = []
    if len(traces) <= _MOST_CURVES * len(components):
        for trace, name, values in zip(traces, names, columns, strict=True):
            is_first = trace.component == components[0]
            curve = hv.Curve(
                values,
                axes[0],
                [axes[1], *read_out],
                group=trace.component.capitalize(),
                label=as_text(name),
            )
            line = {"line_width": 2} if is_first else {"line_width": 1.3, "line_dash": "dashed"}
            layers.append(styled(curve, color=PALETTE, **line, **tips))
        return layers
    for cut, component in dict.fromkeys((trace.cut, trace.component) for trace in traces):
        members = [
            {axis.name: values[axis.name].astype(np.float32) for axis in axes} | {"curve": name}
            for trace, name, values in zip(traces, names, columns, strict=True)
            if (trace.cut, trace.component) == (cut, component)
        ]
        name = as_text(f"{len(members)} ports, {cut}, {COMPONENTS[component]}")
        bundle = hv.Path(members, axes, "curve", group="Ports", label=name)
        alpha = float(np.clip(4 / np.sqrt(len(traces)), 0.15, 0.7))
        layers.append(styled(bundle, color=PALETTE, alpha=alpha, show_legend=True, **hover("curve")))
    return layers


def _name(plot: Any, curve: hv.Curve) -> None:
    """For the read-out. A column of names would be most of what is sent to the browser."""
    plot.handles["glyph_renderer"].name = curve.label


def _polar_grid(plane: list[hv.Dimension], limit: int, validity_deg: float, top: float, range_db: float) -> list[Any]:
    """The shade beyond the validity angle, rings and spokes, and their labels."""

    def points(angles_deg: Any, radii: Any) -> np.ndarray:
        angles = np.radians(angles_deg)
        return np.column_stack([radii * np.sin(angles), radii * np.cos(angles)])

    beyond = np.linspace(min(validity_deg, limit), limit, 40)
    sectors = [np.vstack([[0, 0], points(side * beyond, 1)]) for side in (1, -1)] if validity_deg < limit else []
    radii, spokes = np.array([0.25, 0.5, 0.75, 1]), np.arange(-min(limit, 150), limit + 1, 30)
    lines = [points(np.linspace(-limit, limit, 121), radius) for radius in radii]
    lines += [points(angle, np.array([0, 1])) for angle in spokes]
    parted = np.vstack([np.vstack([line, [np.nan, np.nan]]) for line in lines])  # a curve draws faster than paths
    places = np.vstack([points(spokes, 1.1), np.column_stack([radii - 0.02, np.full(4, -0.07)])])
    texts = [f"{angle}°" for angle in spokes] + [f"{top - range_db * (1 - radius):.3g}" for radius in radii]
    return [
        styled(hv.Polygons(sectors, plane, group="Shade"), color=GREY, alpha=0.18, line_alpha=0),
        styled(hv.Curve(parted, *plane, group="Grid"), color=FAINT, line_width=1),
        styled(hv.Labels((*places.T, texts), plane, "text", group="Grid"), text_font_size="8pt", text_color="#555555"),
    ]
