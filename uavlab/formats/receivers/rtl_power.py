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
from ..stamps import finer_times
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
_HACKRF_HZ_S = 8e9
"""How fast a HackRF sweeps."""
_LONGEST_AVERAGE_S = 2.0
"""A drone flies some metres in this time."""

_Hop = tuple[float, float, float]
"""The lowest and the highest frequency, and the step."""


def _sweeps(
    path: Path, band_hz: tuple[float, float] = (0, np.inf), date_order: DateOrder = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, frequencies, and levels (time, frequency). A sweep ends where one of its hops comes again.

    Its time is that of the hop with the strongest bin within `band_hz`.
    """
    text = read_text(path)
    lines = _hop_lines(text)
    require_within(path, len(lines), "rows")
    if len(lines) > 1 and not text.endswith("\n") and _is_cut_short(lines[-1][1], lines[0][1]):
        warn(
            "file_cut_short",
            f"{short_path(path)}, line {lines.pop()[0]}: the last row is cut short, and is left out",
            "note",
        )
    stamps: list[str] = []
    sweeps: list[dict[_Hop, tuple[int, np.ndarray]]] = []
    widths: dict[_Hop, int] = {}
    for row, (number, line) in enumerate(lines):
        stamp, hop, levels = _parsed(path, number, line)
        if widths.setdefault(hop, len(levels)) != len(levels):
            raise UavlabError(f"{path}, line {number}: {len(levels)} levels, where earlier sweeps have {widths[hop]}")
        if not sweeps or hop in sweeps[-1]:
            sweeps.append({})
        sweeps[-1][hop] = row, levels
        stamps.append(stamp)
    dates = Table(path, ["date"], pd.DataFrame({0: stamps}), np.array([number for number, _ in lines]), ",")
    stamps_s = read_dates(dates, "date", dates.text("date"), date_order)

    bins = {hop: hop[0] + hop[2] * np.arange(width) for hop, width in widths.items()}
    frequencies_hz = np.unique(np.concatenate(list(bins.values())))
    require_within(path, len(frequencies_hz), "frequencies")
    require_within(path, len(sweeps) * len(frequencies_hz), "values")
    require_memory(80.0 * len(sweeps) * len(frequencies_hz), f"{path}: reading it", "Split the file.", announce=False)
    spectra = np.full((len(sweeps), len(frequencies_hz)), np.nan)
    columns = {hop: np.searchsorted(frequencies_hz, each) for hop, each in bins.items()}
    for spectrum, sweep in zip(spectra, sweeps, strict=True):
        for hop, (_, levels) in sweep.items():
            spectrum[columns[hop]] = levels
    in_band = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    strongest = np.where(in_band, np.nan_to_num(spectra, nan=-1e3).clip(-1e3, 1e3).sum(0), -np.inf).argmax()
    hop = next(hop for hop, own in columns.items() if strongest in own)
    rows = [sweep.get(hop, next(iter(sweep.values())))[0] for sweep in sweeps]
    times_s = _middles(path, stamps_s, np.array([len(sweep) for sweep in sweeps]), np.ptp(frequencies_hz))
    return times_s[rows], frequencies_hz, spectra


def _middles(path: Path, stamps_s: np.ndarray, hops: np.ndarray, span_hz: float) -> np.ndarray:
    """The middle of each line's measurement, given the number of `hops` in each sweep. The stamps tell the writer."""
    assume(path, clock="the computer's local time, taken for UTC")
    firsts = np.cumsum(hops) - hops
    sweep_s, steps_s = stamps_s[firsts], np.diff(stamps_s[firsts])
    is_shared = np.array_equal(stamps_s, sweep_s.repeat(hops))
    if len(hops) < 2:
        return stamps_s
    if np.any(stamps_s % 1):  # hackrf_sweep stamps each transfer, or with -n the start of each sweep
        assume(path, clock="each level has the time of its own hop")
        lasts_s = min(np.median(steps_s), span_hz / _HACKRF_HZ_S) * is_shared
        return stamps_s + lasts_s * (np.arange(len(stamps_s)) - firsts.repeat(hops)) / hops.max()
    if is_shared and np.mean(steps_s > 0) > 0.9:  # rtl_power averages all hops since its last stamp
        usual_s = np.median(steps_s)
        assume(path, clock=f"a sweep is an average over {usual_s:g} s, and is placed at its middle")
        if usual_s > _LONGEST_AVERAGE_S:
            warn(
                "long_average",
                f"{short_path(path)}: each level is an average over {usual_s:g} s of flight, which blurs the pattern "
                "unless the drone hovered. Record with -i 1",
            )
        lasts_s = np.r_[usual_s, np.where((steps_s > 0) & (steps_s <= usual_s + 1), steps_s, usual_s)]
        return stamps_s - lasts_s.repeat(hops) / 2
    # soapy_power and an old hackrf_sweep stamp the end of each hop, and cut off the fraction of a second.
    assume(path, clock="stamps of whole seconds are refined by the steady pace of the hops")
    ends_s = finer_times(stamps_s, 1.0)
    return ends_s - np.median(np.diff(ends_s)) / 2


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
    return high > max(low, 1e3) and (has_its_levels or len(lines) == 1)  # one line may be longer than the head


def _read(path: Path, request: Request) -> Recording:
    return tone_in_levels(path, *_sweeps(path, request.band_hz, request.date_order), request, scale="db")


def _summarise(path: Path) -> Summary:
    return summarise_spectra(path, *_sweeps(path), scale="db")


SWEEPS = ReceiverFormat("rtl_power sweeps", _recognises, _read, _summarise)
