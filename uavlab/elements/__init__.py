"""Far-field flights: each element against its simulation, its faults, and its place."""
