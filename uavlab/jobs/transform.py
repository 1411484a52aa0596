"""The main job: from a campaign to every port's far field."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..formats.directions import read_directions
from ..methods.inverse_source import fit_currents
from ..methods.model import fit_model
from ..methods.phaseless import fit_amplitudes
from ..methods.plane_wave import transform_directly
from ..methods.problem import Problem
from ..methods.settings import Settings
from ..methods.trust import report_poor_fits, with_coverage, with_layout
from ..patterns.array import calibration
from ..patterns.far_field import far_field, far_field_grid
from ..patterns.gain import gain_factors
from ..provenance import record
from ..reporting import Progress, UavlabError, collect_warnings, no_progress, warn
from ..samples.checks import check_samples
from ..samples.dataset import names_in
from ..samples.flags import count_flags, parse_kept
from ..self_calibration.report import FLIGHT
from ..sources.selection import after_trigger, require_enclosure, require_outside, select
from .samples import read_samples, reconstruct_phase
from .self_calibration import corrected_samples, taken_as_given

METHODS = {
    "inverse-source": fit_currents,
    "plane-wave": transform_directly,
    "model": fit_model,
    "phaseless": fit_amplitudes,
}

_SUSPICIOUS_DB = -20.0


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
    self_calibration : bool
        Find and correct the errors of clock, pose and level first, as `self_calibrate` does. True by default.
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
    require_enclosure(campaign)
    progress("Reading the flights", 0.0)
    is_own = samples is None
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
        if not chosen.self_calibration:
            coherent = samples if method == "phaseless" else reconstruct_phase(campaign, samples)
            coherent = taken_as_given(campaign, coherent, "it was switched off")
        elif method == "phaseless":  # the phase that this method drops must not shape its result
            coherent = corrected_samples(campaign, samples.assign_attrs(phase="none"), chosen.keep, progress)
            coherent = coherent.assign_attrs(phase=samples.attrs["phase"])
        else:
            coherent = corrected_samples(campaign, samples, chosen.keep, progress, may_read_again=is_own)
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
            flights=",".join(names_in(used["flight"].values)),
            settings=chosen.model_dump_json(),
        )
        report_poor_fits(sources, campaign)
        if "residual_db" in sources and sources["residual_db"].median() > _SUSPICIOUS_DB:
            progress("Looking for the cause of the misfit", 0.0)
            check_samples(campaign, samples)
        sources = with_layout(with_coverage(sources, problem), campaign)
        if budget := campaign.budget_at(samples.attrs["frequency_hz"]):
            sources["gain_factor"] = "port", gain_factors(budget, problem.ports, problem.probes, problem.wavenumber)

    files = [*campaign.probe_files, *campaign.mesh_files, *filter(None, [campaign.antenna.layout])]
    findings = coherent.drop_dims("sample").assign(flagged=count_flags(coherent)).sel(port=sources["port"].values)
    findings = findings.rename({FLIGHT: "flight"}) if FLIGHT in findings.dims else findings
    sources = sources.assign(findings.data_vars).assign(samples_used=("port", valid.sum(0)))
    checksums = own_checksums | campaign.checksums(files)
    return record(sources, f"fitted sources by {method}", warnings=warnings, checksums=checksums)
