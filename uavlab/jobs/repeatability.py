"""Whether two flights give the same pattern."""

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr

from ..catalog import CampaignLike, load_campaign
from ..patterns.comparison import compare_patterns
from ..provenance import record
from ..reporting import Progress, no_progress
from .transform import fit_sources


def repeatability(
    campaign: CampaignLike,
    first: str | Sequence[str],
    second: str | Sequence[str],
    *,
    method: str | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> xr.Dataset:
    """Transform two flights, or two groups of flights, apart, and return `compare_patterns` of the results.

    `method` and `settings` are as for `transform`.
    """
    campaign = load_campaign(campaign)
    groups = [{flight.name for flight in campaign.select_flights(each)} for each in (first, second)]
    if common := groups[0] & groups[1]:
        raise campaign.error(f"flight {min(common)} is on both sides, so the comparison would test nothing")
    one, other = (fit_sources(campaign, method, each, None, progress, settings) for each in (first, second))
    return record(
        compare_patterns(one, other),
        f"against {other.attrs['flights']}",
        warnings=other.attrs["warnings"].splitlines(),
        checksums=json.loads(other.attrs["checksums"]),
    )
