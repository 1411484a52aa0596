"""What a simulated campaign is made of. The defaults follow the 16-element array of Ciorba 2022, chapter 4."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..formats.toml import Name, NotNegative, Number, Positive, Section, Vector
from ..geometry.dipoles import wavelength_of

Frequency = Annotated[Positive, Field(ge=1e6, le=1e11)]
Polarisations = Annotated[list[Literal["x", "y"]], Field(max_length=2)]


class ClusterRecipe(Section):
    """Where the layout puts a cluster, and how far from there it really stands, its ground with it."""

    centre_m: Vector = (0.0, 0.0, 0.0)
    offset_m: Vector = (0.0, 0.0, 0.0)


class ArrayRecipe(Section):
    """Clusters of crossed inverted-V dipoles over ground, each scattered in a circle and sized for `design_hz`.

    A `tall` element is a Yagi that looks up, with a reflector below its dipole and a director 0.95 wavelengths high.
    A `log_periodic` one is 2 m tall, whatever the frequency.
    `scatterers_m` are the feet of loose antennas that stand near the first cluster, and that the campaign leaves out.
    """

    elements: Annotated[int, Field(ge=1)] = 16
    diameter_m: NotNegative = 9.2
    min_spacing_m: Positive = 1.5
    polarisations: Annotated[Polarisations, Field(min_length=1)] = ["y"]
    load_ohm: NotNegative = 100.0
    design_hz: Frequency | None = None
    clusters: Annotated[list[ClusterRecipe], Field(min_length=1)] = [ClusterRecipe()]
    patterns: bool = False
    tall: bool = False
    log_periodic: bool = False
    scatterers_m: list[Vector] = []


class ReferenceRecipe(Section):
    """One more such antenna, standing apart, or else a `port` of the array. With neither, the receiver is coherent.

    One that `couples` scatters with the first cluster, while its file stays that of the antenna alone. A `wrong_file`
    is that of an antenna whose feed is so many wavelengths higher. With `coherent` false the transmitter drifts even
    without a reference.
    """

    port: Name | None = None
    position_m: Vector = (15.0, 0.0, 0.0)
    polarisations: Polarisations = ["x", "y"]
    chain_difference_deg: Number = 70.0
    couples: bool = False
    wrong_file: Annotated[Number, Field(ge=-0.1, le=0.1)] = 0.0
    coherent: bool = True


class ScanRecipe(Section):
    """Square rasters with the probe along their lines, or else straight `cuts`, each with every `probe_axes`.

    With `hemisphere_m` the scan is rings on a hemisphere of that radius instead.
    """

    size_m: Positive = 36.0
    height_m: Positive = 24.0
    line_spacing_m: Positive = 0.9
    rasters: Annotated[Polarisations, Field(min_length=1)] = ["y", "x"]
    cuts: Polarisations = []
    probe_axes: Annotated[Polarisations, Field(min_length=1)] = ["y"]
    hemisphere_m: Positive | None = None
    speed_m_s: Positive = 3.0
    pose_rate_hz: Positive = 10.0
    rf_rate_hz: Positive = 20.0
    lever_arm_m: Vector = (0.05, 0.0, 0.35)


class ErrorRecipe(Section):
    """Standard deviations. Wind moves the drone and is logged; the others are errors.

    Each element stands `placement_m` from its place in the layout, along x and along y. Each receiver's chain has a
    `delay_ns`.
    """

    wind_m: NotNegative = 0.25
    wobble_deg: NotNegative = 2.0
    rtk_m: NotNegative = 0.02
    drone_offset_m: Vector = (0.0, 0.0, 0.0)
    attitude_deg: NotNegative = 1.0
    drift_hz: NotNegative = 2.0
    gain_db: NotNegative = 1.0
    noise_db: Number = -45.0
    current_db: NotNegative = 0.0
    current_deg: NotNegative = 0.0
    model_m: NotNegative = 0.0
    placement_m: NotNegative = 0.0
    delay_ns: NotNegative = 0.0


class DayRecipe(Section):
    """The faults of a flying day, which all ports share. None is there by default.

    `clock_s` must be added to the receiver's times. `heading_deg` is the logged yaw less the true one, for each
    flight in turn. Each flight loses its RTK fix `float_episodes` times, for 10 to 25 s, with an error of `float_m`
    that the log states only if `float_is_logged`. The transmitter sags by `transmitter_db` in each flight. Each
    receiver drifts over the campaign, with standard deviations `receiver_db` and `receiver_deg`. The reference stands
    `reference_offset_m` from its stated position. Each flight has `bursts` of interference of `burst_s` each. The
    receivers restart before each later flight, with new gains of standard deviations `restart_db` and `restart_deg`.
    The campaign states a lever arm that is too short by `lever_arm_error_m`.
    """

    clock_s: Annotated[Number, Field(ge=-1000, le=1000)] = 0.0
    heading_deg: Annotated[list[Number], Field(min_length=1)] = [0.0]
    float_episodes: Annotated[int, Field(ge=0, le=20)] = 0
    float_m: NotNegative = 0.25
    float_is_logged: bool = False
    transmitter_db: Number = 0.0
    receiver_db: NotNegative = 0.0
    receiver_deg: NotNegative = 0.0
    reference_offset_m: Vector = (0.0, 0.0, 0.0)
    bursts: Annotated[int, Field(ge=0, le=1000)] = 0
    burst_s: Positive = 0.3
    restart_db: NotNegative = 0.0
    restart_deg: NotNegative = 0.0
    lever_arm_error_m: Vector = (0.0, 0.0, 0.0)


class Fault(Section):
    """Something wrong with one port.

    `low_gain` loses `level_db`; `saturated` limits at `level_db` below the peak; `soft_saturation` bends smoothly,
    so that the peak loses `level_db`; `spikes` puts another port's packets into one sample in 100; `swapped`
    exchanges the channel with that of `other`; `dead` leaves noise alone; and `moved` shifts the port's currents
    by `offset_m`.
    """

    port: Name
    kind: Literal["low_gain", "saturated", "soft_saturation", "spikes", "swapped", "dead", "moved"]
    level_db: Positive = 6.0
    other: Name | None = None
    offset_m: Vector = (0.0, 0.0, 0.0)


class Recipe(Section):
    """A campaign over an array on the ground. The same recipe always gives the same files.

    Each frequency has flights of its own, unless the drone carries them all as a `comb`.
    """

    setup: Literal["array"] = "array"
    seed: Annotated[int, Field(ge=0)] = 0
    frequency_hz: Frequency | Annotated[list[Frequency], Field(min_length=1)] = 175e6
    comb: bool = False
    array: ArrayRecipe = ArrayRecipe()
    reference: ReferenceRecipe = ReferenceRecipe()
    scan: ScanRecipe = ScanRecipe()
    errors: ErrorRecipe = ErrorRecipe()
    day: DayRecipe = DayRecipe()
    faults: list[Fault] = []

    @property
    def frequencies_hz(self) -> list[float]:
        return sorted(set(self.frequency_hz)) if isinstance(self.frequency_hz, list) else [self.frequency_hz]

    @property
    def design_wavelength_m(self) -> float:
        return wavelength_of(self.array.design_hz or self.frequencies_hz[-1])

    @property
    def ports(self) -> list[str]:
        """The array's ports, cluster by cluster and element by element."""
        array = self.array
        clusters = [f"c{number}" for number in range(len(array.clusters))] if len(array.clusters) > 1 else [""]
        elements = [f"e{number:02d}" for number in range(1, array.elements + 1)]
        kinds = array.polarisations if len(array.polarisations) > 1 else [""]
        return ["".join(parts) for parts in itertools.product(clusters, elements, kinds)]

    @property
    def reference_ports(self) -> list[str]:
        """Those of the reference that stands apart."""
        return [] if self.reference.port else [f"ref_{kind}" for kind in self.reference.polarisations]

    @property
    def drifts(self) -> bool:
        """Whether the transmitter is free of the receivers."""
        return bool(self.reference_ports or self.reference.port or not self.reference.coherent)

    @model_validator(mode="after")
    def _check(self) -> Self:
        scan = self.scan
        for kinds in (self.array.polarisations, self.reference.polarisations, scan.rasters, scan.cuts, scan.probe_axes):
            if len(set(kinds)) < len(kinds):
                raise ValueError(f"{kinds} names a direction twice")
        if self.reference.port and self.reference.port not in self.ports:
            raise ValueError(f"the reference {self.reference.port} is not a port of the array")
        if scan.hemisphere_m and (self.drifts or self.faults or self.comb or len(self.frequencies_hz) > 1):
            raise ValueError("a hemisphere is flown at one frequency, with reference.polarisations = [] and no faults")
        if scan.hemisphere_m and self.day != DayRecipe():
            raise ValueError("the faults of a day need rasters or cuts, and not a hemisphere")
        if (self.array.tall or self.array.scatterers_m or self.reference.couples) and len(self.array.clusters) > 1:
            raise ValueError("tall elements, scatterers and a reference that couples need a single cluster")
        if self.array.log_periodic and (self.array.tall or not self.array.load_ohm):
            raise ValueError("a log_periodic element needs a load_ohm above zero, and cannot be tall as well")
        if any(self.day.reference_offset_m) and not self.reference_ports:
            raise ValueError("day.reference_offset_m needs a reference that stands apart")
        if scan.hemisphere_m and not self.array.diameter_m / 2 < scan.hemisphere_m < 300 * scan.line_spacing_m:
            raise ValueError("hemisphere_m must clear the array, and be under 300 times line_spacing_m")
        for fault in self.faults:
            for port in [fault.port, fault.other] if fault.kind == "swapped" else [fault.port]:
                if port not in self.ports + self.reference_ports:
                    raise ValueError(f"the {fault.kind} fault names the port {port}, which does not exist")
        return self


