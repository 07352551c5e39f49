"""Why a build failed, as arrays, so that the cause survives `jit` and `vmap`."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.construction.records import Stages
from jaxsbp.core.checks import concrete, located
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL, Integrals
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults
from jaxsbp.cutcells.record import CutCellPlan
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.groups import Groups
from jaxsbp.stencils.plan import StencilPlan

REPLAN = "Call plan again on the present nodes and domain."
# The causes, in the order in which they are looked for.
SHAPE_MOVED, OUTLINES_CROSS, NODE_OUTSIDE, SINGULAR_STENCIL, WEIGHT_TOO_SMALL = range(5)
CAUSES = (
    (InputError, "The shape has moved beyond what its plan covers, near {place}. " + REPLAN),
    (InputError, "Outlines of the shape cross where they did not in its plan. " + REPLAN),
    (
        InputError,
        "Node {index} at {place} is not finite or lies outside the domain. Move it inside, or "
        "remove it and call plan again.",
    ),
    (InputError, "The nodes have moved so that the stencil at {place} is singular. " + REPLAN),
    (
        InfeasibleNormError,
        "The plan gives no positive norm on these nodes: the weight of node {index} at {place} "
        "falls short. " + REPLAN,
    ),
)

Findings = tuple[tuple[Array, Array], ...]


class Status(NamedTuple):
    """`code` is 0 for success, and otherwise one more than the number of the cause."""

    code: Int[Array, ""]
    index: Int[Array, ""]  # type: ignore[assignment]
    place: Float[Array, " dim"]

    @staticmethod
    def first(*findings: tuple[int, Bool[Array, " n"], Float[Array, "n dim"]]) -> "Status":
        """From each cause's number, with the items that it marks and where they lie."""
        causes, marks, places = zip(*findings, strict=True)
        starts = np.cumsum([0, *map(len, marks)])
        marked = jnp.concatenate(marks)
        first = marked.argmax()
        finding = (first >= starts[1:]).sum()
        code = jnp.asarray(np.add(causes, 1))[finding] * marked[first]
        return Status(code, first - jnp.asarray(starts)[finding], jnp.concatenate(places)[first])

    def check(self) -> None:
        if (known := concrete(self)) is None:
            return
        for member in map(tuple, np.argwhere(known.code)[:1]):
            error, message = CAUSES[known.code[member] - 1]
            prefix = f"In member {', '.join(map(str, member))} of the batch: " if member else ""
            raise error(
                prefix
                + message.format(index=known.index[member], place=located(known.place[member]))
            )


def build_status(cells: CutCellPlan, stencils: StencilPlan, lower: Array, stages: Stages) -> Status:
    """The first cause of failure, if there is one."""
    pattern, faults, weights = stencils.layout.pattern, stages.faults, stages.weights
    arrays = cells.mesh, cells.panels, stencils.groups, faults, stages.quadrature
    arrays += stages.integrals, stages.fits  # type: ignore[assignment]
    found = by_parts(pattern.devices, _in_cells, *arrays, shared=(cells.crossings, lower))
    unconverged = ~weights.converged & (weights.multipliers >= weights.multipliers.max())
    nodal = faults.nodes, weights.below_bound | unconverged
    found, (outside, short) = replicate((found, nodal), pattern.devices)
    shape, crossing, singular = cast(Findings, found)
    return Status.first(
        (SHAPE_MOVED, *shape),
        (OUTLINES_CROSS, *crossing),
        (NODE_OUTSIDE, outside | ~jnp.isfinite(stages.nodes).all(axis=1), stages.nodes),
        (SINGULAR_STENCIL, *singular),
        (WEIGHT_TOO_SMALL, short[pattern.rank], stages.nodes),
    )


def _in_cells(
    mesh: FaceMesh,
    panels: Panels,
    groups: Groups,
    faults: Faults,
    quadrature: FaceQuadrature,
    integrals: Integrals,
    fits: tuple[Fit, ...],
    crossings: Array,
    lower: Array,
) -> Findings:
    """Whether and where one part finds the shape moved, outlines crossed or a stencil singular."""

    def first(*findings: tuple[Array, Array]) -> tuple[Array, Array]:
        marks, places = map(jnp.concatenate, zip(*findings, strict=True))
        index = marks.argmax(keepdims=True)
        return marks[index], places[index]

    anchors = lower + integrals.bases.anchor
    shape = first(
        (faults.vertices, lower + mesh.points[mesh.movers.index] * quadrature.extent),
        (faults.panels, anchors[panels.walls.cell]),
        (~(integrals.divergence_residual <= MAX_DIVERGENCE_RESIDUAL), anchors),
    )
    pairs = zip(fits, groups, strict=True)
    singular = first(*((fit.singular, anchors[group.cells]) for fit, group in pairs))
    return shape, (faults.crossings[:1] > crossings, anchors[:1]), singular
