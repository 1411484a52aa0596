"""A tethered, coherent scan of a panel antenna on a cylinder, after Mauermayer and Kornprobst 2022, IV."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.patterns.feko import write_ffe
from ..formats.table import write_table
from ..geometry.dipoles import Dipoles, wavelength_of, wavenumber_of
from ..geometry.directions import spherical_basis
from ..geometry.paths import to_and_fro
from ..geometry.pattern import Pattern
from ..geometry.wires import Wire, port_currents
from ..reporting import Progress
from .facing import Meander, write_truth
from .files import wired_level_db
from .receiver import complex_noise
from .recipe import TetheredRecipe

# In wavelengths:
_HEIGHT, _PITCH, _RANGE, _HALF_SCAN = 12.0, 0.7, 6.0, 7.0
_LOAD_OHM = 50.0
_LEVER_ARM_M = [0.3, 0.0, 0.0]
_RF_TICK_S, _THROUGH_TICK_S = 0.06, 5.0


def fly_tethered(folder: Path, recipe: TetheredRecipe, progress: Progress) -> dict[str, Any]:
    """Write the campaign's files, and return its campaign file's content."""
    rng, wavenumber = np.random.default_rng(recipe.seed), wavenumber_of(recipe.frequency_hz)
    wavelength = wavelength_of(recipe.frequency_hz)
    antenna, probes = _panel(recipe, wavelength), {"h": _probe(1, wavelength), "v": _probe(2, wavelength)}
    for name, probe in probes.items():
        theta, phi = np.arange(0, 181.0, 5), np.arange(0, 360.0, 10)
        radial = spherical_basis(theta[:, None], phi)[0]
        field = probe.far_field(radial.reshape(-1, 3), wavenumber).reshape(radial.shape)
        pattern = Pattern.from_vectors(theta, phi, field)
        write_ffe(folder / f"probe_{name}.ffe", {recipe.frequency_hz: pattern}, f"probe {name}, simulated by uavlab")

    azimuth, up = to_and_fro(np.radians(np.arange(-80, 81, 4)), (_HEIGHT - _HALF_SCAN, _HEIGHT + _HALF_SCAN))
    radius = _RANGE * wavelength + _LEVER_ARM_M[0]
    yaw_deg = 180 + np.degrees(azimuth)  # facing the panel
    corners = np.column_stack([radius * np.sin(azimuth), radius * np.cos(azimuth), up * wavelength, yaw_deg])
    flights = []
    for done, name in enumerate(("first", "second")):
        progress("Simulating the flights", done / 2)
        meander = Meander.along(corners, recipe, rng)
        times = np.arange(0.013, meander.times_s[-1], _RF_TICK_S)
        readings_s = np.arange(0, times[-1] + _THROUGH_TICK_S, _THROUGH_TICK_S)
        rf, through = {"time_s": times}, {"time_s": readings_s}
        signals = {
            key: meander.signal(times, antenna, probe, _LEVER_ARM_M, wavenumber) for key, probe in probes.items()
        }
        peak = max(np.abs(signal).max() for signal in signals.values())
        for key, signal in signals.items():
            # Each channel starts from a gain of its own, and drifts as the receiver cools in the downwash.
            start = rng.normal(0, 0.3) + 2j * np.pi * rng.random()
            drift = recipe.drift_db / 8.686 * (1 + 1j * rng.uniform(1, 3))
            gain, through[key] = (np.exp(start + drift * (1 - np.exp(-each / 150))) for each in (times, readings_s))
            rf[key] = gain * (signal + complex_noise(rng, signal.shape, peak, recipe.noise_db))
        files = {kind: f"{name}.{kind}.csv" for kind in ("pose", "rf", "through")}
        meander.write_log(folder / files["pose"])
        write_table(folder / files["rf"], rf, number_format="%.7g")
        write_table(folder / files["through"], through, number_format="%.7g")
        channels = [{"name": key, "port": "aut", "probe": key} for key in probes]
        flights.append({"name": name, **files, "channels": channels})

    write_truth(folder / "truth.csv", antenna, wavenumber, (30, 50))
    size = [round(each * wavelength, 3) for each in (recipe.columns * _PITCH, 0.8, recipe.rows * _PITCH + 0.3)]
    centre = [0, round(-0.1 * wavelength, 3), round(_HEIGHT * wavelength, 3)]
    return {
        "frequency_hz": recipe.frequency_hz,
        "antenna": {"ground": "none", "enclosure": {"shape": "box", "centre_m": centre, "size_m": size}},
        "probe": [
            {"name": key, "kind": "pattern", "pattern": f"probe_{key}.ffe", "lever_arm_m": _LEVER_ARM_M}
            for key in probes
        ],
        "budget": [{"reference_db": wired_level_db(probes["h"], wavenumber, _LOAD_OHM)}],
        "flight": flights,
    }


def _panel(recipe: TetheredRecipe, wavelength_m: float) -> Dipoles:
    """Vertical dipoles with a reflector behind each, facing north. Those that are fed share one volt's power."""
    places = list(itertools.product(range(1, recipe.columns + 1), range(1, recipe.rows + 1)))
    wires = []
    for column, row in places:
        x, z = _PITCH * (column - (recipe.columns + 1) / 2), _HEIGHT + _PITCH * (row - (recipe.rows + 1) / 2)
        for y, half, feed in ((0.0, 0.23, 3), (-0.2, 0.26, None)):
            nodes = np.linspace([x, y, z - half], [x, y, z + half], 8)
            wires.append(Wire(wavelength_m * nodes, 0.003 * wavelength_m, feed))
    currents = port_currents(wires, 2 * np.pi / wavelength_m, np.full(len(places), _LOAD_OHM), ground=False)
    fed = np.array([place not in recipe.unfed for place in places])
    return Dipoles(currents.positions, currents.moments[fed].sum(0, keepdims=True) / np.sqrt(fed.sum()))


def _probe(axis: int, wavelength_m: float) -> Dipoles:
    """Four end-fire pairs of point dipoles that look along body x, with some leakage from the other polarisation."""
    places = np.array(list(itertools.product((-0.125, 0.125), (-0.2, 0.2), (-0.2, 0.2))))
    polarisation = np.eye(3)[axis] + 0.08j * np.eye(3)[3 - axis]
    return Dipoles.electric(wavelength_m * places, np.exp(-2j * np.pi * places[:, :1]) * polarisation / 8)
