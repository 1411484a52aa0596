"""The autopilots that uavlab knows."""

from .arducopter import ArduCopter
from .firmware import Firmware
from .px4 import Px4

FIRMWARES: dict[str, Firmware] = {"px4": Px4(), "ardupilot": ArduCopter()}
DEFAULT_AUTOPILOT = "px4"
