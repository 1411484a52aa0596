"""From a flying day's samples to corrected, coherent ones."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..kernels.threads import serial_blas
from ..metadata import about, record
from ..options.declaration import checked, shows_options
from ..options.transform import FlagOptions
from ..reporting import Progress, UavlabError, collect_warnings, no_progress, silenced, warn
from ..samples.checks import REACH_S, check_flight
from ..samples.dataset import names_in
from ..samples.flags import parse_kept, usable
from ..samples.outliers import outlier_flags
from ..samples.phase import remove_drift
from ..samples.shared_logs import track_of
from ..self_calibration.corrections import Corrections
from ..self_calibration.estimate import NotExplained, estimate_errors
from ..self_calibration.references import with_fitted_references, with_references_moved
from ..self_calibration.report import FLIGHT, Sentence, report
from ..self_calibration.terms import Effect, Term
from ..sources.selection import require_enclosure
from .samples import read_samples

_WITHIN_REACH_S = 0.05
_UNEXPLAINED = "no sources in the enclosure explain the samples, even roughly"

PoseErrors = dict[str, list[Term]]
"""The errors of a log that vary along it, by its `track_of`. They are the same at every frequency."""
_pose_errors: ContextVar[PoseErrors | None] = ContextVar("pose_errors", default=None)


@shows_options
def self_calibrate(
    campaign: CampaignLike,
    samples: xr.Dataset | None = None,
    *,
    flights: str | Sequence[str] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[FlagOptions],
) -> xr.Dataset:
    """Find the errors of a flying day in the samples themselves, and correct them, as `transform` does first.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    samples
        From `read_samples` or `reconstruct_phase`, in place of `flights`.
    flights
        Names, as a list or separated by commas. The default is all.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        Coherent samples with corrected times, poses and levels, and with spikes and interference flagged. Any
        transform method takes them as `samples`. `corrections` gives what was found as a table, and the attribute
        `self_calibration` says it in sentences.

    Examples
    --------
    >>> samples = uavlab.self_calibrate("array4-faults")
    >>> samples.attrs["phase"]
    'coherent'
    """
    campaign = load_campaign(campaign)
    if samples is not None and flights is not None:
        raise UavlabError("give either flights or samples, not both")
    parse_kept(keep := checked(FlagOptions, options)["keep"])
    is_own = samples is None
    samples = read_samples(campaign, flights) if samples is None else samples
    return corrected_samples(campaign, samples, keep, progress, may_read_again=is_own)


def corrections(result: xr.Dataset) -> xr.Dataset:
    """What self-calibration added to each flight, as one table.

    Parameters
    ----------
    result
        From `transform` or `self_calibrate`.

    Returns
    -------
    xarray.Dataset
        By `flight`: `clock_offset_s`, the whole amount added to the receiver's times; `yaw_offset_deg`, logged less
        true; their standard errors, which are NaN if they were not fitted; and the sizes of the other corrections.

    Examples
    --------
    >>> list(uavlab.corrections(result).to_dataframe())[:2]
    ['clock_offset_s', 'yaw_offset_deg']
    """
    if "yaw_offset_deg" not in result:
        raise UavlabError("this dataset holds no corrections; give a result of transform or self_calibrate")
    dim = FLIGHT if FLIGHT in result.dims else "flight"
    columns = {name: ("flight", each.values) for name, each in result.data_vars.items() if each.dims == (dim,)}
    return xr.Dataset(columns, {"flight": result[dim].values}, result.attrs | {"kind": "corrections"})


@dataclass(frozen=True)
class Calibration:
    """The `found` errors of `samples` with flagged outliers, under a `campaign` whose clocks are roughly right."""

    campaign: Campaign
    samples: xr.Dataset
    found: Corrections


def taken_as_given(campaign: Campaign, samples: xr.Dataset, reason: str) -> xr.Dataset:
    """Samples with the report of no corrections, for a `reason` that completes "Not self-calibrated, because"."""
    if about(samples).self_calibration:
        return samples
    return _with_report(samples, *report(Corrections(reason=reason), samples, campaign, campaign))


def _with_report(samples: xr.Dataset, tables: xr.Dataset, sentences: list[Sentence]) -> xr.Dataset:
    return samples.assign(tables.data_vars).assign_attrs(self_calibration="\n".join(each.text for each in sentences))


def corrected_samples(
    campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress, *, may_read_again: bool = False
) -> xr.Dataset:
    """The work of `self_calibrate`. Samples that have been through it pass unchanged."""
    if about(samples).self_calibration:
        return samples
    calibration = calibrate(campaign, samples, keep, progress, may_read_again=may_read_again)
    _share_pose_errors(calibration)
    return with_corrections(campaign, calibration)


@contextmanager
def sharing_pose_errors(errors: PoseErrors) -> Iterator[None]:
    """Let this thread's self-calibrations use `errors`. If there are none yet, those that are found are added."""
    token = _pose_errors.set(errors)
    try:
        yield
    finally:
        _pose_errors.reset(token)


