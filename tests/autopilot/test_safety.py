"""Exported missions, flown through the autopilots' models from the files alone, and judged by geometry of our own."""

import json
import math
import os
import warnings

import numpy as np
import pytest
from closed_form import write_campaign
from flying_site import BOX, ORIGIN, SITE, TOWER, along, as_plan, distances, on_map, route
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from pymavlink import mavparm, mavwp

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.autopilot.frames import HomeFrame
from uavlab.autopilot.registry import FIRMWARES
from uavlab.autopilot.safety import SafetyCheck
from uavlab.autopilot.steps import in_steps
from uavlab.formats.missions import Item
from uavlab.geometry.paths import leg_lengths
from uavlab.planning.obstacles import Obstacles

ENDINGS = {"px4": ".plan", "ardupilot": ".waypoints"}
FRAME = HomeFrame(ORIGIN, np.zeros(3))


def read_rows(path):
    loader = mavwp.MAVWPLoader()
    rows = [loader.wp(index) for index in range(loader.load(str(path)))]
    return [Item(r.command, r.frame, r.param1, r.param2, r.param3, r.param4, r.x, r.y, r.z) for r in rows]


class Exported:
    """What a ground station would load: a mission with its home, its fence and its parameters."""

    def __init__(self, path, stem):
        if path.suffix == ".plan":
            document = json.loads(path.read_text())
            self.autopilot, home = "px4", document["mission"]["plannedHomePosition"]
            self.items = [
                Item(each["command"], each["frame"], *each["params"]) for each in document["mission"]["items"]
            ]
            rows = [line.split("\t") for line in stem.with_suffix(".params").read_text().splitlines() if line[0] != "#"]
            self.parameters = {name: {"6": int, "9": float}[kind](value) for _, _, name, value, kind in rows}
            fence = document["geoFence"]
            self.polygons = [(each["inclusion"], on_map(*np.transpose(each["polygon"]))) for each in fence["polygons"]]
            self.circles = [(on_map(*each["circle"]["center"]), each["circle"]["radius"]) for each in fence["circles"]]
        else:
            first, *self.items = read_rows(path)
            self.autopilot, home, self.parameters = "ardupilot", first[-3:], mavparm.MAVParmDict()
            self.parameters.load(str(stem.with_suffix(".param")))
            rows, self.polygons, self.circles = read_rows(stem.with_suffix(".fence.txt"))[1:], [], []
            while rows:
                count = 1 if rows[0].command == 5004 else int(rows[0].p1)
                places = on_map(*np.transpose([row[6:8] for row in rows[:count]]))
                if rows[0].command == 5004:
                    self.circles.append((places[0], rows[0].p1))
                else:
                    self.polygons.append((rows[0].command == 5001, places))
                rows = rows[count:]
        self.home = np.r_[on_map(*home[:2]), home[2] - SITE["amsl_m"]]
        self.flown = FIRMWARES[self.autopilot].fly(self.items, self.parameters, HomeFrame(ORIGIN, self.home))
        self.duration_s = FIRMWARES[self.autopilot].longest_s(self.flown)

    def returns(self, starts):
        """Points along the failsafe's climb, its flight home and its descent, from each start."""
        given = self.parameters
        if self.autopilot == "px4":
            assert given["RTL_CONE_ANG"] == given["RTL_TYPE"] == 0
            wanted = given["RTL_RETURN_ALT"]
        else:
            assert given["RTL_CONE_SLOPE"] == given["RTL_CLIMB_MIN"] == 0
            wanted = min(given["RTL_ALT"] / 100, given["FENCE_ALT_MAX"] - given["FENCE_MARGIN"])
        heights = np.maximum(starts[:, 2], self.home[2] + wanted)
        legs = [[[*start[:2], z], [*self.home[:2], z], self.home] for start, z in zip(starts, heights, strict=True)]
        return np.vstack([along(np.vstack([start, leg]), 0.05) for start, leg in zip(starts, legs, strict=True)])

    def has_slopes(self):
        places = np.array([item[6:] for item in self.items if item.frame == 3])
        return np.any((np.abs(np.diff(places[:, 2])) > 0.0015) & (leg_lengths(on_map(*places[:, :2].T)) > 0.025))

    def is_within_fence(self, points):
        ceiling = self.parameters["GF_MAX_VER_DIST" if self.autopilot == "px4" else "FENCE_ALT_MAX"]
        within = points[:, 2] - self.home[2] <= ceiling
        for is_inclusion, corners in self.polygons:
            within &= Polygon(corners).contains_points(points[:, :2]) == is_inclusion
        for centre, radius in self.circles:
            within &= np.linalg.norm(points[:, :2] - centre, axis=1) > radius
        return within


