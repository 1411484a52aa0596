"""A coherent scan in rings over a hemisphere, with a gimballed probe of two polarisations (Gueuning et al. 2021, V)."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..formats.logs.tables import LOCAL, QUATERNION
from ..formats.table import write_table
from ..geometry.directions import spherical_basis
from .antennas import Radiator
from .drone import wander
from .receiver import complex_noise
from .recipe import Recipe

PROBES = [{"name": name, "kind": "hertzian", "axis": axis} for name, axis in (("theta", [1, 0, 0]), ("phi", [0, 1, 0]))]


def fly_hemisphere(
    path: Path,
    recipe: Recipe,
    radiators: list[Radiator],
    gains: np.ndarray,
    wavenumber: float,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Write the samples to `path`, and return the flight's table for the campaign file."""
    radius, errors = recipe.scan.hemisphere_m, recipe.errors
    assert radius is not None
    step_deg = np.degrees(recipe.scan.line_spacing_m / radius)
    rings = np.arange(step_deg / 2, 90 - step_deg / 3, step_deg)
    counts = np.ceil(360 / step_deg * np.sin(np.radians(rings)) + 3).astype(int)
    phi_deg = np.concatenate([np.linspace(0, 360, count, endpoint=False) for count in counts])
    radial, *tangents = spherical_basis(np.repeat(rings, counts), phi_deg)
    true = radius * radial + errors.wind_m * wander(rng, radial.shape, 8) * radial[:, 2:]
    fields = np.concatenate([each.currents.with_images().near_field(true, wavenumber)[..., :3] for each in radiators])
    signals = np.einsum("psc,tsc,p->tps", fields, tangents, gains)
    signals += complex_noise(rng, signals.shape, np.median(np.abs(signals).max((0, 2))), errors.noise_db)

    logged = true + errors.rtk_m * wander(rng, true.shape, 6)
    attitudes = Rotation.from_matrix(np.stack([*tangents, radial], -1)).as_quat(scalar_first=True)
    channels = [
        {"name": f"{port}_{probe['name']}", "port": port, "probe": probe["name"]}
        for probe in PROBES
        for port in recipe.ports
    ]
    names = [*LOCAL, *QUATERNION, *(str(channel["name"]) for channel in channels)]
    columns = [*logged.T, *attitudes.T, *signals.reshape(len(channels), -1)]
    write_table(path, dict(zip(names, columns, strict=True)), number_format="%.7g")
    return {"name": "rings", "samples": path.name, "channels": channels}
