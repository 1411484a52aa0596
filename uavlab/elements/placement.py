"""Offsets of clusters, elements or the drone, as a labelled dataset with its caveats."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import wavelength_of
from ..reporting import warn
from .assessment import Assessment, port_places
from .offsets import HELD, LEFT_OUT, PhaseRun, ShiftFit, fit_shifts, phase_runs

GROUPINGS = ("cluster", "element", "drone")

_MOST_UNSEEN = 0.25
"""A component is not reported if an unseen direction leans further than this along its axis."""


@dataclass(frozen=True)
class _Array:
    """All ports, and how they are grouped. An element is the ports at one place.

    Attributes
    ----------
    clusters, elements
        The number of each port's cluster, which is `LEFT_OUT` if it has none, and of its element.
    has_phases
        The ports that take part in some run.
    reference
        The number of the element that is held still.
    """

    ports: np.ndarray
    positions_m: np.ndarray
    cluster_names: np.ndarray
    clusters: np.ndarray
    elements: np.ndarray
    has_phases: np.ndarray
    reference: int

    def element_name(self, element: int | np.integer) -> str:
        return "+".join(self.ports[self.elements == element])

    def groups(self, numbers: np.ndarray) -> np.ndarray:
        """The ports' cluster or element `numbers` as `fit_shifts` takes them."""
        return np.where(self.has_phases, np.where(self.elements == self.reference, HELD, numbers), LEFT_OUT)


def find_offsets(assessments: list[Assessment], campaign: Campaign, by: str) -> xr.Dataset | None:
    """Actual minus nominal positions `by` one of `GROUPINGS`, or None if no two sound ports share a phase."""
    places = port_places(assessments)
    runs = [run for assessment in assessments for run in phase_runs(assessment, list(places["port"].values))]
    if not runs:
        return None
    array = _group_ports(places, campaign, runs)

    # Every grouping is fitted. The elements show which of them stray from their cluster, and the rest are compared.
    element_groups, element_count = array.groups(array.elements), array.elements.max() + 1
    elements = fit_shifts(runs, element_groups, element_count, with_errors=by == "element")
    departures_m = _departures_from_cluster(array, elements)
    strays, scatter_m = _strays(departures_m, wavelength_of(max(run.frequency_hz for run in runs)))
    cluster_groups = np.where(strays, LEFT_OUT, array.groups(array.clusters))
    is_fitted = cluster_groups != LEFT_OUT
    clusters = fit_shifts(runs, cluster_groups, len(array.cluster_names), with_errors=by == "cluster")
    drone = fit_shifts(runs, np.where(is_fitted, 0, LEFT_OUT), 1, with_errors=by == "drone")
    unmoved = fit_shifts(runs, np.where(is_fitted, HELD, LEFT_OUT), 1, with_errors=False)

    # A trace is the mean phase of one element's ports, or else of one cluster's.
    trace_names = array.cluster_names
    in_trace = is_fitted[:, None] & (array.clusters[:, None] == np.arange(len(trace_names)))
    if by == "cluster":
        fit = _with_reference_freed(runs, cluster_groups, clusters) or clusters
        table = _cluster_table(array, fit, cluster_groups, scatter_m)
    elif by == "element":
        fit, numbers = elements, np.arange(element_count)
        names = np.array([array.element_name(number) for number in numbers])
        table = _table(by, names, fit.shifts_m, fit.sigmas_m, fit.unseen, numbers == array.reference)
        table["nominal_m"] = (by, "xyz"), [array.positions_m[array.elements == number][0] for number in numbers]
        in_layout = np.unique(array.elements[array.clusters != LEFT_OUT])
        table, trace_names = table.isel(element=in_layout), names[in_layout]
        in_trace = array.has_phases[:, None] & (array.elements[:, None] == in_layout)
    else:
        fit = drone
        table = _table(by, np.array(["drone"]), -fit.shifts_m, fit.sigmas_m, fit.unseen, np.array([False]))
    notes = table["note"].values
    for note in dict.fromkeys(notes):
        if note and note != "the reference":
            warn("offset_uncertain", f"Offset of {by} {', '.join(table[by].values[notes == note])}: {note}")
    if by != "element":
        _warn_of_strays(array, departures_m, strays)

    table = table.assign(_traces(runs, array, in_trace, fit.port_shifts_m)).assign_coords(trace=trace_names)
    return table.assign_attrs(
        by=by,
        relative_to=array.element_name(array.reference),
        phase_before_deg=np.degrees(unmoved.residual),
        phase_after_deg=np.degrees(fit.residual),
        phase_after_clusters_deg=np.degrees(clusters.residual),
        phase_after_drone_deg=np.degrees(drone.residual),
        ambiguous=int(_is_ambiguous(by, unmoved, clusters, drone)),
    )


