"""Whole runs of `uavlab transform`: the thesis's problem, and stations of growing size."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import uavlab

from .measuring import Row, Usage, components, python_process, timed, worst_rms_db
from .plain import plain_patterns

_STATION16 = Path(__file__).resolve().parents[2] / "shared/campaigns/station16"
_FIELD16 = _STATION16.with_name("field16")


def _truth(campaign: uavlab.Campaign, within_deg: float) -> xr.Dataset:
    truth = uavlab.load(campaign.path.parent / "truth.csv")
    return truth.isel(direction=truth["theta_deg"].values <= within_deg)


def _transform(
    campaign: uavlab.Campaign,
    truth: xr.Dataset,
    scratch: Path,
    repeats: int,
    memory_gb: float | None = None,
    *,
    self_calibration: bool = False,
) -> tuple[Usage, float]:
    directions, out = scratch / "directions.csv", scratch / "patterns.csv"
    pd.DataFrame({name: truth[name].values for name in ("theta_deg", "phi_deg")}).to_csv(directions, index=False)
    command = ["-m", "uavlab", "transform", campaign.path, "--directions", directions, "--out", out]
    command.append("--self-calibration" if self_calibration else "--no-self-calibration")
    usage = python_process(*command, repeats=repeats, memory_gb=memory_gb)
    return usage, worst_rms_db(components(uavlab.load(out).sel(port=truth["port"])), components(truth))


def thesis(scratch: Path) -> Iterator[Row]:
    """16 ports against the plain dense solve, self-calibrated on a bad day, and at 900,000 samples."""
    campaign = uavlab.load_campaign(_STATION16 if _STATION16.is_dir() else "array16")
    truth = _truth(campaign, 22)
    samples = uavlab.reconstruct_phase(campaign).sel(port=truth["port"])
    plain_s, patterns = timed(
        lambda: plain_patterns(campaign, samples, truth["theta_deg"].values, truth["phi_deg"].values)
    )
    plain = f"plain: {plain_s:.1f} s, {min(worst_rms_db(each, components(truth)) for each in patterns):.1f} dB"
    usage, error_db = _transform(campaign, truth, scratch, 4)
    ratio = plain_s / usage.seconds
    yield Row(
        f"`{campaign.title}`, 16 ports",
        str(usage),
        plain,
        f"{ratio:.1f} ×",
        f"{error_db:.1f} dB",
        "5 ×",
        ratio >= 5 and error_db <= -28,
    )

    day = uavlab.load_campaign(_FIELD16 if _FIELD16.is_dir() else "array16")
    usage, error_db = _transform(day, _truth(day, 22), scratch, 2, self_calibration=True)
    yield Row(
        f"`{day.title}`, self-calibrated",
        str(usage),
        "plain, as above",
        f"{usage.seconds / plain_s:.1f} × as long",
        f"{error_db:.1f} dB",
        "3 ×, 2 GB, -29 dB",
        usage.seconds <= 3 * plain_s and usage.gigabytes <= 2 and error_db <= -29,
    )

    dense = uavlab.load_campaign("bench-900k")
    usage, error_db = _transform(dense, _truth(dense, 22), scratch, 3)
    ratio = plain_s / usage.seconds
    count = sum(path.stat().st_size for path in dense.path.parent.glob("*-data")) // (18 * 8)
    met = ratio >= 2 and usage.gigabytes <= 2 and error_db <= -28
    yield Row(
        f"`array16` at {count:,} samples",
        str(usage),
        "plain, as above",
        f"{ratio:.1f} ×",
        f"{error_db:.1f} dB",
        "2 ×, 2 GB",
        met,
    )


def stations(scratch: Path) -> Iterator[Row]:
    """16, 64 and 256 dual-polarised antennas at 350 MHz, in units of the machine's complex64 matrix product."""
    for antennas in (16, 64, 256):
        python_process("-m", "uavlab", "catalog", "--fetch", name := f"bench-station{antennas}")
        campaign, square = uavlab.load_campaign(name), np.ones((4096, 4096), np.complex64)
        teraflops = 8 * 4096**3 / 1e12 / timed(lambda square=square: square @ square, 3)[0]  # type: ignore[misc]
        usage, error_db = _transform(campaign, _truth(campaign, 45), scratch, 1, 12)
        work = usage.seconds * teraflops
        met = (work <= 150 and usage.gigabytes <= 12 and error_db <= -30) if antennas == 256 else None
        baseline = f"GEMM: {1e3 * teraflops:.0f} GFLOP/s"
        yield Row(
            f"{antennas} antennas, {2 * antennas} ports",
            str(usage),
            baseline,
            f"{work:.1f} TFLOP",
            f"{error_db:.1f} dB",
            "150 TFLOP, 12 GB, -30 dB",
            met,
        )
