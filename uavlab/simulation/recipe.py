"""What a simulated campaign is made of. The defaults follow the 16-element array of Ciorba 2022, chapter 4."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..formats.toml import Name, NotNegative, Number, Positive, Section, Vector
from ..geometry.dipoles import SPEED_OF_LIGHT

Frequency = Annotated[Positive, Field(ge=1e6, le=1e11)]
Polarisations = Annotated[list[Literal["x", "y"]], Field(max_length=2)]


class ClusterRecipe(Section):
    """Where the layout puts a cluster, and how far from there it really stands, its ground with it."""

    centre_m: Vector = (0.0, 0.0, 0.0)
    offset_m: Vector = (0.0, 0.0, 0.0)


class ArrayRecipe(Section):
    """Clusters of crossed inverted-V dipoles over ground, each scattered in a circle and sized for `design_hz`."""

    elements: Annotated[int, Field(ge=1)] = 16
    diameter_m: NotNegative = 9.2
    min_spacing_m: Positive = 1.5
    polarisations: Annotated[Polarisations, Field(min_length=1)] = ["y"]
    load_ohm: NotNegative = 100.0
    design_hz: Frequency | None = None
    clusters: Annotated[list[ClusterRecipe], Field(min_length=1)] = [ClusterRecipe()]
    patterns: bool = False


class ReferenceRecipe(Section):
    """One more such antenna, standing apart, or else a `port` of the array. With neither, the receiver is coherent."""

    port: Name | None = None
    position_m: Vector = (15.0, 0.0, 0.0)
    polarisations: Polarisations = ["x", "y"]
    chain_difference_deg: Number = 70.0


class ScanRecipe(Section):
    """Square rasters with the probe along their lines, or else straight `cuts`, each with every `probe_axes`."""

    size_m: Positive = 36.0
    height_m: Positive = 24.0
    line_spacing_m: Positive = 0.9
    rasters: Annotated[Polarisations, Field(min_length=1)] = ["y", "x"]
    cuts: Polarisations = []
    probe_axes: Annotated[Polarisations, Field(min_length=1)] = ["y"]
    speed_m_s: Positive = 3.0
    pose_rate_hz: Positive = 10.0
    rf_rate_hz: Positive = 20.0
    lever_arm_m: Vector = (0.05, 0.0, 0.35)


class ErrorRecipe(Section):
    """Standard deviations. Wind moves the drone and is logged; the others are errors."""

    wind_m: NotNegative = 0.25
    wobble_deg: NotNegative = 2.0
    rtk_m: NotNegative = 0.02
    drone_offset_m: Vector = (0.0, 0.0, 0.0)
    attitude_deg: NotNegative = 1.0
    drift_hz: NotNegative = 2.0
    gain_db: NotNegative = 1.0
    noise_db: Number = -45.0


class Fault(Section):
    """Something wrong with one port.

    `low_gain` loses `level_db`; `saturated` limits at `level_db` below the peak; `spikes` puts another
    port's packets into one sample in 100; `swapped` exchanges the channel with that of `other`; `dead` leaves
    noise alone; and `moved` shifts the port's currents by `offset_m`.
    """

    port: Name
    kind: Literal["low_gain", "saturated", "spikes", "swapped", "dead", "moved"]
    level_db: Positive = 6.0
    other: Name | None = None
    offset_m: Vector = (0.0, 0.0, 0.0)


class Recipe(Section):
    """A whole simulated campaign. The same recipe always gives the same files."""

    seed: Annotated[int, Field(ge=0)] = 0
    frequency_hz: Frequency | Annotated[list[Frequency], Field(min_length=1)] = 175e6
    array: ArrayRecipe = ArrayRecipe()
    reference: ReferenceRecipe = ReferenceRecipe()
    scan: ScanRecipe = ScanRecipe()
    errors: ErrorRecipe = ErrorRecipe()
    faults: list[Fault] = []

    @property
    def frequencies_hz(self) -> list[float]:
        return sorted(set(self.frequency_hz)) if isinstance(self.frequency_hz, list) else [self.frequency_hz]

    @property
    def design_wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / (self.array.design_hz or self.frequencies_hz[-1])

    @property
    def ports(self) -> list[str]:
        """The array's ports, cluster by cluster and element by element."""
        clusters, kinds = range(len(self.array.clusters)), self.array.polarisations
        return [
            f"{f'c{cluster}' if len(clusters) > 1 else ''}e{number:02d}{kind if len(kinds) > 1 else ''}"
            for cluster, number, kind in itertools.product(clusters, range(1, self.array.elements + 1), kinds)
        ]

    @property
    def reference_ports(self) -> list[str]:
        """Those of the reference that stands apart."""
        return [] if self.reference.port else [f"ref_{kind}" for kind in self.reference.polarisations]

    @model_validator(mode="after")
    def _check(self) -> Self:
        scan = self.scan
        for kinds in (self.array.polarisations, self.reference.polarisations, scan.rasters, scan.cuts, scan.probe_axes):
            if len(set(kinds)) < len(kinds):
                raise ValueError(f"{kinds} names a direction twice")
        if self.reference.port and self.reference.port not in self.ports:
            raise ValueError(f"the reference {self.reference.port} is not a port of the array")
        for fault in self.faults:
            for port in [fault.port, fault.other] if fault.kind == "swapped" else [fault.port]:
                if port not in self.ports + self.reference_ports:
                    raise ValueError(f"the {fault.kind} fault names the port {port}, which does not exist")
        return self
