"""`uavlab transform --report` writes one offline page that holds a result's numbers."""

import hashlib
import re

import numpy as np
import pytest
from conftest import require_tool
from playwright.sync_api import sync_playwright
from validation_site import write_site

import uavlab

SECTIONS = ["Patterns", "Corrections", "Error budget", "Comparisons", "Settings", "Checksums"]
PLOTS = """() => Bokeh.documents.flatMap(document => document.roots()).map(plot => [
    plot.title.text, plot.center.flatMap(each => each.items ?? []).concat(
        [...plot.above, ...plot.below, ...plot.right].flatMap(each => each.items ?? [])
    ).map(item => item.label.value)
])"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.mark.slow
def test_the_page_opens_offline_with_the_verdict_and_the_comparisons(site, run, tmp_path):
    saved, report = tmp_path / "r.nc", tmp_path / "new" / "r.html"
    status, output, _ = run(
        "transform", site, "--flights", "scan", "--step-deg", 45, "--out", saved, "--report", report
    )
    assert not status
    assert f"Saved {report}" in output

    problems = []
    with sync_playwright() as playwright:
        path = require_tool("chromium", "chromium-browser", "google-chrome")
        page = playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"]).new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.route(re.compile("^http"), lambda route: (problems.append(route.request.url), route.abort()))
        page.goto(report.as_uri(), timeout=120_000)
        page.wait_for_function("Bokeh.documents[0]?.is_idle", timeout=120_000)
        plots, verdict = dict(page.evaluate(PLOTS)), page.inner_text("h1 + #verdict")
        sections, text = page.locator("h2").all_inner_texts(), page.inner_text("body")

    assert not problems
    assert sections == SECTIONS
    sigma_db = uavlab.summary(uavlab.load(saved), metrics=False)["sigma_db"].max()
    assert verdict.startswith("Simulated data")
    assert f"error of {sigma_db:.0f} dB" in verdict
    differences_db = re.findall(r"(-\d+) dB from the (?:simulated|flown) pattern", verdict)
    assert (np.array(differences_db, float) < [-55, -51]).all()
    assert all("simulated" in title for title in plots)
    for subject in ("e1", "beam"):
        legend = next(labels for title, labels in plots.items() if title.startswith(f"{subject}, along cut_x"))
        assert {"± RMS error", "transformed, cross", "simulated, co", "simulated, cross", "flown, co"} <= set(legend)
    assert any(title.startswith("Fitted phase: e1, scan") for title in plots)
    assert hashlib.sha256((site.parent / "scan.csv").read_bytes()).hexdigest() in text
    assert str(site.parent) not in text
    assert "within two sigma\tlog difference (dB)" in text


@pytest.mark.parametrize(("name", "cause"), [("r.pdf", "must end in .html"), ("file/r.html", "cannot be written")])
def test_a_bad_path_is_refused_before_the_transform(site, run, tmp_path, name, cause):
    (tmp_path / "file").touch()
    status, _, _ = run("transform", site, "--out", tmp_path / "r.nc", "--report", tmp_path / name)
    assert f"{tmp_path / name}: " in status
    assert cause in status
    assert not (tmp_path / "r.nc").exists()
