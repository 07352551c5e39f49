"""The pictures of docs/plots.md."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from PIL import Image

import jaxsbp as sbp
from experiments import cases
from jaxsbp import plot

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
# The circle through 1 whose image under z = ζ + 1/ζ is the wing, and the angle of attack.
CENTRE, ATTACK = -0.12 + 0.1j, np.exp(0.14j)
RADIUS = abs(1 - CENTRE)


def save(figure: Figure, name: str) -> None:
    """With a palette, which keeps the file small."""
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=100, bbox_inches="tight")
    Image.open(FIGURES / name).convert("RGB").quantize(256).save(FIGURES / name, optimize=True)


def stream(x: Array) -> Array:
    """The stream function of the flow past Joukowski's section that leaves its tail smoothly."""
    z = (x[0] + 1j * x[1]) * ATTACK
    roots = (z + jnp.array([1, -1]) * jnp.sqrt(z * z - 4)) / 2 - CENTRE
    r, swirl = roots[jnp.abs(roots).argmax()], -2 * np.imag((1 - CENTRE) / ATTACK)
    return (r / ATTACK + ATTACK * RADIUS**2 / r).imag + swirl * jnp.log(jnp.abs(r) / RADIUS)


def flow(x: Array) -> Array:
    return jax.grad(stream)(x)[::-1] * jnp.array([1, -1])


def airfoil() -> None:
    zeta = CENTRE + (1 - CENTRE) * np.exp(2j * np.pi * np.arange(80) / 80)
    z = (zeta + 1 / zeta) / ATTACK
    wing = sbp.Spline(np.column_stack([z.real, z.imag]), corners=[0])
    domain = sbp.Domain([-3.6, -2], [3.6, 2], ~wing)

    def spacing(x: Array) -> Array:
        return 0.7 + jnp.linalg.norm(wing.points - x, axis=1).min()

    ops = sbp.operators(sbp.generate_nodes(domain, 4000, spacing=spacing, seed=0), domain, degree=3)
    dye = sbp.Advection(ops, flow, inflow=lambda x, t: jnp.sin(5 * stream(x)))
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.nodes(ops, window=[[-2.6, -0.4], [-0.08, 1.0]], ax=left).set_title(
        "Nodes and cut cells at the nose"
    )
    plot.field(ops, sbp.solve_steady(dye), cmap="RdBu_r", vmin=-1.1, vmax=1.1, label=None, ax=right)
    right.set_title("Dye in a potential flow, at degree 3")
    save(figure, "airfoil.png")


def gallery() -> None:
    figure = Figure(figsize=(9.5, 7.5), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    nodes, domain, _ = cases.box_circle(22)
    ops = sbp.operators(nodes, domain, degree=2)
    plot.weights(ops, ax=axes[0])

    def objective(ops: sbp.Operators) -> Array:
        u = sbp.solve_steady(sbp.Advection(ops, [1.0, 0.3], source=1.0))
        return ops.integrate(u**2)

    plot.sensitivity(ops, sbp.sensitivity(objective, nodes, domain, degree=2), ax=axes[1])
    errors = {}
    for degree in (1, 2):
        every = [sbp.operators(*cases.box_circle(n)[:2], degree=degree) for n in (10, 15, 22)]
        errors[f"p = {degree}"] = [cases.steady_error(cases.exponential_problem(o)) for o in every]
    plot.convergence([cases.spacing(o) for o in every], errors, ax=axes[2])
    solid = sbp.operators(*cases.box_circle(10, dim=3)[:2], degree=2)
    plot.field(solid, np.sin(np.asarray(solid.nodes) @ [3, 1, 2]), plane=("y", 0.4), ax=axes[3])
    save(figure, "gallery.png")


if __name__ == "__main__":
    airfoil()
    gallery()
