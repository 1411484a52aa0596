"""Each antenna's simulated share of each port's current, from wires or from partial patterns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.wire_table import read_wires
from ..geometry.dipoles import Dipoles
from ..geometry.radiators import dipoles_for_patterns
from ..geometry.wires import port_currents, solver_memory
from ..memory import require_memory
from ..metadata import about
from ..reporting import UavlabError, short_path, warn
from .problem import Problem


@dataclass(frozen=True)
class Parts:
    """For each of the `antennas`, its `currents` (port, point, 6) and the centre to which its pattern is referred."""

    antennas: list[str]
    currents: list[Dipoles]
    centres_m: np.ndarray
    files: list[Path]


def model_parts(problem: Problem) -> Parts:
    antenna = problem.campaign.antenna
    if antenna.wires:
        return _from_wires(problem, antenna.wires)
    if antenna.partials:
        return _from_patterns(problem, antenna.partials)
    raise problem.campaign.error(
        "the model method needs a simulation of the antenna: antenna.wires or antenna.partials. "
        "Without one, use the method inverse-source"
    )


def _from_wires(problem: Problem, path: Path) -> Parts:
    model = read_wires(path, problem.wavelength_m, ground=problem.ground)
    fed = [port for port in model.ports if port]
    if absent := [port for port in problem.ports if port not in fed]:
        raise UavlabError(f"{path}: no segment has the port {', '.join(absent)}")
    require_memory(solver_memory(model.wires, len(model.wires)), f"{path}: solving the wires", "Use fewer segments.")
    problem.progress("Solving the wire model", 0.0)
    loads = np.array([load for load, port in zip(model.loads_ohm, model.ports, strict=True) if port])
    solved = port_currents(model.wires, problem.wavenumber, loads, ground=problem.ground)
    moments = solved.moments[[fed.index(port) for port in problem.ports]]
    owners = np.repeat(model.antennas, [2 * (len(wire.nodes) - 1) for wire in model.wires])
    names = list(dict.fromkeys(model.antennas))
    currents = [Dipoles(solved.positions[owners == name], moments[:, owners == name]) for name in names]
    centres = np.array([each.positions.mean(0) for each in currents]) * [1, 1, not problem.ground]
    return Parts(names, currents, centres, [path])


def _from_patterns(problem: Problem, template: Path) -> Parts:
    if not problem.campaign.antenna.layout:
        raise problem.campaign.error("antenna.partials needs antenna.layout, which says where each antenna stands")
    layout = problem.campaign.read_layout()
    first = np.sort(np.unique(layout["position_m"].values, axis=0, return_index=True)[1])
    parts = Parts(list(layout["port"].values[first]), [], layout["position_m"].values[first], [])
    for done, (name, centre) in enumerate(zip(parts.antennas, parts.centres_m, strict=True)):
        problem.progress("Reading the partial patterns", done / len(first))
        paths = [Path(str(template).replace("{antenna}", name).replace("{port}", port)) for port in problem.ports]
        read = {
            path: problem.campaign.read_pattern(path, about(problem.samples).frequency_hz)
            for path in dict.fromkeys(paths)
        }
        patterns = [read[path] for path in paths]
        for path, pattern in read.items():
            if not np.array_equal(pattern.directions, patterns[0].directions):
                raise UavlabError(f"{path}: its directions are not those of {paths[0]}")
        fitted, misfit = dipoles_for_patterns(patterns, problem.wavenumber, centre[2] if problem.ground else None)
        if misfit > 0.05:
            warn(
                "element_model",
                f"{short_path(paths[0])}: antenna {name} is modelled only to {20 * np.log10(misfit):.0f} "
                "dB. Is the phase referred to it?",
            )
        own = slice(len(fitted.positions) // (1 + problem.ground))  # the images follow
        parts.currents.append(Dipoles(centre + fitted.positions[own], fitted.moments[:, own]))
        parts.files.extend(read)
    return parts
