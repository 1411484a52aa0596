"""What a file holds, whatever its format."""

import json
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..catalog import load_campaign
from ..formats import arrays, nsi_scan
from ..formats.assumptions import assume, collect_assumptions
from ..formats.files import read_head, read_text
from ..formats.layout import SKA_COLUMNS, read_layout
from ..formats.logs.log import ABOVE, FIXES, FRAMES, Log, LogOptions
from ..formats.logs.reading import log_format, read_log
from ..formats.logs.tables import POSE_COLUMNS, log_from_table
from ..formats.mesh import SUFFIXES as MESH_SUFFIXES
from ..formats.mesh import read_meshes
from ..formats.netcdf import read_netcdf
from ..formats.nsi import field_listed
from ..formats.patterns.block import Unstated
from ..formats.patterns.reading import doubts_about, pattern_blocks, pattern_format
from ..formats.receivers import spectra
from ..formats.receivers.cube import is_cube, summarise_cube
from ..formats.receivers.format import Summary
from ..formats.receivers.reading import receiver_format
from ..formats.table import Table, read_table
from ..formats.times import TIME_COLUMNS, describe_span, optional_times, span_of
from ..geometry.dipoles import IMPEDANCE
from ..geometry.frames import euler_from_attitude
from ..reporting import UavlabError
from .summary import title

_CHANNEL = re.compile(r"(.+?)[\s_(\[]+(?:re|real|dbm|db|mw)[)\]]?", re.I)


@dataclass
class Contents:
    """A file's `role` in a campaign, `facts` for people, and what a draft of the campaign file can use.

    `members` are recordings that it includes, `shapes` those of its arrays, and `scan` an NSI listing's content.
    """

    role: str
    facts: dict[str, str]
    span_s: tuple[float, float] | None = None
    channels: list[str] = field(default_factory=list)
    frequency_hz: float | None = None
    log: Log | None = None
    members: tuple[Path, ...] = ()
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    scan: nsi_scan.PlanarScan | None = None
    tones_hz: list[float] = field(default_factory=list)

    @property
    def is_spectra(self) -> bool:
        """Then `frequency_hz` is only where they peak, and not a receiver's setting."""
        return "spectra" in self.facts


def inspect(path: str | os.PathLike[str]) -> dict[str, str]:
    """Describe a log, recording, scan, pattern, layout, table, mesh, mission, campaign file or result.

    The entries `units`, `frame` and `clock` say what the file's numbers are taken to mean.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    dict
        A line of text for each topic.

    Examples
    --------
    >>> uavlab.inspect(uavlab.load_campaign("pair750").path)["format"]
    'campaign'
    """
    with collect_assumptions() as assumed:
        found = contents_of(Path(path))
    if found.log and found.log.format != "table" and found.log.own_position:
        found.log.require_positions()
    return found.facts | {topic: text for notes in assumed.values() for topic, text in notes.items()}


def contents_of(path: Path) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".toml" or path.is_dir():
        campaign = load_campaign(path)
        flights = ", ".join(flight.name for flight in campaign.flights) or "none"
        return Contents(
            "other",
            {"format": "campaign", "name": campaign.title, "origin": campaign.stated_origin, "flights": flights},
        )
    if suffix == ".nc":
        return _result(path)
    if suffix in MESH_SUFFIXES:
        mesh = read_meshes([path])
        return Contents(
            "mesh", {"format": "mesh", "triangles": f"{len(mesh.triangles):,}", "size": _extent(mesh.vertices)}
        )
    if receiver := receiver_format(path):
        found = _recording(receiver.name, receiver.summarise(path))
        return _with_log(found, read_log(path, LogOptions())) if _is_also_a_log(path) else found
    if is_cube(path, {}):
        summary, tones_hz = summarise_cube(path)
        return replace(_recording("cube", summary), tones_hz=tones_hz)
    if suffix in arrays.SUFFIXES:
        shapes = {name: each.shape for name, each in arrays.variables(path).items()}
        facts = {"format": "arrays"} | {name or "array": str(shape) for name, shape in shapes.items()}
        return Contents("arrays", facts, shapes=shapes)
    if field_listed(read_head(path)) == "Near":
        return _planar_scan(nsi_scan.read_planar_scan(path))
    if pattern := pattern_format(path):
        return _pattern(path, pattern.name)
    if log_format(path):
        return _log(read_log(path, LogOptions()))
    return _mission(path) or _table(path)


