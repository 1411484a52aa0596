"""Fly a plan in simulation, transform what it gathers, and measure the error (Ciorba et al. 2024, equations 4-5)."""

import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..autopilot.registry import DEFAULT_AUTOPILOT
from ..autopilot.sorties import flown_scan
from ..campaign.enclosures import Box, Cylinder
from ..campaign.schema import Antenna, Campaign, Channel, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.files import scratch_folder
from ..formats.logs.tables import EULER, LOCAL
from ..formats.table import write_table
from ..geometry.dipoles import Dipoles, wavenumber_of
from ..geometry.directions import spherical_angles
from ..geometry.paths import path_length
from ..memory import require_memory
from ..metadata import about, record
from ..options.declaration import changed, checked, declared, shows_options
from ..options.flight import FlightOptions
from ..options.plan import DryRunOptions, RouteOptions
from ..patterns.far_field import radiate
from ..planning.candidates import coarse_surface
from ..planning.informed import cone_directions
from ..planning.payload import SAMPLE_SPACING_M, Payload
from ..planning.tracking import tracking_from
from ..reporting import Progress, no_progress, silenced
from ..samples.averaging import ProbePoses
from ..simulation.receiver import complex_noise
from ..sources.operator import received
from ..sources.selection import require_enclosure
from .dry_flight import DronePoses, sampled_poses
from .plan import plan as make_plan
from .plan import route_of
from .tones import Tones
from .transform import fit_sources

_ANTENNAS, _DIPOLES, _DIRECTIONS = 6, 20, 2000
_MOST_SQUARE_WAVELENGTHS = 450.0
"""Of an enclosure's surface, which has up to 10,000 unknowns. A model this large stands in for larger ones."""


@dataclass(frozen=True)
class _Pass:
    """One flight along the route: the log, and each probe's signals (sample, antenna)."""

    logged: DronePoses
    signals: dict[str, np.ndarray]


@shows_options
def dry_run(
    plan: xr.Dataset,
    campaign: CampaignLike,
    *,
    streamed: bool = False,
    progress: Progress = no_progress,
    **options: Unpack[DryRunOptions],
) -> xr.Dataset:
    """The error that the transform would make of a plan before self-calibration, for random dipoles in the enclosure.

    The route is flown as the autopilot would fly it, by a drone that tilts and drifts in the wind. The probes are
    sampled every 0.1 m, or every quarter wavelength if that is less. Samples in turns are left out, as the
    transform leaves them out. One probe flies the route twice, turned by a right angle. If the campaign has a
    reference antenna, its phase removes the position error towards it. For an array over about 20 wavelengths across,
    a narrower one stands in, under a route that is planned with the same settings.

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
        The attribute `error_db` is the mean of its magnitude, and `turning_share` the share of samples left out.

    Examples
    --------
    >>> run = uavlab.dry_run(route, "pair750", tracking="tracker")
    >>> run.sizes["antenna"], run.attrs["position_error_m"], run.attrs["flown_as"]
    (6, 0.003, 'mission')
    """
    options = checked(DryRunOptions, options)
    errors = tracking_from(options, options["wind_m"])
    whole = load_campaign(campaign)
    campaign, route = _smaller_model(whole, plan, progress)
    frequency_hz, ground = about(plan).frequency_hz, campaign.has_ground
    wavenumber, rng = wavenumber_of(frequency_hz), np.random.default_rng(options["seed"])
    antennas = _random_antennas(campaign, wavenumber, rng)
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(route[:, 2]) < 1e-6))
    carrier = campaign.model_copy(update={"probes": payload.models})
    step = min(SAMPLE_SPACING_M, np.pi / 2 / wavenumber)
    need = path_length(route) * (3000 / step + 20_000 / options["speed_m_s"])
    require_memory(need, f"{campaign.path}: the dry run", "Plan a shorter route.", announce=False)

    passes: list[_Pass] = []
    turning_shares = []
    for turn in payload.headings_deg:
        progress("Flying the plan", len(passes) / len(payload.headings_deg))
        turned = options.copy()
        turned["heading_deg"] += turn
        positions = flown_scan(route, campaign, turned, streamed=streamed)
        true, logged, turning_share = sampled_poses(positions, turned["heading_deg"], errors, step, rng)
        if not len(true.positions_m):
            raise campaign.error("the drone is turning all along this route, so no sample is usable. Fly more gently")
        passes.append(_Pass(logged, _signals(antennas, carrier, frequency_hz, true, logged)))
        turning_shares.append(turning_share)
    recordings = [signals for each in passes for signals in each.signals.values()]
    peaks = np.max([np.abs(signals).max(0) for signals in recordings], axis=0)
    for signals in recordings:
        signals += complex_noise(rng, signals.shape, peaks, options["noise_db"])

    with scratch_folder() as folder, silenced():  # the figure below says more than the transform's caveats
        simulated = _as_campaign(folder, carrier, frequency_hz, passes)
        sources = fit_sources(Tones.of(simulated).at(frequency_hz, progress), {"self_calibration": False}, {})
    directions = cone_directions(about(plan).boresight, about(plan).wanted_angle_deg, _DIRECTIONS, ground=ground)
    wanted = antennas.far_field(directions, wavenumber, ground=ground)
    difference = 20 * np.log10(np.linalg.norm(wanted, axis=2) / np.linalg.norm(radiate(sources, directions), axis=2))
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
        "turning_share": float(np.mean(turning_shares)),
        "model_share": require_enclosure(campaign).area_m2() / require_enclosure(whole).area_m2(),
        "error_db": float(np.abs(difference).mean()),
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
        route = make_plan(campaign, points=points, threshold=threshold, progress=progress, **options)
        runs.append(dry_run(route, campaign, progress=progress, **(conditions or {})))
        counts.append(route.sizes["waypoint"])
    figures = {
        "length_m": ("threshold", [about(run).length_m for run in runs]),
        "error_db": ("threshold", [about(run).error_db for run in runs]),
    }
    shared = {name: value for name, value in runs[0].attrs.items() if name not in figures} if runs else {}
    variables = {"waypoints": ("threshold", counts)} | figures
    return xr.Dataset(variables, {"threshold": thresholds}, shared | {"kind": "sweep"})


