"""Antennas with two feeds: their Jones matrices and IXR, and the ports' gains and delays."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

import uavlab
from uavlab.band import FREQUENCY, is_band, tones
from uavlab.levels import decibels
from uavlab.metadata import about
from uavlab.patterns.antennas import antennas_of
from uavlab.patterns.cuts import map_angles
from uavlab.patterns.kinds import has_sources, with_ports
from uavlab.reporting import UavlabError
from uavlab.sources.dataset import without_error_bars

from ..style import COLOURS, LEVEL_MAP, RANGE_DB
from .figures import PHASE, PHASE_COLOURS, as_text, chosen, each_port, figure, hover, side_by_side, styled, titled
from .patterns import sky_map
from .spectra import against_frequency

_IXR = hv.Dimension("ixr_db", label="IXR (dB)")
_MAP_POINTS = 101


def plot_jones(result: xr.Dataset, antenna: str | None = None, *, phase: bool = False) -> hv.Layout:
    """Map the four entries of one antenna's Jones matrix, with a row for each feed.

    Parameters
    ----------
    result
        From `transform`, `apply_calibration` or `jones`. Of several frequencies the highest is drawn.
    antenna
        Its name. The default is the first.
    phase
        Map the phase in place of the level. That of a transform's result is referred to the antenna.

    Returns
    -------
    holoviews.Layout
        The four maps, on one scale.

    Examples
    --------
    >>> len(uavlab_widgets.plot_jones(two_feeds))
    4
    """
    sky = _on_the_sky(tones(result)[-1], antenna)
    if "jones" not in sky:
        raise UavlabError("this plot needs the result of transform or jones")
    peak = float(abs(sky["jones"]).where(sky.get("valid", True)).max())
    level = hv.Dimension("level_db", label="level against the peak (dB)")
    colours = {"cmap": LEVEL_MAP, "clim": (-RANGE_DB, 0), "clabel": level.label}
    maps = []
    for feed in sky["feed"].values:
        for component in sky["component"].values:
            entry = sky["jones"].sel(feed=feed, component=component)
            title = _title(f"{entry['port'].item()} along {component}", sky)
            if phase:
                maps.append(sky_map(sky, np.angle(entry.values, deg=True), PHASE, title, PHASE_COLOURS))
            else:
                maps.append(sky_map(sky, decibels(entry.values, peak), level, title, colours))
    return side_by_side(maps)


def plot_ixr(result: xr.Dataset, antenna: str | None = None) -> hv.Overlay | hv.Layout:
    """Map one antenna's intrinsic cross-polar ratio.

    Parameters
    ----------
    result
        From `transform`, `apply_calibration`, `jones` or `ixr`.
    antenna
        Its name. The default is the first.

    Returns
    -------
    holoviews.Overlay or holoviews.Layout
        The map. Of several frequencies it is that of the highest, beside the median and the least IXR within the
        validity angle against frequency.

    Examples
    --------
    >>> sky, against_frequency = uavlab_widgets.plot_ixr(two_feeds)
    """
    skies = [_on_the_sky(each, antenna) for each in tones(result)]
    name = skies[0]["antenna"].item()
    colours = {"cmap": LEVEL_MAP, "clim": (0, RANGE_DB), "clabel": _IXR.label}
    drawn = sky_map(skies[-1], skies[-1]["ixr_db"].values, _IXR, _title(f"IXR of {name}", skies[-1]), colours)
    if len(skies) == 1:
        return drawn
    valid = [each["ixr_db"].where(each.get("valid", True)) for each in skies]
    figures = {"median": [each.median() for each in valid], "least": [each.min() for each in valid]}
    table = xr.Dataset(
        {kind: (FREQUENCY, np.array(values)) for kind, values in figures.items()},
        {FREQUENCY: [about(each).frequency_hz for each in skies], "port": name},
        {"origin": about(skies[0]).origin},
    )
    curves = against_frequency([table], {kind: kind for kind in figures}, _IXR, "IXR within the validity angle")
    return side_by_side([drawn, curves])


def plot_calibration(result: xr.Dataset | xr.DataArray) -> hv.Layout:
    """Plot each port's gain and phase against frequency, and its delay, with one standard error where it is known.

    Parameters
    ----------
    result
        A transform's result at several frequencies, or its `calibration`.

    Returns
    -------
    holoviews.Layout
        The gains, the phases and the delays.

    Examples
    --------
    >>> gains, phases, delays = uavlab_widgets.plot_calibration(two_feeds)
    """
    factors = uavlab.calibration(result) if isinstance(result, xr.Dataset) and has_sources(result) else result
    if not (is_band(factors) and "delay_ns" in {*factors.coords, *getattr(factors, "data_vars", ())}):
        raise UavlabError("this plot needs a result, or its calibration, at two frequencies or more")
    table = (factors.to_dataset() if isinstance(factors, xr.DataArray) else factors).reset_coords()
    table = table.assign_attrs(factors.attrs)
    if "calibration_sigma_db" in table:
        table = table.rename(calibration_sigma_db="gain_db_sigma", calibration_sigma_deg="phase_deg_sigma")
    ports, first = each_port(table), about(table).required("delay_against")
    gains = against_frequency(ports, {"gain_db": ""}, hv.Dimension("gain_db", label="gain (dB)"), "Relative gain")
    phases = against_frequency(ports, {"phase_deg": ""}, PHASE, f"Phase against {first}")
    return side_by_side([gains, phases, _delays(table, first)], 3)


def _delays(table: xr.Dataset, first: str) -> Any:
    port, delay = hv.Dimension("number", label="port"), hv.Dimension("delay_ns", label="delay (ns)")
    names, delays_ns = table["port"].values, table["delay_ns"].values
    numbers, sigmas_ns = np.arange(len(names)), np.nan_to_num(table["delay_sigma_ns"].values)
    points = hv.Scatter((numbers, delays_ns, names), port, [delay, "name"])
    ends = numbers, delays_ns - sigmas_ns, numbers, delays_ns + sigmas_ns
    bars = hv.Segments(ends, [port, delay, "number_end", "upper"], group="Bounds")
    ticks = [(number, as_text(name)) for number, name in enumerate(names)][:: 1 + len(names) // 17]
    layers = [
        styled(points, size=7, color=COLOURS[0], **hover("name", delay)),
        styled(bars, line_width=5, color=COLOURS[0], alpha=0.3),
    ]
    title = f"Delay against {first}, modulo {about(table).required('delay_ambiguity_ns'):.3g} ns"
    return figure(layers, titled(title, table), xticks=ticks, padding=0.1)


def _on_the_sky(result: xr.Dataset, antenna: str | None) -> xr.Dataset:
    """One antenna at one frequency: over u and v if it can be radiated, and else in a list of its own directions."""
    if not has_sources(result):
        matrices = result if "ixr_db" in result else uavlab.jones(result)
        if "antenna" in matrices.dims:
            names = matrices["antenna"].values
            matrices = matrices.sel(antenna=chosen("antenna", antenna or names[0], names))
        listed = matrices.expand_dims("single").stack(point=("single", *matrices["ixr_db"].dims), create_index=False)
        angles = {name: listed[name].broadcast_like(listed["ixr_db"]).variable for name in ("theta_deg", "phi_deg")}
        return listed.assign_coords(angles)
    antennas = {each.name: each.ports for each in antennas_of(result) if len(each.ports) == 2}
    own = (
        with_ports(result, list(antennas[chosen("antenna", antenna or next(iter(antennas)), antennas)]))
        if antennas
        else result
    )
    ticks, *grids = map_angles(about(result).boresight, _MAP_POINTS)
    theta, phi, visible = (xr.DataArray(each, dims=("v", "u")) for each in grids)
    sky = uavlab.jones(without_error_bars(own), theta, phi, phase_centre="antenna").isel(antenna=0)
    masked = {name: sky[name].where(visible) for name in ("jones", "ixr_db")}
    return sky.assign(masked | {"valid": sky["valid"] & visible}).assign_coords(u=ticks, v=ticks)


def _title(text: str, sky: xr.Dataset) -> str:
    return titled(f"{text}, {about(sky).frequency_hz / 1e6:g} MHz", sky)
