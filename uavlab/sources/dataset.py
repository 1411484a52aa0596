"""Equivalent sources as a labelled dataset, and the samples that they predict."""

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..geometry.dipoles import IMPEDANCE, Dipoles
from ..geometry.surface import Surface
from ..kinds import require_kind
from ..memory import require_memory
from ..metadata import about
from ..reporting import Progress
from ..samples.averaging import ProbePoses
from ..samples.dataset import probes_of
from .operator import received
from .solution import Solution

LINEAR = ("e_theta", "e_phi", "source_moment", "draw_moment", "electric_current", "magnetic_current")
"""The variables of a result that scale with a port's signal."""
SIGMAS = ("e_theta_sigma", "e_phi_sigma", "e_covariance")
"""Those that give a far field's error bars."""


def sources_dataset(
    sources: Dipoles, surface: Surface, currents: np.ndarray, ports: np.ndarray, ground: bool
) -> xr.Dataset:
    """The point dipoles that radiate each port's field, and `currents` (port, triangle, 6) of J and M / eta."""
    on_triangles = ("port", "triangle", "xyz")
    of_moment = {"units": "A m", "long_name": "I l, K l / eta"}
    return xr.Dataset(
        {
            "source_position_m": (("source", "xyz"), sources.positions, {"units": "m"}),
            "source_moment": (("port", "source", "moment"), sources.moments, of_moment),
            "vertex_m": (("vertex", "xyz"), surface.vertices, {"units": "m"}),
            "triangle_vertices": (("triangle", "corner"), surface.triangles),
            "electric_current": (on_triangles, currents[..., :3], {"units": "A/m"}),
            "magnetic_current": (on_triangles, currents[..., 3:] * IMPEDANCE, {"units": "V/m"}),
        },
        {"port": ports},
        {"ground": "pec" if ground else "none"},
    )


def surface_dataset(
    sources: Dipoles, surface: Surface, density: scipy.sparse.csr_array, ports: np.ndarray, ground: bool
) -> xr.Dataset:
    """For `sources` on the `surface`. `density` (triangle, source) turns their moments into its currents."""
    currents = np.empty((len(ports), len(surface.triangles), 6), complex)
    for port, moments in zip(currents, sources.moments, strict=True):
        port[:] = density @ moments
    return sources_dataset(sources, surface, currents, ports, ground)


def gridded_dataset(sources: Dipoles, surface: Surface, step_m: float, ports: np.ndarray, ground: bool) -> xr.Dataset:
    """For `sources` on a square grid of `step_m` over the flat `surface`."""
    nearest = KDTree(sources.positions).query(surface.corners)[1]
    return sources_dataset(sources, surface, sources.moments[:, nearest].mean(2) / step_m**2, ports, ground)


def enclosed_dataset(
    sources: Dipoles, surface: Surface, wavenumber: float, ports: np.ndarray, ground: bool
) -> xr.Dataset:
    """For `sources` inside the `surface`, whose currents are then Love's: n x H and E x n."""
    job = f"The currents of {len(ports)} port(s) on {len(surface.triangles):,} triangles"
    require_memory(400.0 * len(ports) * len(surface.triangles), job, "Select fewer ports.", announce=False)
    fields = (sources.with_images() if ground else sources).near_field(surface.centroids, wavenumber)
    return sources_dataset(sources, surface, love_moments(fields, surface.normals), ports, ground)


def with_sources(dataset: xr.Dataset, sources: Dipoles, is_outside: np.ndarray) -> xr.Dataset:
    """With other `sources`, of which some stand outside the surface: on a screen's rim, or on a reference."""
    variables = {
        "source_position_m": (("source", "xyz"), sources.positions, dataset["source_position_m"].attrs),
        "source_moment": (("port", "source", "moment"), sources.moments, dataset["source_moment"].attrs),
    }
    return dataset.drop_dims("source").assign(variables).assign_coords(source_is_outside=("source", is_outside))


def enclosed(result: xr.Dataset) -> np.ndarray:
    """(source,): which of a result's sources are the antenna's own, on or within its surface."""
    if "source_is_outside" in result.coords:
        return ~result["source_is_outside"].values.astype(bool)
    return np.ones(result.sizes["source"], bool)