def export(plan, campaign, folder, autopilot, **options):
    stem = folder / f"m{ENDINGS[autopilot]}"
    return [Exported(path, stem) for path in uavlab.save_mission(plan, campaign, stem, **options)]


def assert_clear(points, home, airspace, arm):
    is_over_home = np.linalg.norm(points[:, :2] - home[:2], axis=1) < 0.1
    for part in (points, points + arm):
        assert part[~is_over_home, 2].min() >= max(home[2], 0) + airspace["clearance_m"] - 1e-6
        assert part[:, 2].max() <= airspace.get("ceiling_m", np.inf) + 1e-6
        for shape in (BOX, *airspace["keep_out"]):
            assert distances(shape, part).min() >= airspace["clearance_m"] - 1e-6


ROUTES = [
    {"method": "raster", "height_m": 3, "size_m": 9, "spacing_m": 2},
    {"method": "spiral", "height_m": 2.6, "size_m": 9, "spacing_m": 2},
    {"method": "meander", "surface": "wall", "radius_m": 3, "height_m": 5, "size_m": 7, "spacing_m": 1.5},
    {"method": "meander", "surface": "cylinder", "radius_m": 3, "height_m": 4, "spacing_m": 2},
    {"method": "rings", "radius_m": 4.5, "spacing_m": 2},
    {"method": "cpqr", "surface": "cylinder", "radius_m": 3, "height_m": 4, "threshold": 0.5},
    {"method": "cuts", "height_m": 5, "size_m": 24},
]


def random_case(seed):
    rng = np.random.default_rng(seed)
    zones = []
    for _ in range(rng.integers(1, 4)):
        height, bottom = rng.uniform(1, 14), rng.choice([0, 0, 0, 6])  # some hang in the air
        centre = [*(rng.uniform(1.5, 7, 2) * rng.choice([-1, 1], 2)).tolist(), bottom + height / 2]
        cylinder = {"shape": "cylinder", "radius_m": rng.uniform(0.1, 1), "height_m": height}
        box = {"shape": "box", "size_m": [*rng.uniform(0.1, 4, 2).tolist(), height]}
        zones.append({"centre_m": centre} | (cylinder if rng.random() < 0.5 else box))
    airspace = {"clearance_m": float(rng.choice([0.5, 1, 1.5])), "keep_out": zones}
    if rng.random() < 0.8:
        bearing, distance = rng.uniform(0, 2 * np.pi), rng.uniform(3, 14)
        airspace["home_m"] = [distance * math.cos(bearing), distance * math.sin(bearing), rng.uniform(-0.5, 0.5)]
    if rng.random() < 0.5:
        airspace["ceiling_m"] = rng.uniform(4, 9)
    arm = [rng.uniform(-0.3, 0.3), 0.0, rng.uniform(0, 0.4)]
    options = {
        "speed_m_s": rng.uniform(1, 6),
        "acceleration_m_s2": rng.uniform(0.5, 3),
        "heading_deg": rng.uniform(0, 360),
        "battery_min": float(rng.choice([2.5, 20])),
    }
    return airspace, str(rng.choice(["pec", "none"])), arm, options


