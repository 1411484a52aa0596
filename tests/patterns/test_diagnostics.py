"""Love's currents, masks, fields on planes, comparisons and absolute gain."""

import closed_form as exact
import numpy as np
import pandas as pd
import pytest

import uavlab
from uavlab.sources.dataset import dipoles_of, surface_of

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")

ANTENNA = exact.Antenna(([0.3, 0, 0], [0, 1, 0.5j]), ([-0.3, 0.1, 0], [1, 0, 0]))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    box = {"shape": "box", "centre_m": [0, 0, 0], "size_m": [1.4, 1, 0.8]}
    campaign = exact.scan_campaign(tmp_path_factory.mktemp("box"), {"a": ANTENNA}, exact.sphere(1200, 2), box)
    return uavlab.transform(campaign, basis="dipoles", points_per_wavelength=5, step_deg=15)


@pytest.fixture(scope="module")
def panel():
    return uavlab.transform("panel-tethered", flights="first", step_deg=15)


@pytest.mark.slow
def test_loves_currents_are_the_fields_on_the_surface_and_leave_none_inside(result):
    love = uavlab.love_currents(result)
    surface = surface_of(love)
    electric, magnetic = ANTENNA.fields(surface.centroids)
    assert exact.error_db(love["electric_current"].values[0], np.cross(surface.normals, magnetic)) < -28
    assert exact.error_db(love["magnetic_current"].values[0], np.cross(electric, surface.normals)) < -28
    assert exact.pattern_error_db(love.isel(port=0), ANTENNA) < -38
    before, after = (
        np.abs(dipoles_of(each).near_field(exact.sphere(20, 0.2), exact.K)).max() for each in (result, love)
    )
    assert after < 0.01 * before


def test_masks_of_two_halves_add_up_to_the_whole(result):
    love = uavlab.love_currents(result)
    upper = surface_of(love).centroids[:, 2] > 0
    below, above = (uavlab.mask_currents(love, where=half) for half in (upper, ~upper))
    assert (below["e_phi"] + above["e_phi"]).values == pytest.approx(love["e_phi"].values, abs=1e-6)
    assert abs(above["e_phi"][0, 0]).max() > 3 * abs(below["e_phi"][0, 0]).max()  # the zenith is lit through the top


def test_a_plane_through_the_antenna_is_empty_inside_and_true_outside(result, tmp_path):
    plane = uavlab.field_on_plane(result.isel(port=0), [0, 0, 0], [1, 1, 0], 6, 13).isel(port=0)
    positions = plane["position_m"].values
    assert np.isnan(plane["e_field"].values[6, 6]).all()
    clear = np.linalg.norm(positions, axis=-1) > 1.4
    for name, want in zip(("e_field", "h_field"), ANTENNA.fields(positions[clear]), strict=True):
        assert exact.error_db(plane[name].values[clear], want) < -55
    table = pd.read_csv(uavlab.save(plane.expand_dims("port"), tmp_path / "plane.csv"))
    assert table["h_z_im"].to_numpy() == pytest.approx(plane["h_field"].values[..., 2].imag.ravel(), nan_ok=True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda result: uavlab.mask_currents(result, [9, 9, 9], 0.1), "covers no part"),
        (lambda result: uavlab.mask_currents(result, where=[True]), "for each of the"),
        (lambda result: uavlab.field_on_plane(result, [0, 0], [0, 0, 1], 1), "centre_m must be three"),
        (lambda result: uavlab.field_on_plane(result, [0, 0, 2], [0, 0, 0], 1), "normal that is not zero"),
        (lambda result: uavlab.gain_normalised(result), r"no \[\[budget"),
        (lambda result: uavlab.repeatability("panel-tethered", "first", "first,second"), "on both sides"),
    ],
)
def test_bad_requests_are_refused(result, call, cause):
    with pytest.raises(uavlab.UavlabError, match=cause):
        call(result)


def test_the_deviation_and_the_stray_signal_follow_their_papers(result):
    found = uavlab.far_field(result, np.arange(0, 180, 10), 30)
    size = np.hypot(abs(found["e_theta"]), abs(found["e_phi"])).values[0]
    change = np.where(np.arange(18) == size.argmin(), 0.9, 1.0)
    compared = uavlab.compare_patterns(
        result, found.assign({name: 7j * change * found[name] for name in ("e_theta", "e_phi")})
    )
    assert compared["peak_deviation_db"].item() == pytest.approx(20 * np.log10(0.1 * size.min() / size.max()))
    estimate_db, difference_db = 20 * np.log10([size.min() / size.max(), 1 / 0.9])
    assert compared["peak_stray_signal_db"].item() == pytest.approx(
        estimate_db + 20 * np.log10((1 - 10 ** (-difference_db / 20)) / 2)
    )


@pytest.mark.slow
def test_two_tethered_flights_repeat():
    assert -60 < uavlab.repeatability("panel-tethered", "first", "second")["peak_deviation_db"].item() < -40


@pytest.mark.slow
def test_the_unfed_element_is_the_darkest(panel):
    surface, wavelength = surface_of(panel), 299_792_458 / 1.8e9
    front, levels = surface.normals[:, 1] > 0.9, np.linalg.norm(panel["electric_current"].values[0], axis=1)
    places = 0.7 * (np.indices((4, 4)).reshape(2, -1).T - 1.5) + [0, 12]
    near = np.linalg.norm(surface.centroids[:, None, ::2] / wavelength - places, axis=2) < 0.25
    means = np.array([levels[front & each].mean() for each in near.T]).reshape(4, 4)
    assert means[2, 1] == means.min() < 0.8 * np.median(means)


def test_the_gain_is_the_true_intensity_over_the_power_available(panel):
    truth = uavlab.load(uavlab.load_campaign("panel-tethered").path.parent / "truth.csv")
    intensity = (abs(truth["e_theta"]) ** 2 + abs(truth["e_phi"]) ** 2).max().item() / (2 * exact.ETA)
    pattern = uavlab.far_field(uavlab.gain_normalised(panel), truth["theta_deg"].values, truth["phi_deg"].values)
    gain = (abs(pattern["e_theta"]) ** 2 + abs(pattern["e_phi"]) ** 2).max().item()
    assert gain == pytest.approx(4 * np.pi * intensity / (1 / (8 * 50)), rel=0.02)
