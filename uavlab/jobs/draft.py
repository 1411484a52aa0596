"""A first campaign file, drafted from the files in a folder."""

import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pymap3d

from ..formats.files import atomic_write, read_text
from ..formats.layout import read_layout
from ..formats.nsi_scan import Channel, PlanarScan
from ..formats.receivers import spectra, tpm
from ..formats.spellings import meaning
from ..formats.times import DAY_S
from ..formats.units import stated_unit
from ..reporting import Progress, UavlabError, no_progress, silenced
from .inspection import Contents, contents_of

_MOST_FILES = 2000
_CLOCK_SLACK_S = 40.0
_PASSED_OVER = (".sigmf-data", ".toml", ".nc", ".md", ".png", ".jpg", ".pdf", ".ipynb", ".yaml", ".kml", ".html")
_AXIS = re.compile(r"([xyz])(?:s|0|axis|vec|pos|grid)?")
_PARTS = {
    "re": "re real",
    "im": "im imag",
    "db": "db dbm",
    "deg": "phase pha deg rad",
    "mag": "mag magnitude amp amplitude abs",
}
"""The endings of a channel's columns, and the words by which the name of an array shows each."""
_Found = dict[Path, Contents]


@dataclass
class _Draft:
    folder: Path
    lines: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)
    flights: list[str] = field(default_factory=list)

    def key(self, name: str, value: object, comment: str = "") -> None:
        value = value.relative_to(self.folder).as_posix() if isinstance(value, Path) else value
        text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        self.lines.append(f"{name} = {text}" + f"  # {comment}" * bool(comment))

    def note(self, text: str) -> None:
        self.lines.append("# " + re.sub(r"[\x00-\x1f\x7f]", " ", text))

    def need(self, what: str, *examples: str) -> None:
        self.needs.append(what)
        for text in (f"NEEDED: {what}", *examples):
            self.note(text)

    def table(self, header: str) -> None:
        self.lines += ["", header]

    def flight(self, path: Path) -> str:
        """Start a flight that is named after a file, and return its name."""
        name = re.sub(r"[^\w-]+|_\*", "", path.name.split(".")[0]) or "flight"
        if name in self.flights:
            name += f"_{len(self.flights)}"
        self.flights.append(name)
        self.table("[[flight]]")
        self.key("name", name)
        return name


def draft_campaign(folder: str | os.PathLike[str], *, progress: Progress = no_progress) -> list[str]:
    """Write a commented `campaign.toml` into a folder of logs, recordings and patterns, and return what it still needs.

    Logs and recordings are paired by their times. What the files do not tell is left as a comment that starts
    with NEEDED. An existing campaign file is never overwritten.

    Parameters
    ----------
    folder
        It holds one campaign's files, as they are.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    list of str
        What the draft still needs.

    Examples
    --------
    >>> path = uavlab.simulate("flights", {"array": {"elements": 1}, "scan": {"size_m": 6, "height_m": 10}})
    >>> path.unlink()
    >>> bool(uavlab.draft_campaign("flights")), path.exists()
    (True, True)
    """
    draft = _Draft(Path(folder))
    target = draft.folder / "campaign.toml"
    if not draft.folder.is_dir():
        cause = (
            "this is a file; name the folder that holds it" if draft.folder.exists() else "the folder does not exist"
        )
        raise UavlabError(f"{folder}: {cause}")
    if target.exists():
        raise UavlabError(f"{target}: this exists already, and is not overwritten")
    found, unread = _survey(draft.folder, progress)
    if not _with_role(found, "log", "recording", "samples", "arrays", "scan"):
        causes = [
            f"{path.name} is a far-field pattern already, and needs no campaign: "
            "`uavlab convert`, `uavlab compare` and `read_pattern` take it as it is"
            for path in _with_role(found, "pattern")
        ]
        raise UavlabError(
            ". ".join([f"{folder}: no flight log, recording or scan was found", *causes[:1], *unread[:3]])
        )
    # A range's scans and a drone's flights do not make one campaign.
    scans = {} if _with_role(found, "log") else _with_role(found, "scan")
    apart = _with_role(found, "recording", "samples", "arrays") if scans else _with_role(found, "scan")
    unread += [f"{path}: it is of another kind of measurement, and needs a folder of its own" for path in apart]
    found = {path: each for path, each in found.items() if path not in apart}

    draft.note("Drafted by `uavlab init`. Fill in what is NEEDED, then run `uavlab check`.")
    draft.key("format", 1)
    draft.key("name", draft.folder.resolve().name)
    heard = [each for each in found.values() if each.frequency_hz]
    if frequencies := [each.frequency_hz for each in heard if "spectra" not in each.facts]:
        draft.key("frequency_hz", frequencies[0], "as the receiver was tuned")
    else:
        example = f"{heard[0].frequency_hz}  # where the spectra peak" if heard else "175e6"
        draft.need("frequency_hz, the tone's frequency", f"frequency_hz = {example}")
    frequency_hz = frequencies[0] if frequencies else None
    if scans:
        _range_campaign(draft, {path: each.scan for path, each in scans.items() if each.scan}, frequency_hz)
    else:
        _site(draft, found)
        _antenna(draft, found)
        _flights(draft, found, frequency_hz)
    draft.lines += [""] * bool(unread)
    for cause in unread:
        draft.note(f"Not read: {cause.replace(f'{draft.folder}{os.sep}', '')}")
    with atomic_write(target) as scratch:
        scratch.write_text("\n".join(draft.lines) + "\n", encoding="utf-8", errors="replace")
    return list(dict.fromkeys(draft.needs))


