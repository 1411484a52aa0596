"""How far a flight has covered its scan."""

import numpy as np
import xarray as xr

from ..autopilot.telemetry import is_simulated
from ..campaign.schema import Campaign, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table
from ..levels import decibels
from ..metadata import about, record
from ..reporting import Finding, UavlabError, issue, short_path
from ..samples.flags import Flag, is_flagged, usable
from ..samples.gaps import holes_between, missed_on_route
from ..samples.poses import pose_log, poses_of_rows
from .samples import read_samples


def scan_coverage(campaign: CampaignLike, flight: str, *, reach_m: float | None = None) -> xr.Dataset:
    """One flight's track, levels and gaps. Its files may still be growing.

    A gap is a point of the flight's `plan` that the drone has passed without leaving a usable sample within
    `reach_m`, which is half a wavelength by default. Without a plan it is such a point between the passes.
    While the flight has a pose log and no recording, as in a rehearsal, the track is given with no levels.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flight
        The name of one of its flights.
    reach_m
        How far from itself a sample covers the route, in metres. Half a wavelength by default.

    Returns
    -------
    xarray.Dataset
        By `sample`, `time_s` from the start, `position_m` and each port's `level_db`, which of several probes is
        the first's. By `waypoint`, `planned_m`. By `gap`, `gap_m` and the time `gap_since_s` from which it is one.

    Examples
    --------
    >>> flight = uavlab.load_campaign("array4-faults").flights[0].name
    >>> coverage = uavlab.scan_coverage("array4-faults", flight, reach_m=1)
    >>> coverage.sizes["gap"]
    0
    """
    campaign = load_campaign(campaign)
    (chosen,) = campaign.select_flights([flight])
    is_unrecorded = chosen.rf is not None and not chosen.rf.exists()
    samples = _track_alone(campaign, chosen) if is_unrecorded else read_samples(campaign, [flight])
    reach_m = about(samples).wavelength_m / 2 if reach_m is None else reach_m
    if not 1e-5 < reach_m < np.inf:
        raise UavlabError("bad setting: reach_m must be positive")
    probes = samples["probe"].values
    samples = samples.isel(sample=(probes == probes[0]) & np.isfinite(samples["position_m"].values[:, 0]))
    times_s, positions = samples["time_s"].values, samples["position_m"].values
    times_s = times_s - times_s[0] if np.isfinite(times_s).all() else np.arange(len(times_s), dtype=float)
    route = read_table(chosen.plan, LOCAL).numbers(LOCAL) if chosen.plan else np.zeros((0, 3))
    # A plan's corners are flown as turns, so there they count as covered.
    good = usable(samples, ["turn", "takeoff", "landing"] if chosen.plan else ()).any(1)
    is_turn = is_flagged(samples["flags"].values[:, 0], Flag.TURN)
    gaps, since_s = np.zeros((0, 3)), np.zeros(0)
    if good.any():
        heard = positions[good], times_s[good], reach_m
        gaps, since_s = missed_on_route(route, is_turn[good], *heard) if chosen.plan else holes_between(*heard)
    coverage = xr.Dataset(
        {
            "position_m": samples["position_m"].variable,
            "level_db": (("sample", "port"), decibels(samples["value"].values), {"units": "dB"}),
            "planned_m": (("waypoint", "xyz"), route, {"units": "m"}),
            "gap_m": (("gap", "xyz"), gaps, {"units": "m"}),
            "gap_since_s": ("gap", since_s, {"units": "s"}),
        },
        {"port": samples["port"].values, "time_s": ("sample", times_s)},
        samples.attrs | {"kind": "coverage", "flight": flight, "reach_m": reach_m},
    )
    if chosen.pose and is_simulated(chosen.pose):
        coverage = coverage.assign_attrs(origin="simulated")
    return record(coverage, "looked for gaps", checksums=campaign.checksums([chosen.plan] if chosen.plan else []))


def _track_alone(campaign: Campaign, flight: Flight) -> xr.Dataset:
    """A flight's pose log in the form of its samples, with no values."""
    assert flight.rf
    log = pose_log(flight)
    poses, times_s = poses_of_rows(log, campaign, flight, timed=True), log.require_positions(flight.position).times_s
    probe = next(each for each in campaign.probes if flight.channels[0].probe in (None, each.name))
    centres = poses.positions_m + poses.attitudes.apply(np.array(probe.lever_arm_m))
    ports = list(dict.fromkeys(channel.port for channel in flight.channels))
    track = xr.Dataset(
        {
            "value": (("sample", "port"), np.full((len(times_s), len(ports)), np.nan)),
            "flags": (("sample", "port"), np.tile(poses.motion[:, None], len(ports))),
            "position_m": (("sample", "xyz"), centres, {"units": "m"}),
        },
        {"port": ports, "time_s": ("sample", times_s), "probe": ("sample", np.full(len(times_s), probe.name))},
        {"campaign": campaign.title, "origin": campaign.stated_origin, "frequency_hz": campaign.frequency_of(flight)},
    )
    text = f"{short_path(flight.rf)}: the file does not exist, so this is the track alone, with the log's gaps"
    issue(caveat := Finding("no_recording", "caution", text, flight.name))
    return record(track.isel(sample=poses.known), f"read the log of {flight.name}", findings=[caveat])
