"""Campaigns by name: those that come with uavlab, and those in the user's own catalog folders."""

import atexit
import functools
import hashlib
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs
import uavlab_catalog

from .campaign.schema import Campaign
from .formats.toml import parse_toml, read_toml
from .formats.writing import atomic_write, scratch_folder_beside, writing_to
from .reporting import Progress, UavlabError, log, no_progress, warn

if TYPE_CHECKING:
    from .manifest import Manifest

CampaignLike = Campaign | str | os.PathLike[str]
_JOBS = ("phase", "transform", "review", "plan", "monitor")
_CHECKSUMS = "checksums.json"


@dataclass(frozen=True)
class CatalogEntry:
    """A campaign that commands and notebooks know by `name`. `source` is its manifest or campaign file.

    `jobs` says which of "phase", "transform", "review", "plan" and "monitor" it suits.
    """

    name: str
    description: str
    simulated: bool
    source: Path
    jobs: tuple[str, ...]


def list_catalog() -> list[CatalogEntry]:
    """Every catalogued campaign. One that cannot be read is left out, with a warning.

    Returns
    -------
    list of CatalogEntry
        Each has a `name`, a `description`, whether it is `simulated`, its `source` file and the `jobs` that it suits.

    Examples
    --------
    >>> "array16" in [entry.name for entry in uavlab.list_catalog()]
    True
    """
    entries = []
    for name, source in _sources().items():
        try:
            entries.append(_entry(name, source))
        except UavlabError as error:
            warn("catalog_entry", f"{error}. It is left out of the catalog")
    return entries


def load_campaign(campaign: CampaignLike, *, progress: Progress = no_progress) -> Campaign:
    """Read and validate a campaign, given as its file, its folder or its name in the catalog.

    A simulated catalog campaign is generated on first use, and a remote one downloaded. Both are kept in the cache,
    and made again if a file there no longer matches its checksum.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    Campaign
        The checked campaign file. The files that it names are read later.

    Examples
    --------
    >>> [flight.name for flight in uavlab.load_campaign("array4-faults").flights]
    ['raster_y', 'raster_x']
    """
    if isinstance(campaign, Campaign):
        return campaign
    path = Path(campaign).expanduser()
    if path.is_file() or (path / "campaign.toml").is_file():
        return _read_campaign(path)
    sources = _sources()
    if isinstance(campaign, str) and campaign in sources:
        return load_catalogued(campaign, progress=progress, download=True)
    if path.is_dir():
        return _read_campaign(path)
    raise UavlabError(
        f"{campaign}: the campaign does not exist as a file, a folder or a catalog name ({', '.join(sources)})"
    )


def load_catalogued(name: str, *, progress: Progress = no_progress, download: bool = False) -> Campaign:
    """Like `load_campaign`, but a path is never accepted, and nothing is downloaded unasked. Served apps use this."""
    sources = _sources()
    if name not in sources:
        raise UavlabError(f"the catalog has no campaign named {name}")
    manifest = _read_manifest(sources[name])
    if manifest.campaign:
        return _read_campaign(manifest.campaign)
    if remote := manifest.remote:
        folder = _cache() / f"{name}-{remote.digest}"
        if not (download or remote.is_in(folder)):
            raise UavlabError(f"campaign {name} has not been downloaded. Run: uavlab catalog --fetch {name}")
        remote.fetch(folder, progress)
        return _read_campaign(folder)
    try:
        folder = _simulated(name, manifest, progress)
    except UavlabError as error:
        raise UavlabError(f"{sources[name]}: {error}") from None
    return _read_campaign(folder)


def _simulated(name: str, manifest: "Manifest", progress: Progress) -> Path:
    """The folder of a recipe's campaign in the cache. It is made if it is absent, and again if it is damaged."""
    from .simulation.campaign import REVISION, simulate

    digest = hashlib.sha256(f"{REVISION} {manifest.model_dump_json()}".encode()).hexdigest()[:12]
    folder = _cache() / f"{name}-{digest}"
    if (damaged := _first_damaged(folder)) is None:
        return folder
    if (folder / _CHECKSUMS).exists():
        log.warning("%s is missing or has changed, so %s is simulated again", folder / damaged, name)
    else:
        log.info("Simulating %s into %s; this happens once", name, folder)
    with writing_to(folder), scratch_folder_beside(folder) as scratch:
        simulate(
            new := scratch / "new", manifest.simulation, name=name, description=manifest.description, progress=progress
        )
        checksums = {path.relative_to(new).as_posix(): _sha256(path) for path in new.rglob("*") if path.is_file()}
        (new / _CHECKSUMS).write_text(json.dumps(checksums, indent=0), encoding="utf-8")
        if _first_damaged(folder):  # else another process has finished first
            for each in [*checksums, _CHECKSUMS]:  # file by file, so that the user's own in that folder stay
                (folder / each).parent.mkdir(parents=True, exist_ok=True)
                (new / each).replace(folder / each)
    return folder


