"""The main job: from a campaign to every port's far field."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..catalog import CampaignLike
from ..formats.directions import read_directions
from ..formats.name_lists import join_names
from ..metadata import about, record, with_findings
from ..methods.flight_checks import check_flights
from ..methods.problem import Method, Problem
from ..methods.registry import METHODS, require_applicable, require_method
from ..methods.trust import checked_fit, with_coverage, with_layout
from ..options.declaration import checked, shows_options
from ..options.transform import TransformOptions
from ..patterns.calibration import calibration
from ..patterns.far_field import far_field, far_field_grid
from ..patterns.gain import gain_factors
from ..reporting import Progress, UavlabError, collect_findings, issue, no_progress, silenced, warn
from ..samples.dataset import by_flight, names_in
from ..samples.flags import count_flags, parse_kept
from ..screening.gaps import gap_findings
from ..screening.mending import screened
from ..self_calibration.calibration import coherent_as_logged
from ..self_calibration.fitted import FLIGHT
from ..sources.near_field import kept_samples
from ..sources.selection import after_trigger, require_enclosure, require_outside, select
from ..uncertainty.estimate import with_error_bars
from .forecast import announce_transform
from .self_calibration import corrected_samples, issue_new, taken_as_given
from .shared_poses import Leads, fit_poses
from .tones import Tone, Tones


@shows_options
def transform(
    campaign: CampaignLike,
    *,
    flights: str | Sequence[str] | None = None,
    frequency_hz: float | None = None,
    directions: str | os.PathLike[str] | ArrayLike | None = None,
    step_deg: float | None = None,
    samples: xr.Dataset | None = None,
    progress: Progress = no_progress,
    **options: Unpack[TransformOptions],
) -> xr.Dataset:
    """Transform a campaign's near-field samples into each port's far field.

    The default method finds currents on the enclosure that explain the samples, and radiates them
    (Ciorba 2022, 4.4 and B.5).

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flights
        Names, as a list or separated by commas. The default is all.
    frequency_hz
        One of the campaign's frequencies. By default the result has all, along a first dimension `frequency_hz`.
    directions
        A CSV file with `theta_deg,phi_deg`, or rows of the two in degrees. The default is a grid.
    step_deg
        The grid's step in degrees. The default resolves the antenna's lobes.
    samples
        From `read_samples`, `reconstruct_phase` or `self_calibrate`, in place of `flights`: for weights or flags of
        your own.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `e_theta` and `e_phi` in volts by port, with the currents, the `calibration` at boresight, the corrections and
        the measures of trust. Ports keep their relative receiver gain and phase. With `uncertainty` it also holds
        `e_theta_sigma` and `e_phi_sigma`, and what `error_budget` and the other figures' error bars need.

    Examples
    --------
    >>> result = uavlab.transform("array4-faults", directions=[[0, 0], [10, 90]], self_calibration=False)
    >>> result["e_theta"].dims
    ('port', 'direction')
    """
    chosen = Tones.of(campaign, flights, frequency_hz, samples)
    files = [Path(directions)] if isinstance(directions, str | os.PathLike) else []
    angles = angles_of(directions)
    leads = shared_fit(chosen, options, progress)

    def patterns_of(tone: Tone) -> xr.Dataset:
        nonlocal step_deg
        result = transform_tone(tone, options, leads, angles, step_deg)
        if angles is None:  # the highest tone comes first, and its grid serves all
            step_deg = float(result["phi_deg"][1])
        return result.assign_attrs(checksums=json.dumps(about(result).checksums | tone.campaign.checksums(files)))

    result = chosen.map(patterns_of, progress)
    progress("Done", 1.0)
    return result


def angles_of(directions: str | os.PathLike[str] | ArrayLike | None) -> np.ndarray | None:
    """Rows of theta and phi, from a file or as they are given."""
    if directions is None:
        return None
    is_file = isinstance(directions, str | os.PathLike)
    angles = read_directions(Path(str(directions))) if is_file else np.asarray(directions, float)
    if angles.ndim != 2 or angles.shape[1] != 2 or not len(angles):
        raise UavlabError("directions must be a CSV file, or rows of theta_deg and phi_deg")
    return angles


def shared_fit(chosen: Tones, options: TransformOptions, progress: Progress) -> Leads:
    """What a band's transforms share. What would stop one of them is refused first."""
    options = checked(TransformOptions, options)
    require_method(options["method"])
    parse_kept(options["keep"])
    require_enclosure(chosen.campaign)
    if len(chosen.frequencies_hz) < 2:
        return {}
    with silenced():
        for tone in map(chosen.at, chosen.frequencies_hz):
            for path in [*tone.campaign.probe_files, *(each.pattern for each in tone.campaign.references)]:
                tone.campaign.read_pattern(path, tone.frequency_hz)
    needs_phase = options["method"] is None or METHODS[options["method"]].needs_phase
    return fit_poses(chosen, options["keep"], progress) if options["self_calibration"] and needs_phase else {}


