"""The options of a transform."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypedDict

from .declaration import Option


class FlagOptions(TypedDict, total=False):
    """Which flagged samples a job uses all the same."""

    keep: Annotated[Sequence[str], Option((), "Flags to overlook, of takeoff, landing, turn, low_signal and clipped.")]


class CommonOptions(FlagOptions, total=False):
    """Those that apply to every transform method."""

    method: Annotated[
        str | None,
        Option(
            None,
            "inverse-source, the default for complex samples; phaseless, the default for power alone, which drops any "
            "phase; plane-wave, for a plane or a sphere; or model, for a simulated array.",
        ),
    ]
    self_calibration: Annotated[
        bool, Option(True, "First find and correct the errors of clock, pose and level that the samples show.")
    ]
    uncertainty: Annotated[
        bool, Option(False, "Add error bars to the patterns and their figures, and an error budget by cause.")
    ]
    trigger_m: Annotated[
        float | None,
        Option(None, "Keep a sample only once the probe has moved this far. By default all are kept.", "m", above=0),
    ]
    compress: Annotated[bool, Option(True, "Average neighbouring samples along the track before solving.")]
    precision: Annotated[Literal["auto", "single", "double"], Option("auto", "Of the radiation kernels.")]


class TransformOptions(CommonOptions, total=False):
    """With those that only some methods take. A method refuses the options of another."""

    basis: Annotated[
        Literal["auto", "layout", "dipoles", "volume", "rwg", "pulse", "fourier", "db4"],
        Option(
            "auto", "The sources' functions: layout, dipoles, volume or rwg for inverse-source, the rest for phaseless."
        ),
    ]
    solver: Annotated[
        Literal["auto", "direct", "blocked", "gmres", "lm", "raf"],
        Option("auto", "direct, blocked or gmres for inverse-source, the others for phaseless."),
    ]
    love: Annotated[
        bool | None, Option(None, "For inverse-source, impose Love's condition. By default it is imposed with rwg.")
    ]
    points_per_wavelength: Annotated[
        float | None,
        Option(None, "The fineness of the mesh. By default 4 for rwg, and otherwise 2.2.", at_least=1, at_most=100),
    ]
    regularisation: Annotated[
        float | None,
        Option(
            None,
            "The damping, as a fraction of the largest eigenvalue. By default it is chosen by cross-validation.",
            at_least=1e-13,
            at_most=1,
        ),
    ]
    window_deg: Annotated[
        float | None,
        Option(
            None,
            "For plane-wave, the angle from boresight at which a cosine-squared window starts to fall.",
            "degrees",
            at_least=0,
            at_most=180,
        ),
    ]
    approximation: Annotated[
        Literal["exact", "far-field"], Option("exact", "For model, how each antenna's field at the probe is found.")
    ]
    fraction: Annotated[float, Option(1.0, "For phaseless, the share of the basis to keep.", above=0, at_most=1)]
    components: Annotated[
        Literal["auto", "both", "x", "y", "right", "left"],
        Option("auto", "For phaseless, the aperture's polarisation. With auto it is what the probes see."),
    ]
    starts: Annotated[int, Option(12, "For phaseless, the number of starting points.", at_least=1, at_most=1000)]
    seed: Annotated[int, Option(0, "For phaseless, the seed of the random starting points.", at_least=0)]
