"""Where a far field's phase comes from. A source at d adds the phase k d . u in the direction u, so k d is a slope."""

import numpy as np
from scipy.spatial import KDTree

_MOST_PAIRS = 600
_SEARCHED_TURNS = 3
"""A slope is sought up to so many turns of phase from one row of a table to the next."""


def slope_between(changes: np.ndarray, steps: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The slope near `start` whose products with `steps` (pair, 3) of direction best give the phase of `changes`."""
    slope, weights = start, np.abs(changes) ** 0.5
    for _ in range(2):
        remainders = np.angle(changes * np.exp(-1j * steps @ slope))
        slope = slope + np.linalg.lstsq(steps * weights[:, None], remainders * weights, rcond=1e-3)[0]
    return slope


def slope_of(products: np.ndarray, directions: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The slope that the phase of `products` follows over any `directions`, beside a constant."""
    known = np.flatnonzero(products)
    known = known[np.unique(directions[known].round(9) + 0.0, axis=0, return_index=True)[1]]
    products, directions = products[known], directions[known]
    if len(known) < 10:
        return start
    # Differences between neighbours do not wrap, and bring the slope near enough for the phases themselves.
    neighbours = KDTree(directions).query(directions, 9)[1][:, 1:].ravel()
    own = np.repeat(np.arange(len(known)), 8)
    changes = products[neighbours] * products[own].conj()
    slope = slope_between(changes / np.abs(changes) ** 0.5, directions[neighbours] - directions[own], start)
    centred = directions - np.average(directions, axis=0, weights=np.abs(products))
    for _ in range(2):
        slope = slope_between(products * np.sum(products * np.exp(-1j * directions @ slope)).conj(), centred, slope)
    return slope


def slope_of_grid(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The slope of a field (theta, phi, 3), even if its phase turns by more than a cycle between two rows."""
    changes = np.r_[np.vecdot(vectors[:-1], vectors[1:]).ravel(), np.vecdot(vectors[:, :-1], vectors[:, 1:]).ravel()]
    steps = np.vstack([np.diff(directions, axis=axis).reshape(-1, 3) for axis in (0, 1)])
    shares = np.cumsum(np.abs(changes))
    chosen = np.searchsorted(shares, shares[-1] * (np.arange(_MOST_PAIRS) * np.sqrt(0.5) % 1))  # the strong, evenly
    changes, steps = np.exp(1j * np.angle(changes[chosen])), steps[chosen]

    trials = np.arange(-6 * _SEARCHED_TURNS, 6 * _SEARCHED_TURNS + 1) / np.linalg.norm(steps, axis=1).max()
    trials = trials[np.argsort(np.abs(trials))]  # of slopes that the table cannot tell apart, the least comes first
    x, y, z = np.exp(-1j * steps.T[:, None] * trials[:, None])
    agreement = ((x[:, None] * y * changes) @ z.T).real
    best = np.unravel_index(np.argmax(agreement >= agreement.max() - 1e-3 * _MOST_PAIRS), agreement.shape)
    return slope_between(changes, steps, trials[list(best)])
