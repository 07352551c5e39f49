"""The norm's part of a plan: the bound τ of (18), and stencils that are wide enough to meet it."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from jaxsbp.core.padding import padded
from jaxsbp.core.shards import gathered, warn_of_gathering
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError, warn
from jaxsbp.norm.feasibility import Nodal, feasibility_margin
from jaxsbp.norm.linear_program import least_change
from jaxsbp.norm.weights import NormPlan, Weights, solve_norm
from jaxsbp.stencils.fits import CellRules, Fit
from jaxsbp.stencils.groups import Groups
from jaxsbp.stencils.plan import StencilPlanner

# The solves after which planning gives up.
MAX_ATTEMPTS = 8


def plan_norm(
    planner: StencilPlanner, mode: str, min_weight: Nodal | None
) -> tuple[NormPlan, Groups, tuple[Fit, ...], Weights]:
    """Solve the norm. While that fails, widen the stencils at fault and lower our own bound."""
    count, dim = planner.cloud.points.shape
    fraction = TUNING.default_min_weight if min_weight is None else 0.0
    min_weight = np.zeros(count) if min_weight is None else min_weight[planner.cloud.order]
    unmeasured, multipliers = "", np.zeros(count)
    for attempt in range(MAX_ATTEMPTS):
        groups, halo, fits, rules = planner.fit(single_group=mode == "lp")
        # The host lays out the matrix while the device fits the cells.
        tiling = planner.tiling()
        mass, v = (
            planner.summed([rule.weights for rule in rules.groups]),
            gathered(rules.volumes)[:count],
        )
        if not attempt and mode != "unconstrained":
            enough = TUNING.default_min_weight / TUNING.margin_share
            margin, unmeasured = feasibility_margin(planner, mass, v, min_weight, enough)
            fraction = min(fraction, TUNING.margin_share * margin)
        change, size = None, len(rules.volumes)
        if mode == "lp":
            change = _whole_change(planner, rules, fraction * v + min_weight - mass)
        bound = np.array(fraction), padded(min_weight, size)
        norm = NormPlan(*bound, np.ones(size), change, tiling, halo, mode)
        weights = solve_norm(norm, groups, rules, count)
        # Without a barrier, the most negative weights stand in for its multipliers.
        multipliers = gathered(weights.multipliers)[:count] if mode == "barrier" else -mass / v

        if _meets_bound(norm, weights):
            # Where the nodes themselves leave little margin, wider stencils would not help.
            ample = not attempt and mode == "barrier" and fraction == TUNING.default_min_weight
            # A flow along a layer has the time step of the longer spacing.
            even = v * np.linalg.det(planner.cloud.metric) if planner.cloud.stretched else v
            if ample and widen_at_large_multipliers(planner, multipliers, even, dim):
                # Such weights end up at their bound, so it rises to what the nodes allow.
                margin, unmeasured = feasibility_margin(planner, mass, v, min_weight, 1.0)
                fraction = TUNING.margin_share * margin
                continue
            if unmeasured:
                warn(
                    f"{unmeasured}The weights are positive, but their bound was not fitted to "
                    "the cloud, so the errors may be larger and the time step shorter than "
                    "usual. Call repair_nodes, or lower the degree."
                )
            share, least = jax.device_put(bound)
            norm = replace(norm, fraction=share, min_weight=least, multipliers=weights.multipliers)
            return norm, groups, fits, weights

        grown = planner.widen_round(_largest(multipliers))
        # With no proof that a norm exists, each further solve may run to its limit in vain.
        if (unmeasured and attempt) or not (grown or fraction):
            break
        fraction *= TUNING.margin_share
    place = planner.neighbours.geometry.where(planner.cloud.points[multipliers.argmax()])
    thin = " The paper's stencils can overlap too little in thin parts: a small cut_size adds more."
    raise InfeasibleNormError(
        f"No positive norm was found on these {count} nodes at degree {planner.degree}, though one "
        f"may exist: the {'linear program' if mode == 'lp' else 'solver'} did not converge near "
        f"{place}. {unmeasured}Call repair_nodes, lower the degree or min_weight, or use the "
        f"default stencil and norm.{'' if planner.tapered else thin}"
    )


def widen_at_large_multipliers(
    planner: StencilPlanner, multipliers: Nodal, v: Nodal, dim: int
) -> bool:
    """Widen the stencils whose nodes have large multipliers, and say whether any grew.

    The finest nodes set the time step, so a multiplier counts more as the spacing falls.
    """
    scaled = multipliers * np.maximum(v.mean() / v, 1) ** (1 / dim)
    if scaled.max() <= TUNING.max_multiplier:
        return False
    return planner.widen_round(_largest(scaled), TUNING.multiplier_growth_steps)


def _largest(values: Nodal) -> np.ndarray:
    """Which nodes have the largest values. After a NaN these are all the nodes."""
    return ~(values < TUNING.multiplier_share * values.max())


def _whole_change(planner: StencilPlanner, rules: CellRules, shortfall: Nodal) -> Array | None:
    """The linear program's change of every cell, which each process solves for."""
    team, nodes = planner.team, np.concatenate(planner.team.gather(planner.first_group_nodes))
    warn_of_gathering(team.devices, 'norm="lp" solves one linear program', "Use the default norm.")
    if (change := least_change(jax.tree.map(gathered, rules), nodes, shortfall)) is None:
        return None
    return team.put([change[part.rows(len(change))] for part in team.parts])


def _meets_bound(norm: NormPlan, weights: Weights) -> bool:
    if norm.mode == "lp":
        return norm.change is not None and bool((gathered(weights.mass) > norm.min_weight).all())
    return bool(weights.converged) and not gathered(weights.below_bound).any()
