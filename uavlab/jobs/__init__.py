"""Whole jobs, each the Python function behind one command."""
