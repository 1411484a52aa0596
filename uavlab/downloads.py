"""Catalogued campaigns whose files lie on a server, each pinned by its checksum."""

import hashlib
import logging
from pathlib import Path, PurePosixPath
from typing import Annotated, Self
from urllib.parse import quote

from pydantic import Field, PositiveInt, model_validator

from .formats.files import checksum, read_text
from .formats.toml import Section
from .formats.writing import atomic_write
from .reporting import Progress, UavlabError, log


class Extract(Section):
    """Some `columns` of a downloaded `file` of comma-separated values, from `first_line` on. Both count from 1."""

    file: str
    first_line: PositiveInt
    columns: Annotated[dict[str, PositiveInt], Field(min_length=1)]

    def table(self, folder: Path) -> str:
        """As CSV, under the columns' new names."""
        rows, path = [list(self.columns)], folder / self.file
        for number, line in enumerate(read_text(path).splitlines()[self.first_line - 1 :], self.first_line):
            cells = line.split(",")
            if len(cells) >= max(self.columns.values()):
                rows.append([cells[column - 1].strip() for column in self.columns.values()])
            elif line.strip():
                raise UavlabError(f"{path}, line {number}: there is no column {max(self.columns.values())}")
        return "".join(f"{','.join(row)}\n" for row in rows)


class Remote(Section):
    """`files` below `url`, with their SHA-256.

    Data that were not published for uavlab lack a campaign file. So the manifest may bring `texts`, and make
    `extracts` of tables that no reader takes as they are. Both go by the names of the files to write.
    """

    url: Annotated[str, Field(pattern=r"^https?://")]
    files: dict[str, Annotated[str, Field(pattern=r"^(sha256:)?[0-9a-fA-F]{64}$")]]
    texts: dict[str, str] = {}
    extracts: dict[str, Extract] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [*self.files, *self.texts, *self.extracts]
        if "campaign.toml" not in self.files | self.texts:
            raise ValueError("files or texts must list campaign.toml")
        for name in names:
            if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or {"\\", ":"} & set(name):
                raise ValueError(f"the file {name} would lie outside the campaign's folder")
            if names.count(name) > 1:
                raise ValueError(f"the file {name} is listed twice")
        for extract in self.extracts.values():
            if extract.file not in self.files:
                raise ValueError(f"an extract is made from {extract.file}, which files does not list")
        return self

    @property
    def digest(self) -> str:
        """Names the folder, so that a new version of the files is fetched anew."""
        return hashlib.sha256(repr(sorted(self.files.items())).encode()).hexdigest()[:12]

    def is_in(self, folder: Path) -> bool:
        """Whether all that has to be downloaded is there, and undamaged."""
        return not self._missing(folder)

    def fetch(self, folder: Path, progress: Progress) -> None:
        """Download what is missing or damaged, and write the manifest's own files."""
        missing = self._missing(folder)
        for done, name in enumerate(missing):
            progress("Downloading", done / len(missing))
            self._download(name, folder / name)
        tables = {name: extract.table(folder) for name, extract in self.extracts.items()}
        for name, text in (tables | self.texts).items():
            if not (folder / name).is_file() or (folder / name).read_bytes() != text.encode():
                with atomic_write(folder / name) as scratch:
                    scratch.write_bytes(text.encode())

    def _missing(self, folder: Path) -> list[str]:
        return [
            name
            for name, stated in self.files.items()
            if not ((path := folder / name).is_file() and path.stat().st_size)
            or checksum(path) != stated.lower().removeprefix("sha256:")
        ]

    def _download(self, name: str, target: Path) -> None:
        """pooch keeps a file only once its checksum is right."""
        import pooch

        pooch.get_logger().setLevel(logging.WARNING)
        log.info("Downloading %s", url := f"{self.url.rstrip('/')}/{quote(name)}")
        try:
            pooch.retrieve(url, self.files[name].lower(), target.name, target.parent)
        except ValueError:
            raise UavlabError(f"{url}: the download does not match its checksum, and was discarded") from None
        except OSError as error:
            raise UavlabError(
                f"{url}: the download failed ({error}). Without a connection, get the file elsewhere and save it "
                f"as {target}"
            ) from None
