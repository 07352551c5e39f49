"""An airfoil of unit chord in a free stream: its cloud, its flow and its coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.equations import Euler
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.sections import Section
from jaxsbp.geometry.shape import Shape, operands_of
from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.indicators import Solved
from jaxsbp.placement.reference import repaired_operators
from jaxsbp.solvers import solve_steady

GAMMA = 1.4
# The error is that of the trailing edge, which a higher degree does not lower.
DEGREE = 2
# In chords. What the far field's vortex leaves out falls as the square of this.
REACH = 30.0
# In chords: the spacing goes as the distance from the nose, the tail or the wall, plus these. The
# tail's is small because the flow round it sets the lift.
NOSE_SCALE, TAIL_SCALE, WALL_SCALE = 0.003, 1e-4, 0.15
# It grows more slowly along the wall from the nose, where most spurious entropy arises.
NOSE_SLOPE = 0.4
# The points of each surface from which the distance to the wall is taken.
SAMPLES = 500
MOMENT_CENTRE = np.array([0.25, 0.0])


def greatest_mach(flow: Solved) -> float:
    """At the nodes, and on the walls."""
    u = np.vstack([flow.u, flow.problem.ops.boundary.interpolate(flow.u)])
    squares = (u[:, 1:3] ** 2).sum(axis=1) / (GAMMA * u[:, 0] * flow.problem.pressure(u))
    return float(np.sqrt(squares.max()))


def _far_field(mach: Array, along: Array, lift: Array, x: Array, t: Any) -> Array:
    """The free stream and the compressible vortex of the lift (Thomas and Salas 1986)."""
    gap = x - MOMENT_CENTRE
    squashed = gap @ gap - (mach * (gap[1] * along[0] - gap[0] * along[1])) ** 2
    swirl = lift * jnp.sqrt(1 - mach**2) / (4 * np.pi * squashed)
    velocity = mach * (along + swirl * jnp.stack([gap[1], -gap[0]]))
    temperature = 1 + (GAMMA - 1) / 2 * (mach**2 - velocity @ velocity)
    density = temperature ** (1 / (GAMMA - 1))
    return Euler.state(density, velocity, density * temperature / GAMMA)


class Wing:
    """The density and the speed of sound of the free stream are 1."""

    def __init__(self, shape: Shape, mach: float, angle: float) -> None:
        self.sections = [Section.of(part) for part in operands_of(shape)]
        self.domain = Domain([-REACH] * 2, [REACH] * 2, (~shape).named("wing"))
        self.along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        self.mach, self.dynamic_pressure = mach, mach**2 / 2

    def nodes(self, count: int, seed: int) -> Points:
        noses, tails = np.stack([s.placed(np.eye(2, k=-1)) for s in self.sections], axis=1)
        walls = np.vstack([curve[:: len(curve) // SAMPLES + 1] for curve in self._surfaces()])

        def spacing(x: Array) -> Array:
            nose, tail, wall = (jnp.linalg.norm(x - p, axis=1).min() for p in (noses, tails, walls))
            at_nose = NOSE_SLOPE * nose + (1 - NOSE_SLOPE) * wall + NOSE_SCALE
            return jnp.minimum(jnp.minimum(at_nose, tail + TAIL_SCALE), wall + WALL_SCALE)

        return generate_nodes(self.domain, count, spacing=spacing, seed=seed)

    def flow(self, nodes: Points, last: Solved | None) -> Solved:
        """The `last` flow gives the start, and the lift for the far field."""
        ops = repaired_operators(nodes, self.domain, DEGREE)
        if last is None:
            last = self.solved(ops, 0.0, None)
        return self.solved(ops, float(self.coefficients(last)["lift"]), last.at(ops))

    def solved(self, ops: Operators, lift: float, guess: Any) -> Solved:
        farfield = Partial(_far_field, *map(np.asarray, (self.mach, self.along, lift)))
        problem = Euler(ops, farfield=farfield, walls=["wing"])
        return Solved(problem, solve_steady(problem, guess))

    def pressure_coefficient(self, pressure: Any) -> Any:
        return (pressure - 1 / GAMMA) / self.dynamic_pressure

    def surface_pressure(self, flow: Solved) -> Float[Array, " points"]:
        """The coefficient of the pressure that the scheme passes through the walls."""
        momentum = flow.problem._boundary(0.0).wall_momentum(flow.u)
        return self.pressure_coefficient((momentum * flow.problem.ops.boundary.normals).sum(axis=1))

    def coefficients(self, flow: Solved) -> dict[str, Array]:
        """The moment is about the quarter chord, and is positive nose up."""
        rule = flow.problem.ops.boundary
        loads = (rule.weights * rule.on("wing") * self.surface_pressure(flow))[
            :, None
        ] * rule.normals
        force, arms = loads.sum(axis=0), rule.points - MOMENT_CENTRE
        return {
            "lift": force @ (self.along[::-1] * [-1, 1]),
            "drag": force @ self.along,
            "moment": arms[:, 1] @ loads[:, 0] - arms[:, 0] @ loads[:, 1],
        }

    def sides(self, points: Points) -> list[np.ndarray]:
        """The points on the upper and the lower surface of each element, from its nose."""
        curves = self._surfaces()
        sample = KDTree(np.vstack(curves)).query(points)[1]
        order = np.argsort(sample, kind="stable")
        return np.split(order, np.searchsorted(sample[order], np.cumsum([*map(len, curves)])[:-1]))

    def _surfaces(self) -> list[Points]:
        return [s.placed(curve) for s in self.sections for curve in (s.upper, s.lower)]
