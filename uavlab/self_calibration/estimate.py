"""The order of work in self-calibration: the few large errors first, then those that vary, then the receivers."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..formats.layout import read_layout
from ..geometry.dipoles import bounding_sphere, wavenumber_of
from ..memory import available_bytes
from ..reporting import Progress, UavlabError
from ..samples.dataset import names_in, probes_of
from ..samples.flags import usable
from ..samples.outliers import blame
from ..sources.basis import Basis
from ..sources.enclosure import mesh_spacing, surface_basis, volume_basis, volume_cells
from ..sources.selection import antenna_ports, require_enclosure
from . import priors
from .channel import Channel
from .corrections import Corrections
from .fit import Fit, Rows
from .ports import Ports
from .receivers import FlyingTime, Receivers, fit_receivers
from .references import References
from .rows import choose_rows, values_at
from .terms import Effect, Term
from .track import LoggedTrack
import os

_MOST_SOURCES = 4000
_FEWEST_ROWS, _USUAL_ROWS = 100, 4000
_MOST_LEADING_PORTS = 16
_MOST_STEADY_STEPS = 8
_SETTLED_S = 0.01
_HOPELESS_DB, _EXPLAINED_DB = -8.0, -15.0
"""Residuals after the steady errors, and after all, above which the model does not describe the flight."""
_OUTLIER_DEVIATIONS, _OUTLIER_SHARE = 6.0, 0.1
_STAGE = "Self-calibrating"


class NotExplained(Exception):  # noqa: N818
    """The sources do not explain the samples, whatever small errors are allowed."""


def estimate_errors(
    samples: xr.Dataset, campaign: Campaign, keep: tuple[str, ...], progress: Progress
) -> tuple[Corrections, np.ndarray]:
    """The errors in coherent, timed `samples`, and bits (sample, port) for the outliers that the fit shows."""
    no_flags = np.zeros(samples["flags"].shape, np.uint16)
    wavenumber = wavenumber_of(samples.attrs["frequency_hz"])
    basis = _basis(campaign, wavenumber)
    if basis is None:
        return Corrections(reason=f"the antenna needs over {_MOST_SOURCES:,} sources, or more memory than is free"), no_flags
    valid = usable(samples, keep) & np.isfinite(samples["value"].values) & (samples["weight"].values > 0)[:, None]
    heard = np.sum(valid & (samples["value"].values != 0), axis=0) >= _FEWEST_ROWS
    ports = [port for port in antenna_ports(samples, campaign) if heard[samples.indexes["port"].get_loc(port)]]
    columns = samples.indexes["port"].get_indexer(ports)
    used = np.flatnonzero(valid[:, columns].any(1))
    fit, firsts = _start(samples, used, valid, ports, campaign, basis) if ports else (None, used)
    if fit is None:
        return Corrections(reason="too few samples can be used"), no_flags

    before_db = _fit_steady_errors(fit, progress)
    wavelength_m, references = 2 * np.pi / wavenumber, fit.references
    places = dict(zip(references.ports, references.place_of.tolist(), strict=True))
    apart = set(places.values()) - {places[port] for port in ports if port in places}
    on_log_clock = fit.rows.samples.assign_coords(time_s=fit.rows.samples["time_s"] + fit.effects[:, Effect.DELAY])
    fit.terms += priors.reference_terms(sorted(apart), wavelength_m)
    fit.terms += priors.varying_terms(on_log_clock, fit.track, wavelength_m, has_reference=bool(places))
    tried = list(fit.terms)
    receivers, outliers = _fit_all_errors(fit, _ideal_receivers(fit.rows, ports), progress)
    if fit.residual_db > _EXPLAINED_DB:
        raise NotExplained

    flags = no_flags
    flags[np.ix_(used, columns)] = np.repeat(outliers, np.diff(firsts, append=len(used)), axis=0)
    rejected = [term for term in tried if not any(term is each for each in fit.terms)]
    terms = _blame_reference_or_log(fit, campaign, ports)
    return Corrections(terms, rejected, places, receivers, (before_db, fit.residual_db)), flags


def _basis(campaign: Campaign, wavenumber: float) -> Basis | None:
    """Sources inside the enclosure where it has an inside, since those can stand where the elements do."""
    spacing_m, enclosure = mesh_spacing(campaign, wavenumber), require_enclosure(campaign)
    basis = None
    if enclosure.shape in ("box", "cylinder") and 3 * volume_cells(campaign, spacing_m).prod() < 2 * _MOST_SOURCES:
        try:
            basis = volume_basis(campaign, spacing_m)
        except UavlabError:  # too flat to hold a cell
            basis = None
    if (basis is None or basis.size > _MOST_SOURCES) and enclosure.area_m2() / spacing_m**2 < _MOST_SOURCES:
        basis = surface_basis(campaign, spacing_m)
    if basis is None or basis.size > _MOST_SOURCES or 3e8 + 150 * basis.size**2 > available_bytes():
        return None
    return basis


def _start(
    samples: xr.Dataset, used: np.ndarray, valid: np.ndarray, ports: list[str], campaign: Campaign, basis: Basis
) -> tuple[Fit | None, np.ndarray]:
    """A fit without errors on rows chosen from the `used` samples, and the first of those in each row's bin."""
    wavenumber, probes = wavenumber_of(samples.attrs["frequency_hz"]), probes_of(samples, campaign)
    working = samples["chain_phase_deg"].dropna("reference")["reference"].values if campaign.references else []
    references = [each for each in campaign.references if each.port in working]
    channels = [*ports, *(each.port for each in references)]
    sphere = bounding_sphere(basis.points, ground=campaign.has_ground)
    probe_radius_m = max(np.linalg.norm(probe.positions, axis=1).max() for probe in probes.values())
    chosen = samples.isel(sample=used)
    firsts, middles = choose_rows(chosen, sphere, probe_radius_m, max(_USUAL_ROWS, 2 * basis.size))
    sources_m = np.array([sphere[0]] * len(ports) + [each.position_m for each in references])
    columns = samples.indexes["port"].get_indexer(channels)
    values = values_at(chosen.isel(port=columns), valid[np.ix_(used, columns)], firsts, middles, sources_m)
    counts = np.isfinite(values).sum(0)
    if counts[: len(ports)].max() < _FEWEST_ROWS or counts.min() < _FEWEST_ROWS / 10:
        return None, firsts
    rows = Rows(chosen.isel(sample=middles), used[middles], values[:, : len(ports)], values[:, len(ports) :])
    fullest = np.flatnonzero(counts[: len(ports)] >= _FEWEST_ROWS)
    # An odd stride takes both polarisations of an array whose ports alternate.
    stride = int(np.ceil(len(fullest) / _MOST_LEADING_PORTS)) // 2 * 2 + 1
    model = Ports(basis, probes, rows.samples["probe"].values, wavenumber, ground=campaign.has_ground)
    anchors = References(rows.samples, campaign, references)
    return Fit(rows, LoggedTrack(samples, campaign), model, anchors, fullest[::stride]), firsts


