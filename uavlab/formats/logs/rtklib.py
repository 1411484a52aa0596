"""RTKLIB's solutions in every form of time and coordinates, and the same rows without a header, as Emlid logs them."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pymap3d

from ...geometry.frames import geodetic_from_local
from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import Head, read_text
from ..limits import require_within
from ..times import GPS_EPOCH_S, WEEK_S, parse_utc, utc_from_gps
from .log import Datum, Log, LogFormat, LogOptions, Positions, on_stated_clock

_DEGREES, _DMS, _ECEF, _BASELINE = "latitude(deg)", "latitude(d'\")", "x-ecef(m)", "e-baseline(m)"
_UNITS = {
    _DEGREES: "degrees and metres",
    _DMS: "degrees, minutes and seconds, and metres",
    _ECEF: "Earth-centred metres",
    _BASELINE: "metres east, north and up from the base",
}
_HEADER = re.compile(rf"^%\s*(GPST|UTC|JST)[\s,;]+({'|'.join(map(re.escape, _UNITS))})", re.M)
_TIME = r"(?:\d{4}/\d\d/\d\d[ ,;\t]+\d\d:\d\d:\d\d(?:\.\d+)?|[12]\d{3}[ ,;\t]+\d{1,6}\.\d+)"
_NEXT = r"[ ,;\t]+-?\d+"
_ROW = re.compile(
    rf"{_TIME}(?:(?:{_NEXT}\.\d+){{2}}|(?:{_NEXT}{_NEXT}{_NEXT}\.\d+){{2}}){_NEXT}\.\d+(?:{_NEXT}){{2}}(?:{_NEXT}\.\d+){{6}}"
)
"""A time, the coordinates, the quality, the number of satellites, and six deviations."""
_FIXES = {1: 4, 2: 3, 3: 2, 4: 2, 5: 1, 6: 2}
"""Q, where 1 is fixed and 5 a single receiver's, as indices of `FIXES`."""
_JST_S = 9 * 3600


def _read(path: Path, options: LogOptions) -> Log:
    text = read_text(path)
    numbered = [(number, re.split(r"[\s,;]+", line.strip())) for number, line in enumerate(text.split("\n"), 1)]
    numbered = [(number, cells) for number, cells in numbered if cells[0] and not cells[0].startswith("%")]
    require_within(path, len(numbered), "rows")
    if len(numbered) > 2 and len(numbered[0][1]) < len(numbered[1][1]):  # a stream that was joined within a row
        warn(
            "row_left_out",
            f"{short_path(path)}, line {numbered.pop(0)[0]}: the first row lacks its start, and is left out",
            "note",
        )
    if len(numbered) > 1 and len(numbered[-1][1]) < len(numbered[0][1]):
        warn(
            "file_cut_short",
            f"{short_path(path)}, line {numbered.pop()[0]}: the last row is cut short, and is left out",
            "note",
        )
    if not numbered:
        raise UavlabError(f"{path}: this RTKLIB solution has no position")
    header = _HEADER.search(text)
    system, form = header.groups() if header else (None, _form_of(numbered[0][1]))
    is_calendar, width = "/" in numbered[0][1][0], 7 if form == _DMS else 3
    numbers, deviations = np.full((len(numbered), width + 3), np.nan), np.full((len(numbered), 6), np.nan)
    for row, (_, cells) in enumerate(numbered):
        with contextlib.suppress(ValueError):
            wanted = [*(("0", "0") if is_calendar else cells[:2]), *cells[2 : width + 3]]
            numbers[row] = np.array(wanted, float).reshape(width + 3)
            deviations[row] = np.array(cells[width + 4 : width + 10], float).reshape(6)
    if is_calendar:
        times_s = parse_utc(np.array([" ".join(cells[:2]).replace("/", "-") for _, cells in numbered]))
    else:
        times_s = GPS_EPOCH_S + WEEK_S * numbers[:, 0] + numbers[:, 1]
    if len(bad := np.flatnonzero(~np.all(np.abs(numbers) < 1e8, axis=1) | np.isnan(times_s))):
        raise UavlabError(f"{path}, line {numbered[bad[0]][0]}: a time, coordinates and Q are expected")
    assume(path, units=_UNITS[form])
    if system:
        assume(path, clock="UTC, as the header says" if system == "UTC" else f"{system}, brought to UTC")
        times_s = utc_from_gps(times_s) if system == "GPST" else times_s - _JST_S * (system == "JST")
    elif options.time_system:
        times_s = on_stated_clock(path, times_s, options)
    else:
        assume(path, clock="not stated, and shown as written")
    fixes = np.array([_FIXES.get(quality, 0) for quality in numbers[:, -1]])
    coordinates, datum = _geodetic(path, text, form, numbers[:, 2:-1])
    stated_m = _accuracy(deviations, coordinates if form == _ECEF else None)
    name = SOLUTION.name if header else "RTKLIB solution without a header, as Emlid logs it"
    positions = {"gnss": Positions(times_s, coordinates, datum, fixes, stated_m)}
    return Log(path, name, positions, None, has_time_system=bool(system or options.time_system))


