"""Spherical waves, summed as TICRA and OSKAR define them, with none of uavlab's code."""

from math import factorial

import closed_form as exact
import feeds
import numpy as np
import pytest
from feeds import PLACES_M, PORTS, TONES_HZ, true_field
from scipy.special import lpmv

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.formats.patterns import oskar
from uavlab.metadata import with_findings
from uavlab.reporting import Finding

BAND, ONE = feeds.exact_result(), feeds.exact_result([260e6])
THETA_DEG, PHI_DEG = np.random.default_rng(0).uniform([1, 0], [89, 360], (40, 2)).T
THETA, PHI = np.radians([THETA_DEG, PHI_DEG])


def legendre(n, m):
    """P and dP/dtheta for |m|, with Condon and Shortley's sign, scaled so that P squared integrates to one."""
    scale = np.sqrt((2 * n + 1) / 2 * factorial(n - abs(m)) / factorial(n + abs(m)))
    before, here, after = (scale * lpmv(abs(m), n, np.cos(THETA + step)) for step in (-1e-6, 0, 1e-6))
    return here, (after - before) / 2e-6


def hansens_field(lines):
    """Of the next block of a file, by Hansen's (1988) far-field functions K, conjugated for exp(+jwt)."""
    header = [next(lines) for _ in range(8)]
    highest_n, highest_m = map(int, header[2].split()[2:4])
    field = np.zeros((2, len(THETA)), complex)
    for order in range(highest_m + 1):
        stated_order, power = map(float, next(lines).split())
        assert stated_order == order
        for n in range(max(order, 1), highest_n + 1):
            for m in sorted({-order, order}):
                q1, q2 = np.array(next(lines).split(), float).view(complex)
                power -= (abs(q1) ** 2 + abs(q2) ** 2) / 2
                value, slope = (-1) ** order * np.array(legendre(n, m))  # his has no such sign
                common = np.sqrt(2 / (n * (n + 1))) * (-np.sign(m)) ** order * np.exp(1j * m * PHI)
                over_sine = 1j * m * value / np.sin(THETA)
                field += common * q1 * (-1j) ** (n + 1) * np.array([over_sine, -slope])
                field += common * q2 * (-1j) ** n * np.array([slope, over_sine])
        assert power == pytest.approx(0, abs=1e-5)
    return np.conj(np.sqrt(8 * np.pi) * np.sqrt(exact.ETA / (4 * np.pi)) * field).T


def oskars_field(folder, index, feed, frequency_mhz):
    """One row of an element's Jones matrix, by OSKAR's kernel. Line l of a file starts at the order -l."""
    name = f"element_pattern_spherical_wave_{feed}_{{}}_{{}}_{index}_{frequency_mhz}.txt"
    te, tm = (
        np.loadtxt(folder / name.format(kind, "re"), ndmin=2)
        + 1j * np.loadtxt(folder / name.format(kind, "im"), ndmin=2)
        for kind in ("te", "tm")
    )
    assert te.shape == (len(te), 2 * len(te) + 1)
    field = np.zeros((2, len(THETA)), complex)
    for n in range(1, len(te) + 1):
        for m in range(-n, n + 1):
            value, slope = legendre(n, m) * np.exp(1j * m * PHI) / np.sqrt(2 * np.pi * n * (n + 1))
            over_sine, own_te, own_tm = 1j * m * value / np.sin(THETA), te[n - 1, n + m], tm[n - 1, n + m]
            field += [slope * own_tm - over_sine * own_te, over_sine * own_tm + slope * own_te]
    return field.T


def test_the_sum_of_ticras_waves_gives_fekos_dipole(shared):
    lines = (shared / "cases/feko-sph/hertzian_xy_dipole_FarField1_299MHz.sph").read_text().splitlines()
    dipole = exact.Antenna(([0, 0, 0], [0.5**0.5, 0.5**0.5, 0]))
    assert exact.error_db(hansens_field(iter(lines)), dipole.far_field(THETA_DEG, PHI_DEG)) < -80


def test_ticras_file_holds_each_tone_about_the_antenna(tmp_path):
    paths = uavlab.export(BAND, tmp_path / "waves.sph")
    assert [path.name for path in paths] == [f"waves_{port}.sph" for port in PORTS]
    text = paths[3].read_text()
    lines = iter(text.splitlines())
    for frequency_hz in TONES_HZ:
        truth = true_field("sy", frequency_hz, THETA_DEG, PHI_DEG, PLACES_M["south"])
        assert exact.error_db(hansens_field(lines), truth) < -65
    assert not list(lines)
    for words in ("simulated", "exp(-iwt)", "east -0.6000", "within 50.0 degrees", "extrapolation", "mirror image"):
        assert words in text
    read = uavlab.read_pattern(paths[3], 230e6)
    assert read["phase_origin_m"].values == pytest.approx(PLACES_M["south"])
    truth = true_field("sy", 230e6, 40, 70, PLACES_M["south"])
    assert read["e_phi"].sel(theta_deg=40, phi_deg=70).item() == pytest.approx(truth[1], rel=1e-3)


