"""Ports that are dead or clipped, and stretches in which a recording has turned to noise.

Only magnitudes are looked at, so a wrong clock, layout or transmitter's phase cannot mislead. A signal's magnitude
changes smoothly along the track, and that of noise scatters by half of itself from one sample to the next.
"""

import itertools

import numpy as np
import xarray as xr
from scipy.ndimage import binary_dilation, median_filter
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..reporting import Finding
from ..samples.dataset import track_edges
from ..samples.flags import Flag, is_flagged, runs_of
from .gaps import is_cut

_MOST_SAMPLES = 20_000
"""Of a run. They judge a port as well as a million would."""
_UNRELATED, _RELATED = 0.1, 0.6
"""The correlation of a magnitude with the next: of noise at most, and of a port that witnesses a signal at least."""
_WINDOW = 32
"""In samples. They give the roughness of noise to a quarter of itself."""
_ONLY_NOISE, _NOISY, _CLEAN = 0.15, 0.09, 0.006
"""Of the roughness, which is 0.21 for noise alone. These are a signal 1, 4 and 17 dB above the noise."""
_KEPT_OF_BENDS, _KEPT_OF_POWERS = 0.368, 0.538
"""For noise: the mean of the weakest three quarters of these, against the mean of all."""
_LEAST_SHARE, _LEAST_SHARE_OF_MOST = 0.1, 0.02
"""Of a flight: the shortest loss of one port, which a whole line may pass in a null, and that of most ports."""
_CLIPPED_SHARE = 0.01
"""Clipping takes a port's strongest samples, so even this little leaves a hole that matters."""


def lost_values(samples: xr.Dataset, campaign: Campaign) -> tuple[np.ndarray, list[Finding]]:
    """(sample, port): the values that are only noise. The findings name each port that is dead or clipped.

    A stretch in which most ports are lost is no fault of theirs. It becomes a gap of the scan.
    """
    lost, findings = np.zeros(samples["value"].shape, bool), []
    ports = samples["port"].values
    silences: dict[str, dict[str, float]] = {}
    for start, stop in itertools.pairwise(track_edges(samples)):
        run = samples.isel(sample=slice(start, stop))
        (flight,) = campaign.select_flights([run["flight"].values[0]])
        probe = run["probe"].values[0]
        is_recorded = np.isin(ports, [each.port for each in flight.channels if each.probe in (None, probe)])
        flags = run["flags"].values
        is_scanning = ~is_flagged(flags, Flag.NO_POSE | Flag.TAKEOFF | Flag.LANDING).all(1)
        if is_scanning.sum() < 4 * _WINDOW or not np.isfinite(run["time_s"].values).all():
            continue
        levels = np.abs(np.nan_to_num(run["value"].values))
        is_a_cut = is_cut(run["position_m"].values[is_scanning], run)  # a sound cross-polar port may hear nothing
        is_dead = is_recorded & _dead_ports(levels[is_scanning], is_recorded) & (not is_a_cut)
        in_noise, is_shared = _stretches_of_noise(levels, run["position_m"].values, is_recorded & ~is_dead)
        if is_dead.any() and is_shared.any():  # loud noise in a shared stretch drowns a weak port's signal
            is_dead &= _dead_ports(levels[is_scanning & ~is_shared], is_recorded)
        lost[start:stop] = is_shared[:, None] | is_dead | (in_noise & (not is_a_cut))

        is_silent = is_flagged(flags, Flag.MISSING) | lost[start:stop]
        is_running = is_scanning & ~is_shared & ~is_silent.all(1)
        silent_shares = is_silent[is_running].sum(0) / max(is_running.sum(), 1)
        for port in np.flatnonzero(is_recorded & (silent_shares > _LEAST_SHARE)):
            silences.setdefault(str(ports[port]), {})[flight.name] = float(silent_shares[port])
        clipped_shares = is_flagged(flags[is_scanning], Flag.CLIPPED).mean(0)
        for port in np.flatnonzero((clipped_shares > _CLIPPED_SHARE) & ~is_dead):
            text = (
                f"Port {ports[port]} is clipped in {clipped_shares[port]:.0%} of flight {flight.name}, "
                "where its signal is strongest. Lower its gain or the transmitter's power"
            )
            findings.append(Finding("saturation", "caution", text, flight.name, str(ports[port])))
    return lost, [*itertools.starmap(_dead_port, silences.items()), *findings]