class FacingRecipe(Section):
    """A slow meander in front of a free-standing antenna. The errors are standard deviations."""

    seed: Annotated[int, Field(ge=0)] = 0
    speed_m_s: Annotated[Number, Field(ge=0.05, le=2)] = 0.3
    wind_m: NotNegative = 0.015
    wobble_deg: NotNegative = 1.5
    tracking_m: NotNegative = 0.0005
    noise_db: Number = -55.0


class TetheredRecipe(FacingRecipe):
    """A panel of `columns` x `rows` dipoles. The `unfed` ones count from 1, from the west and from below."""

    setup: Literal["tethered"] = "tethered"
    frequency_hz: Annotated[Number, Field(ge=5e8, le=6e9)] = 1.8e9
    columns: Annotated[int, Field(ge=1, le=8)] = 4
    rows: Annotated[int, Field(ge=1, le=8)] = 4
    unfed: list[tuple[int, int]] = []
    drift_db: NotNegative = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not set(self.unfed) < set(itertools.product(range(1, self.columns + 1), range(1, self.rows + 1))):
            raise ValueError("unfed must list some of the panel's elements, as [column, row] from 1")
        return self


class PhaselessRecipe(FacingRecipe):
    """A square of `size_m` at `distance_m` from an aperture, with two detectors `separation_m` apart."""

    setup: Literal["phaseless"] = "phaseless"
    frequency_hz: Annotated[Number, Field(ge=5e8, le=1e10)] = 4.65e9
    diameter_m: Annotated[Number, Field(ge=0.2, le=2)] = 0.5
    defocus_deg: Number = 70.0
    distance_m: Annotated[Number, Field(ge=1, le=20)] = 1.8
    separation_m: Annotated[Number, Field(ge=0, le=1.5)] = 0.76
    size_m: Annotated[Number, Field(ge=0.5, le=5)] = 2.2
    detector_db: NotNegative = 0.1


_SETUPS: dict[str, type[Recipe | TetheredRecipe | PhaselessRecipe]] = {
    "array": Recipe,
    "tethered": TetheredRecipe,
    "phaseless": PhaselessRecipe,
}


def checked_recipe(data: Any) -> Recipe | TetheredRecipe | PhaselessRecipe:
    """The recipe of the set-up that `data` names. The default is an array."""
    setup = data.get("setup", "array") if isinstance(data, Mapping) else getattr(data, "setup", "array")
    if str(setup) not in _SETUPS:
        raise ValueError(f"setup is {setup!r}; choose from {', '.join(_SETUPS)}")
    return _SETUPS[setup].model_validate(data)


AnyRecipe = Annotated[Recipe | TetheredRecipe | PhaselessRecipe, BeforeValidator(checked_recipe)]
