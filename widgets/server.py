"""The viewers as web apps, behind a page that lists the catalog."""

import html
import json
import os
import secrets
import threading
import warnings
import webbrowser
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import panel as pn
from bokeh.settings import settings as bokeh_settings
from tornado.httputil import HTTPServerRequest
from tornado.web import OutputTransform

import uavlab
from uavlab.formats.files import read_text
from uavlab.reporting import log

from .monitor_viewer import MonitorViewer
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
    "monitor": ("Scan monitor", "The track and its gaps, replayed or while the drone flies.", MonitorViewer),
}


def serve(
    *,
    port: int = 5006,
    address: str = "127.0.0.1",
    origins: Sequence[str] = (),
    show: bool = False,
    credentials: str | os.PathLike[str] | None = None,
    **options: Any,
) -> None:
    """Serve the viewers until interrupted. Visitors reach the catalog's campaigns and no other files.

    Parameters
    ----------
    port
        The TCP port.
    address
        The one to listen on. The default admits this machine alone.
    origins
        The URLs or HOST:PORT names, besides this machine's own, under which visitors open the apps.
    show
        Open a browser.
    credentials
        A JSON file of names and passwords, which turns on Panel's login.
    **options
        Further ones, such as those for OAuth or TLS, go to `panel.serve`.

    Examples
    --------
    >>> uavlab_widgets.serve(port=5006, show=True)  # doctest: +SKIP
    """
    address = address.strip("[]")
    own_host = f"[{address}]" if ":" in address else address
    hosts = [f"{host}:{port}" for host in dict.fromkeys(["localhost", "127.0.0.1", own_host])]
    hosts += [host for origin in origins for host in _hosts_of(origin)]
    if credentials:
        options = _login(Path(credentials)) | options
    elif address not in ("127.0.0.1", "localhost", "::1") and "oauth_provider" not in options:
        log.warning("warning: anyone who can reach %s may use the apps; --credentials adds a login", address)
    warnings.filterwarnings("ignore", category=uavlab.UavlabWarning)  # each page shows its own
    if any("[" in host for host in hosts):  # Bokeh's option refuses IPv6 addresses, but its setting takes them
        bokeh_settings.allowed_ws_origin.set_value([*bokeh_settings.allowed_ws_origin(), *hosts])
        options["transforms"] = [_WithoutIpv6Host, *options.get("transforms", [])]
    if own_host != address:  # Panel would print and open a URL without the brackets
        url = f"http://{own_host}:{port}"
        log.info("Launching server at %s", url)
        if show:
            threading.Timer(1.0, webbrowser.open, [url]).start()
        options, show = {"verbose": False} | options, False
    try:
        pn.serve(
            {"/": _landing_page} | {f"/{route}": lambda route=route: _app_page(route) for route in _APPS},
            title={"/": "uavlab"} | {f"/{route}": f"uavlab: {app[0]}" for route, app in _APPS.items()},
            port=port,
            address=address,
            websocket_origin=[host for host in hosts if "[" not in host],
            show=show,
            **options,
        )
    except OSError as error:
        raise uavlab.UavlabError(f"cannot listen on {address}, port {port}: {error.strerror}") from None


class _WithoutIpv6Host(OutputTransform):
    """Panel fails on a request whose host is an IPv6 address. The pages' links are relative, so any name will do."""

    def __init__(self, request: HTTPServerRequest) -> None:
        if request.host.startswith("["):
            request.host = f"localhost{request.host.rpartition(']')[2]}"


def _hosts_of(origin: str) -> list[str]:
    """An origin as Bokeh lists them. It takes one that a browser sends without a port for port 80."""
    if origin == "*":
        return [origin]
    try:
        parts = urlsplit(origin if "://" in origin else f"//{origin}")
        name, port = parts.hostname, parts.port
    except ValueError:
        name = None
    if not name:
        raise uavlab.UavlabError(f"the origin {origin!r} is neither a URL nor HOST:PORT, such as https://lab.example")
    host = f"[{name}]" if ":" in name else name
    if port not in (None, 80, 443):
        return [f"{host}:{port}"]
    return [host, f"{host}:80", *[f"{host}:443"] * (port == 443 or parts.scheme == "https")]


def _login(path: Path) -> dict[str, Any]:
    """Panel's own login page loads its logo from the internet, so uavlab has a plain one."""
    try:
        users = json.loads(read_text(path))
    except ValueError:
        users = None
    if not (users and isinstance(users, dict) and all(each and isinstance(each, str) for each in users.values())):
        raise uavlab.UavlabError(f'{path}: names and passwords are expected, as JSON: {{"name": "password"}}')
    template = str(Path(__file__).with_name("login.html"))
    return {"basic_auth": users, "cookie_secret": secrets.token_hex(32), "login_template": template}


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
    """A viewer of this visitor's own, whose settings are those in the URL and stay there."""
    viewer, location = _APPS[route][2](), pn.state.location
    defaults = viewer.settings
    viewer.restore({name: values[0].decode(errors="replace") for name, values in pn.state.session_args.items()})

    def write_url(*_events: object) -> None:
        changed = {name: text for name, text in viewer.settings.items() if name == "campaign" or text != defaults[name]}
        if location and not viewer.busy:
            location.search = f"?{urlencode(changed)}"

    viewer.param.watch(write_url, [*defaults, "busy"])
    pn.state.onload(viewer.run)
    # A visitor who has left should not keep the cores busy. Bokeh refuses a callback whose argument has a default.
    pn.state.on_session_destroyed(lambda _session: viewer.cancel())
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