def _survey(folder: Path, progress: Progress) -> tuple[_Found, list[str]]:
    paths = [path for depth in range(3) for path in sorted(folder.glob("[!.]*/" * depth + "[!.]*")) if path.is_file()]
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
    unread += [f"{path}: the table has no header" for path in _with_role(found, "headerless")]
    return found, unread


def _with_role(found: _Found, *roles: str) -> _Found:
    return {path: each for path, each in found.items() if each.role in roles}


def _site(draft: _Draft, found: _Found) -> None:
    tracks = [
        each.log.require_positions()
        for each in _with_role(found, "log", "samples").values()
        if each.log and "extent" not in each.facts
    ]
    if not tracks:
        return
    draft.table("[site]")
    stated = [
        read_text(path)
        for layout in _with_role(found, "layout")
        if (path := layout.with_name("uv_config.yaml")).is_file()
    ]
    if len(centre := re.findall(r"^telescope_ECEF_[XYZ]: *(-?\d+\.?\d*)", "".join(stated[:1]), re.M)) == 3:
        for name, value in zip(
            ("latitude_deg", "longitude_deg", "height_m"), pymap3d.ecef2geodetic(*map(float, centre)), strict=True
        ):
            draft.key(name, round(float(value), 9 if name.endswith("deg") else 3), "from uv_config.yaml")
    else:
        latitude, longitude, _ = np.median(tracks[0].coordinates[tracks[0].known], axis=0)
        draft.need(
            "the surveyed origin in [site], with its height above the ellipsoid",
            f"latitude_deg = {latitude:.7f}  # the middle of the flight, which is only near the origin",
            f"longitude_deg = {longitude:.7f}",
            "height_m = 0.0",
        )
    if any(track.datum == "amsl" for track in tracks):
        draft.need("site.amsl_m, the origin's height above sea level as the drone's receiver reads it", "amsl_m = 0.0")


