"""Timing, and the table's rows."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

Result = TypeVar("Result")


@dataclass(frozen=True)
class Row:
    """One line of the table. `met` is None for a figure that has no target."""

    case: str
    uavlab: str
    baseline: str = ""
    ratio: str = ""
    accuracy: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = "" if self.met is None else f"{self.target}: {'met' if self.met else 'MISSED'}"
        return f"| {' | '.join([self.case, self.uavlab, self.baseline, self.ratio, self.accuracy, verdict])} |"


HEADER = "| Case | uavlab | Baseline | Ratio | Accuracy | Target |\n|---|---|---|---|---|---|"


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The best of some runs' seconds by the clock, and the last one's result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def operations_a_second() -> float:
    """Of a large complex64 matrix product."""
    square = np.ones((2048, 2048), np.complex64)
    return 8 * len(square) ** 3 / timed(lambda: square @ square, 8)[0]


@dataclass(frozen=True)
class Usage:
    seconds: float
    gigabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.{0 if self.seconds > 30 else 1}f} s, {self.gigabytes:.1f} GB"


_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[2:])
taken_s = time.perf_counter() - start
open(sys.argv[1], "w").write(f"{taken_s} {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}")
sys.exit(code)"""
"""A child's peak memory starts from its parent's, so a small process stands in between."""


def python_process(*arguments: object, repeats: int = 1, memory_gb: float | None = None) -> Usage:
    """The shortest time by the clock and the peak resident memory of a whole Python process."""
    environment = os.environ | ({"UAVLAB_MEMORY_GB": str(memory_gb)} if memory_gb else {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    with tempfile.TemporaryDirectory() as folder:
        record, seconds = Path(folder, "usage"), []
        command = [sys.executable, "-S", "-c", _MEASURE, str(record), sys.executable, *map(str, arguments)]
        for _ in range(repeats):
            ended = subprocess.run(command, capture_output=True, text=True, env=environment)
            if ended.returncode:
                raise SystemExit(f"{' '.join(map(str, arguments))} failed:\n{ended.stderr}")
            taken_s, peak = map(float, record.read_text().split())
            seconds.append(taken_s)
        return Usage(
            min(seconds), peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), ended.stdout + ended.stderr
        )


def forecast_row(case: str, usage: Usage) -> Iterator[Row]:
    """What a command announced for its long stages, against what it took in all."""
    announced = re.findall(r"will take about (\d+) (second|minute)s and ([\d.]+) GB", usage.output)
    if not announced:
        if usage.seconds > 20:  # twice the shortest time that is announced
            yield Row(case, "none", f"measured: {usage}", target="within 2 ×", met=False)
        return
    seconds = sum(int(count) * (60 if unit == "minute" else 1) for count, unit, _ in announced)
    forecast = Usage(seconds, max(float(gigabytes) for *_, gigabytes in announced), "")
    ratios = forecast.seconds / usage.seconds, forecast.gigabytes / usage.gigabytes
    met = all(0.5 <= ratio <= 2 for ratio in ratios)
    yield Row(case, str(forecast), f"measured: {usage}", "{:.1f} ×, {:.1f} ×".format(*ratios), "", "within 2 ×", met)


def components(pattern: xr.Dataset) -> np.ndarray:
    """(port, direction, 2)."""
    return np.stack([pattern["e_theta"].values, pattern["e_phi"].values], -1)


def worst_rms_db(found: np.ndarray, truth: np.ndarray) -> float:
    return float(rms_db(found, truth).max())


def rms_db(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each port's RMS error against its peak, after fitting one constant to it."""
    scale = np.sum(found.conj() * truth, axis=(1, 2)) / np.sum(np.abs(found) ** 2, axis=(1, 2))
    errors = np.sum(np.abs(scale[:, None, None] * found - truth) ** 2, axis=2).mean(1)
    return 10 * np.log10(errors / np.sum(np.abs(truth) ** 2, axis=2).max(1))
