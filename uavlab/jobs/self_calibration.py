"""From a flying day's samples to corrected, coherent ones."""

from collections.abc import Sequence
from typing import Unpack

import xarray as xr

from ..band import is_band, stack, tone, tones
from ..campaign.schema import Campaign
from ..catalog import CampaignLike
from ..metadata import about
from ..options.declaration import checked, shows_options
from ..options.transform import FlagOptions
from ..reporting import Progress, UavlabError, issue, no_progress
from ..samples.flags import parse_kept
from ..self_calibration.calibration import (
    with_corrections,
    with_report,
)
from ..self_calibration.fitted import FLIGHT
from ..self_calibration.report import not_calibrated
from .shared_poses import Leads, calibrate_tone, fit_poses
from .tones import Tone, Tones


@shows_options
def self_calibrate(
    campaign: CampaignLike,
    samples: xr.Dataset | None = None,
    *,
    flights: str | Sequence[str] | None = None,
    frequency_hz: float | None = None,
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
    frequency_hz
        One of the campaign's frequencies. By default the result has all, along a first dimension `frequency_hz`.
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
    chosen = Tones.of(campaign, flights, frequency_hz, samples)
    parse_kept(keep := checked(FlagOptions, options)["keep"])
    leads = fit_poses(chosen, keep, progress)
    return chosen.map(lambda one: corrected_samples(one, one.samples(), keep, leads), progress)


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
        A band's tones share the clocks and the poses, so it has one row a flight too. Of the corrections in which the
        tones differ, each is the largest.

    Examples
    --------
    >>> list(uavlab.corrections(result).to_dataframe())[:2]
    ['clock_offset_s', 'yaw_offset_deg']
    """
    if "yaw_offset_deg" not in result:
        raise UavlabError("this dataset holds no corrections; give a result of transform or self_calibrate")
    if is_band(result):
        table = stack({about(each).frequency_hz: corrections(each) for each in tones(result)})
        table = table.drop_vars("has_flight", errors="ignore")
        largest = {name: each[abs(each).fillna(-1).argmax(["frequency_hz"])].variable for name, each in table.items()}
        return xr.Dataset(largest, {"flight": table["flight"].values}, table.attrs)
    result = tone(result)
    dim = FLIGHT if FLIGHT in result.dims else "flight"
    columns = {name: ("flight", each.values) for name, each in result.data_vars.items() if each.dims == (dim,)}
    return xr.Dataset(columns, {"flight": result[dim].values}, result.attrs | {"kind": "corrections"})


def taken_as_given(campaign: Campaign, samples: xr.Dataset, reason: str) -> xr.Dataset:
    """Samples with the report of no corrections, for a `reason` that completes "Not self-calibrated, because"."""
    if about(samples).self_calibration:
        return samples
    return with_report(samples, *not_calibrated(samples, campaign, reason))


def issue_new(dataset: xr.Dataset, earlier: xr.Dataset) -> None:
    """Issue the findings that a dataset has gained."""
    for finding in about(dataset).findings:
        if finding not in about(earlier).findings:
            issue(finding)


def corrected_samples(one: Tone, samples: xr.Dataset, keep: Sequence[str], leads: Leads) -> xr.Dataset:
    """The work of `self_calibrate` on one tone. Samples that have been through it pass unchanged."""
    if about(samples).self_calibration:
        return samples
    calibration = calibrate_tone(one, samples, keep, leads)
    issue_new(calibration.samples, samples)
    return with_corrections(one.campaign, calibration, keep)
