"""The viewers of far-field flights: the synoptic review, and offsets."""

from typing import Any

import numpy as np
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.jobs.tables import offsets_table
from uavlab.metadata import about
from uavlab.reporting import Progress

from . import verdicts
from .canvas import OnClick
from .library import computed
from .markup import heading, scrolling
from .plots.figures import require
from .plots.reviews import (
    band_names,
    cell_caption,
    cell_figures,
    cell_places,
    first_fault,
    plot_synoptic,
    station_figures,
    with_frame_on,
)
from .plots.spectra import gain_figure
from .plots.stations import most_moved, plot_attitude, plot_offset_fit, plot_offsets, port_near, with_ring_on
from .report import cluster_offsets, faults, offsets_html, save_report
from .view import View, call
from .viewer import CampaignViewer


class ReviewViewer(CampaignViewer):
    """Findings, the synoptic with each element's cuts, the station's map and the flights' quality.

    A `result` of `uavlab.review` is shown at once. Without one the viewer waits for Run.
    """

    job, opens, preferred = "review", ("review",), "clusters48"
    port = param.Selector(label="Port; or click a cell or an antenna")
    frequency = param.Selector(label="Frequency")
    quantity = param.Selector(
        objects={"RMS discrepancy": "rms_db", "Relative gain": "relative_gain_db"}, label="Colour"
    )
    ports = param.ListSelector(default=[], objects=[], label="Overlay ports")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_controls(pn.widgets.Select, "port", "frequency", "quantity")
        self._add_controls(pn.widgets.MultiChoice, "ports")
        self._saving.add("Save a report", lambda: "review.html", lambda path, _: save_report(self.result, path))
        if result is not None:
            self._present(result, result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return computed(uavlab.review, campaign, progress)

    def _accept(self, result: xr.Dataset) -> None:
        require(result, "fault", "review")
        self.result = result
        self._verdict = heading(result, *verdicts.of_review(result)) + faults(result, height=165)
        self._bands = dict(zip(band_names(result), result["frequency_hz"].values.tolist(), strict=True))
        by_cell = result[["rms_db", "relative_gain_db", "gain_dbi", "fault", "evidence"]]
        self._table = by_cell.to_dataframe(["port", "frequency_hz"]).reset_index()
        self._overviews: dict[tuple[str, float], tuple[Any, list[Any]]] = {}
        """By quantity and frequency, the synoptic and the station's map. Another port only moves their marks."""
        self._offsets, self._attitude = cluster_offsets(result), plot_attitude(result)
        for name in ("port", "ports"):
            self._offer(name, result["port"].values)
        self._offer("frequency", self._bands)
        self.port, self.frequency = first_fault(result), list(self._bands)[-1]

    def _code(self) -> list[str]:
        return [f"result = {call('review', 'campaign')}"]

    def _view(self, _progress: Progress) -> View:
        review, port, frequency_hz = self.result, self.port, self._bands[self.frequency]
        cell: dict[str, Any] = {"port": port, "frequency_hz": frequency_hz}
        others = [name for name in self.ports if name != port]
        if (key := (self.quantity, frequency_hz)) not in self._overviews:
            synoptic = plot_synoptic(review, self.quantity, **cell)
            self._overviews[key] = synoptic, station_figures(review, port, frequency_hz, [self.quantity])
        synoptic, maps = self._overviews[key]
        maps = [with_ring_on(each, review, port) for each in maps]
        cuts = cell_figures(review.sel(port=[port, *others]), port, frequency_hz, others)
        plots = [with_frame_on(synoptic, review, port, frequency_hz), *cuts]
        clicks: dict[int, OnClick] = {0: self._select_cell}
        if maps:
            clicks[len(plots)] = self._select_antenna
        plots += maps
        if len(self._bands) > 1:
            plots.append(gain_figure(review, [port, *others]))
        return View(
            [*plots, self._attitude],
            review,
            "result",
            call("plot_synoptic", "result", repr(self.quantity), **cell),
            above=cell_caption(review, port, frequency_hz),
            below=self._offsets,
            wide=1,
            on_click=clicks,
            table=self._table,
            result=review,
            subject=f"review_{port}",
        )

    def _select_cell(self, x: float, y: float) -> None:
        across, up, *_ = cell_places(self.result)
        for port, band in np.argwhere((np.abs(across - x) <= 0.5) & (np.abs(up - y) <= 0.5))[:1]:
            self.param.update(port=str(self.result["port"].values[port]), frequency=list(self._bands)[band])

    def _select_antenna(self, east_m: float, north_m: float) -> None:
        self.port = port_near(self.result, east_m, north_m)


class OffsetsViewer(CampaignViewer):
    """The offsets of clusters, elements or the drone, and the phases that they explain.

    A `result` of `uavlab.offsets` is shown at once. Without one the viewer waits for Run.
    """

    job, opens, preferred = "review", ("offsets",), "clusters48"
    by = param.Selector(objects={"Clusters": "cluster", "Elements": "element", "The drone": "drone"}, label="Move")
    trace = param.Selector(label="Show the phase of")
    frequency = param.Selector(label="Frequency")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_inputs(pn.widgets.Select, "by")
        self._add_controls(pn.widgets.Select, "trace", "frequency")
        if result is not None:
            self._present(result, result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return computed(uavlab.offsets, campaign, progress, by=self.by)

    def _accept(self, result: xr.Dataset) -> None:
        require(result, "fitted_deg", "offsets")
        self.result, self._verdict = result, heading(result, *verdicts.of_offsets(result))
        self._bands = {f"{each / 1e6:g} MHz": each for each in sorted(set(result["track_hz"].values.tolist()))[::-1]}
        self._offer("frequency", self._bands)
        self._offer("trace", result["trace"].values)
        self.by, self.trace = about(result).offsets_by, most_moved(result)

    def _code(self) -> list[str]:
        return [f"result = {call('offsets', 'campaign', by=about(self.result).offsets_by)}"]

    def _view(self, _progress: Progress) -> View:
        result, shown = self.result, {"trace": self.trace, "frequency_hz": self._bands[self.frequency]}
        return View(
            [plot_offset_fit(result, **shown), *([plot_offsets(result)] if "nominal_m" in result else [])],
            result,
            "result",
            call("plot_offset_fit", "result", **shown),
            below=scrolling(offsets_html(result)),
            table=offsets_table(result),
            result=result,
            subject=f"offsets_by_{about(result).offsets_by}",
            on_click={1: self._select_at},
        )

    def _select_at(self, east_m: float, north_m: float) -> None:
        nearest = np.linalg.norm(self.result["nominal_m"].values[:, :2] - [east_m, north_m], axis=1).argmin()
        if (name := str(self.result[about(self.result).offsets_by].values[nearest])) in self.param.trace.objects:
            self.trace = name
