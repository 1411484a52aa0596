"""What error bars add to the time of a transform."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import uavlab
from uavlab.options.transform import TransformOptions

from .measuring import Row, timed

_CASES: list[tuple[str, TransformOptions]] = [
    ("array16", {}),
    ("array16", {"self_calibration": False}),
    ("panel-tethered", {}),
    ("array6-hemisphere", {"method": "plane-wave"}),
    ("array8-perturbed", {"method": "model"}),
    ("dish-phaseless", {}),
]


def error_bars(scratch: Path) -> Iterator[Row]:
    """The catalog's simulated campaigns, by every method, with and without error bars."""
    for name, options in _CASES:
        transform = partial(uavlab.transform, uavlab.load_campaign(name), **options)
        plain_s, with_bars_s = (timed(partial(transform, uncertainty=each), 2)[0] for each in (False, True))
        settings = "".join(f", {option} {value}" for option, value in options.items())
        ratio = with_bars_s / plain_s
        yield Row(
            f"`{name}`{settings}, with error bars",
            f"{with_bars_s:.1f} s",
            f"without: {plain_s:.1f} s",
            f"{ratio:.1f} ×",
            target="at most 3 ×",
            met=ratio <= 3,
        )
