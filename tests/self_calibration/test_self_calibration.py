"""Each fault of a flying day is found, named and corrected, and a flight without it is left alone."""

import re

import numpy as np
import pandas as pd
import pytest
from flying_day import DIRECTIONS, REFERENCE, error_db, fields_of, fly, true_fields, worst_rms_db

import uavlab
from uavlab import Flag

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]
PORTS = [f"e{port}" for port in range(5)]
CHANNELS = [*PORTS, "rx", "ry"]


def transform(path, **settings):
    return uavlab.transform(path, directions=DIRECTIONS, **settings)


def faults_in(result):
    return [
        line for line in result.attrs["warnings"].splitlines() if "scan's edge" not in line and "validity" not in line
    ]


def corrected(path, *, before_db, after_db):
    """The result, which must be this much better than without self-calibration."""
    result, plain_db = transform(path), error_db(transform(path, self_calibration=False))
    assert plain_db > before_db
    assert error_db(result) < after_db
    return result


def with_a_third_flight(path, **faults):
    """The first raster is flown `again`."""
    (folder := path.parent / "again").mkdir()
    campaign, again = uavlab.load_campaign(path), uavlab.load_campaign(fly(folder, seed=1, **faults)).flights[0]
    return campaign.model_copy(update={"flights": [*campaign.flights, again.model_copy(update={"name": "again"})]})


def late_clock(seconds):
    def spoil(flight, rf):
        rf["time_s"] -= seconds

    return spoil


def biased_compass(flight, pose):
    pose["yaw_deg"] += (5, -3)[flight]


@pytest.fixture(scope="module")
def bad_day(tmp_path_factory):
    return fly(tmp_path_factory.mktemp("day"), jitter_m=0.012, log=biased_compass, recording=late_clock(0.23))


@pytest.fixture(scope="module")
def bad_day_result(bad_day):
    return transform(bad_day)


def test_a_clean_flight_is_left_exactly_as_it_is(tmp_path):
    result, plain = transform(path := fly(tmp_path)), transform(path, self_calibration=False)
    assert fields_of(result) == pytest.approx(fields_of(plain), rel=1e-6, abs=1e-4)
    assert not faults_in(result)
    assert "cannot tell them from none: clock offset, heading bias" in result.attrs["self_calibration"]
    assert not uavlab.corrections(result)[["clock_offset_s", "yaw_offset_deg"]].to_dataarray().any()
    assert "switched off" in plain.attrs["self_calibration"]


@pytest.mark.parametrize(("layout", "before_db", "after_db"), [(True, -42, -46), (False, -33, -41)])
def test_the_logs_slow_errors(tmp_path, layout, before_db, after_db):
    result = corrected(fly(tmp_path, jitter_m=0.012, layout=layout), before_db=before_db, after_db=after_db)
    assert not faults_in(result)


def test_clock_and_heading(bad_day, bad_day_result):
    found = uavlab.corrections(bad_day_result)
    assert found["clock_offset_s"].values == pytest.approx(0.23, abs=0.005)
    assert found["yaw_offset_deg"].values == pytest.approx([5, -3], abs=0.5)
    assert (
        "° too high" in uavlab.findings(bad_day_result).query("code == 'heading_bias' and flight == 'y'")["text"].item()
    )
    assert error_db(bad_day_result) < -41.5 < -24 < error_db(transform(bad_day, self_calibration=False))


def test_a_stated_offset_is_part_of_the_whole(tmp_path):
    path = fly(tmp_path, recording=late_clock(0.5))
    text = path.read_text()
    assert 'name = "y"\n' in text
    path.write_text(text.replace('name = "y"\n', 'name = "y"\nclock_offset_s = 0.4\n'))
    assert uavlab.corrections(uavlab.self_calibrate(path))["clock_offset_s"].values == pytest.approx(0.5, abs=0.003)


def test_a_clock_on_gps_time(tmp_path):
    result = transform(fly(tmp_path, recording=late_clock(-18)))
    assert result["clock_offset_s"].values == pytest.approx(-18, abs=0.003)
    assert "as GPS time is against UTC" in result.attrs["warnings"]
    assert result["flagged"].sel(reason="no_pose").max() < 10
    assert error_db(result) < -45


