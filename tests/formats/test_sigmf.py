import json

import numpy as np
import pytest
import sigmf

from uavlab import UavlabError, UavlabWarning
from uavlab.formats.receivers.sigmf import open_sigmf


def write(folder, data, datatype="cf32_le", captures=({"sample_start": 0},), **header):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    header = {"datatype": datatype, "version": "1.2.0", "sample_rate": 10, "num_channels": 2} | header
    path = folder / "r.sigmf-meta"
    path.write_text(json.dumps({"global": core(header), "captures": list(map(core, captures)), "annotations": []}))
    path.with_suffix(".sigmf-data").write_bytes(bytes(data))
    return path


@pytest.mark.parametrize(
    ("datatype", "dtype"), [("cf32_le", "<f4"), ("cf32_be", ">f4"), ("ci16_le", "<i2"), ("ci8", "i1"), ("cu8", "u1")]
)
def test_values_agree_with_the_sigmf_package(tmp_path, datatype, dtype):
    path = write(tmp_path, np.arange(3, 43).astype(dtype).tobytes(), datatype)
    assert open_sigmf(path, 2).whole().values == pytest.approx(sigmf.fromfile(str(path)).read_samples().reshape(10, 2))


def test_the_simulators_recordings_are_valid_sigmf(small):
    recording = sigmf.fromfile(str(small / "raster_x.sigmf-meta"))
    recording.validate()
    assert np.array_equal(
        recording.read_samples().reshape(-1, 5), open_sigmf(small / "raster_x.sigmf-meta", 5).whole().values
    )


def test_each_capture_has_its_own_time_and_header(tmp_path):
    captures = [
        {"sample_start": 100, "datetime": "1970-01-01T00:01:00Z", "header_bytes": 3},
        {"sample_start": 102, "global_index": 110},
        {"sample_start": 103, "datetime": "1970-01-01T00:02:00Z", "header_bytes": 1},
    ]
    data = b"HHH" + bytes([1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0]) + b"H" + bytes([4, 0, 0, 127])
    recording = open_sigmf(write(tmp_path, data, "ci8", captures, offset=100), 2).whole()
    assert recording.times_s == pytest.approx([60, 60.1, 61, 120])
    assert (128 * recording.values[:, 0]).tolist() == [1, 2, 3, 4]
    assert np.argwhere(recording.at_full_scale).tolist() == [[3, 1]]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"num_channels": 3}, "has 3 channels, but the campaign file lists 2"),
        ({"datatype": "ri16_le"}, "a complex type"),
        ({"sample_rate": 0}, "core:sample_rate"),
        ({"sha512": "00"}, "do not match core:sha512"),
        ({"captures": [{"sample_start": 99}]}, "cut off"),
        ({"captures": [{"sample_start": 0, "datetime": "yesterday"}]}, "not an ISO 8601 time"),
    ],
)
def test_a_bad_recording_is_refused(tmp_path, header, cause):
    with pytest.raises(UavlabError, match=rf"r\.sigmf-.*{cause}"):
        open_sigmf(write(tmp_path, bytes(64), **header), 2).whole()


def test_a_recording_cut_within_a_sample_gives_what_it_holds(tmp_path):
    with pytest.warns(UavlabWarning, match="cut short"):
        assert len(open_sigmf(write(tmp_path, bytes(70)), 2).whole().values) == 4
