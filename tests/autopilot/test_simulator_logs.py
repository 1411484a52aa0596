"""The models and the margins against logs of ArduCopter 4.6.0-dev's and PX4 v1.16.1's own simulators."""

import functools
import gzip
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from flying_site import along, distances, route
from pymavlink import DFReader, mavwp
from pyulog import ULog
from scipy.spatial import KDTree

import uavlab
from uavlab import UavlabWarning
from uavlab.autopilot.frames import HomeFrame
from uavlab.autopilot.registry import FIRMWARES, WHAT_WAS_TRIED
from uavlab.formats.missions import Item
from uavlab.planning.obstacles import STRAY_M, Obstacles

FRAME = HomeFrame((45.0, 7.5, 350.0), np.array([0, -18.0, 0]))
AUTOPILOTS = {"ap": "ardupilot", "px4": "px4"}
MISSIONS = ["ap-raster", "ap-cpqr", "ap-wall", "px4-cpqr", "px4-wall"]
RASTER = {"method": "raster", "height_m": 4, "size_m": 8, "spacing_m": 1}
WALL = {"method": "meander", "surface": "wall", "radius_m": 2.5, "height_m": 6, "size_m": 5, "spacing_m": 1}
DELAYS_S = {"px4": 0.9, "ardupilot": 0.6}
"""With the link cut at a speed v, the simulators stopped after v^2 / 2a plus v times this."""


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """A log's times from arming, its true positions on the site, and when ArduCopter reached each waypoint."""

    @functools.cache
    def read(shared, name):
        (packed,) = (shared / "autopilots").glob(f"{name}.[bu][il][ng].gz")
        path = tmp_path_factory.mktemp("log") / packed.stem
        with gzip.open(packed) as source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
        if path.suffix == ".ulg":
            truth = ULog(str(path)).get_dataset("vehicle_global_position_groundtruth").data
            rows, reached_us = np.column_stack([truth[key] for key in ("timestamp", "lat", "lon", "alt")]), []
        else:
            reader = DFReader.DFReader_binary(str(path))
            messages = list(iter(lambda: reader.recv_match(type=["SIM", "MSG"]), None))
            rows = np.array([(m.TimeUS, m.Lat, m.Lng, m.Alt) for m in messages if m.get_type() == "SIM"])
            reached_us = [m.TimeUS for m in messages if m.get_type() == "MSG" and m.Message.startswith("Reached")]
        east, north, _ = pymap3d.geodetic2enu(rows[:, 1], rows[:, 2], 350, *FRAME.site)
        positions = np.column_stack([east, north, rows[:, 3] - rows[0, 3]])
        return (rows[:, 0] - rows[0, 0]) / 1e6, positions, np.array(reached_us) / 1e6

    return read


def uploaded(shared, name):
    """The firmware, the waypoints on the site, and the model's flight of the files that the simulator was given."""
    autopilot, plan = name.split("-")
    stem, firmware = shared / "autopilots/plans" / plan, FIRMWARES[AUTOPILOTS[autopilot]]
    lines = stem.with_suffix(firmware.parameter_suffix).read_text().splitlines()
    pairs = [re.search(r"([A-Z]\w+)[,\t]([-\d.]+)", line).groups() for line in lines if line[0] != "#"]
    if autopilot == "px4":
        entries = json.loads(stem.with_suffix(".plan").read_text())["mission"]["items"]
        items = [Item(each["command"], each["frame"], *each["params"]) for each in entries]
    else:
        loader = mavwp.MAVWPLoader()
        rows = map(loader.wp, range(1, loader.load(str(stem.with_suffix(".waypoints")))))
        items = [Item(r.command, r.frame, r.param1, r.param2, r.param3, r.param4, r.x, r.y, r.z) for r in rows]
    waypoints = np.vstack([FRAME.home_m, FRAME.to_site(np.array([item[6:] for item in items if item.frame == 3]))])
    return firmware, waypoints, firmware.fly(items, {key: float(value) for key, value in pairs}, FRAME)


