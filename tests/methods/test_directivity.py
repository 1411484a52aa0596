"""Directivity from scans that see part of the sphere, and from tables, against closed forms."""

import closed_form as exact
import numpy as np
import pytest
import scans

import uavlab
from uavlab import UavlabWarning
from uavlab.reporting import collect_findings, silenced


def transformed(campaign, **options):
    with silenced():
        return uavlab.transform(campaign, directions=[[0, 0]], self_calibration=False, **options)


def holds(figures, true_dbi):
    return bool(np.all((figures["directivity_min_dbi"] <= true_dbi) & (true_dbi <= figures["directivity_max_dbi"])))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The directivity of")
@pytest.mark.parametrize(
    ("method", "seeds"),
    [("inverse-source", range(9)), ("plane-wave", range(9)), ("model", [4, 8, 16]), ("phaseless", [5, 15])],
)
def test_the_bounds_hold_and_a_figure_without_a_warning_is_right(tmp_path, method, seeds):
    unwarned = []
    for seed in seeds:
        antenna, campaign = scans.random_campaign(tmp_path, seed, method)
        result = transformed(campaign, method=method, **({"starts": 4} if method == "phaseless" else {}))
        true_dbi = scans.true_directivity_dbi(antenna, 0, 0, ground=seed % 3 == 1)
        with collect_findings() as findings:
            found = uavlab.directivity(result, 0, 0)
        assert holds(found, true_dbi), seed
        if not findings:
            unwarned.append(found.item() - true_dbi)
    assert len(unwarned) >= len(seeds) / 3
    assert np.abs(unwarned).max() < 0.25


def test_a_tight_aperture_does_not_lose_power_behind_it(tmp_path):
    """Too little damping gives it a strong back lobe, which the default avoids."""
    beam = scans.GaussianBeam(18, (0, 0, -2))
    campaign = scans.write(tmp_path, scans.disc(1.9), [scans.on_plane(tmp_path, "scan", {"a": beam}, 11, 3)])
    default, result = transformed(campaign), transformed(campaign, regularisation=1e-9)
    of_default, of_result = (
        abs(uavlab.far_field(each, [180, 0], 0)["e_theta"].values.ravel()) for each in (default, result)
    )
    assert of_default[0] < 0.1 * of_default[1]
    assert of_result[0] > 0.3 * of_result[1]
    with pytest.warns(UavlabWarning, match="enclosure is too tight"):
        figures = uavlab.beam_metrics(result)
    true_dbi = 10 * np.log10(72 / (1 - 1 / 36 + 0.5 / 36**2))
    assert figures["directivity_dbi"].item() == pytest.approx(true_dbi, abs=0.05)
    assert holds(figures, true_dbi)
    with silenced():
        figures = uavlab.beam_metrics(default)
    assert figures["directivity_dbi"].item() == pytest.approx(true_dbi, abs=0.1)
    assert holds(figures, true_dbi)


def test_a_beams_bounds_allow_for_grating_lobes_beyond_the_scan(tmp_path):
    places = [[x, y, 0.25] for x in (-1.3, 0, 1.3) for y in (-1.3, 0, 1.3)]
    ports = {f"e{n}": exact.Antenna((at, [1, 0, 0]), ground=True) for n, at in enumerate(places)}
    box = {"shape": "box", "centre_m": [0, 0, 0.25], "size_m": [3.2, 3.2, 0.5]}
    result = transformed(
        scans.write(tmp_path, box, [scans.on_plane(tmp_path, "scan", ports, 12, 14, 0.6)], ground=True)
    )
    with pytest.warns(UavlabWarning, match="directivity of port beam is uncertain"):
        found = uavlab.directivity(uavlab.array_beam(result), [0, 60], 0).isel(port=0)
    true_dbi = scans.true_directivity_dbi(
        exact.Antenna(*((at, [1, 0, 0]) for at in places), ground=True), 0, 0, ground=True
    )
    assert found["directivity_max_dbi"][0] > true_dbi + 5  # most of the power passes the scan by
    assert holds(found[0], true_dbi)
    assert np.isnan(found["directivity_min_dbi"][1])


def test_a_tabulated_pattern_has_its_figures(tmp_path):
    beam, path = scans.GaussianBeam(12, tilt_deg=7), tmp_path / "beam.ffe"
    true_dbi = 10 * np.log10(48 / (1 - 1 / 24 + 0.5 / 24**2))
    angles = np.radians(np.linspace(30, 0, 3001))
    width_deg = 2 * np.degrees(np.interp(0.5**0.5, (1 + np.cos(angles)) / 2 * np.exp(12 * np.cos(angles) - 12), angles))

    exact.write_ffe(path, beam, theta=range(0, 181, 3))
    figures = uavlab.summary(uavlab.read_pattern(path)).loc["beam"]
    assert figures["directivity_dbi"] == pytest.approx(true_dbi, abs=0.01)
    assert figures["peak_theta_deg"] == pytest.approx(7, abs=0.1)
    assert figures[["beamwidth_e_deg", "beamwidth_h_deg"]].tolist() == pytest.approx([width_deg] * 2, abs=0.05)
    assert np.isnan(figures["sidelobe_db"])

    exact.write_ffe(path, beam, theta=range(0, 25, 3))
    with pytest.warns(UavlabWarning, match="is uncertain"):
        assert holds(uavlab.beam_metrics(uavlab.read_pattern(path)), true_dbi)
    exact.write_ffe(path, beam, phi=range(0, 91, 10))
    with pytest.raises(uavlab.UavlabError, match="all round in phi"):
        uavlab.beam_metrics(uavlab.read_pattern(path))
