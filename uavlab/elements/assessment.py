"""Each port's gain and discrepancy (Ciorba 2022, 3.8-3.10), and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.stats import median_abs_deviation

from ..campaign.schema import Campaign
from ..geometry.polarisation import Polarisation
from ..levels import decibels
from ..metadata import about
from ..samples.flags import Flag, is_flagged, usable
from ..samples.outliers import outlier_flags
from ..samples.saturation import soft_saturation
from .comparison import Comparison, Models
from .wiring import cluster_drifts, find_swaps, misfits, phasors

UNUSABLE = ("dead", "low_gain", "swapped", "mismatch")
"""Faults that spoil all of a port's samples."""

_LOW_GAIN_DB = 4.5
_MISMATCH_DB = 1.5
_CLIPPED_SHARE = 0.005
"""Of a port's samples. Fewer are left out without making the port faulty."""
_FEWEST_SPIKES = 3
_FEWEST_SAMPLES = 10


@dataclass(frozen=True)
class Finding:
    port: str
    kind: str
    evidence: str


@dataclass
class Assessment:
    """The review of one frequency. Arrays run by port, or by (sample, port).

    Attributes
    ----------
    models
        Of the antenna that each port is really wired to. Those of the `comparison` follow the layout.
    good, spikes, interference, saturated
        The samples to trust, and three reasons not to. Saturation is clipping, or else soft.
    drifts
        From `cluster_drifts`, or None for power alone.
    gain_db, rms_db
        The mean of measured minus simulated level, and the RMS of what is left.
    """

    comparison: Comparison
    models: Models
    good: np.ndarray
    spikes: np.ndarray
    interference: np.ndarray
    saturated: np.ndarray
    drifts: np.ndarray | None = None
    gain_db: np.ndarray = field(default_factory=lambda: np.empty(0))
    rms_db: np.ndarray = field(default_factory=lambda: np.empty(0))
    findings: list[Finding] = field(default_factory=list)

    @property
    def samples(self) -> xr.Dataset:
        return self.comparison.samples

    @property
    def frequency_hz(self) -> float:
        return about(self.samples).frequency_hz

    @property
    def ports(self) -> np.ndarray:
        return self.samples["port"].values

    @property
    def values(self) -> np.ndarray:
        return np.nan_to_num(self.samples["value"].values)

    @property
    def flagged_samples(self) -> xr.Dataset:
        """The samples, with flags for what the assessment has found."""
        flags = self.samples["flags"].values.copy()
        flags[self.spikes] |= np.uint16(Flag.SPIKE)
        flags[self.interference] |= np.uint16(Flag.INTERFERENCE)
        flags[self.saturated & ~is_flagged(flags, Flag.CLIPPED)] |= np.uint16(Flag.SATURATED)
        return self.samples.assign(flags=self.samples["flags"].copy(data=flags))

    def has_fault(self, *kinds: str) -> np.ndarray:
        """Which ports have one of these faults."""
        return np.isin(self.ports, [finding.port for finding in self.findings if finding.kind in kinds])

    def add_finding(self, port: int | np.integer, kind: str, evidence: str) -> None:
        self.findings.append(Finding(str(self.ports[port]), kind, evidence))


def assess(comparison: Comparison, campaign: Campaign, keep: Sequence[str]) -> Assessment:
    """Find the bad samples and the wiring first, so that neither spoils the figures."""
    samples = comparison.samples
    present = usable(samples, [*keep, "clipped"]) & (samples["value"].values != 0)
    outliers = outlier_flags(samples, np.abs(samples["value"].values), present)
    assessment = Assessment(
        comparison,
        comparison.models,
        good=present & (outliers == 0),
        spikes=outliers == Flag.SPIKE,
        interference=outliers == Flag.INTERFERENCE,
        saturated=present & ~usable(samples, keep),
    )
    for check in (_check_wiring, _check_spikes, _check_saturation, _check_levels):
        check(assessment)
    for reference in campaign.references:
        if kinds := [finding.kind for finding in assessment.findings if finding.port == reference.port]:
            remedy = "other ports stand in for it" if set(kinds) & set(UNUSABLE) else "its bad samples are left out"
            evidence = f"this reference has the fault {', '.join(kinds).replace('_', ' ')}; {remedy}"
            assessment.findings.append(Finding(reference.port, "faulty_reference", evidence))
    return assessment


def _check_wiring(assessment: Assessment) -> None:
    """Find swapped ports, and give each the model of the antenna that it is wired to."""
    tracks, values, good, models = assessment.comparison.tracks, assessment.values, assessment.good, assessment.models
    has_phase = about(assessment.samples).has_phase
    if has_phase:
        expected = models.signals * cluster_drifts(values, good, models, tracks)
        modelled = np.count_nonzero(models.signals, axis=0) > 0
    else:
        expected, modelled = np.abs(models.signals), models.has_simulation
    misfit = misfits(values, good & ~assessment.saturated, expected, tracks)
    wiring = find_swaps(misfit, modelled, has_phase=has_phase)
    for port in np.flatnonzero(wiring != np.arange(len(wiring))):
        other = assessment.ports[wiring[port]]
        evidence = (
            f"with {other}: that antenna explains {1 - misfit[port, wiring[port]]:.1%} of the signal, "
            f"and its own {1 - misfit[port, port]:.1%}. The figures are against {other}'s simulation"
        )
        assessment.add_finding(port, "swapped", evidence)
    assessment.models = models.reordered(wiring)
    if has_phase:
        assessment.drifts = cluster_drifts(values, good, assessment.models, tracks)


