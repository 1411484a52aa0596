"""Any kind of pattern as values along cuts and over the sky, on the scale that a plot asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import uavlab
from uavlab.geometry.dipoles import IMPEDANCE
from uavlab.geometry.directions import frame_about, spherical_angles, spherical_basis
from uavlab.geometry.polarisation import Polarisation, beam_offsets_deg, offset_directions
from uavlab.kinds import kind_of
from uavlab.metadata import about
from uavlab.patterns.cuts import cut_angles, map_angles
from uavlab.patterns.evaluation import Evaluator
from uavlab.patterns.far_field import is_valid, on_turned_axes
from uavlab.patterns.gain import is_gain
from uavlab.patterns.kinds import has_sources, own_polarisations
from uavlab.reporting import UavlabError

from .figures import chosen, each_port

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
_CUT_STEP_DEG, _CHART_STEP_DEG = 0.25, 1.5
_FINE_STEP_DEG = 0.5
"""A result's own table is quicker than its sources. If it is this fine, its entries serve for a cut."""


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
        if "port_boresight" in port:
            port = port.assign_attrs(boresight=port["port_boresight"].values)
        self.port, self.name = port, str(port["port"].item())
        self.label = label if label is not None else self.name if about(port).campaign else f"{self.name} (file)"
        self._cuts: dict[tuple[float, ...], list[Cut]] = {}
        self._references: dict[str, tuple[float, str]] = scale_of._references if scale_of else {}

    @cached_property
    def polarisation(self) -> Polarisation:
        return own_polarisations(self.port)[0]

    @cached_property
    def evaluator(self) -> Evaluator:
        """For maps, which need no more than 1 % of the peak."""
        return Evaluator(self.port, is_approximate=has_sources(self.port))

    @property
    def looks_all_round(self) -> bool:
        """Whether half of the sky would not do for it, as for an antenna on a mast."""
        return self.polarisation.is_spherical and not (has_sources(self.port) and about(self.port).boresight[2] == 1)

    def cuts(self, planes_deg: tuple[float, ...]) -> list[Cut]:
        """The default planes are the principal ones, or those in which the pattern is known."""
        if planes_deg not in self._cuts:
            if is_flown(self.port):
                cuts = _flown_cuts(self.port, planes_deg, self.polarisation)
            elif self.evaluator.is_resolved:
                cuts = self._evaluated_cuts(planes_deg)
            else:
                cuts = _listed_cuts(self._listed, planes_deg)
            if not (cuts := [cut for cut in cuts if len(cut.angles_deg) > 1]):
                planes = " or ".join(f"{each:g}" for each in planes_deg or (0, 90))
                raise UavlabError(f"the pattern of {self.name} holds no cut at {planes} degrees; try plot_sky")
            self._cuts[planes_deg] = cuts
        return self._cuts[planes_deg]

    @cached_property
    def sky(self) -> xr.Dataset:
        """By `v` and `u` about the boresight, or by theta and phi if it looks all round, or else as a list."""
        if is_flown(self.port):
            return _flown_values(self.port)
        if not has_sources(self.port) and {"u", "v"} <= set(self.port.dims) and self.port["theta_deg"].notnull().all():
            return _with_components(self.port, self.polarisation)
        if not self.evaluator.is_resolved:
            return self._listed
        if self.looks_all_round:
            ticks = {"theta": np.arange(0, 180.1, _CHART_STEP_DEG), "phi": np.arange(0, 360.1, _CHART_STEP_DEG)}
            theta, phi = np.meshgrid(*ticks.values(), indexing="ij")
            return self._at(self.evaluator, theta, phi, ("theta", "phi")).assign_coords(ticks)
        cosines, theta, phi, is_visible = map_angles(about(self.port).boresight, _SKY_POINTS)
        sky = self._at(self.evaluator, theta, phi, ("v", "u"), is_visible)
        return sky.assign_coords(u=cosines, v=cosines)

    def reference(self, shown: Sequence[xr.Dataset], scale: str) -> tuple[float, str]:
        if scale not in self._references:
            self._references[scale] = reference_of(self.port, shown, scale)
        return self._references[scale]

    @cached_property
    def _listed(self) -> xr.Dataset:
        """A table's own entries along one dimension, `direction`."""
        fields = ("e_theta", "e_phi", "e_theta_sigma", "e_phi_sigma", "co_sigma", "cross_sigma")
        names = ["theta_deg", "phi_deg", *(name for name in fields if name in self.port)]
        arrays = xr.broadcast(*(self.port[name] for name in names))
        columns = {name: ("direction", each.values.ravel()) for name, each in zip(names, arrays, strict=True)}
        listed = xr.Dataset(columns, attrs=self.port.attrs).set_coords(["theta_deg", "phi_deg"])
        return _with_components(listed.isel(direction=np.isfinite(listed["theta_deg"].values)), self.polarisation)

    def _evaluated_cuts(self, planes_deg: tuple[float, ...]) -> list[Cut]:
        made, step_deg, evaluator = about(self.port), _CUT_STEP_DEG, self.evaluator
        limit = 180 if made.valid_theta_deg or (made.validity_angle_deg > 90 and not made.has_ground) else 90
        is_on_mast = self.looks_all_round and made.boresight[2] < 1 and not planes_deg
        planes_deg = planes_deg or self._principal_planes_deg()
        if has_sources(self.port):
            own_deg = np.diff(self.port["theta_deg"].values).max() if "theta_deg" in self.port.dims else np.inf
            if own_deg <= _FINE_STEP_DEG and made.boresight[2] == 1 and not np.mod(planes_deg, own_deg).any():
                step_deg = own_deg
            else:
                evaluator = Evaluator(self.port)
        angles = np.linspace(-limit, limit, round(2 * limit / step_deg) + 1)
        if is_on_mast:
            ways = {"elevation": [-1, 0], "azimuth": [0, 1]}
            paths = {
                name: spherical_angles(offset_directions(np.outer(angles, way), made.boresight, self.polarisation))
                for name, way in ways.items()
            }
        else:
            paths = {_plane_name(plane): cut_angles(made.boresight, plane, angles) for plane in planes_deg}
        cuts = []
        for name, path in paths.items():
            values = self._at(evaluator, *path, ("direction",))
            known = np.flatnonzero(np.isfinite(values["co"].values))
            span = slice(known[0], known[-1] + 1) if len(known) else slice(0)
            cuts.append(Cut(name, angles[span], values.isel(direction=span)))
        return cuts

    def _principal_planes_deg(self) -> tuple[float, float]:
        """Along and across the polarisation that a result states."""
        is_stated = has_sources(self.port) and not self.polarisation.is_spherical
        first_deg = self.polarisation.co_polar_deg % 90 if is_stated else 0.0
        return first_deg, first_deg + 90

    def _at(
        self, evaluator: Evaluator, theta: np.ndarray, phi: np.ndarray, dims: tuple[str, ...], where: Any = True
    ) -> xr.Dataset:
        """The fields over the `dims` of the angles, and NaN outside `where`."""
        where = np.broadcast_to(where, theta.shape)
        found = evaluator.at(theta[where][None], phi[where][None], [self.polarisation]).drop_vars("valid")
        values = {}
        for name, variable in found.data_vars.items():
            values[name] = dims, np.full(theta.shape, np.nan, variable.dtype)
            values[name][1][where] = variable.values[0]
        coords = {"theta_deg": (dims, theta), "phi_deg": (dims, phi), "co_polar_deg": self.polarisation.co_polar_deg}
        return xr.Dataset(values, coords, self.port.attrs)


