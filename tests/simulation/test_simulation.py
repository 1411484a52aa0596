import subprocess

import numpy as np
import pandas as pd
import pytest
from closed_form import FREQUENCY, K, angles_to_basis, error_db
from conftest import SMALL, require_tool

import uavlab
from uavlab import Flag, UavlabError, UavlabWarning
from uavlab.geometry.wires import Wire, port_currents
from uavlab.simulation.antennas import element_wires, embedded_currents
from uavlab.simulation.log_periodic import LINE_OHM
from uavlab.simulation.recipe import Recipe

THETA, PHI = (grid.ravel() for grid in np.meshgrid(np.arange(0, 81, 10), np.arange(0, 331, 30)))


def nec_far_field(folder, wires, driven, load_ohm, frequency_hz=FREQUENCY, chained=1):
    """nec2c's pattern over a perfect ground, with one card a segment. A line joins every so many `chained` wires."""
    cards, feeds = ["CE"], []
    for wire in wires:
        feeds.append(len(cards) + wire.feed)
        for ends in np.hstack([wire.nodes[:-1], wire.nodes[1:]]):
            cards.append(f"GW {len(cards)} 1 {' '.join(f'{x:.6f}' for x in ends)} {wire.radius_m}")
    cards += ["GE 1", "GN 1", f"FR 0 1 0 0 {frequency_hz / 1e6} 0"]
    if chained == 1:
        cards += [f"LD 4 {tag} 1 1 {load_ohm} 0" for tag in feeds]
    for index in np.flatnonzero(np.arange(1, len(feeds)) % chained):
        shunt = (index % chained == 0 and index != driven) / load_ohm
        cards.append(f"TL {feeds[index]} 1 {feeds[index + 1]} 1 {-LINE_OHM} 0 {shunt} 0 0 0")
    cards += [f"EX 0 {feeds[driven]} 1 0 1 0", "RP 0 9 12 1000 0 0 10 30", "EN"]
    (folder / "in.nec").write_text("\n".join(cards) + "\n")
    subprocess.run([require_tool("nec2c"), "-i", "in.nec", "-o", "out.txt"], cwd=folder, check=True)
    lines = (folder / "out.txt").read_text().split("RADIATION PATTERNS")[1].splitlines()
    rows = np.array([line.split()[-4:] for line in lines[5 : 5 + len(THETA)]], float)
    return rows[:, ::2] * np.exp(1j * np.radians(rows[:, 1::2]))


def own_far_field(wires, driven, load_ohm):
    currents = port_currents(wires, K, np.full(len(wires), load_ohm), ground=True).with_images()
    radial, *tangents = angles_to_basis(THETA, PHI)
    return np.stack([np.sum(currents.far_field(radial, K)[driven] * each, 1) for each in tangents], 1)


@pytest.mark.parametrize("driven", [0, 3, 5])
def test_coupled_elements_agree_with_nec2c(tmp_path, driven):
    feet = np.array([[0, 0, 0], [0.6, 0.2, 0], [-0.2, 0.65, 0]])
    recipe = Recipe(frequency_hz=299_792_458)
    wires = [element_wires(foot, kind, recipe)[0] for foot in feet for kind in "xy"]
    want = nec_far_field(tmp_path, wires, driven, 100)
    got, alone = own_far_field(wires, driven, 100), own_far_field([wires[driven]], 0, 100)

    def shape_error_db(field):
        return error_db(field * np.vdot(field, want) / np.vdot(field, field), want)

    assert error_db(got, want) < -28  # in volts; the two codes differ in the feed's reactance
    assert shape_error_db(got) < -48
    assert shape_error_db(alone) > -21  # so the coupling is what was checked


