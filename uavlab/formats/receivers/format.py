"""What every format of recording is asked for, and what it tells."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ...reporting import UavlabError
from ..frequencies import megahertz
from ..readings import Readings, Value
from ..times import DateOrder
from .recording import Recording
from .stream import Stream

_ON_FREQUENCY = 0.01


@dataclass(frozen=True)
class Request:
    """The names of a flight's `channels`, its frequency, and those of its keys that bear on reading.

    `tones_hz` is the flight's list of tones, if it has one. `correlator` counts the `channels`.
    """

    channels: Sequence[str]
    frequency_hz: float
    tone_band_hz: tuple[float, float] | None = None
    spectrum_scale: Literal["db", "power", "amplitude"] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder = None
    port_map: Path | None = None
    correlator: int | None = None
    tones_hz: tuple[float, ...] = ()
    readings: Readings = field(default_factory=Readings)

    @property
    def wanted_hz(self) -> list[float]:
        """This tone, and the others of the flight that the job will ask for."""
        return sorted({self.frequency_hz} | set(self.tones_hz) & set(self.readings.frequencies_hz))

    def once(self, key: Hashable, read: Callable[[], Value]) -> Value:
        """What `read` gives. It is kept if other tones will need it, and else its memory is let go."""
        if len(self.wanted_hz) == 1:
            return read()
        return self.readings.once((key, *self.channels, *self.columns.items(), *self.wanted_hz), read)

    def half_spacing_hz(self, frequency_hz: float) -> float:
        """Half way from a tone to the nearest other one that is listed."""
        return min((abs(each - frequency_hz) / 2 for each in self.tones_hz if each != frequency_hz), default=math.inf)

    @property
    def reach_hz(self) -> float:
        """How far from its frequency a recording may have the tone: 1 %, unless another tone is listed there."""
        return min(_ON_FREQUENCY * self.frequency_hz, self.half_spacing_hz(self.frequency_hz))

    @property
    def band_hz(self) -> tuple[float, float]:
        """Where to look for the tone in a spectrum: at `tone_band_hz` from the frequency, or else within reach."""
        low, high = self.tone_band_hz or (-self.reach_hz, self.reach_hz)
        return self.frequency_hz + low, self.frequency_hz + high

    def refuse_several_tones(self, path: Path, cause: str) -> None:
        """For a recording that cannot hold more than one."""
        if len(self.tones_hz) > 1:
            raise UavlabError(f"{path}: {cause}, but the flight lists {megahertz(self.tones_hz)}")


@dataclass(frozen=True)
class Summary:
    """`facts` for people, and what a draft of the campaign file can use. `members` are recordings that it includes."""

    facts: dict[str, str]
    span_s: tuple[float, float] | None
    channels: list[str]
    frequency_hz: float | None = None
    members: tuple[Path, ...] = ()


@dataclass(frozen=True)
class ReceiverFormat:
    """One kind of recording. `summarise` reads no more of a file than it must."""

    name: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path, Request], Recording | Stream]
    summarise: Callable[[Path], Summary]