def _group_ports(places: xr.Dataset, campaign: Campaign, runs: list[PhaseRun]) -> _Array:
    """Number the clusters and the elements, and choose the element to hold still."""
    ports, positions, labels = (places[name].values for name in ("port", "port_position_m", "port_cluster"))
    cluster_names = list(dict.fromkeys(filter(None, labels)))
    clusters = np.array([cluster_names.index(label) if label else LEFT_OUT for label in labels])
    numbers: dict[tuple, int] = {}
    elements, bins_heard = np.zeros((2, len(ports)), int)
    for port, position in enumerate(positions):
        place = tuple(np.round(position, 3)) if np.isfinite(position[0]) else (port,)
        elements[port] = numbers.setdefault(place, len(numbers))
    for run in runs:
        bins_heard[run.ports] += np.count_nonzero(run.weights, axis=0)

    is_well_heard = bins_heard > 0.8 * np.median(bins_heard[bins_heard > 0])
    references = [list(ports).index(each.port) for each in campaign.references if each.port in ports]
    held = next((port for port in references if is_well_heard[port]), None)
    if held is None:
        wanted_m = positions[references[0]] if references else positions[is_well_heard].mean(0)
        held = np.flatnonzero(is_well_heard)[np.linalg.norm(positions[is_well_heard] - wanted_m, axis=1).argmin()]
        if references:
            warn(
                "offset_datum",
                f"Reference {ports[references[0]]} has too few usable samples, "
                f"so the offsets are relative to {ports[held]}",
            )
    return _Array(ports, positions, np.array(cluster_names), clusters, elements, bins_heard > 0, elements[held])


def _departures_from_cluster(array: _Array, elements: ShiftFit) -> np.ndarray:
    """Each port's shift from the median of its cluster, or NaN in a cluster too small to have one."""
    shifts, departures = elements.shifts_m[array.elements], np.full((len(array.ports), 3), np.nan)
    for cluster in range(len(array.cluster_names)):
        members = array.has_phases & (array.clusters == cluster)
        if len(np.unique(array.elements[members])) >= 3:
            departures[members] = shifts[members] - np.median(shifts[members], axis=0)
    return departures


