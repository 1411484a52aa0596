"""`campaign.toml`, key by key."""

import html
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import xarray as xr
from pydantic import Field, PrivateAttr, TypeAdapter, ValidationInfo, WrapValidator, model_validator

from ..formats.files import checksum
from ..formats.frequencies import matching_frequency, megahertz
from ..formats.layout import read_layout
from ..formats.name_lists import join_names, split_names
from ..formats.patterns.reading import read_pattern_file
from ..formats.readings import Readings
from ..formats.toml import Coordinate, Name, Number, Positive, RelativePath, Section, Vector
from ..geometry.dipoles import Dipoles
from ..geometry.pattern import Pattern
from ..reporting import UavlabError
from .airspace import Airspace
from .budget import Budget
from .enclosures import Enclosure, Mesh
from .probes import PatternProbe, Probe

FORMAT_VERSION = 1
Frequency = Annotated[Positive, Field(ge=1e5, le=1e13)]


def _require_unique(what: str, names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{what} {repeated[0]} is listed twice")


def _one_or_several(value: Any, _: Any) -> float | tuple[float, ...]:
    """Only the form that was meant is checked, so that a mistake gets one message."""
    if not isinstance(value, list | tuple):
        return TypeAdapter(Frequency).validate_python(value)
    tones_hz = TypeAdapter(Annotated[list[Frequency], Field(min_length=1)]).validate_python(list(value))
    _require_unique("the tone at", (megahertz([each]) for each in tones_hz))
    return tuple(sorted(tones_hz))


Tones = Annotated[Frequency | tuple[Frequency, ...], WrapValidator(_one_or_several)]


def _abridged(names: Iterable[str]) -> str:
    """A short list whole, and of a long one its ends and its length."""
    listed = list(names)
    if len(listed) > 6:
        return f"{listed[0]} to {listed[-1]} ({len(listed)} in all)"
    return ", ".join(listed) or "none"


class Site(Section):
    """The origin of the local frame, on WGS84."""

    latitude_deg: Annotated[Number, Field(ge=-90, le=90)]
    """North of the equator."""
    longitude_deg: Annotated[Number, Field(ge=-180, le=360)]
    """East of Greenwich."""
    height_m: Coordinate
    """Above the WGS84 ellipsoid."""
    amsl_m: Coordinate | None = None
    """Above sea level, as the drone's receiver reads it. For logs with such heights, and a mission's home."""

    @property
    def origin(self) -> tuple[float, float, float]:
        return self.latitude_deg, self.longitude_deg, self.height_m


class Antenna(Section):
    """The antenna under test."""

    ground: Literal["pec", "none"] | None = None
    """Whether a perfect conductor at z = 0 reflects. Needed when there are flights."""
    layout: RelativePath | None = None
    """A table of each port's position, and optionally its antenna, cluster and polarisation."""
    enclosure: Enclosure | None = None
    """A surface around all that radiates or scatters. Needed for a transform or a plan."""
    simulated: RelativePath | None = None
    """A pattern file for each {port}, with its phase referred to the port's place. Needed for a review."""
    wires: RelativePath | None = None
    """A table of wire segments, as the model of the model-based method."""
    partials: RelativePath | None = None
    """In place of wires, a pattern file for each {antenna}'s share of each {port}'s current."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.enclosure and self.ground == "pec":
            self.enclosure.check_above_ground()
        if self.wires and self.partials:
            raise ValueError("give wires or partials, not both")
        if self.partials and "{antenna}" not in str(self.partials):
            raise ValueError("partials names one file for each {antenna}, and may use {port} too")
        return self


class Reference(Section):
    """A port with a known pattern, whose signal gives the transmitter's phase."""

    port: Name
    """The port's name, as in a flight's channels."""
    position_m: Vector
    """Where it stands, in the local frame."""
    pattern: RelativePath
    """Its far field in local axes, with its ground, and with the phase referred to position_m."""


class Channel(Section):
    """One column of a recording: the signal between a port and a probe."""

    name: Name
    """Its name in the recording."""
    port: Name
    """The antenna's port."""
    probe: Name | None = None
    """The probe's name. It may be left out if there is only one."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        return {"name": data, "port": data} if isinstance(data, str) else data


_OF_THE_RECORDING = {
    *("name", "rf", "through", "plan", "frequency_hz", "weight", "channels", "full_scale", "noise_floor_db"),
    *("columns", "spectrum_scale", "port_map", "correlator", "clock_offset_s", "conjugate"),
    *("frame_s", "tone_band_hz", "tone_offset_hz", "gain_steps"),
}
"""The keys of a flight that have no bearing on its poses."""


class Flight(Section):
    """One flight's files and channels."""

    name: Name
    """By which commands choose it."""
    channels: Annotated[list[Channel], Field(min_length=1)]
    """In the recording's order. With one probe, a string is both a channel's name and its port."""
    pose: RelativePath | None = None
    """The drone's log, on its own clock."""
    rf: RelativePath | None = None
    """The receiver's recording, on its own clock."""
    samples: RelativePath | None = None
    """In place of pose and rf, one file with both: a table, arrays or an NSI listing."""
    through: RelativePath | None = None
    """A table of loop-back readings, by which each channel is divided."""
    plan: RelativePath | None = None
    """A table of the planned route, for the scan monitor."""
    frequency_hz: Tones | None = None
    """This flight's own, or a list of its tones, in place of the campaign's."""
    weight: Positive = 1.0
    """Of its samples in a fit, as an inverse variance."""
    full_scale: Positive | None = None
    """A real or imaginary part that reaches this is flagged as clipped."""
    noise_floor_db: Annotated[Number, Field(ge=-400, le=400)] | None = None
    """The receiver's level without a tone. Samples near it are flagged, and powers have it taken off."""
    max_gap_s: Positive | None = None
    """No pose is interpolated across a longer gap in the log. By default it follows the log's rate."""
    # The logs.
    attitude: RelativePath | None = None
    """Another log, for the attitude."""
    heading_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """In place of a logged attitude, a level drone at this heading, clockwise from north."""
    position: Literal["gnss", "fused"] = "gnss"
    """The GNSS antenna's position, or the autopilot's estimate. The lever arm starts at the one chosen."""
    min_fix: Literal["3d", "dgps", "float", "fixed"] | None = None
    """Positions with a worse fix are left out."""
    height_datum: Literal["ellipsoid", "amsl", "takeoff"] | None = None
    """What a geodetic log's heights are above, where it does not say or is wrong."""
    takeoff_z_m: Coordinate | None = None
    """The take-off point's z, for heights above it."""
    base_m: Vector | None = None
    """The place of the RTK base's antenna, for a log of baselines that does not state it."""
    height_offset_m: Coordinate = 0.0
    """Added to every z."""
    gnss_delay_s: Annotated[Number, Field(ge=0, le=2)] | None = None
    """How late an autopilot logs each fix, if the log does not say."""
    time_system: Literal["utc", "gps"] = "utc"
    """Of a table of poses, or a solution without a header. Other logs state their own."""
    date_order: Literal["dmy", "mdy"] | None = None
    """For dates that could be day first or month first."""
    pose_columns: dict[str, str] = {}
    """From uavlab's column names to those of the log."""
    # The recording.
    columns: dict[str, str] = {}
    """From uavlab's column names to those of the recording."""
    grid_axes: tuple[Name, ...] = ()
    """For a square scan that is stored as a matrix, the column along each of its axes."""
    spectrum_scale: Literal["db", "power", "amplitude"] | None = None
    """Of the levels in spectra."""
    port_map: RelativePath | None = None
    """For TPM files, a table of each input's port."""
    correlator: Name | None = None
    """For visibilities against one channel, its name. Its own column is its autocorrelation."""
    clock_offset_s: Annotated[Number, Field(ge=-1e10, le=1e10)] = 0.0
    """Added to the receiver's times."""
    conjugate: bool = False
    """True for a receiver with the time dependence exp(-jwt)."""
    frame_s: Annotated[Number, Field(ge=0, le=10)] | None = None
    """The time over which raw samples give one value of the tone. Zero keeps every sample."""
    tone_band_hz: tuple[Number, Number] | None = None
    """The offsets from the centre frequency between which the tone is looked for; for a list, from each tone."""
    tone_offset_hz: Annotated[Number, Field(ge=-1e12, le=1e12)] | None = None
    """The tone's fixed offset from the centre frequency, or for a list from each tone, if both ends are locked."""
    gain_steps: bool = True
    """Whether to find and undo steps of the receiver's gain in raw samples."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (bool(self.pose), bool(self.rf), bool(self.samples)) not in [(True, True, False), (False, False, True)]:
            raise ValueError(f"flight {self.name} needs either pose and rf, or samples")
        if self.attitude and self.heading_deg is not None:
            raise ValueError(f"flight {self.name} takes attitude or heading_deg, not both")
        if self.samples and (self.clock_offset_s or self.time_system != "utc" or self.pose_columns):
            raise ValueError(
                f"flight {self.name} has one table, so clock_offset_s, time_system and pose_columns do not apply"
            )
        if self.tone_band_hz and self.tone_band_hz[0] >= self.tone_band_hz[1]:
            raise ValueError("tone_band_hz must rise")
        _require_unique("channel", (channel.name for channel in self.channels))
        if self.correlator and self.correlator not in (channel.name for channel in self.channels):
            raise ValueError(f"correlator must name a channel of flight {self.name}: the one that is in every pair")
        return self

    @property
    def track(self) -> str:
        """A text that is the same for flights whose poses come from the same files, read in the same way."""
        return self.model_dump_json(exclude=_OF_THE_RECORDING)


class Campaign(Section):
    """A validated campaign file. `load_campaign` makes one; the files it names are read on demand.

    `Campaign.model_json_schema()` describes every key, as the manual does.
    """

    format: Literal[1]
    """The version of this file's format."""
    name: str = ""
    """The title of its results. By default the folder's name."""
    description: str = ""
    """Free text. If it starts with "Simulated", results are labelled so."""
    origin: Literal["measured", "simulated"] | None = None
    """The label of its results."""
    frequency_hz: Tones | None = None
    """One, or a list of the tones that every flight holds. Needed unless every flight has its own."""
    pattern_frequencies_hz: tuple[Frequency, ...] = ()
    """For pattern files that hold several patterns and state no frequency: one for each, in their order."""
    pattern_co_polar_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """The co-polar axis, from x towards y, of CST files with co- and cross-polar components."""
    site: Site | None = None
    """The origin of the local frame. Needed for geodetic logs and missions."""
    antenna: Antenna = Antenna()
    """The antenna under test."""
    airspace: Airspace = Airspace()
    """Where the drone may fly."""
    probes: list[Probe] = Field(default=[], alias="probe")
    """The antennas on the drone, each a [[probe]]."""
    references: list[Reference] = Field(default=[], alias="reference")
    """Antennas of known pattern, each a [[reference]]."""
    coherent: bool | None = None
    """Whether the transmitter is locked to the receivers. By default it is, unless there is a [[reference]]."""
    flights: list[Flight] = Field(default=[], alias="flight")
    """Each a [[flight]]."""
    budgets: list[Budget] = Field(default=[], alias="budget")
    """For absolute gain, a [[budget]] at each frequency."""
    _path: Path = PrivateAttr(default=Path("campaign.toml"))
    _listed_hz: dict[str, tuple[float, ...]] = PrivateAttr(default_factory=dict)
    _readings: Readings = PrivateAttr(default=Readings())

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_formats(cls, data: Any) -> Any:
        if not isinstance(data, dict) or "format" not in data:
            return data
        stated = str(data["format"]).strip()
        if stated not in (str(FORMAT_VERSION), f"{FORMAT_VERSION}.0"):
            raise ValueError(f"format is {data['format']!r}, and this uavlab reads format {FORMAT_VERSION}")
        return data | {"format": FORMAT_VERSION}

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        self._path = (info.context or {}).get("path", self._path)
        _require_unique("probe", (probe.name for probe in self.probes))
        _require_unique("flight", (flight.name for flight in self.flights))
        _require_unique("reference", (reference.port for reference in self.references))
        if self.frequency_hz is None and not (self.flights and all(f.frequency_hz for f in self.flights)):
            raise ValueError("frequency_hz: missing")
        if self.flights and self.antenna.ground is None:
            raise ValueError('antenna.ground: missing; it is "pec" or "none"')
        if self.flights and not self.probes:
            raise ValueError("flights need a [[probe]]")
        if self.coherent and self.references:
            raise ValueError("coherent = true leaves nothing for a [[reference]] to do; remove one or the other")
        for flight in self.flights:
            self._check_channels(flight)
        self._listed_hz = {flight.name: self.tones_of(flight) for flight in self.flights if self.has_list(flight)}
        _require_unique("the budget at", (f"{budget.frequency_hz or self.frequency_hz} Hz" for budget in self.budgets))
        for budget in self.budgets:
            if self.flights and (budget.frequency_hz or self.frequency_hz) not in self.frequencies_hz():
                raise ValueError("each budget needs the frequency_hz of a flight")
        recorded = {channel.port for flight in self.flights for channel in flight.channels}
        for reference in self.references:
            if self.flights and reference.port not in recorded:
                raise ValueError(f"reference {reference.port} is not the port of any flight's channel")
        return self

    def _check_channels(self, flight: Flight) -> None:
        names = [probe.name for probe in self.probes]
        for channel in flight.channels:
            if channel.probe not in names and not (channel.probe is None and len(names) == 1):
                raise ValueError(
                    f"channel {channel.name} of flight {flight.name} must name one of the probes: {', '.join(names)}"
                )
        pairs = (f"{channel.port} with probe {channel.probe or names[0]}" for channel in flight.channels)
        _require_unique(f"in flight {flight.name}, port", pairs)

    def _overview(self) -> dict[str, str]:
        """The campaign in a few lines."""
        ports = list(dict.fromkeys(channel.port for flight in self.flights for channel in flight.channels))
        shape = self.antenna.enclosure.shape if self.antenna.enclosure else "no"
        return {
            "file": str(self.path),
            "frequency": f"{_abridged(f'{each / 1e6:g}' for each in self.frequencies_hz())} MHz",
            "antenna": f"{shape} enclosure, {'with' if self.has_ground else 'no'} ground",
            "ports": _abridged(ports),
            "probes": _abridged(f"{probe.name} ({probe.kind})" for probe in self.probes),
            "references": _abridged(reference.port for reference in self.references),
            "flights": _abridged(flight.name for flight in self.flights),
        }

    def __repr__(self) -> str:
        lines = [f"  {name + ':':12}{text}" for name, text in self._overview().items()]
        return "\n".join([f"Campaign {self.title} (origin: {self.stated_origin})", *lines])

    __str__ = __repr__

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'.format
        rows = "".join(f"<tr>{cell(name)}{cell(html.escape(text))}</tr>" for name, text in self._overview().items())
        return f"<b>Campaign {html.escape(self.title)}</b> (origin: {self.stated_origin})<table>{rows}</table>"

    @property
    def path(self) -> Path:
        """The campaign file."""
        return self._path

    @property
    def title(self) -> str:
        """The campaign's name, or else its folder's."""
        return self.name or self.path.resolve().parent.name

    @property
    def is_simulated(self) -> bool:
        """By `origin`, or failing that by a description that starts with "Simulated"."""
        return self.origin == "simulated" if self.origin else self.description.lower().startswith("simulated")

    @property
    def stated_origin(self) -> str:
        """The label of every result: simulated, measured or unstated."""
        return "simulated" if self.is_simulated else self.origin or "unstated"

    @property
    def is_coherent(self) -> bool:
        return not self.references if self.coherent is None else self.coherent

    @property
    def is_phase_known(self) -> bool:
        """Whether a lock or a reference fixes the phase that all ports share."""
        return self.is_coherent or bool(self.references)

    @property
    def has_ground(self) -> bool:
        return self.antenna.ground == "pec"

    def error(self, cause: str) -> UavlabError:
        """An error that names the campaign file."""
        return UavlabError(f"{self.path}: {cause}")

    def tones_of(self, flight: Flight | None) -> tuple[float, ...]:
        """A flight's own frequencies, or else the campaign's."""
        stated = (flight and flight.frequency_hz) or self.frequency_hz
        assert stated is not None
        return stated if isinstance(stated, tuple) else (stated,)

    def listed_tones(self, flight: Flight) -> tuple[float, ...]:
        """The list that the file gives for a flight, whichever of them is worked on. Empty if it gives one number."""
        return self._listed_hz.get(flight.name, ())

    def has_list(self, flight: Flight) -> bool:
        """Whether a flight's frequency is a list here, which it no longer is in the campaign of one tone."""
        return isinstance(flight.frequency_hz or self.frequency_hz, tuple)

    def frequencies_hz(self, flights: str | Sequence[str] | None = None) -> list[float]:
        """Those of some flights, or of all, the lowest first."""
        if not (self.flights or flights):
            return list(self.tones_of(None))
        return sorted({each for flight in self.select_flights(flights) for each in self.tones_of(flight)})

    def frequency_of(self, flight: Flight) -> float:
        """Of a flight with one."""
        if len(tones_hz := self.tones_of(flight)) > 1:
            raise self.error(f"flight {flight.name} holds {megahertz(tones_hz)}; choose one with at_frequency")
        return tones_hz[0]

    def at_frequency(self, frequency_hz: float) -> Self:
        """The campaign of one tone, with the flights that hold it."""
        if (tone_hz := matching_frequency(frequency_hz, self.frequencies_hz())) is None:
            raise self.error(
                f"there is no tone at {megahertz([frequency_hz])}; the campaign has {megahertz(self.frequencies_hz())}"
            )
        flights = [each for each in self.flights if tone_hz in self.tones_of(each)]
        return self.model_copy(
            update={
                "frequency_hz": tone_hz,
                "flights": [each.model_copy(update={"frequency_hz": tone_hz}) for each in flights],
                "budgets": list(filter(None, [self.budget_at(tone_hz)])),
            }
        )

    def for_one_job(self, frequencies_hz: Sequence[float] = ()) -> Self:
        """A copy that keeps what is read for some of its tones, or for all. Its own copies share that."""
        if self._readings.frequencies_hz:
            return self
        copy = self.model_copy()
        copy._readings = Readings(tuple(frequencies_hz or self.frequencies_hz()))
        return copy

    @property
    def readings(self) -> Readings:
        return self._readings

    def read_layout(self) -> xr.Dataset:
        """For a campaign that has one."""
        assert self.antenna.layout
        return self._readings.once(self.antenna.layout, partial(read_layout, self.antenna.layout))

    def select_flights(self, names: str | Sequence[str] | None = None) -> list[Flight]:
        """Flights by name, as a list or separated by commas, with quotes around one that has its own. None is all."""
        known = {flight.name: flight for flight in self.flights}
        if not known:
            raise self.error("the campaign has no [[flight]]")
        if isinstance(names, str):
            listed = [names] if names in known else split_names(names)
            names = [name if name in known else name.strip() for name in listed]
        wanted = list(dict.fromkeys(known if names is None else names))
        if (unknown := [name for name in wanted if name not in known]) or not wanted:
            cause = f"no flight is named {unknown[0]}" if unknown else "no flight was chosen"
            raise self.error(f"{cause}; the flights are {', '.join(join_names([name]) for name in known)}")
        return [known[name] for name in wanted]

    def flights_by_frequency(self, names: str | Sequence[str] | None = None) -> list[list[Flight]]:
        """The flights of `select_flights` that hold each of their frequencies, the lowest first."""
        flights = self.select_flights(names)
        return [[flight for flight in flights if each in self.tones_of(flight)] for each in self.frequencies_hz(names)]

    def budget_at(self, frequency_hz: float) -> Budget | None:
        return next((each for each in self.budgets if (each.frequency_hz or self.frequency_hz) == frequency_hz), None)

    @property
    def probe_files(self) -> list[Path]:
        """The patterns of the probes that some channel uses."""
        used = {channel.probe for flight in self.flights for channel in flight.channels}
        return [probe.pattern for probe in self.probes if isinstance(probe, PatternProbe) and used & {None, probe.name}]

    @property
    def mesh_files(self) -> list[Path]:
        """Those of the enclosure, if it is a mesh."""
        return self.antenna.enclosure.files if isinstance(self.antenna.enclosure, Mesh) else []

    def simulated_file(self, port: str) -> Path | None:
        """A port's simulated pattern, if the campaign has any."""
        return self.antenna.simulated and Path(str(self.antenna.simulated).replace("{port}", port))

    def read_pattern(self, path: Path, frequency_hz: float) -> Pattern:
        """A pattern file that the campaign names, in any solver's format."""
        is_comb = any(len(each) > 1 for each in self._listed_hz.values())
        unstated_hz = self.pattern_frequencies_hz or (None if is_comb else ())
        read = partial(read_pattern_file, path, frequency_hz, unstated_hz, self.pattern_co_polar_deg)
        is_asked_often = path in [*self.probe_files, *(each.pattern for each in self.references)]
        return self._readings.once((path, frequency_hz), read) if is_asked_often else read()

    def probe_dipoles(self, name: str, frequency_hz: float) -> Dipoles:
        """A probe's currents in body axes, about its phase centre."""
        probe = next(probe for probe in self.probes if probe.name == name)
        if isinstance(probe, PatternProbe):
            return probe.fitted(self.read_pattern(probe.pattern, frequency_hz), frequency_hz)
        try:
            return probe.dipoles(frequency_hz)
        except ValueError as error:
            raise self.error(str(error)) from None

    def checksums(self, paths: Iterable[Path]) -> dict[str, str]:
        """SHA-256 of input files, by their paths as the campaign file writes them."""
        folder = self.path.parent
        names = {path: (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix() for path in paths}
        return {name: self._readings.once((path, "checksum"), partial(checksum, path)) for path, name in names.items()}
