"""The probes that a planned route will carry."""

from dataclasses import dataclass

import numpy as np

from ..campaign.probes import HertzianProbe, Probe
from ..campaign.schema import Campaign
from ..geometry.dipoles import Dipoles
from ..geometry.frames import attitude_from_euler

SAMPLE_SPACING_M = 0.1
"""The noise of a plan is that of one sample, taken this often along the route."""


@dataclass(frozen=True)
class Payload:
    """The probes' `models`, the `headings_deg` at which the route is flown, and each pair's dipoles in local axes.

    One probe flies the route twice, turned by a right angle. Without any, ideal ones see every useful polarisation.
    """

    models: list[Probe]
    headings_deg: tuple[float, ...]
    probes: dict[str, Dipoles]

    @classmethod
    def of(cls, campaign: Campaign, frequency_hz: float, *, is_level: bool) -> "Payload":
        axes = [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)][: 2 if is_level else 3]
        models = campaign.probes or [
            HertzianProbe(name=name, axis=axis) for name, axis in zip("xyz", axes, strict=False)
        ]
        carrier = campaign.model_copy(update={"probes": models})
        headings = (0.0, 90.0) if len(models) == 1 else (0.0,)
        probes = {}
        for model in models:
            dipoles = carrier.probe_dipoles(model.name, frequency_hz)
            for heading in headings:
                attitude = attitude_from_euler(np.array([0, 0, heading])).as_matrix()
                probes[f"{model.name} at {heading:g}"] = dipoles.placed(np.zeros(3), attitude)
        return cls(list(models), headings, probes)
