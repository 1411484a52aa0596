"""Many transforms on a dask cluster, each kept as soon as it is finished."""

import logging
import os
import re
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..band import stack
from ..catalog import CampaignLike, load_campaign
from ..formats.name_lists import join_names
from ..formats.netcdf import read_attributes
from ..memory import announce, available_bytes, require_memory
from ..metadata import Metadata
from ..methods.registry import require_method
from ..options.declaration import changed, checked, shows_options
from ..options.transform import TransformOptions
from ..patterns.far_field import far_field
from ..reporting import Progress, UavlabError, issue, no_progress, short_path, warn
from ..samples.flags import parse_kept
from .batch_part import Part, forecast_parts, run_part, share
from .results import load, save
from .transform import angles_of

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_POLL_S = 0.1
_FORECAST_CAMPAIGNS = 3
"""So many are read to tell how long all will take."""


@shows_options
def batch(
    campaigns: CampaignLike | Sequence[CampaignLike],
    folder: str | os.PathLike[str],
    *,
    each_flight: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    directions: str | os.PathLike[str] | ArrayLike | None = None,
    step_deg: float | None = None,
    progress: Progress = no_progress,
    **options: Unpack[TransformOptions],
) -> pd.DataFrame:
    """Transform every frequency of every campaign, or with `each_flight` every flight, into a folder of `.nc` files.

    A result that is up to date is kept, so a second call resumes an interrupted one. A part that fails does
    not stop the others. Tones share their reading and the fit of their poses, as in `transform`, and all of a
    campaign's are also saved as one result in `by_frequency`.

    Parameters
    ----------
    campaigns
        One or several, each a campaign file, its folder, a catalog name or a loaded campaign.
    folder
        Where the results go.
    each_flight
        Transform each flight alone, and not all flights of a frequency together.
    scheduler
        The address of a dask.distributed scheduler, whose workers have uavlab and see the same files. The
        default is a cluster on this machine; a script that starts one needs `if __name__ == "__main__":`.
    workers
        How many processes that cluster has. They share the cores and the memory. The default is one for two cores.
    directions, step_deg
        As for `transform`.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    pandas.DataFrame
        For each part its `campaign`, `frequency_hz`, `flights`, `file` and `status`, which is "done", "kept"
        or "failed", with the `error`. `merged` is the file of its campaign by frequency, or None.

    Examples
    --------
    >>> parts = uavlab.batch("array4-faults", "results", step_deg=30, self_calibration=False)
    >>> list(parts["status"])
    ['done']
    """
    if workers is not None and (workers < 1 or scheduler):
        raise UavlabError("bad setting: workers is a positive number, and applies to the local cluster alone")
    listed = campaigns if isinstance(campaigns, Sequence) and not isinstance(campaigns, str) else [campaigns]
    arguments = _as_plain_values(options, directions, step_deg)
    parts = _parts(listed, Path(folder).resolve(), each_flight, arguments, progress)
    outcomes = {part.target: ("kept", "") for part in parts if part.is_done()}
    if waiting := [part for part in parts if part.target not in outcomes]:
        with _client(scheduler, workers, len(waiting)) as client:
            _announce(client, waiting)
            outcomes |= _run_all(client, waiting, progress)
    merged: dict[Path, Path | None] = {}
    for own in [] if each_flight else _by_campaign(parts):
        merged[own[0].campaign] = _merge(own, [outcomes[part.target][0] for part in own], progress)
    rows = [
        (each.title, each.frequency_hz, join_names(each.flights), each.target, *outcomes[each.target]) for each in parts
    ]
    table = pd.DataFrame(rows, columns=["campaign", "frequency_hz", "flights", "file", "status", "error"])
    return table.assign(merged=[merged.get(part.campaign) for part in parts])


