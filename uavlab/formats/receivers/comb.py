"""Which of a recording's tones is the one at a given frequency."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

_CLEAR = 50.0
"""A peak's power against the median bin's, from which it is a tone."""
_COMPARABLE = 0.01
"""A peak with less than this share of another's power may be its image or a spur."""
_PEAK_BINS = 5
_NEARER = 3.0
"""A tone is told from its neighbour if it is so many times nearer to the expected frequency."""


@dataclass(frozen=True)
class Peaks:
    """The clear tones of one spectrum."""

    frequencies_hz: np.ndarray
    powers: np.ndarray

    @classmethod
    def of(cls, powers: np.ndarray, bins_hz: np.ndarray) -> "Peaks":
        """The bins rise in frequency."""
        is_peak = (powers == maximum_filter1d(powers, _PEAK_BINS)) & (powers > _CLEAR * np.quantile(powers, 0.25))
        return cls(bins_hz[is_peak], powers[is_peak])

    def comparable_to(self, power: float | None = None) -> "Peaks":
        """Those that are not far weaker than this `power`, or than the strongest."""
        kept = self.powers > _COMPARABLE * (power or self.powers.max(initial=0))
        return Peaks(self.frequencies_hz[kept], self.powers[kept])


def usual_tones(spectra: Sequence[Peaks]) -> np.ndarray:
    """The frequencies of the strong tones, in a spectrum that has the usual number of them."""
    heard = sorted((each.comparable_to().frequencies_hz for each in spectra if len(each.powers)), key=len)
    return heard[len(heard) // 2] if heard else np.zeros(0)


def band_about(spectra: Sequence[Peaks], expected_hz: float, reach_hz: float) -> tuple[float, float] | None:
    """A band that holds the tone nearest to `expected_hz` and no other, if most `spectra` have one within reach."""
    found, heard = [], [each for each in spectra if len(each.powers)]
    for peaks in heard:
        away_hz = np.abs(peaks.frequencies_hz - expected_hz)
        if not (is_near := away_hz <= reach_hz).any():
            continue
        rivals_hz = peaks.comparable_to(peaks.powers[is_near].max()).frequencies_hz
        nearest_hz, *others_hz = sorted(rivals_hz, key=lambda each: abs(each - expected_hz))
        if not others_hz or abs(others_hz[0] - expected_hz) > _NEARER * abs(nearest_hz - expected_hz):
            found.append((nearest_hz, min([reach_hz, *(abs(each - nearest_hz) / 2 for each in others_hz)])))
    if 2 * len(found) <= len(heard):
        return None
    centre_hz, width_hz = np.median(found, axis=0)
    return centre_hz - width_hz, centre_hz + width_hz
