"""What every viewer shares: a campaign, a Run button, progress, problems in plain words, and the data behind a view."""

import asyncio
import html
import io
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.formats.files import scratch_folder
from uavlab.formats.name_lists import join_names, split_names
from uavlab.metadata import about
from uavlab.reporting import Finding, Progress, collect_findings, log, no_progress

from .canvas import Canvas, OnClick
from .library import CAMPAIGN, Entry, Library, state_of
from .markup import ERROR, TABLE_STYLE, code_block, notice, notices
from .plots.figures import load_holoviews
from .plots.saving import save_figure
from .results import remembered
from .style import INK

CONTROL_WIDTH = 230
_CONTROL = {"width": CONTROL_WIDTH, "margin": (3, 10)}
_ALL_FIGURES = "All figures"
_PATIENCE_S = 0.5
"""Work that takes longer shows its progress."""


class _CancelledError(Exception):
    pass


class _Page(pn.Column):
    """In a notebook, a plot that is drawn later takes its style from Jupyter's server, and not from the internet."""

    def _get_model(self, doc: Any, root: Any = None, parent: Any = None, comm: Any = None) -> Any:
        model = super()._get_model(doc, root, parent, comm)
        if comm is not None:
            prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX", "/")
            doc.template_variables["dist_url"] = f"{prefix}panel-preview/static/extensions/panel/"
        return model


@dataclass
class View:
    """HoloViews `plots` between some HTML `above` and `below`, with the `data` that they show.

    `code` is the Python that makes `data`, and `plot_code` the main plot, once the viewer's `_code` has run.
    The first `wide` plots span the page. A `heading` replaces the viewer's. Warnings that arise while the
    view is made are shown above it, unless it has `handled` them.
    """

    plots: list[Any] = field(default_factory=list)
    data: xr.Dataset | None = None
    code: str = ""
    plot_code: str = ""
    above: str = ""
    below: str = ""
    heading: str | None = None
    wide: int = 0
    handled: list[Finding] = field(default_factory=list)
    on_click: dict[int, OnClick] = field(default_factory=dict)


@dataclass(frozen=True)
class Origin:
    """Where the result on show came from: the `campaign` of this `name` if at hand, and its `file` if saved."""

    name: str
    campaign: uavlab.Campaign | None = None
    entry: Entry | None = None
    file: Entry | None = None


def call(function: str, *arguments: str, **keywords: Any) -> str:
    """A call of one of uavlab's functions or plots as source code. Keywords that are None are left out."""
    named = [f"{name}={value!r}" for name, value in keywords.items() if value is not None]
    package = "uavlab_widgets" if function.startswith("plot_") else "uavlab"
    return f"{package}.{function}({', '.join([*arguments, *named])})"


def computed(job: Callable[..., Any], campaign: uavlab.Campaign, progress: Progress, **settings: Any) -> Any:
    """A job's result, which is computed only if the campaign, its files or the settings are new."""
    key = job, state_of(campaign), repr(sorted(settings.items()))
    return remembered(key, lambda: job(campaign, progress=progress, **settings), progress)


