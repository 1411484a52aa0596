"""One frequency's review as labelled arrays: figures by port, the cuts behind them, and the flights' quality."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.directions import spherical_angles
from ..geometry.frames import attitude_from_quaternion, euler_from_attitude
from ..levels import decibels
from ..metadata import about
from ..reporting import warn
from ..samples.dataset import names_in
from .assessment import Assessment
from .measured import co_polar_patterns, coherent_values, gain_offsets_db
from .wiring import phasors

_MOST_POINTS = 400
_NEAR_ZENITH_DEG = 10.0


def port_figures(state: Assessment, campaign: Campaign) -> xr.Dataset:
    """Discrepancy, gains, faults and their evidence by port, and the port that the gains are relative to."""
    base = _gain_reference(state, campaign)
    by_port: dict[str, list] = {port: [each for each in state.findings if each.port == port] for port in state.ports}
    evidence = [
        "; ".join([*(f"{each.kind}: {each.evidence}" for each in findings), *filter(None, [_note(state, port, index)])])
        for index, (port, findings) in enumerate(by_port.items())
    ]
    faults = [
        " ".join(each.kind for each in findings if each.kind != "faulty_reference") for findings in by_port.values()
    ]
    return xr.Dataset(
        {
            "rms_db": ("port", state.rms_db, {"units": "dB"}),
            "relative_gain_db": (
                "port",
                state.gain_db - (np.nan if base is None else state.gain_db[base]),
                {"units": "dB"},
            ),
            "fault": ("port", faults),
            "gain_dbi": (
                "port",
                _zenith_gains(state, campaign),
                {"units": "dBi", "long_name": "active gain at zenith"},
            ),
            "evidence": ("port", evidence),
            "gain_reference": "" if base is None else str(state.ports[base]),
        },
        {"port": state.ports},
    )


def _note(state: Assessment, port: str, index: int) -> str:
    if port in state.comparison.notes:
        return state.comparison.notes[port]
    unseen = np.isnan(state.rms_db[index]) and not state.has("dead", "saturated")[index]
    return "not reviewed: no flight has the probe along its polarisation" if unseen else ""


def _gain_reference(state: Assessment, campaign: Campaign) -> int | None:
    """The first reference whose level can be trusted, or else the port of median gain."""
    trusted = np.isfinite(state.gain_db) & ~state.has("dead", "low_gain", "mismatch")
    for reference in campaign.references:
        if len(found := np.flatnonzero(trusted & (state.ports == reference.port))):
            return int(found[0])
    if not trusted.any():
        return None
    middle = int(np.flatnonzero(trusted)[np.argsort(state.gain_db[trusted])[trusted.sum() // 2]])
    if campaign.references:
        warn(
            f"At {about(state.comparison.samples).frequency_hz / 1e6:g} MHz no reference has a level to trust, "
            f"so gains are relative to {state.ports[middle]}, the median port"
        )
    return middle


def _zenith_gains(state: Assessment, campaign: Campaign) -> np.ndarray:
    """From the samples nearest to zenith, carried the rest of the way by the model's shape."""
    models, gains = state.models, np.full(len(state.ports), np.nan)
    offsets_db = gain_offsets_db(state, campaign)
    if offsets_db is None:
        return gains
    levels = decibels(state.values) - decibels(models.signals) + offsets_db + decibels(models.zenith)
    for port, rows in enumerate((state.good & models.clear).T):
        offsets = state.comparison.samples["position_m"].values[rows] - models.positions_m[port]
        theta = spherical_angles(offsets)[0]
        if rows.any() and (models.simulated[port] or theta.min() < _NEAR_ZENITH_DEG):
            gains[port] = levels[rows, port][theta < theta.min() + _NEAR_ZENITH_DEG].mean()
    return gains


def cuts(state: Assessment, campaign: Campaign) -> xr.Dataset:
    """Measured and simulated co-polar patterns in bins along each track, the measured ones equalised (3.8)."""
    models, tracks = state.models, state.comparison.tracks
    level = decibels(co_polar_patterns(state, state.values))
    simulated = np.where(models.simulated & models.matched, decibels(models.co_polar), np.nan)
    used = state.good & models.matched
    level -= np.where(np.isfinite(state.gain_db), state.gain_db, 0).astype(np.float32)
    top = np.fmax.reduce(np.where(np.isfinite(state.gain_db), simulated, np.where(used, level, np.nan)), axis=0)
    coherent = coherent_values(state, campaign)
    error = (
        np.zeros_like(models.signals) if coherent is None else phasors(np.nan_to_num(coherent) * models.signals.conj())
    )
    flagged = np.where((state.spikes | state.clipped) & models.matched, level, np.nan)

    parts = []
    for track in tracks:
        rows, phased = track.rows, (used & models.simulated & (error != 0))[track.rows]
        turned = track.mean(error[rows], phased)
        turned *= phasors(np.nansum(turned, axis=0)).conj()  # each chain has a constant phase of its own
        model = np.angle(track.mean(models.co_polar[rows], np.isfinite(simulated[rows])), deg=True)
        arrays = {
            "measured_db": track.mean(level[rows], used[rows]) - top,
            "simulated_db": track.mean(simulated[rows], np.isfinite(simulated[rows])) - top,
            "flagged_db": np.fmax.reduceat(flagged[rows], track.starts) - top,
            "measured_deg": model + np.angle(turned, deg=True),
            "simulated_deg": model,
        }
        count = len(track.starts)
        labels = {"track": np.full(count, track.name), "along_deg": track.along_deg}
        labels["track_hz"] = np.full(count, about(state.comparison.samples).frequency_hz)
        part = xr.Dataset(
            {name: (("point", "port"), array.astype(np.float32)) for name, array in arrays.items()},
            {"port": state.ports} | {name: ("point", values) for name, values in labels.items()},
        )
        parts.append(part.isel(point=slice(None, None, -(-count // _MOST_POINTS))))
    return xr.concat(parts, "point")


def flight_quality(samples: xr.Dataset) -> xr.Dataset:
    """The RMS and the largest deviation of roll, pitch and yaw from their means, in each flight's steady part."""
    flights = names_in(samples["flight"].values)
    deviations = []
    for name in flights:
        attitudes = attitude_from_quaternion(samples["attitude"].values[samples["flight"].values == name])
        turns = np.exp(1j * np.radians(euler_from_attitude(attitudes)))
        deviations.append(np.angle(turns * turns.mean(0).conj(), deg=True))
    dims = ("flight", "angle")
    return xr.Dataset(
        {
            "attitude_rms_deg": (dims, [np.sqrt(np.mean(each**2, axis=0)) for each in deviations]),
            "attitude_max_deg": (dims, [np.abs(each).max(0) for each in deviations]),
            "flight_hz": ("flight", np.full(len(flights), about(samples).frequency_hz)),
        },
        {"flight": flights, "angle": ["roll", "pitch", "yaw"]},
    )
