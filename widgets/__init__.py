"""Plots and Panel viewers for uavlab. The physics is all in the `uavlab` package.

Names load on first use, so that a command that draws nothing with HoloViews or Panel does not wait for them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .clock import clock_plot
    from .jupyter import lab
    from .monitor_viewer import MonitorViewer
    from .notebook import CampaignPicker, notebook_progress, setup_notebook, show_beam_map
    from .overview import demo
    from .phase_viewer import PhaseViewer
    from .plan_viewer import PlanViewer
    from .plots.errors import plot_corrections, plot_error_budget
    from .plots.feeds import plot_calibration, plot_ixr, plot_jones
    from .plots.patterns import plot_cuts, plot_polar, plot_sky
    from .plots.reviews import plot_synoptic
    from .plots.routes import cost_plot, plot_dry_run, plot_route, sweep_plots
    from .plots.saving import save_figure
    from .plots.scene import plot_scene
    from .plots.sources import plot_currents, plot_field, plot_fit
    from .plots.spectra import plot_spectrum
    from .plots.stations import plot_layout, plot_offset_fit, plot_offsets
    from .plots.tracks import plot_history, plot_track
    from .plots.validation import plot_near_field, plot_overlay
    from .report import save_report
    from .result_report import save_result_report
    from .review_viewer import OffsetsViewer, ReviewViewer
    from .server import serve
    from .transform_viewer import TransformViewer

_NAMES_BY_MODULE = {
    "clock": "clock_plot",
    "jupyter": "lab",
    "monitor_viewer": "MonitorViewer",
    "notebook": "CampaignPicker notebook_progress setup_notebook show_beam_map",
    "overview": "demo",
    "phase_viewer": "PhaseViewer",
    "plan_viewer": "PlanViewer",
    "plots.errors": "plot_corrections plot_error_budget",
    "plots.feeds": "plot_calibration plot_ixr plot_jones",
    "plots.patterns": "plot_cuts plot_polar plot_sky",
    "plots.reviews": "plot_synoptic",
    "plots.routes": "cost_plot plot_dry_run plot_route sweep_plots",
    "plots.saving": "save_figure",
    "plots.scene": "plot_scene",
    "plots.sources": "plot_currents plot_field plot_fit",
    "plots.spectra": "plot_spectrum",
    "plots.stations": "plot_layout plot_offset_fit plot_offsets",
    "plots.tracks": "plot_history plot_track",
    "plots.validation": "plot_near_field plot_overlay",
    "result_report": "save_result_report",
    "report": "save_report",
    "review_viewer": "OffsetsViewer ReviewViewer",
    "server": "serve",
    "transform_viewer": "TransformViewer",
}

__all__ = [
    "CampaignPicker",
    "MonitorViewer",
    "OffsetsViewer",
    "PhaseViewer",
    "PlanViewer",
    "ReviewViewer",
    "TransformViewer",
    "clock_plot",
    "cost_plot",
    "demo",
    "lab",
    "notebook_progress",
    "plot_calibration",
    "plot_corrections",
    "plot_currents",
    "plot_cuts",
    "plot_dry_run",
    "plot_error_budget",
    "plot_field",
    "plot_fit",
    "plot_history",
    "plot_ixr",
    "plot_jones",
    "plot_layout",
    "plot_near_field",
    "plot_offset_fit",
    "plot_offsets",
    "plot_overlay",
    "plot_polar",
    "plot_route",
    "plot_scene",
    "plot_sky",
    "plot_spectrum",
    "plot_synoptic",
    "plot_track",
    "save_figure",
    "save_report",
    "save_result_report",
    "serve",
    "setup_notebook",
    "show_beam_map",
    "sweep_plots",
]


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'uavlab_widgets' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
