"""Embedded element patterns along the tracks, in magnitude (Ciorba 2022, 3.2), phase (2.16) and gain (3.7)."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Reference
from ..geometry.directions import ZENITH, ludwig3_basis, spherical_angles, unit
from ..geometry.radiators import length_statistics
from ..levels import decibels
from ..metadata import about
from ..reporting import UavlabError, warn
from ..samples.flags import Flag
from ..samples.phase import remove_drift
from .assessment import UNUSABLE, Assessment


def coherent_values(assessment: Assessment, campaign: Campaign) -> np.ndarray | None:
    """The samples without the transmitter's drift, NaN where that is unknown; None if there is no phase."""
    samples = assessment.samples
    if about(samples).phase != "drifting":
        return assessment.values if about(samples).has_phase else None
    if not campaign.references:
        warn(
            "no_phase",
            "Far-field cuts need a [[reference]] for their phase, so only magnitudes are given",
        )
        return None
    flags = np.select([assessment.saturated, ~assessment.good], [Flag.CLIPPED, Flag.MISSING]).astype(np.uint16)
    references = _sound_references(assessment, campaign)
    try:
        return remove_drift(samples.assign(flags=(("sample", "port"), flags)), campaign, references)["value"].values
    except UavlabError as error:
        warn("no_phase", f"{error}. The patterns at {assessment.frequency_hz / 1e6:g} MHz have magnitudes alone")
        return None


def _sound_references(assessment: Assessment, campaign: Campaign) -> list[Reference]:
    """The sound references, and for each track that none of them hears, the sound port nearest to the first."""
    models, ports = assessment.models, list(assessment.ports)
    sound = models.has_simulation & ~assessment.has_fault(*UNUSABLE)
    recorded = [ports.index(reference.port) for reference in campaign.references if reference.port in ports]
    chosen = [port for port in recorded if sound[port]]
    distances = np.linalg.norm(models.positions_m - campaign.references[0].position_m, axis=1)
    distances += 1e6 * assessment.has_fault("spikes", "saturated")  # these serve only if no other port does
    heard = (assessment.good | assessment.saturated) & models.matched
    for track in assessment.comparison.tracks:
        hears = sound & (heard[track.rows].mean(0) > 0.5)
        if hears.any() and not hears[chosen].any():
            chosen.append(int(np.where(hears, distances, np.inf).argmin()))
    positions = models.positions_m.tolist()
    return [
        Reference(port=str(ports[port]), position_m=tuple(positions[port]), pattern=models.pattern_files[port])
        for port in chosen
    ]


def co_polar_patterns(assessment: Assessment, values: np.ndarray) -> np.ndarray:
    """The co-polar far field (sample, port) that `values` imply, or NaN where the probe is crossed with it.

    Dividing by the model's signal takes out the range, the probe, its attitude and the polarisation at once.
    """
    models = assessment.models
    scale = np.divide(models.co_polar, models.signals, out=np.full_like(models.signals, np.nan), where=models.matched)
    return values * scale


def gain_offsets_db(assessment: Assessment, campaign: Campaign) -> np.ndarray:
    """What to add to a far field's level to get active element gain in dBi, (sample, port). NaN without a budget."""
    samples, budget = assessment.samples, campaign.budget_at(assessment.frequency_hz)
    if budget is None:
        return np.full(samples["value"].shape, np.nan)
    wavenumber, probe_db = about(samples).wavenumber, np.zeros(samples.sizes["sample"])
    for name, probe in assessment.comparison.probes.items():
        # The probe's pattern is already divided out, in units of its length. Its gain restores the scale.
        probe_db[samples["probe"].values == name] = budget.probe_level_db(*length_statistics(probe, wavenumber))
    path_db = 20 * np.log10(2 * wavenumber)  # 4 pi / lambda; the range is already out
    return probe_db[:, None] + path_db + np.array([budget.correction_db(port) for port in assessment.ports])


def measured_patterns(assessment: Assessment, campaign: Campaign) -> xr.Dataset:
    """One frequency's patterns by sample and port. `uavlab.element_patterns` describes the variables."""
    samples, models = assessment.samples, assessment.models
    coherent = coherent_values(assessment, campaign)
    values = np.where(assessment.good, np.nan if coherent is None else coherent, np.nan).astype(np.complex64)
    offsets = samples["position_m"].values[:, None] - models.positions_m
    ranges = np.linalg.norm(offsets, axis=2)
    inverse_waves = ranges * np.exp(1j * about(samples).wavenumber * np.nan_to_num(ranges))
    lengths = np.full((*ranges.shape, 2), np.nan, np.complex64)
    for port in np.flatnonzero(np.isfinite(ranges[0])):
        basis = ludwig3_basis(unit(offsets[:, port]), ZENITH)
        lengths[:, port] = np.einsum("sbc,sc->sb", basis, assessment.comparison.probe_lengths(models.positions_m[port]))
    theta, phi = spherical_angles(offsets)
    level_db = decibels(co_polar_patterns(assessment, np.where(assessment.good, assessment.values, np.nan)))
    arrays = {
        "theta_deg": theta.astype(np.float32),
        "phi_deg": phi.astype(np.float32),
        "level_db": level_db,
        "co": co_polar_patterns(assessment, values),
        "simulated": np.where(models.has_simulation & (models.signals != 0), models.co_polar, np.nan),
        "gain_dbi": level_db + gain_offsets_db(assessment, campaign).astype(np.float32),
        "signal": values * inverse_waves.astype(np.complex64),
    }
    return xr.Dataset(
        {name: (("sample", "port"), array) for name, array in arrays.items()}
        | {"probe_length": (("sample", "port", "ludwig3"), lengths)},
        {name: samples[name] for name in ("port", "flight", "probe", "row", "time_s")}
        | {"frequency_hz": ("sample", np.full(len(ranges), assessment.frequency_hz))},
    )
