"""Start JupyterLab on the notebooks, or a server on the viewers."""

import html
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import panel as pn
import uavlab_notebooks

import uavlab
from uavlab.formats.files import atomic_write

from .phase_viewer import PhaseViewer
from .plan_viewer import PlanViewer
from .review_viewer import OffsetsViewer, ReviewViewer
from .style import INK
from .transform_viewer import TransformViewer
from .viewer import CampaignViewer

_APPS: dict[str, tuple[str, str, type[CampaignViewer]]] = {
    "phase": ("Phase reconstruction", "From a drifting transmitter to coherent samples.", PhaseViewer),
    "transform": ("Near field to far field", "Element patterns, currents and the array's beam.", TransformViewer),
    "review": ("Element review", "Which antennas match their simulation, and which are broken.", ReviewViewer),
    "offsets": ("Offsets", "Which clusters and elements stand in the wrong place.", OffsetsViewer),
    "plan": ("Path design", "The shortest flight that still gives the pattern.", PlanViewer),
}


def copy_notebooks(folder: Path) -> None:
    """Put the curated notebooks into `folder`, leaving alone any that are there."""
    for notebook in Path(uavlab_notebooks.__file__).parent.glob("*.ipynb"):
        if not (folder / notebook.name).exists():
            with atomic_write(folder / notebook.name) as scratch:
                shutil.copyfile(notebook, scratch)


def lab(folder: str | os.PathLike[str] = "uavlab-notebooks", options: Sequence[str] = ()) -> int:
    """Run JupyterLab, with its `options`, on your own copies of the notebooks. Returns its exit code."""
    copy_notebooks(Path(folder))
    # The notebooks' kernel is "python" on the PATH, which must be the one that has uavlab.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # as in most containers
    command = [sys.executable, "-m", "jupyterlab", *["--allow-root"] * is_root, *options]
    with subprocess.Popen(command, cwd=folder, env=os.environ | {"PATH": path}) as jupyter:
        while True:
            try:
                return jupyter.wait()
            except KeyboardInterrupt:  # Jupyter gets it too, and asks whether to stop
                continue


def serve(*, port: int = 5006, address: str = "127.0.0.1", origins: Sequence[str] = (), show: bool = False) -> None:
    """Serve the viewers until interrupted. Visitors reach the catalog's campaigns and no other files.

    `origins` are the HOST:PORT names, besides this machine's own, under which visitors open the apps.
    """
    warnings.filterwarnings("ignore", category=uavlab.UavlabWarning)  # each page shows its own
    local = [f"{host}:{port}" for host in dict.fromkeys(["localhost", "127.0.0.1", address])]
    try:
        pn.serve(
            {"/": _landing_page} | {f"/{route}": lambda route=route: _app_page(route) for route in _APPS},
            title={"/": "uavlab"} | {f"/{route}": f"uavlab: {app[0]}" for route, app in _APPS.items()},
            port=port,
            address=address,
            websocket_origin=[*local, *origins],
            show=show,
        )
    except OSError as error:
        raise uavlab.UavlabError(f"cannot listen on {address}, port {port}: {error.strerror}") from None


def _page(*content: object) -> pn.Column:
    """Panel's own templates load fonts and icons from the internet, which a radio-quiet site lacks."""
    links = [("./", "<b>uavlab</b>"), *((f"./{route}", app[0]) for route, app in _APPS.items())]
    bar = "".join(
        f'<a href="{url}" style="color: white; margin-right: 28px; text-decoration: none">{text}</a>'
        for url, text in links
    )
    styles = {"background": INK, "padding": "12px 20px", "font-size": "15px"}
    return pn.Column(
        pn.pane.HTML(bar, styles=styles, sizing_mode="stretch_width", margin=(0, 0, 10, 0)),
        *content,
        sizing_mode="stretch_width",
    )


def _app_page(route: str) -> pn.Column:
    viewer = _APPS[route][2]()
    if (
        asked := pn.state.session_args.get("campaign", [b""])[0].decode(errors="replace")
    ) in viewer.param.campaign.objects:
        viewer.campaign = asked
    pn.state.onload(viewer.run)
    return _page(viewer)


def _landing_page() -> pn.Column:
    apps = "".join(f'<li><a href="./{route}">{name}</a>. {about}</li>' for route, (name, about, _) in _APPS.items())
    rows = "".join(
        f"<tr><th>{html.escape(entry.name)}</th><td>{html.escape(entry.description)}</td>"
        + "".join(
            f'<td><a href="./{route}?campaign={quote(entry.name)}">{route}</a></td>'
            if app[2].job in entry.jobs
            else "<td></td>"
            for route, app in _APPS.items()
        )
        + "</tr>"
        for entry in uavlab.list_catalog()
    )
    text = f"<h1>Measuring antennas with drones</h1><h2>Apps</h2><ul>{apps}</ul><h2>Campaigns</h2><table>{rows}</table>"
    style = f"h1, h2 {{color: {INK}}} th, td {{text-align: left; padding: 6px 18px 6px 0}} :host {{font-size: 15px}}"
    return _page(pn.pane.HTML(text, stylesheets=[style], margin=(0, 20)))
