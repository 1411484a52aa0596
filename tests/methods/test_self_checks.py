"""Every method predicts samples that it did not fit, and says when the samples do not suit it."""

import closed_form as exact
import numpy as np
import pandas as pd
import pytest
import scans

import uavlab

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]

BEAM = scans.GaussianBeam(7, (0, 0, -0.5), tilt_deg=13)
PAIR = exact.Antenna(([0.5, 0.1, 0.3], [0, 1, 0]), ([0.1, -0.1, 0.25], [0.3, 0.6j, 0]), ground=True)
BOX = {"shape": "box", "centre_m": [0.3, 0, 0.3], "size_m": [1, 0.8, 0.6]}
COHERENT = ["inverse-source", "plane-wave", "model"]


def transform(campaign, method, **options):
    return uavlab.transform(campaign, method=method, directions=[[0, 0]], self_calibration=False, **options)


def conjugate(folder, flight):
    table = pd.read_csv(folder / flight["samples"])
    table[table.filter(regex="_im$").columns] *= -1
    table.to_csv(folder / flight["samples"], index=False)


def over_ground(folder, flight):
    """The pair, with its own pattern as the model."""
    exact.write_ffe(folder / "a.ffe", PAIR, about=np.array([0.3, 0, 0]), theta=range(0, 91, 5))
    (folder / "layout.csv").write_text("port,x_m,y_m,z_m\na,0.3,0,0\n")
    return scans.write(folder, BOX, [flight], ground=True, layout="layout.csv", partials="{antenna}.ffe")


@pytest.mark.parametrize("method", COHERENT)
def test_the_residual_and_the_prediction_error_are_the_noise(tmp_path, method):
    flight = scans.on_sphere(tmp_path, "dome", {"a": PAIR}, 900, 3, 0)
    clean = pd.read_csv(tmp_path / "dome.csv").filter(regex="_(re|im)$").to_numpy()
    scans.add_noise(tmp_path, flight, -35, np.random.default_rng(4))
    noise = pd.read_csv(tmp_path / "dome.csv").filter(regex="_(re|im)$").to_numpy() - clean
    noise_db = 20 * np.log10(np.linalg.norm(noise) / np.linalg.norm(clean))
    result = transform(over_ground(tmp_path, flight), method)
    assert result["residual_db"].item() == pytest.approx(noise_db, abs=2)
    assert result["prediction_error_db"].item() == pytest.approx(noise_db + 1, abs=2)
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("method", COHERENT)
@pytest.mark.parametrize("stated", [False, True], ids=["conjugated samples", "a needless conjugate key"])
def test_every_method_notices_a_wrong_phase_sign(tmp_path, method, stated):
    flight = scans.on_plane(tmp_path, "scan", {"a": PAIR}, 9, 2.5) | {"conjugate": stated}
    if not stated:
        conjugate(tmp_path, flight)
    warnings = transform(over_ground(tmp_path, flight), method).attrs["warnings"]
    assert f"Set conjugate = {str(not stated).lower()}" in warnings


@pytest.mark.parametrize("method", ["inverse-source", "plane-wave"])
def test_the_advised_sign_puts_a_tilted_beam_on_its_own_side(tmp_path, method):
    flight = scans.on_plane(tmp_path, "scan", {"a": BEAM}, 10, 2.5)
    conjugate(tmp_path, flight)
    campaign = scans.write(tmp_path, scans.disc(1.5), [flight])
    assert "Set conjugate = true" in transform(campaign, method).attrs["warnings"]
    assert uavlab.check(campaign)["conjugate"].item()
    result = transform(scans.write(tmp_path, scans.disc(1.5), [flight | {"conjugate": True}]), method)
    assert "conjugate" not in result.attrs["warnings"]
    figures = uavlab.beam_metrics(result)
    assert figures["peak_theta_deg"].item() == pytest.approx(13, abs=0.3)
    assert np.cos(np.radians(figures["peak_phi_deg"].item())) > 0.99


def test_a_sparse_sphere_is_expanded_in_the_modes_that_it_supports_or_refused(tmp_path):
    loose = {"shape": "box", "centre_m": [0, 0, 0], "size_m": [2, 2, 2]}
    small = exact.Antenna(([0.1, 0, 0.15], [1, 0.4j, 0]), ([-0.1, 0.1, 0], [0, 0.5, 0.3]))
    result = uavlab.transform(
        scans.write(tmp_path, loose, [scans.on_sphere(tmp_path, "sphere", {"a": small}, 110, 5, -1)]),
        method="plane-wave",
        step_deg=15,
    )
    assert "too sparse for the enclosure" in result.attrs["warnings"]
    assert exact.pattern_error_db(result.isel(port=0), small) < -30

    wide = exact.Antenna(([0.95, 0.9, 0.9], [1, 0.4j, 0]), ([-0.9, -0.95, -0.8], [0, 1, 0.3]))
    campaign = scans.write(tmp_path, loose, [scans.on_sphere(tmp_path, "sphere", {"a": wide}, 110, 5, -1)])
    with pytest.raises(uavlab.UavlabError, match=r"too sparse.*inverse-source"):
        transform(campaign, "plane-wave")


def test_a_fit_that_only_its_own_samples_confirm_gets_a_warning(tmp_path):
    rng = np.random.default_rng(2)
    cloud = exact.Antenna(*((rng.uniform(-1.4, 1.4, 3), rng.standard_normal(3)) for _ in range(30)))
    box = {"shape": "box", "centre_m": [0, 0, 0], "size_m": [3, 3, 3]}
    result = transform(scans.write(tmp_path, box, [scans.on_sphere(tmp_path, "s", {"a": cloud}, 90, 6, -1)]), None)
    assert result["prediction_error_db"].item() > -10
    assert "do not confirm the pattern" in result.attrs["warnings"] or "not explain" in result.attrs["warnings"]


@pytest.mark.parametrize(("step", "noise_db", "is_fixed"), [(0.45, -55, True), (1.1, -25, False)])
def test_phaseless_says_when_the_magnitudes_do_not_fix_the_phase(tmp_path, step, noise_db, is_fixed):
    flights = [scans.on_plane(tmp_path, name, {"a": BEAM}, 9, z, step) for name, z in (("near", 1.2), ("far", 4))]
    for flight in flights:
        scans.add_noise(tmp_path, flight, noise_db, np.random.default_rng(5))
    between = scans.on_plane(tmp_path, "between", {"a": BEAM}, 6, 2.5)
    campaign = scans.write(tmp_path, scans.disc(1.5), [*flights, between])
    check = uavlab.crosscheck(campaign, fit="near,far", on="between", method="phaseless", starts=4)
    assert (check.attrs["error_db"] < -25) == is_fixed
    assert ("do not fix the phase" in check.attrs["warnings"]) != is_fixed
