"""One contract for every reader and writer of patterns, and each format's variants and traps."""

import re
import sys

import closed_form as exact
import numpy as np
import pattern_samples as sample
import pytest
from conftest import assert_survives_damage
from pattern_samples import PHI, THETA
from test_formats import assert_is_limited, each_of

import uavlab
from uavlab.formats.patterns.reading import PATTERN_FORMATS, pattern_format
from uavlab.jobs.pattern_files import TABLE_SUFFIXES

PATTERNS = {
    "FEKO far field": sample.feko,
    "CST far-field source": sample.cst_source,
    "GRASP cuts": sample.grasp_cuts,
    "GRASP grid": sample.grasp_grid,
    "spherical waves": sample.spherical_waves,
    "HFSS far field": sample.hfss,
    "CST far field": sample.cst_text,
    "NEC output": sample.nec,
    "NSI listing": sample.nsi,
}
PATTERN_FORMATS_WITHOUT_EXTRAS = [each for each in PATTERN_FORMATS if each.name != "UVBeam"]
"""needs_pyuvdata.py holds UVBeam to the same contract."""


def pattern_error_db(pattern):
    want = sample.ANTENNA.far_field(pattern["theta_deg"].values[:, None], pattern["phi_deg"].values)
    return exact.error_db(np.stack([pattern["e_theta"].values[0], pattern["e_phi"].values[0]], -1), want)


def pattern_file(member, folder):
    path = folder / f"a{(*member.suffixes, '.txt')[0]}"
    path.write_text(PATTERNS[member.name]())
    return path


@each_of(PATTERN_FORMATS_WITHOUT_EXTRAS)
def test_every_pattern_format_gives_the_field(member, tmp_path):
    path = pattern_file(member, tmp_path)
    assert pattern_format(path) is member
    assert pattern_error_db(uavlab.read_pattern(path, exact.FREQUENCY)) < -80


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_every_writer_keeps_the_field_and_the_frequency(suffix, tmp_path):
    """The readers are held to files that uavlab did not write, so they can judge the writers."""
    written = uavlab.read_pattern(uavlab.save(read_text(tmp_path, sample.hfss(), "a.ffd"), tmp_path / f"b{suffix}"))
    assert pattern_error_db(written) < -120
    assert written.attrs["frequency_hz"] == pytest.approx(exact.FREQUENCY, rel=1e-8)


