"""The files of a simulated campaign, besides its recordings."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..formats.logs.tables import EULER, GEODETIC, LOCAL
from ..formats.patterns.feko import write_ffe
from ..formats.table import write_table
from ..formats.times import format_utc
from ..formats.writing import atomic_write
from ..geometry.dipoles import IMPEDANCE, SPEED_OF_LIGHT, Dipoles, wavenumber_of
from ..geometry.directions import spherical_basis
from ..geometry.frames import geodetic_from_local
from ..geometry.pattern import Pattern
from ..geometry.radiators import length_statistics, thin_dipole
from ..reporting import Progress
from .antennas import Radiator, as_filed, element_size_m
from .recipe import Recipe

_SITE = (52.165, 0.04, 65.0)


def probe_length_m(recipe: Recipe) -> float:
    """Just under half a wavelength at the highest frequency."""
    return round(0.47 * SPEED_OF_LIGHT / recipe.frequencies_hz[-1], 4)


def write_log(path: Path, times_s: np.ndarray, poses: np.ndarray, accuracy_m: np.ndarray | None) -> None:
    """Write `poses` (row, 6) of position and attitude, and the accuracy (row, 2) that the log states, if any."""
    latitude, longitude, height = geodetic_from_local(poses[:, :3], _SITE).T
    roll, pitch, yaw = poses[:, 3:].T.round(3)
    columns = [latitude.round(10), longitude.round(10), height.round(4), roll, pitch, yaw % 360]
    named = dict(zip([*GEODETIC, *EULER], columns, strict=True))
    if accuracy_m is not None:
        named |= {"horizontal_accuracy_m": accuracy_m[:, 0], "vertical_accuracy_m": accuracy_m[:, 1]}
    write_table(path, {"time_utc": format_utc(times_s)} | named, number_format="%.13g")


def write_layout(path: Path, recipe: Recipe, layouts: list[np.ndarray]) -> None:
    kinds, feet = recipe.array.polarisations, np.concatenate(layouts)
    positions = dict(zip(LOCAL, np.repeat(feet, len(kinds), 0).T, strict=True))
    clusters = np.arange(len(recipe.ports)) // (recipe.array.elements * len(kinds))
    labels = {"port": np.array(recipe.ports), "cluster": clusters}
    write_table(path, labels | positions | {"polarisation": np.tile(kinds, len(feet))})


def _patterns(radiator: Radiator, frequency_hz: float, origins_m: np.ndarray, top_deg: float = 90) -> list[Pattern]:
    """Each port's pattern, its phase referred to its row of `origins_m`."""
    theta = np.arange(0, top_deg + 0.01, 2)
    phi = np.arange(0, 360.0, 5)
    wavenumber = wavenumber_of(frequency_hz)
    radial = spherical_basis(theta[:, None], phi)[0]
    fields = radiator.currents.with_images().far_field(radial.reshape(-1, 3), wavenumber).reshape(-1, *radial.shape)
    fields *= np.exp(-1j * wavenumber * np.einsum("tpc,nc->ntp", radial, origins_m))[..., None]
    return [Pattern.from_vectors(theta, phi, field) for field in fields]


def write_patterns(folder: Path, recipe: Recipe, radiators: dict[float, list[Radiator]], progress: Progress) -> None:
    """The references' patterns, and every port's if the recipe asks, out to a little beyond the flights."""
    references = [*recipe.reference_ports, recipe.reference.port]
    groups = list(zip(*radiators.values(), strict=True))  # each is one radiator at all frequencies
    for done, group in enumerate(groups):
        progress("Writing patterns", done / len(groups))
        wanted = [recipe.array.patterns or port in references for port in group[0].ports]
        if not any(wanted):
            continue
        reach = np.arctan2(recipe.scan.size_m / 2 + np.abs(group[0].feet_m).max(), recipe.scan.height_m)
        top_deg = min(90, np.degrees(reach) + 10) if recipe.scan.cuts else 90
        filed = {hz: as_filed(each, recipe, wavenumber_of(hz)) for hz, each in zip(radiators, group, strict=True)}
        patterns = {hz: _patterns(each, hz, each.feet_m, top_deg) for hz, each in filed.items()}
        for index in np.flatnonzero(wanted):
            port = group[0].ports[index]
            blocks = {frequency_hz: each[index] for frequency_hz, each in patterns.items()}
            write_ffe(folder / _pattern_name(recipe, port), blocks, f"{port}, simulated by uavlab")


def _pattern_name(recipe: Recipe, port: str) -> str:
    return f"{port}.ffe" if port in recipe.reference_ports else f"simulated/{port}.ffe"


