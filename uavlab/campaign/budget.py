"""The RF chain's budget, which turns received levels into absolute gain (Ciorba 2022, 3.5-3.7)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ..formats.toml import Number, Positive, Section

Level = Annotated[Number, Field(ge=-400, le=400)]
Loss = Annotated[Number, Field(ge=0, le=400)]


class Budget(Section):
    """A reference measurement, with the transmitter wired to the receiver, and the losses in it and in flight."""

    frequency_hz: Positive | None = None
    """The campaign's by default."""
    reference_db: Level | dict[str, Level]
    """The level with the transmitter wired to the receiver, on the recording's scale. One number, or one by port."""
    reference_tx_attenuation_db: Loss = 0.0
    """At the transmitter, in that measurement."""
    reference_rx_attenuation_db: Loss = 0.0
    """At the receiver, in that measurement."""
    tx_attenuation_db: Loss = 0.0
    """At the transmitter, in flight."""
    rx_attenuation_db: Loss = 0.0
    """At the receiver, in flight."""
    balun_loss_db: Loss = 0.0
    """Of the probe's balun."""
    mismatch_loss_db: Loss = 0.0
    """Of the probe's impedance. That of the polarisation is computed, so leave it out."""
    probe_gain_dbi: Level | None = None
    """The probe's peak gain. By default its model's directivity."""

    def probe_level_db(self, mean_square_m2: float, peak_square_m2: float) -> float:
        """The square of the probe's effective length for a gain of one, from its mean and peak over all directions."""
        if self.probe_gain_dbi is None:
            return float(10 * np.log10(mean_square_m2))
        return float(10 * np.log10(peak_square_m2) - self.probe_gain_dbi)

    def correction_db(self, port: str) -> float:
        """The terms of (3.7) but the received level, the path loss and the probe's gain. NaN for a port without any."""
        reference = self.reference_db.get(port, np.nan) if isinstance(self.reference_db, dict) else self.reference_db
        in_flight = self.tx_attenuation_db + self.balun_loss_db + self.mismatch_loss_db + self.rx_attenuation_db
        return in_flight - reference - self.reference_tx_attenuation_db - self.reference_rx_attenuation_db
