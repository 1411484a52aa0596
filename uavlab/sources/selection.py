"""Which ports and samples go into a fit, and the checks that they must pass."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from ..campaign.enclosures import Enclosure
from ..campaign.schema import Campaign
from ..metadata import about
from ..reporting import UavlabError, warn
from ..samples.flags import count_flags, usable
from ..samples.trigger import triggered

_FEWEST_SAMPLES = 8
_LEAST_LEFT = 0.7
"""Of the samples, for a port that has died. With less it may lack a whole polarisation."""


def require_enclosure(campaign: Campaign) -> Enclosure:
    if campaign.antenna.enclosure is None:
        raise campaign.error("antenna.enclosure: missing; this job needs a surface around the antenna")
    return campaign.antenna.enclosure


def select(samples: xr.Dataset, campaign: Campaign, keep: Sequence[str]) -> tuple[xr.Dataset, np.ndarray]:
    """The antenna's ports, the samples that one of them can use, and which values count (sample, port)."""
    columns = samples.indexes["port"].get_indexer(antenna_ports(samples, campaign))
    is_run = columns[-1] - columns[0] + 1 == len(columns)  # a slice copies nothing
    samples = samples.isel(port=slice(columns[0], columns[-1] + 1) if is_run else columns)
    weights = samples["weight"].values
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise UavlabError("sample weights must be finite and not negative")
    valid = usable(samples, keep) & (weights > 0)[:, None] & np.isfinite(samples["value"].values)
    alive = np.sum(valid & (samples["value"].values != 0), axis=0) >= _FEWEST_SAMPLES
    if not alive.any():
        raise campaign.error(f"fewer than {_FEWEST_SAMPLES} samples can be used ({_reasons(samples)})")
    shares = valid.sum(0) / valid.any(1).sum()
    dead = [finding.port for finding in about(samples).findings if finding.code == "port_dead"]
    is_crippled = np.isin(samples["port"].values, dead) & (shares < _LEAST_LEFT)
    alive &= ~is_crippled | is_crippled[alive].all()
    for port in samples["port"].values[~alive]:
        if port in dead:
            warn("port_left_out", f"Port {port} is left out, as too little of its scan remains", port=port)
        else:
            text = f"Port {port} has no usable signal, and is left out ({_reasons(samples.sel(port=[port]))})"
            warn("port_dead", text, port=port)
    rows = valid[:, alive].any(1)
    if rows.mean() < 0.6 and not about(samples).has_finding("scan_gap"):
        warn(
            "samples_left_out",
            f"{1 - rows.mean():.0%} of the samples are left out ({_reasons(samples)})",
        )
    samples, valid = samples.isel(sample=np.flatnonzero(rows)), valid[rows]
    if not alive.all():
        samples, valid = samples.isel(port=alive), valid[:, alive]
    named = [finding.port for finding in about(samples).findings if finding.code in ("port_dead", "saturation")]
    for port, share in zip(samples["port"].values, valid.mean(0), strict=True):
        if share < 0.8 and port not in named:
            warn(
                "samples_left_out",
                f"Port {port} lacks {1 - share:.0%} of the samples, so its pattern deserves "
                f"less trust ({_reasons(samples.sel(port=[port]))})",
                port=port,
            )
    return samples, valid


def after_trigger(
    samples: xr.Dataset, valid: np.ndarray, campaign: Campaign, distance_m: float
) -> tuple[xr.Dataset, np.ndarray]:
    """What a distance trigger keeps of the result of `select`."""
    rows = triggered(samples, distance_m)
    if valid[rows].sum(0).min() < _FEWEST_SAMPLES:
        raise campaign.error(f"a trigger of {distance_m:g} m leaves fewer than {_FEWEST_SAMPLES} samples")
    return samples.isel(sample=rows), valid[rows]


def require_outside(samples: xr.Dataset, campaign: Campaign, keep: Iterable[str]) -> None:
    """Refuse unflagged samples where the equivalent currents say nothing: in the enclosure, or under the ground."""
    rows = np.flatnonzero(usable(samples, keep).any(1))
    positions = samples["position_m"].values[rows]
    enclosure = require_enclosure(campaign)
    for wrong, where in (
        (
            enclosure.contains(positions),
            "behind the aperture" if enclosure.shape == "aperture" else "inside the enclosure",
        ),
        (campaign.has_ground & (positions[:, 2] < 0), "below the ground"),
    ):
        if wrong.any():
            first = samples.isel(sample=rows[wrong.argmax()])
            (flight,) = campaign.select_flights([first["flight"].item()])
            x, y, z = first["position_m"].values
            raise UavlabError(
                f"{flight.samples or flight.pose}: {wrong.sum():,} sample(s) lie {where}, the first at "
                f"({x:.2f}, {y:.2f}, {z:.2f}) m, sample {first['row'].item() + 1} of flight {flight.name}. "
                f"Check the enclosure, site and lever arm in {campaign.path}"
            )


def antenna_ports(samples: xr.Dataset, campaign: Campaign) -> list[str]:
    """All ports but the references that stand apart from the antenna."""
    listed = campaign.read_layout()["port"].values if campaign.antenna.layout else None
    enclosure = require_enclosure(campaign)
    apart = {
        reference.port
        for reference in campaign.references
        if not (
            reference.port in listed
            if listed is not None
            else enclosure.shape != "aperture" and enclosure.contains(np.array([reference.position_m]))[0]
        )
    }
    ports = [port for port in samples["port"].values if port not in apart]
    if not ports:
        raise campaign.error("every recorded port is a reference, so there is nothing to transform")
    return ports


def _reasons(samples: xr.Dataset) -> str:
    counts = count_flags(samples).max("port").to_series()
    flagged = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    return f"of {samples.sizes['sample']:,}: {flagged or 'none flagged'}"