def love_moments(fields: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(J, M / eta) of `fields` (..., 6) of (E, eta H). With areas in the `normals`, these are dipole moments."""
    return np.concatenate([np.cross(normals, fields[..., 3:]), np.cross(fields[..., :3], normals)], -1) / IMPEDANCE


def with_solution(dataset: xr.Dataset, solution: Solution) -> xr.Dataset:
    """Add a solver's misfit and report."""
    of_residual = {"units": "dB", "long_name": "misfit, relative to the samples"}
    added = dataset.assign(solution.report.data_vars).assign(residual_db=("port", solution.residual_db, of_residual))
    return added.assign_attrs(solution.report.attrs)


def dipoles_of(result: xr.Dataset) -> Dipoles:
    """A result's sources, (port, source, 6), without their images."""
    require_kind(result, "patterns", "this dataset holds no sources. The result of a transform is needed")
    return Dipoles(
        result["source_position_m"].values, result["source_moment"].values.reshape(-1, result.sizes["source"], 6)
    )


def has_error_bars(result: xr.Dataset) -> bool:
    """Whether a result holds draws: other antennas that its samples cannot tell from the fitted one."""
    return "draw_moment" in result


def draws_of(result: xr.Dataset) -> Dipoles:
    """The sources of a result's draws, (port, draw, source, 6), without their images."""
    moments = result["draw_moment"].values
    return Dipoles(result["draw_position_m"].values, moments.reshape(-1, *moments.shape[-3:]))


def draws_as_ports(result: xr.Dataset) -> xr.Dataset:
    """A result without error bars whose ports are the draws of the first port, then those of the second, and so on."""
    draws, count = draws_of(result), result.sizes["draw"]
    variables = {
        "source_position_m": (("source", "xyz"), draws.positions),
        "source_moment": (("port", "source", "moment"), draws.moments.reshape(-1, *draws.moments.shape[2:])),
    }
    if "beam_weight" in result:
        variables["beam_weight"] = ("port", "element"), np.atleast_2d(result["beam_weight"].values).repeat(count, 0)
    ports = {name: ("port", result[name].values.repeat(count)) for name in ("port", "co_polar_deg")}
    antennas = xr.Dataset(variables, ports, result.attrs)
    if "scan_reach_deg" in result:
        antennas["scan_reach_deg"] = result["scan_reach_deg"].drop_vars(ports, errors="ignore")
    return antennas


def without_error_bars(result: xr.Dataset) -> xr.Dataset:
    """For a result whose sources are to be changed, so that its draws no longer describe it."""
    names = [*SIGMAS, "calibration_sigma_db", "calibration_sigma_deg"]
    plain = result.drop_dims(["draw", "draw_source", "cause"], errors="ignore").drop_vars(names, errors="ignore")
    plain.attrs = {name: value for name, value in result.attrs.items() if name != "error_advice"}
    return plain


def scaled_ports(result: xr.Dataset, factors: np.ndarray) -> xr.Dataset:
    """A result whose ports' signals are multiplied by complex `factors`, with all that follows from that."""
    by_port = xr.Variable(result["port"].dims, factors)
    sizes = abs(by_port)
    scales = dict.fromkeys(LINEAR, by_port) | dict.fromkeys(SIGMAS, sizes) | {"e_covariance": sizes**2}
    scales["calibration"] = 1 / by_port
    scaled = {
        name: (result[name] * scale).assign_attrs(result[name].attrs)
        for name, scale in scales.items()
        if name in result
    }
    if "gain_factor" in result:
        scaled["gain_factor"] = result["gain_factor"] / sizes
    return result.assign(scaled)


def surface_of(result: xr.Dataset) -> Surface:
    """The mesh on which a result's currents lie."""
    dipoles_of(result)
    return Surface(result["vertex_m"].values, result["triangle_vertices"].values)


def hidden(result: xr.Dataset, points: np.ndarray) -> np.ndarray:
    """Which `points` lie inside or behind a result's surface, where its sources do not give the antenna's field."""
    surface, ground = surface_of(result), about(result).has_ground
    behind = ground & (points[:, 2] < 0)
    if surface.is_flat:
        return behind | ((points - surface.vertices[0]) @ surface.normals[0] <= 0)
    near = np.all((points >= surface.vertices.min(0)) & (points <= surface.vertices.max(0)), axis=1) & ~behind
    if surface.is_closed(by_ground=ground):
        behind[near] = np.abs(surface.winding_number(points[near] + [0, 0, 1e-6])) > 0.5
    return behind


def predict(result: xr.Dataset, samples: xr.Dataset, campaign: Campaign, progress: Progress) -> np.ndarray:
    """What each port of `result` gives at the poses of `samples`, (sample, port)."""
    poses, probes = ProbePoses.of(samples), probes_of(samples, campaign)
    wavenumber = about(result).wavenumber
    return received(dipoles_of(result), poses, probes, wavenumber, ground=campaign.has_ground, progress=progress)
