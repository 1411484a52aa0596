"""The viewers on a user's folder: what they open, compare and keep, and what they say of it."""

import asyncio
import re
import shutil
from unittest import mock

import numpy as np
import pytest
from closed_form import write_ffe
from validation_site import PLACES, element, write_site

import uavlab
from uavlab.planning.suggestion import suggested_scan
from uavlab_widgets import MonitorViewer, PhaseViewer, PlanViewer, TransformViewer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")]


@pytest.fixture(scope="module")
def trip(tmp_path_factory, small, small_result):
    """The campaigns `site` and `small`, a result of the second, and a solver's file for the first."""
    folder = tmp_path_factory.mktemp("user") / "trip"
    shutil.copytree(small, folder / "small")
    (folder / "site").mkdir()
    write_site(folder / "site")
    write_ffe(folder / "e1.ffe", element("e1"), about=PLACES["e1"], theta=range(0, 91, 5))
    uavlab.save(small_result, folder / "june.nc")
    return folder


@pytest.fixture(autouse=True)
def _without_drawing(monkeypatch):
    """These tests read the plots as HoloViews objects. To render them would take most of their time."""
    monkeypatch.setattr("uavlab_widgets.canvas.Canvas.show", lambda *_: None)


def opened(kind, folder, **settings):
    """A viewer as a link with these settings opens it."""
    viewer = kind(paths=[folder])
    viewer.restore(settings)
    asyncio.run(viewer.run())
    return viewer


def on_site(trip, **settings):
    settings = {"campaign": "trip/site", "flights": "scan", "self_calibration": "False"} | settings
    return opened(TransformViewer, trip, **settings)


def test_a_saved_result_opens_without_a_transform_and_finds_its_campaign(trip):
    with mock.patch("uavlab.transform", side_effect=AssertionError):
        viewer = opened(TransformViewer, trip, campaign="trip/june.nc")
    assert viewer._origin.campaign.path == trip / "small/campaign.toml"
    assert "small (simulated)" in viewer._heading.object


def test_a_result_is_not_put_down_to_another_campaign(trip, small_result, tmp_path):
    namesake = shutil.copytree(trip / "small", tmp_path / "trip/small") / "campaign.toml"
    namesake.write_text(f"{namesake.read_text()}\n# flown again")
    shutil.copy(trip / "june.nc", tmp_path / "trip")
    assert opened(TransformViewer, tmp_path / "trip", campaign="trip/june.nc")._origin.campaign is None
    handed = TransformViewer(trip / "site", small_result)
    assert handed.campaign == "The result of small"
    assert "site" not in handed.python()


def test_a_reload_computes_nothing_until_a_file_changes(editable):
    with mock.patch("uavlab.reconstruct_phase", wraps=uavlab.reconstruct_phase) as computing:
        for count, is_edited in ((1, False), (1, False), (2, True)):
            if is_edited:
                log = editable / "raster_y.pose.csv"
                log.write_text("".join(log.read_text().splitlines(keepends=True)[:-5]))
            assert opened(PhaseViewer, editable).state == "current"
            assert computing.call_count == count


@pytest.mark.parametrize("change", [{"method": "model"}, {"campaign": "trip/small"}])
def test_a_result_is_marked_and_cannot_be_saved_once_its_settings_change(trip, change):
    viewer = on_site(trip)
    assert viewer.state == "current"
    viewer.param.update(change)
    assert f"still the result for trip/site before the change of {next(iter(change))}" in viewer._banner.object
    assert viewer.state == "stale"
    assert viewer._saving.data.disabled
    assert viewer._report.disabled


def test_what_a_link_names_in_vain_is_reported(trip):
    assert "gone is neither in the catalog" in opened(TransformViewer, trip, campaign="gone")._banner.object
    assert "pair750 does not suit this app" in opened(PhaseViewer, trip, campaign="pair750")._banner.object
    problems = opened(TransformViewer, trip, campaign="trip/june.nc", port="e99", range_db="many")._problem.object
    assert re.findall(r"setting (\S+) fits nothing", problems) == ["port=e99", "range_db=many"]


def test_the_flights_can_be_chosen_after_a_failure(editable):
    (editable / "raster_x.pose.csv").unlink()
    viewer = opened(TransformViewer, editable, flights="raster_z", self_calibration="False")
    assert "does not exist" in viewer._banner.object
    viewer.flights = ["raster_y"]
    asyncio.run(viewer.run())
    assert viewer.result.attrs["flights"] == "raster_y"
    assert "flights=raster_z fits nothing" in viewer._problem.object