def _result(path: Path) -> Contents:
    result = read_netcdf(path)
    facts = {"format": "uavlab result"}
    if "campaign" in result.attrs:
        facts["campaign"] = title(result)
    for key in ("kind", "history", "warnings"):
        if result.attrs.get(key):
            facts[key] = str(result.attrs[key]).replace("\n", "; ")
    return Contents("other", facts | {"variables": ", ".join(map(str, result.data_vars))})


def _is_also_a_log(path: Path) -> bool:
    """Only text can be both. A raw recording need not even exist under the name that was given."""
    return path.is_file() and bool(read_head(path).text) and log_format(path) is not None


def _recording(name: str, summary: Summary) -> Contents:
    facts = {"format": name} | summary.facts
    return Contents("recording", facts, summary.span_s, summary.channels, summary.frequency_hz, members=summary.members)


def _with_log(recording: Contents, log: Log) -> Contents:
    """A file that has both, and so is a flight's `samples`."""
    return replace(recording, role="samples", facts=_log(log).facts | recording.facts, log=log)


def _extent(points: np.ndarray) -> str:
    ranges = zip("xyz", points.min(0), points.max(0), strict=False)
    return ", ".join(f"{axis} {low:.6g} to {high:.6g}" for axis, low, high in ranges) + " m"


def _planar_scan(scan: nsi_scan.PlanarScan) -> Contents:
    probes = [
        f"{each.name} with the probe {'' if each.is_stated else 'perhaps '}{each.probe_deg:g} degrees from x"
        for each in scan.channels
    ]
    facts = {
        "format": nsi_scan.NAME,
        "points": f"{len(scan.points_m):,}",
        "extent": _extent(scan.points_m),
        "plane": f"z = {scan.spacing_m:g} m, the probe's distance from the antenna" if scan.spacing_m else "not stated",
        "frequency": f"{scan.frequency_hz / 1e6:g} MHz" if scan.frequency_hz else "not stated",
        "channels": "; ".join(probes),
    }
    return Contents("scan", facts, frequency_hz=scan.frequency_hz, scan=scan)


def _log(log: Log) -> Contents:
    facts, span, role = {"format": log.format}, None, "attitude"
    if gnss := log.positions.get(log.own_position or ""):
        assume(log.path, frame=FRAMES[gnss.datum])
        good = gnss.known
        facts["positions"] = f"{good.sum():,} of {len(good):,} rows"
        if good.any():
            role, span = "log", span_of(gnss.times_s[good])
            if gnss.fixes is not None:
                facts["fixes"] = ", ".join(
                    f"{count:,} {name}" for name, count in zip(FIXES, np.bincount(gnss.fixes), strict=False) if count
                )
            if gnss.datum in ("local", "base"):
                facts["extent"] = _extent(gnss.coordinates[good])
            else:
                latitude, longitude, height = gnss.coordinates[good][0]
                facts["first position"] = f"{latitude:.9f}, {longitude:.9f}"
                facts["height"] = (
                    f"{height:.4f} m at first, and at most "
                    f"{gnss.coordinates[good, 2].max():.3f} m, above {ABOVE[gnss.datum]}"
                )
    facts["attitudes"] = "none"
    if log.attitudes and log.attitudes.known.any():
        roll, pitch, yaw = euler_from_attitude(log.attitudes.rotations[int(log.attitudes.known.argmax())])
        facts["attitudes"] = (
            f"{len(log.attitudes.known):,}; at first roll {roll:.2f}, pitch {pitch:.2f}, yaw {yaw % 360:.2f} degrees"
        )
        span = span or span_of(log.attitudes.times_s)
    facts |= {"time": describe_span(np.array(span))} if span else {}
    facts |= {"messages": ", ".join(f"{count:,} {name}" for name, count in log.counts.items())} if log.counts else {}
    return Contents(role, facts, span, log=log)


