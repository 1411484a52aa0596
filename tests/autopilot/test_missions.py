import asyncio
import itertools
import json
import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pymap3d
import pytest
from closed_form import write_campaign
from flying_site import BOX, SCAN, SITE, TOWER, along, as_plan, route
from hypothesis import given
from hypothesis import strategies as st
from pymavlink import mavwp
from scipy.spatial import KDTree

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.autopilot.registry import WHAT_WAS_TRIED
from uavlab.reporting import no_progress
from uavlab_widgets import PlanViewer

HOME = [3, -9, -0.5]


def campaign(folder, **changes):
    keys = {
        "name": "a <b> & c",
        "site": SITE,
        "antenna": {"ground": "pec", "enclosure": BOX},
        "airspace": {"home_m": HOME},
    }
    return write_campaign(folder, **{key: value for key, value in (keys | changes).items() if value})


def local(latitude, longitude, above_home):
    east, north, _ = pymap3d.geodetic2enu(latitude, longitude, 330, -26.7, 116.67, 330)
    return east, north, above_home + HOME[2]


@pytest.fixture
def raster(tmp_path):
    return uavlab.plan(campaign(tmp_path), method="raster", **SCAN)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1), st.floats(0.5, 8), st.floats(0.3, 4), st.sampled_from([0.05, 1, 10]))
def test_a_trajectory_keeps_its_limits_and_its_path(seed, speed, acceleration, leg):
    path = np.cumsum(leg * np.random.default_rng(seed).standard_normal((12, 3)), axis=0)
    setpoints = uavlab.trajectory(
        as_plan(path).assign_attrs(speed_m_s=speed, acceleration_m_s2=acceleration, heading_deg=-90)
    )
    positions = route(setpoints)
    velocities = np.diff(positions, axis=0) / 0.02
    accelerations = np.diff(velocities, axis=0) / 0.02
    assert np.diff(setpoints["time_s"]) == pytest.approx(0.02)
    assert np.linalg.norm(velocities, axis=1).max() <= speed * (1 + 1e-9)
    assert -1.5 - 1e-9 <= velocities[:, 2].min() <= velocities[:, 2].max() <= 2.5 + 1e-9
    assert np.linalg.norm(accelerations, axis=1).max() <= acceleration * (1 + 1e-6)
    assert np.linalg.norm(np.diff(accelerations, axis=0), axis=1).max() < 0.3 * acceleration  # no step
    assert positions[[0, -1]] == pytest.approx(path[[0, -1]], abs=1e-6)
    assert np.abs(velocities[[0, -1]]).max() < 1e-6
    assert KDTree(along(path, 0.005)).query(positions)[0].max() < 0.1
    assert setpoints["vx_m_s"].values[1:-1] == pytest.approx((velocities[1:, 0] + velocities[:-1, 0]) / 2)
    assert np.all(setpoints["yaw_deg"] == 270)


def test_a_straight_flight_takes_the_time_it_should():
    duration = uavlab.trajectory(as_plan([[0, 0, 5], [100, 0, 5], [300, 0, 5]])).attrs["duration_s"]
    assert 300 / 3 + 3 / 1 < duration < 300 / 3 + 6


@pytest.mark.filterwarnings("ignore:A return takes up to")
@pytest.mark.parametrize("limits", [{"battery_min": 1.8}, {"max_items": 20}])
def test_sorties_keep_their_limits_and_cover_the_route(tmp_path, raster, limits):
    flights = uavlab.sorties(raster, tmp_path, **limits)
    scans = [route(each)[each["is_scan"].values] for each in flights]
    assert 3 <= len(flights) <= 9
    assert all(np.array_equal(before[-1], after[0]) for before, after in itertools.pairwise(scans))
    assert sum(np.linalg.norm(np.diff(each, axis=0), axis=1).sum() for each in scans) == pytest.approx(
        raster.attrs["length_m"]
    )
    paths = uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan", **limits)
    for number, (sortie, path) in enumerate(zip(flights, paths, strict=True), 1):
        assert route(sortie)[[0, -1]].tolist() == [HOME, HOME]
        assert uavlab.trajectory(sortie)["time_s"][-1] <= 60 * limits.get("battery_min", 20)
        assert len(json.loads(path.read_text())["mission"]["items"]) <= limits.get("max_items", 500)
        assert path.name == f"m-{number}.plan"
    with pytest.warns(UavlabWarning, match=r"m-1\.plan.* left from an earlier plan"):
        uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan")