def _update(fit: Fit) -> None:
    """Bring the channels' models, their noise and their priors up to the present terms."""
    fit.place()
    fit.refit()
    fit.reweigh()
    fit.ports.localise()
    fit.references.learn_errors()
    fit.refit()


def _fit_steady_errors(fit: Fit, progress: Progress) -> float:
    """Fit the clocks and the headings. Returns the residual before that."""
    fit.terms = priors.steady_terms(fit.rows.samples, has_reference=bool(fit.references.ports))
    clocks, residuals_db = [term for term in fit.terms if term.kind == "clock"], []
    for done in range(_MOST_STEADY_STEPS):
        progress(_STAGE, 0.3 * done / _MOST_STEADY_STEPS)
        _update(fit)
        residuals_db.append(fit.residual_db)
        if done >= 3 and fit.residual_db > max(_HOPELESS_DB, residuals_db[-2] - 0.3):
            raise NotExplained
        earlier_s = np.array([term.values[0] for term in clocks])
        fit.step()
        if np.abs([term.values[0] for term in clocks] - earlier_s).max() < _SETTLED_S:
            break
    if min(residuals_db) > _HOPELESS_DB:
        raise NotExplained
    return residuals_db[0]


def _fit_all_errors(fit: Fit, receivers: Receivers, progress: Progress) -> tuple[Receivers, np.ndarray]:
    """Leave in `fit.terms` those that are determined. Returns the receivers' errors, and bits for outlying rows."""
    value_count = int(np.isfinite(fit.rows.port_values[:, fit.leading_ports]).sum())
    steps = int(os.environ.get("N", 4))
    for done in range(steps):
        progress(_STAGE, 0.3 + 0.7 * done / steps)
        _update(fit)
        if done:
            receivers = _update_receivers(fit, receivers)[0]
            fit.refit()
        posterior = fit.step(afresh=done < 2)
        if done < steps - 1:
            posterior.learn_sizes()
        if done == steps - 2:
            posterior.drop_undetermined(value_count)
        fit.terms, fit.shared_freedom = posterior.terms, posterior.freedoms.sum()
        if os.environ.get("V"): print(done, f"{fit.residual_db:.1f}", len(fit.ports.gram), len(fit.scale), [f'{t.kind[:3]} {t.values[0]:.3f}±{t.errors[0]:.3f}' for t in fit.terms if t.shape.size==1 and t.kind!='jump'],{t.family:round(float(t.deviation),4) for t in fit.terms if t.family}, receivers.saturation_db.round(2), np.abs(receivers.drifts.real).max().round(3),np.abs(receivers.drifts.imag).max().round(3))
        if not fit.terms:
            break
    fit.place()
    fit.refit()
    fit.reweigh()
    return _update_receivers(fit, receivers)


