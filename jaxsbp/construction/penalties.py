"""The symmetric terms of a scheme, summed cell by cell so that they need only one assembly."""

from jaxtyping import Array, Float

from jaxsbp.construction.dissipation import face_penalty
from jaxsbp.construction.misfit import Misfit, Shares, Vandermondes, misfit_terms
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.traces import Trace, cell_terms
from jaxsbp.core.numbering import spread
from jaxsbp.core.shards import by_parts
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import Penalty, penalty_blocks


def penalty_matrix(
    ops: Operators,
    misfit: Misfit,
    on_boundary: Float[Array, " points"],
    on_faces: Float[Array, " faces"] | None,
    on_nodes: Float[Array, " nodes"] | None,
) -> SparseMatrix:
    """The sum of the matrices of the boundary, the faces and the misfit, with these weights."""
    boundary, faces, layout = ops.boundary, ops.faces, ops.faces._layout
    weights = (
        boundary.weights * on_boundary,
        None if on_faces is None else faces.weights * on_faces,
        None if on_nodes is None else spread(layout.numbering, on_nodes),
    )
    arrays = layout, boundary._trace, faces._trace, misfit._vandermondes, misfit._shares
    blocks = by_parts(layout.pattern.devices, _one_part, *arrays, *weights)
    return SparseMatrix(layout.pattern, blocks, len(ops.mass))


def _one_part(
    layout: Layout,
    wall: Trace,
    jump: Trace,
    vandermondes: Vandermondes,
    shares: Shares,
    on_boundary: Array,
    on_faces: Array | None,
    on_nodes: Array | None,
) -> Float[Array, "blocks 4 4"]:
    rows = sum(map(len, jump.inverses))
    # The boundary's cells all lie in the last group.
    cells = rows - len(jump.inverses[-1]) + layout.wall_rows[wall.slot]
    penalty = Penalty(cell_terms(wall, on_boundary, cells, rows))
    if on_faces is not None:
        faces = face_penalty(jump, on_faces)
        penalty = faces._replace(own=faces.own + penalty.own)  # type: ignore[operator]
    if on_nodes is not None:
        penalty = penalty._replace(misfit=misfit_terms(jump, vandermondes, shares, on_nodes))
    return penalty_blocks(layout, jump.nodes, jump.inverses, penalty)