def test_pymavlink_reads_the_waypoint_file_back(tmp_path, raster):
    probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": [0.2, 0, 0.4]}
    (path,) = uavlab.save_mission(
        raster, campaign(tmp_path, probe=[probe]), tmp_path / "m.waypoints", heading_deg=90, speed_m_s=2
    )
    loader = mavwp.MAVWPLoader()
    items = [loader.wp(index) for index in range(loader.load(str(path)))]
    home, _, level, up, down, yaw, turn, *waypoints, _, landing = items
    assert (home.frame, home.z) == (0, 354.5)
    assert [item.command for item in items[:7] + items[-2:]] == [16, 22, 178, 178, 178, 115, 16, 16, 21]
    assert [(item.param1, item.param2) for item in (level, up, down)] == [(1, 2), (2, 2), (3, 1.5)]
    assert (yaw.param1, yaw.param4, turn.param1) == (90, 0, 6)
    assert {(item.command, item.frame, item.param4) for item in waypoints} == {(16, 3, 90)}
    # Heading east, the probe hangs 0.2 m east of the drone and 0.4 m below it.
    flown = np.array([local(item.x, item.y, item.z) for item in waypoints])
    assert flown + np.array([0.2, 0, -0.4]) == pytest.approx(route(raster), abs=0.005)
    assert local(landing.x, landing.y, landing.z) == pytest.approx(HOME, abs=0.005)


def outline(value):
    """The keys and types of a JSON document, without its values."""
    if isinstance(value, dict):
        return {key: outline(each) for key, each in value.items() if key != "items"}
    return [outline(each) for each in value] if isinstance(value, list) else isinstance(value, str)


