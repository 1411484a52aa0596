"""Compiled loops over dipoles and points, and the thread pool that runs them."""
