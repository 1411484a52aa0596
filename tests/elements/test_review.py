"""Findings and offsets on simulated cuts whose faults are known."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import CUTS

import uavlab
from uavlab import UavlabError
from uavlab.formats.receivers.sigmf import open_sigmf
from uavlab.formats.times import format_utc

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
TRUE = np.array([[0, 0, 0], [0.1, -0.2, -0.62], [0, 0, 0]])


def simulate(folder, *faults, **changes):
    recipe = CUTS | {
        key: CUTS.get(key, {}) | value if isinstance(value, dict) else value for key, value in changes.items()
    }
    return uavlab.simulate(folder / "c", recipe | {"faults": list(faults)}).parent


def faults_of(review):
    return {port: fault for (port, _), fault in review["fault"].to_series().items() if fault}


def shifts(result, prefix="d"):
    return np.column_stack([result[f"{prefix}{axis}_m"] for axis in "xyz"])


def edit_recordings(folder, change):
    for path in folder.glob("*.sigmf-data"):
        values = np.fromfile(path, np.complex64).reshape(-1, 15)
        change(values)
        values.tofile(path)


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    folder = simulate(tmp_path_factory.mktemp("healthy"))
    return folder, uavlab.review(folder)


@pytest.fixture
def copy(healthy, tmp_path):
    return shutil.copytree(healthy[0], tmp_path / "copy")


@pytest.mark.slow
def test_a_healthy_array_has_no_findings_but_its_offset(healthy):
    review = healthy[1]
    assert not faults_of(review)
    assert not review.attrs["warnings"]
    assert review["rms_db"].max() < 0.125
    assert shifts(review) == pytest.approx(TRUE, abs=0.03)
    assert review["attitude_rms_deg"].values == pytest.approx(np.hypot(2, 1), abs=1)
    assert np.all(review["attitude_max_deg"] > 1.5 * review["attitude_rms_deg"])


@pytest.mark.slow
def test_every_fault_is_found_and_none_spoils_the_rest(healthy, tmp_path):
    review = uavlab.review(
        simulate(
            tmp_path,
            {"port": "c0e02", "kind": "low_gain", "level_db": 9},
            {"port": "c0e04", "kind": "spikes"},
            {"port": "c1e01", "kind": "swapped", "other": "c2e05"},
            {"port": "c1e03", "kind": "saturated", "level_db": 1},
            {"port": "c2e01", "kind": "dead"},
        )
    )
    kinds = {"c0e02": "low_gain", "c0e04": "spikes", "c1e01": "swapped", "c1e03": "saturated", "c2e01": "low_gain"}
    assert faults_of(review) == kinds | {"c2e05": "swapped"}
    assert "with c2e05" in review["evidence"].sel(port="c1e01").item()
    change = (review["relative_gain_db"] - healthy[1]["relative_gain_db"]).isel(frequency_hz=0)
    assert change.sel(port="c0e02") == pytest.approx(-9, abs=0.1)
    assert abs(change.drop_sel(port=["c0e02", "c1e01", "c2e05", "c2e01"])).max() < 0.002
    assert shifts(review) == pytest.approx(shifts(healthy[1]), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "dead"},
        {"kind": "low_gain", "level_db": 25},
        {"kind": "spikes"},
        {"kind": "saturated", "level_db": 2},
        {"kind": "swapped", "other": "c2e02"},
    ],
    ids=lambda fault: fault["kind"],
)
def test_a_faulty_reference_is_named_and_worked_around(healthy, tmp_path, fault):
    review = uavlab.review(simulate(tmp_path, {"port": "c0e01"} | fault))
    affected = ["c0e01", *filter(None, [fault.get("other")])]
    assert faults_of(review) == dict.fromkeys(affected, fault["kind"].replace("dead", "low_gain"))
    assert "faulty_reference" in review["evidence"].sel(port="c0e01").item()
    assert "Port c0e01: this reference has the fault" in review.attrs["warnings"]
    others, before = review.drop_sel(port=affected), healthy[1].drop_sel(port=affected)
    assert np.ptp((others["relative_gain_db"] - before["relative_gain_db"]).values) < 1e-6
    assert abs(others["relative_gain_db"]).max() < 3.3
    assert abs(others["measured_deg"] - before["measured_deg"]).quantile(0.99) < 0.8
    assert shifts(review) == pytest.approx(shifts(healthy[1]), abs=0.015)


def test_soft_and_iq_saturation_a_silent_port_and_a_bent_antenna(copy):
    def damage(values):
        level = np.abs(values[:, 6])
        limit = 0.6 * np.percentile(level, 90)
        values[:, 6] *= limit * np.tanh((level / limit) ** 3) ** (1 / 3) / level
        values[:, 8] = 0
        parts = values[:, 3:4].copy().view(np.float32)
        values[:, 3:4] = np.clip(parts, *np.percentile(np.abs(parts), 70) * np.array([-1, 1], np.float32)).view(
            np.complex64
        )
        values[:, 12] *= 10 ** (0.2 * np.sin(np.arange(len(values)) / 12))

    edit_recordings(copy, damage)
    assert faults_of(uavlab.review(copy)) == {
        "c0e04": "saturated",
        "c1e02": "saturated",
        "c1e04": "dead",
        "c2e03": "mismatch",
    }


def test_a_glitch_of_the_transmitter_is_no_ports_fault(copy):
    def glitch(values):
        values[::40] *= 2

    edit_recordings(copy, glitch)
    assert not faults_of(uavlab.review(copy))


@pytest.mark.slow
def test_swapped_polarisations_of_a_dual_polarised_array(tmp_path):
    changes = {
        "array": {"polarisations": ["x", "y"]},
        "scan": {"probe_axes": ["x", "y"]},
        "reference": {"port": "c0e01y"},
    }
    review = uavlab.review(simulate(tmp_path, {"port": "c2e02x", "kind": "swapped", "other": "c2e02y"}, **changes))
    assert faults_of(review) == {"c2e02x": "swapped", "c2e02y": "swapped"}
    assert review["rms_db"].notnull().all()
    assert shifts(review) == pytest.approx(TRUE, abs=0.03)


@pytest.mark.slow
def test_a_reference_that_stands_apart_and_a_second_frequency(tmp_path):
    folder = simulate(tmp_path, reference={"port": None, "position_m": [25, 5, 0]}, frequency_hz=[110e6, 320e6])
    review = uavlab.review(folder)
    assert not faults_of(review)
    assert review["frequency_hz"].values.tolist() == [110e6, 320e6]
    assert review["gain_reference"].values.tolist() == ["ref_y", "ref_y"]
    assert "not reviewed" in review["evidence"].sel(port="ref_x").values[0]
    assert shifts(review) == pytest.approx(TRUE, abs=0.03)


@pytest.mark.slow
def test_power_alone_is_reviewed_without_offsets(tmp_path):
    folder = simulate(
        tmp_path,
        {"port": "c0e03", "kind": "low_gain", "level_db": 12},
        {"port": "c1e02", "kind": "swapped", "other": "c2e04"},
    )
    with_phase = uavlab.review(folder)
    for path in folder.glob("*.sigmf-meta"):
        recording = open_sigmf(path, 15).whole()
        levels = pd.DataFrame(
            20 * np.log10(np.abs(recording.values)), columns=[f"{port}_dbm" for port in with_phase["port"].values]
        )
        levels.assign(time_utc=format_utc(recording.times_s)).to_csv(path.with_suffix(".csv"), index=False)
    (folder / "campaign.toml").write_text((folder / "campaign.toml").read_text().replace(".sigmf-meta", ".csv"))
    review = uavlab.review(folder)
    assert faults_of(review) == faults_of(with_phase)
    assert review["relative_gain_db"].values == pytest.approx(with_phase["relative_gain_db"].values, abs=0.01)
    assert "dx_m" not in review
    with pytest.raises(UavlabError, match="power alone, and offsets need their phase"):
        uavlab.offsets(folder)


def test_a_missing_pattern_or_layout_row_leaves_the_others_reviewed(healthy, copy):
    (copy / "simulated/c1e02.ffe").unlink()
    pd.read_csv(copy / "layout.csv").query("port != 'c2e04'").to_csv(copy / "layout.csv", index=False)
    review = uavlab.review(copy)
    for port, message in [
        ("c1e02", "c1e02.ffe: the file does not exist"),
        ("c2e04", "layout.csv: port c2e04 is not in"),
    ]:
        assert message in review.attrs["warnings"]
        assert message in review["evidence"].sel(port=port).item()
        assert np.isnan(review["rms_db"].sel(port=port))
    assert not faults_of(review)
    assert abs(review["relative_gain_db"] - healthy[1]["relative_gain_db"]).max() < 1e-6
    assert review["rms_db"].count() == 13
    assert shifts(review) == pytest.approx(TRUE, abs=0.03)
    shutil.rmtree(copy / "simulated")
    with pytest.raises(UavlabError, match=r"no port can be reviewed: .*\.ffe: the file does not exist"):
        uavlab.review(copy)


@pytest.mark.parametrize("job", [uavlab.review, uavlab.offsets, uavlab.element_patterns])
def test_one_flag_to_keep_may_be_a_string(healthy, job):
    assert json.loads(job(healthy[0], flights="cut_y", keep="turn").attrs["settings"])["keep"] == ["turn"]


def test_one_cut_does_not_see_across_itself(healthy):
    result = uavlab.offsets(healthy[0], flights="cut_y")
    assert np.isnan(result["dx_m"]).all()
    assert all("do not see it along x" in note for note in result["note"].values)
    assert result["dy_m"].values == pytest.approx(TRUE[:, 1], abs=0.02)


@pytest.mark.slow
def test_a_moved_element_is_placed_and_kept_out_of_its_cluster(healthy, tmp_path):
    folder = simulate(tmp_path, {"port": "c2e02", "kind": "moved", "offset_m": [0.8, 0, 0.3]})
    clusters, elements = uavlab.offsets(folder), uavlab.offsets(folder, by="element")
    assert "Element c2e02 stands (0.80, " in clusters.attrs["warnings"]
    assert shifts(clusters) == pytest.approx(shifts(healthy[1]), abs=0.005)
    want = np.repeat(TRUE, 5, axis=0)
    want[11] = 0.8, 0, 0.3
    assert shifts(elements) == pytest.approx(want, abs=0.03)
    assert elements["note"].sel(element="c0e01") == "the reference"


@pytest.mark.slow
def test_an_offset_of_the_drone_is_found_and_its_likeness_is_stated(healthy, tmp_path):
    clusters = [{"centre_m": each["centre_m"]} for each in CUTS["array"]["clusters"]]
    folder = simulate(tmp_path, array={"clusters": clusters}, errors={"drone_offset_m": [0.6, -0.4, 1.0]})
    assert shifts(uavlab.offsets(folder, by="drone"))[0] == pytest.approx([0.6, -0.4, 1.0], abs=0.08)
    assert "An offset of the drone explains the phases better" in uavlab.offsets(folder).attrs["warnings"]

    # Over a narrow range of angles the two explanations look alike.
    narrow = simulate(
        tmp_path / "narrow", array={"clusters": clusters}, scan={"size_m": 100}, errors={"drone_offset_m": [0, 0, 0.7]}
    )
    result = uavlab.offsets(narrow)
    assert result.attrs["ambiguous"]
    assert "cannot be told apart" in result.attrs["warnings"]


@pytest.mark.slow
def test_a_reference_in_the_displaced_cluster_does_not_bias_the_others(tmp_path):
    result = uavlab.offsets(simulate(tmp_path, reference={"port": "c1e01"}))
    assert shifts(result) == pytest.approx(TRUE - TRUE[1], abs=0.03)
    assert "The reference itself seems to stand" in result.attrs["warnings"]


@pytest.mark.slow
def test_the_uncertainties_cover_the_truth_as_often_as_they_claim(tmp_path):
    ratios = []
    for seed in range(30):
        result = uavlab.offsets(simulate(tmp_path / str(seed), seed=100 + seed, array={"elements": 3}))
        ratios.append(np.abs(shifts(result) - TRUE) / shifts(result, "sigma_"))
    assert np.mean(np.array(ratios) < 1) == pytest.approx(0.68, abs=0.12)
    assert np.mean(np.array(ratios) < 2) == pytest.approx(0.95, abs=0.04)
