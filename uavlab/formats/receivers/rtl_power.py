"""The sweeps of `rtl_power`, whose layout `hackrf_sweep` and `soapy_power` share.

Each line is one hop: a date, a time, its lowest and highest frequency, the step, a count, and then decibels.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...memory import require_memory
from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import read_head, read_text
from ..limits import require_within
from ..table import Table
from ..times import DateOrder, read_dates
from .format import ReceiverFormat, Request, Summary
from .recording import Recording
from .spectra import summarise_spectra, tone_in_levels

_HOP = re.compile(
    r"\s*([^,]{5,20}), *(\d\d?:\d\d:\d\d(?:\.\d+)?(?: [AP]M)?)" + r", *(\d{1,12}(?:\.\d+)?)" * 3 + r", *\d+,(.*)"
)
_REMARK = re.compile(r"\s*(#|date *, *time *,)", re.I)
_MOST_TITLES = 10
_NO_LEVEL = re.compile(r"-?1\.#\w*|-?nan\(ind\)", re.I)
"""How Windows prints the logarithm of zero."""

_Hop = tuple[float, float, float]
"""The lowest and the highest frequency, and the step."""


def _sweeps(path: Path, date_order: DateOrder = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, frequencies, and levels (time, frequency). A sweep ends where one of its hops comes again."""
    text = read_text(path)
    lines = _hop_lines(text)
    require_within(path, len(lines), "rows")
    if len(lines) > 1 and not text.endswith("\n") and _is_cut_short(lines[-1][1], lines[0][1]):
        warn(
            "file_cut_short",
            f"{short_path(path)}, line {lines.pop()[0]}: the last row is cut short, and is left out",
            "note",
        )
    starts: list[tuple[int, str]] = []
    sweeps: list[dict[_Hop, np.ndarray]] = []
    widths: dict[_Hop, int] = {}
    for number, line in lines:
        stamp, hop, levels = _parsed(path, number, line)
        if widths.setdefault(hop, len(levels)) != len(levels):
            raise UavlabError(f"{path}, line {number}: {len(levels)} levels, where earlier sweeps have {widths[hop]}")
        if not sweeps or hop in sweeps[-1]:
            starts.append((number, stamp))
            sweeps.append({})
        sweeps[-1][hop] = levels
    numbers, stamps = (np.array(each) for each in zip(*starts, strict=True))
    dates = Table(path, ["date"], pd.DataFrame({0: stamps}), numbers, ",")
    times_s = read_dates(dates, "date", dates.text("date"), date_order)

    bins = {hop: hop[0] + hop[2] * np.arange(width) for hop, width in widths.items()}
    frequencies_hz = np.unique(np.concatenate(list(bins.values())))
    require_within(path, len(frequencies_hz), "frequencies")
    require_within(path, len(sweeps) * len(frequencies_hz), "values")
    require_memory(80.0 * len(sweeps) * len(frequencies_hz), f"{path}: reading it", "Split the file.", announce=False)
    spectra = np.full((len(sweeps), len(frequencies_hz)), np.nan)
    columns = {hop: np.searchsorted(frequencies_hz, each) for hop, each in bins.items()}
    for spectrum, sweep in zip(spectra, sweeps, strict=True):
        for hop, levels in sweep.items():
            spectrum[columns[hop]] = levels
    assume(path, clock="the computer's local time, taken for UTC; a sweep is stamped at its end")
    return times_s, frequencies_hz, spectra


def _hop_lines(text: str) -> list[tuple[int, str]]:
    """Numbered, and without the titles, comments, quotes, delimiters and decimal commas that people put in."""
    if re.search("[;\t]", text[-100:]):
        text = re.sub("[;\t]", ",", text.replace(",", "."))
    lines = enumerate(text.replace('"', "").split("\n"), 1)
    kept = [(number, line) for number, line in lines if line.strip(", ") and not _REMARK.match(line)]
    first = next((index for index, (_, line) in enumerate(kept[:_MOST_TITLES]) if _HOP.match(line)), 0)
    return kept[first:]


def _is_cut_short(line: str, whole: str) -> bool:
    """Whether a line has fewer levels than a whole one, or its last level has fewer decimals."""
    decimals, whole_decimals = (len(each.rpartition(",")[2].partition(".")[2]) for each in (line, whole))
    return line.count(",") < whole.count(",") or decimals < whole_decimals


def _parsed(path: Path, number: int, line: str) -> tuple[str, _Hop, np.ndarray]:
    try:
        if not (match := _HOP.fullmatch(line)):
            raise ValueError
        low, high, step = map(float, match.groups()[2:5])
        levels = np.array(_NO_LEVEL.sub("nan", match[6]).strip().rstrip(",").split(","), float)
        count = round((high - low) / step)
        if count < 1:
            raise ValueError
    except (ValueError, ZeroDivisionError):
        raise UavlabError(
            f"{path}, line {number}: a date, a time, three frequencies, a count and levels are expected"
        ) from None
    return f"{match[1]} {match[2]}", (low, high, step), levels[:count]  # rtl_power prints its last bin twice


def _recognises(path: Path) -> bool:
    """By the number of levels too, since a table of dates, times and map coordinates starts in the same way."""
    lines = _hop_lines(read_head(path).text)
    if not (lines and (first := _HOP.match(lines[0][1]))):
        return False
    low, high, step = map(float, first.groups()[2:5])
    has_its_levels = (first[6].count(",") + 1) * step > (high - low) / 2
    return high > low > 1e3 and (has_its_levels or len(lines) == 1)  # one line may be longer than the head


def _read(path: Path, request: Request) -> Recording:
    return tone_in_levels(path, *_sweeps(path, request.date_order), request, scale="db")


def _summarise(path: Path) -> Summary:
    return summarise_spectra(path, *_sweeps(path), scale="db")


SWEEPS = ReceiverFormat("rtl_power sweeps", _recognises, _read, _summarise)
