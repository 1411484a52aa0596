"""Rasters, cuts or rings over an array on the ground."""

from pathlib import Path
from typing import Any

import numpy as np

from ..formats.logs.tables import LOCAL
from ..formats.receivers.sigmf import write_sigmf
from ..formats.table import write_table
from ..formats.wire_table import write_wires
from ..geometry.dipoles import Dipoles, wavenumber_of
from ..geometry.frames import attitude_from_euler
from ..geometry.radiators import thin_dipole
from ..memory import require_memory
from ..reporting import Progress
from ..samples.averaging import ProbePoses
from ..sources.operator import Precision, received
from . import files
from .antennas import Radiator, build_radiators, cluster_layouts, perturbed, wire_model
from .day import Day
from .drone import fly, probe_route, routes
from .hemisphere import PROBES, fly_hemisphere
from .receiver import receive, receiver_gains
from .recipe import Recipe

_LARGE = 10**6
"""Moments beyond which single precision, good to -80 dB, saves minutes."""
_FIRST_TAKEOFF_S = 1_750_000_000.0
_RF_DELAY_S = 0.013
"""The receiver's ticks fall between the log's."""


def fly_array(folder: Path, recipe: Recipe, progress: Progress) -> dict[str, Any]:
    """Write the campaign's files, and return its campaign file's content."""
    # Separate streams keep the layout and the wind the same when another part of the recipe changes.
    streams = np.random.default_rng(recipe.seed).spawn(8)
    layout_rng, gain_rng, flight_rng, receiver_rng, model_rng, day_rng, placing_rng, delay_rng = streams
    scan, channels = recipe.scan, recipe.ports + recipe.reference_ports
    length_m = 3 * scan.size_m if scan.cuts else scan.size_m**2 / scan.line_spacing_m
    rows = length_m / scan.speed_m_s * max(scan.rf_rate_hz, scan.pose_rate_hz, 20)
    require_memory(rows * (100 * len(channels) + 500), "The simulated flights", "Fly a shorter scan.", announce=False)

    layouts, gains = cluster_layouts(recipe, layout_rng), receiver_gains(recipe, gain_rng)
    placed = [
        feet + recipe.errors.placement_m * placing_rng.standard_normal(feet.shape) * [1, 1, 0] for feet in layouts
    ]
    delays_s = 1e-9 * recipe.errors.delay_ns * delay_rng.standard_normal(len(gains))
    chains = {each: gains * np.exp(-2j * np.pi * each * delays_s) for each in recipe.frequencies_hz}
    combs = [recipe.frequencies_hz] if recipe.comb else [[each] for each in recipe.frequencies_hz]
    day = Day(recipe, len(routes(scan)) * len(combs), day_rng)
    radiators: dict[float, list[Radiator]] = {}
    flights: list[dict[str, Any]] = []
    for tones_hz in combs:
        for frequency_hz in tones_hz:
            progress(f"Simulating {frequency_hz / 1e6:g} MHz", len(radiators) / len(recipe.frequencies_hz))
            antennas = radiators[frequency_hz] = build_radiators(recipe, placed, wavenumber_of(frequency_hz))
            if recipe.errors.current_db or recipe.errors.current_deg:
                antennas[: len(layouts)] = [perturbed(each, recipe, model_rng) for each in antennas[: len(layouts)]]
        if scan.hemisphere_m:
            wavenumber, gains = wavenumber_of(frequency_hz), chains[frequency_hz]
            flights.append(fly_hemisphere(folder / "rings.csv", recipe, antennas, gains, wavenumber, flight_rng))
            continue
        flown, plans = {}, {}
        for route, corners, heading in routes(scan):
            track = fly(corners, heading, scan, recipe.errors, flight_rng)
            poses = track.true(np.arange(_RF_DELAY_S, track.duration_s - 1 / scan.pose_rate_hz, 1 / scan.rf_rate_hz))
            amplified = [
                chains[hz] * np.hstack([_signals(each, poses, recipe, wavenumber_of(hz)) for each in radiators[hz]])
                for hz in tones_hz
            ]
            name = f"{route}_{frequency_hz / 1e6:g}MHz" if len(combs) > 1 else route
            flown[name], plans[name] = (track, amplified), probe_route(corners, heading, scan)

        peaks = np.max([np.abs(signals).max(1) for _, signals in flown.values()], 0)  # by tone and channel
        for name, (track, amplified) in flown.items():
            rf = f"{name}.npz" if recipe.comb else f"{name}.sigmf-meta"
            flight = {"name": name, "pose": f"{name}.pose.csv", "rf": rf, "plan": f"{name}.plan.csv"}
            write_table(folder / flight["plan"], dict(zip(LOCAL, plans[name].T, strict=True)), number_format="%.4f")
            start_s = _FIRST_TAKEOFF_S + 3600 * len(flights)
            log_s = np.round(np.arange(0, track.duration_s, 1 / scan.pose_rate_hz), 3)
            logged, accuracy_m = day.log(len(flights), log_s, track.logged(log_s))
            files.write_log(folder / flight["pose"], start_s + log_s, logged, accuracy_m)
            recordings = [
                day.with_bursts(receive(day.drifted(len(flights), each), peak, recipe, receiver_rng), np.median(peak))
                for each, peak in zip(amplified, peaks, strict=True)
            ]
            _write_recording(folder / rf, recordings, tones_hz, start_s + _RF_DELAY_S - recipe.day.clock_s, recipe)
            own = {"frequency_hz": frequency_hz} if len(combs) > 1 else {}
            flights.append(flight | own | {"channels": channels})

    files.write_layout(folder / "layout.csv", recipe, layouts)
    if not (recipe.array.tall or recipe.array.log_periodic):
        write_wires(folder / "wires.csv", wire_model(recipe, placed, model_rng))
    files.write_patterns(folder, recipe, radiators, progress)
    if len(combs) == 1:
        files.write_truth(folder / "truth.csv", recipe, radiators, chains)
    return files.campaign_tables(recipe, layouts, flights) | ({"probe": PROBES} if scan.hemisphere_m else {})


