"""Reducing raw recordings of two lengths."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .measuring import Row, python_process

_RATE_HZ, _LEVELS = 200_000, np.array([0.4, 0.2j, -0.1, 0.05])
_REDUCE = """import sys, time, numpy as np
from pathlib import Path
from uavlab.campaign.schema import Flight
from uavlab.formats.receivers.format import Request
from uavlab.samples.recordings import read_recording
path, start = Path(sys.argv[1]), time.perf_counter()
flight = Flight(name="f", pose=path, rf=path, channels=list("abcd"))
found = read_recording(path, flight, Request(list("abcd"), 750e6), may_drift=True)
print(time.perf_counter() - start)
np.save(path.with_suffix(".npy"), found.values)"""


def raw_recording(scratch: Path) -> Iterator[Row]:
    """Four channels of 16-bit samples at 200 kHz, with a drifting tone. The times leave out Python's start."""
    times, rng = np.arange(_RATE_HZ) / _RATE_HZ, np.random.default_rng(0)
    second = np.exp(2j * np.pi * (9000 * times + 20 * np.sin(2 * np.pi * times)))[:, None] * _LEVELS
    parts = np.round(32768 * (second.view(float) + 0.003 * rng.standard_normal((_RATE_HZ, 8)))).astype("<i2")
    header = {"core:datatype": "ci16_le", "core:sample_rate": _RATE_HZ, "core:num_channels": 4}
    (path := scratch / "raw.sigmf-meta").write_text(json.dumps({"global": header}))
    seconds = []
    for length_s in (63, 630):
        with path.with_suffix(".sigmf-data").open("wb") as file:
            for _ in range(length_s):
                parts.tofile(file)
        usage = python_process("-c", _REDUCE, path)
        seconds.append(float(usage.output))
    values = np.load(path.with_suffix(".npy"))
    error_db = 20 * np.log10(np.abs(values * np.exp(-1j * np.angle(values[:, :1])) - _LEVELS).max() / _LEVELS[0].real)
    ratio = seconds[1] / seconds[0]
    own, met = f"{seconds[1]:.0f} s, {usage.gigabytes:.1f} GB", ratio <= 12 and usage.gigabytes < 1
    yield Row(
        f"Raw recording of {630 * parts.nbytes / 1e9:.1f} GB",
        own,
        f"a tenth of it: {seconds[0]:.1f} s",
        f"{ratio:.1f} × as long",
        f"{error_db:.0f} dB at worst",
        "12 ×, 1 GB",
        met,
    )
