"""Frames, directions, surfaces, and the two descriptions of a radiator: dipoles and patterns."""
