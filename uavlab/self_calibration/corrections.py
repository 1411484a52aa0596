"""What self-calibration has found, and the samples once it is applied."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from ..campaign.schema import Campaign
from ..samples.dataset import track_edges
from ..samples.flags import Flag
from .model import near_jumps
from .rows import Rows, shared_phase, without_carriers
from .terms import LEVER_ARM, SHIFTS, TURNS, ChannelTerm, Effect, SharedTerm, Term, Times, effects_of, gains_of
from .track import LoggedTrack

_MOTION = np.uint16(Flag.NO_POSE | Flag.TAKEOFF | Flag.LANDING | Flag.TURN)


@dataclass(frozen=True)
class Corrections:
    """The `terms` that change samples. The gains are those of the `channels`, whose highest levels are `peaks`."""

    terms: list[Term] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def effects(self, received: Times) -> np.ndarray:
        """(sample, effect) on the time, the pose and the level."""
        shared = [term for term in self.terms if isinstance(term, SharedTerm)]
        applied = [term for term in shared if term.effects[0] < Effect.ANTENNA and term.effects[0] != Effect.PHASE]
        return effects_of(applied, received, Effect.ANTENNA)

    def apply(self, samples: xr.Dataset, campaign: Campaign) -> xr.Dataset:
        """`samples` with corrected times, poses and gains. The transmitter's phase stays in them."""
        received = Times(samples["flight"].values, samples["time_s"].values)
        effects = self.effects(received)
        values = samples["value"].values * np.exp(-effects[:, [Effect.LEVEL]]).astype(np.float32)
        if any(isinstance(term, ChannelTerm) for term in self.terms):
            for channel, column in enumerate(samples.indexes["port"].get_indexer(self.channels)):
                levels = np.abs(samples["value"].values[:, [column]]) / self.peaks[channel]
                values[:, [column]] /= gains_of(self.terms, received, levels, np.array([channel]))
        corrected = samples.assign(value=samples.variables["value"].copy(data=values))
        if not (effects[:, : Effect.LEVEL].any() or effects[:, LEVER_ARM].any()):
            return corrected
        logged = Times(received.flights, received.seconds + effects[:, Effect.DELAY])
        return _moved(corrected, campaign, effects, near_jumps(self.terms, logged))


def retimed(samples: xr.Dataset, campaign: Campaign, delays_s: np.ndarray) -> xr.Dataset:
    """With `delays_s` (sample,) added to their times, and the poses that the log has then."""
    effects = np.zeros((len(delays_s), Effect.ANTENNA))
    effects[:, Effect.DELAY] = delays_s
    return _moved(samples, campaign, effects, np.zeros(len(delays_s), bool))


def _moved(samples: xr.Dataset, campaign: Campaign, effects: np.ndarray, is_unknown: np.ndarray) -> xr.Dataset:
    logged, nearest = LoggedTrack(samples, campaign).at(np.arange(len(effects)), effects[:, Effect.DELAY])
    poses = logged.moved(effects[:, SHIFTS], effects[:, TURNS], effects[:, LEVER_ARM])
    nearest[is_unknown] = -1
    flags = samples["flags"].values
    of_all_ports = np.bitwise_and.reduce(flags, axis=1) & _MOTION
    motion = np.where(nearest >= 0, of_all_ports[nearest], np.uint16(Flag.NO_POSE))
    changed = {
        "position_m": np.where((nearest >= 0)[:, None], poses.positions_m, np.nan),
        "attitude": Rotation.from_matrix(poses.rotations).as_quat(scalar_first=True),
        # A motion flag that only some ports have is the user's own, and stays with its value.
        "flags": flags & ~of_all_ports[:, None] | motion[:, None],
    }
    moved = samples.assign({name: samples.variables[name].copy(data=data) for name, data in changed.items()})
    return moved.assign_coords(time_s=("sample", samples["time_s"].values + effects[:, Effect.DELAY]))


def phase_of_every_sample(corrected: xr.Dataset, valid: np.ndarray, rows: Rows, row_phase: np.ndarray) -> np.ndarray:
    """(sample,): the transmitter's phase, from that of the `rows`. NaN where no channel is `valid`, or no row is near.

    Between the rows the channels themselves show how it moves.
    """
    shared, heard = shared_phase(without_carriers(corrected, rows.places_m), valid), np.asarray(valid.any(1))
    phase = np.full(len(shared), np.nan)
    for start, stop in itertools.pairwise(track_edges(corrected)):
        own = (rows.indices >= start) & (rows.indices < stop) & heard[rows.indices] & np.isfinite(row_phase)
        if own.sum() > 1:
            indices = rows.indices[own]
            slow = PchipInterpolator(indices, np.unwrap(row_phase[own] + rows.removed[own] - shared[indices]))
            phase[start:stop] = slow(np.clip(np.arange(start, stop), indices[0], indices[-1]))
    return np.where(heard, phase + shared, np.nan)
