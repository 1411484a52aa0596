"""NSI's near-field listings, simulated from dipoles, as a flight's samples and as the start of a campaign."""

import re
import tomllib

import closed_form as exact
import format_samples as sample
import numpy as np
import pattern_samples
import pytest
from conftest import assert_survives_damage
from test_formats import assert_is_limited

import uavlab

SMALL = (5, 4)
SWITCHED = """Beam  AUT switch  Y axis  X axis  Frequency  Z axis  Pol axis
1  Dual-pol  Y axis  X axis  {}  0.0800000  m  -89.9999993  deg
3  Dual-pol  Y axis  X axis  {}  0.3300000  m  -89.9999993  deg"""


def campaign(folder, text, channels=("aut",), **keys):
    (folder / "scan.txt").write_text(text)
    return exact.write_campaign(
        folder,
        antenna={"ground": "none"},
        probe=[{"name": "x", "kind": "hertzian", "axis": [1, 0, 0]}],
        flight=[{"name": "f", "samples": "scan.txt", "heading_deg": 90, "channels": list(channels)} | keys],
    )


def assert_holds(samples, components):
    points = samples["position_m"].values
    assert (points.min(0), points.max(0)) == (
        pytest.approx([-0.9, -0.675, 2.5], abs=2e-5),
        pytest.approx([0.9, 0.675, 2.5], abs=2e-5),
    )
    assert exact.error_db(samples["value"].values, pattern_samples.HORN.fields(points)[0][:, components]) < -85


