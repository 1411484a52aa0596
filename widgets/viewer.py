"""What every viewer shares: a campaign, a Run button, progress, problems in plain words, and the data behind a view."""

import asyncio
import html
import io
import os
import tempfile
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike, load_catalogued
from uavlab.reporting import Progress, log

from .markup import ERROR, TABLE_STYLE, code_block, notice

CONTROL_WIDTH = 230
MOST_PLOTS = 10


class _CancelledError(Exception):
    pass


class _Page(pn.Row):
    """In a notebook, a plot that is drawn later takes its style from Jupyter's server, and not from the internet."""

    def _get_model(self, doc: Any, root: Any = None, parent: Any = None, comm: Any = None) -> Any:
        model = super()._get_model(doc, root, parent, comm)
        if comm is not None:
            prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX", "/")
            doc.template_variables["dist_url"] = f"{prefix}panel-preview/static/extensions/panel/"
        return model


@dataclass
class View:
    """Bokeh `plots` between some HTML `above` and `below`, with the `data` that they show.

    `code` is the Python that makes `data`, once the lines of the viewer's `_code` have run.
    """

    plots: list[Any] = field(default_factory=list)
    data: xr.Dataset | None = None
    code: str = ""
    above: str = ""
    below: str = ""


def call(function: str, *arguments: str, **keywords: Any) -> str:
    """A call of one of uavlab's functions as source code. Keywords that are None are left out."""
    named = [f"{name}={value!r}" for name, value in keywords.items() if value is not None]
    return f"uavlab.{function}({', '.join([*arguments, *named])})"


