"""What the transform viewer can set beside its result, each made only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import xarray as xr

import uavlab
from uavlab.band import is_band, tone, tones
from uavlab.formats.name_lists import join_names
from uavlab.jobs.validation import flown_patterns
from uavlab.metadata import about, with_findings
from uavlab.methods.registry import METHODS
from uavlab.options.declaration import changed, declared
from uavlab.options.transform import CommonOptions, TransformOptions
from uavlab.patterns.yardsticks import simulated_patterns
from uavlab.reporting import Finding, Progress

from .library import PATTERN, SOLVERS, Entry, Library, computed, state_of
from .results import remembered
from .view import Origin, call

SIMULATION, FLOWN, TRUTH, PREVIOUS = "simulation", "far-field flights", "simulator's truth", "previous run"
_CHOICES = "flights", "frequency_hz"
"""The keywords of `transform` that choose its samples."""


@dataclass(frozen=True)
class Other:
    """How to `make` a pattern, and the Python for that. `make` is given the ports that are needed of the result."""

    make: Callable[[xr.Dataset, Progress], xr.Dataset]
    code: str


def megahertz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e6:g} MHz"


def settings_of(result: xr.Dataset) -> dict[str, Any]:
    """The keywords of `transform` that made a result."""
    parts = [about(each) for each in tones(result)]
    flights = join_names(dict.fromkeys(name for each in parts for name in each.flights))
    return changed(TransformOptions, parts[-1].settings) | {"method": parts[-1].method, "flights": flights}


def same_frequency(result: xr.Dataset, origin: Origin, library: Library) -> dict[str, Other]:
    """By label: the simulation, far-field flights, other methods, each flight alone, and the files that are served."""
    others, made = {}, about(result)
    if campaign := origin.campaign:
        if campaign.antenna.simulated:
            code = f"{call('validate', 'campaign', 'result')}.patterns['simulated']"
            others[SIMULATION] = Other(lambda ports, _progress: _simulation(campaign, ports), code)
        flown = [flight for flight in campaign.flights if made.frequency_hz in campaign.tones_of(flight)]
        if len(flown) > len(made.flights) or (len(flown) > 1 and campaign.antenna.simulated):
            code = f"{call('validate', 'campaign', 'result')}.patterns['flown']"
            others[FLOWN] = Other(lambda _ports, progress: _flown(campaign, result, progress), code)
        if campaign.is_simulated and (truth := campaign.path.with_name("truth.csv")).is_file():
            code = call("load", "campaign.path.with_name('truth.csv')")
            others[TRUTH] = Other(lambda _ports, _progress: tone(uavlab.load(truth), made.frequency_hz), code)
        own = settings_of(result) | {"uncertainty": False}
        own |= {"frequency_hz": made.frequency_hz} if any(map(campaign.has_list, flown)) else {}
        common = {name: each for name, each in own.items() if name in (*declared(CommonOptions), *_CHOICES)}
        for name, method in METHODS.items():
            if name != made.method and (made.attrs.get("phase") != "none" or not method.needs_phase):
                others[f"method {name}"] = _transformed(campaign, common | {"method": name})
        for flight in made.flights if len(made.flights) > 1 else ():
            others[f"{flight} alone"] = _transformed(campaign, own | {"flights": flight})
    for entry in library.entries.values():
        is_alike = made.frequency_hz in (entry.about.frequencies_hz or made.frequencies_hz)
        if entry.kind in (PATTERN, SOLVERS, "patterns") and entry is not origin.file and is_alike:
            others[entry.name] = _stored(library, entry, made.frequency_hz)
    return others


def other_frequencies(whole: xr.Dataset, origin: Origin, library: Library) -> dict[float, Other]:
    """A band's tones. For any other result the campaign's other tones, or the results that are saved beside it."""
    if is_band(whole):
        return {each: _tone_of(whole, each) for each in about(whole).frequencies_hz}
    result, others, campaign = whole, {}, origin.campaign
    for frequency_hz in campaign.frequencies_hz() if campaign else ():
        assert campaign is not None
        flights = [each for each in campaign.flights if frequency_hz in campaign.tones_of(each)]
        settings = settings_of(result) | {"flights": join_names(flight.name for flight in flights)}
        settings |= {"frequency_hz": frequency_hz} if any(map(campaign.has_list, flights)) else {}
        others[frequency_hz] = _transformed(campaign, settings)
    folder = origin.file.path.parent if origin.file and origin.file.path else None
    for entry in library.entries.values():
        is_beside = entry.path and entry.path.parent == folder and entry.about.campaign == about(result).campaign
        if is_beside and entry.kind == "patterns" and not {"steer_theta_deg", "tones"} & entry.about.attrs.keys():
            others[entry.about.frequency_hz] = _stored(library, entry, None)
    return dict(sorted(others.items()))


def _tone_of(band: xr.Dataset, frequency_hz: float) -> Other:
    return Other(lambda _ports, _progress: tone(band, frequency_hz), f"band.sel(frequency_hz={frequency_hz!r})")


def transform(campaign: uavlab.Campaign, progress: Progress, settings: dict[str, Any]) -> xr.Dataset:
    """A transform, of which equal settings share one result however they are spelled."""
    options = changed(TransformOptions, {name: each for name, each in settings.items() if name not in _CHOICES})
    choices = {name: each for name, each in settings.items() if name in _CHOICES}
    return computed(uavlab.transform, campaign, progress, **choices, **options)


def _transformed(campaign: uavlab.Campaign, settings: dict[str, Any]) -> Other:
    code = call("transform", "campaign", **settings)
    return Other(lambda _ports, progress: transform(campaign, progress, settings), code)


def _stored(library: Library, entry: Entry, frequency_hz: float | None) -> Other:
    path = repr(str(entry.path))
    code = call("read_pattern", path, frequency_hz=frequency_hz) if entry.kind == SOLVERS else call("load", path)
    return Other(lambda _ports, progress: tone(library.dataset(entry, progress, frequency_hz), frequency_hz), code)


def _flown(campaign: uavlab.Campaign, result: xr.Dataset, progress: Progress) -> xr.Dataset:
    def read() -> xr.Dataset:
        notes: list[str] = []
        if (patterns := flown_patterns(campaign, result, notes)) is None:
            raise campaign.error("no flight at this frequency lies in the far field")
        return with_findings(patterns, [Finding("comparison", "caution", note) for note in notes])

    return remembered((FLOWN, state_of(campaign), *about(result).flights), read, progress)


def _simulation(campaign: uavlab.Campaign, result: xr.Dataset) -> xr.Dataset:
    patterns = simulated_patterns(campaign, result)
    assert patterns is not None
    return patterns
