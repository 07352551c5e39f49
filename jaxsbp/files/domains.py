"""Read the outline of a 2D mesh."""

from collections import defaultdict
from functools import reduce
from operator import and_, or_
from pathlib import Path

import numpy as np
import shapely

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.elements import Mesh, not_flat
from jaxsbp.files.gmsh_elements import gmsh_mesh
from jaxsbp.files.gmsh_sections import open_gmsh
from jaxsbp.files.meshes import MESH_SUFFIXES, read_mesh
from jaxsbp.files.nodes import check_options, is_flat
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.rings import LARGEST
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.labelled import LabelledPolygon
from jaxsbp.geometry.outlines import Polygon
from jaxsbp.geometry.shape import SIDE_NAMES, Shape

# Mesh generators put the nodes of a straight wall in line to this share of the mesh's width.
STRAIGHT = 1e-11
# The share by which the elements' areas may differ from that of their outline.
AREA_MISMATCH = 1e-7

Point = tuple[float, ...]
EdgeNames = dict[frozenset[Point], set[str]]


def read_domain(path: PathLike, *, encoding: str | None = None) -> Domain:
    """The region that a 2D mesh covers, holes included, in the smallest box that holds it.

    Named groups of lines become boundary names, for `ops.boundary.on`.

    Raises:
        InputError: The file is missing, damaged or too large, or is not a mesh in 2D.
    """
    check_options(None, None, encoding, None, None)
    with named_in_errors(path) as file:
        return domain_of(read_elements(file, encoding))


def read_elements(path: Path, encoding: str | None) -> Mesh:
    limits.check_file(path)
    if gmsh := open_gmsh(path.read_bytes(), encoding):
        return gmsh_mesh(gmsh)
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise InputError("This is not a mesh. Read an outline with read_shape.")
    return read_mesh(path)


def domain_of(mesh: Mesh) -> Domain:
    if not (np.abs(mesh.points) < LARGEST).all():
        raise InputError("The mesh has coordinates that are not finite. Save it again.")
    if mesh.points.shape[1] == 3 and not is_flat(mesh.points):
        raise not_flat()
    points, number = np.unique(mesh.points[:, :2] + 0.0, axis=0, return_inverse=True)
    chains = [(block, number[block.chains()]) for block in mesh.blocks]
    faces = [chain for block, chain in chains if block.corners > 2]
    names: EdgeNames = defaultdict(set)
    for block, chain in chains:
        for edge in points[_edges([chain])].tolist() if block.corners == 2 else ():
            names[frozenset(map(tuple, edge))].update(block.names)
    region = _region(points, faces, [chain for _, chain in chains])
    box = np.reshape(region.bounds, (2, 2))
    pieces: list[Shape] = []
    for piece in shapely.get_parts(region):
        outer, *holes = (_polygon(ring, names, box) for ring in shapely.get_rings(piece))
        fills_box = type(outer) is Polygon and shapely.Polygon(outer.vertices).equals(
            region.envelope
        )
        parts = [*([] if fills_box else [outer]), *(~hole for hole in holes)]
        if parts:
            pieces.append(reduce(and_, parts))
    return Domain(box[0], box[1], reduce(or_, pieces) if pieces else None)


def _edges(chains: list[np.ndarray]) -> np.ndarray:
    pairs = [np.stack([chain[:, :-1], chain[:, 1:]], axis=2).reshape(-1, 2) for chain in chains]
    edges = np.sort(np.concatenate([np.zeros((0, 2), int), *pairs]), axis=1)
    return edges[edges[:, 0] != edges[:, 1]]


def _region(
    points: np.ndarray, faces: list[np.ndarray], chains: list[np.ndarray]
) -> shapely.Geometry:
    """What the faces cover or, if the mesh has only lines, what those enclose."""
    # Version 2 of Gmsh's format lists an element once for each of its groups.
    widths = {chain.shape[1] for chain in faces}
    faces = [np.vstack([chain for chain in faces if chain.shape[1] == width]) for width in widths]
    faces = [f[np.unique(np.sort(f[:, 1:]), axis=0, return_index=True)[1]] for f in faces]
    edges = _edges(faces or chains)
    _, first, uses = np.unique(edges @ [len(points), 1], return_index=True, return_counts=True)
    edges = edges[first[uses == 1] if faces else first]
    limits.check_outline_count(len(edges))
    region = shapely.build_area(shapely.union_all(shapely.linestrings(points[edges])))
    # A hanging node leaves a slit with no area.
    zero = STRAIGHT * np.ptp(points, axis=0).max()
    pieces = [
        shapely.Polygon(p.exterior, [r for r in p.interiors if _is_wider(r, zero)])
        for p in shapely.get_parts(region)
        if _is_wider(p.exterior, zero)
    ]
    if not pieces:
        raise InputError(
            "The mesh has no faces, and no lines that enclose an area. In Gmsh, put the surface in "
            "a physical group and mesh it in 2D."
        )
    region = shapely.MultiPolygon(pieces)
    area = sum(shapely.area(shapely.polygons(points[chain])).sum() for chain in faces)
    if faces and not abs(area - region.area) <= AREA_MISMATCH * area:
        raise InputError(
            f"The elements cover an area of {area:.9g} and their outline {region.area:.9g}, so "
            "some of them overlap. Mesh the model again."
        )
    return region


def _is_wider(ring: shapely.LinearRing, width: float) -> bool:
    return shapely.Polygon(ring).area > width * ring.length


def _polygon(ring: shapely.LinearRing, names: EdgeNames, box: np.ndarray) -> Polygon:
    """The ring, less the vertices that neither turn it nor change its names."""
    closed, zero = shapely.get_coordinates(ring), STRAIGHT * np.ptp(box, axis=0).max()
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
    return LabelledPolygon(
        vertices[kept],
        [labels[k] and labels[k] + extra for k, extra in zip(kept, along, strict=True)],
    )
