"""Keep a flight or fly it again: the faults that would spoil its results in silence."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from ..band import each_tone
from ..campaign.schema import Campaign, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.assumptions import Assumptions, collect_assumptions
from ..metadata import about, record
from ..methods.flight_checks import REACH_S, check_flight
from ..reporting import Finding, Progress, UavlabError, collect_findings, issue, no_progress, short_path, silenced, warn
from ..samples.dataset import align_flights, probes_of
from ..samples.flags import usable
from ..samples.phase import remove_drift
from ..screening.gaps import gap_findings, is_cut
from ..screening.mending import screened
from ..self_calibration.calibration import with_later_clocks, with_level_spikes
from ..self_calibration.report import outlier_statements
from ..sources.selection import require_outside
from .self_calibration import issue_new

_OF_THE_WHOLE_FLIGHT = {
    "port_dead": "mending port",
    "saturation": "lowering the gain of port",
    "no_signal": "checking the transmitter and the receivers",
    "no_rtk_fix": "getting an RTK fix",
    "reference_weak": "turning the reference to the probe's polarisation",
}
"""The faults that no later work can mend, and what to do about each first. The last two count if they are poor."""
_RETIMED_S = 0.5
"""With a clock that is further off, the other checks would blame its effects on something else."""
_UNFIXED_SHARE = 0.25
"""Of a flight whose phase is used. Self-calibration bridges shorter episodes without an RTK fix."""


def check(
    campaign: CampaignLike,
    *,
    flights: str | Sequence[str] | None = None,
    reach_s: float = REACH_S,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Say of each flight whether to keep it or to fly it again, and find the mistakes in the campaign file.

    It looks at every port, the references, the fix, the holes in the scan, the wiring, the clocks, the phase convention
    and the heights. Each finding is a warning that says what to do. A file that cannot be used is an error.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flights
        Names, as a list or separated by commas. The default is all.
    reach_s
        How far either way a clock offset is looked for, in seconds.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        By `flight`, the `decision`, "keep" or "fly again", and in `advice` what to fly. `findings` lists the reasons.
        Also the values that the data suggest for its keys `clock_offset_s`, `conjugate` and
        `height_offset_m`, with `clock_uncertainty_s`; the offset is NaN where the flight cannot tell, and
        `clock_note` then says why. `sign_note` says if both signs of the phase fit alike. By `tried_s` too, the
        `agreement` between passes with that much more than the `stated_offset_s`.
        Also `samples`, `usable_share`, and the units, frame and clock `assumed` of each file.

    Examples
    --------
    >>> checked = uavlab.check("array4-faults", flights="raster_y", reach_s=2)
    >>> checked["advice"].item()
    'Fly all of it again, after lowering the gain of port e02'
    """
    campaign = load_campaign(campaign)
    if not 1 <= reach_s <= 3600:
        raise UavlabError(f"bad setting: reach_s is {reach_s:g}, which is not between 1 and 3600")
    chosen = campaign.select_flights(flights) if campaign.flights or flights else []
    with collect_findings() as findings:
        rows, timed = [], campaign.for_one_job()
        tracks: dict[float, dict[str, xr.Dataset]] = {}
        for done, flight in enumerate(chosen):
            progress(f"Checking {flight.name}", done / len(chosen))
            with collect_findings() as of_flight:
                row, samples, timed = _check_tones(timed, flight, reach_s)
            for index in range(len(findings) - len(of_flight), len(findings)):
                findings[index] = replace(findings[index], flight=flight.name)
            if _lacks_fix(samples):
                findings[:] = [_graver(each, "no_rtk_fix", flight.name) for each in findings]
            rows.append(row)
            tracks.setdefault(about(samples).frequency_hz, {})[flight.name] = samples.drop_vars("value")
        for frequency_hz, at_one_frequency in tracks.items():
            for finding in gap_findings(at_one_frequency, timed.at_frequency(frequency_hz)):
                issue(finding)
        if campaign.antenna.enclosure:
            campaign.antenna.enclosure.area_m2()
        elif not campaign.antenna.simulated:
            warn(
                "campaign_incomplete",
                "A transform needs antenna.enclosure, and a review antenna.simulated; the campaign has neither",
            )
    progress("Done", 1.0)
    rows = [row.assign(_decision(row["flight"].item(), findings)) for row in rows]
    result = xr.concat(rows, "flight", join="outer") if rows else xr.Dataset()
    labels = {
        "kind": "check",
        "campaign": campaign.title,
        "origin": campaign.stated_origin,
        "frequencies_hz": campaign.frequencies_hz(flights),
    }
    return record(
        result.assign_attrs(labels), "checked", findings=findings, checksums=campaign.checksums([campaign.path])
    )


