"""What every format of recording is asked for, and what it tells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..times import DateOrder
from .recording import Recording
from .stream import Stream

_ON_FREQUENCY = 0.01


@dataclass(frozen=True)
class Request:
    """The names of a flight's `channels`, its frequency, and those of its keys that bear on reading."""

    channels: Sequence[str]
    frequency_hz: float
    tone_band_hz: tuple[float, float] | None = None
    spectrum_scale: Literal["db", "power", "amplitude"] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder = None
    port_map: Path | None = None

    @property
    def band_hz(self) -> tuple[float, float]:
        """Where to look for the tone in a spectrum: at `tone_band_hz` from the frequency, or else within 1 % of it."""
        low, high = self.tone_band_hz or (-_ON_FREQUENCY * self.frequency_hz, _ON_FREQUENCY * self.frequency_hz)
        return self.frequency_hz + low, self.frequency_hz + high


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
