"""What a flight relies on but no parameter file can set, because it depends on the drone or on its battery."""

from collections.abc import Callable
from typing import NamedTuple

from ..formats.parameters import Parameters

RETURN_SHARE = 0.2
"""Of a full pack: what must be left to fly on when a low battery starts the return."""


class Battery(NamedTuple):
    """The pack as the vehicle reports it. Its voltage or its `charge`, from 0 to 1, is zero if it is not known."""

    voltage_v: float
    charge: float
    measures_current: bool


class Condition(NamedTuple):
    """The flight card asks for it in this `text`. A stream reads its `parameters` and starts only if it `holds`."""

    text: str
    parameters: tuple[str, ...]
    holds: Callable[[Parameters, Battery], bool]
