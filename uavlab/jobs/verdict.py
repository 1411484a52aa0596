"""How far a result can be trusted: its findings, and one grade."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..band import is_band, tone, tones
from ..metadata import about
from ..reporting import Finding
from ..sources.dataset import dipoles_of

_POOR_ERROR_DB, _GOOD_ERROR_DB = -15.0, -22.0
"""Of the worst port's pattern against its peak, by its error bars. The second is 0.7 dB or 4.5 degrees."""
_POOR_PREDICTION_DB, _GOOD_PREDICTION_DB = -10.0, -20.0
"""Of the worst port's left-out samples against their RMS. Their own noise is in that, and averages out of a pattern."""
_DISAGREEMENT_DB = -20.0
_NARROWEST_DEG = 5.0
_NAMES = {"heading_bias": "compass bias"}
"""Of the codes that do not read well as they are."""


class Verdict(NamedTuple):
    """A `grade` by which to colour the `text`."""

    grade: Literal["good", "caution", "poor"]
    text: str

    def __str__(self) -> str:
        return self.text


def findings(result: xr.Dataset) -> pd.DataFrame:
    """What uavlab noticed while it made a result, the gravest first.

    Parameters
    ----------
    result
        From any job, such as `transform` or `check`, or from `load`.

    Returns
    -------
    pandas.DataFrame
        One row a finding: its `code`, its `severity` ("note", "caution" or "poor"), the `flight` and the `port` if it
        is about one, and its `text`.

    Examples
    --------
    >>> list(uavlab.findings(result))
    ['code', 'severity', 'flight', 'port', 'text']
    """
    table = pd.DataFrame(map(asdict, about(result).findings), columns=["code", "severity", "flight", "port", "text"])
    table.attrs = {"kind": "findings", "checksums": result.attrs.get("checksums", "{}")}  # so no input is saved over
    return table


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
        Its `text`, and a `grade`. That rests on the error bars, or without them on the prediction error, and on the
        `findings`: "poor" if the pattern may be wrong altogether, "good" if its error is small and neither a caution
        nor a comparison speaks against it, and otherwise "caution".

    Examples
    --------
    >>> uavlab.verdict(result).text.startswith("Simulated data")
    True
    """
    grade, text = headline(result, comparisons)
    return Verdict(grade, f"{text} {_reservations(about(result).findings)}".strip())


def headline(result: xr.Dataset, comparisons: Mapping[str, xr.Dataset] | None = None) -> Verdict:
    """The verdict's grade and its first sentence, for where the findings are listed beside it."""
    if is_band(result):
        return _worst_headline(result, comparisons or {})
    dipoles_of(result := tone(result))
    error_db, predicted_db = _error_db(result), _prediction_error_db(result)
    differences_db = {label: float(each["rms_error_db"].max()) for label, each in (comparisons or {}).items()}
    disagreeing = [label for label, level_db in differences_db.items() if level_db > _DISAGREEMENT_DB]
    severities = {finding.severity for finding in about(result).findings}
    is_accurate = error_db < _GOOD_ERROR_DB if np.isfinite(error_db) else predicted_db < _GOOD_PREDICTION_DB
    is_wrong = error_db > _POOR_ERROR_DB or predicted_db > _POOR_PREDICTION_DB
    is_poor = is_wrong or "poor" in severities or about(result).validity_angle_deg < _NARROWEST_DEG
    is_good = is_accurate and not (disagreeing or "caution" in severities)

    text = _accuracy(result, error_db, predicted_db)
    if differences_db:
        listing = " and ".join(
            f"{level_db:.0f} dB from the {label} pattern" + " (a poor match)" * (label in disagreeing)
            for label, level_db in differences_db.items()
        )
        text += f"; the RMS difference is {listing}"
    labels = ["simulated data"] * about(result).is_simulated + ["not to be relied on"] * is_poor
    text = f"{', '.join(labels)}: {text}" if labels else text
    return Verdict("poor" if is_poor else "good" if is_good else "caution", f"{text[0].upper()}{text[1:]}.")


def _worst_headline(band: xr.Dataset, comparisons: Mapping[str, xr.Dataset]) -> Verdict:
    """That of the tone with the lowest grade, and among those with the largest error."""
    ranked = []
    for each in tones(band):
        frequency_hz = about(each).frequency_hz
        found = headline(each, {label: tone(compared, frequency_hz) for label, compared in comparisons.items()})
        error_db = _prediction_error_db(each) if np.isnan(_error_db(each)) else _error_db(each)
        ranked.append((["good", "caution", "poor"].index(found.grade), np.nan_to_num(error_db), frequency_hz, found))
    *_, frequency_hz, (grade, text) = max(ranked)
    return Verdict(grade, f"{text} That is at {frequency_hz / 1e6:g} MHz, the worst of {len(ranked)} tones.")


def _prediction_error_db(result: xr.Dataset) -> float:
    """The worst port's. A result that was stored without one has its residual at least."""
    known = [float(result[name].max()) for name in ("prediction_error_db", "residual_db") if name in result]
    return float(np.fmax.reduce([np.nan, *known]))


def _error_db(result: xr.Dataset) -> float:
    """The worst port's RMS error against its peak, of all causes together. NaN without error bars."""
    if "error_budget_db" not in result:
        return np.nan
    return float(10 * np.log10((10 ** (result["error_budget_db"] / 10)).sum("cause").max()))


def _accuracy(result: xr.Dataset, error_db: float, predicted_db: float) -> str:
    angle_deg, count = about(result).validity_angle_deg, result["port"].size
    axis = "zenith" if about(result).boresight[2] == 1 else "boresight"
    where = "over the whole sphere" if angle_deg >= 179.5 else f"within {angle_deg:.0f}° of {axis}"
    subject = "the pattern" if count == 1 else f"the worst of the {count} ports' patterns"
    if np.isfinite(error_db):
        return f"{where}, {subject} has an estimated RMS error of {error_db:.0f} dB against its peak"
    if np.isfinite(predicted_db):
        test = f"predicts samples that were left out to {predicted_db:.0f} dB"
        return f"{subject} {test}, and holds {where}; it has no error bars"
    return f"{subject} has no error bars, and holds at most {where}"


def _reservations(found: list[Finding]) -> str:
    """The gravest finding in full, unless it is only a note, and the kinds of the others."""
    names = list(dict.fromkeys(_NAMES.get(each.code, each.code.replace("_", " ")) for each in found))
    if not found or found[0].severity == "note":
        return f"Notes: {', '.join(names)}." if names else ""
    return f"{found[0].text}." + f" Also found: {', '.join(names[1:])}." * (len(names) > 1)
