"""A full disk, an interruption, a damaged cache and a limit on memory."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import format_samples as sample
import numpy as np
import pytest
import xarray as xr

import uavlab
from uavlab import memory
from uavlab.formats import writing
from uavlab.formats.writing import atomic_write

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def limited(kind, size):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def patterns(volts):
    coordinates = {"port": ["a", "b", "c"], "theta_deg": np.arange(0, 181.0, 10), "phi_deg": np.arange(0, 360.0, 10)}
    field = list(coordinates), np.full((3, 19, 36), volts * (1 + 1j))
    return xr.Dataset({"e_theta": field, "e_phi": field}, coordinates, {"frequency_hz": 1e8})


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)


FULL_DISK = """
import resource, sys, numpy as np, xarray as xr, uavlab
save, result = uavlab.save, xr.Dataset({"a": ("x", np.ones(9000, complex)), "b": ("x", np.full(9000, "name"))})
for size in np.linspace(0, save(result, sys.argv[1]).stat().st_size - 1, 12).astype(int):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        save(result.assign(a=2 * result.a), sys.argv[1])
    except uavlab.UavlabError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_full_disk_ends_a_netcdf_write_with_a_message(tmp_path):
    ended = python(FULL_DISK, tmp_path / "r.nc")
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.count("r.nc: the file cannot be written (File too large)") == 12
    assert list(contents(tmp_path)) == ["r.nc"]
    assert np.all(uavlab.load(tmp_path / "r.nc")["a"] == 1)


def test_a_log_is_read_on_a_full_disk(tmp_path):
    path = tmp_path / sample.ulog(tmp_path)["pose"]
    with limited(resource.RLIMIT_FSIZE, 0):
        facts = uavlab.inspect(path)
    assert facts["fixes"] == "65 fixed"


@pytest.mark.parametrize("step", ["writing", "renaming"])
def test_a_set_of_files_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch, step):
    uavlab.save(patterns(1).sel(port=["a", "c"]), tmp_path / "{port}.ffe")
    before, calls = contents(tmp_path), iter(range(9))
    owner, name = (os, "fsync") if step == "writing" else (Path, "replace")
    works = getattr(owner, name)

    def fails_the_third_time(*arguments):
        if next(calls) == 2:
            raise OSError(28, "No space left on device")
        return works(*arguments)

    monkeypatch.setattr(owner, name, fails_the_third_time)
    with pytest.raises(uavlab.UavlabError, match=r"c\.ffe: the file cannot be written \(No space"):
        uavlab.save(patterns(2), tmp_path / "{port}.ffe")
    assert contents(tmp_path) == before
    uavlab.save(patterns(2), tmp_path / "{port}.ffe")
    assert sorted(contents(tmp_path)) == ["a.ffe", "b.ffe", "c.ffe"]
    assert contents(tmp_path)["a.ffe"] != before["a.ffe"]


def test_ctrl_c_in_a_destructor_is_not_lost(tmp_path):
    class Interrupted:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def write():
        with atomic_write(tmp_path / "a.txt") as scratch:
            Interrupted()
            scratch.write_text("new")

    (tmp_path / "a.txt").write_text("old")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    try:
        with pytest.raises(KeyboardInterrupt):
            write()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a.txt": b"old"}


STOPPED = """
import pathlib, signal, sys
from uavlab.formats.writing import atomic_write
with atomic_write(pathlib.Path(sys.argv[1])) as scratch:
    scratch.write_text("half")
    signal.raise_signal(int(sys.argv[2]))
"""


@pytest.mark.parametrize(("number", "left"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)])
def test_what_a_killed_write_leaves_goes_with_the_next(tmp_path, number, left):
    assert python(STOPPED, tmp_path / "a.csv", int(number)).returncode == -number
    assert len(contents(tmp_path)) == left
    (tmp_path / ".my.partial.csv").write_text("the user's")
    with writing.scratch_folder_beside(tmp_path / "c") as in_use, atomic_write(tmp_path / "b.csv") as scratch:
        scratch.write_text("whole")
        assert set(contents(tmp_path)) == {".my.partial.csv", in_use.name, scratch.name}


def test_another_machines_scratch_file_goes_only_when_it_is_old(tmp_path, monkeypatch):
    (foreign := tmp_path / ".0123abcd-999999999-0123456789ab.partial.nc").touch()
    uavlab.save(patterns(1), tmp_path / "a.nc")
    assert foreign.exists()
    monkeypatch.setattr(writing, "_ABANDONED_S", -1.0)
    uavlab.save(patterns(1), tmp_path / "a.nc")
    assert not foreign.exists()


RECIPE = "format = 1\n[simulation]\narray = { elements = 1 }\nscan = { size_m = 3, height_m = 10, rf_rate_hz = 2 }\n"


@pytest.mark.slow
def test_a_damaged_cache_is_made_again(tmp_path, monkeypatch, caplog):
    (tmp_path / "tiny.toml").write_text(RECIPE)
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    monkeypatch.setenv("UAVLAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(uavlab.catalog.log, "propagate", True)
    folder = uavlab.load_campaign("tiny").path.parent
    (folder / "notes.txt").write_text("the user's")
    sound, data = contents(folder), next(folder.glob("*.sigmf-data"))
    for damage in (
        lambda: data.write_bytes(sound[data.name][::-1]),
        data.unlink,
        lambda: (folder / "campaign.toml").write_text(""),
        lambda: (folder / "checksums.json").write_text("{}"),
    ):
        caplog.clear()
        damage()
        uavlab.load_campaign("tiny")
        assert contents(folder) == sound
        assert "tiny is simulated again" in caplog.text
    monkeypatch.delattr("uavlab.simulation.campaign.write_campaign_file")  # a sound cache is left alone
    assert uavlab.load_campaign("tiny").path.parent == folder


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_is_met_with_a_refusal(kind):
    process = memory.psutil.Process()
    held = getattr(process.memory_info(), "vms" if kind == "RLIMIT_AS" else "data")
    with limited(getattr(resource, kind), held + 2**27 * len(process.cpu_affinity()) + 10**8):
        left = memory.available_bytes()
        assert 0.9e8 < left < 1.1e8 + 2**24 * len(process.cpu_affinity())
        np.empty(int(left), np.uint8)
        with pytest.raises(uavlab.UavlabError, match="GB are available within the ulimit"):
            memory.require_memory(2 * left, "the job", "")


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/pod/kernel", "pod", ("memory.max", "memory.current", "inactive_file")),
        ("4:memory:/docker/1f", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
    ],
)
def test_a_containers_limit_counts_its_other_processes(tmp_path, monkeypatch, line, folder, names):
    (tmp_path / "pod/kernel").mkdir(parents=True)
    (tmp_path / "pod/kernel/memory.max").write_text("max\n")
    (group := tmp_path / folder).mkdir(exist_ok=True)
    (group / names[0]).write_text("2000000000\n")
    (group / names[1]).write_text("1950000000\n")
    (group / "memory.stat").write_text(f"anon 1920000000\n{names[2]} 30000000\n")
    (tmp_path / "own").write_text(f"1:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 8e7
