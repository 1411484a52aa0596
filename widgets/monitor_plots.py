"""A scan in three dimensions, as far as it has been flown."""

import math

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, Span

from .style import COLOURS, add_legend, blank_figure, level_scale, projection

_MOST_POINTS = 12_000
_GAP = "#d62728"


class ScanPlots:
    """The planned and the flown track of `uavlab.scan_coverage`, and the level against time.

    `show` moves the data within the figures, so that a replay does not flicker.
    """

    def __init__(self) -> None:
        names = {
            "flown": "x y level",
            "planned": "x y",
            "gaps": "x y",
            "drone": "x y",
            "frame": "xs ys",
            "labels": "x y text",
            "levels": "time level",
        }
        self._sources = {
            name: ColumnDataSource({column: [] for column in columns.split()}) for name, columns in names.items()
        }
        self.track = blank_figure("Track", "", "", width=700, height=480, match_aspect=True)
        self.track.axis.visible = self.track.grid.visible = False
        self._mapper = level_scale(self.track, -1, 0, "level (dB)")
        self._mapper.nan_color = COLOURS[0]  # a track with no recording
        colour = {"field": "level", "transform": self._mapper}
        flown = self.track.scatter("x", "y", source=self._sources["flown"], size=5, line_color=None, fill_color=colour)
        self.track.multi_line("xs", "ys", source=self._sources["frame"], color="#8a9299", level="underlay")
        self.track.text(
            "x",
            "y",
            "text",
            source=self._sources["labels"],
            text_font_size="12px",
            text_color="#555",
            text_align="center",
            text_baseline="top",
            y_offset=6,
            background_fill_color="white",
            background_fill_alpha=0.85,
            level="overlay",
        )
        planned = self.track.line("x", "y", source=self._sources["planned"], color="#b5bcc3", level="underlay")
        gaps = self.track.scatter("x", "y", source=self._sources["gaps"], marker="x", size=8, line_width=2, color=_GAP)
        drone = self.track.scatter("x", "y", source=self._sources["drone"], marker="triangle", size=14, color="black")
        items = [("planned", [planned]), ("flown", [flown]), ("gap", [gaps]), ("drone", [drone])]
        self._entries = add_legend(self.track, items).legend.items
        self.history = blank_figure("Level", "time into the flight (s)", "level (dB)", width=700, height=130)
        self.history.line("time", "level", source=self._sources["levels"], color=COLOURS[0])
        self._now = Span(location=0, dimension="height", line_color="black")
        self.history.add_layout(self._now)

    def show(self, port: xr.Dataset, until_s: float, azimuth_deg: float, elevation_deg: float) -> None:
        """One port of a scan up to a time, seen from a direction."""
        view = projection(azimuth_deg, elevation_deg)[:, :2]
        thin = slice(None, None, math.ceil(port.sizes["sample"] / _MOST_POINTS))
        times, positions, levels = (port[name].values[thin] for name in ("time_s", "position_m", "level_db"))
        flown = times <= until_s
        points = {
            "flown": positions[flown],
            "planned": port["planned_m"].values,
            "gaps": port["gap_m"].values[port["gap_since_s"].values <= until_s],
            "drone": positions[flown][-1:],
        }
        for name, each in points.items():
            self._sources[name].data = dict(zip("xy", (each @ view).T, strict=True)) | (
                {"level": levels[flown]} if name == "flown" else {}
            )
        for entry in self._entries:
            entry.visible = len(entry.renderers[0].data_source.data["x"]) > 0

        everything = np.vstack([positions, points["planned"]])
        low, size = everything.min(0), np.ptp(everything, axis=0)
        ends = low + np.diag(size)
        lines = np.stack([np.tile(low, (3, 1)), ends], 1) @ view
        self._sources["frame"].data = {"xs": lines[..., 0].tolist(), "ys": lines[..., 1].tolist()}
        texts = [
            f"{name} {low[axis]:.1f} to {ends[axis, axis]:.1f} m" for axis, name in enumerate(("east", "north", "up"))
        ]
        self._sources["labels"].data = {"x": lines[:, 1, 0], "y": lines[:, 1, 1], "text": texts}
        self._sources["levels"].data = {"time": times, "level": levels}
        has_levels = bool(np.isfinite(levels).any())
        self.history.visible = self.track.right[0].visible = has_levels
        top = float(np.nanmax(np.r_[levels, -300]))
        self._mapper.update(low=top - 30, high=top)
        self._now.location = until_s
        shown = f"Track and level at {port['port'].item()}" if has_levels else "Track"
        self.track.title.text = f"{shown}, after {until_s:.0f} s"
