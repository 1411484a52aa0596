"""How soon the served apps answer in Chromium: another port, and a zoom into a long track.

The server's and the browser's CPU times are added. They work in turn, so the sum is about the wait on an idle machine.
"""

import contextlib
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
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
    "scan": {"size_m": 14, "height_m": 7, "line_spacing_m": 1, "rf_rate_hz": 10_400},
}
_PLOTS = "[...window.Bokeh?.index.all_views() ?? []].filter(view => view.frame && view.model.title)"
_IMAGES = f"{_PLOTS}.map(view => view.model.renderers[0].data_source.data.dw?.[0]).filter(Boolean)"
_PAINTED = "() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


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
            yield _measured(case, lambda step: _change_port(page, step), server, 0.3)
        page.goto(f"{url}/phase?campaign=own/long")
        samples = uavlab.read_samples(folder / "long", ["raster_y"]).sizes["sample"]
        yield _measured(f"A zoom into three maps of {samples:,} samples", lambda step: _zoom(page, step), server, 1.0)


def _measured(case: str, act: Callable[[int], None], server: psutil.Process, target_s: float) -> Row:
    """The mean of some actions, after two that wait for the page."""

    def clocks() -> np.ndarray:
        browser = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
        cpu_s = [sum(sum(each.cpu_times()[:2]) for each in group) for group in ([server], browser)]
        return np.array([*cpu_s, time.perf_counter()])

    for step in range(2):
        act(step)
    start = clocks()
    for step in range(2, 2 + _REPEATS):
        act(step)
    server_s, browser_s, wall_s = (clocks() - start) / _REPEATS
    total_s = server_s + browser_s
    parts = f"server {server_s:.2f} s, browser {browser_s:.2f} s; {wall_s:.2f} s by the clock"
    return Row(case, f"{total_s:.2f} s: {parts}", target=f"{target_s:g} s", met=bool(total_s <= target_s))


def _change_port(page: Any, step: int) -> None:
    port = page.get_by_label("Port").first
    (name,) = port.select_option(index=step + 1)
    page.wait_for_function(f"name => {_PLOTS}.some(view => view.model.title.text.includes(name))", arg=name, polling=20)
    page.wait_for_function("name => location.search.includes(`port=${name}`)", arg=name, polling=20)  # it comes last
    page.evaluate(_PAINTED)


def _zoom(page: Any, _step: int) -> None:
    page.wait_for_function(f"() => {_IMAGES}.length == 3", polling=100)
    width = page.evaluate(f"{_IMAGES}[0]")
    page.evaluate(f"{_PLOTS}[0].model.toolbar.tools.find(tool => tool.type == 'WheelZoomTool').active = true")
    box = page.evaluate(f"{_PLOTS}[0].el.getBoundingClientRect().toJSON()")
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.wheel(0, -100)
    page.wait_for_function(f"width => {_IMAGES}.every(each => each < 0.99 * width)", arg=width, polling=20)
    page.evaluate(_PAINTED)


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
