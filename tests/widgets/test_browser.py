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
from conftest import SMALL, require_tool
from playwright.sync_api import expect, sync_playwright
from validation_site import write_site

import uavlab
from uavlab.patterns.far_field import far_field_grid
from uavlab_widgets import plot_sky, save_report

expect.set_options(timeout=90_000)

VIEW = """title => [...window.Bokeh?.index.all_views() ?? []]
    .find(view => view.frame && view.model.title?.text?.startsWith(title))"""
PLOT = f"title => ({VIEW})(title)?.model"
HOSTILE = "<img src=x>"
WINDOW = {"width": 1400, "height": 1200}
HELD_UAVLAB = """
import os, time
from uavlab.cli import main
from uavlab_widgets import TransformViewer

def held(viewer, progress, view=TransformViewer._view):
    while os.path.exists(os.environ["HOLD"]):
        progress("Held by the test", 0.5)
        time.sleep(0.02)
    return view(viewer, progress)

TransformViewer._view = held
main()
"""
"""The command, but no view of a transform gets drawn while a certain file exists."""
OPACITY = """element => {
    let opacity = 1
    for (; element; element = element.parentElement ?? element.getRootNode().host)
        opacity *= getComputedStyle(element).opacity
    return opacity
}"""
QUICK = "campaign=small&self_calibration=False"
pytestmark = pytest.mark.slow


