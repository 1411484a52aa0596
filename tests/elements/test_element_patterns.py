"""Far-field element patterns and gain, on closed-form fields."""

import warnings

import numpy as np
import pandas as pd
import pytest
from closed_form import Antenna, angles_to_basis, error_db, plane, write_campaign, write_ffe, write_samples
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning

FEET = {"a": (1.0, -0.5, 0), "r": (-0.7, 0.4, 0)}
ANTENNAS = {
    "a": Antenna(([1.0, -0.5, 0.25], [0.2j, 1, 0]), ground=True),
    "r": Antenna(([-0.7, 0.4, 0.25], [0.5, 1, 0]), ground=True),
}


def fly(folder, *, yaws=(90,), height=150, simulated=True, power=False, antennas=ANTENNAS, length=0.47, **keys):
    """An area scan with a drifting transmitter and a wobbling probe, once for each heading."""
    rng = np.random.default_rng(0)
    grid = plane(1.2 * height, height, height / 40)
    points = np.tile(grid, (len(yaws), 1))
    headings = np.outer(np.repeat(yaws, len(grid)), [0, 0, 1])
    attitudes = Rotation.from_euler("xyz", headings + 4 * rng.standard_normal(points.shape), degrees=True)
    drift = np.exp(2j * np.pi * rng.random(len(points)))
    channels = {
        name: drift * each.received(points, attitudes.apply([1, 0, 0]), length) for name, each in antennas.items()
    }
    flights = []
    for number, rows in enumerate(np.split(np.arange(len(points)), len(yaws))):
        own = {name: values[rows] for name, values in channels.items()}
        levels = {f"{name}_dbm": 20 * np.log10(np.abs(values)) for name, values in own.items()}
        write_samples(folder / f"{number}.csv", points[rows], attitudes[rows], {} if power else own, **levels)
        flights.append({"name": str(number), "samples": f"{number}.csv", "channels": list(antennas)})
    for name, antenna in antennas.items():
        write_ffe(folder / f"{name}.ffe", antenna, about=FEET[name], theta=range(0, 91, 3))
    layout = pd.DataFrame(FEET, ["x_m", "y_m", "z_m"]).T.assign(polarisation="y")
    layout.to_csv(folder / "layout.csv", index_label="port")
    return write_campaign(
        folder,
        antenna={"ground": "pec", "layout": "layout.csv"} | ({"simulated": "{port}.ffe"} if simulated else {}),
        probe=[{"name": "p", "kind": "dipole", "length_m": length, "axis": [1, 0, 0]}],
        reference=[{"port": "r", "position_m": FEET["r"], "pattern": "r.ffe"}],
        flight=flights,
        **keys,
    )


def true_co_polar(port, antenna):
    theta, phi = port["theta_deg"].values.astype(float), port["phi_deg"].values.astype(float)
    e_theta, e_phi = antenna.far_field(theta, phi, FEET["a"]).T
    return e_theta * np.sin(np.radians(phi)) + e_phi * np.cos(np.radians(phi))


def test_range_probe_attitude_polarisation_and_drift_are_taken_out(tmp_path):
    port = uavlab.element_patterns(fly(tmp_path)).sel(port="a")
    want = true_co_polar(port, ANTENNAS["a"])
    assert error_db(port["co"].values, want) < -83
    assert (port["port_position_m"].values.tolist(), port["co_polar_deg"].item()) == (list(FEET["a"]), 90)
    assert port["level_db"].values == pytest.approx(20 * np.log10(np.abs(want)), abs=0.01)


@pytest.mark.slow
def test_the_measured_pattern_is_the_antennas_and_not_its_simulations(tmp_path):
    path = fly(tmp_path, antennas=ANTENNAS | {"a": (bent := Antenna(([1.0, -0.5, 0.18], [0.2j, 1, 0]), ground=True))})
    write_ffe(tmp_path / "a.ffe", ANTENNAS["a"], about=FEET["a"], theta=range(0, 91, 3))
    port = uavlab.element_patterns(path).sel(port="a")
    assert error_db(port["co"].values, true_co_polar(port, bent)) < -63
    assert error_db(port["simulated"].values, true_co_polar(port, bent)) > -17.5

    difference = 20 * np.log10(np.abs(true_co_polar(port, bent) / true_co_polar(port, ANTENNAS["a"])))
    figures = uavlab.review(path).sel(port="a").isel(frequency_hz=0)
    assert figures["rms_db"] == pytest.approx(difference.std(), abs=0.01)
    assert figures["relative_gain_db"] == pytest.approx(difference.mean(), abs=0.01)


