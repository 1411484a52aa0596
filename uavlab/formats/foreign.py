"""The script that `isolation` runs: other projects' parsers, each reduced to a dictionary of arrays.

A log's arrays are named MESSAGE.field. Nothing of uavlab is imported, so that the process starts quickly.
"""

import contextlib
import json
import math
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Arrays = dict[str, Any]


def ulog(path: str, topics: list[str]) -> Arrays:
    """Each instance of a topic, as TOPIC/INSTANCE.field."""
    from pyulog import ULog

    log = ULog(path, topics)
    found: Arrays = {"damaged": log.file_corruption or _ends_within_a_message(Path(path).read_bytes())}
    found["parameters"] = _gnss_parameters(log.initial_parameters)
    for topic in log.data_list:
        found |= {f"{topic.name}/{topic.multi_id}.{name}": values for name, values in topic.data.items()}
    return found


def _gnss_parameters(parameters: dict[Any, Any]) -> str:
    """As JSON, those that concern the receivers."""
    return json.dumps(
        {
            name: float(value)
            for name, value in parameters.items()
            if isinstance(name, str) and isinstance(value, int | float) and re.search("GPS|GNSS|POS_DELAY", name)
        }
    )


def _ends_within_a_message(data: bytes) -> bool:
    at = 16  # the header. Each message then starts with its length, less three
    while at + 2 < len(data):
        at += 3 + data[at] + 256 * data[at + 1]
    return at != len(data)


def dataflash(path: str, is_text: bool, wanted: list[str]) -> Arrays:
    """Every message gets its place among those `wanted` as `order`."""
    from pymavlink import DFReader

    kind: Any = DFReader.DFReader_text if is_text else DFReader.DFReader_binary
    # uavlab keeps its own clock: pymavlink's takes the leap seconds as 18, and can fail on a log without a fix.
    reader = type("Reader", (kind,), {"init_clock": lambda self: None})(path)
    found: Arrays = {"damaged": False}
    ends, parameters = [0], {}

    def messages() -> Iterator[tuple[str, dict[str, Any]]]:
        order = 0
        while (message := reader.recv_msg()) is not None:
            ends[0] = reader.offset
            if (name := message.get_type()) in wanted:
                yield name, message.to_dict() | {"order": (order := order + 1)}
            elif name == "PARM":
                parameters[message.Name] = message.Value

    found |= _columns(messages(), found)
    whole = Path(path).read_bytes().endswith(b"\n") if is_text else ends[0] >= reader.data_len
    return found | {"damaged": found["damaged"] or not whole, "parameters": _gnss_parameters(parameters)}


def tlog(path: str, wanted: list[str]) -> Arrays:
    """Every message gets its `system`, its place in the file as `order`, and the ground station's `stamp`."""
    from pymavlink.mavutil import mavlogfile

    reader, found = mavlogfile(path), {"damaged": False, "bad": 0, "good": 0}
    parameters = {}

    def messages() -> Iterator[tuple[str, dict[str, Any]]]:
        end = 0
        for order, message in enumerate(iter(reader.recv_msg, None)):
            end = reader.f.tell()
            found["bad"] += message.get_type() == "BAD_DATA"
            found["good"] += not message.get_type().startswith(("BAD_DATA", "UNKNOWN"))
            if message.get_type() == "PARAM_VALUE":
                parameters[message.param_id] = message.param_value
            if message.get_type() in wanted:
                about = {"system": message.get_srcSystem(), "order": order, "stamp": message._timestamp}
                yield message.get_type(), message.to_dict() | about
        found["damaged"] = end < reader.filesize

    return _columns(messages(), found) | found | {"parameters": _gnss_parameters(parameters)}


