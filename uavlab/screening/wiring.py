"""Ports whose channels are swapped, as the layout shows.

Each port's signal is mostly that of a dipole at its own place, along an axis that it shares with the other ports of
its polarisation. A swapped one is that of another port's dipole.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from ..campaign.schema import Campaign
from ..metadata import about
from ..samples.averaging import ProbePoses
from ..samples.dataset import names_in, probes_of
from ..samples.flags import usable
from ..self_calibration.building import is_unlocked
from ..self_calibration.start import phase_from_dipoles
from ..sources.basis import point_basis
from ..sources.operator import Operator

_FEWEST_ROWS, _ROWS, _ROWS_A_PORT = 100, 600, 8
"""Of a flight. A station's ports are each strong over a small part of the scan, so it gets more."""
_CLEARLY_BETTER = 2.0
"""The factor by which an exchange must lower the misfit of each port in it."""
_EXPLAINED = 0.5
"""The most misfit, as a share of its power, with which a port still follows a dipole."""


def swapped_ports(samples: xr.Dataset, campaign: Campaign) -> dict[str, dict[str, str]]:
    """For each flight that has any: the ports that receive as others should, and those others.

    One flight must show a swap beyond doubt. It then holds in every flight that it fits better.
    """
    if not (campaign.antenna.layout and about(samples).has_phase):
        return {}
    layout = campaign.read_layout()
    places_m = dict(zip(layout["port"].values, layout["position_m"].values, strict=True))
    labels = dict(zip(layout["port"].values, layout["polarisation"].values, strict=True))
    for reference in campaign.references:  # its polarisation is its own
        places_m.setdefault(reference.port, np.array(reference.position_m))
        labels.setdefault(reference.port, f"reference {reference.port}")
    ports = [port for port in samples["port"].values if port in places_m]
    if len(ports) < 2:
        return {}

    misfits, is_usable = {}, usable(samples)
    for name in names_in(samples["flight"].values):
        rows = np.flatnonzero((samples["flight"].values == name) & is_usable.any(1))
        if len(rows) >= _FEWEST_ROWS:
            count = min(len(rows), max(_ROWS, _ROWS_A_PORT * len(ports)))
            rows = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))  # even steps could alias
            own = samples.isel(sample=rows).sel(port=ports)
            misfits[name] = _misfits(own, campaign, np.array([places_m[port] for port in ports]), labels)

    cycles = {tuple(cycle) for misfit in misfits.values() for cycle in _certain_cycles(misfit)}
    swaps: dict[str, dict[str, str]] = {}
    for name, misfit in misfits.items():
        for cycle in sorted(cycles, key=len):
            members, following = list(cycle), np.roll(cycle, -1)
            is_free = not swaps.get(name, {}).keys() & {ports[member] for member in members}
            if is_free and misfit[members, following].prod() < misfit[members, members].prod():
                swaps.setdefault(name, {}).update({ports[a]: ports[b] for a, b in zip(cycle, following, strict=True)})
    return swaps


def _misfits(samples: xr.Dataset, campaign: Campaign, places_m: np.ndarray, labels: dict[str, str]) -> np.ndarray:
    """(port, antenna): the share of a port's power that an antenna's dipole does not explain. 1 for a dead port."""
    values = np.where(usable(samples), np.nan_to_num(samples["value"].values), 0).astype(complex)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    if campaign.has_ground:  # a layout gives the foot, where an image would cancel the dipole
        places_m = np.column_stack([places_m[:, :2], np.maximum(places_m[:, 2], about(samples).wavelength_m / 8)])
    basis, poses = point_basis(places_m, np.eye(6)[:3]), ProbePoses.of(samples)
    operator = Operator(basis, poses, probes_of(samples, campaign), about(samples).wavenumber, campaign.has_ground)
    fields = operator.matrix().reshape(len(values), -1, 3).swapaxes(0, 1)
    if is_unlocked(samples):
        rows = np.arange(len(values))
        heard = ((rows, own, dipoles[:, :2]) for own, dipoles in zip(values.T, fields, strict=True) if own.any())
        values *= np.exp(-1j * phase_from_dipoles(heard, len(rows)))[:, None]

    # The moment that most ports of a polarisation agree on. Ports that fit badly, as swapped ones do, have little say.
    overlaps = np.vecdot(fields.swapaxes(1, 2), values.T[:, None])
    moments = (np.linalg.pinv(fields.conj().swapaxes(1, 2) @ fields, rcond=1e-4) @ overlaps[..., None])[..., 0]
    explained = np.vecdot(overlaps, moments).real
    moments *= (explained**2 / np.maximum(np.linalg.norm(moments, axis=1), 1e-300))[:, None]
    polarisations = np.array([labels[port] for port in samples["port"].values])
    for label in set(polarisations) - {""}:
        alike = polarisations == label
        moments[alike] = np.linalg.svd(moments[alike], full_matrices=False)[2][0]
    expected = (fields @ moments[..., None].astype(fields.dtype))[..., 0].T
    powers = (values != 0).T.astype(float) @ np.abs(expected) ** 2
    misfits = 1 - np.abs(values.conj().T @ expected) ** 2 / np.maximum(powers, 1e-300)
    for antenna in np.flatnonzero((polarisations == "") | (np.sum(polarisations[:, None] == polarisations, 0) < 3)):
        misfits[:, antenna] = 1 - np.sum(np.abs(values.conj().T @ np.linalg.qr(fields[antenna])[0]) ** 2, axis=1)
    return np.clip(misfits, 1e-3, 1)


def _certain_cycles(misfit: np.ndarray) -> Iterator[list[int]]:
    """Of the best assignment of ports to antennas: rings of ports, each of which clearly follows the next one's."""
    own = misfit.diagonal()
    antennas = linear_sum_assignment(np.log(misfit) - np.log(_CLEARLY_BETTER) * np.eye(len(own)))[1]
    best = misfit[np.arange(len(own)), antennas]
    is_clear = best < np.minimum(own / _CLEARLY_BETTER, _EXPLAINED)
    for first in np.flatnonzero(is_clear):
        cycle = [int(first)]
        while (following := int(antennas[cycle[-1]])) != first:
            cycle.append(following)
        if first == min(cycle) and is_clear[cycle].all():
            yield cycle
