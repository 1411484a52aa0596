"""Fly a plan in simulation, transform what it gathers, and measure the error (Ciorba et al. 2024, equations 4-5)."""

import json
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
import xarray as xr
from pydantic import Field

from ..autopilot.options import FlightKeywords, FlightOptions
from ..autopilot.registry import DEFAULT_AUTOPILOT
from ..autopilot.sorties import flown_scan
from ..campaign.schema import Antenna, Campaign, Channel, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import EULER, LOCAL
from ..formats.table import write_table
from ..formats.toml import Options
from ..geometry.dipoles import Dipoles, wavenumber_of
from ..geometry.directions import spherical_angles
from ..geometry.paths import path_length
from ..memory import require_memory
from ..patterns.far_field import radiate
from ..planning.informed import cone_directions
from ..planning.options import AttitudeError, PositionError
from ..planning.payload import SAMPLE_SPACING_M, Payload
from ..planning.tracking import tracking_named
from ..provenance import record
from ..reporting import Progress, no_progress, silenced
from ..samples.compression import Stations
from ..simulation.receiver import complex_noise
from ..sources.operator import received
from ..sources.selection import require_enclosure
from .dry_flight import Poses, sampled_poses
from .plan import plan as make_plan
from .plan import route_of
from .transform import fit_sources

_ANTENNAS, _DIPOLES, _DIRECTIONS = 6, 20, 2000


class DryRunOptions(Options):
    """`dry_run` documents these."""

    tracking: str = "rtk"
    position_error_m: PositionError | None = None
    attitude_error_deg: AttitudeError | None = None
    wind_m: Annotated[float, Field(ge=0, le=10)] | None = None
    noise_db: Annotated[float, Field(ge=-300, le=0)] = -50.0
    seed: Annotated[int, Field(ge=0)] = 0


_DEFAULT = DryRunOptions()


@dataclass(frozen=True)
class _Pass:
    """One flight along the route: the log, and each probe's signals (sample, antenna)."""

    logged: Poses
    signals: dict[str, np.ndarray]


