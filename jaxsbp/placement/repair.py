"""Nodes on which a positive norm exists, from nodes on which none does."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.construction.plan import MAX_DEGREE, _positive, plan
from jaxsbp.core.checks import whole_number
from jaxsbp.core.polynomials import basis_size
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import STANDOFF, host_nodes, local_spacing, moved_inside
from jaxsbp.placement.fitting import MomentFitter
from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.moments import Component, Components

# Nodes on too few lines or curves, as this condition number shows, are shaken off them.
SINGULAR = 1e7
# The size of that shake, in spacings.
SHAKE = 0.1


class _Effort(NamedTuple):
    """The room asked for above the bound, in nodal volumes, and the means that may be used.

    More room takes longer moves, and makes the norm easier to solve for.
    """

    margin: float
    shake: bool = False
    grow: bool = False
    fill: bool = False


# From the gentlest repair to the roughest. `grow` adds nodes where the rule lacks them, and `fill`
# adds them in the widest gaps, for a cloud on which a rule exists that its stencils cannot reach.
EFFORTS = (
    _Effort(0.02),
    _Effort(0.05),
    _Effort(0.02, shake=True),
    _Effort(0.05, grow=True),
    _Effort(0.1, grow=True),
    *(_Effort(margin, True, True, True) for margin in (0.1, 0.2, 0.2, 0.3)),
)


def repair_nodes(
    nodes: Any, domain: Domain, *, degree: int, min_weight: Any = None, add: bool = True
) -> Float[np.ndarray, "nodes dim"]:
    """Nodes near the given ones, on which `plan` finds a positive norm.

    The given nodes keep their order, and new ones follow them. A good cloud comes back unchanged.

    Args:
        nodes: The cloud, inside the domain.
        domain: Where the operators live.
        degree: The degree p of the operators.
        min_weight: A lower bound on the weights, one number or one for each node. New nodes take
            the smallest of these.
        add: Whether nodes may be added where moving is not enough.

    Raises:
        InfeasibleNormError: `min_weight` is too large, or `add=False` and moving is not enough.
    """
    geometry, degree = host_geometry(domain), whole_number(degree, "degree", 1, MAX_DEGREE)
    nodes = host_nodes(nodes, geometry)
    least = np.zeros(len(nodes))
    if min_weight is not None:
        least = least + _positive(min_weight, "min_weight", least.shape)
    nodes = _enough(nodes, domain, basis_size(2 * degree - 1, geometry.dim), add)
    Cloud(nodes, geometry, degree)
    if (fault := _fault(nodes, domain, degree, least)) is None:
        return nodes
    rng = np.random.default_rng(0)
    survey = Components(domain, degree, rng)
    for effort in EFFORTS:
        nodes = _round(geometry, survey, nodes, least, effort, add, rng)
        if (fault := _fault(nodes, domain, degree, least)) is None:
            return nodes
    remedy = "Make a new cloud with generate_nodes" if add else "Allow new nodes with add=True"
    raise InfeasibleNormError(
        f"No {'repair' if add else 'move'} of these {len(least)} nodes that was tried gives a "
        f"positive norm at degree {degree}. {remedy}, or lower the degree"
        f"{' or min_weight' * bool(least.any())}."
    ) from fault


def _bounds(least: np.ndarray, count: int) -> np.ndarray:
    return np.append(least, np.full(count - len(least), least.min() if len(least) else 0))


def _fault(nodes: Points, domain: Domain, degree: int, least: np.ndarray) -> Exception | None:
    """What `plan` finds wrong with the nodes. Errors that no repair can cure are raised."""
    bounds = _bounds(least, len(nodes)) if least.any() else None
    try:
        plan(nodes, domain, degree=degree, min_weight=bounds)
    except (InfeasibleNormError, CloudError) as error:
        return error
    return None


def _enough(nodes: Points, domain: Domain, needed: int, add: bool) -> Points:
    """At least as many nodes as a rule has conditions."""
    if len(nodes) >= needed:
        return nodes
    if not add:
        raise InfeasibleNormError(
            f"There are {len(nodes)} nodes, and this degree needs at least {needed}. Allow new "
            "nodes with add=True, or lower the degree."
        )
    return _filled(nodes, generate_nodes(domain, 8 * needed, seed=0), needed - len(nodes))


def _filled(points: Points, candidates: Points, count: int) -> Points:
    """The points, and `count` of the candidates, each as far as can be from all before it."""
    gap = KDTree(points).query(candidates)[0]
    for _ in range(min(count, len(candidates))):
        points = np.vstack([points, candidates[gap.argmax()]])
        gap = np.minimum(gap, np.linalg.norm(candidates - points[-1], axis=1))
    return points


def _round(
    geometry: HostGeometry,
    survey: Components,
    nodes: Points,
    least: np.ndarray,
    effort: _Effort,
    add: bool,
    rng: np.random.Generator,
) -> Points:
    """Mend every piece. Nodes that need not move keep every bit of their coordinates."""
    points, nodes, added = nodes - geometry.origin, nodes.copy(), []
    owner, bounds = survey.piece_of(points), _bounds(least, len(nodes))
    for number, piece in enumerate(survey.pieces):
        rows = np.flatnonzero(owner == number)
        start = _prepared(geometry, piece, points[rows], effort, add, rng)
        own = np.append(bounds[rows], np.full(len(start) - len(rows), bounds.min()))
        new = bounds.min() if add and effort.grow else None
        mended = _mended(geometry, piece, start, own, new, effort.margin)
        moved = np.flatnonzero((mended[: len(rows)] != points[rows]).any(axis=1))
        nodes[rows[moved]] = geometry.origin + mended[moved]
        added.append(geometry.origin + mended[len(rows) :])
    return np.concatenate([nodes, *added])


def _prepared(
    geometry: HostGeometry,
    piece: Component,
    points: Points,
    effort: _Effort,
    add: bool,
    rng: np.random.Generator,
) -> Points:
    """Enough nodes for the piece, in general position."""
    missing = len(piece.means) - len(points)
    if missing > 0 and not add:
        raise InfeasibleNormError(
            f"The piece of the domain at {geometry.where(piece.candidates[0])} has {len(points)} nodes "
            f"and needs {len(piece.means)}. Allow new nodes with add=True, or lower the degree."
        )
    if add:
        points = _filled(
            points, piece.candidates, max(missing, effort.fill * (len(points) // 20 + 1))
        )
    if effort.shake or np.linalg.cond(piece.values(points)) > SINGULAR:
        h = local_spacing(points)
        shaken = points + SHAKE * h[:, None] * rng.uniform(-1, 1, points.shape)
        points = moved_inside(geometry, points, shaken, STANDOFF * h, h)
    return points


def _mended(
    geometry: HostGeometry,
    piece: Component,
    points: Points,
    least: np.ndarray,
    new: float | None,
    margin: float,
) -> Points:
    """Move the nodes. While that is not enough, add one with the bound `new`, unless it is None."""
    for _ in piece.means:
        if least.sum() >= piece.volume:
            raise InfeasibleNormError(
                f"min_weight sums to {least.sum():.6g} over {len(least)} nodes, and they share a "
                f"volume of only {piece.volume:.6g}. Lower min_weight."
            )
        fitter = MomentFitter(geometry, piece, points, least, margin)
        fitter.move()
        if fitter.done or new is None:
            return fitter.points
        points, least = np.vstack([fitter.points, fitter.best_candidate()]), np.append(least, new)
    return points