@contextlib.contextmanager
def running(*arguments, program=("-m", "uavlab"), **environment):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    process = psutil.Popen(
        [sys.executable, *program, *map(str, arguments), f"--port={port}"],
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
        closed = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        # In one context the pages share a cache, and need not each load and compile Bokeh and Panel.
        yield playwright.chromium.launch(executable_path=path, args=closed).new_context(viewport=WINDOW)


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
    environment = {"UAVLAB_CATALOG": str(small.parent), "NUMBA_THREADING_LAYER": "workqueue"}
    with running("serve", own, program=("-c", HELD_UAVLAB), HOLD=str(own / ".hold"), **environment) as url:
        yield url


@pytest.fixture
def new_page(browser):
    """Makes pages that fail their test on any error in the console, or any request beyond this machine."""
    problems, pages = [], []

    def make(*, tolerated=()):
        page = browser.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on(
            "console",
            lambda line: (
                line.type != "error"
                or any(each in line.location["url"] for each in tolerated)
                or problems.append(f"{line.text} {line.location['url']}")
            ),
        )
        is_local = re.compile(r"(blob:)?http://127\.0\.0\.1|file:|data:").match
        page.on("request", lambda request: is_local(request.url) or problems.append(request.url))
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
    page.wait_for_function(f"title => !!({PLOT})(title)", arg=title, polling=200)
    read = f"([title, column]) => Array.from(({PLOT})(title).renderers.at({layer}).data_source.data[column])"
    return page.evaluate(read, [title, column])


def click_at(page, title, x, y):
    """Click a plot at a point in the units of its axes."""
    page.wait_for_function(f"title => !!({VIEW})(title)?.has_finished()", arg=title, polling=200)
    where = f"""([title, x, y]) => {{
        const view = ({VIEW})(title)
        view.el.scrollIntoView()
        const box = view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
    }}"""
    page.wait_for_timeout(1000)  # a frame's height follows its width
    page.mouse.click(*page.evaluate(where, [title, x, y]))


def download(page, button, figure_format=None):
    if figure_format:
        page.get_by_label("Format").select_option(label=figure_format)
    with page.expect_download() as started:
        page.get_by_text(button, exact=True).click()
    return started.value


def downloaded(page, button, figure_format=None):
    return download(page, button, figure_format).path()


def type_into(page, label, text):
    page.get_by_label(label).fill(text)
    page.get_by_label(label).press("Enter")


def press(page, button):
    page.get_by_role("button", name=button, exact=True).click()


def tick(page, label):
    """Panel ties no label to a lone checkbox."""
    page.get_by_text(label, exact=True).locator("xpath=../input").click()


def assert_is_current(page, is_current=True):
    """What the eye sees, and what can be saved."""
    expect(page.get_by_text("Out of date")).to_have_count(0 if is_current else 1)
    expect(page.get_by_role("button", name="Save the result")).to_be_enabled(enabled=is_current)
    expect(page.get_by_role("button", name="Save this table")).to_be_enabled(enabled=is_current)
    for part in (page.get_by_role("status").first, page.locator("canvas").first):
        assert part.evaluate(OPACITY) == pytest.approx(1 if is_current else 0.35)


def assert_is_in_words(page):
    """No variable's name, no plural left to the reader, and no floor in place of a level."""
    text = " ".join(page.locator("h2, h3, p, li, th, td, label, option, b, [role], summary").all_text_contents())
    assert not re.findall(r"\w+\(s\)|-[3-9]\d\d\.\d|\b\w+_(?:db|dbi|deg|m|s|hz|gain|pose|signal)\b", text, re.I)


def assert_plots_fill(page, left, right):
    """The plots reach nearly from one of these edges, in pixels, to the other, and no further."""
    fits = """([left, right]) => {
        const plots = [...Bokeh.index.all_views()].filter(view => view.model.renderers && view.frame)
        const edges = plots.map(view => view.el.getBoundingClientRect()).flatMap(box => [box.left, box.right])
        return Math.min(...edges) < left + 60 && Math.max(...edges) > right - 60 && Math.max(...edges) <= right
    }"""
    page.wait_for_function(fits, arg=[left, right], polling=200)


def test_a_folder_leads_to_a_pattern_on_its_simulation_and_a_saved_figure(apps, page):
    page.set_viewport_size({"width": 1280, "height": 720})
    page.goto(apps)
    page.locator("tr", has_text=HOSTILE).get_by_role("link", name="transform").click()
    expect(page.get_by_role("status")).to_be_in_viewport()
    page.get_by_role("button", name="Compare").click()
    differences_db = np.array(plotted(page, "Difference from the transformed", "level_db", -1), float)
    assert -65 < np.nanmedian(differences_db) < -50
    assert "simulation, co" in downloaded(page, "Save this figure", "SVG").read_text()
    assert downloaded(page, "Save this figure", "PNG").read_bytes().startswith(b"\x89PNG")
    points = pd.read_csv(downloaded(page, "Save this figure", "CSV of the plotted points"))
    assert {"transformed, co", "simulation, co"} <= set(points["layer"])
    assert pd.read_csv(downloaded(page, "Save this table"))["against"].tolist() == ["simulation"]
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


def test_a_new_run_is_shown_at_full_strength(apps, page):
    page.goto(f"{apps}/transform?{QUICK}")
    plotted(page, "Cuts of e01", "left")
    page.get_by_text("raster_x", exact=True).click()
    assert_is_current(page, False)
    press(page, "Run")
    expect(page.get_by_text("cross-polar pattern cannot be trusted")).to_have_count(1)
    assert_is_current(page)
    assert_is_in_words(page)


@pytest.mark.parametrize("setting", ["flights", "port"])
def test_a_drawing_that_is_cancelled_leaves_the_old_view_marked(apps, page, own, setting):
    page.goto(f"{apps}/transform?{QUICK}&view=Compare")
    before, verdict = plotted(page, "Difference from the", "level_db", -1), page.get_by_role("status").inner_text()
    (own / ".hold").touch()
    try:
        if setting == "port":
            page.get_by_label("Port", exact=True).select_option("e02")
        else:
            page.get_by_text("raster_x", exact=True).click()
            press(page, "Run")
        expect(page.get_by_text("Held by the test")).to_be_visible()
        press(page, "Cancel")
        expect(page.get_by_text(f"before the change of {setting}. Press Run.")).to_be_visible()
    finally:
        (own / ".hold").unlink()
    assert_is_current(page, False)
    assert page.get_by_role("status").inner_text() == verdict
    assert page.get_by_text("cross-polar pattern cannot be trusted").count() == 0
    press(page, "Run")
    assert_is_current(page)
    assert not np.allclose(plotted(page, "Difference from the", "level_db", -1), before, equal_nan=True)


def test_a_steered_beam_is_saved_and_opens_as_it_was(apps, page, own, small_result):
    page.goto(f"{apps}/transform?campaign=trip/june.nc&view=Array+beam")
    figures = page.locator("tr", has_text="beam").last.locator("td")
    zenith = figures.nth(1).inner_text()
    slider = page.locator(".noUi-target:visible").first
    slider.click(position={"x": slider.bounding_box()["width"] * 20 / 90, "y": 3})
    expect(figures.nth(1)).not_to_have_text(zenith)
    assert float(zenith) < 5
    assert float(figures.nth(1).inner_text()) == pytest.approx(20, abs=5)
    type_into(page, "Steer theta", "12,5")
    expect(page).to_have_url(re.compile(r"steer_theta_deg=12\.5"))
    steered, saved = figures.all_inner_texts(), download(page, "Save this view's data")
    assert saved.suggested_filename == "small-simulated_175MHz_beam_theta12.5_phi0.nc"
    saved.save_as(own / "beam.nc")
    whole = download(page, "Save the result")
    assert whole.suggested_filename == "small-simulated_175MHz_patterns.nc"
    assert uavlab.load(whole.path()).equals(small_result)
    assert_is_in_words(page)

    page.goto(f"{apps}/transform?campaign=trip/beam.nc")
    expect(figures).to_have_text(steered)
    expect(page.locator("button.bk-active")).to_have_text("Array beam")
    expect(page.get_by_label("Steer theta")).to_be_hidden()
    uavlab.save(small_result.sel(port=["e02"]), own / "one.nc")
    page.goto(f"{apps}/transform?campaign=trip/one.nc")
    expect(page.get_by_role("button", name="Currents")).to_be_visible()
    assert page.get_by_role("button", name="Array beam").count() == 0


def test_a_figure_keeps_its_zoom_and_muted_curves_and_data_their_ports(apps, page):
    page.goto(f"{apps}/transform?campaign=trip/june.nc&ports=e03")
    plotted(page, "Cut of e01, e03", "left")
    page.evaluate(f"({PLOT})('Cut of').x_range.setv({{start: -35, end: 35}})")
    page.locator(".bk-item", has_text="e03").first.click()
    page.get_by_label("Figure", exact=True).select_option("Figure 1")
    saved = download(page, "Save this figure")
    assert saved.suggested_filename == "small-simulated_175MHz_element-pattern_e01_Cut-of-e01-e03.svg"
    picture = saved.path().read_text()
    assert ">30<" in picture
    assert ">60<" not in picture
    assert "stroke: #d55e00; stroke-opacity: 0.2" in picture
    assert "stroke: #0072b2; stroke-opacity" not in picture
    assert uavlab.load(downloaded(page, "Save this view's data"))["port"].values.tolist() == ["e01", "e03"]


def test_the_sky_map_of_an_antenna_on_a_mast_has_no_stripes(apps, page, own, small_result):
    """To raise the sources changes no level, but turns the phase by 5 radians from one row of the table to the next."""
    attrs = {"ground": "none", "boresight": [1.0, 0, 0], "validity_angle_deg": 180}
    low = small_result.sel(port=["e02"]).drop_dims(["theta_deg", "phi_deg"]).assign_attrs(attrs)
    raised = low.assign(source_position_m=low["source_position_m"] + [0, 0, 16])
    uavlab.save(raised.assign(far_field_grid(raised, 5).data_vars), own / "mast.nc")
    page.goto(f"{apps}/transform?campaign=trip/mast.nc&quantity=Total")
    plotted(page, "Level of e02", "image")
    shown_db = np.array(
        page.evaluate(f"Array.from(({PLOT})('Level of').renderers[0].data_source.data.image[0])"), float
    )
    want_db = plot_sky(low, "total").get(0).dimension_values(2, flat=False).ravel()
    assert shown_db[want_db > -15] == pytest.approx(want_db[want_db > -15], abs=0.2)


def test_corrections_that_were_never_sought_are_not_shown_as_zeros(apps, page):
    page.goto(f"{apps}/transform?{QUICK}&view=Corrections")
    expect(page.get_by_text("This result was made without self-calibration")).to_be_visible()
    assert page.get_by_role("table").count() == 0


def test_the_phase_app_draws_and_counts_the_spikes_that_the_transform_drops(apps, page, own):
    recipe = SMALL | {"faults": [{"port": "e01", "kind": "spikes"}], "day": {"bursts": 1, "burst_s": 2}}
    campaign = uavlab.simulate(own / "spiky", recipe | {"scan": SMALL["scan"] | {"rasters": ["y"]}})
    page.goto(f"{apps}/phase?campaign=trip/spiky")
    with warnings.catch_warnings(action="ignore", category=uavlab.UavlabWarning):
        dropped = uavlab.transform(campaign, step_deg=30)["flagged"].sel(port="e01").to_series()
    assert dropped["spike"] >= 3
    expect(page.get_by_text(re.compile(r"spike \(\d+\)"))).to_be_visible()
    before = pd.read_csv(downloaded(page, "Save this table"), index_col="port").loc["e01"]
    assert before.get("interference", 0) < dropped["interference"]  # so long a burst shows only against the fit

    tick(page, "Self-calibration")
    press(page, "Run")
    expect(page.get_by_text(f"interference ({dropped['interference']})")).to_be_visible()
    assert_is_current(page)
    layer = f"({PLOT})('Samples left out').below.at(-1).items.find(item => item.label.value.startsWith('spike'))"
    assert page.evaluate(f"{layer}.renderers[0].data_source.data.x_m.length") == dropped["spike"]
    counts = pd.read_csv(downloaded(page, "Save this table"), index_col="port").loc["e01"].drop("usable")
    assert counts[counts > 0].to_dict() == dropped[dropped > 0].to_dict()
    assert_is_in_words(page)


def test_a_click_in_the_review_app_opens_that_ports_cuts(apps, page, cuts):
    page.goto(f"{apps}/review?campaign=cuts")
    expect(page.get_by_label("Port; or click")).to_have_value("c2e03")  # the faulty one comes first
    expect(page.get_by_role("cell", name="low gain", exact=True)).to_be_in_viewport()
    assert_is_in_words(page)
    assert "c1e04" in plotted(page, "RMS discrepancy;", "name", -2)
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
    offsets = pd.read_csv(downloaded(page, "Save this table"))
    assert offsets["dz_m"][1] == pytest.approx(-0.62, abs=0.02)
    assert 0 < offsets["sigma_z_m"][1] < 0.02
    page.get_by_label("Move").select_option(label="The drone")
    assert_is_current(page, False)
    press(page, "Run")
    expect(page.get_by_role("status")).to_have_text("Do not use these offsets of the drone. Move the clusters instead.")
    expect(page.get_by_text("An offset of the clusters explains the phases better")).to_be_visible()
    assert_is_current(page)
    assert_is_in_words(page)


def test_the_report_stands_alone_at_512_ports_and_keeps_names_as_text(page, cuts, tmp_path):
    review = uavlab.review(cuts).isel(port=np.arange(512) % 15)
    review = review.assign_coords(port=[f"</script><img src=x>{n}" for n in range(512)])
    review["port_cluster"] = xr.full_like(review["port_cluster"], "0")
    page.goto(save_report(review, tmp_path / "report.html").as_uri())
    click_at(page, "RMS discrepancy;", 31, -15)
    expect(page.get_by_label("Port")).to_have_value("</script><img src=x>511")
    assert page.locator("img").count() == 0


def test_the_plan_app_replans_and_offers_the_mission(apps, page):
    page.goto(f"{apps}/plan?campaign=small&method=raster&height_m=4&size_m=12")
    expect(page.get_by_text("raster: 30 waypoints over 192 m")).to_be_visible()
    speed = page.get_by_label("Speed (m/s)").input_value()
    type_into(page, "Speed (m/s)", "fast")
    expect(page.get_by_text("Speed (m/s): “fast” is not a number.")).to_be_visible()
    expect(page.get_by_label("Speed (m/s)")).to_have_value("fast")
    expect(page.get_by_role("button", name="Save the mission")).to_be_disabled()
    type_into(page, "Speed (m/s)", "-2")
    expect(page.get_by_text("Speed (m/s): “-2” must be")).to_be_visible()
    type_into(page, "Speed (m/s)", speed)
    assert_is_current(page)

    # As a hand does it: the pointer goes down, the field reports its text, and the pointer comes up in the same place.
    page.get_by_label("Height (m)").fill("4,5")
    page.get_by_role("button", name="Run").hover()
    page.mouse.down()
    expect(page.get_by_text("Out of date")).to_be_visible()
    page.mouse.up()
    expect(page).to_have_url(re.compile(r"height_m=4\.5"))
    assert_is_current(page)
    assert_is_in_words(page)
    assert set(pd.read_csv(downloaded(page, "Save this table"))["z_m"]) == {4.5}

    page.get_by_label("Tracking").select_option("tracker")
    expect(page.get_by_label("Position error")).not_to_have_value("20")
    type_into(page, "Position error", "20")
    press(page, "Run")
    expect(page).to_have_url(re.compile("tracking=tracker"))
    page.reload()
    expect(page.get_by_text("a log that is wrong by 20 mm")).to_be_visible()
    with zipfile.ZipFile(downloaded(page, "Save the mission")) as archive:
        assert archive.read("mission.waypoints").startswith(b"QGC WPL 110")
        page.set_content(archive.read("mission.waypoints.html").decode())
    expect(page.get_by_text("Before take-off")).to_be_visible()
    assert len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) == 1