def _check_tones(campaign: Campaign, flight: Flight, reach_s: float) -> tuple[xr.Dataset, xr.Dataset, Campaign]:
    """The flight's row, and its highest tone's screened samples under a campaign whose clock for it is about right.

    That tone shows the clock, the height and the holes best. The others are screened for faults of their own.
    """
    *lower_hz, highest_hz = campaign.tones_of(flight)
    row, highest, is_aligned = xr.Dataset(), xr.Dataset(), True

    def check_tone(frequency_hz: float) -> None:
        nonlocal campaign, row, highest, is_aligned
        faults: list[Finding] = []
        with collect_assumptions() as assumed:
            recorded, samples = _read(own := campaign.at_frequency(frequency_hz), flight.name)
        if frequency_hz == highest_hz:
            row, faults = check_flight(own, own.select_flights([flight.name])[0], samples, reach_s)
            if abs(delay_s := row["clock_offset_s"].item() - flight.clock_offset_s) > _RETIMED_S:
                campaign = with_later_clocks(campaign, {flight.name: delay_s})
                with silenced():
                    recorded, samples = _read(own := campaign.at_frequency(frequency_hz), flight.name)
            row, highest, is_aligned = row.assign(assumed=_as_lines(assumed)), samples, not faults
        issue_new(samples, recorded)
        for finding in [*faults, *outlier_statements(flight.name, samples["flags"].values)]:
            if isinstance(finding, Finding):
                issue(finding)
        _read_the_rest(own, samples, is_aligned=is_aligned)

    if lower_hz:
        each_tone(check_tone, [highest_hz, *lower_hz])
    else:
        check_tone(highest_hz)
    return row, highest, campaign


def _read(campaign: Campaign, flight: str) -> tuple[xr.Dataset, xr.Dataset]:
    """A flight's samples as they were recorded, and screened."""
    recorded = align_flights(campaign, campaign.select_flights([flight]))
    return recorded, with_level_spikes(screened(recorded, campaign))


def _lacks_fix(samples: xr.Dataset) -> bool:
    """Whether the log's stated accuracy is often too poor for a near-field scan's phase."""
    rows = usable(samples).any(1)
    if not (rows.any() and about(samples).has_phase) or is_cut(samples["position_m"].values[rows], samples):
        return False
    is_rough = samples["position_accuracy_m"].values[rows].max(1) > about(samples).wavelength_m / 10
    return bool(is_rough.mean() > _UNFIXED_SHARE)


def _graver(finding: Finding, code: str, flight: str) -> Finding:
    return replace(finding, severity="poor") if (finding.code, finding.flight) == (code, flight) else finding


def _decision(flight: str, findings: list[Finding]) -> dict[str, str]:
    own, remedies = [each for each in findings if each.flight == flight], []
    for code, remedy in _OF_THE_WHOLE_FLIGHT.items():
        if grave := [each for each in own if each.code == code and (each.port or each.severity == "poor")]:
            remedies.append(f"{remedy} {', '.join(dict.fromkeys(each.port for each in grave))}".strip())
    if remedies:
        return {"decision": "fly again", "advice": f"Fly all of it again, after {' and '.join(remedies)}"}
    if gaps := [each.text for each in own if each.code == "scan_gap"]:
        return {"decision": "fly again", "advice": gaps[0]}
    needs_edit = any(each.severity != "note" for each in own)
    return {"decision": "keep", "advice": "What was found needs no new flight" if needs_edit else ""}


def _as_lines(assumed: Assumptions) -> str:
    return "\n".join(
        f"{path.name}, {topic}: {text}" for path, notes in assumed.items() for topic, text in notes.items()
    )


def _read_the_rest(campaign: Campaign, samples: xr.Dataset, *, is_aligned: bool) -> None:
    """The probes, the references and the simulation, as far as a later job would read them for this flight."""
    antenna, frequency_hz = campaign.antenna, about(samples).frequency_hz
    probes_of(samples, campaign)
    for reference in campaign.references:
        campaign.read_pattern(reference.pattern, frequency_hz)
    if is_aligned and antenna.enclosure:
        require_outside(samples, campaign, ())
    dead = {each.port for each in about(samples).findings if each.code == "port_dead"}
    are_working = campaign.references and not dead & {each.port for each in campaign.references}
    if is_aligned and are_working and about(samples).phase == "drifting":
        remove_drift(samples, campaign)
    if antenna.layout:
        listed = {*campaign.read_layout()["port"].values, *(each.port for each in campaign.references)}
        if absent := [port for port in samples["port"].values if port not in listed]:
            warn("layout_mismatch", f"{short_path(antenna.layout)}: port {', '.join(absent)} is not in the layout")
    references = {each.port for each in campaign.references}
    simulated = (campaign.simulated_file(port) for port in samples["port"].values if port not in references)
    if paths := list(filter(None, simulated)):
        if lacking := [path for path in paths if not path.is_file()]:
            warn(
                "campaign_incomplete",
                f"{short_path(lacking[0])}: the simulated pattern does not exist ({len(lacking)} of {len(paths)} are "
                "missing)",
            )
        else:
            campaign.read_pattern(paths[0], frequency_hz)