def _antenna(draft: _Draft, found: _Found) -> None:
    """The examples suit a drone, unless the folder holds only a laboratory's scans."""
    measured = _with_role(found, "log", "recording", "samples", "arrays").values()
    is_in_laboratory = all(_scan_columns(each.shapes) for each in measured)
    draft.table("[antenna]")
    ground = "none" if is_in_laboratory else "pec"
    draft.need('antenna.ground: "pec" on a ground plane, or else "none"', f'ground = "{ground}"')
    centre, radius = [0.0, 0.0], 5.0
    if layout := next(iter(_with_role(found, "layout")), None):
        draft.key("layout", layout)
        with silenced():
            places = read_layout(layout)["position_m"].values[:, :2]
        centre = ((places.min(0) + places.max(0)) / 2).round(2).tolist()
        radius = float(np.linalg.norm(places - centre, axis=1).max()) + 1.5
    shape = f'"cylinder", centre_m = {[*centre, 1.25]}, radius_m = {radius:.1f}, height_m = 2.5'
    if is_in_laboratory:
        shape = '"aperture", centre_m = [0, 0, 0], normal = [0, 0, 1], radius_m = 0.1'
    draft.need("antenna.enclosure, a surface around everything that radiates", f"enclosure = {{ shape = {shape} }}")
    for role in ("mesh", "pattern"):
        if names := [path.relative_to(draft.folder).as_posix() for path in _with_role(found, role)]:
            draft.note(f"{role.capitalize()} files found: {', '.join(names[:12])}{', ...' * (len(names) > 12)}")
    draft.table("[[probe]]")
    draft.key("name", "probe")
    if is_in_laboratory:
        draft.need(
            "the probe's kind, and its axis in forward-right-down body axes", 'kind = "hertzian"', "axis = [1, 0, 0]"
        )
        return
    draft.need(
        "the probe's kind, and its axis and lever arm in forward-right-down body axes",
        'kind = "dipole"',
        "axis = [1, 0, 0]",
        "length_m = 0.8",
        "lever_arm_m = [0, 0, 0.3]",
    )
    draft.lines.append("")
    draft.need(
        "a [[reference]] for each antenna that gives the phase, unless the receiver is coherent or records power alone",
        "[[reference]]",
        'port = "ref_x"',
        "position_m = [15, 0, 0]",
        'pattern = "ref_x.ffe"',
    )


def _overlap_s(one: Contents, other: Contents) -> float:
    if one.span_s is None or other.span_s is None:
        return -np.inf
    start_s, end_s = other.span_s
    if other.log and not other.log.has_date:
        start_s, end_s = np.add(other.span_s, DAY_S * round((one.span_s[0] - start_s) / DAY_S))
    return min(one.span_s[1], end_s) - max(one.span_s[0], start_s) + _CLOCK_SLACK_S


def _best_match(path: Path, contents: Contents, candidates: _Found) -> Path | None:
    """Among the files that overlap in time: one of the same name, then the best positions, then the longest overlap."""

    def merit(other: Path) -> tuple[bool, bool, bool, int, int]:
        found = candidates[other]
        fixes = (
            found.log.positions["gnss"].fixes
            if found.log and found.log.own_position == "gnss" and found.log.positions
            else None
        )
        return (
            other.name.split(".")[0] == path.name.split(".")[0],
            found.facts["format"].startswith("RTKLIB"),
            fixes is not None,
            round(_overlap_s(contents, found)),
            0 if fixes is None else len(fixes),
        )

    return max((other for other in candidates if _overlap_s(contents, candidates[other]) > 0), key=merit, default=None)


def _tiles_joined(files: _Found) -> _Found:
    """The tiles and partitions of one acquisition as a wildcard."""
    joined: _Found = {}
    for path in sorted(files, key=lambda path: int(files[path].facts["tile"])):
        contents, name = files[path], tpm.NAME.fullmatch(path.name)
        pattern = path.with_name(f"channel_{name['mode']}_*_{name['start']}_*.hdf5") if name else path
        earlier = joined.setdefault(pattern, contents)
        assert earlier.span_s
        assert contents.span_s
        earlier.channels = list(dict.fromkeys([*earlier.channels, *contents.channels]))
        earlier.span_s = min(earlier.span_s[0], contents.span_s[0]), max(earlier.span_s[1], contents.span_s[1])
    return joined


