"""The boundary, the faces and the misfit of concrete operators, as packed matrices.

A nonlinear equation applies these at every stage. The operators hold them cell by cell, with much
padding, which suits their derivatives. Multiplied out, they take a tenth of the time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.construction.misfit import Misfit, weighted
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.traces import Trace, TraceQuadrature
from jaxsbp.core.modules import replaced
from jaxsbp.core.numbering import Numbering, by_nodes, collected, devices_in, spread
from jaxsbp.core.padding import is_traced
from jaxsbp.core.part import ALONE, Part
from jaxsbp.core.shards import by_parts
from jaxsbp.core.sizes import MAX_OVERALLOCATED_NODES
from jaxsbp.core.team import Team
from jaxsbp.linalg.packing import Packed, pack
from jaxsbp.linalg.strips import IN_BOUNDS

# The sizes that a list may have on small clouds, which then share their kernels.
SIZES = 8


class Packer(NamedTuple):
    """The nodes in the inner order, and whether the cloud is so small that it gets spare room.

    One `part` of several has its own nodes and its halo in that order already.
    """

    order: Int[np.ndarray, " nodes"]
    spare: bool
    part: Part

    @staticmethod
    def serves(ops: Operators) -> bool:
        return not is_traced(ops.skew, ops.boundary, ops.faces)

    @staticmethod
    def each(ops: Operators, make: Callable[..., Any], *trees: Any) -> Any:
        """`make(packer, *trees)` on the host for each part, whose trees then have no numbering."""
        pattern, numbering, count = ops.skew[0].pattern, ops.faces._layout.numbering, len(ops.mass)
        if numbering is None or numbering.halo is None:
            packer = Packer(
                np.asarray(pattern.order)[:count], count <= MAX_OVERALLOCATED_NODES, ALONE
            )
            return make(packer, *jax.device_get(trees))
        team, order = Team(pattern.devices), np.arange(numbering.halo.end, dtype=np.int32)

        def one_part(part: Part, trees: Any) -> Any:
            trees = jax.tree.map(_alone, trees, is_leaf=lambda node: isinstance(node, Trace))
            return make(Packer(order, False, part), *trees)

        return team.put(team.each(one_part, team.get(trees)))

    def room(self, needed: int, padded: int) -> int:
        """The length of a list that leaves out the padding, or most of it."""
        needed = self.part.most(needed)
        return min(needed + self.spare * (-needed % (padded // SIZES + 1)), max(padded, needed))

    def kept(self, real: np.ndarray) -> Int[np.ndarray, " kept"]:
        """The real members of a padded list, and then as much padding as there is room for."""
        return np.argsort(~real, kind="stable")[: self.room(max(real.sum(), 1), len(real))]

    def rows(self, matrix: Any, room: int) -> Packed:
        return pack(_without_zeros(matrix), self.spare * room, part=self.part)

    def to_nodes(self, matrix: Any, room: int) -> Packed:
        """The transpose of a matrix that acts on the nodes."""
        return pack(_without_zeros(matrix).T, self.spare * room, self.order, self.part)


def _alone(node: Any) -> Any:
    return replaced(node, numbering=None) if isinstance(node, Trace) else node


def _without_zeros(matrix: Any) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


class _Rule(NamedTuple):
    """R, RᵀB and the local mean, with the faces' |nG⁻¹|."""

    interpolate: Packed
    lift: Packed
    local_mean: Packed
    shrink: Float[Array, " points"] | None

    @staticmethod
    def of(packer: Packer, trace: Trace, weights: Any, shrink: Any, *, every: bool) -> "_Rule":
        kept = np.arange(len(weights)) if every else packer.kept(weights != 0)
        values, mean = (t.to_scipy(len(packer.order))[kept] for t in (trace, trace.mean()))
        room = 2 * len(kept) * max(at.shape[1] for at in trace.nodes)
        lift = packer.to_nodes(values * weights[kept, None], room)
        shrink = None if shrink is None else jax.device_put(shrink[kept])
        return _Rule(packer.rows(values, room), lift, packer.rows(mean, room), shrink)


