"""What every method is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..campaign.enclosures import Enclosure
from ..campaign.schema import Campaign
from ..geometry.dipoles import Dipoles, bounding_sphere, wavenumber_of
from ..reporting import Progress
from ..samples.compression import Observations, compress, observe
from ..samples.dataset import probes_of
from ..sources.enclosure import enclosure_surface, mesh_spacing
from ..sources.selection import require_enclosure
from .settings import Settings


@dataclass(frozen=True)
class Problem:
    """`samples` of the antenna's ports, of which those count where `valid` (sample, port) is true."""

    samples: xr.Dataset
    valid: np.ndarray
    campaign: Campaign
    settings: Settings
    progress: Progress

    @property
    def wavenumber(self) -> float:
        return wavenumber_of(self.samples.attrs["frequency_hz"])

    @property
    def wavelength_m(self) -> float:
        return 2 * np.pi / self.wavenumber

    @property
    def ground(self) -> bool:
        return self.campaign.has_ground

    @property
    def ports(self) -> np.ndarray:
        return self.samples["port"].values

    @property
    def enclosure(self) -> Enclosure:
        return require_enclosure(self.campaign)

    @cached_property
    def outline(self) -> np.ndarray:
        """Points on the enclosure."""
        return enclosure_surface(self.campaign, mesh_spacing(self.campaign, self.wavenumber)).vertices

    @cached_property
    def probes(self) -> dict[str, Dipoles]:
        return probes_of(self.samples, self.campaign)

    def observations(self, sources_m: np.ndarray) -> Observations:
        """Coherent samples, averaged along the track as far as sources at `sources_m` allow."""
        if not self.settings.compress:
            return observe(self.samples, self.valid)
        centre, radius = bounding_sphere(sources_m, ground=self.ground)
        probe_radius = max(np.linalg.norm(probe.positions, axis=1).max() for probe in self.probes.values())
        return compress(self.samples, self.valid, centre, radius, probe_radius)
