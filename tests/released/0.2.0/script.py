"""A user's script for uavlab 0.2.0. That release ran it to write the results beside it: `python script.py FOLDER`.

Every later release must run it unchanged. All its data are simulated.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import uavlab

ARRAY = {
    "seed": 2,
    "array": {"elements": 2, "diameter_m": 2.8},
    "reference": {"position_m": [4, 0, 0]},
    "scan": {"size_m": 8, "height_m": 4, "line_spacing_m": 1, "rf_rate_hz": 4},
}
CUTS = {
    "seed": 7,
    "frequency_hz": 320e6,
    "reference": {"port": "c0e01"},
    "scan": {"cuts": ["x", "y"], "size_m": 120, "height_m": 60, "rf_rate_hz": 1},
    "array": {
        "elements": 2,
        "diameter_m": 2,
        "min_spacing_m": 1,
        "patterns": True,
        "clusters": [{"centre_m": [5, -4, 0]}, {"centre_m": [-6, 3, 0], "offset_m": [0.1, -0.1, -0.2]}],
    },
}


def results(scratch):
    """One result of each kind, by its file's stem."""
    array = uavlab.load_campaign(uavlab.simulate(scratch / "array", ARRAY))
    cuts = uavlab.simulate(scratch / "cuts", CUTS)
    samples = uavlab.reconstruct_phase(array, uavlab.read_samples(array, flights="raster_y,raster_x"))
    patterns = uavlab.transform(array, samples=samples, step_deg=30, basis="dipoles", keep=["turn"], compress=True)
    elements = uavlab.element_patterns(cuts, keep=("turn",))
    route = uavlab.plan("pair750", method="spiral", height_m=4, size_m=3, spacing_m=1)
    sortie = uavlab.sorties(route, "pair750", speed_m_s=3, acceleration_m_s2=2, heading_deg=90)[0]
    return {
        "samples": samples,
        "patterns": patterns,
        "far-field": uavlab.ludwig3(uavlab.far_field(patterns, theta_deg=[0, 10], phi_deg=45)),
        "beam": uavlab.array_beam(patterns, theta_deg=5, phi_deg=90),
        "calibration": uavlab.calibration(patterns),
        "crosscheck": uavlab.crosscheck(array, fit="raster_y", on="raster_x", method=None, regularisation=1e-3),
        "comparison": uavlab.compare_patterns(patterns, uavlab.far_field(patterns, [0, 5], 0)),
        "field": uavlab.field_on_plane(patterns, [0, 0, 3], [0, 0, 1], 2.0, 3),
        "check": uavlab.check(array, flights="raster_y"),
        "coverage": uavlab.scan_coverage(array, "raster_y"),
        "element-patterns": elements,
        "beam-map": uavlab.beam_map(elements, step_deg=20),
        "review": uavlab.review(cuts),
        "offsets": uavlab.offsets(cuts, by="cluster"),
        "plan": route,
        "sortie": sortie,
        "trajectory": uavlab.trajectory(sortie).isel(time_s=slice(100)),
        "dry-run": uavlab.dry_run(route, "pair750", wind_m=0.01, position_error_m=0.002).thin(direction=50),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", uavlab.UavlabWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for stem, result in results(Path(scratch)).items():
            uavlab.save(result, Path(sys.argv[1]) / f"{stem}.nc")
