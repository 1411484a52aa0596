"""Patterns from solvers' files, and to them."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..formats.patterns.block import VOLTS_AT_ONE_WATT, Unstated
from ..formats.patterns.cst import write_ffs
from ..formats.patterns.feko import write_ffe
from ..formats.patterns.grasp import write_cut
from ..formats.patterns.reading import all_blocks, blocks_at, pattern_blocks, read_block
from ..formats.patterns.uvbeam import as_uvbeam, write_beamfits
from ..formats.writing import written_together
from ..geometry.pattern import Pattern
from ..metadata import about
from ..patterns.far_field import far_field_grid
from ..patterns.gain import is_gain
from ..patterns.kinds import port_names, port_tables
from ..reporting import UavlabError

_WRITERS = {
    ".ffe": lambda path, pattern, frequency_hz, source: write_ffe(path, {frequency_hz: pattern}, source),
    ".ffs": write_ffs,
    ".cut": write_cut,
}
PATTERN_SUFFIXES = (*_WRITERS, ".beamfits")


def read_pattern(
    path: str | os.PathLike[str],
    frequency_hz: float | None = None,
    index: int | None = None,
    *,
    co_polar_deg: float | None = None,
) -> xr.Dataset:
    """Read a far field from FEKO, CST, GRASP, HFSS, NEC, NSI or a UVBeam.

    Parameters
    ----------
    path
        The pattern file.
    frequency_hz
        Picks one of several patterns in the file. Where the format states no frequency, this supplies it.
    index
        Picks one by its place in the file, from 0.
    co_polar_deg
        The co-polar axis in degrees from x towards y, which CST's export of co- and cross-polar components leaves out.

    Returns
    -------
    xarray.Dataset
        `e_theta` and `e_phi` in volts by `port`, `theta_deg` and `phi_deg`. A gain becomes the field of an antenna that
        is fed one watt. A UVBeam has a port for each feed.

    Examples
    --------
    >>> path = uavlab.save(result.sel(port="e01"), "e01.ffe")
    >>> uavlab.read_pattern(path)["e_theta"].dims
    ('port', 'theta_deg', 'phi_deg')
    """
    path = Path(path)
    if frequency_hz is not None and not 0 < frequency_hz < np.inf:
        raise UavlabError("frequency_hz must be positive")
    if co_polar_deg is not None and not abs(co_polar_deg) <= 360:
        raise UavlabError("co_polar_deg must lie within 360 degrees of zero")
    if frequency_hz and index is None:
        blocks = blocks_at(path, frequency_hz)
    else:
        blocks = pattern_blocks(path) if index is None else all_blocks(path)
        are_feeds = len({block.feed for block in blocks}) == len(blocks)
        if not (are_feeds if index is None else 0 <= index < len(blocks)):
            raise UavlabError(
                f"{path}: the file holds {len(blocks)} pattern(s); pick one by its frequency, or its index from 0"
            )
        blocks = blocks if index is None else [blocks[index]]
        frequency_hz = blocks[0].frequency_hz or frequency_hz
    patterns = [read_block(block, Unstated(frequency_hz, co_polar_deg), path) for block in blocks]
    dims, ports = ("port", "theta_deg", "phi_deg"), [block.feed for block in blocks] if len(blocks) > 1 else [path.stem]
    axes_deg = [(block.co_polar_deg or 0.0) if co_polar_deg is None else co_polar_deg for block in blocks]
    return xr.Dataset(
        {
            name: (dims, np.array([getattr(each, name) for each in patterns]), {"units": "V"})
            for name in ("e_theta", "e_phi")
        },
        {"port": ports, "theta_deg": patterns[0].theta_deg, "phi_deg": patterns[0].phi_deg},
        {"kind": "far field", "boresight": [0.0, 0.0, 1.0]} | ({"frequency_hz": frequency_hz} if frequency_hz else {}),
    ).assign_coords(co_polar_deg=("port", axes_deg))


def to_uvbeam(result: xr.Dataset) -> Any:
    """Turn a pattern into a pyuvdata `UVBeam`. It needs `uavlab[uvbeam]`.

    Parameters
    ----------
    result
        A transform's result or a far field on a grid, with one or two ports.

    Returns
    -------
    pyuvdata.UVBeam
        The ports as one antenna's feeds.

    Examples
    --------
    >>> beam = uavlab.to_uvbeam(result.sel(port=["e01"]))  # doctest: +SKIP
    """
    patterns = _patterns(result, "a UVBeam")
    if len(patterns) > 2:
        raise UavlabError(f"a UVBeam holds one antenna, so select one or two of the {len(patterns)} ports")
    angles = np.atleast_1d(result["co_polar_deg"].values).tolist()
    return as_uvbeam(list(patterns.values()), angles, about(result).frequency_hz, _source(result, ", ".join(patterns)))


def save_patterns(result: xr.Dataset, path: Path) -> Path:
    """One file for each port, whose name replaces {port} in the path, or else follows its stem. Returns the first."""
    patterns = _patterns(result, str(path))
    name = path.name if "{port}" in path.name or len(patterns) == 1 else f"{path.stem}_{{port}}{path.suffix}"
    paths = {port: path.with_name(name.replace("{port}", re.sub(r"[^\w.+-]", "_", port))) for port in patterns}
    if len({each.name.casefold() for each in paths.values()}) < len(paths):
        raise UavlabError(f"{path}: two ports would get the same file name")
    with written_together():
        for port, pattern in patterns.items():
            if path.suffix.lower() in _WRITERS:
                _WRITERS[path.suffix.lower()](paths[port], pattern, about(result).frequency_hz, _source(result, port))
            else:
                write_beamfits(paths[port], to_uvbeam(result.sel(port=[port]) if "port" in result.dims else result))
    return next(iter(paths.values()))


def _source(result: xr.Dataset, port: str) -> str:
    """One line for a header, which says whether the data are simulated."""
    origin = "simulated " * (about(result).is_simulated)
    return re.sub(r"\s", " ", f"uavlab, {origin}{about(result).campaign or 'pattern'}, port {port}")


def _patterns(result: xr.Dataset, target: str) -> dict[str, Pattern]:
    volts = VOLTS_AT_ONE_WATT if is_gain(result) else 1
    if not ("e_theta" in result and {"theta_deg", "phi_deg"} <= set(result["e_theta"].dims)):
        if "source_moment" not in result:
            raise UavlabError(f"{target}: this needs a far field on a grid of theta and phi, or a transform's result")
        result = far_field_grid(result).assign_attrs(result.attrs)
    if "frequency_hz" not in result.attrs:
        raise UavlabError(f"{target}: the pattern's frequency is not known; give it when the pattern is read")
    in_volts = result[["e_theta", "e_phi"]] * volts
    return dict(zip(port_names(result), port_tables(in_volts), strict=True))
