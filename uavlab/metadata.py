"""The attributes of uavlab's datasets, read with their types, and the history that every dataset carries."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
import xarray as xr

from .formats.name_lists import split_names
from .geometry.dipoles import wavenumber_of
from .reporting import Finding, UavlabError

Value = TypeVar("Value")


def _attribute(name: str, convert: Callable[[Any], Value], default: Any = None) -> Value:
    """A property of `Metadata` that converts one attribute. Without a `default`, the dataset must have it."""

    def read(view: "Metadata") -> Value:
        return convert(view.required(name) if default is None else view.attrs.get(name, default))

    return cast(Value, property(read))


def _lines(text: Any) -> list[str]:
    return str(text).splitlines()


def _mapping(text: str) -> dict[str, Any]:
    return json.loads(text)


@dataclass(frozen=True)
class Metadata:
    """A typed view of the attributes of samples, patterns and other results.

    A pattern from a solver's file has few of them. Where one has an evident default it gets that, and
    where it has none, asking for it is an error that says what is missing.
    """

    attrs: Mapping[str, Any]

    # Of any result. Each is empty for data that uavlab did not make.
    kind = _attribute("kind", str, "")
    """As declared, such as "samples" or "review". `kinds.kind_of` checks it against the variables."""
    campaign = _attribute("campaign", str, "")
    """The campaign's title."""
    origin = _attribute("origin", str, "")
    """One of "measured", "simulated", "planned" and "unstated"."""
    settings = _attribute("settings", _mapping, "{}")
    """The options with which the result was made."""
    history = _attribute("history", _lines, "")
    checksums = _attribute("checksums", _mapping, "{}")
    """The SHA-256 of each input file, by its path as the campaign file writes it."""

    # Of a transform.
    method = _attribute("method", str)
    """A plan has one too."""
    enclosure_shape = _attribute("enclosure", str, "")
    """Such as "aperture" or "box". Empty in results that do not record it."""
    basis = _attribute("basis", str, "")
    """Of the inverse-source method, such as "dipoles" or "rwg"."""
    regularisation = _attribute("regularisation", float)
    unknowns = _attribute("unknowns", int)
    validity_angle_deg = _attribute("validity_angle_deg", float, 180)
    """How far from boresight the pattern holds. Everywhere for a pattern that did not come from a scan."""
    valid_theta_deg = _attribute("valid_theta_deg", lambda angles: tuple(map(float, angles)), ())
    """Between these two it holds at every azimuth as well. Empty unless the scan is a ring about the antenna."""
    co_polar_basis = _attribute("co_polar_basis", str, "ludwig3")
    """The axes of `co_polar_deg`: "ludwig3" for x and y about the boresight, or "spherical" for theta and phi."""
    self_calibration = _attribute("self_calibration", _lines, "")
    """Its findings, in sentences. Empty for samples that have not been through it."""
    poses_from_hz = _attribute("poses_from_hz", lambda each: np.atleast_1d(each).tolist(), ())
    """The tones to which the poses were fitted. Empty unless they are shared in a band."""
    error_advice = _attribute("error_advice", str, "")
    """What to improve first, in a sentence. Empty for a result without error bars."""
    projection_error_db = _attribute("projection_error_db", float)
    """How much the far field changed when its sources were made into Love currents."""
    site = _attribute("site", lambda place: tuple(map(float, place)), ())
    """The origin's latitude and longitude in degrees and its height in metres. Empty if the campaign has no site."""
    calibrated_at_deg = _attribute("calibrated_at_deg", lambda angles: tuple(map(float, angles)), ())
    """The theta and phi at which the ports' gains were found and divided out. Empty if they are still in."""
    element_amplitudes = _attribute("element_amplitudes", np.asarray, 1.0)
    """Of an array's beam: each element's weight and taper, without its calibration."""
    batch_request = _attribute("request", str, "")
    """What a batch was asked for, so that it can tell whether a stored result is up to date."""

    # Of offsets, and of a review that has them.
    offsets_by = _attribute("by", str)
    """What was moved: "cluster", "element" or "drone"."""
    relative_to = _attribute("relative_to", str, "")
    """The element that was held still. Empty for a result without offsets."""

    # Of a scan's coverage.
    flight = _attribute("flight", str)
    reach_m = _attribute("reach_m", float)

    # Of a plan and its sorties.
    length_m = _attribute("length_m", float)
    wanted_angle_deg = _attribute("angle_deg", float)
    duration_s = _attribute("duration_s", float)
    autopilot = _attribute("autopilot", str)
    flown_as = _attribute("flown_as", str)
    """Either "mission" or "stream"."""
    return_height_m = _attribute("return_height_m", float)

    # Of a dry run.
    error_db = _attribute("error_db", float)
    """A cross-check has one too."""
    conditions = _attribute("conditions", _mapping, "{}")
    """The keyword arguments that would repeat it."""
    tracking = _attribute("tracking", str, "")
    """Empty for the dry runs of release 0.2.0, which lack the figures below as well."""
    position_error_m = _attribute("position_error_m", float)
    height_error_m = _attribute("height_error_m", float)
    attitude_error_deg = _attribute("attitude_error_deg", float)
    wind_m = _attribute("wind_m", float)
    noise_db = _attribute("noise_db", float)
    turning_share = _attribute("turning_share", float)
    rms_error_db = _attribute("rms_error_db", float)
    elements = _attribute("elements", int, 0)
    """Of the layout, that were simulated and self-calibrated. With none, the antennas were random dipoles."""
    line_spacing_m = _attribute("line_spacing_m", float, 0)
    allowance_db = _attribute("allowance_db", float, 0)
    model_share = _attribute("model_share", float, 1)
    """The surface of the enclosure that was simulated, against that of the campaign's."""

    # Of a streamed flight.
    sortie = _attribute("sortie", int)
    sortie_count = _attribute("sorties", int)
    outcome = _attribute("outcome", str)
    message = _attribute("message", str)
    resume_s = _attribute("resume_s", float)

    def required(self, name: str) -> Any:
        """An attribute by its name, or an error if this kind of result has none."""
        if name not in self.attrs:
            raise UavlabError(
                f"this {self.kind or 'dataset'} has no {name}, so it is not the result that is needed here"
            )
        return self.attrs[name]

    @property
    def findings(self) -> list[Finding]:
        """The gravest first. The warnings of a result that was stored without codes count as cautions."""
        if "findings" not in self.attrs:
            return [Finding("stored_warning", "caution", line) for line in _lines(self.attrs.get("warnings", ""))]
        findings = [Finding(**each) for each in json.loads(self.attrs["findings"])]
        return sorted(findings, key=lambda finding: -finding.gravity)

    def has_finding(self, *codes: str) -> bool:
        return any(finding.code in codes for finding in self.findings)

    @property
    def warnings(self) -> list[str]:
        """The findings' sentences."""
        return [finding.text for finding in self.findings]

    @property
    def is_simulated(self) -> bool:
        return self.origin == "simulated"

    @property
    def frequencies_hz(self) -> list[float]:
        """One for most results, several for a band or a review, and none for a pattern whose file states none."""
        stated = self.attrs.get("frequency_hz", self.attrs.get("frequencies_hz", []))
        return np.atleast_1d(stated).astype(float).tolist()

    @property
    def frequency_hz(self) -> float:
        if "tones" in self.attrs:
            raise UavlabError("this result holds several frequencies; choose one, as with .sel(frequency_hz=...)")
        if "frequency_hz" not in self.attrs:
            raise UavlabError("the pattern's frequency is not known; give it when the pattern is read")
        return float(self.attrs["frequency_hz"])

    @property
    def wavenumber(self) -> float:
        """In radians a metre."""
        return wavenumber_of(self.frequency_hz)

    @property
    def wavelength_m(self) -> float:
        return 2 * np.pi / self.wavenumber

    @property
    def phase(self) -> Literal["drifting", "coherent", "none"]:
        """Of samples: whether the transmitter's drift is still in them, is not, or they hold power alone."""
        return self.required("phase")

    @property
    def has_phase(self) -> bool:
        return self.phase != "none"

    @property
    def ports_share_a_phase(self) -> bool:
        """Of a transform. The phaseless method leaves each port's overall phase unknown."""
        return self.attrs.get("method") != "phaseless"

    @property
    def has_ground(self) -> bool:
        """Whether the sources stand over a perfect conductor at z = 0."""
        return self.attrs.get("ground") == "pec"

    @property
    def boresight(self) -> np.ndarray:
        """The unit vector on which the scan is centred. Zenith for a pattern that did not come from a scan."""
        return np.asarray(self.attrs.get("boresight", (0, 0, 1)), float)

    @property
    def window_limit_deg(self) -> float | None:
        """The angle from boresight at which the plane-wave method's window takes hold. None without a window."""
        return self.attrs.get("window_limit_deg")

    @property
    def flights(self) -> list[str]:
        """Those that a transform has fitted."""
        return split_names(str(self.required("flights")))


