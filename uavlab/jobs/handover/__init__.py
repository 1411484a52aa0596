"""Beams, gains and spherical waves for a telescope's pipeline."""
