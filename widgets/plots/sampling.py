"""Any kind of pattern as values along cuts and over the sky, on the scale that a plot asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import uavlab
from uavlab.geometry.dipoles import IMPEDANCE
from uavlab.geometry.directions import co_polar_angle, frame_about, linear_stokes, spherical_angles, spherical_basis
from uavlab.geometry.pattern import Pattern
from uavlab.metadata import about
from uavlab.patterns.far_field import electrical_radius
from uavlab.patterns.gain import is_gain
from uavlab.reporting import UavlabError

from .figures import chosen, each_port
from .stored import stored_cut, stored_map, stored_step_deg

COMPONENTS = {
    "co": "co-polar",
    "cross": "cross-polar",
    "e_theta": "theta",
    "e_phi": "phi",
    "right": "right-hand",
    "left": "left-hand",
    "total": "total",
    "simulated": "simulation",
}
PhaseCentre = str | Sequence[float] | None
_IN_PLANE_DEG, _FLOWN_IN_PLANE_DEG = 0.05, 2.0
_SKY_POINTS = 121
_FINE_STEP_DEG, _MOST_TURN_PER_STEP = 0.5, 1.25
"""A result's own table is quicker than its sources. It serves for a cut if it is this fine, and is interpolated for a
map if no source turns by more radians along a step, which keeps its error to about 1% of the peak."""


@dataclass(frozen=True)
class Cut:
    """One port's `values` along signed angles from boresight, with the plane or flight as its `name`."""

    name: str
    angles_deg: np.ndarray
    values: xr.Dataset


class Sampled:
    """One port, with its `label` for a legend. It keeps what it has worked out, since several plots need the same.

    It is drawn against its own peak, or against that of the port `scale_of` once that has been drawn.
    """

    def __init__(self, port: xr.Dataset, label: str | None = None, scale_of: "Sampled | None" = None) -> None:
        self.port, self.name = port, str(port["port"].item())
        self.label = label if label is not None else self.name if about(port).campaign else f"{self.name} (file)"
        self._cuts: dict[tuple[float, ...], list[Cut]] = {}
        self._references: dict[str, tuple[float, str]] = scale_of._references if scale_of else {}

    def cuts(self, planes_deg: tuple[float, ...]) -> list[Cut]:
        if planes_deg not in self._cuts:
            self._cuts[planes_deg] = cuts_of(self.port, planes_deg or None)
        return self._cuts[planes_deg]

    @cached_property
    def sky(self) -> xr.Dataset:
        return sky_of(self.port)

    def reference(self, shown: Sequence[xr.Dataset], scale: str) -> tuple[float, str]:
        if scale not in self._references:
            self._references[scale] = reference_of(self.port, shown, scale)
        return self._references[scale]


def sampled(pattern: xr.Dataset, port: str | Sequence[str] | None, label: str | None = None) -> list[Sampled]:
    """The ports that are named, or all."""
    require_pattern(pattern)
    ports = each_port(pattern, port)
    if label is None or len(ports) == 1:
        return [Sampled(each, label) for each in ports]
    return [Sampled(each, f"{label} {each['port'].item()}".strip()) for each in ports]


def is_flown(pattern: xr.Dataset) -> bool:
    """Whether it holds the samples of far-field flights, from `element_patterns`."""
    return "sample" in pattern.dims and "level_db" in pattern


def require_pattern(pattern: xr.Dataset) -> None:
    if not isinstance(pattern, xr.Dataset) or not (is_flown(pattern) or {"e_theta", "source_moment"} & set(pattern)):
        raise UavlabError("this plot needs a pattern: from transform, far_field, read_pattern or element_patterns")


