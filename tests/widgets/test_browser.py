"""The served apps and JupyterLab, in Chromium."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
import warnings
import zipfile

import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from conftest import require_tool
from playwright.sync_api import expect, sync_playwright
from validation_site import write_site

import uavlab
from uavlab_widgets import save_report

expect.set_options(timeout=90_000)

VIEW = """title => [...window.Bokeh?.index.all_views() ?? []]
    .find(view => view.frame && view.model.title?.text?.startsWith(title))"""
PLOT = f"title => ({VIEW})(title)?.model"
HOSTILE = "<img src=x>"
pytestmark = pytest.mark.slow


@contextlib.contextmanager
def running(*arguments, **environment):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    process = psutil.Popen(
        [sys.executable, "-m", "uavlab", *map(str, arguments), f"--port={port}"],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
    )
    try:
        for _ in range(240):
            with contextlib.suppress(OSError), urllib.request.urlopen(url, timeout=30):
                break
            time.sleep(0.25)
        yield url
    finally:
        for each in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


@pytest.fixture(scope="module")
def browser():
    path = require_tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture(scope="module")
def own(tmp_path_factory, small_result):
    """A user's folder: a campaign with its solver's files, a saved result, and two ways out of the folder."""
    folder = tmp_path_factory.mktemp("user") / "trip"
    for campaign in (folder / HOSTILE, folder.parent / "secret"):
        campaign.mkdir(parents=True)
        text = write_site(campaign).read_text()
    uavlab.save(small_result, folder / "june.nc")
    (folder / "link").symlink_to(folder.parent / "secret")
    (folder / "climber").mkdir()
    (folder / "climber/campaign.toml").write_text(re.sub(r'"(\S+\.csv)"', r'"../../secret/\1"', text))
    return folder


@pytest.fixture(scope="module")
def apps(browser, small, cuts, own):
    with running("serve", own, UAVLAB_CATALOG=str(small.parent), NUMBA_THREADING_LAYER="workqueue") as url:
        yield url


@pytest.fixture
def new_page(browser):
    """Makes pages that fail their test on any error in the console, or any request beyond this machine."""
    problems, pages = [], []

    def make(*, tolerated=()):
        page = browser.new_page(viewport={"width": 1400, "height": 1200})
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on(
            "console",
            lambda line: (
                line.type != "error"
                or any(each in line.location["url"] for each in tolerated)
                or problems.append(f"{line.text} {line.location['url']}")
            ),
        )
        page.route(
            lambda url: not url.startswith("http://127.0.0.1") and not url.endswith("/report.html"),
            lambda route: (problems.append(route.request.url), route.abort()),
        )
        page.set_default_timeout(90_000)
        pages.append(page)
        return page

    yield make
    found = list(problems)  # a server that has stopped makes its pages complain
    for page in pages:
        page.close()
    assert not found


@pytest.fixture
def page(new_page):
    return new_page()


def plotted(page, title, column, layer=0):
    page.wait_for_function(f"title => !!({PLOT})(title)", arg=title)
    read = f"([title, column]) => Array.from(({PLOT})(title).renderers.at({layer}).data_source.data[column])"
    return page.evaluate(read, [title, column])


def click_at(page, title, x, y):
    """Click a plot at a point in the units of its axes."""
    page.wait_for_function(f"title => !!({VIEW})(title)?.has_finished()", arg=title)
    where = f"""([title, x, y]) => {{
        const view = ({VIEW})(title)
        view.el.scrollIntoView()
        const box = view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
    }}"""
    page.wait_for_timeout(1000)  # a frame's height follows its width
    page.mouse.click(*page.evaluate(where, [title, x, y]))


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_text(button, exact=True).click()
    return download.value.path()


def assert_plots_fill(page, left, right):
    """The plots reach nearly from one of these edges, in pixels, to the other, and no further."""
    fits = """([left, right]) => {
        const plots = [...Bokeh.index.all_views()].filter(view => view.model.renderers && view.frame)
        const edges = plots.map(view => view.el.getBoundingClientRect()).flatMap(box => [box.left, box.right])
        return Math.min(...edges) < left + 60 && Math.max(...edges) > right - 60 && Math.max(...edges) <= right
    }"""
    page.wait_for_function(fits, arg=[left, right])


def test_a_folder_leads_to_a_pattern_on_its_simulation_and_a_saved_figure(apps, page):
    page.set_viewport_size({"width": 1280, "height": 720})
    page.goto(apps)
    page.locator("tr", has_text=HOSTILE).get_by_role("link", name="transform").click()
    expect(page.get_by_role("status")).to_be_in_viewport()
    page.get_by_role("button", name="Compare").click()
    differences_db = np.array(plotted(page, "Difference from the transformed", "level_db", -1), float)
    assert -65 < np.nanmedian(differences_db) < -50
    assert "simulation, co" in downloaded(page, "SVG").read_text()
    assert downloaded(page, "PNG").read_bytes().startswith(b"\x89PNG")
    assert {"transformed, co", "simulation, co"} <= set(pd.read_csv(downloaded(page, "CSV"))["layer"])
    for width in (1280, 1920):
        page.set_viewport_size({"width": width, "height": 720})
        assert_plots_fill(page, 250, width)

    page.get_by_label("Port", exact=True).select_option("e2")
    plotted(page, "e2, plane", "left")
    page.get_by_role("link", name="Element review").click()
    expect(page.get_by_label("Campaign")).to_have_value(f"trip/{HOSTILE}")
    expect(page.get_by_label("Port; or click")).to_have_value("e2")
    assert page.locator("img").count() == 0


def test_a_saved_result_opens_and_back_returns_to_it(apps, page, small_result):
    page.goto(f"{apps}/transform?campaign=trip/june.nc")
    expect(page.get_by_text("small (simulated) at 175 MHz")).to_be_visible()
    expect(page.get_by_label("Method")).to_be_hidden()
    click_at(page, "Residual (dB) across", *small_result["port_position_m"].sel(port="e03").values[:2])
    plotted(page, "Cuts of e03", "left")
    expect(page).to_have_url(re.compile("port=e03"))
    page.go_back()
    plotted(page, "Cuts of e01", "left")
    expect(page.get_by_label("Port", exact=True)).to_have_value("e01")


def test_the_phase_app_follows_its_port(apps, page):
    def strongest_east_m(port):
        levels = np.array(plotted(page, f"Level at {port}", "level_db"), float)
        return plotted(page, f"Level at {port}", "x_m")[np.nanargmax(levels[100:-100]) + 100]

    page.goto(f"{apps}/phase?campaign=small")
    expect(page.get_by_text("small (simulated) at 175 MHz")).to_be_visible()
    over_array = strongest_east_m("e01")
    page.get_by_label("Port").select_option("ref_y")
    assert abs(over_array) < 3 < strongest_east_m("ref_y")


def test_the_transform_app_steers_and_reruns(apps, page):
    page.goto(f"{apps}/transform?campaign=small")
    page.get_by_role("button", name="Array beam").click(timeout=120_000)
    peak = page.locator("tr", has_text="beam").last.locator("td").nth(1)
    expect(peak).to_be_visible()
    before = peak.inner_text()
    assert float(before) < 5
    slider = page.locator(".noUi-target:visible").first
    slider.click(position={"x": slider.bounding_box()["width"] * 20 / 90, "y": 3})
    expect(peak).not_to_have_text(before)
    assert float(peak.inner_text()) == pytest.approx(20, abs=5)

    page.get_by_text("raster_x", exact=True).click()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("status")).to_contain_text("cross-polar pattern cannot be trusted")


def test_a_click_in_the_review_app_opens_that_ports_cuts(apps, page, cuts):
    page.goto(f"{apps}/review?campaign=cuts")
    expect(page.get_by_label("Port; or click")).to_have_value("c2e03")  # the faulty one comes first
    expect(page.get_by_role("cell", name="low_gain", exact=True)).to_be_in_viewport()
    click_at(page, "RMS discrepancy;", 3, -1)
    expect(page.get_by_label("Port; or click")).to_have_value("c1e04")
    shown, review = np.array(plotted(page, "Co-polar level of c1e04", "level_db"), float), uavlab.review(cuts)
    want = review["measured_db"].sel(port="c1e04").dropna("point").values
    assert shown[np.isfinite(shown)] == pytest.approx(want, abs=1e-4)
    click_at(page, "RMS discrepancy across", *review["port_position_m"].sel(port="c0e02").values[:2])
    plotted(page, "Co-polar phase of c0e02", "phase_deg")
    frame = f"({PLOT})('RMS discrepancy;').renderers.at(-1).data_source.data"
    page.wait_for_function(f"() => {frame}.left[0] == 0.5 && {frame}.top[0] == 0.5")


def test_the_offsets_app_moves_clusters_or_the_drone(apps, page):
    page.goto(f"{apps}/offsets?campaign=cuts")
    assert np.ptp(plotted(page, "Phase error of cluster 1", "phase_error_deg")) > 50
    page.get_by_label("Move").select_option(label="The drone")
    expect(page.get_by_text("Out of date: this is still the result for cuts")).to_be_visible()
    expect(page.get_by_role("button", name="Download this view's data")).to_be_disabled()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text("An offset of the clusters explains the phases better")).to_be_visible()
    expect(page.get_by_text("Out of date")).to_have_count(0)


def test_the_report_stands_alone_at_512_ports_and_keeps_names_as_text(page, cuts, tmp_path):
    review = uavlab.review(cuts).isel(port=np.arange(512) % 15)
    review = review.assign_coords(port=[f"</script><img src=x>{n}" for n in range(512)])
    review["port_cluster"] = xr.full_like(review["port_cluster"], "0")
    page.goto(save_report(review, tmp_path / "report.html").as_uri())
    click_at(page, "RMS discrepancy;", 31, -15)
    expect(page.get_by_label("Port")).to_have_value("</script><img src=x>511")
    assert page.locator("img").count() == 0


def test_the_plan_app_replans_and_offers_the_mission(apps, page):
    page.goto(f"{apps}/plan?campaign=small&height_m=4&size_m=14")
    expect(page.get_by_role("status")).to_contain_text("In a simulated dry run")
    page.get_by_label("Method").select_option("raster")
    expect(page.get_by_role("button", name="The mission is out of date")).to_be_disabled()
    page.get_by_label("Size (m)").fill("12")
    page.get_by_label("Size (m)").press("Enter")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text("raster: 30 waypoints over 192 m")).to_be_visible()
    with zipfile.ZipFile(downloaded(page, "Download the mission")) as archive:
        assert archive.read("mission.waypoints").startswith(b"QGC WPL 110")
        page.set_content(archive.read("mission.waypoints.html").decode())
    expect(page.get_by_text("Before take-off")).to_be_visible()
    assert len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) == 1


def test_a_link_reproduces_the_view_and_its_data_can_be_taken_home(apps, new_page, small):
    page, other = new_page(), new_page()
    page.goto(f"{apps}/transform?campaign=small")
    page.get_by_role("button", name="Near field").click(timeout=120_000)
    page.get_by_label("Port", exact=True).select_option("e03")
    expect(page).to_have_url(re.compile(r"port=e03.*view=Near\+field"))
    other.goto(page.url)
    plotted(other, "Electric field of e03", "image")
    other.get_by_text("The Python behind this view").click()
    code = other.locator("pre").inner_text()
    assert str(small.parent) not in code
    saved = uavlab.load(downloaded(other, "Download this view's data"))
    with warnings.catch_warnings(action="ignore", category=uavlab.UavlabWarning):
        exec(code.replace("'small'", repr(str(small))), names := {})
    assert saved["e_field"].values == pytest.approx(names["data"]["e_field"].values, rel=1e-3)


def test_five_sessions_at_once_keep_to_themselves(apps, new_page):
    pages = {theta: new_page() for theta in (0, 8, 16, 24, 32)}
    for theta, page in pages.items():
        page.goto(
            f"{apps}/transform?campaign=small&view=Array+beam&steer_theta_deg={theta}&steer_phi_deg=90",
            wait_until="commit",
        )
    peaks = [
        float(page.locator("tr", has_text="beam").last.locator("td").nth(1).inner_text(timeout=180_000))
        for page in pages.values()
    ]
    assert np.all(np.diff(peaks) > 3)
    assert peaks == pytest.approx(list(pages), abs=7)


def test_the_monitor_replays_and_follows_a_growing_log(apps, page, small):
    live = shutil.copytree(small, small.parent / "live")
    lines = (live / "raster_y.pose.csv").read_text().splitlines(keepends=True)
    (live / "raster_y.pose.csv").write_text(lines[0])
    page.goto(f"{apps}/monitor?campaign=live&follow=True")
    expect(page.get_by_text("Waiting for the flight")).to_be_visible()
    counts = []
    flown = f"() => ({PLOT})('Track')?.renderers.map(each => each.data_source.data.level_db).find(Boolean)?.length"
    for text in ("".join(lines[:300])[:-20], "".join(lines)):
        (live / "raster_y.pose.csv").write_text(text)
        page.wait_for_function(f"least => ({flown})() > least", arg=max([0, *counts]))
        counts.append(page.evaluate(flown))
    assert counts[0] / counts[1] == pytest.approx(300 / len(lines), abs=0.01)
    page.get_by_role("button", name="Replay").click()
    page.wait_for_function(f"most => ({flown})() < most", arg=counts[0])


def test_an_error_appears_in_the_page(apps, page):
    page.goto(f"{apps}/transform?campaign=dish-phaseless&method=model")
    expect(page.get_by_role("alert")).to_contain_text("Use the method phaseless")


def test_a_login_keeps_strangers_out(page, tmp_path):
    (tmp_path / "users.json").write_text('{"ana": "right"}')
    with running("serve", "--credentials", tmp_path / "users.json") as url:
        page.goto(url)
        for password, shown in (("wrong", "Invalid username or password"), ("right", "Measuring antennas with drones")):
            page.get_by_label("Name").fill("ana")
            page.get_by_label("Password").fill(password)
            page.get_by_role("button", name="Log in").click()
            expect(page.get_by_text(shown)).to_be_visible()
        page.goto("about:blank")


def test_nothing_outside_the_folders_opens(apps, page, own):
    for name in (own.parent / "secret", "trip/../secret", "trip/link"):
        page.goto(f"{apps}/phase?campaign={name}")
        expect(page.get_by_role("alert")).to_contain_text(f"{name} is neither in the catalog nor in a folder")
    page.get_by_label("Campaign").select_option("trip/climber")
    expect(page.get_by_role("alert")).to_contain_text("this lies outside the folders that are served")


FIVE_LINES = """import uavlab, uavlab_widgets
result = uavlab.transform({site!r}, flights="scan")
solved = uavlab.read_pattern({solver!r})
plot = uavlab_widgets.plot_cuts(result, port="e1") * uavlab_widgets.plot_cuts(solved, label="solver")
uavlab_widgets.save_figure(plot, "e1.svg"); plot"""


def test_five_lines_and_a_viewer_work_in_jupyterlab(page, own, tmp_path):
    code = FIVE_LINES.format(site=str(own / HOSTILE), solver=str(own / HOSTILE / "sim_e1.ffe"))
    cells = [nbformat.v4.new_code_cell(each) for each in (code, "uavlab_widgets.TransformViewer(result=result)")]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "mine.ipynb")
    options = [
        "--no-browser",
        "--IdentityProvider.token=",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
    ]
    with running("lab", "--folder", tmp_path, *options, JUPYTER_CONFIG_DIR=str(tmp_path / "config")) as url:
        page.set_viewport_size({"width": 1440, "height": 3000})
        page.goto(f"{url}/lab/tree/mine.ipynb")
        expect(page.get_by_text("| Idle")).to_be_visible()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()
        plotted(page, "Level of e1", "image")
        expect(page.get_by_text("| Idle")).to_be_visible()
        assert "solver, 0° plane, co-polar" in (tmp_path / "e1.svg").read_text()
        page.get_by_label("Port", exact=True).select_option("e2")
        plotted(page, "Level of e2", "image")
        page.get_by_role("button", name="Near field").click()
        plotted(page, "Electric field of e2", "image")
        for width in (1280, 1440, 1920):
            page.set_viewport_size({"width": width, "height": 3000})
            page.wait_for_timeout(500)
            output = page.locator(".jp-OutputArea-output").last.bounding_box()
            assert_plots_fill(page, output["x"], output["x"] + output["width"])
        page.goto("about:blank")