def _form_of(cells: list[str]) -> str:
    """Without a header, the first row tells: degrees are written with nine decimals, and metres with four."""
    if len(cells) < 5 or "." not in cells[2]:
        return _DMS
    if max(len(cell.lstrip("-").partition(".")[0]) for cell in cells[2:5]) > 6:
        return _ECEF
    return _DEGREES if len(cells[2].partition(".")[2]) > 5 else _BASELINE


def _accuracy(deviations: np.ndarray, earth_centred_at: np.ndarray | None) -> np.ndarray:
    """From three standard deviations and the signed roots of three covariances.

    Their third axis is up, unless they are Earth-centred. Then `earth_centred_at` has the geodetic coordinates.
    """
    deviations = np.where(np.abs(deviations) < 1e8, deviations, np.nan)
    variances, covariances = np.hsplit(deviations * np.abs(deviations), 2)
    vertical = variances[:, 2]
    if earth_centred_at is not None:
        up = np.column_stack(pymap3d.enu2uvw(0, 0, 1, *earth_centred_at.T[:2]))
        vertical = np.vecdot(variances, up**2) + 2 * np.vecdot(covariances, up * np.roll(up, -1, axis=1))
    return np.sqrt(np.column_stack([(variances.sum(1) - vertical) / 2, vertical]).clip(0))


def _geodetic(path: Path, text: str, form: str, numbers: np.ndarray) -> tuple[np.ndarray, Datum | None]:
    if form == _ECEF:
        return np.column_stack(pymap3d.ecef2geodetic(*numbers.T)), "ellipsoid"
    if form == _BASELINE:
        base = _base(path, text)
        return (geodetic_from_local(numbers, base), "ellipsoid") if base else (numbers, "base")
    coordinates = _from_dms(numbers) if form == _DMS else numbers
    if not (legend := re.search(r"height=(\w+)/(ellipsoidal|geodetic)", text)):
        return coordinates, None
    if legend[1] != "WGS84":
        raise UavlabError(f"{path}: the coordinates are on the {legend[1]} datum; export them on WGS84")
    return coordinates, "ellipsoid" if legend[2] == "ellipsoidal" else "amsl"


def _from_dms(numbers: np.ndarray) -> np.ndarray:
    """Rows of two angles in degrees, minutes and seconds, and a height. The degrees carry the sign, even as -0."""
    angles = [np.copysign(np.abs(each) @ [1, 1 / 60, 1 / 3600], each[:, 0]) for each in np.hsplit(numbers[:, :6], 2)]
    return np.column_stack([*angles, numbers[:, 6]])


def _base(path: Path, text: str) -> tuple[float, float, float] | None:
    """The header's base position, in any of the three forms. None if it states none."""
    if not (line := re.search(r"^% ref pos\s*:(.*)", text, re.M)):
        return None
    numbers = np.array(re.findall(r"-?\d{1,9}(?:\.\d+)?", line[1]), float)
    if not numbers[:2].any() and len(numbers) != 7:
        return None
    if len(numbers) == 7:
        numbers = _from_dms(numbers[None])[0]
    elif len(numbers) == 3 and np.linalg.norm(numbers) > 6e6:
        numbers = np.array(pymap3d.ecef2geodetic(*numbers))
    if len(numbers) != 3 or abs(numbers[0]) > 90:
        raise UavlabError(f"{path}: the base's position (ref pos) is neither geodetic nor Earth-centred")
    return float(numbers[0]), float(numbers[1]), float(numbers[2])


def _recognises(path: Path, head: Head) -> bool:
    rows = [line for line in map(str.strip, head.text.split("\n")) if line and not line.startswith("%")]
    if len(rows) > 1 and re.fullmatch(r"[-\d\s.,;:/]+", rows[0]):  # which may lack its start
        del rows[0]
    return bool(_HEADER.search(head.text) or (rows and _ROW.match(rows[0])))


SOLUTION = LogFormat("RTKLIB solution", _recognises, _read, (".pos",))