def _strays(departures_m: np.ndarray, wavelength_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Which ports stand apart from the rest of their cluster, and the scatter (3,) of the others."""
    known = np.isfinite(departures_m[:, 0])
    if not known.any():
        return np.zeros(len(departures_m), bool), np.zeros(3)
    deviations_m = 1.48 * np.median(np.abs(departures_m[known]), axis=0)
    strays = np.any(np.abs(departures_m) > np.maximum(6 * deviations_m, wavelength_m / 20), axis=1)
    return strays, np.sqrt(np.mean(departures_m[known & ~strays] ** 2, axis=0))


def _warn_of_strays(array: _Array, departures_m: np.ndarray, strays: np.ndarray) -> None:
    for element in np.unique(array.elements[strays]):
        x, y, z = departures_m[strays & (array.elements == element)][0]
        effect = "It is left out of the cluster's offset"
        if element == array.reference:
            effect = "Every offset is relative to it, and carries that error"
        warn(
            "element_misplaced",
            f"Element {array.element_name(element)} stands ({x:.2f}, {y:.2f}, {z:.2f}) m from "
            f"where its cluster puts it. {effect}",
        )


def _with_reference_freed(runs: list[PhaseRun], groups: np.ndarray, held: ShiftFit) -> ShiftFit | None:
    """The clusters against the reference, if the reference is plainly out of place too.

    Holding it still would then bias the others by about a tenth of its shift. Freeing it always would add noise.
    """
    count = len(held.shifts_m)
    free = fit_shifts(runs, np.where(groups == HELD, count, groups), count + 1, against_last=True)
    if free.residual > 0.6 * held.residual or not np.isfinite(free.sigmas_m[-1]).all():
        return None
    x, y, z = free.shifts_m[-1]
    warn(
        "reference_misplaced",
        f"The reference itself seems to stand about ({x:.2f}, {y:.2f}, {z:.2f}) m from its place, or else the drone "
        "flies the opposite way from its log. The offsets allow for that, and are still relative to it",
    )
    relative_m = free.shifts_m[:-1] - free.shifts_m[-1]
    return ShiftFit(relative_m, free.sigmas_m[:-1], free.unseen[:-1], free.residual, free.port_shifts_m)


def _cluster_table(array: _Array, fit: ShiftFit, groups: np.ndarray, scatter_m: np.ndarray) -> xr.Dataset:
    clusters = np.arange(len(array.cluster_names))
    sizes = np.array([len(np.unique(array.elements[groups == cluster])) for cluster in clusters])
    # An error of the reference's own pattern or place is shared by all, and is as large as any element's.
    sigmas_m = np.maximum(fit.sigmas_m, scatter_m * np.sqrt(1 + 1 / np.maximum(sizes, 1))[:, None])
    is_reference_alone = (sizes == 0) & np.isin(clusters, array.clusters[array.elements == array.reference])
    table = _table("cluster", array.cluster_names, fit.shifts_m, sigmas_m, fit.unseen, is_reference_alone)
    centres_m = [array.positions_m[array.clusters == cluster].mean(0) for cluster in clusters]
    return table.assign(nominal_m=(("cluster", "xyz"), centres_m))


def _table(
    by: str, names: np.ndarray, shifts_m: np.ndarray, sigmas_m: np.ndarray, unseen: list[np.ndarray], held: np.ndarray
) -> xr.Dataset:
    """The offsets, their standard errors and a note for each group. What the flights do not see is NaN."""
    hidden = np.array([np.linalg.norm(each, axis=0) > _MOST_UNSEEN for each in unseen]) | ~np.isfinite(sigmas_m)
    hidden[held] = False
    notes = []
    for directions, hidden_axes, is_held in zip(unseen, hidden, held, strict=True):
        if not hidden_axes.any():
            notes.append("the reference" if is_held else "")
        elif hidden_axes.all() and len(directions) in (0, 3):
            notes.append("not measured, for want of a sound port")
        else:
            axes = " and ".join(np.array(list("xyz"))[hidden_axes])
            notes.append(
                f"the flights do not see it along {axes}; the rest assumes no shift across them. Fly a crossing cut"
            )
    shifts_m = np.where(hidden, np.nan, shifts_m + 0.0)  # adding zero turns -0.0 into 0.0
    sigmas_m = np.where(hidden, np.nan, sigmas_m * ~held[:, None])
    columns = {f"d{axis}_m": column for axis, column in zip("xyz", shifts_m.T, strict=True)}
    columns |= {f"sigma_{axis}_m": column for axis, column in zip("xyz", sigmas_m.T, strict=True)}
    variables = {name: (by, column, {"units": "m"}) for name, column in columns.items()}
    return xr.Dataset(variables | {"note": (by, notes)}, {by: names})


def _is_ambiguous(by: str, unmoved: ShiftFit, clusters: ShiftFit, drone: ShiftFit) -> bool:
    """Whether moving the clusters and moving the drone explain the phases alike. It also warns of a wrong choice."""
    better, worse = sorted([clusters.residual, drone.residual])
    if by == "element" or unmoved.residual < max(2 * better, np.radians(1)):  # neither explains much
        return False
    figures = (
        f"moving the clusters leaves {np.degrees(clusters.residual):.1f} degrees of phase, "
        f"and moving the drone {np.degrees(drone.residual):.1f}"
    )
    if worse < 2 * better:
        warn(
            "offset_ambiguous",
            f"Offsets of the clusters and of the drone cannot be told apart here: {figures}. Survey the GNSS base",
        )
        return True
    if (clusters.residual < drone.residual) != (by == "cluster"):
        warn(
            "offset_ambiguous",
            f"An offset of the {'drone' if by == 'cluster' else 'clusters'} explains the phases better: {figures}",
        )
    return False


def _traces(runs: list[PhaseRun], array: _Array, in_trace: np.ndarray, shifts_m: np.ndarray) -> dict[str, tuple]:
    """Measured and fitted phase against the reference, averaged over the ports `in_trace` (port, trace)."""
    parts = defaultdict(list)
    for run in runs:
        # The port of most weight among the reference's, or among all on a run that lacks the reference.
        base = np.argmax(run.weights.sum(0) * (1 + 1e6 * (array.elements[run.ports] == array.reference)))
        heard = (run.weights > 0) & (run.weights[:, [base]] > 0)
        members = in_trace[run.ports]
        counts = heard.astype(float) @ members
        fitted = run.phases_from(shifts_m)
        fitted, measured = fitted - fitted[:, [base]], run.phases - run.phases[:, [base]]
        fitted -= fitted.mean(0)
        measured -= np.sum((measured - fitted) * heard, axis=0) / np.maximum(heard.sum(0), 1)
        for name, phases in (("phase_deg", measured), ("fitted_deg", fitted)):
            parts[name].append(np.degrees(phases * heard) @ members / np.where(counts, counts, np.nan))
        parts["track"].append(np.full(len(heard), run.track))
        parts["along_deg"].append(run.along_deg)
        parts["track_hz"].append(np.full(len(heard), run.frequency_hz))
    return {name: (("point", "trace")[: arrays[0].ndim], np.concatenate(arrays)) for name, arrays in parts.items()}