def test_a_link_reproduces_the_view_and_its_data_can_be_taken_home(apps, new_page, small):
    page, other = new_page(), new_page()
    page.goto(f"{apps}/transform?{QUICK}")
    page.get_by_role("button", name="Near field").click(timeout=120_000)
    page.get_by_label("Port", exact=True).select_option("e03")
    expect(page).to_have_url(re.compile(r"port=e03.*view=Near\+field"))
    other.goto(page.url)
    plotted(other, "Electric field of e03", "image")
    other.get_by_text("The Python behind this view").click()
    code = other.locator("pre").inner_text()
    assert str(small.parent) not in code
    saved = uavlab.load(downloaded(other, "Save this view's data"))
    with warnings.catch_warnings(action="ignore", category=uavlab.UavlabWarning):
        exec(code.replace("'small'", repr(str(small))), names := {})
    assert saved["e_field"].values == pytest.approx(names["data"]["e_field"].values, rel=1e-3)


def test_sessions_at_once_keep_to_themselves(apps, new_page):
    pages = {theta: new_page() for theta in (0, 16, 32)}
    for theta, page in pages.items():
        page.goto(
            f"{apps}/transform?{QUICK}&view=Array+beam&steer_theta_deg={theta}&steer_phi_deg=90",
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
        page.wait_for_function(f"least => ({flown})() > least", arg=max([0, *counts]), polling=200)
        counts.append(page.evaluate(flown))
    assert counts[0] / counts[1] == pytest.approx(300 / len(lines), abs=0.01)
    page.get_by_role("button", name="Replay").click()
    page.wait_for_function(f"most => ({flown})() < most", arg=counts[0], polling=200)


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
    viewer = f"result.uavlab.viewer({str(own / HOSTILE)!r})"
    cells = [nbformat.v4.new_code_cell(each) for each in (code, viewer)]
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
        output = page.locator(".jp-OutputArea-output").last
        tick(output, "Self-calibration")
        assert_is_current(output, False)
        press(output, "Run")
        assert_is_current(output)
        page.get_by_role("button", name="Near field").click()
        plotted(page, "Electric field of e2", "image")
        for width in (1280, 1440, 1920):
            page.set_viewport_size({"width": width, "height": 3000})
            page.wait_for_timeout(500)
            box = output.bounding_box()
            assert_plots_fill(page, box["x"], box["x"] + box["width"])
        page.goto("about:blank")
