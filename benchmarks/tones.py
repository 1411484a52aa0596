"""A comb's tones in one transform, against a transform for each."""

import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import uavlab
from uavlab.band import tone

from .measuring import Row, components, timed, worst_rms_db

_WITHIN_DEG = 40


def tones(_scratch: Path) -> Iterator[Row]:
    """All are self-calibrated, and run in this process, so that no side pays for starting Python."""
    campaign = uavlab.load_campaign("bench-comb16")
    frequencies_hz, truth = campaign.frequencies_hz(), uavlab.load(campaign.path.with_name("truth.csv"))
    truth = truth.isel(direction=truth["theta_deg"].values <= _WITHIN_DEG)
    angles = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    uavlab.transform(campaign, frequency_hz=frequencies_hz[0], directions=angles)  # loads the kernels
    together_s, band = timed(lambda: uavlab.transform(campaign, directions=angles))
    apart_s, alone = timed(
        lambda: [uavlab.transform(campaign, frequency_hz=each, directions=angles) for each in frequencies_hz]
    )
    errors_db = np.array(
        [
            [worst_rms_db(components(each), components(tone(truth, hz))) for each in (tone(band, hz), own)]
            for hz, own in zip(frequencies_hz, alone, strict=True)
        ]
    )
    accuracy = "mean {:.1f} dB, apart {:.1f} dB".format(*errors_db.mean(0))
    accuracy += f"; the tone that gains least gains {np.diff(errors_db).min():.1f} dB"
    ratio = together_s / apart_s
    times = f"{together_s:.0f} s", f"16 transforms: {apart_s:.0f} s"
    yield Row("16 tones of 8 ports", *times, f"{ratio:.2f} × as long", accuracy, "0.5 ×", ratio < 0.5)

    few = campaign.model_copy(update={"frequency_hz": tuple(frequencies_hz[3::4])})
    many_gb, few_gb = (_working_memory_gb(each, angles) for each in (campaign, few))
    sizes = f"{many_gb:.2f} GB", f"4 tones: {few_gb:.2f} GB"
    ratio = many_gb / few_gb
    yield Row("Their memory beyond the data and the result", *sizes, f"{ratio:.2f} ×", "", "1.1 ×", ratio < 1.1)


def _working_memory_gb(campaign: uavlab.Campaign, angles: np.ndarray) -> float:
    """The peak of what the transform allocates, less its tones' recordings and its result."""
    tracemalloc.start()
    result = uavlab.transform(campaign, directions=angles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    recorded = sum(flight.rf.stat().st_size for flight in campaign.flights if flight.rf)
    return (peak - result.nbytes - recorded * result.sizes["frequency_hz"] / 16) / 1e9
