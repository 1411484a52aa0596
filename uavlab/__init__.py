"""uavlab: a lab for measuring antennas with drones.

The names in `__all__` are the public interface, and keep working from release to release. Sub-packages
are internal. Names load on first use, so that the command line starts without numba.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .reporting import UavlabError, UavlabWarning
from .version import __version__

if TYPE_CHECKING:
    from .campaign.schema import Campaign
    from .catalog import add_catalog_folder, list_catalog, load_campaign
    from .elements.beam_map import beam_map
    from .jobs.batch import batch
    from .jobs.check import check
    from .jobs.crosscheck import crosscheck
    from .jobs.draft import draft_campaign
    from .jobs.dry_run import dry_run, threshold_sweep
    from .jobs.fly import fly
    from .jobs.handover.beams import to_uvbeam
    from .jobs.handover.export import export
    from .jobs.handover.gains import to_uvcal
    from .jobs.inspection import inspect
    from .jobs.mission import save_mission, sorties, trajectory
    from .jobs.monitor import scan_coverage
    from .jobs.pattern_files import read_pattern
    from .jobs.plan import plan
    from .jobs.repeatability import repeatability
    from .jobs.results import load, save
    from .jobs.review import element_patterns, offsets, review
    from .jobs.samples import read_samples, reconstruct_phase
    from .jobs.self_calibration import corrections, self_calibrate
    from .jobs.summary import summary
    from .jobs.transform import transform
    from .jobs.validation import validate
    from .jobs.verdict import findings, verdict
    from .patterns.array import array_beam
    from .patterns.calibration import apply_calibration, calibration
    from .patterns.comparison import compare_patterns, overlay_patterns
    from .patterns.coverage import validity_angle
    from .patterns.cuts import pattern_cut, pattern_map
    from .patterns.diagnostics import field_on_plane, love_currents, mask_currents
    from .patterns.far_field import circular, far_field, ludwig3
    from .patterns.gain import gain_normalised
    from .patterns.jones import ixr, jones
    from .patterns.metrics import beam_metrics, directivity
    from .planning.costs import flight_cost, scan_size
    from .samples.flags import Flag, count_flags
    from .simulation.campaign import simulate
    from .uncertainty.budget import error_budget

_NAMES_BY_MODULE = {
    "campaign.schema": "Campaign",
    "catalog": "add_catalog_folder list_catalog load_campaign",
    "elements.beam_map": "beam_map",
    "jobs.batch": "batch",
    "jobs.check": "check",
    "jobs.crosscheck": "crosscheck",
    "jobs.draft": "draft_campaign",
    "jobs.dry_run": "dry_run threshold_sweep",
    "jobs.fly": "fly",
    "jobs.handover.beams": "to_uvbeam",
    "jobs.handover.export": "export",
    "jobs.handover.gains": "to_uvcal",
    "jobs.inspection": "inspect",
    "jobs.mission": "save_mission sorties trajectory",
    "jobs.monitor": "scan_coverage",
    "jobs.pattern_files": "read_pattern",
    "jobs.plan": "plan",
    "jobs.repeatability": "repeatability",
    "jobs.results": "load save",
    "jobs.review": "element_patterns offsets review",
    "jobs.samples": "read_samples reconstruct_phase",
    "jobs.self_calibration": "corrections self_calibrate",
    "jobs.summary": "summary",
    "jobs.transform": "transform",
    "jobs.validation": "validate",
    "jobs.verdict": "findings verdict",
    "patterns.array": "array_beam",
    "patterns.calibration": "apply_calibration calibration",
    "patterns.jones": "ixr jones",
    "patterns.comparison": "compare_patterns overlay_patterns",
    "patterns.coverage": "validity_angle",
    "patterns.diagnostics": "field_on_plane love_currents mask_currents",
    "patterns.cuts": "pattern_cut pattern_map",
    "patterns.far_field": "circular far_field ludwig3",
    "patterns.gain": "gain_normalised",
    "patterns.metrics": "beam_metrics directivity",
    "planning.costs": "flight_cost scan_size",
    "samples.flags": "Flag count_flags",
    "simulation.campaign": "simulate",
    "uncertainty.budget": "error_budget",
}

__all__ = [
    "Campaign",
    "Flag",
    "UavlabError",
    "UavlabWarning",
    "__version__",
    "add_catalog_folder",
    "apply_calibration",
    "array_beam",
    "batch",
    "beam_map",
    "beam_metrics",
    "calibration",
    "check",
    "circular",
    "compare_patterns",
    "corrections",
    "count_flags",
    "crosscheck",
    "directivity",
    "draft_campaign",
    "dry_run",
    "element_patterns",
    "error_budget",
    "export",
    "far_field",
    "field_on_plane",
    "findings",
    "flight_cost",
    "fly",
    "gain_normalised",
    "inspect",
    "ixr",
    "jones",
    "list_catalog",
    "load",
    "load_campaign",
    "love_currents",
    "ludwig3",
    "mask_currents",
    "offsets",
    "overlay_patterns",
    "pattern_cut",
    "pattern_map",
    "plan",
    "read_pattern",
    "read_samples",
    "reconstruct_phase",
    "repeatability",
    "review",
    "save",
    "save_mission",
    "scan_coverage",
    "scan_size",
    "self_calibrate",
    "simulate",
    "sorties",
    "summary",
    "threshold_sweep",
    "to_uvbeam",
    "to_uvcal",
    "trajectory",
    "transform",
    "validate",
    "validity_angle",
    "verdict",
]


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            found = getattr(import_module(f".{module}", __name__), name)
            if "xarray" in sys.modules:  # as it is for whatever makes a result
                import_module(".accessor", __name__)
            return found
    raise AttributeError(f"module 'uavlab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
