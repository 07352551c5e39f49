"""The region that a 2D mesh covers, as outlines with named edges."""

from collections import defaultdict
from functools import reduce
from itertools import pairwise
from operator import and_, or_

import numpy as np
import shapely

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.meshes.curves import Arc, arcs_of, turning_points
from jaxsbp.files.meshes.elements import Mesh, distinct_elements, edges_of, face_rings
from jaxsbp.files.meshes.slits import check_slits
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.labelled import CurvedPolygon, LabelledPolygon
from jaxsbp.geometry.outlines import Polygon
from jaxsbp.geometry.shape import SIDE_NAMES, Shape

# The fraction by which the elements' areas may differ from that of their outline.
MAX_AREA_ERROR = 1e-7

Point = tuple[float, ...]
EdgeNames = dict[frozenset[Point], set[str]]
# The arc from one node to the next, where an edge is curved.
Arcs = dict[tuple[Point, Point], Arc]


def plane_domain(mesh: Mesh) -> Domain:
    """The outlines round a 2D mesh and its holes, with the names of their edges."""
    points, number = np.unique(mesh.points[:, :2] + 0.0, axis=0, return_inverse=True)
    merged = mesh.renumbered(points, number)
    region, outline = _region(merged)
    check_slits(mesh, number)
    box = np.reshape(region.bounds, (2, 2))
    zero = COINCIDENT * np.ptp(box, axis=0).max() + 4 * np.spacing(np.abs(box).max())
    high_order = _high_order_edges(merged, outline)
    names, arcs = _edge_names(merged, outline, high_order), _arcs(points, high_order, zero)
    reach = np.vstack([box, *map(turning_points, arcs.values())])
    reach = np.array([reach.min(axis=0), reach.max(axis=0)])
    box = np.where(np.abs(reach - box) > zero, reach, box)
    pieces: list[Shape] = []
    for piece in shapely.get_parts(region):
        outer, *holes = (_outline(ring, names, arcs, box) for ring in shapely.get_rings(piece))
        fills_box = type(outer) is Polygon and shapely.Polygon(outer.vertices).equals(
            region.envelope
        )
        parts = [*([] if fills_box else [outer]), *(~hole for hole in holes)]
        if parts:
            pieces.append(reduce(and_, parts))
    return Domain(box[0], box[1], reduce(or_, pieces) if pieces else None)


def _region(mesh: Mesh) -> tuple[shapely.Geometry, np.ndarray]:
    """What the faces cover or, if the mesh has only lines, what those enclose, and its edges.

    Here an edge runs straight from each of its nodes to the next.
    """
    points, parts, faces = mesh.points, mesh.parts, face_rings(mesh)
    edges = edges_of(faces or [block.chains() for block in mesh.blocks])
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
        area = min(area, _signed_area(mesh), key=lambda total: abs(total - region.area))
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


def _signed_area(mesh: Mesh) -> float:
    """The area of the faces, in which one that a curved wall turns inside out counts against it."""

    def areas(rings: np.ndarray) -> np.ndarray:
        z = (mesh.points[rings] - mesh.points[rings[:, :1]]) @ [1, 1j]
        return (z[:, :-1].conj() * z[:, 1:]).imag.sum(axis=1) / 2

    total = 0.0
    for corners, order in {block[:2] for block in mesh.faces}:
        rings = np.vstack([block.chains() for block in mesh.faces if block[:2] == (corners, order)])
        rings = rings[distinct_elements(rings[:, 1:])]
        total += areas(rings) @ np.sign(areas(rings[:, ::order]))
    return total


def _without_slivers(region: shapely.Geometry, zero: float) -> shapely.MultiPolygon:
    """A hanging node leaves a slit with no area."""

    def is_wide(ring: shapely.LinearRing) -> bool:
        return shapely.Polygon(ring).area > zero * ring.length

    parts = (part for part in shapely.get_parts(region) if isinstance(part, shapely.Polygon))
    kept = [(p.exterior, list(filter(is_wide, p.interiors))) for p in parts if is_wide(p.exterior)]
    return shapely.MultiPolygon(kept)