def about(dataset: xr.Dataset | xr.DataArray) -> Metadata:
    """What is known about a dataset, as in `about(result).frequency_hz`. A tone that is cut from a band has its own."""
    if "tones" not in dataset.attrs or "frequency_hz" not in dataset.coords:
        return Metadata(dataset.attrs)
    frequencies_hz = dataset["frequency_hz"].values
    if frequencies_hz.ndim:
        return Metadata(dataset.attrs | {"frequencies_hz": frequencies_hz})
    shared = {name: value for name, value in dataset.attrs.items() if name not in ("tones", "frequencies_hz")}
    own = json.loads(dataset.attrs["tones"]).get(repr(float(frequencies_hz)))
    if own is None:
        raise UavlabError(f"{frequencies_hz / 1e6:g} MHz is not one of this result's tones")
    return Metadata(shared | own | {"frequency_hz": float(frequencies_hz)})


def with_findings(dataset: xr.Dataset, findings: Iterable[Finding]) -> xr.Dataset:
    """A shallow copy of `dataset` with these findings in place of its own. `warnings` repeats their sentences."""
    findings = list(dict.fromkeys(findings))
    return dataset.assign_attrs(
        findings=json.dumps([asdict(finding) for finding in findings]),
        warnings="\n".join(finding.text for finding in findings),
    )


def record(
    dataset: xr.Dataset, step: str, *, findings: Iterable[Finding] = (), checksums: Mapping[str, str] | None = None
) -> xr.Dataset:
    """A shallow copy of `dataset` with one more line of history, and more findings and checksums."""
    before = about(dataset)
    return with_findings(dataset, [*before.findings, *findings]).assign_attrs(
        history="\n".join([*before.history, step]),
        checksums=json.dumps({**before.checksums, **(checksums or {})}),
    )
