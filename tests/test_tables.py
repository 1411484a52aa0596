import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uavlab import UavlabError, UavlabWarning
from uavlab.formats.files import atomic_write
from uavlab.formats.layout import read_layout
from uavlab.formats.pose import POSE_COLUMNS, poses_from_table
from uavlab.formats.table import read_table
from uavlab.formats.times import parse_utc, read_times

CLEAN = "time_s,x_m,y_m\n0.5,1.25,-2e-3\n1.5,1234.5,7\n2.5,3,8\n"
NAMES = ["time_s", "x_m", "y_m"]


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", NAMES).numbers(NAMES)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Vol d'été\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("time_s,x_m", '"Time (s)",X_M'),
        'y_m,note,x_m,time_s\n-2e-3,"a, b",1.25,0.5\n# pause\n7,,1234.5,1.5\n8,,3,2.5',
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content).tolist() == [[0.5, 1.25, -0.002], [1.5, 1234.5, 7], [2.5, 3, 8]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("time_s,x_m,y_m\n", "no rows"),
        (b"\x89PNG" + bytes(range(256)), "binary"),
        (CLEAN.replace("y_m", "north"), "missing column y_m"),
        (CLEAN.replace("y_m", "x_m"), "x_m appears 2 times"),
        (CLEAN.replace("1234.5", "n0"), "line 3: 'n0' in column x_m is not a number"),
        (CLEAN.replace("\n1.5", "\n#DIV/0!"), "line 3: '#DIV/0!' in column time_s"),
        (CLEAN.replace("1234.5", ""), "line 3: column x_m has no finite value"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 3: 4 values"),
        (CLEAN.replace("1234.5,", ""), "line 3: 2 values"),
        (CLEAN.replace("1234.5", '"1,234.5"'), "decimals or thousands"),
    ],
)
def test_a_bad_table_names_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(UavlabError, match=rf"t\.csv.*{cause}"):
        read(tmp_path, content)


def test_a_last_row_cut_short_is_dropped_with_a_warning(tmp_path):
    with pytest.warns(UavlabWarning, match="line 4: the last row is cut short"):
        assert len(read(tmp_path, CLEAN[:-3])) == 2


def test_port_names_that_look_like_numbers_stay_as_written(tmp_path):
    (tmp_path / "layout.csv").write_text("port,x_m,y_m,z_m\n007,0,0,0\n1e3,1,0,0\nNA,2,0,0\n")
    assert list(read_layout(tmp_path / "layout.csv")["port"].values) == ["007", "1e3", "NA"]


def test_iso_times_honour_their_offset_and_other_spellings_are_not_guessed():
    same = ["2001-09-09T01:46:40.5Z", "2001-09-09 01:46:40.5", "2001-09-09T03:46:40.500+02:00"]
    assert parse_utc(np.array(same)).tolist() == [1e9 + 0.5] * 3
    assert np.isnan(parse_utc(np.array(["01/02/2024 10:00:00", "2024", "46:40.5", "", "now"]))).all()


LOG = b"time_utc,x_m,y_m,z_m,qw,qx,qy,qz\n" + b"2024-06-11T09:30:00.1Z,1.5,2,3,1,0,0,0\n" * 4


@given(
    st.integers(0, len(LOG)),
    st.integers(0, len(LOG)),
    st.binary(max_size=4) | st.text('e9,;"\n-.', max_size=5).map(str.encode),
)
def test_a_damaged_log_gives_poses_or_a_clear_error(tmp_path, start, end, junk):
    (tmp_path / "log.csv").write_bytes(LOG[:start] + junk + LOG[max(start, end) :])
    with warnings.catch_warnings(action="ignore", category=UavlabWarning), contextlib.suppress(UavlabError):
        table = read_table(tmp_path / "log.csv", POSE_COLUMNS)
        assert np.isfinite(poses_from_table(table, None).positions_m).all()
        assert np.isfinite(read_times(table)).all()


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    def fail_halfway():
        with atomic_write(tmp_path / "out.csv") as scratch:
            scratch.write_text("ha")
            raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(UavlabError, match=r"out\.csv.*No space left"):
        fail_halfway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
