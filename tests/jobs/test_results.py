import hashlib
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import uavlab
from uavlab import UavlabError

DATA = Path(__file__).parents[1] / "released"


def test_netcdf_holds_the_whole_result_with_its_settings_and_checksums(small, small_result, tmp_path):
    loaded = uavlab.load(uavlab.save(small_result, tmp_path / "r.nc"))
    xr.testing.assert_identical(loaded, small_result.assign_attrs(uavlab_format=1, uavlab_version=uavlab.__version__))
    inputs = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in small.iterdir()}
    for unread in ("truth.csv", "wires.csv", "raster_x.plan.csv", "raster_y.plan.csv"):
        del inputs[unread]
    assert json.loads(loaded.attrs["checksums"]) == inputs
    assert (json.loads(loaded.attrs["settings"])["basis"], loaded.attrs["basis"]) == ("auto", "layout")
    assert "scan's edge" in loaded.attrs["warnings"]
    with h5py.File(tmp_path / "r.nc") as file:
        assert file["e_theta_im"].dtype == float


def test_samples_and_beams_are_saved_whole_too(small, small_result, tmp_path):
    for dataset in (uavlab.reconstruct_phase(small), uavlab.array_beam(small_result, 5, 5)):
        xr.testing.assert_equal(uavlab.load(uavlab.save(dataset, tmp_path / "d.nc")), dataset)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
def test_far_field_results_are_saved_whole(cuts, tmp_path):
    patterns = uavlab.element_patterns(cuts)
    for dataset in (uavlab.review(cuts), uavlab.offsets(cuts, by="element"), patterns, uavlab.beam_map(patterns)):
        loaded = uavlab.load(uavlab.save(dataset, tmp_path / "d.nc"))
        xr.testing.assert_equal(loaded, dataset)
        assert "simulated/c1e02.ffe" in json.loads(loaded.attrs["checksums"])
        assert len(pd.read_csv(uavlab.save(loaded, tmp_path / "d.csv"))) >= 15


def test_csv_has_the_contracts_columns(small_result, tmp_path):
    table = pd.read_csv(uavlab.save(small_result, tmp_path / "r.csv"))
    assert ",".join(table) == "port,theta_deg,phi_deg,e_theta_re,e_theta_im,e_phi_re,e_phi_im"
    row = table.query("port == 'e02' and theta_deg == 10 and phi_deg == 40").iloc[0]
    want = uavlab.far_field(small_result.sel(port="e02"), 10, 40)
    assert complex(row["e_phi_re"], row["e_phi_im"]) == pytest.approx(want["e_phi"].item())


@pytest.mark.filterwarnings("ignore:The directivity of")
def test_a_stored_result_of_format_1_opens_and_radiates_as_it_did():
    result = uavlab.load(DATA / "result-format-1.nc")
    again = uavlab.far_field(result, result["theta_deg"], result["phi_deg"])
    assert np.abs(result["e_theta"]).max() > 0.01
    assert np.allclose(again["e_theta"], result["e_theta"], atol=1e-9)
    assert np.allclose(uavlab.calibration(result), result["calibration"])
    assert np.isfinite(uavlab.summary(result)["directivity_dbi"]).all()


def test_foreign_newer_and_damaged_files_are_refused(small_result, tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    newer = uavlab.save(small_result.assign_attrs(uavlab_format=99), tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes(newer.read_bytes()[:5000])
    for name, cause in [("foreign", "not written by uavlab"), ("newer", "Upgrade uavlab"), ("cut", "damaged")]:
        with pytest.raises(UavlabError, match=rf"{name}\.nc.*{cause}"):
            uavlab.load(tmp_path / f"{name}.nc")


def test_an_input_is_never_overwritten(editable, small_result):
    with pytest.raises(UavlabError, match="one of the result's inputs"):
        uavlab.save(small_result, editable / "raster_x.pose.csv")