def _ideal_receivers(rows: Rows, ports: list[str]) -> Receivers:
    flights, times_s = rows.samples["flight"].values, rows.samples["time_s"].values
    spans_s = {name: (times_s[flights == name].min(), times_s[flights == name].max()) for name in names_in(flights)}
    drifts = np.zeros((1 + 3 * len(spans_s), len(ports)), complex)
    peaks = np.nanquantile(np.abs(rows.port_values), 0.995, axis=0)
    return Receivers(ports, FlyingTime(spans_s), drifts, np.zeros((2, len(ports))), peaks)


def _update_receivers(fit: Fit, receivers: Receivers) -> tuple[Receivers, np.ndarray]:
    """Fit every port with hardly any prior, and take its receiver's errors and its outliers from what is left."""
    fields, gram, values = fit.ports.fields, fit.ports.gram, fit.port_values
    present = np.isfinite(values) & (fit.scale > 0)[:, None]
    if len(fields) < 1.5 * len(gram):  # the sources could explain nearly anything
        return receivers, np.zeros(values.shape, np.uint16)
    channels, outlying = [], np.zeros(values.shape, bool)
    for port, column in enumerate(values.T):
        power = np.nanmean(np.abs(column) ** 2)
        channel = Channel.starting(np.eye(len(gram)) * 1e-4 * gram.trace().real / len(column) / power, column)
        for _ in range(2):
            channel.fit(fields, gram, column)
            channel.reweigh(fit.shared_freedom / 2 / len(fit.channels))
        channel.fit(fields, gram, column)
        limit = max(_OUTLIER_DEVIATIONS**2 * channel.noise, _OUTLIER_SHARE**2 * power)
        outlying[:, port] = np.abs(channel.residual) ** 2 > limit
        channels.append(channel)
    flights, times_s = fit.rows.samples["flight"].values, fit.rows.samples["time_s"].values
    to_recorded = np.abs(fit.port_gains) / np.maximum(np.abs(fit.factor), 1e-300)[:, None] * present
    receivers = fit_receivers(receivers, receivers.time.drift_shapes(flights, times_s), channels, fields, to_recorded)
    fit.port_gains = receivers.gains(flights, times_s, np.abs(fit.rows.port_values))
    return receivers, blame(outlying, present)


def _blame_reference_or_log(fit: Fit, campaign: Campaign, ports: list[str]) -> list[Term]:
    """The terms, with a reference's offset turned into one of the whole log if the layout has moved with it.

    The samples cannot tell the two apart, but in the second case the elements too seem to stand elsewhere.
    """
    offsets = [term for term in fit.terms if term.kind == "reference"]
    if len(offsets) != 3 or len(fit.references.places_m) > 1 or not campaign.antenna.layout:
        return fit.terms
    places_m = read_layout(campaign.antenna.layout).reindex(port=ports)["position_m"].values
    listed = np.isfinite(places_m[:, 0])
    wavenumber = wavenumber_of(fit.rows.samples.attrs["frequency_hz"])
    values = np.nan_to_num(fit.port_values[:, listed])
    squares = values**2 / np.sum(np.abs(values) ** 2, axis=0)  # a cross-polar pattern changes sign from lobe to lobe
    low, high = require_enclosure(campaign).bounds()

    def focus(shift_m: list[float]) -> float:
        """How well the ports' waves come from their shifted places, at the best height."""
        sharpness = []
        for height_m in np.linspace(min(low[2], 0), high[2], 12):
            centres_m = np.column_stack([places_m[listed, :2] + shift_m, np.full(listed.sum(), height_m)])
            ranges = np.linalg.norm(fit.poses.positions_m[:, None] - centres_m, axis=2)
            sharpness.append(np.abs(np.sum(squares * np.exp(2j * wavenumber * ranges), axis=0)).sum())
        return max(sharpness)

    across_m = [term.values[0] for term in offsets[:2]]
    if np.hypot(*across_m) * wavenumber < 0.3 or focus(across_m) <= focus([0, 0]):
        return fit.terms
    shifts = []
    for term, effect in zip(offsets, (Effect.EAST, Effect.NORTH, Effect.UP), strict=True):
        shifts.append(shift := replace(term, kind="origin", effect=effect))
        shift.values, shift.errors = -term.values, term.errors
    return [term for term in fit.terms if term.kind != "reference"] + shifts
