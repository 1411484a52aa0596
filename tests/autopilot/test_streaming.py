"""Streams to the simulated vehicle, all on loopback. Its clock is the stream's, so no test depends on the load."""

import contextlib
import json
import math
import re
import signal
import threading
import time

import numpy as np
import pandas as pd
import pymap3d
import pytest
from closed_form import Antenna, pattern_error_db, write_campaign
from flying_site import BOX, ORIGIN, SITE, TOWER, along, as_plan, distances, on_map, route
from mavsdk import ComponentType, Configuration, Mavsdk
from mavsdk.plugins.mission_raw import MissionRaw
from mavsdk.plugins.param import Param
from mavsdk.plugins.telemetry import Telemetry
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.autopilot.frames import EstimatorFrame
from uavlab.autopilot.link import Link
from uavlab.autopilot.simulated import SimulatedClock
from uavlab.autopilot.sorties import plan_sorties
from uavlab.autopilot.vehicle import identify
from uavlab.jobs.fly import simulated_vehicle, stream_sortie
from uavlab.options.declaration import checked
from uavlab.options.flight import FlightOptions, StreamOptions

HOME = [-4, -5, 0]
CORNER = np.array([[-4.0, -3, 3], [6, -3, 3], [6, -6, 3]])
SETPOINT = "SET_POSITION_TARGET_LOCAL_NED"
both = pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])


def campaign(folder, **keys):
    airspace = {"home_m": HOME, "keep_out": [TOWER]}
    return write_campaign(folder, site=SITE, antenna={"ground": "pec", "enclosure": BOX}, airspace=airspace, **keys)


def where(vehicle):
    """The vehicle's true place on the site, by way of the globe and not of the stream's own frames."""
    latitude, longitude, amsl = vehicle.geodetic
    return np.array(pymap3d.geodetic2enu(latitude, longitude, amsl - SITE["amsl_m"] + ORIGIN[2], *ORIGIN))


class Rehearsal:
    """A simulated vehicle, and a stream to it that is steered by a script.

    The script is a generator that yields the operator's command every 20 ms.
    """

    def __init__(self, folder, autopilot, points=CORNER):
        options = checked(FlightOptions, {"autopilot": autopilot, "heading_deg": 60})
        self.planned = plan_sorties(points, uavlab.load_campaign(campaign(folder)), options, streamed=True)
        self.vehicle, self.track, self.status = simulated_vehicle(self.planned), [], None

    def stream(self, script=(), **options):
        commands = iter(script)

        def operator(status):
            self.status = status
            self.track.append(self.vehicle.geodetic)
            assert self.vehicle.time_s < 200, status
            return next(commands, "stop" if status.phase == "interrupted" else None)

        clock = SimulatedClock(self.vehicle, math.inf)
        with contextlib.closing(self.vehicle), contextlib.closing(Link(self.vehicle.address, clock)) as link:
            identify(link)
            flown = stream_sortie(link, self.planned, checked(StreamOptions, options), None, operator)
            clock.sleep(6)
        assert next(commands, "done") == "done"  # the script ran to its end, with all its assertions
        return flown.attrs

    def until(self, condition):
        while not condition():
            yield None

    def until_fast(self):
        yield from self.until(lambda: self.status.phase == "flying" and self.vehicle.velocity[1] > 2)

    def wait(self, seconds):
        yield from [None] * round(50 * seconds)

    def assert_holding(self):
        assert np.linalg.norm(self.vehicle.velocity) < 0.01
        assert where(self.vehicle)[2] == pytest.approx(3, abs=0.05)

    def assert_covered_the_route(self):
        flown = on_map(*np.transpose(self.track)[:2])
        assert KDTree(flown).query(along(CORNER, 0.1)[:, :2])[0].max() < 0.06