def drafted(folder):
    return uavlab.draft_campaign(folder), tomllib.loads((folder / "campaign.toml").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*scan's edge")
@pytest.mark.parametrize("files", [[(1, 2)], [(1,), (2,)]], ids=["one listing", "a listing for each probe"])
def test_a_draft_gives_the_antennas_far_field(tmp_path, files):
    for index, tables in enumerate(files):
        (tmp_path / f"horn{index}.txt").write_text(pattern_samples.nsi_scan(tables))
    assert uavlab.draft_campaign(tmp_path) == []
    theta, phi = (each.ravel() for each in np.meshgrid(np.arange(0, 41.0, 5), np.arange(0, 360.0, 30)))
    got = uavlab.far_field(uavlab.transform(tmp_path), theta, phi)
    fields = np.stack([got["e_theta"].values[0], got["e_phi"].values[0]], -1)
    assert exact.error_db(fields, pattern_samples.HORN.far_field(theta, phi)) < -110


@pytest.mark.parametrize("unit", [("meters", "m", 1.0), ("inches", "in", 0.0254), ("centimeters", "cm", 0.01)])
def test_lengths_are_in_the_stated_unit(tmp_path, unit):
    assert_holds(uavlab.read_samples(campaign(tmp_path, pattern_samples.nsi_scan([1], unit, SMALL))), [0])


@pytest.mark.parametrize(
    ("channels", "components"), [(["a", "b"], [0, 1]), (["pol2", "pol1"], [1, 0]), (["pol2"], [1])]
)
def test_channels_go_by_name_or_else_by_order(tmp_path, channels, components):
    assert_holds(uavlab.read_samples(campaign(tmp_path, pattern_samples.nsi_scan(points=SMALL), channels)), components)


@pytest.mark.parametrize(("old", "new"), [(r"(?<=\d)\.(?=\d)", ","), (r"(?<=\d) +(?=[-\d])", ","), (r"  +", "\t")])
def test_decimal_commas_and_other_delimiters(tmp_path, old, new):
    assert_holds(
        uavlab.read_samples(campaign(tmp_path, re.sub(old, new, pattern_samples.nsi_scan([1], points=SMALL)))), [0]
    )


def test_an_unstated_distance_is_asked_for(tmp_path):
    text = pattern_samples.nsi_scan([1], points=SMALL).replace("spacing: 2.500", "spacing: 0.000")
    with pytest.raises(uavlab.UavlabError, match=r"scan\.txt: .*no Probe-to-AUT spacing"):
        uavlab.read_samples(campaign(tmp_path, text))
    assert_holds(uavlab.read_samples(campaign(tmp_path, text, columns={"z_m": "2.5"})), [0])
    (tmp_path / "campaign.toml").unlink()
    assert uavlab.draft_campaign(tmp_path) == ["the probe's distance from the antenna in flight scan"]


def test_with_a_switch_on_the_antenna_the_tables_are_ports_and_the_probe_is_asked_for(tmp_path):
    (tmp_path / "a.txt").write_text(pattern_samples.nsi_scan([2], points=SMALL, beams=SWITCHED))
    needs, content = drafted(tmp_path)
    assert content["frequency_hz"] == pytest.approx(exact.FREQUENCY, rel=1e-6)
    assert content["flight"][0]["channels"] == [{"name": "pol2", "port": "pol2", "probe": "probe_-90"}]
    assert ("axis" in content["probe"][0], needs[0].startswith("the axis of probe_-90")) == (False, True)


def test_listings_against_their_own_peaks_do_not_combine(tmp_path):
    for number in (1, 2):
        (tmp_path / f"{number}.txt").write_text(
            pattern_samples.nsi_scan([number], points=SMALL).replace("None", "Peak")
        )
    assert "Normalization: None" in uavlab.draft_campaign(tmp_path)[0]


@pytest.mark.parametrize(
    ("old", "new", "keys", "cause"),
    [
        ("0.2997925", "0.31", {}, "at 310 MHz, but the campaign says 299.792"),
        ("Dual-pol", "Dual-pol\n2  0.31  GHz", {}, "beams at 2 frequencies"),
        ("X (meters)  Y (meters)", "Theta (deg)  Phi (deg)", {}, "only planar ones"),
        ("meters", "lambda", {}, r"unit of X \(lambda\)"),
        ("#pts = 5", "#pts = 6", {}, "promises 24 rows and holds 20"),
        ("Pol-1", "Pol-2", {"channels": ["pol1"]}, "holds pol2, but the flight lists pol1"),
        ("", "", {"channels": ["a", "b"]}, "holds pol1, but the flight lists a, b"),
        ("", "", {"columns": {"x_m": "Y"}}, "may only give z_m"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, old, new, keys, cause):
    with pytest.raises(uavlab.UavlabError, match=rf"scan\.txt: .*{cause}"):
        uavlab.read_samples(campaign(tmp_path, pattern_samples.nsi_scan([1], points=SMALL).replace(old, new), **keys))


def test_a_listing_is_described_and_limited_and_survives_damage(tmp_path, monkeypatch):
    whole, path = pattern_samples.nsi_scan(points=SMALL), tmp_path / "scan.txt"
    loaded = uavlab.load_campaign(campaign(tmp_path, whole, ["a", "b"]))
    facts = uavlab.inspect(path)
    assert (facts["extent"], facts["plane"][:9]) == ("x -0.9 to 0.9, y -0.675 to 0.675 m", "z = 2.5 m")
    assert ("decibels" in facts["units"], "right-handed" in facts["frame"]) == (True, True)
    for read in (uavlab.inspect, lambda _: uavlab.read_samples(loaded)):
        assert_survives_damage(path, whole.encode(), read, 30)
    for length in np.random.default_rng(0).integers(1, len(whole) - 1, 40).tolist() + list(range(-16, -1)):
        path.write_text(whole[:length])
        with pytest.raises(uavlab.UavlabError, match=r"scan\.txt"):
            uavlab.read_samples(loaded)
    path.write_text(whole)
    assert_is_limited(path, monkeypatch)


def test_a_near_field_is_no_pattern_and_no_recording(tmp_path):
    (tmp_path / "near.txt").write_text(pattern_samples.nsi_scan(points=SMALL))
    with pytest.raises(uavlab.UavlabError, match=r"near\.txt: .*of a near field.*uavlab init"):
        uavlab.read_pattern(tmp_path / "near.txt")
    with pytest.raises(uavlab.UavlabError, match=r"near\.txt: .*Name it as samples"):
        uavlab.read_samples(sample.campaign(tmp_path, rf="near.txt"))


@pytest.mark.parametrize("write", [pattern_samples.nsi, pattern_samples.feko])
def test_a_far_field_is_no_scan(tmp_path, write):
    with pytest.raises(uavlab.UavlabError, match=r"scan\.txt: .*far-field pattern.*read_pattern"):
        uavlab.read_samples(campaign(tmp_path, write()))
    (tmp_path / "campaign.toml").unlink()
    assert "A far-field pattern alone needs no campaign" in uavlab.draft_campaign(tmp_path)[-1]
    with pytest.raises(uavlab.UavlabError, match="name the folder"):
        uavlab.draft_campaign(tmp_path / "scan.txt")
