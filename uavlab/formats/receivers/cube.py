"""Arrays by time, frequency and channel, as a channeliser or a correlator writes them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...memory import require_memory
from ...reporting import UavlabError, short_path, warn
from .. import arrays, hdf5
from ..frequencies import DRIFT, megahertz
from ..limits import require_within
from ..times import describe_span, read_times, span_of
from .correlator import Visibilities
from .format import Request, Summary
from .recording import Recording
from .spectra import amplitudes_of

_AXES = ("time_s", "frequency_hz")
_PAIRS = ("channel_1", "channel_2")


@dataclass(frozen=True)
class _Cube:
    """The planes (time, ...) of the wanted tones, and the `pairs` (2, pair) of channels if the file lists them."""

    times_s: np.ndarray
    values: dict[float, np.ndarray]
    autocorrelations: dict[float, np.ndarray]
    pairs: np.ndarray | None


def _held(path: Path, columns: Mapping[str, str]) -> dict[str, arrays.Variable]:
    """The file's arrays, also under the names that `columns` gives them."""
    held = arrays.variables(path)
    return held | {name: held[own.lstrip("/")] for name, own in columns.items() if own.lstrip("/") in held}


def is_cube(path: Path, columns: Mapping[str, str]) -> bool:
    if path.suffix.lower() not in arrays.SUFFIXES or (columns and columns.keys() - {*_AXES, *_PAIRS, "values"}):
        return False
    held = _held(path, columns)
    return "values" in held and bool(held.keys() & _AXES) and ("frequency_hz" in held or len(held["values"].shape) > 2)


def read_cube(path: Path, request: Request) -> Recording | Visibilities:
    """The flight's tone. All that the job wants are read with it."""
    cube = request.once(path, lambda: _read(path, request))
    values, count = cube.values[request.frequency_hz], len(request.channels)
    autos = cube.autocorrelations.get(request.frequency_hz)
    if values.ndim == 3:
        return Visibilities(path, cube.times_s, values.reshape(len(values), -1), *np.divmod(range(count**2), count))
    if cube.pairs is not None:
        return Visibilities(path, cube.times_s, values, cube.pairs[0], cube.pairs[1], autos)
    if request.correlator is not None:
        return Visibilities.against_one(path, cube.times_s, values, request.correlator, autos)
    if autos is not None:
        raise UavlabError(f"{path}: it has autocorrelations, so the flight needs correlator, the channel in every pair")
    if np.iscomplexobj(values):
        return Recording((path,), cube.times_s, values.astype(np.complex64))
    levels = amplitudes_of(path, values.astype(float), request.spectrum_scale)
    return Recording((path,), cube.times_s, levels.astype(np.complex64), has_phase=False)


def summarise_cube(path: Path) -> tuple[Summary, list[float]]:
    """And its frequencies. Only its axes are read."""
    held = _held(path, {})
    count = held["values"].shape[-1] if held["values"].shape else 0
    if held.keys() >= set(_PAIRS):
        count = int(max(_numbers(path, held, name).real.max(initial=0) for name in _PAIRS)) + 1
    _require_shapes(path, held, count)
    require_within(path, count, "channels")
    times_s, stated_hz = _axes(path, held)
    facts = {"values": f"{held['values'].shape}, by time, frequency and channel", "frequency": megahertz(stated_hz)}
    facts["time"] = describe_span(times_s)
    return Summary(facts, span_of(times_s), [f"ch{index}" for index in range(count)]), stated_hz.tolist()


def _axes(path: Path, held: Mapping[str, arrays.Variable]) -> tuple[np.ndarray, np.ndarray]:
    clock = arrays.table_from_arrays(path, {"time_s": _numbers(path, held, "time_s").real})
    return read_times(clock), _numbers(path, held, "frequency_hz").real.astype(float)


def _read(path: Path, request: Request) -> _Cube:
    held = _held(path, request.columns)
    _require_shapes(path, held, len(request.channels))
    times_s, stated_hz = _axes(path, held)
    indices = [_index_of(path, stated_hz, each, request.tones_hz) for each in request.wanted_hz]
    planes = {
        name: dict(zip(request.wanted_hz, _planes(path, request, name, indices), strict=True)) if name in held else {}
        for name in ("values", "autocorrelations")
    }
    for frequency_hz, plane in planes["values"].items():
        if not np.any(np.isfinite(plane) & (plane != 0)):
            raise UavlabError(f"{path}: there is no tone at {megahertz([frequency_hz])}: all its values are 0 or NaN")
    pairs = np.array([_numbers(path, held, name) for name in _PAIRS]) if _PAIRS[0] in held else None
    if pairs is not None and not np.isin(pairs, range(len(request.channels))).all():
        raise UavlabError(
            f"{path}: channel_1 and channel_2 must count the flight's channels, from 0 to {len(request.channels) - 1}"
        )
    return _Cube(times_s, planes["values"], planes["autocorrelations"], None if pairs is None else pairs.astype(int))


