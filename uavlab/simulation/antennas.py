"""The simulated array and its reference antenna, as wires."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..formats.wire_table import WireModel
from ..geometry.dipoles import Dipoles
from ..geometry.wires import Wire, port_currents, solver_memory
from ..memory import require_memory
from ..reporting import UavlabError
from .recipe import ArrayRecipe, Recipe

_ARM_SEGMENTS = 5
_DROOP = np.radians(30)
# In wavelengths:
_ARM, _GAP, _APEX, _RADIUS = 0.215, 0.044, 0.3, 0.001
ELEMENT_REACH = 0.25
"""No wire is further than this from its element's vertical axis."""
ELEMENT_HEIGHT = 0.35


def inverted_v(foot_m: np.ndarray, polarisation: str, wavelength_m: float) -> Wire:
    """A drooping dipole of about half a wavelength. The x one stands a little higher, to clear the y one."""
    reach = np.linspace(0, _ARM, _ARM_SEGMENTS + 1)
    along, down = _GAP / 2 + reach * np.cos(_DROOP), reach * np.sin(_DROOP)
    nodes = np.zeros((2 * len(reach), 3))
    nodes[:, "xy".index(polarisation)] = np.r_[-along[::-1], along]
    nodes[:, 2] = _APEX + 0.02 * (polarisation == "x") - np.r_[down[::-1], down]
    return Wire(foot_m + wavelength_m * nodes, wavelength_m * _RADIUS, _ARM_SEGMENTS)


def random_layout(array: ArrayRecipe, wavelength_m: float, rng: np.random.Generator) -> np.ndarray:
    """The elements' feet (element, 3): scattered within the circle, then pushed apart to their spacing."""
    if array.elements > 1 and array.min_spacing_m < 2 * ELEMENT_REACH * wavelength_m:
        raise UavlabError(f"array.min_spacing_m: elements touch below {2 * ELEMENT_REACH * wavelength_m:.3g} m")
    radius = max(array.diameter_m / 2 - ELEMENT_REACH * wavelength_m, 0)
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


def embedded_currents(feet_m: np.ndarray, polarisations: Sequence[str], recipe: Recipe, wavenumber: float) -> Dipoles:
    """Each port's currents when all the elements at `feet_m` couple over the ground.

    Every element has both dipoles, loaded alike. `polarisations` says which of them are recorded.
    """
    wires = [inverted_v(foot, kind, recipe.design_wavelength_m) for foot in feet_m for kind in "xy"]
    job = f"Simulating {len(wires)} coupled ports"
    require_memory(solver_memory(wires), job, "Use fewer elements.", announce=False)
    currents = port_currents(wires, wavenumber, np.full(len(wires), recipe.array.load_ohm), ground=True)
    recorded = [2 * element + "xy".index(kind) for element in range(len(feet_m)) for kind in polarisations]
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
        random_layout(recipe.array, recipe.design_wavelength_m, rng) + each.centre_m for each in recipe.array.clusters
    ]


def build_radiators(recipe: Recipe, layouts: list[np.ndarray], wavenumber: float) -> list[Radiator]:
    """Each cluster, then the reference that stands apart. They are solved one by one, and do not couple."""
    kinds = recipe.array.polarisations
    names = np.reshape(recipe.ports, (len(layouts), -1)).tolist()
    groups = [
        (ports, feet, kinds, each.offset_m)
        for ports, feet, each in zip(names, layouts, recipe.array.clusters, strict=True)
    ]
    if recipe.reference_ports:
        foot, offset = np.array([recipe.reference.position_m]), recipe.day.reference_offset_m
        groups.append((recipe.reference_ports, foot, recipe.reference.polarisations, offset))
    moved = {fault.port: fault.offset_m for fault in recipe.faults if fault.kind == "moved"}
    return [
        Radiator(
            ports,
            np.repeat(feet, len(kinds), 0),
            embedded_currents(feet, kinds, recipe, wavenumber),
            np.array([moved.get(port, (0, 0, 0)) for port in ports], float) + offset,
        )
        for ports, feet, kinds, offset in groups
    ]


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
        [inverted_v(foot, kind, recipe.design_wavelength_m) for foot in feet for kind in "xy"],
        [name for name in names for _ in "xy"],
        [name if kinds == [kind] else name + kind for name in names for kind in "xy"],
        [recipe.array.load_ohm] * 2 * len(feet),
    )