@pytest.mark.slow
def test_every_flight_is_refused_or_keeps_the_clearance_with_all_its_returns(tmp_path):
    count, written, fenced_out, refusals = int(os.environ.get("SAFETY_CASES", 28)), 0, 0, []
    for seed in range(count):
        airspace, ground, arm, options = random_case(seed)
        (folder := tmp_path / str(seed)).mkdir()
        probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": arm}
        antenna = {"ground": ground, "enclosure": BOX}
        campaign = write_campaign(folder, site=SITE, antenna=antenna, airspace=airspace, probe=[probe])
        autopilot = list(ENDINGS)[seed % 2]
        try:
            with warnings.catch_warnings(action="ignore", category=UavlabWarning):
                plan = uavlab.plan(campaign, **ROUTES[seed % len(ROUTES)])
                streams = uavlab.sorties(plan, campaign, autopilot=autopilot, streamed=True, **options)
                missions = export(plan, campaign, folder, autopilot, **options)
        except UavlabError as error:
            refusals.append(str(error))
            assert [each.name for each in folder.iterdir()] == ["campaign.toml"]
            continue
        written += 1
        heading = math.radians(options["heading_deg"])
        to_probe = np.array([arm[0] * math.sin(heading), arm[0] * math.cos(heading), -arm[2]])
        for mission in missions:
            path = mission.flown.positions
            points = np.vstack([path, mission.returns(along(path, 0.5))])
            assert_clear(points, mission.home, airspace, to_probe)
            assert_clear(points, mission.home, airspace, to_probe * [-1, -1, 1])  # turned about, as in a return
            assert autopilot != "px4" or not mission.has_slopes()
            assert mission.is_within_fence(points).all()
            assert mission.duration_s <= 60 * options["battery_min"]
        fenced_out += len(missions[0].circles) + len(missions[0].polygons) - 1
        for stream in streams:
            assert_clear(route(uavlab.trajectory(stream)), missions[0].home, airspace, to_probe)
    print(f"{written} of {count} cases were written. The refusals:", *refusals, sep="\n")
    assert written >= 0.6 * count
    assert fenced_out >= 5
    assert any("failsafe return" in each for each in refusals)


@pytest.mark.parametrize("autopilot", ENDINGS)
@pytest.mark.parametrize("scan", [ROUTES[2], ROUTES[4], ROUTES[5]], ids=lambda scan: scan["method"])
def test_the_earth_is_there_when_the_model_has_no_ground(tmp_path, scan, autopilot):
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace={"home_m": [0, -9, 0]})
    plan = uavlab.plan(campaign, **scan)
    (mission,) = export(plan, campaign, tmp_path, autopilot)
    assert min(item.height_m for item in mission.items if item.command == 16) == pytest.approx(1.4)
    (sortie,) = uavlab.sorties(plan, campaign, autopilot=autopilot)
    assert sortie.attrs["duration_s"] == pytest.approx(mission.duration_s, abs=0.1)


@pytest.mark.parametrize("autopilot", ENDINGS)
def test_a_return_climbs_over_a_tower_in_its_way_and_one_beside_it_is_fenced_out(tmp_path, autopilot):
    beside = TOWER | {"centre_m": [2.5, 12, 20], "height_m": 40}
    airspace = {"home_m": [-9, 1, 0], "keep_out": [TOWER, beside]}
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace=airspace)
    (mission,) = export(as_plan([[6, 0, 3], [6, 2, 3]]), campaign, tmp_path, autopilot)
    assert 21 < mission.returns(np.array([[6.0, 1, 3]]))[:, 2].max() < 22
    ((centre, radius),) = mission.circles
    assert [*centre, radius] == pytest.approx([2.5, 12, 1.3], abs=0.005)


def test_the_way_to_a_scan_does_not_pass_under_a_raised_antenna(tmp_path):
    raised = BOX | {"centre_m": [0, 0, 5]}
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": raised}, airspace={"home_m": [0, -9, 0]})
    plan = uavlab.plan(campaign, method="meander", radius_m=3, azimuth_deg=90, height_m=7, size_m=1)
    (mission,) = export(plan, campaign, tmp_path, "px4")
    path = mission.flown.positions
    assert distances(raised | {"size_m": [1, 1.6, 10], "centre_m": [0, 0, 0.4]}, path).min() > 1
    assert distances(raised, mission.returns(along(path, 0.5))).min() > 1


