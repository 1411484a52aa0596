"""Many transforms on a dask cluster, each kept as soon as it is finished."""

import json
import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..catalog import CampaignLike, load_campaign
from ..formats.directions import read_directions
from ..formats.files import checksum
from ..formats.netcdf import read_attributes
from ..memory import available_bytes
from ..metadata import Metadata
from ..methods.registry import require_method
from ..options.declaration import changed, checked, shows_options
from ..options.transform import TransformOptions
from ..reporting import Progress, UavlabError, UavlabWarning, no_progress, warn
from ..version import __version__
from .results import save
from .transform import transform

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class _Part:
    """One transform. Its paths are absolute, since a worker may run anywhere on a shared file system."""

    title: str
    campaign: Path
    flights: tuple[str, ...]
    frequency_hz: float
    options: dict[str, Any]
    target: Path

    @property
    def request(self) -> str:
        return json.dumps([__version__, self.flights, self.options], sort_keys=True)

    def is_done(self) -> bool:
        """Whether the target was made with these settings, from inputs that have not changed since."""
        try:
            stored = Metadata(read_attributes(self.target))
            return stored.batch_request == self.request and all(
                checksum(self.campaign.parent / name) == digest for name, digest in stored.checksums.items()
            )
        except UavlabError:
            return False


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
    not stop the others.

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
        or "failed", with the `error`.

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
        from distributed import KilledWorker, as_completed

        with _client(scheduler, workers, len(waiting)) as client:
            futures = {client.submit(_run, part, pure=False): part for part in waiting}
            progress("Transforming", 0.0)
            for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
                part = futures[future]
                try:
                    outcomes[part.target], messages = ("done", ""), future.result()
                except Exception as error:
                    died = "its worker died again and again, perhaps for lack of memory"
                    cause = died if isinstance(error, KilledWorker) else str(error)
                    outcomes[part.target], messages = ("failed", cause), [f"failed: {cause}"]
                for message in messages:
                    warn(f"{part.target.name}: {message}")
                progress("Transforming", done / len(waiting))
    rows = [
        (part.title, part.frequency_hz, ",".join(part.flights), part.target, *outcomes[part.target]) for part in parts
    ]
    return pd.DataFrame(rows, columns=["campaign", "frequency_hz", "flights", "file", "status", "error"])


def _as_plain_values(options: TransformOptions, directions: Any, step_deg: float | None) -> dict[str, Any]:
    """The options as plain values, refused here and not once for each part."""
    options = checked(TransformOptions, options)
    require_method(options["method"])
    if isinstance(directions, str | os.PathLike):
        directions = read_directions(Path(directions))
    own = {
        "step_deg": step_deg and float(step_deg),
        "directions": None if directions is None else np.asarray(directions, float).tolist(),
    }
    return own | changed(TransformOptions, options)


def _parts(
    campaigns: Sequence[CampaignLike], folder: Path, each_flight: bool, options: dict[str, Any], progress: Progress
) -> list[_Part]:
    parts: dict[str, _Part] = {}
    for campaign in (load_campaign(each, progress=progress) for each in campaigns):
        groups = [[flight] for flight in campaign.select_flights()] if each_flight else campaign.flights_by_frequency()
        for flights in groups:
            frequency_hz, names = campaign.frequency_of(flights[0]), tuple(flight.name for flight in flights)
            label = names[0] if each_flight else f"{frequency_hz / 1e6:.9g}MHz"
            name = re.sub(r"[^\w.-]", "_", f"{campaign.title}_{label}.nc")
            if (other := parts.get(name.casefold())) is not None:
                raise campaign.error(
                    f"its result {name} would replace that of {other.campaign}. Give each a name of its own"
                )
            parts[name.casefold()] = _Part(
                campaign.title, campaign.path.resolve(), names, frequency_hz, options, folder / name
            )
    return list(parts.values())


def _run(part: _Part) -> list[str]:
    """On a worker. It saves the result itself, so that losing the caller loses nothing."""
    if not part.is_done():  # dask runs a finished task again if its worker dies before reporting
        with warnings.catch_warnings(action="ignore", category=UavlabWarning):
            result = transform(part.campaign, flights=part.flights, **part.options)
        save(result.assign_attrs(request=part.request), part.target)
    return Metadata(read_attributes(part.target)).warnings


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
