"""The errors of level and phase: the transmitter's, and each receiver's own."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy.sparse

from ..reporting import Finding
from .terms import (
    DECIBELS_A_NEPER,
    Audience,
    ChannelTerm,
    Effect,
    Flying,
    SharedTerm,
    Splines,
    SplineTerm,
    Statement,
    Times,
    severity_of,
    statement,
)


class TransmitterPhase(SharedTerm):
    """One free phase for each row of the fit, if the transmitter is not locked. Its prior only limits each step."""

    code, name = "transmitter_phase", "transmitter phase"
    effects, deviation, varies = [Effect.PHASE], 1.0, True

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [] if flying.is_coherent else [cls((1, flying.rows.sizes["sample"]))]

    def functions(self, times: Times) -> scipy.sparse.sparray:
        return scipy.sparse.eye_array(self.values.size, format="csr")


class TransmitterLevel(SplineTerm):
    """A slow drift looks like a slope of every pattern, so it needs a reference. Each flight's mean is 0 dB."""

    code, name = "transmitter_drift", "transmitter drift"
    deviation, memory = 0.1, 0.85
    knot_s = 200.0
    """A battery sags, and an amplifier warms up, over minutes."""

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        splines = {name: Splines.spaced(span_s, cls.knot_s) for name, span_s in flying.spans_s.items()}
        return [cls([Effect.LEVEL], splines)] if flying.has_reference else []

    def functions(self, times: Times) -> scipy.sparse.sparray:
        functions, means = super().functions(times).toarray(), []
        for name, splines in zip(self.flights, self.splines, strict=True):
            evenly_s = np.linspace(splines.start_s, splines.stop_s, 100)
            means.append(np.outer(times.flights == name, splines.at(evenly_s, np.ones(100, bool)).mean(axis=0)))
        return scipy.sparse.csr_array(functions - np.hstack(means))

    def is_negligible(self, wavelength_m: float) -> bool:
        """Coupling makes elements and references lopsided by up to half a decibel across a scan. The ground narrows or
        widens them by twice that, which looks like a level that returns to where it began.
        """
        levels_db = [DECIBELS_A_NEPER * (self._levels(flight) @ self.estimate[0]) for flight in self.flights]
        return all(abs(each[-1] - each[0]) < 0.5 and np.ptp(each) < 1 for each in levels_db)

    def _levels(self, flight: str) -> scipy.sparse.sparray:
        """The functions at even times from a flight's start to its end."""
        splines = self.splines[self.flights.index(flight)]
        return self.functions(Times(np.full(20, flight), np.linspace(splines.start_s, splines.stop_s, 20)))

    def change_db(self, flight: str) -> float:
        """From a flight's start to its end."""
        levels = self._levels(flight) @ self.values[0]
        return float(DECIBELS_A_NEPER * (levels[-1] - levels[0]))

    def findings(self, audience: Audience) -> Iterator[Statement]:
        for flight in self.flights:
            if abs(drift_db := self.change_db(flight)) >= 0.1:
                text = f"the transmitter's level drifts {'up' if drift_db > 0 else 'down'} by {abs(drift_db):.1f} dB"
                yield statement(self.code, text, severity_of(drift_db, 1, 3), flight)


class GainStep(ChannelTerm):
    """A flight's own receiver gains against those of the first flight, as after a restart or on a second day."""

    code, name = "gain_step", "gain step between flights"
    deviation = 1.0

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        """Between crossed rasters only the drone's wobble shows a level that all channels share, and errors of the
        logged attitude dilute that. So it is fitted only against an earlier flight of a like polarisation.
        """
        names, terms = list(flying.spans_s), []
        for index, name in enumerate(names[1:], 1):
            overlap = max(np.sum(flying.polarisations[name] * flying.polarisations[each]) for each in names[:index])
            terms.append(term := cls((len(flying.site.element_of), 2), [name]))
            term.has_zero_mean[:] = overlap < 0.25, not flying.is_coherent
        return terms

    def functions(self, times: Times, levels: np.ndarray) -> np.ndarray:
        return (times.flights == self.flights[0])[:, None, None] * np.array([1, 1j])

    def is_plausible(self, values: np.ndarray) -> np.ndarray:
        """Receivers that differ by less than 2 dB or 15 degrees have merely drifted. A shared step is no drift."""
        shared = np.median(values, axis=0)
        is_step = (
            np.linalg.norm(values - shared, axis=1).max() > 0.25 or np.abs(shared * ~self.has_zero_mean).max() > 0.02
        )
        return np.full(len(values), is_step)

    def advance(self, step: np.ndarray) -> None:
        """A restart may turn the phase by any angle, so the step is taken as a factor, of at most 6 dB."""
        change = np.log(1 + step @ [1, 1j])
        self.values = self.values + np.column_stack([change.real.clip(-np.log(2), np.log(2)), change.imag])

    def findings(self, audience: Audience) -> Iterator[Statement]:
        phasors = np.exp(1j * self.values[:, 1])
        phase_deg = np.abs(np.angle(phasors * phasors.sum().conj(), deg=True)).max()
        gain_db = DECIBELS_A_NEPER * np.abs(self.values[:, 0]).max()
        text = (
            f"the receivers' gains differ from those of the first flight by up to {gain_db:.1f} dB "
            f"and {phase_deg:.0f}°, as after a restart. The calibration is that of the first flight"
        )
        yield statement(self.code, text, "caution", self.flights[0])