def places(points, hold=0.0):
    first, *others = FRAME.from_site(np.array([[0, 0, points[0][2]], *points], float))
    waypoints = [Item(16, 3, hold, 0, 0, 0, *each) for each in others]
    return [Item(22, 3, 0, 0, 0, 0, *first), *waypoints, Item(21, 3, 0, 0, 0, 0, *others[-1][:2], 0)]


def top_speed(flown):
    return np.linalg.norm(np.diff(flown.positions[:, :2], axis=0), axis=1).max() / 0.02


def test_arducopter_flies_s_curves_and_loses_a_speed_behind_the_yaw():
    fly = FIRMWARES["ardupilot"].fly
    takeoff, *rest = places([[200, 0, 5], [202, 0, 5]], hold=1.9)
    speed, yaw = Item(178, 2, 1, 3), Item(115, 2, 90)
    flown = fly([takeoff, speed, yaw, *rest], {"WPNAV_ACCEL": 100}, FRAME)
    # L / v + v / a + a / j + r for the long leg, where the jerk rises in r = 0.3 s. Then one whole second's hold.
    # The short leg is four pulses of jerk, each of t + r, with 2 j t (t + r)^2 = L at t = 0.8107 s.
    assert np.diff(flown.reached_s[:3]) == pytest.approx([200 / 3 + 3 + 1 + 0.3, 1 + 4 * 1.1107], abs=0.02)
    assert top_speed(flown) == pytest.approx(3)
    assert top_speed(fly([takeoff, yaw, speed, *rest], {}, FRAME)) == pytest.approx(10)


def test_px4_takes_a_descent_item_as_its_horizontal_speed():
    takeoff, *rest = places([[200, 0, 5]])
    assert top_speed(FIRMWARES["px4"].fly([takeoff, *rest], {}, FRAME)) == pytest.approx(5)
    assert top_speed(FIRMWARES["px4"].fly([takeoff, Item(178, 2, 3, 1.5), *rest], {}, FRAME)) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("autopilot", "tight", "factory_cut_m"),
    [("ardupilot", {"WPNAV_RADIUS": 25}, 2.0), ("px4", {"NAV_ACC_RAD": 0.25, "NAV_MC_ALT_RAD": 0.25}, 0.5**0.5)],
)
def test_the_factorys_radius_cuts_a_corner_and_the_check_sees_it(tmp_path, autopilot, tight, factory_cut_m):
    firmware, items = FIRMWARES[autopilot], places([[60, 0, 5], [60, 60, 5]])
    inside_the_corner = {"shape": "box", "centre_m": [54.7, 5.3, 5], "size_m": [10, 10, 10]}
    airspace = {"clearance_m": 0.1, "keep_out": [inside_the_corner]}
    campaign = write_campaign(tmp_path, antenna={"enclosure": BOX | {"centre_m": [0, -20, 0.4]}}, airspace=airspace)
    obstacles = Obstacles.for_drone(uavlab.load_campaign(campaign))

    def cut_and_problem(parameters):
        flown = firmware.fly(items, parameters, FRAME)
        path = flown.positions[: int(flown.reached_s[2] / 0.02)]
        problem = SafetyCheck(obstacles, firmware, parameters, np.zeros(3)).problem(path, "it", streamed=False)
        return np.linalg.norm(path - [60, 0, 5], axis=1).min(), problem

    cut, problem = cut_and_problem({})
    assert cut == pytest.approx(factory_cut_m, rel=0.1)
    assert f"as {firmware.title} would fly it, comes within 0.00 m of keep-out zone 1" in problem
    assert cut_and_problem(tight) == (pytest.approx(factory_cut_m / 8, rel=0.2), None)


