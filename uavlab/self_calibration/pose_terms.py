"""The errors of where and when: clocks, the log, the lever arm, and the places of the antenna and its references."""

import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from ..campaign.schema import Campaign
from ..reporting import Finding
from ..samples.flags import runs_of
from ..sources.prior import ON_THE_ANTENNA
from .terms import (
    DRAWS,
    Audience,
    Effect,
    Flying,
    SharedTerm,
    Splines,
    SplineTerm,
    Statement,
    Times,
    mount_effects,
    severity_of,
    statement,
)
from .track import SMALLEST_JUMP_M

_XYZ = (Effect.EAST, Effect.NORTH, Effect.UP)
_KNOT_S = 2.0
"""A navigation filter smooths the log's errors over about this long."""
_LEAST_SHIFT = 0.05
"""In wavelengths. Coupling moves the elements' phase centres by nearly so much, and by twice that in height."""
CENTRE_WITHOUT_REFERENCE = np.array([0.03, 0.03, 0.3])
"""In wavelengths: how well the elements' common phase centre is known from the layout alone."""
_BIAS, _HEIGHT_BIAS = 0.2, 0.7
"""Against the wander's deviation: how far the log's mean may be off. Height is the weak axis of GNSS."""
_UNUSUAL = 2.5
"""A stretch whose position error is this many times the usual one has lost its fix."""


class ClockOffset(SharedTerm):
    code, name = "clock_offset", "clock offset"
    effects, deviation = [Effect.DELAY], 1.0
    harmless_s = 0.02
    """In this time a drone moves about as far as an RTK fix is off."""

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [cls((1, len(flying.spans_s)), list(flying.spans_s))]

    def is_negligible(self, wavelength_m: float) -> bool:
        return bool(np.abs(self.estimate).max() < self.harmless_s / 10)

    def findings(self, audience: Audience) -> Iterator[Statement]:
        for name, fitted_s, error_s in zip(self.flights, self.values[0], self.errors[0], strict=True):
            (stated,), (searched,) = (each.select_flights([name]) for each in (audience.stated, audience.searched))
            whole_s = searched.clock_offset_s + fitted_s
            if abs(delay_s := whole_s - stated.clock_offset_s) < 0.001:
                continue
            text = (
                f"the receiver's clock is {abs(delay_s):.3f} ± {np.fmax(error_s, 0.001):.3f} s "
                f"{'behind' if delay_s > 0 else 'ahead of'} the log's"
            )
            if 16.5 < abs(delay_s) < 18.5:
                text += ", as GPS time is against UTC"
            if (severity := severity_of(delay_s, self.harmless_s, 5 * self.harmless_s)) and stated.pose:
                text += f". Set clock_offset_s = {whole_s:.3f} to have that in every job"
            yield statement(self.code, text, severity, name)


class HeadingBias(SharedTerm):
    """Only a reference's polarisation tells it from an antenna that is turned."""

    code, name = "heading_bias", "heading bias"
    effects, deviation = [Effect.TURN], float(np.radians(10))

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [cls((1, len(flying.spans_s)), list(flying.spans_s))] if flying.has_reference else []

    def is_negligible(self, wavelength_m: float) -> bool:
        """A reference is seldom aligned to better than half a degree."""
        return bool(np.degrees(np.abs(self.estimate).max()) < 0.5)

    def findings(self, audience: Audience) -> Iterator[Statement]:
        for name, yaw_deg, error_deg in zip(self.flights, *np.degrees([self.values[0], self.errors[0]]), strict=True):
            if abs(yaw_deg) > 2 * error_deg:
                text = (
                    f"the compass reads {abs(yaw_deg):.1f} ± {max(error_deg, 0.1):.1f}° too "
                    f"{'high' if yaw_deg > 0 else 'low'}, or the probe is mounted that far off the heading"
                )
                yield statement(self.code, text, severity_of(yaw_deg, 2, 3), name)


class PositionJump(SharedTerm):
    """An offset of one stretch between steps in the log. A flight's longest stretch is taken to be right."""

    code, name = "position_jump", "position jump"
    effects, deviation = _XYZ, 0.5
    most = 40
    """In a flight. A log with more steps is merely rough."""

    def __init__(self, flight: str, span_s: tuple[float, float], flight_s: tuple[float, float]) -> None:
        super().__init__((3, 1), [flight])
        self.span_s, self._flight_s = span_s, flight_s

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        terms = []
        for name, flight_s in flying.spans_s.items():
            if len(jumps_s := flying.track.jumps(name)) > cls.most:
                continue
            times_s = flying.rows["time_s"].values[flying.rows["flight"].values == name]
            spans_s = list(itertools.pairwise([-np.inf, *jumps_s.mean(1), np.inf]))
            counts = np.array([np.sum((times_s >= start) & (times_s < stop)) for start, stop in spans_s])
            counts[counts.argmax()] = 0
            terms += [cls(name, span_s, flight_s) for span_s, count in zip(spans_s, counts, strict=True) if count]
        return terms

    def functions(self, times: Times) -> scipy.sparse.sparray:
        within = (
            (times.flights == self.flights[0]) & (times.seconds >= self.span_s[0]) & (times.seconds < self.span_s[1])
        )
        return scipy.sparse.csr_array(1.0 * within[:, None])

    def is_negligible(self, wavelength_m: float) -> bool:
        return bool(np.linalg.norm(self.estimate) < SMALLEST_JUMP_M)

    def is_near(self, times: Times) -> np.ndarray:
        """The samples within a quarter of a second of a step, whose interpolated position is of neither side."""
        return (times.flights == self.flights[0]) & (np.abs(times.seconds[:, None] - self.span_s).min(1) < 0.25)

    def findings(self, audience: Audience) -> Iterator[Statement]:
        start_s, stop_s = np.clip(self.span_s, *self._flight_s) - self._flight_s[0]
        yield _jump_finding(self.flights[0], float(np.linalg.norm(self.values)), start_s, stop_s)


