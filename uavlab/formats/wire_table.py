"""A wire model as a table: one straight segment a row, each wire's segments in order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..geometry.wires import Wire
from .table import read_table, write_table

_ENDS = ("x1_m", "y1_m", "z1_m", "x2_m", "y2_m", "z2_m")


@dataclass(frozen=True)
class WireModel:
    """`wires`, and for each the antenna that it belongs to, and the name and load of its port if it has one."""

    wires: list[Wire]
    antennas: list[str]
    ports: list[str]
    loads_ohm: list[float]


def read_wires(path: Path, wavelength_m: float, *, ground: bool) -> WireModel:
    """A segment that starts where the one before ended continues its wire."""
    table = read_table(path, ["antenna", *_ENDS, "radius_m", "port", "load_ohm"], as_text=["antenna", "port"])
    (starts, ends), radii = np.hsplit(table.numbers(_ENDS), 2), table.numbers(["radius_m"])[:, 0]
    antennas, ports = table.text("antenna"), table.text("port")
    loads = table.numbers(["load_ohm"], allow_missing=True)[:, 0]
    lengths = np.linalg.norm(ends - starts, axis=1)
    joined = np.r_[False, np.linalg.norm(starts[1:] - ends[:-1], axis=1) < radii[1:]]
    last = np.r_[~joined[1:], True]
    nodes, rows = np.vstack([starts, ends[last]]), np.r_[np.arange(len(starts)), np.flatnonzero(last)]
    wire_of = np.cumsum(~joined)
    meeting = np.isin(np.arange(len(radii)), rows[KDTree(nodes).query(nodes, 2)[0][:, 1] < radii[rows]])
    for wrong, cause in (
        (antennas == "", "the segment belongs to no antenna"),
        ((radii <= 0) | (lengths <= radii), "the radius must be positive, and less than the segment's length"),
        (lengths > wavelength_m / 5, f"the segment is longer than a fifth of the wavelength of {wavelength_m:.3g} m"),
        ((ports != "") & ~np.isfinite(loads), "a port needs its load_ohm"),
        (~joined & last, "a wire needs at least two segments"),
        (ground & (np.minimum(starts, ends)[:, 2] <= radii), "the model cannot join a wire to the ground"),
        (meeting, "wires meet here, but the model has only open chains"),
        ((ports != "") & (np.bincount(wire_of, ports != "")[wire_of] > 1), "a wire can have one port only"),
        (np.array([bool(port) and port in ports[:row] for row, port in enumerate(ports)]), "the port is listed twice"),
    ):
        if wrong.any():
            raise table.error(wrong.argmax(), cause)

    model = WireModel([], [], [], [])
    for run in np.split(np.arange(len(starts)), np.flatnonzero(~joined)[1:]):
        fed = np.flatnonzero(ports[run] != "")
        feed = int(fed[0]) if len(fed) else None
        model.wires.append(Wire(np.vstack([starts[run], ends[run[-1]]]), radii[run[0]], feed))
        model.antennas.append(antennas[run[0]])
        model.ports.append("" if feed is None else ports[run[feed]])
        model.loads_ohm.append(0.0 if feed is None else loads[run[feed]])
    return model


def write_wires(path: Path, model: WireModel) -> None:
    counts = [len(wire.nodes) - 1 for wire in model.wires]
    ends = np.vstack([np.hstack([wire.nodes[:-1], wire.nodes[1:]]) for wire in model.wires])
    fed = np.concatenate([np.arange(count) == wire.feed for wire, count in zip(model.wires, counts, strict=True)])
    write_table(
        path,
        {"antenna": np.repeat(model.antennas, counts)}
        | dict(zip(_ENDS, ends.T, strict=True))
        | {
            "radius_m": np.repeat([wire.radius_m for wire in model.wires], counts),
            "port": np.where(fed, np.repeat(model.ports, counts), ""),
            "load_ohm": fed * np.repeat(model.loads_ohm, counts),
        },
    )
