"""How time and memory grow with ten times the samples, the ports and the frequencies."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import uavlab

from .measuring import Row, Usage, python_process, timed

_SCAN = {"size_m": 14, "height_m": 7, "line_spacing_m": 0.9, "rf_rate_hz": 50}
_ARRAY = {"elements": 4, "diameter_m": 4, "polarisations": ["x", "y"], "design_hz": 175e6}
_RECIPE = {"array": _ARRAY, "reference": {"polarisations": []}, "scan": _SCAN}


def growth(scratch: Path) -> Iterator[Row]:
    """Self-calibrated transforms of 8 ports. Neither time nor memory may grow more than the input does."""
    campaign = uavlab.simulate(scratch / "base", _RECIPE)
    samples = uavlab.read_samples(campaign)
    _transform(campaign, samples)  # loads the kernels
    base = _transform(campaign, samples)

    dense = uavlab.simulate(scratch / "dense", _RECIPE | {"scan": _SCAN | {"rf_rate_hz": 500}})
    yield _row("samples", _transform(dense, uavlab.read_samples(dense)), base)

    names = [f"{port}{'+' * copy}" for copy in range(10) for port in samples["port"].values]
    repeated = samples.isel(port=np.tile(np.arange(samples.sizes["port"]), 10)).assign_coords(port=names)
    yield _row("ports", _transform(campaign, repeated), base)

    usages = []
    for count in (1, 10):
        path = uavlab.simulate(scratch / f"f{count}", _RECIPE | {"frequency_hz": list(175e6 - 1e6 * np.arange(count))})
        usages.append(python_process("-m", "uavlab", "batch", path, "--out", path.parent / "out", "--workers", 1))
    yield _row("frequencies, as a batch", usages[1], usages[0])


def _transform(campaign: Path, samples: xr.Dataset) -> Usage:
    """The memory is the peak of what the transform allocates. It is traced in a run of its own, which is slower."""
    work = partial(uavlab.transform, campaign, samples=samples)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Usage(timed(work)[0], peak / 1e9, "")


def _row(what: str, usage: Usage, base: Usage) -> Row:
    ratios = usage.seconds / base.seconds, usage.gigabytes / base.gigabytes
    ratio = "{:.1f} × as long, {:.1f} × the memory".format(*ratios)
    return Row(f"Ten times the {what}", str(usage), str(base), ratio, "", "10 ×", max(ratios) <= 10)
