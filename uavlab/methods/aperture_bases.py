"""Currents on an aperture in pulse, Fourier and db4 bases (Álvarez López et al. 2024, II-B and III-B)."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pywt

from ..campaign.enclosures import Aperture
from ..geometry.directions import frame_about
from ..sources.basis import Basis, point_basis

FIELDS = {"x": [[1, 0]], "y": [[0, 1]], "right": [[1, -1j]], "left": [[1, 1j]], "both": [[1, 0], [0, 1]]}
"""The aperture's electric fields that a choice of components allows, along Ludwig's x and y."""


@dataclass(frozen=True)
class Pixels:
    """Pulses on a grid of `side` x `side` over an aperture: the whole square, or those within its rim."""

    side: int
    basis: Basis

    @classmethod
    def over(cls, aperture: Aperture, spacing_m: float, *, square: bool) -> "Pixels":
        """The basis has two functions a pulse: Huygens sources, which radiate ahead, for a field along x and y."""
        side = 4 * math.ceil(aperture.radius_m / spacing_m / 2)
        ticks = (np.arange(side) - (side - 1) / 2) * spacing_m
        offsets = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1).reshape(-1, 2)
        inside = square | (np.hypot(*offsets.T) <= aperture.radius_m)
        frame = frame_about(aperture.normal)
        moments = np.hstack([-frame[:2], np.cross(frame[:2], frame[2])])
        return cls(side, point_basis(aperture.centre_m + offsets[inside] @ frame[:2], moments))

    def functions(self, kind: str, fraction: float, guess: np.ndarray) -> np.ndarray:
        """(pulse, function): the `fraction` of a basis that holds most of the `guess` (pulse, component)."""
        transforms = {"fourier": self._fourier, "db4": self._wavelets}
        whole = transforms[kind]().T if kind in transforms else np.eye(len(guess))
        power = np.sum(np.abs(whole.conj().T @ guess) ** 2, axis=1)
        if kind == "fourier":  # a square of plane waves around the strongest
            indices = np.indices((self.side, self.side)).reshape(2, -1)
            offsets = (indices - indices[:, [power.argmax()]] + self.side // 2) % self.side - self.side // 2
            power = power / power.max() / 2 - np.abs(offsets).max(0)
        return whole[:, np.sort(np.argsort(-power, kind="stable")[: max(1, round(fraction * len(power)))])]

    def _fourier(self) -> np.ndarray:
        line = np.fft.fft(np.eye(self.side), norm="ortho")
        return np.kron(line, line)

    def _wavelets(self) -> np.ndarray:
        impulses = np.eye(self.side**2).reshape(-1, self.side, self.side)
        levels = min(4, (self.side & -self.side).bit_length() - 1)  # as often as the side can be halved
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of boundary effects, which a periodic transform lacks
            bands = pywt.wavedec2(impulses, "db4", "periodization", levels)
        return pywt.coeffs_to_array(bands, axes=(1, 2))[0].reshape(self.side**2, -1).T
