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
from uavlab.autopilot.registry import WHAT_WAS_TRIED
from uavlab.autopilot.simulated import SimulatedClock
from uavlab.autopilot.sorties import plan_sorties
from uavlab.autopilot.vehicle import identify
from uavlab.jobs.fly import simulated_vehicle, stream_sortie
from uavlab.options.declaration import checked
from uavlab.options.flight import FlightOptions, StreamOptions

HOME = [-4, -5, 0]
CORNER = np.array([[-4.0, -3, 3], [6, -3, 3], [6, -6, 3]])
SETPOINT = "SET_POSITION_TARGET_LOCAL_NED"
OFFBOARD, HOLD = 6 << 16, 4 << 16 | 3 << 24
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

    def __init__(self, folder, autopilot, route=CORNER, **options):
        options = checked(FlightOptions, {"autopilot": autopilot, "heading_deg": 60, **options})
        self.planned = plan_sorties(route, uavlab.load_campaign(campaign(folder)), options, streamed=True)
        self.vehicle, self.track, self.status = simulated_vehicle(self.planned), [], None

    def stream(self, script=(), keep_open=False, **options):
        commands = iter(script)

        def operator(status):
            self.status = status
            self.track.append(self.vehicle.geodetic)
            assert self.vehicle.time_s < 200, status
            return next(commands, "stop" if status.phase == "interrupted" else None)

        clock = SimulatedClock(self.vehicle, math.inf)
        vehicle = contextlib.nullcontext() if keep_open else contextlib.closing(self.vehicle)
        with vehicle, contextlib.closing(Link(self.vehicle.address, clock)) as link:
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
def test_a_fault_ends_in_a_hold_until_the_operator_and_the_pilot_both_go_on(tmp_path, autopilot, cause):
    rehearsal = Rehearsal(tmp_path, autopilot)
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until_fast()
        FAULTS[cause](vehicle)
        yield from rehearsal.until(lambda: rehearsal.status.phase == "interrupted")
        assert cause in rehearsal.status.message
        vehicle.pilot_hands_over, vehicle.push_m_s2 = False, np.zeros(3)
        yield from rehearsal.wait(9)
        rehearsal.assert_holding()
        held, vehicle.is_link_up = where(vehicle), True
        yield from rehearsal.wait(2)
        assert where(vehicle) == pytest.approx(held, abs=0.05)  # all is well again, but nobody has said to go on
        heard = vehicle.heard[SETPOINT]
        yield "resume"
        yield from rehearsal.wait(3)
        assert where(vehicle) == pytest.approx(held, abs=0.05)  # nor has the pilot handed the drone back
        assert cause == "autopilot left" or vehicle.heard[SETPOINT] == heard
        vehicle.pilot_hands_over = True

    assert rehearsal.stream(script())["outcome"] == "finished"
    rehearsal.assert_covered_the_route()


@pytest.mark.slow
@both
def test_ctrl_c_ends_in_a_hold_from_which_a_new_stream_resumes(tmp_path, autopilot):
    first, handler = Rehearsal(tmp_path, autopilot), signal.getsignal(signal.SIGINT)

    def script():
        yield from first.until_fast()
        first.vehicle.pilot_hands_over = False
        signal.raise_signal(signal.SIGINT)

    stopped = first.stream(script())
    assert stopped["outcome"] == "stopped"
    assert signal.getsignal(signal.SIGINT) is handler
    first.assert_holding()
    assert where(first.vehicle)[1] == pytest.approx(-3, abs=0.02)
    assert first.vehicle.mode == {"px4": HOLD, "ardupilot": 4}[autopilot]  # 4 is Guided

    second = Rehearsal(tmp_path, autopilot)

    def watch():
        yield from second.until(lambda: second.status.phase == "flying")
        assert where(second.vehicle) == pytest.approx(where(first.vehicle), abs=0.05)
        yield "stop"

    assert second.stream(watch(), start_s=stopped["resume_s"])["outcome"] == "stopped"


@pytest.mark.slow
def test_px4_takes_up_any_setpoint_by_itself_so_a_new_stream_sends_none_into_its_failsafe(tmp_path):
    rehearsal = Rehearsal(tmp_path, "px4")
    vehicle, clock = rehearsal.vehicle, SimulatedClock(rehearsal.vehicle, math.inf)

    def first():
        yield from rehearsal.until(lambda: rehearsal.status.phase == "joining")
        vehicle.pilot_hands_over = False
        yield "stop"

    def second():
        heard = vehicle.heard[SETPOINT]
        yield from rehearsal.wait(4)
        assert (vehicle.mode, vehicle.heard[SETPOINT]) == (HOLD, heard)
        yield "stop"

    rehearsal.stream(first(), keep_open=True)
    rehearsal.stream(second(), keep_open=True)
    with contextlib.closing(vehicle), contextlib.closing(Link(vehicle.address, clock)) as link:
        identify(link)
        link.send_setpoint(vehicle.position, np.zeros(3), np.zeros(3), 0.0)
        clock.sleep(0.1)
    assert vehicle.mode == OFFBOARD


