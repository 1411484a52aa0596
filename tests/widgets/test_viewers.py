import asyncio
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bokeh.events import RangesUpdate, Tap

import uavlab
from uavlab_widgets import (
    CampaignPicker,
    MonitorViewer,
    OffsetsViewer,
    PhaseViewer,
    PlanViewer,
    ReviewViewer,
    TransformViewer,
)

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def drawn(viewer, index=0):
    """Bokeh's figure, as the browser gets it."""
    return viewer._canvas.page[index].object


def click(viewer, index, x, y):
    drawn(viewer, index)._trigger_event(Tap(drawn(viewer, index), x=x, y=y))


def sent(viewer, index, column, layer=0):
    return drawn(viewer, index).renderers[layer].data_source.data[column]


def test_the_phase_viewer_plots_the_chosen_port_and_flight(small):
    viewer = PhaseViewer(small, uavlab.read_samples(small))
    viewer.param.update(flight="raster_x", port="ref_x")
    coherent = uavlab.reconstruct_phase(small)
    want = np.angle(coherent["value"].sel(port="ref_x").values[coherent["flight"].values == "raster_x"], deg=True)
    is_posed = np.isfinite(coherent["position_m"].values[coherent["flight"].values == "raster_x", 0])
    assert sent(viewer, 1, "phase_deg") == pytest.approx(want[is_posed], nan_ok=True)


def test_the_transform_viewer_shows_every_tab_of_a_stored_result():
    viewer = TransformViewer(result=uavlab.load(Path(__file__).parents[1] / "released/result-format-1.nc"))
    titles = []
    for view in ("Element pattern", "Array beam", "Frequency", "Currents", "Near field", "Quality"):
        viewer.view = view
        titles.append(drawn(viewer).title.text.split()[0])
    assert titles == ["Cuts", "Level", "Directivity", "Electric", "Electric", "Choice"]
    viewer.view = "Corrections"
    assert "made without self-calibration" in viewer._above.object


def test_the_transform_viewer_plots_the_corrections(small_result):
    viewer = TransformViewer(result=small_result)
    viewer.view = "Corrections"
    east = viewer._shown.plots[1].get(0).dimension_values(1)  # after the yaw
    first = small_result["position_correction_m"].isel(tick=small_result["tick_flight"] == "raster_y")
    assert east == pytest.approx(100 * first.values[:, 0])
    assert "clock offset (s)" in viewer._below.object


def test_an_error_appears_in_the_page_with_names_escaped(editable):
    path = editable / "campaign.toml"
    path.write_text(path.read_text().replace("raster_x.pose.csv", "<b>gone.csv"))
    viewer = TransformViewer(editable)
    asyncio.run(viewer.run())
    assert "&lt;b&gt;gone.csv: the file does not exist" in viewer._banner.object
    assert viewer.state == "failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (PhaseViewer, {"flight": "raster_x", "port": "e02"}),
        (TransformViewer, {"port": "e03", "flights": "raster_y", "method": "model"}),
        (TransformViewer, {"view": "Array beam", "steer_theta_deg": "12"}),
        (TransformViewer, {"view": "Currents", "love": "True", "mask_radius_m": "1", "mask_z_m": "1"}),
        (TransformViewer, {"view": "Near field", "field_at_m": "3"}),
        (ReviewViewer, {"port": "c1e02"}),
        (OffsetsViewer, {"by": "drone"}),
        (PlanViewer, {"method": "raster", "size_m": "9", "height_m": "5"}),
        (MonitorViewer, {"flight": "raster_x", "percent": "40"}),
    ],
)
def test_settings_are_restored_and_a_views_python_makes_its_data(small, cuts, tmp_path, kind, settings):
    viewer = kind(cuts if kind.job == "review" else small)
    viewer.restore(settings | {"busy": "True", "plane_deg": "nonsense", "azimuth_deg": "9999"})
    asyncio.run(viewer.run())
    assert settings.items() <= viewer.settings.items()
    (tmp_path / "view.nc").write_bytes(asyncio.run(viewer._saving.data.callback()).read())
    exec(viewer.python(), names := {})
    xr.testing.assert_allclose(uavlab.load(tmp_path / "view.nc"), names["data"])


