"""What the apps may open: the catalog, and the campaigns, results and patterns beneath the paths given."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

import uavlab
from uavlab.catalog import jobs_of, load_catalogued
from uavlab.formats.files import confined_to, read_head, require_allowed
from uavlab.formats.netcdf import read_attributes
from uavlab.formats.patterns.reading import PATTERN_FORMATS, pattern_format
from uavlab.metadata import Metadata
from uavlab.reporting import Progress, log, silenced

from .results import remembered

CAMPAIGN, PATTERN, SOLVERS, UNREADABLE = "campaign", "far field", "solver's pattern", "unreadable"
"""Kinds of entry. A saved result has the kind that it states."""
_MOST_FILES = 20_000
_PATTERN_SUFFIXES = {".csv", ".txt", ".out", *(suffix for each in PATTERN_FORMATS for suffix in each.suffixes)}


@dataclass(frozen=True)
class Entry:
    """Something to open. One of the catalog has no `path`. A campaign has its `jobs`, a result what it is `about`."""

    name: str
    kind: str
    description: str = ""
    path: Path | None = None
    jobs: tuple[str, ...] = ()
    about: Metadata = field(default_factory=lambda: Metadata({}))


class Library:
    """The `entries` by name. An app opens nothing but an entry, so a name from a visitor never becomes a path."""

    def __init__(self, paths: Iterable[str | os.PathLike[str]] = ()) -> None:
        self._roots = [root_of(path) for path in paths]
        with silenced():
            catalog = [Entry(each.name, CAMPAIGN, each.description, jobs=each.jobs) for each in uavlab.list_catalog()]
        self.entries: dict[str, Entry] = {}
        taken = {entry.name for entry in catalog}
        for root in self._roots:
            for path in _files_beneath(root):
                name = (path.parent if path.name == "campaign.toml" else path).relative_to(root.parent).as_posix()
                if entry := _described(path, tuple(self._roots), _stamp(path)):
                    while name in taken:
                        name = f"./{name}"
                    taken.add(name)
                    self.entries[name] = Entry(name, entry.kind, entry.description, path, entry.jobs, entry.about)
        self.entries |= {entry.name: entry for entry in catalog}

    def guard(self, entry: Entry) -> AbstractContextManager[None]:
        """While it holds, no reader leaves the paths given. The catalog's campaigns keep their files elsewhere."""
        return confined_to(self._roots) if entry.path else nullcontext()

    def campaign(self, entry: Entry, progress: Progress) -> uavlab.Campaign:
        with self.guard(entry):
            return uavlab.load_campaign(entry.path) if entry.path else load_catalogued(entry.name, progress=progress)

    def dataset(self, entry: Entry, progress: Progress, frequency_hz: float | None = None) -> xr.Dataset:
        """A saved result, or a solver's pattern at a frequency."""
        path = entry.path
        assert path is not None
        with self.guard(entry):
            if entry.kind == SOLVERS:
                return uavlab.read_pattern(path, frequency_hz)
            require_allowed(path)
            return remembered((path, _stamp(path)), lambda: uavlab.load(path), progress)

    def campaign_of(self, result: Metadata, progress: Progress) -> Entry | None:
        """The campaign from whose very file a saved result was made."""
        for entry in self.entries.values():
            if entry.kind == CAMPAIGN and (entry.about.campaign or entry.name) == result.campaign:
                try:
                    campaign = self.campaign(entry, progress)
                    if campaign.checksums([campaign.path]).items() <= result.checksums.items():
                        return entry
                except uavlab.UavlabError:
                    continue
        return None


def root_of(path: str | os.PathLike[str]) -> Path:
    """The folder or the file that a given path opens up. A campaign file brings its folder."""
    resolved = Path(path).expanduser().resolve()
    if not resolved.exists():
        raise uavlab.UavlabError(f"{path}: the file or folder does not exist")
    if resolved.name == "campaign.toml":
        return resolved.parent
    if resolved.is_file():
        entry = _described(resolved, (resolved,), _stamp(resolved))
        if entry is None or entry.kind == UNREADABLE:
            cause = "this is not a folder, a campaign.toml, a result or a pattern"
            raise uavlab.UavlabError(entry.description if entry else f"{path}: {cause}")
    return resolved


def state_of(campaign: uavlab.Campaign) -> tuple[Any, ...]:
    """It changes with the campaign, and with any file that the campaign names."""
    ports = {channel.port for flight in campaign.flights for channel in flight.channels}
    paths = {campaign.path, *_paths_in(campaign.model_dump()), *filter(None, map(campaign.simulated_file, ports))}
    # A recording may be a folder, or have files of the same stem beside it.
    folders = {path.parent for path in paths} | {path for path in paths if path.is_dir()}
    stems = {path.stem for path in paths}
    paths |= {each for folder in folders for each in folder.glob("*") if folder in paths or each.stem in stems}
    return campaign.model_dump_json(), *((path, _stamp(path)) for path in sorted(paths) if not path.is_dir())


def computed(job: Callable[..., Any], campaign: uavlab.Campaign, progress: Progress, **settings: Any) -> Any:
    """A job's result, which is computed only if the campaign, its files or the settings are new."""
    key = job, state_of(campaign), repr(sorted(settings.items()))
    return remembered(key, lambda: job(campaign, progress=progress, **settings), progress)


def _paths_in(part: Any) -> Iterator[Path]:
    if isinstance(part, Path):
        yield part
    elif isinstance(part, Mapping | list | tuple):
        for each in part.values() if isinstance(part, Mapping) else part:
            yield from _paths_in(each)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _files_beneath(root: Path) -> list[Path]:
    """Without hidden ones, and without links that lead elsewhere."""
    paths = [root] if root.is_file() else []
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        paths += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
        if len(paths) > _MOST_FILES:
            log.warning("warning: only the first %d files beneath %s are offered", len(paths), root)
            break
    return [path for path in paths if Path(os.path.realpath(path)).is_relative_to(root) and path.is_file()]


@functools.lru_cache(_MOST_FILES)
def _described(path: Path, roots: tuple[Path, ...], _stamp: object) -> Entry | None:
    """What a file holds, if it is for the apps. Its stamp keeps the cache current."""
    try:
        with confined_to(roots), silenced():
            if path.name == "campaign.toml":
                return _campaign_entry(uavlab.load_campaign(path))
            if path.suffix.lower() == ".nc":
                return _result_entry(Metadata(read_attributes(path)))
    except uavlab.UavlabError as error:
        return Entry("", UNREADABLE, str(error))
    try:
        if path.suffix.lower() == ".csv" and "e_theta_re" in read_head(path).text:
            return Entry("", PATTERN)
        if path.suffix.lower() in _PATTERN_SUFFIXES and pattern_format(path):
            return Entry("", SOLVERS)
    except uavlab.UavlabError:
        pass  # such as an empty log
    return None


def _campaign_entry(campaign: uavlab.Campaign) -> Entry:
    about = Metadata({"campaign": campaign.title})
    return Entry("", CAMPAIGN, campaign.description, jobs=jobs_of(campaign), about=about)


def _result_entry(about: Metadata) -> Entry | None:
    if "uavlab_format" not in about.attrs:
        return None
    frequencies = ", ".join(f"{each / 1e6:g}" for each in about.frequencies_hz)
    subject = f" of {about.campaign}" * bool(about.campaign) + " (simulated)" * about.is_simulated
    description = f"Saved {about.kind or 'far field'}{subject}" + f" at {frequencies} MHz" * bool(frequencies)
    return Entry("", about.kind or PATTERN, description, about=about)
