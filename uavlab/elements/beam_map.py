"""Element patterns on a grid, with both polarisations where two probe orientations meet (Ciorba 2022, 2.13)."""

import numpy as np
import scipy.sparse
import xarray as xr

from ..geometry.directions import spherical_angles, spherical_basis
from ..memory import require_memory
from ..reporting import UavlabError

_WORST_CONDITION = 10.0


def beam_map(patterns: xr.Dataset, frequency_hz: float | None = None, *, step_deg: float = 3.0) -> xr.Dataset:
    """Gather element patterns into cells of direction cosines (Ciorba 2022, 2.13).

    Parameters
    ----------
    patterns
        From `element_patterns`.
    frequency_hz
        Needed if the patterns hold several.
    step_deg
        The width of a cell at zenith, in degrees.

    Returns
    -------
    xarray.Dataset
        By `port`, `v` and `u`: the `count` of co-polar samples, their mean `level_db` and `gain_dbi`, and
        their `scatter_db`; the mean direction `theta_deg`, `phi_deg` of the cell's samples; and `e_theta` and
        `e_phi` by least squares over the probe's orientations, with the `condition` number of that system.
        The fields are NaN where it is above 10, as with one orientation, and for power alone.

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
        return beam_map(one_port, frequency_hz, step_deg=step_deg).isel(port=0)
    patterns = patterns.isel(sample=patterns["frequency_hz"].values == matches[0])
    half = int(1 / np.radians(step_deg) + 0.5)
    ticks, ports = np.arange(-half, half + 1) * np.radians(step_deg), patterns["port"].values
    require_memory(150.0 * len(ports) * len(ticks) ** 2, "The beam maps", "Use a larger step_deg.", announce=False)
    maps = [_one_port(patterns.isel(port=index), ticks) for index in range(len(ports))]
    shape = len(ports), len(ticks), len(ticks)
    return xr.Dataset(
        {name: (("port", "v", "u"), np.reshape([each[name] for each in maps], shape)) for name in maps[0]},
        {"port": ports, "v": ticks, "u": ticks},
        patterns.attrs | {"kind": "beam map", "frequency_hz": matches[0]},
    )


def _one_port(port: xr.Dataset, ticks: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of `beam_map` by cell, for cells centred on the `ticks` of u and of v."""
    port = port.isel(sample=port["theta_deg"].values <= 90)
    directions = spherical_basis(port["theta_deg"].values.astype(float), port["phi_deg"].values.astype(float))[0]
    u, v = np.round((directions[:, :2] - ticks[0]) / (ticks[1] - ticks[0])).astype(int).T
    cell_and_sample = v * len(ticks) + u, np.arange(len(u))
    sum_by_cell = scipy.sparse.csr_array((np.ones(len(u)), cell_and_sample), (len(ticks) ** 2, len(u)))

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
