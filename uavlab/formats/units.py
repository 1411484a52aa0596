"""Units that headings state, and numbers that do not look like the unit they are given."""

import re
from pathlib import Path

import numpy as np

from ..reporting import UavlabError
from .spellings import meaning

SCALES = {
    "m": {
        "m": 1.0,
        "dm": 0.1,
        "cm": 0.01,
        "mm": 0.001,
        "um": 1e-6,
        "ft": 0.3048,
        "km": 1e3,
        "inch": 0.0254,
        "yd": 0.9144,
    },
    "deg": {"deg": 1.0, "rad": 180 / np.pi},
    "s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "mw": {"mw": 1.0, "w": 1e3, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9},
}
"""For each kind of quantity, its units in terms of the first."""
_DECIBELS = {"db", "dbm"}
_LEVELS = {*_DECIBELS, *SCALES["mw"], "v", "mv", "uv"}
_ONLY_IN_BRACKETS = {"v", "uv", "w", "nw", "in"}
"""After an underscore these are more often a polarisation, a component or a direction."""
_ANYWHERE = {"ft", "inch", "yd"}
"""These can mean nothing else, so they count even if they do not end the heading."""
_LINEAR = re.compile(r"(power|pwr|level|[(\[])[\s_]*lin(ear)?\b", re.I)
"""Elsewhere in a heading the word may be a polarisation."""
_JOINED_FEET = re.compile(r"(alt|altitude|height|hgt|elev|elevation|agl|msl)(?:ft|feet)", re.I)


def stated_unit(heading: str) -> str:
    """The unit in a heading such as `Baro height (ft)`, `alt_ft`, `altFeet` or `Alt ft AMSL`. Empty if it has none."""
    words = re.findall(r"[^\W_]+|°", _JOINED_FEET.sub(r"\1 ft", heading.replace("(')", "(ft)")))
    parts = [part for word in words for part in re.split(r"(?<=[a-z])(?=[A-Z])", word)]
    for split in (words, parts):
        unit = meaning(split[-1]) if len(split) > 1 else ""
        if unit in _ONLY_IN_BRACKETS and not heading.rstrip().endswith((")", "]")):
            continue
        unit = "inch" if unit == "in" else unit
        if unit in _LEVELS or any(unit in scales for scales in SCALES.values()):
            return unit
    if _LINEAR.search(heading):
        return "linear"
    return next((unit for unit in map(meaning, parts) if unit in _ANYWHERE), "")


def hertz(number: str, unit: str) -> float:
    """A frequency that is written as a number and a unit, such as GHz."""
    return float(number) * SCALES["hz"][unit.lower()]


def needs_conversion(name: str, heading: str) -> bool:
    """Whether `heading` states another unit, of the same kind of quantity, than uavlab's column `name`."""
    units = {stated_unit(name), stated_unit(heading)}
    if name.endswith("_mag"):  # an amplitude in any unit will do, but not a power or a level
        return stated_unit(heading) in {*_DECIBELS, *SCALES["mw"]}
    if units == {"mw", "linear"}:
        return False
    kinds = [{*_LEVELS, "linear"}, *map(set, SCALES.values())]
    return len(units) == 2 and units != _DECIBELS and any(units <= kind for kind in kinds)


def converted(path: Path, values: np.ndarray, name: str, heading: str) -> np.ndarray:
    """`values` from the unit that their `heading` states to that of the column `name` which is mapped to it."""
    wanted, stated = stated_unit(name), stated_unit(heading)
    for scales in SCALES.values():
        if wanted in scales and stated in scales:
            return values * (scales[stated] / scales[wanted])
    if wanted in _DECIBELS and stated in SCALES["mw"]:
        with np.errstate(divide="ignore", invalid="ignore"):  # a power that is not positive is flagged as missing
            return 10 * np.log10(values * SCALES["mw"][stated])
    raise UavlabError(
        f"{path}: column {name} is mapped to {heading!r}, which is another kind of level. "
        "End a channel's column in _db or _dbm for decibels, in _mw for a power, and in _mag for an amplitude"
    )


def looks_linear(levels: np.ndarray) -> bool:
    """Whether supposed decibels are never negative, and spread as only powers or amplitudes are."""
    levels = levels[np.isfinite(levels)]
    if levels.size < 5 or np.mean(levels < 0) > 0.01 or not levels.any():
        return False
    typical, highest = np.median(levels), levels.max()
    return bool(typical > 300 or highest > 10 * typical or 3 * levels.min() < highest <= 1)
