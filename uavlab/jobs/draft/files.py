"""What the files in a folder hold, and which of them belong together."""

from pathlib import Path

import numpy as np

from ...formats.receivers import tpm
from ...formats.times import DAY_S
from ...reporting import Progress, UavlabError, silenced
from ..inspection import Contents, contents_of

_MOST_FILES = 2000
_CLOCK_SLACK_S = 40.0
_PASSED_OVER = (".sigmf-data", ".toml", ".nc", ".md", ".png", ".jpg", ".pdf", ".ipynb", ".yaml", ".kml", ".html", ".py")
MEASUREMENTS = ("log", "recording", "samples", "arrays")
"""The roles of the files from which flights are made, apart from NSI's scans."""

Files = dict[Path, Contents]


def survey(folder: Path, progress: Progress) -> tuple[Files, list[str]]:
    """What each file holds, down to two folders deep, and why the others cannot be used."""
    not_hidden = ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*")
    paths = [path for pattern in not_hidden for path in sorted(folder.glob(pattern)) if path.is_file()]
    if len(paths) > _MOST_FILES:
        raise UavlabError(f"{folder}: {len(paths):,} files are too many for one campaign; the limit is {_MOST_FILES:,}")
    found, unread = {}, []
    for done, path in enumerate(path for path in paths if path.suffix.lower() not in _PASSED_OVER):
        progress("Looking at the files", done / len(paths))
        try:
            with silenced():  # `check` repeats whatever matters to the flights
                found[path] = contents_of(path)
        except UavlabError as error:
            unread.append(str(error))
    unread += [f"{path}: the table has no header" for path in with_role(found, "headerless")]
    unread += [
        f"{path}: no position or channel was recognised among its columns, {each.facts['columns']}. "
        "Rename them, or map them with a flight's pose_columns or columns"
        for path, each in with_role(found, "unknown columns").items()
    ]
    return found, unread


def with_role(found: Files, *roles: str) -> Files:
    return {path: each for path, each in found.items() if each.role in roles}


def best_match(path: Path, contents: Contents, candidates: Files) -> Path | None:
    """Among the files that overlap in time: one of the same name, then the best positions, then the longest overlap."""

    def merit(other: Path) -> tuple[bool, bool, bool, int, int]:
        found, fixes = candidates[other], None
        if found.log and found.log.own_position == "gnss" and found.log.positions:
            fixes = found.log.positions["gnss"].fixes
        return (
            other.name.split(".")[0] == path.name.split(".")[0],
            found.facts["format"].startswith("RTKLIB"),
            fixes is not None,
            round(_overlap_s(contents, found)),
            0 if fixes is None else len(fixes),
        )

    return max((other for other in candidates if _overlap_s(contents, candidates[other]) > 0), key=merit, default=None)


def _overlap_s(one: Contents, other: Contents) -> float:
    if one.span_s is None or other.span_s is None:
        return -np.inf
    start_s, end_s = other.span_s
    if other.log and not other.log.has_date:
        start_s, end_s = np.add(other.span_s, DAY_S * round((one.span_s[0] - start_s) / DAY_S))
    return min(one.span_s[1], end_s) - max(one.span_s[0], start_s) + _CLOCK_SLACK_S


def tiles_joined(files: Files) -> Files:
    """The tiles and partitions of one acquisition as a wildcard."""
    joined: Files = {}
    for path in sorted(files, key=lambda path: int(files[path].facts["tile"])):
        contents, name = files[path], tpm.NAME.fullmatch(path.name)
        pattern = path.with_name(f"channel_{name['mode']}_*_{name['start']}_*.hdf5") if name else path
        earlier = joined.setdefault(pattern, contents)
        assert earlier.span_s
        assert contents.span_s
        earlier.channels = list(dict.fromkeys([*earlier.channels, *contents.channels]))
        earlier.span_s = min(earlier.span_s[0], contents.span_s[0]), max(earlier.span_s[1], contents.span_s[1])
    return joined
