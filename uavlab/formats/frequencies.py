"""Frequencies as they are matched and named."""

from collections.abc import Iterable

import numpy as np

DRIFT = 1e-4
"""The share of its frequency by which a cheap oscillator may be off."""
_SAME = 1e-6
"""The share by which a frequency that is asked for may differ from the one that is meant."""


def megahertz(frequencies_hz: Iterable[float]) -> str:
    """Frequencies for a sentence. A long list is given by its ends."""
    listed = [f"{each / 1e6:.9g}" for each in frequencies_hz]
    if len(listed) > 8:
        return f"{len(listed)} frequencies from {listed[0]} to {listed[-1]} MHz"
    return f"{', '.join(listed)} MHz" if listed else "no frequency"


def matching_frequency(frequency_hz: float, among_hz: Iterable[float]) -> float | None:
    """The one that is meant by `frequency_hz`, if there is any."""
    nearest = min(among_hz, key=lambda each: abs(each - frequency_hz), default=np.inf)
    return nearest if abs(nearest - frequency_hz) <= _SAME * nearest < np.inf else None
