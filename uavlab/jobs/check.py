"""Read all of a campaign, and look for the mistakes that would spoil its results in silence."""

from collections.abc import Sequence

import xarray as xr

from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..formats.assumptions import Assumptions, collect_assumptions
from ..formats.layout import read_layout
from ..metadata import about, record
from ..methods.flight_checks import REACH_S, check_flight
from ..reporting import Progress, UavlabError, collect_findings, no_progress, short_path, warn
from ..samples.dataset import align_flights, probes_of
from ..samples.phase import remove_drift
from ..sources.selection import require_outside


def check(
    campaign: CampaignLike,
    *,
    flights: str | Sequence[str] | None = None,
    reach_s: float = REACH_S,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Read every file of a campaign, and test each flight's clocks, phase convention and heights on its data.

    Each finding is a warning that gives the line to put into the campaign file. A file that cannot be used is an error.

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
        By `flight`, the values that the data suggest for its keys `clock_offset_s`, `conjugate` and
        `height_offset_m`, with `clock_uncertainty_s`; the offset is NaN where the flight cannot tell, and
        `clock_note` then says why. `sign_note` says if both signs of the phase fit alike. By `tried_s` too, the
        `agreement` between passes with that much more than the `stated_offset_s`.
        Also `samples`, `usable_share`, and the units, frame and clock `assumed` of each file.

    Examples
    --------
    >>> checked = uavlab.check("array4-faults", flights="raster_y", reach_s=2)
    >>> bool(checked["conjugate"].item())
    False
    """
    campaign = load_campaign(campaign)
    if not 1 <= reach_s <= 3600:
        raise UavlabError(f"bad setting: reach_s is {reach_s:g}, which is not between 1 and 3600")
    chosen = campaign.select_flights(flights) if campaign.flights or flights else []
    with collect_findings() as findings:
        rows = []
        for done, flight in enumerate(chosen):
            progress(f"Checking {flight.name}", done / len(chosen))
            with collect_assumptions() as assumed:
                samples = align_flights(campaign, [flight])
            with collect_findings() as of_flight:
                found = check_flight(campaign, flight, samples, reach_s)
            rows.append(found.assign(assumed=_as_lines(assumed)))
            _read_the_rest(campaign, samples, is_aligned=not of_flight)
        if campaign.antenna.enclosure:
            campaign.antenna.enclosure.area_m2()
        elif not campaign.antenna.simulated:
            warn(
                "campaign_incomplete",
                f"{campaign.path}: a transform needs antenna.enclosure, and a review "
                "antenna.simulated; there is neither",
            )
    progress("Done", 1.0)
    result = xr.concat(rows, "flight", join="outer") if rows else xr.Dataset()
    frequencies = sorted({campaign.frequency_of(flight) for flight in chosen} or {campaign.frequency_hz or 0.0})
    labels = {
        "kind": "check",
        "campaign": campaign.title,
        "origin": campaign.stated_origin,
        "frequencies_hz": frequencies,
    }
    return record(
        result.assign_attrs(labels), "checked", findings=findings, checksums=campaign.checksums([campaign.path])
    )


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
    if is_aligned and campaign.references and about(samples).phase == "drifting":
        remove_drift(samples, campaign)
    if antenna.layout:
        listed = {*read_layout(antenna.layout)["port"].values, *(each.port for each in campaign.references)}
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