@pytest.mark.slow
@both
def test_a_pause_holds_on_the_path_and_the_sortie_is_then_flown_to_its_end(tmp_path, autopilot):
    rehearsal = Rehearsal(tmp_path, autopilot)
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until(lambda: rehearsal.status.phase == "joining")
        assert autopilot == "px4" or vehicle.heard[SETPOINT] <= 1  # which would break off ArduCopter's take-off
        yield from rehearsal.until_fast()
        before = vehicle.heard[SETPOINT]
        yield from rehearsal.wait(1)
        assert vehicle.heard[SETPOINT] - before == 50
        yield "pause"
        while rehearsal.status.phase != "paused":
            speed = vehicle.velocity
            yield None
            assert np.linalg.norm(vehicle.velocity - speed) / 0.02 < 1.3
        yield from rehearsal.wait(2)
        rehearsal.assert_holding()
        assert where(vehicle)[1] == pytest.approx(-3, abs=0.02)
        yield "resume"

    assert rehearsal.stream(script())["outcome"] == "finished"
    rehearsal.assert_covered_the_route()
    assert where(vehicle) == pytest.approx([-4, -5, 3], abs=0.03)
    assert math.degrees(vehicle.yaw) == pytest.approx(60, abs=0.1)
    # Nothing that arms, takes off, changes the mode or sets a parameter.
    assert set(vehicle.heard) == {"HEARTBEAT", "PARAM_REQUEST_READ", "COMMAND_LONG", 511, 512, SETPOINT}


def lose_link(vehicle):
    vehicle.is_link_up = False


def gust(vehicle):
    vehicle.push_m_s2 = np.array([-5.0, 0, 0])


def move_origin(vehicle):
    vehicle.origin = (*vehicle.origin[:2], vehicle.origin[2] + 0.1)


def stall(vehicle):
    for _ in range(24):
        vehicle.step(0.02)


