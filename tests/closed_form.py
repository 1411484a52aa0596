"""Textbook fields and small campaigns made from them, written without any of uavlab's code."""

import numpy as np
import pandas as pd
import tomli_w
from scipy.spatial.transform import Rotation

ETA = 376.730313412
FREQUENCY = 299_792_458.0  # a wavelength of one metre
K = 2 * np.pi


def dipole_fields(points, position, moment):
    """E and H of a Hertzian dipole, from their spherical components about its axis."""
    fields = np.zeros((2, *points.shape), complex)
    offset = points - position
    r = np.linalg.norm(offset, axis=-1, keepdims=True)
    radial, wave = offset / r, np.exp(-1j * K * r) / (4 * np.pi * r)
    for axis, strength in zip(np.eye(3), moment, strict=True):
        cos = radial @ axis[:, None]
        sin_phi_hat = np.cross(axis, radial)
        sin_theta_hat = np.cross(sin_phi_hat, radial)
        fields[0] += strength * wave * 2 * ETA / r * (1 + 1 / (1j * K * r)) * cos * radial
        fields[0] += strength * wave * 1j * ETA * K * (1 + 1 / (1j * K * r) - 1 / (K * r) ** 2) * sin_theta_hat
        fields[1] += strength * wave * 1j * K * (1 + 1 / (1j * K * r)) * sin_phi_hat
    return fields


def angles_to_basis(theta_deg, phi_deg):
    theta, phi = np.broadcast_arrays(np.radians(theta_deg), np.radians(phi_deg))
    radial = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    along_phi = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    return radial, np.cross(along_phi, radial), along_phi


class Antenna:
    """Hertzian dipoles as (position, moment), with their images if there is a ground."""

    def __init__(self, *dipoles, ground=False):
        self.dipoles = [(np.array(position, float), np.array(moment, complex)) for position, moment in dipoles]
        if ground:
            self.dipoles += [(position * [1, 1, -1], moment * [-1, -1, 1]) for position, moment in self.dipoles]

    def fields(self, points):
        return sum(dipole_fields(points, *dipole) for dipole in self.dipoles)

    def far_field(self, theta_deg, phi_deg, about=(0, 0, 0)):
        """(..., 2): the theta and phi components."""
        radial, *tangents = angles_to_basis(theta_deg, phi_deg)
        total = sum(np.exp(1j * K * radial @ (at - about))[..., None] * moment for at, moment in self.dipoles)
        return -1j * K * ETA / (4 * np.pi) * np.stack([np.sum(total * each, -1) for each in tangents], -1)

    def received(self, points, axes, length=0.0):
        """The field along `axes`, averaged over a sinusoidal current of the given length."""
        z = np.linspace(-length / 2, length / 2, 81 if length else 1)
        current = np.sin(K * (length / 2 - np.abs(z))) if length else np.ones(1)
        fields = self.fields(points[:, None] + z[:, None] * axes[:, None])[0]
        return np.einsum("z,szc,sc->s", current / current.sum(), fields, axes)


def sphere(count, radius, lowest=-1.0):
    z = 1 - (1 - lowest) * (np.arange(count) + 0.5) / count
    angle = np.pi * (1 + 5**0.5) * np.arange(count)
    return radius * np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


def plane(size, height, step=0.4):
    ticks = np.linspace(-size / 2, size / 2, round(size / step) + 1)
    return np.stack(np.meshgrid(ticks, ticks, [height]), -1).reshape(-1, 3)


def write_samples(path, points, attitudes, channels, **more):
    columns = dict(zip(["x_m", "y_m", "z_m"], points.T, strict=True)) | more
    columns |= dict(zip(["qx", "qy", "qz", "qw"], attitudes.as_quat().T, strict=True))
    for name, values in channels.items():
        columns |= {f"{name}_re": values.real, f"{name}_im": values.imag}
    pd.DataFrame(columns).to_csv(path, index=False)


def write_campaign(folder, **keys):
    path = folder / "campaign.toml"
    path.write_text(tomli_w.dumps({"format": 1, "frequency_hz": FREQUENCY} | keys))
    return path


def scan_campaign(folder, ports, points, enclosure, *, ground=False, length=0.0, noise=0.0, probe=None):
    """A coherent scan of the antennas in `ports`, with the probe at a random attitude at every point."""
    rng = np.random.default_rng(0)
    attitudes = Rotation.random(len(points), rng)
    channels = {name: antenna.received(points, attitudes.apply([1, 0, 0]), length) for name, antenna in ports.items()}
    for values in channels.values():
        values += noise * np.abs(values).max() * rng.standard_normal((len(values), 2)).view(complex)[:, 0]
    write_samples(folder / "scan.csv", points, attitudes, channels)
    kind = {"kind": "dipole", "length_m": length} if length else {"kind": "hertzian"}
    return write_campaign(
        folder,
        antenna={"ground": "pec" if ground else "none", "enclosure": enclosure},
        probe=[{"name": "p"} | (probe or kind | {"axis": [1, 0, 0]})],
        flight=[{"name": "scan", "samples": "scan.csv", "channels": list(ports)}],
    )


def write_ffe(path, antenna, *, about=(0, 0, 0), theta=range(0, 181, 5), phi=range(0, 361, 10)):
    lines = [f"#Frequency: {FREQUENCY}", f"#No. of Theta Samples: {len(theta)}", f"#No. of Phi Samples: {len(phi)}"]
    lines.append('#"Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" "Im(Ephi)"')
    thetas, phis = (grid.ravel() for grid in np.meshgrid(theta, phi))
    rows = np.column_stack([thetas, phis, antenna.far_field(thetas, phis, about).view(float)])
    np.savetxt(path, rows, "%.8E", header="\n".join(lines), comments="")


def error_db(got, want):
    """The largest error against the largest value. No constant is fitted."""
    return 20 * np.log10(np.abs(got - want).max() / np.abs(want).max())


def pattern_error_db(result, antenna, within_deg=180):
    """The error of one port's far field on the result's own directions."""
    theta, phi = (result[name].broadcast_like(result["e_theta"]).values for name in ("theta_deg", "phi_deg"))
    got = np.stack([result["e_theta"].values, result["e_phi"].values], -1)
    return error_db(got[theta <= within_deg], antenna.far_field(theta, phi)[theta <= within_deg])
