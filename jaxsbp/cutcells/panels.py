"""Which cells each group of quadrature points lies between.

A panel is (p + 1)^(d-1) points of one face: a whole flat face, or part of a curved one. A link is
a pair of cells with faces in common.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.padding import AnyArray, padded, padded_size, repeated
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.facets import Facets, on_box
from jaxsbp.cutcells.merging import measures
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.projection import unit
from jaxsbp.cutcells.seams import DROPPED
from jaxsbp.cutcells.share import Share
from jaxsbp.cutcells.simplices import face_normals
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.host import HostGeometry


def curved_points(degree: int, dim: int) -> int:
    """Gauss points per axis of a curved face: whole panels, exact to first order in its bulge."""
    return -(-(degree + TUNING.patch_nodes[dim - 1] // 2 + 1) // (degree + 1)) * (degree + 1)


def panels_per_face(degree: int, dim: int) -> int:
    return int((curved_points(degree, dim) // (degree + 1)) ** (dim - 1))


class Frames(eqx.Module):
    """A cell's basis is in (x - anchor) · metric / width. An even cloud has no metrics.

    Anchors and widths are stored as fractions of the box. Neither padding nor a ghost is `live`.
    With several parts, each cell has its `number` in the whole mesh, in rising order.
    """

    anchor: Float[AnyArray, "cells dim"]
    width: Float[AnyArray, " cells"]
    live: Bool[AnyArray, " cells"]
    metric: Float[AnyArray, "cells dim dim"] | None
    periodic: tuple[int, ...] = eqx.field(static=True, default=())
    number: Int[AnyArray, " cells"] | None = None

    @staticmethod
    def of(
        share: Share, rows: int, anchor: Any, width: Any, metric: Any, periodic: tuple[int, ...]
    ) -> "Frames":
        """From the values at a part's cells, padded to `rows`."""
        anchor, width, metric = jax.tree.map(lambda a: repeated(a, rows), (anchor, width, metric))
        number = None
        if share.part.devices is not None:
            number = padded(share.cells, rows, np.iinfo(np.int32).max)
        return Frames(anchor, width, padded(share.own, rows), metric, periodic, number)


class Links(eqx.Module):
    """The normal of a link points from `left`, the smaller cell, to `right`. The last is unused."""

    left: Int[AnyArray, " links"]
    right: Int[AnyArray, " links"]


class Walls(eqx.Module):
    """The boundary's panels, with their operands, planned normals and sides of each outline."""

    panel: Int[AnyArray, " walls"]
    cell: Int[AnyArray, " walls"]
    live: Bool[AnyArray, " walls"]
    label: Int[AnyArray, " walls"]
    normal: Float[AnyArray, "walls dim"]
    sides: Int[AnyArray, "walls outlines"]


class Panels(eqx.Module):
    """`sign` turns a panel's normal from `left` to `right`. `inner` is False on the boundary.

    A panel on the boundary has the last `link`, and so has one whose link is another part's.
    """

    sign: Float[AnyArray, " panels"]
    left: Int[AnyArray, " panels"]
    right: Int[AnyArray, " panels"]
    inner: Bool[AnyArray, " panels"]
    link: Int[AnyArray, " panels"]
    frames: Frames
    links: Links
    walls: Walls