def transform_tone(
    tone: Tone, options: TransformOptions, leads: Leads, angles: np.ndarray | None, step_deg: float | None
) -> xr.Dataset:
    """One tone's result, with its far field at some `angles` or else on a grid."""
    with collect_findings() as findings:
        sources = fit_sources(tone, options, leads, None if angles is None else len(angles), step_deg)
        tone.progress("Radiating", 0.0)
        pattern = far_field_grid(sources, step_deg) if angles is None else far_field(sources, *angles.T)
        if angles is not None and (beyond := int((~pattern["valid"]).sum())):
            warn(
                "beyond_validity",
                f"{beyond:,} of the {len(angles):,} directions lie beyond the validity angle of "
                f"{about(sources).validity_angle_deg:.1f} degrees, where the pattern is an extrapolation",
                "note",
            )
        result = sources.assign(pattern.data_vars).assign(calibration(sources).reset_coords().data_vars)
    return record(result, "radiated the far field", findings=findings)


def fit_sources(
    tone: Tone, options: TransformOptions, leads: Leads, directions: int | None = 0, step_deg: float | None = None
) -> xr.Dataset:
    """A result up to its sources and its measures of trust, without a far field.

    The time that it announces includes the far field that is to follow: in so many `directions`, or else on a grid.
    """
    campaign, progress, options = tone.campaign, tone.progress, checked(TransformOptions, options)
    require_enclosure(campaign)
    progress("Reading the flights", 0.0)
    is_own, samples = tone.given is None, tone.samples()
    name = options["method"] or ("inverse-source" if about(samples).has_phase else "phaseless")
    require_applicable(name, options)
    method = METHODS[name]
    if method.needs_phase and not about(samples).has_phase:
        raise campaign.error(
            f"the recordings hold power alone, and the {name} method needs their phase. Use the method phaseless"
        )
    try:
        require_outside(samples, campaign, options["keep"])
        announce_transform(campaign, samples, options, directions, step_deg)
        coherent = prepared_samples(tone, samples, method, options, leads)
    except UavlabError:
        check_flights(campaign, screened(samples, campaign))  # a wrong clock or datum may be behind it
        raise

    with collect_findings() as findings:
        for finding in gap_findings(by_flight(coherent), campaign, reads_files=is_own):
            issue(finding)
        coherent = with_findings(coherent, [*about(coherent).findings, *findings])
        used, valid = select(coherent, campaign, options["keep"])
        if options["trigger_m"]:
            used, valid = after_trigger(used, valid, campaign, options["trigger_m"])
        problem = Problem(used, valid, campaign, options, progress)
        sources = checked_fit(method, problem, samples)
        own_checksums = about(sources).checksums
        sources = sources.assign_attrs(
            coherent.attrs,
            kind="patterns",
            method=name,
            flights=join_names(names_in(used["flight"].values)),
            settings=json.dumps(options),
        )
        sources = with_layout(with_coverage(sources, problem), campaign)
        if options["uncertainty"]:
            sources = with_error_bars(sources, problem, coherent, uses_phase=method.needs_phase)
            sources = sources.assign(kept_samples(used, valid).data_vars)
        if budget := campaign.budget_at(about(samples).frequency_hz):
            sources["gain_factor"] = "port", gain_factors(budget, problem.ports, problem.probes, problem.wavenumber)

    files = [*campaign.probe_files, *campaign.mesh_files, *filter(None, [campaign.antenna.layout])]
    tables = coherent.drop_dims(["sample", "draw"], errors="ignore").assign(flagged=count_flags(coherent))
    tables = tables.sel(port=sources["port"].values)
    tables = tables.rename({FLIGHT: "flight"}) if FLIGHT in tables.dims else tables
    sources = sources.assign(tables.data_vars).assign(samples_used=("port", valid.sum(0)))
    checksums = own_checksums | campaign.checksums(files)
    return record(sources, f"fitted sources by {name}", findings=findings, checksums=checksums)


def prepared_samples(
    tone: Tone, samples: xr.Dataset, method: Method, options: TransformOptions, leads: Leads
) -> xr.Dataset:
    """The samples as the method needs them: coherent if it uses their phase, and self-calibrated if that is on."""
    campaign = tone.campaign
    tone.progress("Reconstructing the phase", 0.0)
    if not options["self_calibration"]:
        recorded, samples = samples, screened(samples, campaign, mends_clocks=False)
        issue_new(samples, recorded)
        coherent = coherent_as_logged(samples, campaign, options["keep"]) if method.needs_phase else samples
        return taken_as_given(campaign, coherent, "it was switched off")
    if method.needs_phase:
        return corrected_samples(tone, samples, options["keep"], leads)
    # The phase that this method drops must not shape its result.
    flagged = corrected_samples(tone, samples.assign_attrs(phase="none"), options["keep"], {})
    return flagged.assign_attrs(phase=about(samples).phase)
