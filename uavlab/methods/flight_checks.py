"""The checks of a flight's clock, phase convention and heights, each on the flight's own samples."""

import numpy as np
import scipy  # its slow sub-package signal then loads only when a check runs
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..geometry.dipoles import SPEED_OF_LIGHT
from ..reporting import silenced, warn
from ..samples.alignment import Traces
from ..samples.clock_search import ClockFit, fit_clock, settled_by_span
from ..samples.flags import Flag, usable
from ..samples.poses import logged_span
from .phase_sign import CLEARLY_SHARPER, judge_sign

REACH_S = 40.0
"""Enough for GPS time or TAI against UTC."""
_NOTICEABLE_S = 0.02
"""In seconds: a smaller offset moves a drone by a few centimetres, which self-calibration takes out."""
_OFF_THE_GROUND_M = 5.0
"""In metres: more than a take-off point on uneven ground lies from z = 0."""


def check_flights(campaign: Campaign, samples: xr.Dataset) -> None:
    """Warn of what `uavlab.check` would find in the flights of `samples`."""
    for flight in campaign.flights:
        if (rows := samples["flight"].values == flight.name).any():
            check_flight(campaign, flight, samples.isel(sample=rows), REACH_S)


def check_flight(campaign: Campaign, flight: Flight, samples: xr.Dataset, reach_s: float) -> xr.Dataset:
    """One flight's part of `uavlab.check`, with its warnings."""
    traces, where = Traces(samples, campaign), f"{campaign.path}, flight {flight.name}"
    sign, sign_note, raised_m = 1, "", 0.0
    fits: dict[int, ClockFit | None] = {1: None, -1: None}
    is_noise = bool(flight.pose) and traces.is_usable and traces.looks_like_noise()
    if traces.is_usable:
        signs = (1, -1) if traces.has_phase else (1,)
        if flight.pose:
            fits |= {each: _settled(fit_clock(traces, reach_s, each), campaign, flight, samples) for each in signs}
        offsets = {each: fit.offset_s if (fit := fits[each]) else 0.0 for each in signs}
        if traces.has_phase:
            is_wrong, evidence = judge_sign(campaign, samples, offsets)
            if is_wrong:
                sign = -1
                warn(
                    "phase_sign",
                    f"{where}: the phase seems to have the wrong sign, as for exp(-jwt): {evidence}. "
                    f"Set conjugate = {str(not flight.conjugate).lower()}",
                    "poor",
                )
            else:
                sign_note = evidence
            if campaign.has_ground:
                raised_m = _height_from_focus(where, traces, offsets[sign], sign, campaign, flight)
    raised_m = raised_m or _height_at_takeoff(where, samples, campaign, flight)

    fit = fits[sign]
    found = fit if fit and fit.outcome == "found" else None
    if is_noise and (fit is None or fit.outcome == "chance"):
        warn(
            "no_signal",
            f"{where}: the recording looks like noise, with no signal: no sample resembles the one before it",
            "poor",
        )
    if fit:
        _warn_of_clock(where, fit, flight)
    tried_s = fit.tried_s.round(3) if fit else np.zeros(0)
    return xr.Dataset(
        {
            "samples": len(traces.times_s),
            "usable_share": usable(samples).any(1).mean(),
            "stated_offset_s": flight.clock_offset_s,
            "clock_offset_s": flight.clock_offset_s + found.offset_s if found else np.nan,
            "clock_uncertainty_s": found.uncertainty_s if found else np.nan,
            "clock_note": "" if found or not flight.pose else _why_no_offset(fit, flight),
            "conjugate": flight.conjugate != (sign < 0),
            "sign_note": sign_note,
            "height_offset_m": flight.height_offset_m + raised_m,
            "agreement": ("tried_s", fit.agreement if fit else tried_s),
        },
        {"flight": flight.name, "tried_s": tried_s},
    )


def _settled(fit: ClockFit | None, campaign: Campaign, flight: Flight, samples: xr.Dataset) -> ClockFit | None:
    """The fit, with an ambiguity settled by the recording's ends if they can."""
    if not (fit and fit.outcome == "ambiguous"):
        return fit
    times_s = samples["time_s"].values
    with silenced():  # the log's warnings were given when the samples were read
        return settled_by_span(fit, (times_s.min(), times_s.max()), logged_span(times_s, campaign, flight))