def _columns(messages: Iterable[tuple[str, dict[str, Any]]], notes: Arrays) -> Arrays:
    """The numbers in messages, field by field. What was read before a parser gave up is kept."""
    rows = defaultdict(list)
    try:
        for name, fields in messages:
            rows[name].append(fields)
    except Exception:
        if not rows:
            raise
        notes["damaged"] = True
    return {
        f"{name}.{field}": np.array(
            [value if isinstance(value := row.get(field), int | float) else np.nan for row in found], float
        )
        for name, found in rows.items()
        for field in found[0]
    }


def mat(path: str, most_values: int) -> Arrays:
    """The numeric variables of a MATLAB file up to version 7. A structure's fields are named STRUCT.field."""
    import scipy.io

    for name, shape, _ in scipy.io.whosmat(path):
        if math.prod(shape) > most_values:
            raise ValueError(f"{name} claims {math.prod(shape):,} values, more than the limit of {most_values:,}")

    def numeric(prefix: str, values: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in values.items():
            if isinstance(value, dict):
                yield from numeric(f"{prefix}{name}.", value)
            elif isinstance(value, np.ndarray | int | float | complex) and np.asarray(value).dtype.kind in "fiuc":
                yield prefix + name, np.asarray(value)

    return dict(numeric("/", scipy.io.loadmat(path, simplify_cells=True)))


def beamfits(path: str, most_values: int) -> Arrays:
    """A UVBeam's `fields`: (along azimuth and zenith angle, feed, frequency, zenith angle, azimuth)."""
    from astropy.io import fits
    from pyuvdata import UVBeam

    header = fits.getheader(path)
    if (count := math.prod(header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"]))) > most_values:
        raise ValueError(f"it claims {count:,} values, more than the limit of {most_values:,}")
    beam = UVBeam.from_file(path, file_type="beamfits")
    if beam.beam_type != "efield":
        raise ValueError("it is a power beam, which has no phase and no components; an E-field beam is needed")
    if beam.pixel_coordinate_system != "az_za":
        raise ValueError(f"it is on a {beam.pixel_coordinate_system} grid; interpolate it to az_za")
    fields = beam.data_array
    if beam.basis_vector_array is not None:
        fields = np.einsum("vpfza,vcza->cpfza", fields, beam.basis_vector_array[:, :2])
    keywords = beam.extra_keywords or {}
    is_normalised = beam.data_normalization == "peak"  # the level at each frequency was then moved to the bandpass
    return {
        "fields": fields.conj() if keywords.get("TIMEDEP") == "exp(-iwt)" else fields,
        "phase_origin_m": np.array([keywords.get(f"PHASE_{axis}", np.nan) for axis in "ENU"], float),
        "levels": beam.bandpass_array if is_normalised else np.ones(len(beam.freq_array)),
        "frequencies_hz": beam.freq_array,
        "feeds": np.array(beam.feed_array, str),
        "feed_angles": beam.feed_angle,
        "azimuths": beam.axis1_array,
        "zenith_angles": beam.axis2_array,
    }


def hdf5_outline(path: str) -> Arrays:
    """As JSON, each dataset's shape, type and plain attributes. Those that reach into other files are left out."""
    import h5py

    datasets = {}

    def plain(attributes: Any) -> dict[str, Any]:
        values = {name: np.asarray(value).item() for name, value in attributes.items() if np.size(value) == 1}
        values = {
            name: each.decode(errors="replace") if isinstance(each, bytes) else each for name, each in values.items()
        }
        return {name: value for name, value in values.items() if isinstance(value, str | int | float)}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external):
            datasets[name] = {"shape": item.shape or (), "dtype": str(item.dtype), "attrs": plain(item.attrs)}
            if item.chunks:
                item.id.get_num_chunks()  # walks the index, so that damage to it shows here

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return {"json": json.dumps(datasets)}


if __name__ == "__main__":
    parser, source, arguments, memory = json.loads(sys.argv[1])
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a parser prints must not reach the answer
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can limit a process
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (int(memory + 5e8),) * 2)
    try:
        parsed = globals()[parser](source, *arguments)
    except Exception as error:
        parsed = {"error": str(error) or type(error).__name__}
    with answer:
        np.savez(answer, **parsed)