def test_the_data_of_every_view_open_again(trip, tmp_path):
    viewer = on_site(trip)
    for view in viewer.param.view.objects:
        viewer.view = view
        viewer._saving._write_data(tmp_path / f"{view}.nc", None)
    uavlab.save(uavlab.pattern_map(viewer.result.sel(port=["e1"]), 41), tmp_path / "as release 0.2 saved it.nc")
    for path in tmp_path.iterdir():
        again = opened(TransformViewer, path)
        assert again._shown.plots, (path.name, again._banner.object, again._shown.above)


def test_a_pattern_is_compared_with_its_simulation_flights_a_file_and_the_previous_run(trip):
    viewer = on_site(trip, view="Compare")
    viewer.basis = "volume"
    asyncio.run(viewer.run())
    viewer.others = ["simulation", "far-field flights", "trip/e1.ffe", "previous run"]
    data = viewer._shown.data.sel(port="e1", angle_deg=slice(-40, 40))
    differences_db = 20 * np.log10(data["difference"][1:].mean("angle_deg") / abs(data["co"][0]).max())
    assert list(differences_db["pattern"].values) == viewer.others
    assert (differences_db < -45).all(), differences_db
    exec(viewer.python(), names := {})
    assert np.allclose(names["data"]["co"], viewer._shown.data["co"], equal_nan=True, rtol=1e-3)


def test_a_saved_result_is_compared_with_a_method_and_with_one_flight(trip):
    viewer = opened(TransformViewer, trip, campaign="trip/june.nc", view="Compare")
    viewer.others = ["method plane-wave", "raster_y alone"]
    rows = re.findall(r"<tr>\s*<td>([^<]+)</td>", viewer._shown.below)
    assert rows == viewer.others
    assert "raster_y alone: The probe saw only one polarisation" in viewer._shown.above


def test_frequencies_are_chosen_overlaid_and_plotted_against(tmp_path):
    recipe = {
        "frequency_hz": [150e6, 200e6],
        "array": {"elements": 1, "diameter_m": 1},
        "reference": {"polarisations": []},
    }
    uavlab.simulate(tmp_path / "two", recipe | {"scan": {"size_m": 22, "height_m": 3, "rf_rate_hz": 5}})
    viewer = opened(TransformViewer, tmp_path / "two", frequency="200 MHz", self_calibration="False")
    assert viewer.result.attrs["frequency_hz"] == 200e6
    viewer.frequencies = ["150 MHz"]
    cuts, difference = ([each for each in plot if each.group == "Co" and len(each)] for plot in viewer._shown.plots[:2])
    assert [each.label.split(",")[0] for each in cuts] == ["e01 at 200 MHz", "e01 at 150 MHz"]
    assert difference[0]["difference"][360] == pytest.approx(cuts[1]["level_db"][360] - cuts[0]["level_db"][360])
    viewer.view = "Frequency"
    directivity, beamwidth = (plot.get(0) for plot in viewer._shown.plots)
    metrics = uavlab.beam_metrics(viewer.result)
    assert directivity["frequency_mhz"].tolist() == [150, 200]
    assert directivity["directivity_dbi"][1] == pytest.approx(metrics["directivity_dbi"].item())
    assert beamwidth["beamwidth_deg"][1] == pytest.approx(metrics["beamwidth_e_deg"].item())


def test_a_beam_beyond_the_validity_angle_has_no_peak(small_result):
    viewer = TransformViewer(result=small_result, view="Array beam")
    viewer.steer_theta_deg = 70
    assert "lies beyond the validity angle" in viewer._shown.above
    assert re.findall(r"<td>([^<]+)</td>", viewer._shown.below)[:3] == ["beam", "–", "–"]


def test_the_planner_suits_its_lengths_to_the_antenna_unless_they_are_given(trip):
    suited = suggested_scan(uavlab.load_campaign(trip / "site"))
    viewer = opened(PlanViewer, trip, campaign="trip/site", method="raster", size_m="5")
    assert (viewer.height_m, viewer.size_m) == (suited["height_m"], 5)
    assert viewer.plan["z_m"].values == pytest.approx(suited["height_m"])
    assert "In a simulated dry run" in viewer._heading.object  # whose files lie outside the folder
    big = PlanViewer("array16")
    assert big.size_m == suggested_scan(uavlab.load_campaign("array16"))["size_m"] > 1.5 * suited["size_m"]


def test_following_a_flight_does_not_leave_the_folder(editable, tmp_path):
    shutil.move(editable / "raster_y.pose.csv", tmp_path)
    (editable / "raster_y.pose.csv").symlink_to(tmp_path / "raster_y.pose.csv")
    with mock.patch.object(MonitorViewer, "_set_timer"):
        viewer = opened(MonitorViewer, editable, follow="True")
        asyncio.run(viewer._read_again())
    assert "outside the folders that are served" in viewer._heading.object
