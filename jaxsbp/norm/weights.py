"""The cell weights, changed within their moment conditions so that their sums are positive."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import AnyArray
from jaxsbp.linalg.sparse import BLOCK
from jaxsbp.norm import barrier
from jaxsbp.stencils.fits import CellRules
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import assemble, by_tile


class NormPlan(eqx.Module):
    """The bound m >= fraction v + least, and a start for the barrier or the LP's solution.

    `change` is in units of each cell's nodal volume. A plan that has it has one group of cells.
    """

    fraction: Float[AnyArray, ""]
    least: Float[AnyArray, " nodes"]
    multipliers: Float[AnyArray, " nodes"]
    change: Float[AnyArray, "cells stencil"] | None
    mode: str = eqx.field(static=True)


class Weights(NamedTuple):
    """`short` marks the nodes whose mass misses its bound. Nodes are in the inner order."""

    cells: tuple[Float[Array, "rows stencil"], ...]
    mass: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    short: Bool[Array, " nodes"]
    converged: Bool[Array, ""]


def _projector_terms(span: Array, f: Array, scale: Array) -> tuple[Array, Array]:
    """The factors of -v_c F Q Qᵀ F."""
    return f[:, None] * span, -(scale[:, None] * span)[:, None]


def _without_polynomials(span: Float[Array, "stencil basis"], y: Float[Array, " stencil"]) -> Array:
    """Πy. A second projection removes the round-off that large multipliers leave in the first."""
    for _ in range(2):
        y -= (span * (span * y[:, None]).sum(axis=0)).sum(axis=1)
    return y


@kernel()
def solve_norm(
    norm: NormPlan, layout: Layout, groups: tuple[Stencils, ...], rules: CellRules, count: int
) -> Weights:
    """w = w_min + v_c FΠy: y is Fλ for the barrier, the plan's for the LP, or else zero."""
    real, pattern = jnp.arange(len(rules.volumes)) < count, layout.pattern
    scales = [rule.volumes[:, None] * rule.taper for rule in rules.groups]

    def summed(parts: Iterable[Array]) -> Array:
        total = jnp.zeros(len(real))
        for group, part in zip(groups, parts, strict=True):
            total = total.at[group.nodes].add(part)
        return total

    weights, changes = [rule.weights for rule in rules.groups], [norm.change]
    found, converged, bound = norm.multipliers, jnp.array(True), jnp.zeros(())
    if norm.mode == "barrier":
        bound = norm.fraction * rules.volumes + norm.least
        data = [(r.span, r.taper, scale) for r, scale in zip(rules.groups, scales, strict=True)]
        (blocks,) = assemble(
            pattern, _projector_terms, list(zip(layout.tiles, by_tile(data), strict=True))
        )
        squares = summed(f * scale for _, f, scale in data).reshape(-1, BLOCK, 1) * jnp.eye(BLOCK)
        blocks = blocks.at[pattern.diagonal].add(squares)
        # Padding nodes get an equation of their own, whose solution is 1.
        usual = rules.volumes.sum() / count
        b, v = (jnp.where(real, array, usual) for array in (summed(weights) - bound, rules.volumes))
        found, converged = barrier.multipliers(pattern, blocks, b, v, norm.multipliers)
        changes = [r.taper * found[g.nodes] for r, g in zip(rules.groups, groups, strict=True)]
    if changes[0] is not None:
        weights = [
            rule.weights
            + scale * chunked(_without_polynomials, rule.span, y, devices=pattern.devices)
            for rule, scale, y in zip(rules.groups, scales, changes, strict=True)
        ]
    mass = summed(weights)
    short = real & ~(mass > (-jnp.inf if norm.mode == "unconstrained" else bound))
    return Weights(tuple(weights), jnp.where(real, mass, 1.0), found, short, converged)
