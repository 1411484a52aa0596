import contextlib
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.formats.layout import read_layout
from uavlab.formats.logs.tables import POSE_COLUMNS, log_from_table
from uavlab.formats.receivers.sigmf import open_sigmf
from uavlab.formats.table import read_table, write_table
from uavlab.formats.times import optional_times, parse_utc, read_times
from uavlab.formats.writing import atomic_write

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
        CLEAN.replace(",", "   "),
        CLEAN.replace("time_s,x_m,y_m", "Timestamp [sec],East (metres),yM"),
        CLEAN.replace("time_s,x_m,y_m", "time,x,y\n[s],m,m"),
        CLEAN.replace(".25,", ".25 m,"),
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
        (CLEAN.replace("y_m", "across"), "missing column y_m"),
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
        log = log_from_table(table, read_times(table), need_position=True, need_attitude=True)
        assert np.isfinite(log.attitudes.rotations.as_quat()).all()
        assert np.isfinite(log.attitudes.times_s).all()


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    def fail_halfway():
        with atomic_write(tmp_path / "out.csv") as scratch:
            scratch.write_text("ha")
            raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(UavlabError, match=r"out\.csv.*No space left"):
        fail_halfway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time_utc", "2024/06/13 21:30:00.5"),
        ("time_utc", "13.06.2024 21:30:00.5"),
        ("time_utc", "13/06/2024 21:30:00.500"),
        ("time_utc", "6/13/2024 9:30:00.5 PM"),
        ("time_utc", "13-Jun-2024 23:30:00.5 +02:00"),
        ("Timestamp", '"Thu, June 13, 2024 21:30:00.5 GMT"'),
        ("Date,Time", "2024-06-13,21:30:00.5"),
        ("time_utc", "45456.89583912037"),
        ("time", "1718314200500"),
        ("Time (ms)", "1718314200500"),
    ],
)
def test_other_spellings_of_a_time(tmp_path, heading, cell):
    (tmp_path / "t.csv").write_text(f"{heading},x_m\n{cell},1\n")
    assert read_times(read_table(tmp_path / "t.csv", NAMES))[0] == pytest.approx(1718314200.5, abs=1e-4)


def test_an_ambiguous_time_is_asked_about(tmp_path):
    (tmp_path / "t.csv").write_text("time_utc,time,x_m\n01/02/2024 00:00:00,3.5,1\n")
    table = read_table(tmp_path / "t.csv", NAMES)
    with pytest.raises(UavlabError, match=r"line 2.*day or its month.*date_order"):
        read_times(table)
    assert read_times(table, "dmy") - read_times(table, "mdy") == 30 * 86400
    with pytest.raises(UavlabError, match=r"unit of 3\.5"):
        read_times(table.renamed({"other": "time_utc"}))
    with pytest.warns(UavlabWarning, match="read without times"):
        assert optional_times(table.renamed({"other": "time_utc"})) is None


def rewritten(folder, edit):
    """The samples of one flight after its log was edited."""
    path = folder / "raster_x.pose.csv"
    edit(pd.read_csv(path)).to_csv(path, index=False)
    return uavlab.read_samples(folder, "raster_x")


@pytest.mark.parametrize(
    "edit",
    [
        lambda log: log.rename(
            columns=dict(zip(log, ["UTC", "Lat", "Long", "Alt [m]", "Roll", "Pitch", "Heading"], strict=True))
        ),
        lambda log: log.assign(height_ft=log.pop("height_m") / 0.3048, yaw_rad=np.radians(log.pop("yaw_deg"))),
        lambda log: pd.concat([log, log[::3]]).sample(frac=1, random_state=0),
    ],
    ids=["spellings", "units", "unsorted and repeated"],
)
def test_a_log_as_people_save_it_gives_the_clean_result(small, editable, edit):
    got, want = rewritten(editable, edit), uavlab.read_samples(small, "raster_x")
    assert got["position_m"].values == pytest.approx(want["position_m"].values, abs=1e-8, nan_ok=True)
    assert got["flags"].equals(want["flags"])


def test_small_angles_without_a_unit_are_not_guessed(editable):
    with pytest.raises(UavlabError, match="degrees or in radians"):
        rewritten(
            editable,
            lambda log: log.assign(**{name: np.radians(log.pop(f"{name}_deg")) for name in ("roll", "pitch", "yaw")}),
        )