@pytest.mark.slow
@pytest.mark.parametrize(
    ("autopilot", "delay_s", "braking", "flies_back"), [("px4", 0.9, 2, 0), ("ardupilot", 0.6, 1, 1)]
)
def test_a_lost_link_stops_the_vehicle_as_it_stopped_the_simulators(tmp_path, autopilot, delay_s, braking, flies_back):
    rehearsal = Rehearsal(tmp_path, autopilot)
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until(lambda: vehicle.velocity[1] > 2 and vehicle._acceleration[1] < 0)
        start, speed, vehicle.is_link_up, vehicle.pilot_hands_over = vehicle.position, vehicle.velocity[1], False, False
        yield from rehearsal.until(lambda: vehicle.velocity[1] < 0.05)
        run_m = math.dist(start, vehicle.position)
        assert run_m == pytest.approx(speed**2 / (2 * braking) + delay_s * speed, rel=0.05)
        yield from rehearsal.wait(7)
        assert math.dist(start, vehicle.position) == pytest.approx(0.3 * speed if flies_back else run_m, abs=0.1)

    assert rehearsal.stream(script())["outcome"] == "stopped"


@pytest.mark.slow
@pytest.mark.parametrize(("autopilot", "faces_home"), [("px4", True), ("ardupilot", False)])
def test_a_return_ends_the_stream_and_px4_turns_towards_home(tmp_path, autopilot, faces_home):
    rehearsal = Rehearsal(tmp_path, autopilot)
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until_fast()
        vehicle.lose_radio()
        yield from rehearsal.wait(0.1)
        heard = vehicle.heard[SETPOINT]
        yield "resume"
        yield from rehearsal.until(lambda: np.linalg.norm(vehicle.velocity) < 0.1)
        east, north, _ = HOME - where(vehicle)
        yield from rehearsal.until(lambda: vehicle.position[2] > 1.4)  # it has landed
        expected = math.atan2(east, north) if faces_home else math.radians(60)
        assert math.remainder(vehicle.yaw - expected, math.tau) == pytest.approx(0, abs=0.05)
        assert vehicle.heard[SETPOINT] == heard
        yield "stop"

    rehearsal.stream(script())
    assert where(vehicle) == pytest.approx(HOME, abs=0.05)


def move_home(vehicle, north_m, up_m):
    vehicle.home = (vehicle.home[0] + north_m / 110_800, vehicle.home[1], vehicle.home[2] + up_m)


@pytest.mark.parametrize("first_fix_m", [(2, 0), (0.6, 0), (0, -3)])
def test_a_poor_first_fix_is_forgotten_when_arming_sets_home_anew(tmp_path, first_fix_m):
    rehearsal = Rehearsal(tmp_path, "ardupilot")
    vehicle = rehearsal.vehicle
    true_home = vehicle.home
    move_home(vehicle, *first_fix_m)

    def script():
        assert not vehicle.is_armed
        yield from rehearsal.until(lambda: rehearsal.status.time_s > 0.5 or rehearsal.status.phase == "interrupted")
        assert vehicle.home == pytest.approx(true_home, abs=1e-7)
        assert (rehearsal.status.phase, where(vehicle)[2]) == ("flying", pytest.approx(3, abs=0.05))
        yield "stop"

    rehearsal.stream(script())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("north_m", "up_m", "refusal"),
    [
        (0, 0.5, None),
        (0.6, 0, None),
        (1.5, 0, "home is at .* 1.5 m from the plan's"),
        (0, 1.4, "1.4 m from the plan's"),
    ],
)
def test_a_home_that_moves_in_flight_stops_the_stream_and_is_checked_anew(tmp_path, north_m, up_m, refusal):
    rehearsal = Rehearsal(tmp_path, "px4")
    vehicle = rehearsal.vehicle

    def script():
        yield from rehearsal.until(lambda: rehearsal.status.phase == "flying")
        move_home(vehicle, north_m, up_m)
        yield from rehearsal.until(lambda: rehearsal.status.phase == "interrupted")
        assert "home has moved" in rehearsal.status.message
        yield "resume"
        yield from rehearsal.until(lambda: rehearsal.status.phase in ("flying", "interrupted"))
        assert re.search(refusal or "Flying", rehearsal.status.message)
        assert where(vehicle)[2] == pytest.approx(3, abs=0.05)
        yield "stop"

    rehearsal.stream(script())


def test_a_home_that_rises_may_mean_that_the_drone_is_lower_than_it_thinks(tmp_path):
    rehearsal = Rehearsal(tmp_path, "px4", route=CORNER * [1, 1, 0.5])

    def script():
        yield from rehearsal.until(lambda: rehearsal.vehicle.position[2] < 0)
        move_home(rehearsal.vehicle, 0, 0.7)

    assert re.search(r"heights moved by -0.7 m.* within 0.80 m of the ground", rehearsal.stream(script())["message"])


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
        ([0.4, 2.5, 1.2], None),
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


