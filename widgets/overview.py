"""The demo: the main job on a simulated campaign, and one figure that tells its story."""

import os
from pathlib import Path

import xarray as xr

import uavlab
from uavlab.catalog import load_catalogued
from uavlab.reporting import Progress, no_progress

from .plots.figures import one_port
from .plots.patterns import Look, cuts_figure, plot_sky
from .plots.sampling import Sampled
from .plots.saving import save_figure
from .plots.tracks import is_long, selected, track_figure, track_image

_STEER_DEG = (12, 45)


def demo(folder: str | os.PathLike[str] = "uavlab-demo", *, progress: Progress = no_progress) -> xr.Dataset:
    """Transform the catalog's `array16`, save its patterns, calibration and `overview.png`, and return it.

    Parameters
    ----------
    folder
        Where the files go.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        The result of the transform.

    Examples
    --------
    >>> result = uavlab_widgets.demo("uavlab-demo")  # doctest: +SKIP
    """
    folder = Path(folder)
    campaign = load_catalogued("array16", progress=progress)
    recorded = uavlab.read_samples(campaign)
    coherent = uavlab.reconstruct_phase(campaign, recorded)
    result = uavlab.transform(campaign, samples=coherent, progress=progress)
    progress("Saving", 0.0)
    uavlab.save(result, folder / "patterns.nc")
    uavlab.save(result, folder / "patterns.csv")
    uavlab.save(result["calibration"], folder / "calibration.csv")
    progress("Drawing", 0.0)
    port, flight = str(result["port"].values[0]), campaign.flights[0].name
    before, after = (selected(each, port, flight) for each in (recorded, coherent))
    before, after = (each.isel(sample=after["flags"].values == 0) for each in (before, after))
    truth = uavlab.load(campaign.path.with_name("truth.csv"))
    found, both = Sampled(one_port(result, port)), ["co", "cross"]
    overview = [
        track_figure(before, "level"),
        track_figure(before, "phase", title="Phase as recorded"),
        track_figure(after, "phase", title="Phase reconstructed"),
        *(cuts_figure([found, Sampled(one_port(truth, port), "true")], Look(plane, both)) for plane in (90, 0)),
        plot_sky(uavlab.array_beam(result, *_STEER_DEG).isel(port=0)),
    ]
    save_figure([track_image(each) if is_long(each) else each for each in overview], folder / "overview.png")
    return result
