"""Recordings of whole spectra, reduced to the tone in each, less the receiver's noise."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...reporting import UavlabError
from ..table import Table
from .recording import CLEAR_OF_NOISE_DB, Recording, recording_from_table

_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_BIN_HEADING = re.compile(r"(\d+(?:[.,]\d+)?(?:e\+?\d+)?)\s*([kmg]?hz)?", re.I)
_SKIRT = 2
"""Bins on either side of the peak. Their power is added to it, so the level does not depend on where the tone falls."""
_ON_FREQUENCY = 0.01
_CLEAR_DEVIATIONS = 5.0
_FEWEST_NOISE_BINS = 4


def tone_in_table(
    table: Table, names: Sequence[str], times_s: np.ndarray, band_hz: tuple[float, float]
) -> Recording | None:
    """From a row for each time and frequency, or a column of dBm for each frequency. None for any other table."""
    bins = {heading: match for heading in table.header if (match := _BIN_HEADING.fullmatch(heading))}
    if len(bins) > 2 * _SKIRT and len(names) == 1:
        frequencies = np.array(
            [float(each[1].replace(",", ".")) * _HERTZ[(each[2] or "").lower()] for each in bins.values()]
        )
        spectra = 10 ** (table.numbers(list(bins), allow_missing=True).clip(max=300) / 20)
        return _tone(table.path, times_s, frequencies, spectra[:, None], band_hz, has_phase=False)
    if not table.unit_of("frequency", "hz") or len(np.unique(times_s)) > len(times_s) / (2 * _SKIRT + 1):
        return None
    (times, rows), (frequencies, columns) = (
        np.unique(each, return_inverse=True) for each in (times_s, table.measure("frequency", "hz"))
    )
    if len(frequencies) == 1:
        return None
    if len(times) * len(frequencies) > 2 * len(table):
        raise UavlabError(f"{table.path}: the spectra do not share their frequencies")
    cells = recording_from_table(table, names, None)
    spectra = np.full((len(times), len(names), len(frequencies)), np.nan, np.complex64)
    spectra[rows, :, columns] = cells.values
    return _tone(table.path, times, frequencies, spectra, band_hz, has_phase=cells.has_phase)


def tone_in_arrays(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    names: Sequence[str],
    times_s: np.ndarray,
    band_hz: tuple[float, float],
) -> Recording:
    """From `frequency_hz`, and for each channel an array (time, frequency) named NAME or NAME_dbm."""
    spectra, frequencies = [], np.real(arrays["frequency_hz"])
    for name in names:
        values = arrays.get(name, arrays.get(f"{name}_dbm"))
        if (
            values is None
            or values.shape != (len(times_s), frequencies.size)
            or np.iscomplexobj(values) != (name in arrays)
        ):
            raise UavlabError(
                f"{path}: map {name} to complex spectra, or {name}_dbm to levels, of {len(times_s)} "
                f"times by {frequencies.size} frequencies"
            )
        spectra.append(values if name in arrays else 10 ** (values.astype(float).clip(max=300) / 20))
    return _tone(
        path, times_s, frequencies, np.stack(spectra, 1), band_hz, has_phase=all(name in arrays for name in names)
    )


def search_band(frequency_hz: float, offsets_hz: tuple[float, float] | None) -> tuple[float, float]:
    """Where to look for the tone: at `offsets_hz` from the campaign's frequency, or else within 1 % of it."""
    low, high = offsets_hz or (-_ON_FREQUENCY * frequency_hz, _ON_FREQUENCY * frequency_hz)
    return frequency_hz + low, frequency_hz + high


def _tone(
    path: Path,
    times_s: np.ndarray,
    frequencies_hz: np.ndarray,
    spectra: np.ndarray,
    band_hz: tuple[float, float],
    *,
    has_phase: bool,
) -> Recording:
    """`spectra` (time, channel, bin) hold amplitudes. All channels are read at one bin, and so stay coherent."""
    order = np.argsort(frequencies_hz)
    frequencies_hz = frequencies_hz[order]
    spectra = np.where(np.abs(spectra) < 1e15, spectra, np.nan)[..., order]
    if not (allowed := (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])).any():
        raise UavlabError(
            f"{path}: the spectra cover {frequencies_hz[0] / 1e6:g} to {frequencies_hz[-1] / 1e6:g} MHz, "
            f"and the tone is expected from {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz"
        )
    powers = np.abs(spectra).astype(float) ** 2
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
