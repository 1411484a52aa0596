"""Patterns from solvers' files, and to them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..band import tones
from ..formats.patterns.block import VOLTS_AT_ONE_WATT, Unstated
from ..formats.patterns.cst import write_ffs
from ..formats.patterns.feko import write_ffe
from ..formats.patterns.grasp import write_cut
from ..formats.patterns.reading import all_blocks, blocks_at, pattern_blocks, read_block
from ..formats.writing import written_together
from ..geometry.pattern import Pattern
from ..metadata import about
from ..patterns.far_field import far_field, grid_axes
from ..patterns.gain import is_gain
from ..patterns.kinds import has_sources, port_names, port_tables
from ..reporting import UavlabError
from ..sources.dataset import without_error_bars

_WRITERS = {".ffs": write_ffs, ".cut": write_cut}
TABLE_SUFFIXES = (".ffe", *_WRITERS)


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
        is fed one watt. A UVBeam has a port for each feed. A file from `export` also gives its `phase_origin_m`.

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
    fields = {
        name: (dims, np.array([getattr(each, name) for each in patterns]), {"units": "V"})
        for name in ("e_theta", "e_phi")
    }
    origin_m = blocks[0].phase_origin_m
    return xr.Dataset(
        fields | ({} if origin_m is None else {"phase_origin_m": ("xyz", origin_m, {"units": "m"})}),
        {"port": ports, "theta_deg": patterns[0].theta_deg, "phi_deg": patterns[0].phi_deg},
        {"kind": "far field", "boresight": [0.0, 0.0, 1.0]} | ({"frequency_hz": frequency_hz} if frequency_hz else {}),
    ).assign_coords(co_polar_deg=("port", axes_deg))


def save_patterns(result: xr.Dataset, path: Path) -> Path:
    """One file for each port, whose name replaces {port} in the path, or else follows its stem. Returns the first.

    A `.ffe` file holds all frequencies. In the other formats each gets a file.
    """
    require_far_field(result, path)
    tables = {about(each).frequency_hz: tables_in_volts(each) for each in tones(result)}
    paths, suffix = named_paths(path, "port", port_names(result)), path.suffix.lower()
    written = []
    with written_together():
        for port, own in paths.items():
            patterns = {frequency_hz: each[port] for frequency_hz, each in tables.items() if port in each}
            if suffix == ".ffe":
                write_ffe(own, patterns, source_line(result, f"port {port}"))
                written.append(own)
                continue
            for frequency_hz, target in frequency_paths(own, list(patterns)).items():
                _WRITERS[suffix](target, patterns[frequency_hz], frequency_hz, source_line(result, f"port {port}"))
                written.append(target)
    return written[0]


def named_paths(path: Path, key: str, names: Sequence[str]) -> dict[str, Path]:
    """A path for each name, which replaces {key} or else, if there are several, follows the stem."""
    field = f"{{{key}}}"
    template = path.name if field in path.name or len(names) == 1 else f"{path.stem}_{field}{path.suffix}"
    paths = {name: path.with_name(template.replace(field, re.sub(r"[^\w.+-]", "_", name))) for name in names}
    if len({each.name.casefold() for each in paths.values()}) < len(names):
        raise UavlabError(f"{path}: two {key}s would get the same file name")
    return paths


def frequency_paths(path: Path, frequencies_hz: Sequence[float]) -> dict[float, Path]:
    paths = named_paths(path, "frequency", [f"{each / 1e6:.12g}MHz" for each in frequencies_hz])
    return dict(zip(frequencies_hz, paths.values(), strict=True))


def source_line(result: xr.Dataset, subject: str) -> str:
    """One line for a header, which says whether the data are simulated."""
    origin = "simulated " * (about(result).is_simulated)
    return re.sub(r"\s", " ", f"uavlab, {origin}{about(result).campaign or 'pattern'}, {subject}")


def has_grid(result: xr.Dataset) -> bool:
    return "e_theta" in result and {"theta_deg", "phi_deg"} <= set(result["e_theta"].dims)


def require_far_field(result: xr.Dataset, target: Path | str) -> None:
    if not (isinstance(result, xr.Dataset) and (has_grid(result) or has_sources(result))):
        raise UavlabError(f"{target}: this needs a far field on a grid of theta and phi, or a transform's result")
    if not about(result).frequencies_hz:
        raise UavlabError(f"{target}: the pattern's frequency is not known; give it when the pattern is read")


def tables_in_volts(result: xr.Dataset, axes: tuple[np.ndarray, np.ndarray] | None = None) -> dict[str, Pattern]:
    """Each port's far field at one frequency: on the `axes` of theta and phi, or else on the result's own grid."""
    volts = VOLTS_AT_ONE_WATT if is_gain(result) else 1
    if axes or not has_grid(result):
        result = far_field(without_error_bars(result), *(axes or grid_axes(result)), grid=True)
    return dict(zip(port_names(result), port_tables(result[["e_theta", "e_phi"]] * volts), strict=True))