def _share_pose_errors(calibration: Calibration) -> None:
    errors, found = _pose_errors.get(), calibration.found
    if errors is None or errors or found.doubtful_flights or not found.of_kind("position"):
        return
    for flight in calibration.campaign.select_flights(names_in(calibration.samples["flight"].values)):
        kinds = ("position", "attitude", "jump")
        errors[track_of(flight)] = [term for kind in kinds for term in found.of_kind(kind, flight.name)]


def _known_pose_errors(campaign: Campaign, samples: xr.Dataset) -> list[Term]:
    """The shared errors under the names of these samples' flights, if every one of them has some."""
    errors, known = _pose_errors.get() or {}, []
    for flight in campaign.select_flights(names_in(samples["flight"].values)):
        if track_of(flight) not in errors:
            return []
        for term in map(copy.copy, errors[track_of(flight)]):
            term.flight = flight.name
            known.append(term)
    return known


def calibrate(
    campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress, *, may_read_again: bool
) -> Calibration:
    """Find the errors. A clock that is too far off for the fit is first searched for, as `check` does."""
    require_enclosure(campaign)
    if not np.isfinite(samples["time_s"].values).all():
        return Calibration(campaign, samples, Corrections(reason="the samples have no times"))
    progress("Looking for spikes", 0.0)
    flagged = _with_outliers(samples, np.abs(samples["value"].values))
    if not about(samples).has_phase:
        return Calibration(campaign, flagged, Corrections(reason="that needs the samples' phase"))
    with silenced():
        first = _attempt(campaign, flagged, keep, progress)
        if first and not first.found.doubtful_flights:
            return first
        progress("Searching for the clock offset", 0.0)
        second = _attempt_retimed(campaign, samples, keep, progress, may_read_again=may_read_again)
    return second or first or Calibration(campaign, flagged, Corrections(reason=_UNEXPLAINED))


def _attempt_retimed(
    campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress, *, may_read_again: bool
) -> Calibration | None:
    """`_attempt` from the clock offsets that a wide search finds, if it finds any."""
    if not (delays_s := _rough_delays(campaign, samples)):
        return None
    retimed = _retimed(campaign, delays_s)
    if may_read_again:  # the log has poses for the samples that the wrong clock had put outside it
        shifted = read_samples(retimed, names_in(samples["flight"].values))
    else:
        clocks = [Term.known("clock", name, Effect.DELAY, delay_s) for name, delay_s in delays_s.items()]
        shifted = Corrections(clocks).apply(samples, campaign)
    return _attempt(retimed, _with_outliers(shifted, np.abs(shifted["value"].values)), keep, progress)


def with_corrections(stated: Campaign, calibration: Calibration) -> xr.Dataset:
    """The corrected, coherent samples with their report. Faults that the user should mend get a warning each."""
    campaign, samples, found = calibration.campaign, calibration.samples, calibration.found
    tables, sentences = report(found, samples, campaign, stated)
    with collect_warnings() as warnings:
        for sentence in sentences:
            if sentence.is_fault:
                warn(f"{stated.path}: {sentence.text}" + " (corrected)" * sentence.is_corrected)
    if not found.reason:
        moved = with_references_moved(campaign, {port: found.reference_offset_m(port) for port in found.places})
        samples = _coherent(found.apply(samples, campaign), moved)
    elif about(samples).phase == "drifting":
        samples = remove_drift(samples, campaign)
    if found.places:
        offsets_m = [found.reference_offset_m(port) for port in samples["reference"].values]
        tables["reference_offset_m"] = ("reference", "xyz"), np.array(offsets_m), {"long_name": "true less stated"}
    return record(_with_report(samples, tables, sentences), "self-calibrated", warnings=warnings)


