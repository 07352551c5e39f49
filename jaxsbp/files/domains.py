"""Read the outline of a 2D mesh."""

from collections import defaultdict
from functools import reduce
from operator import and_, or_

import numpy as np
import shapely

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.meshes.elements import Mesh, distinct_elements, edges_of
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.slits import check_slits
from jaxsbp.files.nodes import is_flat
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.labelled import LabelledPolygon
from jaxsbp.geometry.outlines import Polygon
from jaxsbp.geometry.shape import SIDE_NAMES, Shape

# The fraction by which the elements' areas may differ from that of their outline.
MAX_AREA_ERROR = 1e-7

Point = tuple[float, ...]
EdgeNames = dict[frozenset[Point], set[str]]


def read_domain(path: PathLike, *, encoding: str | None = None) -> Domain:
    r"""Read the region that a 2D mesh covers, holes included, in the smallest box that holds it.

    Only the mesh's outline is kept, as polygons. Its named groups of lines and sets of nodes become
    names for `ops.boundary.on`. A mesh in several parts is read whole. `read_nodes` gives the nodes
    of the same file.

    Args:
        path: The mesh, in any format that `read_nodes` reads.
        encoding: The encoding of a text file, such as "cp1251".

    Returns:
        The domain.

    Raises:
        InputError: The file is missing, damaged or too large, is not a mesh in 2D, or has a wall of
            no thickness.

    Example:
        An SU2 mesh of one triangle:

        >>> from pathlib import Path
        >>> import jaxsbp as sbp
        >>> rows = ["NDIME= 2", "NELEM= 1", "5 0 1 2", "NPOIN= 3", "0 0", "2 0", "0 1"]
        >>> _ = Path("triangle.su2").write_text("\n".join(rows))
        >>> domain = sbp.read_domain("triangle.su2")
        >>> domain.upper.tolist(), domain.contains([[0.5, 0.25], [1.5, 0.75]]).tolist()
        ([2.0, 1.0], [True, False])
    """
    options = ReaderOptions(encoding=encoding)
    with named_in_errors(path) as file:
        if (mesh := read_mesh(file, options)) is None:
            raise InputError("This is not a mesh. Read an outline with read_shape.")
        return domain_of(mesh)


def domain_of(mesh: Mesh) -> Domain:
    """The polygons round a 2D mesh and its holes, with the names of their edges."""
    if mesh.solids or (mesh.points.shape[1] == 3 and not is_flat(mesh.points)):
        raise InputError(
            "The mesh is not in a plane of constant z. Give a 2D mesh, or export the closed "
            "surface of a 3D one as STL and read that as a shape."
        )
    if mesh.unread:
        raise InputError(mesh.unread)
    points, number = np.unique(mesh.points[:, :2] + 0.0, axis=0, return_inverse=True)
    chains = [(block, number[block.chains()]) for block in mesh.blocks]
    faces = [chain for block, chain in chains if block.corners > 2]
    region, outline = _region(points, faces, [chain for _, chain in chains], mesh.parts)
    check_slits(mesh, number)
    named = [(edges_of([chain]), block.names) for block, chain in chains if block.corners == 2]
    for name, members in mesh.node_sets:
        named.append((outline[np.isin(outline, number[members]).all(axis=1)], (name,)))
    names: EdgeNames = defaultdict(set)
    for edges, own in named:
        for edge in points[edges].tolist():
            names[frozenset(map(tuple, edge))].update(own)
    box = np.reshape(region.bounds, (2, 2))
    pieces: list[Shape] = []
    for piece in shapely.get_parts(region):
        outer, *holes = (_polygon(ring, names, box) for ring in shapely.get_rings(piece))
        unnamed = type(outer) is Polygon
        fills_box = unnamed and shapely.Polygon(outer.vertices).equals(region.envelope)
        parts = [*([] if fills_box else [outer]), *(~hole for hole in holes)]
        if parts:
            pieces.append(reduce(and_, parts))
    return Domain(box[0], box[1], reduce(or_, pieces) if pieces else None)