@each_of(PATTERN_FORMATS_WITHOUT_EXTRAS)
def test_every_pattern_format_is_described_drafted_and_limited(member, tmp_path, monkeypatch, run):
    path = pattern_file(member, tmp_path)
    assert uavlab.inspect(path)["format"] == member.name
    uavlab.draft_campaign(tmp_path)
    assert f'# pattern = "{path.name}"' in (tmp_path / "campaign.toml").read_text()
    whole, out = path.read_bytes(), tmp_path / "out.ffe"
    assert_survives_damage(path, whole, uavlab.inspect, 12)
    path.write_bytes(whole[: len(whole) // 2 + 7])
    out.write_text("earlier")
    status, *_ = run("convert", path, "--frequency-hz", exact.FREQUENCY, "--out", out)
    assert (path.name in status, out.read_text()) == (True, "earlier")
    path.write_bytes(whole)
    assert_is_limited(path, monkeypatch)


def read_text(folder, text, name="a.txt", **options):
    (folder / name).write_text(text)
    return uavlab.read_pattern(folder / name, exact.FREQUENCY, **options)


@pytest.mark.parametrize(
    ("quantity", "unit", "scale"),
    [
        ("E", "", np.abs),
        ("E", "dBuV/m", lambda volts: 20 * np.log10(volts) + 120),
        ("Dir.", "", lambda volts: (volts / sample.ONE_WATT) ** 2),
        ("Gain", "dBi", lambda volts: 20 * np.log10(volts / sample.ONE_WATT)),
    ],
)
def test_csts_quantities_at_its_reference_distance(tmp_path, quantity, unit, scale):
    frequency_hz = 410e6
    pair = sample.field_along(*sample.axes(THETA, PHI)) * np.exp(-2j * np.pi * frequency_hz / 299_792_458)
    (tmp_path / "a.txt").write_text(sample.cst_text(pair, quantity=quantity, unit=unit, scale=scale))
    with pytest.warns(uavlab.UavlabWarning, match="reference distance.*taken as 1 m"):
        assert pattern_error_db(uavlab.read_pattern(tmp_path / "a.txt", frequency_hz)) < -80


@pytest.mark.parametrize("pair", [sample.field_along(*sample.axes(THETA, PHI)), sample.ludwig3(THETA, PHI)])
def test_csts_circular_components_on_either_basis(tmp_path, pair):
    assert pattern_error_db(read_text(tmp_path, sample.cst_text(sample.left_and_right(pair), ("Left", "Right")))) < -80
    with pytest.raises(uavlab.UavlabError, match="spherical or on Ludwig-3"):
        read_text(tmp_path, sample.cst_text(sample.left_and_right(pair) * (THETA % 180 > 0), ("Left", "Right")))


def test_csts_co_polar_axis_is_asked_for(tmp_path):
    text = sample.cst_text(sample.ludwig3(THETA, PHI, 30 - 90), ("Cross", "Copol"))
    with pytest.raises(uavlab.UavlabError, match="does not state the co-polar axis"):
        read_text(tmp_path, text)
    assert pattern_error_db(read_text(tmp_path, text, co_polar_deg=30)) < -80


@pytest.mark.parametrize("is_alpha", [False, True])
def test_csts_ludwig2_grids(tmp_path, is_alpha):
    at = [each.ravel() for each in np.meshgrid(np.arange(-90, 91.0, 10), np.arange(0, 360.0, 10))]
    (cos, cos_round), (sin, sin_round) = np.cos(np.radians(at)), np.sin(np.radians(at))
    vectors = np.array(
        [
            [cos * sin_round, sin, cos * cos_round],
            [cos_round, 0 * cos, -sin_round],
            [-sin * sin_round, cos, -sin * cos_round],
        ]
    ).transpose(0, 2, 1)
    names, angles = ("Azimu", "Eleva"), ("Elev.", "Azim.")
    if is_alpha:  # x and y change places
        vectors, names, angles = vectors[[0, 2, 1]][..., [1, 0, 2]], ("Alpha", "Epsil"), ("Alpha", "Epsi.")
    pattern = read_text(tmp_path, sample.cst_text(sample.field_along(*vectors), names, angles=angles, at=at))
    assert (pattern_error_db(pattern) < -60, pattern["theta_deg"].max()) == (True, 180)


def test_a_cst_export_without_its_header(tmp_path):
    with pytest.raises(uavlab.UavlabError, match="the header is missing"):
        read_text(tmp_path, sample.cst_text().split("\n", 2)[2])


@pytest.mark.parametrize("components", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "grid", "reach_deg"),
    [
        (7, None, 180),
        (7, ((-90, -180, 90, 180), (13, 25)), 180),
        (7, ((0, 0, 180, 360), (13, 25)), 180),
        (7, ((30, 0, 120, 90), (7, 7)), 90),
        (1, None, 40),
        (4, None, 45),
        (5, ((-180, -180, 180, 180), (37, 37)), 180),
        (6, None, 45),
        (9, ((0, -90, 360, 90), (37, 19)), 180),
        (10, ((-90, -180, 90, 180), (19, 37)), 180),
    ],
)
def test_grasps_grids(tmp_path, components, kind, grid, reach_deg):
    pattern = read_text(tmp_path, sample.grasp_grid(components, kind, grid=grid), "a.grd")
    assert pattern_error_db(pattern) < (-120 if kind == 7 else -60)
    assert pattern["theta_deg"].max() >= reach_deg


@pytest.mark.parametrize("turns_at_the_pole", [False, True])
def test_grasps_conical_cuts(tmp_path, turns_at_the_pole):
    phi, text = np.arange(0, 361.0, 15), ""
    for theta in range(0, 91, 15):
        pair = sample.field_along(*sample.axes(theta + 0 * phi, phi * (theta > 0 or turns_at_the_pole)))
        text += f"a cone\n0 15 25 {theta} 1 2 2\n" + sample.rows_of(*sample.parts(pair / sample.ONE_WATT))
    assert pattern_error_db(read_text(tmp_path, text, "a.cut")) < -120


def test_a_ragged_grasp_grid(tmp_path):
    pattern = read_text(tmp_path, sample.grasp_grid(3, 1, is_ragged=True), "a.grd")
    assert (pattern_error_db(pattern) < -60, pattern["theta_deg"].max() > 35) == (True, True)


def with_third_component(text):
    return re.sub(r"(?m)^((?:\S+E\S+ ){3}\S+)$", r"\1 0 0", text)


def feko_with(header):
    return sample.feko().replace("#No. of Theta", f"{header}\n#No. of Theta")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.cut", with_third_component(sample.grasp_cuts()).replace(" 1 1 2\n", " 1 1 3\n"), "near field"),
        ("a.grd", with_third_component(sample.grasp_grid()).replace("2 3 2 7", "2 3 3 7"), "near field"),
        ("a.ffe", feko_with("#Result Type: RCS"), "scattered field"),
        ("a.ffe", feko_with("#Incident Wave Direction: (30, 0)"), "scattered field"),
        ("a.ffe", feko_with("#Characteristic Mode Index: 2"), "characteristic mode"),
        ("a.ffe", feko_with("#U-Vector: (-2, 0, 0)"), "workplane"),
        ("a.ffe", feko_with("#V-Vector: (0, 0, 0)"), "workplane"),
        ("a.txt", sample.cst_text(quantity="RCS", unit="dBsm"), "scattered field"),
        ("a.ffd", sample.hfss().replace("0 345 24", "0 345 23"), "more rows than its header"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_no_antennas_pattern_is_refused(tmp_path, name, text, cause):
    with pytest.raises(uavlab.UavlabError, match=f"{name}.*{cause}"):
        read_text(tmp_path, text, name)


def feko_cut():
    return "\n".join(sample.feko().replace("Phi Samples: 24", "Phi Samples: 1").split("\n")[:18]) + "\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.ffe", sample.feko().replace("\n", " ** a remark\n** and # another\n")),
        ("a.ffe", feko_with("#Origin: (0, 0, 0)\n#U-Vector: (2.5, 0, 0)\n#V-Vector: (0, 1E-03, 0)")),
        ("a.ffe", feko_cut() + feko_with("#Result Type: RCS") + sample.feko() + feko_cut()),
        ("a.txt", "# A dipole.\n#\n\n// simulated\n" + sample.cst_text() + "# the end\n"),
        ("a.txt", "# " + sample.cst_text()),
    ],
    ids=["remarks", "long axes", "other requests", "comments", "headings as a comment"],
)
def test_what_a_format_allows_is_read(tmp_path, name, text):
    assert pattern_error_db(read_text(tmp_path, text, name)) < -120
    assert uavlab.inspect(tmp_path / name)["grid"].startswith("13 x 24")


