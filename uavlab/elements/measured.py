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
from .comparison import placed_probes, probe_lengths


def coherent_values(state: Assessment, campaign: Campaign) -> np.ndarray | None:
    """The samples without the transmitter's drift, NaN where that is unknown; None if there is no phase."""
    samples = state.comparison.samples
    if about(samples).phase != "drifting":
        return state.values if about(samples).phase == "coherent" else None
    bad = ~state.good & ~state.clipped
    flags = np.where(bad, np.uint16(Flag.MISSING), state.clipped * np.uint16(Flag.CLIPPED))
    try:
        coherent = remove_drift(
            samples.assign(flags=(("sample", "port"), flags)), campaign, _references(state, campaign)
        )
    except UavlabError as error:
        warn(f"{error}. The patterns at {about(samples).frequency_hz / 1e6:g} MHz have magnitudes alone")
        return None
    return coherent["value"].values


def _references(state: Assessment, campaign: Campaign) -> list[Reference]:
    """The sound references, and for each track that none of them hears, the sound port nearest to the first."""
    models, ports = state.models, list(state.ports)
    sound = models.simulated & ~state.has(*UNUSABLE)
    chosen = [
        ports.index(each.port) for each in campaign.references if each.port in ports and sound[ports.index(each.port)]
    ]
    distances = np.linalg.norm(models.positions_m - campaign.references[0].position_m, axis=1) + 1e6 * state.has(
        "spikes", "saturated"
    )
    for track in state.comparison.tracks:
        hears = sound & (np.mean((state.good | state.clipped)[track.rows] & models.matched[track.rows], axis=0) > 0.5)
        if hears.any() and not hears[chosen].any():
            chosen.append(int(np.where(hears, distances, np.inf).argmin()))
    return [
        Reference(
            port=str(ports[index]), position_m=tuple(models.positions_m[index].tolist()), pattern=models.patterns[index]
        )
        for index in chosen
    ]


def co_polar_patterns(state: Assessment, values: np.ndarray) -> np.ndarray:
    """The co-polar far field (sample, port) that `values` imply, or NaN where the probe is crossed with it.

    Dividing by the model's signal takes out the range, the probe, its attitude and the polarisation at once.
    """
    models = state.models
    scale = np.divide(models.co_polar, models.signals, out=np.full_like(models.signals, np.nan), where=models.matched)
    return values * scale


def gain_offsets_db(state: Assessment, campaign: Campaign) -> np.ndarray | None:
    """What to add to a far field's level to get active element gain in dBi, (sample, port), if a budget is given."""
    comparison = state.comparison
    budget = campaign.budget_at(about(comparison.samples).frequency_hz)
    if budget is None:
        return None
    by_sample = np.zeros(comparison.samples.sizes["sample"])
    for name, probe in comparison.probes.items():
        # The probe's pattern is already divided out, in units of its length. Its gain restores the scale.
        level_db = budget.probe_level_db(*length_statistics(probe, comparison.wavenumber))
        by_sample[comparison.samples["probe"].values == name] = level_db
    path_db = 20 * np.log10(2 * comparison.wavenumber)  # 4 pi / lambda; the range is already out
    return by_sample[:, None] + path_db + np.array([budget.correction_db(port) for port in state.ports])


def measured_patterns(state: Assessment, campaign: Campaign) -> xr.Dataset:
    """One frequency's patterns by sample and port. `uavlab.element_patterns` describes the variables."""
    comparison, models = state.comparison, state.models
    samples, placed = comparison.samples, placed_probes(comparison)
    coherent = coherent_values(state, campaign)
    values = np.where(state.good, np.nan if coherent is None else coherent, np.nan).astype(np.complex64)
    offsets = samples["position_m"].values[:, None] - models.positions_m
    ranges = np.linalg.norm(offsets, axis=2)
    lengths = np.full((*ranges.shape, 2), np.nan, np.complex64)
    for port in np.flatnonzero(np.isfinite(ranges[0])):
        basis = ludwig3_basis(unit(offsets[:, port]), ZENITH)
        lengths[:, port] = np.einsum("sbc,sc->sb", basis, probe_lengths(comparison, placed, models.positions_m[port]))
    theta, phi = spherical_angles(offsets)
    level = decibels(co_polar_patterns(state, np.where(state.good, state.values, np.nan)))
    gain = gain_offsets_db(state, campaign)
    arrays = {
        "theta_deg": theta.astype(np.float32),
        "phi_deg": phi.astype(np.float32),
        "level_db": level,
        "co": co_polar_patterns(state, values),
        "simulated": np.where(models.simulated & (models.signals != 0), models.co_polar, np.nan),
        "gain_dbi": level + (np.nan if gain is None else gain.astype(np.float32)),
        "signal": values * (ranges * np.exp(1j * comparison.wavenumber * np.nan_to_num(ranges))).astype(np.complex64),
    }
    return xr.Dataset(
        {name: (("sample", "port"), array) for name, array in arrays.items()}
        | {"probe_length": (("sample", "port", "ludwig3"), lengths)},
        {name: samples[name] for name in ("port", "flight", "probe", "row", "time_s")}
        | {"frequency_hz": ("sample", np.full(len(ranges), about(samples).frequency_hz))},
    )
