"""The chain of error terms. A new one is a class with its prior, its functions and its finding, and one line here."""

from . import gain_terms, pose_terms
from .terms import Term

TERMS: list[type[Term]] = [
    gain_terms.TransmitterPhase,
    pose_terms.ClockOffset,
    pose_terms.HeadingBias,
    pose_terms.PositionJump,
    gain_terms.TransmitterLevel,
    pose_terms.ReferenceOffset,
    pose_terms.AntennaOffset,
    pose_terms.LogOffset,
    pose_terms.HeightOffset,
    pose_terms.LeverArm,
    pose_terms.PositionWander,
    pose_terms.AttitudeWander,
    gain_terms.GainStep,
    gain_terms.ReceiverDrift,
    gain_terms.Saturation,
]