class CampaignViewer(pn.viewable.Viewer):
    """A page of controls and plots. A subclass says how to `_compute` a result, `_accept` it, and make its `_view`.

    Given a `campaign`, the viewer stays with it. Otherwise it offers the catalog and what lies beneath its `paths`.
    """

    job = "phase"
    """What a campaign must suit to be offered."""
    opens: tuple[str, ...] = ()
    """The kinds of saved result that are offered."""
    preferred = "array16"
    _acting_at_once: tuple[str, ...] = ()
    """Inputs that need no Run."""
    campaign = param.Selector(label="Campaign")
    busy = param.Boolean(default=False)

    def __init__(
        self, campaign: CampaignLike | None = None, *, paths: Iterable[str | os.PathLike[str]] = (), **params: Any
    ) -> None:
        super().__init__(**params)
        load_holoviews()
        self._given = None if campaign is None else uavlab.load_campaign(campaign)
        self._library = Library(paths)
        offered = [entry for entry in self._library.entries.values() if self.suits(entry)]
        names = [self._given.title] if self._given else [entry.name for entry in offered]
        self.param.campaign.objects = names
        self.campaign = self.preferred if self.preferred in names and not offered[0].path else names[0]
        self._origin, self._handed = Origin(self.campaign), dict[str, tuple[Origin, Any]]()
        self._cancel, self._stage = threading.Event(), ("", 0.0)
        self._shown, self._drawing, self._drawn, self._has_result = View(), 0, 0, False
        self._inputs: dict[str, pn.widgets.Widget] = {}
        self._controls: dict[str, Any] = {}
        self._wanted: dict[str, str] = {}
        self._ignored: list[str] = []
        self._refused = ""
        self._first_controls: dict[str, str] = {}
        self._ran_with: dict[str, str] = {}
        self._on_shown: Callable[[], None] = lambda: None

        self._status = pn.pane.HTML(height=20, width=CONTROL_WIDTH, margin=(0, 10), styles={"color": "#555"})
        self._bar = pn.indicators.Progress(value=0, max=100, width=CONTROL_WIDTH, margin=(0, 10), visible=False)
        self._problem, self._stale, self._heading, self._above, self._below, self._python = (
            pn.pane.HTML(stylesheets=[TABLE_STYLE], sizing_mode="stretch_width", margin=(0, 10)) for _ in range(6)
        )
        self._heading.object = "Choose a campaign and press Run."
        self._canvas = Canvas()
        self._results = pn.Column(
            self._above, self._canvas.page, self._below, self._python, visible=False, sizing_mode="stretch_width"
        )
        self._figure = pn.widgets.Select(options=[_ALL_FIGURES], **_CONTROL)
        pictures = [
            self._download(ending.upper(), f"figure.{ending}", self._write_figure, width=70, margin=(3, 0, 3, 10))
            for ending in ("svg", "png", "csv")
        ]
        self._pictures = pn.Column(self._figure, pn.Row(*pictures))
        self._data = self._download("Download this view's data", "view.nc", self._write_data)
        self._downloads = pn.Column(_caption("Save"), self._pictures, self._data)
        self._extras: list[pn.widgets.Widget] = []
        self._add_inputs(pn.widgets.Select, "campaign")
        self.param.watch(self._run_if_served, "campaign")

    @classmethod
    def suits(cls, entry: Entry) -> bool:
        """Whether the viewer can open a campaign or a saved result."""
        return cls.job in entry.jobs or (entry.kind in cls.opens and "uavlab_format" in entry.about.attrs)

    def __panel__(self) -> pn.viewable.Viewable:
        button = {"width": 110, "margin": (8, 0, 3, 10)}
        run = pn.widgets.Button(label="Run", color="primary", on_click=self.run, disabled=self.param.busy, **button)
        cancel = pn.widgets.Button(
            label="Cancel", on_click=self.cancel, disabled=self._bar.param.visible.rx.not_(), **button
        )
        (campaign, *inputs), shown = self._inputs.values(), self._results.param.visible
        controls = pn.Column(
            *(each for each in self._controls.values() if each is not None), *self._extras, visible=shown
        )
        self._downloads.visible = shown
        settings = pn.Column(
            campaign,
            controls,
            pn.Column(
                *[_caption("Settings")] * bool(inputs), *inputs, visible=self.param.campaign.rx.pipe(self._is_run)
            ),
            pn.Row(run, cancel),
            self._downloads,
            width=CONTROL_WIDTH + 20,
        )
        progress = pn.Row(self._bar, self._status, visible=self._bar.param.visible)
        main = pn.Column(progress, self._results, sizing_mode="stretch_width", styles={"min-width": "0"})
        body = pn.Row(settings, main, sizing_mode="stretch_width", margin=(8, 0))
        return _Page(self._problem, self._stale, self._heading, body, sizing_mode="stretch_width")

    async def run(self, _event: object = None) -> None:
        """Compute on a thread, so that the page and its Cancel button stay alive."""
        if self.busy:
            return
        self.busy, self._problem.object = True, ""
        if not self._has_result:
            self._heading.object = ""  # the prompt to press Run
        self._drawing += 1
        try:
            origin, result = await self._apart(self._open, "Loading the campaign")
            if result is None and origin.campaign:
                self._prepare(origin.campaign)
                result = await self._apart(partial(self._work, origin), "Computing")
            self._take(origin, result)
            await self._draw_apart()
        except _CancelledError:
            self._status.object = "Cancelled"
            if not self._has_result:
                self._heading.object = "Cancelled. Press Run to start again."
        except Exception as error:
            self._status.object, self._heading.object = "Failed", ""
            self._has_result = self._results.visible = False
            self._problem.object = explained(error)
            self._on_shown()
        finally:
            self.busy = False
            self._mark_if_stale()

    def cancel(self, _event: object = None) -> None:
        """Stop the work at its next report of progress."""
        self._cancel.set()

    @property
    def settings(self) -> dict[str, str]:
        """The value of every control, as text."""
        return {name: _as_text(getattr(self, name)) for name in (*self._inputs, *self._controls)}

    def restore(self, settings: Mapping[str, str]) -> None:
        """Apply `settings`, as from a URL. Some wait for the result of Run. The page names those that fit nothing."""
        self._wanted, self._ignored = {name: text for name, text in settings.items() if name in self.settings}, []
        if (name := self._wanted.get("campaign", self.campaign)) not in self.param.campaign.objects:
            self.param.campaign.objects = ["", *self.param.campaign.objects]
            self._wanted["campaign"], self._refused = "", name
        self._apply(self._inputs)

    def python(self) -> str:
        """Code that reproduces the current view's data and its main plot."""
        origin, view = self._origin, self._shown
        lines = ["import uavlab", "import uavlab_widgets", ""]
        if origin.campaign:
            source = origin.name if origin.entry and not origin.entry.path else str(origin.campaign.path)
            lines.append(f"campaign = {call('load_campaign', repr(source))}")
        elif not origin.file:
            lines.append(f"campaign = {call('load_campaign', '...')}  # the folder of {origin.name!r}")
        lines += [f"result = {call('load', repr(str(origin.file.path)))}"] if origin.file else self._code()
        lines += [f"{name} = {code}" for name, code in (("data", view.code), ("plot", view.plot_code)) if code]
        return "\n".join(lines)

    def _link(self, defaults: Mapping[str, str]) -> dict[str, str]:
        """The settings that a link to this view must hold."""
        widgets, unchanged = self._inputs | self._controls, dict(defaults) | self._first_controls
        return {
            name: text
            for name, text in self.settings.items()
            if name == "campaign" or not text == defaults[name] == unchanged[name]
            if widgets[name] is None or widgets[name].visible
        }

    def _add_inputs(self, kind: Any, *names: str) -> None:
        """Controls of the computation, which wait for Run."""
        self._inputs |= {
            name: kind.from_param(self.param[name], disabled=self.param.busy, **_CONTROL) for name in names
        }
        self.param.watch(self._mark_if_stale, list(names))

    def _add_controls(self, kind: Any, *names: str) -> None:
        """Controls of the view, which act at once. A slider acts when it is let go. `kind` None is no widget."""
        for name in names:
            if kind is pn.widgets.IntSlider:
                self._controls[name] = self._slider(name)
            else:
                self._controls[name] = kind and kind.from_param(self.param[name], **_CONTROL)
        self.param.watch(self._follow_controls, list(names))

    def _slider(self, name: str) -> pn.widgets.Widget:
        own = self.param[name]
        limits = dict(zip(("start", "end"), own.bounds, strict=True))
        slider = pn.widgets.IntSlider(
            label=own.label, step=own.step or 1, value=getattr(self, name), **limits, **_CONTROL
        )
        slider.param.watch(lambda event: setattr(self, name, event.new), "value_throttled")
        self.param.watch(lambda event: setattr(slider, "value", round(event.new)), name)
        return slider

    def _download(self, label: str, name: str, write: Callable[[Path, Progress], Any], **style: Any) -> Any:
        """A button for the file that `write` makes. That runs on a thread, and its errors appear in the page."""

        async def made() -> io.BytesIO:
            try:
                return await self._apart(partial(self._file, name, write), f"Writing {name}")
            except Exception as error:
                self._problem.object = explained(error)
                raise

        return pn.widgets.FileDownload(callback=made, filename=name, label=label, **_CONTROL | style)

    def _file(self, name: str, write: Callable[[Path, Progress], Any], progress: Progress = no_progress) -> io.BytesIO:
        with self._guard(), scratch_folder() as folder:
            write(folder / name, progress)
            return io.BytesIO((folder / name).read_bytes())

    def _write_figure(self, path: Path, _progress: Progress) -> None:
        figures, index = self._canvas.figures, self._figure.options.index(self._figure.value)
        save_figure(figures[index - 1] if index else figures, path)

    def _write_data(self, path: Path, _progress: Progress) -> None:
        assert self._shown.data is not None
        uavlab.save(self._shown.data, path)

    def _offer(self, name: str, choices: Iterable[str]) -> None:
        """Give a selector new choices, keeping its value as far as that is among them."""
        options, chosen = [str(choice) for choice in dict.fromkeys(choices)], getattr(self, name)
        is_list = isinstance(self.param[name], param.ListSelector)
        if is_list:
            setattr(self, name, [each for each in chosen if each in options])
        if list(self.param[name].objects) != options:
            # The widget for several choices takes its labels for HTML.
            self.param[name].objects = {html.escape(each, False): each for each in options} if is_list else options
        if not is_list and chosen not in options:
            setattr(self, name, options[0])

    def _apply(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self._wanted]:
            text, own = self._wanted[name], self.param[name]
            if isinstance(own, param.Selector) and name in self._inputs and not own.objects:
                continue  # its viewer reads it from `_wanted`, once the choices are known
            try:
                setattr(self, name, _from_text(text, own))
            except (KeyError, ValueError):
                self._ignored.append(f"{name}={text}")

    def _is_run(self, name: str) -> bool:
        """Whether a choice of campaign is computed, and not a result that is there already."""
        entry = None if self._given else self._library.entries.get(name)
        return name not in self._handed and (entry is None or entry.kind == CAMPAIGN)

    def _run_if_served(self, *_events: object) -> None:
        if _is_served() and self._status.object:
            pn.state.execute(self.run)

    def _mark_if_stale(self, *_events: object) -> None:
        """Dim a result whose settings have changed since, and keep it from being saved."""
        now = self.settings
        changed = [name for name, text in self._ran_with.items() if text != now[name] and self._has_result]
        names = ", ".join(self.param[name].label.split(" (")[0].lower() for name in changed)
        text = (
            f"Out of date: this is still the result for {self._ran_with.get('campaign')} before the change of {names}."
        )
        self._stale.object = notice(f"{text}{' Press Run.' * (not self.busy)}") if changed else ""
        for part in (self._heading, self._results):
            part.styles = {"opacity": "0.35"} if changed else {}
        for button in self._downloads.select(pn.widgets.FileDownload):
            button.disabled = bool(changed) or (button is self._data and self._shown.data is None)

    async def _apart(self, work: Callable[[Progress], Any], stage: str, number: int | None = None) -> Any:
        """Do `work` on a thread, and show its progress. It is cancelled by the user, or if drawing `number` is old."""

        def progress(stage: str, fraction: float) -> None:
            if self._cancel.is_set() or number not in (None, self._drawing):
                raise _CancelledError
            if fraction < 1:  # one job's "Done" is not the viewer's
                self._stage = (stage, fraction)

        self._cancel.clear()
        self._stage = (stage, 0.0)
        working = asyncio.ensure_future(asyncio.to_thread(work, progress))
        try:
            while not (await asyncio.wait([working], timeout=_PATIENCE_S))[0]:
                self._status.object = html.escape(self._stage[0])
                self._bar.param.update(value=round(100 * self._stage[1]) or -1, visible=True)
        finally:
            self._bar.visible = False
        result = working.result()
        if self._cancel.is_set():
            raise _CancelledError
        return result

    def _guard(self, origin: Origin | None = None) -> Any:
        """It confines the readers to the paths given, if the campaign lies there. The default is the one on show."""
        entry = (origin or self._origin).entry
        return self._library.guard(entry) if entry else nullcontext()

    def _work(self, origin: Origin, progress: Progress) -> Any:
        assert origin.campaign is not None
        with self._guard(origin):
            return self._compute(origin.campaign, progress)

    def _open(self, progress: Progress) -> tuple[Origin, Any]:
        """What is chosen, and its result unless that has to be computed."""
        name, library = self.campaign, self._library
        if name in self._handed:
            return self._handed[name]
        if self._given:
            return Origin(name, self._given), None
        if not name:
            known = library.entries.get(self._refused)
            cause = "does not suit this app" if known else "is neither in the catalog nor in a folder that is served"
            raise uavlab.UavlabError(f"{self._refused} {cause}. Choose a campaign from the list")
        if (entry := library.entries[name]).kind == CAMPAIGN:
            return Origin(name, library.campaign(entry, progress), entry), None
        result, owner = library.dataset(entry, progress), library.campaign_of(entry.about, progress)
        if owner is None:
            return Origin(about(result).campaign, file=entry), result
        return Origin(owner.name, library.campaign(owner, progress), owner, entry), result

    def _take(self, origin: Origin, result: Any) -> None:
        self._has_result = False  # plots do not follow their controls while those are being filled
        self._origin = origin
        self._accept(result)
        self._first_controls = self._first_controls or {name: self.settings[name] for name in self._controls}
        self._apply(self._controls)
        self._problem.object = "".join(
            notice(f"The setting {each} fits nothing, and is ignored") for each in self._ignored
        )
        self._wanted, self._ignored, self._has_result = {}, [], True
        self._ran_with = {name: self.settings[name] for name in self._inputs if name not in self._acting_at_once}

    def _present(self, result: Any, dataset: xr.Dataset) -> None:
        """Show a result that was computed elsewhere. Its `dataset` says of which campaign it is."""
        name = about(dataset).campaign or "a file"
        origin = Origin(name, self._given)
        if not (self._given and self._given.title == name):
            origin, label = Origin(name), f"The result of {name}"
            self._handed[label] = origin, result
            self.param.campaign.objects = [label, *self.param.campaign.objects]
            self.campaign = label
        self._take(origin, result)
        self._fill(self._safe_view(no_progress))

    def _follow_controls(self, *_events: object) -> None:
        if not self._has_result:
            return
        if _has_event_loop():
            pn.state.execute(self._draw_apart)
        else:  # a plain script
            self._fill(self._safe_view(no_progress))

    async def _draw_apart(self) -> None:
        """Make the view on a thread. If the controls have moved on meanwhile, it is dropped."""
        self._drawing = number = self._drawing + 1
        view = await self._apart(self._safe_view, "Drawing", number)

        def fill() -> None:
            if number == self._drawing and self._has_result:
                self._fill(view)

        pn.state.execute(fill, schedule=_is_served())  # a served document may be changed only under its lock

    def _safe_view(self, progress: Progress) -> View:
        """The view with the warnings that it gave rise to, or else why there is none."""
        try:
            with self._guard(), collect_findings() as findings:
                view = self._view(progress)
        except Exception as error:
            return View(above=explained(error))
        view.above += notices([each.text for each in dict.fromkeys(findings) if each not in view.handled], shown=1)
        return view

    def _fill(self, view: View) -> None:
        with pn.io.hold() if _is_served() else nullcontext():
            try:
                self._canvas.show(view.plots, view.on_click, view.wide)
            except Exception as error:
                self._canvas.show([], {})
                view = View(above=explained(error))
            self._shown, self._above.object, self._below.object = view, view.above, view.below
            if view.heading is not None:
                self._heading.object = view.heading
            has_code = view.code or view.plot_code
            self._python.object = code_block("The Python behind this view", self.python()) if has_code else ""
            self._figure.options = [_ALL_FIGURES, *(f"Figure {index + 1}" for index in range(len(view.plots)))]
            self._pictures.visible, self._results.visible, self._status.object = bool(view.plots), True, "Done"
            self._drawn = self._drawing
            self._mark_if_stale()
            self._on_shown()

    def _prepare(self, campaign: uavlab.Campaign) -> None:
        """Suit the inputs to a campaign before it is computed, so that they can be changed if that fails."""

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> Any:
        raise NotImplementedError

    def _accept(self, result: Any) -> None:
        """Keep a result, and fill the heading and the controls' choices from it."""
        raise NotImplementedError

    def _view(self, progress: Progress) -> View:
        """It may run on any thread, so it changes no control."""
        raise NotImplementedError

    def _code(self) -> list[str]:
        """The lines that make the result on show from `campaign`, if the view's own code needs it."""
        return []


