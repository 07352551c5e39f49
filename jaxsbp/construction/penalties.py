"""The symmetric terms of a scheme, summed cell by cell so that they need only one assembly."""

from jaxtyping import Array, Float

from jaxsbp.construction.dissipation import face_penalty
from jaxsbp.construction.misfit import Misfit, misfit_terms
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.traces import cell_terms
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.tiles import Penalty, penalty_blocks


def penalty_matrix(
    ops: Operators,
    misfit: Misfit,
    on_boundary: Float[Array, " points"],
    on_faces: Float[Array, " faces"] | None,
    on_nodes: Float[Array, " nodes"] | None,
) -> SparseMatrix:
    """The sum of the matrices of the boundary, the faces and the misfit, with these weights."""
    boundary, jump, layout = ops.boundary, ops.faces._trace, ops.faces._layout
    rows = sum(map(len, jump.inverses))
    # The boundary's cells all lie in the last group.
    cells = rows - len(jump.inverses[-1]) + layout.wall_rows[boundary._trace.slot]
    penalty = Penalty(cell_terms(boundary._trace, boundary.weights * on_boundary, cells, rows))
    if on_faces is not None:
        faces = face_penalty(jump, ops.faces.weights * on_faces)
        penalty = faces._replace(own=faces.own + penalty.own)  # type: ignore[operator]
    if on_nodes is not None:
        terms = misfit_terms(jump, misfit._vandermondes, misfit._shares, on_nodes)
        penalty = penalty._replace(misfit=terms)
    blocks = penalty_blocks(layout, jump.nodes, jump.inverses, penalty)
    return SparseMatrix(layout.pattern, blocks, len(ops.mass))
