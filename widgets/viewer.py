"""What every viewer shares: a campaign, a Run button, progress, and problems in plain words."""

import asyncio
import html
import threading
from collections.abc import Iterable
from typing import Any

import panel as pn
import param

import uavlab
from uavlab.catalog import CampaignLike, load_catalogued
from uavlab.reporting import Progress

from .markup import ERROR, TABLE_STYLE, notice

CONTROL_WIDTH = 230


class _CancelledError(Exception):
    pass


def table_pane(markup: str) -> pn.pane.HTML:
    return pn.pane.HTML(markup, stylesheets=[TABLE_STYLE], max_width=900)


class CampaignViewer(pn.viewable.Viewer):
    """A page of controls and plots. A subclass says how to `_compute` a result, and how to `_show` it.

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
            else [entry.name for entry in uavlab.list_catalog() if self.job in entry.jobs]
        )
        self.param.campaign.objects = names
        self.campaign = self.preferred if self.preferred in names else names[0]
        self._cancel = threading.Event()
        self._stage = ("", 0.0)
        self._status = pn.pane.HTML(width=CONTROL_WIDTH, margin=(0, 10))
        self._bar = pn.indicators.Progress(value=0, max=100, width=CONTROL_WIDTH, visible=self.param.busy)
        self._problem = pn.pane.HTML(sizing_mode="stretch_width", margin=(0, 10))
        self._heading = pn.pane.HTML("Choose a campaign and press Run.", sizing_mode="stretch_width")
        self._results = pn.Column(visible=False, sizing_mode="stretch_width")
        self._settings = pn.Column(self._widget(pn.widgets.Select, "campaign", disabled=self.param.busy))
        self._view_controls = pn.Column(visible=self._results.param.visible)

    def __panel__(self) -> pn.viewable.Viewable:
        run = pn.widgets.Button(label="Run", color="primary", on_click=self.run, disabled=self.param.busy, width=105)
        cancel = pn.widgets.Button(label="Cancel", on_click=self.cancel, disabled=self.param.busy.rx.not_(), width=105)
        controls = pn.Column(
            self._settings, pn.Row(run, cancel), self._bar, self._status, self._view_controls, width=CONTROL_WIDTH + 20
        )
        return pn.Row(
            controls,
            pn.Column(self._problem, self._heading, self._results, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )

    async def run(self, _event: object = None) -> None:
        """Compute on a thread, so that the page and its Cancel button stay alive."""
        if self.busy:
            return
        self.busy, self._problem.object = True, ""
        self._cancel.clear()
        self._stage = ("Loading the campaign", 0.0)
        try:
            work = asyncio.ensure_future(asyncio.to_thread(self._work))
            while not work.done():
                self._status.object, self._bar.value = (html.escape(self._stage[0]), round(100 * self._stage[1]) or -1)
                await asyncio.wait([work], timeout=0.2)
            self._present(work.result())
            self._status.object = "Done"
        except _CancelledError:
            self._status.object = "Cancelled"
        except Exception as error:
            self._status.object, self._heading.object, self._results.visible = "Failed", "", False
            expected = isinstance(error, uavlab.UavlabError)
            self._problem.object = notice(str(error) if expected else f"uavlab failed: {error!r}", ERROR)
            if not expected:
                raise
        finally:
            self.busy = False

    def cancel(self, _event: object = None) -> None:
        """Stop the work at its next report of progress."""
        self._cancel.set()

    def _widget(self, kind: Any, name: str, **options: Any) -> pn.widgets.Widget:
        return kind.from_param(self.param[name], width=CONTROL_WIDTH, **options)

    def _offer(self, name: str, choices: Iterable[str]) -> None:
        """Give a selector new choices, keeping its value if that is among them."""
        self.param[name].objects = options = [str(choice) for choice in dict.fromkeys(choices)]
        if getattr(self, name) not in options:
            setattr(self, name, options[0])

    def _work(self) -> Any:
        def progress(stage: str, fraction: float) -> None:
            if self._cancel.is_set():
                raise _CancelledError
            self._stage = (stage, fraction)

        return self._compute(self._given or load_catalogued(self.campaign, progress=progress), progress)

    def _present(self, result: Any) -> None:
        self._results.visible = False  # plots do not follow their controls while those are being filled
        self._show(result)
        self._results.visible = True

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> Any:
        raise NotImplementedError

    def _show(self, result: Any) -> None:
        raise NotImplementedError
