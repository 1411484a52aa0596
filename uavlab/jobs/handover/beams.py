"""Each antenna as a pyuvdata `UVBeam`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...band import tones
from ...formats.patterns.uvbeam import as_uvbeam, import_pyuvdata, is_evenly_spaced, write_beamfits
from ...formats.writing import written_together
from ...geometry.pattern import Pattern
from ...metadata import about
from ...patterns.antennas import Antenna, antenna_from, antennas_of, path_factors, phase_origin
from ...patterns.far_field import grid_axes
from ...patterns.kinds import has_sources, port_names, with_ports
from ...patterns.pairing import some_names
from ...reporting import UavlabError, warn
from ..pattern_files import frequency_paths, has_grid, named_paths, require_far_field, tables_in_volts
from .notes import pattern_notes, validity_deg

ANTENNAS_AT_ONCE = 8
"""Ports that are radiated together share the work on the sources' phases."""
_CONVENTION = "Far field r exp(+jkr) E along azimuth (from east towards north) and zenith angle, "
_TIME = {False: "for exp(+jwt), as matvis takes it.", True: "conjugated for exp(-iwt), as pyuvsim takes it."}


def to_uvbeam(
    result: xr.Dataset,
    antenna: str | None = None,
    *,
    step_deg: float | None = None,
    phase_centre: str = "antenna",
    conjugate: bool = False,
) -> Any:
    """One antenna's feeds, at all frequencies, as a pyuvdata `UVBeam`. It needs `uavlab[uvbeam]`.

    Parameters
    ----------
    result
        A transform's result, or a far field on a grid.
    antenna
        Its name. Without one, the result's one or two ports are the feeds, in their order.
    step_deg
        The grid's step in degrees. The default is the result's own grid.
    phase_centre
        The point to which the phase is referred: the "antenna" at its place in the layout, or the "origin".
    conjugate
        For exp(-iwt), which pyuvsim needs. matvis takes uavlab's exp(+jwt).

    Returns
    -------
    pyuvdata.UVBeam
        Its `history` states the conventions, and what lies beyond the validity angle.

    Examples
    --------
    >>> beam = uavlab.to_uvbeam(result, "e01")  # doctest: +SKIP
    """
    first = whole_tones(result, "a UVBeam")[0]
    antennas, ports = {each.name: each for each in antennas_of(first)}, port_names(first)
    if antenna is not None:
        if antenna not in antennas:
            raise UavlabError(f"the result has no antenna {antenna}; it has {some_names(list(antennas))}")
        chosen = antennas[antenna]
    elif len(ports) > 2:
        raise UavlabError(
            f"a UVBeam holds one antenna, so select one or two of the {len(ports)} ports, or name one of the antennas "
            f"{some_names(list(antennas))}. `export` writes them all"
        )
    else:
        chosen = antenna_from(first, list(range(len(ports))))
        if chosen.ports != tuple(ports):
            chosen = replace(chosen, ports=chosen.ports[::-1], feeds=chosen.feeds[::-1])
        if len(antennas) > 1:  # they stand apart, so neither's place is the beam's
            chosen = replace(chosen, position_m=None)
    return next(_uvbeams(result, [chosen], step_deg, phase_centre, conjugate))


@written_together()
def save_uvbeams(
    result: xr.Dataset,
    path: Path,
    step_deg: float | None = None,
    phase_centre: str = "antenna",
    *,
    conjugate: bool = False,
    by_port: bool = False,
) -> list[Path]:
    """A file for each antenna, or else `by_port`, as a `path` with {port} asks too."""
    first = whole_tones(result, path)[0]
    key = "port" if by_port or "{port}" in path.name else "antenna"
    antennas = single_feeds(first) if key == "port" else antennas_of(first)
    frequencies_hz = sorted(about(result).frequencies_hz)
    is_split = "{frequency}" in path.name or not is_evenly_spaced(frequencies_hz)
    if is_split and "{frequency}" not in path.name:
        text = "this format needs evenly spaced frequencies, so each gets a file. UVBeam.from_file joins a list of them"
        warn("pattern_file", f"{path.name}: {text}", "note")
    paths, written = named_paths(path, key, [each.name for each in antennas]), []
    for own, beam in zip(paths.values(), _uvbeams(result, antennas, step_deg, phase_centre, conjugate), strict=True):
        targets = list(frequency_paths(own, frequencies_hz).values()) if is_split else [own]
        for index, target in enumerate(targets):
            write_beamfits(target, beam.select(freq_chans=[index], inplace=False) if is_split else beam)
        written += targets
    return written