def sampled(pattern: xr.Dataset, port: str | Sequence[str] | None, label: str | None = None) -> list[Sampled]:
    """The ports that are named, or all."""
    require_pattern(pattern)
    ports = each_port(pattern, port)
    if label is None or len(ports) == 1:
        return [Sampled(each, label) for each in ports]
    return [Sampled(each, f"{label} {each['port'].item()}".strip()) for each in ports]


def is_flown(pattern: xr.Dataset) -> bool:
    """Whether it holds the samples of far-field flights, from `element_patterns`."""
    return kind_of(pattern) == "element patterns"


def require_pattern(pattern: xr.Dataset) -> None:
    if not isinstance(pattern, xr.Dataset) or kind_of(pattern) not in ("patterns", "far field", "element patterns"):
        raise UavlabError("this plot needs a pattern: from transform, far_field, read_pattern or element_patterns")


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
    totals = [np.nan_to_num(_total(each)) for each in candidates]
    inside = [is_valid(port, _directions(each)) | is_steered_outside(port) for each in candidates]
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
    table = Evaluator(port).table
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


def _on_chart(plane_deg: float, offsets_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_in_plane`, for offsets from the boresight in elevation and azimuth."""
    turned = offsets_deg @ [1, 1j] * np.exp(-1j * np.radians(plane_deg))
    return turned.real, np.abs(turned.imag)


def _main_plane_deg(local: np.ndarray) -> float:
    """The azimuth along which directions spread most."""
    spread = local[:, :2] - local[:, :2].mean(0)
    x, y = np.linalg.eigh(spread.T @ spread)[1][:, -1]
    return round((np.degrees(np.arctan2(y, x)) + 10) % 180 - 10, 3)


def _with_components(values: xr.Dataset, polarisation: Polarisation) -> xr.Dataset:
    if "co" in values:
        return values
    theta, phi = _angles(values)
    values = values.assign_coords(co_polar_deg=polarisation.co_polar_deg)
    return on_turned_axes(values, xr.Variable(theta.dims, polarisation.from_theta(theta.values, phi.values)))


def _listed_cuts(listed: xr.Dataset, planes_deg: Sequence[float]) -> list[Cut]:
    local = local_directions(listed)

    def cut(plane_deg: float) -> Cut:
        angles, away = _in_plane(plane_deg, local)
        rows = np.flatnonzero(away < _IN_PLANE_DEG)
        angles, first = np.unique(angles[rows].round(6), return_index=True)
        return Cut(_plane_name(plane_deg), angles, listed.isel(direction=rows[first]))

    cuts = [cut(plane) for plane in planes_deg or (0, 90)]
    return cuts if planes_deg or any(len(each.angles_deg) > 1 for each in cuts) else [cut(_main_plane_deg(local))]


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


def _flown_cuts(port: xr.Dataset, planes_deg: Sequence[float], polarisation: Polarisation) -> list[Cut]:
    """A straight flight is one cut. Of any other flight, the samples near each plane are.

    About a mast, the plane 0 is that of elevation, and the plane 90 a ring.
    """
    is_on_mast = polarisation.is_spherical and polarisation.boresight[2] < 1
    in_plane = _on_chart if is_on_mast else _in_plane
    cuts = []
    for flight in dict.fromkeys(port["flight"].values):
        values = _flown_values(port.isel(sample=port["flight"].values == flight))
        if values.sizes["sample"] < 2:
            continue
        if is_on_mast:
            local = beam_offsets_deg(_directions(values), polarisation.boresight, polarisation) * [-1, 1]
        else:
            local = local_directions(values)
        own_plane = _main_plane_deg(local)
        angles, away = in_plane(own_plane, local)
        if np.ptp(away) < 0.15 * np.ptp(angles):
            is_wanted = not planes_deg or any(abs((own_plane - each + 90) % 180 - 90) < 10 for each in planes_deg)
            parts = [(str(flight), angles, np.full(len(angles), is_wanted))]
        else:
            planes = {plane: in_plane(plane, local) for plane in planes_deg or (0, 90)}
            parts = [
                (f"{flight}, {_plane_name(plane)}", along, across < _FLOWN_IN_PLANE_DEG)
                for plane, (along, across) in planes.items()
            ]
        for name, along, is_kept in parts:
            rows = np.flatnonzero(is_kept)[np.argsort(along[is_kept])]
            cuts.append(Cut(name, along[rows], values.isel(sample=rows)))
    return cuts
