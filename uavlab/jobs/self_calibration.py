"""From a flying day's samples to corrected, coherent ones."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Unpack

import xarray as xr

from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..metadata import about
from ..options.declaration import checked, shows_options
from ..options.transform import FlagOptions
from ..reporting import Progress, UavlabError, issue, no_progress
from ..samples.dataset import names_in
from ..samples.flags import parse_kept
from ..samples.shared_logs import track_of
from ..screening.mending import screened
from ..self_calibration.calibration import Reader, calibrate, with_corrections, with_report
from ..self_calibration.fitted import FLIGHT
from ..self_calibration.pose_terms import PositionJump, Wander
from ..self_calibration.report import not_calibrated
from ..self_calibration.terms import Term
from .samples import read_samples

PoseErrors = dict[frozenset[str], list[Term]]
"""The errors that vary along some logs, which their `track_of` names. They are the same at every frequency."""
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


def taken_as_given(campaign: Campaign, samples: xr.Dataset, reason: str) -> xr.Dataset:
    """Samples with the report of no corrections, for a `reason` that completes "Not self-calibrated, because"."""
    if about(samples).self_calibration:
        return samples
    return with_report(samples, *not_calibrated(samples, campaign, reason))


def screening_reader(flights: Sequence[str]) -> Reader:
    return lambda campaign: screened(read_samples(campaign, flights), campaign)


def issue_new(dataset: xr.Dataset, earlier: xr.Dataset) -> None:
    """Issue the findings that a dataset has gained."""
    for finding in about(dataset).findings:
        if finding not in about(earlier).findings:
            issue(finding)


def corrected_samples(
    campaign: Campaign, samples: xr.Dataset, keep: Sequence[str], progress: Progress, *, may_read_again: bool = False
) -> xr.Dataset:
    """The work of `self_calibrate`. Samples that have been through it pass unchanged."""
    if about(samples).self_calibration:
        return samples
    shared = _pose_errors.get()
    tracks = {flight.name: track_of(flight) for flight in campaign.select_flights(names_in(samples["flight"].values))}
    known = _renamed(
        (shared or {}).get(frozenset(tracks.values()), []), {track: name for name, track in tracks.items()}
    )
    read_again = screening_reader(list(tracks)) if may_read_again else None
    calibration = calibrate(campaign, screened(samples, campaign), keep, progress, read_again=read_again, known=known)
    issue_new(calibration.samples, samples)
    if shared == {} and (fitted := calibration.fitted) and fitted.of_kind(Wander) and not fitted.doubtful_flights:
        shared[frozenset(tracks.values())] = _renamed([*fitted.of_kind(Wander), *fitted.of_kind(PositionJump)], tracks)
    return with_corrections(campaign, calibration, keep)


@contextmanager
def sharing_pose_errors(errors: PoseErrors) -> Iterator[None]:
    """Let this thread's self-calibrations use `errors`. If there are none yet, those that are found are added."""
    token = _pose_errors.set(errors)
    try:
        yield
    finally:
        _pose_errors.reset(token)


def _renamed(terms: Sequence[Term], names: dict[str, str]) -> list[Term]:
    """Copies whose flights have other `names`."""
    copies = list(map(copy.copy, terms))
    for term in copies:
        term.flights = [names[flight] for flight in term.flights]
    return copies
