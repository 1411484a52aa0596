"""Fly a plan in simulation, transform what it gathers, and measure the error (Ciorba et al. 2024, equations 4-5)."""

import itertools
import json
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..autopilot.registry import DEFAULT_AUTOPILOT
from ..autopilot.sorties import flown_scan
from ..campaign.probes import Probe
from ..campaign.schema import Campaign, Channel, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.files import scratch_folder
from ..formats.logs.tables import EULER, LOCAL
from ..formats.table import write_table
from ..formats.times import format_utc
from ..geometry.dipoles import wavelength_of, wavenumber_of
from ..geometry.directions import spherical_angles
from ..geometry.frames import attitude_from_euler
from ..geometry.paths import distance_along, path_length
from ..levels import decibels
from ..memory import require_memory
from ..metadata import about, record
from ..options.declaration import changed, checked, declared, shows_options
from ..options.flight import FlightOptions
from ..options.plan import DryRunOptions, PlanOptions, RouteOptions
from ..patterns.far_field import cap_directions, fitted_constants, radiate, without_shared_phase
from ..planning.payload import SAMPLE_SPACING_M, Payload
from ..planning.tracking import Tracking, tracking_from
from ..planning.trajectory import TICK_S
from ..reporting import Progress, no_progress, silenced
from ..samples.averaging import ProbePoses
from ..samples.flags import Flag, is_flagged, usable
from ..simulation.drone import FlownTrack, follow
from ..simulation.receiver import complex_noise
from ..sources.operator import Precision, received
from ..sources.selection import require_enclosure
from .dry_site import DrySite, dry_site
from .routes import planned
from .samples import read_samples
from .tones import Tones
from .transform import fit_sources

_DIRECTIONS = 2000
_LOG_TICKS = 5
"""The drone follows every fifth position of the autopilot's, which is 10 Hz. It logs twice as often."""
_ARRAY_STEP_M = 0.3
"""Between an array's samples, which stand for those every 0.1 m by having less noise."""
_DRIFT_HZ = 0.3
_START_S = 1_750_000_000.0


@shows_options
def dry_run(
    plan: xr.Dataset,
    campaign: CampaignLike,
    *,
    streamed: bool = False,
    progress: Progress = no_progress,
    **options: Unpack[DryRunOptions],
) -> xr.Dataset:
    """The error that the transform would make of a plan, for simulated antennas.

    An array with a layout gets the simulator's coupled elements on its innermost places, and is self-calibrated.
    Any other antenna gets random dipoles in its enclosure, and its error is that before self-calibration.

    The route is flown as the autopilot would fly it, by a drone that tilts and drifts in the wind. The transform
    leaves out the samples in turns. One probe flies the route twice, turned by a right angle. A reference antenna
    gives the phase, as it does in flight. For a wide array a narrower one stands in, under a route that is planned
    with the same settings.

    The error is the mean of |20 log10(|E_true| / |E_recovered|)| (Ciorba et al. 2024, equations 4-5).

    Parameters
    ----------
    plan
        The result of `plan`.
    campaign
        The campaign that the plan was made for.
    streamed
        Fly the route as a stream of setpoints, and not as a mission.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `difference_db`, true minus recovered level, by `antenna` and by `direction` within the plan's `angle_deg`.
        The attribute `error_db` is the mean of its magnitude, `rms_error_db` the worst antenna's RMS complex error
        against its peak, and `turning_share` the share of samples left out. Both errors are raised by `allowance_db`
        if only part of an array was simulated. With neither a reference nor a locked transmitter, the phase that all
        ports share in each direction is set aside.

    Examples
    --------
    >>> run = uavlab.dry_run(route, "pair750", tracking="tracker")
    >>> run.sizes["antenna"], run.attrs["position_error_m"], run.attrs["flown_as"]
    (6, 0.003, 'mission')
    """
    options = checked(DryRunOptions, options)
    errors, whole = tracking_from(options, options["wind_m"]), load_campaign(campaign)
    rng, ground = np.random.default_rng(options["seed"]), whole.has_ground
    with scratch_folder() as folder, silenced():  # the figures below say more than the transform's caveats
        site = dry_site(whole, plan, folder, rng, progress)
        simulated = _flown(site, folder, options, errors, rng, progress, streamed=streamed)
        samples = read_samples(simulated)
        if not usable(samples).any():
            raise whole.error("the drone is turning all along this route, so no sample is usable. Fly more gently")
        tone = Tones.of(simulated, samples=samples).at(site.frequency_hz, progress)
        sources = fit_sources(tone, {"self_calibration": site.is_array}, {})
    directions = cap_directions(about(plan).boresight, _DIRECTIONS, about(plan).wanted_angle_deg, ground=ground)
    found = radiate(sources, directions)
    wanted = site.currents.far_field(directions, about(plan).wavenumber, ground=ground)
    wanted = wanted[[site.ports.index(port) for port in sources["port"].values]]
    levels = np.linalg.norm(wanted, axis=2)
    difference = decibels(levels / np.linalg.norm(found, axis=2))
    if site.is_array and not whole.is_phase_known:
        found = without_shared_phase(found, wanted)
    misses = np.linalg.norm(fitted_constants(wanted, found[:, None])[..., None] * found - wanted, axis=2)
    theta, phi = spherical_angles(directions)
    conditions = {name: value for name, value in options.items() if name not in declared(FlightOptions)}
    attrs = {
        "kind": "dry run",
        "origin": "simulated",
        "conditions": json.dumps(conditions | changed(FlightOptions, options) | {"streamed": streamed}),
        "tracking": options["tracking"],
        "noise_db": options["noise_db"],
        "seed": options["seed"],
        "autopilot": options["autopilot"] or DEFAULT_AUTOPILOT,
        "flown_as": "stream" if streamed else "mission",
        "turning_share": float(is_flagged(samples["flags"].values, Flag.TURN).mean()),
        "model_share": require_enclosure(site.campaign).area_m2() / require_enclosure(whole).area_m2(),
        "error_db": float(np.abs(difference).mean()) * 10 ** (site.allowance_db / 20),
        "rms_error_db": float(decibels(np.sqrt(np.mean(misses**2, axis=1)) / levels.max(1)).max()) + site.allowance_db,
        "allowance_db": site.allowance_db,
        "elements": site.elements,
    }
    result = xr.Dataset(
        {"difference_db": (("antenna", "direction"), difference, {"units": "dB"})},
        {"theta_deg": ("direction", theta), "phi_deg": ("direction", phi)},
        plan.attrs | asdict(errors) | attrs,
    )
    progress("Done", 1.0)
    return record(result, "flew the plan in simulation")