@pytest.mark.slow
def test_a_recording_unsorted_and_with_repeats_gives_the_clean_result(tmp_path):
    folder = shutil.copytree(uavlab.load_campaign("panel-tethered").path.parent, tmp_path / "copy")
    table = pd.read_csv(folder / "first.rf.csv")
    pd.concat([table, table[::5]]).sample(frac=1, random_state=0).to_csv(folder / "first.rf.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=UavlabWarning):
        got, want = (
            uavlab.transform(each, flights="first", basis="volume", step_deg=30) for each in (folder, "panel-tethered")
        )
    np.testing.assert_allclose(got["e_theta"].values, want["e_theta"].values, 1e-6, 1e-12)


def test_repeated_or_empty_rows_are_not_blamed_on_the_reference(editable):
    path = editable / "campaign.toml"
    channels = [each.name for each in uavlab.load_campaign(path).flights[0].channels]
    recording = open_sigmf(editable / "raster_x.sigmf-meta", len(channels)).whole()
    path.write_text(path.read_text().replace("raster_x.sigmf-meta", "rf.csv"))

    def reconstruct(rows, values):
        columns = {"time_s": recording.times_s[rows]} | dict(zip(channels, values[rows].T, strict=True))
        write_table(editable / "rf.csv", columns, number_format="%.17g")
        return uavlab.reconstruct_phase(path)

    rows = np.arange(len(recording.times_s))
    assert not reconstruct(np.r_[rows, rows[::5]], recording.values).attrs["warnings"]
    with pytest.warns(UavlabWarning, match="20% of flight raster_x has no signal on any channel"):
        emptied = reconstruct(rows, np.where(rows[:, None] % 5, recording.values, np.nan))
    assert emptied["flags"].values[emptied["flight"] == "raster_x"][::5].all()


def test_a_number_cut_short_by_a_power_loss_is_not_misread(tmp_path):
    with pytest.warns(UavlabWarning, match="line 31: the last row is cut short"):
        assert len(read(tmp_path, ("time_s,x_m,y_m\n" + "1.0,2.0,271.125\n" * 30)[:-6])) == 29


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "@A1", "-x", "+45", "e01"]
    write_table(tmp_path / "t.csv", {"port": np.array(names), "=x": -np.ones(5)})
    cells = pd.read_csv(tmp_path / "t.csv")
    assert [*cells, *cells["port"]] == ["port", "'=x", "'=1+1", "'@A1", "'-x", "+45", "e01"]
    assert read_table(tmp_path / "t.csv", ["port"], as_text=["port"]).text("port").tolist() == names


@pytest.mark.parametrize(
    ("station", "longest", "shortest"),
    [
        ("aavs2", 37.91, 1.26),
        ("aavs3", 37.79, 1.89),
        ("eda2", 35.20, 1.34),
        ("s8-1", 39.04, 1.71),
        ("s8-6", 38.95, 1.71),
        ("s9-2", 38.97, 1.72),
        ("s10-3", 38.97, 1.72),
    ],
)
def test_ska_lows_own_layouts(shared, station, longest, shortest):
    layout = read_layout(shared / f"formats/layouts_ska_low/{station}/antenna_locations.txt")
    assert layout.sizes["port"] == 512
    baselines = pdist(layout["position_m"].values[layout["polarisation"] == "x"])
    assert [baselines.max(), baselines.min()] == pytest.approx([longest, shortest], abs=0.006)
    assert layout["rotation_deg"].any() == station.startswith("s")
    assert station != "aavs2" or layout["flagged"].sum() == 2 * 51


@pytest.mark.parametrize("totals", ["Total,4,6,0", "TOTAL,,,"])
def test_a_layouts_row_of_totals_is_left_out_but_a_port_named_total_is_kept(tmp_path, totals):
    path, rows = tmp_path / "layout.csv", "port,x_m,y_m,z_m\na,1,2,0\nb,3,4,0\n"
    path.write_text(rows + totals)
    with pytest.warns(uavlab.UavlabWarning, match="line 4: this row of totals"):
        assert uavlab.inspect(path)["ports"] == "2"
    path.write_text(rows + "total,-2,5,0")
    assert uavlab.inspect(path)["ports"] == "3"
