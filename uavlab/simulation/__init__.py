"""Simulated campaigns: wire antennas, a drone in the wind, and an imperfect receiver."""
