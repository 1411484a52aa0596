"""An array's beam: its gain, its grating lobes, its steering, and the origin of a pattern that it is compared with."""

import numpy as np
import pandas as pd
import pytest
from closed_form import Antenna, scan_campaign, sphere, write_ffe

import uavlab
from uavlab import UavlabWarning

PLACES = np.array([[-1.0, 0, 0], [0, 0, 0], [1, 0, 0]])
GAINS = [1, 2j, -0.5]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Three short dipoles along y, a wavelength apart, each behind a receiver of its own gain."""
    folder = tmp_path_factory.mktemp("line")
    ports = {f"e{n}": Antenna((at, [0, gain, 0])) for n, (at, gain) in enumerate(zip(PLACES, GAINS, strict=True))}
    path = scan_campaign(
        folder, ports, sphere(900, 4), {"shape": "box", "centre_m": [0, 0, 0], "size_m": [2.5, 0.5, 0.5]}
    )
    pd.DataFrame(PLACES, pd.Index(list(ports), name="port"), ["x_m", "y_m", "z_m"]).to_csv(folder / "layout.csv")
    path.write_text(path.read_text().replace("[antenna]\n", '[antenna]\nlayout = "layout.csv"\n'))
    return path


@pytest.fixture(scope="module")
def line(path):
    return uavlab.transform(path, step_deg=30)


def test_the_ports_of_a_beam_share_one_watt(line):
    zenith = abs(uavlab.far_field(line, 0, 0)["e_phi"])
    with_budget = line.assign(gain_factor=("port", np.sqrt(1.5) / zenith.values))  # each has a short dipole's gain
    for beam in (uavlab.array_beam(uavlab.gain_normalised(with_budget)), uavlab.array_beam(with_budget)):
        assert abs(uavlab.far_field(uavlab.gain_normalised(beam), 0, 0)["e_phi"].item()) ** 2 == pytest.approx(4.5)
    as_it_is = uavlab.array_beam(uavlab.gain_normalised(with_budget))
    assert abs(uavlab.far_field(as_it_is, 0, 0)["e_phi"].item()) ** 2 == pytest.approx(4.5)


def test_a_grating_lobe_is_a_sidelobe(line):
    beam = uavlab.array_beam(line, 30, 0).assign_attrs(validity_angle_deg=45)
    assert uavlab.beam_metrics(beam)["sidelobe_db"].item() == pytest.approx(0, abs=0.05)


@pytest.mark.filterwarnings("ignore:The directi")
def test_a_beam_beyond_the_validity_angle_has_no_figures(line):
    narrow = line.assign_attrs(validity_angle_deg=12)
    assert uavlab.beam_metrics(uavlab.array_beam(narrow, 8, 0))["peak_theta_deg"].item() == pytest.approx(8, abs=0.2)
    steered = uavlab.array_beam(narrow, 30, 0)
    for beam in (steered, steered.drop_vars("beam_weight")):  # the second could be any antenna with a tilted beam
        with pytest.warns(UavlabWarning, match="main beam of port beam lies beyond the validity angle of 12.0"):
            figures = uavlab.beam_metrics(beam)
        assert figures.drop_vars("power_in_cone").to_array().isnull().all()


def test_phi_alone_steers_about_the_boresights_theta(line):
    beam = uavlab.array_beam(line.assign_attrs(boresight=np.array([1.0, 0, 0])), phi_deg=20)
    assert (beam.attrs["steer_theta_deg"], beam.attrs["steer_phi_deg"]) == (90, 20)
    with pytest.warns(UavlabWarning, match="give theta_deg too"):
        uavlab.array_beam(line, phi_deg=20)


def test_a_solvers_pattern_is_compared_about_the_origin_or_the_ports_place(line, run, tmp_path):
    element = Antenna((PLACES[0], [0, 1, 0]))
    write_ffe(file := tmp_path / "e0.ffe", element)
    assert uavlab.compare_patterns(line, uavlab.read_pattern(file))["peak_error_db"] < -60
    write_ffe(file, element, about=PLACES[0])
    status, output, messages = run("compare", uavlab.save(line, tmp_path / "r.nc"), file)
    assert not status
    assert float(output.split()[-1]) < -60
    assert "about the place of port e0" in messages


@pytest.mark.parametrize("job", [uavlab.love_currents, uavlab.array_beam])
def test_a_pattern_without_sources_is_refused_in_plain_words(job, tmp_path):
    write_ffe(tmp_path / "e0.ffe", Antenna(([0, 0, 0], [0, 1, 0])))
    with pytest.raises(uavlab.UavlabError, match="holds no sources"):
        job(uavlab.read_pattern(tmp_path / "e0.ffe"))


def test_flags_to_keep_may_be_one_string(path, line):
    kept = uavlab.transform(path, step_deg=30, keep="turn, clipped")
    assert '"keep": ["turn", "clipped"]' in kept.attrs["settings"]
