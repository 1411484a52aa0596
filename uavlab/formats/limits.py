"""The largest inputs that uavlab reads. They are checked against what a header claims, before anything is allocated."""

from pathlib import Path

from ..reporting import UavlabError

LIMITS = {
    "bytes of text": 4 * 10**9,
    "bytes of flight log": 4 * 10**9,
    "channels": 8192,
    "rows": 10**8,
    "values": 2 * 10**9,
    "directions": 2 * 10**7,
    "frequencies": 10**5,
    "degrees of spherical waves": 500,
}


def require_within(path: Path, count: float, what: str) -> None:
    """Refuse a file that holds, or claims to hold, more than the limit on `what`."""
    if not count <= LIMITS[what]:
        raise UavlabError(f"{path}: {count:,.0f} {what} are more than the limit of {LIMITS[what]:,}")
