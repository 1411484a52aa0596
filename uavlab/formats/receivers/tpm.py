"""Channelised HDF5 files from SKA-Low's tile processing modules, one for each tile and partition."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...memory import require_memory
from ...reporting import UavlabError, short_path, warn
from .. import arrays, hdf5
from ..assumptions import assume
from ..limits import require_within
from ..table import read_table
from ..times import describe_span, span_of
from .format import ReceiverFormat, Request, Summary
from .recording import Recording
from .stream import Run, Stream
from .tpm_times import Partition, partition_shifts

CHANNEL_HZ = 781_250.0
RATE_HZ = CHANNEL_HZ * 32 / 27
NAME = re.compile(r"channel_(?P<mode>[a-z]+)_(?P<tile>\d+)_(?P<start>\d{8}_\d+)_(?P<partition>\d+)\.hdf5")
_PRODUCTS = {1: "raw ADC samples", 3: "a tile beam", 4: "a correlator's visibilities", 5: "a station beam"}
_INTEGRATION_S = 1.1325
"""The writer's default for a row of powers."""
_DATA, _TIMES = "chan_/data", "sample_timestamps/data"

Input = tuple[int, int, int]
"""A tile, one of its antennas, and a polarisation."""


@dataclass(frozen=True)
class TileFile:
    """One file's layout. `starts_s` has a time for each block of `block_rows`. The rest is as in a `Partition`."""

    path: Path
    tile: int
    first_channel: int
    shape: tuple[int, int, int]
    block_rows: int
    has_phase: bool
    starts_s: np.ndarray
    block_s: float
    origin_s: float | None

    @property
    def times(self) -> Partition:
        return Partition(self.path, self.starts_s, self.block_s, self.origin_s)

    def beyond(self, frequency_hz: float) -> float:
        """How many channels a frequency lies beyond the centres of this file's."""
        number = frequency_hz / CHANNEL_HZ - self.first_channel
        return number - min(max(number, 0), self.shape[0] - 1)

    @property
    def inputs(self) -> list[Input]:
        return [(self.tile, antenna, kind) for antenna in range(self.shape[1]) for kind in range(self.shape[2])]


def is_tpm(path: Path) -> bool:
    return hdf5.is_hdf5(path) and "tile_id" in hdf5.outline(path).get("root", {}).get("attrs", {})


def tpm_paths(path: Path) -> list[Path]:
    """The files that a wildcard matches, or one file with its other partitions."""
    if not path.exists() and (matches := sorted(path.parent.glob(path.name) if glob.has_magic(path.name) else [])):
        return matches
    if (name := NAME.fullmatch(path.name)) and path.exists():
        return sorted(path.parent.glob(f"{path.name[: name.start('partition')]}[0-9]*.hdf5"))
    return [path]


