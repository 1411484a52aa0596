"""RTKLIB's solution files, `.pos`, in every form of time and coordinates that its `solution.c` writes."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pymap3d

from ...geometry.frames import geodetic_from_local
from ...reporting import UavlabError, warn
from ..files import read_text
from ..times import GPS_EPOCH_S, WEEK_S, parse_utc, utc_from_gps
from .log import Datum, Log, Positions

HEADER = re.compile(
    r"""^%\s*(GPST|UTC|JST)[\s,;]+(latitude\(deg\)|latitude\(d'"\)|x-ecef\(m\)|e-baseline\(m\))""", re.M
)
_FIXES = {1: 4, 2: 3, 3: 2, 4: 2, 5: 1, 6: 2}
"""Q, where 1 is fixed and 5 a single receiver's, as indices of `FIXES`."""
_JST_S = 9 * 3600


def read_pos(path: Path) -> Log:
    text = read_text(path)
    if not (header := HEADER.search(text)):
        raise UavlabError(
            f"{path}: there is no column header to tell GPS time from UTC. Export the file with its header"
        )
    system, form = header.groups()
    numbered = [(number, re.split(r"[\s,;]+", line.strip())) for number, line in enumerate(text.split("\n"), 1)]
    numbered = [(number, cells) for number, cells in numbered if cells[0] and not cells[0].startswith("%")]
    if len(numbered) > 1 and len(numbered[-1][1]) < len(numbered[0][1]):
        warn(f"{path}, line {numbered.pop()[0]}: the last row is cut short, and is left out")
    if not numbered:
        raise UavlabError(f"{path}: this RTKLIB solution has no position")
    is_calendar, width = "/" in numbered[0][1][0], 7 if "'" in form else 3
    numbers = np.full((len(numbered), width + 3), np.nan)
    for row, (_, cells) in zip(numbers, numbered, strict=True):
        with contextlib.suppress(ValueError):
            row[:] = np.array([*(("0", "0") if is_calendar else cells[:2]), *cells[2 : width + 3]], float).reshape(
                row.shape
            )
    if is_calendar:
        times_s = parse_utc(np.array([" ".join(cells[:2]).replace("/", "-") for _, cells in numbered]))
    else:
        times_s = GPS_EPOCH_S + WEEK_S * numbers[:, 0] + numbers[:, 1]
    if len(bad := np.flatnonzero(~np.all(np.abs(numbers) < 1e8, axis=1) | np.isnan(times_s))):
        raise UavlabError(f"{path}, line {numbered[bad[0]][0]}: a time, coordinates and Q are expected")
    times_s = utc_from_gps(times_s) if system == "GPST" else times_s - _JST_S * (system == "JST")
    fixes = np.array([_FIXES.get(quality, 0) for quality in numbers[:, -1]])
    coordinates, datum = _geodetic(path, text, form, numbers[:, 2:-1])
    deviations = np.full((len(numbered), 6), np.nan)
    for row, (_, cells) in zip(deviations, numbered, strict=True):
        with contextlib.suppress(ValueError):
            row[:] = np.array(cells[width + 4 : width + 10], float).reshape(6)
    stated_m = _accuracy(deviations, coordinates if form.startswith("x-ecef") else None)
    return Log(path, "RTKLIB solution", {"gnss": Positions(times_s, coordinates, datum, fixes, stated_m)}, None)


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
    if form.startswith("x-ecef"):
        return np.column_stack(pymap3d.ecef2geodetic(*numbers.T)), "ellipsoid"
    if form.startswith("e-baseline"):
        if not (base := re.search(r"^% ref pos\s*:\s*" + r"(-?\d+\.\d+)[\s,;]+" * 3, text, re.M)):
            raise UavlabError(f"{path}: the file holds baselines, but not the base's position in degrees (ref pos)")
        latitude, longitude, height = map(float, base.groups())
        return geodetic_from_local(numbers, (latitude, longitude, height)), "ellipsoid"
    if "'" in form:
        angles = [
            np.copysign(np.abs(each) @ [1, 1 / 60, 1 / 3600], each[:, 0]) for each in (numbers[:, :3], numbers[:, 3:6])
        ]
        numbers = np.column_stack([*angles, numbers[:, 6]])
    if not (legend := re.search(r"height=(\w+)/(ellipsoidal|geodetic)", text)):
        return numbers, None
    if legend[1] != "WGS84":
        raise UavlabError(f"{path}: the coordinates are on the {legend[1]} datum; export them on WGS84")
    return numbers, "ellipsoid" if legend[2] == "ellipsoidal" else "amsl"
