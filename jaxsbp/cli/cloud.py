"""The nodes of a case, and the operators on them."""

from argparse import Namespace
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxsbp.cli.case import Case, outline_points, outlines_in
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import operators
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.files import load
from jaxsbp.files.archive import holds_operators
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.outlines import Spline
from jaxsbp.placement import generate_nodes, repair_nodes

# By dimension, the default number of nodes, and their grading round a body.
DEFAULT_COUNT = {1: 100, 2: 3000, 3: 4000}
DEFAULT_GRADING = {2: 10.0, 3: 2.0}
# By dimension, the grid points along each axis among which the boundary is sought.
SEARCH = {1: 2000, 2: 200, 3: 40}
# Enough points to stand for the boundary in the spacing function.
MOST_MARKS = 1500
# The options that saved operators have already settled.
_BUILD_OPTIONS = (
    "degree box hole level_set shape naca inside mesh chord angle position resolution count "
    "grading seed repair"
)


def saved_operators(options: Namespace) -> Operators | None:
    """The operators in the source, if it holds any."""
    if not (options.source and holds_operators(options.source)):
        return None
    for name in filter(vars(options).get, _BUILD_OPTIONS.split()):
        raise InputError(
            f"{options.source} holds finished operators. Leave out --{name.replace('_', '-')}."
        )
    return load(options.source)


def degree_of(options: Namespace) -> int:
    return options.degree or options.default_degree


def case_nodes(case: Case, options: Namespace) -> np.ndarray:
    """The given nodes, or else new ones."""
    if case.nodes is not None:
        if any(value is not None for value in (options.count, options.grading, options.seed)):
            raise InputError(
                f"{options.source} holds nodes, so --count, --grading and --seed do not apply. To "
                "generate nodes, give it as --mesh or --shape."
            )
        return case.nodes
    dim = case.domain.dim
    grading = options.grading or (
        DEFAULT_GRADING[dim] if case.bodies and not options.inside else 1.0
    )
    spacing = None if grading == 1 else _graded_spacing(case, grading)
    count = options.count or DEFAULT_COUNT[dim]
    return generate_nodes(case.domain, count, spacing=spacing, seed=options.seed or 0)


def repaired(case: Case, nodes: np.ndarray, degree: int, *, add: bool = True) -> np.ndarray:
    """Nodes that carry a positive norm. The case's notes say what changed."""
    result = repair_nodes(nodes, case.domain, degree=degree, add=add)
    case.notes["moved_nodes"] = int((result[: len(nodes)] != nodes).any(axis=1).sum())
    case.notes["added_nodes"] = len(result) - len(nodes)
    return result


def case_operators(case: Case, nodes: np.ndarray, options: Namespace) -> Operators:
    """Generated nodes are repaired if they need it, and given ones only on request."""
    degree = degree_of(options)
    if not options.repair:
        try:
            return operators(nodes, case.domain, degree=degree)
        except InfeasibleNormError:
            if case.nodes is not None:
                raise
    return operators(repaired(case, nodes, degree), case.domain, degree=degree)


def _graded_spacing(case: Case, grading: float) -> Callable[[Array], Array]:
    """A spacing that grows in proportion to the distance from the shapes, from 1 to `grading`."""
    domain, outlines = case.domain, list(outlines_in(case.bodies))
    marks = np.vstack([_crossings(domain), *map(outline_points, outlines)])
    if not len(marks):
        raise InputError("--grading refines towards a shape, and none cuts the box. Leave it out.")
    marks = marks[:: len(marks) // MOST_MARKS + 1]
    # The nose and the corners of an airfoil get half the spacing of the rest of it.
    tips = [
        s.points[[s.points[:, 0].argmin(), *s.corners]] for s in outlines if isinstance(s, Spline)
    ]
    grid = _grid(domain, 20)
    grid = grid[domain.contains(grid)]
    farthest = KDTree(marks).query(grid)[0].max() if len(grid) else np.ptp(marks, axis=0).max()

    def growth(points: np.ndarray, x: Array) -> Array:
        distance = jnp.sqrt(((points - x) ** 2).sum(axis=1).min())
        return (grading - 1) * jnp.minimum(distance / farthest, 1)

    def spacing(x: Array) -> Array:
        size = 1 + growth(marks, x)
        return (
            jnp.minimum(size, 0.5 + 2 * growth(np.vstack(tips), x))
            if tips and grading > 1
            else size
        )

    return spacing


def _grid(domain: Domain, count: int) -> np.ndarray:
    steps = np.moveaxis(np.indices((count,) * domain.dim), 0, -1) + 0.5
    return np.asarray(domain.lower + steps / count * (domain.upper - domain.lower))


def _crossings(domain: Domain) -> np.ndarray:
    """The middles of the edges of a grid that have one end in the domain."""
    grid = _grid(domain, SEARCH[domain.dim])
    inside, found = domain.contains(grid), []
    for axis in range(domain.dim):
        middles = (np.delete(grid, 0, axis) + np.delete(grid, -1, axis)) / 2
        found.append(middles[np.diff(inside, axis=axis)])
    return np.vstack(found)
