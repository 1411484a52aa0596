"""One frequency's review as labelled arrays: figures by port, the cuts behind them, and the flights' quality."""

import math

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.directions import unit
from ..geometry.frames import attitude_from_quaternion, euler_from_attitude
from ..levels import decibels
from ..metadata import about
from ..reporting import warn
from ..samples.dataset import names_in
from .assessment import Assessment
from .measured import co_polar_patterns, coherent_values, gain_offsets_db
from .wiring import phasors

_MOST_POINTS = 400
_NEAR_BORESIGHT_DEG = 10.0
"""The gain is averaged over the samples within this angle of the nearest, as far as they are in the beam."""


def port_figures(assessment: Assessment, campaign: Campaign) -> xr.Dataset:
    """Discrepancy, gains, faults and their evidence by port, and the port that the gains are relative to."""
    reference = _gain_reference(assessment, campaign)
    relative_db = assessment.gain_db - (np.nan if reference is None else assessment.gain_db[reference])
    is_crossed = np.isnan(assessment.rms_db) & ~assessment.has_fault("dead", "saturated")
    faults, evidence = [], []
    for port, name in enumerate(assessment.ports):
        findings = [finding for finding in assessment.findings if finding.port == name]
        sentences = [f"{finding.kind}: {finding.evidence}" for finding in findings]
        if name in assessment.comparison.notes:
            sentences.append(assessment.comparison.notes[name])
        elif is_crossed[port]:
            sentences.append("not reviewed: no flight has the probe along its polarisation")
        faults.append(" ".join(finding.kind for finding in findings if finding.kind != "faulty_reference"))
        evidence.append("; ".join(sentences))
    gains_dbi = _boresight_gains(assessment, campaign)
    variables = {
        "rms_db": ("port", assessment.rms_db, {"units": "dB"}),
        "relative_gain_db": ("port", relative_db, {"units": "dB"}),
        "fault": ("port", faults),
        "gain_dbi": ("port", gains_dbi, {"units": "dBi", "long_name": "active gain at boresight"}),
        "evidence": ("port", evidence),
        "gain_reference": "" if reference is None else str(assessment.ports[reference]),
    }
    return xr.Dataset(variables, {"port": assessment.ports})


def _gain_reference(assessment: Assessment, campaign: Campaign) -> int | None:
    """The first reference whose level can be trusted, or else the port of median gain."""
    trusted = np.flatnonzero(np.isfinite(assessment.gain_db) & ~assessment.has_fault("dead", "low_gain", "mismatch"))
    for reference in campaign.references:
        if reference.port in assessment.ports[trusted]:
            return list(assessment.ports).index(reference.port)
    if not len(trusted):
        return None
    by_gain = trusted[np.argsort(assessment.gain_db[trusted])]
    median = int(by_gain[len(by_gain) // 2])
    if campaign.references:
        warn(
            "gain_datum",
            f"At {assessment.frequency_hz / 1e6:g} MHz no reference has a reliable gain, "
            f"so gains are relative to {assessment.ports[median]}, the median port",
        )
    return median


def _boresight_gains(assessment: Assessment, campaign: Campaign) -> np.ndarray:
    """From the samples nearest to the boresight, carried the rest of the way by the model's shape."""
    models, gains_dbi = assessment.models, np.full(len(assessment.ports), np.nan)
    if campaign.budget_at(assessment.frequency_hz) is None:
        return gains_dbi
    against_model_db = decibels(assessment.values) - decibels(models.signals)
    estimates_dbi = against_model_db + gain_offsets_db(assessment, campaign) + decibels(models.at_boresight)
    for port, is_used in enumerate((assessment.good & models.outside_nulls).T):
        if not len(rows := np.flatnonzero(is_used)):
            continue
        directions = unit(assessment.samples["position_m"].values[rows] - models.positions_m[port])
        off_deg = np.degrees(np.arccos(np.clip(directions @ models.orientations[port].polarisation.boresight, -1, 1)))
        if models.has_simulation[port] or off_deg.min() < _NEAR_BORESIGHT_DEG:
            near = rows[off_deg < off_deg.min() + _NEAR_BORESIGHT_DEG]
            strengths = np.abs(models.co_polar[near, port])
            gains_dbi[port] = estimates_dbi[near[strengths >= strengths.max() / 2], port].mean()
    return gains_dbi


def cuts(assessment: Assessment, campaign: Campaign) -> xr.Dataset:
    """Measured and simulated co-polar patterns in bins along each track, the measured ones less their gain (3.8)."""
    models, has_gain = assessment.models, np.isfinite(assessment.gain_db)
    used = assessment.good & models.matched
    measured_db = decibels(co_polar_patterns(assessment, assessment.values))
    measured_db -= np.where(has_gain, assessment.gain_db, 0).astype(np.float32)
    simulated_db = np.where(models.has_simulation & models.matched, decibels(models.co_polar), np.nan)
    flagged_db = np.where((assessment.spikes | assessment.saturated) & models.matched, measured_db, np.nan)
    peaks_db = np.fmax.reduce(np.where(has_gain, simulated_db, np.where(used, measured_db, np.nan)), axis=0)
    coherent = coherent_values(assessment, campaign)
    phase_errors = np.zeros_like(models.signals)
    if coherent is not None:
        phase_errors = phasors(np.nan_to_num(coherent) * models.signals.conj())
    has_phase, is_simulated = used & models.has_simulation & (phase_errors != 0), np.isfinite(simulated_db)

    parts = []
    for track in assessment.comparison.tracks:
        rows, count = track.rows, len(track.starts)
        errors = track.bin_means(phase_errors[rows], has_phase[rows])
        errors *= phasors(np.nansum(errors, axis=0)).conj()  # each chain has a constant phase of its own
        simulated_deg = np.angle(track.bin_means(models.co_polar[rows], is_simulated[rows]), deg=True)
        arrays = {
            "measured_db": track.bin_means(measured_db[rows], used[rows]) - peaks_db,
            "simulated_db": track.bin_means(simulated_db[rows], is_simulated[rows]) - peaks_db,
            "flagged_db": np.fmax.reduceat(flagged_db[rows], track.starts) - peaks_db,
            "measured_deg": simulated_deg + np.angle(errors, deg=True),
            "simulated_deg": simulated_deg,
        }
        labels = {"track": np.full(count, track.name), "along_deg": track.along_deg}
        labels["track_hz"] = np.full(count, assessment.frequency_hz)
        part = xr.Dataset(
            {name: (("point", "port"), array.astype(np.float32)) for name, array in arrays.items()},
            {"port": assessment.ports} | {name: ("point", values) for name, values in labels.items()},
        )
        parts.append(part.thin(point=math.ceil(count / _MOST_POINTS)))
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