def _flights(draft: _Draft, found: _Found, frequency_hz: float | None) -> None:
    members = {member for each in found.values() for member in each.members}
    tiles = {path: each for path, each in _with_role(found, "recording").items() if "tile" in each.facts}
    recordings = _with_role(found, "recording", "samples", "arrays")
    recordings = {path: each for path, each in recordings.items() if path not in {*members, *tiles}} | _tiles_joined(
        tiles
    )
    throughs = {path for path in recordings if "through" in path.name.lower()}
    logs, paired = _with_role(found, "log"), set()
    for path, contents in recordings.items():
        if path in throughs:
            continue
        name = draft.flight(path)
        scan_columns = _scan_columns(contents.shapes)
        draft.key("samples" if contents.role == "samples" or scan_columns else "rf", path)
        if scan_columns:
            _scan_keys(draft, name, scan_columns)
            continue
        if contents.frequency_hz and contents.frequency_hz != frequency_hz and "spectra" not in contents.facts:
            draft.key("frequency_hz", contents.frequency_hz)
        if through := _best_match(path, contents, {each: recordings[each] for each in throughs}):
            draft.key("through", through)
        if contents.role == "samples":
            _log_keys(draft, name, path, contents, found)
        elif log := _best_match(path, contents, logs):
            paired |= {log, *(own.files if (own := logs[log].log) else ())}
            draft.key("pose", log, logs[log].facts["format"])
            _log_keys(draft, name, log, logs[log], found)
        else:
            draft.need(f"the pose of flight {name}: no log overlaps its recording in time", 'pose = "flight.ulg"')
        _channels(draft, name, contents)
    for log in sorted(log for log in logs.keys() - paired if logs[log].span_s):
        draft.lines.append("")
        draft.note(
            f"No recording was paired with {log.relative_to(draft.folder).as_posix()}, {logs[log].facts.get('time')}"
        )
    if not draft.flights:
        draft.need("a recording for each flight")


def _log_keys(draft: _Draft, name: str, path: Path, contents: Contents, found: _Found) -> None:
    assert contents.log
    if contents.log.attitudes is None:
        others = {other: each for other, each in found.items() if each.log and each.log.attitudes}
        if attitude := _best_match(path, contents, others):
            draft.key("attitude", attitude, found[attitude].facts["format"])
        else:
            draft.need(f"an attitude log or an assumed heading for flight {name}", "heading_deg = 0.0")
    datum = contents.log.require_positions().datum
    if not contents.log.has_time_system:
        draft.need(f"time_system of flight {name}, which its log does not state", 'time_system = "gps"')
    if datum == "base":
        draft.need(f"base_m of flight {name}, the place of the base from which its log counts", "base_m = [0, 0, 0]")
    elif datum is None:
        draft.need(f"height_datum of flight {name}, which its log does not state", 'height_datum = "ellipsoid"')
    elif datum == "takeoff":
        draft.need(f"takeoff_z_m of flight {name}, since its heights are above the take-off point", "takeoff_z_m = 0.0")


def _scan_columns(shapes: dict[str, tuple[int, ...]]) -> dict[str, str]:
    """A map of columns for arrays that hold their own positions, and otherwise nothing."""
    columns, sizes = {}, {}
    for name, shape in shapes.items():
        last = re.split(r"[./]", name)[-1]
        quantity = meaning(last).removesuffix(stated_unit(last))
        if axis := _AXIS.fullmatch(quantity):
            columns.setdefault(f"{axis[1]}_m", name)
        elif quantity == "frequency" and shape:
            columns["frequency_hz"] = name
        elif quantity != "time":
            sizes[name] = np.prod(shape)
    if len(columns.keys() & {"x_m", "y_m", "z_m"}) < 2 or not sizes:
        return {}
    largest = [name for name, size in sizes.items() if size == max(sizes.values())]
    return dict(sorted(columns.items())) | _value_columns(largest)


def _value_columns(names: list[str]) -> dict[str, str]:
    """Two arrays whose names show them to be the parts of one field, or else the first as a complex one."""
    parts: dict[str, str] = {}
    for name in names:
        words = re.findall(r"[a-z]+", name.lower())
        if part := next((part for part, spellings in _PARTS.items() if set(words) & set(spellings.split())), None):
            parts.setdefault(part, name)
    for pair in (("re", "im"), ("db", "deg"), ("mag", "deg")):
        if parts.keys() >= set(pair):
            return {f"aut_{part}": parts[part] for part in pair}
    return {"aut": names[0]}


def _scan_keys(draft: _Draft, name: str, columns: dict[str, str]) -> None:
    draft.key("channels", ["aut"])
    absent = {axis: "0.0" for axis in ("x_m", "y_m", "z_m") if axis not in columns}
    listed = ", ".join(f"{column} = {json.dumps(text)}" for column, text in (columns | absent).items())
    if absent:
        draft.need(f"the columns of flight {name}, with the scan's {', '.join(absent)}", f"columns = {{ {listed} }}")
    else:
        draft.lines.append(
            f"columns = {{ {listed} }}  # guessed from the arrays' names; no unit means metres or degrees"
        )
    draft.need(f"the probe's heading in flight {name}: 90 points its forward axis along x", "heading_deg = 90.0")