def _write_recording(
    path: Path, recordings: list[np.ndarray], tones_hz: list[float], start_s: float, recipe: Recipe
) -> None:
    """A comb's `recordings` (row, channel) as a cube, and a lone tone's as SigMF."""
    rate_hz, label = recipe.scan.rf_rate_hz, "Simulated by uavlab"
    if recipe.comb:
        values = np.stack(recordings, axis=1, dtype=np.complex64)
        np.savez(path, time_s=start_s + np.arange(len(values)) / rate_hz, frequency_hz=tones_hz, values=values)
    else:
        write_sigmf(path, recordings[0], start_s=start_s, rate_hz=rate_hz, frequency_hz=tones_hz[0], description=label)


def _signals(radiator: Radiator, poses: np.ndarray, recipe: Recipe, wavenumber: float) -> np.ndarray:
    """The probe's currents dotted with each port's field, (row, port)."""
    probe = thin_dipole(np.array([1.0, 0, 0]), files.probe_length_m(recipe), wavenumber)
    attitudes = attitude_from_euler(poses[:, 3:])
    centres = poses[:, :3] + attitudes.apply(np.array(recipe.scan.lever_arm_m))
    signals = np.empty((len(poses), len(radiator.ports)), complex)
    for offset in np.unique(radiator.offsets_m, axis=0):  # moving the drone the other way takes the ground along
        ports = (radiator.offsets_m == offset).all(1)
        placed = ProbePoses.at(np.full(len(poses), "probe"), centres - offset, attitudes.as_matrix())
        currents = Dipoles(radiator.currents.positions, radiator.currents.moments[ports])
        precision: Precision = "auto" if currents.moments.size > _LARGE else "double"
        signals[:, ports] = received(currents, placed, {"probe": probe}, wavenumber, ground=True, precision=precision)
    return signals
