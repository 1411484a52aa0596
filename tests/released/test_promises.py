"""What was written against a release, or stored with it, keeps working. Each release has a folder here."""

import functools
import json
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from interface import describe

import uavlab
from uavlab_widgets import OffsetsViewer, PlanViewer, ReviewViewer, TransformViewer

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
STORED = [path for release in RELEASES for path in sorted(release.glob("*.nc"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@functools.cache
def interface_now():
    return json.loads(json.dumps(describe()))


def then_and_now(release, part):
    return json.loads((release / "interface.json").read_text())[part], interface_now()[part]


_load_once = functools.cache(uavlab.load)


def stored_result(path):
    return _load_once(path).copy(deep=True)


@each_release
def test_functions_take_what_they_took(release):
    then, now = then_and_now(release, "functions")
    for name, parameters in then.items():
        current = {each[0]: each for each in now[name]}
        positional = [each[0] for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in now[name][: len(positional)]] == [
            [each, "POSITIONAL_OR_KEYWORD"] for each in positional
        ]
        for parameter, kind, default in parameters:
            assert kind == "VAR_KEYWORD" or default in ("required", current[parameter][2]), f"{name}: {parameter}"
        known = {each[0] for each in parameters}
        assert not [
            each for each in now[name] if each[0] not in known and each[2] == "required" and "VAR" not in each[1]
        ]


def test_keywords_that_the_first_release_gathered_by_name_are_still_taken():
    now = interface_now()["functions"]
    for function, keywords in json.loads((RELEASES[0] / "keywords.json").read_text()).items():
        assert set(keywords) <= {each[0] for each in now[f"uavlab.{function}"]}, function


@each_release
def test_classes_flags_and_routes_remain(release):
    then, now = then_and_now(release, "classes")
    for name, members in then.items():
        assert set(members) <= set(now[name]), name
    for part in ("flags", "routes"):
        then, now = then_and_now(release, part)
        assert then.items() <= now.items()


@each_release
@pytest.mark.parametrize(("part", "words"), [("commands", "options"), ("campaign", "keys")])
def test_commands_and_campaign_files_keep_their_words_and_ask_no_more(release, part, words):
    then, now = then_and_now(release, part)
    for name, released in then.items():
        assert set(released[words]) <= set(now[name][words]), name
        assert set(now[name]["required"]) <= set(released["required"]), name


@pytest.mark.slow
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_result_opens_whole_and_can_be_saved_again(path, tmp_path):
    result = stored_result(path)
    with h5py.File(path) as file:
        for name, stored in file.items():
            if name.endswith(("_re", "_im")):
                values = result[name[:-3]].values
                assert np.array_equal(values.real if name.endswith("_re") else values.imag, stored[()], equal_nan=True)
            else:
                assert name in result.variables or name in result.dims
        assert {name for name in file.attrs if not name.startswith("_") and name != "coordinates"} <= set(result.attrs)
    assert uavlab.load(uavlab.save(result, tmp_path / "again.nc")).identical(result)
    assert uavlab.inspect(path)


@pytest.mark.slow
@each_release
def test_stored_results_serve_the_later_steps(release, tmp_path):
    patterns, plan = (stored_result(release / f"{name}.nc") for name in ("patterns", "plan"))
    again = uavlab.far_field(patterns, patterns["theta_deg"], patterns["phi_deg"])
    assert np.allclose(again["e_theta"], patterns["e_theta"], atol=1e-9)
    assert np.allclose(uavlab.array_beam(patterns, 5, 90)["e_phi"], stored_result(release / "beam.nc")["e_phi"])
    beam_map = uavlab.beam_map(stored_result(release / "element-patterns.nc"), step_deg=20)
    then = stored_result(release / "beam-map.nc")
    # The last bit of an arc sine differs between processors.
    xr.testing.assert_allclose(beam_map.drop_vars(set(beam_map.coords) - set(then.coords)), then, rtol=1e-14, atol=0)
    assert uavlab.trajectory(stored_result(release / "sortie.nc")).sizes["time_s"] > 100
    assert uavlab.save_mission(plan, "pair750", tmp_path / "scan.plan")
    viewer = TransformViewer(result=patterns)
    for view in viewer.param.view.objects:
        viewer.view = view
        assert "uavlab.transform(" in viewer.python()
    for kind, name in ((ReviewViewer, "review"), (OffsetsViewer, "offsets"), (PlanViewer, "plan")):
        assert kind("pair750", stored_result(release / f"{name}.nc")).python()


@pytest.mark.slow
@each_release
def test_a_script_of_that_time_runs_and_gets_all_that_it_got(release, tmp_path):
    for stem, result in runpy.run_path(str(release / "script.py"))["results"](tmp_path).items():
        then, now = stored_result(release / f"{stem}.nc"), uavlab.load(uavlab.save(result, tmp_path / f"{stem}.nc"))
        assert set(then.attrs) <= set(now.attrs), stem
        for name, variable in then.variables.items():
            assert now[name].dims == variable.dims, f"{stem}: {name}"
    stored = stored_result(release / "patterns.nc")
    samples, settings = stored_result(release / "samples.nc"), json.loads(stored.attrs["settings"])
    settings |= {"self_calibration": False, "uncertainty": False, "basis": stored.attrs["basis"]}
    as_logged = uavlab.transform(tmp_path / "array", samples=samples, step_deg=30, **settings)
    assert np.allclose(as_logged["e_theta"], stored["e_theta"], atol=1e-3 * np.abs(stored["e_theta"]).max().item())
    assert uavlab.transform(tmp_path / "array", samples=samples, step_deg=30)["residual_db"].max() < -20
