"""The samples that a result has fitted, beside what its sources give there (Ciorba 2022, figures 4.15 and 4.16)."""

import itertools

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.directions import frame_about, spherical_angles
from ..metadata import about
from ..reporting import Progress
from ..samples.dataset import track_edges
from .dataset import enclosed, hidden, predict

_MOST_PER_TRACK = 2500
_FLAT = 0.15
"""A scan whose RMS depth is below this share of its RMS width is mapped in its own plane."""
_PREFIX = "near_"
_KEPT = ("value", "position_m", "attitude", "flight", "probe")


def kept_samples(samples: xr.Dataset, valid: np.ndarray) -> xr.Dataset:
    """Enough of the corrected samples for a map of each track, under names that a result can keep them by."""
    positions_m = samples["position_m"].values
    tracks = itertools.pairwise(track_edges(samples))
    rows = np.concatenate([start + _spread_evenly(positions_m[start:stop]) for start, stop in tracks])
    kept = samples.isel(sample=rows)
    kept["value"] = kept["value"].where(valid[rows]).astype(np.complex64)
    variables = {_PREFIX + name: kept[name].variable for name in _KEPT}
    return xr.Dataset(variables, {"port": samples["port"].values}).rename_dims(sample=f"{_PREFIX}sample")


def has_kept_samples(result: xr.Dataset) -> bool:
    return f"{_PREFIX}value" in result


def _spread_evenly(positions_m: np.ndarray) -> np.ndarray:
    """The first sample in each cell of the finest lattice that leaves few enough."""
    rows, cell_m = np.arange(len(positions_m)), max(np.ptp(positions_m, axis=0).max(), 1e-9) / 100
    while len(rows) > _MOST_PER_TRACK:
        cells = np.round((positions_m - positions_m[0]) / cell_m).astype(int)
        rows = np.sort(np.unique(cells @ [1, 2**10, 2**20], return_index=True)[1])
        cell_m *= 1.15
    return rows


def near_field_fit(
    result: xr.Dataset, campaign: Campaign, progress: Progress, *, uses_phase: bool, is_gain: bool
) -> xr.Dataset:
    """The `measured` and `fitted` signals at a result's kept samples. `uavlab.validate` describes the variables."""
    samples = xr.Dataset({name: result[_PREFIX + name].variable for name in _KEPT}, attrs=result.attrs)
    samples = samples.rename_dims({f"{_PREFIX}sample": "sample"})
    positions_m, measured = samples["position_m"].values, samples["value"].transpose("sample", "port").values
    fitted = predict(result, samples, campaign, progress)
    if "scan" in result.attrs:  # the plane-wave method's field holds only beyond its own surface
        fitted[hidden(result, positions_m)] = np.nan
    if not uses_phase:
        measured, fitted = np.abs(measured), np.abs(fitted)
    dims = ("sample", "port")
    fit = xr.Dataset({"measured": (dims, measured), "fitted": (dims, fitted)}, {"port": result["port"].values})
    if is_gain:  # the sources have left the scale of the samples
        fit["fitted"] *= _rms(fit["measured"]) / _rms(fit["fitted"].where(fit["measured"].notnull()))
    difference = fit["fitted"] - fit["measured"]
    fit["misfit_db"] = 20 * np.log10(np.maximum(_rms(difference) / _rms(fit["measured"]), 1e-15))

    flights, probes = samples["flight"].values, samples["probe"].values
    tracks, units, on_map = np.empty(len(flights), object), np.empty(len(flights), object), np.empty((len(flights), 2))
    for start, stop in itertools.pairwise(track_edges(samples)):
        has_one_probe = len(set(probes[flights == flights[start]])) == 1
        tracks[start:stop] = flights[start] if has_one_probe else f"{flights[start]}, probe {probes[start]}"
        on_map[start:stop], units[start:stop] = _map_coordinates(positions_m[start:stop], result)
    coords = {"track": tracks.astype(str), "map_x": on_map[:, 0], "map_y": on_map[:, 1], "map_axes": units.astype(str)}
    fit = fit.assign_coords({name: ("sample", values) for name, values in coords.items()})
    return fit.assign(position_m=samples["position_m"]).assign_attrs(
        result.attrs, kind="near field", phase="coherent" if uses_phase else "none"
    )


def _rms(values: xr.DataArray) -> xr.DataArray:
    return (abs(values) ** 2).mean("sample") ** 0.5


def _map_coordinates(positions_m: np.ndarray, result: xr.Dataset) -> tuple[np.ndarray, str]:
    """Places on a map (sample, 2), and the names of its two axes with a semicolon between.

    A flat scan is seen along its nearest local axis, and a curved one as from the antenna.
    """
    centred = positions_m - positions_m.mean(0)
    spreads, axes = np.linalg.eigh(centred.T @ centred)
    if spreads[0] <= _FLAT**2 * spreads[2]:
        shown = np.delete(np.arange(3), np.abs(axes[:, 0]).argmax())
        return positions_m[:, shown], ";".join(f"{'xyz'[axis]} (m)" for axis in shown)
    offsets_m, boresight = (
        positions_m - result["source_position_m"].values[enclosed(result)].mean(0),
        about(result).boresight,
    )
    if abs(boresight[2]) < 0.5:
        theta, phi = spherical_angles(offsets_m)
        ahead_deg = spherical_angles(boresight)[1]
        azimuth = ahead_deg + (phi - ahead_deg + 180) % 360 - 180
        return np.column_stack([azimuth, 90 - theta]), "phi (°);elevation (°)"
    theta, phi = spherical_angles(offsets_m @ frame_about(boresight).T)
    towards = np.column_stack([np.cos(np.radians(phi)), np.sin(np.radians(phi))])
    return theta[:, None] * towards, "theta cos phi (°);theta sin phi (°)"