FAULTS = {
    "telemetry stopped": lose_link,
    "autopilot left": lambda vehicle: vehicle.take_over(),
    "drone strayed": gust,
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_ends_in_a_hold_until_the_operator_resumes(tmp_path, autopilot, cause):
    rehearsal = Rehearsal(tmp_path, autopilot)
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until_fast()
        FAULTS[cause](vehicle)
        yield from rehearsal.until(lambda: rehearsal.status.phase == "interrupted")
        assert cause in rehearsal.status.message
        noticed, speed, vehicle.push_m_s2 = where(vehicle), np.linalg.norm(vehicle.velocity), np.zeros(3)
        yield from rehearsal.wait(6)
        rehearsal.assert_holding()
        held = where(vehicle)
        assert math.dist(held, noticed) < 0.4 * speed + (speed + 0.3) ** 2 / 2  # the timeout, and braking at 1 m/s^2
        vehicle.is_link_up, vehicle.pilot_hands_over = True, True
        yield from rehearsal.wait(4)
        assert where(vehicle) == pytest.approx(held, abs=0.05)  # all is well again, but nobody has said to go on
        yield "resume"

    assert rehearsal.stream(script())["outcome"] == "finished"
    rehearsal.assert_covered_the_route()


@pytest.mark.slow
@both
def test_ctrl_c_ends_in_a_hold_from_which_a_new_stream_resumes(tmp_path, autopilot):
    first, handler = Rehearsal(tmp_path, autopilot), signal.getsignal(signal.SIGINT)

    def script():
        yield from first.until_fast()
        signal.raise_signal(signal.SIGINT)

    stopped = first.stream(script())
    assert stopped["outcome"] == "stopped"
    assert signal.getsignal(signal.SIGINT) is handler
    first.assert_holding()
    assert where(first.vehicle)[1] == pytest.approx(-3, abs=0.02)
    assert first.vehicle.mode == {"px4": 4 << 16 | 3 << 24, "ardupilot": 4}[autopilot]  # Hold, and Guided

    second = Rehearsal(tmp_path, autopilot)

    def watch():
        yield from second.until(lambda: second.status.phase == "flying")
        assert where(second.vehicle) == pytest.approx(where(first.vehicle), abs=0.05)
        yield "stop"

    assert second.stream(watch(), start_s=stopped["resume_s"])["outcome"] == "stopped"


@pytest.mark.parametrize(("cause", "fault"), [("origin has moved", move_origin), ("stalled for 0.5 s", stall)])
def test_a_moved_origin_or_a_stalled_computer_ends_the_stream(tmp_path, cause, fault):
    rehearsal = Rehearsal(tmp_path, "px4")

    def script():
        yield from rehearsal.until_fast()
        fault(rehearsal.vehicle)

    assert cause in rehearsal.stream(script())["message"]
    assert np.linalg.norm(rehearsal.vehicle.velocity) < 0.01


@pytest.mark.parametrize(
    ("start", "refusal"),
    [
        ([0, 2.5, 1.2], None),
        ([2.5, 2.3, 3], "the drone comes within 0.[45]. m of keep-out zone 1"),
        ([4, 4, 3], "a failsafe return from .* of keep-out zone 1"),
    ],
)
def test_the_way_to_the_sortie_goes_round_the_antenna_or_is_refused(tmp_path, start, refusal):
    rehearsal = Rehearsal(tmp_path, "ardupilot")
    vehicle = rehearsal.vehicle
    vehicle._hold = vehicle.position + np.array([start[1] - HOME[1], start[0] - HOME[0], -start[2]])

    def script():
        yield from rehearsal.until(lambda: vehicle.mode == 4)
        rehearsal.track.clear()
        yield from rehearsal.until(lambda: rehearsal.status.phase in ("flying", "interrupted"))
        assert rehearsal.status.phase == ("interrupted" if refusal else "flying")
        yield "stop"

    message = rehearsal.stream(script(), start_s=5)["message"]
    if refusal:
        assert re.search(refusal, message)
        assert not vehicle.heard[SETPOINT]
    else:
        latitudes, longitudes, heights = np.transpose(rehearsal.track)
        flown = np.column_stack([on_map(latitudes, longitudes), heights - SITE["amsl_m"]])
        assert distances(BOX, along(flown[[0, -1]], 0.1)).min() < 0.95 < 1 < distances(BOX, flown).min()


def moved_home(north_deg, up_m):
    def change(vehicle):
        vehicle.home = (vehicle.home[0] + north_deg, vehicle.home[1], vehicle.home[2] + up_m)

    return change


def report_a_wrong_origin(vehicle):
    send = vehicle._mavlink.gps_global_origin_send
    vehicle._mavlink.gps_global_origin_send = lambda latitude, *others: send(latitude + 100, *others)


@pytest.mark.parametrize(
    ("autopilot", "change", "cause"),
    [
        ("px4", lambda vehicle: vehicle.parameters.update(COM_OBL_RC_ACT=3), "COM_OBL_RC_ACT is 3 and must be 5"),
        ("ardupilot", lambda vehicle: vehicle.parameters.update(GUID_TIMEOUT=3.0), "GUID_TIMEOUT is 3 and must be 0.3"),
        ("ardupilot", lambda vehicle: vehicle.parameters.pop("RTL_CONE_SLOPE"), "RTL_CONE_SLOPE was not answered"),
        ("px4", moved_home(3e-5, 0), r"home is at \(-4.00, -1.6., 0.00\), 3.3 m from the plan's"),
        ("px4", moved_home(0, -25), "-25.0 m from the plan's"),
        ("ardupilot", report_a_wrong_origin, r"origin that the vehicle reports is 1\.1. m from"),
    ],
)
def test_a_mismatch_is_refused_before_any_setpoint(tmp_path, autopilot, change, cause):
    rehearsal = Rehearsal(tmp_path, autopilot)
    change(rehearsal.vehicle)
    with pytest.raises(UavlabError, match=rf"udpout:127.0.0.1:\d+: .*{cause}"):
        rehearsal.stream()
    assert not rehearsal.vehicle.heard[SETPOINT]


@pytest.mark.parametrize("unknown", ["WPNAV_", "WP_SPD"])
def test_arducopter_may_know_its_parameters_by_either_name(tmp_path, unknown):
    rehearsal = Rehearsal(tmp_path, "ardupilot")
    known = rehearsal.vehicle.parameters
    rehearsal.vehicle.parameters = {name: value for name, value in known.items() if not name.startswith(unknown)}
    assert (known["WPNAV_SPEED"], known["WP_SPD"]) == (300, 3)
    assert rehearsal.stream(["stop"])["outcome"] == "stopped"


def test_the_estimators_metres_are_those_of_its_sphere():
    latitude, longitude, _ = pymap3d.enu2geodetic(100, 100, 0, 0, 179.9995, 0)
    north, east, down = EstimatorFrame(0, 179.9995, 10, 6371000).from_geodetic(latitude, longitude, 14)
    # At the equator the ellipsoid curves with radii of 6,335,439 m to the north and 6,378,137 m to the east.
    assert [north, east, down] == pytest.approx([100 * 6371000 / 6335439, 100 * 6371000 / 6378137, -4], abs=1e-3)


@pytest.mark.slow
def test_plan_stream_record_and_transform_give_the_pattern_back(tmp_path):
    axes = {"x": [1, 0, 0], "y": [0, 1, 0]}
    arm = [0.1, 0, 0.3]
    probes = [{"name": name, "kind": "hertzian", "axis": axis, "lever_arm_m": arm} for name, axis in axes.items()]
    channels = [{"name": name, "port": "a", "probe": name} for name in axes]
    flight = {"name": "f", "pose": "log.csv", "plan": "log.plan.csv", "rf": "rf.csv", "channels": channels}
    small = {"shape": "box", "centre_m": [0, 0, 0.3], "size_m": [0.6, 0.6, 0.6]}
    antenna = {"ground": "pec", "enclosure": small}
    path = write_campaign(
        tmp_path, site=SITE, antenna=antenna, airspace={"home_m": [0, -2, 0]}, probe=probes, flight=[flight]
    )
    plan = uavlab.plan(path, method="spiral", height_m=2.1, size_m=7, spacing_m=1)
    options = checked(FlightOptions, {"heading_deg": 30, "acceleration_m_s2": 1.2})
    planned = plan_sorties(route(plan), uavlab.load_campaign(path), options, streamed=True)
    truth, seen = [], []

    def receiver(status):
        """It samples the field where the vehicle truly is, and looks at the scan monitor twice on the way."""
        truth.append([vehicle._boot_utc_s + vehicle.time_s, *where(vehicle), *vehicle._acceleration, vehicle.yaw])
        if status.time_s > 15 * (len(seen) + 1) and len(seen) < 2:
            with pytest.warns(UavlabWarning, match="the track alone"):
                seen.append(uavlab.scan_coverage(path, "f"))

    vehicle = simulated_vehicle(planned)
    with (
        contextlib.closing(vehicle),
        contextlib.closing(Link(vehicle.address, SimulatedClock(vehicle, math.inf))) as link,
    ):
        identify(link)
        flown = stream_sortie(link, planned, checked(StreamOptions, {}), tmp_path / "log.csv", receiver)
    assert flown.attrs["outcome"] == "finished"
    assert seen[1].sizes["sample"] - seen[0].sizes["sample"] == pytest.approx(15 * 25, abs=12)
    assert (seen[1].sizes["gap"], seen[1].attrs["origin"]) == (0, "simulated")

    rows = np.array(truth)[::3]
    logged = pd.to_datetime(pd.read_csv(tmp_path / "log.csv", comment="#")["time_utc"])
    rows = rows[(rows[:, 0] > logged.min().timestamp()) & (rows[:, 0] < logged.max().timestamp())]
    down = [0, 0, 9.80665] - rows[:, 4:7]  # the body's z axis lies against the thrust
    down /= np.linalg.norm(down, axis=1, keepdims=True)
    forward = np.cross(np.column_stack([-np.sin(rows[:, 7]), np.cos(rows[:, 7]), 0 * rows[:, 7]]), down)
    forward /= np.linalg.norm(forward, axis=1, keepdims=True)
    body = np.stack([forward, np.cross(down, forward), down], axis=-1)
    attitudes = Rotation.from_matrix(np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]) @ body)
    source = Antenna(([0.1, -0.1, 0.25], [1, 0.5j, 0]), ([-0.15, 0.1, 0.4], [0, 1, 0.3]), ground=True)
    columns = {"time_utc": pd.to_datetime(rows[:, 0], unit="s", utc=True).strftime("%Y-%m-%dT%H:%M:%S.%fZ")}
    for name, axis in axes.items():
        values = source.received(rows[:, 1:4] + attitudes.apply(arm), attitudes.apply(axis))
        columns |= {f"{name}_re": values.real, f"{name}_im": values.imag}
    pd.DataFrame(columns).to_csv(tmp_path / "rf.csv", index=False)
    with pytest.warns(UavlabWarning, match="scan's edge"):
        result = uavlab.transform(path)
    error_db = pattern_error_db(result.sel(port="a"), source, within_deg=40)
    assert error_db < -46.5