def held_out_samples(
    campaign: Campaign, sources: xr.Dataset, flight: str, keep: Sequence[str], progress: Progress
) -> tuple[xr.Dataset, list[str]]:
    """Coherent samples of a `flight` that self-calibrated `sources` are to predict, and sentences on its corrections.

    Its few constant errors are found beside the fitted flights. The references and the origin are those of `sources`.
    """
    names = list(dict.fromkeys([*about(sources).flights, flight]))
    with silenced():
        together = calibrate(campaign, read_samples(campaign, names), keep, progress, may_read_again=True)
    own = together.samples.isel(sample=together.samples["flight"].values == flight)
    terms = [term for term in together.found.terms if term.flight == flight and not term.family]
    sentences = report(Corrections(terms), own, together.campaign, campaign)[1]
    for effect, shift_m in zip((Effect.EAST, Effect.NORTH, Effect.UP), sources["origin_offset_m"].values, strict=True):
        terms.append(Term.known("origin", None, effect, shift_m))
    campaign = with_fitted_references(campaign, sources)
    coherent = remove_drift(Corrections(terms).apply(own, campaign), campaign)
    return coherent, [each.text for each in sentences if each.text.startswith(f"{flight}: ")]


def _coherent(samples: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Refer the phase to the references, also where that was done before on other poses."""
    if "transmitter_phase_deg" not in samples:
        return remove_drift(samples, campaign)
    again = remove_drift(samples.assign_attrs(phase="drifting"), campaign)
    drift_deg = (again["transmitter_phase_deg"] + samples["transmitter_phase_deg"] + 180) % 360 - 180
    return again.assign(weight=samples["weight"], transmitter_phase_deg=drift_deg.assign_attrs(units="degree"))


def _attempt(campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress) -> Calibration | None:
    try:
        coherent = remove_drift(samples, campaign)
    except UavlabError:  # a wrong clock may be behind it; if not, the transform reports it
        return None
    # Another port's packet may have the right level and the wrong phase.
    sources_m = _rough_places(campaign, samples) | {r.port: r.position_m for r in campaign.references}
    slow = coherent["value"].values.copy()
    for column, port in enumerate(samples["port"].values):
        ranges_m = np.linalg.norm(np.nan_to_num(samples["position_m"].values) - sources_m[port], axis=1)
        slow[:, column] *= np.exp(1j * about(samples).wavenumber * ranges_m)
    flagged = _with_outliers(coherent, slow)
    try:
        with serial_blas():
            found, outliers = estimate_errors(flagged, campaign, keep, progress, _known_pose_errors(campaign, samples))
    except (NotExplained, np.linalg.LinAlgError):
        return None
    added = outliers | (flagged["flags"].values ^ coherent["flags"].values)
    return Calibration(campaign, _with_flags(samples, added), found)


def _rough_places(campaign: Campaign, samples: xr.Dataset) -> dict[str, Any]:
    """For each port, a point from which its phase varies slowly along the track.

    That is the antenna's centre, unless the drone flies low over a wide array: then it is under the strongest samples.
    """
    low, high = require_enclosure(campaign).bounds()
    positions_m, places_m = samples["position_m"].values, dict.fromkeys(samples["port"].values, (low + high) / 2)
    posed = np.isfinite(positions_m[:, 0])
    if campaign.has_ground and posed.any() and high[2] < np.median(positions_m[posed, 2]) < max((high - low)[:2]) / 2:
        for port, values in zip(samples["port"].values, samples["value"].values.T, strict=True):
            levels = np.nan_to_num(np.abs(values[posed]))
            under_m = np.median(positions_m[posed][levels >= np.quantile(levels, 0.98)], axis=0)
            places_m[port] = np.clip([*under_m[:2], places_m[port][2]], low, high)
    return places_m


def _with_outliers(samples: xr.Dataset, slow: np.ndarray) -> xr.Dataset:
    present = usable(samples, ["takeoff", "landing", "turn"]) & np.isfinite(slow)
    return _with_flags(samples, outlier_flags(samples, slow, present))


def _with_flags(samples: xr.Dataset, bits: np.ndarray) -> xr.Dataset:
    flags = samples.variables["flags"]
    return samples.assign(flags=flags.copy(data=flags.values | bits))


def _rough_delays(campaign: Campaign, samples: xr.Dataset) -> dict[str, float]:
    """What `check` would add to each flight's clock, where it can tell and that is much."""
    delays_s = {}
    for flight in campaign.select_flights(names_in(samples["flight"].values)):
        verdict = check_flight(campaign, flight, samples.isel(sample=samples["flight"].values == flight.name), REACH_S)
        if abs(delay_s := verdict["clock_offset_s"].item() - flight.clock_offset_s) > _WITHIN_REACH_S:
            delays_s[flight.name] = delay_s
    return delays_s


def _retimed(campaign: Campaign, delays_s: dict[str, float]) -> Campaign:
    flights = [
        flight.model_copy(update={"clock_offset_s": flight.clock_offset_s + delays_s.get(flight.name, 0.0)})
        for flight in campaign.flights
    ]
    return campaign.model_copy(update={"flights": flights})
