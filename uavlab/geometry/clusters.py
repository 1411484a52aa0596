"""Compact groups of points."""

import numpy as np


def clusters(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Indices of compact groups of near-equal size, by cutting along the longest axis."""

    def cut(indices: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts <= 1:
            return [np.sort(indices)] * (len(indices) > 0)
        indices = indices[np.argsort(points[indices, np.ptp(points[indices], axis=0).argmax()], kind="stable")]
        middle = len(indices) * (parts // 2) // parts
        return cut(indices[:middle], parts // 2) + cut(indices[middle:], parts - parts // 2)

    return cut(np.arange(len(points)), -(-len(points) // most))
