"""A comma in a flight's name, wherever names are listed in one text."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

import uavlab
from uavlab.formats.name_lists import join_names, split_names
from uavlab.metadata import about

NAMES = ["north, low", 'the "x" raster']


@given(st.lists(st.text(' ,"a\n', min_size=1), max_size=4))
def test_any_names_come_back_from_their_list(names):
    assert split_names(join_names(names)) == names


@pytest.fixture
def renamed(editable):
    path = editable / "campaign.toml"
    text = path.read_text().replace('"raster_y"', f"'{NAMES[0]}'").replace('"raster_x"', f"'{NAMES[1]}'")
    path.write_text(text)
    return editable


def test_flights_are_chosen_by_a_whole_name_or_in_quotes(renamed):
    campaign = uavlab.load_campaign(renamed)
    assert [each.name for each in campaign.select_flights("north, low")] == NAMES[:1]
    assert [each.name for each in campaign.select_flights('the "x" raster, "north, low"')] == NAMES[::-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
def test_the_transform_app_and_the_report_take_such_names(renamed, tmp_path, monkeypatch):
    from uavlab_widgets import TransformViewer, save_result_report

    monkeypatch.setattr("uavlab_widgets.canvas.Canvas.show", lambda *_: None)
    viewer = TransformViewer(renamed)
    viewer.restore({"flights": join_names(NAMES), "self_calibration": "False"})
    asyncio.run(viewer.run())
    result = uavlab.load(uavlab.save(viewer.result, tmp_path / "r.nc"))
    assert viewer.flights == about(result).flights == NAMES
    save_result_report(renamed, result, tmp_path / "r.html")
    assert "Flights: north, low, the" in (tmp_path / "r.html").read_text()
