"""The simulated array and its reference antenna, as wires."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formats.wire_table import WireModel
from ..geometry.dipoles import Dipoles
from ..geometry.wires import Wire, port_currents, solver_memory
from ..memory import require_memory
from ..reporting import UavlabError
from .log_periodic import HALF_LENGTHS_M, HEIGHTS_M, feed_network, log_periodic_wires
from .recipe import ArrayRecipe, Recipe

_ARM_SEGMENTS = 5
_DROOP = np.radians(30)
# In wavelengths:
_ARM, _GAP, _APEX, _RADIUS = 0.215, 0.044, 0.3, 0.001
_REACH = 0.25
_TALL_APEX = 0.68
_PARASITES = ((0.4, 0.245), (0.93, 0.2))
"""The height and the half-length of a tall element's reflector and of its director."""


def element_size_m(recipe: Recipe) -> tuple[float, float]:
    """How far an element's wires reach from its vertical axis, and its height."""
    if recipe.array.log_periodic:
        return float(HALF_LENGTHS_M[-1]), float(HEIGHTS_M[0])
    return _REACH * recipe.design_wavelength_m, (1.0 if recipe.array.tall else 0.35) * recipe.design_wavelength_m


def element_wires(foot_m: np.ndarray, polarisation: str, recipe: Recipe, raised: float = 0.0) -> list[Wire]:
    """A drooping half-wave dipole, then any parasites. Those along x stand higher, to clear the others.

    The dipole may be `raised`, in wavelengths.
    """
    if recipe.array.log_periodic:
        return log_periodic_wires(foot_m + np.array([0, 0, raised * recipe.design_wavelength_m]), polarisation)
    wavelength_m, axis = recipe.design_wavelength_m, np.eye(3)["xy".index(polarisation)]
    clearance, reach = 0.02 * (polarisation == "x"), np.linspace(0, _ARM, _ARM_SEGMENTS + 1)
    along, down = _GAP / 2 + reach * np.cos(_DROOP), reach * np.sin(_DROOP)
    nodes = np.outer(np.r_[-along[::-1], along], axis)
    nodes[:, 2] = (_TALL_APEX if recipe.array.tall else _APEX) + clearance + raised - np.r_[down[::-1], down]
    wires = [Wire(foot_m + wavelength_m * nodes, wavelength_m * _RADIUS, _ARM_SEGMENTS)]
    for height, half in _PARASITES if recipe.array.tall else ():
        nodes = np.outer(np.linspace(-half, half, 9), axis) + np.array([0, 0, height + clearance])
        wires.append(Wire(foot_m + wavelength_m * nodes, wavelength_m * _RADIUS))
    return wires


def random_layout(array: ArrayRecipe, reach_m: float, rng: np.random.Generator) -> np.ndarray:
    """The elements' feet (element, 3): scattered within the circle, then pushed apart to their spacing."""
    if array.elements > 1 and array.min_spacing_m < 2 * reach_m:
        raise UavlabError(f"array.min_spacing_m: elements touch below {2 * reach_m:.3g} m")
    radius = max(array.diameter_m / 2 - reach_m, 0)
    feet = radius * np.sqrt(rng.random(array.elements)) * np.exp(2j * np.pi * rng.random(array.elements))
    for _ in range(2000):
        apart = feet[:, None] - feet + np.diag(np.full(len(feet), 2 * array.min_spacing_m))
        if np.abs(apart).min() >= array.min_spacing_m:
            return np.round(np.column_stack([feet.real, feet.imag, np.zeros(len(feet))]), 3)
        overlap = np.maximum(1.02 * array.min_spacing_m - np.abs(apart), 0)
        feet = feet + 0.5 * np.sum(overlap * np.exp(1j * np.angle(apart)), axis=1)
        feet = np.minimum(np.abs(feet), radius) * np.exp(1j * np.angle(feet))
    raise UavlabError(
        f"array: {array.elements} elements {array.min_spacing_m:g} m apart do not fit in {array.diameter_m:g} m"
    )


def embedded_currents(
    feet_m: np.ndarray, polarisations: Sequence[Sequence[str]], recipe: Recipe, wavenumber: float, raised: float = 0.0
) -> Dipoles:
    """Each port's currents when all the elements at `feet_m` couple over the ground.

    Every element has both dipoles, loaded alike. `polarisations` says, element by element, which are recorded.
    """
    wires = [wire for foot in feet_m for kind in "xy" for wire in element_wires(foot, kind, recipe, raised)]
    job = f"Simulating {2 * len(feet_m)} coupled ports"
    require_memory(solver_memory(wires, 2 * len(feet_m)), job, "Use fewer elements.", announce=False)
    network = np.array([[recipe.array.load_ohm]]), np.ones((1, 1))
    if recipe.array.log_periodic:
        network = feed_network(wavenumber, recipe.array.load_ohm)
    loads_ohm, volts = (np.kron(np.eye(2 * len(feet_m)), each) for each in network)
    currents = port_currents(wires, wavenumber, loads_ohm, ground=True, volts=volts)
    recorded = [2 * element + "xy".index(kind) for element, kinds in enumerate(polarisations) for kind in kinds]
    return Dipoles(currents.positions, currents.moments[recorded])