def test_the_plan_file_has_the_structure_of_qgroundcontrols_own(shared, tmp_path, raster):
    ours = json.loads(uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan")[0].read_text())
    theirs = json.loads((shared / "formats/qgc_plan/qgroundcontrol_sample.plan").read_text())
    assert len(ours["geoFence"]["polygons"]) == 1
    ours["geoFence"]["polygons"] = []  # the sample has no fence; MAVSDK reads ours in test_streaming.py
    assert outline(ours) == outline(theirs)
    for key in ("version", "firmwareType", "vehicleType", "globalPlanAltitudeMode"):
        assert ours["mission"][key] == theirs["mission"][key]
    by_frame = {item["frame"]: item for item in theirs["mission"]["items"]}
    for item in ours["mission"]["items"]:
        assert outline(item) == outline(by_frame[item["frame"]])


def test_the_plan_file_holds_the_route_and_the_heading(tmp_path, raster):
    mission = json.loads(uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan", heading_deg=30)[0].read_text())[
        "mission"
    ]
    items = mission["items"]
    assert [item["doJumpId"] for item in items] == list(range(1, len(items) + 1))
    assert 115 not in [item["command"] for item in items]
    assert {item["params"][3] for item in items if item["frame"] == 3} == {30}
    assert np.array([local(*item["params"][4:]) for item in items[2:-2]]) == pytest.approx(route(raster), abs=0.005)
    assert mission["plannedHomePosition"][2] == 354.5


def test_kml_has_longitude_first_and_keeps_names_as_text(tmp_path, raster):
    track = ElementTree.parse(uavlab.save_mission(raster, tmp_path, tmp_path / "m.kml")[0]).findall(".//{*}Placemark")[
        1
    ]
    assert track.findtext("{*}name") == "a <b> & c: m"
    assert track.findtext(".//{*}altitudeMode") == "relativeToGround"
    assert np.array(track.findtext(".//{*}coordinates").split()[2].split(","), float) == pytest.approx(
        [116.67, -26.7, 3.5], abs=1e-3
    )
    assert uavlab.inspect(tmp_path / "m.kml")["format"] == "KML"


@pytest.mark.parametrize(
    ("changes", "path", "cause"),
    [
        ({"site": None}, [[0, 0, 3], [1, 0, 3]], r"needs the \[site\]"),
        ({}, [[-5, 0, 1.2], [5, 0, 1.2]], "within 0.40 m of the enclosure"),  # both ends are clear, but the leg is not
        ({}, [[5, 0, 3], [5, 0, 0.5]], r"within 0.50 m of the ground at \(5.00, 0.00, 0.50\)"),
        ({"antenna": {"ground": "none", "enclosure": BOX}}, [[5, 0, 3], [5, 0, 0]], "within 0.00 m of the ground"),
        ({"airspace": {"home_m": [9, 0, 2.5]}}, [[5, 0, 3], [6, 0, 3]], "within 0.50 m of the ground"),
        ({"airspace": {"ground_z_m": -1, "ceiling_m": 1.1}}, [[5, 0, 1], [6, 0, 1]], "take off to at least 1.05 m"),
        (
            {"airspace": {"home_m": [-9, 1, 0], "ceiling_m": 10, "keep_out": [TOWER]}},
            [[6, 0, 3], [6, 2, 3]],
            r"a failsafe return from \(.*\) comes within 0.00 m of keep-out zone 1 at",
        ),
        ({"airspace": {"ceiling_m": 10}}, [[0, 0, 3], [0, 0, 12]], "above the ceiling"),
        ({"airspace": {"home_m": [0, 1, 0]}}, [[0, 0, 3], [1, 0, 3]], "the climb from home comes within"),
        ({"airspace": {"home_m": [0, 9000, 0]}}, [[0, 0, 3], [1, 0, 3]], "return within 20 minutes"),
    ],
)
def test_an_unsafe_mission_is_refused_and_nothing_is_written(tmp_path, changes, path, cause):
    with pytest.raises(UavlabError, match=rf"campaign\.toml: .*{cause}"):
        uavlab.save_mission(as_plan(path), campaign(tmp_path, **changes), tmp_path / "m.plan")
    assert [each.name for each in tmp_path.iterdir()] == ["campaign.toml"]


def test_a_set_of_files_is_written_whole_or_not_at_all(tmp_path, raster):
    (tmp_path / "m.plan.html").mkdir()
    with pytest.raises(UavlabError, match=r"m\.plan\.html: this is a folder"):
        uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["campaign.toml", "m.plan.html"]


def test_the_card_gives_each_sorties_time_and_keeps_names_as_text(tmp_path, raster):
    paths = uavlab.save_mission(raster, tmp_path, tmp_path / "m.plan", battery_min=3)
    card = (tmp_path / "m.plan.html").read_text(encoding="utf-8")
    for path, sortie in zip(paths, uavlab.sorties(raster, tmp_path, battery_min=3), strict=True):
        minutes, seconds = re.search(rf"{path.name}</td><td>(\d+):(\d+)", card).groups()
        assert 60 * int(minutes) + int(seconds) == pytest.approx(sortie.attrs["duration_s"], abs=1)
    assert "a &lt;b&gt; &amp; c" in card
    assert WHAT_WAS_TRIED in card
    assert "the fence does not guard the enclosure" in card


def test_the_planner_offers_no_mission_once_a_setting_has_changed(tmp_path, raster):
    viewer = PlanViewer(tmp_path, raster)
    assert not viewer._mission.disabled
    viewer._write_archive(tmp_path / "m.zip", no_progress)
    with zipfile.ZipFile(tmp_path / "m.zip") as archive:
        assert {"mission.params", "mission.param", "mission.fence.txt", "mission.plan.html"} < set(archive.namelist())
    viewer.heading_deg = 90
    assert viewer._mission.disabled
    with pytest.raises(UavlabError, match="settings have changed"):
        asyncio.run(viewer._mission.callback())
    viewer.heading_deg = 0
    assert not viewer._mission.disabled
