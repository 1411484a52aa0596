"""A telescope model of one station for OSKAR, whose elements' patterns are spherical waves.

OSKAR's harmonics are those of `geometry.spherical_waves`, but with the Legendre function of |m| for both signs of m.
It takes the first and second column of a Jones matrix as the theta and phi components, and it multiplies an element's
pattern by exp(+jk r . x) for the element's place x. So its time dependence is exp(+jwt).
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.spherical_waves import Waves
from ..writing import atomic_write

HIGHEST_DEGREE = 84
"""OSKAR forms (n + m)!, which overflows a double beyond 170."""
STATION = "station000"


def write_station(
    folder: Path, site: Sequence[float], names: Sequence[str], places_m: np.ndarray, notes: Sequence[str]
) -> list[Path]:
    """The files that place the elements, each of which has a type of its own. The `site` starts with its latitude."""
    latitude_deg, longitude_deg, height_m = site
    listed = [f"Element type {index} is antenna {name}" for index, name in enumerate(names)]
    position = np.array([[longitude_deg, latitude_deg, height_m]])
    return [
        _write(folder / "position.txt", position, ["Longitude and latitude in degrees, and height in metres", *notes]),
        _write(folder / "layout.txt", np.zeros((1, 3)), ["The station stands at the site's origin"]),
        _write(folder / STATION / "layout.txt", places_m, ["East, north and up in metres"]),
        _write(folder / STATION / "element_types.txt", np.arange(len(names))[:, None], listed),
    ]


def write_element(
    folder: Path, index: int, feed: str, frequency_hz: float, waves: Waves, notes: Sequence[str]
) -> list[Path]:
    """Four files of one feed. Line n holds the orders from -n to n, and then zeros."""
    signs, paths = (-1.0) ** np.minimum(waves.orders, 0), []
    for kind, coefficients in {"te": waves.te * signs, "tm": waves.tm * signs}.items():
        rows = np.array([np.roll(coefficients[n], n - waves.degree) for n in range(1, waves.degree + 1)])
        for part, values in {"re": rows.real, "im": rows.imag}.items():
            name = f"element_pattern_spherical_wave_{feed}_{kind}_{part}_{index}_{frequency_hz / 1e6:.12g}.txt"
            paths.append(_write(folder / STATION / name, values + 0.0, notes))
    return paths


def _write(path: Path, rows: np.ndarray, notes: Sequence[str]) -> Path:
    with atomic_write(path) as scratch:
        np.savetxt(scratch, rows, "%.10g", header="\n".join(notes), encoding="utf-8")
    return path
