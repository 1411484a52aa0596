"""What a receiver recorded, and the reader for recordings kept as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .table import Table


@dataclass(frozen=True)
class Recording:
    """Receiver channels on the receiver's clock.

    Attributes
    ----------
    files
        What was read, the file that the campaign names first.
    times_s
        (row,), or None for a table without times.
    values
        (row, channel), complex. Where only power was kept, the amplitude in root milliwatts.
    at_full_scale
        (row, channel), where the file's number type shows a value to be clipped.
    """

    files: tuple[Path, ...]
    times_s: np.ndarray | None
    values: np.ndarray
    has_phase: bool = True
    at_full_scale: np.ndarray | None = None
    frequencies_hz: tuple[float, ...] = ()


def channel_columns(channels: Sequence[str]) -> list[str]:
    """Every column name under which a table may hold these channels."""
    return [f"{name}_{part}" for name in channels for part in ("re", "im", "dbm")]


def recording_from_table(table: Table, channels: Sequence[str], times_s: np.ndarray | None) -> Recording:
    """Channels from `NAME_re,NAME_im` or `NAME_dbm` columns. If one lacks its phase, all lose it."""
    values = np.empty((len(table), len(channels)), np.complex64)
    has_phase = True
    for index, name in enumerate(channels):
        columns = table.choose(f"Channel {name}", [f"{name}_re", f"{name}_im"], [f"{name}_dbm"])
        numbers = table.numbers(columns, allow_missing=True)
        with np.errstate(over="ignore"):  # an absurd value becomes infinite, and is flagged as missing
            if len(columns) == 2:
                values.real[:, index], values.imag[:, index] = numbers.T
            else:
                values[:, index], has_phase = 10 ** (numbers[:, 0] / 20), False
    return Recording((table.path,), times_s, values if has_phase else np.abs(values) + 0j, has_phase)
