"""From an antenna's size to a route, a trajectory and a mission."""
