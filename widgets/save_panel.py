"""The buttons that save what a viewer shows, under names that say what each file holds."""

import io
import re
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import panel as pn

import uavlab
from uavlab.formats.files import scratch_folder
from uavlab.formats.table import write_table
from uavlab.metadata import about
from uavlab.reporting import Progress

from .canvas import Canvas
from .fields import CONTROL, caption
from .plots.saving import save_figure, title_of
from .view import View

Write = Callable[[Path, Progress], Any]
Perform = Callable[[Callable[[Progress], io.BytesIO], str], Awaitable[io.BytesIO]]
"""Does some work, of which it shows the name, apart from the page."""
_ALL_FIGURES = "All figures"
_FORMATS = {"SVG": "svg", "PNG": "png", "PDF": "pdf", "CSV of the plotted points": "csv"}


class SavePanel:
    """The `page` of buttons for the view that `canvas` shows."""

    def __init__(self, canvas: Canvas, perform: Perform) -> None:
        self._canvas, self._perform, self._view = canvas, perform, View()
        self.page = pn.Column(caption("Save"), margin=0)
        self.result = self.add("Save the result", lambda: f"{self._kind()}.nc", self._write_result)
        self.data = self.add("Save this view's data", lambda: f"{self._view.subject}.nc", self._write_data)
        self.table = self.add("Save this table", lambda: f"{self._view.subject}_table.csv", self._write_table)
        self.figure = self.add("Save this figure", self._figure_name, self._write_figure)
        self.choice = pn.widgets.Select(label="Figure", options=[_ALL_FIGURES], width=125, margin=(0, 0, 3, 10))
        self.format = pn.widgets.Select(label="Format", options=_FORMATS, width=100, margin=(0, 0, 3, 5))
        self.page.append(pn.Row(self.choice, self.format, visible=self.figure.param.visible))

    def add(self, label: str, ending: Callable[[], str], write: Write) -> pn.widgets.FileDownload:
        """A button for the file that `write` makes. Its name is the campaign, the frequency and the `ending`."""

        async def made() -> io.BytesIO:
            button.filename = name = self._file_name(ending())
            return await self._perform(partial(_contents, name, write), f"Writing {name}")

        button = pn.widgets.FileDownload(callback=made, filename="uavlab", label=label, **CONTROL)
        self.page.append(button)
        return button

    def show(self, view: View) -> None:
        """Offer what this view has."""
        self._view = view
        self.result.visible = view.result is not None
        self.data.visible = view.data is not None and view.data is not view.result
        self.table.visible = view.table is not None or bool(view.plots)
        self.figure.visible = bool(view.plots)
        self.choice.options = [_ALL_FIGURES, *(f"Figure {number}" for number in range(1, len(view.plots) + 1))]

    def allow(self, is_allowed: bool) -> None:
        for button in self.page.select(pn.widgets.FileDownload):
            button.disabled = not is_allowed

    def _file_name(self, ending: str) -> str:
        assert self._view.result is not None
        made, parts = about(self._view.result), []
        if made.campaign:
            parts.append(f"{made.campaign}-simulated" if made.is_simulated else made.campaign)
        if len(made.frequencies_hz) == 1:
            parts.append(f"{made.frequencies_hz[0] / 1e6:g}MHz")
        return re.sub(r"[^\w.+-]+", "-", "_".join([*parts, ending])).lstrip(".-_")

    def _kind(self) -> str:
        assert self._view.result is not None
        return "beam" if "beam_weight" in self._view.result else about(self._view.result).kind or "pattern"

    def _chosen(self, figures: list[Any]) -> list[Any]:
        number = self.choice.options.index(self.choice.value)
        return figures[number - 1 : number] if number else figures

    def _figure_name(self) -> str:
        figures = self._chosen(self._canvas.figures)
        title = re.split(r" \(simulated\)|;", title_of(figures[0]))[0]
        return f"{self._view.subject}{f'_{title}' if len(figures) == 1 else ''}.{self.format.value}"

    def _write_result(self, path: Path, _progress: Progress) -> None:
        assert self._view.result is not None
        uavlab.save(self._view.result, path)

    def _write_data(self, path: Path, _progress: Progress) -> None:
        assert self._view.data is not None
        uavlab.save(self._view.data, path)

    def _write_table(self, path: Path, _progress: Progress) -> None:
        """The table of a view that shows none is that of its first plot."""
        if self._view.table is None:
            save_figure(self._canvas.figures[0], path)
        else:
            write_table(path, {str(name): column.to_numpy() for name, column in self._view.table.items()})

    def _write_figure(self, path: Path, _progress: Progress) -> None:
        """A picture is made from Bokeh's own models, which hold the zoom and know which curves are muted."""
        save_figure(self._chosen(self._canvas.figures if path.suffix == ".csv" else self._canvas.drawn), path)


def _contents(name: str, write: Write, progress: Progress) -> io.BytesIO:
    with scratch_folder() as folder:
        write(folder / name, progress)
        return io.BytesIO((folder / name).read_bytes())
