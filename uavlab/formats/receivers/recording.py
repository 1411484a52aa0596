"""What a receiver recorded, and the reader for recordings kept as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...reporting import UavlabError, warn
from ..assumptions import assume
from ..table import Table
from ..units import looks_linear

CLEAR_OF_NOISE_DB = 1.5
"""A power nearer than this to the noise floor says more of the floor's unevenness than of the tone."""
_FORMS = (("re", "im"), ("dbm", "deg"), ("db", "deg"), ("dbm", "rad"), ("db", "rad"), ("dbm",), ("db",), ("mw",))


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
    flags, noise, offsets_hz
        Of a recording that was reduced from raw samples: by row and channel, and the tone's offset by row.
    in_noise
        (row, channel), where a spectrum shows no tone above the receiver's noise.
    """

    files: tuple[Path, ...]
    times_s: np.ndarray | None
    values: np.ndarray
    has_phase: bool = True
    at_full_scale: np.ndarray | None = None
    frequencies_hz: tuple[float, ...] = ()
    flags: np.ndarray | None = None
    noise: np.ndarray | None = None
    offsets_hz: np.ndarray | None = None
    in_noise: np.ndarray | None = None


def channel_columns(channels: Sequence[str]) -> list[str]:
    """Every column name under which a table may hold these channels."""
    return [f"{name}_{part}" for name in channels for parts in _FORMS for part in parts]


def recording_from_table(table: Table, channels: Sequence[str], times_s: np.ndarray | None) -> Recording:
    """Channels from columns such as `NAME_re,NAME_im` or `NAME_dbm`. If one lacks its phase, all lose it."""
    values = np.empty((len(table), len(channels)), np.complex64)
    has_phase = True
    for index, name in enumerate(channels):
        forms = ([f"{name}_{part}" for part in parts] for parts in _FORMS)
        if not (columns := next((each for each in forms if table.has(*each)), None)):
            table.choose(f"Channel {name}", [f"{name}_re", f"{name}_im"], [f"{name}_dbm"])
        assert columns
        first, *second = table.numbers(columns, allow_missing=True).T
        second = [np.degrees(second[0])] if columns[-1].endswith("_rad") else second
        _check_units(table, columns, first, *second)
        with np.errstate(over="ignore", invalid="ignore"):  # an absurd value is not finite, and is flagged as missing
            if columns[0].endswith("_re"):
                values.real[:, index], values.imag[:, index] = first, second[0]
            else:
                level = np.sqrt(first) if columns[0].endswith("_mw") else 10 ** (first / 20)
                values[:, index] = level * np.exp(1j * np.radians(second[0])) if second else level
        has_phase &= bool(second)
    return Recording((table.path,), times_s, values if has_phase else np.abs(values) + 0j, has_phase)


def _check_units(table: Table, columns: list[str], first: np.ndarray, second: np.ndarray | None = None) -> None:
    """Doubt numbers that do not look like the unit in their heading."""
    endings = [each.rpartition("_")[2] for each in columns]
    assume(table.path, units=f"channels as {' and '.join(f'_{each}' for each in endings)}")
    if endings[0] == "mw" and np.mean(first < 0) > 0.9:
        raise UavlabError(f"{table.path}: column {columns[0]} is negative, as decibels are and milliwatts cannot be")
    if endings[0] in ("db", "dbm") and looks_linear(first):
        warn(
            f"{table.path}: column {columns[0]} is read as decibels, but its values look linear. "
            "If they are powers, end its heading in _mw"
        )
    if second is not None and endings[1] == "deg" and np.isfinite(second).sum() > 20:
        phases = second[np.isfinite(second)]
        if np.abs(phases).max() < 6.3 and np.abs(np.diff(phases)).max() > 5:
            warn(f"{table.path}: column {columns[1]} wraps round as radians do. If it holds them, end it in _rad")