@pytest.mark.parametrize(
    ("autopilot", "parameters", "heights"),
    [
        ("ardupilot", {}, [6, 15, 40]),
        ("ardupilot", {"FENCE_ENABLE": 1, "FENCE_ALT_MAX": 12}, [6, 10, 40]),
        ("px4", {}, [4, 30, 40]),
    ],
)
def test_the_factorys_returns_are_lower_near_home(autopilot, parameters, heights):
    got = FIRMWARES[autopilot].return_heights(np.array([3.0, 3, 40]), np.array([2.0, 50, 50]), parameters)
    assert got == pytest.approx(heights)


def test_a_stream_that_a_lost_link_would_carry_into_a_wall_is_slowed(tmp_path):
    angles = np.radians(np.arange(-90, 91, 3))
    bend = np.column_stack([10 + 10 * np.cos(angles), 10 * np.sin(angles), np.full(len(angles), 3)])
    wall = {"shape": "box", "centre_m": [21.8, 0, 2], "size_m": [1, 30, 4]}
    airspace = {"home_m": [8, 0, 0], "keep_out": [wall]}
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace=airspace)
    with pytest.warns(UavlabWarning, match="The stream is slowed"):
        (sortie,) = uavlab.sorties(as_plan(bend), campaign, autopilot="ardupilot", streamed=True)
    setpoints = uavlab.trajectory(sortie)
    # On a circle of radius R, a straight run of d ends d^2 / 2R further out, and 0.3 m is to spare.
    speed = max(np.hypot(setpoints["vx_m_s"], setpoints["vy_m_s"]).where(setpoints["x_m"] > 19, 0))
    assert 0.05 < (0.6 * speed + speed**2 / 2) ** 2 / 20 < 0.3


@pytest.mark.filterwarnings("ignore:The flight keeps only")
@pytest.mark.parametrize("autopilot", ENDINGS)
def test_a_probe_that_would_hit_a_mast_once_the_drone_turns_for_home_is_refused(tmp_path, autopilot):
    def sorties(arm_m):
        # Heading north, the probe points away from the mast, and the drone passes 1.5 m from it.
        probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": [arm_m, 0, 0]}
        mast = {"shape": "cylinder", "centre_m": [8, 3.3, 2], "radius_m": 0.2, "height_m": 4}
        airspace = {"home_m": [20, 9, 0], "keep_out": [mast]}
        campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace=airspace, probe=[probe])
        return uavlab.sorties(as_plan([[6, 5 + arm_m, 3], [10, 5 + arm_m, 3]]), campaign, autopilot=autopilot)

    assert sorties(0.3)
    with pytest.raises(UavlabError, match=r"with its probe turned any way, comes within 0.7\d m of keep-out zone 1"):
        sorties(0.7)


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1))
def test_steps_keep_every_waypoint_and_the_clearance_and_do_not_slope(tmp_path, seed):
    hanging = {"shape": "box", "centre_m": [-2, 0, 4.5], "size_m": [1, 3, 1]}
    campaign = write_campaign(tmp_path, antenna={"enclosure": BOX}, airspace={"keep_out": [hanging]})
    obstacles = Obstacles.for_drone(uavlab.load_campaign(campaign))
    points = np.random.default_rng(seed).uniform([-5, -4, 1.4], [3, 4, 8], (40, 3))
    points = points[obstacles.allows(points)]
    free = np.flatnonzero(~obstacles.blocked(points[:-1], points[1:]))
    for leg in (points[start : start + 2] for start in free[:4]):
        path = in_steps(leg, obstacles)
        steps = np.abs(np.diff(path, axis=0))
        assert np.array_equal(path[[0, -1]], leg)
        assert np.all((steps[:, 2] <= 1e-3) | (steps[:, :2].max(1) <= 0.02))
        assert min(distances(shape, along(path, 0.01)).min() for shape in (BOX, hanging)) > 1.3


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1))
def test_the_nearest_approach_of_legs_is_that_of_their_points(tmp_path, seed):
    campaign = write_campaign(tmp_path, antenna={"enclosure": BOX}, airspace={"keep_out": [TOWER]})
    obstacles = Obstacles.for_drone(uavlab.load_campaign(campaign))
    path = np.random.default_rng(seed).uniform([-4, -4, 1.4], [7, 5, 4], (4, 3))
    nearest = np.array(
        [[distances(shape, along(path[leg : leg + 2], 0.002)).min() for shape in (BOX, TOWER)] for leg in range(3)]
    )
    left = obstacles.margins_left_m(path[:-1], path[1:])
    assert [left["the enclosure"], left["keep-out zone 1"]] == pytest.approx(
        np.minimum(nearest.min(0) - 1, 0.4), abs=0.003
    )
    is_plain = np.abs(nearest.min(1) - 1.4) > 0.003
    assert np.array_equal(obstacles.blocked(path[:-1], path[1:])[is_plain], nearest.min(1)[is_plain] < 1.4)


