"""Results of one antenna at several frequencies, as one dataset."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..formats.netcdf import read_netcdf
from ..memory import require_memory
from ..metadata import about, record
from ..patterns.far_field import far_field

_PATTERN = ("e_theta", "e_phi", "valid", "e_theta_sigma", "e_phi_sigma")
_COMMON_ATTRS = ("campaign", "origin", "ground", "boresight", "settings")


def merge_frequencies(paths: Sequence[Path]) -> xr.Dataset:
    """The far fields and the figures by port of stored transforms, along `frequency_hz`. The sources are left out.

    The `paths` are in the order of rising frequency. Every pattern gets the directions of the last, which are the
    finest. A port that a frequency lacks has NaN there.
    """
    highest = read_netcdf(paths[-1])
    need = 2.0 * len(paths) * sum(highest[name].nbytes for name in _PATTERN if name in highest)
    require_memory(need, f"Merging {len(paths)} frequencies", "Ask for fewer directions.", announce=False)
    parts = [*(_without_sources(read_netcdf(path), highest) for path in paths[:-1]), _without_sources(highest, highest)]
    ports = list(dict.fromkeys(port for part in parts for port in part["port"].values))
    frequencies_hz = [about(part).frequency_hz for part in parts]
    merged = xr.concat(
        [part.reindex(port=ports) for part in parts],
        xr.DataArray(frequencies_hz, dims="frequency_hz", attrs={"units": "Hz"}),
        data_vars="all",
        coords="different",
        compat="equals",
        join="exact",
    )
    merged.attrs = {name: highest.attrs[name] for name in _COMMON_ATTRS if name in highest.attrs}
    merged = merged.assign_coords(file=("frequency_hz", [path.name for path in paths]))
    return record(
        merged.assign_attrs(kind="spectrum", frequencies_hz=frequencies_hz),
        f"merged {len(parts)} frequencies",
        findings=[
            each.of(f"{about(part).frequency_hz / 1e6:g} MHz") for part in parts for each in about(part).findings
        ],
        checksums={name: digest for part in parts for name, digest in about(part).checksums.items()},
    )


def _without_sources(result: xr.Dataset, highest: xr.Dataset) -> xr.Dataset:
    """A result's pattern in the directions of `highest`, and what it has by port alone."""
    angles = highest["theta_deg"], highest["phi_deg"]
    is_alike = all(np.array_equal(result[each.name], each) for each in angles)
    pattern = result if is_alike else far_field(result, *angles)
    by_port = {name: each for name, each in result.data_vars.items() if each.dims == ("port",)}
    variables = {name: pattern[name] for name in _PATTERN if name in pattern} | by_port
    return xr.Dataset(variables, attrs=result.attrs).assign(validity_angle_deg=about(result).validity_angle_deg)