def _as_plain_values(options: TransformOptions, directions: Any, step_deg: float | None) -> dict[str, Any]:
    """The options as plain values, refused here and not once for each part."""
    options = checked(TransformOptions, options)
    require_method(options["method"])
    parse_kept(options["keep"])
    angles = angles_of(directions)
    own = {
        "step_deg": step_deg and float(step_deg),
        "directions": None if angles is None else angles.tolist(),
    }
    return own | changed(TransformOptions, options)


def _parts(
    campaigns: Sequence[CampaignLike], folder: Path, each_flight: bool, options: dict[str, Any], progress: Progress
) -> list[Part]:
    parts: dict[str, Part] = {}
    for campaign in (load_campaign(each, progress=progress) for each in campaigns):
        groups = list(zip(campaign.frequencies_hz(), campaign.flights_by_frequency(), strict=True))
        if each_flight:
            groups = [(each, [flight]) for flight in campaign.flights for each in campaign.tones_of(flight)]
        by_tracks = defaultdict(list)
        for frequency_hz, flights in groups:
            names, label = tuple(flight.name for flight in flights), f"{frequency_hz / 1e6:.9g}MHz"
            if each_flight:
                label = f"{names[0]}_{label}" if campaign.has_list(flights[0]) else names[0]
            name = re.sub(r"[^\w.-]", "_", f"{campaign.title}_{label}.nc")
            if (other := parts.get(name.casefold())) is not None:
                raise campaign.error(
                    f"its result {name} would replace that of {other.campaign}. Give each a name of its own"
                )
            part = Part(campaign.title, campaign.path.resolve(), names, frequency_hz, options, folder / name)
            parts[name.casefold()] = part
            by_tracks[frozenset(flight.track for flight in flights)].append(part)
        for alike in (each for each in by_tracks.values() if len(each) > 1):
            sharing = tuple(dict.fromkeys(name for part in alike for name in part.flights))
            parts |= {part.target.name.casefold(): replace(part, sharing=sharing) for part in alike}
    return list(parts.values())


def _by_campaign(parts: list[Part]) -> list[list[Part]]:
    groups = defaultdict(list)
    for part in parts:
        groups[part.campaign].append(part)
    return list(groups.values())


