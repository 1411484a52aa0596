"""Plots of flight quality, beam maps and offsets."""

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, FactorRange, HoverTool
from bokeh.plotting import figure
from bokeh.transform import dodge

from .style import COLOURS, add_legend, blank_figure, colour_scale, level_scale, square_ranges


def quality_plot(review: xr.Dataset) -> figure:
    """How far roll, pitch and yaw strayed from their means on each flight."""
    flights = [str(name) for name in review["flight"].values]
    title = "Flight quality: RMS (solid) and largest (pale) deviation of attitude"
    plot = blank_figure(title, "", "deviation (°)", width=740, height=150, x_range=FactorRange(*flights))
    items = []
    for index, angle in enumerate(review["angle"].values):
        own = review[["attitude_rms_deg", "attitude_max_deg"]].sel(angle=angle)
        source = ColumnDataSource({"flight": flights} | {name: values.values for name, values in own.items()})
        bars = {"x": dodge("flight", 0.25 * (index - 1), plot.x_range), "width": 0.22, "color": COLOURS[index]}
        plot.vbar(top="attitude_max_deg", source=source, alpha=0.3, **bars)
        items.append((str(angle), [plot.vbar(top="attitude_rms_deg", source=source, **bars)]))
    add_legend(plot, items, "right")
    plot.xaxis.major_label_orientation = 0.5 if len(flights) > 5 else 0
    plot.y_range.start, plot.xgrid.visible = 0, False
    return plot


def beam_map_plots(port: xr.Dataset) -> list[figure]:
    """One port of a `beam_map`: its level, the scatter and count in each cell, and the polarisation's condition."""
    is_gain = bool(port["gain_dbi"].notnull().any())
    layers = {
        "Active element gain" if is_gain else "Co-polar level": (
            port["gain_dbi" if is_gain else "level_db"],
            "dBi" if is_gain else "dB",
        ),
        "Scatter in each cell": (port["scatter_db"], "dB"),
        "Samples in each cell": (port["count"].where(port["count"] > 0), "count"),
        "Condition of the two polarisations": (port["condition"].clip(max=10), "10 is too poor to solve"),
    }
    edge, plots = float(port["u"][-1] + (port["u"][1] - port["u"][0]) / 2), []
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    for title, (values, label) in layers.items():
        plot = blank_figure(title, "u", "v", x_range=(-1, 1), y_range=(-1, 1))
        known = values.values[np.isfinite(values.values)]
        low, high = (known.min(), known.max() + 1e-6) if len(known) else (0, 1)
        mapper = level_scale(plot, 1 if title.startswith("Condition") else low, high, label)
        plot.image([values.values.astype(np.float32)], x=-edge, y=-edge, dw=2 * edge, dh=2 * edge, color_mapper=mapper)
        plot.line(circle.real, circle.imag, color="#8a9299")
        plots.append(plot)
    return plots


def offset_map(offsets: xr.Dataset) -> figure:
    """Clusters or elements in their nominal places, coloured by height offset, with their horizontal offsets."""
    by = offsets.attrs["by"]
    places = offsets["nominal_m"].values[:, :2]
    shifts = np.nan_to_num(np.column_stack([offsets["dx_m"], offsets["dy_m"]]))
    span = max(np.ptp(places, axis=0).max(), 1.0)
    zoom = int(np.clip(span / 6 / max(np.abs(shifts).max(), 1e-9), 1, 20))
    ends = places + zoom * shifts
    ranges = square_ranges(np.vstack([places - span / 12, places + span / 12, ends]))
    plot = blank_figure(f"Offsets; lines show horizontal ones × {zoom}", "east (m)", "north (m)", **ranges)
    columns = {
        "x": places[:, 0],
        "y": places[:, 1],
        "x1": ends[:, 0],
        "y1": ends[:, 1],
        "name": list(offsets[by].values),
    }
    source = ColumnDataSource(columns | {axis: offsets[axis].values for axis in ("dx_m", "dy_m", "dz_m")})
    limit = max(0.05, float(abs(offsets["dz_m"]).fillna(0).max()))
    mapper = colour_scale(plot, "RdBu_r", -limit, limit, title="height offset (m)", nan_colour="#c8ccd0")
    size = 30 if len(places) < 10 else 10
    marks = plot.scatter(
        "x", "y", source=source, size=size, line_color="#555", fill_color={"field": "dz_m", "transform": mapper}
    )
    plot.segment("x", "y", "x1", "y1", source=source, color="black", line_width=2)
    if len(places) < 10:
        plot.text("x", "y", "name", source=source, y_offset=-18, text_align="center", text_font_size="12px")
    plot.add_tools(
        HoverTool(renderers=[marks], tooltips=[(by, "@name"), ("offset", "@dx_m{0.000}, @dy_m{0.000}, @dz_m{0.000} m")])
    )
    return plot


def offset_fit_plot(offsets: xr.Dataset, trace: str, frequency_hz: float) -> figure:
    """One cluster's or element's phase against the reference, beside what the fitted offset gives."""
    own = (
        offsets[["phase_deg", "fitted_deg", "track", "along_deg"]]
        .sel(trace=trace)
        .isel(point=offsets["track_hz"].values == frequency_hz)
    )
    title = (
        f"Phase error of {'element' if offsets.attrs['by'] == 'element' else 'cluster'} "
        f"{trace} at {frequency_hz / 1e6:g} MHz"
    )
    plot = blank_figure(title, "angle along the track (°)", "measured minus simulated (°)", width=345, height=300)
    items, fits = [], []
    for slot, name in enumerate(dict.fromkeys(own["track"].values)):
        track = own.isel(point=own["track"].values == name)
        colour = COLOURS[slot % len(COLOURS)]
        items.append(
            (str(name), [plot.scatter(track["along_deg"].values, track["phase_deg"].values, size=4, color=colour)])
        )
        fits.append(plot.line(track["along_deg"].values, track["fitted_deg"].values, color="black", line_dash="dashed"))
    add_legend(plot, [*items, ("fitted", fits)], columns=3)
    return plot
