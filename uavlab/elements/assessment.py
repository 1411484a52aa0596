"""Each port's gain and discrepancy (Ciorba 2022, 3.8-3.10), and what is wrong with it."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.stats import median_abs_deviation

from ..campaign.schema import Campaign
from ..levels import decibels
from ..metadata import about
from ..samples.flags import Flag, usable
from ..samples.outliers import outlier_flags, soft_saturation
from .comparison import Comparison, Models
from .wiring import find_swaps, local_drifts, misfits, phasors

UNUSABLE = ("dead", "low_gain", "swapped", "mismatch")
"""Faults that no choice of samples gets round."""

_LOW_GAIN_DB = 4.5
_MISMATCH_DB = 1.5
_FEWEST_SPIKES = 3
_FEWEST_SAMPLES = 10


@dataclass(frozen=True)
class Finding:
    port: str
    kind: str
    evidence: str


@dataclass
class Assessment:
    """One frequency, judged. Arrays run by port, or by (sample, port).

    Attributes
    ----------
    models
        Of the antenna that each port is really wired to.
    good, spikes, interference, clipped
        The samples to trust, and three reasons not to. `clipped` takes in soft saturation.
    drifts
        From `local_drifts`, or None for power alone.
    gain_db, rms_db
        The mean of measured minus simulated level, and the RMS of what is left.
    """

    comparison: Comparison
    models: Models
    good: np.ndarray
    spikes: np.ndarray
    interference: np.ndarray
    clipped: np.ndarray
    drifts: np.ndarray | None = None
    gain_db: np.ndarray = field(default_factory=lambda: np.empty(0))
    rms_db: np.ndarray = field(default_factory=lambda: np.empty(0))
    findings: list[Finding] = field(default_factory=list)

    @property
    def ports(self) -> np.ndarray:
        return self.comparison.samples["port"].values

    @property
    def values(self) -> np.ndarray:
        return np.nan_to_num(self.comparison.samples["value"].values)

    @property
    def flagged_samples(self) -> xr.Dataset:
        """The samples, with the flags of what the assessment has found."""
        samples = self.comparison.samples
        flags = samples["flags"].values
        is_soft = self.clipped & (flags & np.uint16(Flag.CLIPPED) == 0)
        for found, flag in (self.spikes, Flag.SPIKE), (self.interference, Flag.INTERFERENCE), (is_soft, Flag.SATURATED):
            flags = flags | found * np.uint16(flag)
        return samples.assign(flags=samples["flags"].copy(data=flags))

    def has(self, *kinds: str) -> np.ndarray:
        """Which ports have one of these faults."""
        return np.isin(self.ports, [finding.port for finding in self.findings if finding.kind in kinds])

    def note(self, index: int | np.integer, kind: str, evidence: str) -> None:
        self.findings.append(Finding(str(self.ports[index]), kind, evidence))


def assess(comparison: Comparison, campaign: Campaign, keep: tuple[str, ...]) -> Assessment:
    """Find the bad samples and the wiring first, so that neither spoils the figures."""
    samples = comparison.samples
    present = usable(samples, [*keep, "clipped"]) & (samples["value"].values != 0)
    clipped = present & ~usable(samples, keep)
    outliers = outlier_flags(samples, np.abs(samples["value"].values), present)
    spikes, interference = outliers == Flag.SPIKE, outliers == Flag.INTERFERENCE
    state = Assessment(comparison, comparison.models, present & (outliers == 0), spikes, interference, clipped)
    _check_wiring(state)
    _check_spikes(state)
    _check_saturation(state)
    _check_levels(state)
    for reference in campaign.references:
        if kinds := [finding.kind for finding in state.findings if finding.port == reference.port]:
            remedy = "other ports stand in for it" if set(kinds) & set(UNUSABLE) else "its bad samples are left out"
            evidence = f"this reference has the fault {', '.join(kinds)}; {remedy}"
            state.findings.append(Finding(reference.port, "faulty_reference", evidence))
    return state


def _check_wiring(state: Assessment) -> None:
    tracks, values, models = state.comparison.tracks, state.values, state.models
    has_phase = about(state.comparison.samples).has_phase
    expected = (
        models.signals * local_drifts(values, state.good, models, tracks) if has_phase else np.abs(models.signals)
    )
    misfit = misfits(values, state.good & ~state.clipped, expected, tracks)
    wiring = find_swaps(
        misfit, np.count_nonzero(models.signals, axis=0) > 0 if has_phase else models.simulated, has_phase=has_phase
    )
    for port in np.flatnonzero(wiring != np.arange(len(wiring))):
        other = wiring[port]
        state.note(
            port,
            "swapped",
            f"with {state.ports[other]}: that antenna explains "
            f"{1 - misfit[port, other]:.1%} of the signal, and its own "
            f"{1 - misfit[port, port]:.1%}. The figures are against {state.ports[other]}'s simulation",
        )
    state.models = models.reordered(wiring)
    if has_phase:
        state.drifts = local_drifts(values, state.good, state.models, tracks)


def _check_spikes(state: Assessment) -> None:
    # Spikes of one height can pass for a plateau, and clipping I and Q apart makes a signal jump. The majority decides.
    is_clipping = np.sum(state.clipped & ~state.spikes, axis=0) > np.sum(state.clipped & state.spikes, axis=0)
    state.good |= state.spikes & is_clipping
    state.spikes &= ~is_clipping
    state.clipped &= ~state.spikes
    # Another port's packet may have the right level and the wrong phase.
    carrier = phasors(state.models.signals * state.drifts) if state.drifts is not None else np.ones(state.good.shape)
    present = state.good & ~state.clipped & state.models.clear & (carrier != 0)
    samples = state.comparison.samples
    outliers = outlier_flags(samples, state.values * carrier.conj(), present)
    state.spikes |= outliers == Flag.SPIKE
    state.interference |= outliers == Flag.INTERFERENCE
    state.good &= outliers == 0
    for port in np.flatnonzero(state.spikes.sum(0) >= _FEWEST_SPIKES):
        first = samples.isel(sample=state.spikes[:, port].argmax())
        state.note(
            port,
            "spikes",
            f"{state.spikes[:, port].sum()} of {len(state.spikes):,} samples jump away from their neighbours, "
            f"the first at sample {first['row'].item() + 1} of {first['flight'].item()}",
        )


def _check_saturation(state: Assessment) -> None:
    measured, expected = decibels(state.values), decibels(state.models.signals)
    for port in range(len(state.ports)):
        rows = state.good[:, port] & state.models.clear[:, port] & state.models.simulated[port]
        if (
            share := state.clipped[:, port].sum() / max(np.sum(state.good[:, port] | state.clipped[:, port]), 1)
        ) > 0.005:
            limit = np.median(measured[state.clipped[:, port], port])
            state.note(port, "saturated", f"{share:.1%} of the samples are clipped, at {limit:.1f} dB")
            continue
        loss, knee = soft_saturation(measured[rows, port], expected[rows, port])
        if loss:
            state.clipped[:, port] |= state.good[:, port] & (expected[:, port] > knee)
            state.note(
                port,
                "saturated",
                f"the level flattens as the signal grows, and its peak falls {loss:.1f} dB short. "
                "A pattern far flatter than its simulation would look the same",
            )
    state.good &= ~state.clipped


def _check_levels(state: Assessment) -> None:
    models = state.models
    used = state.good & models.clear & models.simulated
    counts = np.where(used.sum(0) >= _FEWEST_SAMPLES, used.sum(0), np.nan)
    difference = (decibels(state.values) - decibels(models.signals)).astype(float)
    state.gain_db = np.sum(difference * used, axis=0) / counts
    state.rms_db = np.sqrt(np.sum((difference - np.nan_to_num(state.gain_db)) ** 2 * used, axis=0) / counts)

    missing = (state.comparison.samples["flags"].values & np.uint16(Flag.MISSING) > 0) | (state.values == 0)
    for port in np.flatnonzero(missing.all(0)):
        state.note(port, "dead", "every sample is zero or missing")
    in_array = np.isfinite(state.gain_db) & (models.clusters != "")  # a reference apart has a chain of its own
    if not in_array.any():
        return
    # Up to half of the ports may be down, so the usual level is taken a little above the middle.
    usual = np.median(state.gain_db[in_array & (state.gain_db > np.percentile(state.gain_db[in_array], 75) - 10)])
    spread = median_abs_deviation(state.gain_db[in_array & (state.gain_db > usual - 10)], scale="normal")
    for port in np.flatnonzero(in_array & (state.gain_db < usual - np.clip(4 * spread, _LOW_GAIN_DB, 10))):
        evidence = (
            f"{usual - state.gain_db[port]:.1f} dB below the median port, where the ports spread by {spread:.1f} dB"
        )
        state.note(port, "low_gain", evidence)
    typical = np.median(state.rms_db[in_array])
    for port in np.flatnonzero(
        (state.rms_db > max(_MISMATCH_DB, 3 * typical)) & ~state.has("low_gain", "saturated", "swapped")
    ):
        evidence = (
            f"the pattern departs from its simulation by {state.rms_db[port]:.1f} dB RMS, "
            f"against {typical:.2f} dB for most"
        )
        state.note(port, "mismatch", evidence)
