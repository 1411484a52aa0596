"""Plots and Panel viewers for uavlab. The physics is all in the `uavlab` package."""

from .launch import lab, serve
from .notebook import CampaignPicker, notebook_progress, setup_notebook
from .overview import demo
from .phase_viewer import PhaseViewer
from .transform_viewer import TransformViewer

__all__ = [
    "CampaignPicker",
    "PhaseViewer",
    "TransformViewer",
    "demo",
    "lab",
    "notebook_progress",
    "serve",
    "setup_notebook",
]
