"""From a flying day's samples to corrected, coherent ones."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..kernels.threads import serial_blas
from ..metadata import about, record
from ..methods.flight_checks import REACH_S, check_flight
from ..reporting import Finding, Progress, collect_findings, issue, no_progress, silenced, warn
from ..samples.dataset import names_in
from ..samples.flags import usable
from ..samples.outliers import outlier_flags
from ..samples.phase import reference_phase, remove_drift, without_phase
from ..sources.selection import require_enclosure
from .building import Unsuitable, build_model, channel_places, is_unlocked, site_of, valid_values
from .corrections import Corrections, phase_of_every_sample
from .estimator import Estimate, Estimator, NotExplained
from .fitted import Fitted
from .focus import better_start, with_start
from .gain_terms import TransmitterPhase
from .model import Model
from .pose_terms import ClockOffset, with_references_moved
from .report import ROUGH_PHASE, not_calibrated, report
from .rows import shared_phase, without_carriers
from .shared import KnownPoses
from .terms import Statement, Term

Reader = Callable[[Campaign], xr.Dataset]
"""Reads the same flights under another campaign file's clocks."""

_WITHIN_REACH_S = 0.05
"""A clock that is off by less needs no search to start from."""
_IN_THE_AIR = ["takeoff", "landing", "turn"]
"""The flags of samples that are sound, although they are no part of the scan."""
_UNEXPLAINED = "no sources in the enclosure explain the samples, even roughly"


@dataclass(frozen=True)
class Calibration:
    """`samples` with flagged outliers, under a `campaign` whose clocks are roughly right, and what was `fitted`.

    If nothing was, the `reason` completes "Not self-calibrated, because".
    """

    campaign: Campaign
    samples: xr.Dataset
    fitted: Fitted | None = None
    reason: str = ""


def calibrate(
    campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress, *, read_again: Reader | None
) -> Calibration:
    """Find the errors. A clock that is too far off for the fit is first searched for, as `check` does."""
    require_enclosure(campaign)
    if not np.isfinite(samples["time_s"].values).all():
        return Calibration(campaign, samples, reason="the samples have no times")
    progress("Looking for spikes", 0.0)
    flagged = with_level_spikes(samples)
    if not about(samples).has_phase:
        return Calibration(campaign, flagged, reason="that needs the samples' phase")
    with silenced():
        first = _attempt(campaign, flagged, keep, progress)
        if first and not (first.fitted and first.fitted.doubtful_flights):
            return first
        progress("Searching for the clock offset", 0.0)
        retimed = _retimed(campaign, samples, read_again)
        second = retimed and _attempt(*retimed, keep, progress)
    return second or first or Calibration(campaign, flagged, reason=_UNEXPLAINED)


def calibrate_with_poses(
    tones: Sequence[tuple[Campaign, xr.Dataset]], keep: Sequence[str], progress: Progress, known: KnownPoses
) -> list[Calibration]:
    """Find the errors of each tone's own phase and levels. Several tones then improve the `known` poses in one fit.

    Those that the poses do not explain are left out.
    """
    started, terms = [], known.terms()
    with silenced(), serial_blas():
        for campaign, samples in tones:
            flagged = _with_phase_outliers(with_level_spikes(samples), campaign)
            with suppress(Unsuitable, NotExplained, np.linalg.LinAlgError):
                model, candidates = build_model(flagged, campaign, keep, terms)
                estimator = Estimator(model, known.left_to_fit(candidates), progress, terms)
                estimate = estimator.estimate_beside_known() if known.has_clocks else estimator.estimate()
                if not Fitted.of(model, estimate).doubtful_flights:
                    started.append((campaign, flagged, estimator, estimate))
        if len(started) > 1:
            Estimator.fit_together([estimator for _, _, estimator, _ in started])
            known = known.improved(terms, [about(flagged).frequency_hz for _, flagged, _, _ in started])
    return [
        _finished(campaign, flagged, estimator.model, known.completed(estimator.model, estimate))
        for campaign, flagged, estimator, estimate in started
    ]


