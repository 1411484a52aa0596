"""From samples to a model: its channels, its rows, its back end and the terms that it may have."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..memory import Cost, require_memory
from ..metadata import about
from ..reporting import UavlabError
from ..samples.dataset import names_in, probes_of, rotations_of
from ..samples.flags import usable
from ..samples.phase import reference_phase
from ..samples.response import ReferenceModel
from ..sources.enclosure import mesh_spacing
from ..sources.learned_fit import LearnedFit
from ..sources.prior import Site, local_prior, whole_site_prior
from ..sources.selection import antenna_ports, require_enclosure
from .estimator import NotExplained
from .model import Model
from .registry import TERMS
from .rows import Rows
from .start import FEWEST_ELEMENTS, start_phase
from .terms import Flying, Term
from .track import LoggedTrack

_MOST_SOURCES = 6000
"""On the enclosure of an antenna without a layout. More would take many minutes."""
_FEWEST_ROWS = 100
"""A channel with fewer values cannot tell its sources from any error."""
_DENSE_ROWS, _ROWS_AN_ELEMENT, _SPARSE_ROWS_A_SECOND = 4000, 30, (1.5, 2.5)
"""The most rows of each back end. They still give every spline of the wander several."""
_MEMORY_ADVICE = "Use fewer flights, or switch it off with --no-self-calibration."


class Unsuitable(Exception):
    """The samples cannot be self-calibrated. The message completes "Not self-calibrated, because"."""


def is_sparse(site: Site) -> bool:
    """Whether the `site` is a station, which the sparse back end serves."""
    return site.has_layout and not site.is_small


def is_within_reach(site: Site) -> bool:
    """Whether one of the back ends serves the `site`."""
    spacing_m = mesh_spacing(site.campaign, site.wavenumber)
    return site.has_layout or 4 * require_enclosure(site.campaign).area_m2() / spacing_m**2 <= _MOST_SOURCES


def cost_of(samples: xr.Dataset, campaign: Campaign) -> Cost:
    """What self-calibration will take. The factors come from profiles."""
    site, values = site_of(samples, campaign), samples["value"].size
    spikes = Cost(80.0 * values, serial_operations=4e4 * values)
    if not is_within_reach(site):
        return spikes
    rows, channels = min(samples.sizes["sample"], _most_rows(site, samples["time_s"].values)), samples.sizes["port"]
    if is_sparse(site):
        unknowns = local_prior(site, np.array([site.element_of.argmax()])).size
        return spikes.then(Cost(400.0 * rows * unknowns, 2.5e6 * rows * unknowns))
    fits = LearnedFit.cost(rows, whole_site_prior(site).size, channels, fits=4)
    return spikes.then(Cost(1.5 * fits.memory_bytes, 5 * fits.operations + 8e6 * rows * channels))


def _most_rows(site: Site, times_s: np.ndarray) -> int:
    if not is_sparse(site):
        return _DENSE_ROWS
    fewest, most = np.multiply(_SPARSE_ROWS_A_SECOND, np.clip(np.diff(times_s), 0, 1).sum())
    return int(np.clip(_ROWS_AN_ELEMENT * len(site.feet_m), fewest, most)) + 1


def site_of(samples: xr.Dataset, campaign: Campaign) -> Site:
    return Site.of(campaign, about(samples).wavenumber, samples["port"].values, antenna_ports(samples, campaign))


def channel_places(samples: xr.Dataset, site: Site) -> np.ndarray:
    """(channel, 3): a point from which each channel's phase varies slowly along the track.

    Without a place of its own that is the antenna's centre, unless the drone flies low over a wide array: then it is
    under the strongest samples.
    """
    low, high = require_enclosure(site.campaign).bounds()
    positions_m, places_m = samples["position_m"].values, np.tile((low + high) / 2, (samples.sizes["port"], 1))
    posed = np.isfinite(positions_m[:, 0])
    has_ground = site.campaign.has_ground
    is_low = has_ground and posed.any() and high[2] < np.median(positions_m[posed, 2]) < max((high - low)[:2]) / 2
    for channel, (element, place) in enumerate(zip(site.element_of, site.reference_of, strict=True)):
        if place >= 0:
            places_m[channel] = site.references_m[place]
        elif element >= 0:
            places_m[channel] = site.feet_m[element]
        elif is_low:
            levels = np.nan_to_num(np.abs(samples["value"].values[posed, channel]))
            under_m = np.median(positions_m[posed][levels >= np.quantile(levels, 0.98)], axis=0)
            places_m[channel, :2] = np.clip(under_m, low, high)[:2]
    return places_m


def is_unlocked(samples: xr.Dataset) -> bool:
    """Whether the transmitter's phase is an unknown. It is still one after the references have had their say."""
    return about(samples).phase == "drifting" or "transmitter_phase_deg" in samples


