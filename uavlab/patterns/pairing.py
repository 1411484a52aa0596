"""The ports and the frequency that two patterns share."""

import re

import numpy as np
import xarray as xr

from ..formats.frequencies import megahertz
from ..metadata import about
from ..reporting import UavlabError

_FREQUENCY_TOLERANCE = 0.01


def common_frequency(first: xr.Dataset, reference: xr.Dataset) -> float | None:
    """The frequency that both share, as flights at several would state it. None if neither states one."""
    fewer, more = sorted((about(each).frequencies_hz for each in (first, reference)), key=len)
    shared = [hz for hz in more if not fewer or np.isclose(fewer, hz, rtol=_FREQUENCY_TOLERANCE).any()]
    if more and not shared:
        listing = " against ".join(megahertz(about(each).frequencies_hz) for each in (first, reference))
        raise UavlabError(f"the two patterns are at different frequencies: {listing}")
    if len(fewer) == 1:
        return min(shared, key=lambda hz: abs(hz - fewer[0]))
    if len(shared) > 1:
        raise UavlabError(f"the flights are at {megahertz(shared)}; make the element patterns of one frequency")
    return shared[0] if shared else None


def paired_ports(first: list[str], reference: list[str]) -> tuple[dict[str, str], list[str]]:
    """The reference's port for each of the first's that has one, and sentences on any guess."""
    pairs = {port: port for port in first if port in reference}
    notes = []
    if not pairs:
        alike = [(one, other) for one in first for other in reference if _are_alike(one, other)]
        if len(first) == len(reference) == 1:
            alike = [(first[0], reference[0])]
        pairs = dict(alike)
        if not alike or not len(alike) == len(pairs) == len(set(pairs.values())):
            raise UavlabError(
                f"the two patterns have no port in common: {some_names(first)} against {some_names(reference)}. "
                "Select the port to compare, or name the file after it"
            )
        notes.append(f"Port {some_names(list(pairs))} is taken to be the reference's {some_names([*pairs.values()])}")
    if 1 < len(pairs) < len(first):
        notes.append(f"The reference lacks port {some_names([port for port in first if port not in pairs])}")
    return pairs, notes


def _are_alike(one: str, other: str) -> bool:
    """Whether one name is a whole word of the other, as e01 is of Sim_E01_175MHz."""
    shorter, longer = sorted((one.lower(), other.lower()), key=len)
    return bool(re.search(rf"(?<![a-z0-9]){re.escape(shorter)}(?![a-z0-9])", longer))


def some_names(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:5])} and {len(names) - 5} more"