def strays_m(positions, path):
    return KDTree(along(path, 0.01)).query(positions)[0]


@pytest.mark.parametrize("name", MISSIONS)
def test_the_margin_covers_how_far_a_mission_strayed_from_its_plan_and_from_the_model(shared, logs, name):
    times_s, positions, _ = logs(shared, name)
    _, waypoints, flown = uploaded(shared, name)
    if name == "px4-wall":  # up to its sloping leg home, which is no longer written
        positions = positions[times_s < 56.5]
    positions = positions[positions[:, 2] > 1]
    margin_m = min(Obstacles.for_drone(uavlab.load_campaign("pair750")).margins_m.values())
    assert 0.1 < strays_m(positions, waypoints).max() < STRAY_M <= margin_m
    assert strays_m(positions, flown.positions).max() < 0.25


def test_px4_swung_into_the_ground_clearance_on_a_slope_and_is_given_none(shared, logs, tmp_path):
    _, positions, _ = logs(shared, "px4-wall")
    assert positions[positions[:, 1] > -15, 2].min() < 1
    (path,) = uavlab.save_mission(uavlab.plan("pair750", **WALL), "pair750", tmp_path / "m.plan", heading_deg=90)
    params = np.array(
        [each["params"] for each in json.loads(path.read_text())["mission"]["items"] if each["frame"] == 3]
    )
    legs = np.diff(params[:, 4:], axis=0)
    is_level, is_vertical = legs[:, 2] == 0, np.abs(legs[:, :2]).max(1) < 2e-8
    assert np.all(is_level | is_vertical)
    # It came down to the last waypoint without braking. A hold makes it brake.
    assert params[params[:, 0] > 0, 6].tolist() == [1.4, 1.4]


@pytest.mark.parametrize("name", ["ap-raster-stream", "px4-raster-stream"])
def test_a_stream_kept_within_the_margin_and_the_time_allowed(shared, logs, name):
    times_s, positions, _ = logs(shared, name)
    plan = uavlab.plan("pair750", **RASTER)
    (sortie,) = uavlab.sorties(plan, "pair750", autopilot=AUTOPILOTS[name.split("-")[0]], streamed=True)
    assert strays_m(positions[positions[:, 1] > -15], route(sortie)).max() < STRAY_M
    assert 0.95 < sortie.attrs["duration_s"] / times_s[-1] < 1.1


@pytest.mark.parametrize("name", MISSIONS)
def test_the_time_allowed_is_never_short_and_on_arducopter_is_close(shared, logs, name):
    times_s, _, reached_s = logs(shared, name)
    firmware, _, flown = uploaded(shared, name)
    assert firmware.longest_s(flown) > times_s[-1]
    if name.startswith("ap"):
        assert firmware.longest_s(flown) < 1.05 * times_s[-1]
        # Each pair of legs of the scan. The log marks the middle of a turn, and the model its end.
        logged, modelled = reached_s[2:-2], flown.reached_s[3:-3]
        assert modelled[2:] - modelled[:-2] == pytest.approx(logged[2:] - logged[:-2], abs=0.6)
    else:
        assert flown.duration_s + firmware.ground_s == pytest.approx(times_s[-1], rel=0.15)


@pytest.mark.parametrize(
    ("autopilot", "scan", "heading_deg", "flown_s", "most"),
    [
        ("ardupilot", RASTER, 0, 109, 1.1),
        ("ardupilot", WALL, 90, 73, 1.1),
        ("px4", RASTER, 0, 149, 1.1),  # with a noisy estimator, and 95 s with a quiet one
        ("px4", WALL, 90, 78, 1.6),
    ],
)
def test_todays_sorties_allow_the_flown_time_and_are_split_by_it(autopilot, scan, heading_deg, flown_s, most):
    plan, options = uavlab.plan("pair750", **scan), {"autopilot": autopilot, "heading_deg": heading_deg}
    (sortie,) = uavlab.sorties(plan, "pair750", **options)
    assert 0.95 <= sortie.attrs["duration_s"] / flown_s <= most
    with pytest.warns(UavlabWarning, match="A return takes up to"):
        assert len(uavlab.sorties(plan, "pair750", battery_min=0.95 * flown_s / 60, **options)) > 1


