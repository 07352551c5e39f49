"""Remove the walls between elements that touch but share no face, as at hanging nodes and ties."""

from collections import Counter

import numpy as np
import shapely
from scipy.spatial import KDTree

from jaxsbp.core.checks import located
from jaxsbp.core.indexing import components
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files.meshes.facets import Surface, area_vectors
from jaxsbp.geometry.triangles import Triangulation
from jaxsbp.geometry.vectors import unit

# Barycentric points at which a triangle is tested for a neighbour. None is on a line of symmetry,
# where the edges of a refined neighbour lie.
PROBES = np.array([[0.83, 0.11, 0.06], [0.06, 0.83, 0.11], [0.11, 0.06, 0.83]])
# No corner of a triangle is so sharp that its mitre reaches this many times its offset.
MITRE_LIMIT = 1e9


def without_contacts(surface: Surface, tolerance: float, parts: tuple[str, ...]) -> Surface:
    """The outward triangles, less the parts of them that lie against others in one plane."""
    origin = surface.points[surface.triangles[0, 0]]
    x = surface.points[surface.triangles] - origin
    normals = unit(area_vectors(x))
    shortest = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min()
    tolerance = min(tolerance, TUNING.max_merge_fraction * shortest)
    rays = Triangulation(x, oriented=True)
    covered = np.any([rays.winding(at @ x + tolerance * normals) > 0 for at in PROBES], axis=0)
    if not covered.any():
        return surface
    kept, pieces, owners = np.ones(len(x), bool), [], []
    while covered.any():
        first = np.argmax(covered * np.linalg.norm(area_vectors(x), axis=1))
        heights = np.abs((x - x[first, 0]) @ normals[first]).max(axis=1)
        rows = np.flatnonzero(kept & (heights <= tolerance))
        touched, rest, owner = _uncovered(x[rows], normals[first], tolerance)
        if first not in rows[touched]:
            among = f"Check where its parts {list(parts[:10])} lie, or mesh" if parts else "Mesh"
            raise InputError(
                f"The elements overlap at {located(origin + x[first].mean(axis=0))}, or meet there "
                f"on a curved surface with nodes that do not match. {among} the model in one piece."
            )
        kept[rows[touched]] = covered[rows[touched]] = False
        pieces.append(rest)
        owners.append(rows[owner])
    corners = np.concatenate([surface.points[surface.triangles[kept]], origin + np.vstack(pieces)])
    names = [surface.names[k] for k in np.concatenate([np.flatnonzero(kept), *owners])]
    return _stitched(corners, names, tolerance)


def _uncovered(
    x: np.ndarray, normal: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of triangles in a plane: which face others, the triangles left of those, and their owners."""
    along = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))
    axes, origin = np.array([along, np.cross(normal, along)]), x[0, 0]
    polygons, up = shapely.polygons((x - origin) @ axes.T), area_vectors(x) @ normal > 0

    def is_wide(shapes: np.ndarray) -> np.ndarray:
        return shapely.area(shapes) > tolerance * shapely.length(shapes)

    a, b = shapely.STRtree(polygons).query(polygons)
    a, b = a[up[a] != up[b]], b[up[a] != up[b]]
    overlap = is_wide(shapely.intersection(polygons[a], polygons[b]))
    touched, starts = np.unique(a[overlap], return_index=True)
    others = [shapely.union_all(polygons[own]) for own in np.split(b[overlap], starts)[1:]]
    # Shrinking and growing again removes the slivers that rounding leaves along shared edges.
    left = shapely.difference(polygons[touched], np.array(others, object))
    for distance in (-tolerance, tolerance):
        left = shapely.buffer(left, distance, join_style="mitre", mitre_limit=MITRE_LIMIT)
    rest, owner = shapely.get_parts(shapely.constrained_delaunay_triangles(left), return_index=True)
    rest = origin + shapely.get_coordinates(rest).reshape(-1, 4, 2)[:, :3] @ axes
    flipped = (area_vectors(rest) @ normal > 0) != up[touched[owner]]
    return touched, np.where(flipped[:, None, None], rest[:, ::-1], rest), touched[owner]


def _stitched(corners: np.ndarray, names: list[tuple[str, ...]], tolerance: float) -> Surface:
    """The triangles on common vertices, each divided at the vertices that hang on its edges."""
    points = corners.reshape(-1, 3)
    a, b = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    group = components(a, b, len(points))
    points = points[np.unique(group, return_index=True)[1]]
    named = zip(group.reshape(-1, 3).tolist(), names, strict=True)
    faces = [(own, name) for own, name in named if len(set(own)) == 3]
    uses = Counter(frozenset((own[k - 1], own[k])) for own, _ in faces for k in range(3))
    loose = np.unique([list(edge) for edge, count in uses.items() if count % 2]).astype(int)
    index = KDTree(points[loose])

    def hanging(start: int, end: int) -> list[int]:
        if uses[frozenset((start, end))] % 2 == 0:
            return []
        edge = points[end] - points[start]
        near = loose[index.query_ball_point(points[start] + edge / 2, np.linalg.norm(edge) / 2)]
        near = near[(near != start) & (near != end)]
        gaps = np.linalg.norm(np.cross(points[near] - points[start], unit(edge)), axis=1)
        return sorted(near[gaps <= tolerance].tolist(), key=lambda k: points[k] @ edge)

    triangles, found, centres = list[list[int]](), list[tuple[str, ...]](), list[np.ndarray]()
    for own, name in faces:
        ring = [k for j in range(3) for k in (own[j - 1], *hanging(own[j - 1], own[j]))]
        fan = [[ring[k - 1], ring[k], len(points) + len(centres)] for k in range(len(ring))]
        if len(ring) > 3:
            centres.append(points[own].mean(axis=0))
        triangles += fan if len(ring) > 3 else [own]
        found += [name] * (len(triangles) - len(found))
    return Surface(np.vstack([points, *centres]), np.array(triangles), found)
