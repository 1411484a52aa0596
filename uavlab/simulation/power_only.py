"""Two power detectors on one drone in front of a reflector's aperture, after Álvarez López et al. 2024, IV."""

from pathlib import Path
from typing import Any

import numpy as np

from ..formats.table import write_table
from ..geometry.dipoles import Dipoles, wavelength_of, wavenumber_of
from ..geometry.paths import to_and_fro
from ..reporting import Progress
from .facing import Meander, write_truth
from .receiver import complex_noise
from .recipe import PhaselessRecipe

_HEIGHT_M = 3.0
_RF_TICK_S = 0.1
_PEAK_DBM = -12.0


def fly_power_only(folder: Path, recipe: PhaselessRecipe, progress: Progress) -> dict[str, Any]:
    """Write the campaign's files, and return its campaign file's content."""
    rng, wavenumber = np.random.default_rng(recipe.seed), wavenumber_of(recipe.frequency_hz)
    wavelength, half = wavelength_of(recipe.frequency_hz), recipe.size_m / 2
    antenna = _aperture(recipe, wavelength)
    across, up = to_and_fro(np.arange(-half, half, 0.8 * wavelength), (_HEIGHT_M - half, _HEIGHT_M + half))
    corners = np.column_stack([across, np.full(len(up), recipe.distance_m), up, np.full(len(up), 180.0)])
    progress("Simulating the flight", 0.0)
    meander = Meander.along(corners, recipe, rng)
    times = np.arange(0.013, meander.times_s[-1], _RF_TICK_S)
    arms = {"front": [recipe.separation_m / 2, 0.0, 0.0], "back": [-recipe.separation_m / 2, 0.0, 0.0]}
    probe = Dipoles.electric(np.zeros((1, 3)), np.eye(3)[[1]])
    signals = np.array([meander.signal(times, antenna, probe, arm, wavenumber) for arm in arms.values()])
    scale = 10 ** (_PEAK_DBM / 20) / np.abs(signals).max()
    signals += complex_noise(rng, signals.shape, np.abs(signals).max(), recipe.noise_db)
    levels = 20 * np.log10(scale * np.abs(signals)) + recipe.detector_db * rng.standard_normal(signals.shape)

    meander.write_log(folder / "planes.pose.csv")
    columns = {f"{name}_dbm": level.round(2) for name, level in zip(arms, levels, strict=True)}
    write_table(folder / "planes.rf.csv", {"time_s": times} | columns, number_format="%.7g")
    write_truth(folder / "truth.csv", Dipoles(antenna.positions, scale * antenna.moments), wavenumber, (15, 15))
    disc = {"centre_m": [0, 0, _HEIGHT_M], "normal": [0, 1, 0], "radius_m": round(0.54 * recipe.diameter_m, 3)}
    channels = [{"name": name, "port": "aut", "probe": name} for name in arms]
    return {
        "frequency_hz": recipe.frequency_hz,
        "antenna": {"ground": "none", "enclosure": {"shape": "aperture"} | disc},
        "probe": [
            {"name": name, "kind": "hertzian", "axis": [0, 1, 0], "lever_arm_m": arm} for name, arm in arms.items()
        ],
        "flight": [{"name": "planes", "pose": "planes.pose.csv", "rf": "planes.rf.csv", "channels": channels}],
    }


def _aperture(recipe: PhaselessRecipe, wavelength_m: float) -> Dipoles:
    """A tapered, defocused sheet of Huygens sources that faces north, with the shadow of a feed below its centre."""
    radius = recipe.diameter_m / 2
    ticks = np.arange(-radius, radius, wavelength_m / 3.3)
    places = np.add.outer(ticks, 1j * ticks).ravel()
    places = places[(np.abs(places) <= radius) & (np.abs(places - radius * (0.2 - 0.5j)) > 0.22 * radius)]
    field = np.exp(-(1.1 + 1j * np.radians(recipe.defocus_deg)) * np.abs(places / radius) ** 2)
    positions = np.column_stack([places.real, np.zeros(len(places)), _HEIGHT_M + places.imag])
    return Dipoles(positions, np.outer(field, [1, 0, 0, 0, 0, -1])[None])
