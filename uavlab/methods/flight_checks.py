"""The checks of a flight's clock, phase convention and heights, each on the flight's own samples."""

from collections.abc import Sequence

import numpy as np
import scipy  # its slow sub-package signal then loads only when a check runs
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..geometry.dipoles import SPEED_OF_LIGHT
from ..reporting import Finding, issue, silenced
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


def check_flights(campaign: Campaign, samples: xr.Dataset, known: Sequence[Finding] = ()) -> None:
    """Warn of what `uavlab.check` would find in the flights of `samples`, unless the `known` findings cover it."""
    for flight in campaign.flights:
        codes = {each.code for each in known if each.flight in ("", flight.name)}
        codes |= {"clock_offset"} if codes & {"clock_step", "clock_drift"} else set()
        if (rows := samples["flight"].values == flight.name).any():
            for finding in check_flight(campaign, flight, samples.isel(sample=rows), REACH_S)[1]:
                if finding.code not in codes:
                    issue(finding)


def check_flight(
    campaign: Campaign, flight: Flight, samples: xr.Dataset, reach_s: float
) -> tuple[xr.Dataset, list[Finding]]:
    """One flight's row of `uavlab.check`, and its findings."""
    traces, faults = Traces(samples, campaign), {}
    sign, sign_note, datum = 1, "", None
    fits: dict[int, ClockFit | None] = {1: None, -1: None}
    is_noise = bool(flight.pose) and traces.is_usable and traces.looks_like_noise()

    def fit_for(sign: int) -> ClockFit | None:
        return _settled(fit_clock(traces, reach_s, sign), campaign, flight, samples) if flight.pose else None

    if traces.is_usable:
        fits[1] = fit_for(1)
        is_found = fits[1] is not None and fits[1].outcome == "found"  # its offset then serves to judge both signs
        fits[-1] = fit_for(-1) if traces.has_phase and not is_found else fits[1]
        offsets = {each: fit.offset_s if fit else 0.0 for each, fit in fits.items()}
        if traces.has_phase:
            is_wrong, evidence = judge_sign(campaign, samples, offsets)
            if is_wrong:
                sign, fits[-1] = -1, fit_for(-1) if is_found else fits[-1]
                offsets[-1] = fits[-1].offset_s if fits[-1] else 0.0
                faults["phase_sign"] = (
                    f"the phase seems to have the wrong sign, as for exp(-jwt): {evidence}. "
                    f"Set conjugate = {str(not flight.conjugate).lower()}"
                )
            else:
                sign_note = evidence
            if campaign.has_ground:
                datum = _height_from_focus(traces, offsets[sign], sign, campaign, flight)
    evidence, raised_m = datum or _height_at_takeoff(samples, campaign) or ("", 0.0)
    if evidence:
        rough = f" (roughly {flight.height_offset_m + raised_m:.1f})" if raised_m else ""
        faults["height_offset"] = (
            f"the height datum is suspect: {evidence}. Heights above sea level and above the ellipsoid differ "
            f"by up to 100 m. Correct the site's height_m, or set height_datum or height_offset_m{rough}"
        )

    fit = fits[sign]
    found = fit if fit and fit.outcome == "found" else None
    if is_noise and (fit is None or fit.outcome == "chance"):
        faults["no_signal"] = "the recording looks like noise, with no signal: no sample resembles the one before it"
    if fit and (advice := _clock_advice(fit, flight)):
        faults["clock_offset"] = advice
    tried_s = fit.tried_s.round(3) if fit else np.zeros(0)
    row = xr.Dataset(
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
    # Self-calibration takes out an offset that is known, so it is the others that spoil a result.
    return row, [
        Finding(code, "caution" if code == "clock_offset" and found else "poor", f"{flight.name}: {text}", flight.name)
        for code, text in faults.items()
    ]


def _settled(fit: ClockFit | None, campaign: Campaign, flight: Flight, samples: xr.Dataset) -> ClockFit | None:
    """The fit, with an ambiguity settled by the recording's ends if they can."""
    if not (fit and fit.outcome == "ambiguous"):
        return fit
    times_s = samples["time_s"].values
    with silenced():  # the log's warnings were given when the samples were read
        return settled_by_span(fit, (times_s.min(), times_s.max()), logged_span(times_s, campaign, flight))


def _clock_advice(fit: ClockFit, flight: Flight) -> str:
    """Advice needs an offset that was found. Short of that, speak only if the stated clock is clearly not right."""
    noticeable_s = max(_NOTICEABLE_S, 4 * fit.uncertainty_s)
    if fit.outcome != "out of reach" and min(map(abs, (fit.offset_s, *fit.rivals_s))) <= noticeable_s:
        return ""
    if fit.outcome != "found":
        return f"the receiver's clock seems off, but uavlab cannot tell by how much: {_why_no_offset(fit, flight)}"
    hint = " That is GPS time against UTC." if 16.5 < abs(fit.offset_s) < 18.5 else ""
    return (
        f"the receiver's clock is {abs(fit.offset_s):.3f} +- {fit.uncertainty_s:.3f} s "
        f"{'behind' if fit.offset_s > 0 else 'ahead of'} the log's.{hint} Set clock_offset_s = "
        f"{flight.clock_offset_s + fit.offset_s:.3f}"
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
    traces: Traces, offset_s: float, sign: int, campaign: Campaign, flight: Flight
) -> tuple[str, float] | None:
    """The evidence and what to add to the heights, if one sharp focus clearly beats the stated height and any other."""
    raises_m = traces.possible_raises_m()
    focus, as_stated = np.split(traces.focus(offset_s, sign, np.r_[raises_m, 0.0]), [-1])
    if not len(peaks := scipy.signal.find_peaks(focus)[0]):
        return None
    best = peaks[focus[peaks].argmax()]
    # Flat wavefronts, as of a directive antenna, focus ever better towards the end of the search.
    next_best = focus[[0, *peaks[peaks != best], -1]].max()
    raised_m, enclosure = float(raises_m[best]), campaign.antenna.enclosure
    slack_m = max(2.0, 2 * SPEED_OF_LIGHT / campaign.frequency_of(flight), enclosure.bounds()[1][2] if enclosure else 0)
    slack_m += float(np.linalg.norm(traces.leeway_m[:2]))  # a source that is off centre also shifts the focus
    if focus[best] < max(0.6, as_stated[0] + CLEARLY_SHARPER, next_best + 0.02) or abs(raised_m) < slack_m:
        return None
    side = "higher" if raised_m > 0 else "lower"
    return f"the wavefronts put the drone about {abs(raised_m):.0f} m {side} than the log does", raised_m


def _height_at_takeoff(samples: xr.Dataset, campaign: Campaign) -> tuple[str, float] | None:
    """A flight that lies below the ground, or rests far above it before it climbs, has the wrong datum."""
    heights, times_s = samples["position_m"].values[:, 2], samples["time_s"].values
    climbing = np.flatnonzero((samples["flags"].values[:, 0] & np.uint16(Flag.TAKEOFF) > 0) & np.isfinite(heights))
    resting = climbing[times_s[climbing] < times_s[climbing[:1]] + 3] if len(climbing) else climbing
    if not campaign.has_ground:
        return None
    if (
        1 < len(resting) < len(climbing)
        and np.ptp(heights[resting]) < 0.3
        and abs(heights[resting[0]]) > _OFF_THE_GROUND_M
    ):
        return f"the drone takes off from z = {heights[resting[0]]:.1f} m", -float(heights[resting[0]])
    if np.nanmedian(heights) < 0:
        return f"the flight lies below the ground, at z = {np.nanmedian(heights):.1f} m, as if z pointed down", 0.0
    return None