def _warn_of_clock(where: str, fit: ClockFit, flight: Flight) -> None:
    """Advice needs an offset that was found. Short of that, warn only if the stated clock is clearly not right."""
    noticeable_s = max(_NOTICEABLE_S, 4 * fit.uncertainty_s)
    if fit.outcome != "out of reach" and min(map(abs, (fit.offset_s, *fit.rivals_s))) <= noticeable_s:
        return
    if fit.outcome != "found":
        cause = _why_no_offset(fit, flight)
        warn(
            "clock_offset",
            f"{where}: the receiver's clock seems off, but uavlab cannot tell by how much: {cause}",
            "poor",
        )
        return
    hint = " That is GPS time against UTC." if 16.5 < abs(fit.offset_s) < 18.5 else ""
    warn(
        "clock_offset",
        f"{where}: the receiver's clock is {abs(fit.offset_s):.3f} +- {fit.uncertainty_s:.3f} s "
        f"{'behind' if fit.offset_s > 0 else 'ahead of'} the log's.{hint} Set clock_offset_s = "
        f"{flight.clock_offset_s + fit.offset_s:.3f}",
        "poor",
    )


def _why_no_offset(fit: ClockFit | None, flight: Flight) -> str:
    if fit is None:
        return "the flight has neither passes side by side nor a reference to go by"
    if fit.outcome == "chance":
        return f"no offset within {fit.tried_s[-1]:g} s fits better than chance"
    if fit.outcome == "out of reach":
        return f"the best offset lies beyond the {fit.tried_s[-1]:g} s that were searched, which --reach-s widens"
    offsets = ", ".join(f"{flight.clock_offset_s + each:.2f}" for each in sorted([fit.offset_s, *fit.rivals_s]))
    return f"the offset is ambiguous, since {offsets} s fit equally well"


def _height_from_focus(
    where: str, traces: Traces, offset_s: float, sign: int, campaign: Campaign, flight: Flight
) -> float:
    """What to add to the heights, if one sharp focus clearly beats the stated height and every other. Else zero."""
    raises_m = traces.possible_raises_m()
    focus, as_stated = np.split(traces.focus(offset_s, sign, np.r_[raises_m, 0.0]), [-1])
    if not len(peaks := scipy.signal.find_peaks(focus)[0]):
        return 0.0
    best = peaks[focus[peaks].argmax()]
    # Flat wavefronts, as of a directive antenna, focus ever better towards the end of the search.
    next_best = focus[[0, *peaks[peaks != best], -1]].max()
    raised_m, enclosure = float(raises_m[best]), campaign.antenna.enclosure
    slack_m = max(2.0, 2 * SPEED_OF_LIGHT / campaign.frequency_of(flight), enclosure.bounds()[1][2] if enclosure else 0)
    slack_m += float(np.linalg.norm(traces.leeway_m[:2]))  # a source that is off centre also shifts the focus
    if focus[best] < max(0.6, as_stated[0] + CLEARLY_SHARPER, next_best + 0.02) or abs(raised_m) < slack_m:
        return 0.0
    _suspect(
        where,
        f"the wavefronts put the drone about {abs(raised_m):.0f} m "
        f"{'higher' if raised_m > 0 else 'lower'} than the log does",
        flight,
        raised_m,
    )
    return raised_m


def _height_at_takeoff(where: str, samples: xr.Dataset, campaign: Campaign, flight: Flight) -> float:
    """A flight that lies below the ground, or rests far above it before it climbs, has the wrong datum."""
    heights, times_s = samples["position_m"].values[:, 2], samples["time_s"].values
    climbing = np.flatnonzero((samples["flags"].values[:, 0] & np.uint16(Flag.TAKEOFF) > 0) & np.isfinite(heights))
    resting = climbing[times_s[climbing] < times_s[climbing[:1]] + 3] if len(climbing) else climbing
    if not campaign.has_ground:
        return 0.0
    if (
        1 < len(resting) < len(climbing)
        and np.ptp(heights[resting]) < 0.3
        and abs(heights[resting[0]]) > _OFF_THE_GROUND_M
    ):
        _suspect(where, f"the drone takes off from z = {heights[resting[0]]:.1f} m", flight, -heights[resting[0]])
        return -float(heights[resting[0]])
    if np.nanmedian(heights) < 0:
        evidence = f"the flight lies below the ground, at z = {np.nanmedian(heights):.1f} m, as if z pointed down"
        _suspect(where, evidence, flight, None)
    return 0.0


def _suspect(where: str, evidence: str, flight: Flight, raised_m: float | None) -> None:
    rough = "" if raised_m is None else f" (roughly {flight.height_offset_m + raised_m:.1f})"
    warn(
        "height_offset",
        f"{where}: the height datum is suspect: {evidence}. Heights above sea level and above the ellipsoid differ "
        f"by up to 100 m. Correct the site's height_m, or set height_datum or height_offset_m{rough}",
        "poor",
    )
