"""The manual's examples run, and it names the whole public interface."""

import re
from pathlib import Path

import pytest

import uavlab
import uavlab_widgets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page, "python")), {})
    assert capsys.readouterr().out or any(tmp_path.iterdir())


def test_the_example_campaign_file_reads_real_files(editable):
    (editable / "campaign.toml").write_text(examples(ROOT / "docs/campaign.md", "toml")[0])
    assert uavlab.transform(editable)["residual_db"].sel(port="e01") < -20


def test_the_example_manifest_is_an_entry(tmp_path, monkeypatch):
    (tmp_path / "example.toml").write_text(examples(ROOT / "docs/catalog.md", "toml")[0])
    monkeypatch.setenv("UAVLAB_CATALOG", str(tmp_path))
    assert "example" in [entry.name for entry in uavlab.list_catalog()]


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    for package in (uavlab, uavlab_widgets):
        for name in set(package.__all__) - {"__version__"}:
            assert getattr(package, name).__doc__
            assert f"`{name}`" in manual


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
