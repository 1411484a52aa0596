"""Every public function explains each argument, and its example runs. Each option is declared once, and reaches all."""

import doctest
import inspect
import re
import subprocess
import sys

import feeds
import numpy as np
import pytest

import uavlab
import uavlab_widgets

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
FUNCTIONS = {
    name: getattr(package, name)
    for package in (uavlab, uavlab_widgets)
    for name in package.__all__
    if inspect.isfunction(getattr(package, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_described_and_none_is_hidden(name):
    text, parameters = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name]).parameters
    section = re.search(r"\nParameters\n-+\n(.*?)(\n\n\w+\n-+\n|$)", text, re.DOTALL)
    headings = re.findall(r"^\*{0,2}(\w[\w, ]*)(?: :.*)?$", section[1], re.MULTILINE) if section else []
    assert {each.strip() for heading in headings for each in heading.split(",")} == set(parameters)
    # `serve` alone hands further keywords on, to Panel.
    assert name == "serve" or all(each.kind != each.VAR_KEYWORD for each in parameters.values())
    assert "\nExamples\n" in text


@pytest.fixture(scope="module")
def names(jobs_run_once):
    route = uavlab.plan("pair750", method="spiral", height_m=4, size_m=5, spacing_m=2)
    result = uavlab.transform("array4-faults", step_deg=10)
    modules = {"uavlab": uavlab, "uavlab_widgets": uavlab_widgets, "np": np}
    return modules | {"result": result, "route": route, "two_feeds": feeds.exact_result()}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UAVLAB_CONFIG", str(tmp_path / "config"))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(FUNCTIONS[name]), dict(names), name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not failed, "".join(report)
    # These start a server, need a notebook or an extra, or are run whole by the tests of the commands.
    assert attempted or name in ("demo", "lab", "serve", "setup_notebook", "notebook_progress", "to_uvbeam", "to_uvcal")


def test_the_command_line_starts_without_the_heavy_packages():
    code = "import sys, uavlab.cli; print(*{'numba', 'xarray', 'scipy', 'pydantic'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
