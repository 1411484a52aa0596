import re
import subprocess
import sys

import closed_form as exact
import pytest
from closed_form import write_campaign
from conftest import ROOT

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.campaign import probes


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "format is 2"),
        ("format = 1", "", "format: missing"),
        ("format = 1", "format = = 1", "not valid TOML"),
        ("frequency_hz = 175000000.0", "", "frequency_hz: missing"),
        ("frequency_hz = 175000000.0", "frequency_hz = 175", "frequency_hz"),
        ("frequency_hz = 175000000.0", "frequency_hz = nan", "frequency_hz"),
        ("lever_arm_m", "lever_arm", "unknown key lever_arm; did you mean lever_arm_m"),
        ('ground = "pec"', "", "antenna.ground: missing"),
        ('ground = "pec"', 'ground = "soil"', "antenna.ground"),
        ('shape = "cylinder"', 'shape = "ball"', "antenna.enclosure"),
        ("radius_m = ", "radius_m = -", "radius_m"),
        ('port = "ref_x"', 'port = "ref_z"', "reference ref_z is not the port of any"),
        ('"e02"', '"e01"', "channel e01 is listed twice"),
        ('"e02"', '{ name = "e02", port = "e02", probe = "horn" }', "must name one of the probes: dipole"),
        ('"e02"', '{ name = "e02", port = "e01" }', "port e01 with probe dipole is listed twice"),
        ('name = "raster_x"', 'name = "raster_y"', "flight raster_y is listed twice"),
        ('rf = "raster_x', 'samples = "raster_x', "needs either pose and rf, or samples"),
    ],
)
def test_a_bad_campaign_file_names_the_key(editable, old, new, cause):
    path = editable / "campaign.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UavlabError, match=rf"campaign\.toml: .*{re.escape(cause)}"):
        uavlab.load_campaign(editable)


def test_a_frequency_and_an_enclosure_make_a_campaign(tmp_path):
    path = write_campaign(tmp_path, antenna={"enclosure": {"shape": "box", "centre_m": [0, 0, 1], "size_m": [1, 2, 2]}})
    assert uavlab.load_campaign(path).antenna.enclosure.area_m2() == 16
    with pytest.raises(UavlabError, match=r"no \[\[flight\]\]"):
        uavlab.transform(path)


def test_flights_at_several_frequencies_make_a_band(editable):
    path = editable / "campaign.toml"
    path.write_text(path.read_text().replace('name = "raster_x"', 'name = "raster_x"\nfrequency_hz = 175.5e6'))
    assert uavlab.read_samples(path)["frequency_hz"].values.tolist() == [175e6, 175.5e6]
    assert uavlab.read_samples(path, "raster_x").attrs["frequency_hz"] == 175.5e6


def test_every_reference_campaign_loads(shared):
    origins = {path.parent.name: uavlab.load_campaign(path).is_simulated for path in shared.glob("campaigns/*/*.toml")}
    assert origins["station16"]
    assert not origins["lens-horn"]


def test_users_add_their_own_catalog_folders(small, tmp_path, monkeypatch):
    monkeypatch.setenv("UAVLAB_CONFIG", str(tmp_path / "config"))
    with pytest.raises(UavlabError, match="small: the campaign does not exist"):
        uavlab.load_campaign("small")
    uavlab.add_catalog_folder(small.parent)
    assert uavlab.load_campaign("small").path == small / "campaign.toml"

    (tmp_path / "linked.toml").write_text(f"format = 1\ncampaign = '{small}'")
    (tmp_path / "broken.toml").write_text("format = 1")
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    with pytest.warns(UavlabWarning, match=r"broken\.toml.*left out"):
        names = {entry.name for entry in uavlab.list_catalog() if entry.simulated}
    assert {"array16", "small", "linked"} <= names


def test_a_simulated_entry_is_made_once_for_each_recipe(tmp_path, monkeypatch):
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    manifest = "format = 1\n[simulation]\narray.elements = 1\nscan.size_m = 4\n"
    (tmp_path / "mine.toml").write_text(manifest)
    first = uavlab.load_campaign("mine").path
    made = first.stat().st_mtime_ns
    assert uavlab.load_campaign("mine").path.stat().st_mtime_ns == made
    (tmp_path / "mine.toml").write_text(manifest + "seed = 5")
    assert uavlab.load_campaign("mine").path != first


def test_every_key_is_described_in_the_code_and_in_the_manual():
    schema = uavlab.Campaign.model_json_schema()
    manual = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md"))
    for table in (schema, *schema["$defs"].values()):
        for key, described in table["properties"].items():
            assert described.get("description") or "$ref" in described, f"{table['title']}.{key}"
            assert re.search(rf"[`\[, {{]{key}[`\], ]", manual), key


def test_a_campaign_shows_itself_in_a_few_lines(small):
    campaign = uavlab.load_campaign(small).model_copy(update={"name": "<b>"})
    assert len(repr(campaign).splitlines()) == 8
    assert "e01, e02, e03, ref_x, ref_y" in str(campaign)
    assert "&lt;b&gt;</b> (origin: simulated)" in campaign._repr_html_()


@pytest.mark.slow
def test_a_campaign_loads_by_its_path_without_the_simulator(small):
    code = f"import sys, uavlab; uavlab.load_campaign({str(small)!r}); sys.exit('uavlab.simulation' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_pattern_probe_is_fitted_once_until_its_file_changes(tmp_path, monkeypatch):
    fits, fit = [], probes.dipoles_for_pattern
    monkeypatch.setattr(probes, "dipoles_for_pattern", lambda *given: fits.append(given) or fit(*given))
    path = exact.write_campaign(tmp_path, probe=[{"name": "p", "kind": "pattern", "pattern": "p.ffe"}])
    for expected, moment in enumerate(([1, 0.123, 0], [0.321, 1, 0]), 1):
        exact.write_ffe(tmp_path / "p.ffe", exact.Antenna(([0, 0, 0], moment)))
        for _ in range(2):
            uavlab.load_campaign(path).probe_dipoles("p", exact.FREQUENCY)
        assert len(fits) == expected


def test_the_catalog_works_without_a_writable_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "tiny.toml").write_text("format = 1\n[simulation]\narray = { elements = 1 }\nscan = { size_m = 3 }")
    monkeypatch.delenv("UAVLAB_CACHE")
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: tmp_path / "file" / name)
    assert uavlab.load_campaign("tiny").path.is_file()
