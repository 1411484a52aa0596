"""SigMF's archives and collections. The recordings in one are read side by side, as the channels of one stream."""

import json
import tarfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from ...reporting import UavlabError
from ..files import read_text, require_file
from ..limits import require_within
from .format import ReceiverFormat, Request, Summary
from .sigmf import stream_of, summary_of
from .sigmf_metadata import DataFile, StoredRecording, describe_sigmf, describe_stored
from .stream import Stream

_COMPRESSED = (".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MOST_METADATA_BYTES = 10**8


def _in_archive(path: Path) -> list[StoredRecording]:
    """An archive is a plain tar file. Its samples are read where they lie, and nothing is unpacked."""
    size = require_file(path)
    if path.name.lower().endswith(_COMPRESSED):
        raise UavlabError(f"{path}: this SigMF archive is compressed. Unpack it, and name its .sigmf-meta file")
    members: dict[str, tarfile.TarInfo] = {}
    texts: dict[str, str] = {}
    try:
        with tarfile.open(path, "r:") as archive:
            for member in archive:
                require_within(path, len(members) / 4, "channels")
                if member.isreg() and not member.issparse() and not PurePosixPath(member.name).name.startswith("._"):
                    members[member.name] = member
                    if member.name.endswith((".sigmf-meta", ".sigmf-collection")):
                        content = archive.extractfile(member)
                        assert content
                        texts[member.name] = content.read(_MOST_METADATA_BYTES).decode("utf-8-sig", "replace")
    except (tarfile.TarError, ValueError, OverflowError, OSError) as error:
        raise UavlabError(f"{path}: this is no SigMF archive, or it is cut off or damaged ({error})") from None
    names = sorted(name for name in texts if name.endswith(".sigmf-meta"))
    for collection in [name for name in texts if name not in names][:1]:
        by_stem = {PurePosixPath(name).stem: name for name in names}
        listed = _stream_names(path, texts[collection])
        if absent := [each for each in listed if each not in by_stem]:
            raise UavlabError(f"{path}: its collection lists the recording {absent[0]}, which it does not hold")
        names = [by_stem[each] for each in listed]
    if not names:
        raise UavlabError(f"{path}: this SigMF archive holds no recording")

    def data_of(name: str, dataset: str | None) -> DataFile:
        wanted = str(PurePosixPath(name).parent / (dataset or f"{PurePosixPath(name).stem}.sigmf-data"))
        member = next((each for key, each in members.items() if str(PurePosixPath(key)) == wanted), None)
        if member is None:
            raise UavlabError(f"{path}: this SigMF archive lacks {wanted}")
        return DataFile(path, member.offset_data, min(member.size, size - member.offset_data))

    return [describe_stored(path, texts[name], partial(data_of, name), PurePosixPath(name).stem) for name in names]


def _in_collection(path: Path) -> list[StoredRecording]:
    return [describe_sigmf(path.parent / f"{name}.sigmf-meta") for name in _stream_names(path, read_text(path))]


def _stream_names(path: Path, text: str) -> list[str]:
    """`core:streams` lists objects with a name and a hash, or in early releases pairs of the two."""
    try:
        streams = json.loads(text)["collection"]["core:streams"]
        names = [PurePosixPath(each["name"] if isinstance(each, dict) else each[0]).name for each in streams]
    except (ValueError, LookupError, TypeError, RecursionError):
        names = []
    if not (names and all(name.isprintable() and 0 < len(name) < 200 for name in names)):
        raise UavlabError(f"{path}: this is not a usable SigMF collection: it lists no recordings in core:streams")
    require_within(path, len(names), "channels")
    return [name.removesuffix(".sigmf-meta") for name in names]


def _format(
    name: str, endings: tuple[str, ...], recordings_in: Callable[[Path], list[StoredRecording]]
) -> ReceiverFormat:
    def read(path: Path, request: Request) -> Stream:
        return stream_of(path, recordings_in(path), len(request.channels), request)

    def summarise(path: Path) -> Summary:
        recordings = recordings_in(path)
        summary, names = summary_of(recordings), [each.name for each in recordings]
        one_each = len(summary.channels) == len(set(names)) > 1
        return replace(
            summary,
            facts=summary.facts | {"recordings": ", ".join(names)},
            channels=names if one_each else summary.channels,
            members=tuple(each.path for each in recordings if each.path != path),
        )

    return ReceiverFormat(name, lambda path: path.name.lower().endswith(endings), read, summarise)


ARCHIVE = _format("SigMF archive", (".sigmf", *_COMPRESSED), _in_archive)
COLLECTION = _format("SigMF collection", (".sigmf-collection",), _in_collection)
