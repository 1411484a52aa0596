import numpy as np
import pytest
from closed_form import FREQUENCY, Antenna, K, angles_to_basis, error_db, sphere, write_ffe
from hypothesis import given
from hypothesis import strategies as st

import uavlab
from uavlab import UavlabError
from uavlab.formats.patterns.reading import read_pattern_file

ANTENNA = Antenna(([0.1, -0.2, 0.3], [1, 0.5j, -0.3]))


@pytest.mark.parametrize(
    ("theta", "phi"),
    [
        (range(0, 181, 5), range(0, 361, 5)),
        (range(0, 181, 5), range(-180, 180, 5)),
        (range(-180, 181, 5), range(0, 180, 5)),
        (range(-180, 181, 5), range(0, 181, 5)),
    ],
)
def test_any_grid_convention_interpolates_to_the_same_field(tmp_path, theta, phi):
    write_ffe(tmp_path / "a.ffe", ANTENNA, theta=theta, phi=phi)
    pattern = read_pattern_file(tmp_path / "a.ffe", FREQUENCY)
    angles = np.random.default_rng(0).uniform(0, [180, 360], (500, 2)).T
    radial, *tangents = angles_to_basis(*angles)
    got = np.stack([np.sum(pattern.far_field(radial) * each, 1) for each in tangents], 1)
    assert error_db(got, ANTENNA.far_field(*angles)) < -80


def test_the_field_at_a_finite_range_is_right_to_first_order(tmp_path):
    write_ffe(tmp_path / "a.ffe", ANTENNA, phi=range(0, 360, 5))
    pattern = read_pattern_file(tmp_path / "a.ffe", FREQUENCY)
    near, far = (error_db(pattern.field_at(sphere(200, r), K), ANTENNA.fields(sphere(200, r))[0]) for r in (5, 20))
    assert near - far == pytest.approx(40 * np.log10(4), abs=2)  # the far field alone would gain half of this
    assert far < error_db(pattern.far_field(sphere(200, 20)) / 20, ANTENNA.fields(sphere(200, 20))[0]) - 20


def test_a_sector_across_phi_zero_covers_only_itself(tmp_path):
    write_ffe(tmp_path / "a.ffe", ANTENNA, theta=range(30, 91, 5), phi=range(-40, 41, 10))
    directions = angles_to_basis([50, 50, 50, 20], [-35, 35, 60, 0])[0]
    assert read_pattern_file(tmp_path / "a.ffe", FREQUENCY).covers(directions).tolist() == [True, True, False, False]


@given(st.floats(0, 1))
def test_a_file_cut_off_anywhere_is_refused(tmp_path, share):
    write_ffe(tmp_path / "a.ffe", ANTENNA, theta=range(0, 91, 45), phi=range(0, 360, 120))
    whole = (tmp_path / "a.ffe").read_bytes()
    (tmp_path / "a.ffe").write_bytes(whole[: int(share * (len(whole) - 2))])
    with pytest.raises(UavlabError, match=r"a\.ffe"):
        read_pattern_file(tmp_path / "a.ffe", FREQUENCY)


def test_the_block_at_the_campaigns_frequency_is_chosen(tmp_path):
    write_ffe(tmp_path / "a.ffe", ANTENNA)
    write_ffe(tmp_path / "b.ffe", Antenna(([0, 0, 0], [0, 0, 1])))
    other = (tmp_path / "b.ffe").read_text().replace(str(FREQUENCY), "1e8")
    (tmp_path / "a.ffe").write_text(other + (tmp_path / "a.ffe").read_text())
    assert read_pattern_file(tmp_path / "a.ffe", FREQUENCY).e_phi.any()
    assert not read_pattern_file(tmp_path / "a.ffe", 1e8).e_phi.any()
    with pytest.raises(UavlabError, match=r"no pattern at 200 MHz; the file holds 100, 299\.792458 MHz"):
        read_pattern_file(tmp_path / "a.ffe", 2e8)


def test_a_shifted_workplane_is_refused(tmp_path):
    write_ffe(tmp_path / "a.ffe", ANTENNA)
    (tmp_path / "a.ffe").write_text("#Origin: (0, 0, 1.5E+00)\n" + (tmp_path / "a.ffe").read_text())
    with pytest.raises(UavlabError, match="workplane"):
        read_pattern_file(tmp_path / "a.ffe", FREQUENCY)


@pytest.mark.parametrize(("name", "directivity_dbi"), [("Dip0", 2.175), ("patch", 8.873)])
def test_files_from_feko_integrate_to_their_directivity(shared, name, directivity_dbi):
    pattern = read_pattern_file(shared / f"formats/feko_ffe/{name}.ffe", 1e9)
    power = np.sum(np.abs(pattern.far_field(sphere(20_000, 1))) ** 2, axis=1)
    assert 10 * np.log10(power.max() / power.mean()) == pytest.approx(directivity_dbi, abs=0.02)


def test_a_damaged_row_is_named_by_its_line_among_remarks(tmp_path):
    write_ffe(path := tmp_path / "a.ffe", Antenna(([0, 0, 0], [1, 0, 0])))
    lines = ["** a remark", "", *path.read_text().splitlines()]
    lines[20:20] = ["", "  ** another"]
    path.write_text("\n".join(lines))
    assert uavlab.read_pattern(path)["e_theta"].size == 37 * 36
    lines[30] = "1 2 three"
    path.write_text("\n".join(lines))
    with pytest.raises(UavlabError, match="line 31: 6 numbers are expected"):
        uavlab.read_pattern(path)
