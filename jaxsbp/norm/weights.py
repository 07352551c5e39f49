"""The cell weights, changed within their moment conditions so that their sums are positive."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import AnyArray
from jaxsbp.linalg.sparse import BLOCK
from jaxsbp.norm import barrier
from jaxsbp.stencils.fits import CellRule, CellRules
from jaxsbp.stencils.plan import StencilPlan
from jaxsbp.stencils.tiles import assemble, by_tile, summed_at


class NormPlan(eqx.Module):
    """The bound m >= fraction v + min_weight, and a start for the barrier or the LP's solution.

    `change` is in units of each cell's nodal volume. A plan that has it has one group of cells.
    """

    fraction: Float[AnyArray, ""]
    min_weight: Float[AnyArray, " nodes"]
    multipliers: Float[AnyArray, " nodes"]
    change: Float[AnyArray, "cells stencil"] | None
    mode: str = eqx.field(static=True)

    def bound(self, rules: CellRules) -> Float[Array, " nodes"]:
        """τ."""
        return self.fraction * rules.volumes + self.min_weight


class Weights(NamedTuple):
    """`below_bound` marks the nodes whose mass misses its bound. Nodes are in the inner order."""

    cells: tuple[Float[Array, "rows stencil"], ...]
    mass: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    below_bound: Bool[Array, " nodes"]
    converged: Bool[Array, ""]


def _projector_terms(span: Array, f: Array, scale: Array) -> tuple[Array, Array]:
    """The factors of -v_c F Q Qᵀ F."""
    return f[:, None] * span, -(scale[:, None] * span)[:, None]


def _change(rule: CellRule, y: Float[Array, "rows stencil"], projections: int = 1) -> Array:
    """v_c FΠy. A second projection removes the round-off that large multipliers leave."""
    for _ in range(projections):
        y -= jnp.einsum("rsb,rb->rs", rule.span, jnp.einsum("rsb,rs->rb", rule.span, y))
    return rule.volumes[:, None] * rule.taper * y


def solve_norm(norm: NormPlan, stencils: StencilPlan, rules: CellRules, count: int) -> Weights:
    """w = w_min + v_c FΠy: y is Fλ for the barrier, the plan's for the LP, or else zero."""
    solved = None
    if norm.mode == "barrier":
        solved = _solve_barrier(norm, stencils, jax.lax.stop_gradient(rules), count)
    return _weights(norm, stencils, rules, count, solved)


class _Solved(NamedTuple):
    """λ, whether it converged, and H."""

    multipliers: Float[Array, " nodes"]
    converged: Bool[Array, ""]
    blocks: Float[Array, "blocks 4 4"]


def _summed(stencils: StencilPlan, parts: Iterable[Array]) -> Float[Array, " nodes"]:
    nodes = (group.nodes for group in stencils.groups)
    return summed_at(nodes, parts, len(stencils.layout.pattern.order))


def _on_padding(values: Array, rules: CellRules, count: int) -> Array:
    """Padding nodes get an equation of their own, whose solution is 1."""
    usual = jax.lax.stop_gradient(rules.volumes).sum() / count
    return jnp.where(jnp.arange(len(values)) < count, values, usual)


@kernel()
def _solve_barrier(norm: NormPlan, stencils: StencilPlan, rules: CellRules, count: int) -> _Solved:
    pattern, tiles = stencils.layout.pattern, stencils.layout.tiles
    data = [(rule.span, rule.taper, rule.volumes[:, None] * rule.taper) for rule in rules.groups]
    (blocks,) = assemble(pattern, _projector_terms, list(zip(tiles, by_tile(data), strict=True)))
    diagonal = _summed(stencils, (f * scale for _, f, scale in data))
    blocks = blocks.at[pattern.diagonal].add(diagonal.reshape(-1, BLOCK, 1) * jnp.eye(BLOCK))
    b = _summed(stencils, (rule.weights for rule in rules.groups)) - norm.bound(rules)
    b, v = (_on_padding(array, rules, count) for array in (b, rules.volumes))
    return _Solved(*barrier.multipliers(pattern, blocks, b, v, norm.multipliers), blocks)


def _changes(
    stencils: StencilPlan, rules: CellRules, multipliers: Array, projections: int = 1
) -> list[Array]:
    """v_c FΠFλ in each group. Their sum at the nodes is Hλ."""
    groups = zip(rules.groups, stencils.groups, strict=True)
    return [_change(r, r.taper * multipliers[group.nodes], projections) for r, group in groups]


def _plus(rules: CellRules, changes: list[Array]) -> list[Array]:
    return [rule.weights + change for rule, change in zip(rules.groups, changes, strict=True)]


@eqx.filter_custom_jvp
def _barrier_weights(
    rules: CellRules, *, norm: NormPlan, stencils: StencilPlan, count: int, solved: _Solved
) -> tuple[list[Array], Array]:
    """The cells' weights and λ, which follows the rules so that m - τ = v / λ."""
    return _plus(rules, _changes(stencils, rules, solved.multipliers, 2)), solved.multipliers


@_barrier_weights.def_jvp
def _barrier_weights_jvp(primals: tuple, tangents: tuple, **fixed: Any) -> tuple[Any, Any]:
    (rules,), stencils, count = primals, fixed["stencils"], fixed["count"]
    weights, found = _barrier_weights(rules, **fixed)
    shift = _on_padding(rules.volumes, rules, count) / found**2

    def at_fixed_multipliers(rules: CellRules) -> tuple[list[Array], Array]:
        weights = _plus(rules, _changes(stencils, rules, found))
        residual = _summed(stencils, weights) - fixed["norm"].bound(rules) - rules.volumes / found
        return weights, _on_padding(residual, rules, count)

    def product(x: Array) -> Array:
        return _summed(stencils, _changes(stencils, rules, x)) + shift * x

    def solve(_: Any, rhs: Array) -> Array:
        pattern = stencils.layout.pattern
        return barrier.solve_linearised(pattern, fixed["solved"].blocks, shift, rhs)

    _, (direct, residual) = eqx.filter_jvp(at_fixed_multipliers, primals, tangents)
    moved = jax.lax.custom_linear_solve(product, -residual, solve, symmetric=True)
    changes = eqx.apply_updates(_changes(stencils, rules, moved), direct)
    return (weights, found), (changes, moved)


@kernel()
def _weights(
    norm: NormPlan, stencils: StencilPlan, rules: CellRules, count: int, solved: _Solved | None
) -> Weights:
    weights = [rule.weights for rule in rules.groups]
    found, converged, bound = norm.multipliers, jnp.array(True), jnp.zeros(())
    if solved is not None:
        fixed = {"norm": norm, "stencils": stencils, "count": count, "solved": solved}
        weights, found = _barrier_weights(rules, **fixed)
        converged, bound = solved.converged, norm.bound(rules)
    elif norm.change is not None:
        weights = _plus(rules, [_change(rules.groups[0], norm.change, 2)])
    real, mass = jnp.arange(len(rules.volumes)) < count, _summed(stencils, weights)
    below_bound = real & ~(mass > (-jnp.inf if norm.mode == "unconstrained" else bound))
    return Weights(tuple(weights), jnp.where(real, mass, 1.0), found, below_bound, converged)