def _first_damaged(folder: Path) -> str | None:
    """The name of a file in a cached campaign that is not as it was made, if there is one."""
    try:
        checksums = {"campaign.toml": ""} | json.loads((folder / _CHECKSUMS).read_bytes())
    except (OSError, ValueError, TypeError):
        return _CHECKSUMS
    for name, made in checksums.items():
        try:
            if _sha256(folder / name) != made:
                return name
        except (OSError, ValueError):
            return name
    return None


def _sha256(path: Path) -> str:
    state = path.stat()
    return _hashed(path, state.st_size, state.st_mtime_ns, state.st_ctime_ns)


@functools.lru_cache(4096)
def _hashed(path: Path, *_state: int) -> str:
    """A file is read again only once it has been touched."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def add_catalog_folder(folder: str | os.PathLike[str]) -> Path:
    """Add a folder's campaigns to the catalog, for good.

    Parameters
    ----------
    folder
        It holds manifests, or folders that each have a `campaign.toml`.

    Returns
    -------
    pathlib.Path
        The text file that lists such folders.

    Examples
    --------
    >>> uavlab.add_catalog_folder(".").name
    'catalog-folders.txt'
    """
    resolved = Path(folder).expanduser().resolve()
    if not resolved.is_dir():
        raise UavlabError(f"{folder}: the folder does not exist")
    lines = dict.fromkeys([*_remembered_folders(), str(resolved)])
    with atomic_write(_folder_list()) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return _folder_list()


def jobs_of(campaign: Campaign) -> tuple[str, ...]:
    """The jobs that a campaign suits, as a `CatalogEntry` lists them."""
    flown, enclosed = bool(campaign.flights), bool(campaign.antenna.enclosure)
    suits = {
        "phase": flown,
        "transform": flown and enclosed,
        "review": flown and bool(campaign.antenna.simulated),
        "plan": enclosed,
        "monitor": flown,
    }
    return tuple(job for job in suits if suits[job])


def _cache() -> Path:
    if stated := os.environ.get("UAVLAB_CACHE"):
        return Path(stated)
    folder = Path(platformdirs.user_cache_dir("uavlab")).absolute()
    existing = next(each for each in (folder, *folder.parents) if os.path.exists(each))  # noqa: PTH110
    return folder if existing.is_dir() and os.access(existing, os.W_OK) else _temporary_cache()


@functools.cache
def _temporary_cache() -> Path:
    """For a user who has no writable cache. It lasts as long as the process."""
    folder = Path(tempfile.mkdtemp(prefix="uavlab-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _folder_list() -> Path:
    return Path(os.environ.get("UAVLAB_CONFIG") or platformdirs.user_config_dir("uavlab")) / "catalog-folders.txt"


def _remembered_folders() -> list[str]:
    return _folder_list().read_text(encoding="utf-8").splitlines() if _folder_list().is_file() else []


def _sources() -> dict[str, Path]:
    """Manifests and campaign files by name. A later folder's entry replaces an earlier one's."""
    named = [*_remembered_folders(), *os.environ.get("UAVLAB_CATALOG", "").split(os.pathsep)]
    sources = {}
    for folder in [Path(uavlab_catalog.__file__).parent, *(Path(each).resolve() for each in named if each.strip())]:
        for path in sorted([*folder.glob("*.toml"), *folder.glob("[!.]*/campaign.toml")]):
            sources[path.parent.name if path.name == "campaign.toml" else path.stem] = path
    return sources


def _read_manifest(source: Path) -> "Manifest":
    from .manifest import Manifest

    return Manifest(format=1, campaign=source) if source.name == "campaign.toml" else read_toml(source, Manifest)


def _read_campaign(path: Path) -> Campaign:
    return read_toml(path / "campaign.toml" if path.is_dir() else path, Campaign)


def _entry(name: str, source: Path) -> CatalogEntry:
    manifest = _read_manifest(source)
    if recipe := manifest.simulation:
        description, simulated = manifest.description, True
        suits = dict.fromkeys(_JOBS, True) | {"phase": recipe.setup != "phaseless", "review": False}
        if recipe.setup == "array":
            suits |= {"transform": not recipe.scan.cuts, "review": recipe.array.patterns, "plan": not recipe.scan.cuts}
    elif manifest.remote and "campaign.toml" in manifest.remote.texts:
        campaign = parse_toml(manifest.remote.texts["campaign.toml"], source, Campaign)
        description, simulated = manifest.description, campaign.is_simulated
        suits = dict.fromkeys(jobs_of(campaign), True)
    elif manifest.remote and not manifest.remote.is_in(_cache() / f"{name}-{manifest.remote.digest}"):
        description, simulated = manifest.description, manifest.description.lower().startswith("simulated")
        suits = dict.fromkeys(_JOBS, True)  # not known until it is fetched
    else:
        campaign = load_catalogued(name)
        description, simulated = manifest.description or campaign.description, campaign.is_simulated
        suits = dict.fromkeys(jobs_of(campaign), True)
    return CatalogEntry(name, description, simulated, source, tuple(job for job in suits if suits[job]))
