"""The order of work in self-calibration: the few large errors first, then those that vary, then the receivers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..kernels.threads import map_items
from ..metadata import about
from ..reporting import Progress
from ..samples.dataset import names_in, probes_of
from ..samples.flags import usable
from ..samples.outliers import blame
from ..sources.basis import Basis
from ..sources.selection import antenna_ports
from . import priors
from .bases import MOST_SOURCES, fitting_basis, transforms_misfit_db
from .channel import Channel
from .corrections import Corrections
from .displacement import resolve_displacement
from .fit import Fit, Rows
from .neighbourhoods import ELEMENTS_A_ROW, places_of
from .ports import Ports
from .receivers import FlyingTime, Receivers, fit_receivers
from .references import References
from .rows import choose_rows, values_at
from .station import StationFit, fit_station
from .terms import FEWEST_SHARING_PORTS, Effect, Term
from .track import LoggedTrack

_CONFIRMED_DB = 1.0
"""What slow errors of pose must gain with the transform's own currents."""
_BEYOND_THE_MODEL_DB = -30.0
_FEWEST_ROWS, _USUAL_ROWS = 100, 4000
_MOST_LEADING_PORTS = 16
_MOST_STEADY_STEPS = 8
_STEPS = 3
_MOST_GAIN_DB = 12.0
"""The splines follow the log's errors only so far, and what they miss is not white. So the noise is taken to be no
further than this below the misfit that they start from. Trusting the fit further lowers it, and spoils the pattern."""
_SETTLED_S = 0.01
_HOPELESS_DB, _EXPLAINED_DB = -8.0, -15.0
"""Residuals after the steady errors, and after all, above which the model does not describe the flight."""
_DOUBTFUL_FLIGHT_DB = -12.0
_OUTLIER_DEVIATIONS, _OUTLIER_SHARE = 6.0, 0.2
_STAGE = "Self-calibrating"


class NotExplained(Exception):
    """The sources do not explain the samples, whatever small errors are allowed."""


def estimate_errors(
    samples: xr.Dataset, campaign: Campaign, keep: Sequence[str], progress: Progress, known: Sequence[Term] = ()
) -> tuple[Corrections, np.ndarray]:
    """The errors in coherent, timed `samples`, and bits (sample, port) for the outliers that the fit shows.

    The varying errors of pose may be `known` from another frequency. They are fitted only if those do not help here.
    """
    no_flags = np.zeros(samples["flags"].shape, np.uint16)
    wavenumber = about(samples).wavenumber
    basis = fitting_basis(campaign, wavenumber)
    valid = usable(samples, keep) & np.isfinite(samples["value"].values) & (samples["weight"].values > 0)[:, None]
    heard = np.sum(valid & (samples["value"].values != 0), axis=0) >= _FEWEST_ROWS
    ports = [port for port in antenna_ports(samples, campaign) if heard[samples.indexes["port"].get_loc(port)]]
    if basis is None:
        return _station_errors(samples, valid, ports, campaign, progress, known), no_flags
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
    fit.terms += priors.reference_terms(sorted(apart))
    varying = priors.varying_terms(on_log_clock, fit.track, wavelength_m, has_reference=bool(places))
    if known and _adopt(fit, known):
        varying = [term for term in varying if term.kind == "level"]
    fit.terms += varying
    tried = list(fit.terms)
    fit.terms += priors.slope_terms(fit.slope_effects)
    receivers, outliers = _fit_all_errors(fit, _ideal_receivers(fit.rows, ports), progress)
    if fit.residual_db > _EXPLAINED_DB:
        raise NotExplained

    flags = no_flags
    flags[np.ix_(used, columns)] = np.repeat(outliers, np.diff(firsts, append=len(used)), axis=0)
    if len(fit.leading_ports) < FEWEST_SHARING_PORTS:  # these were fitted only so that the others' errors are honest
        untold = ("position", "reference") if places else ("position", "attitude")
        _settle(fit, [term for term in fit.terms if term.kind not in untold])
    _confirm_slow_errors(fit, campaign, fit.quietest_db + _MOST_GAIN_DB)
    residual_db = before_db, fit.residual_db
    doubtful = [name for name, each_db in fit.flight_residuals_db().items() if each_db > _DOUBTFUL_FLIGHT_DB]
    parallax = [term for term in fit.terms if term.kind == "reference"]
    fit.terms = [term for term in fit.terms if term.kind not in ("slope", "reference")]
    _centre_level(fit)
    fit.place()
    moved = resolve_displacement(fit, parallax, campaign, ports)
    rejected = [term for term in tried if not any(term is each for each in fit.terms)]
    terms = fit.terms + fit.known + moved.terms
    return Corrections(terms, rejected, places, receivers, residual_db, moved.unexplained_m, doubtful), flags


