"""What every viewer shares: a campaign, its settings, a Run button, and one state from which the page follows."""

import asyncio
import html
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, Literal

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.reporting import Progress, collect_findings, log, no_progress

from .canvas import Canvas
from .fields import CONTROL, CONTROL_WIDTH, NumberField, as_text, caption, from_text
from .library import CAMPAIGN, Entry, Library
from .markup import ERROR, TABLE_STYLE, code_block, finding_notices, notice
from .plots.figures import load_holoviews
from .save_panel import SavePanel
from .tasks import CancelledError, Task
from .view import Origin, View, call

State = Literal["empty", "running", "current", "stale", "failed"]
_DIMMED = "0.35"
"""The opacity of a view that is out of date."""
_ALWAYS_IN_SIGHT = {"position": "sticky", "top": "0", "z-index": "10", "background": "white"}


class _Page(pn.Row):
    """In a notebook, a plot that is drawn later takes its style from Jupyter's server, and not from the internet."""

    def _get_model(self, doc: Any, root: Any = None, parent: Any = None, comm: Any = None) -> Any:
        model = super()._get_model(doc, root, parent, comm)
        if comm is not None:
            prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX", "/")
            doc.template_variables["dist_url"] = f"{prefix}panel-preview/static/extensions/panel/"
        return model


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
        self._handed: dict[str, tuple[Origin, Any]] = {}
        self._inputs: dict[str, Any] = {}
        self._controls: dict[str, Any] = {}
        self._extras: list[pn.widgets.Widget] = []

        # Of a link: the settings that have yet to be applied, those that fit nothing, and a campaign that is refused.
        self._wanted: dict[str, str] = {}
        self._ignored: list[str] = []
        self._refused = ""
        self._first_controls: dict[str, str] = {}
        self._on_shown: Callable[[], None] = lambda: None

        # The latest result, the inputs that made it, and its heading.
        self._origin, self._verdict = Origin(self.campaign), ""
        self._result: Any = None
        self._ran_with: dict[str, str] = {}

        # The facts from which `state` follows.
        self._shown, self._failure = View(), ""
        self._shown_with: dict[str, str] = {}
        self._shown_of: Any = None
        self._drawing: Task | None = None
        self._tasks: list[Task] = []

        self._status = pn.pane.HTML(height=20, margin=(0, 10), styles={"color": "#555"})
        self._bar = pn.indicators.Progress(value=0, max=100, width=CONTROL_WIDTH, margin=(5, 10), visible=False)
        self._problem, self._banner, self._heading, self._above, self._below, self._python = (
            pn.pane.HTML(stylesheets=[TABLE_STYLE], sizing_mode="stretch_width", margin=(0, 10)) for _ in range(6)
        )
        self._canvas = Canvas()
        parts = self._heading, self._above, self._canvas.page, self._below, self._python
        self._results = pn.Column(*parts, sizing_mode="stretch_width")
        self._saving = SavePanel(self._canvas, self._write_apart)
        self._add_inputs(pn.widgets.Select, "campaign")
        self.param.watch(self._run_if_served, "campaign")
        self._follow_state()

    @classmethod
    def suits(cls, entry: Entry) -> bool:
        """Whether the viewer can open a campaign or a saved result."""
        return cls.job in entry.jobs or (entry.kind in cls.opens and "uavlab_format" in entry.about.attrs)

    def __panel__(self) -> pn.viewable.Viewable:
        """Whatever comes and goes with the state stands beside the settings, so that it moves no button."""
        button = {"width": 110, "margin": (8, 0, 3, 10)}
        run = pn.widgets.Button(label="Run", color="primary", on_click=self.run, disabled=self.param.busy, **button)
        cancel = pn.widgets.Button(
            label="Cancel", on_click=self.cancel, disabled=self._bar.param.visible.rx.not_(), **button
        )
        (campaign, *inputs), is_shown = self._inputs.values(), self._results.param.visible
        controls = [each for each in self._controls.values() if each is not None]
        needs_run = self.param.campaign.rx.pipe(self._is_run)
        settings = pn.Column(
            campaign,
            pn.Column(*controls, *self._extras, visible=is_shown),
            pn.Column(*([caption("Settings"), *inputs] if inputs else []), visible=needs_run),
            pn.Row(run, cancel),
            pn.Column(self._saving.page, visible=is_shown),
            width=CONTROL_WIDTH + 20,
        )
        progress = pn.Row(self._bar, self._status, visible=self._bar.param.visible)
        messages = pn.Column(
            self._problem, self._banner, progress, sizing_mode="stretch_width", styles=_ALWAYS_IN_SIGHT
        )
        main = pn.Column(messages, self._results, sizing_mode="stretch_width", styles={"min-width": "0"})
        return _Page(settings, main, sizing_mode="stretch_width")

    @property
    def state(self) -> State:
        """One of "empty", "running", "current", "stale" and "failed". A stale view is not that of the settings."""
        if self.busy or self._drawing:
            return "running"
        if self._failure:
            return "failed"
        if not self._shown_with:
            return "empty"
        return "stale" if self._is_outdated() else "current"

    async def run(self, _event: object = None) -> None:
        """Compute on a thread, so that the page and its Cancel button stay alive."""
        if self.busy or any(name in self._inputs for name in self._complaints()):
            return
        self.cancel()
        self.busy, self._failure, self._problem.object = True, "", ""
        self._follow_state()
        try:
            origin, result = await self._apart(self._open, Task("Loading the campaign"))
            ran_with = None
            if result is None and origin.campaign:
                self._prepare(origin.campaign)
                ran_with = self._texts(self._inputs)
                result = await self._apart(partial(self._work, origin), Task("Computing"))
            self._take(origin, result, ran_with)
        except CancelledError:
            self.busy = False
            self._follow_state()
        except Exception as error:
            self.busy, self._failure, self._result, self._shown_with = False, explained(error), None, {}
            self._follow_state()
            self._on_shown()
        else:
            self.busy = False
            await self._draw_apart()

    def cancel(self, _event: object = None) -> None:
        """Stop the work at its next report of progress."""
        for task in self._tasks:
            task.is_cancelled = True

    @property
    def settings(self) -> dict[str, str]:
        """The value of every control, as text."""
        return self._texts([*self._inputs, *self._controls])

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
        lines += self._code_of_the_part()
        lines += [f"{name} = {code}" for name, code in (("data", view.code), ("plot", view.plot_code)) if code]
        return "\n".join(lines)

    # The state, and the page that follows from it.

    def _complaints(self) -> dict[str, str]:
        """By the name of each field whose text is no allowed number, what is wrong with it."""
        fields = {name: each for name, each in (self._inputs | self._controls).items() if isinstance(each, NumberField)}
        return {name: each.complaint for name, each in fields.items() if each.complaint and each.visible}

    def _changes(self) -> list[str]:
        """The settings that are no longer those of the view on show."""
        now, complaints = self.settings, self._complaints()
        changed = [name for name, text in self._shown_with.items() if text != now[name] or name in complaints]
        return [name for name in changed if name not in self._acting_at_once]

    def _is_outdated(self) -> bool:
        return bool(self._shown_with) and (bool(self._changes()) or self._shown_of is not self._result)

    def _follow_state(self, *_events: object) -> None:
        """Only this decides what is visible, what is dimmed, what can be saved and what the banner says."""
        state, is_outdated = self.state, self._is_outdated()
        banner = "".join(notice(each, ERROR) for each in self._complaints().values())
        if state == "failed":
            banner += self._failure
        elif state == "empty":
            banner += "Nothing is computed yet. Press Run."
        elif is_outdated:
            labels = [re.split(r" \(|;", self.param[name].label)[0].lower() for name in self._changes()]
            since = f"the change of {', '.join(labels)}" if labels else "the last run"
            text = f"Out of date: this is still the result for {self._shown_with['campaign']} before {since}."
            banner += notice(f"{text} Press Run." if state == "stale" and not banner else text)
        self._banner.object = banner
        # A style that is dropped stays in the browser, so full strength is stated too.
        self._results.param.update(visible=bool(self._shown_with), styles={"opacity": _DIMMED if is_outdated else "1"})
        self._saving.allow(not is_outdated and not self.busy)
        slow = [task for task in self._tasks if task.is_slow]
        self._bar.visible = bool(slow)
        if slow:
            self._status.object, self._bar.value = html.escape(slow[-1].stage), round(100 * slow[-1].fraction) or -1

    async def _apart(self, work: Callable[[Progress], Any], task: Task) -> Any:
        self._tasks.append(task)
        try:
            return await task.run(work, self._follow_state)
        finally:
            self._tasks.remove(task)

    async def _write_apart(self, write: Callable[[Progress], Any], stage: str) -> Any:
        """Make a file for the visitor. An error appears in the page."""
        try:
            if self._is_outdated():
                raise uavlab.UavlabError("the settings have changed since this was made; press Run")
            with self._guard():
                return await self._apart(write, Task(stage))
        except Exception as error:
            self._problem.object = explained(error)
            raise
        finally:
            self._follow_state()

    # The settings.

    def _texts(self, names: Iterable[str]) -> dict[str, str]:
        return {name: as_text(getattr(self, name)) for name in names}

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
        for name in names:
            self._inputs[name] = widget = self._widget(kind, name)
            self.param.watch(lambda event, widget=widget: widget.param.update(disabled=event.new), "busy")
        self.param.watch(self._follow_state, list(names))

    def _add_controls(self, kind: Any, *names: str) -> None:
        """Controls of the view, which act at once. A slider acts when it is let go. `kind` None is no widget."""
        self._controls |= {name: kind and self._widget(kind, name) for name in names}
        self.param.watch(self._follow_controls, list(names))

    def _widget(self, kind: Any, name: str) -> Any:
        if hasattr(kind, "from_param"):
            widget = kind.from_param(self.param[name], **CONTROL)
            widget._debounce = 0  # Panel would wait 50 ms for further changes, which suits only a slider
            return widget
        field = kind(self, name)
        field.param.watch(self._follow_state, "complaint")
        return field

    def _offer(self, name: str, choices: Iterable[str]) -> None:
        """Give a selector new choices, keeping its value as far as that is among them."""
        options, chosen = [str(choice) for choice in dict.fromkeys(choices)], getattr(self, name)
        is_list = isinstance(self.param[name], param.ListSelector)
        if is_list:
            setattr(self, name, [each for each in chosen if each in options])
        elif chosen not in options:
            # Panel's buttons recurse without end if their value is not among their choices, even for a moment.
            self.param[name].objects = list(dict.fromkeys([*self.param[name].objects, *options]))
            setattr(self, name, options[0])
        if list(self.param[name].objects) != options:
            # The widget for several choices takes its labels for HTML.
            self.param[name].objects = {html.escape(each, False): each for each in options} if is_list else options

    def _apply(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self._wanted]:
            text, own = self._wanted[name], self.param[name]
            if isinstance(own, param.Selector) and name in self._inputs and not own.objects:
                continue  # its viewer reads it from `_wanted`, once the choices are known
            try:
                setattr(self, name, from_text(text, own))
            except (KeyError, ValueError):
                self._ignored.append(f"{name}={text}")

    # From the settings to a result.

    def _is_run(self, name: str) -> bool:
        """Whether a choice of campaign is computed, and not a result that is there already."""
        entry = None if self._given else self._library.entries.get(name)
        return name not in self._handed and (entry is None or entry.kind == CAMPAIGN)

    def _run_if_served(self, *_events: object) -> None:
        """The settings of a link, which are applied before the page has loaded, wait for that."""
        if _is_served() and pn.state.loaded:
            pn.state.execute(self.run)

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

    def _take(self, origin: Origin, result: Any, ran_with: dict[str, str] | None = None) -> None:
        """A result that was not computed here brings its own inputs. One that is here already keeps its view."""
        self._origin = origin
        if result is not self._result:
            self._accept(result)
        self._first_controls = self._first_controls or self._texts(self._controls)
        self._apply(self._controls)
        self._problem.object = "".join(
            notice(f"The setting {each} fits nothing, and is ignored") for each in self._ignored
        )
        self._wanted, self._ignored = {}, []
        self._result, self._ran_with = result, ran_with or self._texts(self._inputs)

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
        self._draw()

    # From a result to its view.

    def _follow_controls(self, *_events: object) -> None:
        if self.busy or self._result is None:
            return  # the run draws with the controls as they are at its end
        if _has_event_loop():
            pn.state.execute(self._draw_apart)
        else:  # a plain script
            self._draw()

    def _draw(self) -> None:
        self._fill(self._safe_view(no_progress), self._ran_with | self._texts(self._controls))

    async def _draw_apart(self) -> None:
        """Make the view on a thread. It takes the place of a drawing that is under way."""
        if self._drawing:
            self._drawing.is_cancelled = True
        self._drawing = task = Task("Drawing")
        settings, view = self._ran_with | self._texts(self._controls), None
        with suppress(CancelledError):
            view = await self._apart(self._safe_view, task)

        def finish() -> None:
            if task is self._drawing:
                self._drawing = None
                if view is None or self.busy:
                    self._follow_state()
                else:
                    self._fill(view, settings)

        pn.state.execute(finish, schedule=_is_served())  # a served document may be changed only under its lock

    def _safe_view(self, progress: Progress) -> View:
        """The view with the findings that it gave rise to, or else why there is none."""
        try:
            with self._guard(), collect_findings() as findings:
                view = self._view(progress)
        except Exception as error:
            return View(above=explained(error))
        said = [*view.handled, *([] if view.result is None else about(view.result).findings)]
        view.above += finding_notices([each for each in findings if each not in said])
        return view

    def _fill(self, view: View, settings: dict[str, str]) -> None:
        """Put a view on the page, with its verdict. `settings` are those with which it was made."""
        with pn.io.hold() if _is_served() else nullcontext():
            try:
                self._canvas.show(view.plots, view.on_click, view.wide)
            except Exception as error:
                self._canvas.show([], {})
                view = View(above=explained(error))
            self._shown, self._shown_with, self._shown_of = view, settings, self._result
            self._heading.object = self._verdict if view.heading is None else view.heading
            self._above.object, self._below.object = view.above, view.below
            has_code = view.code or view.plot_code
            self._python.object = code_block("The Python behind this view", self.python()) if has_code else ""
            self._saving.show(view)
            self._follow_state()
            self._on_shown()

    def _prepare(self, campaign: uavlab.Campaign) -> None:
        """Suit the inputs to a campaign before it is computed, so that they can be changed if that fails."""

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> Any:
        raise NotImplementedError

    def _accept(self, result: Any) -> None:
        """Keep a result, and fill `_verdict` and the controls' choices from it."""
        raise NotImplementedError

    def _view(self, progress: Progress) -> View:
        """It may run on any thread, so it changes no control."""
        raise NotImplementedError

    def _code(self) -> list[str]:
        """The lines that make the result on show from `campaign`, if the view's own code needs it."""
        return []

    def _code_of_the_part(self) -> list[str]:
        """The lines that cut from `result` the part on show."""
        return []


def explained(error: Exception) -> str:
    if isinstance(error, CancelledError):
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