@shows_options
def threshold_sweep(
    campaign: CampaignLike,
    thresholds: Iterable[float] = (0.5, 0.3, 0.1, 0.01, 0.001),
    *,
    points: str | os.PathLike[str] | ArrayLike | None = None,
    conditions: dict[str, Any] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[RouteOptions],
) -> xr.Dataset:
    """Plan and dry-run a route at each of several thresholds, to weigh its length against its error.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    thresholds
        The values of `plan`'s `threshold` to try.
    points
        Candidates of your own, as in `plan`.
    conditions
        Keyword arguments of `dry_run`.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        The number of `waypoints`, `length_m` and the dry run's `error_db`, by `threshold`.

    Examples
    --------
    >>> sweep = uavlab.threshold_sweep("pair750", [0.5, 0.1], height_m=4, size_m=5, frequency_hz=200e6)
    >>> sweep["waypoints"].values.tolist()
    [10, 18]
    """
    options = checked(RouteOptions, options)
    campaign, thresholds = load_campaign(campaign), list(thresholds)
    runs, counts = [], []
    for threshold in thresholds:
        route = planned(campaign, checked(PlanOptions, {**options, "threshold": threshold}), points, progress)
        runs.append(dry_run(route, campaign, progress=progress, **(conditions or {})))
        counts.append(route.sizes["waypoint"])
    figures = {
        "length_m": ("threshold", [about(run).length_m for run in runs]),
        "error_db": ("threshold", [about(run).error_db for run in runs]),
    }
    shared = {name: value for name, value in runs[0].attrs.items() if name not in figures} if runs else {}
    variables = {"waypoints": ("threshold", counts)} | figures
    return xr.Dataset(variables, {"threshold": thresholds}, shared | {"kind": "sweep"})


