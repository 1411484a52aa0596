"""One fit of the clocks and the poses for all tones of a band."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..formats.frequencies import megahertz
from ..metadata import about, record
from ..reporting import Progress, UavlabError, withheld_findings
from ..samples.dataset import align_flights, names_in
from ..screening.mending import screened
from ..self_calibration.building import is_sparse, site_of
from ..self_calibration.calibration import Calibration, Reader, calibrate, calibrate_with_poses, with_later_clocks
from ..self_calibration.corrections import retimed
from ..self_calibration.pose_terms import Wander
from ..self_calibration.shared import KnownPoses
from ..sources.selection import require_outside
from .tones import Tone, Tones, named

Leads = Mapping[frozenset[str], list[Calibration]]
"""For each set of logs, by their flights' `track`, the tones to which the poses were fitted."""
_CLEAN_DB, _CLEARER_DB = -25.0, 3.0
"""The misfit under which a tone shows the errors well, and by how much another must beat one that does not."""
_LEADING, _JOINING = 0.7, (1.0, 0.85)
"""Against the highest frequency, that of the tone which finds the errors, and those of the others in their fit. High
tones show a position best, but may settle on a false error if they start far from the truth."""


def screening_reader(flights: Sequence[str]) -> Reader:
    return lambda campaign: screened(align_flights(campaign, campaign.select_flights(flights)), campaign)


def fit_poses(chosen: Tones, keep: Sequence[str], progress: Progress) -> Leads:
    """Find the errors at one tone, and then fit them to that one and two higher ones together."""
    by_tracks: dict[frozenset[str], list[Tone]] = {}
    for tone in (chosen.at(each, named(progress, each)) for each in chosen.frequencies_hz):
        by_tracks.setdefault(frozenset(_tracks(tone)), []).append(tone)
    with withheld_findings():  # each tone issues its own when it has its turn
        leads = {tracks: _best_fit(tones, keep) for tracks, tones in by_tracks.items() if len(tones) > 1}
        return {tracks: _improved(lead, by_tracks[tracks], keep, progress) for tracks, lead in leads.items() if lead}


def calibrate_tone(tone: Tone, samples: xr.Dataset, keep: Sequence[str], leads: Leads) -> Calibration:
    """With the poses of the `leads`. A tone that has none, or that they do not explain, is fitted alone."""
    found = leads.get(frozenset(_tracks(tone)), [])
    for each in found:
        if about(each.samples).frequency_hz == tone.frequency_hz and _flights(each) == tone.flights:
            return each
    if found and about(samples).has_phase and (known := _known(found[0], tone)):
        for each in calibrate_with_poses([_timed_as(found[0], tone, samples)], keep, tone.progress, known):
            return each
    read_again = screening_reader(tone.flights) if tone.given is None and about(samples).has_phase else None
    return calibrate(tone.campaign, screened(samples, tone.campaign), keep, tone.progress, read_again=read_again)


def _best_fit(tones: Sequence[Tone], keep: Sequence[str]) -> Calibration | None:
    """If the leading tone is not explained well, or is too low to show the log's wander, the highest is tried too."""
    leading = _nearest(tones, _LEADING * tones[0].frequency_hz)
    fits: list[tuple[bool, float, Calibration]] = []
    for tone in [leading, *(each for each in tones if each is not leading)]:
        if about(samples := tone.samples()).self_calibration or not about(samples).has_phase:
            break
        with suppress(UavlabError):  # the tone's own transform reports it, with its likely cause
            require_outside(samples, tone.campaign, keep)
            found = calibrate_tone(tone, samples, keep, {})
            if found.fitted and not found.fitted.doubtful_flights:
                has_wander, misfit_db = bool(found.fitted.of_kind(Wander)), found.fitted.estimate.residual_db[1]
                fits.append((not has_wander, misfit_db + _CLEARER_DB * len(fits), found))
                if len(fits) > 1 or (has_wander and misfit_db < _CLEAN_DB):
                    break
    return min(fits, key=lambda fit: fit[:2])[2] if fits else None


def _nearest(tones: Sequence[Tone], frequency_hz: float) -> Tone:
    return min(tones, key=lambda tone: abs(tone.frequency_hz - frequency_hz))


def _improved(lead: Calibration, tones: Sequence[Tone], keep: Sequence[str], progress: Progress) -> list[Calibration]:
    """A station is left as it is: its hundreds of channels fix the poses at one tone, and its model is large."""
    lead_hz = about(lead.samples).frequency_hz
    others = [tone for tone in tones if tone.frequency_hz != lead_hz and tone.flights == _flights(lead)]
    if not others or is_sparse(site_of(lead.samples, lead.campaign)) or not (known := _known(lead, others[0])):
        return [lead]
    together = [(lead.campaign, lead.samples)]
    for share in _JOINING[: len(others)]:
        tone = _nearest(others, share * tones[0].frequency_hz)
        others = [each for each in others if each is not tone]
        together.append(_timed_as(lead, tone, tone.samples()))
    found = calibrate_with_poses(together, keep, progress, known)
    return found if len(found) > 1 else [lead]


def _tracks(tone: Tone) -> list[str]:
    return [flight.track for flight in tone.campaign.select_flights(tone.flights)]


def _flights(calibration: Calibration) -> list[str]:
    return names_in(calibration.samples["flight"].values)


def _known(lead: Calibration, tone: Tone) -> KnownPoses | None:
    """None unless each of the tone's flights has the logs of just one of the lead's."""
    assert lead.fitted
    names, theirs = dict(zip(_tracks(tone), tone.flights, strict=True)), lead.campaign.select_flights(_flights(lead))
    if not len(names) == len(theirs) == len(tone.flights):
        return None
    return KnownPoses(lead.fitted, {flight.name: names[flight.track] for flight in theirs})


def _timed_as(lead: Calibration, tone: Tone, samples: xr.Dataset) -> tuple[Campaign, xr.Dataset]:
    """A tone's campaign and screened samples, with the clocks where a search has put the lead's."""
    campaign, found_s = tone.campaign, {flight.name: flight.clock_offset_s for flight in lead.campaign.flights}
    delays_s = {
        each.name: found_s.get(each.name, each.clock_offset_s) - each.clock_offset_s for each in campaign.flights
    }
    if any(delays_s.values()):
        campaign = with_later_clocks(campaign, delays_s)
        if tone.given is None:
            with withheld_findings():
                samples = replace(tone, campaign=campaign).samples()
        else:
            samples = retimed(samples, campaign, np.array([delays_s[each] for each in samples["flight"].values]))
    step = f"took the poses from {megahertz(about(lead.samples).frequencies_hz)}"
    is_steady = tone.flights == _flights(lead) and not about(lead.samples).has_finding("clock_step", "clock_drift")
    samples = screened(samples, campaign, has_steady_clocks=is_steady)
    return campaign, record(samples, step, checksums=about(lead.samples).checksums)
