"""The catalog's measured entries, served on loopback. No test asks their owners' addresses for anything."""

import contextlib
import functools
import hashlib
import http.server
import threading
import tomllib
from pathlib import Path

import tomli_w
import uavlab_catalog

PLANES = ("00", "05", "10", "19")


def manifest_of(name):
    return tomllib.loads(Path(uavlab_catalog.__file__).with_name(f"{name}.toml").read_text())


def as_the_robot_writes(number, plane):
    """35 lines of header, then a row a point in millimetres, of which the 16th frequency holds the `plane`."""
    rows = [
        [f"Point {index + 1} ", 1e3 * row.x_m, 1e3 * row.y_m, 300 * int(number) / 19]
        + [9.0] * 30
        + [row.co_re, row.co_im]
        + [9.0] * 30
        for index, row in plane.iterrows()
    ]
    return ("header\r\n" * 35 + "".join(", ".join(map(str, row)) + "\r\n" for row in rows)).encode()


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextlib.contextmanager
def mirrored(folder, planes, echo):
    """Yields the environment in which both entries come from here. ECHO's checksum stays that of its manifest."""
    horn = {f"Data/X-band/Planes/X-band Plane {name}.txt": as_the_robot_writes(name, planes[name]) for name in planes}
    horn["LICENSE"] = b"A stand-in"
    for name, contents in (horn | {"06_01_16_combined_cuts.txt": echo}).items():
        (folder / "server" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "server" / name).write_bytes(contents)
    handler = functools.partial(_Quiet, directory=folder / "server")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        for name in ("lens-horn", "echo-tile"):
            remote = (manifest := manifest_of(name))["remote"]
            remote["url"] = f"http://127.0.0.1:{server.server_port}"
            remote["files"] |= {each: hashlib.sha256(horn[each]).hexdigest() for each in horn.keys() & remote["files"]}
            (folder / f"{name}.toml").write_text(tomli_w.dumps(manifest))
        try:
            yield {"UAVLAB_CATALOG": str(folder), "UAVLAB_CACHE": str(folder / ".cache"), "no_proxy": "127.0.0.1"}
        finally:
            server.shutdown()