def _jump_finding(flight: str, size_m: float, start_s: float, stop_s: float) -> Statement:
    text = f"the position jumps, as in an RTK float episode: by {size_m:.2f} m from {start_s:.0f} to {stop_s:.0f} s"
    return statement(PositionJump.code, text, "caution", flight)


class Offset(SharedTerm):
    """A constant vector in metres. A survey or a tape measure may be off by its `deviation`."""

    deviation, least_shift = 0.3, _LEAST_SHIFT
    sentence: ClassVar[str]

    def __init__(self) -> None:
        super().__init__((len(self.effects), 1))
        self.is_level = np.arange(len(self.effects)) < 2 * (len(self.effects) > 1)  # a single effect is a height

    @property
    def size(self) -> str:
        values = ", ".join(f"{value:.2f}" for value in self.estimate[:, 0].round(2) + 0.0)
        return f"{f'({values})' if len(self.effects) > 1 else values} ± {max(0.01, self.errors.max()):.2f} m"

    def is_negligible(self, wavelength_m: float) -> bool:
        across_m, up_m = np.linalg.norm(self.estimate[self.is_level]), np.linalg.norm(self.estimate[~self.is_level])
        return bool(max(across_m, up_m / 2) < max(self.least_shift * wavelength_m, 2 * SMALLEST_JUMP_M))

    def findings(self, audience: Audience) -> Iterator[Statement]:
        yield statement(self.code, self.sentence.format(self.size), "caution")


class LogOffset(Offset):
    code, name = "log_displaced", "displaced log"
    effects, least_shift = _XYZ[:2], 2 * _LEAST_SHIFT  # only parallax shows it, and a wrong reference mimics that
    sentence = (
        "The whole log is displaced against the layout: {} east and north is added. Check the site and the RTK base"
    )

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [cls()] if flying.site.has_layout else []


class HeightOffset(Offset):
    code, name = "height_offset", "height offset"
    effects, deviation = _XYZ[2:], 1.0
    sentence = "The log's heights are off: {} is added to them. Check the site's height_m and the height datum"
    is_held = False
    """Whether the model keeps one that is too small to apply. It then stands for where the sources' prior would like
    the elements' phase centres. If it were dropped, the wander would take it over, and that is applied."""

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        term = cls()
        if not flying.is_phase_known:  # only the ground then tells it from taller elements
            term.least_shift, term.is_held = CENTRE_WITHOUT_REFERENCE[2] / 2, True
        return [term] if flying.site.has_layout else []


class LeverArm(Offset):
    code, name = "lever_arm", "lever arm"
    effects = range(Effect.LEVER_ARM, Effect.LEVER_ARM + 3)
    sentence = "The probe's lever_arm_m is off: {} is added to it, in body axes"

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        return [cls()] if flying.site.has_layout else []


class AntennaOffset(Offset):
    """The whole antenna stands beside its layout. That is no error of the samples, so it moves the sources alone."""

    code, name = "layout_displaced", "displaced layout"
    effects = range(Effect.ANTENNA, Effect.ANTENNA + 2)
    sentence = "All elements seem to stand {} east and north of their places in the layout"

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        """Without a reference or a locked transmitter, it is the layout that fixes the slope of the phase."""
        return [cls()] if flying.site.has_layout and flying.is_phase_known else []

    def findings(self, audience: Audience) -> Iterator[Statement]:
        yield Finding(self.code, "caution", self.sentence.format(self.size))