def test_power_alone_and_no_simulation_give_magnitudes(tmp_path):
    plain = Antenna(([1.0, -0.5, 0.3], [0, 1, 0]), ground=True)
    path = fly(tmp_path, simulated=False, power=True, antennas=ANTENNAS | {"a": plain})
    port = uavlab.element_patterns(path).sel(port="a")
    assert port["level_db"].values == pytest.approx(20 * np.log10(np.abs(true_co_polar(port, plain))), abs=0.05)
    assert port["co"].isnull().all()
    with pytest.raises(UavlabError, match=r"antenna\.simulated: missing"):
        uavlab.review(path)


@pytest.mark.slow
@pytest.mark.parametrize("is_scattered", [False, True])
def test_only_a_table_in_the_order_of_scanning_can_have_spikes(tmp_path, is_scattered):
    path, table = fly(tmp_path), pd.read_csv(tmp_path / "0.csv")
    if is_scattered:  # each row is on the far side from the one before, as on a Fibonacci spiral
        table = table.iloc[np.arange(len(table)) * 917 % len(table)]
    else:
        table.loc[[300, 800, 1400], ["a_re", "a_im"]] *= 3
    table.to_csv(tmp_path / "0.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=UavlabWarning):
        spikes = uavlab.element_patterns(path)["flagged"].sel(reason="spike")
    assert spikes.values.tolist() == ([0, 0] if is_scattered else [3, 0])


def test_two_orientations_give_both_polarisations_and_one_does_not(tmp_path):
    patterns = uavlab.element_patterns(fly(tmp_path, yaws=(90, 0), simulated=False))
    both = uavlab.beam_map(patterns).sel(port="a")
    inner = (np.hypot(both["u"], both["v"]) < 0.45).values
    got = np.stack([both["e_theta"].values[inner], both["e_phi"].values[inner]], -1)
    want = ANTENNAS["a"].far_field(both["theta_deg"].values[inner], both["phi_deg"].values[inner], FEET["a"])
    assert error_db(got, want) < -54.5
    assert both["condition"].values[inner].max() < 1.5

    one = uavlab.beam_map(patterns.isel(sample=patterns["flight"].values == "0").sel(port="a"))
    assert np.nanmedian(one["condition"]) > 10
    assert one["e_theta"].isnull().values[inner].mean() > 0.9


def test_a_map_counts_its_samples_and_measures_their_scatter(tmp_path):
    patterns = uavlab.element_patterns(fly(tmp_path))
    patterns["level_db"][:] = 3 + 0.5 * np.random.default_rng(0).standard_normal(patterns["level_db"].shape)
    cells = uavlab.beam_map(patterns, step_deg=6).sel(port="a")
    assert cells["count"].sum() == patterns.sizes["sample"]
    assert cells["level_db"].mean() == pytest.approx(3, abs=0.05)
    assert np.sqrt((cells["scatter_db"] ** 2).mean()) == pytest.approx(0.5, abs=0.05)
    centres = angles_to_basis(cells["theta_deg"].values, cells["phi_deg"].values)[0]
    assert np.nanmax(np.abs(centres[..., 0] - cells["u"].values)) < np.radians(3)


@pytest.mark.parametrize("stated", [{}, {"probe_gain_dbi": 0.15}])
def test_absolute_gain_follows_friis(tmp_path, stated):
    budget = {"tx_attenuation_db": 10, "rx_attenuation_db": 3, "balun_loss_db": 1, "mismatch_loss_db": 0.5}
    budget |= {"reference_tx_attenuation_db": 40, "reference_rx_attenuation_db": 20} | stated
    transmitted, receiver, gain_dbi = 7.0, 31.0, 42.0
    path = fly(tmp_path, power=True, length=0.5, budget=[budget | {"reference_db": {"a": transmitted - 60 + receiver}}])

    # Scale the recording so that, with a half-wave probe straight above the port, it obeys Friis's equation.
    overhead = ANTENNAS["a"].received(np.array([[1, -0.5, 150.0]]), np.array([[0, 1.0, 0]]), 0.5)
    friis = (
        transmitted - 14.5 + stated.get("probe_gain_dbi", 2.15) - 20 * np.log10(4 * np.pi * 150) + gain_dbi + receiver
    )
    table = pd.read_csv(tmp_path / "0.csv")
    table["a_dbm"] += friis - 20 * np.log10(np.abs(overhead[0]))
    table.to_csv(tmp_path / "0.csv", index=False)

    gains = uavlab.review(path)["gain_dbi"].isel(frequency_hz=0)
    assert gains.sel(port="a") == pytest.approx(gain_dbi, abs=0.02)
    assert np.isnan(gains.sel(port="r"))  # it has no reference measurement
    assert uavlab.element_patterns(path)["gain_dbi"].sel(port="a").max() == pytest.approx(gain_dbi, abs=0.02)


def test_flying_too_low_is_warned_of(tmp_path):
    with (
        pytest.warns(UavlabWarning, match=r"2D\^2/lambda = 12 m"),
        pytest.warns(UavlabWarning, match="10 lambda = 10 m"),
    ):
        uavlab.element_patterns(fly(tmp_path, height=8))
