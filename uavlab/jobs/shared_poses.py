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
from ..self_calibration.shared import KnownPoses
from ..sources.selection import require_outside
from .tones import Tone, Tones, named

Leads = Mapping[frozenset[str], list[Calibration]]
"""For each set of logs, by their flights' `track`, the tones to which the poses were fitted."""
_CLEAN_DB = -25.0
"""With a misfit under this, a tone shows the poses so well that no lower one is tried."""
_COMPANIONS = 0.85, 0.7
"""Against the leading tone's frequency, those of the others in the fit. Lower ones would add little to it, and nearer
ones would have the same errors of the model."""


def screening_reader(flights: Sequence[str]) -> Reader:
    return lambda campaign: screened(align_flights(campaign, campaign.select_flights(flights)), campaign)


def fit_poses(chosen: Tones, keep: Sequence[str], progress: Progress) -> Leads:
    """Find the errors at the tone that shows them best, and then fit them to that one and two more together."""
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
    """A tone's misfit over its frequency tells how well it shows a position. They are tried while that improves."""
    best, least_db = None, np.inf
    for tone in tones:
        if about(samples := tone.samples()).self_calibration or not about(samples).has_phase:
            break
        with suppress(UavlabError):  # the tone's own transform reports it, with its likely cause
            require_outside(samples, tone.campaign, keep)
            found = calibrate_tone(tone, samples, keep, {})
            if found.fitted and not found.fitted.doubtful_flights:
                misfit_db = found.fitted.estimate.residual_db[1]
                if (error_db := misfit_db - 20 * np.log10(tone.frequency_hz)) > least_db:
                    break
                best, least_db = found, error_db
                if misfit_db < _CLEAN_DB:
                    break
    return best


def _improved(lead: Calibration, tones: Sequence[Tone], keep: Sequence[str], progress: Progress) -> list[Calibration]:
    """A station is left as it is: its hundreds of channels fix the poses at one tone, and its model is large."""
    lead_hz = about(lead.samples).frequency_hz
    others = [tone for tone in tones if tone.frequency_hz != lead_hz and tone.flights == _flights(lead)]
    if not others or is_sparse(site_of(lead.samples, lead.campaign)) or not (known := _known(lead, others[0])):
        return [lead]
    together = [(lead.campaign, lead.samples)]
    for share in _COMPANIONS[: len(others)]:
        others.sort(key=lambda tone: -abs(tone.frequency_hz - share * lead_hz))
        together.append(_timed_as(lead, tone := others.pop(), tone.samples()))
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
    return campaign, record(screened(samples, campaign), step, checksums=about(lead.samples).checksums)
