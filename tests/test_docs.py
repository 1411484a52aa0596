"""The manual's examples run, and it names the whole public interface."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import uavlab
import uavlab_widgets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
pytestmark = [
    pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"),
    pytest.mark.usefixtures("jobs_run_once"),
    pytest.mark.slow,
]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    """The page's uavlab commands, but for the two that start servers, which the browser tests run."""
    lines = [shlex.split(line, comments=True) for block in examples(page, "sh") for line in block.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["uavlab"] and words[1] not in ("lab", "serve")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page, "python")), {})
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        status, output, _ = run(*command)
        assert not status
        assert output


def test_the_readmes_review_finds_what_the_catalog_planted():
    review = uavlab.review("clusters48")
    kinds = {"c0e03": "swapped", "c0e09": "swapped", "c0e14": "low_gain", "c1e06": "saturated", "c2e13": "spikes"}
    assert {port: fault for (port, _), fault in review["fault"].to_series().items() if fault} == kinds
    shifts = np.column_stack([review[f"d{axis}_m"] for axis in "xyz"])
    assert shifts == pytest.approx(np.array([[0, 0, 0], [0.02, 0, -0.62], [0, 0, 0]]), abs=0.02)
    assert review["gain_dbi"].notnull().all()


def test_the_example_campaign_file_reads_real_files(editable):
    (editable / "campaign.toml").write_text(examples(ROOT / "docs/campaign.md", "toml")[0])
    assert uavlab.transform(editable)["residual_db"].sel(port="e01") < -20


def test_the_example_manifest_is_an_entry(tmp_path, monkeypatch):
    (tmp_path / "example.toml").write_text(examples(ROOT / "docs/catalog.md", "toml")[0])
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    assert "example" in [entry.name for entry in uavlab.list_catalog()]


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join((ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("interface", "apps"))
    for package in (uavlab, uavlab_widgets):
        for name in set(package.__all__) - {"__version__"}:
            assert getattr(package, name).__doc__
            assert f"`{name}`" in manual


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
