"""Whole runs of `uavlab transform`: the thesis's problem, and stations of growing size."""

from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import uavlab
from uavlab.patterns.far_field import without_shared_phase

from .measuring import (
    Row,
    Usage,
    components,
    forecast_row,
    operations_a_second,
    python_process,
    rms_db,
    timed,
    worst_rms_db,
)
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
    uncertainty: bool = False,
) -> tuple[Usage, float]:
    directions, out = scratch / "directions.csv", scratch / "patterns.csv"
    pd.DataFrame({name: truth[name].values for name in ("theta_deg", "phi_deg")}).to_csv(directions, index=False)
    command = ["-m", "uavlab", "transform", campaign.path, "--directions", directions, "--out", out]
    command.append("--self-calibration" if self_calibration else "--no-self-calibration")
    command += ["--uncertainty"] * uncertainty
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
        "10 ×",
        ratio >= 10 and error_db <= -28,
    )

    angles = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    seconds = timed(lambda: uavlab.transform(campaign, directions=angles, self_calibration=False), 4)[0]
    yield Row("The same in a running process", f"{seconds:.1f} s", "plain, as above", f"{plain_s / seconds:.1f} ×")

    first = campaign.flights[0].name
    check_s = timed(lambda: uavlab.check(campaign, flights=first), 3)[0]
    transform_s = timed(lambda: uavlab.transform(campaign, flights=first))[0]
    share = check_s / transform_s
    baseline = f"its transform: {transform_s:.1f} s"
    yield Row("`check` of one flight", f"{check_s:.1f} s", baseline, f"{share:.2f} × as long", "", "0.5 ×", share < 0.5)

    day = uavlab.load_campaign(_FIELD16 if _FIELD16.is_dir() else "array16")
    usage, error_db = _transform(day, _truth(day, 22), scratch, 3, self_calibration=True)
    yield Row(
        f"`{day.title}`, self-calibrated",
        str(usage),
        "plain, as above",
        f"{usage.seconds / plain_s:.2f} × as long",
        f"{error_db:.1f} dB",
        "1 ×, 2 GB, -31 dB",
        usage.seconds <= plain_s and usage.gigabytes <= 2 and error_db <= -31,
    )

    yield from forecast_row("Its forecast", usage)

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
    """16 and 64 dual-polarised antennas at 350 MHz, and the 64 with RTK-grade errors."""
    yield from _station(scratch, "station16", "16 antennas, 1 mm log")
    yield from _station(scratch, "station64", "64 antennas, 1 mm log")
    yield from _station(scratch, "station64-rtk", "64 antennas, RTK", error_db=-36.2, most=(7, 1.2))


def tall_stations(scratch: Path) -> Iterator[Row]:
    """Antennas like SKA-Low's, on RTK and without a reference."""
    for megahertz in (110, 350):
        yield from _station(scratch, f"tall32-{megahertz}", f"32 tall antennas, {megahertz} MHz", error_db=-25)


def tall_station256(scratch: Path) -> Iterator[Row]:
    """A whole station of them, at 350 MHz. Its first run spends ten minutes and 9 GB on the simulation."""
    errors = yield from _station(scratch, "tall256-350", "256 tall antennas, 350 MHz", error_db=-25, most=(60, 12))
    yield _dry_run_row("tall256-350", errors, height_m=5, size_m=54, spacing_m=0.5)


def tall_station256_other(scratch: Path) -> Iterator[Row]:
    """Another layout of them, flown higher and on wider lines."""
    name = "tall256-350-other"
    errors = yield from _station(scratch, name, "256 other tall antennas, 350 MHz", error_db=-25, most=(60, 12))
    yield _dry_run_row(name, errors, height_m=7.5, size_m=60, spacing_m=0.7)


def tall_station256_low(scratch: Path) -> Iterator[Row]:
    """The same at 110 MHz."""
    yield from _station(scratch, "tall256-110", "256 tall antennas, 110 MHz", error_db=-25)


def station_error_bars(scratch: Path) -> Iterator[Row]:
    """Of 64 antennas on RTK, and of 256 from a quarter of the flight."""
    for name, case in (("station64-rtk", "64 antennas"), ("station256-sparse", "256 antennas")):
        python_process("-m", "uavlab", "catalog", "--fetch", f"bench-{name}")
        truth = _truth(campaign := uavlab.load_campaign(f"bench-{name}"), 45).isel(direction=slice(None, None, 5))
        usage, error_db = _transform(campaign, truth, scratch, 1, 12, self_calibration=True, uncertainty=True)
        table, true = pd.read_csv(scratch / "patterns.csv"), components(truth)
        sigmas = table[["e_theta_sigma", "e_phi_sigma"]].to_numpy().reshape(true.shape)
        found = components(uavlab.load(scratch / "patterns.csv"))
        constants = np.sum(true.conj() * found, axis=(1, 2)) / np.sum(np.abs(true) ** 2, axis=(1, 2))
        errors = np.abs(found - constants[:, None, None] * true)
        share, width_db = np.mean(errors <= 2 * sigmas), 20 * np.log10(np.linalg.norm(sigmas) / np.linalg.norm(errors))
        accuracy = f"{error_db:.1f} dB, {share:.1%} within two sigma"
        yield Row(f"{case}, with error bars", str(usage), "", f"{width_db:+.1f} dB", accuracy, "90 %", share >= 0.9)


