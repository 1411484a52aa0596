"""Any two of a result, a solver's file and far-field cuts are compared, and a result is validated (closed forms)."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from closed_form import Antenna, scan_campaign, sphere, write_ffe
from scipy.spatial.transform import Rotation
from validation_site import GAINS, NOISE, PLACES, element, write_site

import uavlab
from uavlab import UavlabError, UavlabWarning, compare_patterns
from uavlab.jobs.validation import validate
from uavlab.jobs.verdict import verdict
from uavlab.metadata import about, with_findings
from uavlab.patterns.comparison import overlay_patterns
from uavlab.patterns.placement import with_placement
from uavlab.reporting import Finding

WALL_CENTRE = np.array([0.4, 0, 3.0])
WALL = [([0, 0.1, 0.2], [0.2, 0, 1]), ([0.1, -0.15, 0.2], [0, 0, 0.8j]), ([-0.2, 0, -0.25], [0.3j, 0, 0.7])]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def result(site):
    return uavlab.transform(site, flights="scan", step_deg=30)


@pytest.fixture(scope="module")
def validation(site, result):
    return validate(site, result)


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    """An antenna three wavelengths from the origin, whose scan is taken to face north."""
    antenna = Antenna(*((WALL_CENTRE + at, moment) for at, moment in WALL))
    box = {"shape": "box", "centre_m": WALL_CENTRE.tolist(), "size_m": [0.8, 0.8, 0.9]}
    path = scan_campaign(tmp_path_factory.mktemp("wall"), {"aut": antenna}, WALL_CENTRE + sphere(500, 3), box)
    return uavlab.transform(path, step_deg=45).assign_attrs(boresight=np.array([0.02, 1, 0]), validity_angle_deg=50)


def solver(folder, antenna, name="model", **grid):
    write_ffe(folder / f"{name}.ffe", antenna, **grid)
    return uavlab.read_pattern(folder / f"{name}.ffe")


def model_of_wall(folder, axes):
    """The wall antenna as a solver has it: about its own centre, with `axes` as the rows x, y and z."""
    return solver(folder, Antenna(*((np.dot(axes, at), np.dot(axes, moment)) for at, moment in WALL)))


def level_db(values, against):
    return 20 * np.log10(np.nanmax(np.abs(values)) / np.nanmax(np.abs(against)))


@pytest.mark.parametrize(
    ("kinds", "bound_db"),
    [(("result", "simulated"), -57), (("result", "flown"), -53), (("simulated", "flown"), -53)],
)
def test_any_two_kinds_agree_in_either_order(result, validation, kinds, bound_db):
    patterns = {"result": result} | validation.patterns
    forward, backward = (compare_patterns(patterns[a], patterns[b]) for a, b in itertools.permutations(kinds))
    assert (forward["rms_error_db"] < bound_db).all()
    assert backward["rms_error_db"].values == pytest.approx(forward["rms_error_db"].values, abs=0.05)
    assert backward["scale_db"].values == pytest.approx(-forward["scale_db"].values)
    assert ("co-polar component alone" in forward.attrs["assumptions"]) == ("flown" in kinds)


def test_the_constant_is_the_receivers_gain(validation):
    compared = validation.comparisons["simulated"]
    found = 10 ** (compared["scale_db"] / 20) * np.exp(1j * np.radians(compared["scale_deg"]))
    assert found.values == pytest.approx(list(GAINS.values()), rel=1e-3)


def test_flights_without_phase_are_compared_in_magnitude(result, validation):
    flown = validation.patterns["flown"]
    tilt_db = xr.where(flown["theta_deg"] > flown["theta_deg"].median("sample"), 0.5, -0.5)
    levels = flown.assign(co=flown["co"] * np.nan)
    assert (compare_patterns(levels, result)["rms_error_db"] < -55).all()
    tilted = compare_patterns(levels.assign(level_db=levels["level_db"] + tilt_db), result)
    assert tilted["log_difference_db"].values == pytest.approx([0.5, 0.5], abs=0.02)
    assert tilted["scale_deg"].isnull().all()
    assert "magnitudes are compared" in tilted.attrs["assumptions"]


def test_flights_at_several_frequencies_give_the_one_that_is_needed(result, validation):
    flown = validation.patterns["flown"]
    other = flown.assign(co=flown["co"].roll(sample=50)).assign_coords(frequency_hz=2 * flown["frequency_hz"])
    both = xr.concat([other, flown], "sample", data_vars="minimal")
    both.attrs["frequencies_hz"] = np.unique(both["frequency_hz"])
    assert (compare_patterns(both, result)["rms_error_db"] < -53).all()
    with pytest.raises(UavlabError, match="element patterns of one frequency"):
        compare_patterns(both, both)


@pytest.mark.parametrize(
    "axes",
    [
        [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
        [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
        [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    ],
    ids=["z ahead", "z ahead and x up", "x ahead"],
)
def test_a_models_own_frame_and_origin_are_found_and_named(wall, axes, tmp_path):
    model = model_of_wall(tmp_path, axes)
    for pair in ((wall, model), (model, wall)):
        with pytest.warns(UavlabWarning):
            compared = compare_patterns(*pair)
        assert compared["peak_error_db"] < -60
        assert "x axis along {} and its z axis along {}".format(*map(tuple, axes[::2])) in compared.attrs["warnings"]
        assert "at (0.4, 0, 3) m" in compared.attrs["warnings"]


def test_a_stated_frame_and_origin_are_taken_at_their_word(wall, tmp_path):
    axes = Rotation.from_euler("zyx", [37, 20, -65], degrees=True).as_matrix()
    model, stated = model_of_wall(tmp_path, axes), {"x_axis": axes[0], "z_axis": axes[2]}
    assert compare_patterns(model, wall, origin_m=WALL_CENTRE, **stated)["peak_error_db"] < -60
    assert compare_patterns(wall, model, origin_m=[0, 0, 3], **stated)["peak_error_db"] > -3


def test_another_antenna_is_not_turned_or_moved_until_it_fits(wall, tmp_path):
    other = Antenna(([0, 0, 0.4], [0, 0, 1]), ([0, 0, -0.4], [0, 0, -1]))
    assert compare_patterns(wall, solver(tmp_path, other))["rms_error_db"] > -8


def test_a_finer_grid_is_interpolated_and_a_rough_one_is_not(tmp_path):
    antenna = element("e1")
    fine = solver(tmp_path, antenna, theta=range(0, 91, 3), phi=range(0, 361, 5))
    coarse = solver(tmp_path, antenna, theta=range(1, 90, 8), phi=range(-177, 180, 12))
    compared = compare_patterns(coarse, fine)
    assert compared.sizes["direction"] == coarse["e_theta"].size
    assert compared["peak_error_db"] < -85
    wide = Antenna(([4, 0, 0.2], [0, 1, 0]), ([-4, 0, 0.2], [0, 1, 0]))
    rough = solver(tmp_path, wide, theta=range(0, 91, 5))
    shifted = solver(tmp_path, wide, theta=range(2, 90, 10), phi=range(5, 360, 20))
    with pytest.raises(UavlabError, match="a grid that resolves its field"):
        compare_patterns(shifted, rough)


def test_a_table_about_a_distant_origin_is_interpolated_about_the_antenna(wall, tmp_path):
    """The origin is so far below that the phase turns by a whole cycle between two rows, and looks smooth."""
    antenna = Antenna(*((WALL_CENTRE + at, moment) for at, moment in WALL))
    origin_m = WALL_CENTRE - [0, 0, 180 / np.pi / 5]
    table = solver(tmp_path, antenna, about=origin_m, theta=range(60, 121, 5), phi=range(60, 121, 5))
    cut = overlay_patterns(wall, {"model": with_placement(table, origin_m, None, None)}, 90).sel(pattern="model")
    assert cut["co"].count() > 200
    assert level_db(cut["difference"], cut["co"]) < -60


def test_ports_are_paired_by_a_word_of_their_names(result, tmp_path):
    compared = compare_patterns(result, solver(tmp_path, element("e2"), "Run3_E2_300MHz"))
    assert compared["port"].values.tolist() == ["e2"]
    assert compared["peak_error_db"] < -51
    for name in ("e21", "e1_e2"):
        with pytest.raises(UavlabError, match=f"no port in common: e1, e2 against {name}"):
            compare_patterns(result, solver(tmp_path, element("e2"), name))


def test_the_share_within_two_sigma_is_that_of_the_errors(tmp_path):
    """A circular Gaussian error lies within twice its RMS with the probability 1 - exp(-4)."""
    true, rng = solver(tmp_path, element("e1"), theta=range(1, 90, 2), phi=range(0, 360, 3)), np.random.default_rng(2)
    noisy = true.copy()
    for name in ("e_theta", "e_phi"):
        noisy[name] = true[name] + rng.standard_normal((*true[name].shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    assert "within_two_sigma" not in compare_patterns(noisy, true)
    for sigma, share in ((1, 1 - np.exp(-4)), (0.5, 1 - np.exp(-1))):
        bars = dict.fromkeys(("e_theta_sigma", "e_phi_sigma"), xr.full_like(true["e_theta"].real, sigma))
        found = compare_patterns(true, noisy.assign(bars)).get("within_two_sigma")
        if found is None:
            pytest.xfail("ludwig3 has no error bars yet")
        assert found.item() == pytest.approx(share, abs=0.01)


def test_overlaid_patterns_are_the_true_one_on_the_results_constant(result, validation):
    cut = overlay_patterns(result, validation.patterns, 90).sel(port="e2", angle_deg=slice(0, 80))
    true = element("e2", GAINS["e2"]).far_field(cut["angle_deg"].values, 90)
    for label, bound_db in {"transformed": -55, "simulated": -70, "flown": -40}.items():
        assert level_db(cut["co"].sel(pattern=label) - true[:, 0], true) < bound_db
    assert level_db(cut["cross"].sel(pattern="simulated") - true[:, 1], true) < -70
    flown = cut.sel(pattern="flown")
    assert flown["cross"].isnull().all()
    assert flown.dropna("angle_deg", subset=["co"])["angle_deg"].max() == pytest.approx(45.5, abs=0.3)


def test_the_three_beams_are_the_sum_of_the_equalised_elements(result, validation):
    cut = overlay_patterns(result, validation.patterns, flight="cut_x", beam=True).sel(port="beam")
    theta, phi = cut["theta_deg"].values, cut["phi_deg"].values
    true = sum(element(port).far_field(theta, phi) / element(port).far_field(0, 0)[1] for port in PLACES)
    co = true[:, 0] * np.sin(np.radians(phi)) + true[:, 1] * np.cos(np.radians(phi))
    assert cut["angle_deg"].values[[0, -1]] == pytest.approx([-45, 45], abs=0.01)
    at_zenith = cut["co"].sel(pattern="transformed").sel(angle_deg=0, method="nearest").item()
    assert level_db(cut["co"] * 2 / at_zenith - co, co) < -46


def test_the_fitted_near_field_is_the_true_one_and_the_misfit_is_the_noise(site, validation):
    fit, recorded = validation.near_field.sel(port="e1"), pd.read_csv(site.parent / "scan.csv")
    axes = Rotation.from_quat(recorded[["qx", "qy", "qz", "qw"]].to_numpy()).apply([1, 0, 0])
    true = element("e1", GAINS["e1"]).received(fit["position_m"].values, axes)
    assert level_db(fit["fitted"] - true, true) < -50
    noise_db = 20 * np.log10(NOISE * np.sqrt(2) * np.abs(true).max() / np.sqrt(np.mean(np.abs(true) ** 2)))
    assert fit["misfit_db"] == pytest.approx(noise_db, abs=1.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
def test_the_near_field_is_that_of_the_corrected_samples(tmp_path):
    scan = {"size_m": 9, "height_m": 5, "line_spacing_m": 1, "rf_rate_hz": 8}
    recipe = {"array": {"elements": 2, "diameter_m": 2.5}, "reference": {"position_m": [4, 0, 0]}, "scan": scan}
    late = uavlab.simulate(tmp_path / "late", recipe | {"day": {"clock_s": 0.25}})
    misfits_db = [
        validate(late, uavlab.transform(late, step_deg=45, self_calibration=is_on)).near_field["misfit_db"].max()
        for is_on in (True, False)
    ]
    assert misfits_db[0] < -30
    assert misfits_db[1] > -15


def test_a_validation_says_what_it_could_not_compare(site, result, tmp_path):
    copy = shutil.copytree(site.parent, tmp_path / "copy")
    (copy / "sim_e2.ffe").write_text("no pattern")
    checked = validate(copy, uavlab.transform(copy, step_deg=45))
    assert list(checked.comparisons) == ["flown"]
    assert "sim_e2.ffe" in checked.notes[0]
    assert "cut_x, cut_y is among those fitted" in checked.notes[1]
    (copy / "scan.csv").write_text((copy / "scan.csv").read_text() + "\n")
    with pytest.raises(UavlabError, match=r"scan\.csv has changed"):
        validate(copy, result)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda result: compare_patterns(result, xr.Dataset()), "the reference holds no far field"),
        (lambda result: compare_patterns(result, result.assign_attrs(frequency_hz=1e8)), "299.792458 MHz against 100"),
        (lambda result: compare_patterns(result, uavlab.far_field(result, 120, 0)), "no direction"),
        (lambda result: compare_patterns(result, result, origin_m=[0, 0, 1]), "neither pattern is one"),
        (lambda result: compare_patterns(result, result.drop_attrs(), origin_m=[0, 1]), "three finite numbers"),
        (lambda result: compare_patterns(result, result.drop_attrs(), x_axis=[0, 1, 1]), "at right angles"),
        (lambda result: overlay_patterns(result, {}), "one or more other patterns"),
        (lambda result: overlay_patterns(result, {"same": result}, flight="x"), "far-field flight named x"),
        (lambda result: validate("pair750", result), "the result is of the campaign site"),
    ],
)
def test_bad_requests_are_refused(result, call, cause):
    with pytest.raises(UavlabError, match=cause):
        call(result)


def test_the_command_takes_each_kind_of_file_on_either_side(site, result, validation, run, tmp_path):
    saved, flown = uavlab.save(result, tmp_path / "r.nc"), uavlab.save(validation.patterns["flown"], tmp_path / "f.nc")
    files = site.parent / "sim_{port}.ffe"
    for pair in ((files, saved), (flown, files), (saved, flown)):
        status, output, _ = run("compare", *pair, "--out", tmp_path / "c.csv")
        assert not status
        assert output.startswith("site (simulated) at 299.792458 MHz")
        assert pd.read_csv(tmp_path / "c.csv").groupby("port")["error_db"].max().lt(-43).tolist() == [True, True]
    renamed = shutil.copy(site.parent / "sim_e2.ffe", tmp_path / "model.ffe")
    status, output, messages = run("compare", renamed, saved, "--port", "e2", "--origin", *PLACES["e2"])
    assert (status, messages) == (0, "")
    assert float(output.split()[-1]) < -51
    assert "it has no port e3" in run("compare", renamed, saved, "--port", "e3")[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
def test_flown_cuts_match_their_nec_patterns_and_show_the_low_cluster(shared, run, tmp_path):
    folder = shared / "campaigns/clusters24"
    flown = uavlab.save(uavlab.element_patterns(folder), tmp_path / "flown.nc")
    assert not run("compare", flown, folder / "simulated/{port}.ffe", "--out", tmp_path / "c.nc")[0]
    compared = uavlab.load(tmp_path / "c.nc")
    assert compared["log_difference_db"].median() < 0.075
    assert "origin is fitted for port c1e0" in compared.attrs["warnings"]


def with_budget(result, *levels_db):
    return result.assign(error_budget_db=(("port", "cause"), [levels_db, np.subtract(levels_db, 10)]))


def test_a_verdict_is_good_only_with_a_small_error_and_nothing_against_it(result, validation):
    assert verdict(result).grade == "good"
    assert verdict(result.assign(prediction_error_db=("port", [-40, -16]))).grade == "caution"
    assert verdict(result.assign(prediction_error_db=("port", [-40, -8]))).grade == "poor"
    assert "no error bars" in verdict(result).text
    sound = with_budget(result, -43, -43)
    assert verdict(sound) == (
        "good",
        "Simulated data: within 87° of zenith, the worst of the 2 ports' patterns has an estimated RMS error of "
        "-40 dB against its peak.",
    )
    assert verdict(sound.assign_attrs(origin="measured")).text.startswith("Within")
    far_off = validation.comparisons["simulated"].assign(rms_error_db=("port", [-30, -12]))
    grade, text = verdict(sound, {"simulated": far_off})
    assert grade == "caution"
    assert "-12 dB from the simulated pattern (a poor match)" in text
    assert verdict(with_budget(result, -12, -30)).grade == "poor"


def test_a_verdict_leads_with_the_gravest_warning(site, tmp_path):
    copy = shutil.copytree(site.parent, tmp_path / "copy") / site.name
    copy.write_text(copy.read_text().replace('name = "scan"', 'name = "scan"\nconjugate = true'))
    with pytest.warns(UavlabWarning):
        wrong = uavlab.transform(copy, flights="scan", step_deg=45)
    edge = Finding("edge_level", "note", "The level at the scan's edge reaches -8.0 dB of the peak")
    grade, text = verdict(with_findings(wrong, [edge, *about(wrong).findings]))
    assert grade == "poor"
    assert text.startswith("Simulated data, not to be relied on: ")
    assert "scan's edge" not in text
    assert str(tmp_path) not in text