def test_a_mission_that_a_sudden_stop_would_carry_too_low_is_slowed_with_its_parameters(tmp_path):
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace={"home_m": [4, -5, 0]})
    descent = as_plan([[4, 0, 8], [4, 0, 1.4], [9, 0, 1.4]])
    with pytest.warns(UavlabWarning, match="The mission is slowed"):
        (mission,) = export(descent, campaign, tmp_path, "ardupilot", acceleration_m_s2=4)
    speed = uavlab.load(tmp_path / "m.route.nc").attrs["speed_m_s"]  # so that `fly` expects the same parameters
    assert mission.items[1].p2 == pytest.approx(speed) == mission.parameters["WP_SPD"]
    assert speed < 3


def test_a_thin_margin_is_named_and_arducopter_gets_no_mission_that_it_would_speed_up(tmp_path):
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace={"home_m": [0, -5, 0]})
    with pytest.warns(UavlabWarning, match="keeps only 0.20 m more than it must from the enclosure"):
        uavlab.sorties(as_plan([[-2, 0, 2], [2, 0, 2]]), campaign)
    plan, slow = as_plan([[-2, 0, 3], [2, 0, 3]]), {"autopilot": "ardupilot", "speed_m_s": 0.1}
    with pytest.raises(UavlabError, match=r"ArduCopter flies no mission slower than 0\.2 m/s"):
        uavlab.sorties(plan, campaign, **slow)
    assert uavlab.sorties(plan, campaign, streamed=True, **slow)[0].attrs["speed_m_s"] == 0.1


@pytest.mark.parametrize(
    ("autopilot", "written", "asked"),
    [
        ("px4", {"BAT_CRIT_THR": 0.25, "BAT_EMERGEN_THR": 0.05, "COM_RCL_EXCEPT": 0}, "BAT1_N_CELLS"),
        ("ardupilot", {"BATT_FS_LOW_ACT": 2, "BATT_LOW_TIMER": 10, "FS_OPTIONS": 16}, "BATT_LOW_VOLT"),
    ],
)
def test_the_file_sets_the_failsafes_and_the_card_asks_for_what_depends_on_the_pack(
    tmp_path, autopilot, written, asked
):
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace={"home_m": [0, -5, 0]})
    (mission,) = export(as_plan([[-2, 0, 3], [2, 0, 3]]), campaign, tmp_path, autopilot)
    assert written.items() <= mission.parameters.items()
    assert asked not in mission.parameters
    assert asked in (tmp_path / f"m{ENDINGS[autopilot]}.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_autopilot_takes_longer_than_a_stream_on_dense_rings(tmp_path):
    campaign = write_campaign(tmp_path, site=SITE, antenna={"enclosure": BOX}, airspace={"home_m": [0, -9, 0]})
    plan = uavlab.plan(campaign, method="rings", radius_m=4)
    (stream,) = uavlab.sorties(plan, campaign, battery_min=5, streamed=True)
    missions = export(plan, campaign, tmp_path, "ardupilot", battery_min=5)
    assert sum(each.flown.duration_s for each in missions) > 2 * stream.attrs["duration_s"]
    assert 280 < missions[0].duration_s <= 300
