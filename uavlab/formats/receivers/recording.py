"""What a receiver recorded, and the reader for recordings kept as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..table import Table
from ..units import looks_linear

CLEAR_OF_NOISE_DB = 1.5
"""A power nearer than this to the noise floor says more of the floor's unevenness than of the tone."""
_MISTUNED = 5e-3
"""The share of the frequency by which a pattern file may differ."""
_WITH_PHASE = [(level, phase) for level in ("dbm", "db", "mag") for phase in ("deg", "rad")]
_FORMS = [("re", "im"), *_WITH_PHASE, ("dbm",), ("db",), ("mw",)]
"""The endings of a channel's columns, in the order in which they are looked for."""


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
    is_correlated
        Whether the values come from visibilities, which have lost the phase that all channels share.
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
    is_correlated: bool = False


def channel_columns(channels: Sequence[str]) -> list[str]:
    """Every column name under which a table may hold these channels."""
    return [f"{name}_{part}" for name in channels for parts in [*_FORMS, ["auto"]] for part in parts]


def recording_from_table(table: Table, channels: Sequence[str], times_s: np.ndarray | None) -> Recording:
    """Channels from columns such as `NAME_re,NAME_im` or `NAME_dbm`. If one lacks its phase, all lose it."""
    values = np.empty((len(table), len(channels)), np.complex64)
    has_phase = True
    for index, name in enumerate(channels):
        form = next((form for form in _FORMS if table.has(*(f"{name}_{part}" for part in form))), None)
        if form is None:
            table.choose(f"Channel {name}", [f"{name}_re", f"{name}_im"], [f"{name}_dbm"])
        assert form
        with np.errstate(over="ignore", invalid="ignore"):  # an absurd value is not finite, and is flagged as missing
            values[:, index] = _channel(table, name, form)
        has_phase &= len(form) == 2
    return Recording((table.path,), times_s, values if has_phase else np.abs(values) + 0j, has_phase)


def warn_if_mistuned(path: Path, recorded_hz: float, frequency_hz: float) -> None:
    if abs(recorded_hz / frequency_hz - 1) > _MISTUNED:
        warn(
            "frequency_mismatch",
            f"{short_path(path)}: recorded at {recorded_hz / 1e6:g} MHz, but the campaign says {frequency_hz / 1e6:g} "
            "MHz",
        )


def _channel(table: Table, name: str, form: tuple[str, ...]) -> np.ndarray:
    assume(table.path, units=f"channels as {' and '.join(f'_{part}' for part in form)}")
    columns = [f"{name}_{part}" for part in form]
    numbers = table.numbers(columns, allow_missing=True)
    if form == ("re", "im"):
        return np.ascontiguousarray(numbers).view(complex)[:, 0]
    amplitudes = _amplitudes(table, columns[0], numbers[:, 0])
    if len(form) == 1:
        return amplitudes
    phases = numbers[:, 1]
    if form[1] == "rad":
        return amplitudes * np.exp(1j * phases)
    known = phases[np.isfinite(phases)]
    if len(known) > 20 and np.abs(known).max() < 6.3 and np.abs(np.diff(known)).max() > 5:
        warn(
            "unit_assumed",
            f"{short_path(table.path)}: column {columns[1]} wraps round as radians do. If it holds them, end it in "
            "_rad",
        )
    return amplitudes * np.exp(1j * np.radians(phases))


def _amplitudes(table: Table, column: str, levels: np.ndarray) -> np.ndarray:
    """From levels in the unit with which the `column` ends. Those that do not look like it are doubted."""
    if column.endswith("_mw"):
        if np.mean(levels < 0) > 0.9:
            raise UavlabError(f"{table.path}: column {column} is negative, as decibels are and milliwatts cannot be")
        return np.sqrt(levels)
    if column.endswith("_mag"):
        if np.any(levels < 0):
            raise UavlabError(f"{table.path}: column {column} has negative values. If they are decibels, end it in _db")
        return levels
    if looks_linear(levels):
        warn(
            "unit_assumed",
            f"{short_path(table.path)}: column {column} is read as decibels, but its values look linear. "
            "If they are powers, end its heading in _mw",
        )
    return 10 ** (levels / 20)
