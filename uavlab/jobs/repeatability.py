"""Whether two flights give the same pattern."""

from collections.abc import Sequence
from typing import Unpack

import xarray as xr

from ..catalog import CampaignLike, load_campaign
from ..metadata import about, record
from ..options.declaration import shows_options
from ..options.transform import TransformOptions
from ..patterns.comparison import compare_patterns
from ..reporting import Progress, no_progress
from .tones import Tones
from .transform import fit_sources, shared_fit


@shows_options
def repeatability(
    campaign: CampaignLike,
    first: str | Sequence[str],
    second: str | Sequence[str],
    *,
    progress: Progress = no_progress,
    **options: Unpack[TransformOptions],
) -> xr.Dataset:
    """Transform two flights, or two groups of flights, apart, and compare their patterns.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    first, second
        The names of each group's flights, as a list or separated by commas.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        As from `compare_patterns`, with the second group as the reference.

    Examples
    --------
    >>> compared = uavlab.repeatability("panel-tethered", "first", "second", basis="volume", self_calibration=False)
    >>> bool(compared["peak_deviation_db"].max() < -30)
    True
    """
    campaign = load_campaign(campaign)
    groups = [{flight.name for flight in campaign.select_flights(each)} for each in (first, second)]
    if common := groups[0] & groups[1]:
        raise campaign.error(f"flight {min(common)} is on both sides, so the comparison would test nothing")
    one, other = (_sources(Tones.of(campaign, each), options, progress) for each in (first, second))
    return record(
        compare_patterns(one, other),
        f"against {','.join(sorted(groups[1], key=[flight.name for flight in campaign.flights].index))}",
        findings=about(other).findings,
        checksums=about(other).checksums,
    )


def _sources(chosen: Tones, options: TransformOptions, progress: Progress) -> xr.Dataset:
    leads = shared_fit(chosen, options, progress)
    return chosen.map(lambda tone: fit_sources(tone, options, leads), progress)
