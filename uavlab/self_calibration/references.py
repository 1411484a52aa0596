"""The reference antennas in self-calibration. Their patterns are known, so they anchor the heading and the level."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Reference
from ..samples.response import ReferenceModel
from .channel import Channel
from .rows import smooth_functions
from .terms import Effect
from .track import CarriedProbes

_PATTERN_ERROR = 0.01
"""The least that a stated pattern is taken to be wrong by, in each of its smooth variations over the scan."""
_DEGREE = 3
_SATURATION = 0.2


def with_references_moved(campaign: Campaign, offsets_m: dict[str, np.ndarray]) -> Campaign:
    """The campaign with each reference's position moved by the offset of its port, if it has one."""
    moved = [
        each.model_copy(update={"position_m": tuple(np.add(each.position_m, offsets_m.get(each.port, 0)).tolist())})
        for each in campaign.references
    ]
    return campaign.model_copy(update={"references": moved})


def with_fitted_references(campaign: Campaign, corrected: xr.Dataset) -> Campaign:
    """The campaign with its references where self-calibration put them for the `corrected` samples or sources."""
    if "reference_offset_m" not in corrected:
        return campaign
    offsets_m = zip(corrected["reference"].values, corrected["reference_offset_m"].values, strict=True)
    return with_references_moved(campaign, dict(offsets_m))


class References:
    """Each reference's `Channel`: its stated pattern, times a gain, and smooth errors of both polarisations."""

    def __init__(self, rows: xr.Dataset, campaign: Campaign, references: list[Reference]) -> None:
        self.ports = [reference.port for reference in references]
        self._names = rows["probe"].values
        self._models = [ReferenceModel(rows.sel(port=each.port), campaign, each) for each in references]
        self._positions_m = np.array([reference.position_m for reference in references]).reshape(-1, 3)
        self.places_m, self.place_of = np.unique(self._positions_m, axis=0, return_inverse=True)
        self._variations = [smooth_functions(rows["position_m"].values - each, _DEGREE) for each in self._positions_m]
        self.gains = np.ones(len(references), complex)
        self.channels: list[Channel] = []
        self.fields: list[np.ndarray] = []

    def responses(self, poses: CarriedProbes, effects: np.ndarray) -> np.ndarray:
        """What the stated patterns give, (row, reference), once the references have moved as the `effects` say."""
        columns = np.zeros((len(effects), len(self._models)), complex)
        for index, (model, place) in enumerate(zip(self._models, self.place_of, strict=True)):
            first = Effect.REFERENCE + 3 * place
            offsets_m = poses.positions_m - self._positions_m[index] - effects[:, first : first + 3]
            columns[:, index] = model.respond(self._names, offsets_m, poses.rotations)[0]
        return columns

    def phase_left(self, values: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """The transmitter's phase that is still in nearly coherent `values` (row, reference). Updates the gains."""
        heard = np.nan_to_num(values) * responses.conj()
        powers = np.sum(np.abs(responses) ** 2 * np.isfinite(values), axis=0)
        if not self.channels:
            self.gains = heard.sum(0) / powers
        for _ in range(20):
            phase = np.angle(heard @ self.gains.conj())
            self.gains = np.exp(-1j * phase) @ heard / powers
        return phase

    def fit(self, values: np.ndarray, responses: np.ndarray, crossed: np.ndarray) -> None:
        """Fit coherent `values`. `crossed` is the change of the `responses` as the probe turns, per radian.

        The last two fields allow for soft saturation, which would otherwise pass for a drift of the transmitter.
        """
        self.fields = []
        for index, variations in enumerate(self._variations):
            along, across = (self.gains[index] * each[:, [index]] for each in (responses, crossed))
            drive = np.abs(along) / np.abs(along).max()
            fields = np.hstack([along * variations, across * variations, along * drive ** np.array([2, 6])])
            self.fields.append(fields)
            if len(self.channels) == index:
                deviations = np.r_[10, np.full(fields.shape[1] - 3, _PATTERN_ERROR), _SATURATION, _SATURATION]
                self.channels.append(Channel.starting(np.diag(deviations**-2.0) + 0j, values[:, index]))
            self.channels[index].fit(fields, fields.conj().T @ fields, values[:, index])

    def learn_errors(self) -> None:
        """Allow each pattern the errors that it has shown."""
        for channel in self.channels:
            errors = np.arange(1, len(channel.precision) - 2)
            variance = np.sum(np.abs(channel.coefficients[errors]) ** 2) / max(channel.freedom - 3, 1)
            channel.precision[errors, errors] = 1 / max(variance, _PATTERN_ERROR**2)
