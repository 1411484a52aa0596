"""What sources predict along a flight that they were not fitted to, and how far that is from its recording."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..levels import decibels
from ..metadata import about
from ..patterns.far_field import fitted_constants
from ..reporting import Progress
from ..samples.flags import usable
from ..samples.phase import without_phase
from ..sources.dataset import draws_as_ports, has_error_bars, hidden, predict
from ..sources.selection import require_enclosure, require_outside

_DIMS = ("sample", "channel")


def predict_flight(
    sources: xr.Dataset,
    samples: xr.Dataset,
    campaign: Campaign,
    flight: Flight,
    keep: Sequence[str],
    progress: Progress,
) -> xr.Dataset:
    """The variables and the scores that `uavlab.crosscheck` describes, for the `samples` of one `flight`."""
    ports = list(sources["port"].values)
    channels = [channel for channel in flight.channels if channel.port in ports]
    if not channels:
        raise campaign.error(f"flight {flight.name} has none of the fitted ports")
    require_outside(samples, campaign, keep)
    good, positions = usable(samples, keep), samples["position_m"].values
    outside = np.isfinite(positions[:, 0]) & ~require_enclosure(campaign).contains(positions)
    if "scan" in sources.attrs and hidden(sources, positions[outside]).any():
        raise campaign.error(
            f"flight {flight.name} comes nearer to the antenna than the plane-wave method's field holds. "
            "Use inverse-source"
        )
    predicted = np.full((len(positions), len(ports)), np.nan, complex)
    predicted[outside] = predict(sources, samples.isel(sample=outside), campaign, progress)
    if about(samples).phase == "drifting":  # without a reference, only the prediction can give the transmitter's phase
        heard = np.where(good, samples["value"].values, 0)[:, samples.indexes["port"].get_indexer(ports)]
        samples = without_phase(samples, np.angle(np.vecdot(np.nan_to_num(predicted), heard)))

    places = []
    for channel in channels:
        rows = np.flatnonzero(samples["probe"].values == (channel.probe or campaign.probes[0].name))
        places.append((rows[np.argsort(samples["row"].values[rows])], channel.port))

    def by_channel(values: np.ndarray, owner: xr.Dataset) -> tuple[tuple[str, str], np.ndarray]:
        return _DIMS, np.column_stack([values[rows, owner.indexes["port"].get_loc(port)] for rows, port in places])

    variables = {
        "predicted": by_channel(predicted, sources),
        "measured": by_channel(samples["value"].values, samples),
        "scored": by_channel(good, samples),
    }
    if has_error_bars(sources):
        sigmas = np.full(predicted.shape, np.nan)
        drawn = predict(draws_as_ports(sources), samples.isel(sample=outside), campaign, progress)
        sigmas[outside] = _sigmas(predicted[outside].T, drawn.T.reshape(len(ports), -1, len(drawn))).T
        variables["predicted_sigma"] = by_channel(sigmas, sources)
    result = xr.Dataset(variables, {"channel": [channel.name for channel in channels]})
    if not all(result[name].where(result["scored"], 0).any() for name in ("predicted", "measured")):
        raise campaign.error(f"flight {flight.name} has no unflagged sample to compare with")
    residual_db = sources["residual_db"].sel(port=[channel.port for channel in channels]).values
    return _with_scores(result, residual_db, has_phase=about(samples).has_phase)


def _sigmas(predicted: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The RMS distance of `drawn` (port, draw, sample) from `predicted` (port, sample), after one constant each."""
    constants = fitted_constants(predicted[..., None], drawn[..., None])
    return np.sqrt(np.mean(np.abs(constants[..., None] * drawn - predicted[:, None]) ** 2, axis=1))


def _with_scores(result: xr.Dataset, residual_db: np.ndarray, *, has_phase: bool) -> xr.Dataset:
    """Add the errors after one fitted scale, and how well any error bars cover them."""
    predicted, scored = result["predicted"].values, result["scored"].values
    model = np.where(scored, predicted if has_phase else np.abs(predicted), 0)
    truth = np.where(scored, result["measured"].values, 0).astype(complex)
    scale = np.vdot(model, truth) / np.vdot(model, model)
    errors = np.abs(scale * model - truth)
    misfit, power = np.sum(errors**2, axis=0) + 1e-300, np.sum(np.abs(truth) ** 2, axis=0)
    channel_error_db = 10 * np.log10(misfit / np.where(power > 0, power, np.nan))
    scores = {"error_db": 10 * np.log10(misfit.sum() / power.sum())}
    if "predicted_sigma" in result:
        # The predicted flight has errors of its own, which are taken to be as large as the fitted flights' residual.
        own = 10 ** (residual_db / 20) * np.sqrt(power.sum() / scored.sum())
        expected = np.hypot(abs(scale) * result["predicted_sigma"].values, own)[scored]
        scores["within_two_sigma"] = np.mean(errors[scored] <= 2 * expected)
        scores["sigma_over_error_db"] = float(decibels(np.linalg.norm(expected) / np.linalg.norm(errors)))
    return result.assign(channel_error_db=("channel", channel_error_db, {"units": "dB"}), scale=scale).assign_attrs(
        scores
    )
