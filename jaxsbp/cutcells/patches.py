"""Gauss rules on the faces, exact to degree 2p on flat ones (the paper, section 3.2.1).

Each face is a polynomial patch, and neighbouring patches share their edges exactly. So every cell
is watertight whatever the geometric error, and its rules obey the divergence theorem.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.polynomials import gauss, interpolation, lobatto
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.mesh import CurvedFaces, FaceMesh
from jaxsbp.cutcells.panels import curved_points
from jaxsbp.cutcells.roots import Projector
from jaxsbp.geometry.tables import Tables

PanelRule = tuple[Float[Array, "panels points dim"], Float[Array, "panels points dim"]]


def with_triangles(tables: Tables, mesh: FaceMesh) -> Tables:
    """The tables, with the triangles that the plan has chosen for their polyhedra."""
    return tables if mesh.joints is None else replace(tables, triangles=mesh.joints.triangles)


def move_vertices(mesh: FaceMesh, project: Projector) -> Float[Array, "vertices dim"]:
    """The vertices, stretched with the box and then moved onto the present boundary."""
    points, spans = mesh.points * project.tables.extent, project.tables.spans
    starts, others = jnp.split(points, [len(mesh.knot)])
    moved = starts if mesh.joints is None else mesh.joints.vertices(project)
    if mesh.joints is None or mesh.curved is not None:
        moved = project.many(moved, mesh.movers)
    if len(spans):
        knots = spans[:, 0].take(mesh.knot, axis=0, mode="clip")
        moved = jnp.where(mesh.knot[:, None] >= 0, knots, moved)
    points = jnp.concatenate([moved, others])
    if kinks := mesh.kinks:
        tips = project.kinks(points[kinks.vertex], points[kinks.branches.index], kinks.branches)
        points = points.at[kinks.vertex].set(tips)
    return points


def face_rule(mesh: FaceMesh, points: Array, project: Projector, degree: int) -> PanelRule:
    """The points of every panel, and their normals times their weights."""
    dim = points.shape[1]
    x, normals = _patch_rule(_corners(points, mesh.flat), degree + 1)
    if mesh.curved is None:
        return x, normals
    more = _patch_rule(_patch_nodes(mesh.curved, points, project), curved_points(degree, dim))
    curved_x, curved_normals = (array.reshape(-1, *x.shape[1:]) for array in more)
    return jnp.concatenate([x, curved_x]), jnp.concatenate([normals, curved_normals])


def _corners(points: Array, corners: Array) -> Array:
    dim = points.shape[1]
    return points.take(corners, axis=0, mode="clip").reshape(len(corners), *(2,) * (dim - 1), dim)


def _tensor(patches: Array, *matrices: np.ndarray) -> Array:
    """Apply one matrix along each axis of the patches."""
    if len(matrices) == 1:
        # One plain product, since XLA compiles each transposition.
        count, _, dim = patches.shape
        product = patches.reshape(count, -1) @ np.kron(matrices[0].T, np.eye(dim))
        return product.reshape(count, -1, dim)
    for axis, matrix in enumerate(matrices, 1):
        patches = jnp.moveaxis(jnp.tensordot(matrix, patches, (1, axis)), 0, axis)
    return patches


def _patch_rule(patches: Array, count: int) -> PanelRule:
    dim = patches.shape[-1]
    if dim == 1:
        return patches[:, None], jnp.ones_like(patches)[:, None]
    (values, slopes), weights = interpolation(patches.shape[1], count), gauss(count)[1]
    # Differences from one corner keep the slopes of a small patch accurate.
    base = patches[(slice(None), *(slice(1),) * (dim - 1))]
    patches = patches - base
    if dim == 2:
        normals = _tensor(patches, slopes)[..., ::-1] * np.outer(weights, [1, -1])
    else:
        normals = jnp.cross(_tensor(patches, slopes, values), _tensor(patches, values, slopes))
        normals *= np.outer(weights, weights)[..., None]
    x = base + _tensor(patches, *(values,) * (dim - 1))
    return x.reshape(len(patches), -1, dim), normals.reshape(len(patches), -1, dim)


def _patch_nodes(curved: CurvedFaces, points: Array, project: Projector) -> Array:
    """Each curved face at Lobatto points: Coons's blend of its edges, lifted onto its surface."""
    dim = points.shape[1]
    t = lobatto(TUNING.patch_nodes[dim - 1])
    linear = np.stack([1 - t, t], axis=1)
    ends = points.take(curved.edges.index, axis=0, mode="clip")
    chords = _tensor(ends, linear[1:-1])
    on_edges = project.many(chords, curved.edges)
    if dim == 2:
        # Each face is its own edge.
        return jnp.concatenate([ends[:, :1], on_edges, ends[:, 1:]], axis=1)
    bulges = jnp.pad(on_edges - chords, [(1, 0), (1, 1), (0, 0)])
    bulges = bulges[jnp.abs(curved.face_edges)]
    patches = _tensor(_corners(points, curved.corners), linear, linear)
    bulges = jnp.where(curved.face_edges[..., None, None] < 0, bulges[:, :, ::-1], bulges)
    # The base's bulge shrinks with the square of the width, as that of a shorter chord does.
    patches += bulges[:, 0, :, None] * (1 - t[:, None]) ** 2
    patches += jnp.einsum("ia,najd->nijd", linear, bulges[:, 1:])
    lifted = project.many(patches[curved.interiors.index, 1:-1, 1:-1], curved.interiors)
    return patches.at[curved.interiors.index, 1:-1, 1:-1].set(lifted)