def _flown(
    site: DrySite,
    folder: Path,
    options: DryRunOptions,
    errors: Tracking,
    rng: np.random.Generator,
    progress: Progress,
    *,
    streamed: bool,
) -> Campaign:
    """The `site`'s campaign with logs and recordings in the `folder`, so that they go through what real ones will."""
    campaign, route = site.campaign, site.route
    payload = Payload.of(campaign, site.frequency_hz, is_level=bool(np.ptp(route[:, 2]) < 1e-6))
    wavelength_m, noise_db = wavelength_of(site.frequency_hz), options["noise_db"]
    step_m = min(_ARRAY_STEP_M, wavelength_m / 3) if site.is_array else min(SAMPLE_SPACING_M, wavelength_m / 4)
    noise_db -= 10 * np.log10(max(step_m / SAMPLE_SPACING_M, 1))
    ports = site.ports + [each.port for each in campaign.references if site.is_array]
    need = path_length(route) * (500 * len(ports) / step_m + 20_000 / options["speed_m_s"])
    require_memory(need, f"{campaign.path}: the dry run", "Plan a shorter route.", announce=False)
    log_errors = np.r_[[errors.position_error_m] * 2, errors.height_error_m, [errors.attitude_error_deg] * 3]
    carrier, tick_s = campaign.model_copy(update={"probes": payload.models}), _LOG_TICKS * TICK_S

    flights, recordings = [], []
    pairs = itertools.product(payload.models, ports)
    channels = [Channel(name=f"c{index}", port=port, probe=probe.name) for index, (probe, port) in enumerate(pairs)]
    for number, turn in enumerate(payload.headings_deg):
        progress("Flying the plan", number / len(payload.headings_deg))
        turned = options.copy()
        turned["heading_deg"] += turn
        path_m = np.pad(flown_scan(route, campaign, turned, streamed=streamed)[::_LOG_TICKS], ((1, 2), (0, 0)), "edge")
        track = follow(path_m, tick_s, turned["heading_deg"], errors.wind_m, errors.wobble_deg, log_errors, rng)
        log_s, along_m = tick_s / 2 * np.arange(2 * len(path_m) - 1), distance_along(path_m)
        times_s = np.interp(np.arange(0, along_m[-1], step_m), along_m, log_s[::2])
        if site.is_array:  # self-calibration would take an unsteady clock's gaps for jumps of the log
            times_s = np.arange(0, log_s[-1], max(round(step_m / options["speed_m_s"], 3), 1e-3))
        times_s = np.unique(times_s.round(3))  # as they are written
        start_s = _START_S + number * (log_s[-1] + 60)
        flights.append(
            Flight(
                name=f"pass {number}",
                pose=folder / f"{number}.pose.csv",
                rf=folder / f"{number}.npz",
                channels=channels,
            )
        )
        poses = dict(zip([*LOCAL, *EULER], track.logged(log_s).T, strict=True))
        write_table(folder / f"{number}.pose.csv", {"time_utc": format_utc(start_s + log_s)} | poses)
        by_probe = [_signals(site, carrier, probe, track, times_s) for probe in payload.models]
        recordings.append((start_s + times_s, np.stack(by_probe, axis=1)))

    peaks = np.max([np.abs(signals).max((0, 1)) for _, signals in recordings], axis=0)
    for number, (times_s, signals) in enumerate(recordings):
        noisy = (signals + complex_noise(rng, signals.shape, peaks, noise_db)).reshape(len(signals), 1, -1)
        np.savez(folder / f"{number}.npz", time_s=times_s, frequency_hz=[site.frequency_hz], values=noisy)
    locked = {} if site.is_array else {"references": [], "coherent": True}
    return carrier.model_copy(update={"flights": flights} | locked)


def _signals(site: DrySite, carrier: Campaign, probe: Probe, track: FlownTrack, times_s: np.ndarray) -> np.ndarray:
    """(sample, port). An array's have the transmitter's drift. Otherwise any reference has given the phase already."""
    wavenumber = wavenumber_of(site.frequency_hz)
    true, logged = track.true(times_s), track.logged(times_s)
    true_m, logged_m = (
        poses[:, :3] + attitude_from_euler(poses[:, 3:]).apply(np.array(probe.lever_arm_m)) for poses in (true, logged)
    )
    poses = ProbePoses.at(np.full(len(true), probe.name), true_m, attitude_from_euler(true[:, 3:]).as_matrix())
    dipoles = {probe.name: carrier.probe_dipoles(probe.name, site.frequency_hz)}
    precision: Precision = "auto" if site.is_array else "double"
    signals = np.hstack(
        [
            received(each, poses, dipoles, wavenumber, ground=carrier.has_ground, precision=precision)
            for each in filter(None, (site.currents, site.references))
        ]
    )
    if site.is_array:
        return signals * np.exp(2j * np.pi * _DRIFT_HZ * times_s * (not carrier.is_coherent))[:, None]
    for reference in carrier.references[:1]:
        true_range, logged_range = (np.linalg.norm(each - reference.position_m, axis=1) for each in (true_m, logged_m))
        signals *= np.exp(1j * wavenumber * (true_range - logged_range))[:, None]
    return signals
