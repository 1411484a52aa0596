"""One transform of a batch, and what a worker does with it."""

import json
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.files import checksum
from ..formats.netcdf import read_attributes
from ..metadata import Metadata
from ..options.declaration import checked, declared
from ..options.transform import TransformOptions
from ..reporting import Progress, UavlabError, UavlabWarning, silenced, withheld_findings
from ..version import __version__
from .forecast import transform_cost
from .results import save
from .shared_poses import Leads
from .tones import Tones
from .transform import shared_fit, transform_tone

_REPORT_EVERY_S = 0.5


@dataclass(frozen=True)
class Part:
    """One transform. Its paths are absolute, since a worker may run anywhere on a shared file system.

    It shares the reading and the fit of the poses with the other tones of the flights `sharing`, if it has any.
    """

    title: str
    campaign: Path
    flights: tuple[str, ...]
    frequency_hz: float
    options: dict[str, Any]
    target: Path
    sharing: tuple[str, ...] = ()

    @property
    def request(self) -> str:
        followed = [self.sharing] if self.sharing else []
        return json.dumps([__version__, self.flights, self.options, *followed], sort_keys=True)

    @property
    def transform_options(self) -> TransformOptions:
        """With their defaults, and without the directions."""
        own: Any = {name: value for name, value in self.options.items() if name in declared(TransformOptions)}
        return checked(TransformOptions, own)

    def is_done(self) -> bool:
        """Whether the target was made with these settings, from inputs that have not changed since."""
        try:
            stored = Metadata(read_attributes(self.target))
            return stored.batch_request == self.request and all(
                checksum(self.campaign.parent / name) == digest for name, digest in stored.checksums.items()
            )
        except UavlabError:
            return False


Shared = tuple[Tones, Leads]
"""The tones of some flights, with all that has been read for them, and their fit of the poses."""


def share(part: Part, topic: str) -> Shared:
    """The work that a part has in common with the other tones of its flights."""
    chosen = Tones.of(part.campaign, part.sharing)
    with withheld_findings():  # each part issues its own
        leads = shared_fit(chosen, part.transform_options, _publisher(topic, part.target.stem))
        if not leads:
            chosen.at(chosen.frequencies_hz[0]).samples()
    return chosen, leads


def run_part(part: Part, topic: str, shared: Shared | None = None) -> None:
    """Transform and save, so that losing the caller loses nothing. Progress is published under `topic`."""
    if part.is_done():  # it comes here again if its worker dies before reporting
        return
    chosen, leads = shared or (Tones.of(part.campaign, part.flights, part.frequency_hz), {})
    tone = replace(chosen.at(part.frequency_hz, _publisher(topic, part.target.stem)), flights=list(part.flights))
    angles = None if part.options["directions"] is None else np.array(part.options["directions"])
    with warnings.catch_warnings(action="ignore", category=UavlabWarning):
        result = transform_tone(tone, part.transform_options, leads, angles, part.options["step_deg"])
    save(result.assign_attrs(request=part.request), part.target)


def forecast_parts(parts: list[Part]) -> list[tuple[float, float]]:
    """The seconds and the bytes that each part of one campaign takes here, if all were flown as the last."""
    start = time.perf_counter()
    try:
        with silenced():
            last = Tones.of(parts[-1].campaign, parts[-1].flights, parts[-1].frequency_hz).at(parts[-1].frequency_hz)
            samples, campaign = last.samples(), last.campaign
    except UavlabError:  # the part itself will report it
        return []
    reading_s, forecasts = time.perf_counter() - start, []
    for part in parts:
        tuned, directions = samples.assign_attrs(frequency_hz=part.frequency_hz), part.options.get("directions")
        count = None if directions is None else len(directions)
        cost = transform_cost(campaign, tuned, part.transform_options, count, part.options.get("step_deg"))
        if cost is None:
            return []
        forecasts.append((reading_s + cost.seconds(), cost.peak_bytes()))
    return forecasts


def _publisher(topic: str, name: str) -> Progress:
    from distributed import get_worker

    worker, last_stage, last_s = get_worker(), "", 0.0

    def publish(stage: str, fraction: float) -> None:
        nonlocal last_stage, last_s
        if stage != last_stage or time.monotonic() - last_s > _REPORT_EVERY_S:
            last_stage, last_s = stage, time.monotonic()
            worker.log_event(topic, {name: f"{stage}, {fraction:.0%}"})

    return publish
