"""FEKO's far-field files, `.ffe`."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import read_text
from ..writing import atomic_write
from .block import (
    Block,
    NoAntennaPattern,
    PatternFormat,
    Unstated,
    complex_pairs,
    numbered_lines,
    numbers_in,
    promised,
)
from .grid import pattern_from_rows

_COLUMNS = ("Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Re(Ephi)", "Im(Ephi)")
_ROW = "%.7g %.7g % .6E % .6E % .6E % .6E\n"
_HEADER = re.compile(r"\n[^\S\n]*(#[^\n]*)")
_REMARK = re.compile(r"\*\*[^\n]*")
_DEFAULT_FRAME = {"origin": [0, 0, 0], "u-vector": [1, 0, 0], "v-vector": [0, 1, 0]}


@dataclass
class _Block:
    keys: dict[str, str] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    text: str = ""
    """The rows of numbers, from `first_line` on. Only a block that is used is split."""
    first_line: int = 0

    def number(self, path: Path, key: str) -> float:
        try:
            value = float(self.keys[key.lower()])
        except (KeyError, ValueError):
            value = np.nan
        if not 0 < value < np.inf:
            raise UavlabError(f"{path}: the header '#{key}' is missing or is not a positive number")
        return value


def _blocks(path: Path) -> list[Block]:
    blocks = _split_blocks(read_text(path))
    if not any("frequency" in block.keys or block.columns for block in blocks):
        raise UavlabError(f"{path}: this is not a FEKO far-field file, or it is cut off in its header")
    return [Block(block.number(path, "Frequency"), partial(_pattern, path, block)) for block in blocks]


def write_ffe(path: Path, patterns: Mapping[float, Pattern], source: str) -> None:
    """Write a block for each frequency, with theta running fastest."""
    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"##File Type: Far field\n##File Format: 4\n##Source: {source}\n")
        for frequency_hz, pattern in patterns.items():
            header = [
                f"\n#Frequency: {frequency_hz:.8E}",
                "#Coordinate System: Spherical",
                f"#No. of Theta Samples: {len(pattern.theta_deg)}",
                f"#No. of Phi Samples: {len(pattern.phi_deg)}",
                "#Result Type: Far Field Values",
                "#No. of Header Lines: 1",
                "# " + " ".join(f'"{name}"' for name in _COLUMNS),
            ]
            grids = np.meshgrid(pattern.theta_deg, pattern.phi_deg, indexing="ij")
            columns = [*grids, pattern.e_theta.real, pattern.e_theta.imag, pattern.e_phi.real, pattern.e_phi.imag]
            rows = np.column_stack([column.T.ravel() for column in columns])
            file.write("\n".join(header) + "\n")
            file.write(_ROW * len(rows) % tuple(rows.ravel().tolist()))


def _split_blocks(text: str) -> list[_Block]:
    blocks, number = [_Block()], 0
    parts = _HEADER.split("\n" + _REMARK.sub("", text))
    for rows, line in itertools.zip_longest(parts[::2], parts[1::2], fillvalue=""):
        if rows.strip():
            blocks[-1].text, blocks[-1].first_line = rows, number
        number += rows.count("\n") + 1
        if not line:
            continue
        if blocks[-1].text:
            blocks.append(_Block())
        if re.match(r'#\s*"', line):
            blocks[-1].columns = blocks[-1].columns or re.findall(r'"([^"]*)"', line.lower())
        else:
            key, _, value = line[1:].partition(":")
            blocks[-1].keys[key.strip().lower()] = value.strip()
    return blocks


def _require_global_spherical(path: Path, block: _Block) -> None:
    if (system := block.keys.get("coordinate system", "spherical")).lower() != "spherical":
        raise UavlabError(f"{path}: the coordinate system is {system}; export a spherical one")
    for key, default in _DEFAULT_FRAME.items():
        stated = [float(word) for word in re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", block.keys.get(key, ""))]
        length = 1 if key == "origin" else np.linalg.norm(stated)  # any point on an axis stands for it
        if stated and (len(stated) != 3 or not length or not np.allclose(np.divide(stated, length), default)):
            raise UavlabError(
                f"{path}: the pattern has a workplane of its own ({key} {block.keys[key]}). "
                "Export it about the origin and axes that the campaign file states"
            )


def _require_driven_antenna(path: Path, block: _Block) -> None:
    is_rcs = "rcs" in block.keys.get("result type", "").lower() or any("rcs" in name for name in block.columns)
    if is_rcs or "incident wave direction" in block.keys:
        raise NoAntennaPattern(
            f"{path}: this is the scattered field of an incident wave (RCS). Export the far field of the driven antenna"
        )
    if "characteristic mode index" in block.keys:
        raise NoAntennaPattern(f"{path}: this is a characteristic mode. Export the far field of the driven antenna")


def _pattern(path: Path, block: _Block, unstated: Unstated) -> Pattern:
    _require_driven_antenna(path, block)
    _require_global_spherical(path, block)
    held = numbered_lines(block.text, block.first_line)
    rows = promised(path, held, 0, *(block.number(path, f"No. of {axis} Samples") for axis in ("Theta", "Phi")))
    if len(rows) < len(held):
        raise UavlabError(f"{path}: the header is wrong: it promises {len(rows)} rows and holds {len(held)}")
    if missing := [name for name in _COLUMNS if name.lower() not in block.columns]:
        raise UavlabError(f"{path}: missing column {', '.join(missing)}")
    wanted = [block.columns.index(name.lower()) for name in _COLUMNS]
    values = numbers_in(path, rows, len(block.columns), max(wanted) + 1)[:, wanted]
    return pattern_from_rows(path, values[:, 0], values[:, 1], *complex_pairs(values[:, 2:]))


FAR_FIELD = PatternFormat(
    "FEKO far field", (".ffe",), lambda head: bool(re.search(r"(?i)##File Type:\s*Far field", head.text)), _blocks
)
