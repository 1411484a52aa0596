"""Offsets of clusters, elements or the drone, as a labelled dataset with its caveats."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..reporting import warn
from .assessment import Assessment
from .offsets import Fit, Run, fit_shifts, phase_runs, port_shifts

GROUPINGS = ("cluster", "element", "drone")

_TAINTED = 0.25
"""A component is not reported if an unseen direction leans this far along its axis."""


@dataclass(frozen=True)
class _Array:
    """All ports, their nominal places, the index of the element at each place, and the element held still."""

    ports: np.ndarray
    positions_m: np.ndarray
    clusters: np.ndarray
    elements: np.ndarray
    sound: np.ndarray
    datum: int

    def name(self, element: int | np.integer) -> str:
        return "+".join(self.ports[self.elements == element])

    def groups(self, labels: np.ndarray, left_out: np.ndarray | bool = False) -> np.ndarray:
        return np.where(self.sound & ~np.asarray(left_out), np.where(self.elements == self.datum, -1, labels), -2)


def find_offsets(states: list[Assessment], campaign: Campaign, by: str) -> xr.Dataset | None:
    """Actual minus nominal positions `by` one of `GROUPINGS`, or None if no two sound ports share a phase."""
    ports = list(dict.fromkeys(port for state in states for port in state.ports))
    runs = [run for state in states for run in phase_runs(state, ports)]
    if not runs:
        return None
    array = _describe(states, campaign, np.array(ports), runs)
    element_count = array.elements.max() + 1
    elements = fit_shifts(runs, array.groups(array.elements), element_count, errors=by == "element")
    names = np.array(list(dict.fromkeys(array.clusters[array.clusters != ""])))
    membership = np.array([list(names).index(name) if name else -2 for name in array.clusters])
    strays, scatter = _strays(array, elements, membership, 2 * np.pi / max(run.wavenumber for run in runs))
    cluster_groups = array.groups(membership, strays)
    clusters = fit_shifts(runs, cluster_groups, len(names), errors=by == "cluster")
    drone_groups = np.where(cluster_groups > -2, 0, -2)
    drone = fit_shifts(runs, drone_groups, 1, errors=by == "drone")
    still = fit_shifts(runs, np.minimum(drone_groups, -1), 1, errors=False)

    # Each grouping gives its table, the ports' shifts, and which ports each of the traces `shown` averages.
    labels, groups, shown = membership, cluster_groups, np.arange(len(names))
    if by == "cluster":
        held = clusters, port_shifts(clusters.shifts_m, groups)
        fit, shifts = _with_reference_freed(runs, groups, clusters) or held
        # An error of the reference's own pattern or place is shared by all, and is as large as any element's.
        sizes = np.array([len(np.unique(array.elements[groups == index])) for index in shown])
        floor = scatter * np.sqrt(1 + 1 / np.maximum(sizes, 1))[:, None]
        dataset = _table(by, names, fit, np.maximum(fit.sigmas_m, floor), 1, _is_datum(array, membership, sizes))
        dataset["nominal_m"] = (by, "xyz"), [array.positions_m[membership == index].mean(0) for index in shown]
    elif by == "element":
        labels = array.elements
        groups = array.groups(array.elements)
        shown = np.unique(array.elements[membership >= 0])
        fit, shifts = elements, port_shifts(elements.shifts_m, groups)
        names = np.array([array.name(element) for element in range(element_count)])
        dataset = _table(by, names, fit, fit.sigmas_m, 1, np.arange(element_count) == array.datum).isel(element=shown)
        dataset["nominal_m"] = (by, "xyz"), [array.positions_m[array.elements == each][0] for each in shown]
    else:
        fit, shifts = drone, port_shifts(drone.shifts_m, drone_groups)
        dataset = _table(by, np.array(["drone"]), fit, fit.sigmas_m, -1, np.array([False]))
    for text in dict.fromkeys(dataset["note"].values):
        if text and text != "the reference":
            warn(f"Offset of {by} {', '.join(dataset[by].values[dataset['note'].values == text])}: {text}")
    if by != "element":
        _warn_of_strays(array, elements, membership, strays)

    traces = _traces(runs, array, np.where(groups > -2, labels, -2), shown, shifts)
    return (
        dataset.assign(traces)
        .assign_coords(trace=names[shown])
        .assign_attrs(
            by=by,
            relative_to=array.name(array.datum),
            phase_before_deg=np.degrees(still.residual),
            phase_after_deg=np.degrees(fit.residual),
            phase_after_clusters_deg=np.degrees(clusters.residual),
            phase_after_drone_deg=np.degrees(drone.residual),
            ambiguous=int(_is_ambiguous(by, still, clusters, drone)),
        )
    )


def _with_reference_freed(runs: list[Run], groups: np.ndarray, held: Fit) -> tuple[Fit, np.ndarray] | None:
    """The clusters against the reference, and each port's own shift, if the reference is plainly out of place too.

    Holding it still would then bias the others by about a tenth of its shift. Freeing it always would add noise.
    """
    groups = np.where(groups == -1, len(held.shifts_m), groups)
    free = fit_shifts(runs, groups, len(held.shifts_m) + 1, against_last=True)
    if free.residual > 0.6 * held.residual or not np.isfinite(free.sigmas_m[-1]).all():
        return None
    warn(
        "The reference itself seems to stand about ({:.2f}, {:.2f}, {:.2f}) m from its place, or else the drone flies "
        "the opposite way from its log. The offsets allow for that, and are still relative to it".format(
            *free.shifts_m[-1]
        )
    )
    relative = Fit(free.shifts_m[:-1] - free.shifts_m[-1], free.sigmas_m[:-1], free.unseen[:-1], free.residual)
    return relative, port_shifts(free.shifts_m, groups)


def _describe(states: list[Assessment], campaign: Campaign, ports: np.ndarray, runs: list[Run]) -> _Array:
    places = {
        port: (position, cluster)
        for state in states
        for port, position, cluster in zip(
            state.ports, state.comparison.models.positions_m, state.comparison.models.clusters, strict=True
        )
    }
    positions, clusters = (np.array([places[port][part] for port in ports]) for part in (0, 1))
    keys = [
        tuple(np.round(position, 3)) if np.isfinite(position[0]) else (port,)
        for port, position in zip(ports, positions, strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    elements = np.array([numbers[key] for key in keys])
    heard = np.bincount(
        np.concatenate([run.ports for run in runs]),
        np.concatenate([np.sum(run.weights > 0, axis=0) for run in runs]),
        len(ports),
    )
    references = [list(ports).index(each.port) for each in campaign.references if each.port in ports]
    complete = heard > 0.8 * np.median(heard[heard > 0])
    if working := [index for index in references if complete[index]]:
        return _Array(ports, positions, clusters, elements, heard > 0, elements[working[0]])
    wanted = positions[references[0]] if references else positions[complete].mean(0)
    stand_in = np.flatnonzero(complete)[np.linalg.norm(positions[complete] - wanted, axis=1).argmin()]
    if references:
        warn(f"Reference {ports[references[0]]} cannot serve, so the offsets are relative to {ports[stand_in]}")
    return _Array(ports, positions, clusters, elements, heard > 0, elements[stand_in])


def _strays(array: _Array, elements: Fit, membership: np.ndarray, wavelength_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Which ports stand apart from the rest of their cluster, and the scatter (3,) of the others."""
    apart = _apart(array, elements, membership)
    known = np.isfinite(apart[:, 0])
    if not known.any():
        return np.zeros(len(apart), bool), np.zeros(3)
    limit = np.maximum(6 * 1.48 * np.median(np.abs(apart[known]), axis=0), wavelength_m / 20)
    strays = np.any(np.abs(apart) > limit, axis=1)
    return strays, np.sqrt(np.mean(apart[known & ~strays] ** 2, axis=0))