def _check_spikes(assessment: Assessment) -> None:
    """Tell spikes from clipping, and add the spikes that show in phase alone."""
    # Spikes of one height can pass for clipping, and clipping I and Q apart makes a signal jump. The majority decides.
    clipped, jumps, models = assessment.saturated, assessment.spikes, assessment.models
    really_clips = np.sum(clipped & ~jumps, axis=0) > np.sum(clipped & jumps, axis=0)
    assessment.good |= jumps & really_clips
    assessment.spikes &= ~really_clips
    assessment.saturated &= ~assessment.spikes

    # Another port's packet may have the right level and the wrong phase.
    carrier = np.ones(jumps.shape) if assessment.drifts is None else phasors(models.signals * assessment.drifts)
    present = assessment.good & ~assessment.saturated & models.outside_nulls & (carrier != 0)
    outliers = outlier_flags(assessment.samples, assessment.values * carrier.conj(), present)
    assessment.spikes |= outliers == Flag.SPIKE
    assessment.interference |= outliers == Flag.INTERFERENCE
    assessment.good &= outliers == 0
    for port, spikes in enumerate(assessment.spikes.T):
        if spikes.sum() >= _FEWEST_SPIKES:
            first = assessment.samples.isel(sample=spikes.argmax())
            evidence = (
                f"{spikes.sum()} of {len(spikes):,} samples jump away from their neighbours, "
                f"the first at sample {first['row'].item() + 1} of {first['flight'].item()}"
            )
            assessment.add_finding(port, "spikes", evidence)


def _check_saturation(assessment: Assessment) -> None:
    """Find the ports that clip, and those whose level flattens against their simulation."""
    models = assessment.models
    measured_db, expected_db = decibels(assessment.values), decibels(models.signals)
    compared = assessment.good & models.comparable
    for port, (good, clipped) in enumerate(zip(assessment.good.T, assessment.saturated.T, strict=True)):
        share = clipped.sum() / max(np.sum(good | clipped), 1)
        if share > _CLIPPED_SHARE:
            limit_db = np.median(measured_db[clipped, port])
            assessment.add_finding(port, "saturated", f"{share:.1%} of the samples are clipped, at {limit_db:.1f} dB")
            continue
        rows = compared[:, port]
        loss_db, knee_db = soft_saturation(measured_db[rows, port], expected_db[rows, port])
        if loss_db:
            assessment.saturated[:, port] |= good & (expected_db[:, port] > knee_db)
            evidence = (
                f"the level flattens as the signal grows, and its peak falls {loss_db:.1f} dB short. "
                "A pattern far flatter than its simulation would look the same"
            )
            assessment.add_finding(port, "saturated", evidence)
    assessment.good &= ~assessment.saturated


def _check_levels(assessment: Assessment) -> None:
    """Work out each port's gain and discrepancy, and find the ports that stand out in either."""
    models = assessment.models
    used = assessment.good & models.comparable
    counts = np.where(used.sum(0) >= _FEWEST_SAMPLES, used.sum(0), np.nan)
    difference_db = (decibels(assessment.values) - decibels(models.signals)).astype(float)
    gain_db = np.sum(difference_db * used, axis=0) / counts
    rms_db = np.sqrt(np.sum((difference_db - np.nan_to_num(gain_db)) ** 2 * used, axis=0) / counts)
    assessment.gain_db, assessment.rms_db = gain_db, rms_db

    missing = is_flagged(assessment.samples["flags"].values, Flag.MISSING) | (assessment.values == 0)
    for port in np.flatnonzero(missing.all(0)):
        assessment.add_finding(port, "dead", "every sample is zero or missing")
    in_array = np.isfinite(gain_db) & (models.clusters != "")  # a reference that stands apart has a chain of its own
    if not in_array.any():
        return

    # Up to half of the ports may be down, so the usual gain is taken from those near the upper quartile.
    gains_db = gain_db[in_array]
    usual_db = np.median(gains_db[gains_db > np.percentile(gains_db, 75) - 10])
    spread_db = median_abs_deviation(gains_db[gains_db > usual_db - 10], scale="normal")
    is_low = in_array & (gain_db < usual_db - np.clip(4 * spread_db, _LOW_GAIN_DB, 10))
    for port in np.flatnonzero(is_low):
        shortfall = f"{usual_db - gain_db[port]:.1f} dB below the median port"
        assessment.add_finding(port, "low_gain", f"{shortfall}, where the ports spread by {spread_db:.1f} dB")

    typical_db = np.median(rms_db[in_array])
    is_explained = assessment.has_fault("low_gain", "saturated", "swapped")
    for port in np.flatnonzero((rms_db > max(_MISMATCH_DB, 3 * typical_db)) & ~is_explained):
        departure = f"the pattern departs from its simulation by {rms_db[port]:.1f} dB RMS"
        assessment.add_finding(port, "mismatch", f"{departure}, against {typical_db:.2f} dB for most")


def port_places(assessments: list[Assessment]) -> xr.Dataset:
    """The nominal position, cluster and orientation of every port, at the last frequency at which it was recorded."""
    places = {}
    for assessment in assessments:
        models = assessment.comparison.models
        for index, port in enumerate(assessment.ports):
            places[port] = models.positions_m[index], models.clusters[index], models.orientations[index]
    positions, clusters, orientations = zip(*places.values(), strict=True)
    unknown = Polarisation(co_polar_deg=np.nan)
    polarisations = [each.polarisation if each else unknown for each in orientations]
    variables = {
        "port_position_m": (("port", "xyz"), np.array(positions)),
        "port_cluster": ("port", np.array(clusters)),
        "co_polar_deg": ("port", [each.co_polar_deg for each in polarisations]),
        "co_polar_basis": ("port", [each.basis for each in polarisations]),
        "port_boresight": (("port", "xyz"), [each.boresight for each in polarisations]),
        "orientation": ("port", [each.describe() if each else "" for each in orientations]),
    }
    return xr.Dataset(variables, {"port": list(places)})
