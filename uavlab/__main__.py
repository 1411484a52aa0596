"""`python -m uavlab`."""

from .cli import main

main()