def _numbers(path: Path, held: Mapping[str, arrays.Variable], name: str) -> np.ndarray:
    if (values := held[name].read()).dtype.kind not in "fiuc":
        raise UavlabError(f"{path}: {name} does not hold numbers")
    return values


def _require_shapes(path: Path, held: Mapping[str, arrays.Variable], channels: int) -> None:
    for name in (*_AXES, *(_PAIRS if held.keys() & _PAIRS else ())):
        if name not in held or len(held[name].shape) != 1:
            raise UavlabError(f"{path}: beside values, a cube needs the vector {name}")
    times, frequencies = (held[name].shape[0] for name in _AXES)
    allowed: dict[str, list[tuple[int, ...]]] = {"values": [(channels,), (channels, channels)]}
    allowed["autocorrelations"] = [(channels,)]
    last = f"the flight lists {channels} channels"
    if _PAIRS[0] in held:
        if len({held[name].shape for name in _PAIRS}) > 1:
            raise UavlabError(f"{path}: channel_1 and channel_2 differ in length")
        allowed["values"], last = [held[_PAIRS[0]].shape], f"{last} in {held[_PAIRS[0]].shape[0]} pairs"
    for name, endings in allowed.items():
        if name in held and held[name].shape not in [(times, frequencies, *each) for each in endings]:
            raise UavlabError(
                f"{path}: {name} has the shape {held[name].shape}, where its axes must be time, frequency and "
                f"channel: time_s has {times} entries, frequency_hz has {frequencies}, and {last}"
            )


def _index_of(path: Path, stated_hz: np.ndarray, frequency_hz: float, tones_hz: Sequence[float]) -> int:
    """The plane at a tone's frequency, or in a bank of narrow channels the one that holds it."""
    away_hz = np.nan_to_num(np.abs(stated_hz - frequency_hz), nan=np.inf)
    steps_hz = np.abs(np.diff(stated_hz))
    is_bank = len(steps_hz) > 7 and np.ptp(steps_hz) < 1e-3 * steps_hz[0] < 2e-5 * frequency_hz
    reach_hz = steps_hz[0] / 2 if is_bank else DRIFT * frequency_hz
    index = int(away_hz.argmin()) if len(away_hz) else None
    is_taken = index is not None and any(abs(each - stated_hz[index]) < away_hz[index] for each in tones_hz)
    if index is None or away_hz[index] > reach_hz or is_taken:
        raise UavlabError(
            f"{path}: there is no tone at {megahertz([frequency_hz])}; frequency_hz holds {megahertz(stated_hz)}"
        )
    if np.sum(stated_hz == stated_hz[index]) > 1:
        raise UavlabError(f"{path}: frequency_hz holds {megahertz([stated_hz[index]])} twice")
    if away_hz[index] > DRIFT * frequency_hz:
        text = f"the tone at {megahertz([frequency_hz])} is read from the channel at {megahertz([stated_hz[index]])}"
        warn("frequency_mismatch", f"{short_path(path)}: {text}", "note")
    return index


def _planes(path: Path, request: Request, name: str, indices: Sequence[int]) -> list[np.ndarray]:
    """Of an HDF5 file only these are read, so it may hold a telescope's whole band."""
    held, is_hdf5 = _held(path, request.columns), path.suffix.lower() != ".mat" and hdf5.is_hdf5(path)
    times, frequencies, *others = held[name].shape
    read = sorted(set(indices)) if is_hdf5 else list(range(frequencies))
    require_within(path, count := times * len(read) * math.prod(others), "values")
    require_memory(32.0 * count, f"{path}: reading {name}", "Ask for fewer frequencies.", announce=False)
    if is_hdf5:
        with hdf5.opened(path) as file:
            values = hdf5.as_numbers(file[request.columns.get(name, name)][:, read])
    else:
        values = held[name].read()
    if values.dtype.kind not in "fiuc":
        raise UavlabError(f"{path}: {name} does not hold numbers")
    return [values[:, read.index(each)].copy() for each in indices]
