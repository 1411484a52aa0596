"""Where each channel's sources are expected: groups of sources, each with a variance that the data then adjust.

An element of an array radiates mostly from its own place, and a little from its neighbours, the rest of the
enclosure, the rim of a ground screen and the reference antenna. Each of those is a group.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..geometry.clusters import clusters
from .basis import Basis, point_basis
from .enclosure import mesh_spacing, surface_basis, volume_basis
from .selection import require_enclosure

Names = Sequence[str] | np.ndarray

ON_THE_ANTENNA = -1
"""The `mount` of sources that stand on the antenna. Those on a reference have the number of its place."""

_LEVEL_STEP = 0.22
"""In wavelengths, between an element's levels of sources. The images make its field vary twice as fast with height."""
_RING_RADII = (0.16, 0.42, 0.68)
"""In wavelengths. The first ring holds a half-wave dipole. The others are added where the elements leave room."""
_RIM_STEP, _RIM_RINGS = 0.45, 3
"""The spacing in wavelengths of the sources on the ground around the enclosure, and how many rings they form."""
_WEAK_SHARE = 0.003
"""Of a channel's power: what each group but its own element starts with. Neighbours scatter about so much."""
_LARGEST_FOOTPRINT = 100.0
"""In square wavelengths. A fit of every channel by every source then takes about a second a channel."""
_MOST_PATCHES = 24
"""Of an enclosure without a layout. Each keeps enough degrees of freedom to learn its variance."""
_NEIGHBOURS = 12
"""The elements whose scattering a port of a station is given: the first two rings around it."""


@dataclass(frozen=True)
class Group:
    """Functions of a basis whose variances rise and fall together.

    Attributes
    ----------
    functions
        Their indices. Those beyond the basis's size stand for the stated patterns of the references.
    shares
        (channel,): the share of each channel's power that the group starts with. Zero keeps it from that channel.
    family, labels
        Functions of one family that have a label in common learn a common factor, such as for one height in all
        elements. `labels` are (factor, function).
    profile
        (function,): the relative variances to start with.
    """

    functions: np.ndarray
    shares: np.ndarray
    family: str
    labels: np.ndarray
    profile: np.ndarray


@dataclass(frozen=True)
class Sources:
    """A `basis` with the `labels` and `profile` of a `Group`, before it has its place in a prior."""

    basis: Basis
    labels: np.ndarray
    profile: np.ndarray

    @classmethod
    def alike(cls, basis: Basis) -> "Sources":
        return cls(basis, np.zeros((2, basis.size), int), np.ones(basis.size))

    def at(self, foot_m: np.ndarray) -> "Sources":
        return Sources(Basis(self.basis.points + foot_m, self.basis.matrix), self.labels, self.profile)


