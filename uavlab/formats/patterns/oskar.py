"""A telescope model of one station for OSKAR, whose elements' patterns are spherical waves.

OSKAR's harmonics are those of `geometry.spherical_waves`, but with the Legendre function of |m| for both signs of m.
It takes the first and second column of a Jones matrix as the theta and phi components, and it multiplies an element's
pattern by exp(+jk r . x) for the element's place x. So its time dependence is exp(+jwt).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...geometry.spherical_waves import Waves
from ...reporting import UavlabError
from ..writing import scratch_folder_beside, writing_to

HIGHEST_DEGREE = 84
"""OSKAR forms (n + m)!, which overflows a double beyond 170."""
STATION = "station000"


@contextmanager
def new_model(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder to write to. Its files go into `folder` only if the block ends without an error."""
    with writing_to(folder), scratch_folder_beside(folder) as scratch:
        (scratch / STATION).mkdir()
        yield scratch
        names = {path.relative_to(scratch) for path in scratch.rglob("*.txt")}
        if stale := sorted(path for path in folder.rglob("element_pattern*") if path.relative_to(folder) not in names):
            raise UavlabError(f"{stale[0]}: OSKAR would read this older pattern with the new ones. Choose a new folder")
        (folder / STATION).mkdir(parents=True, exist_ok=True)
        for name in names:
            (scratch / name).replace(folder / name)


def write_station(
    folder: Path, site: Sequence[float], names: Sequence[str], places_m: np.ndarray, notes: Sequence[str]
) -> None:
    """The files that place the elements, each of which has a type of its own. The `site` starts with its latitude."""
    latitude_deg, longitude_deg, height_m = site
    listed = [f"Element type {index} is antenna {name}" for index, name in enumerate(names)]
    position = np.array([[longitude_deg, latitude_deg, height_m]])
    _write(folder / "position.txt", position, ["Longitude and latitude in degrees, and height in metres", *notes])
    _write(folder / "layout.txt", np.zeros((1, 3)), ["The station stands at the site's origin"])
    _write(folder / STATION / "layout.txt", places_m, ["East, north and up in metres"])
    _write(folder / STATION / "element_types.txt", np.arange(len(names))[:, None], listed)


def write_element(folder: Path, index: int, feed: str, frequency_hz: float, waves: Waves, notes: Sequence[str]) -> None:
    """Four files of one feed. Line n holds the orders from -n to n, and then zeros."""
    signs = (-1.0) ** np.minimum(waves.orders, 0)
    for kind, coefficients in {"te": waves.te * signs, "tm": waves.tm * signs}.items():
        rows = np.array([np.roll(coefficients[n], n - waves.degree) for n in range(1, waves.degree + 1)])
        for part, values in {"re": rows.real, "im": rows.imag}.items():
            name = f"element_pattern_spherical_wave_{feed}_{kind}_{part}_{index}_{frequency_hz / 1e6:.12g}.txt"
            _write(folder / STATION / name, values + 0.0, notes)


def _write(path: Path, rows: np.ndarray, notes: Sequence[str]) -> None:
    np.savetxt(path, rows, "%.10g", header="\n".join(notes), encoding="utf-8")
