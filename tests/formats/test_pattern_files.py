"""Solvers' pattern files: public samples against their known values, and what uavlab writes."""

import subprocess

import closed_form as exact
import numpy as np
import pytest
import xarray as xr
from conftest import assert_survives_damage, require_tool

import uavlab

ONE_WATT = exact.ETA / (2 * np.pi)


def at(pattern, theta, phi):
    return np.array([pattern[name].sel(theta_deg=theta, phi_deg=phi).item() for name in ("e_theta", "e_phi")])


def fields(pattern):
    return np.stack([pattern["e_theta"].values[0], pattern["e_phi"].values[0]], -1)


def peak_gain_db(pattern):
    return 10 * np.log10(np.sum(np.abs(fields(pattern)) ** 2, -1).max() / ONE_WATT)


def polar(magnitudes, degrees):
    return np.array(magnitudes) * np.exp(1j * np.radians(degrees))


@pytest.mark.parametrize(
    ("name", "grid", "watts", "directivity", "first"),
    [
        ("feko_ffe/Dip0.ffe", "37 x 72", 4.835e-3, 2.175, None),
        ("feko_ffe/patch.ffe", "37 x 36", None, 8.873, None),
        ("cst_ffs/CircWG_origin.ffs", "37 x 72", 0.48623, 6.75, 11.3333874 - 3.08353777j),
        ("cst_ffs/CircWG_shift.ffs", "37 x 72", 0.48197, 6.98, -7.54864473 + 9.34462424j),
        ("hfss_ffd/exportelement_1.ffd", "91 x 180", 0.658, 6.61, -13.33370564 - 0.16091856j),
        ("grasp_cut/FFcut_1freq.cut", "37 x 72", 0.995, 11.880 - 10 * np.log10(0.995), None),
    ],
)
def test_whole_spheres(shared, name, grid, watts, directivity, first):
    facts = uavlab.inspect(shared / "formats" / name)
    words = facts["directivity"].split()
    assert facts["grid"].startswith(grid)
    assert float(words[0]) == pytest.approx(directivity, abs=0.011)
    assert watts is None or float(words[3]) == pytest.approx(watts, rel=1.5e-3)
    assert first is None or at(uavlab.read_pattern(shared / "formats" / name, index=0), 0, 0)[0] == pytest.approx(first)
    assert facts["frequencies"].startswith(
        {"ffe": "1000 MHz", "ffs": "1000, 1100, 1200, 1300, 1400, 1500", "ffd": "3500", "cut": "not"}[name[-3:]]
    )


@pytest.mark.filterwarnings("ignore:.*reference distance")
def test_a_sector_and_a_pattern_in_decibels(shared):
    sector = uavlab.read_pattern(shared / "formats/feko_ffe/Dip45sector.ffe")
    assert (sector["theta_deg"][[0, -1]].values.tolist(), sector["phi_deg"][[0, -1]].values.tolist()) == (
        [30, 150],
        [75, 355],
    )
    assert peak_gain_db(sector) - 10 * np.log10(4.839e-3) == pytest.approx(2.1713, abs=2e-3)
    assert peak_gain_db(uavlab.read_pattern(shared / "formats/cst_txt/Chiropter_NS_cst.txt")) == pytest.approx(
        1.901, abs=2e-3
    )


def test_the_cst_trio_is_one_field(shared):
    names = ("spherical_lin_pos180", "spherical_lin_sym360", "L3_lin_pos180")
    first, *others = (uavlab.read_pattern(shared / f"formats/cst_txt/FF_{name}.txt") for name in names)
    assert at(first, 30, 210) == pytest.approx(polar([8.805, 4.622], [160.783, 339.67]))
    for other in others:
        assert exact.error_db(fields(other), fields(first)) < -60
    source = uavlab.read_pattern(shared / "formats/cst_ffs/CircWG_origin.ffs", 1e9)
    assert at(source, 0, 0)[0] == pytest.approx(polar(11.75, 344.78), rel=1e-3)
    linear = uavlab.ludwig3(others[1]).sel(theta_deg=30, phi_deg=30)
    assert [linear["co"].item(), linear["cross"].item()] == pytest.approx(polar([9.94, 0.4083], [340.509, 351.81]))


def test_the_grasp_trio_is_one_field(shared):
    def read(name, index):
        return uavlab.read_pattern(
            shared / f"formats/grasp_cut/example_GRASP_10-0-1_spherical_{name}_farfield.cut", index=index
        )

    sets = [read("polar_thetaphi", index) for index in range(3)]
    assert max(map(peak_gain_db, sets)) == pytest.approx(42.2037, abs=1e-4)
    assert (sets[0].sizes["theta_deg"], sets[0]["theta_deg"][-1].item()) == (81, pytest.approx(7.157, abs=1e-3))
    assert sets[0]["phi_deg"].values % 180 == pytest.approx([0, 45, 90] * 2)
    for index, first in enumerate(sets):
        for name in ("polar_linear", "polar_circular"):
            assert exact.error_db(fields(read(name, index)), fields(first)) < -170
    conical = read("conical_thetaphi", 2)
    assert (conical.sizes["theta_deg"], conical.sizes["phi_deg"]) == (3, 180)
    with pytest.raises(uavlab.UavlabError, match="holds 3 pattern"):
        read("polar_linear", None)


