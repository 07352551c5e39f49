"""Shape gradients by the radius of a ring's hole, and a shape gradient along a whole boundary.

Each is compared with its closed form, and the former with a central difference on the same plan.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, y0

import jaxsbp as sbp

RADIUS, STEP = 0.4, 1e-5


def ring(radius: Any) -> sbp.Domain:
    shape = sbp.Ball([0, 0], 1, name="rim") - sbp.Ball([0, 0], radius, name="hole")
    return sbp.Domain([-1.1, -1.1], [1.1, 1.1], shape)


def torsion(ops: sbp.Operators) -> jax.Array:
    return ops.integrate(sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=1.0)))


def flux(ops: sbp.Operators) -> jax.Array:
    """The heat that leaves the hole, which is one degree warmer than the rim."""
    problem = sbp.Diffusion(ops, 1.0, dirichlet={"hole": 1.0, "rim": 0.0})
    return problem.flux(sbp.solve_steady(problem), "hole")


def compliance(ops: sbp.Operators) -> jax.Array:
    """The work of a unit pressure in the hole of a clamped ring, with λ = 1.5 and μ = 1."""
    body = sbp.Elasticity(ops, 2.6, 0.3, displacement={"rim": 0.0}, pressure={"hole": 1.0})
    rule, u = ops.boundary, sbp.solve_steady(body)
    return -(rule.weights * rule.on("hole")) @ jnp.vecdot(rule.interpolate(u), rule.normals)


def drag(ops: sbp.Operators) -> jax.Array:
    """Stokes's drag on a cylinder at rest, within one that moves at unit speed."""
    flow = sbp.NavierStokes(ops, 1.0, velocity={"rim": [1.0, 0.0]}, inertia=False)
    return flow.force(sbp.solve_steady(flow), "hole")[0]


def eigenvalue(ops: sbp.Operators) -> jax.Array:
    return sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 1).values[0]


def eigenvalue_slope(a: float) -> float:
    """By implicit differentiation of J₀(ka) Y₀(k) = J₀(k) Y₀(ka)."""
    k = brentq(lambda k: j0(k * a) * y0(k) - j0(k) * y0(k * a), 3 / (1 - a), 3.2 / (1 - a))
    ratio = (j0(k * a) / j0(k)) ** 2
    return 2 * k**2 / a / (ratio - 1)


SLOPES: dict[Callable, Callable] = {
    torsion: jax.grad(lambda a: np.pi / 8 * (1 - a**4 + (1 - a**2) ** 2 / jnp.log(a))),
    flux: jax.grad(lambda a: -2 * np.pi / jnp.log(a)),
    compliance: jax.grad(lambda a: np.pi * a**2 * (1 - a**2) / (2.5 * a**2 + 1)),
    drag: jax.grad(lambda a: 4 * np.pi / (-jnp.log(a) - (1 - a**2) / (1 + a**2))),
    eigenvalue: eigenvalue_slope,
}


def on_plan(output: Callable, count: int, seed: int, carry: bool = True) -> Callable:
    """The output at p = 3, as a function of the radius."""
    nodes = sbp.generate_nodes(ring(RADIUS), count, seed=seed)
    plan = sbp.plan(nodes, ring(RADIUS), degree=3)

    def value(radius: Any) -> jax.Array:
        domain = ring(radius)
        moved = sbp.carry_nodes(plan, nodes, domain) if carry else nodes
        return output(sbp.build(plan, moved, domain))

    return value


def errors(output: Callable, count: int, seed: int) -> tuple[float, float]:
    """The gradient's relative distance from the difference, and from the closed form."""
    value = on_plan(output, count, seed)
    slope = jax.grad(value)(RADIUS)
    difference = (value(RADIUS + STEP) - value(RADIUS - STEP)) / (2 * STEP)
    return abs(slope / difference - 1), abs(slope / SLOPES[output](RADIUS) - 1)


def hadamard_error(count: int, seed: int, degree: int = 3) -> float:
    """The relative L2 error of `sensitivity`, for J = ∫ su with -Δu = s on an ellipse.

    Hadamard's formula for it is (∂u/∂n)².
    """

    def level(x: jax.Array) -> jax.Array:
        return 1 - x[0] ** 2 - (x[1] / 0.7) ** 2

    def exact(x: jax.Array) -> jax.Array:
        return level(x) * jnp.exp(x[0] + jnp.sin(x[1]))

    def source(x: jax.Array, t: Any = 0.0) -> jax.Array:
        return -jnp.trace(jax.hessian(exact)(x))

    def work(ops: sbp.Operators) -> jax.Array:
        u = sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=source))
        return ops.integrate(u * jax.vmap(source)(ops.nodes))

    domain = sbp.Domain([-1.1, -0.8], [1.1, 0.8], sbp.LevelSet(level))
    found = sbp.sensitivity(
        work, sbp.generate_nodes(domain, count, seed=seed), domain, degree=degree
    )
    known = (jax.vmap(jax.grad(exact))(found.points) ** 2).sum(axis=1)
    return float(np.sqrt(found.weights @ (found.density - known) ** 2 / (found.weights @ known**2)))


def main() -> None:
    sbp.configure()
    for output, exact in SLOPES.items():
        worst = {}
        for name, carry in ("fixed", False), ("carried", True):
            slopes = (jax.grad(on_plan(output, 2000, seed, carry))(RADIUS) for seed in range(5))
            worst[name] = max(abs(slope / exact(RADIUS) - 1) for slope in slopes)
        worst["difference"] = errors(output, 2000, 0)[0]
        print(output.__name__, *(f"{name} {x:.1e}" for name, x in worst.items()), flush=True)
    print(f"sensitivity {max(hadamard_error(2000, seed) for seed in range(5)):.1e}")


if __name__ == "__main__":
    main()
