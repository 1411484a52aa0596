"""How soon the served apps answer in Chromium: another port, and a zoom into a long track.

The wait runs from the user's action to the repainted page. The CPU times of the server and of the page's main thread
show where it goes.
"""

import contextlib
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

import uavlab
from uavlab.geometry.dipoles import Dipoles, wavenumber_of
from uavlab.patterns.far_field import far_field_grid
from uavlab.sources.dataset import sources_dataset
from uavlab.sources.enclosure import mesh_spacing, surface_basis

from .measuring import Row

_REPEATS, _PORTS = 10, 512
_STATION = """format = 1
frequency_hz = 350e6
[antenna]
ground = "pec"
enclosure = { shape = "cylinder", centre_m = [0, 0, 0.214], radius_m = 19.214, height_m = 0.428 }
"""
_LONG_FLIGHT = {
    "array": {"elements": 1},
    "reference": {"position_m": [6, 0, 0]},
    "scan": {"size_m": 14, "height_m": 7, "line_spacing_m": 1, "rf_rate_hz": 10_400, "rasters": ["y"]},
}
_PLOTS = "[...window.Bokeh?.index.all_views() ?? []].filter(view => view.frame && view.model.title)"
_PAINTED = "await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
_CHANGE_PORT = f"""async (select, index) => {{
    const title = {_PLOTS}.findLast(view => view.model.title.text.includes(select.value)).model.title
    const changed = new Promise(done => title.properties.text.change.connect(done))
    select.selectedIndex = index
    select.dispatchEvent(new Event("change"))
    await changed
    {_PAINTED}
}}"""
_IMAGES = f"{_PLOTS}.map(view => view.model.renderers[0].data_source).filter(source => source.data.image)"
_ZOOM = f"""async () => {{
    const changed = {_IMAGES}.map(source => new Promise(done => source.properties.data.change.connect(done)))
    const view = {_PLOTS}[0], box = view.el.getBoundingClientRect()
    view.model.toolbar.tools.find(tool => tool.type == "WheelZoomTool").active = true
    const middle = {{clientX: box.x + box.width / 2, clientY: box.y + box.height / 2}}
    view.canvas_view.events_el.dispatchEvent(new WheelEvent("wheel", {{deltaY: -100, ...middle}}))
    await Promise.all(changed)
    {_PAINTED}
}}"""


def apps(scratch: Path) -> Iterator[Row]:
    """A result of 16 ports, a result and a review of 512, and a flight of a million samples."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        yield Row("The apps", "not measured: Chromium is not installed")
        return
    from playwright.sync_api import sync_playwright

    folder = scratch / "own"
    uavlab.save(result := uavlab.transform("array16", self_calibration=False), folder / "array16.nc")
    uavlab.save(_station(result, scratch), folder / "station.nc")
    uavlab.save(_with_many_ports(uavlab.review("clusters48")), folder / "review.nc")
    uavlab.simulate(folder / "long", _LONG_FLIGHT)
    cases = {
        "Another port of `array16`": "transform?campaign=own/array16.nc",
        f"Another port of {_PORTS}, in a 38 m station at 350 MHz": "transform?campaign=own/station.nc",
        f"Another port of {_PORTS}, in a review": "review?campaign=own/review.nc",
    }
    with _served(folder) as (url, server), sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1920, "height": 1080})
        page.set_default_timeout(600_000)
        for case, route in cases.items():
            page.goto(f"{url}/{route}")
            page.wait_for_function(f"{_PLOTS}.length >= 4", polling=500)
            change = partial(page.get_by_label("Port").first.element_handle().evaluate, _CHANGE_PORT)
            yield _measured(case, change, page, server, 0.3)
        page.goto(f"{url}/phase?campaign=own/long")
        page.wait_for_function(f"{_IMAGES}.length == 3", polling=500)
        case = f"A zoom into three maps of {uavlab.read_samples(folder / 'long').sizes['sample']:,} samples"
        yield _measured(case, partial(page.evaluate, _ZOOM), page, server, 1.0)


def _measured(case: str, act: Callable[[int], None], page: Any, server: psutil.Process, target_s: float) -> Row:
    """The median of some actions, after two that warm the page up."""
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable")

    def clocks() -> np.ndarray:
        metrics = {each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]}
        return np.array([sum(server.cpu_times()[:2]), metrics["ThreadTime"], time.perf_counter()])

    taken = []
    for step in range(1, 3 + _REPEATS):
        page.wait_for_timeout(500)
        start = clocks()
        act(step)
        taken.append(clocks() - start)
    server_s, page_s, clock_s = np.median(taken[2:], axis=0)
    parts = f"CPU of the server {server_s:.2f} s and of the page {page_s:.2f} s"
    return Row(case, f"{clock_s:.2f} s ({parts})", target=f"{target_s:g} s", met=bool(clock_s <= target_s))


@contextlib.contextmanager
def _served(folder: Path) -> Iterator[tuple[str, psutil.Process]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url, command = f"http://127.0.0.1:{port}", [sys.executable, "-m", "uavlab", "serve", folder, f"--port={port}"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with contextlib.suppress(OSError), urllib.request.urlopen(url):
                    break
                time.sleep(0.5)
            yield url, server
        finally:
            server.kill()


def _with_many_ports(dataset: xr.Dataset) -> xr.Dataset:
    """Its ports over and over, on a square grid."""
    many = dataset.isel(port=np.arange(_PORTS) % dataset.sizes["port"])
    places = 1.2 * np.column_stack([*np.divmod(np.arange(_PORTS), 23), np.zeros(_PORTS)])
    many["port_position_m"] = many["port_position_m"].copy(data=places)
    return many.assign_coords(port=[f"p{index:03}" for index in range(_PORTS)])


def _station(result: xr.Dataset, scratch: Path) -> xr.Dataset:
    """A stand-in with as many sources and directions as `bench-station256` has, which takes too long to transform."""
    (scratch / "campaign.toml").write_text(_STATION)
    campaign, ports = uavlab.load_campaign(scratch), result["port"].values
    basis = surface_basis(campaign, mesh_spacing(campaign, wavenumber_of(350e6)))
    top = np.flatnonzero(basis.points[:, 2] > 0.4)
    lit = top[np.linspace(0, len(top) - 1, len(ports)).astype(int)]
    moments = np.zeros((len(ports), len(basis.points), 6), complex)
    moments[np.arange(len(ports)), lit, 1] = 1
    currents = np.zeros((len(ports), len(basis.surface.triangles), 6), complex)
    sources = sources_dataset(Dipoles(basis.points, moments), basis.surface, currents, ports, True)
    station = result.drop_dims(["source", "vertex", "triangle", "theta_deg", "phi_deg"]).assign(sources.data_vars)
    station.attrs["frequency_hz"] = 350e6
    return _with_many_ports(station.assign(far_field_grid(station.isel(source=lit), 0.5).data_vars))
