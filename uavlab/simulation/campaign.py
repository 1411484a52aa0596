"""Fly a recipe, and write what a real campaign would leave on disk."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import ValidationError

from ..formats.feko import write_ffe
from ..formats.pose import EULER, GEODETIC, LOCAL
from ..formats.sigmf import write_sigmf
from ..formats.table import write_table
from ..formats.times import format_utc
from ..formats.toml import describe_problems
from ..geometry.dipoles import Dipoles, wavenumber_of
from ..geometry.directions import spherical_basis
from ..geometry.frames import attitude_from_euler, geodetic_from_local
from ..geometry.pattern import Pattern
from ..geometry.radiators import thin_dipole
from ..memory import require_memory
from ..reporting import Progress, UavlabError, no_progress
from ..samples.compression import Stations
from ..sources.operator import received
from .antennas import ELEMENT_HEIGHT, ELEMENT_REACH, embedded_currents, random_layout
from .drone import Track, fly_raster
from .receiver import receive, receiver_gains
from .recipe import Recipe

REVISION = 1
"""Raised whenever a recipe's files change, so that cached campaigns are made anew."""

_SITE = {"latitude_deg": 52.165, "longitude_deg": 0.04, "height_m": 65.0}
_FIRST_TAKEOFF_S = 1_750_000_000.0
_PROBE_WAVELENGTHS = 0.47


def simulate(
    folder: str | os.PathLike[str],
    recipe: Recipe | Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    description: str = "rasters over coupled wire elements",
    progress: Progress = no_progress,
) -> Path:
    """Write a simulated campaign into a new folder, and return the path of its campaign file.

    `recipe` holds the keys of a catalog manifest's `[simulation]` table, such as
    ``{"array": {"elements": 4}, "errors": {"rtk_m": 0.1}}``. Beside the campaign lies `truth.csv`: each
    port's true far field, with its receiver's gain but no fault, in the columns of `uavlab transform`.
    """
    folder = Path(folder)
    try:
        checked = Recipe.model_validate(recipe or {})
    except ValidationError as error:
        raise UavlabError(f"bad recipe: {describe_problems(error)}") from None
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UavlabError(f"{folder}: this exists already; a simulation needs a new or empty folder")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".partial") as scratch:
            _write_campaign(Path(scratch, "new"), checked, name or folder.name, description, progress)
            if folder.exists():
                folder.rmdir()
            Path(scratch, "new").rename(folder)
    except OSError as error:
        raise UavlabError(f"{folder}: the campaign cannot be written ({error.strerror})") from error
    return folder / "campaign.toml"


def _write_campaign(folder: Path, recipe: Recipe, name: str, description: str, progress: Progress) -> None:
    # Separate streams keep the layout and the wind the same when another part of the recipe changes.
    layout_rng, gain_rng, flight_rng, receiver_rng = np.random.default_rng(recipe.seed).spawn(4)
    wavenumber = wavenumber_of(recipe.frequency_hz)
    wavelength = 2 * np.pi / wavenumber
    array, scan, reference_foot = recipe.array, recipe.scan, np.array(recipe.reference.position_m)
    channels = recipe.ports + recipe.reference_ports
    rows = scan.size_m**2 / scan.line_spacing_m / scan.speed_m_s * max(scan.rf_rate_hz, scan.pose_rate_hz, 20)
    require_memory(rows * (100 * len(channels) + 500), "The simulated flights", "Fly a shorter scan.", announce=False)

    progress("Solving the wire model", 0.0)
    feet = random_layout(array, wavelength, layout_rng)
    radiators = [embedded_currents(feet, list(array.polarisations), array.load_ohm, wavenumber)]
    gains = receiver_gains(recipe, gain_rng)
    _write_layout(folder / "layout.csv", recipe, feet)
    _write_truth(folder / "truth.csv", recipe, radiators[0], gains, wavenumber)
    if recipe.reference_ports:
        radiators.append(
            embedded_currents(reference_foot[None], list(recipe.reference.polarisations), array.load_ohm, wavenumber)
        )
        _write_reference_patterns(folder, recipe, radiators[1], wavenumber)

    probe_length = round(_PROBE_WAVELENGTHS * wavelength, 4)
    probe = thin_dipole(np.array([1.0, 0, 0]), probe_length, wavenumber)
    flown = []
    for along in scan.rasters:
        track = fly_raster(scan, along, recipe.errors, flight_rng)
        times = np.arange(0.013, track.duration_s - 1 / scan.pose_rate_hz, 1 / scan.rf_rate_hz)
        flown.append((track, gains * _signals(radiators, probe, track.true(times), recipe, progress)))
    noise_rms = np.median(np.max([np.abs(signals).max(0) for _, signals in flown], 0)) * 10 ** (
        recipe.errors.noise_db / 20
    )
    flights = []
    for index, (along, (track, signals)) in enumerate(zip(scan.rasters, flown, strict=True)):
        flight = {"name": f"raster_{along}", "pose": f"raster_{along}.pose.csv", "rf": f"raster_{along}.sigmf-meta"}
        start_s = _FIRST_TAKEOFF_S + 3600 * index
        _write_log(folder / flight["pose"], track, start_s, scan.pose_rate_hz)
        write_sigmf(
            folder / flight["rf"],
            receive(signals, noise_rms, recipe, receiver_rng),
            start_s=start_s + 0.013,
            rate_hz=scan.rf_rate_hz,
            frequency_hz=recipe.frequency_hz,
            description="Simulated by uavlab",
        )
        flights.append(flight | {"channels": channels})

    height = round((ELEMENT_HEIGHT + 0.15) * wavelength, 3)
    radius = round(max(array.diameter_m / 2, ELEMENT_REACH * wavelength) + 0.25 * wavelength, 3)
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, height / 2], "radius_m": radius, "height_m": height}
    document = {
        "format": 1,
        "name": name,
        "description": description if description.startswith("Simulated") else f"Simulated: {description}",
        "origin": "simulated",
        "frequency_hz": recipe.frequency_hz,
        "site": _SITE,
        "antenna": {"ground": "pec", "layout": "layout.csv", "enclosure": enclosure},
        "probe": [
            {
                "name": "dipole",
                "kind": "dipole",
                "axis": [1, 0, 0],
                "length_m": probe_length,
                "lever_arm_m": scan.lever_arm_m,
            }
        ],
        "reference": [
            {"port": port, "position_m": recipe.reference.position_m, "pattern": f"{port}.ffe"}
            for port in recipe.reference_ports
        ],
        "flight": flights,
    }
    (folder / "campaign.toml").write_text(tomli_w.dumps(document), encoding="utf-8")


