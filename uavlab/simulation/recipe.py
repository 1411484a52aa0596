"""What a simulated campaign is made of. The defaults follow the 16-element array of Ciorba 2022, chapter 4."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..formats.toml import Name, NotNegative, Number, Positive, Section, Vector

Polarisations = Annotated[list[Literal["x", "y"]], Field(max_length=2)]


class ArrayRecipe(Section):
    """Crossed inverted-V dipoles over a ground plane, placed at random within a circle. Sizes follow the wavelength."""

    elements: Annotated[int, Field(ge=1)] = 16
    diameter_m: NotNegative = 9.2
    min_spacing_m: Positive = 1.5
    polarisations: Annotated[Polarisations, Field(min_length=1)] = ["y"]
    load_ohm: NotNegative = 100.0


class ReferenceRecipe(Section):
    """One more such antenna, standing apart. With no polarisations, the receiver is coherent."""

    position_m: Vector = (15.0, 0.0, 0.0)
    polarisations: Polarisations = ["x", "y"]
    chain_difference_deg: Number = 70.0


class ScanRecipe(Section):
    """Square rasters. Each is flown with the probe along its lines."""

    size_m: Positive = 36.0
    height_m: Positive = 24.0
    line_spacing_m: Positive = 0.9
    rasters: Annotated[Polarisations, Field(min_length=1)] = ["y", "x"]
    speed_m_s: Positive = 3.0
    pose_rate_hz: Positive = 10.0
    rf_rate_hz: Positive = 20.0
    lever_arm_m: Vector = (0.05, 0.0, 0.35)


class ErrorRecipe(Section):
    """Standard deviations. Wind moves the drone and is logged; the others are errors."""

    wind_m: NotNegative = 0.25
    wobble_deg: NotNegative = 2.0
    rtk_m: NotNegative = 0.02
    attitude_deg: NotNegative = 1.0
    drift_hz: NotNegative = 2.0
    gain_db: NotNegative = 1.0
    noise_db: Number = -45.0


class Fault(Section):
    """Something wrong with one port.

    `low_gain` loses `level_db`; `saturated` limits at `level_db` below the peak; `spikes` puts another
    port's packets into one sample in 200; `swapped` exchanges the channel with that of `other`; and `dead`
    leaves noise alone.
    """

    port: Name
    kind: Literal["low_gain", "saturated", "spikes", "swapped", "dead"]
    level_db: Positive = 6.0
    other: Name | None = None


class Recipe(Section):
    """A whole simulated campaign. The same recipe always gives the same files."""

    seed: Annotated[int, Field(ge=0)] = 0
    frequency_hz: Annotated[Positive, Field(ge=1e6, le=1e11)] = 175e6
    array: ArrayRecipe = ArrayRecipe()
    reference: ReferenceRecipe = ReferenceRecipe()
    scan: ScanRecipe = ScanRecipe()
    errors: ErrorRecipe = ErrorRecipe()
    faults: list[Fault] = []

    @property
    def ports(self) -> list[str]:
        """The array's ports, element by element."""
        kinds = self.array.polarisations
        numbers = range(1, self.array.elements + 1)
        return [f"e{number:02d}{kind if len(kinds) > 1 else ''}" for number in numbers for kind in kinds]

    @property
    def reference_ports(self) -> list[str]:
        return [f"ref_{kind}" for kind in self.reference.polarisations]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kinds in (self.array.polarisations, self.reference.polarisations, self.scan.rasters):
            if len(set(kinds)) < len(kinds):
                raise ValueError(f"{kinds} names a direction twice")
        for fault in self.faults:
            for port in [fault.port, fault.other] if fault.kind == "swapped" else [fault.port]:
                if port not in self.ports + self.reference_ports:
                    raise ValueError(f"the {fault.kind} fault names the port {port}, which does not exist")
        return self
