"""Results declare their kind, and are checked against it."""

from pathlib import Path

import pytest

import uavlab
from uavlab.kinds import kind_of

STORED = Path(__file__).parents[1] / "released/0.2.0-764a7fb"
UNDECLARED = {"far-field": "far field", "calibration": "table", "spectrum": "far field"}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_a_stored_result_is_of_the_kind_that_it_declares(path):
    result = uavlab.load(path)
    assert kind_of(result) == (UNDECLARED.get(path.stem) or result.attrs["kind"])
    assert kind_of(result.drop_attrs()) == kind_of(result)


def test_a_users_variable_does_not_change_what_is_saved(tmp_path):
    result = uavlab.load(STORED / "patterns.nc")
    annotated = result.assign(predicted=result["residual_db"], level_db=result["residual_db"])
    assert uavlab.save(annotated, tmp_path / "a.csv").read_text() == uavlab.save(result, tmp_path / "b.csv").read_text()
    assert uavlab.save(result[["residual_db"]], tmp_path / "c.csv").read_text().startswith("port,residual_db\n")


def test_the_wrong_kind_is_refused_by_name(run, tmp_path):
    message, _, _ = run("calibrate", STORED / "review.nc", "--out", tmp_path / "out.csv")
    assert "review.nc: the result of a transform is needed, and this is of the kind 'review'" in message
    with pytest.raises(uavlab.UavlabError, match="this one lacks source_position_m"):
        uavlab.verdict(uavlab.load(STORED / "patterns.nc").drop_vars("source_position_m"))