def explained(error: Exception) -> str:
    if isinstance(error, _CancelledError):
        return notice("Cancelled")
    if isinstance(error, uavlab.UavlabError):
        return notice(str(error), ERROR)
    log.error("A viewer failed", exc_info=error)
    return notice(f"uavlab failed, through no fault of the campaign's: {error!r}", ERROR)


def _has_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _is_served() -> bool:
    return bool(pn.state.curdoc and pn.state.curdoc.session_context)


def _caption(text: str) -> pn.pane.HTML:
    styles = {"color": INK, "font-weight": "bold", "border-top": "1px solid #ddd", "padding-top": "6px"}
    return pn.pane.HTML(text, styles=styles, width=CONTROL_WIDTH, margin=(10, 10, 0, 10))


def _as_text(value: object) -> str:
    return join_names(value) if isinstance(value, list) else f"{value:.10g}" if isinstance(value, float) else str(value)


def _from_text(text: str, own: param.Parameter) -> Any:
    """A parameter's value. It raises KeyError or ValueError if the text is none."""
    if isinstance(own, param.ListSelector):
        chosen = list(dict.fromkeys(split_names(text)))
        if not set(chosen) <= set(own.objects):
            raise KeyError(text)
        return chosen
    if isinstance(own, param.Selector):
        return {_as_text(each): each for each in own.objects}[text]
    if isinstance(own, param.Boolean):
        return {"True": True, "False": False}[text]
    if not abs(number := float(text)) < 1e12:
        raise ValueError(text)
    return round(number) if isinstance(own, param.Integer) else number
