"""An airfoil of unit chord in a free stream: its cloud, its flow and its coefficients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.equations import Euler
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.sections import Section
from jaxsbp.geometry.shape import Shape, operands_of
from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.reference import repaired_operators
from jaxsbp.solvers import solve_steady

GAMMA = 1.4
# In chords. The far field is the plain free stream, which costs lift in proportion to 1 / REACH.
REACH = 150.0
# In chords: the spacing goes as the distance from an edge plus this, about the radius of a nose.
EDGE_SCALE = 0.01
MOMENT_CENTRE = np.array([0.25, 0.0])


class Flow(NamedTuple):
    problem: Euler
    u: Float[Array, "nodes 4"]

    def greatest_mach(self) -> float:
        """At the nodes, and on the walls."""
        u = np.vstack([self.u, self.problem.ops.boundary.interpolate(self.u)])
        squares = (u[:, 1:3] ** 2).sum(axis=1) / (GAMMA * u[:, 0] * self.problem.pressure(u))
        return float(np.sqrt(squares.max()))


class Wing:
    """The density and the speed of sound of the free stream are 1."""

    def __init__(self, shape: Shape, mach: float, angle: float) -> None:
        self.sections = [Section.of(part) for part in operands_of(shape)]
        self.domain = Domain([-REACH] * 2, [REACH] * 2, (~shape).named("wing"))
        self.along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        self.stream = np.asarray(Euler.state(1.0, mach * self.along, 1 / GAMMA))
        self.dynamic_pressure = mach**2 / 2

    def nodes(self, count: int, seed: int) -> Points:
        edges = np.vstack([s.placed(np.eye(2, k=-1)) for s in self.sections])

        def spacing(x: Array) -> Array:
            return jnp.linalg.norm(x - edges, axis=1).min() + EDGE_SCALE

        return generate_nodes(self.domain, count, spacing=spacing, seed=seed)

    def flow(self, nodes: Points, degree: int, last: Flow | None) -> Flow:
        """It starts from the `last` flow, on the same nodes."""
        return self.solved(
            repaired_operators(nodes, self.domain, degree, add=False), last and last.u
        )

    def solved(self, ops: Operators, guess: Any) -> Flow:
        problem = Euler(ops, farfield=self.stream, walls=["wing"])
        return Flow(problem, solve_steady(problem, guess))

    def pressure_coefficient(self, pressure: Any) -> Any:
        return (pressure - 1 / GAMMA) / self.dynamic_pressure

    def surface_pressure(self, flow: Flow) -> Float[Array, " points"]:
        """The coefficient of the pressure that the scheme passes through the walls."""
        momentum = flow.problem._boundary(0.0).wall_momentum(flow.u)
        return self.pressure_coefficient((momentum * flow.problem.ops.boundary.normals).sum(axis=1))

    def coefficients(self, flow: Flow) -> dict[str, Array]:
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
        curves = [s.placed(curve) for s in self.sections for curve in (s.upper, s.lower)]
        sample = KDTree(np.vstack(curves)).query(points)[1]
        order = np.argsort(sample, kind="stable")
        return np.split(order, np.searchsorted(sample[order], np.cumsum([*map(len, curves)])[:-1]))