def forecasts(scratch: Path) -> Iterator[Row]:
    """Long jobs that no other case runs."""
    transform = ["transform", "--no-self-calibration", "--step-deg", 5, "--out", scratch / "patterns.nc"]
    plan = ["plan", "--height", 4, "--size", 30, "--no-dry-run", "--out", scratch / "route.csv"]
    cases = {
        "with error bars": [*transform, "bench-station16", "--uncertainty"],
        "by `gmres`": [*transform, "bench-station16", "--solver", "gmres"],
        "in RWG functions": [*transform, "array16", "--basis", "rwg"],
        "phaseless": [*transform, "array16", "--method", "phaseless"],
        "informed route": [*plan, "pair750", "--method", "informed"],
    }
    for name in ("bench-station16", "array16"):
        python_process("-m", "uavlab", "catalog", "--fetch", name)
    for case, command in cases.items():
        yield from forecast_row(f"Forecast, {case}", python_process("-m", "uavlab", *command))


def station256(scratch: Path) -> Iterator[Row]:
    """A whole station, with a log that is right to 1 mm."""
    yield from _station(scratch, "station256", "256 antennas, 1 mm log", error_db=-34, most=(20, 4))


def station256_rtk(scratch: Path) -> Iterator[Row]:
    """A whole station with RTK-grade errors."""
    errors = yield from _station(scratch, "station256-rtk", "256 antennas, RTK", error_db=-31, most=(20, 4))
    yield _dry_run_row("station256-rtk", errors, height_m=4, size_m=54, spacing_m=0.35)


def station256_sparse(scratch: Path) -> Iterator[Row]:
    """The same from a quarter of the flight."""
    name = "station256-sparse"
    errors = yield from _station(scratch, name, "256 antennas, RTK, a quarter of the flight", error_db=-27)
    yield _dry_run_row(name, errors, height_m=4, size_m=54, spacing_m=1.4)


def _dry_run_row(name: str, errors: tuple[float, float], *, height_m: float, size_m: float, spacing_m: float) -> Row:
    """The dry run of a campaign's flight, against that campaign's `errors` from `_station`."""
    # The probe hangs 0.35 m below the drone, and the simulator's drone turns outside the square.
    name, level_db, worst_db = f"bench-{name}", *errors
    plan = uavlab.plan(
        name, method="raster", height_m=height_m - 0.35, size_m=size_m + 2, spacing_m=spacing_m, angle_deg=45
    )
    seconds, run = timed(lambda: uavlab.dry_run(plan, name, position_error_m=0.031, noise_db=-50).attrs)
    apart_db = 20 * np.log10(run["error_db"] / level_db), run["rms_error_db"] - worst_db
    return Row(
        "Its dry run",
        f"{seconds:.0f} s, mean error {run['error_db']:.3f} dB",
        f"the whole: {level_db:.3f} dB",
        "{:+.1f} dB in level, {:+.1f} dB for the worst port".format(*apart_db),
        f"{run['rms_error_db']:.1f} dB",
        "2 dB",
        max(map(abs, apart_db)) <= 2,
    )


def _station(
    scratch: Path, name: str, case: str, *, error_db: float | None = None, most: tuple[float, float] | None = None
) -> Generator[Row, None, tuple[float, float]]:
    """Time is in TFLOP of the machine's complex64 matrix product. The targets are the error, and `most` TFLOP and GB.

    Returns the mean error of level, as a dry run states it, and the worst port's RMS error.
    """
    python_process("-m", "uavlab", "catalog", "--fetch", f"bench-{name}")
    truth, before = _truth(campaign := uavlab.load_campaign(f"bench-{name}"), 45), operations_a_second()
    usage, _ = _transform(campaign, truth, scratch, 1, 12, self_calibration="1 mm" not in case)
    speed = (before + operations_a_second()) / 2
    found, true = components(uavlab.load(scratch / "patterns.csv").sel(port=truth["port"])), components(truth)
    if not campaign.is_coherent:
        found = without_shared_phase(found, true)
    ports_db = rms_db(found, true)
    found_db = float(ports_db.max())
    work, targets = usage.seconds * speed / 1e12, {}
    if most:
        targets["{} TFLOP, {} GB".format(*most)] = work <= most[0] and usage.gigabytes <= most[1]
    if error_db:
        targets[f"{error_db} dB"] = found_db <= error_db
    yield Row(
        case,
        str(usage),
        f"GEMM: {speed / 1e9:.0f} GFLOP/s",
        f"{work:.1f} TFLOP",
        f"{found_db:.1f} dB, median {np.median(ports_db):.1f} dB",
        ", ".join(targets),
        all(targets.values()) if targets else None,
    )
    yield from forecast_row("Its forecast", usage)
    levels_db = 20 * np.log10(np.linalg.norm(found, axis=2) / np.linalg.norm(true, axis=2))
    weights = np.sin(np.radians(truth["theta_deg"].values))
    return float(np.average(np.abs(levels_db).mean(0), weights=weights)), found_db
