"""The plots show the right numbers, for every kind of pattern, and survive composing and saving."""

from unittest import mock

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import uavlab
from uavlab.patterns.far_field import far_field_grid
from uavlab_widgets import plot_currents, plot_cuts, plot_polar, plot_sky, plot_track, save_figure

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
FREQUENCY_HZ, PLACE_M = 299_792_458.0, (0.3, 0.0, 0.1)


def dipole(step_deg=5.0):
    """A short dipole along y, at PLACE_M, as a solver's file gives it."""
    grid = {"theta_deg": np.arange(0, 180.1, step_deg), "phi_deg": np.arange(0, 360, step_deg)}
    theta, phi = np.radians(np.meshgrid(*grid.values(), indexing="ij"))
    shift = np.exp(2j * np.pi * (PLACE_M[0] * np.sin(theta) * np.cos(phi) + PLACE_M[2] * np.cos(theta)))
    fields = {"e_theta": 3 * np.cos(theta) * np.sin(phi) * shift, "e_phi": 3 * np.cos(phi) * shift}
    return xr.Dataset(
        {name: (("port", *grid), each[None]) for name, each in fields.items()},
        grid | {"port": ["y"], "co_polar_deg": ("port", [0.0])},
        {"frequency_hz": FREQUENCY_HZ},
    )


def layers(plot, group):
    return [each for each in plot if each.group == group]


@pytest.mark.parametrize("kind", ["grid", "list", "one cut"])
def test_a_dipoles_cut_is_a_cosine_however_it_is_tabulated(kind, tmp_path):
    pattern = dipole()
    if kind == "list":
        pattern = uavlab.load(uavlab.save(pattern, tmp_path / "dipole.csv"))
    if kind == "one cut":
        pattern = pattern.sel(phi_deg=[90, 270])
    (curve,) = layers(plot_cuts(pattern, 90, components="co"), "Co")
    angles, levels = curve["angle_deg"], curve["level_db"]
    front = np.abs(angles) < 80
    assert angles.min() < -80
    assert levels[front] == pytest.approx(20 * np.log10(np.cos(np.radians(angles[front]))), abs=0.01)


def test_a_dipole_has_its_directivity_on_every_plot():
    cut, polar = (layers(plot(dipole(), 0, scale="dbi"), "Co")[0] for plot in (plot_cuts, plot_polar))
    front = np.abs(cut["angle_deg"]) < 170
    assert cut["level_db"][front] == pytest.approx(1.76, abs=0.02)
    assert np.hypot(polar["across"], polar["along"])[front] == pytest.approx(1 - (5 - 1.76) / 40, abs=1e-3)
    sky = plot_sky(dipole(), "total", scale="dbi").get(0)
    assert sky[0.6, 0] == pytest.approx(1.76, abs=0.02)
    assert sky[0, 0.6] == pytest.approx(1.76 + 20 * np.log10(0.8), abs=0.02)


def test_the_phase_is_flat_about_the_phase_centre():
    def spread_deg(centre):
        curve = layers(plot_cuts(dipole(), 0, phase=True, phase_centre=centre), "Co")[0].select(angle_deg=(-80, 80))
        return np.nanmax(curve["phase_deg"]) - np.nanmin(curve["phase_deg"])

    assert spread_deg(PLACE_M) < 0.1
    assert spread_deg("origin") > 180


def test_a_band_is_one_rms_error_about_the_magnitude(small_result):
    cut = uavlab.pattern_cut(small_result.sel(port="e01"), 30)
    cut["co_sigma"] = 0.1 * abs(cut["co"])
    plot = plot_cuts(cut, components="co")
    (band,), (curve,) = layers(plot, "Band"), layers(plot, "Co")
    middle = np.abs(curve["angle_deg"]) < 60
    assert "30° plane" in curve.label
    assert (band["upper"] - curve["level_db"])[middle] == pytest.approx(20 * np.log10(1.1))
    assert (band["level_db"] - curve["level_db"])[middle] == pytest.approx(20 * np.log10(0.9))


def test_a_result_lies_on_its_truth_in_another_colour(small, small_result):
    truth = uavlab.load(small / "truth.csv")
    both = plot_cuts(small_result, 90, port="e02") * plot_cuts(truth, 90, port="e02", label="truth")
    found, true = (each.select(angle_deg=(-30, 30)) for each in layers(both, "Co"))
    assert np.interp(true["angle_deg"], found["angle_deg"], found["level_db"]) == pytest.approx(
        true["level_db"], abs=0.7
    )
    drawn = hv.render(both)
    colours = {item.label.value: item.renderers[0].glyph.line_color for item in drawn.legend[0].items}
    assert colours["e02, 90° plane, co-polar"] != colours["truth, 90° plane, co-polar"]
    assert drawn.title.text == "Cut of e02 (simulated)"
    assert layers(both, "Shade")[0]["angle_deg"][1] == small_result.attrs["validity_angle_deg"]


def test_a_cut_that_misses_the_beam_is_not_raised_to_its_peak(small_result):
    beam = uavlab.array_beam(small_result, 30, 90)
    along, across = (layers(plot_cuts(beam, plane), "Co")[0]["level_db"].max() for plane in (90, 0))
    assert along > -0.5 > across


