"""The attributes of uavlab's datasets, read with their types, and the history that every dataset carries."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from .geometry.dipoles import wavenumber_of
from .reporting import UavlabError


@dataclass(frozen=True)
class Metadata:
    """A typed view of the attributes that samples, patterns and other results share.

    A pattern from a solver's file has few of them. Where one has an evident default it gets that, and
    where it has none, asking for it is an error that says what is missing.
    """

    attrs: Mapping[str, Any]

    def required(self, name: str) -> Any:
        """An attribute that only one kind of result has."""
        if name not in self.attrs:
            raise UavlabError(
                f"this {self.kind or 'dataset'} has no {name}, so it is not the result that is needed here"
            )
        return self.attrs[name]

    @property
    def kind(self) -> str:
        """Such as "samples", "patterns", "review" or "plan". Empty for data that uavlab did not make."""
        return str(self.attrs.get("kind", ""))

    @property
    def campaign(self) -> str:
        """The campaign's title. Empty for data that uavlab did not make."""
        return str(self.attrs.get("campaign", ""))

    @property
    def is_simulated(self) -> bool:
        return self.attrs.get("origin") == "simulated"

    @property
    def frequencies_hz(self) -> list[float]:
        """One for most results, several for a review, and none for a pattern whose file states none."""
        stated = self.attrs.get("frequency_hz", self.attrs.get("frequencies_hz", []))
        return np.atleast_1d(stated).astype(float).tolist()

    @property
    def frequency_hz(self) -> float:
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
    def has_ground(self) -> bool:
        """Whether the sources stand over a perfect conductor at z = 0."""
        return self.attrs.get("ground") == "pec"

    @property
    def boresight(self) -> np.ndarray:
        """The unit vector on which the scan is centred. Zenith for a pattern that did not come from a scan."""
        return np.asarray(self.attrs.get("boresight", (0, 0, 1)), float)

    @property
    def validity_angle_deg(self) -> float:
        """How far from boresight the pattern holds. Everywhere for a pattern that did not come from a scan."""
        return float(self.attrs.get("validity_angle_deg", 180))

    @property
    def method(self) -> str:
        """Of a transform or a plan."""
        return str(self.required("method"))

    @property
    def flights(self) -> list[str]:
        """Those that a transform has fitted."""
        return str(self.required("flights")).split(",")

    @property
    def settings(self) -> dict[str, Any]:
        """The options with which the result was made."""
        return json.loads(self.attrs.get("settings", "{}"))

    @property
    def self_calibration(self) -> list[str]:
        """Its findings, in sentences. Empty for samples that have not been through it."""
        return str(self.attrs.get("self_calibration", "")).splitlines()

    @property
    def error_advice(self) -> str:
        """What to improve first, in a sentence. Empty for a result without error bars."""
        return str(self.attrs.get("error_advice", ""))

    @property
    def history(self) -> list[str]:
        return str(self.attrs.get("history", "")).splitlines()

    @property
    def warnings(self) -> list[str]:
        return str(self.attrs.get("warnings", "")).splitlines()

    @property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each input file, by its path as the campaign file writes it."""
        return json.loads(self.attrs.get("checksums", "{}"))


def about(dataset: xr.Dataset | xr.DataArray) -> Metadata:
    """What is known about a dataset, as in `about(result).frequency_hz`."""
    return Metadata(dataset.attrs)


def record(
    dataset: xr.Dataset, step: str, *, warnings: Iterable[str] = (), checksums: Mapping[str, str] | None = None
) -> xr.Dataset:
    """A shallow copy of `dataset` with one more line of history, and more warnings and checksums."""
    before = about(dataset)
    return dataset.assign_attrs(
        history="\n".join([*before.history, step]),
        warnings="\n".join(dict.fromkeys([*before.warnings, *warnings])),
        checksums=json.dumps({**before.checksums, **(checksums or {})}),
    )
