"""Two antennas with two feeds each, and their true far fields. They are off centre, tilted and elliptical."""

import closed_form as exact
import numpy as np
import pandas as pd
import xarray as xr

import uavlab
from uavlab.band import stack

PLACES_M = {"north": np.array([0.3, 0.9, 0.0]), "south": np.array([-0.6, -0.5, 0.1])}
MOMENTS = {"x": np.array([1, 0.15j, 0.2]), "y": np.array([-0.1 + 0.2j, 1, 0.1j])}
PORTS = {f"{name[0]}{feed}": (name, feed) for name in PLACES_M for feed in MOMENTS}
GAINS = dict(zip(PORTS, [1, 0.8 * np.exp(2j), 1.3 * np.exp(-1j), 0.9j], strict=True))
DELAYS_NS = dict(zip(PORTS, [2.0, 5.0, -7.5, 13.0], strict=True))
TONES_HZ = [200e6, 230e6, 260e6, 290e6]
SITE = [-26.7, 116.7, 350.0]


def dipole(port):
    """Its position, and its moment without the receiver's chain."""
    name, feed = PORTS[port]
    return PLACES_M[name] + [0.05, -0.1, 0.25 - PLACES_M[name][2]], MOMENTS[feed]


def chain(port, frequency_hz):
    return GAINS[port] * np.exp(-2j * np.pi * frequency_hz * DELAYS_NS[port] * 1e-9)


def true_field(port, frequency_hz, theta_deg, phi_deg, about=(0, 0, 0)):
    """(..., 2), over a ground. The closed forms have a wavelength of one metre, so the antenna is scaled to that."""
    scale, (position, moment) = frequency_hz / exact.FREQUENCY, dipole(port)
    antenna = exact.Antenna((scale * position, scale * moment * chain(port, frequency_hz)), ground=True)
    return antenna.far_field(theta_deg, phi_deg, scale * np.array(about))


def exact_result(frequencies_hz=TONES_HZ):
    """What a faultless transform would give."""
    positions, moments = map(np.array, zip(*map(dipole, PORTS), strict=True))
    tones = {}
    for frequency_hz in frequencies_hz:
        sources = np.zeros((4, 4, 6), complex)
        sources[range(4), range(4), :3] = moments * [[chain(port, frequency_hz)] for port in PORTS]
        tones[frequency_hz] = xr.Dataset(
            {
                "source_position_m": (("source", "xyz"), positions),
                "source_moment": (("port", "source", "moment"), sources),
                "port_position_m": (("port", "xyz"), [PLACES_M[name] for name, _ in PORTS.values()]),
            },
            {
                "port": list(PORTS),
                "co_polar_deg": ("port", [0.0, 90.0] * 2),
                "antenna": ("port", [name for name, _ in PORTS.values()]),
            },
            {"kind": "patterns", "campaign": "feeds", "origin": "simulated", "ground": "pec", "site": SITE}
            | {"frequency_hz": frequency_hz, "validity_angle_deg": 50.0},
        )
    return stack(tones) if len(tones) > 1 else tones[frequencies_hz[0]]


def measured_result(folder):
    """A transform with error bars, of a noisy scan at the closed forms' frequency. Its layout lists y before x."""
    antennas = {
        port: exact.Antenna((dipole(port)[0], dipole(port)[1] * chain(port, exact.FREQUENCY)), ground=True)
        for port in PORTS
    }
    enclosure = {"shape": "cylinder", "centre_m": [0, 0.1, 0.2], "radius_m": 1.2, "height_m": 0.4}
    path = exact.scan_campaign(folder, antennas, exact.sphere(1200, 5, 0.05), enclosure, ground=True, noise=0.01)
    rows = [[port, name, *PLACES_M[name], feed] for port, (name, feed) in reversed(PORTS.items())]
    columns = ["port", "antenna", "x_m", "y_m", "z_m", "polarisation"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "layout.csv", index=False)
    site = "[site]\nlatitude_deg = {}\nlongitude_deg = {}\nheight_m = {}\n".format(*SITE)
    path.write_text(path.read_text().replace("[antenna]\n", f'{site}[antenna]\nlayout = "layout.csv"\n'))
    return uavlab.transform(path, step_deg=15, self_calibration=False, uncertainty=True)
