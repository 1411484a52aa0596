"""Where an antenna looks and how it is polarised, as its campaign states that or its simulation shows it."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture
from ..campaign.schema import Campaign
from ..geometry.directions import ZENITH, spherical_angles, spherical_basis, unit
from ..geometry.pattern import Pattern
from ..geometry.polarisation import LOW_DEG, Polarisation, degrees_between, folded_deg, polarisation_of
from ..levels import decibels

LEAST_OVERLAP = 0.3
"""The probe sees a port's co-polar pattern where their polarisations overlap by this much or more."""
OBLIQUE_DEG = 15.0
"""Two polarisations that are further apart differ by over 0.3 dB."""
_ONE_LOBE_TOP_DB, _SIMULATED_TOP_DB, ARRAY_TOP_DB = 0.2, 1.0, 10.0
"""A beam's top reaches this far below its peak. In an array, coupling ripples it."""
_DOWN_DEG = 135.0


@dataclass(frozen=True)
class Orientation:
    """A port's `polarisation` and boresight, where each was taken from, and any `doubt` about them."""

    polarisation: Polarisation
    co_polar_source: str
    boresight_source: str = ""
    doubt: str = ""

    def describe(self) -> str:
        theta_deg, phi_deg = spherical_angles(self.polarisation.boresight)
        towards = f"theta {theta_deg:.0f}, phi {phi_deg:.0f} degrees" if theta_deg else "the zenith"
        source = f"from {self.boresight_source}" if self.boresight_source else "by default"
        return (
            f"co-polar is {self.polarisation.describe()}, from {self.co_polar_source}; "
            f"the boresight is {towards}, {source}"
        )


@dataclass(frozen=True)
class Stated:
    """What the campaign says of a port: the layout's `label` and clockwise `rotation_deg`, an aperture's `normal`."""

    label: str = ""
    rotation_deg: float = 0.0
    normal: np.ndarray | None = None
    is_in_array: bool = False

    @property
    def axis(self) -> np.ndarray | None:
        """The direction that the label x, y or z stands for."""
        angles_deg = {"x": (90, 0), "y": (90, 90), "z": (0, 0)}.get(self.label.lower())
        return spherical_basis(angles_deg[0], angles_deg[1] - self.rotation_deg)[0] if angles_deg else None

    def of_port(self, layout: xr.Dataset, port: int) -> "Stated":
        """With one row of the `layout`."""
        rotation_deg = float(np.nan_to_num(layout["rotation_deg"].values[port]))
        return replace(self, label=str(layout["polarisation"].values[port]), rotation_deg=rotation_deg)


def simulated_orientation(pattern: Pattern, stated: Stated) -> Orientation:
    """From a port's simulated pattern, which is in the local axes."""
    weights = np.sqrt(np.sin(np.radians(pattern.theta_deg)))[:, None]  # each row by its solid angle
    table = pattern.theta_deg[:, None], pattern.phi_deg, weights * pattern.e_theta, weights * pattern.e_phi
    directions = pattern.directions.reshape(-1, 3)
    levels_db = decibels(np.hypot(np.abs(pattern.e_theta), np.abs(pattern.e_phi))).ravel()
    peak = directions[levels_db.argmax()]
    is_circular = _is_circular(pattern.far_field(peak))
    polarisation = polarisation_of(-ZENITH if looks_down(peak) else ZENITH, *table)
    if is_circular and polarisation.is_spherical and not is_low(peak):
        polarisation = Polarisation()  # every linear component is as good, and Ludwig's is smooth at the pole
    if stated.normal is not None:
        boresight, source = stated.normal, "the enclosure"
    elif polarisation.is_spherical or _looks_aside(directions, levels_db, stated.is_in_array):
        boresight, source = peak, "the simulation"
    else:
        boresight, source = ZENITH, "the simulation"
    if boresight[2] < 1:
        on_own_axes = Polarisation(boresight, is_spherical=is_low(boresight) or polarisation.is_spherical)
        is_ahead = np.maximum(pattern.directions @ boresight, 0)
        polarisation = on_own_axes.turned_to(np.sum(on_own_axes.stokes(*table) * is_ahead**4))

    found = Orientation(polarisation, "the simulation", source)
    if is_circular:
        doubt = (
            f"The simulated pattern is circularly polarised, but the levels and gains are those of one linear "
            f"component, {polarisation.describe()}. The circular gain is up to 3 dB more"
        )
        return replace(found, doubt=doubt)
    if not stated.rotation_deg or (labelled := dipole_polarisation(stated.axis, polarisation)) is None:
        return found
    if degrees_between(labelled.co_polar_deg, polarisation.co_polar_deg) < OBLIQUE_DEG:
        return replace(found, polarisation=labelled, co_polar_source="the layout and its rotation")
    doubt = (
        f"The layout's rotation makes the co-polar direction {labelled.describe()}, but the simulated pattern has "
        f"{polarisation.describe()}. The pattern is used as it is: it must be in the local axes, and so turned already"
    )
    return replace(found, doubt=doubt)


