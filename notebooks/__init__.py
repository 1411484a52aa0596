"""The curated notebooks, which `uavlab lab` copies for editing."""
