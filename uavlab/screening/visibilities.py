"""Visibilities that a campaign has not declared. Taken for voltages, they give the product of two patterns."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..metadata import about
from ..reporting import Finding
from ..samples.dataset import by_flight
from ..samples.flags import usable
from ..samples.response import expected_response

_FEWEST_SAMPLES = 100
_SURE = 0.3
"""How far the exponent between a reference's level and its pattern may be from 1 for a voltage, or 2 for a power."""


def without_visibilities(samples: xr.Dataset, campaign: Campaign) -> tuple[xr.Dataset, list[Finding]]:
    """A channel that alone is real and positive may be an autocorrelation. A reference's pattern tells."""
    findings = []
    for name, own in by_flight(samples).items() if about(samples).has_phase else ():
        (flight,), some = campaign.select_flights([name]), own["value"].values[:: 1 + own.sizes["sample"] // 1000]
        is_heard = np.isfinite(some) & (some != 0)
        is_real = np.all(~is_heard | (np.abs(some.imag) < 1e-6 * some.real), axis=0) & is_heard.any(0)
        if flight.correlator or is_real.sum() != 1 or is_heard.any(0).sum() < 2:
            continue
        channel = own.isel(port=is_real.argmax())
        port, levels = str(channel["port"].item()), channel["value"].values.real
        exponent = _exponent(channel, campaign)
        if abs(exponent - 1) < _SURE or np.nanstd(levels) < 1e-3 * np.nanmean(levels):  # they have been divided by it
            continue
        key = next(f'correlator = "{each.name}"' for each in flight.channels if each.port == port)
        if abs(exponent - 2) < _SURE:
            value = samples.variables["value"].copy()
            value.values[samples["flight"].values == name] /= np.sqrt(np.where(levels > 0, levels, 1))[:, None]
            samples = samples.assign(value=value)
            text = (
                f"{name}: the samples are visibilities against {port} (corrected). Set {key} to have that in every job"
            )
        else:
            text = (
                f"{name}: {port} is always real and positive. If it is the autocorrelation of visibilities, set {key}"
            )
        findings.append(Finding("visibilities", "note" if abs(exponent - 2) < _SURE else "caution", text, name))
    return samples, findings


def _exponent(channel: xr.Dataset, campaign: Campaign) -> float:
    """The power of its pattern's response with which a reference's level goes. NaN if that does not show."""
    if (reference := next((each for each in campaign.references if each.port == channel["port"].item()), None)) is None:
        return np.nan
    levels, expected = channel["value"].values.real, np.abs(expected_response(channel, campaign, reference)[0])
    rows = usable(channel.expand_dims("port", -1)[["flags"]])[:, 0] & (levels > 0) & (expected > 0.1 * expected.max())
    if rows.sum() < _FEWEST_SAMPLES or np.corrcoef(np.log([expected[rows], levels[rows]]))[0, 1] < 0.9:
        return np.nan
    return float(np.polyfit(np.log(expected[rows]), np.log(levels[rows]), 1)[0])