def _range_campaign(draft: _Draft, scans: dict[Path, PlanarScan], frequency_hz: float | None) -> None:
    """The antenna, the probes and a flight for each of NSI's planar scans."""
    first = next(iter(scans.values()))
    draft.table("[antenna]")
    draft.key("ground", "none")
    _aperture(draft, first)
    channels = [channel for scan in scans.values() for channel in scan.channels]
    for name in dict.fromkeys(map(_probe_name, channels)):
        alike = [channel for channel in channels if _probe_name(channel) == name]
        angle = np.radians(alike[0].probe_deg)
        axis = (np.round([np.cos(angle), -np.sin(angle), 0], 6) + 0.0).tolist()
        draft.table("[[probe]]")
        draft.key("name", name)
        draft.key("kind", "hertzian", 'no probe correction; for that, give kind = "pattern" and its pattern')
        if all(channel.is_stated for channel in alike):
            draft.key("axis", axis, "forward is x, and right is -y")
        else:
            draft.need(
                f"the axis of {name}, which the listings leave open: forward is x, and right is -y", f"axis = {axis}"
            )
    for path, scan in scans.items():
        name = draft.flight(path)
        draft.key("samples", path)
        draft.key("heading_deg", 90.0, "the probe's forward axis points along x")
        if scan.frequency_hz and scan.frequency_hz != frequency_hz:
            draft.key("frequency_hz", scan.frequency_hz)
        listed = [
            f'{{ name = "{each.name}", port = "{each.port}", probe = "{_probe_name(each)}" }}' for each in scan.channels
        ]
        draft.lines.append(f"channels = [{', '.join(listed)}]")
        if scan.spacing_m is None:
            draft.need(f"the probe's distance from the antenna in flight {name}", 'columns = { z_m = "0.2" }')
    if len(scans) > 1 and any(scan.is_normalised for scan in scans.values()):
        draft.need("listings made with Normalization: None, since levels against each one's own peak do not combine")


def _probe_name(channel: Channel) -> str:
    return f"probe_{channel.probe_deg:g}"


def _aperture(draft: _Draft, scan: PlanarScan) -> None:
    """A disc around the antenna's stated size. A listing does not place the antenna, unless it is centred on zero."""
    middle_m, span_m = (scan.points_m.min(0) + scan.points_m.max(0)) / 2, np.ptp(scan.points_m, axis=0)
    has_size = len(scan.antenna_size_m) == 2
    radius_m = np.linalg.norm(scan.antenna_size_m if has_size else span_m / 3) / 2
    centre_m = (np.round([*middle_m, 0], 4) + 0.0).tolist()
    line = f'enclosure = {{ shape = "aperture", centre_m = {centre_m}, normal = [0, 0, 1], radius_m = {radius_m:.4g} }}'
    if has_size and np.all(np.abs(middle_m) <= 0.01 * span_m):
        draft.lines.append(f"{line}  # around the listing's Aut Width/Height")
    else:
        draft.need("antenna.enclosure, a disc over the antenna's aperture; this one faces the middle of the scan", line)


def _channels(draft: _Draft, name: str, contents: Contents) -> None:
    if contents.role == "arrays":
        held = ", ".join(f"{key} {shape}" for key, shape in list(contents.facts.items())[1:12])
        draft.need(
            f"channels and columns of flight {name}, whose file holds {held}",
            'channels = ["e01"]',
            'columns = { time_s = "t", e01 = "data[:, 0]" }',
        )
        return
    if contents.facts.get("levels") == spectra.LINEAR_LEVELS:
        draft.need(f"spectrum_scale of flight {name}, whose levels look linear", 'spectrum_scale = "power"')
    if contents.facts["format"] != "table" or "spectra" in contents.facts:
        draft.need(f"the ports' names in the channels of flight {name}, in the recording's order")
    if "tile" in contents.facts:
        draft.note('port_map = "ports.csv"  # port,tile,antenna,polarisation; then list any of its ports, in any order')
    draft.key("channels", contents.channels)
