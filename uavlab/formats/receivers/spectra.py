"""Recordings of whole spectra, reduced to the tone in each, less the receiver's noise."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..table import Table
from ..times import describe_span, span_of
from ..units import SCALES, looks_linear
from .comb import Peaks, band_about, usual_tones
from .format import Request, Summary
from .recording import CLEAR_OF_NOISE_DB, Recording, recording_from_table

_BIN_HEADING = re.compile(r"(\d+(?:[.,]\d+)?(?:e\+?\d+)?)\s*([kmg]?hz)?", re.I)
LINEAR_LEVELS = "they look linear, so the flight needs spectrum_scale"
_SKIRT = 2
"""Bins on either side of the peak. Their power is added to it, so the level does not depend on where the tone falls."""
_CLEAR_DEVIATIONS = 5.0
_FEWEST_NOISE_BINS = 4
_SURVEYED = 32


def bins_in(table: Table) -> dict[str, float]:
    """The frequency of each heading that is one. Empty unless the table has a column for each bin of a spectrum."""
    matches = {heading: match for heading in table.header if (match := _BIN_HEADING.fullmatch(heading))}
    if len(matches) <= 2 * _SKIRT:
        return {}
    return {
        heading: float(each[1].replace(",", ".")) * SCALES["hz"][(each[2] or "hz").lower()]
        for heading, each in matches.items()
    }


def has_row_for_each_bin(table: Table, times_s: np.ndarray) -> bool:
    """Whether the table has several frequencies, and enough rows at each time to make a spectrum."""
    if not table.unit_of("frequency", "hz") or len(np.unique(times_s)) > len(times_s) / (2 * _SKIRT + 1):
        return False
    return len(np.unique(table.measure("frequency", "hz"))) > 1


def tone_in_table(table: Table, times_s: np.ndarray | None, request: Request) -> Recording | None:
    """From a row for each time and frequency, or a column of levels for each frequency. None for any other table."""
    if (bins := bins_in(table)) and len(request.channels) == 1:
        levels = table.numbers(list(bins), allow_missing=True)
        return tone_in_levels(table.path, times_s, np.array(list(bins.values())), levels, request)
    if times_s is None or not has_row_for_each_bin(table, times_s):
        return None
    (times, rows), (frequencies, columns) = (
        np.unique(each, return_inverse=True) for each in (times_s, table.measure("frequency", "hz"))
    )
    if len(times) * len(frequencies) > 2 * len(table):
        raise UavlabError(f"{table.path}: the spectra do not share their frequencies")
    if len(times) * len(frequencies) < 0.9 * len(table):
        warn(
            "times_doubtful",
            f"{short_path(table.path)}: several spectra share each time, and only the last is used. Unless they are "
            "copies, it was taken up to a tick of the clock later. Save the times with their fractions of a second",
        )
    cells = recording_from_table(table, request.channels, None)
    spectra = np.full((len(times), len(request.channels), len(frequencies)), np.nan, np.complex64)
    spectra[rows, :, columns] = cells.values
    return _tone(table.path, times, frequencies, spectra, request, has_phase=cells.has_phase)


def tone_in_arrays(path: Path, arrays: Mapping[str, np.ndarray], times_s: np.ndarray, request: Request) -> Recording:
    """From `frequency_hz`, and for each channel an array (time, frequency) named NAME, NAME_dbm or NAME_mw."""
    spectra, frequencies = [], np.real(arrays["frequency_hz"])
    for name in request.channels:
        key = next((key for key in (name, f"{name}_dbm", f"{name}_db", f"{name}_mw") if key in arrays), None)
        if (
            key is None
            or arrays[key].shape != (len(times_s), frequencies.size)
            or np.iscomplexobj(arrays[key]) != (key == name)
        ):
            raise UavlabError(
                f"{path}: map {name} to complex spectra, or {name}_dbm to levels, of {len(times_s)} "
                f"times by {frequencies.size} frequencies"
            )
        scale = "power" if key == f"{name}_mw" else request.spectrum_scale
        spectra.append(arrays[key] if key == name else amplitudes_of(path, arrays[key].astype(float), scale))
    has_phase = all(name in arrays for name in request.channels)
    return _tone(path, times_s, frequencies, np.stack(spectra, 1), request, has_phase=has_phase)


def tone_in_levels(
    path: Path,
    times_s: np.ndarray | None,
    frequencies_hz: np.ndarray,
    levels: np.ndarray,
    request: Request,
    scale: str | None = None,
) -> Recording:
    """From the `levels` (time, frequency) of one channel. `scale` is for a format that fixes its own."""
    if len(request.channels) != 1:
        raise UavlabError(f"{path}: the spectra are of one channel, but the flight lists {len(request.channels)}")
    amplitudes = amplitudes_of(path, levels, scale or request.spectrum_scale)
    return _tone(path, times_s, frequencies_hz, amplitudes[:, None], request, has_phase=False)


def summarise_spectra(
    path: Path, times_s: np.ndarray, frequencies_hz: np.ndarray, levels: np.ndarray, scale: str | None = None
) -> Summary:
    """The frequency that it suggests is that of the bin which most often stands highest."""
    span_s, low, high = span_of(times_s), frequencies_hz.min() / 1e6, frequencies_hz.max() / 1e6
    facts = {"spectra": f"{len(levels):,} of {len(frequencies_hz):,} bins, {low:.7g} to {high:.7g} MHz"}
    facts |= {"time": describe_span(np.array(span_s))} if span_s else {}
    if scale is None and looks_linear(levels):
        facts["levels"] = LINEAR_LEVELS
    else:
        assume(path, units="levels in decibels")
    peak_hz = float(frequencies_hz[np.bincount(np.where(np.isnan(levels), -np.inf, levels).argmax(1)).argmax()])
    return Summary(facts, span_s, ["ch0"], peak_hz if 1e5 <= peak_hz <= 1e13 else None)


def amplitudes_of(path: Path, levels: np.ndarray, scale: str | None) -> np.ndarray:
    if scale is None and looks_linear(levels):
        raise UavlabError(
            f"{path}: the levels of the spectra look linear, where decibels are expected: they run from "
            f"{np.nanmin(levels):.3g} to {np.nanmax(levels):.3g}. "
            'Set the flight\'s spectrum_scale to "power", "amplitude" or "db"'
        )
    if scale in (None, "db"):
        assume(path, units="levels in decibels")
        return 10 ** (levels.clip(max=300) / 20)
    if np.mean(levels < 0) > 0.9:
        raise UavlabError(f"{path}: the levels of the spectra are negative, as decibels are and a {scale} cannot be")
    assume(path, units=f"levels as linear {scale}")
    return np.sqrt(levels.clip(0)) if scale == "power" else levels.clip(0)


def _tone(
    path: Path,
    times_s: np.ndarray | None,
    frequencies_hz: np.ndarray,
    spectra: np.ndarray,
    request: Request,
    *,
    has_phase: bool,
) -> Recording:
    """`spectra` (time, channel, bin) hold amplitudes. All channels are read at one bin, and so stay coherent."""
    order = np.argsort(frequencies_hz)
    frequencies_hz = frequencies_hz[order]
    spectra = np.where(np.abs(spectra) < 1e15, spectra, np.nan)[..., order]
    band_hz = request.band_hz
    if not (allowed := (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])).any():
        raise UavlabError(
            f"{path}: the spectra cover {frequencies_hz[0] / 1e6:g} to {frequencies_hz[-1] / 1e6:g} MHz, "
            f"and the tone is expected from {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz"
        )
    nearest = np.abs(frequencies_hz - request.frequency_hz).argmin()
    beside_hz = frequencies_hz[max(nearest - _SKIRT, 0) : nearest + _SKIRT + 1]
    is_comb = sum(beside_hz[0] <= each <= beside_hz[-1] for each in request.tones_hz) > 1
    if is_comb or (has_phase and allowed.sum() == 1):  # the other bins are tones too, and no skirt of this one
        return Recording((path,), times_s, spectra[..., nearest].astype(np.complex64), has_phase)
    powers = np.abs(spectra).astype(float) ** 2
    allowed = allowed if request.tone_band_hz else _of_one_tone(powers, frequencies_hz, allowed, request)
    peaks = _tone_bins(powers, allowed)
    skirts = np.abs(np.arange(len(frequencies_hz)) - peaks[:, None]) <= _SKIRT
    floor, scatter = _noise(powers, skirts)
    at_peak = spectra[np.arange(len(peaks)), :, peaks]
    least = _least_excess(floor, scatter, _CLEAR_DEVIATIONS)
    in_noise = np.abs(at_peak).astype(float) ** 2 - floor < least
    tone = np.einsum("tcb,tb->tc", np.nan_to_num(powers - floor[..., None]), skirts)
    if has_phase:  # a weak channel beside a strong one is a null, and a complex fit needs its nulls
        in_noise = np.broadcast_to(in_noise.all(1, keepdims=True), in_noise.shape)
    # A tone that is lost in the noise gets its upper limit, which matters only if the user keeps it.
    tone = np.where(in_noise, least, np.maximum(tone, 0.01 * floor))
    values = np.sqrt(tone) * np.exp(1j * np.angle(at_peak) * has_phase)
    return Recording((path,), times_s, values.astype(np.complex64), has_phase, in_noise=in_noise)


def _of_one_tone(powers: np.ndarray, bins_hz: np.ndarray, allowed: np.ndarray, request: Request) -> np.ndarray:
    """The `allowed` bins, without those of a comb's other tones. Two tones are no comb: one may be a spur."""
    spectra = [Peaks.of(np.nansum(each, axis=0), bins_hz) for each in powers[:: 1 + len(powers) // _SURVEYED]]
    if len(usual_tones(spectra)) > 2 and (own_hz := band_about(spectra, request.frequency_hz, request.reach_hz)):
        return (bins_hz >= own_hz[0]) & (bins_hz <= own_hz[1])
    return allowed


def _tone_bins(powers: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The tone's bin in each spectrum. Where the highest bin may be noise, it is that of the nearest clear tone."""
    summed = np.nansum(powers, axis=1)
    peaks = np.where(allowed, summed, -1).argmax(1)
    skirts = np.abs(np.arange(summed.shape[1]) - peaks[:, None]) <= _SKIRT
    floor, scatter = (each[:, 0] for each in _noise(summed[:, None], skirts))
    deviations = _CLEAR_DEVIATIONS + 2 * np.log(allowed.sum())  # the more bins are searched, the higher noise reaches
    clear = np.flatnonzero(summed[np.arange(len(peaks)), peaks] - floor > _least_excess(floor, scatter, deviations))
    if not len(clear):
        return peaks
    nearest = np.interp(np.arange(len(peaks)), clear, np.arange(len(clear))).round().astype(int)
    return peaks[clear[nearest]]


def _noise(powers: np.ndarray, skirts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean power in a bin beside the tone, and its scatter, by time and channel. Zero with too few such bins."""
    beside = np.isfinite(powers) & ~skirts[:, None]
    counts = beside.sum(2, keepdims=True)
    ordered = np.sort(np.where(beside, powers, np.inf), axis=2)
    lower, upper = (np.take_along_axis(ordered, counts * quarters // 4, 2) for quarters in (1, 3))
    with np.errstate(invalid="ignore"):  # a spectrum without values has no quartiles
        quiet = beside & (powers <= upper + 6 * (upper - lower)) & (counts >= _FEWEST_NOISE_BINS)  # no other signals
    shares = quiet / np.maximum(quiet.sum(2, keepdims=True), 1)
    levels = np.where(quiet, powers, 0)
    floor = np.sum(shares * levels, axis=2)
    return floor, np.sqrt(np.sum(shares * (levels - floor[..., None]) ** 2, axis=2))


def _least_excess(floor: np.ndarray, scatter: np.ndarray, deviations: float) -> np.ndarray:
    """The power above the `floor` from which a bin holds a tone."""
    return np.maximum(deviations * scatter, floor * (10 ** (CLEAR_OF_NOISE_DB / 10) - 1))
