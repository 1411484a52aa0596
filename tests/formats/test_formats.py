"""One contract for every member of the registries of logs and recordings. A member without a sample here fails."""

import re
import tomllib

import format_samples as sample
import numpy as np
import pytest
from conftest import assert_survives_damage

import uavlab
from uavlab.formats import limits
from uavlab.formats.logs.log import Log, LogFormat, Positions
from uavlab.formats.logs.reading import LOG_FORMATS, log_format
from uavlab.formats.receivers.reading import RECEIVER_FORMATS, receiver_format
from uavlab.geometry.frames import attitude_from_quaternion, euler_from_attitude

LOGS = {
    "PX4 log": sample.ulog,
    "ArduPilot log": sample.dataflash,
    "ArduPilot text log": lambda folder: sample.dataflash(folder, text=True),
    "MAVLink log": sample.tlog,
    "RTKLIB solution": sample.emlid,
    "NMEA log": sample.nmea,
    "Airdata or Litchi log": sample.litchi,
    "ulog2csv export": sample.ulog2csv,
    "ECHO beam file": sample.echo,
}
RECORDINGS = {
    "SigMF": sample.sigmf,
    "SigMF archive": sample.sigmf_archive,
    "SigMF collection": sample.sigmf_collection,
    "TPM channelised": sample.tpm,
    "rtl_power sweeps": sample.rtl_power,
    "ECHO beam file": sample.echo,
}
SLOW = ("PX4 log", "ArduPilot log", "ArduPilot text log", "MAVLink log", "TPM channelised")
"""These are parsed in a process of their own, so they get fewer trials."""


def each_of(registry):
    return pytest.mark.parametrize("member", registry, ids=lambda member: member.name)


def assert_on_track(samples, turning=True):
    assert samples["position_m"].values == pytest.approx(sample.place(sample.HEARD_S), abs=0.015)
    yaws = euler_from_attitude(attitude_from_quaternion(samples["attitude"].values))[:, 2]
    assert yaws == pytest.approx(sample.yaw(sample.HEARD_S) * turning, abs=0.15)


def assert_is_limited(path, monkeypatch):
    monkeypatch.setattr(limits, "LIMITS", dict.fromkeys(limits.LIMITS, 0) | {"bytes of text": 10**9})
    with pytest.raises(uavlab.UavlabError, match=f"{re.escape(str(path.parent))}.*more than the limit"):
        uavlab.inspect(path)


@each_of(LOG_FORMATS)
def test_every_log_format_gives_the_track(member, tmp_path):
    keys = LOGS[member.name](tmp_path)
    assert log_format(tmp_path / (keys["pose"] or keys["samples"])) is member
    assert_on_track(uavlab.read_samples(sample.campaign(tmp_path, **keys)), turning="heading_deg" in keys)


@pytest.mark.slow
@each_of(LOG_FORMATS)
def test_every_log_format_is_described_drafted_and_limited(member, tmp_path, monkeypatch):
    keys = LOGS[member.name](tmp_path)
    path = tmp_path / (keys["pose"] or keys["samples"])
    assert {"units", "frame", "clock", "time", "positions"} <= uavlab.inspect(path).keys()
    if keys["pose"]:
        sample.sigmf(tmp_path)
    needs = " ".join(uavlab.draft_campaign(tmp_path))
    (flight,) = tomllib.loads((tmp_path / "campaign.toml").read_text())["flight"]
    assert flight.get("pose", flight.get("samples")) == path.name
    assert [key for key in {"time_system", "height_datum", "takeoff_z_m"} if (key in keys) != (key in needs)] == []
    assert_survives_damage(path, whole := path.read_bytes(), uavlab.inspect, 3 if member.name in SLOW else 30)
    path.write_bytes(whole)
    assert_is_limited(path, monkeypatch)


@each_of(RECEIVER_FORMATS)
def test_every_receiver_format_gives_the_tone(member, tmp_path):
    keys = RECORDINGS[member.name](tmp_path)
    assert receiver_format(tmp_path / (keys["rf"] or keys["samples"])) is member
    samples = uavlab.read_samples(sample.campaign(tmp_path, **keys))
    levels_db = 20 * np.log10(np.abs(samples["value"].values[:, 0])) - 90 * (member.name == "TPM channelised")
    assert levels_db == pytest.approx(sample.level_db(sample.HEARD_S), abs=0.01)
    assert_on_track(samples, turning=False)


@each_of(RECEIVER_FORMATS)
def test_every_receiver_format_is_described_drafted_and_limited(member, tmp_path, monkeypatch):
    keys = RECORDINGS[member.name](tmp_path)
    path = tmp_path / (keys["rf"] or keys["samples"])
    facts = uavlab.inspect(path)
    assert {"units", "clock"} <= facts.keys()
    assert facts["time"].startswith("2023-09-30T23:59:54")
    sample.nmea(tmp_path)
    uavlab.draft_campaign(tmp_path)
    (flight,) = tomllib.loads((tmp_path / "campaign.toml").read_text())["flight"]
    assert path.match(flight.get("samples") or flight["rf"])
    assert len(flight["channels"]) == len(keys.get("channels", "a"))
    campaign = uavlab.load_campaign(sample.campaign(tmp_path, **keys))
    whole = path.read_bytes()
    assert_survives_damage(path, whole, lambda _: uavlab.read_samples(campaign), 3 if member.name in SLOW else 24)
    path.write_bytes(whole)
    assert_is_limited(path, monkeypatch)


def test_a_new_log_format_is_one_entry(tmp_path, run):
    def read(path, options):
        rows = np.loadtxt(path, skiprows=1)
        return Log(path, "toy log", {"gnss": Positions(rows[:, 0], rows[:, 1:], "local")}, None)

    rows = np.column_stack([sample.START_S + sample.LOG_S, sample.place(sample.LOG_S)])
    np.savetxt(tmp_path / "a.toy", rows, header="TOY", comments="")
    LOG_FORMATS.append(LogFormat("toy log", lambda path, head: head.text.startswith("TOY"), read))
    try:
        assert "toy log" in run("inspect", tmp_path / "a.toy")[1]
        assert_on_track(uavlab.read_samples(sample.campaign(tmp_path, pose="a.toy")), turning=False)
    finally:
        LOG_FORMATS.pop()
