"""Twenty seeded flying days, clean and faulty: self-calibration does no harm, and the error bars cover what is left."""

import numpy as np
import pandas as pd
import pytest
from conftest import SMALL
from error_bars import honesty
from flying_day import fields_of, worst_rms_db

import uavlab
from uavlab.reporting import silenced

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]


def recipe_of(seed):
    rng = np.random.default_rng(seed)
    faults = {
        "clock_s": rng.uniform(-0.25, 0.25),
        "heading_deg": rng.uniform(-5, 5, 2).tolist(),
        "float_episodes": 1,
        "transmitter_db": rng.uniform(-2, 2),
        "receiver_deg": 4,
        "receiver_db": 0.4,
        "reference_offset_m": [*rng.uniform(-0.15, 0.15, 2), 0],
        "bursts": 4,
    }
    day = {name: value for name, value in faults.items() if seed % 2 and rng.random() < 0.5}
    tracking = (0, 0.003, 0.02)[seed % 3]
    errors = {"rtk_m": tracking, "attitude_deg": 50 * tracking, "noise_db": rng.uniform(-60, -35)}
    array = {"elements": 1 + seed % 4, "diameter_m": 4}
    return SMALL | {"seed": seed, "day": day, "errors": errors, "array": array}


def figures_of(folder, recipe):
    path = uavlab.simulate(folder, recipe)
    truth = uavlab.load(path.with_name("truth.csv"))
    truth = truth.isel(direction=(truth["theta_deg"] <= 24) & (truth["phi_deg"] % 30 == 0))
    directions = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    result = uavlab.transform(path, directions=directions, uncertainty=True)
    with silenced():
        plain = uavlab.transform(path, directions=directions, self_calibration=False)
    share, ratio_db = honesty(result, truth)
    warnings = result.attrs["warnings"].splitlines()
    return {
        "after_db": worst_rms_db(fields_of(result), fields_of(truth)),
        "before_db": worst_rms_db(fields_of(plain), fields_of(truth)),
        "is_clean": not recipe["day"],
        "warnings": [line for line in warnings if "scan's edge" not in line and "validity" not in line],
        "share": share,
        "ratio_db": ratio_db,
    }


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    return pd.DataFrame([figures_of(tmp_path_factory.mktemp("seed") / "day", recipe_of(seed)) for seed in range(20)])


def test_self_calibration_never_makes_a_day_worse(days):
    assert days.index[days["after_db"] >= days["before_db"] + 0.5].tolist() == []


def test_a_clean_day_gets_no_warning(days):
    assert days["warnings"][days["is_clean"]].sum() == []


def test_the_error_bars_cover_the_errors_and_are_no_wider_than_they_must_be(days):
    assert days["share"].mean() >= 0.95
    assert abs(days["ratio_db"].mean()) < 2
    # A day's slow errors are few, and common to all its ports, so single days scatter about those figures.
    assert (days["share"] >= 0.9).sum() >= 18
    assert (days["ratio_db"].abs() <= 4).sum() >= 18
    assert days["ratio_db"].between(-6, 8).all()
