"""A figure that is redrawn in place shows what a fresh one would."""

import numpy as np
import pytest
from bokeh.models import ColorBar

import uavlab
from uavlab_widgets import MonitorViewer, PhaseViewer, ReviewViewer, TransformViewer
from uavlab_widgets.canvas import Canvas

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")]


def contents(plot):
    return {
        "title": plot.title.text,
        "axes": [axis.axis_label for axis in plot.axis],
        "legend": [item.label.value for legend in plot.legend for item in legend.items],
        "colours": [(bar.title, bar.color_mapper.low, bar.color_mapper.high) for bar in plot.select(ColorBar)],
        "layers": [{name: list(each) for name, each in layer.data_source.data.items()} for layer in plot.renderers],
    }


def assert_redrawn_in_place(viewer, **changes):
    panes, before = list(viewer._canvas.page), [contents(pane.object)["title"] for pane in viewer._canvas.page]
    viewer.param.update(changes)
    assert list(viewer._canvas.page) == panes
    assert [pane.object.title.text for pane in panes] != before
    (fresh := Canvas()).show(viewer._shown.plots, {})
    for moved, new in zip(panes, fresh.page, strict=True):
        np.testing.assert_equal(contents(moved.object), contents(new.object))
        for name in ("x_range", "y_range"):
            got, want = (getattr(each.object, name) for each in (moved, new))
            if not hasattr(want, "factors"):
                limits = pytest.approx((want.start, want.end), abs=0.15 * abs(float(want.end - want.start)))
                assert (got.start, got.end) == limits


@pytest.mark.parametrize("view", ["Element pattern", "Near field"])
def test_another_port_of_a_result(small_result, view):
    assert_redrawn_in_place(TransformViewer(result=small_result, view=view), port="e03")


def test_another_port_of_a_review(cuts):
    assert_redrawn_in_place(ReviewViewer(cuts, uavlab.review(cuts)), port="c1e02")


def test_another_port_along_a_track(small):
    assert_redrawn_in_place(PhaseViewer(small, uavlab.read_samples(small)), port="e02")


def test_another_time_of_a_flight(small):
    assert_redrawn_in_place(MonitorViewer(small, uavlab.scan_coverage(small, "raster_y")), percent=40)