class CampaignViewer(pn.viewable.Viewer):
    """A page of controls and plots. A subclass says how to `_compute` a result, `_accept` it, and make its `_view`.

    Given a `campaign`, the viewer stays with it. Otherwise it offers the catalog, and nothing else.
    """

    job = "phase"
    """What a catalogued campaign must suit to be offered."""
    preferred = "array16"
    campaign = param.Selector(label="Campaign")
    busy = param.Boolean(default=False)

    def __init__(self, campaign: CampaignLike | None = None, **params: Any) -> None:
        super().__init__(**params)
        self._given = None if campaign is None else uavlab.load_campaign(campaign)
        names = (
            [self._given.title]
            if self._given
            else [each.name for each in uavlab.list_catalog() if self.job in each.jobs]
        )
        self.param.campaign.objects = names
        self.campaign = self.preferred if self.preferred in names else names[0]
        self._source = str(self._given.path) if self._given else self.campaign
        self._cancel, self._stage = threading.Event(), ("", 0.0)
        self._shown, self._drawing = View(), 0
        self._inputs: dict[str, pn.widgets.Widget] = {}
        self._controls: dict[str, Any] = {}
        self._wanted: dict[str, str] = {}

        self._status = pn.pane.HTML(width=CONTROL_WIDTH, margin=(0, 10))
        self._bar = pn.indicators.Progress(value=0, max=100, width=CONTROL_WIDTH, visible=self.param.busy)
        self._problem, self._heading = (
            pn.pane.HTML(text, sizing_mode="stretch_width") for text in ("", "Choose a campaign and press Run.")
        )
        self._above, self._below, self._python = (
            pn.pane.HTML(stylesheets=[TABLE_STYLE], max_width=900) for _ in range(3)
        )
        self._panes = [pn.pane.Bokeh(visible=False) for _ in range(MOST_PLOTS)]
        self._results = pn.Column(
            self._above, pn.FlexBox(*self._panes), self._below, self._python, visible=False, sizing_mode="stretch_width"
        )
        self._download = pn.widgets.FileDownload(
            callback=self._data_file, filename="view.nc", label="Download this view's data", width=CONTROL_WIDTH
        )
        self._extras: list[pn.widgets.Widget] = [self._download]
        self._add_inputs(pn.widgets.Select, "campaign")

    def __panel__(self) -> pn.viewable.Viewable:
        run = pn.widgets.Button(label="Run", color="primary", on_click=self.run, disabled=self.param.busy, width=105)
        cancel = pn.widgets.Button(label="Cancel", on_click=self.cancel, disabled=self.param.busy.rx.not_(), width=105)
        of_the_view = pn.Column(
            *(each for each in self._controls.values() if each is not None),
            *self._extras,
            visible=self._results.param.visible,
        )
        return _Page(
            pn.Column(
                *self._inputs.values(),
                pn.Row(run, cancel),
                self._bar,
                self._status,
                of_the_view,
                width=CONTROL_WIDTH + 20,
            ),
            pn.Column(self._problem, self._heading, self._results, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )

    async def run(self, _event: object = None) -> None:
        """Compute on a thread, so that the page and its Cancel button stay alive."""
        if self.busy:
            return
        self.busy, self._problem.object = True, ""
        if not self._results.visible:
            self._heading.object = ""  # the prompt to press Run
        self._cancel.clear()
        self._stage = ("Loading the campaign", 0.0)
        try:
            work = asyncio.ensure_future(asyncio.to_thread(self._work))
            while not work.done():
                self._status.object = html.escape(self._stage[0])
                self._bar.value = round(100 * self._stage[1]) or -1
                await asyncio.wait([work], timeout=0.2)
            self._take(work.result())
            self._source = self._source if self._given else self.campaign
            await self._draw_apart()
            self._status.object = "Done"
        except _CancelledError:
            self._status.object = "Cancelled"
        except Exception as error:
            self._status.object, self._heading.object, self._results.visible = "Failed", "", False
            self._problem.object = _explained(error)
        finally:
            self.busy = False

    def cancel(self, _event: object = None) -> None:
        """Stop the work at its next report of progress."""
        self._cancel.set()

    @property
    def settings(self) -> dict[str, str]:
        """The value of every control, as text."""
        return {name: _as_text(getattr(self, name)) for name in (*self._inputs, *self._controls)}

    def restore(self, settings: Mapping[str, str]) -> None:
        """Apply `settings`, as from a URL. Some wait for the result of Run. Those that fit nothing are dropped."""
        self._wanted = {name: text for name, text in settings.items() if name in self.settings}
        self._apply(self._inputs)

    def python(self) -> str:
        """Code that reproduces the current view's data."""
        lines = ["import uavlab", "", f"campaign = {call('load_campaign', repr(self._source))}", *self._code()]
        return "\n".join([*lines, f"data = {self._shown.code}"])

    def _add_inputs(self, kind: Any, *names: str) -> None:
        """Controls of the computation, which wait for Run."""
        self._inputs |= {
            name: kind.from_param(self.param[name], width=CONTROL_WIDTH, disabled=self.param.busy) for name in names
        }

    def _add_controls(self, kind: Any, *names: str) -> None:
        """Controls of the view, which act at once. A slider acts when it is let go."""
        for name in names:
            if kind is pn.widgets.IntSlider:
                self._controls[name] = self._slider(name)
            else:
                self._controls[name] = kind.from_param(self.param[name], width=CONTROL_WIDTH)
        self.param.watch(self._follow_controls, list(names))

    def _slider(self, name: str) -> pn.widgets.Widget:
        about = self.param[name]
        limits = dict(zip(("start", "end"), about.bounds, strict=True))
        slider = pn.widgets.IntSlider(
            label=about.label, step=about.step or 1, value=getattr(self, name), width=CONTROL_WIDTH, **limits
        )
        slider.param.watch(lambda event: setattr(self, name, event.new), "value_throttled")
        self.param.watch(lambda event: setattr(slider, "value", round(event.new)), name)
        return slider

    def _offer(self, name: str, choices: Iterable[str]) -> None:
        """Give a selector new choices, keeping its value if that is among them."""
        self.param[name].objects = options = [str(choice) for choice in dict.fromkeys(choices)]
        if getattr(self, name) not in options:
            setattr(self, name, options[0])

    def _apply(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self._wanted]:
            text, about = self._wanted[name], self.param[name]
            try:
                if isinstance(about, param.ListSelector):
                    continue  # its viewer reads it from `_wanted`, once the choices are known
                if isinstance(about, param.Selector):
                    setattr(self, name, {_as_text(each): each for each in about.objects}[text])
                elif isinstance(about, param.Boolean):
                    setattr(self, name, text == "True")
                elif abs(number := float(text)) < 1e12:
                    setattr(self, name, round(number) if isinstance(about, param.Integer) else number)
            except (KeyError, ValueError):
                pass

    def _work(self) -> Any:
        def progress(stage: str, fraction: float) -> None:
            if self._cancel.is_set():
                raise _CancelledError
            if fraction < 1:  # one job's "Done" is not the viewer's
                self._stage = (stage, fraction)

        return self._compute(self._given or load_catalogued(self.campaign, progress=progress), progress)

    def _take(self, result: Any) -> None:
        self._results.visible = False  # plots do not follow their controls while those are being filled
        self._accept(result)
        self._apply(self._controls)
        self._wanted = {}

    def _present(self, result: Any) -> None:
        """Show a result that was computed elsewhere."""
        self._take(result)
        self._fill(self._safe_view())

    def _follow_controls(self, *_events: object) -> None:
        if not self._results.visible:
            return
        try:
            asyncio.get_running_loop()
        except RuntimeError:  # a plain script
            self._fill(self._safe_view())
        else:
            pn.state.execute(self._draw_apart)

    async def _draw_apart(self) -> None:
        """Make the view on a thread. If the controls have moved on meanwhile, it is dropped."""
        self._drawing = number = self._drawing + 1
        self._status.object = "Drawing"
        view = await asyncio.to_thread(self._safe_view)
        if number == self._drawing:
            self._fill(view)
            self._status.object = "Done"

    def _safe_view(self) -> View:
        try:
            return self._view()
        except Exception as error:
            return View(above=_explained(error))

    def _fill(self, view: View) -> None:
        self._shown, self._above.object, self._below.object = view, view.above, view.below
        for index, pane in enumerate(self._panes):
            plot = view.plots[index] if index < len(view.plots) else None
            if pane.object is not plot:
                pane.param.update(object=plot, visible=plot is not None)
        self._python.object = code_block("The Python behind this view", self.python()) if view.code else ""
        self._download.disabled, self._results.visible = view.data is None, True

    def _data_file(self) -> io.BytesIO:
        assert self._shown.data is not None
        with tempfile.TemporaryDirectory() as folder:
            return io.BytesIO(uavlab.save(self._shown.data, Path(folder, "view.nc")).read_bytes())

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> Any:
        raise NotImplementedError

    def _accept(self, result: Any) -> None:
        """Keep a result, and fill the heading and the controls' choices from it."""
        raise NotImplementedError

    def _view(self) -> View:
        """It may run on any thread, so it changes no control."""
        raise NotImplementedError

    def _code(self) -> list[str]:
        """The lines that make the result on show from `campaign`, if the view's own code needs it."""
        return []


def _as_text(value: object) -> str:
    return ",".join(value) if isinstance(value, list) else f"{value:.10g}" if isinstance(value, float) else str(value)


def _explained(error: Exception) -> str:
    if isinstance(error, uavlab.UavlabError):
        return notice(str(error), ERROR)
    log.error("A viewer failed", exc_info=error)
    return notice(f"uavlab failed, through no fault of the campaign's: {error!r}", ERROR)
