"""How far a result can be trusted, in two sentences."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from ..metadata import about
from ..sources.dataset import dipoles_of

_POOR_RESIDUAL_DB, _DOUBTFUL_RESIDUAL_DB = -10.0, -20.0
_POOR_ERROR_DB, _DOUBTFUL_ERROR_DB = -15.0, -25.0
_DISAGREEMENT_DB = -20.0
_NARROWEST_DEG = 5.0
_ROUTINE = re.compile(r"\(corrected\)|level at the scan's edge|directions lie beyond the validity angle")
"""Warnings that leave the pattern within the validity angle standing. Any other is taken to be the graver."""
_GRAVE = re.compile(r"conjugate|not explain|to fix the phase|do not fix the phase|disagree|looks like noise")
"""Warnings after which the pattern may be wrong altogether, whatever its residual and its error bars."""


class Verdict(NamedTuple):
    """A `grade` by which to colour the `text`."""

    grade: Literal["good", "caution", "poor"]
    text: str

    def __str__(self) -> str:
        return self.text


def verdict(result: xr.Dataset, comparisons: Mapping[str, xr.Dataset] | None = None) -> Verdict:
    """Say how good a result is and where it holds, and then what speaks against it.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    comparisons
        By label, from `compare_patterns`, such as those of `validate`.

    Returns
    -------
    Verdict
        Its `text`, and a `grade`. That is "poor" if the pattern may be wrong altogether, "good" if it has small error
        bars and neither a warning nor a comparison speaks against it, and otherwise "caution".

    Examples
    --------
    >>> uavlab.verdict(result).text.startswith("Simulated data")
    True
    """
    dipoles_of(result)
    warnings = sorted(about(result).warnings, key=lambda line: (not _GRAVE.search(line), bool(_ROUTINE.search(line))))
    residual_db = float(result["residual_db"].max()) if "residual_db" in result else np.nan
    error_db = _error_db(result)
    differences_db = {label: float(each["rms_error_db"].max()) for label, each in (comparisons or {}).items()}
    disagreeing = [label for label, level_db in differences_db.items() if level_db > _DISAGREEMENT_DB]
    is_poor = (
        residual_db > _POOR_RESIDUAL_DB
        or error_db > _POOR_ERROR_DB
        or about(result).validity_angle_deg < _NARROWEST_DEG
        or any(_GRAVE.search(line) for line in warnings)
    )
    is_good = error_db < _DOUBTFUL_ERROR_DB and not (residual_db > _DOUBTFUL_RESIDUAL_DB or warnings or disagreeing)

    opening = _accuracy(result, residual_db, error_db)
    if differences_db:
        listing = " and ".join(
            f"{level_db:.0f} dB from the {label} pattern" + " (a poor match)" * (label in disagreeing)
            for label, level_db in differences_db.items()
        )
        opening += f"; the RMS difference is {listing}"
    labels = ["simulated data"] * about(result).is_simulated + ["not to be relied on"] * is_poor
    text = f"{', '.join(labels)}: {opening}" if labels else opening
    grade: Literal["good", "caution", "poor"] = "poor" if is_poor else "good" if is_good else "caution"
    return Verdict(grade, f"{text[0].upper()}{text[1:]}. {_reservations(warnings)}.")


def _error_db(result: xr.Dataset) -> float:
    """The worst port's RMS error against its peak, of all causes together. NaN without error bars."""
    if "error_budget_db" not in result:
        return np.nan
    return float(10 * np.log10((10 ** (result["error_budget_db"] / 10)).sum("cause").max()))


def _accuracy(result: xr.Dataset, residual_db: float, error_db: float) -> str:
    angle_deg, count = about(result).validity_angle_deg, result["port"].size
    axis = "zenith" if about(result).boresight[2] == 1 else "boresight"
    where = "over the whole sphere" if angle_deg >= 179.5 else f"within {angle_deg:.0f}° of {axis}"
    subject = "the pattern" if count == 1 else f"the worst of the {count} ports' patterns"
    if np.isfinite(error_db):
        return f"{where}, {subject} has an estimated RMS error of {error_db:.0f} dB against its peak"
    fit = f" fits its samples to {residual_db:.0f} dB, but" if np.isfinite(residual_db) else ""
    return f"{subject}{fit} has no error bars, and holds at most {where}"


def _reservations(warnings: list[str]) -> str:
    if not warnings:
        return "There is no warning"
    gist = re.sub(r"^.*?\.[a-z][\w-]*(: |, (?=flight|line))", "", warnings[0])  # the file that it names
    gist = re.split(r"\. (?=[A-Z])", gist)[0].rstrip(".")
    if gist[1:2].islower():
        gist = gist[0].lower() + gist[1:]
    count = "There is one warning" if len(warnings) == 1 else f"There are {len(warnings)} warnings, among them"
    return f"{count}: {gist}"