def test_components_on_other_axes_than_the_file_says_show_at_the_pole(tmp_path):
    with pytest.warns(uavlab.UavlabWarning, match=r"a\.txt: the field at theta 0 or 180 changes with phi"):
        read_text(tmp_path, sample.cst_text(sample.ludwig3(THETA, PHI)))


def test_an_nsi_listing_of_half_a_turn_and_of_other_components(tmp_path):
    assert pattern_error_db(read_text(tmp_path, sample.nsi(90))) < -80
    with pytest.raises(uavlab.UavlabError, match=r"states .*L2 Eaz-Eel"):
        read_text(tmp_path, sample.nsi().replace("Eth-Eph", "Eaz-Eel"))


def test_a_uvbeam_needs_its_extra(tmp_path, monkeypatch):
    """needs_pyuvdata.py has the tests with it."""
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    with pytest.raises(uavlab.UavlabError, match=r"a\.beamfits: .*uavlab\[uvbeam\]"):
        read_text(tmp_path, "SIMPLE  =", "a.beamfits")
    with pytest.raises(uavlab.UavlabError, match=r"uavlab\[uvbeam\]"):
        uavlab.save(read_text(tmp_path, sample.feko()), tmp_path / "b.beamfits")
    assert not (tmp_path / "b.beamfits").exists()


@pytest.mark.filterwarnings("ignore:.*reference distance")
@pytest.mark.parametrize(
    ("name", "frequency_hz", "direction", "want"),
    [
        ("cst-reference-distance/test_sph_ELin.txt", 1e9, (30, 210), -8.314 + 2.898j),
        ("cst-circular/FF_L3_circ_pos180.txt", None, (30, 210), -8.314 + 2.898j),
        ("cst-circular/FF_spherical_circ_pos180.txt", None, (30, 210), -8.314 + 2.898j),
        ("grasp-grd/FFfeedRH_CP.grd", 1e9, (30, 30), -11.097 + 6.407j),
        ("feko-sph/hertzian_xy_dipole_FarField1_299MHz.sph", 299.8e6, (0, 45), -188.4j),
        ("sph-inverted/dipole_FarField1_299MHz.sph", None, (90, 0), 0.8311 * np.exp(1j * np.radians(98.01))),
        ("grd-negative-theta/FF_phth_spherical_sym360.grd", None, (30, 210), -12.057j),
        ("grd-azimuth-elevation/FF_azel_spherical_sym180.grd", None, (30, 210), -12.057j),
        ("nsi-listing/horn.txt", 18e9, (15, 60), 10 ** (-11.8 / 20) * np.exp(-1j * np.radians(120.83))),
    ],
)
def test_files_from_the_real_programs(shared, name, frequency_hz, direction, want):
    pattern = uavlab.read_pattern(shared / "cases" / name, frequency_hz)
    assert pattern["e_theta"].sel(theta_deg=direction[0], phi_deg=direction[1]).item() == pytest.approx(want, rel=1e-3)


@pytest.mark.parametrize(("old", "new"), [(r"(?<=\d)\.(?=\d)", ","), (r"(?<=\d)E(?=[-+])", "D")])
def test_a_pattern_with_decimal_commas_or_fortrans_exponents(tmp_path, old, new):
    assert pattern_error_db(read_text(tmp_path, re.sub(old, new, sample.cst_text()))) < -140


def test_real_spherical_waves_point_up_and_keep_their_hand(shared):
    lofar = uavlab.read_pattern(shared / "cases/sph-inverted/Lofar-LBA-X_90.sph").sel(theta_deg=[0, 180], phi_deg=0)
    assert np.hypot(abs(lofar["e_theta"]), abs(lofar["e_phi"])).values[0] == pytest.approx([0.2047, 0], abs=5e-4)
    source = uavlab.circular(uavlab.read_pattern(shared / "cases/sph-inverted/Ideal_CircEdSrc_LHCup.sph"))
    assert (abs(source["right"]) < 1e-6 * abs(source["left"])).sel(theta_deg=0).all()
