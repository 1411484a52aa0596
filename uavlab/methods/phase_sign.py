"""Whether a recording's phase has the right sign, or is conjugated.

Currents on the enclosure can radiate the right one, and seldom its conjugate, so a fit of each sign decides where it
can. It cannot if the phase drifts or a reference gives it, if the enclosure is too large, or on a sphere about it,
where the conjugate is the field of the antenna's mirror image. The wavefronts from each port's stated place then
decide. Those in turn say nothing close in front of a directive antenna, where they are not spherical.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.paths import distance_along
from ..levels import decibels
from ..metadata import about
from ..samples.alignment import Traces
from ..samples.averaging import ProbePoses
from ..samples.dataset import probes_of, track_edges
from ..samples.flags import Flag, is_flagged, usable
from ..sources.damping import SINGLE_DAMPINGS, stretches, validation_score
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.least_squares import Factorisation
from ..sources.operator import Operator

_ROWS, _QUICK_ROWS, _FEWEST_ROWS = 1000, 400, 50
"""Samples in a fit. The quick one can acquit the stated sign, and only the full one convict it."""
_PORTS, _QUICK_PORTS = 4, 16
"""The strongest ports are fitted. A quick look takes them from an even selection, to spare copies of a station's."""
_MOST_POINTS = 8000
"""On the enclosure. A fit with more takes longer than a check should."""
_EXPLAINED_DB, _CLEARLY_BETTER_DB = -10.0, 4.0
"""A fit decides if it predicts one sign so well, and by so much better than the other."""
_WELL_ALIGNED, _CLEARLY_SMOOTHER, CLEARLY_SHARPER = 0.7, 0.1, 0.15
"""Of smoothness and focus, which run from 0 to 1: a value that spherical waves reach, and gains beyond chance."""
_OF_THE_POSE = Flag.NO_POSE | Flag.TAKEOFF | Flag.LANDING | Flag.TURN
"""These flags stay with the log when the recording's times move."""


def judge_sign(campaign: Campaign, samples: xr.Dataset, offsets_s: Mapping[int, float]) -> tuple[bool, str]:
    """Whether one flight's phase has the wrong sign, and why. Otherwise the words say if both signs fit alike.

    `offsets_s` is what to add to the recording's times, for the stated sign (1) and for the other (-1).
    """
    note = ""
    for rows in (_QUICK_ROWS, _ROWS):
        if (errors_db := _errors_db(campaign, samples, offsets_s, rows)) is None:
            break
        stated_db, turned_db = errors_db
        note = f"currents on the enclosure predict it to {stated_db:.1f} dB, and its conjugate to {turned_db:.1f} dB"
        if stated_db < min(turned_db - _CLEARLY_BETTER_DB, _EXPLAINED_DB):
            return False, ""
        if rows == _ROWS and turned_db < min(stated_db - _CLEARLY_BETTER_DB, _EXPLAINED_DB):
            return True, f"{note}, unless the enclosure is misplaced"
    if _wavefronts_converge(Traces(samples, campaign), offsets_s, has_ground=campaign.has_ground):
        return True, "it rises with range"
    return False, note


def is_sign_in_doubt(campaign: Campaign, samples: xr.Dataset) -> bool:
    """A quick look at the first flight, with its clock as stated, which says whether the checks are worth their time.

    Flights that differ in their sign leave a poor residual, so one stands for all.
    """
    flights, ports = samples["flight"].values, samples["port"].values
    is_looked_at = np.isin(ports, [each.port for each in campaign.references])
    is_looked_at[:: math.ceil(len(ports) / _QUICK_PORTS)] = True
    first = samples.isel(sample=slice(np.argmax(flights != flights[0]) or None), port=is_looked_at)
    return judge_sign(campaign, first, {1: 0.0, -1: 0.0})[0]


def _wavefronts_converge(traces: Traces, offsets_s: Mapping[int, float], *, has_ground: bool) -> bool:
    """Whether turning the sign makes the recording clearly smoother, or over a ground clearly better focused."""
    if not (traces.is_usable and traces.has_phase):
        return False
    measures = [(traces.smoothness, _CLEARLY_SMOOTHER), (traces.best_focus, CLEARLY_SHARPER)]
    for measure, margin in measures[: 1 + has_ground]:
        lack, lack_turned = (1 - measure(offsets_s[sign], sign) for sign in (1, -1))
        if lack_turned < min(1 - _WELL_ALIGNED, lack - margin, lack / 3):
            return True
    return False


def _errors_db(
    campaign: Campaign, samples: xr.Dataset, offsets_s: Mapping[int, float], most_rows: int
) -> tuple[float, float] | None:
    """How well left-out stretches of the samples are predicted, and those of their conjugate. None if no fit is made.

    Against a reference, a wrong sign does not simply conjugate the coherent samples.
    """
    enclosure = campaign.antenna.enclosure
    if enclosure is None or about(samples).phase != "coherent" or campaign.references:
        return None
    spacing_m = mesh_spacing(campaign, about(samples).wavenumber)
    if enclosure.area_m2() / spacing_m**2 > _MOST_POINTS or usable(samples).any(1).sum() < _FEWEST_ROWS:
        return None
    rows, ports = _strongest_patch(samples, most_rows)
    stated, turned = (_retimed(samples.isel(port=ports), offsets_s[sign])[rows] for sign in (1, -1))
    if min(np.nan_to_num(each).any(1).sum() for each in (stated, turned)) < _FEWEST_ROWS:
        return None
    patch = samples.isel(sample=rows)
    basis, poses, probes = surface_basis(campaign, spacing_m), ProbePoses.of(patch), probes_of(patch, campaign)
    matrix = Operator(basis, poses, probes, about(samples).wavenumber, campaign.has_ground).matrix()
    factors = Factorisation.of(matrix, single=True)
    errors = factors.validate(np.hstack([stated, turned.conj()]), stretches(len(rows), len(rows)), SINGLE_DAMPINGS)
    stated_db, turned_db = (float(validation_score(each).min()) for each in np.hsplit(decibels(errors), 2))
    return stated_db, turned_db


def _strongest_patch(samples: xr.Dataset, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows around the strongest sample, and the strongest ports.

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
    return rows[near], ports


def _retimed(samples: xr.Dataset, offset_s: float) -> np.ndarray:
    """The values (sample, port) at the logged poses, once `offset_s` is added to their times. NaN where unheard."""
    is_heard = ~is_flagged(samples["flags"].values, ~_OF_THE_POSE)
    values = np.where(is_heard, samples["value"].values, np.nan).astype(complex)
    for start, stop in itertools.pairwise(track_edges(samples)) if offset_s else ():
        times_s = samples["time_s"].values[start:stop]
        for port in values[start:stop].T:
            port[:] = np.interp(times_s - offset_s, times_s, port, left=np.nan, right=np.nan)
    return values