def test_a_solvers_table_becomes_waves(tmp_path):
    antenna = exact.Antenna(([0.2, -0.1, 0.3], [1, 0.5j, -0.3]))
    exact.write_ffe(tmp_path / "a.ffe", antenna)
    table = uavlab.read_pattern(tmp_path / "a.ffe")
    lines = iter(uavlab.save(table, tmp_path / "a.sph").read_text().splitlines())
    assert exact.error_db(hansens_field(lines), antenna.far_field(THETA_DEG, PHI_DEG)) < -65
    with pytest.raises(UavlabError, match="over the whole sphere"):
        uavlab.save(table.sel(theta_deg=slice(90)), tmp_path / "b.sph")


def test_oskars_elements_at_their_places_give_the_true_fields(tmp_path, run):
    assert not run("export", uavlab.save(BAND, tmp_path / "a.nc"), "--out", tmp_path / "a.tm")[0]
    station = tmp_path / "a.tm/station000"
    places_m, types = np.loadtxt(station / "layout.txt"), np.loadtxt(station / "element_types.txt", int)
    for port, (name, feed) in PORTS.items():
        row = list(PLACES_M).index(name)
        paths_m = exact.angles_to_basis(THETA_DEG, PHI_DEG)[0] @ places_m[row]
        field = oskars_field(station, types[row], feed, 230) * np.exp(2j * np.pi * paths_m * 230 / 299.792458)[:, None]
        assert exact.error_db(field, true_field(port, 230e6, THETA_DEG, PHI_DEG)) < -65
    assert np.loadtxt(tmp_path / "a.tm/position.txt").tolist() == [116.7, -26.7, 350]
    before = {path: path.read_bytes() for path in station.iterdir()}
    with pytest.raises(UavlabError, match="OSKAR would read this older pattern"):
        uavlab.export(uavlab.apply_calibration(ONE), tmp_path / "a.tm")
    assert {path: path.read_bytes() for path in station.iterdir()} == before


def test_waves_that_oskar_cannot_sum_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(oskar, "HIGHEST_DEGREE", 2)
    with pytest.warns(UavlabWarning, match=r"up to degree 2, which leaves an error of up to -\d+ dB"):
        (folder,) = uavlab.export(ONE, tmp_path / "a.tm")
    assert {np.loadtxt(path).shape for path in folder.rglob("element_pattern*")} == {(2, 5)}


def test_a_file_says_what_its_result_is(tmp_path):
    def header(result):
        return uavlab.export(result, tmp_path / "a.sph")[0].read_text().splitlines()[7]

    assert "are included" in header(ONE)
    assert "divided out" in header(uavlab.apply_calibration(ONE))
    assert "steered to theta 10, phi 20" in header(uavlab.array_beam(ONE, 10, 20))
    assert "include unexplained" in header(with_findings(ONE, [Finding("unexplained", "poor", "A poor fit")]))
    phaseless = BAND.assign_attrs(method="phaseless")
    assert "overall phase is arbitrary" in header(phaseless)
    for job in (uavlab.calibration, lambda result: uavlab.jones(result, 0)):
        with pytest.warns(UavlabWarning, match="phaseless method leaves"):
            job(phaseless)
    with pytest.raises(UavlabError, match="gives no UVCal"):
        uavlab.to_uvcal(phaseless)


def test_a_band_in_solvers_formats(tmp_path):
    band = BAND.sel(port=["sx"], frequency_hz=[200e6, 230e6])
    uavlab.save(band, tmp_path / "a.ffe")
    uavlab.save(band, tmp_path / "a.ffs")
    for name in ("a.ffe", "a_230MHz.ffs"):
        read = uavlab.read_pattern(tmp_path / name, 230e6).sel(theta_deg=30, phi_deg=60)
        assert read["e_theta"].item() == pytest.approx(true_field("sx", 230e6, 30, 60)[0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.txt", {}, "must end in"),
        ("a.sph", {"conjugate": True}, "apply to a .beamfits"),
        ("a.tm", {"phase_centre": "port"}, "not one of antenna, origin"),
    ],
)
def test_a_bad_export_writes_nothing(tmp_path, name, options, message):
    with pytest.raises(UavlabError, match=message):
        uavlab.export(ONE, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
