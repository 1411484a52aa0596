"""Fly a recipe, and leave on disk what a real campaign would."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..formats.toml import describe_problems
from ..reporting import Progress, UavlabError, no_progress
from .array_flights import fly_array
from .files import write_campaign_file
from .power_only import fly_power_only
from .recipe import AnyRecipe, checked_recipe
from .tethered import fly_tethered

REVISION = 3
"""Raised whenever a recipe's files change, so that cached campaigns are made anew."""

_FLIGHTS: dict[str, Callable[[Path, Any, Progress], dict[str, Any]]] = {
    "array": fly_array,
    "tethered": fly_tethered,
    "phaseless": fly_power_only,
}


def simulate(
    folder: str | os.PathLike[str],
    recipe: AnyRecipe | Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    description: str = "flights made by uavlab.simulate",
    progress: Progress = no_progress,
) -> Path:
    """Write a simulated campaign into a new folder, and return the path of its campaign file.

    `recipe` holds the keys of a catalog manifest's `[simulation]` table, such as
    ``{"array": {"elements": 4}, "errors": {"rtk_m": 0.1}}``. At a single frequency, `truth.csv` lies beside it: each
    port's true far field, with its receiver's gain but no fault, in the columns of `uavlab transform`.
    """
    folder = Path(folder)
    try:
        checked = checked_recipe(recipe or {})
    except ValueError as error:
        cause = describe_problems(error) if isinstance(error, ValidationError) else error
        raise UavlabError(f"bad recipe: {cause}") from None
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UavlabError(f"{folder}: this exists already; a simulation needs a new or empty folder")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".partial") as scratch:
            tables = _FLIGHTS[checked.setup](Path(scratch, "new"), checked, progress)
            write_campaign_file(Path(scratch, "new", "campaign.toml"), name or folder.name, description, tables)
            if folder.exists():
                folder.rmdir()
            Path(scratch, "new").rename(folder)
    except OSError as error:
        raise UavlabError(f"{folder}: the campaign cannot be written ({error.strerror})") from error
    return folder / "campaign.toml"
