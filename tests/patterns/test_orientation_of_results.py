"""Results and plans for antennas that do not look at the zenith, and lobes told from ripple."""

import numpy as np
import pytest
from closed_form import Antenna, K, angles_to_basis, error_db, scan_campaign, write_campaign, write_ffe

import uavlab
from uavlab import UavlabError

pytestmark = pytest.mark.filterwarnings("ignore:The (directivity|level at the scan)")
BAYS = [([0, 0, 6 + z], [0, 0, np.exp(1j * K * z * np.sin(np.radians(8)))]) for z in (-0.6, 0, 0.6)]
MAST = Antenna(*BAYS, *((np.add(at, [0.15, 0.15, 0]), 0.4j * np.array(moment)) for at, moment in BAYS))


def from_file(folder, antenna, **grid):
    write_ffe(folder / "a.ffe", antenna, **grid)
    return uavlab.read_pattern(folder / "a.ffe")


def test_a_ring_about_a_mast_is_valid_at_every_azimuth(tmp_path):
    turns, heights = (each.ravel() for each in np.meshgrid(np.radians(np.arange(0, 360, 7.5)), np.arange(2, 10, 0.3)))
    points = np.column_stack([3 * np.cos(turns), 3 * np.sin(turns), heights])
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, 6], "radius_m": 0.4, "height_m": 1.7}
    result = uavlab.transform(scan_campaign(tmp_path, {"a": MAST}, points, enclosure), step_deg=10)
    assert result.attrs["valid_theta_deg"] == pytest.approx(90 + np.degrees(np.arctan2([-2.95, 3.15], 3.4)), abs=0.5)

    phi = np.arange(0, 360, 15.0)
    ring = uavlab.ludwig3(uavlab.far_field(result, 110, phi)).isel(port=0)
    assert ring["valid"].all()
    assert error_db(ring["co"].values, MAST.far_field(110, phi)[:, 0]) < -45
    assert not uavlab.far_field(result, 30, phi)["valid"].any()
    got, want = (
        uavlab.beam_metrics(each).isel(port=0) for each in (result, from_file(tmp_path, MAST, about=(0, 0, 6)))
    )
    for name in ("tilt_deg", "beamwidth_e_deg", "directivity_dbi"):
        assert got[name].item() == pytest.approx(want[name].item(), abs=0.1)
    assert 7 < got["tilt_deg"] < 8
    assert got["peak_phi_deg"] == pytest.approx(225, abs=1)


def test_a_file_about_a_distant_origin_has_the_figures_of_its_antenna(tmp_path):
    near, far = (uavlab.beam_metrics(from_file(tmp_path, MAST, about=at)) for at in ((0, 0, 6), (3, -5, -9)))
    assert far.to_array().values == pytest.approx(near.to_array().values, abs=0.05)


@pytest.mark.parametrize("angle_deg", [0, 90, 35])
def test_a_files_e_plane_is_that_of_its_field(tmp_path, angle_deg):
    dipole = Antenna(([0, 0, 0.25], angles_to_basis(90, angle_deg)[0]), ground=True)
    figures = uavlab.beam_metrics(from_file(tmp_path, dipole, theta=range(0, 91, 5)))
    assert [figures["beamwidth_e_deg"].item(), figures["beamwidth_h_deg"].item()] == pytest.approx([81, 120], abs=0.2)


def test_a_table_that_is_too_coarse_is_warned_of(tmp_path):
    with pytest.warns(uavlab.UavlabWarning, match="too coarse"):
        uavlab.beam_metrics(from_file(tmp_path, Antenna(([4, 0, 0], [0, 1, 0]), ([-4, 0, 0], [0, 1, 0]))))


@pytest.mark.parametrize(("echo", "is_ripple"), [(0.1, True), (0.4, False)])
def test_ripple_is_no_sidelobe(tmp_path, echo, is_ripple):
    """A neighbour's echo makes dips of 1.7 dB, or of 7.4."""
    antenna = Antenna(([0, 0, 0.25], [0, 1, 0]), ([2, 0, 0.25], [0, echo, 0]), ground=True)
    pattern = from_file(tmp_path, antenna, theta=range(0, 91, 2), phi=range(0, 361, 3))
    assert np.isnan(uavlab.beam_metrics(pattern)["sidelobe_db"].item()) == is_ripple


def planned(folder, antenna, **options):
    plan = uavlab.plan(write_campaign(folder, antenna={"ground": "none"} | antenna), **options)
    return np.column_stack([plan[name].values for name in ("x_m", "y_m", "z_m")])


def test_planned_circles_and_cuts_follow_a_dishs_normal(tmp_path):
    normal, centre = angles_to_basis(50, 200)[0], np.array([3, -2, 5.0])
    dish = {"enclosure": {"shape": "aperture", "centre_m": centre.tolist(), "normal": normal.tolist(), "radius_m": 2}}
    offsets = planned(tmp_path, dish, method="azimuthal", radius_m=80, angle_deg=15) - centre
    assert np.linalg.norm(offsets, axis=1) == pytest.approx(80)
    assert set(np.degrees(np.arccos(np.minimum(offsets @ normal / 80, 1))).round(3)) == {0, 5, 10, 15}

    ends = planned(tmp_path, dish, method="cuts", height_m=60, size_m=40)
    crossing = centre + 55 / normal[2] * normal
    assert ends.reshape(2, 2, 3).mean(1) == pytest.approx(np.array([crossing, crossing]))
    assert (ends - crossing) @ normal == pytest.approx(0, abs=1e-9)
    assert ends[:2, 2] == pytest.approx(60)


def test_planned_cuts_cross_the_beam_of_a_simulated_mast(tmp_path):
    from_file(tmp_path, MAST, about=(0, 0, 6), theta=range(0, 181, 2), phi=range(0, 361, 5))
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, 40], "radius_m": 0.4, "height_m": 1.7}
    mast = {"enclosure": enclosure, "simulated": "a.ffe"}
    ends = planned(tmp_path, mast, method="cuts", radius_m=50, size_m=30)
    assert ends.mean(0) == pytest.approx([0, 0, 40] + 50 * angles_to_basis(98, 225)[0])
    with pytest.raises(UavlabError, match=r"98 degrees from the zenith.*radius"):
        planned(tmp_path, mast, method="cuts", height_m=40, size_m=30)
