"""Catalogued campaigns whose files lie on a server, each pinned by its checksum."""

import hashlib
import logging
from pathlib import Path, PurePosixPath
from typing import Annotated, Self
from urllib.parse import quote

from pydantic import Field, model_validator

from .formats.toml import Section
from .reporting import Progress, UavlabError, log


class Remote(Section):
    """`files` below `url`, with their SHA-256. One of them is `campaign.toml`."""

    url: Annotated[str, Field(pattern=r"^https?://")]
    files: dict[str, Annotated[str, Field(pattern=r"^(sha256:)?[0-9a-fA-F]{64}$")]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "campaign.toml" not in self.files:
            raise ValueError("files must list campaign.toml")
        for name in self.files:
            if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or {"\\", ":"} & set(name):
                raise ValueError(f"the file {name} would lie outside the campaign's folder")
        return self

    @property
    def digest(self) -> str:
        """Names the folder, so that a new version of the files is fetched anew."""
        return hashlib.sha256(repr(sorted(self.files.items())).encode()).hexdigest()[:12]

    def is_in(self, folder: Path) -> bool:
        return all((folder / name).is_file() for name in self.files)

    def fetch(self, folder: Path, progress: Progress) -> None:
        """Download what is missing. pooch keeps a file only once its checksum is right."""
        import pooch

        pooch.get_logger().setLevel(logging.WARNING)
        for done, (name, checksum) in enumerate(self.files.items()):
            if (target := folder / name).is_file():
                continue
            progress("Downloading", done / len(self.files))
            log.info("Downloading %s", url := f"{self.url.rstrip('/')}/{quote(name)}")
            try:
                pooch.retrieve(url, checksum.lower(), target.name, target.parent)
            except ValueError:
                raise UavlabError(f"{url}: the download does not match its checksum, and was discarded") from None
            except OSError as error:
                raise UavlabError(f"{url}: the download failed ({error})") from None