def test_a_wrong_clock_in_the_weak_cross_polar_flight_alone(tmp_path):
    def spoil(flight, rf):
        rf["time_s"] -= 2.6 * flight

    path = fly(tmp_path, recording=spoil)
    samples = uavlab.self_calibrate(path, uavlab.read_samples(path))
    assert samples["clock_offset_s"].values == pytest.approx([0, 2.6], abs=0.005)


@pytest.mark.parametrize("kind", ["a jump", "a creep", "a stated creep"])
def test_a_float_episode(tmp_path, kind):
    def afloat(flight, pose):
        times_s = pose["time_s"] % 1000
        share = (abs(times_s - 75) < 10) * 1.0 if kind == "a jump" else np.clip((14 - abs(times_s - 75)) / 6, 0, 1)
        pose[["x_m", "y_m", "z_m"]] += np.outer(share, [0.12, -0.1, 0.1]) * (flight == 0)
        if kind == "a stated creep":
            pose["horizontal_accuracy_m"] = pose["vertical_accuracy_m"] = np.where(
                (share > 0) & (flight == 0), 0.2, 0.005
            )

    result = corrected(
        fly(tmp_path, jitter_m=0.005, log=afloat), before_db=-26, after_db={"a creep": -40}.get(kind, -46)
    )
    assert list(result["position_jumps"].values) == [1, 0]
    middle = result.isel(tick=(result["tick_flight"] == "y") & (abs(result["tick_s"] - 75) < 7))
    assert middle["position_correction_m"].mean("tick").values == pytest.approx([-0.12, 0.1, -0.1], abs=0.04)


def test_the_transmitters_drift(tmp_path):
    def sag(flight, rf):
        rf[CHANNELS] = rf[CHANNELS].mul(10 ** (np.linspace(1, -1, len(rf)) / 20), axis=0)

    result = corrected(fly(tmp_path, recording=sag), before_db=-36, after_db=-56)
    assert result["transmitter_drift_db"].values == pytest.approx(-2, abs=0.3)
    assert "transmitter's level drifts down" in result.attrs["warnings"]
    assert result["transmitter_level_db"].mean().item() == pytest.approx(0, abs=0.05)


def test_each_receivers_drift(tmp_path):
    gains_db, phases_deg = np.array([1.0, -0.8, 0, 0.5, -1.2]), np.array([12.0, -9, 6, 0, -14])

    def drift(flight, rf):
        done = (flight + np.linspace(0, 1, len(rf))[:, None]) / 2 - 0.5
        rf[PORTS] *= 10 ** (gains_db * done / 20) * np.exp(1j * np.radians(phases_deg) * done)

    result = corrected(fly(tmp_path, recording=drift), before_db=-40, after_db=-48.5)
    assert result["receiver_drift_db"].values == pytest.approx(gains_db - gains_db.mean(), abs=0.4)
    assert result["receiver_drift_deg"].values == pytest.approx(phases_deg - phases_deg.mean(), abs=3)


def test_a_misplaced_reference(tmp_path):
    result = corrected(fly(tmp_path, jitter_m=0.005, reference_m=[0.1, -0.08, 0]), before_db=-22, after_db=-39)
    assert result["reference_offset_m"].sel(reference="rx").values == pytest.approx([0.1, -0.08, 0], abs=0.03)
    assert "reference rx, ry is misplaced" in result.attrs["warnings"]
    assert uavlab.load_campaign(tmp_path).references[0].position_m == tuple(REFERENCE)


def test_a_displaced_log_is_not_blamed_on_the_reference(tmp_path):
    def displace(flight, pose):
        pose[["x_m", "y_m"]] += [0.25, -0.15]

    result = corrected(fly(tmp_path, log=displace), before_db=-24, after_db=-30)
    assert result["origin_offset_m"].values == pytest.approx([-0.25, 0.15, 0], abs=0.08)
    assert not result["reference_offset_m"].any()