def _apart(array: _Array, elements: Fit, membership: np.ndarray) -> np.ndarray:
    """Each port's shift from the median of its cluster, or NaN in a cluster too small to have one."""
    shifts, apart = elements.shifts_m[array.elements], np.full((len(membership), 3), np.nan)
    for index in np.unique(membership[membership >= 0]):
        members = array.sound & (membership == index)
        if len(np.unique(array.elements[members])) >= 3:
            apart[members] = shifts[members] - np.median(shifts[members], axis=0)
    return apart


def _warn_of_strays(array: _Array, elements: Fit, membership: np.ndarray, strays: np.ndarray) -> None:
    apart = _apart(array, elements, membership)
    for element in np.unique(array.elements[strays]):
        x, y, z = apart[strays & (array.elements == element)][0]
        effect = (
            "Every offset is relative to it, and carries that error"
            if element == array.datum
            else "It is left out of the cluster's offset"
        )
        warn(
            f"Element {array.name(element)} stands ({x:.2f}, {y:.2f}, {z:.2f}) m from "
            f"where its cluster puts it. {effect}"
        )


def _is_datum(array: _Array, membership: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Which cluster has no sound element but the reference."""
    return (sizes == 0) & np.isin(np.arange(len(sizes)), membership[array.elements == array.datum])


def _table(by: str, names: np.ndarray, fit: Fit, sigmas_m: np.ndarray, sign: int, is_datum: np.ndarray) -> xr.Dataset:
    hidden = np.array([np.linalg.norm(each, axis=0) > _TAINTED for each in fit.unseen]) | ~np.isfinite(sigmas_m)
    hidden[is_datum] = False
    notes = []
    for unseen, blind, fixed in zip(fit.unseen, hidden, is_datum, strict=True):
        axes = " and ".join(np.array(list("xyz"))[blind])
        if fixed or not blind.any():
            notes.append("the reference" if fixed else "")
        elif blind.all() and len(unseen) in (0, 3):
            notes.append("not measured, for want of a sound port")
        else:
            notes.append(
                f"the flights do not see it along {axes}; the rest assumes no shift across them. Fly a crossing cut"
            )
    shifts, sigmas = (
        np.where(hidden, np.nan, each) for each in (sign * fit.shifts_m + 0.0, sigmas_m * ~is_datum[:, None])
    )
    columns = {f"d{axis}_m": shifts[:, index] for index, axis in enumerate("xyz")}
    columns |= {f"sigma_{axis}_m": sigmas[:, index] for index, axis in enumerate("xyz")}
    return xr.Dataset(
        {name: (by, values, {"units": "m"}) for name, values in columns.items()} | {"note": (by, notes)}, {by: names}
    )


def _is_ambiguous(by: str, still: Fit, clusters: Fit, drone: Fit) -> bool:
    """Compare the phase error that each explanation leaves, if either explains most of one."""
    better, worse = sorted([clusters.residual, drone.residual])
    if by == "element" or still.residual < max(2 * better, np.radians(1)):
        return False
    left = (
        f"moving the clusters leaves {np.degrees(clusters.residual):.1f} degrees of phase, "
        f"and moving the drone {np.degrees(drone.residual):.1f}"
    )
    if worse < 2 * better:
        warn(f"Offsets of the clusters and of the drone cannot be told apart here: {left}. Survey the GNSS base")
        return True
    if (clusters.residual < drone.residual) != (by == "cluster"):
        warn(f"An offset of the {'drone' if by == 'cluster' else 'clusters'} explains the phases better: {left}")
    return False


def _traces(
    runs: list[Run], array: _Array, groups: np.ndarray, shown: np.ndarray, shifts_m: np.ndarray
) -> dict[str, tuple]:
    """Measured and fitted phase against the reference, averaged over each of the groups `shown`."""
    parts: dict[str, list[np.ndarray]] = {
        "phase_deg": [],
        "fitted_deg": [],
        "track": [],
        "along_deg": [],
        "track_hz": [],
    }
    for run in runs:
        # The heaviest port of the reference, or of all on a run that lacks it.
        base = np.argmax(run.weights.sum(0) * (1 + 1e6 * (array.elements[run.ports] == array.datum)))
        heard = (run.weights > 0) & (run.weights[:, [base]] > 0)
        members = groups[run.ports][:, None] == shown
        counts = heard.astype(float) @ members
        fitted = run.advance(shifts_m)
        fitted, measured = fitted - fitted[:, [base]], run.phases - run.phases[:, [base]]
        fitted -= fitted.mean(0)
        measured -= np.sum((measured - fitted) * heard, axis=0) / np.maximum(heard.sum(0), 1)
        for name, phases in (("phase_deg", measured), ("fitted_deg", fitted)):
            parts[name].append(np.degrees(phases * heard) @ members / np.where(counts, counts, np.nan))
        parts["track"].append(np.full(len(heard), run.track))
        parts["track_hz"].append(np.full(len(heard), run.frequency_hz))
        parts["along_deg"].append(run.along_deg)
    joined = {name: np.concatenate(arrays) for name, arrays in parts.items()}
    return {name: (("point", "trace")[: values.ndim], values) for name, values in joined.items()}
