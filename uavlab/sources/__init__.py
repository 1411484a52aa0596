"""From coherent samples to equivalent sources."""
