import re

import pytest
from closed_form import write_campaign

import uavlab
from uavlab import UavlabError, UavlabWarning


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


def test_flights_at_several_frequencies_must_be_chosen(editable):
    path = editable / "campaign.toml"
    path.write_text(path.read_text().replace('name = "raster_x"', 'name = "raster_x"\nfrequency_hz = 175.5e6'))
    with pytest.raises(UavlabError, match=r"raster_y at 175 MHz; raster_x at 175\.5 MHz"):
        uavlab.read_samples(path)
    assert uavlab.read_samples(path, "raster_x").attrs["frequency_hz"] == 175.5e6


def test_every_reference_campaign_loads(shared):
    origins = {path.parent.name: uavlab.load_campaign(path).is_simulated for path in shared.glob("campaigns/*/*.toml")}
    measured = {"lens-horn", "lens-horn-k", "reflector", "satimo-patch"}
    assert {name for name, simulated in origins.items() if not simulated} == measured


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
