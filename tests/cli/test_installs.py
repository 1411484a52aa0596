"""uavlab where it cannot write, and the server under other addresses."""

import http.client
import os
import socket
import subprocess
import sys
import time

import pytest
from bokeh.util.token import generate_jwt_token
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.ioloop import IOLoop
from tornado.websocket import websocket_connect


@pytest.mark.slow
def test_a_warning_free_import():
    """Too old a pydantic, for one, complains of the names in the models."""
    code = "import uavlab.campaign.schema, uavlab.simulation.recipe, uavlab.cli"
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], capture_output=True, text=True)
    assert not done.returncode, done.stderr


@pytest.mark.slow
def test_kernels_run_with_nowhere_to_cache(tmp_path):
    """Root may write anywhere, so a file stands where each of numba's two cache folders would be made."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    code = """
import doubling, numba, pytest
from uavlab.kernels import compiler
with pytest.raises(RuntimeError):
    numba.njit(cache=True)(doubling.double)
print(compiler()(doubling.double)(21))
"""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__"))
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr


def is_admitted(port, origin):
    async def connect():
        request = HTTPRequest(f"ws://[::1]:{port}/ws", headers={"Origin": origin})
        try:
            (await websocket_connect(request, subprotocols=["bokeh", generate_jwt_token("test")])).close()
        except HTTPClientError as error:
            if error.code != 403:
                raise
            return False
        return True

    loop = IOLoop(make_current=False)
    try:
        return loop.run_sync(connect)
    finally:
        loop.close()


@pytest.mark.slow
def test_the_server_takes_ipv6_and_urls():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as probe:
            port = probe.getsockname()[1]
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    options = ["--address", "::1", "--port", str(port), "--allow-origin", "https://Lab.example/apps"]
    with subprocess.Popen([sys.executable, "-m", "uavlab", "serve", *options], stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with socket.socket(socket.AF_INET6) as client:
                    if not client.connect_ex(("::1", port)):
                        break
                time.sleep(0.1)
            page = http.client.HTTPConnection("::1", port)
            page.request("GET", "/")
            assert page.getresponse().status == 200
            page.close()
            origins = (f"http://[::1]:{port}", "https://lab.example", "https://other.example")
            assert [is_admitted(port, each) for each in origins] == [True, True, False]
        finally:
            server.kill()


def test_an_origin_that_is_none_is_refused(run):
    assert "neither a URL nor HOST:PORT" in run("serve", "--allow-origin", "lab.example:web")[0]
