"""Which antenna each port is really wired to.

Nothing here leans on the campaign's reference, which may itself be the port at fault. The transmitter's
phase is taken instead from the agreement of the ports within each cluster.
"""

import numpy as np

from .comparison import Models
from .tracks import Track

_LEAST_COHERENCE = 0.8
"""Between two ports that agree on the transmitter's phase."""
_FEWEST_PORTS = 3
_CLEAR_RATIO = 4.0
"""A misfit this many times another is clearly worse."""


def phasors(values: np.ndarray) -> np.ndarray:
    """Complex values scaled to a magnitude of one; zero stays zero."""
    return values / np.maximum(np.abs(values), 1e-30)


def cluster_drifts(values: np.ndarray, present: np.ndarray, models: Models, tracks: list[Track]) -> np.ndarray:
    """The transmitter's phase factor exp(j psi) as each port's cluster hears it, (sample, port).

    It is known up to a constant on each track, and includes the cluster's own displacement. A cluster with too few
    ports to outvote a bad one borrows the drift of the largest. Zero marks a sample that no port heard.
    """
    drifts = np.zeros(values.shape, np.complex64)
    voting = present & models.comparable
    for track in tracks:
        votes = phasors(np.where(voting[track.rows], values[track.rows] * models.signals[track.rows].conj(), 0))
        active = voting[track.rows].mean(0) > 0.2
        names, counts = np.unique(models.clusters[active], return_counts=True)
        if not len(names):
            continue
        large = names[counts >= _FEWEST_PORTS]
        own = {name: _consensus(votes[:, active & (models.clusters == name)]) for name in large}
        borrowed = own[names[counts.argmax()]] if own else _consensus(votes[:, active])
        drifts[track.rows] = borrowed[:, None]
        for name, drift in own.items():
            drifts[track.rows, models.clusters == name] = drift[:, None]
    return drifts


def _consensus(votes: np.ndarray) -> np.ndarray:
    """The median phase of the ports that agree with the most typical one."""
    products, heard = votes.conj().T @ votes, (votes != 0).astype(np.float32)
    coherence = np.abs(products) / np.maximum(heard.T @ heard, 1)
    typical = np.argmax(np.sum(coherence**4, axis=1) + heard.mean(0))
    agreeing = coherence[typical] > _LEAST_COHERENCE
    aligned = votes[:, agreeing] * phasors(products[agreeing, typical])  # each port has a constant phase of its own
    aligned[votes[:, agreeing] == 0] = complex(np.nan, np.nan)
    median, rows = np.zeros(len(votes), complex), heard[:, agreeing].any(1)
    median[rows] = np.nanmedian(aligned[rows].real, axis=1) + 1j * np.nanmedian(aligned[rows].imag, axis=1)
    return phasors(median)


def misfits(values: np.ndarray, present: np.ndarray, expected: np.ndarray, tracks: list[Track]) -> np.ndarray:
    """(port, antenna): the share of a port's power that an antenna's `expected` signal does not explain.

    One gain is fitted, and one phase for each track.
    """
    values, expected = np.where(present, values, 0).astype(complex), expected.astype(complex)
    overlap = sum(np.abs(values[track.rows].conj().T @ expected[track.rows]) for track in tracks)
    powers = (np.abs(values.T) ** 2 @ (expected != 0)) * (present.T @ np.abs(expected) ** 2)
    return np.clip(1 - overlap**2 / np.maximum(powers, 1e-300), 0, 1)


def find_swaps(misfit: np.ndarray, modelled: np.ndarray, *, has_phase: bool) -> np.ndarray:
    """The antenna of each port. Only ports that are `modelled` are swapped, and only on clear evidence."""
    ports = np.arange(len(misfit))
    if modelled.sum() < 2:
        return ports
    own, usual = misfit.diagonal(), max(float(np.median(misfit[modelled].min(1))), 1e-6)
    suspect = modelled & (own > _CLEAR_RATIO * usual)
    best = np.where(suspect, misfit, np.inf).argmin(1)  # an antenna that its own port follows is not free
    good_fit = max(_CLEAR_RATIO * usual, 0.3 if has_phase else 0.0)
    swapped = suspect & (misfit[ports, best] < np.minimum(own / _CLEAR_RATIO, good_fit))
    if not has_phase:  # levels alone say little, so both ports must point at each other
        swapped &= swapped[best] & (best[best] == ports)
    wiring = np.where(swapped, best, ports)
    # The other port of a pair may be too weak to show its swap.
    for port in np.flatnonzero(swapped):
        if not swapped[best[port]] and port not in wiring:
            wiring[best[port]] = port
    return wiring