def cuts_of(port: xr.Dataset, planes_deg: Sequence[float] | None) -> list[Cut]:
    """One port's cuts. The default planes are 0 and 90 degrees, or those in which the pattern is known."""
    if is_flown(port):
        cuts = _flown_cuts(port, planes_deg)
    elif "source_moment" in port:
        drawn = {plane: _cut_of_sources(port, plane) for plane in planes_deg or (0, 90)}
        cuts = [Cut(_plane_name(plane), each["angle_deg"].values, each) for plane, each in drawn.items()]
    elif table := _table_of(port):
        cuts = [_interpolated_cut(port, table, plane) for plane in planes_deg or (0, 90)]
    else:
        listed = _as_list(port)
        cuts = [_listed_cut(listed, plane) for plane in planes_deg or (0, 90)]
        if planes_deg is None and all(len(cut.angles_deg) < 2 for cut in cuts):
            cuts = [_listed_cut(listed, _main_plane_deg(local_directions(listed)))]
    if not (cuts := [cut for cut in cuts if len(cut.angles_deg) > 1]):
        planes = " or ".join(f"{each:g}" for each in planes_deg or (0, 90))
        raise UavlabError(f"the pattern of {port['port'].item()} holds no cut at {planes} degrees; try plot_sky")
    return cuts


def sky_of(port: xr.Dataset) -> xr.Dataset:
    """One port over the half-space about boresight: by `v` and `u` if it can be evaluated there, else as a list."""
    if is_flown(port):
        return _flown_values(port)
    if "source_moment" in port:
        is_resolved = np.radians(stored_step_deg(port)) * electrical_radius(port) <= _MOST_TURN_PER_STEP
        return stored_map(port, _SKY_POINTS) if is_resolved else uavlab.pattern_map(port, _SKY_POINTS)
    if {"u", "v"} <= set(port.dims) and np.isfinite(port["theta_deg"]).all():
        return _with_components(port)
    if table := _table_of(port):
        ticks = np.linspace(-1, 1, _SKY_POINTS)
        u, v = np.meshgrid(ticks, ticks)
        local = np.stack([u, v, np.sqrt(np.maximum(1 - u**2 - v**2, 0))], -1)
        sky = _interpolated(port, table, local @ frame_about(about(port).boresight), ("v", "u"))
        return sky.where(xr.DataArray(u**2 + v**2 <= 1, dims=("v", "u"))).assign_coords(u=ticks, v=ticks)
    return _as_list(port)


def local_directions(values: xr.Dataset) -> np.ndarray:
    """Unit vectors (..., 3) in the frame whose z is the boresight."""
    return _directions(values) @ frame_about(about(values).boresight).T


