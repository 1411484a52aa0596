"""From a campaign to its samples."""

from collections.abc import Sequence

import xarray as xr

from ..catalog import CampaignLike
from ..self_calibration.calibration import coherent_as_logged
from .tones import Tone, Tones


def read_samples(
    campaign: CampaignLike, flights: str | Sequence[str] | None = None, *, frequency_hz: float | None = None
) -> xr.Dataset:
    """Read flights, give every RF sample its pose, and flag those that deserve no trust.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flights
        Names, as a list or separated by commas. The default is all.
    frequency_hz
        One of the campaign's frequencies. By default the result has all, along a first dimension `frequency_hz`.

    Returns
    -------
    xarray.Dataset
        `value` and `flags` by `sample` and `port`; and by `sample` the probe's `position_m`, with the
        lever arm applied, its `attitude` and a `weight`. A sample is one probe at one time. The attribute
        `phase` is "drifting", "coherent" or, for power alone, "none".

    Examples
    --------
    >>> samples = uavlab.read_samples("array4-faults", flights="raster_y")
    >>> samples["value"].dims, samples.attrs["phase"]
    (('sample', 'port'), 'drifting')
    """
    return Tones.of(campaign, flights, frequency_hz).map(Tone.samples)


def reconstruct_phase(campaign: CampaignLike, samples: xr.Dataset | None = None) -> xr.Dataset:
    """Remove the transmitter's drifting phase with the campaign's references (Ciorba 2022, 2.17-2.24).

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    samples
        From `read_samples`. The default is all flights. Coherent samples pass unchanged.

    Returns
    -------
    xarray.Dataset
        The samples, now coherent, with `transmitter_phase_deg`, and by `reference` the chain's
        `chain_phase_deg`, `chain_phase_uncertainty_deg` and `chain_gain_db` against the first.

    Examples
    --------
    >>> coherent = uavlab.reconstruct_phase("array4-faults")
    >>> round(coherent["chain_phase_deg"].sel(reference="ref_y").item(), -1)
    -120.0
    """
    return Tones.of(campaign, samples=samples).map(lambda tone: coherent_as_logged(tone.samples(), tone.campaign))
