"""How far a flight has covered its scan."""

import numpy as np
import xarray as xr

from ..autopilot.telemetry import is_simulated
from ..campaign.schema import Campaign, Flight
from ..catalog import CampaignLike, load_campaign
from ..levels import decibels
from ..metadata import record
from ..reporting import Finding, UavlabError, issue, short_path
from ..samples.poses import pose_log, poses_of_rows
from ..screening.gaps import gap_finding, gaps_of
from ..screening.mending import without_lost_values
from .samples import read_samples


def scan_coverage(campaign: CampaignLike, flight: str, *, reach_m: float | None = None) -> xr.Dataset:
    """One flight's track, levels and gaps. Its files may still be growing. Of several tones, it is the highest.

    A gap is a point that the drone has passed, as its log says, without leaving a usable sample within `reach_m`: of
    the flight's `plan`, or else of the logged track or between its passes. Zeros and noise are no usable samples.
    While the flight has a pose log and no recording, as in a rehearsal, the track is given with no levels.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    flight
        The name of one of its flights.
    reach_m
        How far from itself a sample covers the route, in metres. By default half a wavelength, and for a far-field
        cut two degrees as seen from the antenna.

    Returns
    -------
    xarray.Dataset
        By `sample`, `time_s` from the start, `position_m` and each port's `level_db`, which of several probes is
        the first's. By `waypoint`, `planned_m`. By `gap`, `gap_m` and the time `gap_since_s` from which it is one.
        Its `findings` are those of `check` on the ports and the gaps.

    Examples
    --------
    >>> flight = uavlab.load_campaign("array4-faults").flights[0].name
    >>> coverage = uavlab.scan_coverage("array4-faults", flight, reach_m=1)
    >>> coverage.sizes["gap"]
    0
    """
    campaign = load_campaign(campaign)
    campaign = campaign.at_frequency(campaign.frequencies_hz([flight])[-1]).for_one_job()
    (chosen,) = campaign.select_flights([flight])
    is_unrecorded = chosen.rf is not None and not chosen.rf.exists()
    samples = _track_alone(campaign, chosen) if is_unrecorded else read_samples(campaign, [flight])
    if reach_m is not None and not 1e-5 < reach_m < np.inf:
        raise UavlabError("bad setting: reach_m must be positive")
    heard, findings = (samples, []) if is_unrecorded else without_lost_values(samples, campaign)
    gaps = gaps_of(heard, campaign, chosen, reach_m, is_over=False)
    findings += filter(None, [gap_finding(flight, gaps.points_m[gaps.is_certain], gaps)])

    probes = samples["probe"].values
    samples = samples.isel(sample=(probes == probes[0]) & np.isfinite(samples["position_m"].values[:, 0]))
    times_s = np.r_[samples["time_s"].values, gaps.later_s]
    is_timed = np.isfinite(times_s).all()
    start_s = times_s[0] if is_timed else 0.0
    levels_db = np.pad(decibels(samples["value"].values), [(0, len(gaps.later_s)), (0, 0)], constant_values=np.nan)
    coverage = xr.Dataset(
        {
            "position_m": (("sample", "xyz"), np.vstack([samples["position_m"], gaps.later_m]), {"units": "m"}),
            "level_db": (("sample", "port"), levels_db, {"units": "dB"}),
            "planned_m": (("waypoint", "xyz"), gaps.route_m, {"units": "m"}),
            "gap_m": (("gap", "xyz"), gaps.points_m, {"units": "m"}),
            "gap_since_s": ("gap", np.fmin(gaps.since_s, times_s[-1]) - start_s, {"units": "s"}),
        },
        {
            "port": samples["port"].values,
            "time_s": ("sample", times_s - start_s if is_timed else np.arange(len(times_s), dtype=float)),
        },
        samples.attrs | {"kind": "coverage", "flight": flight, "reach_m": gaps.reach_m},
    )
    if chosen.pose and is_simulated(chosen.pose):
        coverage = coverage.assign_attrs(origin="simulated")
    checksums = campaign.checksums([chosen.plan] if chosen.plan else [])
    return record(coverage, "looked for gaps", findings=findings, checksums=checksums)


def _track_alone(campaign: Campaign, flight: Flight) -> xr.Dataset:
    """A flight's pose log in the form of its samples, with no values."""
    assert flight.rf
    log = pose_log(campaign, flight)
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
