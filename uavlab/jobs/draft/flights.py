"""Drafting a flight for each recording or scan."""

from pathlib import Path

from ...formats.receivers import spectra
from ..inspection import Contents
from .array_scans import add_scan_keys, scan_columns
from .files import Files, best_match, tiles_joined, with_role
from .text import Draft

_NO_FLIGHT = "a recording for each flight"
_PATTERNS_ALONE = (
    "A far-field pattern alone needs no campaign: `uavlab convert`, `uavlab compare` and `read_pattern` take it"
)


def add_flights(draft: Draft, found: Files, frequency_hz: float | None) -> None:
    """A flight for each recording, with the log and the through calibration that overlap it in time."""
    recordings, logs = _recordings(found), with_role(found, "log")
    throughs = {path: each for path, each in recordings.items() if "through" in path.name.lower()}
    paired: set[Path] = set()
    for path, contents in recordings.items():
        if path in throughs:
            continue
        name = draft.flight(path)
        columns = scan_columns(contents.shapes)
        draft.key("samples" if contents.role == "samples" or columns else "rf", path)
        if columns:
            add_scan_keys(draft, name, columns)
            continue
        if contents.frequency_hz and contents.frequency_hz != frequency_hz and not contents.is_spectra:
            draft.key("frequency_hz", contents.frequency_hz)
        if through := best_match(path, contents, throughs):
            draft.key("through", through)
        if contents.role == "samples":
            _add_log_keys(draft, name, path, contents, found)
        elif pose := best_match(path, contents, logs):
            log = logs[pose].log
            assert log
            paired.update([pose, *log.files])
            draft.key("pose", pose, logs[pose].facts["format"])
            _add_log_keys(draft, name, pose, logs[pose], found)
        else:
            draft.need(f"the pose of flight {name}: {_why_unpaired(contents, logs)}", 'pose = "flight.ulg"')
        _add_channels(draft, name, contents)
    for path in sorted(path for path in logs.keys() - paired if logs[path].span_s):
        draft.lines.append("")
        draft.note(f"No recording was paired with {draft.relative(path)}, {logs[path].facts.get('time')}")
    if not draft.flights:
        draft.lines.append("")
        draft.need(_NO_FLIGHT if logs or recordings else f"{_NO_FLIGHT}. {_PATTERNS_ALONE}")


def _recordings(found: Files) -> Files:
    """Without those that another includes, and with the tiles of one acquisition as one."""
    members = {member for each in found.values() for member in each.members}
    tiles = {path: each for path, each in with_role(found, "recording").items() if "tile" in each.facts}
    recordings = with_role(found, "recording", "samples", "arrays")
    single = {path: each for path, each in recordings.items() if path not in members and path not in tiles}
    return single | tiles_joined(tiles)


def _why_unpaired(recording: Contents, logs: Files) -> str:
    if not logs:
        return "no file was recognised as a log. The end of the campaign file lists any that were not read"
    if recording.span_s is None:
        return "its recording's times are not known yet, so no log could be paired with it"
    return "no log overlaps its recording in time"


def _add_log_keys(draft: Draft, name: str, path: Path, contents: Contents, found: Files) -> None:
    assert contents.log
    if contents.log.attitudes is None:
        others = {other: each for other, each in found.items() if each.log and each.log.attitudes}
        if attitude := best_match(path, contents, others):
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


def _add_channels(draft: Draft, name: str, contents: Contents) -> None:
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
    if contents.facts["format"] != "table" or contents.is_spectra:
        draft.need(f"the ports' names in the channels of flight {name}, in the recording's order")
    if "tile" in contents.facts:
        draft.note('port_map = "ports.csv"  # port,tile,antenna,polarisation; then list any of its ports, in any order')
    draft.key("channels", contents.channels)
