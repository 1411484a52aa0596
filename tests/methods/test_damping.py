"""What the scan cannot see stays small, even where the samples hold a smooth error that faint modes can predict."""

import closed_form as exact
import numpy as np
import pytest
import scans
import seeded_sites
from scipy.spatial.transform import Rotation

import uavlab
from uavlab.geometry.dipoles import IMPEDANCE
from uavlab.samples.averaging import ProbePoses
from uavlab.sources.basis import point_basis
from uavlab.sources.damping import radiated_power
from uavlab.sources.operator import Operator

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
SOLVERS = ["direct", "blocked"]


def strongest(result):
    """The far field's peak within the validity cone, and beyond it."""
    level = np.hypot(abs(result["e_theta"]), abs(result["e_phi"]))
    return level.where(result["valid"]).max().item(), level.where(~result["valid"]).max().item()


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_echo_from_outside_the_enclosure_is_not_fitted_by_radiating_elsewhere(tmp_path, solver):
    horn, echo = scans.GaussianBeam(8, (0, 0, -0.3)), scans.GaussianBeam(1, (3.5, 1, -1))

    def signal(antenna, probe):
        own, stray = (each.received(points, np.array(probe["axis"])) for each in (antenna, echo))
        return own + 0.1 * stray * np.linalg.norm(own) / np.linalg.norm(stray)

    points = exact.plane(12, 4, 0.45)
    flight = scans.write_flight(
        tmp_path, "f", {"a": horn}, points, Rotation.identity(len(points)), scans.TWO_PROBES[:1], signal
    )
    result = uavlab.transform(scans.write(tmp_path, scans.disc(2), [flight]), solver=solver, step_deg=5)
    within, beyond = strongest(result)
    assert beyond < 0.2 * within
    want_dbi = scans.true_directivity_dbi(horn, 0, 0)
    assert uavlab.beam_metrics(result)["directivity_dbi"].item() == pytest.approx(want_dbi, abs=0.5)


@pytest.mark.parametrize(("name", "solver"), [("one.toml", "direct"), ("both.toml", "blocked"), ("both.toml", "auto")])
def test_the_measured_horn_keeps_its_directivity_and_polarisation(shared, name, solver):
    result = uavlab.transform(shared / "cases/horn-4ghz-damping" / name, solver=solver, step_deg=10)
    assert uavlab.beam_metrics(result)["directivity_dbi"].item() == pytest.approx(18.9, abs=1)
    ahead = uavlab.far_field(result, 0, 0)
    assert abs(ahead["e_theta"]).item() < 0.1 * abs(ahead["e_phi"]).item()  # x against y
    within, beyond = strongest(result)
    assert beyond < 0.5 * within


def test_the_radiated_power_holds_a_narrow_beam():
    """Against the sum of the mutual resistances of collinear half-wave-spaced Hertzian dipoles."""
    count, wavenumber = 80, 2 * np.pi
    points = np.arange(count)[:, None] * [0, 0, 0.5]
    nowhere = ProbePoses.at(np.array([], str), np.zeros((0, 3)), np.zeros((0, 3, 3)))
    operator = Operator(point_basis(points, np.eye(6)[[2]]), nowhere, {}, wavenumber, ground=False)
    steps = np.arange(1, count)
    mutual = -3 * np.cos(np.pi * steps) / (np.pi * steps) ** 2
    alone = 8 * np.pi / 3 * (wavenumber * IMPEDANCE / (4 * np.pi)) ** 2
    want = alone * (count + 2 * (count - steps) @ mutual)
    assert radiated_power(operator, np.ones((count, 1), complex)) == pytest.approx([want], rel=0.01)


@pytest.fixture(scope="module")
def one_raster(tmp_path_factory):
    recipe = seeded_sites.recipe_of(628)
    assert (recipe["array"]["elements"], recipe["scan"]["rasters"]) == (1, ["y"])
    return uavlab.simulate(tmp_path_factory.mktemp("lone") / "site", recipe)


@pytest.mark.parametrize("settings", [{}, {"solver": "blocked"}, {"love": True}, {"solver": "gmres"}], ids=str)
def test_the_polarisation_that_was_not_probed_is_not_invented(one_raster, settings, monkeypatch):
    """Under one damping for all currents, the cross-polar field reaches -17 dB."""
    if settings.get("solver") == "gmres":
        monkeypatch.setattr("uavlab.methods.inverse_source._MOST_STORED_BYTES", 0)
    angles = [(theta, phi) for theta in (0, 10, 20, 30) for phi in range(0, 360, 45)]
    result = uavlab.ludwig3(uavlab.transform(one_raster, directions=angles, self_calibration=False, **settings))
    assert np.sqrt((abs(result["cross"]) ** 2).mean()) < 10 ** (-28 / 20) * abs(result["co"]).max()
