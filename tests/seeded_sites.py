"""Seeded sites with what real ones have, and what the default transform makes of each."""

import numpy as np
from error_bars import honesty
from flying_day import fields_of, worst_rms_db

import uavlab

FAULT_CODES = {
    "clock_s": ["clock_offset"],
    "heading_deg": ["heading_bias"],
    "float_episodes": ["position_jump"],
    "transmitter_db": ["transmitter_drift"],
    "restart_deg": ["gain_step"],
    "reference_offset_m": ["reference_misplaced"],
    "bursts": ["interference", "spikes"],
}
"""For each fault of a day, the codes that its findings may have."""
ALWAYS = ("edge_level", "beyond_validity", "one_polarisation", "reference_pattern", "reference_weak")
"""Codes of the findings that are true of the site itself."""


def recipe_of(seed):
    """Each of the site's features comes by chance. Every third day has faults, too."""
    rng = np.random.default_rng(seed)
    elements, bearing = int(rng.choice([1, 2, 2, 3, 4, 5])), 2 * np.pi * rng.random(2)
    apart_m = np.column_stack([np.cos(bearing), np.sin(bearing), [0, 0]]) * rng.uniform([[4.5], [3.5]], [[8], [5.5]])
    array = {"elements": elements, "diameter_m": 2.2 + 0.5 * elements, "tall": bool(rng.random() < 0.5)}
    array["scatterers_m"] = [apart_m[1].tolist()] * int(
        rng.random() < 0.4 and np.linalg.norm(np.subtract(*apart_m)) > 1.5
    )
    reference = {"position_m": apart_m[0].round(2).tolist(), "couples": bool(rng.random() < 0.7)}
    reference["wrong_file"] = rng.choice([0, -0.02, 0.02, 0.04])
    scan = {"size_m": 13, "height_m": rng.uniform(5, 9), "line_spacing_m": 1, "rf_rate_hz": 8}
    if rng.random() < 0.25:
        scan["rasters"], reference["polarisations"] = ["y"], ["y"]
    tracking_m = rng.choice([0.002, 0.01, 0.02, 0.03])
    errors = {"rtk_m": tracking_m, "attitude_deg": 50 * tracking_m, "noise_db": rng.uniform(-60, -35)}
    faults = {
        "clock_s": rng.uniform(-0.25, 0.25),
        "heading_deg": rng.uniform(-5, 5, 2).tolist(),
        "float_episodes": 1,
        "transmitter_db": rng.uniform(-2, 2),
        "restart_deg": 40,
        "reference_offset_m": [*rng.uniform(-0.15, 0.15, 2), 0],
        "bursts": 4,
    }
    day = {name: value for name, value in faults.items() if seed % 3 == 2 and rng.random() < 0.4}
    return {"seed": seed, "array": array, "reference": reference, "scan": scan, "errors": errors, "day": day}


def figures_of(folder, seed):
    """Within 30 degrees of zenith."""
    path = uavlab.simulate(folder, recipe := recipe_of(seed))
    truth = uavlab.load(path.with_name("truth.csv"))
    truth = truth.isel(
        direction=(truth["theta_deg"] <= 30) & (truth["theta_deg"] % 6 == 0) & (truth["phi_deg"] % 30 == 0)
    )
    directions = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    result = uavlab.transform(path, directions=directions, uncertainty=True)
    plain = uavlab.transform(path, directions=directions, self_calibration=False)
    expected = [*ALWAYS, *(code for name in recipe["day"] for code in FAULT_CODES[name])]
    share, ratio_db = honesty(result, truth)
    return {
        "after_db": worst_rms_db(fields_of(result), fields_of(truth)),
        "before_db": worst_rms_db(fields_of(plain), fields_of(truth)),
        "false": [text for code, text in uavlab.findings(result)[["code", "text"]].values if code not in expected],
        "is_sound": not recipe["day"],
        "grade": uavlab.verdict(result).grade,
        "grade_without_bars": uavlab.verdict(result.drop_vars("error_budget_db")).grade,
        "grade_before": uavlab.verdict(plain).grade,
        "share": share,
        "ratio_db": ratio_db,
    }
