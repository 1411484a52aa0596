"""Far-field flights: element patterns, their review against simulation, and offsets."""

import json
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..elements.assessment import Assessment, assess, port_places
from ..elements.comparison import compare
from ..elements.measured import measured_patterns
from ..elements.placement import GROUPINGS, find_offsets
from ..elements.synoptic import cuts, flight_quality, port_figures
from ..metadata import about, record
from ..options.declaration import checked, shows_options
from ..options.transform import FlagOptions
from ..patterns.pairing import some_names
from ..reporting import Finding, Progress, UavlabError, collect_findings, no_progress, short_path, warn
from ..samples.flags import OUTLIERS, count_flags, flag_names
from .tones import Tones

_MOST_NOTES = 8


@shows_options
def element_patterns(
    campaign: CampaignLike,
    *,
    flights: str | Sequence[str] | None = None,
    component: str = "co",
    progress: Progress = no_progress,
    **options: Unpack[FlagOptions],
) -> xr.Dataset:
    """Each port's embedded pattern along far-field flights of any shape, at every frequency (Ciorba 2022, 3.2).

    The range, the probe's pattern and attitude, and the polarisation are taken out. Simulated patterns are not needed,
    but give the true polarisation and expose swapped ports.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flights
        Names, as a list or separated by commas. The default is all.
    component
        "co" is each antenna's own co-polar component. "theta" or "phi" gives that one in its place, wherever it holds
        a tenth of the power or more.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        By `sample` and `port`: `theta_deg` and `phi_deg` as seen from the port; the co-polar `level_db`; the
        complex `co`, its phase referred to the port's position; the `simulated` field; and with a budget the active
        element gain `gain_dbi`. NaN marks a bad sample, a crossed probe, or what the data cannot give, as `co` from
        power alone. `signal` and `probe_length` are what `beam_map` solves for both polarisations. By `port`: its
        `port_position_m` and `port_boresight`; its co-polar direction `co_polar_deg`, on the axes that
        `co_polar_basis` names; and the `orientation`, which says all that in words, and what it was taken from.

    Examples
    --------
    >>> uavlab.element_patterns("array4-faults", flights="raster_y")["level_db"].dims
    ('sample', 'port')
    """
    if component not in ("co", "theta", "phi"):
        raise UavlabError(f"the component is co, theta or phi, and not {component!r}")
    campaign, keep = load_campaign(campaign, progress=progress), checked(FlagOptions, options)["keep"]
    with collect_findings() as findings:
        assessments = _assess(campaign, flights, keep, progress, component)
        _warn_of_faults(assessments)
        patterns = xr.concat([measured_patterns(each, campaign) for each in assessments], "sample", join="outer")
        if patterns["level_db"].isnull().all():
            warn(
                "no_level",
                f"{short_path(campaign.path)}: no sample gives the {component} component of any port. Check the "
                "probe's axis and heading against the layout's polarisation",
                "poor",
            )
    places = port_places(assessments).drop_vars("port_cluster").set_coords("co_polar_deg")
    patterns = patterns.sel(port=places["port"].values).merge(places)
    progress("Done", 1.0)
    settings = {"keep": keep, "component": component}
    return _with_attributes(patterns, "element patterns", campaign, assessments, findings, **settings)


@shows_options
def review(
    campaign: CampaignLike,
    *,
    flights: str | Sequence[str] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[FlagOptions],
) -> xr.Dataset:
    """Compare every port with its simulated pattern, at every frequency, and find what is broken or misplaced.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flights
        Names, as a list or separated by commas. The default is all.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        By `port` and `frequency_hz`: `rms_db`, `relative_gain_db` against `gain_reference`, `fault`, `evidence`, and
        with a budget `gain_dbi` at boresight. By `point` and `port`: the measured and simulated cuts. By `flight`: the
        deviations of attitude. By `cluster`, where there is phase: the columns of `offsets`.

    Examples
    --------
    >>> faults = uavlab.review("clusters48", flights="cut_x_320MHz")["fault"]
    >>> bool((faults == "low_gain").any())
    True
    """
    campaign, keep = load_campaign(campaign, progress=progress), checked(FlagOptions, options)["keep"]
    _require_simulation(campaign)
    with collect_findings() as findings:
        assessments = _assess(campaign, flights, keep, progress)
        if not any(np.isfinite(each.rms_db[each.models.clusters != ""]).any() for each in assessments):
            causes = [note for each in assessments for note in each.comparison.notes.values()]
            cause = causes[0] if causes else "the probe is crossed with them all"
            raise campaign.error(f"no port can be reviewed: {cause}")
        _warn_of_faults(assessments, references_alone=True)
        places = port_places(assessments)
        ports = places["port"].values
        absent = {"fault": "", "evidence": "not recorded at this frequency"}
        figures = [port_figures(each, campaign).reindex(port=ports, fill_value=absent) for each in assessments]
        frequencies = xr.DataArray([each.frequency_hz for each in assessments], dims="frequency_hz")
        progress("Fitting offsets", 0.0)
        cluster_offsets = find_offsets(assessments, campaign, "cluster")
        result = xr.merge(
            [
                xr.concat(figures, frequencies).transpose("port", ...),
                xr.concat([cuts(each, campaign).reindex(port=ports) for each in assessments], "point"),
                xr.concat([flight_quality(each.samples) for each in assessments], "flight"),
                places,
                xr.Dataset() if cluster_offsets is None else cluster_offsets.drop_dims(["point", "trace"]),
            ],
            combine_attrs="no_conflicts",
        )
    progress("Done", 1.0)
    return _with_attributes(result, "review", campaign, assessments, findings, keep=keep)


