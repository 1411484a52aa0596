"""From a folder of files to a checked campaign: `init`, `check` and remote catalog entries."""

import functools
import hashlib
import http.server
import json
import re
import shutil
import threading
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w
from test_reference_campaigns import score

import uavlab
from uavlab.catalog import load_catalogued

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def shift_clock(folder, seconds):
    for path in folder.glob("*.sigmf-meta"):
        metadata = json.loads(path.read_text())
        for capture in metadata["captures"]:
            capture["core:datetime"] = (
                pd.Timestamp(capture["core:datetime"]) + pd.Timedelta(seconds=seconds)
            ).isoformat()
        path.write_text(json.dumps(metadata))


def conjugate(folder):
    for path in folder.glob("*.sigmf-data"):
        np.fromfile(path, "<c8").conj().tofile(path)


def apply(folder, checked):
    campaign = tomllib.loads((folder / "campaign.toml").read_text())
    for flight in campaign["flight"]:
        found = checked.sel(flight=flight["name"])
        flight |= {key: found[key].item() for key in ("clock_offset_s", "conjugate", "height_offset_m")}
    (folder / "campaign.toml").write_text(tomli_w.dumps(campaign))


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.4, 18.0])
def test_station16_with_its_clock_shifted(shared, tmp_path, seconds):
    folder = shutil.copytree(shared / "campaigns/station16", tmp_path / "copy", copy_function=shutil.copyfile)
    shift_clock(folder, seconds)
    checked = uavlab.check(folder)
    assert checked["clock_offset_s"].values == pytest.approx(-seconds, abs=0.02)
    assert checked.attrs["warnings"].count("Set clock_offset_s") == 2
    apply(folder, checked)
    assert score(shared, "station16", tmp_path, folder, self_calibration=False)[1]["rms_db"] <= -28


@pytest.mark.slow
@pytest.mark.parametrize("name", ["station16", "tethered", "phaseless", "hemisphere", "lens-horn", "reflector"])
def test_a_sound_campaign_raises_no_alarm(shared, name):
    assert not uavlab.check(shared / "campaigns" / name).attrs["warnings"]


@pytest.mark.slow
def test_of_faulty_cuts_only_the_true_faults_are_named(shared):
    found = uavlab.findings(uavlab.check(shared / "campaigns/clusters24"))
    planted = {("saturation", "c1e5"), ("ports_swapped", "c0e1"), ("spikes", "")}
    assert set(zip(found["code"], found["port"], strict=True)) == planted


@pytest.mark.slow
def test_three_mistakes_at_once_are_found_and_mended(small_result, editable):
    shift_clock(editable, -3.3)
    conjugate(editable)
    path = editable / "campaign.toml"
    path.write_text(path.read_text().replace("height_m = 65.0", "height_m = 53.0"))
    checked = uavlab.check(editable)
    assert checked["clock_offset_s"].values == pytest.approx(3.3, abs=0.03)
    assert checked["conjugate"].all()
    assert checked["height_offset_m"].values == pytest.approx(-12, abs=1)
    assert all(
        text in checked.attrs["warnings"]
        for text in ("Set conjugate = true", "height datum is suspect", "behind the log's")
    )
    apply(editable, checked.assign(height_offset_m=0 * checked["height_offset_m"] - 12))
    assert not uavlab.check(editable).attrs["warnings"]
    assert uavlab.transform(editable)["residual_db"].values == pytest.approx(
        small_result["residual_db"].values, abs=1.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "advice"),
    [(conjugate, "Set conjugate = true"), (functools.partial(shift_clock, seconds=0.4), "Set clock_offset_s = -0.")],
)
def test_a_poor_transform_says_why(editable, spoil, advice):
    spoil(editable)
    assert advice in uavlab.transform(editable, step_deg=30).attrs["warnings"]


@pytest.mark.slow
def test_clock_offsets_with_power_alone_and_on_cuts(cuts, tmp_path):
    folder = shutil.copytree(uavlab.load_campaign("dish-phaseless").path.parent, tmp_path / "dish")
    table = pd.read_csv(folder / "planes.rf.csv")
    table.assign(time_s=table["time_s"] + 1.25).to_csv(folder / "planes.rf.csv", index=False)
    assert uavlab.check(folder)["clock_offset_s"].item() == pytest.approx(-1.25, abs=0.02)
    shift_clock(folder := shutil.copytree(cuts, tmp_path / "cuts"), 18)
    checked = uavlab.check(folder)
    assert checked["clock_offset_s"].values == pytest.approx(-18, abs=1)
    assert "GPS time" in checked.attrs["warnings"]