class CompactQuadrature(eqx.Module):
    """The products of a `Boundary`, or of `Faces` without their padding."""

    _rule: _Rule
    normals: Float[Array, "points dim"] | None
    _numbering: Numbering | None
    _count: int = eqx.field(static=True)

    def __init__(self, ops: Operators, rule: TraceQuadrature) -> None:
        self.normals, self._numbering = getattr(rule, "normals", None), rule._trace.numbering
        arrays = rule._trace, rule.weights, getattr(rule, "_shrink", None)
        self._rule = Packer.each(ops, partial(_Rule.of, every=self.normals is not None), *arrays)
        self._count = len(ops.mass)

    @property
    def _shrink(self) -> Float[Array, " points"] | None:
        return self._rule.shrink

    def interpolate(self, u: Array) -> Float[Array, "points ..."]:
        return self._product(self._rule.interpolate, spread(self._numbering, u))

    def jump(self, u: Array) -> Float[Array, "points ..."]:
        return self.interpolate(u)

    def local_mean(self, u: Array) -> Float[Array, "points ..."]:
        return self._product(self._rule.local_mean, spread(self._numbering, u))

    def lift(self, g: Array) -> Float[Array, "nodes ..."]:
        return collected(self._numbering, self._product(self._rule.lift, g), self._count)

    def _product(self, matrix: Packed, values: Array) -> Array:
        return by_parts(devices_in(self._numbering), Packed.__call__, matrix, values)


class _Residuals(NamedTuple):
    """The rows of I - VP for all the cells, the node of each, and the two halves of a mean."""

    residuals: Packed
    transpose: Packed
    nodes: Int[Array, " rows"]
    to_cells: Packed
    from_cells: Packed

    @staticmethod
    def of(packer: Packer, trace: Trace, vandermondes: Any, shares: Any) -> "_Residuals":
        count, shares = len(packer.order), np.concatenate(shares, axis=None)
        kept = packer.kept(shares != 0)
        shares, nodes = shares[kept], np.concatenate([at.ravel() for at in trace.nodes])[kept]
        nodes, size = nodes * (shares != 0), trace.values.shape[3]
        widths = np.concatenate([np.full(len(at), at.shape[1]) for at in trace.nodes])
        cells = np.searchsorted(np.cumsum(widths), kept, "right")
        bases = np.concatenate([np.reshape(v, (-1, size)) for v in vandermondes])[kept]
        rows, columns = np.arange(len(kept)), size * cells[:, None] + np.arange(size)
        where = np.repeat(rows, size), columns.ravel()
        fitted = scipy.sparse.csr_array((bases.ravel(), where), (len(kept), size * len(widths)))
        own = scipy.sparse.csr_array((np.ones(len(kept)), (rows, nodes)), (len(kept), count))
        residuals = (own - fitted @ trace.fits(count)) * (shares[:, None] != 0)
        room = len(kept) * widths.max()
        weights = scipy.sparse.csr_array((shares, (cells, nodes)), (len(widths), count))
        totals = weights.sum(axis=1)[:, None]
        return _Residuals(
            packer.rows(residuals, room),
            packer.to_nodes(residuals * shares[:, None], room),
            jax.device_put(nodes),
            packer.rows(weights / np.where(totals == 0, 1, totals), 4 * len(kept)),
            packer.to_nodes(weights, 4 * len(kept)),
        )

    def apply(self, g: Array, u: Array) -> Array:
        return self.transpose(weighted(g.at[self.nodes].get(**IN_BOUNDS), self.residuals(u)))

    def local_mean(self, u: Array) -> Array:
        return self.from_cells(self.to_cells(u))


class CompactMisfit(eqx.Module):
    """The products of a `Misfit`."""

    _rows: _Residuals
    _numbering: Numbering | None

    def __init__(self, ops: Operators, misfit: Misfit) -> None:
        arrays = misfit._trace, misfit._vandermondes, misfit._shares
        self._rows, self._numbering = Packer.each(ops, _Residuals.of, *arrays), arrays[0].numbering

    def apply(self, g: Array, u: Array) -> Float[Array, "nodes ..."]:
        fields = g, u.reshape(len(u), -1)
        return by_nodes(self._numbering, _Residuals.apply, self._rows, fields=fields).reshape(
            u.shape
        )

    def local_mean(self, u: Array) -> Float[Array, " nodes"]:
        return by_nodes(self._numbering, _Residuals.local_mean, self._rows, fields=[u])


class Parts(NamedTuple):
    """The operators' own parts, or compact ones with the same methods."""

    boundary: Any
    faces: Any
    misfit: Any

    @staticmethod
    def of(ops: Operators, misfit: Misfit) -> "Parts":
        if not Packer.serves(ops) or is_traced(misfit):
            return Parts(ops.boundary, ops.faces, misfit)
        rules = (CompactQuadrature(ops, rule) for rule in (ops.boundary, ops.faces))
        return Parts(*rules, CompactMisfit(ops, misfit))  # type: ignore[call-arg]
