"""What a transform method is, and what every one is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture, Enclosure
from ..campaign.schema import Campaign
from ..geometry.dipoles import Dipoles, bounding_sphere
from ..memory import Cost
from ..metadata import about
from ..options.transform import TransformOptions
from ..patterns.coverage import Coverage, assess_coverage
from ..reporting import Progress
from ..samples.averaging import Observations, ProbePoses, average_along_track, observe
from ..samples.dataset import probes_of
from ..sources.basis import Basis
from ..sources.enclosure import enclosure_surface, mesh_spacing
from ..sources.operator import Operator
from ..sources.selection import require_enclosure


@dataclass(frozen=True)
class Problem:
    """`samples` of the antenna's ports, of which those count where `valid` (sample, port) is true.

    With `self_check`, a method that has a quick way to its `prediction_error_db` adds that to its sources.
    """

    samples: xr.Dataset
    valid: np.ndarray
    campaign: Campaign
    options: TransformOptions
    progress: Progress
    self_check: bool = False

    @property
    def wavenumber(self) -> float:
        return about(self.samples).wavenumber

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

    @cached_property
    def coverage(self) -> Coverage:
        normal = np.array(self.enclosure.normal) if isinstance(self.enclosure, Aperture) else None
        return assess_coverage(self.samples, self.valid, self.outline, self.probes, ground=self.ground, normal=normal)

    def operator(self, basis: Basis, poses: ProbePoses) -> Operator:
        return Operator(basis, poses, self.probes, self.wavenumber, self.ground, self.options["precision"])

    def subset(self, rows: np.ndarray) -> "Problem":
        """The same problem with only some of its samples."""
        return replace(self, samples=self.samples.isel(sample=rows), valid=self.valid[rows])

    def observations(self, sources_m: np.ndarray) -> Observations:
        """Coherent samples, averaged along the track as far as sources at `sources_m` allow."""
        if not self.options["compress"]:
            return observe(self.samples, self.valid)
        centre, radius = bounding_sphere(sources_m, ground=self.ground)
        probe_radius = max(np.linalg.norm(probe.positions, axis=1).max() for probe in self.probes.values())
        return average_along_track(self.samples, self.valid, centre, radius, probe_radius)


@dataclass(frozen=True)
class Forecast:
    """The `cost` of a fit of so many `rows` by so many `unknowns`. Error bars make the fit again, at `refit_cost`."""

    rows: int
    unknowns: float
    cost: Cost
    refit_cost: Cost


@dataclass(frozen=True)
class Method:
    """One way from samples to sources.

    Attributes
    ----------
    fit
        Returns a dataset of point sources, as `sources.dataset` makes them.
    forecast
        What `fit` will take for so many rows. It reads no sample. None if the method solves no large system.
    options, choices
        The options that it takes besides the common ones, and the words that it allows for any of them.
    needs_phase
        If false, it is given the samples as they were recorded, and must use their magnitudes alone.
    poor_residual_db, subject, advice
        A port whose residual is above this gets the warning that "`subject` not explain" it, with this advice.
    """

    fit: Callable[[Problem], xr.Dataset]
    forecast: Callable[[Problem, int], Forecast] | None = None
    options: tuple[str, ...] = ()
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    needs_phase: bool = True
    poor_residual_db: float = -10.0
    subject: str = "the currents do"
    advice: str = "Check the clocks, the phase reference, the frequency and the enclosure"