def _dead_port(port: str, shares: dict[str, float]) -> Finding:
    """For the `shares` of some flights in which it is silent."""
    when = " or ".join(f"{share:.0%} of " * (share < 0.99) + f"flight {name}" for name, share in shares.items())
    text = f"Port {port} has no signal in {when}. Check its cable, its amplifier and its channel"
    return Finding("port_dead", "caution", text, next(iter(shares)) if len(shares) == 1 else "", port)


def _dead_ports(levels: np.ndarray, is_recorded: np.ndarray) -> np.ndarray:
    """(port,): those whose `levels` (sample, port) are unrelated from sample to sample, while others' are not."""
    firsts = np.arange(0, len(levels) - 1, 1 + len(levels) // _MOST_SAMPLES)
    one, following = levels[firsts].astype(float), levels[firsts + 1].astype(float)
    is_heard = (one > 0) & (following > 0)
    counts = np.maximum(is_heard.sum(0), 1)
    mean = np.sum(one * is_heard, axis=0) / counts
    one, following = (one - mean) * is_heard, (following - mean) * is_heard
    variance = np.sum(one**2, axis=0)
    is_stuck = variance <= 1e-12 * counts * mean**2
    correlation = np.where(is_stuck, 0, np.sum(one * following, axis=0) / np.maximum(variance, 1e-300))
    if not np.any(correlation[is_recorded] > _RELATED):
        return np.zeros(len(is_recorded), bool)
    return np.abs(correlation) < np.maximum(_UNRELATED, 4 / np.sqrt(counts))


def _stretches_of_noise(
    levels: np.ndarray, positions_m: np.ndarray, is_alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a port's signal has given way to noise (sample, port), and where most have at once (sample,).

    A field that fades into the noise is a measurement, and is kept. A signal that is lost is clean right beside the
    loss: before it, after it and on the neighbouring passes.
    """
    size = max(_WINDOW, len(levels) // 500)
    starts = np.arange(0, len(levels) - size + 1, size)
    roughness = _roughness(levels[: starts[-1] + size], size)
    is_noisy = median_filter(roughness, (5, 1), mode="mirror") > _NOISY
    is_silent = np.maximum.reduceat(levels, starts) == 0
    centres_m = positions_m[starts + size // 2]
    is_placed = np.isfinite(centres_m[:, 0])

    is_long, is_lost = np.zeros((2, *roughness.shape), bool)
    for port in np.flatnonzero(is_alive & is_noisy.any(0)):
        is_beside = np.convolve(is_noisy[:, port], np.ones(3), "same") > 0  # a window at its end may hold both
        heard = np.flatnonzero(~is_beside & is_placed & ~is_silent[:, port])
        for first, stop in runs_of(is_noisy[:, port]) if len(heard) else ():
            own_m = centres_m[first:stop][is_placed[first:stop]]
            if stop - first < _LEAST_SHARE_OF_MOST * len(starts) or not len(own_m):
                continue
            nearest = heard[KDTree(centres_m[heard]).query(own_m)[1]]
            if np.median(roughness[nearest, port]) < _CLEAN and roughness[first:stop, port].mean() > _ONLY_NOISE:
                widened = slice(max(first - 1, 0), stop + 1)
                is_lost[widened, port] = True
                is_long[widened, port] = stop - first >= _LEAST_SHARE * len(starts)
    is_shared = is_long[:, is_alive].all(1) | (is_lost.sum(1) > max(2, is_alive.sum() / 2))
    is_shared = binary_dilation(is_shared, iterations=2) & is_lost.any(1)  # the ports' ends differ by a window or two
    windows = np.minimum(np.arange(len(levels)) // size, len(starts) - 1)
    return is_long[windows], is_shared[windows]


def _roughness(levels: np.ndarray, size: int) -> np.ndarray:
    """(window, port): the variance of the `levels` about a smooth curve, against their power.

    The strongest quarter of each window is left out, so that a spike does not make it rough.
    """

    def mean_of_weakest(values: np.ndarray) -> np.ndarray:
        windows = np.abs(values.reshape(-1, size, values.shape[1]).swapaxes(1, 2), order="C")
        windows.sort()
        weakest = windows[..., : 3 * size // 4]
        return np.einsum("wps,wps->wp", weakest, weakest, dtype=float) / weakest.shape[2]

    bends = np.diff(levels, 2, axis=0, prepend=levels[1:2], append=levels[-2:-1])
    variances = mean_of_weakest(bends) / _KEPT_OF_BENDS / 6
    return variances / np.maximum(mean_of_weakest(levels) / _KEPT_OF_POWERS, 1e-300)