def test_a_height_offset(tmp_path):
    def raise_log(flight, pose):
        pose["z_m"] += 0.4

    result = corrected(fly(tmp_path, jitter_m=0.005, log=raise_log), before_db=-33, after_db=-38)
    assert result["origin_offset_m"].values == pytest.approx([0, 0, -0.4], abs=0.07)
    assert len(faults_in(result)) == 1


def test_a_negated_lever_arm(tmp_path):
    path = fly(tmp_path, jitter_m=0.005)
    path.write_text(re.sub(r"lever_arm_m = \[[^]]*]", "lever_arm_m = [-0.1, 0, -0.15]", path.read_text()))
    result = corrected(path, before_db=-35, after_db=-44)
    assert result["lever_arm_offset_m"].values == pytest.approx([0.2, 0, 0.3], abs=0.05)
    assert len(faults_in(result)) == 1


def test_receivers_that_restart_between_the_flights(tmp_path):
    gains_db, phases_deg = np.array([1.0, -0.8, 0, 0.5, -0.7]), np.array([40.0, -90, 10, 0, 160])

    def restart(flight, rf):
        rf[PORTS] *= 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))

    campaign = with_a_third_flight(fly(tmp_path, jitter_m=0.005), jitter_m=0.005, recording=restart)
    result = corrected(campaign, before_db=-30, after_db=-48)
    assert ["again: the receivers' gains differ" in line for line in faults_in(result)] == [True]
    steps = result.sel(flight="again")
    phasors = np.exp(1j * np.radians(steps["gain_step_deg"].values - phases_deg))
    assert np.angle(phasors / phasors[0], deg=True) == pytest.approx(0, abs=1)
    assert steps["gain_step_db"].values == pytest.approx(gains_db, abs=0.1)


def without_references(path):
    """The references' channels are no longer read."""
    campaign = uavlab.load_campaign(path)
    flights = [flight.model_copy(update={"channels": flight.channels[: len(PORTS)]}) for flight in campaign.flights]
    return campaign.model_copy(update={"references": [], "coherent": False, "flights": flights})


@pytest.mark.parametrize("self_calibration", [True, False])
def test_an_array_needs_no_reference(tmp_path, self_calibration):
    campaign = without_references(fly(tmp_path, jitter_m=0.005))
    result = transform(campaign, uncertainty=True, self_calibration=self_calibration)
    got, want = fields_of(result), true_fields()
    want = want * (np.sum(want.conj() * got, (1, 2)) / np.sum(np.abs(want) ** 2, (1, 2)))[:, None, None]
    shared = np.exp(1j * np.angle(np.sum(got.conj() * want, (0, 2))))
    assert worst_rms_db(got * shared[:, None], want) < -40
    assert "shared by all ports, is only roughly known" in result.attrs["warnings"]
    assert uavlab.error_budget(result).median().idxmax() == "phase"
    sigmas = np.stack([result["e_theta_sigma"], result["e_phi_sigma"]], -1)
    assert np.mean(np.abs(got - want) <= 2 * sigmas) > 0.9


def test_without_a_reference_or_a_layout_the_phase_is_refused(tmp_path):
    with pytest.raises(uavlab.UavlabError, match="the phase needs a layout of 3 or more"):
        transform(without_references(fly(tmp_path, layout=False)))


def test_a_wrong_layout_moves_nothing(tmp_path):
    path = fly(tmp_path)
    pd.read_csv(tmp_path / "layout.csv").eval("x_m = x_m + 0.12").to_csv(tmp_path / "layout.csv", index=False)
    result = transform(path)
    assert "All elements seem to stand (-0.1" in result.attrs["warnings"]
    assert not result["reference_offset_m"].any()
    assert not result["origin_offset_m"].any()


def test_what_the_sources_miss_far_off_axis_is_not_put_down_to_the_log():
    samples = uavlab.self_calibrate("array8-perturbed")  # its log is right to a millimetre
    assert samples["position_rms_m"].max() < 0.003
    assert not samples["spike_values"].any()


