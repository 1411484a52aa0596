"""The viewers as web apps, behind a page that lists what they can open."""

import gc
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

from .library import UNREADABLE, Entry, Library, root_of
from .markup import ERROR, notice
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
_BAR_STYLE = (
    f":host {{background: {INK}; padding: 12px 10px; font-size: 15px}} .unsuited {{opacity: 0.45}} "
    "a {color: white; margin-right: 28px; text-decoration: none; white-space: nowrap; display: inline-block} "
    "a[aria-current] {box-shadow: 0 2px white}"
)
_LIST_STYLE = (
    f":host {{font-size: 15px}} h1, h2 {{color: {INK}}} a {{color: #0072b2}} table {{border-collapse: collapse}} "
    "th, td {text-align: left; padding: 6px 16px 6px 0; border-bottom: 1px solid #e5e5e5} "
    ".entries {width: min(100%, 1400px)} .entries th {width: 13em} .entries td + td {width: 4.2em}"
)
_FOLLOW_HISTORY = "<script>window.onpopstate = () => location.reload()</script>"
"""Panel adds each view to the browser's history, but does not follow Back and Forward."""


def serve(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
    *,
    port: int = 5006,
    address: str = "127.0.0.1",
    origins: Sequence[str] = (),
    show: bool = False,
    credentials: str | os.PathLike[str] | None = None,
    **options: Any,
) -> None:
    """Serve the viewers until interrupted. Visitors reach the catalog and the `paths`, and no other files.

    Parameters
    ----------
    paths
        Folders, whose campaigns, saved results and solvers' patterns are offered; or single results.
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
    >>> uavlab_widgets.serve("field-trip", show=True)  # doctest: +SKIP
    """
    roots = [root_of(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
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
    gc.freeze()  # or else every few redraws wait while the collector walks all that was imported
    try:
        pn.serve(
            {"/": lambda: _front_page(roots)}
            | {f"/{route}": lambda route=route: _app_page(route, roots) for route in _APPS},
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


def _navigation(here: str = "", entries: Sequence[Entry] = (), port: str | None = None) -> str:
    """Links to the apps, which take along the port and the first of the `entries` that suits them."""
    links = ['<a href="./"><b>uavlab</b></a>']
    for route, (name, _, viewer) in _APPS.items():
        suited = [entry.name for entry in entries if viewer.suits(entry)]
        carried = {"campaign": suited[0]} if suited else {}
        marks = ' aria-current="page"' * (route == here)
        if carried and port and "port" in viewer.param:
            carried["port"] = port
        if entries and not carried:
            marks += f' class="unsuited" title="{html.escape(entries[0].name)} does not suit this app"'
        query = f"?{urlencode(carried)}" if carried else ""
        links.append(f'<a href="./{route}{html.escape(query)}"{marks}>{name}</a>')
    return "".join(links)


def _page(bar: pn.pane.HTML, content: object) -> pn.Column:
    """Panel's own templates load fonts and icons from the internet, which a radio-quiet site lacks."""
    bar.param.update(stylesheets=[_BAR_STYLE], sizing_mode="stretch_width", margin=(0, 0, 10, 0))
    return pn.Column(bar, content, pn.pane.HTML(_FOLLOW_HISTORY, height=0, margin=0), sizing_mode="stretch_width")


def _app_page(route: str, roots: list[Path]) -> pn.Column:
    """A viewer of this visitor's own, whose settings are those in the URL and stay there."""
    viewer, location, bar = _APPS[route][2](paths=roots), pn.state.location, pn.pane.HTML(_navigation(route))
    defaults, links = viewer.settings, list[str]()
    viewer.restore({name: values[0].decode(errors="replace") for name, values in pn.state.session_args.items()})

    def follow() -> None:
        """The first view is that of the URL as it stands. To rewrite that would trap the Back button."""
        entries = [viewer._library.entries.get(viewer.campaign), viewer._origin.entry if viewer._shown_with else None]
        bar.object = _navigation(
            route, list(filter(None, entries)), viewer.settings.get("port") if entries[1] else None
        )
        link = urlencode(viewer._link(defaults))
        if not links:
            links.append(link)
        elif location and link != links[0] and viewer.state != "stale":
            location.search, links[0] = f"?{link}", link

    viewer._on_shown = follow
    pn.state.onload(viewer.run)
    # A visitor who has left should not keep the cores busy. Bokeh refuses a callback whose argument has a default.
    pn.state.on_session_destroyed(lambda _session: viewer.cancel())
    return _page(bar, viewer)


def _front_page(roots: list[Path]) -> pn.Column:
    """The list of all that can be opened; or, if just one saved result is served, the app for that."""
    entries = list(Library(roots).entries.values())
    own = [entry for entry in entries if entry.path]
    if len(roots) == 1 and roots[0].is_file():
        for route in (route for route, app in _APPS.items() if own and app[2].suits(own[0])):
            return _app_page(route, roots)
    text = "<h1>Measuring antennas with drones</h1>"
    if roots:
        hint = (
            "No campaign or result was found. <code>uavlab init FOLDER</code> drafts a campaign from a folder of files."
        )
        text += f"<h2>Your data</h2>{_listing(own) or hint}"
        text += "".join(notice(entry.description, ERROR) for entry in own if entry.kind == UNREADABLE)
    text += f"<h2>Catalog</h2>{_listing([entry for entry in entries if not entry.path])}<h2>Apps</h2><table>"
    for route, (name, purpose, _) in _APPS.items():
        text += f'<tr><th><a href="./{route}">{name}</a></th><td>{purpose}</td></tr>'
    listing = pn.pane.HTML(f"{text}</table>", stylesheets=[_LIST_STYLE], margin=(0, 20), sizing_mode="stretch_width")
    return _page(pn.pane.HTML(_navigation()), listing)


def _listing(entries: list[Entry]) -> str:
    """A row for each entry that an app can open, with links to those apps, and for each saved result."""
    rows = ""
    for entry in entries:
        links = [
            f'<a href="./{route}?campaign={quote(entry.name)}">{route}</a>' if app[2].suits(entry) else ""
            for route, app in _APPS.items()
        ]
        if any(links) or "uavlab_format" in entry.about.attrs:
            description = html.escape(entry.description) + ". No app opens this kind" * (not any(links))
            cells = "".join(f"<td>{each}</td>" for each in [description, *links])
            rows += f"<tr><th>{html.escape(entry.name)}</th>{cells}</tr>"
    return f'<table class="entries">{rows}</table>' if rows else ""
