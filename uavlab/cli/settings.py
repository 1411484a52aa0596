"""The options of a transform, declared once for every command that runs one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from .common import split_names

_OPTIONS: dict[str, tuple[type, str]] = {
    "method": (str, "inverse-source, plane-wave, model or phaseless. Default: the first, or the last for power alone."),
    "self_calibration": (bool, "Correct the errors of clock, pose and level that the data show. Default: on."),
    "keep": (str, "Flags to overlook: takeoff,landing,turn,low_signal,clipped."),
    "trigger_m": (float, "Keep a sample only once the probe has moved this far."),
    "basis": (str, "dipoles, volume or rwg; for phaseless pulse, fourier or db4."),
    "solver": (str, "direct, blocked or gmres; for phaseless lm or raf."),
    "love": (bool, "Love's condition. Default: on for rwg."),
    "points_per_wavelength": (float, "The mesh's fineness. Default: 2.2, or 4 for rwg."),
    "regularisation": (float, "A fraction of the largest eigenvalue. Default: from the data."),
    "window_deg": (float, "For plane-wave: the angle at which the window starts to fall."),
    "approximation": (str, "For model: exact, the default, or far-field."),
    "fraction": (float, "For phaseless: the share of the basis to keep."),
    "components": (str, "For phaseless: x, y, right, left or both. Default: what the probes see."),
    "starts": (int, "For phaseless: how many starts. Default: 12."),
    "seed": (int, "For phaseless: the seed of the random starts."),
}


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above. Those that the user sets reach its `**settings`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: value for name, value in arguments.items() if name not in _OPTIONS or value is not None}
        command(**given | ({"keep": split_names(given["keep"])} if "keep" in given else {}))

    own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
    hints: dict[str, Any] = {
        name: Annotated[kind | None, typer.Option(help=text)] for name, (kind, text) in _OPTIONS.items()
    }
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in hints.items()
    ]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | hints
    return run
