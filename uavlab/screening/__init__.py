"""The mistakes and failures that a flight shows without a fit of the antenna. `check`, the monitor and the transform
all find them here.
"""
