"""The chambers of one part's boxes: the connected pieces of the domain in each.

Only the boxes near the boundary are cut. A leaf that is clear of it is one chamber as it stands.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components, distinct, find, lookup, row_hashes
from jaxsbp.core.padding import padded
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.polyhedral.caps import Caps, Perimeters, make_caps
from jaxsbp.cutcells.polyhedral.clipping import Pieces, clip, fans, following
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.polyhedral.winding import winding_numbers
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.triangles import area_normals

# The two triangles of a square.
HALVES = [0, 2, 3], [0, 3, 1]


class Clipped(NamedTuple):
    """The faces that one part's boxes have on their upper sides or on the boundary.

    `squares` are as in a `Submesh`, and `halves` are the triangles of those near the boundary.
    """

    vertices: Vertices
    faces: Facets
    squares: Facets
    halves: Facets


class Chambers(NamedTuple):
    """A chamber is named by the key of its box and its rank there.

    `clear` names those that fill a box. Of the rest, the `pairs` share faces of this `area`.
    """

    names: Int[np.ndarray, " chambers"]
    volume: Float[np.ndarray, " chambers"]
    centroids: Points
    clear: Int[np.ndarray, " clear"]
    pairs: Int[np.ndarray, "pairs 2"]
    area: Float[np.ndarray, " pairs"]


def clipped(
    boxes: Tree, uncut: np.ndarray, shell: Shell, part: Part, rows: np.ndarray
) -> tuple[Clipped, Chambers]:
    """The faces of a part's boxes, which are these `rows`, between the names of their chambers.

    The boxes that touch them are clipped too, since they put vertices on their faces.
    """
    own, low, high = np.isin(np.arange(len(uncut)), rows), boxes.corner, boxes.corner + boxes.side
    bounds = np.stack([low[own].min(axis=0, initial=high.max()), high[own].max(axis=0, initial=0)])
    pieces = clip(boxes, shell.points, shell.faces.corners, bounds)
    pieces, corners, polygon = fans(pieces, shell.faces.corners)
    walls = shell.faces.take(pieces.triangle[polygon])
    walls = walls._replace(corners=corners, left=pieces.box[polygon]).take(own[pieces.box[polygon]])
    clear = uncut.copy()
    clear[part.joined(distinct(walls.left))] = False

    *both, sides = boxes.faces(np.flatnonzero(((low <= bounds[1]) & (high >= bounds[0])).all(1)))
    ends = np.column_stack(both)
    near, mine = ~clear[ends].all(axis=1), own[ends].any(axis=1)
    x = boxes.face_corners(*sides[near].T)
    perimeters = Perimeters.of(boxes, x, ends[near], mine[near], pieces, shell.points)
    at_points, in_boxes = winding_numbers(part, perimeters, ends[mine & ~near], own, clear)
    caps, clear = make_caps(perimeters, pieces, at_points), clear & (in_boxes == 1)
    faces = end_to_end([walls, Facets.inner(caps.triangles, *caps.triangle_boxes.T)])
    faces = faces.take(np.argsort(faces.left, kind="stable"))
    faces = faces._replace(box=faces.left.astype(np.int32))
    squares = Facets.inner(perimeters.squares, *perimeters.sides.T).take(caps.whole)
    names, faces, squares = _connected(
        part, perimeters.keys, pieces, caps, own, clear, faces, squares
    )

    box, points = key_pairs(names)[0], perimeters.points
    halves = end_to_end([squares._replace(corners=squares.corners[:, half]) for half in HALVES])
    centres = boxes.grid.offsets(low[box]) + boxes.widths[box] / 2
    volume, centroids = _moments(points, end_to_end([faces, halves]), centres)
    # No face between two clear boxes has corners yet.
    far = mine & ~near & clear[ends[:, 0]] & own[ends[:, 0]]
    listed = squares._replace(corners=sides[near & mine][caps.whole])
    faces, listed, halves = (
        f.take(own[box[f.left]]).renumbered(np.append(names, -1)) for f in (faces, listed, halves)
    )
    squares = end_to_end([listed, Facets.inner(sides[far], *pair_keys(ends[far].T, 0))])
    kept, filled = own[box] & ~clear[box], pair_keys(np.flatnonzero(clear & own), 0)
    contacts = _contacts(points, end_to_end([faces.take(faces.right >= 0), halves]))
    chambers = Chambers(names[kept], volume[kept], centroids[kept], filled, *contacts)
    singular = np.isin(np.arange(len(points)), shell.singular)
    combination = tuple(padded(a, len(points)) for a in (pieces.parents, pieces.weights))
    vertices = Vertices(perimeters.keys, points, singular, combination)
    return Clipped(vertices, faces, squares, halves), chambers


def _connected(
    part: Part,
    keys: np.ndarray,
    pieces: Pieces,
    caps: Caps,
    own: np.ndarray,
    clear: np.ndarray,
    *lists: Facets,
) -> tuple[np.ndarray, Facets, Facets]:
    """The names of chambers, and two lists of faces with those chambers in place of their boxes.

    Only the owner of a box sees all of it, and so the others ask it for the names there.
    """

    def key(box: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """All the vertices of a `clear` box count as one."""
        return pair_keys(box, np.where(clear[box], 0, vertex))

    edges = pieces.box[pieces.polygon], pieces.vertex, pieces.vertex[following(pieces.polygon)]
    box, start, end = np.concatenate([edges, caps.joins.T], axis=1)
    nodes, node = np.unique(key(box, np.stack([start, end])), return_inverse=True)
    chamber = components(node.flat[: len(box)], node.flat[len(box) :], len(nodes))
    box = key_pairs(nodes[np.unique(chamber, return_index=True)[1]])[0]
    names = pair_keys(box, np.arange(len(box)) - np.searchsorted(box, box))
    chamber, result = np.append(chamber, -1), []
    for faces in lists:
        ends, vertex = np.stack(faces[2:4]), faces.corners[:, 1]
        found = chamber[lookup(nodes, key(ends, vertex))]
        shared = (faces.right >= 0) & (own[faces.left] != own[faces.right])
        asked = row_hashes(ends[:, shared, None]) + keys[vertex[shared]]
        mine, local = own[ends[:, shared]], found[:, shared]
        known, answers = part.joined((asked[mine], names[local[mine]]))
        names[local[~mine]] = answers[find(known, asked[~mine])]
        result.append(faces._replace(left=found[0], right=found[1]))
    return names, result[0], result[1]


def _contacts(points: Points, inner: Facets) -> tuple[Int[np.ndarray, "pairs 2"], np.ndarray]:
    """The pairs of chambers that these faces lie between, and the area of each pair's."""
    pairs = np.column_stack([inner.left, inner.right])
    _, first, pair = np.unique(row_hashes(pairs), return_index=True, return_inverse=True)
    area = np.linalg.norm(area_normals(points[inner.corners]), axis=1)
    return pairs[first], np.bincount(pair, area).astype(float)


def _moments(points: Points, faces: Facets, centres: Points) -> tuple[np.ndarray, Points]:
    """The volume and the centroid of each chamber, from cones that start at the given points."""
    inner, count = faces.take(faces.right >= 0), len(centres)
    chamber = np.append(faces.left, inner.right)
    x = points[np.concatenate([faces.corners, inner.corners[:, ::-1]])] - centres[chamber, None]
    cones = np.vecdot(x[:, 0], area_normals(x)) / 3
    volume = np.bincount(chamber, cones, count)
    first = np.stack([np.bincount(chamber, cones * s / 4, count) for s in x.sum(axis=1).T], 1)
    return volume, centres + first / np.where(volume > 0, volume, np.inf)[:, None]
