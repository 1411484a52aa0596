"""An antenna of the size of SKA-Low's: crossed log-periodic dipole arrays that look up, for 110 to 350 MHz."""

import math

import numpy as np

from ..geometry.wires import Wire

HALF_LENGTHS_M = 0.178 / 0.8 ** np.arange(7)
"""From the top, where the antenna is fed."""
HEIGHTS_M = np.interp(HALF_LENGTHS_M, HALF_LENGTHS_M[[0, -1]], [2.0, 0.5])
LINE_OHM = 100.0
"""Of the crossed transmission line that joins each dipole to the next."""
_RADIUS_M, _LONGEST_SEGMENT_M = 0.002, 0.1
_CLEARANCE_M = 0.02
"""The dipoles along x stand so much higher than those along y."""


def log_periodic_wires(foot_m: np.ndarray, polarisation: str) -> list[Wire]:
    """The dipoles of one polarisation, each fed at its middle."""
    axis, wires = np.eye(3)["xy".index(polarisation)], []
    for half_m, height_m in zip(HALF_LENGTHS_M, HEIGHTS_M + _CLEARANCE_M * (polarisation == "x"), strict=True):
        feed = math.ceil(half_m / _LONGEST_SEGMENT_M - 0.5)
        nodes = np.outer(np.linspace(-half_m, half_m, 2 * feed + 2), axis) + np.array([0, 0, height_m])
        wires.append(Wire(foot_m + nodes, _RADIUS_M, feed))
    return wires


def feed_network(wavenumber: float, load_ohm: float) -> tuple[np.ndarray, np.ndarray]:
    """The line's impedance matrix at the feeds, and their open-circuit voltages for one volt behind the load."""
    admittances = np.zeros((len(HEIGHTS_M),) * 2, complex)
    for first, angle in enumerate(wavenumber * -np.diff(HEIGHTS_M)):
        crossed = np.array([[np.cos(angle), 1], [1, np.cos(angle)]]) / (1j * LINE_OHM * np.sin(angle))
        admittances[first : first + 2, first : first + 2] += crossed
    admittances[0, 0] += 1 / load_ohm
    impedances = np.linalg.inv(admittances)
    return impedances, impedances[:, :1] / load_ohm
