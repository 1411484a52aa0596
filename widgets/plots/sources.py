"""A result's sources: their currents, their near field, and how well they were fitted."""

import holoviews as hv
import numpy as np
import xarray as xr

from uavlab.geometry.directions import spherical_angles
from uavlab.levels import decibels
from uavlab.metadata import about
from uavlab.reporting import UavlabError

from ..style import COLOURS, INK, LEVEL_MAP, projection
from .figures import (
    AXES,
    PHASE,
    PHASE_COLOURS,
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

_LEVEL = hv.Dimension("level_db", label="level against the peak (dB)")
_PAGE = [hv.Dimension("across_m", label="across the view (m)"), hv.Dimension("upwards_m", label="up the view (m)")]
_PIXELS = 240


@of_one_tone
def plot_currents(
    result: xr.Dataset,
    kind: str = "electric",
    *,
    port: str | None = None,
    azimuth_deg: float | None = None,
    elevation_deg: float | None = None,
    range_db: float = 25.0,
) -> hv.Overlay:
    """Plot the level of the equivalent current on the enclosure, with the port's place in the layout.

    Parameters
    ----------
    result
        From `transform`, `array_beam`, `love_currents` or `mask_currents`.
    kind
        "electric" or "magnetic".
    port
        The default is the first.
    azimuth_deg, elevation_deg
        The direction from which it is seen: phi, and the angle above the horizon. The default is near the boresight.
    range_db
        The span of the colours.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> uavlab_widgets.plot_currents(result, port="e02", elevation_deg=90).get(0).range("level_db")[1] <= 0
    np.True_
    """
    require(result, "electric_current", "transform")
    own = one_port(result, port)
    default_azimuth, default_elevation = facing_the_antenna(result)
    seen_from = (
        default_azimuth if azimuth_deg is None else azimuth_deg,
        default_elevation if elevation_deg is None else elevation_deg,
    )
    magnitudes = np.linalg.norm(own[f"{chosen('kind', kind, ('electric', 'magnetic'))}_current"].values, axis=1)
    corners = (own["vertex_m"].values @ projection(*seen_from))[own["triangle_vertices"].values]
    limits = square_limits(corners[..., :2].reshape(-1, 2))
    x, y = (np.linspace(low, high, _PIXELS) for low, high in (limits["xlim"], limits["ylim"]))
    nearest = _nearest_triangles(corners, x, y)
    levels = np.where(nearest >= 0, decibels(magnitudes, magnitudes.max())[nearest], np.nan)
    image = hv.Image((x, y, levels.astype(np.float32)), _PAGE, _LEVEL, group="Currents")
    colours = colour_bar(cmap=LEVEL_MAP, clim=(-range_db, 0), clabel=_LEVEL.label)
    layers = [styled(image, **colours, **hover(_LEVEL))]
    if "port_position_m" in own and np.isfinite(own["port_position_m"]).all():
        place = own["port_position_m"].values @ projection(*seen_from)
        marker = hv.Points([tuple(place[:2])], _PAGE, label="the port's place")
        layers.append(styled(marker, size=9, color=COLOURS[1], line_color="white"))
    return figure(layers, titled(f"{kind.capitalize()} current of {own['port'].item()}", result), **limits)


def facing_the_antenna(result: xr.Dataset) -> tuple[int, int]:
    """An azimuth and an elevation in degrees, a little off the boresight."""
    boresight = about(result).boresight
    if np.abs(boresight).argmax() == 2:
        return -90, 60
    return (round(float(spherical_angles(boresight)[1])) + 200) % 360 - 180, 15


def point_under(result: xr.Dataset, azimuth_deg: float, elevation_deg: float, x: float, y: float) -> np.ndarray | None:
    """The centre of the triangle that `plot_currents` shows at x and y, if there is one."""
    placed = result["vertex_m"].values[result["triangle_vertices"].values]
    nearest = _nearest_triangles(placed @ projection(azimuth_deg, elevation_deg), np.array([x]), np.array([y])).item()
    return placed[nearest].mean(0) if nearest >= 0 else None


def _nearest_triangles(corners: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each pixel (y, x), the nearest of the triangles (triangle, corner, 3) that cover it, or -1."""
    low, high = corners.min(1), corners.max(1)
    first = np.column_stack([np.searchsorted(x, low[:, 0]), np.searchsorted(y, low[:, 1])])
    counts = np.column_stack([np.searchsorted(x, high[:, 0], "right"), np.searchsorted(y, high[:, 1], "right")]) - first
    # Every pixel of every triangle's bounding box is a candidate.
    sizes = counts.prod(1)
    triangles = np.repeat(np.arange(len(corners)), sizes)
    rows, columns = np.divmod(np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes), counts[triangles, 0])
    columns, rows = columns + first[triangles, 0], rows + first[triangles, 1]
    to_corners = corners[triangles, :, 0] - x[columns, None] + 1j * (corners[triangles, :, 1] - y[rows, None])
    turns = (to_corners.conj() * np.roll(to_corners, 1, axis=1)).imag
    inside = np.flatnonzero((turns >= 0).all(1) | (turns <= 0).all(1))
    far_first = inside[np.argsort(corners[..., 2].mean(1)[triangles[inside]])]
    nearest = np.full((len(y), len(x)), -1)
    nearest[rows[far_first], columns[far_first]] = triangles[far_first]
    return nearest


@of_one_tone
def plot_field(
    plane: xr.Dataset, *, port: str | None = None, phase: bool = False, range_db: float = 30.0
) -> hv.Overlay:
    """Plot the electric near field on a plane.

    Parameters
    ----------
    plane
        From `field_on_plane`.
    port
        The default is the first.
    phase
        Plot the phase of the strongest Cartesian component in place of the level.
    range_db
        The span of the colours.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> plane = uavlab.field_on_plane(result, centre_m=[0, 0, 3], normal=[0, 0, 1], size_m=6, points=21)
    >>> [axis.label for axis in uavlab_widgets.plot_field(plane).get(0).kdims]
    ['east (m)', 'north (m)']
    """
    require(plane, "e_field", "field_on_plane")
    own = one_port(plane, port)
    field, positions = own["e_field"].values, own["position_m"].values
    if np.isnan(field).all():
        raise UavlabError("the plane lies inside or behind the sources, where they do not give the field")
    varying = np.flatnonzero(np.ptp(positions, axis=(0, 1)) > 1e-9)
    if len(varying) == 2:  # the plane's own axes may be swapped or reversed against the site's
        order = np.lexsort([positions[..., axis].ravel().round(9) for axis in varying])
        field, positions = (each.reshape(-1, 3)[order].reshape(each.shape) for each in (field, positions))
        axes, x, y = [AXES[axis] for axis in varying], positions[0, :, varying[0]], positions[:, 0, varying[1]]
    else:
        axes = [hv.Dimension(f"{name}_m", label=f"{name} in the plane (m)") for name in "uv"]
        x, y = own["u_m"].values, own["v_m"].values
    if phase:
        strongest = int(np.nansum(np.abs(field) ** 2, axis=(0, 1)).argmax())
        title, quantity, values = f"Phase of E{'xyz'[strongest]}", PHASE, np.angle(field[..., strongest], deg=True)
        colours = PHASE_COLOURS
    else:
        total = np.linalg.norm(field, axis=-1)
        title, quantity, values = "Electric field", _LEVEL, decibels(total, np.nanmax(total))
        colours = {"cmap": LEVEL_MAP, "clim": (-range_db, 0), "clabel": _LEVEL.label}
    image = styled(
        hv.Image((x, y, values), axes, quantity, rtol=1e-3), **colour_bar(**colours), **hover(*axes, quantity)
    )
    limits = square_limits(np.array([[x[0], y[0]], [x[-1], y[-1]]]), margin=0)
    return figure([image], titled(f"{title} of {own['port'].item()}", plane), **limits)


@of_one_tone
def plot_fit(result: xr.Dataset, *, port: str | None = None) -> hv.Layout:
    """Plot what a method recorded of its fit: its errors or damping, the convergence, the starts or the coefficients.

    Parameters
    ----------
    result
        From `transform`.
    port
        The one whose starts or coefficients are shown. The default is the first.

    Returns
    -------
    holoviews.Layout
        The plots that apply to the result's method.

    Examples
    --------
    >>> uavlab_widgets.plot_fit(result)[0].get(0).kdims[1].label
    'error against the samples (dB)'
    """
    require(result, "source_moment", "transform")
    if not (figures := fit_figures(result, port)):
        raise UavlabError(f"the {about(result).method} method records nothing of its fit to plot")
    return side_by_side(figures)


def fit_figures(result: xr.Dataset, port: str | None) -> list[hv.Overlay]:
    """The plots of `plot_fit`, which may be none."""
    own = one_port(result, port)
    of_all = {"validation_db": _validation, "convergence_db": _convergence}
    if result.sizes.get("level") == 1:  # a learned prior leaves no damping to choose
        of_all["validation_db"] = _errors_by_port
    of_one = {"start_cost_db": _starts, "coefficient": _coefficients}
    return [draw(result) for name, draw in of_all.items() if name in result] + [
        draw(own) for name, draw in of_one.items() if name in result
    ]


def _each_port(values: xr.DataArray, x: np.ndarray, axes: list[hv.Dimension]) -> hv.Path:
    curves = np.atleast_2d(values.transpose("port", ...).values if "port" in values.dims else values.values)
    lines = [
        {axes[0].name: x, axes[1].name: curve, "port": str(port)}
        for port, curve in zip(np.atleast_1d(values["port"].values), curves, strict=True)
    ]
    bundle = hv.Path(lines, axes, "port", label="each port")
    return styled(bundle, color=COLOURS[0], alpha=0.6, show_legend=True, **hover("port"))


def _validation(result: xr.Dataset) -> hv.Overlay:
    axes = [
        hv.Dimension("damping", label="damping, against the largest eigenvalue"),
        hv.Dimension("validation_db", label="error on stretches left out (dB)"),
    ]
    errors, damping = result["validation_db"], about(result).regularisation
    used = hv.Curve(([damping, damping], [errors.min().item(), errors.max().item()]), *axes, label="damping used")
    layers = [_each_port(errors, result["level"].values, axes), styled(used, color=COLOURS[1])]
    return figure(layers, titled("Choice of regularisation", result), logx=True)


def _errors_by_port(result: xr.Dataset) -> hv.Overlay:
    axes = [hv.Dimension("port"), hv.Dimension("error_db", label="error against the samples (dB)")]
    ports, layers = np.atleast_1d(result["port"].values).astype(str), []
    labels = {"prediction_error_db": "on stretches left out", "residual_db": "on the fitted samples"}
    for colour, (name, label) in zip(COLOURS, labels.items(), strict=False):
        points = hv.Points((ports, np.atleast_1d(result[name].values)), axes, label=label)
        layers.append(styled(points, size=8, color=colour, **hover(*axes)))
    return figure(layers, titled("Fit of each port", result), xrotation=90, padding=0.1)


def _convergence(result: xr.Dataset) -> hv.Overlay:
    axes = [hv.Dimension("iteration"), hv.Dimension("misfit_db", label="misfit against the samples (dB)")]
    curves = _each_port(result["convergence_db"], np.arange(result.sizes["iteration"]), axes)
    return figure([curves], titled("Convergence", result))


def _starts(own: xr.Dataset) -> hv.Overlay:
    """Where each start of a phase retrieval ended. Points low on the right are rivals of the best."""
    axes = [
        hv.Dimension("distance_db", label="difference from the best field (dB)"),
        hv.Dimension("cost_db", label="cost above the best (dB)"),
    ]
    points = hv.Points((np.maximum(own["start_distance_db"].values, -60), own["start_cost_db"].values), axes)
    return figure([styled(points, size=9, alpha=0.6, color=COLOURS[0], **hover(*axes))], titled("Starts", own))


def _coefficients(own: xr.Dataset) -> hv.Overlay:
    """The model-based method's factor for each antenna, against that of the median."""
    factors = own["coefficient"].values
    factors = factors / np.median(np.abs(factors)) * np.exp(-1j * np.angle(factors.sum()))
    axes = [PHASE, hv.Dimension("coefficient_db", label="level (dB)")]
    columns = np.angle(factors, deg=True), decibels(factors), own["antenna"].values.astype(str)
    layers = [styled(hv.Points(columns, axes, "antenna"), size=8, color=COLOURS[0], **hover("antenna", *axes))]
    if len(factors) <= 20:
        layers.append(
            styled(hv.Labels(columns, axes, "antenna"), text_font_size="8pt", text_color=INK, text_baseline="bottom")
        )
    return figure(layers, titled(f"Coefficients of {own['port'].item()}", own), padding=0.2)
