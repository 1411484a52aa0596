"""Manifests of the campaigns that come with uavlab."""
