"""The steps of a draft, from the folder to the written file."""

import os
from pathlib import Path

from ...formats.writing import atomic_write
from ...reporting import Progress, UavlabError, no_progress
from .equipment import add_equipment, add_site
from .files import MEASUREMENTS, Files, survey, with_role
from .flights import add_flights
from .nsi_scans import add_range_campaign
from .text import Draft

_MOST_TONES = 64
"""A cube with more frequencies holds a whole spectrum."""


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
    draft = Draft(Path(folder))
    target = draft.folder / "campaign.toml"
    if not draft.folder.is_dir():
        cause = (
            "this is a file; name the folder that holds it" if draft.folder.exists() else "the folder does not exist"
        )
        raise UavlabError(f"{folder}: {cause}")
    if target.exists():
        raise UavlabError(f"{target}: this exists already, and is not overwritten")
    found, unread = survey(draft.folder, progress)
    if not with_role(found, *MEASUREMENTS, "scan", "pattern"):
        raise UavlabError(". ".join([f"{folder}: no flight log, recording, scan or pattern was found", *unread[:3]]))
    # A range's scans and a drone's flights do not make one campaign.
    scans = {} if with_role(found, "log") else with_role(found, "scan")
    apart = with_role(found, *MEASUREMENTS) if scans else with_role(found, "scan")
    unread += [f"{path}: it is of another kind of measurement, and needs a folder of its own" for path in apart]
    found = {path: each for path, each in found.items() if path not in apart}

    draft.note("Drafted by `uavlab init`. Fill in what is NEEDED, then run `uavlab check`.")
    draft.key("format", 1)
    draft.key("name", draft.folder.resolve().name)
    frequency_hz = _add_frequency(draft, found)
    if scans:
        add_range_campaign(draft, {path: each.scan for path, each in scans.items() if each.scan}, frequency_hz)
    else:
        add_site(draft, found)
        add_equipment(draft, found)
        add_flights(draft, found, frequency_hz)
    if unread:
        draft.lines.append("")
    for cause in unread:
        draft.note(f"Not read: {cause.replace(f'{draft.folder}{os.sep}', '')}")
    with atomic_write(target) as scratch:
        scratch.write_text("\n".join(draft.lines) + "\n", encoding="utf-8", errors="replace")
    return list(dict.fromkeys(draft.needs))


def _add_frequency(draft: Draft, found: Files) -> float | None:
    """The frequency to which a receiver was tuned. That of spectra or of a pattern is only offered."""
    if combs := [each.tones_hz for each in found.values() if 0 < len(each.tones_hz) <= _MOST_TONES]:
        draft.key("frequency_hz", combs[0], "as the cube lists them; leave out any that is no tone")
        return None
    heard = [each for each in with_role(found, *MEASUREMENTS, "scan").values() if each.frequency_hz]
    if tuned := [each.frequency_hz for each in heard if not each.is_spectra]:
        draft.key("frequency_hz", tuned[0], "as the receiver was tuned")
        return tuned[0]
    examples = [f"{each.frequency_hz}  # where the spectra peak" for each in heard]
    patterns = with_role(found, "pattern").values()
    examples += [f"{each.frequency_hz}  # that of the patterns" for each in patterns if each.frequency_hz]
    draft.need("frequency_hz, the tone's frequency", f"frequency_hz = {examples[0] if examples else '175e6'}")
    return None