class ReferenceOffset(Offset):
    code, name = "reference_misplaced", "misplaced reference"
    leeway_m = 0.02
    """Its deviation where the data do not call for it, given a layout. No phase centre is just where its file says."""

    def __init__(self, place: int, channels: np.ndarray) -> None:
        self.effects, self.channels = range(mount_effects(place).start, mount_effects(place).stop), channels
        super().__init__()

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        places = sorted(set(flying.site.reference_of) - {ON_THE_ANTENNA})
        return [cls(place, np.flatnonzero(flying.site.reference_of == place)) for place in places]

    def is_negligible(self, wavelength_m: float) -> bool:
        return self.deviation == self.leeway_m or super().is_negligible(wavelength_m)

    def findings(self, audience: Audience) -> Iterator[Statement]:
        ports = ", ".join(audience.channels[channel] for channel in self.channels)
        text = f"The reference {ports} is misplaced: as the log sees it, it stands {self.size} from position_m"
        if not self.is_negligible(audience.wavelength_m):
            yield statement(self.code, text, "caution", port=audience.channels[self.channels[0]])


def with_references_moved(campaign: Campaign, corrected: xr.Dataset) -> Campaign:
    """The campaign with its references where self-calibration put them for the `corrected` samples or sources."""
    if "reference_offset_m" not in corrected:
        return campaign
    offsets_m = dict(zip(corrected["reference"].values, corrected["reference_offset_m"].values, strict=True))
    moved = [
        each.model_copy(update={"position_m": tuple(np.add(each.position_m, offsets_m.get(each.port, 0)).tolist())})
        for each in campaign.references
    ]
    return campaign.model_copy(update={"references": moved})


class Wander(SplineTerm):
    """An error of the log that changes within seconds. Its size and its memory are learned."""

    varies, memory = True, 0.5
    axes: ClassVar[Sequence[Sequence[Effect]]]

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        long_enough = {name: span_s for name, span_s in flying.spans_s.items() if np.ptp(span_s) > 5 * _KNOT_S}
        splines = {name: Splines.spaced(span_s, _KNOT_S) for name, span_s in long_enough.items()}
        return [cls(effects, splines) for effects in cls.axes] if splines else []

    def add_bias_to_draws(self, rng: np.random.Generator, *, is_coherent: bool) -> None:
        """A log that wanders also has errors that last for a whole flight, and pass for the antenna's own shape.

        A locked transmitter shows most of them.
        """
        share = (_HEIGHT_BIAS if self.effects[0] == Effect.UP else _BIAS) / (3 if is_coherent else 1)
        self.draws = self.draws + share * self.deviation * rng.standard_normal((len(self.effects), 1, DRAWS))

    def learn(self, freedom: float) -> None:
        self._scale_deviation(freedom)
        usual = self.values / self.spread
        self.memory = float(np.clip(np.sum(usual[:, 1:] * usual[:, :-1]) / (np.sum(usual**2) + 1e-300), 0, 0.8))


class PositionWander(Wander):
    code, name = "position_wander", "slow position error"
    axes, deviation = (_XYZ[:2], _XYZ[2:]), 0.02

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        """The prior is wider where the log states a poor accuracy."""
        terms, rows = super().candidates(flying), flying.rows
        for side, term in enumerate(terms):
            term.deviation = min(cls.deviation, flying.site.wavelength_m / 20)
            if (
                "position_accuracy_m" in rows
                and np.isfinite(stated_m := rows["position_accuracy_m"].values[:, side]).any()
            ):
                ratios = np.nan_to_num(stated_m / max(np.nanquantile(stated_m, 0.25), 1e-4), nan=1)
                under = term.functions(Times(rows["flight"].values, rows["time_s"].values)).tocoo()
                np.maximum.at(term.spread, under.col, np.where(under.data > 0.1, np.minimum(ratios[under.row], 50), 1))
        return terms

    def learn(self, freedom: float) -> None:
        """Also widen the prior where the position is far worse than usual, as in a float episode that creeps in."""
        super().learn(freedom)
        local = np.sqrt(gaussian_filter1d(np.mean(self.values**2, axis=0), 1.5)) / self.deviation
        self.spread = np.maximum(self.spread, np.where(local > _UNUSUAL, local, 1))


class AttitudeWander(Wander):
    code, name = "attitude_wander", "slow attitude error"
    axes, deviation = ((Effect.TILT_EAST, Effect.TILT_NORTH), (Effect.TURN,)), float(np.radians(1))


def creeping_floats(terms: Sequence[PositionWander], wavelength_m: float) -> Iterator[Statement]:
    """The stretches whose wander is far larger than usual for longer than chance would have it."""
    if not terms:
        return
    sizes_m = np.sqrt(sum(np.sum(gaussian_filter1d(term.values, 0.6) ** 2, axis=0) for term in terms))
    usual_m = max(float(np.median(sizes_m)), 0.01 * wavelength_m)
    edges = np.cumsum([each.size for each in terms[0].splines])[:-1]
    for flight, splines, own_m in zip(terms[0].flights, terms[0].splines, np.split(sizes_m, edges), strict=True):
        for first, stop in runs_of(own_m > _UNUSUAL * usual_m):
            if stop - first > 2 and (size_m := float(np.median(own_m[first:stop]))) > 2 * _UNUSUAL * usual_m:
                start_s, stop_s = splines.centres_s[[first, stop - 1]].clip(splines.start_s) - splines.start_s
                yield _jump_finding(flight, size_m, start_s, stop_s)