def component_of(values: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A component's field, and its RMS error if the pattern has error bars."""
    chosen("component", name, COMPONENTS)
    if "e_theta" in values and name == "total":
        has_errors = "e_theta_sigma" in values
        return _total(values), np.hypot(
            values["e_theta_sigma"].values, values["e_phi_sigma"].values
        ) if has_errors else None
    if "e_theta" in values and name in ("right", "left"):
        values = uavlab.circular(values)
    if name not in values:
        raise UavlabError(f"this pattern has no component {name}")
    return values[name].values, values[f"{name}_sigma"].values if f"{name}_sigma" in values else None


def phase_of(values: xr.Dataset, name: str, port: xr.Dataset, centre: PhaseCentre) -> np.ndarray:
    """A component's phase in degrees, referred to a point, to the "origin", to the "port", or as it is (None)."""
    if name == "total":
        raise UavlabError("the total field has no phase; choose a component")
    if is_flown(port):
        if centre not in (None, "port"):
            raise UavlabError("the phase of flown cuts is referred to each port's own place, and cannot be moved")
        return values[f"{name}_deg"].values
    field = component_of(values, name)[0]
    if (point := _centre_m(port, centre)).any():
        field = field * np.exp(-1j * about(port).wavenumber * _directions(values) @ point)
    return np.angle(field, deg=True)


def reference_of(port: xr.Dataset, shown: Sequence[xr.Dataset], scale: str) -> tuple[float, str]:
    """The field that a plot of the values `shown` draws at 0 dB, and the name of that scale."""
    chosen("scale", scale, ("peak", "dbi", "absolute"))
    if scale == "absolute":
        return 1.0, "level (dB)"
    if scale == "peak":
        return _peak(port, shown), "level against the peak (dB)"
    if is_flown(port):
        if port["gain_dbi"].isnull().all():
            raise UavlabError("the gain is not known: the campaign has no [[budget]]")
        offsets_db = (port["level_db"] - port["gain_dbi"]).values
        return float(10 ** (np.nanmedian(offsets_db) / 20)), "gain (dBi)"
    if is_gain(port):
        return 1.0, "realised gain (dBi)"
    if "gain_factor" in port and np.isfinite(port["gain_factor"]):
        return 1 / port["gain_factor"].item(), "realised gain (dBi)"
    return _isotropic_field(port), "directivity (dBi)"


def _peak(port: xr.Dataset, shown: Sequence[xr.Dataset]) -> float:
    """The strongest total field within the validity cone, whether or not a cut passes through it."""
    if is_flown(port):
        return float(10 ** (np.nanmax(np.r_[port["level_db"].values, -600]) / 20))
    candidates = list(shown)
    is_mapped = sum(each["e_theta"].size for each in shown) > 4000
    if "e_theta" in port and not (is_mapped and "source_moment" in port):
        candidates.append(port)
    if "source_moment" in port and sum(each["e_theta"].size for each in candidates) < 4000:
        candidates.append(uavlab.pattern_map(port, 41))
    least_cosine = -1.0 if is_steered_outside(port) else np.cos(np.radians(about(port).validity_angle_deg)) - 1e-9
    totals = [np.nan_to_num(_total(each)) for each in candidates]
    inside = [local_directions(each)[..., 2] >= least_cosine for each in candidates]
    peak = max(total[mask].max(initial=0) for total, mask in zip(totals, inside, strict=True))
    return float(peak or max(total.max() for total in totals))


def is_steered_outside(beam: xr.Dataset) -> bool:
    """Whether it is an array's beam that points beyond the validity angle, so that the cone holds only sidelobes."""
    if "beam_weight" not in beam:
        return False
    steered = spherical_basis(about(beam).required("steer_theta_deg"), about(beam).required("steer_phi_deg"))[0]
    return bool(steered @ about(beam).boresight < np.cos(np.radians(about(beam).validity_angle_deg)))


def _isotropic_field(port: xr.Dataset) -> float:
    """The field of an isotropic antenna that radiates the same power."""
    if "source_moment" in port:
        angles = [0, 30, 60, 85], [0, 100, 200, 300]  # any direction that is no null will do
        totals = _total(uavlab.far_field(port, *angles))
        directivity_dbi = uavlab.directivity(port, *angles).values[totals.argmax()]
        return float(totals.max() / 10 ** (directivity_dbi / 20))
    table = _table_of(port)
    if not (table and table.is_full_turn and table.theta_deg[0] == 0 and table.theta_deg[-1] >= 90):
        raise UavlabError("the directivity is not known: the pattern covers less than a hemisphere")
    return float(np.sqrt(2 * IMPEDANCE * table.power_w / (4 * np.pi)))


def _centre_m(port: xr.Dataset, centre: PhaseCentre) -> np.ndarray:
    if centre is None or isinstance(centre, str):
        if chosen("phase_centre", centre or "origin", ("origin", "port")) == "origin":
            return np.zeros(3)
        if "port_position_m" not in port or port["port_position_m"].isnull().any():
            raise UavlabError(f"the place of port {port['port'].item()} is not known; give the phase centre as x, y, z")
        return port["port_position_m"].values
    if np.shape(centre) != (3,) or not np.isfinite(centre).all():
        raise UavlabError('phase_centre must be "origin", "port", or x, y and z in metres')
    return np.asarray(centre, float)


def _angles(values: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """Theta and phi over the same dimensions. Plain variables do that many times faster than `xarray.broadcast`."""
    theta, phi = values.variables["theta_deg"], values.variables["phi_deg"]
    sizes = dict(theta.sizes) | dict(phi.sizes)
    return theta.set_dims(sizes), phi.set_dims(sizes)


def _total(values: xr.Dataset) -> np.ndarray:
    dims = _angles(values)[0].dims
    return np.hypot(*(np.abs(values.variables[name].transpose(*dims).values) for name in ("e_theta", "e_phi")))


def _directions(values: xr.Dataset) -> np.ndarray:
    theta, phi = _angles(values)
    return spherical_basis(theta.values.astype(float), phi.values.astype(float))[0]


def _plane_name(plane_deg: float) -> str:
    return f"{plane_deg:g}° plane"


def _in_plane(plane_deg: float, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles of directions along a plane through boresight, and away from it, in degrees."""
    cos, sin = np.cos(np.radians(plane_deg)), np.sin(np.radians(plane_deg))
    along, across = local[:, 0] * cos + local[:, 1] * sin, local[:, 1] * cos - local[:, 0] * sin
    return np.degrees(np.arctan2(along, local[:, 2])), np.degrees(np.arcsin(np.clip(np.abs(across), 0, 1)))


def _main_plane_deg(local: np.ndarray) -> float:
    """The azimuth along which directions spread most."""
    spread = local[:, :2] - local[:, :2].mean(0)
    x, y = np.linalg.eigh(spread.T @ spread)[1][:, -1]
    return round((np.degrees(np.arctan2(y, x)) + 10) % 180 - 10, 3)


def _with_components(values: xr.Dataset) -> xr.Dataset:
    """Add Ludwig-3 components. Most files state no co-polar direction, so there it is that of the field."""
    if "co" in values:
        return values
    is_stated = "co_polar_deg" in values.coords and (about(values).campaign or values["co_polar_deg"].item() != 0)
    if not is_stated:
        values = values.assign_coords(co_polar_deg=0.0)
        along_x = uavlab.ludwig3(values)
        stokes = linear_stokes(along_x["co"].values, along_x["cross"].values)
        weights = np.maximum(local_directions(values)[..., 2], 0) ** 4
        values = values.assign_coords(co_polar_deg=co_polar_angle(np.nansum(stokes * weights)))
    return uavlab.ludwig3(values)


def _as_list(port: xr.Dataset) -> xr.Dataset:
    """A tabulated far field along one dimension, `direction`."""
    fields = ("e_theta", "e_phi", "e_theta_sigma", "e_phi_sigma", "co_sigma", "cross_sigma")
    names = ["theta_deg", "phi_deg", *(name for name in fields if name in port)]
    arrays = xr.broadcast(*(port[name] for name in names))
    columns = {name: ("direction", each.values.ravel()) for name, each in zip(names, arrays, strict=True)}
    listed = xr.Dataset(columns, attrs=port.attrs).set_coords(["theta_deg", "phi_deg"])
    if "co_polar_deg" in port.variables:
        listed = listed.assign_coords(co_polar_deg=port["co_polar_deg"].item())
    return _with_components(listed.isel(direction=np.isfinite(listed["theta_deg"].values)))


def _listed_cut(listed: xr.Dataset, plane_deg: float) -> Cut:
    angles, away = _in_plane(plane_deg, local_directions(listed))
    rows = np.flatnonzero(away < _IN_PLANE_DEG)
    angles, first = np.unique(angles[rows].round(6), return_index=True)
    return Cut(_plane_name(plane_deg), angles, listed.isel(direction=rows[first]))


def _cut_of_sources(port: xr.Dataset, plane_deg: float) -> xr.Dataset:
    made, step = about(port), stored_step_deg(port)
    limit = 180 if made.validity_angle_deg > 90 and not made.has_ground else 90
    if step <= _FINE_STEP_DEG and made.boresight[2] == 1 and plane_deg % step == 0:
        return stored_cut(port, plane_deg, limit)
    return uavlab.pattern_cut(port, plane_deg, np.linspace(-limit, limit, 8 * limit + 1))


def _table_of(port: xr.Dataset) -> Pattern | None:
    """The pattern for interpolation, if its directions fill a grid over theta and phi that is fine enough."""
    theta, phi = xr.broadcast(port["theta_deg"], port["phi_deg"])
    fields = [port[name].transpose(*theta.dims).values.ravel() for name in ("e_theta", "e_phi")]
    thetas, rows = np.unique(theta.values.ravel(), return_inverse=True)
    phis, columns = np.unique(phi.values.ravel(), return_inverse=True)
    is_grid = len(thetas) * len(phis) == theta.size == len(np.unique(rows * len(phis) + columns))
    if not (is_grid and min(len(thetas), len(phis)) > 3 and thetas[0] >= 0 and np.isfinite(fields).all()):
        return None
    kept = phis < phis[0] + 360 - 1e-6
    if np.diff(phis).max() > 30:
        return None
    order = np.lexsort([columns, rows])
    e_theta, e_phi = (each[order].reshape(len(thetas), len(phis))[:, kept] for each in fields)
    return Pattern(thetas, phis[kept], e_theta, e_phi)


def _interpolated(port: xr.Dataset, table: Pattern, directions: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
    """A table's field in other directions, and NaN where it does not reach. Errors are the nearest entry's."""
    listed = _as_list(port)
    theta, phi = spherical_angles(directions)
    field = np.where(table.covers(directions)[..., None], table.far_field(directions), np.nan)
    _, along_theta, along_phi = spherical_basis(theta, phi)
    values = xr.Dataset(
        {"e_theta": (dims, np.sum(field * along_theta, -1)), "e_phi": (dims, np.sum(field * along_phi, -1))},
        {"theta_deg": (dims, theta), "phi_deg": (dims, phi), "co_polar_deg": listed["co_polar_deg"].item()},
        port.attrs,
    )
    values = uavlab.ludwig3(values)
    if errors := [name for name in listed.data_vars if str(name).endswith("_sigma")]:
        nearest = KDTree(_directions(listed)).query(directions)[1]
        values = values.assign({name: (dims, listed[name].values[nearest]) for name in errors})
    return values


def _interpolated_cut(port: xr.Dataset, table: Pattern, plane_deg: float) -> Cut:
    angles = np.linspace(-180, 180, 1441)
    directions = spherical_basis(angles, plane_deg)[0] @ frame_about(about(port).boresight)
    covered = np.flatnonzero(table.covers(directions))
    span = slice(covered[0], covered[-1] + 1) if len(covered) else slice(0)
    return Cut(_plane_name(plane_deg), angles[span], _interpolated(port, table, directions[span], ("direction",)))


def _flown_values(port: xr.Dataset) -> xr.Dataset:
    """Magnitudes and phases of the usable samples. The simulation is moved on to their level and phase."""
    port = port.isel(sample=np.isfinite(port["level_db"].values))
    measured, simulated = 10 ** (port["level_db"].values / 20), port["simulated"].values
    known = np.isfinite(simulated) & (simulated != 0)
    if known.any():
        turn = np.angle(np.nansum(port["co"].values[known] * simulated[known].conj()))
        simulated = simulated * np.median(measured[known] / np.abs(simulated[known])) * np.exp(1j * turn)
    columns = {
        "co": measured,
        "co_deg": np.angle(port["co"].values, deg=True),
        "simulated": np.abs(simulated),
        "simulated_deg": np.angle(simulated, deg=True),
    }
    return port[["theta_deg", "phi_deg"]].assign({name: ("sample", each) for name, each in columns.items()})


def _flown_cuts(port: xr.Dataset, planes_deg: Sequence[float] | None) -> list[Cut]:
    """A straight flight is one cut. Of any other flight, the samples near each plane are."""
    cuts = []
    for flight in dict.fromkeys(port["flight"].values):
        values = _flown_values(port.isel(sample=port["flight"].values == flight))
        if values.sizes["sample"] < 2:
            continue
        local = local_directions(values)
        own_plane = _main_plane_deg(local)
        angles, away = _in_plane(own_plane, local)
        if np.ptp(away) < 0.15 * np.ptp(angles):
            is_wanted = not planes_deg or any(abs((own_plane - each + 90) % 180 - 90) < 10 for each in planes_deg)
            parts = [(str(flight), angles, np.full(len(angles), is_wanted))]
        else:
            planes = {plane: _in_plane(plane, local) for plane in planes_deg or (0, 90)}
            parts = [
                (f"{flight}, {_plane_name(plane)}", along, across < _FLOWN_IN_PLANE_DEG)
                for plane, (along, across) in planes.items()
            ]
        for name, along, is_kept in parts:
            rows = np.flatnonzero(is_kept)[np.argsort(along[is_kept])]
            cuts.append(Cut(name, along[rows], values.isel(sample=rows)))
    return cuts
