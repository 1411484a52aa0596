"""Fly a recipe, and leave on disk what a real campaign would."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..formats.toml import describe_problems
from ..formats.writing import scratch_folder_beside, writing_to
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
    """Write a simulated campaign: its logs, recordings, patterns and campaign file.

    Parameters
    ----------
    folder
        A new or empty folder.
    recipe
        The keys of a catalog manifest's `[simulation]` table. The default is 16 elements under two rasters.
    name, description
        For the campaign file. The default name is the folder's.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    pathlib.Path
        The campaign file. For one frequency or a comb, `truth.csv` lies beside it: each port's true far field, with
        its receiver's gain but no fault, in the columns of `uavlab transform`.

    Examples
    --------
    >>> recipe = {"array": {"elements": 1}, "scan": {"size_m": 6, "height_m": 10}, "day": {"clock_s": 0.2}}
    >>> uavlab.load_campaign(uavlab.simulate("flights", recipe)).is_simulated
    True
    """
    folder = Path(folder)
    try:
        checked = checked_recipe(recipe or {})
    except ValueError as error:
        cause = describe_problems(error) if isinstance(error, ValidationError) else error
        raise UavlabError(f"bad recipe: {cause}") from None
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UavlabError(f"{folder}: this exists already; a simulation needs a new or empty folder")
    with writing_to(folder), scratch_folder_beside(folder) as scratch:
        tables = _FLIGHTS[checked.setup](scratch / "new", checked, progress)
        write_campaign_file(scratch / "new" / "campaign.toml", name or folder.name, description, tables)
        if folder.exists():
            folder.rmdir()
        (scratch / "new").rename(folder)
    return folder / "campaign.toml"