@pytest.mark.parametrize(("frequency_hz", "limit_db"), [(110e6, -46), (350e6, -21)])
def test_log_periodic_elements_agree_with_nec2c(tmp_path, frequency_hz, limit_db):
    feet, wavenumber = np.array([[0, 0, 0], [1.5, 0.4, 0], [-0.5, 1.5, 0]]), K * frequency_hz / FREQUENCY
    recipe = Recipe(frequency_hz=frequency_hz, array={"log_periodic": True})
    wires = [wire for foot in feet for kind in "xy" for wire in element_wires(foot, kind, recipe)]
    want = nec_far_field(tmp_path, wires, 0, 100, frequency_hz, chained=len(wires) // 6)
    radial, *tangents = angles_to_basis(THETA, PHI)

    def shape_error_db(count):
        currents = embedded_currents(feet[:count], ["x"], recipe, wavenumber).with_images()
        field = np.stack([np.sum(currents.far_field(radial, wavenumber)[0] * each, 1) for each in tangents], 1)
        return error_db(field * np.vdot(field, want) / np.vdot(field, field), want)

    assert shape_error_db(3) < limit_db < shape_error_db(1) - 6  # so the coupling is what was checked


def test_a_thin_half_wave_dipole_has_the_textbook_impedance():
    nodes = np.outer(np.linspace(-0.25, 0.25, 42), [0, 0, 1])
    moments = port_currents([Wire(nodes, 1e-9, 20)], K, np.zeros(1), ground=False).moments[0]
    assert (0.5 / 41) / moments[40:42, 2].sum() == pytest.approx(73.1 + 42.5j, abs=3.5)


def scores(result, folder, within_deg):
    """Each port's RMS error against its peak in dB, and its fitted constant."""
    truth = pd.read_csv(folder / "truth.csv").query(f"theta_deg <= {within_deg}")
    figures = {}
    for port, rows in truth[truth["port"].isin(result["port"].values)].groupby("port"):
        field = uavlab.far_field(result.sel(port=port), rows["theta_deg"].values, rows["phi_deg"].values)
        got = np.column_stack([field["e_theta"], field["e_phi"]])
        want = np.ascontiguousarray(rows.iloc[:, 3:].to_numpy()).view(complex)
        constant = np.vdot(got, want) / np.vdot(got, got)
        error = np.linalg.norm(constant * got - want, axis=1) / np.linalg.norm(want, axis=1).max()
        figures[port] = 10 * np.log10(np.mean(error**2)), constant
    return pd.DataFrame(figures, ["rms_db", "constant"]).T.assign(rms_db=lambda table: np.real(table["rms_db"]))


@pytest.mark.slow
def test_the_catalogs_array_comes_back_from_its_flights():
    campaign = uavlab.load_campaign("array16")
    with pytest.warns(UavlabWarning, match="scan's edge"):
        result = uavlab.transform(campaign, self_calibration=False)  # the demo's test has it on
    figures = scores(result, campaign.path.parent, 22)
    assert len(figures) == 16
    assert figures["rms_db"].max() < -29
    assert figures["constant"].to_numpy() == pytest.approx(1, abs=0.02)
    assert result["chain_phase_deg"].values[1] == pytest.approx(70, abs=0.3)
    assert result.attrs["validity_angle_deg"] == pytest.approx(29, abs=1)
    assert result.attrs["origin"] == "simulated"
    assert result["flagged"].sel(reason=["takeoff", "landing", "turn"]).all()


@pytest.mark.slow
def test_without_errors_the_result_is_far_better(tmp_path, small, small_result):
    path = uavlab.simulate(tmp_path / "calm", SMALL | {"errors": {"rtk_m": 0, "attitude_deg": 0, "noise_db": -200}})
    with pytest.warns(UavlabWarning, match="scan's edge"):
        calm = scores(uavlab.transform(path), path.parent, 25)
    assert calm["rms_db"].max() < -59
    assert scores(small_result, small, 25)["rms_db"].min() > calm["rms_db"].max() + 6


@pytest.mark.slow
def test_a_reference_may_be_a_port_of_the_layout(editable, small_result):
    with (editable / "layout.csv").open("a") as layout:
        layout.write("ref_y,0,6,0,0,y\n")
    with pytest.warns(UavlabWarning) as caught:
        result = uavlab.transform(editable)
    assert list(result["port"].values) == ["e01", "e02", "e03", "ref_y"]
    assert any("ref_y stands outside the enclosure" in str(each.message) for each in caught)
    assert scores(result, editable, 25)["rms_db"].max() < scores(small_result, editable, 25)["rms_db"].max() + 1


@pytest.mark.slow
def test_faults_change_only_their_own_ports(tmp_path, small):
    healthy = uavlab.read_samples(small)["value"].values

    def with_fault(**fault):
        samples = uavlab.read_samples(
            uavlab.simulate(tmp_path / fault["kind"], SMALL | {"faults": [{"port": "e01"} | fault]})
        )
        assert np.array_equal(samples["value"].values[:, 2:], healthy[:, 2:])
        return samples["value"].values[:, 0], samples["flags"].values[:, 0]

    def level_db(values):
        return 20 * np.log10(np.linalg.norm(values) / np.linalg.norm(healthy[:, 0]))

    assert level_db(with_fault(kind="low_gain", level_db=9)[0]) == pytest.approx(-9, abs=0.1)
    assert level_db(with_fault(kind="dead")[0]) < -34
    assert np.array_equal(with_fault(kind="swapped", other="e02")[0], healthy[:, 1])
    assert 0.005 < np.mean(with_fault(kind="spikes")[0] != healthy[:, 0]) < 0.02
    values, flags = with_fault(kind="saturated", level_db=3)
    limited = np.abs(values) < 0.999 * np.abs(healthy[:, 0])
    assert limited.any()
    assert np.all(flags[limited] & np.uint16(Flag.CLIPPED))


def test_a_simulation_never_overwrites_and_leaves_nothing_when_it_fails(tmp_path, small):
    with pytest.raises(UavlabError, match="exists already"):
        uavlab.simulate(small)
    with pytest.raises(UavlabError, match="do not fit"):
        uavlab.simulate(tmp_path / "crowded", {"array": {"elements": 30, "diameter_m": 3}})
    assert not list(tmp_path.iterdir())


def test_many_wires_are_solved_as_well_in_single_precision(monkeypatch):
    nodes = np.linspace(-1.5, 1.5, 12)[:, None] * [1, 0, 0] / K
    wires = [Wire(nodes + np.array([0, 4 * index, 2]) / K, 0.005 / K, 5) for index in range(30)]
    exact = port_currents(wires, K, np.full(30, 100.0), ground=True).moments
    monkeypatch.setattr("uavlab.geometry.wires._MOST_IN_DOUBLE", 100)
    single = port_currents(wires, K, np.full(30, 100.0), ground=True).moments
    assert 0 < np.linalg.norm(single - exact) < 1e-4 * np.linalg.norm(exact)
