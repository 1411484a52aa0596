"""What self-calibration has corrected, and what limits the pattern that is left."""

import holoviews as hv
import numpy as np
import xarray as xr

from uavlab.reporting import UavlabError
from uavlab.self_calibration.report import was_calibrated

from ..style import COLOURS, INK, RANGE_DB
from .figures import PALETTE, as_text, each_port, figure, hover, of_one_tone, require, side_by_side, styled, titled

_TIME = hv.Dimension("time_s", label="time in the recording (s)")
_BY_FLIGHT = {
    "yaw_error_deg": ("Error of the logged yaw", "logged less true (°)"),
    "transmitter_level_db": ("Drift of the transmitter", "level (dB)"),
}
_BY_PORT = {
    "receiver_drift_deg": ("Phase drift of each receiver", "last less first (°)"),
    "receiver_drift_db": ("Gain drift of each receiver", "last less first (dB)"),
    "saturation_db": ("Soft saturation", "loss at the peak (dB)"),
}


@of_one_tone
def plot_error_budget(result: xr.Dataset, *, port: str | None = None) -> hv.Overlay:
    """Plot what each cause adds to the pattern's error, the largest on top, with a dot for each port.

    Parameters
    ----------
    result
        From `transform` with `uncertainty=True`.
    port
        The one whose budget the bars show. The default is the median of the ports.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> with_bars = uavlab.transform("array4-faults", directions=[[0, 0]], self_calibration=False, uncertainty=True)
    >>> len(uavlab_widgets.plot_error_budget(with_bars).get(0)) == with_bars.sizes["cause"]
    True
    """
    require(result, "error_budget_db", "transform with uncertainty=True")
    causes, ports = result["cause"].values.astype(str), np.atleast_1d(result["port"].values).astype(str)
    budget_db = result["error_budget_db"].transpose(..., "cause").values.reshape(len(ports), -1)
    own_db = np.median(budget_db, 0) if port is None else each_port(result, port)[0]["error_budget_db"].values
    top_db = 5 * float(np.ceil(np.nanmax(budget_db) / 5 + 0.2))
    floor_db, order = top_db - RANGE_DB, np.argsort(own_db)
    error, rank = hv.Dimension("error_db", label="RMS error against the peak (dB)"), hv.Dimension("rank")
    ranks, names = np.arange(len(causes)), [as_text(cause.replace("_", " ")) for cause in causes[order]]
    ends = own_db[order].clip(floor_db), ranks, np.full(len(ranks), floor_db), ranks, names
    label = as_text(port or ("median port" if len(ports) > 1 else ports[0]))
    bars = hv.Segments(ends, [error, rank, "floor_db", "rank_end"], "cause", label=label)
    each = budget_db[:, order].ravel(), np.tile(ranks, len(ports)), ports.repeat(len(ranks)), names * len(ports)
    dots = hv.Points(each, [error, rank], ["port", "cause"], label="each port")
    layers = [
        styled(bars, color=COLOURS[5], line_width=14, show_legend=True),
        styled(dots, color=INK, size=5, alpha=0.7, **hover("port", "cause", error)),
    ]
    axes = {"xlim": (floor_db, top_db), "ylim": (-0.7, len(ranks) - 0.3), "yticks": list(enumerate(names))}
    return figure(layers, titled("Error by cause", result), labelled=["x"], **axes)


@of_one_tone
def plot_corrections(result: xr.Dataset) -> hv.Layout:
    """Plot the yaw, the transmitter's level, the receivers and each flight's position, where they were corrected.

    Parameters
    ----------
    result
        From `transform`, with self-calibration.

    Returns
    -------
    holoviews.Layout
        A plot for each correction that varies along a flight or between the ports, or a note that none does.

    Examples
    --------
    >>> len(uavlab_widgets.plot_corrections(result)) > 0
    True
    """
    if "yaw_offset_deg" not in result:
        raise UavlabError("this result was made without self-calibration")
    is_steady = "No correction varies along a flight or between the ports"
    note = hv.Text(0, 0, is_steady if was_calibrated(result) else "This result was made without self-calibration")
    return side_by_side(
        correction_figures(result)
        or [figure([note], "Corrections", height=120, xaxis=None, yaxis=None, show_grid=False)]
    )


def correction_figures(result: xr.Dataset) -> list[hv.Overlay]:
    """The plots of `plot_corrections`, which may be none."""
    if "position_correction_m" not in result:
        return []
    flights = {name: result.isel(tick=result["tick_flight"].values == name) for name in result["flight"].values}
    figures = []
    for name, (title, label) in _BY_FLIGHT.items():
        if result[name].any():
            curves = {flight: (own["tick_s"].values, own[name].values) for flight, own in flights.items()}
            figures.append(_against_time(titled(title, result), hv.Dimension(name, label=label), curves))
    for name, (title, label) in _BY_PORT.items():
        if result[name].fillna(0).any():
            figures.append(_by_port(titled(title, result), hv.Dimension(name, label=label), result[name]))
    shift = hv.Dimension("shift_cm", label="true less logged (cm)")
    for flight, own in flights.items():
        if own["position_correction_m"].any():
            shifts_cm = 100 * own["position_correction_m"].values.T
            curves = {
                axis: (own["tick_s"].values, shifts_cm[index]) for index, axis in enumerate(("east", "north", "up"))
            }
            figures.append(_against_time(titled(f"Correction of the position, {flight}", result), shift, curves))
    return figures


def _against_time(title: str, quantity: hv.Dimension, curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> hv.Overlay:
    layers = [
        styled(
            hv.Curve(points, _TIME, quantity, label=as_text(name)),
            color=PALETTE,
            line_width=1.3,
            **hover(_TIME, quantity),
        )
        for name, points in curves.items()
    ]
    return figure(layers, title, height=270)


def _by_port(title: str, quantity: hv.Dimension, values: xr.DataArray) -> hv.Overlay:
    ports = [as_text(port) for port in np.atleast_1d(values["port"].values)]
    bars = hv.Bars((ports, np.nan_to_num(np.atleast_1d(values.values))), "port", quantity)
    layer = styled(bars, color=COLOURS[0], line_alpha=0, **hover("port", quantity))
    axis = {"xaxis": "bare"} if len(ports) > 40 else {"xrotation": 90 if len(ports) > 10 else 0}
    return figure([layer], title, height=270, **axis)