def test_necs_output_is_a_short_dipoles_field(tmp_path):
    cards = (
        "CE\nGW 1 11 -0.02 0.3 0 0.02 0.3 0 0.0002\nGE 0\nEX 0 1 6 0 1 0\nFR 0 2 0 0 "
        "299.792458 50\nRP 0 19 36 1000 0 0 10 10\nEN\n"
    )
    (tmp_path / "a.nec").write_text(cards)
    subprocess.run([require_tool("nec2c"), "-i", "a.nec", "-o", "a.out"], cwd=tmp_path, check=True)
    pattern = uavlab.read_pattern(tmp_path / "a.out", exact.FREQUENCY)
    got = fields(pattern)
    want = exact.Antenna(([0, 0.3, 0], [1, 0, 0])).far_field(
        pattern["theta_deg"].values[:, None], pattern["phi_deg"].values
    )
    factor = np.vdot(want, got) / np.vdot(want, want)
    assert np.angle(factor, deg=True) == pytest.approx(90, abs=1)  # a short dipole is a capacitor
    assert exact.error_db(got, factor * want) < -50
    assert_survives_damage(tmp_path / "a.out", (tmp_path / "a.out").read_bytes(), uavlab.inspect, 12)


def test_necs_scattered_field_is_refused_and_its_single_cuts_are_passed_over(tmp_path):
    def solved(*cards):
        wire = "CE\nGW 1 5 -0.2 0 0 0.2 0 0 0.001\nGE 0\nFR 0 1 0 0 300 0\n"
        (tmp_path / "a.nec").write_text(wire + "\n".join([*cards, "EN\n"]))
        subprocess.run([require_tool("nec2c"), "-i", "a.nec", "-o", "a.out"], cwd=tmp_path, check=True)
        return uavlab.read_pattern(tmp_path / "a.out")

    wave, feed, sphere = "EX 1 1 1 0 30 0 0", "EX 0 1 3 0 1 0", "RP 0 7 12 1000 0 0 30 30"
    with pytest.raises(uavlab.UavlabError, match=r"a\.out: .*scattered field"):
        solved(wave, sphere)
    assert solved(wave, sphere, feed, "RP 0 37 1 1000 0 0 5 0", sphere).equals(solved(feed, sphere))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".ffe", ".ffs", ".cut"])
def test_what_is_written_reads_back_and_survives_damage(small_result, tmp_path, suffix):
    result = uavlab.far_field(
        small_result,
        xr.DataArray(np.arange(0, 91, 15), dims="theta_deg"),
        xr.DataArray(np.arange(0, 360, 45), dims="phi_deg"),
    )
    path = uavlab.save(result.assign_coords(port=["../a", "b", "c"]), tmp_path / f"out{suffix}")
    assert sorted(each.name for each in tmp_path.iterdir()) == [f"out_{name}{suffix}" for name in (".._a", "b", "c")]
    assert "simulated" in path.read_text()
    assert exact.error_db(fields(uavlab.read_pattern(path, 175e6))[:7], fields(result)) < -120
    assert_survives_damage(path, path.read_bytes(), uavlab.inspect, 30)


@pytest.mark.parametrize("name", ["cst_txt/FF_L3_lin_pos180.txt", "hfss_ffd/exportelement_1.ffd"])
def test_the_other_formats_survive_damage(shared, tmp_path, name):
    assert_survives_damage(tmp_path / name.split("/")[1], (shared / "formats" / name).read_bytes(), uavlab.inspect, 9)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.ffd", "0 180 1000000\n0 360 1000000\n1 0 0 0\n", "directions are more than the limit"),
        ("a.cut", "text\n0 1 99999999999 0 1 1 2\n", "directions are more than the limit"),
        ("a.cut", "text\n0 1 1 0 4 1 2\n1 0 0 0\n", "not a complex far field"),
        (
            "a.txt",
            "Theta [deg.] Phi [deg.] Abs(V)[V] Abs(Left)[V] Phase(Left)[deg.]\n",
            "export a spherical or a Ludwig-3",
        ),
        ("a.dat", "hello\n", "none of the pattern formats"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(uavlab.UavlabError, match=f"{name}.*{cause}"):
        uavlab.read_pattern(tmp_path / name)


@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
@pytest.mark.slow
def test_a_campaign_takes_its_references_from_any_solver(small, editable):
    for name, suffix in (("ref_x", ".ffs"), ("ref_y", ".cut")):
        uavlab.save(uavlab.read_pattern(editable / f"{name}.ffe"), editable / f"{name}{suffix}")
        (editable / "campaign.toml").write_text(
            (editable / "campaign.toml").read_text().replace(f"{name}.ffe", name + suffix)
        )
    got, want = (uavlab.transform(each, self_calibration=False)["e_phi"].values for each in (editable, small))
    assert exact.error_db(got, want) < -60