def test_a_draft_pairs_the_files_and_lists_what_it_needs(small, editable):
    (editable / "campaign.toml").unlink()
    (editable / "raster_x.pose.csv").rename(editable / 'log "2"\n.csv')
    (editable / "broken.ulg").write_bytes(b"ULog")
    needs, text = uavlab.draft_campaign(editable), (editable / "campaign.toml").read_text()
    draft = tomllib.loads(text)
    assert {flight["rf"]: flight["pose"] for flight in draft["flight"]} == {
        "raster_x.sigmf-meta": 'log "2"\n.csv',
        "raster_y.sigmf-meta": "raster_y.pose.csv",
    }
    assert (draft["frequency_hz"], draft["antenna"]["layout"]) == (175e6, "layout.csv")
    assert [
        word
        for word in ("[site]", "ground", "enclosure", "probe's kind", "ports' names")
        if word not in " ".join(needs)
    ] == []
    assert "Not read: broken.ulg" in text
    with pytest.raises(uavlab.UavlabError, match="not overwritten"):
        uavlab.draft_campaign(editable)

    # Every example in the comments is valid, so taking out the comment signs gives a campaign that loads.
    filled = (
        re.sub(r"^# (?=\w+ = |\[\[)", "", text, flags=re.M)
        .replace('"ch3"', '"ref_x"')
        .replace("height_m = 0.0", "height_m = 65.0")
    )
    (editable / "campaign.toml").write_text(filled)
    assert uavlab.read_samples(editable)["value"].shape == uavlab.read_samples(small)["value"].shape


def test_a_draft_from_a_tpm_an_autopilot_and_a_station(shared, tmp_path):
    for name in (
        "aavs_hdf5/synthetic_from_real_writer/channel_cont*",
        "ardupilot_bin/test.BIN",
        "layouts_ska_low/aavs3/*",
    ):
        for path in (shared / "formats").glob(name):
            shutil.copyfile(path, tmp_path / path.name)
    needs, draft = uavlab.draft_campaign(tmp_path), tomllib.loads((tmp_path / "campaign.toml").read_text())
    assert list(draft["site"].values()) == pytest.approx([-26.704078296, 116.670233065, 359.495], abs=1e-6)
    (flight,) = draft["flight"]
    assert (flight["rf"], len(flight["channels"]), draft["frequency_hz"]) == (
        "channel_cont_*_20231114_80000_*.hdf5",
        32,
        159.375e6,
    )
    assert [word for word in ("amsl_m", "no log overlaps") if word not in " ".join(needs)] == []


@pytest.fixture
def remote(editable, tmp_path, monkeypatch):
    """A catalog whose one entry lies on a server of this test's own. Yields the requests that the server gets."""
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=editable)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        files = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in editable.iterdir()}
        manifest = {"format": 1, "remote": {"url": f"http://127.0.0.1:{server.server_port}", "files": files}}
        (tmp_path / "far.toml").write_text(tomli_w.dumps(manifest))
        for name, value in {
            "UAVLAB_CATALOG": tmp_path,
            "UAVLAB_CACHE": tmp_path / ".cache",
            "no_proxy": "127.0.0.1",
        }.items():
            monkeypatch.setenv(name, str(value))
        yield requests
        server.shutdown()


def test_a_remote_campaign_is_downloaded_once_and_only_when_asked(remote, small):
    assert "far" in [entry.name for entry in uavlab.list_catalog()]
    with pytest.raises(uavlab.UavlabError, match="catalog --fetch far"):
        load_catalogued("far")
    assert not remote
    assert uavlab.read_samples("far")["value"].equals(uavlab.read_samples(small)["value"])
    remote.clear()
    assert load_catalogued("far").title == "small"
    assert not remote


def test_a_wrong_download_is_not_kept(remote, editable, tmp_path):
    (editable / "layout.csv").write_text("changed")
    with pytest.raises(uavlab.UavlabError, match=r"layout\.csv: the download does not match its checksum"):
        uavlab.load_campaign("far")
    assert not list(tmp_path.glob(".cache/*/layout.csv"))
    manifest = tmp_path / "far.toml"
    manifest.write_text(manifest.read_text().replace('"layout.csv"', '"../layout.csv"'))
    with pytest.raises(uavlab.UavlabError, match="outside the campaign's folder"):
        uavlab.load_campaign("far")
