"""Thirty seeded sites: self-calibration does no harm and invents nothing, and the error bars cover what is left."""

import numpy as np
import pandas as pd
import pytest
from seeded_sites import figures_of

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Settings are chosen on seeds from 100."""
    return pd.DataFrame([figures_of(tmp_path_factory.mktemp("seed") / "site", seed) for seed in range(30)])


def test_self_calibration_never_makes_a_site_worse(sites):
    gains_db = sites["before_db"] - sites["after_db"]
    assert sites.index[gains_db <= -0.5].tolist() == []
    assert gains_db.median() > 8


def test_at_most_one_site_gets_a_false_finding(sites):
    assert sites["false"].map(bool).sum() <= 1, sites["false"].sum()


def test_the_error_bars_cover_the_errors(sites):
    assert sites["share"].mean() >= 0.95
    # A site's slow errors are few, and common to all its ports, so single sites scatter about those figures.
    assert (sites["share"] >= 0.9).sum() >= 27
    assert sites["ratio_db"].mean() == pytest.approx(5, abs=2)


def test_nine_sound_sites_in_ten_are_good_and_no_wrong_one_is(sites):
    for grade in ("grade", "grade_without_bars"):
        assert np.mean(sites.query("is_sound")[grade] == "good") >= 0.9
        assert (sites.query(f"{grade} == 'good'")["after_db"] < -15).all()
    assert (sites.query("grade_before == 'good'")["before_db"] < -15).all()
