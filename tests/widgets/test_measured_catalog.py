"""The catalog's measured entries: their manifests, and their download from a stand-in on loopback."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from measured_mirror import PLANES, manifest_of, mirrored

import uavlab
from uavlab.catalog import load_catalogued

X_M, Y_M = (each.ravel() for each in np.meshgrid([-0.01, 0, 0.01], [0, 0.0125]))
PLANE = pd.DataFrame({"x_m": X_M, "y_m": Y_M, "co_re": 1 + X_M, "co_im": Y_M})


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    with mirrored(tmp_path, dict.fromkeys(PLANES, PLANE), b"not ECHO's file") as environment:
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        yield tmp_path / "server"


@pytest.mark.parametrize(("name", "owner"), [("lens-horn", "afnboss/nf-color-maps"), ("echo-tile", "dannyjacobs/ECHO")])
def test_an_entry_is_pinned_credited_and_listed_without_a_download(name, owner):
    (entry,) = [each for each in uavlab.list_catalog() if each.name == name]
    assert re.search(rf"/{owner}/[0-9a-f]{{40}}\b", manifest_of(name)["remote"]["url"])
    assert owner in entry.description
    assert not entry.simulated
    assert ("transform" in entry.jobs) == (name == "lens-horn")
    with pytest.raises(uavlab.UavlabError, match=f"catalog --fetch {name}"):
        load_catalogued(name)


def test_the_horn_is_downloaded_and_its_columns_are_taken(mirror):
    samples = uavlab.read_samples("lens-horn", "plane10")
    assert samples["value"].values[:, 0] == pytest.approx(1 + X_M + 1j * Y_M)
    assert samples["position_m"].values == pytest.approx(np.column_stack([X_M, Y_M, np.full(6, 0.2)]), abs=1e-5)
    assert samples.attrs["origin"] == "measured"


def test_a_damaged_cache_is_mended(mirror):
    folder = uavlab.load_campaign("lens-horn").path.parent
    whole = {path: path.read_bytes() for path in (folder / "plane00.csv", folder / "LICENSE")}
    for path, text in zip(whole, ("damaged", ""), strict=True):
        path.write_text(text)
    with pytest.raises(uavlab.UavlabError, match="catalog --fetch lens-horn"):
        load_catalogued("lens-horn")  # as the apps do, which never download
    uavlab.load_campaign("lens-horn")
    assert whole == {path: path.read_bytes() for path in whole}


def test_a_file_that_cannot_be_had_can_be_put_in_place_by_hand(mirror):
    licence = (mirror / "LICENSE").rename(mirror.parent / "LICENSE")
    with pytest.raises(uavlab.UavlabError, match="the download failed") as failure:
        uavlab.load_campaign("lens-horn")
    licence.rename(Path(str(failure.value).partition("save it as ")[2]))
    assert len(uavlab.load_campaign("lens-horn").flights) == 4


def test_another_file_than_the_pinned_one_is_refused(mirror):
    with pytest.raises(uavlab.UavlabError, match="does not match its checksum"):
        uavlab.load_campaign("echo-tile")
