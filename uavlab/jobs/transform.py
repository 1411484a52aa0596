"""The main job: from a campaign to every port's far field."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..campaign.enclosures import Aperture, Mesh
from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..formats.directions import read_directions
from ..formats.layout import read_layout
from ..methods.inverse_source import fit_currents
from ..methods.model import fit_model
from ..methods.phaseless import fit_amplitudes
from ..methods.plane_wave import transform_directly
from ..methods.problem import Problem
from ..methods.settings import Settings
from ..patterns.array import calibration, co_polar_angles
from ..patterns.coverage import assess_coverage
from ..patterns.far_field import far_field, far_field_grid
from ..patterns.gain import gain_factors
from ..provenance import record
from ..reporting import Progress, UavlabError, collect_warnings, no_progress, warn
from ..samples.flags import count_flags, parse_kept
from ..sources.selection import after_trigger, require_enclosure, require_outside, select
from .check import check_samples
from .samples import read_samples, reconstruct_phase

METHODS = {
    "inverse-source": fit_currents,
    "plane-wave": transform_directly,
    "model": fit_model,
    "phaseless": fit_amplitudes,
}

_POOR_FIT_DB = -10.0
_SUSPICIOUS_DB = -20.0
_EDGE_LEVEL_DB = -30.0
_ONE_POLARISATION = 0.05


def transform(
    campaign: CampaignLike,
    *,
    method: str | None = None,
    flights: str | Sequence[str] | None = None,
    directions: str | os.PathLike[str] | ArrayLike | None = None,
    step_deg: float | None = None,
    samples: xr.Dataset | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> xr.Dataset:
    """Transform a campaign's near-field samples into each port's far field.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    method
        "inverse-source", the default for complex samples; "phaseless", the default for power alone, which
        drops any phase; "plane-wave", for a plane or a sphere; or "model", for a simulated array.
    flights
        Names, as a list or separated by commas. The default is all.
    directions
        A CSV file with `theta_deg,phi_deg`, or rows of the two. The default is a grid of `step_deg`.
    samples
        From `read_samples` or `reconstruct_phase`, in place of `flights`: for weights or flags of your own.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Other Parameters
    ----------------
    keep : list of str
        Flags to overlook: "takeoff", "landing", "turn", "low_signal", "clipped".
    trigger_m : float
        Keep a sample only once the probe has moved this far from the last one kept.
    compress : bool
        Average along the track before solving. True by default.
    precision : "auto", "single" or "double"
        Of the radiation kernels.
    basis : str
        For inverse-source "dipoles", "volume" or "rwg"; for phaseless "pulse", "fourier" or "db4".
    solver : str
        For inverse-source "direct", "blocked" or "gmres"; for phaseless "lm" or "raf". By default the
        basis and the solver follow the problem.
    love : bool
        Impose Love's condition. The default is to do so with "rwg".
    points_per_wavelength : float
        The mesh's fineness: 4 for "rwg", and otherwise 2.2.
    regularisation : float
        The damping, as a fraction of the largest eigenvalue. The default comes from cross-validation.
    window_deg : float
        For plane-wave, the angle from boresight at which the cosine-squared window starts to fall.
    approximation : "exact" or "far-field"
        For model, how each antenna's field at the probe is found.
    fraction, components, starts, seed
        For phaseless: the share of the basis to keep; the aperture's polarisation, "x", "y", "right", "left"
        or "both"; the number of starts, 12; and the seed of the random ones.

    Returns
    -------
    xarray.Dataset
        `e_theta` and `e_phi` by port, with the currents, the `calibration` at boresight and the measures
        of trust. Ports keep their relative receiver gain and phase.
    """
    campaign = load_campaign(campaign)
    if samples is not None and flights is not None:
        raise UavlabError("give either flights or samples, not both")
    files = [Path(directions)] if isinstance(directions, str | os.PathLike) else []
    angles = read_directions(files[0]) if files else None if directions is None else np.asarray(directions, float)
    if angles is not None and (angles.ndim != 2 or angles.shape[1] != 2 or not len(angles)):
        raise UavlabError("directions must be a CSV file, or rows of theta_deg and phi_deg")

    with collect_warnings() as warnings:
        sources = fit_sources(campaign, method, flights, samples, progress, settings)
        progress("Radiating", 0.0)
        pattern = far_field_grid(sources, step_deg) if angles is None else far_field(sources, *angles.T)
        if angles is not None and (beyond := int((~pattern["valid"]).sum())):
            warn(
                f"{beyond:,} of the {len(angles):,} directions lie beyond the validity angle of "
                f"{sources.attrs['validity_angle_deg']:.1f} degrees, where the pattern is an extrapolation"
            )
        result = sources.assign(pattern.data_vars).assign(calibration=calibration(sources))
    progress("Done", 1.0)
    return record(result, "radiated the far field", warnings=warnings, checksums=campaign.checksums(files))


def require_method(method: str | None) -> None:
    if method is not None and method not in METHODS:
        raise UavlabError(f"there is no transform method {method!r}; choose from {', '.join(METHODS)}")


def fit_sources(
    campaign: Campaign,
    method: str | None,
    flights: str | Sequence[str] | None,
    samples: xr.Dataset | None,
    progress: Progress,
    settings: dict[str, Any],
) -> xr.Dataset:
    """A result up to its sources and its measures of trust, without a far field."""
    require_method(method)
    chosen = Settings.checked(settings)
    parse_kept(chosen.keep)
    enclosure = require_enclosure(campaign)
    progress("Reading the flights", 0.0)
    samples = read_samples(campaign, flights) if samples is None else samples
    method = method or ("phaseless" if samples.attrs["phase"] == "none" else "inverse-source")
    chosen.require_applicable(method)
    if samples.attrs["phase"] == "none" and method != "phaseless":
        raise campaign.error(
            f"the recordings hold power alone, and the {method} method needs their phase. Use the method phaseless"
        )
    try:
        require_outside(samples, campaign, chosen.keep)
        progress("Reconstructing the phase", 0.0)
        coherent = samples if method == "phaseless" else reconstruct_phase(campaign, samples)
    except UavlabError:
        check_samples(campaign, samples)  # a wrong clock or datum may be behind it
        raise

    with collect_warnings() as warnings:
        used, valid = select(coherent, campaign, chosen.keep)
        if chosen.trigger_m:
            used, valid = after_trigger(used, valid, campaign, chosen.trigger_m)
        problem = Problem(used, valid, campaign, chosen, progress)
        sources = METHODS[method](problem)
        own_checksums = json.loads(sources.attrs.get("checksums", "{}"))
        sources = sources.assign_attrs(
            coherent.attrs,
            kind="patterns",
            method=method,
            flights=",".join(dict.fromkeys(used["flight"].values)),
            settings=chosen.model_dump_json(),
        )
        _report_poor_fits(sources, campaign)
        if "residual_db" in sources and sources["residual_db"].median() > _SUSPICIOUS_DB:
            progress("Looking for the cause of the misfit", 0.0)
            check_samples(campaign, samples)
        sources = _with_layout(_with_coverage(sources, problem), campaign)
        if budget := campaign.budget_at(samples.attrs["frequency_hz"]):
            sources["gain_factor"] = "port", gain_factors(budget, problem.ports, problem.probes, problem.wavenumber)

    files = campaign.probe_files
    files += enclosure.files if isinstance(enclosure, Mesh) else []
    files += [campaign.antenna.layout] if campaign.antenna.layout else []
    chains = {name: chain for name, chain in coherent.data_vars.items() if chain.dims == ("reference",)}
    sources = sources.assign(chains).assign(
        flagged=count_flags(coherent.sel(port=sources["port"].values)), samples_used=("port", valid.sum(0))
    )
    checksums = own_checksums | campaign.checksums(files)
    return record(sources, f"fitted sources by {method}", warnings=warnings, checksums=checksums)


def _report_poor_fits(sources: xr.Dataset, campaign: Campaign) -> None:
    residual_db = sources["residual_db"].values if "residual_db" in sources else np.zeros(0)
    if (poor := residual_db > _POOR_FIT_DB).any():
        warn(
            f"{campaign.path}: the currents do not explain port {', '.join(sources['port'].values[poor])} (residual "
            f"{residual_db.max():.1f} dB). Check the clocks, the phase reference, the frequency and the enclosure"
        )


def _with_coverage(sources: xr.Dataset, problem: Problem) -> xr.Dataset:
    campaign, enclosure = problem.campaign, problem.enclosure
    coverage = assess_coverage(
        problem.samples,
        problem.valid,
        problem.outline,
        problem.probes,
        ground=campaign.has_ground,
        normal=np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None,
    )
    coverage = replace(coverage, validity_deg=min(coverage.validity_deg, sources.attrs.get("window_limit_deg", 180)))
    if campaign.has_ground and coverage.boresight[2] < -0.5:
        raise campaign.error("the scan lies beneath the enclosure; check its centre_m and the site's height")
    if coverage.validity_deg < 5:
        warn(
            f"The scan barely reaches past the enclosure, so the far field is valid only "
            f"within {coverage.validity_deg:.1f} degrees of boresight"
        )
    if np.any(coverage.edge_level_db > _EDGE_LEVEL_DB):
        warn(
            f"The level at the scan's edge reaches {coverage.edge_level_db.max():.1f} dB of the "
            f"peak, where {_EDGE_LEVEL_DB:.0f} dB is the usual limit. Expect ripple towards the validity angle of "
            f"{coverage.validity_deg:.1f} degrees, and too high a directivity"
        )
    if coverage.polarisation_ratio < _ONE_POLARISATION:
        warn(
            "The probe saw only one polarisation, so the cross-polar pattern cannot be "
            "trusted. Add a flight with the probe turned by 90 degrees"
        )
    return sources.assign(edge_level_db=("port", coverage.edge_level_db, {"units": "dB"})).assign_attrs(
        boresight=coverage.boresight,
        validity_angle_deg=coverage.validity_deg,
        polarisation_ratio=coverage.polarisation_ratio,
    )


def _with_layout(sources: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    ports = sources["port"].values
    labels = np.full(len(ports), "")
    if path := campaign.antenna.layout:
        layout = read_layout(path)
        if absent := [port for port in ports if port not in layout["port"].values]:
            warn(f"{path}: port {', '.join(absent)} is not in the layout")
        layout = layout.reindex(port=ports, fill_value={"polarisation": "", "cluster": ""})
        positions, labels = layout["position_m"].values, layout["polarisation"].values
        placed = np.isfinite(positions[:, 0])
        enclosure = require_enclosure(campaign)
        if enclosure.shape in ("cylinder", "box"):
            # A port's position is often its foot, so only its place on the map is compared.
            at_mid_height = np.column_stack([positions[:, :2], np.full(len(ports), enclosure.centre_m[2])])
            if outside := list(ports[placed & ~enclosure.contains(at_mid_height)]):
                warn(f"{path}: port {', '.join(outside)} stands outside the enclosure of {campaign.path}")
        sources = sources.assign(port_position_m=(("port", "xyz"), positions, {"units": "m"}))
    return sources.assign_coords(co_polar_deg=("port", co_polar_angles(sources, labels), {"units": "degree"}))
