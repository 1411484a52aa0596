"""The ways in which people head a column, reduced to uavlab's names."""

import functools
import re

_SYMBOLS = {"°": " deg", "º": " deg", "θ": "theta", "φ": "phi", "ϕ": "phi"}
_WORDS = {
    "deg": "degree degrees degs",
    "rad": "radian radians",
    "m": "metre metres meter meters",
    "cm": "centimetre centimetres centimeter centimeters",
    "mm": "millimetre millimetres millimeter millimeters",
    "um": "μm micron microns micrometre micrometres micrometer micrometers",
    "ft": "feet foot ftus usft",
    "inch": "inches",
    "yd": "yard yards",
    "s": "sec secs second seconds",
    "ms": "msec millisecond milliseconds",
    "us": "µs μs usec microsecond microseconds",
    "w": "watt watts",
    "mw": "milliwatt milliwatts",
    "uw": "μw microwatt microwatts",
    "v": "volt volts",
    "uv": "μv",
    "latitude": "lat",
    "longitude": "lon lng long",
    "polarisation": "polarization pol",
    "frequency": "freq",
}
_SYNONYMS = {word: name for name, words in _WORDS.items() for word in words.split()}
_QUANTITIES = {
    "time": "t timestamp time_stamp datetime date_time unix_time epoch",
    "height": "alt altitude ellipsoidal_height ellipsoid_height height_ellipsoid altitude_ellipsoid alt_ellipsoid hae",
    "amsl": "altitude_msl alt_msl height_msl altitude_amsl alt_amsl height_amsl",
    "height_above_takeoff": "rel_alt relative_alt relative_altitude rel_altitude alt_rel",
    "x": "east pos_x position_x",
    "y": "north pos_y position_y",
    "z": "up pos_z position_z",
    "yaw": "heading",
} | {f"q{axis}": f"q_{axis} quat_{axis} quaternion_{axis}" for axis in "wxyz"}
_QUANTITY_OF = {spelling: name for name, spellings in _QUANTITIES.items() for spelling in spellings.split()}
_UNITS = "m dm cm mm um ft km inch yd deg rad s ms us utc dbm db mw w hz khz mhz ghz v ohm"
UNITS = frozenset(_UNITS.split())
_PARTS = {"real": "re", "i": "re", "imag": "im", "imaginary": "im", "q": "im"}


def plain(heading: str) -> str:
    """A heading without its case and punctuation, so that `Height (m)`, `heightM` and `height_m` are the same."""
    return re.sub(r"[\W_]+", "", heading.casefold())


@functools.lru_cache(65536)
def meaning(heading: str) -> str:
    """`plain`, after synonyms are replaced: `Lat [°]` means latitude_deg, and `Re(e01)` means e01_re."""
    for symbol, word in _SYMBOLS.items():
        heading = heading.replace(symbol, word)
    words = [_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", heading.casefold())]
    if words in (["utc"], ["utc", "time"]):
        words = ["time", "utc"]
    if len(words) > 1 and words[0] in ("re", "im", "real", "imag"):
        words = [*words[1:], words[0]]
    if len(words) > 1:
        words[-1] = _PARTS.get(words[-1], words[-1])
    unit = words[-1:] if len(words) > 1 and words[-1] in UNITS else []
    quantity = "_".join(words[: len(words) - len(unit)])
    return plain(_QUANTITY_OF.get(quantity, quantity) + "".join(unit))


def is_unit(cell: str) -> bool:
    return meaning(cell) in UNITS


def has_unit(heading: str) -> bool:
    words = re.findall(r"[^\W_]+|°", heading)
    return len(words) > 1 and (is_unit(words[-1]) or meaning(words[-1]) in ("re", "im"))
