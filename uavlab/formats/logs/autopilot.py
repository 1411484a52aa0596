"""What the logs of all autopilots share: messages, parameters, fix types and a clock that counts from boot."""

import copy
import json
from pathlib import Path

import numpy as np

from ...reporting import UavlabError, short_path, warn
from .log import FIXES, Datum, Positions


class Message:
    """The rows of one kind of message among a parser's arrays."""

    def __init__(self, path: Path, arrays: dict[str, np.ndarray], name: str) -> None:
        self._path, self._name = path, name
        with np.errstate(invalid="ignore"):  # damaged floats may be signalling NaNs
            self._fields = {
                key[len(name) + 1 :]: values.astype(float)
                for key, values in arrays.items()
                if key.startswith(f"{name}.")
            }

    def __len__(self) -> int:
        return len(next(iter(self._fields.values()), ()))

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._fields:
            raise UavlabError(f"{self._path}: the message {self._name} has no field {name}")
        return np.where(np.abs(self._fields[name]) < 1e19, self._fields[name], np.nan)

    def or_zero(self, name: str) -> np.ndarray:
        """A field that some releases lack, or leave empty."""
        return np.nan_to_num(self[name]) if name in self else np.zeros(len(self))

    def columns(self, *names: str) -> np.ndarray:
        return np.column_stack([self[name] for name in names])

    def where(self, rows: np.ndarray) -> "Message":
        """Some of its rows."""
        return self._with({name: values[rows] for name, values in self._fields.items()})

    def flattened(self, nested: str) -> "Message":
        """With the fields of the message that it holds under the name `nested` in place of its own."""
        inner = {name.removeprefix(f"{nested}."): each for name, each in self._fields.items() if "." in name}
        if "timestamp_sample" in self:  # the outer one is corrected for the receiver's delay
            inner.pop("timestamp_sample", None)
        return self._with(self._fields | inner)

    def _with(self, fields: dict[str, np.ndarray]) -> "Message":
        other = copy.copy(self)
        other._fields = fields
        return other


def parameters_in(arrays: dict[str, np.ndarray]) -> dict[str, float]:
    """The autopilot's parameters that a parser found, with the last value of each."""
    return {name: value for name, value in json.loads(str(arrays["parameters"])).items() if np.isfinite(value)}


def warn_if_damaged(path: Path, arrays: dict[str, np.ndarray]) -> None:
    if arrays["damaged"]:
        warn(
            "file_cut_short",
            f"{short_path(path)}: the log is cut short or damaged, as by a loss of power. What it holds is used",
        )


def autopilot_fixes(fix_types: np.ndarray) -> np.ndarray:
    """MAVLink's GPS_FIX_TYPE as indices of `FIXES`. A static or a PPP solution counts as a differential one."""
    return np.select([fix_types == 3, fix_types == 5, fix_types == 6, np.isin(fix_types, (4, 7, 8))], [1, 3, 4, 2], 0)


def rover_fixes(path: Path, fixes: np.ndarray) -> np.ndarray:
    """The fixes of a moving baseline's rover, in a log that lacks those of its base."""
    warn(
        "no_rtk_fix",
        f"{short_path(path)}: the only receiver with a fix is the rover of a moving baseline. It is fixed only "
        "against the other antenna on the drone, whose own fix is not logged, so its positions count as plain 3-D "
        "fixes",
    )
    return np.minimum(fixes, FIXES.index("3d"))


def receiver_accuracy(horizontal_m: np.ndarray, vertical_m: np.ndarray) -> np.ndarray:
    """A receiver's two figures as `stated_accuracy_m`. Its horizontal one covers both axes together."""
    return np.column_stack([horizontal_m / np.sqrt(2), vertical_m])


def warn_of_two_antennas(path: Path, evidence: str) -> None:
    warn(
        "two_receivers",
        f"{short_path(path)}: {evidence}, so the logged point moves between their antennas and no one lever arm "
        "fits it. Have the autopilot keep to one receiver",
    )


def fused_positions(times_s: np.ndarray, coordinates: np.ndarray, datum: Datum | None, gnss: Positions) -> Positions:
    """An autopilot's own estimate, with the fix and the accuracy that its receiver had at those times."""
    assert gnss.fixes is not None
    order = np.argsort(gnss.times_s)
    rows = order[np.minimum(np.searchsorted(gnss.times_s[order], times_s), len(order) - 1)]
    return Positions(times_s, coordinates, datum, gnss.fixes[rows], gnss.accuracy_m[rows])
