"""The tones of a job: which are asked for, and their results as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from ..band import each_tone, is_band, stack, tone
from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..formats.frequencies import matching_frequency, megahertz
from ..metadata import about
from ..reporting import Progress, UavlabError, no_progress
from ..samples.dataset import align_flights, names_in


@dataclass(frozen=True)
class Tone:
    """A `campaign` of one frequency, the chosen `flights` that hold it, and the samples if the user has `given` any."""

    campaign: Campaign
    flights: list[str]
    given: xr.Dataset | None = None
    progress: Progress = no_progress

    @property
    def frequency_hz(self) -> float:
        return self.campaign.tones_of(None)[0]

    def samples(self) -> xr.Dataset:
        if self.given is None:
            return align_flights(self.campaign, self.campaign.select_flights(self.flights))
        return self.given


@dataclass(frozen=True)
class Tones:
    """A job's `frequencies_hz`, the highest first. `is_band` tells whether its result has them as a dimension."""

    campaign: Campaign
    flights: list[str]
    frequencies_hz: list[float]
    is_band: bool
    given: xr.Dataset | None = None

    @classmethod
    def of(
        cls,
        campaign: CampaignLike,
        flights: str | Sequence[str] | None = None,
        frequency_hz: float | None = None,
        samples: xr.Dataset | None = None,
    ) -> Self:
        """Those of some `flights` or `samples`, or the one at `frequency_hz`."""
        campaign = load_campaign(campaign)
        if samples is not None and flights is not None:
            raise UavlabError("give either flights or samples, not both")
        if samples is not None:
            samples = samples if is_band(samples) and frequency_hz is None else tone(samples, frequency_hz)
            return cls(campaign.for_one_job(), [], about(samples).frequencies_hz[::-1], is_band(samples), samples)
        chosen, held_hz = campaign.select_flights(flights), campaign.frequencies_hz(flights)
        if frequency_hz is not None:
            if (tone_hz := matching_frequency(frequency_hz, held_hz)) is None:
                raise campaign.error(
                    f"there is no tone at {megahertz([frequency_hz])}; the flights hold {megahertz(held_hz)}"
                )
            held_hz = [tone_hz]
        is_listed = frequency_hz is None and any(map(campaign.has_list, chosen))
        names = [flight.name for flight in chosen]
        return cls(campaign.for_one_job(held_hz), names, held_hz[::-1], is_listed or len(held_hz) > 1)

    def at(self, frequency_hz: float, progress: Progress = no_progress) -> Tone:
        campaign = self.campaign.at_frequency(frequency_hz)
        if self.given is not None:
            samples = tone(self.given, frequency_hz)
            return Tone(campaign, names_in(samples["flight"].values), samples, progress)
        held = {flight.name for flight in campaign.flights}
        return Tone(campaign, [name for name in self.flights if name in held], None, progress)

    def map(self, work: Callable[[Tone], Any], progress: Progress = no_progress) -> Any:
        """The result of some `work` on the one tone, or the band of its results on each."""
        if not self.is_band:
            return work(self.at(self.frequencies_hz[0], progress))
        return stack(each_tone(lambda each: work(self.at(each, named(progress, each))), self.frequencies_hz))


def named(progress: Progress, frequency_hz: float) -> Progress:
    """With the tone before each stage."""
    return lambda stage, fraction: progress(f"{megahertz([frequency_hz])}: {stage}", fraction)