def _signals(
    radiators: list[Dipoles], probe: Dipoles, poses: np.ndarray, recipe: Recipe, progress: Progress
) -> np.ndarray:
    """The probe's currents dotted with each port's field, (row, channel)."""
    attitudes = attitude_from_euler(poses[:, 3:])
    centres = poses[:, :3] + attitudes.apply(np.array(recipe.scan.lever_arm_m))
    stations = Stations.at(np.full(len(poses), "probe"), centres, attitudes.as_matrix())
    wavenumber = wavenumber_of(recipe.frequency_hz)
    return np.hstack(
        [received(each, stations, {"probe": probe}, wavenumber, ground=True, progress=progress) for each in radiators]
    )


def _write_log(path: Path, track: Track, start_s: float, rate_hz: float) -> None:
    times = np.round(np.arange(0, track.duration_s, 1 / rate_hz), 3)
    poses = track.logged(times)
    latitude, longitude, height = geodetic_from_local(poses[:, :3], tuple(_SITE.values())).T  # type: ignore[arg-type]
    columns = [
        latitude.round(10),
        longitude.round(10),
        height.round(4),
        *poses[:, 3:5].T.round(3),
        poses[:, 5].round(3) % 360,
    ]
    named = dict(zip([*GEODETIC, *EULER], columns, strict=True))
    write_table(path, {"time_utc": format_utc(start_s + times)} | named, number_format="%.13g")


def _write_layout(path: Path, recipe: Recipe, feet: np.ndarray) -> None:
    kinds = recipe.array.polarisations
    positions = dict(zip(LOCAL, np.repeat(feet, len(kinds), 0).T, strict=True))
    labels = {"port": np.array(recipe.ports), "cluster": np.zeros(len(recipe.ports), int)}
    write_table(path, labels | positions | {"polarisation": np.tile(kinds, len(feet))})


def _patterns(currents: Dipoles, wavenumber: float, step_deg: float, about_m: np.ndarray) -> list[Pattern]:
    currents = currents.with_images()
    theta, phi = np.arange(0, 90.01, step_deg), np.arange(0, 360, 2.5 * step_deg)
    radial, along_theta, along_phi = spherical_basis(theta[:, None], phi)
    fields = Dipoles(currents.positions - about_m, currents.moments).far_field(radial.reshape(-1, 3), wavenumber)
    return [
        Pattern(theta, phi, np.sum(field * along_theta, -1), np.sum(field * along_phi, -1))
        for field in fields.reshape(-1, *radial.shape)
    ]


def _write_reference_patterns(folder: Path, recipe: Recipe, currents: Dipoles, wavenumber: float) -> None:
    patterns = _patterns(currents, wavenumber, 2, np.array(recipe.reference.position_m))
    for port, pattern in zip(recipe.reference_ports, patterns, strict=True):
        write_ffe(folder / f"{port}.ffe", pattern, recipe.frequency_hz, f"{port}, simulated by uavlab")


def _write_truth(path: Path, recipe: Recipe, currents: Dipoles, gains: np.ndarray, wavenumber: float) -> None:
    patterns = _patterns(currents, wavenumber, 2, np.zeros(3))
    theta, phi = np.meshgrid(patterns[0].theta_deg, patterns[0].phi_deg, indexing="ij")
    columns = {
        "port": np.repeat(recipe.ports, theta.size),
        "theta_deg": np.tile(theta.ravel(), len(patterns)),
        "phi_deg": np.tile(phi.ravel(), len(patterns)),
    }
    for name in ("e_theta", "e_phi"):
        columns[name] = np.ravel([gain * getattr(each, name) for gain, each in zip(gains, patterns, strict=False)])
    write_table(path, columns, number_format="%.6g")
