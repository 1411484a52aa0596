"""Which antenna each port is really wired to.

Nothing here leans on the campaign's reference, which may itself be the port at fault. The transmitter's
phase is taken instead from the agreement of the ports within each cluster.
"""

import numpy as np

from .comparison import Models
from .tracks import Track

_AGREES = 0.8
_FEWEST_PORTS = 3
_CLEARLY = 4.0


def phasors(values: np.ndarray) -> np.ndarray:
    """Complex values scaled to a magnitude of one; zero stays zero."""
    return values / np.maximum(np.abs(values), 1e-30)


def local_drifts(values: np.ndarray, present: np.ndarray, models: Models, tracks: list[Track]) -> np.ndarray:
    """exp(j psi) as each port's cluster hears it, (sample, port), up to a constant on each track.

    It includes the cluster's own displacement. A cluster with too few ports to outvote a bad one
    borrows the drift of the largest. Zero marks a sample with no port to tell it.
    """
    drifts = np.zeros(values.shape, np.complex64)
    voting = present & models.clear & models.simulated
    for track in tracks:
        votes = phasors(np.where(voting[track.rows], values[track.rows] * models.signals[track.rows].conj(), 0))
        active = voting[track.rows].mean(0) > 0.2
        names, counts = np.unique(models.clusters[active], return_counts=True)
        if not len(names):
            continue
        own = {
            name: _consensus(votes[:, active & (models.clusters == name)]) for name in names[counts >= _FEWEST_PORTS]
        }
        drifts[track.rows] = (own[names[counts.argmax()]] if own else _consensus(votes[:, active]))[:, None]
        for name, drift in own.items():
            drifts[track.rows, models.clusters == name] = drift[:, None]
    return drifts


def _consensus(votes: np.ndarray) -> np.ndarray:
    """The median phase of the ports that agree with the most typical one."""
    products, heard = votes.conj().T @ votes, (votes != 0).astype(np.float32)
    coherence = np.abs(products) / np.maximum(heard.T @ heard, 1)
    anchor = np.argmax(np.sum(coherence**4, axis=1) + heard.mean(0))
    members = coherence[anchor] > _AGREES
    aligned = np.where(
        votes[:, members] != 0, votes[:, members] * phasors(products[members, anchor]), np.nan + 1j * np.nan
    )
    middle = np.zeros(len(votes), complex)
    some = heard[:, members].any(1)
    middle[some] = np.nanmedian(aligned[some].real, axis=1) + 1j * np.nanmedian(aligned[some].imag, axis=1)
    return phasors(middle)


def misfits(values: np.ndarray, present: np.ndarray, expected: np.ndarray, tracks: list[Track]) -> np.ndarray:
    """(port, antenna): the share of a port's power that an antenna's `expected` signal does not explain.

    One gain is fitted, and one phase for each track.
    """
    values, expected = np.where(present, values, 0).astype(complex), expected.astype(complex)
    overlap = sum(np.abs(values[track.rows].conj().T @ expected[track.rows]) for track in tracks)
    powers = (np.abs(values.T) ** 2 @ (expected != 0)) * (present.T @ np.abs(expected) ** 2)
    return np.clip(1 - overlap**2 / np.maximum(powers, 1e-300), 0, 1)


def find_swaps(misfit: np.ndarray, known: np.ndarray, *, has_phase: bool) -> np.ndarray:
    """The antenna of each port. Only ports that are `known` are moved, and only on clear evidence."""
    wiring = np.arange(len(misfit))
    own = misfit.diagonal()
    if known.sum() < 2:
        return wiring
    usual = max(float(np.median(misfit[known].min(1))), 1e-6)
    suspect = known & (own > _CLEARLY * usual)
    best = np.where(suspect, misfit, np.inf).argmin(1)  # an antenna that its own port follows is not free
    found = misfit[wiring, best]
    moved = suspect & (found < own / _CLEARLY) & (found < max(_CLEARLY * usual, 0.3 * has_phase))
    if not has_phase:  # levels alone say little, so both ports must point at each other
        moved &= moved[best] & (best[best] == wiring)
    wiring[moved] = best[moved]
    # The other half of a pair may be too weak to speak for itself.
    for port in np.flatnonzero(moved):
        if not moved[best[port]] and port not in wiring:
            wiring[best[port]] = port
    return wiring