@pytest.mark.parametrize("attrs", [{}, {"ground": "none", "boresight": [0.0, -1.0, 0.0]}, {"boresight": [1.0, 0, 0]}])
def test_a_results_table_gives_the_map_that_its_sources_give(small_result, attrs):
    sources = small_result.sel(port=["e02"]).drop_dims(["theta_deg", "phi_deg"]).assign_attrs(attrs)
    shifted = sources.assign(source_position_m=sources["source_position_m"] + [0.5, 0, 0])
    tabulated = shifted.assign(far_field_grid(shifted, 5).data_vars)
    with mock.patch("uavlab.patterns.evaluation.far_field", side_effect=AssertionError):
        got = plot_sky(tabulated, "total").get(0).dimension_values(2)
    want = plot_sky(shifted, "total").get(0).dimension_values(2)
    assert np.array_equal(np.isnan(got), np.isnan(want))
    assert 10 ** (got / 20) == pytest.approx(10 ** (want / 20), abs=0.002, nan_ok=True)


@pytest.mark.parametrize("has_sources", [True, False])
def test_the_map_of_an_antenna_on_a_mast_has_no_stripes(small_result, has_sources):
    """About the origin, the phase turns by 5 radians from one row of the table to the next."""
    attrs = {"ground": "none", "boresight": [1.0, 0, 0], "validity_angle_deg": 180}
    sources = small_result.sel(port=["e02"]).drop_dims(["theta_deg", "phi_deg"]).assign_attrs(attrs)
    raised = sources.assign(source_position_m=sources["source_position_m"] + [0, 0, 16])
    table = far_field_grid(raised, 5)
    got, want = (
        plot_sky(each, "total", scale="absolute").get(0).dimension_values(2)
        for each in (raised.assign(table.data_vars) if has_sources else table, raised)
    )
    assert np.array_equal(np.isnan(got), np.isnan(want))
    assert np.nanmax(np.abs(10 ** (got / 20) - 10 ** (want / 20))) < 0.003 * 10 ** (np.nanmax(want) / 20)


def test_a_vertical_dipoles_file_is_level_all_round():
    pattern = dipole(10)
    pattern["e_theta"] = 0 * pattern["e_theta"] + np.sin(np.radians(pattern["theta_deg"]))
    chart = plot_sky(pattern.assign(e_phi=0 * pattern["e_phi"])).get(0).dframe()
    assert chart.query("theta_deg == 120")["level_db"].values == pytest.approx(20 * np.log10(0.75**0.5), abs=0.01)
    assert np.ptp(chart["phi_deg"]) == 360


def test_a_fine_table_gives_the_cut_that_its_sources_give(small_result):
    sources = small_result.sel(port=["e02"]).drop_dims(["theta_deg", "phi_deg"])
    tabulated = sources.assign(far_field_grid(sources, 0.5).data_vars)
    got, want = (layers(plot_cuts(each, 135, phase=True), "Co")[0].dframe().dropna() for each in (tabulated, sources))
    assert len(got) == 361
    assert got.values[1:-1] == pytest.approx(want.values[2:-2:2], abs=1e-6)


def test_flown_cuts_lie_on_their_simulation(cuts):
    plot = plot_cuts(uavlab.element_patterns(cuts), 0, port="c0e02")
    (flown,), (simulated,) = layers(plot, "Co"), layers(plot, "Simulated")
    assert "cut_x" in flown.label
    assert np.ptp(flown["angle_deg"]) > 80
    assert np.std(flown["level_db"] - simulated["level_db"]) < 0.3


def test_the_current_is_strongest_over_its_port(small_result):
    for port in ("e01", "e02"):
        image = plot_currents(small_result, port=port, azimuth_deg=-90, elevation_deg=90).get(0).dframe()
        strongest = image[image["level_db"] == image["level_db"].max()].mean()
        place = small_result["port_position_m"].sel(port=port).values
        assert np.hypot(strongest["across_m"] - place[0], strongest["upwards_m"] - place[1]) < 0.8


@pytest.mark.slow
def test_a_long_track_is_an_image_that_follows_the_zoom(small, monkeypatch):
    monkeypatch.setattr("uavlab_widgets.plots.tracks.MOST_POINTS", 100)
    samples = uavlab.read_samples(small)
    track, peak = plot_track(samples), 20 * np.log10(abs(samples["value"][:, 0]).max().item())
    assert track[()].range("level_db")[1] == pytest.approx(peak, abs=0.2)
    track.event(x_range=(5, 7), y_range=(5, 7))
    assert track[()].range("x_m") == pytest.approx((5, 7))
    assert track[()].range("level_db")[1] < peak - 3


@pytest.mark.slow
def test_a_figure_is_saved_with_its_names_as_text(tmp_path):
    name = r"<b>{x}$\nonsense$"
    pattern = dipole(10).assign_coords(port=[name])
    page = plot_cuts(pattern, 90, components="co") + plot_sky(pattern)
    assert r"Cut of &lt;b&gt;{x}$\nonsense$" in save_figure(page, tmp_path / "a.svg").read_text()
    pixels = np.round(255 * imread(save_figure(page, tmp_path / "a.png"))[..., :3])
    assert (pixels == [0x00, 0x72, 0xB2]).all(-1).sum() > 500  # the curve
    assert (pixels == [0xFD, 0xE7, 0x24]).all(-1).sum() > 500  # the top of the colour scale
    table = pd.read_csv(save_figure(page, tmp_path / "a.csv"))
    assert table.query("angle_deg == 60")["level_db"].item() == pytest.approx(-6.02, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"port": "gone"}, "port is 'gone'"),
        ({"scale": "volts"}, "scale is 'volts'"),
        ({"range_db": 0}, "must be positive"),
        ({"phase": True, "phase_centre": "port"}, "place of port y is not known"),
        ({"components": "simulated"}, "no component simulated"),
    ],
)
def test_a_bad_argument_is_explained(arguments, cause):
    with pytest.raises(uavlab.UavlabError, match=cause):
        plot_cuts(dipole(30), **arguments)
