"""Colours, labels, scales and viewpoints that the plots share."""

import numpy as np

INK = "#17324d"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#000000")
"""Okabe and Ito's, which stay apart for readers with colour blindness."""
GREY, FAINT, RED = "#808890", "#cfd5db", "#c0392b"
LEVEL_MAP = "viridis"
RANGE_DB = 40.0
NOTHING_DB = -200.0
"""A lower level is the floor that stands for a field of zero."""
_UNITS = {"db": "dB", "dbi": "dBi", "deg": "°", "m": "m", "s": "s"}
_WORDS = {"rms": "RMS", "e": "in the E plane", "h": "in the H plane", "logdiff": "level difference"}
_QUANTITIES = {
    "dx": "east",
    "dy": "north",
    "dz": "up",
    "sigma_x": "standard error, east",
    "sigma_y": "standard error, north",
    "sigma_z": "standard error, up",
    "sigma": "RMS error",
    "rms": "RMS discrepancy",
    "spike_values": "values with spikes",
    "interference_samples": "samples with interference",
}


def in_words(name: str) -> str:
    """The name of a variable, such as residual_db, as the label "residual (dB)"."""
    quantity, _, unit = name.rpartition("_")
    if unit == "sigma" and quantity.rpartition("_")[2] in _UNITS:
        return f"sigma of {in_words(quantity)}"
    quantity, unit = (quantity, f" ({_UNITS[unit]})") if quantity and unit in _UNITS else (name, "")
    return (_QUANTITIES.get(quantity) or " ".join(_WORDS.get(word, word) for word in quantity.split("_"))) + unit


def faults_in_words(text: str) -> str:
    """A review's faults, or its evidence, with the names of faults in plain words."""
    return text.replace("low_gain", "low gain").replace("faulty_reference", "faulty reference")


def projection(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """The matrix that takes points to (across, up, towards the viewer), for a view from a direction."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.array([right, np.cross(towards, right), towards]).T


def facing(points: np.ndarray) -> tuple[int, int]:
    """An azimuth and an elevation from which a sheet of points is seen a little from the side."""
    east, north, up = np.linalg.eigh(np.cov(points.T) if len(points) > 1 else np.diag([1, 1, 0]))[1][:, 0]
    return (-60, 22) if abs(up) > 0.7 else (round(np.degrees(np.arctan2(north, east)) + 205) % 360 - 180, 15)
