"""Two results of one site show which port has lost gain, changed its phase or turned (closed forms)."""

import numpy as np
import pytest
from closed_form import Antenna, scan_campaign, sphere
from scipy.spatial.transform import Rotation

import uavlab

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")

PLACES = {"a": [-0.5, -0.4, 0.25], "b": [0.5, -0.4, 0.25], "c": [0.5, 0.5, 0.25], "d": [-0.5, 0.5, 0.25]}
PANEL = [([x, y, z], [0, 0, 1j if x else 1]) for x in (0, -0.25) for y in (-0.2, 0.2) for z in (-0.5, 0, 0.5)]


def transformed(folder, ports, size_m, *, ground, noise=0.01):
    folder.mkdir()
    box = {"shape": "box", "centre_m": [0, 0, size_m[2] / 2 * ground], "size_m": size_m}
    path = scan_campaign(folder, ports, sphere(700, 4, 0.05 if ground else -1), box, ground=ground, noise=noise)
    return uavlab.transform(path, step_deg=45, basis="volume", self_calibration=False)


def element(port, turn_deg=0, gain=1):
    """A dipole along x, with a current of a tenth of its own on each neighbour, which does not turn with it."""
    axis = np.array([np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg)), 0])
    coupled = [(place, [0.1j * gain, 0, 0]) for name, place in PLACES.items() if name != port]
    return Antenna((PLACES[port], gain * axis), *coupled, ground=True)


def array(folder, noise=0.01, common=1, **changed):
    ports = {port: element(port, **{"gain": common} | changed.get(port, {})) for port in PLACES}
    return transformed(folder, ports, [1.3, 1.3, 0.4], ground=True, noise=noise)


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    return array(tmp_path_factory.mktemp("site") / "before", noise=0)


def found(compared):
    changes = uavlab.findings(compared).query("code in ['gain_changed', 'phase_changed', 'antenna_turned']")
    return set(zip(changes["code"], changes["port"], strict=True))


def test_noise_and_a_phase_that_all_ports_share_are_no_change(before, tmp_path):
    compared = uavlab.compare_patterns(array(tmp_path / "after", noise=0.05, common=np.exp(2j)), before)
    assert not found(compared)
    assert not compared["turn_deg"].any()


def test_the_command_prints_each_ports_change_and_names_those_that_matter(before, run, tmp_path):
    after = array(tmp_path / "after", a={"gain": 10 ** (-3 / 20)}, b={"gain": np.exp(0.5j)}, c={"turn_deg": -25})
    paths = [uavlab.save(each, tmp_path / name) for each, name in ((after, "after.nc"), (before, "before.nc"))]
    status, output, messages = run("compare", *paths, "--out", tmp_path / "c.nc")
    assert not status
    rows = {line.split()[0]: line.split()[1:4] for line in output.splitlines()}
    assert rows["port"] == ["scale_db", "scale_deg", "turn_deg"]
    assert np.array([rows[port] for port in "abd"], float) == pytest.approx(
        np.array([[-3, 0, 0], [0, 28.6, 0], [0, 0, 0]]), abs=0.3
    )
    assert float(rows["c"][2]) == pytest.approx(25, abs=3)
    assert "clockwise as seen from above" in messages
    assert "anticlockwise" not in messages
    expected = {("gain_changed", "a"), ("phase_changed", "b"), ("antenna_turned", "c")}
    assert found(uavlab.load(tmp_path / "c.nc")) == expected


def test_turns_of_any_size_are_found_and_half_a_turn_is_a_reversed_phase(before, tmp_path):
    after = array(tmp_path / "after", a={"turn_deg": 10}, b={"turn_deg": 90}, c={"gain": -1})
    after["source_moment"].loc[{"port": ["a", "b"]}] *= 1j
    compared = uavlab.compare_patterns(after, before)
    assert compared["turn_deg"].values == pytest.approx([10, 90, 0, 0], abs=4)
    assert {code for code, port in found(compared) if port in "ab"} == {"antenna_turned"}
    assert {code for code, port in found(compared) if port in "cd"} == {"phase_changed"}


def test_a_loss_that_most_ports_share_is_said_once(before, tmp_path):
    compared = uavlab.compare_patterns(array(tmp_path / "after", common=0.5, d={"gain": 1}), before)
    assert found(compared) == {("gain_changed", ""), ("gain_changed", "d")}


def test_the_arbitrary_phases_of_power_only_results_are_no_change(before):
    after = before.assign(source_moment=before["source_moment"] * np.exp(1j * before["port"].copy(data=[0, 1, 2, 3])))
    assert len(found(uavlab.compare_patterns(after, before))) == 3
    assert not found(uavlab.compare_patterns(after.assign_attrs(method="phaseless"), before))


def test_a_panel_that_has_swung_or_tilted_is_named_and_another_antenna_is_not(tmp_path):
    def panel(turn_deg):
        turn = Rotation.from_rotvec(turn_deg, degrees=True).as_matrix()
        return Antenna(*((turn @ at + [0.05, 0, 0], turn @ moment) for at, moment in PANEL))

    turns_deg = {"swung": [0, 0, 20], "tilted": [0, 6, 0], "same": [0, 0, 0]}
    ports = {name: panel(turn_deg) for name, turn_deg in turns_deg.items()} | {"broken": Antenna(*PANEL[1::3])}
    after = transformed(tmp_path / "after", ports, [0.9, 0.9, 1.3], ground=False)
    before = transformed(tmp_path / "before", dict.fromkeys(ports, panel([0, 0, 0])), [0.9, 0.9, 1.3], ground=False)
    compared = uavlab.compare_patterns(after, before)
    assert compared["turn_deg"].values == pytest.approx([20, 6, 0, 0], abs=1)
    assert found(compared) == {("antenna_turned", "swung"), ("antenna_turned", "tilted"), ("gain_changed", "broken")}