def whole_tones(result: xr.Dataset, target: Path | str) -> list[xr.Dataset]:
    """A pattern at each of its frequencies, rising. All must have every port."""
    require_far_field(result, target)
    parts = sorted(tones(result), key=lambda each: about(each).frequency_hz)
    for each in parts:
        if absent := [port for port in port_names(result) if port not in port_names(each)]:
            raise UavlabError(
                f"{target}: port {some_names(absent)} has no pattern at {about(each).frequency_hz / 1e6:g} MHz. "
                "Select the ports or the frequencies that are whole"
            )
    return parts


def single_feeds(pattern: xr.Dataset) -> list[Antenna]:
    """Each port by itself, under its own name, but at its antenna's place."""
    places_m = {port: each.position_m for each in antennas_of(pattern) for port in each.ports}
    return [
        replace(antenna_from(pattern, [row]), name=port, position_m=places_m[port])
        for row, port in enumerate(port_names(pattern))
    ]


def require_two_feeds_at_most(antennas: Sequence[Antenna]) -> None:
    if crowded := next((each for each in antennas if len(each.ports) > 2), None):
        raise UavlabError(
            f"antenna {crowded.name} has the {len(crowded.ports)} ports {some_names(list(crowded.ports))}, and this "
            "format holds two feeds at most. Select two, or name the antennas in the layout's column antenna"
        )


def _uvbeams(
    result: xr.Dataset, antennas: Sequence[Antenna], step_deg: float | None, phase_centre: str, conjugate: bool
) -> Iterator[Any]:
    require_two_feeds_at_most(antennas)
    parts = whole_tones(result, "a UVBeam")
    axes = _new_axes(parts, step_deg)
    import_pyuvdata()
    for start in range(0, len(antennas), ANTENNAS_AT_ONCE):
        some = antennas[start : start + ANTENNAS_AT_ONCE]
        tables = [
            tables_in_volts(with_ports(each, [port for own in some for port in own.ports]), axes) for each in parts
        ]
        for antenna in some:
            origin_m, step_m = phase_origin(parts[0], antenna, phase_centre)
            patterns = {
                about(part).frequency_hz: [_moved(own[port], part, step_m) for port in antenna.ports]
                for part, own in zip(parts, tables, strict=True)
            }
            angles_deg = np.atleast_1d(with_ports(parts[0], list(antenna.ports))["co_polar_deg"].values)
            yield as_uvbeam(
                patterns,
                dict(zip(antenna.feeds, angles_deg, strict=True)),
                pattern_notes(parts, antenna, origin_m, _CONVENTION + _TIME[conjugate]),
                phase_origin_m=origin_m,
                validity_deg=validity_deg(parts),
                conjugate=conjugate,
            )


def _new_axes(parts: Sequence[xr.Dataset], step_deg: float | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The grid on which all tones are radiated, or None if they have one in common that will do."""
    grids = [(tuple(each["theta_deg"].values), tuple(each["phi_deg"].values)) for each in parts if has_grid(each)]
    if step_deg is None and len(grids) == len(parts) and len(set(grids)) == 1:
        return None
    if not has_sources(parts[0]):
        raise UavlabError("only a transform's result can be put on another grid, as step_deg or its tones would need")
    return grid_axes(parts[-1], step_deg)


def _moved(table: Pattern, tone: xr.Dataset, step_m: np.ndarray) -> Pattern:
    (factors,) = path_factors(tone, step_m[None], table.theta_deg[:, None], table.phi_deg)
    return replace(table, e_theta=table.e_theta * factors, e_phi=table.e_phi * factors)
