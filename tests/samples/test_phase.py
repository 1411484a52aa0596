import warnings

import numpy as np
import pytest
from closed_form import Antenna, plane, write_campaign, write_ffe, write_samples
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning

AUT = Antenna(([0.3, 0, 0.25], [0.3, 1, 0]), ground=True)


def fly(folder, *, foot=(6, 0, 0), chain_deg=70, kinds="xy", dead="", mast=False, theta=range(0, 91, 3)):
    """Two rasters with a random transmitter phase at each sample. Returns the drift-free signal."""
    rng = np.random.default_rng(0)
    points = np.tile(plane(14, 12, 0.7), (2, 1))
    yaw = np.repeat([0, 90], len(points) // 2)
    attitudes = Rotation.from_euler(
        "xyz", 3 * rng.standard_normal(points.shape) + np.outer(yaw, [0, 0, 1]), degrees=True
    )
    axes = attitudes.apply([1, 0, 0])
    channels = {"aut": AUT.received(points, axes, 0.47)}
    for kind in kinds:
        x, y, z = foot
        moment = np.eye(3)["xy".index(kind)]
        reference = Antenna(([x, y, z + 0.25], moment), ([x, y, z - 0.25], -moment))
        if mast:  # over the site's ground, and not a small ground plane of its own
            reference = Antenna((foot, moment), ground=True)
        write_ffe(folder / f"{kind}.ffe", reference, about=foot, theta=theta)
        gain = {"x": 3, "y": 0.2 * np.exp(1j * np.radians(chain_deg))}[kind]
        channels[kind] = gain * reference.received(points, axes, 0.47)
        if kind in dead:
            channels[kind] = rng.standard_normal((len(points), 2)).view(complex)[:, 0]
    drift = np.exp(2j * np.pi * rng.random(len(points)))
    write_samples(folder / "s.csv", points, attitudes, {name: values * drift for name, values in channels.items()})
    write_campaign(
        folder,
        antenna={"ground": "pec"},
        probe=[{"name": "p", "kind": "dipole", "length_m": 0.47, "axis": [1, 0, 0]}],
        reference=[{"port": kind, "position_m": foot, "pattern": f"{kind}.ffe"} for kind in kinds],
        flight=[{"name": "f", "samples": "s.csv", "channels": list(channels)}],
    )
    return channels["aut"]


def phase_errors_deg(coherent, truth):
    return np.angle(coherent["value"].sel(port="aut").values / truth, deg=True)


@pytest.mark.parametrize(("foot", "chain_deg"), [((6, 0, 0), 70), ((-5, 7, 2.3), -178), ((0, -8, -1), 5)])
def test_two_references_anywhere_give_the_phase_and_their_chain_difference(tmp_path, foot, chain_deg):
    truth = fly(tmp_path, foot=foot, chain_deg=chain_deg)
    coherent = uavlab.reconstruct_phase(tmp_path)
    assert coherent["chain_phase_deg"].values == pytest.approx([0, chain_deg], abs=0.1)
    assert coherent["chain_gain_db"].values == pytest.approx([0, 20 * np.log10(0.2 / 3)], abs=0.05)
    assert np.abs(phase_errors_deg(coherent, truth)).max() < 0.5
    assert np.abs(coherent["value"].sel(port="aut").values) == pytest.approx(np.abs(truth), rel=1e-5)


@pytest.mark.parametrize("height", [0.3, 0.8, 1.3, 2.2])
def test_a_reference_on_a_mast_is_not_in_its_own_far_field(tmp_path, height):
    truth = fly(tmp_path, foot=(-3, 6, height), mast=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too weak a reference signal")  # in the nulls that the image makes
        coherent = uavlab.reconstruct_phase(tmp_path)
    errors = phase_errors_deg(coherent, truth)
    assert coherent["chain_phase_deg"].values == pytest.approx([0, 70], abs=0.2)
    assert np.isnan(errors).mean() < 0.05
    assert np.sqrt(np.nanmean(errors**2)) < (0.15 if height == 0.3 else 0.001)


def test_one_reference_serves_where_it_hears_the_probe(tmp_path):
    truth = fly(tmp_path, kinds="y")
    with pytest.warns(UavlabWarning, match="too weak a reference signal"):
        coherent = uavlab.reconstruct_phase(tmp_path)
    crossed, parallel = np.split(phase_errors_deg(coherent, truth), 2)
    assert parallel == pytest.approx(-70, abs=0.5)
    assert np.isnan(crossed).mean() > 0.45
    assert np.nanmax(np.abs(crossed + 70)) < 0.33
    assert np.array_equal(np.isnan(crossed), np.split(coherent["flags"].values[:, 0], 2)[0] == uavlab.Flag.NO_REFERENCE)
    weak, strong = np.split(coherent["weight"].values, 2)
    assert weak.mean() < 0.3 * strong.mean()


def test_a_dead_reference_is_named_and_does_not_spoil_the_other(tmp_path):
    truth = fly(tmp_path, dead="x")
    with pytest.warns(UavlabWarning) as caught:
        coherent = uavlab.reconstruct_phase(tmp_path)
    assert "reference x departs from this pattern" in str(caught[0].message)
    assert np.split(phase_errors_deg(coherent, truth), 2)[1] == pytest.approx(-70, abs=0.5)


def test_no_working_reference_is_an_error(tmp_path):
    fly(tmp_path, dead="xy")
    with pytest.raises(UavlabError, match="does not follow its pattern"):
        uavlab.reconstruct_phase(tmp_path)


def test_a_pattern_is_never_extrapolated(tmp_path):
    fly(tmp_path, theta=range(0, 31, 3))
    with pytest.raises(UavlabError, match=r"x\.ffe: the pattern is cut off: it covers theta 0 to 30"):
        uavlab.reconstruct_phase(tmp_path)


def test_a_reference_that_is_deaf_only_to_the_climb_and_the_descent_raises_no_alarm(cuts):
    with warnings.catch_warnings(action="error", category=UavlabWarning):
        flags = uavlab.reconstruct_phase(cuts)["flags"].values[:, 0]
    lost = flags & uavlab.Flag.NO_REFERENCE > 0
    assert lost.mean() > 0.2  # low over the horizon, where a dipole over a ground hears nothing
    assert np.all(flags[lost] & (uavlab.Flag.TAKEOFF | uavlab.Flag.LANDING | uavlab.Flag.NO_POSE))
