import functools
import gc
import inspect
import logging
import os
import shutil
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from dask.base import tokenize
from hypothesis import HealthCheck, settings

import uavlab
from uavlab.cli import main
from uavlab.jobs.self_calibration import corrected_samples

settings.register_profile(
    "quick", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
SMALL = {
    "seed": 3,
    "array": {"elements": 3, "diameter_m": 3.5},
    "reference": {"position_m": [6, 0, 0]},
    "scan": {"size_m": 14, "height_m": 7, "line_spacing_m": 1, "rf_rate_hz": 12},
}


CUTS = {
    "seed": 7,
    "frequency_hz": 320e6,
    "reference": {"port": "c0e01"},
    "scan": {"cuts": ["x", "y"], "size_m": 240, "height_m": 120, "rf_rate_hz": 5},
    "array": {
        "elements": 5,
        "diameter_m": 3.4,
        "min_spacing_m": 1,
        "patterns": True,
        "clusters": [
            {"centre_m": [11, -8, 0]},
            {"centre_m": [-13, -6, 0], "offset_m": [0.1, -0.2, -0.62]},
            {"centre_m": [0, 13, 0]},
        ],
    },
}


def require_tool(name, *others):
    """A program's path. CI installs the tools, so there a missing one is a failure and not a skip."""
    if found := next(filter(None, map(shutil.which, [name, *others])), None):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def assert_survives_damage(path, whole, read, trials):
    """Cut and scramble a file in seeded ways. Reading must end in a result, or in an error that names a file."""
    rng = np.random.default_rng(int(os.environ.get("DAMAGE_SEED", 0)))
    for trial in range(int(os.environ.get("DAMAGE_TRIALS", trials))):
        data = bytearray(whole[: rng.integers(1, len(whole))] if trial % 3 == 2 else whole)
        for _ in range(rng.integers(1, 6) * (trial % 3 < 2)):
            at = int(len(data) * rng.random() ** 3)  # mostly in the header
            data[at : at + 2] = rng.bytes(2) if trial % 2 else rng.choice(list(b"09-e.\n ,"), 2).astype("u1").tobytes()
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore", category=uavlab.UavlabWarning):
                read(path)
        except uavlab.UavlabError as error:
            message = str(error)
        else:
            continue
        assert str(path.parent) in message


def pytest_collection_modifyitems(items):
    """Files of slow tests come first. Parallel workers then end together, on the short ones."""
    slow = defaultdict(list)
    for item in items:
        slow[item.path].append(bool(item.get_closest_marker("slow")))
    shares = {path: np.mean(marks) for path, marks in slow.items()}
    items.sort(key=lambda item: -shares[item.path])


def pytest_collection_finish():
    """The imported libraries stay for good, so the garbage collector need not search them again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the shared files are present, a test that reads them must run: its skip is a failure."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and "shared" in item.fixturenames and SHARED.is_dir():
        report.outcome = "failed"
        report.longrepr = f"{SHARED} is present, so this test may not skip. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def _own_folders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        base = tmp_path_factory.getbasetemp()  # parallel workers share the simulated campaigns
        patch.setenv("UAVLAB_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"))
        patch.setenv("UAVLAB_CONFIG", str(tmp_path_factory.mktemp("config")))
        patch.delenv("UAVLAB_CATALOG", raising=False)
        patch.delenv("UAVLAB_MEMORY_GB", raising=False)
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference campaigns and sample files (../shared) are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The folder of a simulated three-element campaign. Tests do not change it."""
    return uavlab.simulate(tmp_path_factory.mktemp("catalog") / "small", SMALL).parent


@pytest.fixture(scope="session")
def small_result(small):
    with pytest.warns(uavlab.UavlabWarning, match="scan's edge"):
        return uavlab.transform(small)


@pytest.fixture
def editable(small, tmp_path):
    return Path(shutil.copytree(small, tmp_path / "copy"))


@pytest.fixture(scope="session")
def cuts(small):
    """The folder of simulated far-field cuts over three clusters, in the same catalog folder as `small`."""
    return uavlab.simulate(
        small.parent / "cuts", CUTS | {"faults": [{"port": "c2e03", "kind": "low_gain", "level_db": 15}]}
    ).parent


def _computed_once(job):
    """`job`, but a second call on the same campaign of the catalog, with the same settings, gets a copy."""
    results = {}

    @functools.wraps(job)
    def remembering(*arguments, **keywords):
        bound = inspect.signature(job).bind(*arguments, **keywords)
        bound.apply_defaults()
        settings = {name: value for name, value in bound.arguments.items() if name != "progress"}
        if tone := settings.pop("one", None):
            settings |= {"campaign": tone.campaign, "leads": bool(settings["leads"]), "is_own": tone.given is None}
        path = uavlab.load_campaign(settings.pop("campaign")).path
        if not path.is_relative_to(os.environ["UAVLAB_CACHE"]):  # any other campaign's files may have been edited
            return job(*arguments, **keywords)
        if (key := tokenize(path, settings)) not in results:
            results[key] = job(*arguments, **keywords)
        return results[key].copy(deep=True)

    return remembering


@pytest.fixture(scope="module")
def jobs_run_once():
    """For the examples of the manual and the help, many of which start from the same result."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("transform", "review", "offsets", "check"):
            patch.setattr(uavlab, name, _computed_once(getattr(uavlab, name)))
        patch.setattr("uavlab.jobs.transform.corrected_samples", _computed_once(corrected_samples))
        yield


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a command in this process, and give its exit status, output and messages."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["uavlab", *map(str, arguments)])
        monkeypatch.setattr(logging.getLogger("uavlab"), "handlers", [])
        with warnings.catch_warnings(action="always", category=uavlab.UavlabWarning), pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return invoke