def _announce(client: Any, parts: list[Part]) -> None:
    """Say how long the parts will take, from what the workers make of a few campaigns."""
    campaigns = _by_campaign(parts)
    chosen = campaigns[:: -(-len(campaigns) // _FORECAST_CAMPAIGNS)]
    futures = [client.submit(forecast_parts, own, pure=False) for own in chosen]
    if forecasts := [each for future in futures if not future.exception() for each in future.result()]:
        seconds, memory_bytes = np.transpose(forecasts)
        at_once = max(1, min(sum(client.nthreads().values()), len(parts)))
        total_s = max(seconds.mean() * len(parts) / at_once, seconds.max())
        announce(f"The batch of {len(parts)} part(s), {at_once} at a time,", total_s, at_once * memory_bytes.max())


def _run_all(client: Any, parts: list[Part], progress: Progress) -> dict[Path, tuple[str, str]]:
    """Each part's status and error, by its target. If the work that parts share fails, each is tried alone."""
    topic, doing = f"uavlab-{uuid.uuid4()}", {}
    client.subscribe_topic(topic, lambda event: doing.update(event[1]))
    groups: dict[tuple[Path, tuple[str, ...]], list[Part]] = defaultdict(list)
    running, outcomes = {}, {}
    for part in parts:
        if part.sharing:
            groups[part.campaign, part.sharing].append(part)
        else:
            running[client.submit(run_part, part, topic, pure=False)] = part
    sharing = {client.submit(share, group[-1], topic, pure=False): group for group in groups.values()}
    progress("Transforming", 0.0)
    while running or sharing:
        time.sleep(_POLL_S)
        for future in [each for each in sharing if each.done()]:
            shared = None if future.cancelled() or future.exception() else future
            running |= {client.submit(run_part, part, topic, shared, pure=False): part for part in sharing.pop(future)}
        for future in [each for each in running if each.done()]:
            part = running.pop(future)
            error = UavlabError("the cluster cancelled it") if future.cancelled() else future.exception()
            outcomes[part.target] = _outcome(part, error)
            progress("Transforming", len(outcomes) / len(parts))
        started = [*running.values(), *(group[-1] for group in sharing.values())]
        if busy := next((part.target.stem for part in started if part.target.stem in doing), None):
            progress(f"{busy}: {doing[busy]}", len(outcomes) / len(parts))
    client.unsubscribe_topic(topic)
    return outcomes


def _outcome(part: Part, error: BaseException | None) -> tuple[str, str]:
    """A part's status and error. Its warnings are issued here."""
    from distributed import KilledWorker

    if error is None:
        try:
            findings = Metadata(read_attributes(part.target)).findings
        except UavlabError as unreadable:
            return _outcome(part, unreadable)
        for finding in findings:
            issue(finding.of(part.target.name))
        return "done", ""
    died = "its worker died again and again, perhaps for lack of memory"
    cause = died if isinstance(error, KilledWorker) else str(error)
    warn("job_failed", f"{part.target.name}: failed: {cause}", "poor")
    return "failed", cause


def _merge(parts: list[Part], statuses: list[str], progress: Progress) -> Path | None:
    """Save one campaign's parts by frequency, if it has several and none failed. No stale file is left."""
    target = parts[0].target.parent / "by_frequency" / f"{parts[0].target.stem.rpartition('_')[0]}.nc"
    if len(parts) < 2:
        return None
    request = "\n".join(part.request for part in parts)
    if set(statuses) == {"kept"} and _is_merged(target, parts, request):
        return target
    target.unlink(missing_ok=True)
    if "failed" in statuses:
        return None
    progress("Merging the frequencies", 1.0)
    try:
        return save(_as_band(parts).assign_attrs(request=request), target)
    except UavlabError as error:
        warn("job_failed", f"{short_path(target)}: the frequencies are not merged: {error}")
        return None


def _as_band(parts: list[Part]) -> xr.Dataset:
    """Their stored results as one. Every pattern gets the directions of the last, which are the finest."""
    need = 3.0 * len(parts) * parts[-1].target.stat().st_size
    require_memory(need, f"Merging {len(parts)} frequencies", "Ask for fewer directions.", announce=False)
    results = {part.frequency_hz: load(part.target) for part in parts}
    angles = [results[parts[-1].frequency_hz][name] for name in ("theta_deg", "phi_deg")]
    for frequency_hz, result in results.items():
        if not all(np.array_equal(result[each.name], each) for each in angles):
            pattern = far_field(result, *angles)
            results[frequency_hz] = result.drop_dims(["theta_deg", "phi_deg"]).assign(pattern.data_vars)
    return stack(results).assign_coords(file=("frequency_hz", [part.target.name for part in parts]))


def _is_merged(target: Path, parts: list[Part], request: str) -> bool:
    try:
        is_as_asked = Metadata(read_attributes(target)).batch_request == request
    except UavlabError:
        return False
    return is_as_asked and all(part.target.stat().st_mtime <= target.stat().st_mtime for part in parts)


@contextmanager
def _client(scheduler: str | None, workers: int | None, parts: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            workers = min(workers or max(1, cores // 2), parts)
            shares = dict.fromkeys(_THREAD_LIMITS, str(max(1, cores // workers)))
            shares["UAVLAB_MEMORY_GB"] = f"{available_bytes() / workers / 1e9:.3f}"
            # dask writes these into this process's environment for its workers to inherit, so it is restored after.
            stack.callback(_restore_environment, dict(os.environ))
            settings = {"distributed.nanny.pre-spawn-environ": shares, "distributed.scheduler.worker-ttl": None}
            stack.enter_context(dask.config.set(settings))
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=None,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(scheduler or cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise UavlabError(f"{scheduler}: no dask scheduler answers there ({error})") from None
        yield client


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)
