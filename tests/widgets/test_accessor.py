import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from IPython.core.completer import IPCompleter, provisionalcompleter

import uavlab
from uavlab.metadata import about, with_findings
from uavlab.reporting import Finding
from uavlab_widgets import plot_cuts

STORED = Path(__file__).parents[1] / "released/0.2.0-764a7fb"
pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def test_a_result_shows_its_figures_and_each_finding_once_by_its_severity(small_result):
    findings = [Finding("a", "note", "Harmless"), Finding("b", "caution", "Limited <b>"), Finding("c", "poor", "Grave")]
    result = with_findings(small_result.isel(port=[1]), findings)
    page = result.uavlab._repr_html_()
    shown, _, folded = page.partition("<details>")
    assert shown.index("Grave") < shown.index("Limited &lt;b&gt;")
    assert "Harmless" in folded
    assert [page.lower().count(word) for word in ("grave", "limited", "harmless")] == [1, 1, 1]
    directivity = f"{uavlab.beam_metrics(result)['directivity_dbi'].item():.2f}"
    assert f"<td>{directivity}</td>" in page
    assert directivity in repr(result.uavlab)


def test_many_cautions_of_one_code_hide_no_other_and_nothing_poor():
    findings = [Finding("jump", "caution", f"Jump {number}") for number in range(6)]
    findings += [Finding("clock", "caution", "Late"), *(Finding("dead", "poor", f"Dead {name}") for name in "ab")]
    result = with_findings(uavlab.load(STORED / "plan.nc"), findings)
    shown, _, folded = result.uavlab._repr_html_().partition("5 more like these")
    assert all(text in shown for text in ("Jump 0", "Late", "Dead a", "Dead b"))
    assert (shown.count("Jump"), folded.count("Jump")) == (1, 5)


def test_it_plots_and_steers_as_the_functions_do(small_result):
    beam = small_result.uavlab.beam(10, 90)
    assert about(beam).required("steer_theta_deg") == 10
    np.testing.assert_equal(*(each.get(1).array() for each in (beam.uavlab.cuts(90), plot_cuts(beam, 90))))


@pytest.mark.slow
def test_completion_offers_the_plots(small_result):
    with provisionalcompleter():
        offered = IPCompleter(namespace={"result": small_result}).completions("result.uavlab.", 14)
        assert {"cuts", "maps", "beam", "viewer"} <= {each.text.strip(".") for each in offered}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "viewer"), [("review", "ReviewViewer"), ("offsets", "OffsetsViewer")])
def test_other_results_have_their_own_verdict_and_viewer(name, viewer):
    lab = uavlab.load(STORED / f"{name}.nc").uavlab
    assert "has no verdict" not in repr(lab)
    assert type(lab.viewer()).__name__ == viewer


def test_a_review_does_not_headline_offsets_that_the_drone_explains_better():
    review = uavlab.load(STORED / "review.nc").assign_attrs(ambiguous=0)
    review["dz_m"] += 5
    assert "is off by" in repr(review.uavlab)
    text = repr(with_findings(review, [Finding("offset_ambiguous", "caution", "The drone fits better")]).uavlab)
    assert "is off by" not in text
    assert "Do not use these offsets of the clusters" in text


def test_any_other_dataset_says_what_it_is():
    assert "holds plan" in repr(uavlab.load(STORED / "plan.nc").uavlab)
    assert "no result of uavlab" in xr.Dataset().uavlab._repr_html_()


@pytest.mark.slow
def test_it_is_there_without_the_plots_being_imported():
    code = f"import sys, uavlab; print(hasattr(type(uavlab.load({str(STORED / 'plan.nc')!r})), 'uavlab'), *sys.modules)"
    is_there, *modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert is_there == "True"
    assert "uavlab_widgets" not in modules
