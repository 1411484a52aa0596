"""Triangle meshes, in any format that trimesh reads."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..geometry.surface import Surface
from ..reporting import UavlabError
from .files import require_file

SUFFIXES = (".obj", ".stl", ".ply", ".off")


def read_meshes(paths: Sequence[Path]) -> Surface:
    """One surface from several files in metres. Closed parts are turned to face outwards."""
    import trimesh  # slow to import, and few campaigns need it

    corners = []
    for path in paths:
        require_file(path)
        if path.suffix.lower() not in SUFFIXES:
            raise UavlabError(f"{path}: a mesh must be one of {', '.join(SUFFIXES)}")
        try:
            triangles = np.asarray(trimesh.load_mesh(path, process=False, skip_materials=True).triangles)
        except Exception as error:  # trimesh's loaders raise whatever their parsing trips over
            raise UavlabError(f"{path}: the mesh cannot be read ({error})") from None
        if not (len(triangles) and np.isfinite(triangles).all() and trimesh.triangles.area(triangles).any()):
            raise UavlabError(f"{path}: the file holds no usable triangles")
        corners.append(triangles)
    surface = Surface.welded(np.concatenate(corners))
    return Surface(surface.vertices, _facing_outwards(surface))


def _facing_outwards(surface: Surface) -> np.ndarray:
    """Triangles wound like their neighbours, each connected part with a positive volume above z = 0."""
    count = len(surface.triangles)
    one, other = surface.side_pairs
    rising = (np.roll(surface.triangles, -1, 1) < np.roll(surface.triangles, -2, 1)).ravel()
    clash = rising[one] == rising[other]  # like-wound neighbours run along their side in opposite ways
    # Each triangle is two nodes, as it stands and flipped. The graph then splits into the two windings.
    rows = np.r_[one // 3, one // 3 + count]
    columns = np.r_[other // 3 + clash * count, other // 3 + ~clash * count]
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * count, 2 * count))
    labels = connected_components(graph, directed=False)[1]
    volumes = surface.vector_areas[:, 2] * surface.centroids[:, 2]
    totals = np.bincount(labels, np.r_[volumes, -volumes])
    rank = np.argsort(np.argsort(totals, kind="stable"))
    flip = rank[labels[count:]] > rank[labels[:count]]
    return np.where(flip[:, None], surface.triangles[:, ::-1], surface.triangles)
