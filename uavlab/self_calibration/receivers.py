"""What each port's own receiver does: drift of gain and phase, and soft saturation.

Both are judged only by the part of a port's signal that no sources in the enclosure could have made. A drift
between two rasters shows there because the drone's wobble leaks one polarisation into the other, and saturation
because it flattens the effect of the drone's changing height and attitude.
"""

from dataclasses import dataclass

import numpy as np

from .channel import Channel
from .terms import DOUBT, FEWEST_SHARING_PORTS

_DRIFT_NEPERS = 0.05
_UNEVEN_DRIFT = 0.3
"""What a drift does within or between flights, against its steady slope over all of them."""
_SATURATION_NEPERS = 0.3
_SATURATION_POWERS = np.array([2, 6])
_LEAST_SATURATION_DB = 0.3
_CLEAR_EVIDENCE = 10.0
"""The logarithm of the odds for a drift against none."""


@dataclass(frozen=True)
class FlyingTime:
    """The flights' names, and when each starts and stops on the receiver's clock."""

    spans_s: dict[str, tuple[float, float]]

    def drift_shapes(self, flights: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """(sample, shape), each of mean zero: a slope over all flights, then each one's offset, slope and bend."""
        spans = sorted(self.spans_s.items(), key=lambda item: item[1])
        durations = np.array([max(stop - start, 1e-9) for _, (start, stop) in spans])
        shares = durations / durations.sum()
        shapes = np.zeros((len(times_s), 1 + 3 * len(spans)))
        for index, (name, (start, _)) in enumerate(spans):
            rows = flights == name
            done = np.clip((times_s[rows] - start) / durations[index], 0, 1)
            shapes[rows, 0] = shares[:index].sum() + shares[index] * done - 0.5
            shapes[:, 1 + 3 * index] = _UNEVEN_DRIFT * (rows - shares[index])
            shapes[rows, 2 + 3 * index] = _UNEVEN_DRIFT * (done - 0.5)
            shapes[rows, 3 + 3 * index] = _UNEVEN_DRIFT * ((done - 0.5) ** 2 - 1 / 12)
        return shapes


@dataclass(frozen=True)
class Receivers:
    """Each port's gain against a steady, linear receiver.

    Attributes
    ----------
    drifts
        (shape, port): complex logarithms that multiply `time.drift_shapes`.
    saturations, peaks
        (power, port) and (port,): the loss in nepers is a polynomial in the recorded level over its peak.
    """

    ports: list[str]
    time: FlyingTime
    drifts: np.ndarray
    saturations: np.ndarray
    peaks: np.ndarray

    def gains(self, flights: np.ndarray, times_s: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(sample, port), for recorded magnitudes `levels` (sample, port)."""
        logarithms = self.time.drift_shapes(flights, times_s) @ self.drifts
        for port in np.flatnonzero(self.saturations.any(0)):
            logarithms[:, port] -= _saturation_shapes(levels[:, port] / self.peaks[port]) @ self.saturations[:, port]
        return np.exp(logarithms)

    @property
    def saturation_db(self) -> np.ndarray:
        """What each port's peak has lost."""
        return 20 / np.log(10) * self.saturations.sum(0)


def _saturation_shapes(drive: np.ndarray) -> np.ndarray:
    return np.minimum(np.nan_to_num(drive), 1.05)[:, None] ** _SATURATION_POWERS


def fit_receivers(
    before: Receivers, shapes: np.ndarray, channels: list[Channel], fields: np.ndarray, to_recorded: np.ndarray
) -> Receivers:
    """One Gauss-Newton step from `before`.

    `channels` are undamped fits of `fields` to values that `before` has corrected, and `to_recorded` (row, port)
    takes their magnitudes back to the recorded ones. `shapes` are the drift's at those rows.
    """
    count, powers = shapes.shape[1], len(_SATURATION_POWERS)
    curvatures, pulls = [], []
    for port, channel in enumerate(channels):
        drive = np.abs(channel.fitted) * to_recorded[:, port] / before.peaks[port]
        changes = channel.fitted[:, None] * np.hstack([shapes, 1j * shapes, -_saturation_shapes(drive)])
        unexplained = channel.unexplained(fields, changes)
        weighted = unexplained.conj().T * (2 * channel.trust / channel.noise / DOUBT**2 / _rows_alike(channel))
        start = np.r_[before.drifts[:, port].real, before.drifts[:, port].imag, before.saturations[:, port]]
        curvatures.append((weighted @ unexplained).real)
        pulls.append((weighted @ channel.residual).real + curvatures[-1] @ start)
    curvature, pull = np.array(curvatures), np.array(pulls)

    deviations = np.tile(np.r_[np.full(2 * count, _DRIFT_NEPERS), np.full(powers, _SATURATION_NEPERS)], (len(pull), 1))
    values, covariance = _most_probable(curvature, pull, deviations)
    deviations[~_is_saturated(values[:, -powers:], covariance[:, -powers:, -powers:]), -powers:] = 0
    # A drift that all ports share is too like an error of the clock, the heading or the track, so it is not theirs.
    shared = np.r_[np.mean(values[:, :-powers], axis=0), np.zeros(powers)]
    pull = pull - curvature @ shared
    deviations[:, :-powers] *= len(channels) >= FEWEST_SHARING_PORTS
    for part in (slice(0, count), slice(count, 2 * count)):  # gain, then phase
        if deviations[:, part].any():
            deviations[:, part] = _best_deviation(curvature, pull, deviations, part)
    values = _most_probable(curvature, pull, deviations)[0].T
    drifts = values[:count] + 1j * values[count : 2 * count]
    return Receivers(before.ports, before.time, drifts, values[-powers:], before.peaks)


def _rows_alike(channel: Channel) -> float:
    """How many neighbouring rows share one error, from the correlation of each residual with the next."""
    left = np.sqrt(channel.trust) * channel.residual
    correlation = np.clip(np.vdot(left[1:], left[:-1]).real / max(np.vdot(left, left).real, 1e-300), 0, 0.95)
    return float((1 + correlation) / (1 - correlation))


def _most_probable(curvature: np.ndarray, pull: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each port's values and their covariance, given independent priors. A deviation of zero holds a value at zero."""
    scales = deviations[:, :, None] * deviations[:, None]
    covariance = np.linalg.inv(curvature * scales + np.eye(pull.shape[1])) * scales
    return np.einsum("pij,pj->pi", covariance, pull), covariance


def _is_saturated(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Ports whose peak has clearly lost level. Where the ports together have, less evidence is asked of each."""
    loss, error = values.sum(1), np.sqrt(covariance.sum((1, 2)))
    is_common = np.median(loss / error) > 2
    return (loss > (2 if is_common else 4) * error) & (20 / np.log(10) * loss > _LEAST_SATURATION_DB)


def _best_deviation(curvature: np.ndarray, pull: np.ndarray, deviations: np.ndarray, part: slice) -> float:
    """The deviation of `part` that makes all ports' data most likely, or zero unless that is clearly better."""
    tried, evidence, deviations = np.r_[0, np.geomspace(0.015, 0.3, 10)], [], deviations.copy()
    for deviation in tried:
        deviations[:, part] = deviation
        scaled = curvature * deviations[:, :, None] * deviations[:, None] + np.eye(pull.shape[1])
        values = _most_probable(curvature, pull, deviations)[0]
        evidence.append(np.sum(values * pull) / 2 - np.linalg.slogdet(scaled)[1].sum() / 2)
    return float(tried[np.argmax(evidence)]) if max(evidence) - evidence[0] > _CLEAR_EVIDENCE else 0.0
