"""The autopilots that uavlab knows."""

from .arducopter import ArduCopter
from .firmware import Firmware
from .px4 import Px4

FIRMWARES: dict[str, Firmware] = {"px4": Px4(), "ardupilot": ArduCopter()}
DEFAULT_AUTOPILOT = "px4"
WHAT_WAS_TRIED = (
    "No aircraft has flown uavlab's missions or streams. Those of commit 764a7fb were flown in simulation, on "
    "ArduCopter 4.6.0-dev and PX4 v1.16.1. The corrections made since have not been flown there."
)
"""The README and the manual say the same."""
