"""Which component of a far field is co-polar, and how a field shows that."""

from dataclasses import dataclass, field

import numpy as np

from .directions import ZENITH, ludwig3_basis, spherical_angles, spherical_basis

LOW_DEG = 60.0
"""A boresight further than this from the zenith looks along the ground, as from a mast."""
_CLEARLY_PURER = 0.05
"""The gain in the degree of linear polarisation for which Ludwig's axes are given up."""
_ROUNDED_WITHIN_DEG = 10.0
"""A polarisation this near to an axis is taken for it. That costs 0.13 dB at most."""


@dataclass(frozen=True)
class Polarisation:
    """One port's co-polar direction: `co_polar_deg` from the first of two axes towards the second.

    The axes are x and y of Ludwig's third definition about the `boresight`. Those twist about the opposite direction,
    so they do not suit an antenna that radiates all round. For that `is_spherical`, and the axes are theta and phi.
    """

    boresight: np.ndarray = field(default_factory=lambda: ZENITH)
    co_polar_deg: float = 0.0
    is_spherical: bool = False

    @property
    def basis(self) -> str:
        """As results state it, in `co_polar_basis`."""
        return "spherical" if self.is_spherical else "ludwig3"

    def from_theta(self, theta_deg: np.ndarray, phi_deg: np.ndarray) -> np.ndarray:
        """The angle in radians from the theta vector to the co-polar one, towards the phi vector."""
        theta_deg, phi_deg = np.broadcast_arrays(theta_deg, phi_deg)
        if self.is_spherical:
            first = np.zeros(theta_deg.shape)
        elif self.boresight[2] == 1:
            first = -np.radians(phi_deg)
        else:
            radial, along_theta, along_phi = spherical_basis(theta_deg, phi_deg)
            along_x = ludwig3_basis(radial, self.boresight)[..., 0, :]
            first = np.arctan2(np.vecdot(along_x, along_phi), np.vecdot(along_x, along_theta))
        return first + np.radians(self.co_polar_deg)

    def axes(self, directions: np.ndarray) -> np.ndarray:
        """The co- and the cross-polar unit vector, (..., 2, 3), in `directions` (..., 3)."""
        angles = spherical_angles(directions)
        _, along_theta, along_phi = spherical_basis(*angles)
        turn = self.from_theta(*angles)[..., None]
        cos, sin = np.cos(turn), np.sin(turn)
        return np.stack([cos * along_theta + sin * along_phi, cos * along_phi - sin * along_theta], -2)

    def stokes(self, theta_deg: np.ndarray, phi_deg: np.ndarray, e_theta: np.ndarray, e_phi: np.ndarray) -> np.ndarray:
        """Stokes' Q + jU of a field, with Q positive where it is co-polar."""
        on_theta_and_phi = np.abs(e_theta) ** 2 - np.abs(e_phi) ** 2 + 2j * (e_theta * e_phi.conj()).real
        return on_theta_and_phi * np.exp(-2j * self.from_theta(theta_deg, phi_deg))

    def turned_to(self, stokes: complex, axis_deg: float = 0.0) -> "Polarisation":
        """The same axes, with the co-polar direction of a field that has these `stokes`, in whole degrees.

        It is rounded to `axis_deg` or its normal if that is near. For a low boresight, that axis is the vertical.
        """
        theta_deg, phi_deg = spherical_angles(self.boresight)
        axis_deg = float(phi_deg) if theta_deg > LOW_DEG and not self.is_spherical else axis_deg
        angle_deg = self.co_polar_deg + float(np.angle(stokes, deg=True)) / 2
        nearest_deg = axis_deg + 90 * round((angle_deg - axis_deg) / 90)
        angle_deg = nearest_deg if abs(angle_deg - nearest_deg) < _ROUNDED_WITHIN_DEG else round(angle_deg)
        return Polarisation(self.boresight, folded_deg(angle_deg), self.is_spherical)

    def describe(self) -> str:
        if self.is_spherical:
            names = {0.0: "E_theta", 90.0: "E_phi"}
            return names.get(self.co_polar_deg, f"{self.co_polar_deg:g} degrees from E_theta towards E_phi")
        return f"Ludwig-3 at {self.co_polar_deg:g} degrees from x towards y"


def folded_deg(angle_deg: float) -> float:
    """A polarisation's angle, which repeats every half turn, from -45 up to 135 degrees."""
    return round(float((angle_deg + 45) % 180 - 45), 6)


def degrees_between(one_deg: float, other_deg: float) -> float:
    """From 0 to 90, between two linear polarisations."""
    return abs((one_deg - other_deg + 90) % 180 - 90)


def polarisation_of(
    boresight: np.ndarray, theta_deg: np.ndarray, phi_deg: np.ndarray, e_theta: np.ndarray, e_phi: np.ndarray
) -> Polarisation:
    """That of a field, on the axes that describe it better ahead of the `boresight`. The arrays broadcast."""
    ahead = spherical_basis(theta_deg, phi_deg)[0] @ boresight
    ludwig, spherical = Polarisation(boresight), Polarisation(boresight, is_spherical=True)
    on_ludwig, on_spherical = (
        np.nan_to_num(each.stokes(theta_deg, phi_deg, e_theta, e_phi)) * (ahead > -1e-9) for each in (ludwig, spherical)
    )
    power = np.nansum((np.abs(e_theta) ** 2 + np.abs(e_phi) ** 2) * (ahead > -1e-9))
    if abs(on_spherical.sum()) - abs(on_ludwig.sum()) > _CLEARLY_PURER * power:
        return spherical.turned_to(on_spherical.sum())
    return ludwig.turned_to(np.sum(on_ludwig * (ahead**4 + 1e-3)))  # the floor is for a narrow beam to the side


def beam_offsets_deg(directions: np.ndarray, centre: np.ndarray, polarisation: Polarisation) -> np.ndarray:
    """(..., 2): how far `directions` lie from a `centre`, along and across the co-polar direction.

    On spherical axes these are differences of theta and of phi, so that a ring about a mast is a straight line.
    """
    if polarisation.is_spherical:
        offsets = np.stack(spherical_angles(directions), -1) - spherical_angles(centre)
        return (offsets + 180) % 360 - 180
    across = directions @ polarisation.axes(centre).T
    sine = np.linalg.norm(across, axis=-1, keepdims=True)
    return across / np.maximum(sine, 1e-300) * np.degrees(np.arctan2(sine, (directions @ centre)[..., None]))


def offset_directions(offsets_deg: np.ndarray, centre: np.ndarray, polarisation: Polarisation) -> np.ndarray:
    """The inverse of `beam_offsets_deg`."""
    if polarisation.is_spherical:
        return spherical_basis(*np.moveaxis(offsets_deg + spherical_angles(centre), -1, 0))[0]
    offsets = np.radians(offsets_deg)
    angle = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return np.cos(angle) * centre + np.sinc(angle / np.pi) * offsets @ polarisation.axes(centre)
