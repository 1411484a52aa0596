"""NSI's listings of a far field."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..nsi import NUMBER, Listing, field_listed, read_listing
from .block import Block, PatternFormat, Unstated
from .grid import pattern_from_rows


def _blocks(path: Path) -> list[Block]:
    listing = read_listing(path)
    _require_spherical_components(listing)
    if sorted("X-pol" in heading for heading in listing.tables) != [False, True]:
        raise UavlabError(
            f"{path}: this NSI listing holds {len(listing.tables)} table(s). List one beam, with both P-pol and X-pol"
        )
    assume(path, units="decibels against the listing's own normalisation, with 0 dB as 1 V")
    return [Block(listing.frequency_hz, partial(_pattern, listing))]


def _require_spherical_components(listing: Listing) -> None:
    system = re.search(r"Coordinate system: .*Polarization: ([^,\n]*)", listing.header)
    sense = re.search(rf"Eprincipal: (\w+)(?:, Tau = ({NUMBER}))?", listing.header)
    is_over_theta_and_phi = all(re.match(r"Theta\s*\(deg\),?\s*Phi\s*\(deg\)", heading) for heading in listing.tables)
    is_turned = sense and (sense[1] != "Linear" or float(sense[2] or 0))
    if not (system and "Eth-Eph" in system[1] and is_over_theta_and_phi) or is_turned:
        found = "; ".join(each[0] for each in (system, sense) if each) or "no coordinate system"
        raise UavlabError(
            f"{listing.path}: this NSI listing states {found}. List it over Th-Phi, as Eth-Eph, linear, with Tau = 0"
        )


def _pattern(listing: Listing, unstated: Unstated) -> Pattern:
    angles, fields = listing.values()
    theta, phi = angles.T
    if "X-pol" in next(iter(listing.tables)):
        fields = fields[::-1]
    if theta.min() < 0:
        # Unlike a solver's, a row at theta <= 0 is already on the unit vectors of (-theta, phi + 180).
        phi = np.where(theta <= 0, phi + 180, phi)
        pole = theta == 0  # where the listing has only half a turn, the pole serves the other half too
        theta, phi, fields = np.r_[theta, theta[pole]], np.r_[phi, phi[pole] + 180], np.c_[fields, -fields[:, pole]]
    return pattern_from_rows(listing.path, np.abs(theta), phi, *fields)


LISTING = PatternFormat("NSI listing", (), lambda head: field_listed(head) == "Far", _blocks)