def valid_values(samples: xr.Dataset, keep: Sequence[str]) -> np.ndarray:
    """(sample, port)."""
    return usable(samples, keep) & np.isfinite(samples["value"].values) & (samples["weight"].values > 0)[:, None]


def build_model(
    samples: xr.Dataset, campaign: Campaign, keep: Sequence[str], known: Sequence[Term] = ()
) -> tuple[Model, list[Term]]:
    """The model of the channels that are heard, with its phase started, and the terms that it may have."""
    valid, track = valid_values(samples, keep), LoggedTrack(samples, campaign)
    is_used = np.sum(valid & (samples["value"].values != 0), axis=0) >= _FEWEST_ROWS
    is_port = np.isin(samples["port"].values, antenna_ports(samples, campaign))
    if not np.any(is_used & is_port):
        raise Unsuitable("too few samples can be used")
    if not is_used.all():
        samples, valid = samples.isel(port=is_used), valid[:, is_used]
    site, is_coherent = site_of(samples, campaign), not is_unlocked(samples)
    if not is_within_reach(site):
        raise Unsuitable(
            f"the antenna needs over {_MOST_SOURCES:,} sources, and has no layout of elements on the ground"
        )
    require_memory(
        cost_of(samples, campaign).memory_bytes, f"{campaign.path}: self-calibration", _MEMORY_ADVICE, announce=False
    )
    most = _most_rows(site, samples["time_s"].values[valid.any(1)])
    rows = Rows.of(samples, valid, channel_places(samples, site), campaign, most, is_coherent=is_coherent)
    if np.isfinite(rows.values).sum(0).max() < _FEWEST_ROWS:
        raise Unsuitable("too few samples can be used")

    ports, references, drift = list(samples["port"].values), {}, None
    if campaign.references and not is_coherent:
        try:
            heard = reference_phase(rows.samples, campaign)
        except UavlabError:  # a wrong clock may be behind it; if not, the transform reports it
            raise NotExplained from None
        drift = heard.drift - rows.removed
        for each in campaign.references:
            if each.port in heard.working_ports:
                references[ports.index(each.port)] = ReferenceModel(rows.samples.sel(port=each.port), campaign, each)
    elif not is_coherent and len(set(site.element_of) - {-1}) < FEWEST_ELEMENTS:
        raise campaign.error(
            f"with coherent = false and no [[reference]], the phase needs a layout of {FEWEST_ELEMENTS} or more "
            "recorded elements, which stand on a ground within a box or a cylinder"
        )
    model = Model(rows, track, site, probes_of(samples, campaign), references, is_sparse=is_sparse(site))
    if is_coherent:
        model.update(known, anchors=True)
    else:
        start_phase(model, drift, known)

    flights, times_s = model.received.flights, model.received.seconds
    spans_s = {name: (times_s[flights == name].min(), times_s[flights == name].max()) for name in names_in(flights)}
    axes = np.zeros((len(flights), 3))
    for name, probe in model.probes.items():
        moments = probe.moments[:, :3]
        axes[model.probe_names == name] = np.linalg.eigh((moments.conj().T @ moments).real)[1][:, -1]
    axes = np.einsum("rij,rj->ri", rotations_of(rows.samples), axes)
    polarisations = {
        name: axes[flights == name].T @ axes[flights == name] / np.sum(flights == name) for name in spans_s
    }
    flying = Flying(rows.samples, spans_s, polarisations, track, site, bool(references), is_coherent)
    return model, [term for kind in TERMS for term in kind.candidates(flying)]
