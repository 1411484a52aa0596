"""One transform of a batch, and what a worker does with it."""

import json
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..catalog import load_campaign
from ..formats.files import checksum
from ..formats.netcdf import read_attributes
from ..metadata import Metadata, record
from ..methods.registry import METHODS
from ..options.declaration import checked, declared
from ..options.transform import TransformOptions
from ..reporting import Progress, UavlabError, UavlabWarning, silenced
from ..samples.shared_logs import Logs, sharing_logs
from ..version import __version__
from .forecast import transform_cost
from .results import save
from .samples import read_samples
from .self_calibration import PoseErrors, sharing_pose_errors
from .transform import prepared_samples, transform

_REPORT_EVERY_S = 0.5


@dataclass(frozen=True)
class Part:
    """One transform. Its paths are absolute, since a worker may run anywhere on a shared file system.

    Its `leader` is another frequency of the same flights, whose logs and errors of pose it takes over.
    """

    title: str
    campaign: Path
    flights: tuple[str, ...]
    frequency_hz: float
    options: dict[str, Any]
    target: Path
    leader: "Part | None" = None

    @property
    def request(self) -> str:
        followed = [self.leader.flights] if self.leader else []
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


@dataclass
class Shared:
    """What a leader hands on, with the `checksums` of the files in which it found the errors."""

    logs: Logs = field(default_factory=dict)
    pose_errors: PoseErrors = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)


def run_part(part: Part, topic: str, given: Shared | None = None, *, leads: bool = False) -> Shared | None:
    """Transform and save, so that losing the caller loses nothing. Progress is published under `topic`."""
    # A finished part comes here again if its worker dies before reporting, or if only its followers are left.
    is_done = part.is_done()
    if is_done and not leads:
        return None
    given = given or Shared()
    shared, progress = Shared(dict(given.logs), dict(given.pose_errors)), _publisher(topic, part.target.stem)
    with (
        warnings.catch_warnings(action="ignore", category=UavlabWarning),
        sharing_logs(shared.logs),
        sharing_pose_errors(shared.pose_errors),
    ):
        if is_done:
            _find_what_is_shared(part, progress)
        else:
            result = transform(part.campaign, flights=part.flights, progress=progress, **part.options)
            if part.leader and given.pose_errors:
                step = f"was offered the errors of pose found at {part.leader.frequency_hz / 1e6:g} MHz"
                result = record(result, step, checksums=given.checksums)
            save(result.assign_attrs(request=part.request), part.target)
    shared.checksums = Metadata(read_attributes(part.target)).checksums
    return shared if leads else None


def _find_what_is_shared(part: Part, progress: Progress) -> None:
    """Go as far as the corrected samples, as the part's transform did."""
    campaign, options = load_campaign(part.campaign), part.transform_options
    method = METHODS[Metadata(read_attributes(part.target)).method]
    prepared_samples(campaign, read_samples(campaign, part.flights), method, options, progress, may_read_again=True)


def forecast_parts(parts: list[Part]) -> list[tuple[float, float]]:
    """The seconds and the bytes that each part of one campaign takes here, if all were flown as the last."""
    start = time.perf_counter()
    try:
        with silenced():
            samples = read_samples(campaign := load_campaign(parts[-1].campaign), parts[-1].flights)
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