@shows_options
def offsets(
    campaign: CampaignLike,
    *,
    by: str = "cluster",
    flights: str | Sequence[str] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[FlagOptions],
) -> xr.Dataset:
    """Actual minus nominal positions, from the phases at all frequencies.

    Clusters and elements are placed relative to the reference, which the attribute `relative_to` names.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    by
        What has moved: "cluster", "element" or "drone".
    flights
        Names, as a list or separated by commas. The default is all.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `dx_m`, `dy_m`, `dz_m`, their standard errors `sigma_x_m`, `sigma_y_m`, `sigma_z_m`, and a `note`. A component
        that the flights cannot see is NaN. `phase_deg` and `fitted_deg` show the fit along each track. The attribute
        `ambiguous` is 1 when an offset of the drone would explain the phases as well as offsets of the clusters.

    Examples
    --------
    >>> uavlab.offsets("clusters48", flights="cut_x_320MHz")["dx_m"].dims
    ('cluster',)
    """
    if by not in GROUPINGS:
        raise UavlabError(f"offsets are found by {', '.join(GROUPINGS)}, and not by {by!r}")
    campaign, keep = load_campaign(campaign, progress=progress), checked(FlagOptions, options)["keep"]
    _require_simulation(campaign)
    with collect_findings() as findings:
        assessments = _assess(campaign, flights, keep, progress)
        if all(each.drifts is None for each in assessments):
            raise campaign.error("the recordings hold power alone, and offsets need their phase")
        _warn_of_faults(assessments)
        progress("Fitting offsets", 0.0)
        result = find_offsets(assessments, campaign, by)
    if result is None:
        raise campaign.error("offsets need two sound ports with simulated patterns, on a flight across the sky")
    progress("Done", 1.0)
    return _with_attributes(result, "offsets", campaign, assessments, findings, by=by, keep=keep)


def _require_simulation(campaign: Campaign) -> None:
    if campaign.antenna.simulated is None:
        raise campaign.error("antenna.simulated: missing; this job compares each port with its simulated pattern")


def _assess(
    campaign: Campaign,
    flights: str | Sequence[str] | None,
    keep: Sequence[str],
    progress: Progress,
    component: str = "co",
) -> list[Assessment]:
    assessments, chosen = [], Tones.of(campaign, flights)
    for tone in map(chosen.at, chosen.frequencies_hz[::-1]):
        progress("Reading the flights", 0.0)
        comparison = compare(tone.samples(), tone.campaign, keep, progress, component)
        assessments.append(assess(comparison, campaign, keep))
    notes = list(dict.fromkeys(note for each in assessments for note in each.comparison.notes.values()))
    for note in notes[:_MOST_NOTES]:
        warn("layout_mismatch", note)
    if len(notes) > _MOST_NOTES:
        warn(
            "layout_mismatch",
            f"There are {len(notes) - _MOST_NOTES} more such problems with the layout or the simulated patterns",
        )
    doubted: dict[str, dict[str, None]] = {}
    for each in assessments:
        for port, orientation in zip(each.ports, each.comparison.models.orientations, strict=True):
            if orientation and orientation.doubt:
                doubted.setdefault(orientation.doubt, {})[port] = None
    for doubt, ports in doubted.items():
        warn("polarisation", f"Port {some_names(list(ports))}: {doubt}")
    return assessments


def _warn_of_faults(assessments: list[Assessment], *, references_alone: bool = False) -> None:
    """One warning for each faulty reference, and unless `references_alone` one for each kind of fault."""
    found: dict[str, dict[str, str]] = {}
    for finding in (finding for each in assessments for finding in each.findings):
        found.setdefault(finding.kind, {}).setdefault(finding.port, finding.evidence)
    for kind, ports in found.items():
        if kind == "faulty_reference":
            for port, evidence in ports.items():
                warn("element_fault", f"Port {port}: {evidence}")
        elif not references_alone:
            warn(
                "element_fault", f"Fault {kind.replace('_', ' ')} at {', '.join(ports)}. The review gives the evidence"
            )


def _with_attributes(
    result: xr.Dataset,
    kind: str,
    campaign: Campaign,
    assessments: list[Assessment],
    findings: list[Finding],
    **settings: object,
) -> xr.Dataset:
    inputs = [about(each.samples) for each in assessments]
    patterns = {path: None for each in assessments for path in each.models.pattern_files if path}
    checksums = {name: digest for each in inputs for name, digest in each.checksums.items()}
    checksums |= campaign.checksums([*filter(None, [campaign.antenna.layout]), *patterns, *campaign.probe_files])
    if "port" in result.dims:
        counts = [count_flags(each.flagged_samples).reindex(port=result["port"], fill_value=0) for each in assessments]
        found = xr.concat(counts, "frequency").sum("frequency").sel(reason=flag_names(OUTLIERS))
        result = result.assign(flagged=found)
    result = result.assign_attrs(
        kind=kind,
        campaign=inputs[0].campaign,
        origin=inputs[0].origin,
        frequencies_hz=[each.frequency_hz for each in inputs],
        settings=json.dumps(settings),
        history="\n".join(line for each in inputs for line in each.history),
    )
    return record(result, f"made the {kind}", findings=findings, checksums=checksums)