def _high_order_edges(mesh: Mesh, outline: np.ndarray) -> list[list[int]]:
    """The nodes along each edge of the outline that has more than its two ends."""
    found, key = [], [len(mesh.points), 1]
    for block in mesh.faces or mesh.blocks:
        if block.order > 1:
            edges = block.edges()
            found += edges[np.isin(np.sort(edges[:, :2]) @ key, outline @ key)].tolist()
    return found


def _edge_names(mesh: Mesh, outline: np.ndarray, high_order: list[list[int]]) -> EdgeNames:
    """A line or a set that lists only the ends of a high-order edge names all of it."""
    named = [(edges_of([b.chains()]), b.names) for b in mesh.blocks if b.corners == 2]
    ends = np.array([(edge[0], edge[-1]) for edge in high_order], int).reshape(-1, 2)
    for name, members in mesh.node_sets:
        edges = outline if np.isin([edge[1] for edge in high_order], members).any() else ends
        edges = np.vstack([outline, edges])
        named.append((edges[np.isin(edges, members).all(axis=1)], (name,)))
    names: EdgeNames = defaultdict(set)
    for edges, own in named:
        for pair in mesh.points[edges].tolist():
            names[frozenset(map(tuple, pair))].update(own)
    for edge in high_order:
        nodes = list(map(tuple, mesh.points[edge].tolist()))
        for step in pairwise(nodes):
            names[frozenset(step)].update(names[frozenset((nodes[0], nodes[-1]))])
    return names


def _arcs(points: np.ndarray, high_order: list[list[int]], zero: float) -> Arcs:
    arcs: Arcs = {}
    for edge in high_order:
        for arc in arcs_of(points[edge], zero):
            start, end = map(tuple, arc.points[[0, -1]].tolist())
            arcs[start, end], arcs[end, start] = arc, arc.reversed()
    return arcs


def _outline(
    ring: shapely.LinearRing, names: EdgeNames, arcs: Arcs, box: np.ndarray
) -> Polygon | CurvedPolygon:
    """The ring with its arcs, less the vertices that neither turn it nor change its names."""
    zero, straight = COINCIDENT * np.ptp(box, axis=0).max(), np.zeros((1, 2, 2))
    steps = list(pairwise(map(tuple, shapely.get_coordinates(ring).tolist())))
    own = [arcs.get(step) or Arc(np.array(step), straight) for step in steps]
    vertices = np.vstack([arc.points[:-1] for arc in own])
    moments = np.vstack([arc.moments for arc in own])
    labels = [
        sorted(names.get(frozenset(step), ()))
        for step, arc in zip(steps, own, strict=True)
        for _ in arc.moments
    ]
    before, after = ((np.roll(vertices, k, axis=0) - vertices) @ [1, 1j] for k in (1, -1))
    turns = np.abs((before.conj() * after).imag) > zero * np.abs(after - before)
    curved = np.abs(moments).max(axis=(1, 2)) > 0
    renamed = [label != labels[k - 1] for k, label in enumerate(labels)]
    kept = np.flatnonzero(turns | renamed | curved | np.roll(curved, 1))
    # A named edge along the box answers to the name of that side too.
    sides = (np.abs(vertices[:, :, None] - box.T) <= zero).reshape(-1, 4)
    sides &= np.roll(sides, -1, axis=0) & ~curved[:, None]
    along = [[SIDE_NAMES[side] for side in np.flatnonzero(sides[k])] for k in kept]
    edge_names = [labels[k] and labels[k] + extra for k, extra in zip(kept, along, strict=True)]
    if curved.any():
        return CurvedPolygon(vertices[kept], moments[kept], edge_names)
    return LabelledPolygon(vertices[kept], edge_names) if any(labels) else Polygon(vertices[kept])
