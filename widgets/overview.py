"""The demo: the main job on a simulated campaign, and one figure that tells its story."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import uavlab
from uavlab.catalog import load_catalogued
from uavlab.formats.files import atomic_write
from uavlab.jobs.summary import title
from uavlab.levels import decibels
from uavlab.metadata import about
from uavlab.reporting import Progress, no_progress

from .pattern_plots import RANGE_DB, peak_of
from .style import COLOURS, LEVEL_MAP, PHASE_MAP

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
    figure = _overview(recorded, coherent, result, pd.read_csv(campaign.path.with_name("truth.csv")))
    with atomic_write(folder / "overview.png") as scratch:
        figure.savefig(scratch, dpi=110)
    return result


def _overview(recorded: xr.Dataset, coherent: xr.Dataset, result: xr.Dataset, truth: pd.DataFrame) -> Figure:
    figure = Figure((13.5, 8), layout="constrained")
    figure.suptitle(f"{title(result)}: from drifting channels to the array's beam", fontsize=14, fontweight="bold")
    top, bottom = figure.subplots(2, 3)
    port, flight = result["port"].values[0], recorded["flight"].values[0]
    shown = (recorded["flight"].values == flight) & (coherent["flags"].sel(port=port).values == 0)
    x, y, _ = recorded["position_m"].values[shown].T
    before, after = (each["value"].sel(port=port).values[shown] for each in (recorded, coherent))
    for axes, name, colours, scale in (
        (top[0], f"Level at {port} along {flight}", decibels(before, np.abs(before).max()), "dB"),
        (top[1], "Phase as recorded", np.angle(before, deg=True), "degrees"),
        (top[2], "Phase reconstructed", np.angle(after, deg=True), "degrees"),
    ):
        style = {"cmap": LEVEL_MAP} if scale == "dB" else {"cmap": PHASE_MAP, "vmin": -180, "vmax": 180}
        figure.colorbar(axes.scatter(x, y, c=colours, s=22, linewidths=0, **style), label=scale)
        axes.set(title=name, xlabel="east (m)", ylabel="north (m)", aspect="equal")

    _draw_cut(bottom[0], result.sel(port=port), truth[truth["port"] == port], 90, "E")
    _draw_cut(bottom[1], result.sel(port=port), truth[truth["port"] == port], 0, "H")
    beam = uavlab.pattern_map(uavlab.array_beam(result, *_STEER_DEG).isel(port=0), 161)
    level = decibels(beam["co"].values, peak_of(beam))
    image = bottom[2].pcolormesh(beam["u"], beam["v"], level, cmap=LEVEL_MAP, vmin=-RANGE_DB, vmax=0)
    bottom[2].add_patch(
        Circle(
            (0, 0),
            np.sin(np.radians(about(result).validity_angle_deg)),
            fill=False,
            color="white",
            ls="--",
            label="validity angle",
        )
    )
    bottom[2].set(title=f"Beam steered to {_STEER_DEG[0]}°", xlabel="u", ylabel="v", aspect="equal")
    bottom[2].legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize=8, facecolor="grey", labelcolor="white")
    figure.colorbar(image, label="dB")
    return figure


def _draw_cut(axes: Axes, port: xr.Dataset, truth: pd.DataFrame, phi_deg: int, plane: str) -> None:
    """A principal cut beside the simulator's truth, each against its own co-polar level at zenith."""
    cut = uavlab.pattern_cut(port, phi_deg)
    rows = truth[truth["phi_deg"] % 180 == phi_deg]
    angles = rows["theta_deg"].where(rows["phi_deg"] == phi_deg, -rows["theta_deg"]).to_numpy()
    true = [np.hypot(rows[f"e_{name}_re"], rows[f"e_{name}_im"]).to_numpy() for name in ("theta", "phi")]
    true = true if plane == "E" else true[::-1]
    for name, field, colour in zip(("co", "cross"), true, COLOURS, strict=False):
        level = decibels(cut[name].values, abs(cut["co"].sel(angle_deg=0).item()))
        axes.plot(cut["angle_deg"], level, color=colour, label=f"{name}-polar")
        axes.plot(
            angles, decibels(field, true[0][angles == 0][0]), ".", color=colour, ms=4, label=f"{name}-polar, true"
        )
    limit = about(port).validity_angle_deg
    axes.axvspan(-60, -limit, color="grey", alpha=0.18, lw=0, label="not valid")
    axes.axvspan(limit, 60, color="grey", alpha=0.18, lw=0)
    axes.set(
        title=f"{plane}-plane of {port['port'].item()}", xlabel="angle from zenith (°)", ylabel="dB against zenith"
    )
    axes.set(xlim=(-60, 60), ylim=(-RANGE_DB, 5))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize=8, frameon=False)