def write_truth(
    path: Path, recipe: Recipe, radiators: dict[float, list[Radiator]], gains: dict[float, np.ndarray]
) -> None:
    """The `radiators` and the receivers' `gains` are by frequency."""
    tables = {each: _true_columns(recipe, each, radiators[each], gains[each]) for each in radiators}
    first = tables[recipe.frequencies_hz[0]]
    columns = (
        {"frequency_hz": np.repeat([f"{each:.12g}" for each in tables], len(first["port"]))} if recipe.comb else {}
    )
    columns |= {name: np.concatenate([each[name] for each in tables.values()]) for name in first}
    write_table(path, columns, number_format="%.6g")


def _true_columns(
    recipe: Recipe, frequency_hz: float, radiators: list[Radiator], gains: np.ndarray
) -> dict[str, np.ndarray]:
    clusters = radiators[: len(recipe.array.clusters)]
    patterns = [one for each in clusters for one in _patterns(each, frequency_hz, -each.offsets_m)]
    theta, phi = np.meshgrid(patterns[0].theta_deg, patterns[0].phi_deg, indexing="ij")
    columns = {
        "port": np.repeat(recipe.ports, theta.size),
        "theta_deg": np.tile(theta.ravel(), len(patterns)),
        "phi_deg": np.tile(phi.ravel(), len(patterns)),
    }
    for name in ("e_theta", "e_phi"):
        columns[name] = np.ravel([gain * getattr(each, name) for gain, each in zip(gains, patterns, strict=False)])
    return columns


def campaign_tables(recipe: Recipe, layouts: list[np.ndarray], flights: list[dict[str, Any]]) -> dict[str, Any]:
    """The content of an array's campaign file."""
    array, wavelength = recipe.array, recipe.design_wavelength_m
    reach_m, height_m = element_size_m(recipe)
    height = round(height_m + 0.15 * wavelength, 3)
    furthest = max(np.hypot(*cluster.centre_m[:2]) for cluster in array.clusters)
    radius = round(float(furthest) + max(array.diameter_m / 2, reach_m) + 0.25 * wavelength, 3)
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, height / 2], "radius_m": radius, "height_m": height}
    antenna = {"ground": "pec", "layout": "layout.csv", "enclosure": enclosure}
    antenna |= {} if array.tall or array.log_periodic else {"wires": "wires.csv"}
    lever_arm_m = np.subtract(recipe.scan.lever_arm_m, recipe.day.lever_arm_error_m).tolist()
    references = dict.fromkeys(recipe.reference_ports, recipe.reference.position_m)
    if port := recipe.reference.port:
        element = recipe.ports.index(port) // len(array.polarisations)
        references[port] = np.concatenate(layouts)[element].round(6).tolist()
    probe = {"name": "dipole", "kind": "dipole", "axis": [1, 0, 0], "length_m": probe_length_m(recipe)}
    return {
        "frequency_hz": recipe.frequencies_hz if recipe.comb else recipe.frequencies_hz[-1],
        **({"coherent": False} if recipe.drifts and not references else {}),
        "site": dict(zip(GEODETIC, _SITE, strict=True)),
        "antenna": antenna | ({"simulated": _pattern_name(recipe, "{port}")} if array.patterns else {}),
        "probe": [probe | {"lever_arm_m": lever_arm_m}],
        "reference": [
            {"port": each, "position_m": at, "pattern": _pattern_name(recipe, each)} for each, at in references.items()
        ],
        "budget": [_budget(recipe, each) for each in recipe.frequencies_hz if array.patterns and array.load_ohm],
        "flight": flights,
    }


def write_campaign_file(path: Path, name: str, description: str, tables: dict[str, Any]) -> None:
    description = description if description.startswith("Simulated") else f"Simulated: {description}"
    document = {"format": 1, "name": name, "description": description, "origin": "simulated"} | tables
    document = {key: value for key, value in document.items() if value != []}
    with atomic_write(path) as scratch:
        scratch.write_text(tomli_w.dumps(document), encoding="utf-8")


def _budget(recipe: Recipe, frequency_hz: float) -> dict[str, float]:
    wavenumber = wavenumber_of(frequency_hz)
    probe = thin_dipole(np.eye(3)[0], probe_length_m(recipe), wavenumber)
    return {"frequency_hz": frequency_hz, "reference_db": wired_level_db(probe, wavenumber, recipe.array.load_ohm)}


def wired_level_db(probe: Dipoles, wavenumber: float, load_ohm: float) -> float:
    """The level of the transmitter wired to a chain of unit gain, so that gains come out as realised gains.

    One volt behind the load R makes 1 / 8R watts available, and Friis's equation does the rest.
    """
    mean_square_m2, _ = length_statistics(probe, wavenumber)
    return round(float(10 * np.log10(wavenumber**2 * mean_square_m2 * IMPEDANCE / (4 * np.pi * load_ohm))), 3)
