"""The sign of a recording's phase: currents on the enclosure can radiate the right one, and seldom its conjugate.

On a sphere about the enclosure they can radiate both, since the conjugate is the field of the antenna's mirror image.
Only the wavefronts that `samples.checks` follows from each port's stated place can then tell.
"""

import math

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..geometry.paths import distance_along
from ..levels import decibels
from ..metadata import about
from ..reporting import collect_warnings, warn
from ..samples.averaging import ProbePoses
from ..samples.checks import REACH_S, check_flight, looks_conjugate
from ..samples.dataset import probes_of
from ..samples.flags import usable
from ..sources.damping import SINGLE_DAMPINGS, stretches, validation_score
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.least_squares import Factorisation
from ..sources.operator import Operator

_ROWS, _QUICK_ROWS, _FEWEST_ROWS = 1000, 400, 50
_PORTS, _QUICK_PORTS = 4, 16
_MOST_POINTS = 8000
_EXPLAINED_DB = -10.0
_CLEARLY_BETTER_DB = 4.0


def check_flights(campaign: Campaign, samples: xr.Dataset) -> None:
    """Warn of what `uavlab.check` would find in the flights of `samples`."""
    for flight in campaign.flights:
        if (rows := samples["flight"].values == flight.name).any():
            check_flight_and_sign(campaign, flight, samples.isel(sample=rows), REACH_S)


def check_flight_and_sign(campaign: Campaign, flight: Flight, samples: xr.Dataset, reach_s: float) -> xr.Dataset:
    """`check_flight`, and if that finds nothing, a fit of either sign. `sign_note` says if the fit cannot tell."""
    with collect_warnings() as findings:
        found = check_flight(campaign, flight, samples, reach_s).assign(sign_note="")
    if findings or (errors_db := _errors_db(campaign, samples, _ROWS)) is None:
        return found
    stated_db, turned_db = errors_db
    if stated_db < turned_db - _CLEARLY_BETTER_DB:
        return found
    evidence = f"currents on the enclosure predict it to {stated_db:.1f} dB, and its conjugate to {turned_db:.1f} dB"
    if turned_db > min(stated_db - _CLEARLY_BETTER_DB, _EXPLAINED_DB):
        return found.assign(sign_note=evidence)
    warn(
        f"{campaign.path}, flight {flight.name}: the phase seems to have the wrong sign, as for exp(-jwt), unless the "
        f"enclosure is misplaced: {evidence}. Set conjugate = {str(not flight.conjugate).lower()}"
    )
    return found.assign(conjugate=not flight.conjugate)


def is_sign_in_doubt(campaign: Campaign, samples: xr.Dataset) -> bool:
    """A quick look at the first flight, which says whether `check_flights` is worth its time.

    Flights that differ in their sign leave a poor residual, so one stands for all.
    """
    flights, ports = samples["flight"].values, samples["port"].values
    is_looked_at = np.isin(ports, [each.port for each in campaign.references])
    is_looked_at[:: math.ceil(len(ports) / _QUICK_PORTS)] = True
    first = samples.isel(sample=slice(np.argmax(flights != flights[0]) or None), port=is_looked_at)
    for rows in (_QUICK_ROWS, _ROWS):
        if (errors_db := _errors_db(campaign, first, rows)) is None:
            break
        stated_db, turned_db = errors_db
        if abs(stated_db - turned_db) > _CLEARLY_BETTER_DB:
            return turned_db < stated_db
    return looks_conjugate(campaign, first)


def _errors_db(campaign: Campaign, samples: xr.Dataset, most_rows: int) -> tuple[float, float] | None:
    """How well left-out stretches of the samples are predicted, and those of their conjugate. None if no fit is made.

    Against a reference, a wrong sign does not simply conjugate the coherent samples. `check_flight` judges those.
    """
    enclosure = campaign.antenna.enclosure
    if enclosure is None or about(samples).phase != "coherent" or campaign.references:
        return None
    spacing_m = mesh_spacing(campaign, about(samples).wavenumber)
    if enclosure.area_m2() / spacing_m**2 > _MOST_POINTS or usable(samples).any(1).sum() < _FEWEST_ROWS:
        return None
    patch, values = _strongest_patch(samples, most_rows)
    if len(values) < _FEWEST_ROWS or not np.nan_to_num(values).any():
        return None
    basis, poses, probes = surface_basis(campaign, spacing_m), ProbePoses.of(patch), probes_of(patch, campaign)
    matrix = Operator(basis, poses, probes, about(samples).wavenumber, campaign.has_ground).matrix()
    factors = Factorisation.of(matrix, single=True)
    errors = factors.validate(np.hstack([values, values.conj()]), stretches(len(values), len(values)), SINGLE_DAMPINGS)
    stated_db, turned_db = (float(validation_score(each).min()) for each in np.hsplit(decibels(errors), 2))
    return stated_db, turned_db


def _strongest_patch(samples: xr.Dataset, most_rows: int) -> tuple[xr.Dataset, np.ndarray]:
    """The samples around the strongest one, and the values (sample, port) of the strongest ports.

    As many samples spread over a large antenna's whole scan would be too sparse to predict each other.
    """
    is_usable = usable(samples)
    rows = np.flatnonzero(is_usable.any(1))
    quarter_waves = distance_along(samples["position_m"].values[rows]) // (about(samples).wavelength_m / 4)
    rows = rows[np.diff(quarter_waves, prepend=-1) > 0]
    values = np.where(is_usable[rows], samples["value"].values[rows], np.nan)
    ports = np.argsort(-np.nansum(np.abs(values) ** 2, axis=0))[:_PORTS]
    positions = samples["position_m"].values[rows]
    strongest = positions[np.nansum(np.abs(values[:, ports]) ** 2, axis=1).argmax()]
    near = np.sort(np.argsort(np.linalg.norm(positions - strongest, axis=1), kind="stable")[:most_rows])
    return samples.isel(sample=rows[near]), values[np.ix_(near, ports)].astype(complex)