def dry_run(
    plan: xr.Dataset,
    campaign: CampaignLike,
    *,
    tracking: str = _DEFAULT.tracking,
    position_error_m: float | None = None,
    attitude_error_deg: float | None = None,
    wind_m: float | None = None,
    noise_db: float = _DEFAULT.noise_db,
    seed: int = _DEFAULT.seed,
    streamed: bool = False,
    progress: Progress = no_progress,
    **flight: Unpack[FlightKeywords],
) -> xr.Dataset:
    """The error that the transform would make of a plan before self-calibration, for random dipoles in the enclosure.

    The route is flown as the autopilot would fly it, by a drone that tilts and drifts in the wind. The probes are
    sampled every 0.1 m, or every quarter wavelength if that is less. Samples in turns are left out, as the
    transform leaves them out. One probe flies the route twice, turned by a right angle.

    Parameters
    ----------
    plan, campaign
        The result of `plan`, and the campaign that it was made for.
    tracking
        The errors of the drone's log. "rtk" is 20 mm on the map, 30 mm in height and 1 degree; "tracker" is
        3 mm and 0.3 degrees; "exact" is none. The phase of a campaign's reference removes the error towards it.
    position_error_m
        In place of the tracking's, on each axis. Zero makes the log exact, in attitude too.
    attitude_error_deg
        In place of the tracking's, on each axis.
    wind_m
        How far the drone strays from its path, which the log records. 0.1 by default, or 0.02 with a tracker.
    noise_db
        Against the strongest sample.
    seed
        Of the antennas, the wind, the errors and the noise.
    streamed, **flight
        How the route is flown, as in `sorties`.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `difference_db`, true minus recovered level, by `antenna` and by `direction` within the plan's `angle_deg`.
        The attribute `error_db` is the mean of its magnitude, and `turning_share` the share of samples left out.
    """
    chosen = DryRunOptions.checked(
        {name: value for name, value in locals().items() if name in DryRunOptions.model_fields}
    )
    errors, options = (
        tracking_named(tracking, position_error_m, attitude_error_deg, wind_m),
        FlightOptions.checked({**flight}),
    )
    campaign, route = load_campaign(campaign), route_of(plan)
    frequency_hz, ground = float(plan.attrs["frequency_hz"]), campaign.has_ground
    wavenumber, rng = wavenumber_of(frequency_hz), np.random.default_rng(seed)
    antennas = _random_antennas(campaign, wavenumber, rng)
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(route[:, 2]) < 1e-6))
    carrier = campaign.model_copy(update={"probes": payload.models})
    step = min(SAMPLE_SPACING_M, np.pi / 2 / wavenumber)
    need = path_length(route) * (3000 / step + 20_000 / options.speed_m_s)
    require_memory(need, f"{campaign.path}: the dry run", "Plan a shorter route.", announce=False)

    passes: list[_Pass] = []
    turning_shares = []
    for turn in payload.headings_deg:
        progress("Flying the plan", len(passes) / len(payload.headings_deg))
        turned = options.model_copy(update={"heading_deg": options.heading_deg + turn})
        positions = flown_scan(route, campaign, turned, streamed=streamed)
        true, logged, turning_share = sampled_poses(positions, turned.heading_deg, errors, step, rng)
        if not len(true.positions_m):
            raise campaign.error("the drone is turning all along this route, so no sample is usable. Fly more gently")
        passes.append(_Pass(logged, _signals(antennas, carrier, frequency_hz, true, logged)))
        turning_shares.append(turning_share)
    recordings = [signals for each in passes for signals in each.signals.values()]
    peaks = np.max([np.abs(signals).max(0) for signals in recordings], axis=0)
    for signals in recordings:
        signals += complex_noise(rng, signals.shape, peaks, noise_db)

    with tempfile.TemporaryDirectory() as folder, silenced():  # the figure below says more than the transform's caveats
        simulated = _as_campaign(Path(folder), carrier, frequency_hz, passes)
        sources = fit_sources(simulated, None, None, None, progress, {"self_calibration": False})
    directions = cone_directions(
        np.asarray(plan.attrs["boresight"]), plan.attrs["angle_deg"], _DIRECTIONS, ground=ground
    )
    wanted = (antennas.with_images() if ground else antennas).far_field(directions, wavenumber)
    difference = 20 * np.log10(np.linalg.norm(wanted, axis=2) / np.linalg.norm(radiate(sources, directions), axis=2))
    theta, phi = spherical_angles(directions)
    attrs = {
        "kind": "dry run",
        "origin": "simulated",
        "conditions": json.dumps(
            chosen.model_dump() | options.model_dump(exclude_defaults=True) | {"streamed": streamed}
        ),
        "tracking": tracking,
        "noise_db": noise_db,
        "seed": seed,
        "autopilot": options.autopilot or DEFAULT_AUTOPILOT,
        "flown_as": "stream" if streamed else "mission",
        "turning_share": float(np.mean(turning_shares)),
        "error_db": float(np.abs(difference).mean()),
    }
    result = xr.Dataset(
        {"difference_db": (("antenna", "direction"), difference, {"units": "dB"})},
        {"theta_deg": ("direction", theta), "phi_deg": ("direction", phi)},
        plan.attrs | asdict(errors) | attrs,
    )
    progress("Done", 1.0)
    return record(result, "flew the plan in simulation")


def threshold_sweep(
    campaign: CampaignLike,
    thresholds: Iterable[float] = (0.5, 0.3, 0.1, 0.01, 0.001),
    *,
    conditions: dict[str, Any] | None = None,
    progress: Progress = no_progress,
    **options: Any,
) -> xr.Dataset:
    """`waypoints`, `length_m` and the dry run's `error_db` by `threshold`.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    thresholds
        Each is planned for, and flown.
    conditions
        Keyword arguments of `dry_run`.
    progress
        Called with the name of a stage and the fraction of it that is done.
    **options
        Those of `plan`.
    """
    campaign, thresholds, runs, counts = load_campaign(campaign), list(thresholds), [], []
    for threshold in thresholds:
        route = make_plan(campaign, threshold=threshold, progress=progress, **options)
        runs.append(dry_run(route, campaign, progress=progress, **(conditions or {})).attrs)
        counts.append(route.sizes["waypoint"])
    figures = {name: ("threshold", [run[name] for run in runs]) for name in ("length_m", "error_db")}
    shared = {name: value for name, value in runs[0].items() if name not in figures} if runs else {}
    return xr.Dataset(
        {"waypoints": ("threshold", counts)} | figures, {"threshold": thresholds}, shared | {"kind": "sweep"}
    )