def stand_at(north_m, up_m):
    def change(vehicle):
        vehicle.position = vehicle.position + np.array([north_m, 0, -up_m])

    return change


def own(**parameters):
    return lambda vehicle: vehicle.parameters.update(parameters)


def pack(voltage_v, charge_percent):
    return lambda vehicle: vars(vehicle).update(voltage_v=voltage_v, charge_percent=charge_percent)


def report_a_wrong_origin(vehicle):
    send = vehicle._mavlink.gps_global_origin_send
    vehicle._mavlink.gps_global_origin_send = lambda latitude, *others: send(latitude + 100, *others)


@pytest.mark.parametrize(
    ("autopilot", "change", "cause"),
    [
        ("px4", own(COM_OBL_RC_ACT=3), "COM_OBL_RC_ACT is 3 and must be 5"),
        ("ardupilot", own(GUID_TIMEOUT=3.0), "GUID_TIMEOUT is 3 and must be 0.3"),
        ("ardupilot", lambda vehicle: vehicle.parameters.pop("RTL_CONE_SLOPE"), "RTL_CONE_SLOPE was not answered"),
        ("px4", own(COM_RCL_EXCEPT=4), "COM_RCL_EXCEPT is 4 and must be 0"),
        ("px4", own(COM_RC_IN_MODE=4), "ignores the radio and its loss. It has COM_RC_IN_MODE 4"),
        ("ardupilot", own(FS_OPTIONS=20), "FS_OPTIONS is 20 and must be 16"),
        ("ardupilot", own(PSC_JERK_XY=2.0), "as the stopping distances assume. It has PSC_JERK_XY 2"),
        ("px4", own(EKF2_GPS_CTRL=5), "includes the altitude.* It has EKF2_GPS_CTRL 5"),
        ("px4", own(BAT_CRIT_THR=0.07), "BAT_CRIT_THR is 0.07 and must be 0.25"),
        ("px4", pack(25.1, 100), "set for this pack.* It has BAT1_N_CELLS 4.* at 25.1 V"),
        ("px4", pack(16.6, -1), "set for this pack.* at 16.6 V and 0%"),
        ("px4", pack(14.6, 24), "above 30%.* and 24%"),
        ("ardupilot", own(BATT_LOW_VOLT=10.5), "set for this pack.* It has BATT_LOW_VOLT 10.5.* at 16.6 V"),
        ("ardupilot", own(BATT_CRT_VOLT=14.2), "above the critical one.* BATT_CRT_VOLT 14.2"),
        ("ardupilot", own(BATT_LOW_VOLT=0.0, BATT_LOW_MAH=200.0), "set for this pack.* BATT_LOW_MAH 200"),
        ("ardupilot", pack(65.535, -1), "set for this pack.* at 0.0 V"),
        ("px4", stand_at(3.3, 0), r"the drone stands at \(-4.00, -1.7., 0.00\), 3.3 m from the plan's"),
        ("px4", stand_at(0, -25), "-25.0 m from the plan's"),
        ("ardupilot", report_a_wrong_origin, r"origin that the vehicle reports is 1\.1. m from"),
    ],
)
def test_a_mismatch_is_refused_before_any_setpoint(tmp_path, autopilot, change, cause):
    rehearsal = Rehearsal(tmp_path, autopilot)
    change(rehearsal.vehicle)
    with pytest.raises(UavlabError, match=rf"udpout:127.0.0.1:\d+: .*{cause}"):
        rehearsal.stream()
    assert not rehearsal.vehicle.heard[SETPOINT]


@pytest.mark.parametrize(
    ("autopilot", "change"),
    [("ardupilot", own(BATT_LOW_VOLT=0.0, BATT_LOW_MAH=1200.0)), ("px4", own(BAT1_N_CELLS=0, EKF2_GPS_CTRL=15))],
)
def test_a_threshold_of_charge_or_a_smart_battery_will_do(tmp_path, autopilot, change):
    rehearsal = Rehearsal(tmp_path, autopilot)
    change(rehearsal.vehicle)
    assert rehearsal.stream(["stop"])["outcome"] == "stopped"


@pytest.mark.parametrize(
    ("autopilot", "written", "good", "bad"),
    [("px4", {"EKF2_EV_CTRL": 3}, {"EKF2_EV_CTRL": 11}, {"EKF2_EV_CTRL": 9}), ("ardupilot", {}, {}, {"VISO_TYPE": 0})],
)
def test_a_trackers_height_must_be_fused(tmp_path, autopilot, written, good, bad):
    accepted, refused = (Rehearsal(tmp_path, autopilot, height_source="external") for _ in range(2))
    assert written.items() <= accepted.planned.setup.parameters.items()
    accepted.vehicle.parameters.update(good)
    assert accepted.stream(["stop"])["outcome"] == "stopped"
    refused.vehicle.parameters.update(bad)
    with pytest.raises(UavlabError, match=next(iter(bad))):
        refused.stream()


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
    assert WHAT_WAS_TRIED in messages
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