def _smaller_model(campaign: Campaign, plan: xr.Dataset, progress: Progress) -> tuple[Campaign, np.ndarray]:
    """A narrower array, and a route planned alike that reaches as far past it. Otherwise the campaign and its route.

    A part of the route itself would not do: it is denser than a narrower array needs, and the error comes out too low.
    """
    whole, route, settings = require_enclosure(campaign), route_of(plan), about(plan).settings
    shrink = np.sqrt(_MOST_SQUARE_WAVELENGTHS / whole.area_m2()) * about(plan).wavelength_m
    is_as_planned = settings.get("size_m") and np.isclose(path_length(route), about(plan).length_m)
    is_plain = campaign.has_ground and np.ptp(route[:, 2]) < 1e-6 and not campaign.airspace.keep_out
    if shrink > 0.9 or not (is_as_planned and is_plain and isinstance(whole, Cylinder | Box)):
        return campaign, route
    east, north, height = np.ptp(whole.bounds(), axis=0)
    if settings["size_m"] <= max(east, north):
        return campaign, route
    sizes = {"radius_m": shrink * east / 2, "size_m": (shrink * east, shrink * north, height)}
    part = whole.model_copy(update={name: size for name, size in sizes.items() if hasattr(whole, name)})
    model = campaign.model_copy(update={"antenna": campaign.antenna.model_copy(update={"enclosure": part})})
    settings |= {
        "size_m": settings["size_m"] - (1 - shrink) * max(east, north),
        "frequency_hz": about(plan).frequency_hz,
    }
    with silenced():
        return model, route_of(make_plan(model, progress=progress, **settings))


def _random_antennas(campaign: Campaign, wavenumber: float, rng: np.random.Generator) -> Dipoles:
    """Dipoles in the enclosure, clear of its surface; or on it, if it is open and has no inside."""
    enclosure, surface = require_enclosure(campaign), coarse_surface(campaign)
    low, high = surface.vertices.min(0), surface.vertices.max(0)
    centre, count = (low + high) / 2, _ANTENNAS * _DIPOLES
    points = rng.uniform(low, high, (50 * count, 3))
    inside = centre + 0.9 * (points[enclosure.contains(points)] - centre)
    moments = rng.standard_normal((count, 3, 2)).view(complex)[..., 0]
    belongs_to = np.repeat(np.eye(_ANTENNAS), _DIPOLES, 1)[..., None]  # 1 where a dipole is part of an antenna
    if not surface.is_closed(by_ground=campaign.has_ground) or len(inside) < count:
        triangles = rng.choice(len(surface.areas), count, p=surface.areas / surface.areas.sum())
        inside, normals = surface.centroids[triangles], surface.normals[triangles]
        moments -= np.sum(moments * normals, axis=1, keepdims=True) * normals
        if campaign.has_ground and high[2] < 1e-6:  # electric currents on the ground radiate nothing
            return Dipoles(inside, belongs_to * np.hstack([0 * moments, moments]))
    return Dipoles.electric(inside[:count], belongs_to * moments)


def _signals(
    antennas: Dipoles, campaign: Campaign, frequency_hz: float, true: DronePoses, logged: DronePoses
) -> dict[str, np.ndarray]:
    """What each of the campaign's probes receives, once any reference has given the phase."""
    wavenumber, signals = wavenumber_of(frequency_hz), {}
    for probe in campaign.probes:
        centres = true.at_lever_arm(probe.lever_arm_m)
        poses = ProbePoses.at(np.full(len(centres), probe.name), centres, true.attitudes.as_matrix())
        dipoles = {probe.name: campaign.probe_dipoles(probe.name, frequency_hz)}
        signals[probe.name] = received(antennas, poses, dipoles, wavenumber, ground=campaign.has_ground)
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