def with_spikes_flagged(samples: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """With the spikes and the interference that `calibrate` finds before it fits anything."""
    flagged = with_level_spikes(samples)
    if about(samples).has_phase and campaign.antenna.enclosure and np.isfinite(samples["time_s"].values).all():
        return _with_phase_outliers(flagged, campaign)
    return flagged


def with_level_spikes(samples: xr.Dataset) -> xr.Dataset:
    """With the spikes and the interference that the magnitudes show. Samples without times are left alone."""
    if not np.isfinite(samples["time_s"].values).all():
        return samples
    return _with_outliers(samples, np.abs(samples["value"].values))


def _with_phase_outliers(samples: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Another port's packet may have the right level and the wrong phase."""
    slow = without_carriers(samples, channel_places(samples, site_of(samples, campaign)))
    if is_unlocked(samples):
        slow *= np.exp(-1j * shared_phase(slow, valid_values(samples, _IN_THE_AIR)))[:, None]
    return _with_outliers(samples, slow)


def _attempt(campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress) -> Calibration | None:
    flagged = _with_phase_outliers(samples, campaign)
    found = _fit(campaign, flagged, keep, progress, [])
    if found and found.fitted and (start := better_start(found.fitted, found.samples, campaign)):
        return _fit(campaign, flagged, keep, progress, start) or found
    return found


def _fit(
    campaign: Campaign, flagged: xr.Dataset, keep: Sequence[str], progress: Progress, start: list[Term]
) -> Calibration | None:
    moved = Corrections(start).apply(flagged, campaign) if start else flagged
    try:
        with serial_blas():
            model, candidates = build_model(moved, campaign, keep)
            estimate = Estimator(model, candidates, progress).estimate()
    except Unsuitable as reason:
        return Calibration(campaign, flagged, reason=str(reason))
    except (NotExplained, np.linalg.LinAlgError):
        return None
    return _finished(campaign, flagged, model, Fitted.of(model, with_start(estimate, start)))


def _finished(campaign: Campaign, flagged: xr.Dataset, model: Model, fitted: Fitted) -> Calibration:
    model.blocks.clear()  # they refer back to the model, so their memory would stay taken during the solve
    return Calibration(campaign, _with_flags(flagged, _outlier_bits(flagged, model, fitted.estimate)), fitted)


def _outlier_bits(samples: xr.Dataset, model: Model, estimate: Estimate) -> np.ndarray:
    """(sample, port): an outlying row's flags go to all the samples for which it stands."""
    bits, owners = np.zeros(samples["flags"].shape, np.uint16), model.rows.owners
    columns = samples.indexes["port"].get_indexer(model.rows.samples["port"].values)
    bits[np.ix_(owners >= 0, columns)] = estimate.outliers[owners[owners >= 0]]
    return bits


def _retimed(campaign: Campaign, samples: xr.Dataset, read_again: Reader | None) -> tuple[Campaign, xr.Dataset] | None:
    """With the clock offsets that a wide search finds, if it finds any."""
    flights = campaign.select_flights(names_in(samples["flight"].values))
    clock = ClockOffset((1, len(flights)), [flight.name for flight in flights])
    for index, flight in enumerate(flights):
        row, _ = check_flight(campaign, flight, samples.isel(sample=samples["flight"].values == flight.name), REACH_S)
        if abs(delay_s := row["clock_offset_s"].item() - flight.clock_offset_s) > _WITHIN_REACH_S:
            clock.values[0, index] = delay_s
    if not clock.values.any():
        return None
    delays_s = dict(zip(clock.flights, clock.values[0].tolist(), strict=True))
    retimed = with_later_clocks(campaign, delays_s)
    # The log has poses for the samples that the wrong clock had put outside it.
    shifted = read_again(retimed) if read_again else Corrections([clock]).apply(samples, campaign)
    return retimed, with_level_spikes(shifted)


def with_later_clocks(campaign: Campaign, delays_s: Mapping[str, float]) -> Campaign:
    """With more added to the times of some flights' recordings."""
    later = [
        flight.model_copy(update={"clock_offset_s": flight.clock_offset_s + delays_s.get(flight.name, 0.0)})
        for flight in campaign.flights
    ]
    return campaign.model_copy(update={"flights": later})


def with_corrections(stated: Campaign, calibration: Calibration, keep: Sequence[str]) -> xr.Dataset:
    """The corrected, coherent samples with their report. Faults that the user should mend get a warning each."""
    campaign, samples, fitted = calibration.campaign, calibration.samples, calibration.fitted
    if fitted is None:
        tables, told = not_calibrated(samples, campaign, calibration.reason)
    else:
        tables, told = report(fitted, samples, campaign, stated)
    with collect_findings() as findings:
        for finding in told:
            if isinstance(finding, Finding):
                issue(finding)
        if fitted is not None:
            samples = fitted.corrections.apply(samples, campaign)
        if fitted is not None and is_unlocked(samples) and not fitted.confirms_references:
            samples = _with_fitted_phase(samples, with_references_moved(campaign, tables), fitted, keep)
        elif about(samples).phase == "drifting":
            samples = coherent_as_logged(samples, campaign, keep)
    if fitted is not None and fitted.poses_from_hz:
        samples = samples.assign_attrs(poses_from_hz=list(fitted.poses_from_hz))
    return record(with_report(samples, tables, told), "self-calibrated", findings=findings)


def with_report(samples: xr.Dataset, tables: xr.Dataset, told: Sequence[Statement]) -> xr.Dataset:
    return samples.assign(tables.data_vars).assign_attrs(self_calibration="\n".join(map(str, told)))


def coherent_as_logged(samples: xr.Dataset, campaign: Campaign, keep: Sequence[str] = ()) -> xr.Dataset:
    """Without the transmitter's phase, and with no other correction: by the references, or else by the model."""
    if campaign.references or about(samples).phase != "drifting":
        return remove_drift(samples, campaign)
    try:
        with serial_blas():
            model, candidates = build_model(samples, campaign, keep)
            phase: list[Term] = [term for term in candidates if isinstance(term, TransmitterPhase)]
            fitted = Fitted.of(model, Estimator(model, phase, no_progress).estimate())
    except (Unsuitable, NotExplained) as reason:
        cause = str(reason) or _UNEXPLAINED
        raise campaign.error(f"without a [[reference]] the transmitter's phase cannot be found, as {cause}") from None
    return _with_fitted_phase(samples, campaign, fitted, keep)


def _with_fitted_phase(corrected: xr.Dataset, campaign: Campaign, fitted: Fitted, keep: Sequence[str]) -> xr.Dataset:
    """The references' chains are reported as `reconstruct_phase` would, with its warnings about their files."""
    channels = corrected.sel(port=fitted.corrections.channels)
    valid = valid_values(channels, [*keep, *_IN_THE_AIR])
    coherent = without_phase(corrected, phase_of_every_sample(channels, valid, fitted.rows, fitted.phase))
    with collect_findings() as findings:
        if campaign.references:
            some = corrected.isel(sample=fitted.rows.indices)
            coherent = coherent.assign(reference_phase(some, campaign).chains.data_vars)
        else:
            warn("shared_phase", ROUGH_PHASE)
    checksums = campaign.checksums(each.pattern for each in campaign.references)
    return record(coherent, "fitted the transmitter's phase to all channels", findings=findings, checksums=checksums)


def _with_outliers(samples: xr.Dataset, slow: np.ndarray) -> xr.Dataset:
    present = usable(samples, _IN_THE_AIR) & np.isfinite(slow)
    return _with_flags(samples, outlier_flags(samples, slow, present))


def _with_flags(samples: xr.Dataset, bits: np.ndarray) -> xr.Dataset:
    flags = samples.variables["flags"]
    return samples.assign(flags=flags.copy(data=flags.values | bits))
