"""Test a transform on a flight that it has not seen."""

from collections.abc import Sequence
from typing import Unpack

import xarray as xr

from ..catalog import CampaignLike, load_campaign
from ..metadata import about, record
from ..methods.unseen_flight import predict_flight
from ..options.declaration import checked, shows_options
from ..options.transform import TransformOptions
from ..reporting import Progress, collect_findings, no_progress, warn
from ..samples.dataset import align_flights
from ..samples.phase import remove_drift
from ..screening.mending import screened
from ..self_calibration.held_out import held_out_samples
from ..self_calibration.pose_terms import with_references_moved
from ..self_calibration.report import was_calibrated
from .self_calibration import issue_new
from .shared_poses import Leads, screening_reader
from .tones import Tone, Tones
from .transform import fit_sources, shared_fit


@shows_options
def crosscheck(
    campaign: CampaignLike,
    *,
    fit: str | Sequence[str],
    on: str,
    frequency_hz: float | None = None,
    progress: Progress = no_progress,
    **options: Unpack[TransformOptions],
) -> xr.Dataset:
    """Predict the flight `on` from the flights `fit` alone: the sternest test of a transform.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    fit
        The names of the flights to fit, as a list or separated by commas.
    on
        The name of the flight to predict.
    frequency_hz
        One of the campaign's frequencies. By default the result has all, along a first dimension `frequency_hz`.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `predicted`, `measured` and `scored` by `sample`, in the recording's order, and by `channel`. A
        sample without a pose is NaN, and references outside the antenna are not predicted. The attribute
        `error_db` is |c predicted - measured| / |measured| over the unflagged samples, with one fitted complex
        `scale` c; `channel_error_db` is the same for each channel. Power alone is compared in magnitude.
        With `uncertainty` there is also `predicted_sigma`. The attributes `within_two_sigma` and
        `sigma_over_error_db` then test it, with the fitted flights' residual added for this flight's own errors.

    Notes
    -----
    With self-calibration, the flight `on` is corrected for its clock, its heading, its log's jumps and its receivers'
    gains, and its outliers are not scored. It gets no slowly varying correction, which would bend it towards the
    prediction. With `coherent = false` and no reference, one phase for each sample is fitted too.

    Examples
    --------
    >>> check = uavlab.crosscheck("panel-tethered", fit="first", on="second", basis="volume", self_calibration=False)
    >>> bool(check.attrs["error_db"] < -25)
    True
    """
    campaign = load_campaign(campaign)
    fitted, (flight,) = campaign.select_flights(fit), campaign.select_flights([on])
    if any(set(campaign.tones_of(each)) != set(campaign.tones_of(flight)) for each in fitted):
        raise campaign.error(f"flight {on} is not at the frequency of the fitted flights")
    chosen = Tones.of(campaign, fit, frequency_hz)
    leads = shared_fit(chosen, options, progress)
    return chosen.map(lambda tone: _predicted(tone, on, options, leads), progress)


def _predicted(tone: Tone, on: str, options: TransformOptions, leads: Leads) -> xr.Dataset:
    campaign, progress, keep = tone.campaign, tone.progress, checked(TransformOptions, options)["keep"]
    (flight,) = campaign.select_flights([on])
    with collect_findings() as findings:
        if on in tone.flights:
            warn(
                "not_independent",
                f"Flight {on} is among those fitted, so its error is a residual and not a test",
            )
        samples = screened(recorded := align_flights(campaign, [flight]), campaign, mends_clocks=False)
        issue_new(samples, recorded)
        has_phase = about(samples).has_phase
        sources = fit_sources(tone, options, leads)
        if has_phase and was_calibrated(sources):
            together = screening_reader(list(dict.fromkeys([*about(sources).flights, on])))
            samples, notes = held_out_samples(campaign, together, sources, on, keep, progress)
            sources = sources.assign_attrs(
                self_calibration="\n".join(dict.fromkeys([*about(sources).self_calibration, *notes]))
            )
        if has_phase and campaign.references:
            samples = remove_drift(samples, with_references_moved(campaign, sources))
    result = predict_flight(sources, samples, campaign, flight, keep, progress)
    result.attrs = sources.attrs | {"kind": "crosscheck", "on": on} | result.attrs
    return record(result, f"predicted {on}", findings=findings, checksums=about(samples).checksums)
