"""The corrections of a flight that is to be predicted: only those that cannot bend it towards the prediction."""

from collections.abc import Sequence

import xarray as xr

from ..campaign.schema import Campaign
from ..reporting import Progress
from .calibration import Reader, calibrate
from .corrections import Corrections
from .gain_terms import GainStep
from .pose_terms import ClockOffset, HeadingBias, HeightOffset, LeverArm, LogOffset, PositionJump
from .report import audience_of
from .terms import Term


def held_out_samples(
    campaign: Campaign, read_again: Reader, sources: xr.Dataset, flight: str, keep: Sequence[str], progress: Progress
) -> tuple[xr.Dataset, list[str]]:
    """The samples of a `flight` that self-calibrated `sources` are to predict, and sentences on its corrections.

    Its few constant errors are found together with the fitted flights, all of which `read_again` gives.
    The log's offsets are those of the `sources`.
    """
    found = calibrate(campaign, read_again(campaign), keep, progress, read_again=read_again)
    own = found.samples.isel(sample=found.samples["flight"].values == flight)
    log, height, lever_arm = LogOffset(), HeightOffset(), LeverArm()
    log.values[:, 0], height.values[:, 0] = sources["origin_offset_m"].values[:2], sources["origin_offset_m"].values[2]
    lever_arm.values[:, 0] = sources["lever_arm_offset_m"].values
    own = Corrections([log, height, lever_arm]).apply(own, found.campaign)
    if found.fitted is None:
        return own, []
    kinds = ClockOffset, HeadingBias, PositionJump, GainStep
    terms: list[Term] = [term for term in found.fitted.estimate.terms if isinstance(term, kinds)]
    audience = audience_of(found.fitted, found.campaign, campaign)
    told = [
        str(each) for term in found.fitted.told_terms if isinstance(term, kinds) for each in term.findings(audience)
    ]
    corrections = Corrections(terms, found.fitted.corrections.channels, found.fitted.rows.peaks)
    return corrections.apply(own, found.campaign), told
