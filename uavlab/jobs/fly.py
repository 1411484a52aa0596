"""Stream a sortie to an autopilot, or to a simulated vehicle."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..autopilot.link import Clock, Link
from ..autopilot.simulated import SimulatedClock, SimulatedVehicle
from ..autopilot.sorties import CheckedSorties, Sortie, plan_sorties
from ..autopilot.stream import Operator, Stream, StreamStatus
from ..autopilot.telemetry import COLUMNS, TelemetryLog, require_free
from ..autopilot.vehicle import Vehicle, identify
from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table, write_table
from ..geometry.paths import distance_along, path_length
from ..metadata import about
from ..metadata import record as with_history
from ..options.declaration import checked, shows_options
from ..options.flight import FlightOptions, StreamOptions
from ..planning.obstacles import lever_arms
from ..planning.trajectory import TICK_S, setpoints
from ..reporting import UavlabError, collect_findings, log
from .mission import home_amsl_m, options_among, require_site
from .results import load
from .routes import route_of, waypoint_variables


@shows_options
def fly(
    plan: xr.Dataset | str | os.PathLike[str],
    campaign: CampaignLike,
    *,
    address: str | None = None,
    simulate: bool = False,
    record: str | os.PathLike[str] | None = None,
    operator: Operator | None = None,
    **options: Unpack[StreamOptions],
) -> xr.Dataset:
    """Stream a sortie's 20 ms setpoints to PX4 in Offboard mode, or to ArduCopter in Guided mode.

    No aircraft has flown this. An earlier version was tried on the autopilots' own simulators, as the manual's page
    on flying says. Rehearse on the simulator of your release first.

    The vehicle's parameters, battery, origin and home are read back, and a mismatch is refused. The pilot then arms,
    takes off and switches mode, and the stream starts once the drone hovers. It ends above home, for the pilot to
    land. Ctrl-C brakes along the path and stops. After Mauermayer and Kornprobst 2022, II-B5 and II-B6.

    Parameters
    ----------
    plan
        The result of `plan`, or its `.nc` or `.csv` file. The NAME.route.nc of `save_mission` brings the
        flight options that its parameter file was written for.
    campaign
        A campaign with a `[site]`, whose airspace applies.
    address
        "udpin:HOST:PORT", "udpout:HOST:PORT" or "tcp:HOST:PORT". There is no default.
    simulate
        Fly a simulated vehicle on loopback, in place of an `address`.
    record
        A `.csv` file for the poses along the scan, which grows during the flight. The route goes beside it, as
        NAME.plan.csv. A `[[flight]]` with these as its `pose` and `plan` shows live in the scan monitor.
    operator
        Called every 20 ms with a status that has `phase`, `message`, `time_s` and `duration_s`. It returns at
        once, with "pause", "resume", "stop" or None. Without one, an interruption ends the stream.

    Returns
    -------
    xarray.Dataset
        The reported position in m and attitude in degrees, by `time_s` since 1970. The attribute `outcome` is
        "finished" or "stopped", `message` says why, and `resume_s` is where to take the sortie up.

    Examples
    --------
    >>> flown = uavlab.fly(route, "pair750", simulate=True, speedup=1000)
    >>> flown.attrs["outcome"], flown.attrs["origin"]
    ('finished', 'simulated')
    """
    chosen = checked(StreamOptions, options)
    if bool(address) == simulate:
        raise UavlabError("give either the autopilot's address or simulate. There is no default address")
    if chosen["speedup"] != 1 and not simulate:
        raise UavlabError("speedup goes with simulate")
    campaign, plan = load_campaign(campaign), _read_plan(plan)
    require_site(campaign)
    route = route_of(plan)
    # An option that is given replaces the one that was saved with the route.
    given = {name: value for name, value in chosen.items() if name in map(str.lower, options)}
    flight = checked(FlightOptions, options_among(FlightOptions, plan.attrs | given))
    log_path = None if record is None else Path(record)
    if log_path and log_path.suffix.lower() != ".csv":
        raise UavlabError(f"{log_path}: the name of a pose log must end in .csv")
    if log_path:
        require_free(log_path, simulated=simulate, is_resumed=chosen["start_s"] > 0)

    with collect_findings() as findings, ExitStack() as stack:
        if address:
            link = stack.enter_context(closing(Link(address, Clock())))
            autopilot = identify(link)
            if chosen["autopilot"] not in (None, autopilot):
                raise link.error(f"the vehicle's autopilot is {autopilot}, and not {chosen['autopilot']}")
            flight = checked(FlightOptions, {**flight, "autopilot": autopilot})
        planned = plan_sorties(route, campaign, flight, streamed=True)
        if simulate:
            vehicle = stack.enter_context(closing(simulated_vehicle(planned)))
            link = stack.enter_context(closing(Link(vehicle.address, SimulatedClock(vehicle, chosen["speedup"]))))
            identify(link)
        flown = stream_sortie(link, planned, chosen, log_path, operator)
    return with_history(flown, f"streamed sortie {chosen['sortie']}", findings=findings)


def simulated_vehicle(planned: CheckedSorties) -> SimulatedVehicle:
    """One that stands on home with the right parameters, and whose pilot climbs to where the first sortie starts."""
    setup = planned.setup
    home = setup.frame.home_m
    latitude, longitude, _ = setup.frame.from_site(home[None])[0]
    hover_m = planned.flights[0].path[1, 2] - home[2]
    return SimulatedVehicle(setup.firmware, setup.parameters, (latitude, longitude, home_amsl_m(setup)), hover_m)


def stream_sortie(
    link: Link, planned: CheckedSorties, chosen: StreamOptions, log_path: Path | None, operator: Operator | None
) -> xr.Dataset:
    """`fly`, once a vehicle has been heard on the link."""
    setup, count = planned.setup, len(planned.flights)
    campaign, options, clearance = setup.obstacles.campaign, planned.limits, setup.obstacles.clearance_m
    number, start_s = chosen["sortie"], chosen["start_s"]
    if number > count:
        raise UavlabError(f"there is no sortie {number}: as a stream, the plan has {count}")
    sortie = planned.flights[number - 1]
    positions = setpoints(sortie.path[1:-1], options["speed_m_s"], options["acceleration_m_s2"])
    duration_s = TICK_S * (len(positions) - 1)
    if start_s >= duration_s:
        raise UavlabError(f"the sortie lasts {duration_s:.1f} s, so it cannot start at {start_s:g} s")
    stray_m = chosen["stray_m"] or clearance / 2
    if stray_m > clearance:
        raise campaign.error(f"stray_m is {stray_m:g}, but it must not exceed airspace.clearance_m, {clearance:g}")

    vehicle, simulated = Vehicle(link, setup), isinstance(link.clock, SimulatedClock)
    vehicle.check.require_safe(positions, f"sortie {number}", streamed=True)
    log.info(f"The parameters, battery, origin and home of {setup.firmware.title} match. Sortie {number} of {count}")
    if log_path:
        scan = sortie.path[sortie.is_scan] + lever_arms(campaign, options["heading_deg"]).mean(0)
        write_table(log_path.with_suffix(".plan.csv"), dict(zip(LOCAL, scan.T, strict=True)))
    telemetry = TelemetryLog(vehicle, log_path, simulated=simulated)
    stream = Stream(vehicle, positions, limits=options, start_s=start_s, stray_m=stray_m)
    try:
        with _stopping_on_ctrl_c(operator or _stop_if_interrupted) as attended:
            status = stream.run(attended, telemetry, _scan_times_s(sortie, positions))
    finally:
        telemetry.flush()

    times_s, *columns = np.reshape(telemetry.rows, (-1, 1 + len(COLUMNS))).T
    attrs = {
        "kind": "streamed flight",
        "campaign": campaign.title,
        "origin": "simulated" if simulated else "unstated",  # the autopilot's own simulator looks like a real one
        "sortie": number,
        "sorties": count,
        "outcome": status.phase,
        "message": status.message,
        "resume_s": status.time_s,
        "duration_s": status.duration_s,
    }
    poses = {name: ("time_s", column) for name, column in zip(COLUMNS, columns, strict=True)}
    return xr.Dataset(poses, {"time_s": times_s}, attrs)


def _scan_times_s(sortie: Sortie, positions: np.ndarray) -> tuple[float, float]:
    """When the `positions` of a sortie reach its scan, and when they leave it."""
    first, last = np.flatnonzero(sortie.is_scan)[[0, -1]]
    along = distance_along(positions)
    way_out_m, way_back_m = path_length(sortie.path[1 : first + 1]), path_length(sortie.path[last:-1])
    start, end = np.searchsorted(along, [way_out_m, along[-1] - way_back_m])
    return TICK_S * start, TICK_S * end


def _stop_if_interrupted(status: StreamStatus) -> str | None:
    return "stop" if status.phase == "interrupted" else None


@contextmanager
def _stopping_on_ctrl_c(operator: Operator) -> Iterator[Operator]:
    """An operator for whom Ctrl-C means "stop". A second one ends the stream at once."""
    if threading.current_thread() is not threading.main_thread():  # only the main thread gets signals
        yield operator
        return
    is_pressed = False

    def on_ctrl_c(*_: object) -> None:
        nonlocal is_pressed
        if is_pressed:
            raise KeyboardInterrupt
        is_pressed = True

    def attended(status: StreamStatus) -> str | None:
        command = operator(status)
        return "stop" if is_pressed else command

    before = signal.signal(signal.SIGINT, on_ctrl_c)
    try:
        yield attended
    finally:
        signal.signal(signal.SIGINT, before)


def _is_plan(dataset: xr.Dataset) -> bool:
    """Waypoints of the user's own have no kind, and pass as a plan."""
    return about(dataset).kind in ("plan", "")


def _read_plan(plan: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    if isinstance(plan, xr.Dataset):
        if not _is_plan(plan):
            raise UavlabError(f"this is a {about(plan).kind}, where the result of `plan` is expected")
        return plan
    path = Path(plan)
    if path.suffix.lower() == ".csv":
        table = read_table(path, [*LOCAL, "time_s", "time_utc"])
        if not (table.has("time_s") or table.has("time_utc")):  # setpoints or a log, and not the probe's route
            return xr.Dataset(waypoint_variables(table.numbers(LOCAL)))
    elif path.suffix.lower() == ".nc" and _is_plan(loaded := load(path)):
        return loaded
    raise UavlabError(f"{path}: a route from `uavlab plan` is expected: its .csv or .nc, or a mission's NAME.route.nc")
