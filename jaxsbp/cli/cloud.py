"""The nodes of a case, and the operators on them."""

from argparse import Namespace
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import shapely
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxsbp.cli.case import Case, outlines_in
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import operators
from jaxsbp.core.periodic import whole_periods
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.files import load
from jaxsbp.files.archive import holds_operators
from jaxsbp.geometry.outlines import Spline, outline_points
from jaxsbp.placement import generate_nodes, repair_nodes

# By dimension, the default number of nodes, and their grading round a body.
DEFAULT_COUNT = {1: 100, 2: 3000, 3: 4000}
DEFAULT_GRADING = {2: 10.0, 3: 2.0}
# The options that saved operators have already fixed.
_BUILD_OPTIONS = (
    "degree box hole level_set shape naca inside mesh chord angle position resolution count "
    "grading seed repair periodic"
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


def case_nodes(
    case: Case, options: Namespace, layers: Mapping[str, tuple[float, float]] | None = None
) -> np.ndarray:
    """The given nodes, or else new ones."""
    if case.nodes is not None:
        given = (options.count, options.grading, options.seed)
        if layers or any(value is not None for value in given):
            raise InputError(
                f"{options.source} holds nodes, so {'--layer, ' * bool(layers)}--count, --grading "
                "and --seed do not apply. To generate nodes, give it as --mesh or --shape."
            )
        return case.nodes
    dim = case.domain.dim
    round_body = case.bodies and not options.inside
    grading = options.grading or (DEFAULT_GRADING[dim] if round_body else 1.0)
    spacing = None if grading == 1 else _graded_spacing(case, grading)
    count = options.count or DEFAULT_COUNT[dim]
    return generate_nodes(
        case.domain, count, spacing=spacing, layers=layers, seed=options.seed or 0
    )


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
    lower, upper, dim = case.domain.lower, case.domain.upper, case.domain.dim
    count = round(TUNING.grading_grid_points ** (1 / dim))
    step, outlines = (upper - lower) / count, list(outlines_in(case.bodies))
    grid = np.asarray(lower + (np.moveaxis(np.indices((count,) * dim), 0, -1) + 0.5) * step)
    inside = case.domain.contains(grid)
    # The grid may miss a thin body, so outlines add their own points.
    rings = [shapely.LinearRing(outline_points(outline)) for outline in outlines]
    boundary = [shapely.get_coordinates(ring.segmentize(step.min())) for ring in rings]
    for axis in range(dim):
        midpoints = (np.delete(grid, 0, axis) + np.delete(grid, -1, axis)) / 2
        boundary.append(midpoints[np.diff(inside, axis=axis)])
    if not len(points := np.vstack(boundary)):
        raise InputError("--grading refines towards a shape, and none cuts the box. Leave it out.")
    period = np.where(case.domain.periodic, upper - lower, 0)
    points = (points + whole_periods(period, [-1, 0, 1])[:, None]).reshape(-1, dim)
    distance = KDTree(points, compact_nodes=False).query(grid)[0]
    farthest = (distance[inside] if inside.any() else distance).max()
    signed = jnp.where(inside, distance, -distance)
    splines = [outline for outline in outlines if isinstance(outline, Spline) and grading > 1]
    tips = [s.points[[s.points[:, 0].argmin(), *s.corners]] for s in splines]

    def growth(distance: Array) -> Array:
        return (grading - 1) * jnp.clip(distance / farthest, 0, 1)

    def spacing(x: Array) -> Array:
        size = 1 + growth(map_coordinates(signed, list((x - lower) / step - 0.5), 1, "nearest"))
        if not tips:
            return size
        from_tip = jnp.linalg.norm(np.vstack(tips) - x, axis=1).min()
        return jnp.minimum(size, TUNING.airfoil_tip_spacing + (grading - 1) * from_tip / farthest)

    return spacing
