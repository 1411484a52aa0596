"""Opening and hashing files."""

import codecs
import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from ..memory import require_memory
from ..reporting import UavlabError
from .limits import require_within
from .writing import atomic_write as atomic_write

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REMEDIES = {
    (".xlsx", ".xls", ".ods"): "Save the sheet as CSV",
    (".zip", ".gz", ".xz", ".bz2", ".7z"): "Unpack it",
    (".bin", ".iq", ".raw", ".cfile", ".wav"): "Raw samples of a receiver must be stored as SigMF",
    (".ubx", ".sbf", ".rtcm3"): "Turn a GNSS receiver's raw log into a solution first, as RTKLIB does",
}
"""What to do with the binary files that people bring most often."""
_allowed_folders: ContextVar[tuple[Path, ...] | None] = ContextVar("allowed_folders", default=None)


@contextmanager
def confined_to(folders: Iterable[Path]) -> Iterator[None]:
    """Refuse, in this thread, to read a file that is not one of these resolved paths or beneath one."""
    token = _allowed_folders.set(tuple(folders))
    try:
        yield
    finally:
        _allowed_folders.reset(token)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder, whose files may be read back even within `confined_to`."""
    with tempfile.TemporaryDirectory() as name:
        folder, allowed = Path(name).resolve(), _allowed_folders.get()
        with nullcontext() if allowed is None else confined_to([*allowed, folder]):
            yield folder


def require_allowed(path: Path) -> None:
    """Refuse a path that leads out of the folders of `confined_to`, by a link or otherwise."""
    folders = _allowed_folders.get()
    if folders is not None and not any(Path(os.path.realpath(path)).is_relative_to(each) for each in folders):
        raise UavlabError(f"{path}: this lies outside the folders that are served")


def require_file(path: Path) -> int:
    """The size in bytes of a file that exists, may be read, and is not empty. Every reader asks this first."""
    require_allowed(path)
    if path.is_dir():
        raise UavlabError(f"{path}: this is a folder, where a file is expected")
    if not path.is_file():
        raise UavlabError(f"{path}: the file does not exist")
    if not os.access(path, os.R_OK):
        raise UavlabError(f"{path}: no permission to read the file")
    if not (size := path.stat().st_size):
        raise UavlabError(f"{path}: the file is empty")
    return size


def read_text(path: Path) -> str:
    """A text file's content with plain newlines: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    require_within(path, require_file(path), "bytes of text")
    require_memory(10 * require_file(path), f"{path}: reading it", "Split the file.", announce=False)
    text = _plain_text(path.read_bytes())
    if "\0" in text:
        remedy = next((f". {each}" for endings, each in _REMEDIES.items() if path.suffix.lower() in endings), "")
        raise UavlabError(f"{path}: the file holds binary data, where text is expected{remedy}")
    if not text.strip():
        raise UavlabError(f"{path}: the file is empty")
    return text


class Head(NamedTuple):
    """The start of a file, by which to tell its format: as bytes, and as text unless it is binary."""

    raw: bytes
    text: str


def read_head(path: Path) -> Head:
    require_file(path)
    with path.open("rb") as file:
        raw = file.read(2**16)
    text = _plain_text(raw)
    return Head(raw, "" if "\0" in text else text)


def _plain_text(raw: bytes) -> str:
    """With plain newlines, and without the padding that DOS leaves, or a logger that lost power."""
    return _decoded(raw).rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")


def checksum(path: Path) -> str:
    """The file's SHA-256, in hexadecimal."""
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
