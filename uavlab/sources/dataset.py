"""Equivalent sources as a labelled dataset, and the samples that they predict."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import IMPEDANCE, Dipoles, wavenumber_of
from ..reporting import Progress, UavlabError
from ..samples.compression import Stations
from ..samples.dataset import probes_of
from .basis import SurfaceBasis
from .operator import received


def sources_dataset(basis: SurfaceBasis, coefficients: np.ndarray, ports: np.ndarray, ground: bool) -> xr.Dataset:
    """The point dipoles that radiate each port's field, and the surface currents that they stand for."""
    moments = basis.dipoles(coefficients).moments
    currents = np.stack([basis.density @ port for port in moments])
    on_triangles = ("port", "triangle", "xyz")
    return xr.Dataset(
        {
            "source_position_m": (("source", "xyz"), basis.points, {"units": "m"}),
            "source_moment": (("port", "source", "moment"), moments, {"units": "A m", "long_name": "I l, K l / eta"}),
            "vertex_m": (("vertex", "xyz"), basis.surface.vertices, {"units": "m"}),
            "triangle_vertices": (("triangle", "corner"), basis.surface.triangles),
            "electric_current": (on_triangles, currents[..., :3], {"units": "A/m"}),
            "magnetic_current": (on_triangles, currents[..., 3:] * IMPEDANCE, {"units": "V/m"}),
        },
        {"port": ports},
        {"ground": "pec" if ground else "none"},
    )


def dipoles_of(result: xr.Dataset) -> Dipoles:
    """A result's sources, (port, source, 6), without their images."""
    if "source_moment" not in result:
        raise UavlabError("this dataset holds no sources; give the result of a transform")
    return Dipoles(
        result["source_position_m"].values, result["source_moment"].values.reshape(-1, result.sizes["source"], 6)
    )


def predict(result: xr.Dataset, samples: xr.Dataset, campaign: Campaign, progress: Progress) -> np.ndarray:
    """What each port of `result` gives at the poses of `samples`, (sample, port)."""
    stations, probes = Stations.of(samples), probes_of(samples, campaign)
    wavenumber = wavenumber_of(result.attrs["frequency_hz"])
    return received(dipoles_of(result), stations, probes, wavenumber, ground=campaign.has_ground, progress=progress)