@dataclass
class SourcePrior:
    """The sources of some channels, and their groups. `stated` lists the channels that have a pattern file."""

    channels: int
    groups: list[Group] = field(default_factory=list)
    stated: list[int] = field(default_factory=list)
    _parts: list[tuple[Basis, int]] = field(default_factory=list)
    _outside: list[bool] = field(default_factory=list)

    @property
    def basis(self) -> Basis:
        matrix = scipy.sparse.block_diag([basis.matrix for basis, _ in self._parts], "csr")
        return Basis(np.vstack([basis.points for basis, _ in self._parts]), scipy.sparse.csr_array(matrix))

    @property
    def mounts(self) -> np.ndarray:
        """(point,): what each of the basis's points stands on."""
        return np.concatenate([np.full(len(basis.points), mount) for basis, mount in self._parts])

    @property
    def axes(self) -> np.ndarray:
        """(function,): the largest of its six moments, of which the first three are electric. A pattern file has 5."""
        matrix = abs(self.basis.matrix)
        by_moment = matrix @ np.tile(np.eye(6), (matrix.shape[1] // 6, 1))
        return np.r_[by_moment.argmax(1), np.full(len(self.stated), 5)]

    @property
    def is_inside(self) -> np.ndarray:
        """(point,): whether it is within the enclosure, or on it."""
        return ~np.repeat(self._outside, [len(basis.points) for basis, _ in self._parts])

    @property
    def size(self) -> int:
        return sum(basis.size for basis, _ in self._parts) + len(self.stated)

    def add(
        self,
        sources: Sources,
        shares: Mapping[str, np.ndarray | float],
        mount: int = ON_THE_ANTENNA,
        *,
        is_outside: bool = False,
    ) -> None:
        """Add sources, with one group for each family in `shares`."""
        assert not self.stated, "the stated patterns come last"
        functions = self.size + np.arange(sources.basis.size)
        self._parts.append((sources.basis, mount))
        self._outside.append(mount != ON_THE_ANTENNA or is_outside)
        for family, share in shares.items():
            if np.any(share):
                self.groups.append(
                    Group(functions, share * np.ones(self.channels), family, sources.labels, sources.profile)
                )

    def add_stated_pattern(self, channel: int) -> None:
        """Let a channel be its pattern file times any gain."""
        shares = 1.0 * (np.arange(self.channels) == channel)
        self.groups.append(Group(np.array([self.size]), shares, "stated", np.zeros((2, 1), int), np.ones(1)))
        self.stated.append(channel)


@dataclass(frozen=True)
class Site:
    """What stands where, for the channels of a fit.

    Attributes
    ----------
    feet_m, element_of
        (element, 3): the layout's places on the ground, and (channel,) the element of each channel, or -1.
    polarisations
        (channel,): the layout's labels. Channels with the same one are expected to have similar currents.
    references_m, reference_of
        (place, 3): where references stand apart from the antenna, and (channel,) the place of each channel, or -1.
    """

    campaign: Campaign
    wavenumber: float
    feet_m: np.ndarray
    element_of: np.ndarray
    polarisations: np.ndarray
    references_m: np.ndarray
    reference_of: np.ndarray

    @classmethod
    def of(cls, campaign: Campaign, wavenumber: float, ports: Names = (), antenna_ports: Names = ()) -> "Site":
        """For the channels `ports`. A layout counts if it puts elements on the ground within a box or a cylinder."""
        enclosure = require_enclosure(campaign)
        feet_m, element_of, labels = np.zeros((0, 3)), np.full(len(ports), -1), np.full(len(ports), "")
        if campaign.antenna.layout and campaign.has_ground and enclosure.shape in ("box", "cylinder"):
            layout = campaign.read_layout()
            places_m = np.round(layout["position_m"].values * [1, 1, 0], 3)
            inside = enclosure.contains(places_m + np.array([0, 0, 0.99]) * enclosure.bounds()[1])
            if inside.any():  # a recorded port radiates from its place, even if the enclosure is stated beside it
                elements_ports = np.setdiff1d(antenna_ports, [each.port for each in campaign.references])
                inside |= np.isin(layout["port"].values, elements_ports)
            feet_m, elements = np.unique(places_m[inside], axis=0, return_inverse=True)
            listed = layout.indexes["port"][inside].get_indexer(ports)
            element_of = np.r_[elements.ravel(), -1][listed]
            labels = np.r_[layout["polarisation"].values[inside], [""]][listed]
        apart = {each.port: each.position_m for each in campaign.references if each.port not in antenna_ports}
        places = list(dict.fromkeys(apart.values()))
        reference_of = np.array([places.index(apart[port]) if port in apart else -1 for port in ports])
        return cls(campaign, wavenumber, feet_m, element_of, labels, np.reshape(places, (-1, 3)), reference_of)

    @property
    def wavelength_m(self) -> float:
        return 2 * np.pi / self.wavenumber

    @property
    def has_layout(self) -> bool:
        """With one place alone, the enclosure says as much as the layout."""
        return len(self.feet_m) > 1 and (not len(self.element_of) or self.element_of.max() >= 0)

    @property
    def is_small(self) -> bool:
        """Whether every channel can be given every source. The work grows with the cube of the enclosure's area."""
        low, high = require_enclosure(self.campaign).bounds()
        return bool(np.prod((high - low)[:2]) <= _LARGEST_FOOTPRINT * self.wavelength_m**2)

    @property
    def heights_m(self) -> np.ndarray:
        """Of an element's levels of sources, which fill the enclosure's height."""
        low, high = (max(float(corner[2]), 0.0) for corner in require_enclosure(self.campaign).bounds())
        levels = max(2, round((high - low) / self.wavelength_m / _LEVEL_STEP))
        return np.linspace(low, high, 2 * levels + 1)[1::2]

    def element(self, *, is_whole: bool = False) -> Sources:
        """The sources of an element whose foot is at the origin.

        With `is_whole` no other sources make up for what they lack, so a tall element gets a third ring.
        """
        room_m = np.median(KDTree(self.feet_m).query(self.feet_m, 2)[0][:, 1]) / 2 if self.has_layout else 0.0
        radii_m = self.wavelength_m * np.array(_RING_RADII)
        rings = 1 + (room_m > radii_m[1] + _LEVEL_STEP * self.wavelength_m)
        rings += is_whole and rings == 2 and radii_m[2] < min(room_m, self.heights_m[-1])
        return _column(self.heights_m, radii_m[:rings])


def whole_site_prior(site: Site) -> SourcePrior:
    """Every channel may radiate from anywhere on the site. The enclosure's own surface comes first in the basis."""
    campaign, prior = site.campaign, SourcePrior(len(site.element_of))
    spacing_m, on_antenna = mesh_spacing(campaign, site.wavenumber), site.reference_of < 0
    if site.has_layout:
        unlisted = np.where(on_antenna & (site.element_of < 0), 1, _WEAK_SHARE)
        prior.add(Sources.alike(surface_basis(campaign, spacing_m)), {"enclosure": unlisted})
        element = site.element()
        for number, foot_m in enumerate(site.feet_m):
            own = _own_families(site, site.element_of == number)
            prior.add(element.at(foot_m), own | {"neighbour": _WEAK_SHARE})
    else:
        _fill_enclosure(prior, site, spacing_m)
    if campaign.has_ground and require_enclosure(campaign).shape in ("box", "cylinder"):
        prior.add(_rim(site), {"rim": _WEAK_SHARE / 10}, is_outside=True)
    for place, position_m in enumerate(site.references_m):
        shares = {"scattering": _WEAK_SHARE / 10 * on_antenna, "reference": _WEAK_SHARE * (site.reference_of == place)}
        prior.add(_on_reference(site, position_m), shares, place)
    return prior


def local_prior(site: Site, channels: np.ndarray) -> SourcePrior:
    """For the `channels` of one element or one reference of a station, which see only their surroundings."""
    prior = SourcePrior(len(channels))
    if (place := site.reference_of[channels[0]]) >= 0:
        prior.add(_on_reference(site, site.references_m[place]), {"reference": _WEAK_SHARE}, place)
        return prior
    foot_m = site.feet_m[site.element_of[channels[0]]]
    own = _own_families(site, site.element_of == site.element_of[channels[0]])
    prior.add(site.element().at(foot_m), {family: shares[channels] for family, shares in own.items()})
    count = min(_NEIGHBOURS + 1, len(site.feet_m))
    distances_m, nearest = (each[1:] for each in KDTree(site.feet_m).query(foot_m, count))
    axes_m = site.feet_m[nearest, None] + site.heights_m[:, None] * [0, 0, 1]
    basis = point_basis(axes_m.reshape(-1, 3), np.eye(6)[[0, 1, 3, 4]])
    neighbour, level, direction = np.indices((len(nearest), len(site.heights_m), 4)).reshape(3, -1)
    neighbours = Sources(basis, np.array([level, direction]), distances_m[neighbour] ** -2.0)
    prior.add(neighbours, {"neighbour": _WEAK_SHARE * len(nearest)})
    return prior


def _own_families(site: Site, is_own: np.ndarray) -> dict[str, np.ndarray]:
    return {f"own {label}": 1.0 * (is_own & (site.polarisations == label)) for label in np.unique(site.polarisations)}


def _column(heights_m: np.ndarray, radii_m: np.ndarray) -> Sources:
    """Electric dipoles on an axis and on rings around it, at each of the heights.

    Opposite dipoles are paired, so that a function either turns into its negative after half a turn about the axis, as
    a dipole's current does, or stays as it is. A slope of the phase mixes the two kinds, and so cannot hide in them.
    """
    points, moments, profile = [np.zeros(3)], [np.eye(3)], [1, 1, 10 * _WEAK_SHARE]
    for ring, radius_m in enumerate(radii_m, 1):
        for angle in np.pi * np.arange(2 * ring) / (2 * ring):
            offset_m = radius_m * np.array([np.cos(angle), np.sin(angle), 0])
            points += [offset_m, -offset_m]
            opposite = np.diag([1, 1, -1])
            moments.append(np.block([[np.eye(3), opposite], [np.eye(3), -opposite]]) / 2)
            profile += [0.1 ** (ring - 1)] * 3 + [10 * _WEAK_SHARE] * 3
    electric = scipy.sparse.kron(scipy.sparse.eye_array(len(points)), np.eye(3, 6))
    one_level = scipy.sparse.block_diag(moments) @ electric
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([one_level] * len(heights_m)))
    matrix.eliminate_zeros()
    basis = Basis((heights_m[:, None, None] * [0, 0, 1] + points).reshape(-1, 3), matrix)
    labels = np.indices((len(heights_m), len(profile))).reshape(2, -1)
    return Sources(basis, labels, np.tile(profile, len(heights_m)))


def _on_reference(site: Site, position_m: np.ndarray) -> Sources:
    """Its size is not known. It is taken to be as tall as the antenna's elements, or else a wavelength."""
    step_m = _LEVEL_STEP * site.wavelength_m
    height_m = site.heights_m[-1] if site.has_layout else site.wavelength_m
    heights_m = np.arange(-1.5 * step_m, height_m + step_m, step_m)
    if site.campaign.has_ground:
        heights_m = heights_m[position_m[2] + heights_m > 0]
    column = _column(heights_m, site.wavelength_m * np.array(_RING_RADII[:1]))
    return Sources.alike(column.basis).at(position_m)


def _fill_enclosure(prior: SourcePrior, site: Site, spacing_m: float) -> None:
    """Without a layout, each patch of about a wavelength is a group, so the data still find where a port radiates."""
    campaign, on_antenna = site.campaign, 1.0 * (site.reference_of < 0)
    basis: Basis = surface_basis(campaign, spacing_m)
    if require_enclosure(campaign).shape in ("box", "cylinder"):
        prior.add(Sources.alike(basis), {"enclosure": _WEAK_SHARE})
        if np.all(np.diff(require_enclosure(campaign).bounds(), axis=0) > spacing_m / 4):
            basis = volume_basis(campaign, spacing_m)
    patches = clusters(basis.centres, max(12, basis.size // _MOST_PATCHES))
    for functions in patches:
        prior.add(Sources.alike(basis.subset(functions)), {"patch": on_antenna / len(patches)})


def _rim(site: Site) -> Sources:
    """Magnetic currents on the ground around the enclosure: where a screen ends, the ground is no perfect conductor."""
    enclosure, step_m = require_enclosure(site.campaign), _RIM_STEP * site.wavelength_m
    low, high = enclosure.bounds()
    reach_m = _RIM_RINGS * step_m
    east, north = (np.arange(low[axis] - reach_m, high[axis] + reach_m + step_m, step_m) for axis in (0, 1))
    points = np.stack(np.meshgrid(east, north, [high[2] * 0.99]), -1).reshape(-1, 3)
    rings = np.ceil(enclosure.distances(points) / step_m).astype(int)
    on_rim = (rings > 0) & (rings <= _RIM_RINGS)
    basis = point_basis(points[on_rim] * [1, 1, 0], np.eye(6)[3:5])
    return Sources(basis, np.array([rings[on_rim].repeat(2), np.zeros(basis.size, int)]), np.ones(basis.size))
