"""All that a validation compares, made from closed forms: a scan, far-field cuts and simulated files."""

import numpy as np
import pandas as pd
from closed_form import Antenna, sphere, write_campaign, write_ffe, write_samples
from scipy.spatial.transform import Rotation

PLACES = {"e1": (-0.6, 0.1, 0.0), "e2": (0.6, -0.2, 0.0)}
GAINS = {"e1": 2j, "e2": -0.5}
HEIGHT_M = 300.0
NOISE = 1e-3


def element(port, gain=1.0):
    """A dipole along y over the ground, with a parasite that makes its pattern lopsided and cross-polarised."""
    at = np.add(PLACES[port], [0, 0, 0.25])
    parasite = np.add(at, [0.2, 0.15, 0.05]), gain * np.array([0.15, 0.3j, 0])
    return Antenna((at, [0, gain, 0]), parasite, ground=True)


def write_site(folder):
    """The campaign file. Its flights are `scan`, and `cut_x` and `cut_y` with the probe along y."""
    rng = np.random.default_rng(1)
    along = np.linspace(-HEIGHT_M, HEIGHT_M, 301)[:, None]
    level = Rotation.from_rotvec(np.tile([0, 0, np.pi / 2], (len(along), 1)))
    flights = {
        "scan": (sphere(700, 3, lowest=0.02), Rotation.random(700, rng)),
        "cut_x": (along * [1, 0, 0] + [0, 0, HEIGHT_M], level),
        "cut_y": (along * [0, 1, 0] + [0, 0, HEIGHT_M], level),
    }
    for name, (points, attitudes) in flights.items():
        channels = {}
        for port, gain in GAINS.items():
            values = element(port, gain).received(points, attitudes.apply([1, 0, 0]))
            noise = rng.standard_normal((len(values), 2)).view(complex)[:, 0]
            channels[port] = values + NOISE * np.abs(values).max() * noise
        write_samples(folder / f"{name}.csv", points, attitudes, channels)
    for port, place in PLACES.items():
        write_ffe(folder / f"sim_{port}.ffe", element(port), about=place, theta=range(0, 91, 5))
    layout = pd.DataFrame(PLACES.values(), pd.Index(PLACES, name="port"), ["x_m", "y_m", "z_m"])
    layout.assign(polarisation="y").to_csv(folder / "layout.csv")
    enclosure = {"shape": "box", "centre_m": [0.1, 0, 0.3], "size_m": [2, 1, 0.6]}
    return write_campaign(
        folder,
        name="site",
        origin="simulated",
        antenna={"ground": "pec", "layout": "layout.csv", "simulated": "sim_{port}.ffe", "enclosure": enclosure},
        probe=[{"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}],
        flight=[{"name": name, "samples": f"{name}.csv", "channels": list(PLACES)} for name in flights],
    )