def _random_antennas(campaign: Campaign, wavenumber: float, rng: np.random.Generator) -> Dipoles:
    """Dipoles in the enclosure, clear of its surface; or on it, if it is open and has no inside."""
    enclosure = require_enclosure(campaign)
    surface = enclosure.surface(np.sqrt(enclosure.area_m2()) / 15, ground=campaign.has_ground)
    low, high = surface.vertices.min(0), surface.vertices.max(0)
    centre, count = (low + high) / 2, _ANTENNAS * _DIPOLES
    points = rng.uniform(low, high, (50 * count, 3))
    inside = centre + 0.9 * (points[enclosure.contains(points)] - centre)
    moments = rng.standard_normal((count, 3, 2)).view(complex)[..., 0]
    if not surface.is_closed(by_ground=campaign.has_ground) or len(inside) < count:
        triangles = rng.choice(len(surface.areas), count, p=surface.areas / surface.areas.sum())
        inside, normals = surface.centroids[triangles], surface.normals[triangles]
        moments -= np.sum(moments * normals, axis=1, keepdims=True) * normals
        if campaign.has_ground and high[2] < 1e-6:  # electric currents on the ground radiate nothing
            return Dipoles(
                inside, np.repeat(np.eye(_ANTENNAS), _DIPOLES, 1)[..., None] * np.hstack([0 * moments, moments])
            )
    return Dipoles.electric(inside[:count], np.repeat(np.eye(_ANTENNAS), _DIPOLES, 1)[..., None] * moments)


def _signals(
    antennas: Dipoles, campaign: Campaign, frequency_hz: float, true: Poses, logged: Poses
) -> dict[str, np.ndarray]:
    """What each of the campaign's probes receives, once any reference has given the phase."""
    wavenumber, signals = wavenumber_of(frequency_hz), {}
    for probe in campaign.probes:
        centres = true.at_lever_arm(probe.lever_arm_m)
        stations = Stations.at(np.full(len(centres), probe.name), centres, true.attitudes.as_matrix())
        dipoles = {probe.name: campaign.probe_dipoles(probe.name, frequency_hz)}
        signals[probe.name] = received(antennas, stations, dipoles, wavenumber, ground=campaign.has_ground)
        for reference in campaign.references[:1]:
            true_range = np.linalg.norm(centres - reference.position_m, axis=1)
            logged_range = np.linalg.norm(logged.at_lever_arm(probe.lever_arm_m) - reference.position_m, axis=1)
            signals[probe.name] *= np.exp(1j * wavenumber * (true_range - logged_range))[:, None]
    return signals


def _as_campaign(folder: Path, campaign: Campaign, frequency_hz: float, passes: list[_Pass]) -> Campaign:
    """The simulated flights as files, so that they go through what real ones will."""
    flights = []
    for number, flown in enumerate(passes, 1):
        poses = np.hstack([flown.logged.positions_m, flown.logged.angles_deg])
        columns = dict(zip([*LOCAL, *EULER], poses.T, strict=True))
        channels: list[Channel] = []
        for probe, values in flown.signals.items():
            for port, column in enumerate(values.T):
                channels.append(Channel(name=f"c{len(channels)}", port=f"a{port}", probe=probe))
                columns[channels[-1].name] = column
        write_table(folder / f"{number}.csv", columns)
        flights.append(Flight(name=f"pass {number}", samples=folder / f"{number}.csv", channels=channels))
    antenna = Antenna(ground=campaign.antenna.ground or "none", enclosure=campaign.antenna.enclosure)
    changes = {"frequency_hz": frequency_hz, "antenna": antenna, "references": [], "flights": flights}
    return campaign.model_copy(update=changes)