@pytest.mark.slow
def test_the_command_rehearses_a_missions_route_and_has_no_default_address(run, tmp_path):
    uavlab.save_mission(as_plan(CORNER), campaign(tmp_path), tmp_path / "m.waypoints", heading_deg=90)
    command = ["fly", tmp_path, tmp_path / "m.route.nc"]
    status, _, messages = run(*command)
    assert "There is no default address" in status
    assert "never been tried on a real autopilot" in messages
    assert "an address is udpin:HOST:PORT" in run(*command, "--connect", tmp_path / "m.param")[0]
    command += ["--simulate", "--speedup", 1000, "--record", tmp_path / "log.csv"]
    assert "there is no sortie 2" in run(*command, "--sortie", 2)[0]
    status, output, messages = run(*command)
    assert (status, "(simulated): The sortie is flown" in output, "ArduCopter" in messages) == (0, True, True)
    log = pd.read_csv(tmp_path / "log.csv", comment="#")
    assert log["yaw_deg"].values == pytest.approx(90, abs=1)
    assert route(log)[[0, -1]] == pytest.approx(CORNER[[0, -1]], abs=0.15)
    assert "the file exists" in run(*command)[0]


@contextlib.contextmanager
def in_real_time(vehicle):
    """The vehicle flies on a thread of its own, as one that uavlab does not drive."""
    done = threading.Event()

    def fly():
        while not done.wait(0.02):
            vehicle.step(0.02)

    thread = threading.Thread(target=fly)
    thread.start()
    try:
        yield vehicle
    finally:
        done.set()
        thread.join()
        vehicle.close()