def _station_errors(
    samples: xr.Dataset,
    valid: np.ndarray,
    ports: list[str],
    campaign: Campaign,
    progress: Progress,
    known: Sequence[Term],
) -> Corrections:
    """For an antenna that has no `fitting_basis`."""
    if (places_m := places_of(campaign, ports)) is None:
        size = f"the antenna needs over {MOST_SOURCES:,} sources, or more memory than is free"
        return Corrections(reason=f"{size}, and has no layout of {ELEMENTS_A_ROW} or more elements on the ground")
    found = fit_station(fit := StationFit(samples, valid, ports, places_m, campaign), known, progress)
    if fit.residual_db > _EXPLAINED_DB:
        raise NotExplained
    doubtful = [name for name, each_db in fit.flight_residuals_db().items() if each_db > _DOUBTFUL_FLIGHT_DB]
    return replace(found, doubtful_flights=doubtful)


def _start(
    samples: xr.Dataset, used: np.ndarray, valid: np.ndarray, ports: list[str], campaign: Campaign, basis: Basis
) -> tuple[Fit | None, np.ndarray]:
    """A fit without errors on rows chosen from the `used` samples, and the first of those in each row's bin."""
    wavenumber, probes = about(samples).wavenumber, probes_of(samples, campaign)
    chains = samples["chain_phase_deg"].to_series().dropna() if "chain_phase_deg" in samples else {}
    references = [each for each in campaign.references if each.port in chains]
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


def _adopt(fit: Fit, known: Sequence[Term]) -> bool:
    """Apply the `known` terms from now on, if they lower the misfit."""
    _settle(fit, fit.terms)
    without_db, fit.known = fit.residual_db, list(known)
    _settle(fit, fit.terms)
    if fit.residual_db >= without_db:
        fit.known = []
    return bool(fit.known)


def _fit_all_errors(fit: Fit, receivers: Receivers, progress: Progress) -> tuple[Receivers, np.ndarray]:
    """Leave in `fit.terms` those that are determined. Returns the receivers' errors, and bits for outlying rows."""
    value_count = int(np.isfinite(fit.rows.port_values[:, fit.leading_ports]).sum())
    for done in range(_STEPS):
        progress(_STAGE, 0.3 + 0.7 * done / _STEPS)
        _update(fit)
        if done == 0:
            fit.quietest_db = max(fit.quietest_db, fit.residual_db - _MOST_GAIN_DB)
        else:
            fit.references.learn_errors()
            receivers = _update_receivers(fit, receivers)[0]
            fit.refit()
        posterior = fit.step(afresh=done < 2)
        if done < _STEPS - 1:
            posterior.learn_sizes()
        if done == _STEPS - 2:
            posterior.drop_undetermined(value_count)
        fit.terms, fit.shared_freedom = posterior.terms, posterior.freedoms.sum()
    _settle(fit, fit.terms)
    return _update_receivers(fit, receivers)


def _confirm_slow_errors(fit: Fit, campaign: Campaign, start_db: float) -> None:
    """Drop the slow errors of pose unless they lower the misfit of the transform's own currents too.

    A misfit that started above `_BEYOND_THE_MODEL_DB` needs no such check, as the fit's sources are better than that.
    """
    with_them = fit.terms
    without = [term for term in with_them if term.kind not in ("position", "attitude")]
    if len(without) == len(with_them) or start_db > _BEYOND_THE_MODEL_DB:
        return
    corrected_db = transforms_misfit_db(fit, campaign)
    _settle(fit, without)
    if not transforms_misfit_db(fit, campaign) < corrected_db + _CONFIRMED_DB:
        _settle(fit, with_them)


def _settle(fit: Fit, terms: list[Term]) -> None:
    fit.terms = terms
    fit.place()
    fit.refit()
    fit.reweigh()


def _centre_level(fit: Fit) -> None:
    """Give the transmitter's level a mean of zero decibels, so that a budget's gains keep their meaning."""
    mean = fit.effects[:, Effect.LEVEL].mean()
    for term in fit.terms:
        if term.kind == "level":
            term.values = term.values - mean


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
    outlying = np.zeros(values.shape, bool)

    def fitted(port: int) -> Channel:
        column = values[:, port]
        power = np.nanmean(np.abs(column) ** 2)
        channel = Channel.starting(np.eye(len(gram)) * 1e-4 * gram.trace().real / len(column) / power, column)
        for _ in range(2):
            channel.fit(fields, gram, column)
            channel.reweigh(fit.shared_freedom / 2 / len(fit.channels))
        channel.fit(fields, gram, column)
        signal = np.maximum(np.abs(channel.fitted) ** 2, power)
        limit = np.maximum(_OUTLIER_DEVIATIONS**2 * channel.noise, _OUTLIER_SHARE**2 * signal)
        outlying[:, port] = np.abs(channel.residual) ** 2 > limit
        return channel

    channels = list(map_items(fitted, range(values.shape[1])))
    flights, times_s = fit.rows.samples["flight"].values, fit.rows.samples["time_s"].values
    to_recorded = np.abs(fit.port_gains) / np.maximum(np.abs(fit.factor), 1e-300)[:, None] * present
    receivers = fit_receivers(receivers, receivers.time.drift_shapes(flights, times_s), channels, fields, to_recorded)
    fit.port_gains = receivers.gains(flights, times_s, np.abs(fit.rows.port_values))
    return receivers, blame(outlying, present, np.zeros(len(present), bool))