@dataclass(frozen=True)
class Radiator:
    """Some ports' `currents` as laid out over z = 0, and how far from there each port really is."""

    ports: list[str]
    feet_m: np.ndarray
    currents: Dipoles
    offsets_m: np.ndarray


def cluster_layouts(recipe: Recipe, rng: np.random.Generator) -> list[np.ndarray]:
    """The nominal feet of each cluster's elements."""
    return [
        random_layout(recipe.array, element_size_m(recipe)[0], rng) + each.centre_m for each in recipe.array.clusters
    ]


def build_radiators(recipe: Recipe, layouts: list[np.ndarray], wavenumber: float) -> list[Radiator]:
    """Each cluster, then the reference that stands apart. They are solved one by one, unless the reference couples."""
    array, reference = recipe.array, recipe.reference
    moved = {fault.port: fault.offset_m for fault in recipe.faults if fault.kind == "moved"}

    def radiator(ports: list[str], feet_m: np.ndarray, currents: Dipoles, offset_m: Sequence[float]) -> Radiator:
        offsets_m = np.array([moved.get(port, (0, 0, 0)) for port in ports], float) + offset_m
        return Radiator(ports, np.repeat(feet_m, len(ports) // len(feet_m), 0), currents, offsets_m)

    couples, radiators = reference.couples and bool(recipe.reference_ports), []
    stated_m = np.array([reference.position_m])
    others_m = np.reshape([*array.scatterers_m, *(stated_m + recipe.day.reference_offset_m)[: int(couples)]], (-1, 3))
    recorded: list[list[Any]] = [[]] * len(array.scatterers_m) + [reference.polarisations] * couples
    names = np.reshape(recipe.ports, (len(layouts), -1)).tolist()
    for ports, feet_m, cluster in zip(names, layouts, array.clusters, strict=True):
        kinds = [array.polarisations] * len(feet_m) + recorded
        every = embedded_currents(np.vstack([feet_m, others_m]), kinds, recipe, wavenumber)
        radiators.append(
            radiator(ports, feet_m, Dipoles(every.positions, every.moments[: len(ports)]), cluster.offset_m)
        )
    if couples:
        currents = Dipoles(every.positions, every.moments[len(ports) :])
        radiators.append(radiator(recipe.reference_ports, stated_m, currents, (0, 0, 0)))
    elif recipe.reference_ports:
        currents = embedded_currents(stated_m, [reference.polarisations], recipe, wavenumber)
        radiators.append(radiator(recipe.reference_ports, stated_m, currents, recipe.day.reference_offset_m))
    return radiators


def as_filed(radiator: Radiator, recipe: Recipe, wavenumber: float) -> Radiator:
    """What the pattern files say of a radiator. A reference that stands apart is filed alone, and perhaps wrongly."""
    if radiator.ports != recipe.reference_ports:
        return radiator
    reference = recipe.reference
    alone = embedded_currents(radiator.feet_m[:1], [reference.polarisations], recipe, wavenumber, reference.wrong_file)
    return replace(radiator, currents=alone)


def perturbed(radiator: Radiator, recipe: Recipe, rng: np.random.Generator) -> Radiator:
    """With a random factor on each element's share of each port's current."""
    moments, errors = radiator.currents.moments, recipe.errors
    gains, phases = rng.standard_normal((2, len(moments), recipe.array.elements))
    factors = 10 ** (errors.current_db * gains / 20) * np.exp(1j * np.radians(errors.current_deg) * phases)
    factors = np.repeat(factors, moments.shape[1] // recipe.array.elements, axis=1)
    return replace(radiator, currents=Dipoles(radiator.currents.positions, moments * factors[..., None]))


def wire_model(recipe: Recipe, layouts: list[np.ndarray], rng: np.random.Generator) -> WireModel:
    """The array as its designer would simulate it, with each element `errors.model_m` from where it stands."""
    feet, kinds = np.concatenate(layouts), recipe.array.polarisations
    feet = feet + recipe.errors.model_m * rng.standard_normal(feet.shape) * [1, 1, 0]
    names = [port[:-1] if len(kinds) > 1 else port for port in recipe.ports[:: len(kinds)]]
    return WireModel(
        [element_wires(foot, kind, recipe)[0] for foot in feet for kind in "xy"],
        [name for name in names for _ in "xy"],
        [name if kinds == [kind] else name + kind for name in names for kind in "xy"],
        [recipe.array.load_ohm] * 2 * len(feet),
    )