def test_soft_saturation(tmp_path):
    def saturate(flight, rf):
        rf[["e1", "e3"]] /= np.sqrt(1 + 0.6 * (rf[["e1", "e3"]].abs() / 80) ** 2)

    result = corrected(fly(tmp_path, recording=saturate), before_db=-28, after_db=-54.5)
    assert uavlab.findings(result).query("code == 'saturation'")["port"].tolist() == ["e1", "e3"]


def test_spikes_and_bursts_are_counted_and_left_out(tmp_path):
    spikes, bursts = [100, 333, 334, 700, 1111], [*range(500, 504), *range(900, 930)]

    def interfere(flight, rf):
        if flight == 0:
            rf.loc[spikes, "e2"] *= [4, 3j, 5, -1, 0.1]
            rf.loc[bursts, CHANNELS] += 60 * np.random.default_rng(1).standard_normal((34, 7, 2)).view(complex)[..., 0]

    result = corrected(path := fly(tmp_path, recording=interfere), before_db=-35, after_db=-57)
    assert list(result["flagged"].sel(reason="spike").values) == [0, 0, 5, 0, 0]
    flags = uavlab.self_calibrate(path)["flags"].values
    assert list(np.flatnonzero(flags[:, 2] & Flag.SPIKE)) == spikes
    assert np.all(flags[bursts, 0] != 0)
    assert 30 <= result["interference_samples"].sum() <= 42


def test_corrected_samples_serve_every_method_and_are_not_corrected_twice(bad_day, bad_day_result):
    samples = uavlab.self_calibrate(bad_day)
    assert fields_of(transform(bad_day, samples=samples)) == pytest.approx(
        fields_of(bad_day_result), rel=1e-6, abs=1e-4
    )
    assert error_db(transform(bad_day, samples=uavlab.reconstruct_phase(bad_day))) < error_db(bad_day_result) + 0.5
    corrected_db = error_db(transform(bad_day, samples=samples, method="plane-wave"))
    assert corrected_db < error_db(transform(bad_day, method="plane-wave", self_calibration=False)) - 3


def test_crosscheck_corrects_the_other_flights_clock_but_does_not_bend_it(tmp_path):
    path = fly(tmp_path, jitter_m=0.003, recording=late_clock(0.2))
    campaign = with_a_third_flight(path, jitter_m=0.003, recording=late_clock(-0.3))
    check = uavlab.crosscheck(campaign, fit="x,y", on="again")
    assert "again: the receiver's clock is 0.30" in check.attrs["self_calibration"]
    assert -40 < check.attrs["error_db"] < -36  # its own jitter stays in
    assert uavlab.crosscheck(campaign, fit="x,y", on="again", self_calibration=False).attrs["error_db"] > -15


def test_the_command_writes_and_tells_the_corrections(bad_day, run, tmp_path):
    out, table = tmp_path / "r.nc", tmp_path / "c.csv"
    status, _, messages = run("transform", bad_day, "--out", out, "--corrections", table, "--step-deg", 30)
    assert not status
    assert messages.count("x: the compass reads") == 1
    written = pd.read_csv(table)
    assert list(written.columns[:3]) == ["flight", "clock_offset_s", "yaw_offset_deg"]
    stored = uavlab.corrections(uavlab.load(out)).to_dataframe().reset_index()
    pd.testing.assert_frame_equal(written, stored, check_dtype=False)
    assert "x: the compass reads" in run("summary", out)[2]
    assert not run(
        "transform", bad_day, "--out", out, "--corrections", table, "--no-self-calibration", "--step-deg", 30
    )[0]
    assert not pd.read_csv(table)[["clock_offset_s", "yaw_offset_deg"]].any(axis=None)
    assert "not overwritten" in run("transform", bad_day, "--out", table, "--corrections", table)[0]


def test_samples_that_nothing_explains_are_not_corrected(tmp_path):
    def scramble(flight, rf):
        rf[PORTS] *= np.exp(2j * np.pi * np.random.default_rng(flight).random((len(rf), 5)))

    result = transform(fly(tmp_path, recording=scramble))
    assert "Not self-calibrated, because no sources" in result.attrs["self_calibration"]
    assert not result["clock_offset_s"].any()
    assert "do not explain port" in result.attrs["warnings"]