def _region(
    points: np.ndarray, faces: list[np.ndarray], chains: list[np.ndarray], parts: tuple[str, ...]
) -> tuple[shapely.Geometry, np.ndarray]:
    """What the faces cover or, if the mesh has only lines, what those enclose, and its edges."""
    widths = {chain.shape[1] for chain in faces}
    faces = [np.vstack([chain for chain in faces if chain.shape[1] == width]) for width in widths]
    faces = [f[distinct_elements(f[:, 1:])] for f in faces]
    edges = edges_of(faces or chains)
    _, first, uses = np.unique(edges @ [len(points), 1], return_index=True, return_counts=True)
    edges = edges[first[uses == 1] if faces else first]
    limits.check_outline_count(len(edges))
    zero = COINCIDENT * np.ptp(points, axis=0).max()
    region = shapely.build_area(shapely.union_all(shapely.linestrings(points[edges])))
    if (region := _without_slivers(region, zero)).is_empty:
        raise InputError(
            "The mesh has no faces, and no lines that enclose an area. Gmsh saves no $Elements "
            "of a surface unless it is meshed in 2D and, if there are physical groups, lies in one."
        )
    elements = [element for chain in faces for element in shapely.polygons(points[chain])]
    area = shapely.area(elements).sum()
    if faces and abs(area - region.area) > MAX_AREA_ERROR * area:
        # Edges alone do not show a hole between parts whose nodes do not match.
        region = _without_slivers(shapely.union_all(shapely.make_valid(elements)), zero)
    if faces and not abs(area - region.area) <= MAX_AREA_ERROR * area:
        among = f" Check where its parts {list(parts[:10])} lie." if parts else ""
        raise InputError(
            f"The elements cover an area of {area:.9g} and their outline {region.area:.9g}, so "
            f"some of them overlap.{among or ' Mesh the model again.'}"
        )
    return region, edges


def _without_slivers(region: shapely.Geometry, zero: float) -> shapely.MultiPolygon:
    """A hanging node leaves a slit with no area."""

    def is_wide(ring: shapely.LinearRing) -> bool:
        return shapely.Polygon(ring).area > zero * ring.length

    parts = (part for part in shapely.get_parts(region) if isinstance(part, shapely.Polygon))
    kept = [(p.exterior, list(filter(is_wide, p.interiors))) for p in parts if is_wide(p.exterior)]
    return shapely.MultiPolygon(kept)


def _polygon(ring: shapely.LinearRing, names: EdgeNames, box: np.ndarray) -> Polygon:
    """The ring, less the vertices that neither turn it nor change its names."""
    closed, zero = shapely.get_coordinates(ring), COINCIDENT * np.ptp(box, axis=0).max()
    ends = list(map(tuple, closed.tolist()))
    labels = [sorted(names.get(frozenset(ends[k : k + 2]), ())) for k in range(len(ends) - 1)]
    vertices = closed[:-1]
    before, after = ((np.roll(vertices, k, axis=0) - vertices) @ [1, 1j] for k in (1, -1))
    turns = np.abs((before.conj() * after).imag) > zero * np.abs(after - before)
    kept = np.flatnonzero(turns | [label != labels[k - 1] for k, label in enumerate(labels)])
    if not any(labels):
        return Polygon(vertices[kept])
    # A named edge along the box answers to the name of that side too.
    sides = (np.abs(closed[:, :, None] - box.T) <= zero).reshape(len(closed), 4)
    along = [[SIDE_NAMES[side] for side in np.flatnonzero(sides[k] & sides[k + 1])] for k in kept]
    edge_names = [labels[k] and labels[k] + extra for k, extra in zip(kept, along, strict=True)]
    return LabelledPolygon(vertices[kept], edge_names)
