"""Elastic plates with published peak stresses, and the first tone of an L-shaped membrane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp


def ellipse(x: jax.Array, axes: jax.Array) -> jax.Array:
    return 1 - ((x / axes) ** 2).sum()


def elliptic_membrane(seed: int, count: int = 2000) -> list[float]:
    """NAFEMS LE1: the stress σyy at the end of the inner ellipse, in MPa."""
    outer, inner = (
        sbp.LevelSet(ellipse, [3.25, 2.75], name="rim"),
        sbp.LevelSet(ellipse, [2.0, 1.0]),
    )
    domain, peak = sbp.Domain([0, 0], [3.25, 2.75], outer - inner), np.array([2.0, 0.0])
    nodes = sbp.generate_nodes(
        domain, count, spacing=lambda x: 0.2 + jnp.linalg.norm(x - peak), seed=seed
    )
    ops, loads = sbp.operators(nodes, domain, degree=3), {"pressure": {"rim": -10.0}}
    plate = sbp.Elasticity(ops, 210e3, 0.3, plane="stress", rollers=["x-", "y-"], **loads)
    return [ops.interpolate(plate.stress(sbp.solve_steady(plate)), peak)[1, 1]]


def kirsch_stress(x: jax.Array) -> jax.Array:
    """Round a hole of radius 1, in a plate with the tension 1 along x."""
    a, angle = 1 / (x @ x), jnp.arctan2(x[1], x[0])
    (c2, c4), (s2, s4) = (f(angle * np.array([2, 4])) for f in (jnp.cos, jnp.sin))
    xx = 1 - a * (1.5 * c2 + c4) + 1.5 * a**2 * c4
    yy = -a * (0.5 * c2 - c4) - 1.5 * a**2 * c4
    xy = -a * (0.5 * s2 + s4) + 1.5 * a**2 * s4
    return jnp.array([[xx, xy], [xy, yy]])


def kirsch(seed: int, count: int = 2000, degree: int = 3, poisson: float = 0.3) -> list[float]:
    """The stress σxx at the top of the hole, in a quarter of the plate with Kirsch's tractions."""

    def traction(axis: int) -> Any:
        return lambda x, t: kirsch_stress(x)[axis]

    domain = sbp.Domain([0, 0], [4, 4], ~sbp.Ball([0, 0], 1))
    nodes = sbp.generate_nodes(domain, count, spacing=lambda x: jnp.linalg.norm(x) - 0.7, seed=seed)
    ops, tractions = (
        sbp.operators(nodes, domain, degree=degree),
        {"x+": traction(0), "y+": traction(1)},
    )
    plate = sbp.Elasticity(ops, 1.0, poisson, traction=tractions, rollers=["x-", "y-"])
    return [ops.interpolate(plate.stress(sbp.solve_steady(plate)), [0.0, 1.0])[0, 0]]


def l_membrane(seed: int, count: int = 4000) -> list[float]:
    """The first eigenvalue of the Laplacian on three unit squares."""
    domain = sbp.Domain([-1, -1], [1, 1], ~sbp.Box([0, 0], [1, 1]))
    nodes = sbp.generate_nodes(
        domain, count, spacing=lambda x: 1e-3 + jnp.linalg.norm(x), seed=seed
    )
    return [sbp.eigenmodes(sbp.Diffusion(sbp.operators(nodes, domain, degree=3), 1.0), 1).values[0]]


def main() -> None:
    """How the peak stress of Kirsch's plate, in plane strain, suffers as ν nears 0.5."""
    sbp.configure()
    for degree in 1, 2, 3:
        errors = (kirsch(0, 1000, degree, nu)[0] / 3 - 1 for nu in (0.3, 0.49, 0.499, 0.4999))
        print(f"p = {degree}:", ", ".join(f"{error:+.1e}" for error in errors), flush=True)


if __name__ == "__main__":
    main()
