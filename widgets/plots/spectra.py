"""Gain and beamwidth against frequency."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

import uavlab
from uavlab.band import each_tone, tone, tones
from uavlab.kinds import kind_of
from uavlab.metadata import about
from uavlab.reporting import UavlabError

from ..style import COLOURS
from .figures import as_text, each_port, figure, hover, side_by_side, styled, titled

_FREQUENCY = hv.Dimension("frequency_mhz", label="frequency (MHz)")
_GAINS = {
    "realised_gain_dbi": ("Realised gain at the peak", "gain (dBi)"),
    "directivity_dbi": ("Directivity at the peak", "directivity (dBi)"),
    "gain_dbi": ("Gain at zenith", "gain (dBi)"),
    "relative_gain_db": ("Gain against the reference", "relative gain (dB)"),
}
"""The first that is known at every frequency is plotted."""
_PLANES = {"beamwidth_e_deg": "E-plane", "beamwidth_h_deg": "H-plane"}


def plot_spectrum(results: xr.Dataset | Sequence[xr.Dataset], *, port: str | Sequence[str] | None = None) -> hv.Layout:
    """Plot gain and half-power beamwidth against frequency.

    The gain is the realised one where the campaign has a budget, and otherwise the directivity, with its bounds.

    Parameters
    ----------
    results
        From `transform` or `array_beam`: one band, or a list with a result for each frequency. Or a `review`.
    port
        One name or several. The default is all.

    Returns
    -------
    holoviews.Layout
        The gain, and the beamwidths. A review has none, and shows its discrepancy from the simulation in their place.

    Examples
    --------
    >>> gain, beamwidth = uavlab_widgets.plot_spectrum([result], port="e01")
    >>> gain.get(0)["frequency_mhz"].tolist()
    [175.0]
    """
    if isinstance(results, xr.Dataset) and kind_of(results) == "review":
        return side_by_side(spectrum_figures(results, port))
    return side_by_side(spectrum_figures(figures_by_frequency(results, port), None))


def figures_by_frequency(results: xr.Dataset | Sequence[xr.Dataset], port: str | Sequence[str] | None) -> xr.Dataset:
    """The `beam_metrics` of some ports by `frequency_hz`."""
    if isinstance(results, xr.Dataset) and "directivity_dbi" in results and "frequency_hz" in results.dims:
        return results.sel(port=[each["port"].item() for each in each_port(results, port)])  # as a viewer saves them
    parts = sorted(
        tones(results) if isinstance(results, xr.Dataset) else map(tone, results),
        key=lambda each: about(each).frequency_hz,
    )
    frequencies_hz = [about(each).frequency_hz for each in parts]
    if not parts or len(set(frequencies_hz)) < len(parts):
        raise UavlabError("this plot needs one result for each frequency")

    def figures_at(frequency_hz: float) -> xr.Dataset:
        part = parts[frequencies_hz.index(frequency_hz)]
        names = [each["port"].item() for each in each_port(part, port)]
        return uavlab.beam_metrics(part.sel(port=names) if "port" in part.dims else part)

    rows = list(each_tone(figures_at, frequencies_hz).values())
    table = xr.concat(rows, xr.DataArray(frequencies_hz, dims="frequency_hz"), join="outer")
    origin = "simulated" if any(about(each).is_simulated for each in parts) else about(parts[0]).origin
    return table.assign_attrs(campaign=about(parts[0]).campaign, origin=origin, frequencies_hz=frequencies_hz)


def gain_figure(table: xr.Dataset, port: str | Sequence[str] | None) -> hv.Overlay:
    """The first of the `spectrum_figures`."""
    known = [name for name in _GAINS if name in table and table[name].notnull().any("port").all()]
    gain = known[0] if known else "relative_gain_db" if kind_of(table) == "review" else "directivity_dbi"
    title, label = _GAINS[gain]
    return against_frequency(each_port(table, port), {gain: ""}, hv.Dimension(gain, label=label), title)


def spectrum_figures(table: xr.Dataset, port: str | Sequence[str] | None) -> list[hv.Overlay]:
    """The plots of a review, or of `figures_by_frequency`."""
    ports = each_port(table, port)
    figures = [gain_figure(table, port)]
    if kind_of(table) == "review":
        rms = hv.Dimension("rms_db", label="RMS discrepancy (dB)")
        return [*figures, against_frequency(ports, {"rms_db": ""}, rms, "Discrepancy from the simulation")]
    width = hv.Dimension("beamwidth_deg", label="half-power beamwidth (°)")
    has_widths = any(table[name].notnull().any() for name in _PLANES)
    title = "Beamwidth" if has_widths else "Beamwidth: the valid cone is too narrow to show it"
    return [*figures, against_frequency(ports, _PLANES, width, title)]


def against_frequency(ports: list[xr.Dataset], names: dict[str, str], quantity: hv.Dimension, title: str) -> Any:
    """A line for each port and each of the variables `names`. Many ports share one colour and one label."""
    frequencies_mhz, are_few = ports[0]["frequency_hz"].values / 1e6, len(ports) <= len(COLOURS)
    groups = {str(each["port"].item()): [each] for each in ports} if are_few else {f"{len(ports)} ports": ports}
    layers, bars = [], []
    for colour, (subject, members) in zip(COLOURS, groups.items(), strict=False):
        for (name, plane), dashes, marker in zip(
            names.items(), ("solid", "dashed"), ("circle", "square"), strict=False
        ):
            values = np.array([each[name].values for each in members])
            x = np.tile(frequencies_mhz, len(members))
            owners = np.repeat([str(each["port"].item()) for each in members], len(frequencies_mhz))
            label = as_text(f"{subject}, {plane}" if plane else subject)
            points = hv.Scatter((x, values.ravel(), owners), _FREQUENCY, [quantity, "port"], label=label)
            lines = hv.Path([(frequencies_mhz, row) for row in values], [_FREQUENCY, quantity], group="Grid")
            pen = {"color": colour, "alpha": 1.0 if are_few else 0.4}
            layers.append(styled(points, size=7, marker=marker, **pen, **hover("port", _FREQUENCY, quantity)))
            layers.append(styled(lines, line_dash=dashes, **pen))
            if are_few and (edges := _bounds(members[0], name)):
                ends = (x, edges[0], x, edges[1])
                bounds = hv.Segments(ends, [_FREQUENCY, quantity, "frequency_end_mhz", "upper"], group="Bounds")
                bars.append(styled(bounds, line_width=5, color=colour, alpha=0.3))
    margin_mhz = 0.08 * (np.ptp(frequencies_mhz) or frequencies_mhz[0])
    limits = frequencies_mhz.min() - margin_mhz, frequencies_mhz.max() + margin_mhz
    return figure([*layers, *bars], titled(title, ports[0]), xlim=limits, padding=0.15)


def _bounds(port: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The directivity's bounds, or one RMS error either way."""
    if name == "directivity_dbi" and "directivity_min_dbi" in port:
        return port["directivity_min_dbi"].values, port["directivity_max_dbi"].values
    if (sigma := port.get(f"{name}_sigma")) is not None:
        return (port[name] - sigma).values, (port[name] + sigma).values
    return None
