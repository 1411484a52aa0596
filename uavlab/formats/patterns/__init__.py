"""Solvers' far-field files. Every reader gives r exp(+jkr) E in volts, for exp(+jwt), in theta and phi components."""
