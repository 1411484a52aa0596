"""What every route method must do, and the options that planning and flying share."""

import inspect
import re

import numpy as np
import pytest
from flying_site import BOX, along, campaign, distances, route
from typer.testing import CliRunner

import uavlab
from uavlab import UavlabError
from uavlab.cli.planning import app
from uavlab.metadata import about
from uavlab.options.declaration import declared
from uavlab.options.flight import FlightOptions, StreamOptions
from uavlab.options.plan import DryRunOptions, PlanOptions, RouteOptions
from uavlab.planning.problem import RouteMethod
from uavlab.planning.registry import ROUTE_METHODS
from uavlab.planning.suggestion import suggested_scan

SIZES = {"height_m": 4, "size_m": 6, "radius_m": 4}
OFF_SURFACE = {
    "plane": lambda x, y, z: z - 4,
    "wall": lambda x, y, z: x - 4,
    "cylinder": lambda x, y, z: np.hypot(x, y) - 4,
    "hemisphere": lambda x, y, z: np.sqrt(x**2 + y**2 + z**2) - 4,
}
CASES = [
    pytest.param(name, surface, marks=[pytest.mark.slow] if name == "informed" else [])
    for name, method in ROUTE_METHODS.items()
    for surface in method.surfaces
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No route on this surface")
@pytest.mark.parametrize(("method", "surface"), CASES)
def test_every_method_gives_a_clear_route_on_each_of_its_surfaces(tmp_path, method, surface):
    plan = uavlab.plan(campaign(tmp_path), method=method, surface=surface, frequency_hz=100e6, step_deg=20, **SIZES)
    points = route(plan)
    assert np.abs(OFF_SURFACE[surface](*points.T)).max() < 1e-6
    assert distances(BOX, along(points, 0.05)).min() >= 1
    assert points[:, 2].min() >= 1
    assert plan.attrs["length_m"] == pytest.approx(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())
    assert about(plan).method == method
    assert about(plan).settings.keys() == declared(PlanOptions).keys()
    assert method in re.findall(r"\w+", declared(PlanOptions)["method"].description)


def test_a_new_method_is_one_function_and_one_line(tmp_path, monkeypatch):
    def diagonal(problem):
        return problem.route(problem.candidates[[0, -1]])

    monkeypatch.setitem(ROUTE_METHODS, "diagonal", RouteMethod(diagonal, ("plane",), is_far_field=True))
    out = tmp_path / "route.nc"
    words = [campaign(tmp_path), "--method", "diagonal", "--height", 4, "--size", 6, "--out", out]
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    assert route(uavlab.load(out)).tolist() == [[-3, -3, 4], [3, 3, 4]]


@pytest.mark.parametrize(
    ("name", "group", "arguments"),
    [
        ("plan", PlanOptions, ["pair750"]),
        ("threshold_sweep", RouteOptions, ["pair750"]),
        ("dry_run", DryRunOptions, [None, "pair750"]),
        ("sorties", FlightOptions, [None, "pair750"]),
        ("save_mission", FlightOptions, [None, "pair750", "unwritten.plan"]),
        ("fly", StreamOptions, [None, "pair750"]),
    ],
)
def test_a_function_shows_its_options_and_refuses_any_other(name, group, arguments):
    function = getattr(uavlab, name)
    assert declared(group).keys() < inspect.signature(function).parameters.keys()
    with pytest.raises(UavlabError, match="unknown key colour"):
        function(*arguments, colour="red")


@pytest.mark.parametrize("surface", OFF_SURFACE)
@pytest.mark.parametrize(
    "enclosure",
    [BOX, {"shape": "cylinder", "centre_m": [5, -3, 3], "radius_m": 19, "height_m": 6}],
    ids=["small", "large"],
)
def test_the_suggested_scan_clears_an_antenna_of_any_size(tmp_path, surface, enclosure):
    site = uavlab.load_campaign(campaign(tmp_path, enclosure))
    method = {"plane": "raster", "hemisphere": "rings"}.get(surface, "meander")
    plan = uavlab.plan(site, method=method, surface=surface, spacing_m=2, **suggested_scan(site, surface))
    # Three wavelengths, rounded up. On a curved surface the legs are chords, which pass a little nearer.
    assert 2.9 < distances(enclosure, along(route(plan), 0.05)).min() < 4.5
    if surface == "plane":
        assert 60 <= about(plan).validity_angle_deg < 63


def test_the_suggested_plane_keeps_the_airspace_and_is_named_when_a_size_is_missing(tmp_path):
    assert suggested_scan(uavlab.load_campaign(campaign(tmp_path, airspace={"clearance_m": 5})))["height_m"] == 6.5
    low = uavlab.load_campaign(campaign(tmp_path, airspace={"ceiling_m": 3.3}))
    assert uavlab.plan(low, method="raster", **suggested_scan(low))["z_m"].max() == pytest.approx(2.9, abs=0.011)
    with pytest.raises(UavlabError, match=r"needs its height\. For this antenna, try height 4 m, size 16 m"):
        uavlab.plan(campaign(tmp_path))
