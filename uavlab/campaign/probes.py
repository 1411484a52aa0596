"""The antenna on the drone, reduced to point dipoles in body axes about its phase centre."""

import hashlib
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..formats.toml import Direction, Length, Name, RelativePath, Section, Vector
from ..geometry.dipoles import Dipoles, wavelength_of, wavenumber_of
from ..geometry.directions import frame_about, unit
from ..geometry.pattern import Pattern
from ..geometry.radiators import dipoles_for_pattern, thin_dipole
from ..reporting import UavlabError, short_path, warn


class _Probe(Section):
    name: Name
    """By which channels name it."""
    lever_arm_m: Vector = (0.0, 0.0, 0.0)
    """In body axes, from the logged point to the phase centre."""


class HertzianProbe(_Probe):
    """A point probe: a sample is the electric field along its axis."""

    kind: Literal["hertzian"] = "hertzian"
    """Which kind of probe this is."""
    axis: Direction
    """The direction of its current, in body axes."""

    def dipoles(self, frequency_hz: float) -> Dipoles:
        return Dipoles.electric(np.zeros((1, 3)), unit([self.axis]))


class DipoleProbe(_Probe):
    """A thin centre-fed dipole: a sample is the field averaged with its sinusoidal current."""

    kind: Literal["dipole"] = "dipole"
    """Which kind of probe this is."""
    axis: Direction
    """The direction of its current, in body axes."""
    length_m: Length
    """From tip to tip."""

    def dipoles(self, frequency_hz: float) -> Dipoles:
        if (wavelengths := self.length_m / wavelength_of(frequency_hz)) > 3:
            raise ValueError(f"probe {self.name} is {wavelengths:.1f} wavelengths long; is length_m in metres?")
        return thin_dipole(unit(self.axis), self.length_m, wavenumber_of(frequency_hz))


class CircularProbe(_Probe):
    """Two crossed point probes in quadrature: a sample is the `hand`ed part of a wave that meets it head on."""

    kind: Literal["circular"] = "circular"
    """Which kind of probe this is."""
    axis: Direction
    """The direction in which it looks, in body axes."""
    hand: Literal["right", "left"]
    """The circular polarisation that it receives."""

    def dipoles(self, frequency_hz: float) -> Dipoles:
        x, y, _ = frame_about(self.axis)
        return Dipoles.electric(np.zeros((1, 3)), unit([x + (-1j if self.hand == "right" else 1j) * y]))


class PatternProbe(_Probe):
    """Any antenna, given by its transmit far field in body axes."""

    kind: Literal["pattern"] = "pattern"
    """Which kind of probe this is."""
    pattern: RelativePath
    """Its transmit far field in body axes, over at least a hemisphere."""

    def fitted(self, pattern: Pattern, frequency_hz: float) -> Dipoles:
        """The dipoles that radiate `pattern`, the content of this probe's file."""
        least_spread = np.linalg.eigvalsh(np.cov(pattern.directions.reshape(-1, 3).T))[0]
        if least_spread < 0.05:
            raise UavlabError(
                f"{self.pattern}: the pattern is cut off: it covers {pattern.describe_extent()}, under a hemisphere"
            )
        dipoles, misfit = _fit_once(pattern, frequency_hz)
        if misfit > 0.2:
            raise UavlabError(
                f"{self.pattern}: no source within 1.3 wavelengths of the phase centre radiates this pattern"
            )
        if misfit > 0.05:
            warn(
                "probe_model",
                f"{short_path(self.pattern)}: the probe is modelled only to {20 * np.log10(misfit):.0f} dB. "
                "Its pattern is noisy or off centre",
            )
        return dipoles


_FITS: dict[bytes, tuple[Dipoles, float]] = {}
_MOST_FITS = 64


def _fit_once(pattern: Pattern, frequency_hz: float) -> tuple[Dipoles, float]:
    """Every stage of a transform asks for the probe. Its fit is kept by the pattern's content, so an edit is seen."""
    content = (np.float64(frequency_hz), pattern.theta_deg, pattern.phi_deg, pattern.e_theta, pattern.e_phi)
    key = hashlib.sha256(b"".join(each.tobytes() for each in content)).digest()
    if (fit := _FITS.get(key)) is None:
        if len(_FITS) >= _MOST_FITS:
            _FITS.clear()
        fit = _FITS[key] = dipoles_for_pattern(pattern, wavenumber_of(frequency_hz))
    return fit


Probe = Annotated[HertzianProbe | DipoleProbe | CircularProbe | PatternProbe, Field(discriminator="kind")]
