"""The kinds of result. Each result declares its own in the attribute `kind`, and is checked against it when used."""

import xarray as xr

from .metadata import about
from .reporting import UavlabError

_VARIABLES = {
    "crosscheck": ("predicted",),
    "review": ("fault", "rms_db", "relative_gain_db", "gain_dbi", "evidence"),
    "check": ("clock_offset_s", "clock_uncertainty_s"),
    "offsets": ("dx_m", "dy_m", "dz_m"),
    "coverage": ("level_db", "gap_m"),
    "beam map": ("level_db", "count"),
    "element patterns": ("level_db",),
    "comparison": ("deviation_db", "stray_signal_db", "error_db"),
    "field": ("position_m", "e_field", "h_field"),
    "patterns": ("source_position_m", "source_moment"),
    "far field": ("e_theta", "e_phi"),
    "jones": ("jones", "ixr_db"),
    "ixr": ("ixr_db",),
    "overlay": ("co", "difference"),
    "near field": ("position_m", "measured", "fitted"),
    "samples": ("position_m", "value", "flags"),
    "corrections": ("clock_offset_s", "yaw_offset_deg"),
    "dry run": ("difference_db",),
    "sweep": ("length_m", "error_db"),
    "sortie": ("x_m", "y_m", "z_m", "is_scan"),
    "trajectory": ("x_m", "y_m", "z_m", "vx_m_s"),
    "streamed flight": ("x_m", "y_m", "z_m", "roll_deg"),
    "plan": ("x_m", "y_m", "z_m"),
}
"""What every result of a kind holds. A kind stands before any other whose variables it has too."""


def kind_of(dataset: xr.Dataset) -> str:
    """The kind that a result declares, provided that it holds what that kind must.

    A user's own dataset declares none, and a few variables picked from a result still carry the kind of the whole.
    Those are of the first kind whose variables they hold, and otherwise a plain "table".
    """
    declared = about(dataset).kind
    candidates = [declared, *_VARIABLES] if declared in _VARIABLES else _VARIABLES
    return next((kind for kind in candidates if not _lacking(dataset, kind)), "table")


def require_kind(dataset: xr.Dataset, kind: str, need: str) -> None:
    """Refuse any other kind of result. The message starts with the `need`, and says what was given instead."""
    if not isinstance(dataset, xr.Dataset):
        raise UavlabError(f"{need}, and this is a {type(dataset).__name__}")
    if (found := kind_of(dataset)) == kind:
        return
    if about(dataset).kind == kind:
        raise UavlabError(f"{need}, and this one lacks {', '.join(_lacking(dataset, kind))}")
    raise UavlabError(f"{need}, and this is of the kind {found!r}")


def _lacking(dataset: xr.Dataset, kind: str) -> list[str]:
    return [name for name in _VARIABLES[kind] if name not in dataset]
