"""Closed-form antennas on planes and spheres, as campaigns that every method takes. None of it uses uavlab."""

import closed_form as exact
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

TWO_PROBES = [{"name": name, "kind": "hertzian", "axis": axis} for name, axis in (("u", [1, 0, 0]), ("v", [0, 1, 0]))]


class GaussianBeam:
    """A Huygens source at a complex point, with its waist at `waist` and its beam tilted from +z towards +x."""

    def __init__(self, kb, waist=(0, 0, 0), tilt_deg=0.0):
        self.kb = kb
        self.x, self.y, self.axis = Rotation.from_euler("y", tilt_deg, degrees=True).as_matrix().T
        self.source = np.array(waist) - 1j * kb / exact.K * self.axis

    def received(self, points, axes):
        offset = points - self.source
        r = np.sqrt(np.sum(offset**2, axis=-1, keepdims=True))
        radial, near = offset / r, 1 / (1j * exact.K * r)
        along = radial * (radial @ self.x)[:, None]
        electric = (1 + near + near**2) * self.x - (1 + 3 * near + 3 * near**2) * along
        magnetic = (1 + near) * np.cross(self.y, radial)
        return np.sum((electric + magnetic) * np.exp(-1j * exact.K * r - self.kb) / r * axes, axis=-1)

    def far_field(self, theta_deg, phi_deg, about=(0, 0, 0)):
        radial, *tangents = exact.angles_to_basis(theta_deg, phi_deg)
        field = (self.x + np.cross(self.y, radial)) * np.exp(1j * exact.K * radial @ (self.source - about) - self.kb)[
            ..., None
        ]
        return np.stack([np.sum(field * each, -1) for each in tangents], -1)


def true_directivity_dbi(antenna, theta_deg, phi_deg, *, ground=False):
    cosines, weights = np.polynomial.legendre.leggauss(60)
    field = antenna.far_field(np.degrees(np.arccos(cosines))[:, None], np.arange(0, 360, 5.0))
    mean = weights @ np.sum(np.abs(field) ** 2, axis=-1).mean(1) / (4 if ground else 2)
    return 10 * np.log10(np.sum(np.abs(antenna.far_field(theta_deg, phi_deg)) ** 2, axis=-1) / mean)


def write_flight(folder, name, ports, points, attitudes, probes=TWO_PROBES, signal=None):
    signal = signal or (lambda antenna, probe: antenna.received(points, attitudes.apply(probe["axis"])))
    channels = {
        f"{port}_{probe['name']}": signal(antenna, probe) for port, antenna in ports.items() for probe in probes
    }
    exact.write_samples(folder / f"{name}.csv", points, attitudes, channels)
    listed = [{"name": each, "port": each.split("_")[0], "probe": each.split("_")[1]} for each in channels]
    return {"name": name, "samples": f"{name}.csv", "channels": listed}


def on_plane(folder, name, ports, size, height, step=0.45):
    points = exact.plane(size, height, step)
    return write_flight(folder, name, ports, points, Rotation.identity(len(points)))


def on_sphere(folder, name, ports, count, radius, lowest, centre=(0, 0, 0)):
    points = exact.sphere(count, radius, lowest)
    radial, *tangents = exact.angles_to_basis(
        np.degrees(np.arccos(points[:, 2] / radius)), np.degrees(np.arctan2(points[:, 1], points[:, 0]))
    )
    return write_flight(folder, name, ports, points + centre, Rotation.from_matrix(np.stack([*tangents, radial], -1)))


def add_noise(folder, flight, level_db, rng):
    """White noise, at `level_db` against the flight's strongest sample."""
    table = pd.read_csv(folder / flight["samples"])
    columns = table.filter(regex="_(re|im)$").columns
    deviation = table[columns].abs().max(axis=None) * 10 ** (level_db / 20) / 2**0.5
    table[columns] += rng.normal(0, deviation, table[columns].shape)
    table.to_csv(folder / flight["samples"], index=False)


