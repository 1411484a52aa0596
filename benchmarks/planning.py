"""Pivoted QR against LAPACK's, and a route over a whole station."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

import uavlab
from uavlab.geometry.dipoles import wavenumber_of
from uavlab.planning.cpqr import precision_for, radiation_rows, select_rows
from uavlab.sources.enclosure import surface_basis

from .measuring import Row, forecast_row, operations_a_second, python_process, timed

_THRESHOLD = 1e-3
_STATION = """format = 1
frequency_hz = 350e6
[antenna]
ground = "pec"
enclosure = { shape = "cylinder", centre_m = [0, 0, 1.1], radius_m = 19, height_m = 2.2 }
"""


def pivoting(scratch: Path) -> Iterator[Row]:
    """The case of Ciorba et al. 2024: candidates every 0.2 m on a 30 m square, 4 m above two antennas at 750 MHz."""
    ticks = np.linspace(-15, 15, 151)
    candidates = np.stack(np.meshgrid(ticks, ticks, [4.0]), -1).reshape(-1, 3)
    arguments = candidates, surface_basis(uavlab.load_campaign("pair750"), 0.2).points, wavenumber_of(750e6)
    exact = radiation_rows(*arguments, np.float64, ground=True)
    matrix, rows = exact[:, 0] + 1j * exact[:, 1], exact.astype(precision_for(_THRESHOLD))
    copies = [rows.copy() for _ in range(5)]  # both sides may overwrite their input
    seconds, (ours, _) = timed(lambda: select_rows(copies.pop(), _THRESHOLD), 5)
    copies = [matrix.copy().T for _ in range(5)]
    their_s, (triangle, order) = timed(lambda: scipy.linalg.qr(copies.pop(), True, mode="r", pivoting=True), 5)
    theirs = order[: np.sum(np.abs(triangle.diagonal()) >= _THRESHOLD * abs(triangle[0, 0]))]

    def left_over_db(pivots: np.ndarray) -> float:
        """What the chosen rows cannot reconstruct of all the others."""
        span = scipy.linalg.qr(matrix[pivots].conj().T, mode="economic")[0]
        return float(20 * np.log10(np.linalg.norm(matrix - matrix @ span @ span.conj().T) / np.linalg.norm(matrix)))

    ratio, errors = their_s / seconds, (left_over_db(ours), left_over_db(theirs))
    met = ratio >= 6 and abs(len(ours) / len(theirs) - 1) <= 0.05 and round(errors[0], 1) <= round(errors[1], 1)
    yield Row(
        f"CPQR of {matrix.shape[0]:,} × {matrix.shape[1]}",
        f"{seconds:.2f} s",
        f"`scipy.linalg.qr`: {their_s:.1f} s, rank {len(theirs)}, {errors[1]:.1f} dB",
        f"{ratio:.1f} ×",
        f"rank {len(ours)}, {errors[0]:.1f} dB",
        "6 ×, as good a choice",
        met,
    )


def station_plan(scratch: Path) -> Iterator[Row]:
    """`uavlab plan` over 38 m at 350 MHz, on a 60 m square at 7 m."""
    (scratch / "campaign.toml").write_text(_STATION)
    command = ["-m", "uavlab", "plan", scratch, "--height", 7, "--size", 60, "--out", scratch / "route.csv"]
    cases = ("Planning a 38 m station", "--no-dry-run", "waypoints", 10), ("With its dry run", "--dry-run", "mean", 34)
    for case, option, word, most in cases:
        usage, speed = python_process(*command, option, memory_gb=12), operations_a_second()
        found = next(line for line in usage.output.splitlines() if word in line)
        work, baseline = usage.seconds * speed / 1e12, f"GEMM: {speed / 1e9:.0f} GFLOP/s"
        met = work <= most and usage.gigabytes <= 12
        yield Row(case, str(usage), baseline, f"{work:.1f} TFLOP", found, f"{most} TFLOP", met)
        if option == "--no-dry-run":
            yield from forecast_row("Its forecast", usage)
