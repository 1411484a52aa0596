"""What self-calibration has found, and the samples once it is applied."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from ..campaign.schema import Campaign
from ..samples.flags import Flag
from .receivers import Receivers
from .terms import SHIFTS, TURNS, Effect, Term, effects_of, near_jumps
from .track import LoggedTrack

_MOTION = np.uint16(Flag.NO_POSE | Flag.TAKEOFF | Flag.LANDING | Flag.TURN)


@dataclass(frozen=True)
class Corrections:
    """The errors that the data determine.

    Attributes
    ----------
    terms, rejected
        The shared errors that are applied, and those that were fitted but cannot be told from none.
    places
        For each reference port, the number of its place among the terms' effects.
    receivers
        Each port's drift and saturation.
    residual_db
        The median port's misfit before and after.
    unexplained_shift_m
        How far all elements seem to stand from the layout, where the cause of that is in doubt.
    doubtful_flights
        Those that the sources do not explain, although they explain the campaign as a whole.
    reason
        Why nothing was fitted, if so.
    """

    terms: list[Term] = field(default_factory=list)
    rejected: list[Term] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)
    receivers: Receivers | None = None
    residual_db: tuple[float, float] = (np.nan, np.nan)
    unexplained_shift_m: np.ndarray | None = None
    doubtful_flights: list[str] = field(default_factory=list)
    reason: str = ""

    def of_kind(self, kind: str, flight: str | None = None) -> list[Term]:
        """The applied terms of one kind, in one flight or in any."""
        return [term for term in self.terms if term.kind == kind and flight in (None, term.flight)]

    def reference_offset_m(self, port: str) -> np.ndarray:
        """Where a reference stands, less where the campaign puts it."""
        offset_m = np.zeros(3)
        for term in self.of_kind("reference"):
            place, axis = divmod(term.effect - Effect.REFERENCE, 3)
            if place == self.places.get(port):
                offset_m[axis] = term.values[0]
        return offset_m

    def effects(self, flights: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """The effects (sample, effect) on pose and level, at the receiver's `times_s`."""
        terms = [term for term in self.terms if term.effect < Effect.REFERENCE]
        return effects_of(terms, flights, times_s, Effect.REFERENCE)

    def apply(self, samples: xr.Dataset, campaign: Campaign) -> xr.Dataset:
        """`samples` with corrected times, poses and levels. Their phase is not yet referred to the references."""
        flights, times_s = samples["flight"].values, samples["time_s"].values
        effects = self.effects(flights, times_s)
        values = samples["value"].values * np.exp(-effects[:, [Effect.LEVEL]]).astype(np.float32)
        if self.receivers:
            recorded = samples["value"].sel(port=self.receivers.ports).values
            columns = samples.indexes["port"].get_indexer(self.receivers.ports)
            values[:, columns] /= self.receivers.gains(flights, times_s, np.abs(recorded)).astype(np.complex64)
        changed = {"value": values}
        if effects[:, : Effect.LEVEL].any():
            changed |= self._poses(samples, campaign, effects)
        corrected = samples.assign({name: samples.variables[name].copy(data=data) for name, data in changed.items()})
        return corrected.assign_coords(time_s=("sample", times_s + effects[:, Effect.DELAY]))

    def _poses(self, samples: xr.Dataset, campaign: Campaign, effects: np.ndarray) -> dict[str, np.ndarray]:
        log_s = samples["time_s"].values + effects[:, Effect.DELAY]
        logged, nearest = LoggedTrack(samples, campaign).at(np.arange(len(log_s)), effects[:, Effect.DELAY])
        poses = logged.moved(effects[:, SHIFTS], effects[:, TURNS])
        nearest[near_jumps(self.terms, samples["flight"].values, log_s)] = -1
        flags = samples["flags"].values
        motion = np.where(
            nearest >= 0, np.bitwise_and.reduce(flags, axis=1)[nearest] & _MOTION, np.uint16(Flag.NO_POSE)
        )
        # A motion flag that only some ports have is the user's own, and stays with its value.
        own = flags & ~(np.bitwise_and.reduce(flags, axis=1) & _MOTION)[:, None]
        return {
            "position_m": np.where((nearest >= 0)[:, None], poses.positions_m, np.nan),
            "attitude": Rotation.from_matrix(poses.rotations).as_quat(scalar_first=True),
            "flags": own | motion[:, None],
        }
