"""Campaigns by name: those that come with uavlab, and those in the user's own catalog folders."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import platformdirs
import uavlab_catalog
from pydantic import model_validator

from .campaign.schema import Campaign
from .downloads import Remote
from .formats.files import atomic_write
from .formats.toml import RelativePath, Section, read_toml
from .reporting import Progress, UavlabError, log, no_progress, warn
from .simulation.campaign import REVISION, simulate
from .simulation.recipe import AnyRecipe, Recipe

CampaignLike = Campaign | str | os.PathLike[str]
_JOBS = ("phase", "transform", "review", "plan", "monitor")


class _Manifest(Section):
    format: Literal[1]
    description: str = ""
    campaign: RelativePath | None = None
    simulation: AnyRecipe | None = None
    remote: Remote | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.campaign, self.simulation, self.remote].count(None) != 2:
            raise ValueError("a manifest needs either campaign, a path, or a [simulation] or a [remote] table")
        return self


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
    """Every catalogued campaign. One that cannot be read is left out, with a warning."""
    entries = []
    for name, source in _sources().items():
        try:
            entries.append(_entry(name, source))
        except UavlabError as error:
            warn(f"{error}. It is left out of the catalog")
    return entries


def load_campaign(campaign: CampaignLike, *, progress: Progress = no_progress) -> Campaign:
    """Read and validate a campaign, given as its file, its folder or its name in the catalog.

    A simulated catalog campaign is generated on first use, and a remote one downloaded. Both are kept in the cache.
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
    digest = hashlib.sha256(f"{REVISION} {manifest.model_dump_json()}".encode()).hexdigest()[:12]
    folder = _cache() / f"{name}-{digest}"
    if not (folder / "campaign.toml").is_file():
        log.info("Simulating %s into %s; this happens once", name, folder)
        try:
            simulate(folder, manifest.simulation, name=name, description=manifest.description, progress=progress)
        except UavlabError as error:
            if not (folder / "campaign.toml").is_file():  # else another process finished it first
                raise UavlabError(f"{sources[name]}: {error}") from None
    return _read_campaign(folder)


def add_catalog_folder(folder: str | os.PathLike[str]) -> Path:
    """Remember a folder of manifests or campaign folders. Returns the text file that lists such folders."""
    resolved = Path(folder).expanduser().resolve()
    if not resolved.is_dir():
        raise UavlabError(f"{folder}: the folder does not exist")
    lines = dict.fromkeys([*_remembered_folders(), str(resolved)])
    with atomic_write(_folder_list()) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return _folder_list()


def _cache() -> Path:
    return Path(os.environ.get("UAVLAB_CACHE") or platformdirs.user_cache_dir("uavlab"))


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


def _read_manifest(source: Path) -> _Manifest:
    return _Manifest(format=1, campaign=source) if source.name == "campaign.toml" else read_toml(source, _Manifest)


def _read_campaign(path: Path) -> Campaign:
    return read_toml(path / "campaign.toml" if path.is_dir() else path, Campaign)


def _entry(name: str, source: Path) -> CatalogEntry:
    manifest = _read_manifest(source)
    if recipe := manifest.simulation:
        description, simulated = manifest.description, True
        suits = dict.fromkeys(_JOBS, True) | {"phase": recipe.setup != "phaseless", "review": False}
        if isinstance(recipe, Recipe):
            suits |= {"transform": not recipe.scan.cuts, "review": recipe.array.patterns, "plan": not recipe.scan.cuts}
    elif manifest.remote and not manifest.remote.is_in(_cache() / f"{name}-{manifest.remote.digest}"):
        description, simulated = manifest.description, manifest.description.lower().startswith("simulated")
        suits = dict.fromkeys(_JOBS, True)  # not known until it is fetched
    else:
        campaign = load_catalogued(name)
        description, simulated = manifest.description or campaign.description, campaign.is_simulated
        flown, enclosed = bool(campaign.flights), bool(campaign.antenna.enclosure)
        suits = {
            "phase": flown,
            "transform": flown and enclosed,
            "review": flown and bool(campaign.antenna.simulated),
            "plan": enclosed,
            "monitor": flown,
        }
    return CatalogEntry(name, description, simulated, source, tuple(job for job in suits if suits[job]))
