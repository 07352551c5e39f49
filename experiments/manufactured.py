"""The orders of convergence of the coupled equations and of periodic advection.

Each error is √(eᵀMe) for a smooth solution, on the unit square less a disc.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp
from experiments.cases import fitted_order, spacing
from experiments.flows import norm

HOLED = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.5, 0.5], 0.25, name="body"))
PERIODIC = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.9, 0.5], 0.25), periodic=True)
COUNTS, CLOUDS = (400, 1000, 2500), 3


def _wave(x: Array) -> Array:
    return jnp.array([jnp.sin(2 * x[0] + 1) * jnp.exp(x[1]), jnp.cos(x[0] + 2 * x[1])]) / 2


def _steady(function: Callable[[Array], Array]) -> Callable[[Array, Any], Array]:
    return lambda x, t: function(x)


def _divergence(flux: Callable[[Array], Array], x: Array) -> Array:
    return jnp.trace(jax.jacfwd(flux)(x), axis1=-2, axis2=-1)


def _on_body(flux: Callable[[Array], Array]) -> Callable[[Array, Any], Array]:
    return lambda x, t: flux(x) @ (0.5 - x) / 0.25


def elliptic(ops: sbp.Operators) -> list[float]:
    """Two fields that diffuse into each other, with Dirichlet, Neumann and Robin conditions."""

    def flux(x: Array, u: Array, slope: Array) -> Array:
        return (1 + u @ u) * slope + 0.3 * slope[::-1]

    def reaction(x: Array, u: Array) -> Array:
        return -u * u[::-1] ** 2

    def q(x: Array) -> Array:
        return flux(x, _wave(x), jax.jacfwd(_wave)(x))

    problem = sbp.Elliptic(
        ops,
        flux,
        fields=2,
        reaction=reaction,
        source=lambda x, t: -_divergence(q, x) - reaction(x, _wave(x)),
        dirichlet=_steady(_wave),
        neumann={"body": _on_body(q)},
        robin={"x+": (2.0, lambda x, t: q(x)[:, 0] + 2 * _wave(x))},
    )
    return [norm(ops, sbp.solve_steady(problem) - jax.vmap(_wave)(ops.nodes))]


def elasticity(ops: sbp.Operators) -> list[float]:
    """E = 2.6 and ν = 0.3 give λ = 1.5 and μ = 1."""

    def stress(x: Array) -> Array:
        slope = jax.jacfwd(_wave)(x)
        return 1.5 * jnp.trace(slope) * jnp.eye(2) + slope + slope.T

    problem = sbp.Elasticity(
        ops,
        2.6,
        0.3,
        source=lambda x, t: -_divergence(stress, x),
        displacement=dict.fromkeys(("x-", "y-", "y+"), _steady(_wave)),
        traction={"body": _on_body(stress), "x+": lambda x, t: stress(x)[0]},
    )
    return [norm(ops, sbp.solve_steady(problem) - jax.vmap(_wave)(ops.nodes))]


def navier_stokes(ops: sbp.Operators) -> list[float]:
    """Kovasznay's flow at Re = 10: the errors of the velocity and of the pressure."""
    decay = 5 - np.sqrt(25 + 4 * np.pi**2)

    def exact(x: Array) -> Array:
        swirl = jnp.exp(decay * x[0] + 2j * np.pi * x[1])
        return jnp.array([1 - swirl.real, decay / (2 * np.pi) * swirl.imag, -(abs(swirl) ** 2) / 2])

    state = sbp.solve_steady(sbp.NavierStokes(ops, 0.1, velocity=lambda x, t: exact(x)[:2]))
    error = np.asarray(state - jax.vmap(exact)(ops.nodes))
    return [norm(ops, error[:, :2]), norm(ops, error[:, 2] - np.average(error[:, 2], 0, ops.mass))]


def acoustics(ops: sbp.Operators) -> list[float]:
    """A standing wave within the rigid box, which passes through the disc."""

    def exact(x: Array, t: Any) -> Array:
        def mode(x: Array) -> Array:
            return jnp.cos(np.pi * x).prod()

        omega = np.sqrt(2) * np.pi
        velocity = -jax.grad(mode)(x) * jnp.sin(omega * t) / omega
        return jnp.append(velocity, mode(x) * jnp.cos(omega * t))

    return _run(sbp.Acoustics(ops, absorbing={"body": exact}), exact)


def periodic_advection(ops: sbp.Operators) -> list[float]:
    """A wave that crosses both seams, and a disc that lies on one of them."""

    def exact(x: Array, t: Any) -> Array:
        return jnp.sin(2 * np.pi * (x - t * np.array([1.0, 0.5]))).prod()

    return _run(sbp.Advection(ops, [1.0, 0.5], inflow=exact), exact)


def _run(problem: Any, exact: Callable[[Array, Any], Array]) -> list[float]:
    at = jax.jit(jax.vmap(exact, (0, None)))
    run = sbp.rk4(problem, at(problem.ops.nodes, 0.0), 0.5)
    return [norm(problem.ops, run.u - at(problem.ops.nodes, 0.5))]


STUDIES = dict.fromkeys((elliptic, elasticity, navier_stokes, acoustics), HOLED)
STUDIES[periodic_advection] = PERIODIC


def orders(study: Callable, degree: int, counts: tuple[int, ...], clouds: int) -> list[float]:
    """The order of each of the study's errors, from the median over some clouds of each size."""

    def measure(count: int, seed: int) -> list[float]:
        nodes = sbp.generate_nodes(STUDIES[study], count, seed=seed)
        ops = sbp.operators(nodes, STUDIES[study], degree=degree)
        return [spacing(ops), *study(ops)]

    h, *errors = np.median([[measure(n, s) for s in range(clouds)] for n in counts], axis=1).T
    return [fitted_order(h, error) for error in errors]


def main() -> None:
    names = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=names, default=list(names))
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    sbp.configure()
    for name in options.studies:
        for degree in options.degrees:
            found = orders(names[name], degree, COUNTS, CLOUDS)
            print(f"{name}, p = {degree}: order {np.round(found, 2)}", flush=True)


if __name__ == "__main__":
    main()
