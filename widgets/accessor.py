"""`result.uavlab`: a result's verdict and main figures, and the ways to look at it."""

from typing import Any

import pandas as pd
import xarray as xr

import uavlab
import uavlab_widgets
from uavlab.catalog import CampaignLike
from uavlab.jobs.summary import facts, title
from uavlab.jobs.tables import findings_table, offsets_table
from uavlab.kinds import kind_of
from uavlab.metadata import about
from uavlab.patterns.kinds import has_sources

from . import verdicts
from .markup import heading, scrolling, table

_MAIN_FIGURES = ["frequency_hz", "port", "prediction_error_db", "sigma_db", "directivity_dbi", "directivity_min_dbi"]
_MAIN_FIGURES += ["directivity_max_dbi", "realised_gain_dbi", "beamwidth_e_deg", "beamwidth_h_deg", "sidelobe_db"]
_MOST_PORTS = 16
"""The figures of a beam take a moment for each port, so only so many are shown unasked."""
_VERDICTS = {"patterns": verdicts.of_patterns, "review": verdicts.of_review, "offsets": verdicts.of_offsets}
_VIEWERS = {
    "samples": "PhaseViewer",
    "review": "ReviewViewer",
    "offsets": "OffsetsViewer",
    "plan": "PlanViewer",
    "coverage": "MonitorViewer",
}
"""By the kind of result. Any other goes to the transform's viewer."""


class ResultAccessor:
    """A notebook shows this as the result's verdict, findings and main figures. Its methods plot the result."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def cuts(self, planes_deg: Any = None, **options: Any) -> Any:
        """Cuts through the boresight. The options, such as `port` and `scale`, are those of `plot_cuts`."""
        return uavlab_widgets.plot_cuts(self._result, planes_deg, **options)

    def polar(self, planes_deg: Any = None, **options: Any) -> Any:
        """Cuts on polar axes. The options are those of `plot_polar`."""
        return uavlab_widgets.plot_polar(self._result, planes_deg, **options)

    def maps(self, component: str = "co", **options: Any) -> Any:
        """A map of the sky for each port. The options are those of `plot_sky`."""
        return uavlab_widgets.plot_sky(self._result, component, **options)

    def beam(self, theta_deg: float | None = None, phi_deg: float = 0.0, **options: Any) -> xr.Dataset:
        """The array's beam, from `uavlab.array_beam`. It is a result too, as in `.beam(20).uavlab.cuts()`."""
        return uavlab.array_beam(self._result, theta_deg, phi_deg, **options)

    def figures(self) -> pd.DataFrame:
        """All figures as a table: `uavlab.summary` of patterns, the faults of a review, or offsets."""
        if kind_of(self._result) == "review":
            return findings_table(self._result).set_index("port")
        if kind_of(self._result) == "offsets":
            offsets = offsets_table(self._result)
            return offsets.set_index(offsets.columns[0])
        return uavlab.summary(self._result)

    def viewer(self, campaign: CampaignLike | None = None) -> Any:
        """The app for this kind of result. Comparisons need its `campaign`, and so do samples and plans."""
        viewer = getattr(uavlab_widgets, _VIEWERS.get(kind_of(self._result), "TransformViewer"))
        return viewer(campaign, self._result)

    def __repr__(self) -> str:
        findings = [f"{each.severity}: {each.text}" for each in about(self._result).findings]
        figures = self._main_figures()
        lines = [title(self._result), self._verdict()[1], *findings, *facts(self._result)]
        return "\n".join(lines if figures.empty else [*lines, figures.round(2).to_string(index=False)])

    def _repr_html_(self) -> str:
        figures, count = self._main_figures(), self._result.sizes.get("port", 1)
        shown = heading(self._result, *self._verdict()) + ("" if figures.empty else scrolling(table(figures)))
        if has_sources(self._result) and count > _MOST_PORTS:
            shown += f"<p>These are {_MOST_PORTS} of {count} ports. <code>.figures()</code> has all.</p>"
        return shown

    def _verdict(self) -> tuple[str, str]:
        result = self._result
        if judge := _VERDICTS.get(kind_of(result)):
            return judge(result)
        return "plain", f"This dataset holds {about(result).kind or 'no result of uavlab'}, and has no verdict."

    def _main_figures(self) -> pd.DataFrame:
        if has_sources(self._result):
            first = self._result.isel(port=slice(_MOST_PORTS)) if "port" in self._result.dims else self._result
            return uavlab.summary(first).reset_index().filter(_MAIN_FIGURES)
        return self.figures().reset_index() if kind_of(self._result) in ("review", "offsets") else pd.DataFrame()