def make_panels(
    geometry: HostGeometry,
    cells: Cells,
    mesh: FaceMesh,
    vertices: Vertices,
    flat: Facets,
    curved: Facets,
    share: Share,
    degree: int,
    min_sizes: MinimumSizes,
) -> tuple[Panels, int, Int[np.ndarray, " walls"]]:
    """One part's panels, the number of links, and the surface of each panel of the boundary."""
    dim, (widths, metric) = geometry.dim, measures(cells)
    part = share.part
    # The flat faces come first, with their padding, and then each curved face's panels.
    each = panels_per_face(degree, dim)
    whole, parts = np.arange(len(flat.left)), np.arange(len(curved.left) * each)
    slot = np.concatenate([whole, len(mesh.flat) + parts])
    face = np.concatenate([whole, len(whole) + parts // each])
    total = len(mesh.flat) + (0 if mesh.curved is None else len(mesh.curved.corners) * each)
    total = padded_size(total, min_sizes.faces)
    signs, lefts, rights = map(np.concatenate, zip(flat[1:4], curved[1:4], strict=True))
    slot, face = slot[rights[face] != DROPPED], face[rights[face] != DROPPED]
    sign, left, right = signs[face], lefts[face], rights[face]
    # The smaller of two cells goes on the left.
    inner, level = right >= 0, cells.tree.level[cells.leaf]
    if metric is not None:
        level = -np.round(np.log2(widths / np.median(widths)))
    swap = inner & ((level[right] > level[left]) | ((level[right] == level[left]) & (right < left)))
    left, right = np.where(swap, right, left), np.where(swap, left, right)
    left, right = share.local(left), share.local(right)
    linked = inner & share.own[left]
    pairs, number = np.unique(pair_keys(left[linked], right[linked]), return_inverse=True)
    links = part.padded_size(len(pairs) + 1, min_sizes.links)
    link = np.full(len(left), links - 1)
    link[linked] = number

    def spread(values: np.ndarray, kind: type, fill: int = 0) -> np.ndarray:
        result: np.ndarray = np.full(total, fill, kind)
        result[slot] = values
        return result

    count = part.padded_size(len(share.cells), min_sizes.cells)
    scaled = cells.anchors[share.cells] / geometry.extent, widths[share.cells] / geometry.width
    metric = None if metric is None else metric[share.cells]
    frames = Frames.of(share, count, *scaled, metric, geometry.tables.periodic)
    described = [_describe(geometry, vertices, own.take(own.right == -1)) for own in (flat, curved)]
    rank = np.cumsum(rights == -1)[face[~inner]] - 1
    columns = [np.concatenate(column)[rank] for column in zip(*described, strict=True)]
    size = part.padded_size(len(rank), 2 * min_sizes.boundary)
    surface = repeated(np.append(flat.surface, curved.surface)[face[~inner]], size)
    panel, cell, *rest = (repeated(c, size) for c in (slot[~inner], left[~inner], *columns))
    panels = Panels(
        sign=spread(np.where(swap, -sign, sign), float),
        left=spread(left, np.int32),
        right=spread(np.where(inner, right, left), np.int32),
        inner=spread(inner, bool),
        link=spread(link, np.int32, links - 1),
        frames=frames,
        links=Links(*(padded(end.astype(np.int32), links) for end in key_pairs(pairs))),
        walls=Walls(panel, cell, np.arange(size) < len(rank), *rest),
    )
    return panels, len(pairs), surface


def _describe(geometry: HostGeometry, vertices: Vertices, faces: Facets) -> tuple[np.ndarray, ...]:
    """The label, the outward normal and the sides of the outlines, for boundary faces."""
    x, operand = vertices.points[faces.corners], geometry.surfaces.operands[faces.surface]
    centres = x.mean(axis=1)
    normal = -unit(geometry.level(faces.surface, centres)[1]) * faces.side[:, None]
    if geometry.dim == 2:
        # Near a singular point the gradient may belong to another branch, and the chord does not.
        singular = vertices.singular[faces.corners].any(axis=1)
        normal[singular] = unit(face_normals(x[singular]))
    sides = np.zeros((len(x), len(geometry.outlines)), np.int8)
    for k, outline in enumerate(geometry.outlines):
        if len(rows := np.flatnonzero(operand != geometry.first_span + k)):
            distance = outline.distance(centres[rows])[0]
            clear = np.abs(distance) > np.linalg.norm(x[rows, 1] - x[rows, 0], axis=1)
            sides[rows, k] = np.sign(distance) * clear
    # A nameless shape that lies along a side of the box takes that side's name.
    box = on_box(geometry, x) & geometry.is_flat(faces.surface)[:, None]
    labels, named = geometry.surfaces.labels()
    label = labels[faces.surface]
    nameless = np.array([not names for names in named])[label]
    box[:, geometry.seams] = False
    return np.where(box.any(axis=1) & nameless, box.argmax(axis=1), label), normal, sides
