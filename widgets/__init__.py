"""Plots and Panel viewers for uavlab. The physics is all in the `uavlab` package."""

from .clock_plot import clock_plot
from .jupyter import lab
from .monitor_viewer import MonitorViewer
from .notebook import CampaignPicker, notebook_progress, setup_notebook, show_beam_map
from .overview import demo
from .phase_viewer import PhaseViewer
from .plan_plots import cost_plot, sweep_plots
from .plan_viewer import PlanViewer
from .report import save_report
from .review_viewer import OffsetsViewer, ReviewViewer
from .server import serve
from .transform_viewer import TransformViewer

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
    "save_report",
    "serve",
    "setup_notebook",
    "show_beam_map",
    "sweep_plots",
]