def _pattern(path: Path, name: str) -> Contents:
    blocks = pattern_blocks(path)
    pattern = blocks[0].read(Unstated(co_polar_deg=90.0))  # none of these facts depends on that axis
    stated = [f"{each.frequency_hz / 1e6:g}" for each in blocks if each.frequency_hz and each.feed == blocks[0].feed]
    peak = np.max(np.abs(pattern.e_theta) ** 2 + np.abs(pattern.e_phi) ** 2)
    facts = {
        "format": name,
        "frequencies": f"{', '.join(stated)} MHz" if stated else f"not stated; {len(blocks)} pattern(s)",
        "grid": f"{len(pattern.theta_deg)} x {len(pattern.phi_deg)}, {pattern.describe_extent()}",
        "peak": f"{np.sqrt(peak):.5g} V",
    }
    if pattern.is_full_turn and np.ptp(pattern.theta_deg) > 179 and pattern.power_w > 0:
        facts["directivity"] = (
            f"{10 * np.log10(2 * np.pi * peak / IMPEDANCE / pattern.power_w):.2f} dBi, of {pattern.power_w:.4g} W"
        )
    facts |= {"feeds": ", ".join(dict.fromkeys(each.feed for each in blocks))} if blocks[0].feed else {}
    facts |= {"caution": ". ".join(doubts)} if (doubts := doubts_about(blocks[0], Unstated(), pattern)) else {}
    return Contents("pattern", facts, frequency_hz=blocks[0].frequency_hz if len(stated) == 1 else None)


def _mission(path: Path) -> Contents | None:
    head = read_head(path)[1]
    if head.startswith("QGC WPL"):
        return Contents(
            "other", {"format": "QGC WPL mission", "items": str(len(read_text(path).strip().split("\n")) - 1)}
        )
    if "<kml" in head:
        tracks = re.findall(r"<coordinates>([^<]*)</coordinates>", read_text(path))
        return Contents("other", {"format": "KML", "points": str(sum(len(each.split()) for each in tracks))})
    if path.suffix.lower() != ".plan":
        return None
    try:
        items: Any = json.loads(read_text(path))["mission"]["items"]
        return Contents("other", {"format": "QGroundControl plan", "items": str(len(items))})
    except (ValueError, KeyError, TypeError, RecursionError):
        raise UavlabError(f"{path}: this is not a QGroundControl plan") from None


def _table(path: Path) -> Contents:
    if not re.search(r"\d", read_head(path).text):
        raise UavlabError(f"{path}: this is none of the formats that uavlab reads")
    table = read_table(path, [*TIME_COLUMNS, *POSE_COLUMNS, *SKA_COLUMNS, "port", "theta_deg", "phi_deg"])
    if len(table.header) < 2:
        raise UavlabError(f"{path}: this is none of the formats that uavlab reads")
    facts = {
        "format": "table",
        "rows": f"{len(table):,}",
        "columns": ", ".join(table.header[:40]) + ", ..." * (len(table.header) > 40),
    }
    if not table.has_header:
        return Contents("headerless", facts | {"columns": f"{len(table.header)}, with no header to name them"})
    if table.has(*SKA_COLUMNS) or (table.has("port") and table.unit_of("x", "m") is not None):
        layout = read_layout(path)
        facts |= {
            "format": "layout",
            "ports": str(layout.sizes["port"]),
            "extent": _extent(layout["position_m"].values),
        }
        facts |= {"flagged antennas": str(layout["flagged"].sum().item() // 2)} if "flagged" in layout else {}
        return Contents("layout", facts, channels=list(layout["port"].values))
    return _measurements(table, facts)


def _measurements(table: Table, facts: dict[str, str]) -> Contents:
    times_s = np.full(len(table), np.nan) if (stated_s := optional_times(table)) is None else stated_s
    if bins := spectra.bins_in(table):
        levels = table.numbers(list(bins), allow_missing=True)
        found = _recording("table", spectra.summarise_spectra(table.path, times_s, np.array([*bins.values()]), levels))
    else:
        channels = [*dict.fromkeys(match[1] for heading in table.header if (match := _CHANNEL.fullmatch(heading)))]
        span = span_of(times_s)
        found = Contents("recording", {"time": describe_span(np.array(span))} if span else {}, span, channels)
    found.facts = facts | found.facts
    log = log_from_table(table, times_s, need_position=False, need_attitude=False)
    if log.positions and found.channels:
        return replace(_with_log(found, log), facts=found.facts | _log(log).facts)
    if log.positions or log.attitudes:
        return replace(_log(log), facts=facts | _log(log).facts)
    return found if found.channels and found.span_s else replace(found, role="unknown columns")