def test_a_long_track_is_an_image_that_follows_the_zoom(small, monkeypatch):
    monkeypatch.setattr("uavlab_widgets.plots.tracks.MOST_POINTS", 100)
    samples = uavlab.read_samples(small)
    plot = drawn(PhaseViewer(small, samples), 2)
    source, peak = plot.renderers[0].data_source, 20 * np.log10(abs(samples["value"][:, 0]).max().item())
    assert np.nanmax(source.data["image"]) == pytest.approx(peak, abs=0.2)
    plot._trigger_event(RangesUpdate(plot, x0=5, x1=7, y0=5, y1=7))
    assert source.data["dw"] == pytest.approx([2])
    assert np.nanmax(source.data["image"]) < peak - 3


@pytest.mark.parametrize("planned", [True, False])
def test_gaps_are_where_the_log_dropped_out_and_not_where_the_drone_has_yet_to_fly(editable, planned):
    if not planned:
        (editable / "campaign.toml").write_text((editable / "campaign.toml").read_text().replace("plan = ", "# "))
    assert not uavlab.scan_coverage(editable, "raster_y").sizes["gap"]
    log = pd.read_csv(editable / "raster_y.pose.csv")
    east, north = (log["longitude_deg"] - 0.04) * 68_400, (log["latitude_deg"] - 52.165) * 111_270
    log[(np.hypot(east + 3, north - 1) > 1.9) & (log.index < 0.7 * len(log))].to_csv(editable / "raster_y.pose.csv")
    scan = uavlab.scan_coverage(editable, "raster_y")
    assert scan.sizes["gap"] >= 2
    assert np.linalg.norm(scan["gap_m"].values[:, :2] - [-3, 1], axis=1).max() < 2


def test_work_can_be_cancelled(small):
    viewer = TransformViewer(small)

    async def start_and_cancel():
        running = asyncio.ensure_future(viewer.run())
        await asyncio.sleep(0)
        viewer.cancel()
        await running

    asyncio.run(start_and_cancel())
    assert viewer.state == "empty"
    assert not viewer._results.visible


@pytest.mark.parametrize(
    ("typed", "height_m", "complaint"),
    [
        ("6,5", 6.5, ""),
        (" 1e1 ", 10, ""),
        ("0,125", 0.125, ""),
        ("1,250", 4, "may mark decimals or thousands"),
        ("6,5,1", 4, "is not a number"),
        ("", 4, "is not a number"),
        ("nan", 4, "is not a usable number"),
        ("-3", 4, "must be"),
    ],
)
def test_a_typed_number_is_taken_or_refused_in_words(typed, height_m, complaint):
    viewer = PlanViewer("pair750", height_m=4)
    viewer._inputs["height_m"].text.value = typed
    assert viewer.height_m == height_m
    assert complaint in viewer._banner.object
    assert bool(viewer._complaints()) == bool(complaint)


def test_the_picker_prefers_a_typed_path():
    picker = CampaignPicker()
    assert picker.value == "array16"
    picker._path.value = " mine/campaign.toml "
    assert picker.value == "mine/campaign.toml"


@pytest.mark.slow
def test_a_mask_that_misses_leaves_the_surface_to_click_on(small):
    viewer = TransformViewer(small)
    viewer.restore({"view": "Currents", "mask_radius_m": "0.1", "mask_z_m": "50"})
    asyncio.run(viewer.run())
    assert "Nothing is masked" in viewer._shown.above
    assert len(viewer._shown.plots) == 2
    plot = drawn(viewer)
    click(viewer, 0, *np.mean([[each.start, each.end] for each in (plot.x_range, plot.y_range)], axis=1))
    viewer.mask_radius_m = 1.0
    assert not viewer._shown.above
    assert len(viewer._shown.plots) == 4


def test_a_viewer_takes_the_settings_of_the_result_that_it_is_given(small):
    result = uavlab.transform(small, flights="raster_x", basis="volume", self_calibration=False, step_deg=30)
    settings = TransformViewer(small, result).settings
    assert (settings["flights"], settings["basis"], settings["self_calibration"]) == ("raster_x", "volume", "False")