def test_dense_rings_take_arducopter_as_much_longer_than_plain_s_curves_as_they_did(monkeypatch):
    """The simulator outlasted a model that had no limit on the jerk's rate, and no time on the ground, by 22 %."""
    plan, firmware = uavlab.plan("pair750", method="rings", radius_m=3.5, spacing_m=1), FIRMWARES["ardupilot"]
    (sortie,) = uavlab.sorties(plan, "pair750", autopilot="ardupilot")
    monkeypatch.setattr("uavlab.autopilot.arducopter._JERK_RISE_S", 0.01)
    monkeypatch.setattr(type(firmware), "longest_s", lambda _, flown: flown.duration_s)
    (plain,) = uavlab.sorties(plan, "pair750", autopilot="ardupilot")
    assert 0.95 < sortie.attrs["duration_s"] / (1.22 * plain.attrs["duration_s"]) < 1.1


@pytest.mark.parametrize(
    ("autopilot", "speed", "braking", "timeout_s", "measured_m"),
    [("px4", 3, 2, 0.3, 5.1), ("ardupilot", 3, 1, 0.3, 6.2), ("px4", 1.3, 2, 0, 1.2)],
)
def test_the_stopping_distance_covers_the_measured_one(autopilot, speed, braking, timeout_s, measured_m):
    allowed_m = timeout_s * speed + FIRMWARES[autopilot].stopping_m(np.array(speed), braking)
    assert measured_m < allowed_m < 1.15 * measured_m


@pytest.mark.parametrize("autopilot", DELAYS_S)
def test_the_stopping_distance_covers_the_measured_law_at_any_speed_and_braking(autopilot):
    speeds = np.linspace(0.1, 15, 50)
    for braking in (0.5, 1, 2, 5):
        allowed_m = 0.3 * speeds + FIRMWARES[autopilot].stopping_m(speeds, braking, downwards=True)
        assert np.all(allowed_m > speeds**2 / (2 * braking) + DELAYS_S[autopilot] * speeds)


@pytest.mark.parametrize("autopilot", DELAYS_S)
def test_the_mast_keeps_its_clearance_with_the_measured_stopping_distances(shared, tmp_path, autopilot):
    shutil.copy(shared / "autopilots/plans/mast.campaign.toml", tmp_path / "campaign.toml")
    mast = uavlab.load_campaign(tmp_path).airspace.keep_out[0].model_dump()
    with pytest.warns(UavlabWarning, match="The airspace closes"):
        plan = uavlab.plan(tmp_path, method="spiral", height_m=4, size_m=20, spacing_m=7)
    with pytest.warns(UavlabWarning, match="The stream is slowed"):
        (sortie,) = uavlab.sorties(plan, tmp_path, autopilot=autopilot, acceleration_m_s2=3, streamed=True)

    def nearest_m(sortie):
        setpoints = uavlab.trajectory(sortie)
        velocities = np.column_stack([setpoints[f"v{axis}_m_s"] for axis in "xyz"])
        runs = velocities * (np.linalg.norm(velocities, axis=1, keepdims=True) / (2 * 3) + DELAYS_S[autopilot])
        return min(distances(mast, route(setpoints) + share * runs).min() for share in np.linspace(0, 1, 50))

    assert nearest_m(sortie) >= 1
    assert autopilot != "px4" or nearest_m(sortie.assign_attrs(speed_m_s=3, acceleration_m_s2=3)) < 0.8


@pytest.mark.parametrize("page", ["README.md", "docs/flying.md"])
def test_the_readme_and_the_manual_say_what_was_tried(page):
    text = (Path(__file__).parents[2] / page).read_text(encoding="utf-8")
    assert WHAT_WAS_TRIED in " ".join(text.replace("**", "").split())
    assert all(fact in WHAT_WAS_TRIED for fact in ("4.6.0-dev", "v1.16.1", "in simulation", "764a7fb", "No aircraft"))
