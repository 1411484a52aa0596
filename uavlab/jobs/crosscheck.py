"""Test a transform on a flight that it has not seen."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from ..catalog import CampaignLike, load_campaign
from ..levels import decibels
from ..metadata import about, record
from ..options.declaration import checked, shows_options
from ..options.transform import TransformOptions
from ..reporting import Progress, collect_warnings, no_progress, warn
from ..samples.flags import usable
from ..samples.phase import remove_drift, without_phase
from ..self_calibration.held_out import held_out_samples
from ..self_calibration.pose_terms import with_references_moved
from ..self_calibration.report import was_calibrated
from ..sources.dataset import draws_as_ports, has_error_bars, hidden, predict
from ..sources.selection import require_enclosure, require_outside
from .samples import read_samples
from .transform import fit_sources


@shows_options
def crosscheck(
    campaign: CampaignLike,
    *,
    fit: str | Sequence[str],
    on: str,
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
    campaign, keep = load_campaign(campaign), checked(TransformOptions, options)["keep"]
    fitted, (flight,) = campaign.select_flights(fit), campaign.select_flights([on])
    if any(campaign.frequency_of(each) != campaign.frequency_of(flight) for each in fitted):
        raise campaign.error(f"flight {on} is not at the frequency of the fitted flights")
    with collect_warnings() as warnings:
        if flight in fitted:
            warn(f"{campaign.path}: flight {on} is among those fitted, so its error is a residual and not a test")
        samples = read_samples(campaign, [on])
        has_phase = about(samples).has_phase
        sources = fit_sources(campaign, fit, None, progress, options)
        if has_phase and was_calibrated(sources):
            together = read_samples(campaign, list(dict.fromkeys([*about(sources).flights, on])))
            samples, notes = held_out_samples(campaign, together, sources, on, keep, progress)
            sources = sources.assign_attrs(self_calibration="\n".join([*about(sources).self_calibration, *notes]))
        if has_phase and campaign.references:
            samples = remove_drift(samples, with_references_moved(campaign, sources))
    ports = list(sources["port"].values)
    channels = [channel for channel in flight.channels if channel.port in ports]
    if not channels:
        raise campaign.error(f"flight {on} has none of the fitted ports")

    good = usable(samples, keep)
    require_outside(samples, campaign, keep)
    positions = samples["position_m"].values
    outside = np.isfinite(positions[:, 0]) & ~require_enclosure(campaign).contains(positions)
    if "scan" in sources.attrs and hidden(sources, positions[outside]).any():
        raise campaign.error(
            f"flight {on} comes nearer to the antenna than the plane-wave method's field holds. Use inverse-source"
        )
    everywhere = np.full((len(positions), len(ports)), np.nan, complex)
    everywhere[outside] = predict(sources, samples.isel(sample=outside), campaign, progress)
    if about(samples).phase == "drifting":  # without a reference, only the prediction can give the transmitter's phase
        heard = np.where(good, samples["value"].values, 0)[:, samples.indexes["port"].get_indexer(ports)]
        samples = without_phase(samples, np.angle(np.vecdot(np.nan_to_num(everywhere), heard)))

    places = []
    for channel in channels:
        rows = np.flatnonzero(samples["probe"].values == (channel.probe or campaign.probes[0].name))
        places.append((rows[np.argsort(samples["row"].values[rows])], channel.port))

    def by_channel(values: np.ndarray, names: list[str]) -> np.ndarray:
        return np.column_stack([values[rows, names.index(port)] for rows, port in places])

    predicted, recorded = by_channel(everywhere, ports), list(samples["port"].values)
    measured, scored = by_channel(samples["value"].values, recorded), by_channel(good, recorded)
    model = np.where(scored, predicted if has_phase else np.abs(predicted), 0)
    truth = np.where(scored, measured, 0).astype(complex)
    if not (truth.any() and model.any()):
        raise campaign.error(f"flight {on} has no unflagged sample to compare with")
    scale = np.vdot(model, truth) / np.vdot(model, model)
    misfit = np.sum(np.abs(scale * model - truth) ** 2, axis=0) + 1e-300
    power = np.sum(np.abs(truth) ** 2, axis=0)
    dims = ("sample", "channel")
    result = xr.Dataset(
        {
            "predicted": (dims, predicted),
            "measured": (dims, measured),
            "scored": (dims, scored),
            "channel_error_db": (
                "channel",
                10 * np.log10(misfit / np.where(power > 0, power, np.nan)),
                {"units": "dB"},
            ),
            "scale": scale,
        },
        {"channel": [channel.name for channel in channels]},
        sources.attrs | {"kind": "crosscheck", "on": on, "error_db": 10 * np.log10(misfit.sum() / power.sum())},
    )
    if has_error_bars(sources):
        sigmas = np.full(everywhere.shape, np.nan)
        drawn = predict(draws_as_ports(sources), samples.isel(sample=outside), campaign, progress)
        sigmas[outside] = _sigmas(everywhere[outside], drawn.reshape(len(drawn), len(ports), -1))
        result["predicted_sigma"] = dims, by_channel(sigmas, ports)
        # The predicted flight has errors of its own, which are taken to be as large as the fitted flights' residual.
        own = 10 ** (sources["residual_db"].sel(port=[port for _, port in places]).values / 20)
        expected = np.hypot(abs(scale) * result["predicted_sigma"].values, own * np.sqrt(power.sum() / scored.sum()))
        errors, expected = np.abs(scale * model - truth)[scored], expected[scored]
        result.attrs["within_two_sigma"] = np.mean(errors <= 2 * expected)
        result.attrs["sigma_over_error_db"] = float(decibels(np.linalg.norm(expected) / np.linalg.norm(errors)))
    return record(result, f"predicted {on}", warnings=warnings, checksums=about(samples).checksums)


def _sigmas(predicted: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The RMS distance of `drawn` (sample, port, draw) from `predicted` (sample, port), after one constant each."""
    constants = np.einsum("spd,sp->pd", drawn.conj(), predicted) / np.sum(np.abs(drawn) ** 2, axis=0)
    return np.sqrt(np.mean(np.abs(constants * drawn - predicted[..., None]) ** 2, axis=2))
