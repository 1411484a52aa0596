"""Each feed as spherical waves about its antenna, in TICRA's files and in OSKAR's."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...band import megahertz
from ...formats.patterns import oskar
from ...formats.patterns.block import VOLTS_AT_ONE_WATT
from ...formats.patterns.spherical_waves import write_sph
from ...geometry.spherical_waves import Waves, expand
from ...memory import require_memory
from ...metadata import about
from ...patterns.antennas import Antenna, antennas_of, phase_origin
from ...patterns.evaluation import Evaluator
from ...patterns.gain import is_gain
from ...patterns.kinds import has_sources, with_ports
from ...patterns.pairing import some_names
from ...reporting import UavlabError, warn
from ...sources.dataset import dipoles_of
from ..pattern_files import named_paths
from .beams import ANTENNAS_AT_ONCE, require_two_feeds_at_most, single_feeds, whole_tones
from .notes import MIRRORED, NO_SITE, pattern_notes

_LEFT_OUT_DB = -70.0
"""The highest degrees are dropped as long as their power stays below this, against the whole."""
_CUT_SHORT_DB = -50.0
_TICRA = "Hansen's Q for exp(-iwt), over the root of 8 pi, as TICRA defines this file."
_OSKAR = "OSKAR's spherical waves, for exp(+jwt). Run it in double precision, and give these elements no feed angle."


def save_sph(result: xr.Dataset, path: Path, phase_centre: str) -> list[Path]:
    """A file for each port, with all frequencies."""
    parts = whole_tones(result, path)
    feeds = single_feeds(parts[0])
    paths = named_paths(path, "port", [each.name for each in feeds])
    for feed, origin_m, waves in _expansions(parts, feeds, phase_centre, path):
        notes = pattern_notes(parts, feed, origin_m, _TICRA) + [MIRRORED] * about(parts[0]).has_ground
        write_sph(paths[feed.name], {frequency_hz: each[0] for frequency_hz, each in waves.items()}, origin_m, notes)
    return list(paths.values())


def save_oskar_model(result: xr.Dataset, folder: Path, phase_centre: str) -> list[Path]:
    """One station, in which each antenna is an element with a pattern of its own."""
    parts = whole_tones(result, folder)
    antennas, made = antennas_of(parts[0]), about(parts[0])
    require_two_feeds_at_most(antennas)
    places_m, lost = [], {}
    with oskar.new_model(folder) as model:
        for index, (antenna, origin_m, waves) in enumerate(_expansions(parts, antennas, phase_centre, folder)):
            notes = pattern_notes(parts, antenna, origin_m, _OSKAR) + [MIRRORED] * made.has_ground
            places_m.append(origin_m)
            for frequency_hz, own in waves.items():
                kept = own.up_to(oskar.HIGHEST_DEGREE)
                if (share := own.shares_beyond[kept.degree]) > 10 ** (_CUT_SHORT_DB / 10):
                    lost[antenna.name, frequency_hz] = share
                for row, feed in enumerate(antenna.feeds):
                    oskar.write_element(model, index, feed, frequency_hz, kept[row], notes)
        names, site_notes = [each.name for each in antennas], [] if made.site else [NO_SITE]
        oskar.write_station(model, made.site or (0, 0, 0), names, np.array(places_m), site_notes)
    if lost:
        warn(
            "pattern_file",
            f"{folder.name}: OSKAR sums waves up to degree {oskar.HIGHEST_DEGREE}, which leaves an error of up to "
            f"{10 * np.log10(max(lost.values())):.0f} dB for antenna {some_names(sorted({name for name, _ in lost}))} "
            f"at {megahertz(sorted({frequency_hz for _, frequency_hz in lost}))}",
        )
    if not made.site:
        warn("pattern_file", f"{folder.name}: {NO_SITE} Put the true ones in position.txt", "note")
    return [folder]


def _expansions(
    parts: Sequence[xr.Dataset], antennas: Sequence[Antenna], phase_centre: str, target: Path
) -> Iterator[tuple[Antenna, np.ndarray, dict[float, Waves]]]:
    """Each antenna with its phase origin, and by frequency its feeds' waves about that point."""
    for start in range(0, len(antennas), ANTENNAS_AT_ONCE):
        some = antennas[start : start + ANTENNAS_AT_ONCE]
        origins_m, steps_m = zip(*(phase_origin(parts[0], each, phase_centre) for each in some), strict=True)
        ports = [port for each in some for port in each.ports]
        of_ports_m = np.repeat(steps_m, [len(each.ports) for each in some], axis=0)
        waves: list[dict[float, Waves]] = [{} for _ in some]
        for part in parts:
            expanded = _expanded(with_ports(part, ports), of_ports_m, target)
            for own, antenna in zip(waves, some, strict=True):
                rows = [ports.index(port) for port in antenna.ports]
                own[about(part).frequency_hz] = expanded[rows].trimmed(10 ** (_LEFT_OUT_DB / 10))
        yield from zip(some, origins_m, waves, strict=True)


def _expanded(pattern: xr.Dataset, steps_m: np.ndarray, target: Path) -> Waves:
    """Of each port, about a point that lies `steps_m` (port, 3) from the pattern's phase origin."""
    made, table = about(pattern), Evaluator(pattern)
    volts = VOLTS_AT_ONE_WATT if is_gain(pattern) else 1
    if has_sources(pattern):
        # With the images in place of the ground the field is smooth all round, and few waves hold it.
        sources = dipoles_of(pattern).with_images() if made.has_ground else dipoles_of(pattern)
        size = made.wavenumber * max(np.linalg.norm(sources.positions - each, axis=1).max() for each in steps_m)
        degree = int(size + 4 * np.cbrt(size) + 6)
    else:
        degree = min(pattern.sizes["theta_deg"] - 1, pattern.sizes["phi_deg"] // 2)
    job = f"Spherical waves up to degree {degree}"
    require_memory((degree + 1.0) ** 2 * (300 * len(steps_m) + 4000), job, "Select fewer ports.", announce=False)

    def field_along(directions: np.ndarray) -> np.ndarray:
        flat = directions.reshape(-1, 3)
        if has_sources(pattern):
            fields = dipoles_of(pattern).far_field(flat, made.wavenumber, ground=made.has_ground)
        elif np.isnan(fields := table.vectors(flat)).any():
            raise UavlabError(f"{target}: spherical waves need a table that resolves the field over the whole sphere")
        moved = volts * fields * np.exp(-1j * made.wavenumber * steps_m @ flat.T)[..., None]
        return moved.reshape(-1, *directions.shape)

    return expand(field_along, degree)