@pytest.mark.slow
def test_an_address_reaches_a_vehicle_whose_own_autopilot_decides(tmp_path):
    vehicle = Rehearsal(tmp_path, "ardupilot").vehicle
    with in_real_time(vehicle), pytest.raises(UavlabError, match="autopilot is ardupilot, and not px4"):
        uavlab.fly(as_plan(CORNER), tmp_path, address=vehicle.address, autopilot="px4")


def test_mavsdk_connects_to_the_simulated_vehicle_and_imports_the_plan(tmp_path):
    vehicle = Rehearsal(tmp_path, "px4").vehicle
    vehicle.pilot_hands_over = False
    (path,) = uavlab.save_mission(as_plan(CORNER), tmp_path, tmp_path / "m.plan")
    station = Configuration.create_with_component_type(ComponentType.GROUND_STATION)
    with in_real_time(vehicle), Mavsdk(station) as sdk:
        sdk.add_any_connection(vehicle.address.replace("udpout:", "udpout://"))
        drone = sdk.first_autopilot(60)
        imported = MissionRaw(drone).import_qgroundcontrol_mission(str(path))
        telemetry, deadline = Telemetry(drone), time.monotonic() + 60
        while math.isnan(telemetry.position().latitude_deg) and time.monotonic() < deadline:
            time.sleep(0.05)
        position = telemetry.position()
        assert on_map(position.latitude_deg, position.longitude_deg) == pytest.approx(HOME[:2], abs=0.02)
        assert telemetry.flight_mode().name == "POSCTL"
        assert Param(drone).get_param_int("COM_OBL_RC_ACT") == 5

    def mapped(items):
        return on_map(*np.transpose([[item.x / 1e7, item.y / 1e7] for item in items]))

    written = json.loads(path.read_text())["mission"]["items"]
    assert [item.command for item in imported.mission_items] == [item["command"] for item in written]
    scan = imported.mission_items[2:5]
    assert np.column_stack([mapped(scan), [item.z for item in scan]]) == pytest.approx(CORNER, abs=0.015)
    outer, tower = ([item for item in imported.geofence_items if item.command == each] for each in (5001, 5004))
    assert mapped(outer) == pytest.approx(np.array([[-8, -10], [-8, 1], [10, 1], [10, -10]]), abs=0.015)
    assert [*mapped(tower)[0], tower[0].param1] == pytest.approx([2.5, 1, 1.3], abs=0.015)
    box = [item for item in imported.geofence_items if item.command == 5002]
    assert np.abs(mapped(box)) == pytest.approx(np.tile([1, 1.3], (4, 1)), abs=0.015)