class ReceiverDrift(ChannelTerm):
    """Of gain or of phase: a slope over all flights, and less of each flight's own offset and slope."""

    code, name = "receiver_drift", "receiver drift"
    deviation = 0.05
    unevenness = 0.3
    """What a drift does within or between flights, against its steady slope over all of them."""

    def __init__(self, channels: int, spans_s: dict[str, tuple[float, float]], unit: complex) -> None:
        self._spans_s, self.unit = dict(sorted(spans_s.items(), key=lambda item: item[1])), unit
        super().__init__((channels, 1 + 2 * len(spans_s)), list(self._spans_s))
        self.has_zero_mean[:], self.unit_name = True, "db" if unit == 1 else "deg"

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        channels = len(flying.site.element_of)
        return [cls(channels, flying.spans_s, unit) for unit in (1, 1j)] if channels > 2 else []

    def functions(self, times: Times, levels: np.ndarray) -> np.ndarray:
        durations_s = np.array([max(stop - start, 1e-9) for start, stop in self._spans_s.values()])
        shares = durations_s / durations_s.sum()
        shapes = np.zeros((len(times.seconds), self.values.shape[1]))
        for index, (name, (start_s, _)) in enumerate(self._spans_s.items()):
            rows = times.flights == name
            done = np.clip((times.seconds[rows] - start_s) / durations_s[index], 0, 1)
            shapes[rows, 0] = shares[:index].sum() + shares[index] * done - 0.5
            shapes[:, 1 + 2 * index] = self.unevenness * (rows - shares[index])
            shapes[rows, 2 + 2 * index] = self.unevenness * (done - 0.5)
        return self.unit * shapes[:, None]

    def is_plausible(self, values: np.ndarray) -> np.ndarray:
        """A drift below 0.15 dB or one degree is as likely the model's."""
        sizes = np.abs(values - np.median(values, axis=0)) * np.r_[1, np.full(values.shape[1] - 1, self.unevenness)]
        return np.full(len(values), sizes.max() > np.radians(1))

    @property
    def change(self) -> np.ndarray:
        """(channel,): from the first sample to the last, in decibels or degrees, less the channels' mean."""
        (first, (start_s, _)), *_ = spans = list(self._spans_s.items())
        ends = Times(np.array([first, spans[-1][0]]), np.array([start_s, spans[-1][1][1]]))
        change = self.values @ np.diff(self.functions(ends, np.zeros((2, 1)))[:, 0] / self.unit, axis=0)[0].real
        return (change - change.mean()) * (DECIBELS_A_NEPER if self.unit == 1 else np.degrees(1))

    def findings(self, audience: Audience) -> Iterator[Statement]:
        size = np.abs(self.change).max()
        yield f"The receivers drift by up to {f'{size:.2f} dB' if self.unit == 1 else f'{size:.1f}°'}"


class Saturation(ChannelTerm):
    """A loss that grows with the second and the sixth power of the recorded level: a soft bend, and a hard one."""

    code, name = "saturation", "saturation"
    deviation, is_judged_by_channel = 0.3, True

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [cls((len(flying.site.element_of), 2))]

    def functions(self, times: Times, levels: np.ndarray) -> np.ndarray:
        return -(np.minimum(np.nan_to_num(levels), 1.05)[..., None] ** np.array([2, 6], np.float32))

    def is_plausible(self, values: np.ndarray) -> np.ndarray:
        """A receiver loses level, and a loss below 0.3 dB is as likely the model's."""
        return DECIBELS_A_NEPER * values.sum(1) > 0.3

    @property
    def loss_db(self) -> np.ndarray:
        """(channel,): at the peak."""
        return DECIBELS_A_NEPER * self.values.sum(1)

    def findings(self, audience: Audience) -> Iterator[Statement]:
        for channel in np.flatnonzero(self.channels & self.is_plausible(self.values)):
            port = audience.channels[channel]
            text = (
                f"Soft saturation at port {port}: the strongest samples have lost up to "
                f"{self.loss_db[channel]:.1f} dB. The correction is rough, so lower the transmitter's power"
            )
            yield Finding(self.code, "caution", text, port=port)
