"""The boundary, the faces and the misfit of concrete operators, as packed matrices.

A nonlinear equation applies these at every stage. The operators hold them cell by cell, with much
padding, which suits their derivatives. Multiplied out, they take a tenth of the time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.construction.misfit import Misfit, weighted
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.traces import TraceQuadrature
from jaxsbp.core.padding import is_traced
from jaxsbp.core.sizes import MAX_OVERALLOCATED_NODES
from jaxsbp.linalg.packing import Packed, pack
from jaxsbp.linalg.strips import IN_BOUNDS

# The sizes that a list may have on small clouds, which then share their kernels.
SIZES = 8


class Packer(NamedTuple):
    """The nodes in the inner order, and whether the cloud is so small that it gets spare room."""

    order: Int[np.ndarray, " nodes"]
    spare: bool

    @staticmethod
    def of(ops: Operators) -> "Packer | None":
        """None if the operators are traced or sharded."""
        pattern, count = ops.skew[0].pattern, len(ops.mass)
        if is_traced(ops.skew, ops.boundary, ops.faces) or pattern.devices is not None:
            return None
        return Packer(np.asarray(pattern.order)[:count], count <= MAX_OVERALLOCATED_NODES)

    def room(self, needed: int, padded: int) -> int:
        """The length of a list that leaves out the padding, or most of it."""
        return min(needed + self.spare * (-needed % (padded // SIZES + 1)), max(padded, needed))

    def kept(self, real: np.ndarray) -> Int[np.ndarray, " kept"]:
        """The real members of a padded list, and then as much padding as there is room for."""
        return np.argsort(~real, kind="stable")[: self.room(max(real.sum(), 1), len(real))]

    def rows(self, matrix: Any, room: int) -> Packed:
        return pack(_without_zeros(matrix), self.spare * room)

    def to_nodes(self, matrix: Any, room: int) -> Packed:
        """The transpose of a matrix that acts on the nodes."""
        return pack(_without_zeros(matrix).T, self.spare * room, self.order)


def _without_zeros(matrix: Any) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


class CompactQuadrature(eqx.Module):
    """The products of a `Boundary`, or of `Faces` without their padding."""

    interpolate: Packed
    lift: Packed
    local_mean: Packed
    normals: Float[Array, "points dim"] | None
    _shrink: Float[Array, " points"] | None

    def __init__(self, rule: TraceQuadrature, packer: Packer, normals: Array | None = None) -> None:
        trace, weights = jax.tree.map(np.asarray, (rule._trace, rule.weights))
        kept = packer.kept(weights != 0) if normals is None else np.arange(len(weights))
        values, mean = (t.to_scipy(len(packer.order))[kept] for t in (trace, trace.mean()))
        room = 2 * len(kept) * max(at.shape[1] for at in trace.nodes)
        self.interpolate, self.local_mean = packer.rows(values, room), packer.rows(mean, room)
        self.lift, self.normals = packer.to_nodes(values * weights[kept, None], room), normals
        shrink = getattr(rule, "_shrink", None)
        self._shrink = None if shrink is None else jax.device_put(np.asarray(shrink)[kept])

    def jump(self, u: Array) -> Float[Array, "points ..."]:
        return self.interpolate(u)


class CompactMisfit(eqx.Module):
    """The products of a `Misfit`. Its `residuals` are the rows of I - VP for all the cells."""

    residuals: Packed
    transpose: Packed
    nodes: Int[Array, " rows"]
    to_cells: Packed
    from_cells: Packed

    def __init__(self, misfit: Misfit, packer: Packer) -> None:
        count, trace = len(packer.order), jax.tree.map(np.asarray, misfit._trace)
        shares = np.concatenate([np.ravel(share) for share in misfit._shares])
        kept = packer.kept(shares != 0)
        shares, nodes = shares[kept], np.concatenate([at.ravel() for at in trace.nodes])[kept]
        nodes, size = nodes * (shares != 0), trace.values.shape[3]
        widths = np.concatenate([np.full(*at.shape) for at in trace.nodes])
        cells = np.searchsorted(np.cumsum(widths), kept, "right")
        bases = np.concatenate([np.reshape(v, (-1, size)) for v in misfit._vandermondes])[kept]
        rows, columns = np.arange(len(kept)), size * cells[:, None] + np.arange(size)
        where = np.repeat(rows, size), columns.ravel()
        fitted = scipy.sparse.csr_array((bases.ravel(), where), (len(kept), size * len(widths)))
        own = scipy.sparse.csr_array((np.ones(len(kept)), (rows, nodes)), (len(kept), count))
        residuals = (own - fitted @ trace.fits(count)) * (shares[:, None] != 0)
        room = len(kept) * widths.max()
        self.residuals, self.nodes = packer.rows(residuals, room), jax.device_put(nodes)
        self.transpose = packer.to_nodes(residuals * shares[:, None], room)
        spread = scipy.sparse.csr_array((shares, (cells, nodes)), (len(widths), count))
        totals = spread.sum(axis=1)[:, None]
        self.to_cells = packer.rows(spread / np.where(totals == 0, 1, totals), 4 * len(kept))
        self.from_cells = packer.to_nodes(spread, 4 * len(kept))

    def apply(self, g: Array, u: Array) -> Float[Array, "nodes ..."]:
        residuals = self.residuals(u.reshape(len(u), -1))
        return self.transpose(weighted(g.at[self.nodes].get(**IN_BOUNDS), residuals)).reshape(
            u.shape
        )

    def local_mean(self, u: Array) -> Float[Array, " nodes"]:
        return self.from_cells(self.to_cells(u))


class Parts(NamedTuple):
    """The operators' own parts, or compact ones with the same methods."""

    boundary: Any
    faces: Any
    misfit: Any

    @staticmethod
    def of(ops: Operators, misfit: Misfit) -> "Parts":
        if (packer := Packer.of(ops)) is None or is_traced(misfit):
            return Parts(ops.boundary, ops.faces, misfit)
        boundary = CompactQuadrature(ops.boundary, packer, ops.boundary.normals)
        return Parts(boundary, CompactQuadrature(ops.faces, packer), CompactMisfit(misfit, packer))
