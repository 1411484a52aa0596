"""Element patterns on a grid, with both polarisations where two probe orientations meet (Ciorba 2022, 2.13)."""

import math

import numpy as np
import scipy.sparse
import xarray as xr

from ..geometry.directions import frame_about, spherical_angles, spherical_basis
from ..memory import require_memory
from ..patterns.kinds import stated_polarisations
from ..reporting import UavlabError

_WORST_CONDITION = 10.0
_STRAY = 0.02
"""So small a share of the samples may lie behind the antenna, as at take-off, and is left off a map of its front."""


def beam_map(patterns: xr.Dataset, frequency_hz: float | None = None, *, step_deg: float = 3.0) -> xr.Dataset:
    """Gather element patterns into cells of direction (Ciorba 2022, 2.13).

    Parameters
    ----------
    patterns
        From `element_patterns`.
    frequency_hz
        Needed if the patterns hold several.
    step_deg
        The width of a cell at the boresight, in degrees.

    Returns
    -------
    xarray.Dataset
        By `port` and the direction cosines `v` and `u` about its boresight: the `count` of co-polar samples, their mean
        `level_db` and `gain_dbi`, and their `scatter_db`; the mean direction `theta_deg`, `phi_deg` of the cell's
        samples; and `e_theta` and `e_phi` by least squares over the probe's orientations, with the `condition` number
        of that system. The fields are NaN where it is above 10, as with one orientation, and for power alone.

        For antennas that look along the ground, and flights that go behind one, the cells are by `cell_theta_deg` and
        `cell_phi_deg` instead.

    Examples
    --------
    >>> uavlab.beam_map(uavlab.element_patterns("array4-faults"), step_deg=10)["level_db"].dims
    ('port', 'v', 'u')
    """
    frequencies = np.unique(patterns["frequency_hz"].values)
    matches = frequencies if frequency_hz is None else frequencies[np.isclose(frequencies, frequency_hz, rtol=1e-6)]
    if len(matches) != 1:
        raise UavlabError(f"frequency_hz must be one of {', '.join(f'{each:g}' for each in frequencies)}")
    if not 0.1 <= step_deg <= 45:
        raise UavlabError(f"step_deg is {step_deg:g}, which is not between 0.1 and 45")
    if "port" not in patterns.dims:
        one_port = patterns.expand_dims("port").transpose("sample", "port", ...)
        if "co_polar_deg" in one_port.coords:
            one_port = one_port.assign_coords(co_polar_deg=("port", [patterns["co_polar_deg"].item()]))
        return beam_map(one_port, frequency_hz, step_deg=step_deg).isel(port=0)
    patterns = patterns.isel(sample=patterns["frequency_hz"].values == matches[0])
    ports, polarisations = patterns["port"].values, stated_polarisations(patterns)
    is_heard = patterns["level_db"].notnull().values
    directions = spherical_basis(patterns["theta_deg"].values, patterns["phi_deg"].values)[0]
    is_behind = np.vecdot(directions, np.array([each.boresight for each in polarisations])) < 0
    all_round = (
        any(each.is_spherical for each in polarisations) or (is_behind & is_heard).sum() > _STRAY * is_heard.sum()
    )
    if all_round:
        rows, columns = (np.linspace(0, span, round(span / step_deg) + 1) for span in (180, 360))
        ticks = {"cell_theta_deg": rows, "cell_phi_deg": columns[:-1]}
    else:
        half = int(1 / np.radians(step_deg) + 0.5)
        ticks = dict.fromkeys("vu", np.arange(-half, half + 1) * np.radians(step_deg))
    shape = len(ports), *map(len, ticks.values())
    require_memory(150.0 * math.prod(shape), "The beam maps", "Use a larger step_deg.", announce=False)

    maps = []
    for port, polarisation in enumerate(polarisations):
        kept = np.flatnonzero(np.isfinite(directions[:, port, 0]) & (all_round | ~is_behind[:, port]))
        own = directions[kept, port]
        places = spherical_angles(own) if all_round else frame_about(polarisation.boresight)[1::-1] @ own.T
        row, column = (
            np.round((place - each[0]) / (each[1] - each[0])).astype(int) % len(each)
            for place, each in zip(places, ticks.values(), strict=True)
        )
        maps.append(_one_port(patterns.isel(port=port, sample=kept), row * shape[2] + column, shape[1] * shape[2]))
    of_ports = [name for name in ("co_polar_deg", "co_polar_basis", "port_boresight") if name in patterns]
    return xr.Dataset(
        {name: (("port", *ticks), np.reshape([each[name] for each in maps], shape)) for name in maps[0]},
        {"port": ports} | ticks | {name: patterns.variables[name] for name in of_ports},
        patterns.attrs | {"kind": "beam map", "frequency_hz": matches[0]},
    )


def _one_port(port: xr.Dataset, cells: np.ndarray, cell_count: int) -> dict[str, np.ndarray]:
    """The variables of `beam_map` by cell, from each sample's cell."""
    directions = spherical_basis(port["theta_deg"].values.astype(float), port["phi_deg"].values.astype(float))[0]
    sum_by_cell = scipy.sparse.csr_array(
        (np.ones(len(cells)), (cells, np.arange(len(cells)))), (cell_count, len(cells))
    )

    def mean(values: np.ndarray) -> np.ndarray:
        counts = sum_by_cell @ np.isfinite(values).astype(float)
        return sum_by_cell @ np.nan_to_num(values) * np.where(counts, 1 / np.maximum(counts, 1), np.nan)

    levels = port["level_db"].values.astype(float)
    count, level = (sum_by_cell @ np.isfinite(levels).astype(float)).astype(int), mean(levels)
    deviations = levels - sum_by_cell.T @ np.nan_to_num(level)
    variance = mean(deviations**2) * count / np.where(count > 1, count - 1, np.nan)
    theta, phi = spherical_angles(mean(directions))

    # Ludwig-3 components are smooth through the zenith, so they can be held constant across a cell.
    heard = np.isfinite(port["signal"].values)
    lengths = np.where(heard[:, None], port["probe_length"].values, 0).astype(complex)
    outer_products = lengths.conj()[:, :, None] * lengths[:, None]
    normal = (sum_by_cell @ outer_products.reshape(-1, 4)).reshape(-1, 2, 2)
    projected = sum_by_cell @ (lengths.conj() * np.nan_to_num(port["signal"].values)[:, None])
    weak, strong = np.linalg.eigvalsh(normal).T
    condition = np.sqrt(np.where(strong > 0, strong, np.nan) / np.maximum(weak, 1e-12 * strong + 1e-300))
    solved = condition <= _WORST_CONDITION
    x, y = np.full((2, len(count)), np.nan, complex)
    x[solved], y[solved] = np.linalg.solve(normal[solved], projected[solved, :, None])[..., 0].T
    cos, sin = np.cos(np.radians(phi)), np.sin(np.radians(phi))
    return {
        "count": count,
        "level_db": level,
        "gain_dbi": mean(port["gain_dbi"].values),
        "scatter_db": np.sqrt(variance),
        "theta_deg": theta,
        "phi_deg": phi,
        "e_theta": x * cos + y * sin,
        "e_phi": y * cos - x * sin,
        "condition": condition,
    }