def describe_file(path: Path) -> TileFile:
    datasets = hdf5.outline(path)
    attrs = datasets.get("root", {}).get("attrs", {})
    if attrs.get("type") in _PRODUCTS:
        raise UavlabError(f"{path}: the file holds {_PRODUCTS[attrs['type']]}, where channelised data are needed")
    names = ("tile_id", "channel_id", "n_chans", "n_antennas", "n_pols", "n_samples", "n_blocks")
    if absent := [name for name in names if not isinstance(attrs.get(name), int)] + [
        name for name in (_DATA, _TIMES) if name not in datasets
    ]:
        raise UavlabError(f"{path}: this is not a TPM's channelised file: it has no {absent[0]}")
    tile, channel, channels, antennas, kinds, block_rows, blocks = (attrs[name] for name in names)
    shape, stamps = datasets[_DATA]["shape"], datasets[_TIMES]["shape"]
    require_within(path, antennas * kinds, "channels")
    require_within(path, channels, "frequencies")
    require_within(path, blocks, "rows")
    if (
        min(channels, antennas, kinds, block_rows, blocks) < 1
        or shape[1:] != [channels * antennas * kinds]
        or stamps[1:] != [1]
    ):
        raise UavlabError(f"{path}: the data's shape {tuple(shape)} does not fit the attributes, or the file is empty")
    if (held := min(shape[0], stamps[0]) // block_rows) < blocks:
        warn("file_cut_short", f"{short_path(path)}: the file holds {held:,} of the {blocks:,} blocks that it promises")
    with hdf5.opened(path) as file:
        dtype = file[_DATA].dtype
        has_phase = dtype.names is not None
        if not (has_phase and len(dtype) == 2 and dtype[0] == dtype[1] and dtype[0].kind == "i") and dtype.kind != "u":
            raise UavlabError(f"{path}: the data's type {dtype} is none that a TPM writes")
        rows = min(held, blocks) * block_rows
        block_rows = block_rows if has_phase else 1  # integrated rows each have a time of their own
        require_within(path, rows // block_rows, "rows")
        starts_s = file[_TIMES][:rows:block_rows, 0].astype(float)
    if not (len(starts_s) and np.all((starts_s > 0) & (starts_s < 1e11))):
        raise UavlabError(f"{path}: the file has no block, or one without a time")
    assume(path, units="voltages, scaled so that full scale is 1" if has_phase else "linear powers", clock="Unix time")
    row_s, origin_s = (each if isinstance(each := attrs.get(name), float) else None for name in ("tsamp", "timestamp"))
    block_s = block_rows / RATE_HZ if has_phase else row_s or _INTEGRATION_S
    layout = tile, channel if channels == 1 else 0, (channels, antennas, kinds), block_rows, has_phase
    return TileFile(path, *layout, starts_s, block_s, origin_s)


def describe_files(path: Path) -> list[TileFile]:
    """By tile and then by time, with the writer's shift of each later partition undone."""
    found = list(map(describe_file, tpm_paths(path)))
    acquisitions: dict[str, dict[int, TileFile]] = {}
    for file in found:
        if (file.shape, file.block_rows, file.has_phase) != (found[0].shape, found[0].block_rows, found[0].has_phase):
            raise UavlabError(f"{file.path}: its mode or shape is not that of {found[0].path.name}")
        name = NAME.fullmatch(file.path.name)
        stem, number = (name.string[: name.start("partition")], int(name["partition"])) if name else (file.path.name, 0)
        acquisitions.setdefault(stem, {})[number] = file
    files, shifts_s = [], []
    for partitions in acquisitions.values():
        for number, shift_s in partition_shifts({number: each.times for number, each in partitions.items()}).items():
            files.append(replace(partitions[number], starts_s=partitions[number].starts_s - shift_s))
            shifts_s += [shift_s] if shift_s else []
    if shifts_s:
        warn(
            "times_corrected",
            f"{short_path(path)}: the writer shifted the times of {len(shifts_s)} partition(s) by up to "
            f"{max(shifts_s):.4f} s, which is undone",
            "note",
        )
    return sorted(files, key=lambda file: (file.tile, file.starts_s[0]))


def read_port_map(path: Path, names: Sequence[str]) -> list[Input]:
    """Where each of the channels `names` enters a TPM."""
    table = read_table(path, ["port", "tile", "antenna", "polarisation"], as_text=["port", "polarisation"])
    inputs: dict[str, Input] = {}
    for row, (port, numbers, kind) in enumerate(
        zip(table.text("port"), table.numbers(["tile", "antenna"]), table.text("polarisation"), strict=True)
    ):
        if np.any((numbers % 1 != 0) | (numbers < 0)) or kind.lower() not in ("x", "y", "0", "1"):
            raise table.error(row, "tile and antenna count from 0, and polarisation is x, y, 0 or 1")
        where = int(numbers[0]), int(numbers[1]), int(kind.lower() in ("y", "1"))
        if port in inputs or where in inputs.values():
            raise table.error(row, f"port {port}, or its input, is listed twice")
        inputs[port] = where
    if absent := [name for name in names if name not in inputs]:
        raise UavlabError(f"{path}: channel {', '.join(absent[:10])} is not in the port map")
    return [inputs[name] for name in names]


def read_tpm(path: Path, request: Request) -> Stream | Recording:
    """Voltages as a stream, or integrated powers as a recording. What a tile lacks is zero, as a lost packet is.

    Only the channel that holds the tone is read. A wildcard may match the files of other channels too.
    """
    names, port_map, frequency_hz = request.channels, request.port_map, request.frequency_hz
    files = request.once(path, lambda: describe_files(path))
    if len(request.tones_hz) > 1:
        files = [file for file in files if abs(file.beyond(frequency_hz)) <= 0.5] or files
    first, held = files[0], list(dict.fromkeys(each for file in files for each in file.inputs))
    inputs = read_port_map(port_map, names) if port_map else held
    if len(inputs) != len(names):
        raise UavlabError(
            f"{path}: the files have {len(held)} inputs and the flight {len(names)} channels; give it a port_map"
        )
    if absent := [each for each in inputs if each not in held]:
        raise UavlabError("{}: no file has tile {}, antenna {}, polarisation {}".format(path, *absent[0]))
    for file in files:
        if abs(file.beyond(frequency_hz)) >= 0.6:
            low, high = (
                CHANNEL_HZ / 1e6 * each for each in (file.first_channel - 0.5, file.first_channel + file.shape[0] - 0.5)
            )
            raise UavlabError(
                f"{file.path}: the file covers {max(low, 0):g} to {high:g} MHz, but the "
                f"campaign says {frequency_hz / 1e6:g} MHz"
            )
    channel = int(np.clip(round(frequency_hz / CHANNEL_HZ) - first.first_channel, 0, first.shape[0] - 1))
    files = [file for file in files if file.tile in {tile for tile, _, _ in inputs}]

    # Tiles stamp a block alike, to well within its length.
    starts_s = np.sort(np.concatenate([file.starts_s for file in files]))
    slack_s = 0.5 / RATE_HZ if first.has_phase else 0.01
    starts_s = starts_s[np.diff(starts_s, prepend=0) > slack_s]
    reader = _Reader(files, inputs, channel, starts_s, slack_s)
    paths = (*(file.path for file in files), *([port_map] if port_map else []))
    if first.has_phase:
        return Stream(paths, RATE_HZ, len(names), reader.runs, ((first.first_channel + channel) * CHANNEL_HZ,))
    if request.half_spacing_hz(frequency_hz) < CHANNEL_HZ / 2:
        request.refuse_several_tones(path, f"integrated powers hold one tone in each channel of {CHANNEL_HZ:g} Hz")
    require_memory(
        40.0 * len(starts_s) * len(names), f"{path}: reading its powers", "Use fewer channels.", announce=False
    )
    return Recording(paths, starts_s, *reader.powers())


class _Reader:
    def __init__(
        self, files: list[TileFile], inputs: list[Input], channel: int, starts_s: np.ndarray, slack_s: float
    ) -> None:
        self._files, self._starts_s, self._width = files, starts_s, len(inputs)
        tiles, antennas, kinds = np.array(inputs).T
        per_channel = files[0].shape[1] * files[0].shape[2]
        self._span = slice(channel * per_channel, (channel + 1) * per_channel)
        self._targets = [np.flatnonzero(tiles == file.tile) for file in files]
        self._columns = [(antennas * files[0].shape[2] + kinds)[each] for each in self._targets]
        self._blocks = np.full((len(starts_s), len(files)), -1)
        for blocks, file in zip(self._blocks.T, files, strict=True):
            blocks[np.searchsorted(starts_s, file.starts_s + slack_s / 2, "right") - 1] = np.arange(len(file.starts_s))

    def runs(self) -> Iterator[Run]:
        """Blocks that follow without a gap, in the same files, make one run."""
        rows = self._files[0].block_rows
        steps = np.diff(self._blocks, axis=0)
        joined = np.abs(np.diff(self._starts_s) * RATE_HZ - rows) < 1
        joined &= np.all(np.where(self._blocks[:-1] < 0, steps == 0, steps == 1), axis=1)
        with ExitStack() as stack:
            data = [stack.enter_context(hdf5.opened(file.path))[_DATA] for file in self._files]
            for run in np.split(np.arange(len(self._blocks)), np.flatnonzero(~joined) + 1):
                yield Run(
                    self._starts_s[run[0]], len(run) * rows, partial(self._read, data, self._blocks[run[0]] * rows)
                )

    def _read(self, data: list[Any], firsts: np.ndarray, start: int, stop: int) -> np.ndarray:
        parts = np.zeros((stop - start, self._width, 2), data[0].dtype[0])
        for index in np.flatnonzero(firsts >= 0):
            try:
                block = data[index][firsts[index] + start : firsts[index] + stop, self._span][:, self._columns[index]]
                parts[:, self._targets[index]] = np.stack([block["real"], block["imag"]], -1)
            except (OSError, ValueError, RuntimeError) as error:
                raise UavlabError(f"{self._files[index].path}: the HDF5 file is damaged ({error})") from None
        return parts

    def powers(self) -> tuple[np.ndarray, bool, np.ndarray]:
        values = np.zeros((len(self._blocks), self._width), np.complex64)
        saturated = np.zeros((len(self._blocks), self._width), bool)
        for file, blocks, targets, columns in zip(
            self._files, self._blocks.T, self._targets, self._columns, strict=True
        ):
            with hdf5.opened(file.path) as opened:
                powers = opened[_DATA][: len(file.starts_s), self._span][blocks[blocks >= 0]][:, columns]
            cells = np.ix_(np.flatnonzero(blocks >= 0), targets)
            values[cells] = np.sqrt(powers.astype(float))
            saturated[cells] = powers == np.iinfo(powers.dtype).max
        return values, False, saturated


def _summarise(path: Path) -> Summary:
    found = describe_file(path)
    if (name := NAME.fullmatch(path.name)) and int(name["partition"]):
        assume(path, clock="shown as stored, without undoing the writer's shift of a later partition")
    (channels, antennas, kinds), frequency_hz = found.shape, found.first_channel * CHANNEL_HZ
    span_s = span_of(np.r_[found.starts_s, found.starts_s + found.block_rows / RATE_HZ])
    facts = {
        "format": f"TPM channelised {'voltages' if found.has_phase else 'powers'}",
        "tile": str(found.tile),
        "inputs": f"{antennas} antennas, {kinds} polarisations",
        "channels": f"{channels} from number {found.first_channel}, at {frequency_hz / 1e6:g} MHz",
        "rows": f"{len(found.starts_s) * found.block_rows:,}",
        "time": describe_span(np.array(span_s)),
    }
    names = [f"t{tile}a{antenna:02d}{'xy'[kind % 2]}" for tile, antenna, kind in found.inputs]
    return Summary(facts, span_s, names, frequency_hz if channels == 1 else None)


CHANNELISED = ReceiverFormat(
    "TPM channelised",
    lambda path: path.suffix.lower() in arrays.SUFFIXES and is_tpm(tpm_paths(path)[0]),
    read_tpm,
    _summarise,
)