def _is_circular(field: np.ndarray) -> bool:
    """Whether a Cartesian field's axial ratio is under 6 dB."""
    return bool(abs(field @ field) < 0.6 * np.vecdot(field, field).real)


def _looks_aside(directions: np.ndarray, levels_db: np.ndarray, is_in_array: bool) -> bool:
    """A lone antenna's slight tilt counts too, unless its peak is only a ripple on one side of a wide beam."""
    if is_in_array:
        return is_tilted(directions, levels_db, ARRAY_TOP_DB)
    in_beam = directions[levels_db >= levels_db.max() - 3]
    middle = unit(np.hypot(in_beam[:, 0], in_beam[:, 1]) @ in_beam + 1e-9 * ZENITH)  # each by its solid angle
    peak = directions[levels_db.argmax()]
    is_one_lobe = np.linalg.norm(peak - middle) < np.linalg.norm(peak - ZENITH) / 2
    return is_tilted(directions, levels_db, _ONE_LOBE_TOP_DB if is_one_lobe else _SIMULATED_TOP_DB)


def stated_of_all(campaign: Campaign) -> Stated:
    """What the campaign says of every port in its layout."""
    enclosure, places_m = campaign.antenna.enclosure, np.zeros((1, 2))
    if campaign.antenna.layout:
        layout = campaign.read_layout()
        is_reference = np.isin(layout["port"].values, [each.port for each in campaign.references])
        places_m = layout["position_m"].values[~is_reference, :2]
    normal = unit(enclosure.normal) if isinstance(enclosure, Aperture) else None
    return Stated(normal=normal, is_in_array=len(np.unique(places_m.round(2), axis=0)) > 1)


def stated_boresight(campaign: Campaign, frequency_hz: float) -> np.ndarray:
    """Before any flight: an aperture's normal, or where a lone antenna's simulation looks, or else the zenith."""
    stated = stated_of_all(campaign)
    if stated.normal is not None:
        return stated.normal
    ports = campaign.read_layout()["port"].values if campaign.antenna.layout else [""]
    path = None if stated.is_in_array else campaign.simulated_file(ports[0])
    if path is None or not path.is_file():
        return ZENITH
    return simulated_orientation(campaign.read_pattern(path, frequency_hz), stated).polarisation.boresight


def dipole_polarisation(
    axis: np.ndarray | None, axes: Polarisation, towards: np.ndarray | None = None
) -> Polarisation | None:
    """On the same `axes`, the polarisation of a dipole along `axis`, unless that is seen nearly end-on."""
    if axis is None:
        return None
    if axes.is_spherical and axis[2] == 1:
        return replace(axes, co_polar_deg=0.0)
    co, cross = axes.axes(axes.boresight if towards is None else towards) @ axis
    if np.hypot(co, cross) < LEAST_OVERLAP:
        return None
    if axes.is_spherical:
        return axes.turned_to(complex(co, cross) ** 2)
    return replace(axes, co_polar_deg=folded_deg(axes.co_polar_deg + np.degrees(np.arctan2(cross, co))))


def is_low(boresight: np.ndarray) -> bool:
    """Whether it lies near the horizon."""
    return bool(spherical_angles(boresight)[0] > LOW_DEG) and not looks_down(boresight)


def looks_down(direction: np.ndarray) -> bool:
    """Whether it is so near the nadir that theta and phi turn about within a beam."""
    return bool(spherical_angles(direction)[0] > _DOWN_DEG)


def is_tilted(directions: np.ndarray, levels_db: np.ndarray, top_db: float) -> bool:
    """Whether the beam's top lies to one side of the zenith, with weaker directions in between."""
    top = directions[levels_db >= levels_db.max() - top_db]
    middle = unit(top.sum(0) + 1e-9 * ZENITH)
    return bool(middle[2] < (top @ middle).min() and directions[:, 2].max() > top[:, 2].max())