def disc(radius):
    return {"shape": "aperture", "centre_m": [0, 0, 0], "normal": [0, 0, 1], "radius_m": radius}


def write(folder, enclosure, flights, *, ground=False, **antenna):
    antenna |= {"ground": "pec" if ground else "none", "enclosure": enclosure}
    return exact.write_campaign(folder, antenna=antenna, probe=TWO_PROBES, flight=flights)


def random_horn(rng):
    """A Gaussian beam behind a disc whose rim is 17 to 45 dB down."""
    kb, depth = rng.uniform(3, 22), rng.uniform(0.3, 2)
    b = kb / exact.K
    width = np.sqrt(2 * b / exact.K * (1 + (depth / b) ** 2))
    radius = width * np.sqrt(rng.uniform(17, 45) / 8.686)
    return GaussianBeam(kb, (0, 0, -depth), rng.uniform(0, 12)), disc(radius), radius


def random_array(rng, *, ground, most=5):
    """A tapered and steered square of dipoles, in a box that clears them by 0.1 to 0.6 wavelengths."""
    side, pitch, margin = rng.integers(1, most + 1), rng.uniform(0.4, 0.7), rng.uniform(0.1, 0.6)
    ticks = (np.arange(side) - (side - 1) / 2) * pitch
    taper, slope = rng.uniform(0, 1.5) / (ticks[-1] + pitch / 2) ** 2, exact.K * rng.uniform(0, 0.2)
    layers = [(0.25, 1)] if ground else [[(0, 1)], [(0.125, -1j), (-0.125, 1)]][rng.integers(2)]
    dipoles = [
        ([x, y, z], [0, factor * np.exp(-taper * (x * x + y * y) - 1j * slope * x), 0])
        for x in ticks
        for y in ticks
        for z, factor in layers
    ]
    half, top = ticks[-1] + margin, layers[0][0] + margin
    box = {"shape": "box", "centre_m": [0, 0, top / 2 * ground], "size_m": [2 * half, 2 * half, top * (2 - ground)]}
    return exact.Antenna(*dipoles, ground=ground), box, np.sqrt(2 * half**2 + top**2)


def random_campaign(folder, seed, method):
    """The antenna and its campaign. Seeds take a horn, an array over ground and a free-standing array in turn."""
    rng, ground = np.random.default_rng(seed), seed % 3 == 1
    antenna, enclosure, radius = (
        random_array(rng, ground=ground, most=2 if method == "model" else 5) if seed % 3 else random_horn(rng)
    )
    ports, distance, flights = {"a": antenna}, radius + rng.uniform(1, 2.5), []
    is_plane = seed % 3 == 0 or rng.random() < 0.5
    reach = np.radians(rng.uniform(35, 65) if is_plane else rng.uniform(50, 100 if ground else 200))
    for name, scale in [("far", 1), ("near", 0.5)][: 1 + (method == "phaseless")]:
        away = radius + (distance - radius) * scale**2
        if is_plane:
            height = distance * scale
            flights.append(on_plane(folder, name, ports, max(2 * distance * np.tan(reach), 2 * radius + 2), height))
        else:
            lowest = np.cos(min(reach, np.pi / 2 if ground else np.pi))
            count = round(2 * (1 - lowest) * (exact.K * radius + 5) ** 2)
            flights.append(on_sphere(folder, name, ports, count, away, lowest))
        add_noise(folder, flights[-1], rng.uniform(-70, -40), rng)
    model = {}
    if method == "model":
        exact.write_ffe(folder / "a.ffe", antenna, theta=range(0, 91 if ground else 181, 5))
        (folder / "layout.csv").write_text("port,x_m,y_m,z_m\na,0,0,0\n")
        model = {"layout": "layout.csv", "partials": "{antenna}.ffe"}
    return antenna, write(folder, enclosure, flights, ground=ground, **model)
