"""Fly a plan in simulation, transform what it gathers, and measure the error (Ciorba et al. 2024, equations 4-5)."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from ..campaign.schema import Antenna, Campaign, Channel, Flight
from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import EULER, LOCAL
from ..formats.table import write_table
from ..formats.toml import Options
from ..geometry.dipoles import Dipoles, wavenumber_of
from ..geometry.directions import spherical_angles
from ..geometry.paths import path_length, points_along
from ..memory import require_memory
from ..patterns.far_field import radiate
from ..planning.informed import cone_directions
from ..planning.payload import SAMPLE_SPACING_M, Payload
from ..provenance import record
from ..reporting import Progress, no_progress, silenced
from ..samples.compression import Stations
from ..simulation.drone import wander
from ..simulation.receiver import complex_noise
from ..sources.operator import received
from ..sources.selection import require_enclosure
from .plan import plan as make_plan
from .plan import route_of
from .transform import fit_sources

_ANTENNAS, _DIPOLES, _DIRECTIONS = 6, 20, 2000
_GUST_M = 6.0
"""Wind and errors of position hold for about this far along the route."""


class DryRunOptions(Options):
    wind_m: Annotated[float, Field(ge=0, le=10)] = 0.1
    position_error_m: Annotated[float, Field(ge=0, le=10)] = 0.002
    noise_db: Annotated[float, Field(ge=-300, le=0)] = -50.0
    seed: Annotated[int, Field(ge=0)] = 0


def dry_run(
    plan: xr.Dataset, campaign: CampaignLike, *, progress: Progress = no_progress, **options: Any
) -> xr.Dataset:
    """The error that the default transform would make of a plan, for random dipoles within the enclosure.

    The campaign's probes are sampled every 0.1 m, or every quarter wavelength if that is less. One probe flies
    the route twice, turned by a right angle.

    Other Parameters
    ----------------
    wind_m : float
        How far the drone strays from the route, as logged: 0.1.
    position_error_m : float
        The error of the log: 0.002. If the campaign has a reference, its phase removes the error towards it.
    noise_db : float
        Against the strongest sample: -50.
    seed : int

    Returns
    -------
    xarray.Dataset
        `difference_db`, true minus recovered level, by `antenna` and by `direction` within the plan's `angle_deg`.
        The attribute `error_db` is the mean of its magnitude.
    """
    campaign, chosen, route = load_campaign(campaign), DryRunOptions.checked(options), route_of(plan)
    frequency_hz, ground = float(plan.attrs["frequency_hz"]), campaign.has_ground
    wavenumber, rng = wavenumber_of(frequency_hz), np.random.default_rng(chosen.seed)
    antennas = _random_antennas(campaign, wavenumber, rng)
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(route[:, 2]) < 1e-6))
    step = min(SAMPLE_SPACING_M, np.pi / 2 / wavenumber)
    require_memory(
        3000 * path_length(route) / step, f"{campaign.path}: the dry run", "Plan a shorter route.", announce=False
    )
    planned = points_along(route, np.arange(0, path_length(route), step))

    passes: dict[float, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
    for heading in payload.headings_deg:
        progress("Flying the plan", len(passes) / len(payload.headings_deg))
        wind, error = (wander(rng, planned.shape, _GUST_M / step / 3) for _ in range(2))
        flown = planned + chosen.wind_m * wind * np.clip(
            planned[:, 2:] / (6 * chosen.wind_m + 1e-9), 0 if ground else 1, 1
        )
        logged, signals = flown + chosen.position_error_m * error, {}
        for model in payload.models:
            name = f"{model.name} at {heading:g}"
            stations = Stations.at(np.full(len(flown), name), flown, np.tile(np.eye(3), (len(flown), 1, 1)))
            signals[model.name] = received(antennas, stations, payload.probes, wavenumber, ground=ground)
            for reference in campaign.references[:1]:
                ranges = [np.linalg.norm(each - reference.position_m, axis=1) for each in (flown, logged)]
                signals[model.name] *= np.exp(1j * wavenumber * (ranges[0] - ranges[1]))[:, None]
        passes[heading] = logged, signals
    peaks = np.max([np.abs(each).max(0) for _, signals in passes.values() for each in signals.values()], axis=0)
    for each in (each for _, signals in passes.values() for each in signals.values()):
        each += complex_noise(rng, each.shape, peaks, chosen.noise_db)

    with tempfile.TemporaryDirectory() as folder, silenced():  # the figure below says more than the transform's caveats
        sources = fit_sources(
            _as_campaign(Path(folder), campaign, frequency_hz, payload, passes), None, None, None, progress, {}
        )
    directions = cone_directions(
        np.asarray(plan.attrs["boresight"]), plan.attrs["angle_deg"], _DIRECTIONS, ground=ground
    )
    true = (antennas.with_images() if ground else antennas).far_field(directions, wavenumber)
    difference = 20 * np.log10(np.linalg.norm(true, axis=2) / np.linalg.norm(radiate(sources, directions), axis=2))
    theta, phi = spherical_angles(directions)
    result = xr.Dataset(
        {"difference_db": (("antenna", "direction"), difference, {"units": "dB"})},
        {"theta_deg": ("direction", theta), "phi_deg": ("direction", phi)},
        plan.attrs
        | chosen.model_dump()
        | {"kind": "dry run", "origin": "simulated", "error_db": float(np.abs(difference).mean())},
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

    `options` are those of `plan`, and `conditions` those of `dry_run`.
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


def _as_campaign(folder: Path, campaign: Campaign, frequency_hz: float, payload: Payload, passes: dict) -> Campaign:
    """The simulated flights as files, so that they go through exactly what real ones will."""
    flights = []
    for heading, (logged, signals) in passes.items():
        columns = dict(zip(LOCAL, logged.T, strict=True)) | dict(
            zip(EULER, np.tile([[0], [0], [heading]], len(logged)), strict=True)
        )
        channels: list[Channel] = []
        for probe, values in signals.items():
            for port, column in enumerate(values.T):
                channels.append(Channel(name=f"c{len(channels)}", port=f"a{port}", probe=probe))
                columns[channels[-1].name] = column
        write_table(folder / f"{heading:g}.csv", columns)
        flights.append(Flight(name=f"heading {heading:g}", samples=folder / f"{heading:g}.csv", channels=channels))
    antenna = Antenna(ground=campaign.antenna.ground or "none", enclosure=campaign.antenna.enclosure)
    centred = [model.model_copy(update={"lever_arm_m": (0.0, 0.0, 0.0)}) for model in payload.models]
    changes = {
        "frequency_hz": frequency_hz,
        "antenna": antenna,
        "probes": centred,
        "references": [],
        "flights": flights,
    }
    return campaign.model_copy(update=changes)
