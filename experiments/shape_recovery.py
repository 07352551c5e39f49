"""Find a hole from boundary data, and shorten a spline of 24 points at a fixed area."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxsbp as sbp

TRUTH = {"center": np.array([0.62, 0.58]), "radius": np.array(0.15)}
GUESS = {"center": np.array([0.42, 0.42]), "radius": np.array(0.1)}
BOUNDS = {"center": 0.3, "radius": 0.05}, {"center": 0.7, "radius": 0.2}
AREA = 0.125
# The weight of the jumps between cells, which is about one over the node spacing.
PENALTY = 20.0


def holed(params: dict[str, Any]) -> sbp.Domain:
    return sbp.Domain([0, 0], [1, 1], ~sbp.Ball(**params, name="body"))


def potential(x: Array) -> Array:
    """Of the flow past the true hole. It is harmonic, with no flux through the hole."""
    gap = x - TRUTH["center"]
    return x[0] + TRUTH["radius"] ** 2 * gap[0] / (gap @ gap)


def harmonic(ops: sbp.Operators, outer: Array, data: Array) -> Array:
    """Δu = 0 in weak form, with ∂u/∂n + u = `data` where `outer`, and no flux elsewhere."""

    def dense(sparse: sbp.SparseMatrix) -> Array:
        i, j, values = sparse.entries()
        return jnp.zeros((len(ops.mass),) * 2).at[i, j].add(values)

    wall = ops.boundary
    matrix = dense(wall.matrix(1.0 * outer) + ops.faces.matrix(PENALTY))
    for skew, normal in zip(ops.skew, wall.normals.T, strict=True):
        q = dense(skew + wall.matrix(normal / 2))
        matrix += q.T / ops.mass @ q
    return jnp.linalg.solve(matrix, wall.lift(outer * data))


def misfit(ops: sbp.Operators) -> Array:
    """Drive the flow past a trial hole with data on the box, and compare the potentials there."""
    wall = ops.boundary
    outer = ~wall.on("body")
    # The data exist on the box only: a trial hole may pass over the true one's centre.
    value, slope = jax.vmap(jax.value_and_grad(potential))(wall.points * outer[:, None])
    u = harmonic(ops, outer, value + (slope * wall.normals).sum(axis=1))
    return (wall.weights * outer) @ (wall.interpolate(u) - value) ** 2


def recover(count: int, degree: int, steps: int, seed: int) -> sbp.Optimum:
    nodes = sbp.generate_nodes(holed(GUESS), count, seed=seed)
    return sbp.optimize_shape(
        misfit, holed, GUESS, nodes, degree=degree, steps=steps, bounds=BOUNDS
    )


def spline_hole(radii: Array) -> sbp.Domain:
    """The spline through points at even angles, scaled so that it encloses exactly AREA."""
    angle = 2 * np.pi * np.arange(len(radii)) / len(radii)
    points = radii[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    x, y = jnp.moveaxis(sbp.Spline(points).spans(np.zeros(2)), 2, 0)
    # ∮ x dy, where x and y are cubics on each span.
    power = np.arange(4)
    area = jnp.einsum("si,ij,sj->", x, power / np.maximum(power[:, None] + power, 1), y)
    scaled = 0.5 + points * jnp.sqrt(AREA / area)
    return sbp.Domain([0, 0], [1, 1], ~sbp.Spline(scaled, name="body"))


def perimeter(ops: sbp.Operators) -> Array:
    return ops.boundary.weights @ ops.boundary.on("body")


def flower(count: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(count) / count
    return 0.2 * (1 + 0.35 * np.cos(3 * angle) + 0.15 * np.sin(5 * angle))


def shorten(points: int, count: int, steps: int) -> sbp.Optimum:
    radii, make = flower(points), jax.jit(spline_hole)
    nodes = sbp.generate_nodes(make(radii), count, seed=0)
    return sbp.optimize_shape(perimeter, make, radii, nodes, degree=2, steps=steps)


def excess(perimeters: Any) -> Any:
    """Relative to the circle, which is the shortest curve round AREA."""
    return perimeters / (2 * np.sqrt(np.pi * AREA)) - 1


def draw(axes: Any, first: sbp.Domain, last: sbp.Domain, nodes: np.ndarray, title: str) -> None:
    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 0.99, 500)] * 2), axis=-1)
    for domain, colour in ((first, "tab:orange"), (last, "tab:blue")):
        axes.contour(*grid.T.swapaxes(1, 2), 1.0 * domain.contains(grid), [0.5], colors=colour)
    axes.plot(*nodes.T, "k.", markersize=3)
    axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])


def main() -> None:
    found = recover(400, 3, 60, seed=0)
    spacing = np.sqrt((1 - np.pi * GUESS["radius"] ** 2) / len(found.nodes))
    start, end = (np.linalg.norm(p["center"] - TRUTH["center"]) for p in (GUESS, found.params))
    print(f"The centre starts {start / spacing:.1f} spacings away, and ends {end:.1e} away.")
    print(f"The radius ends {abs(found.params['radius'] - TRUTH['radius']):.1e} away.", flush=True)
    shortest = shorten(24, 400, 40)
    start, end = excess(shortest.history[0]), excess(shortest.history.min())
    ops = sbp.operators(shortest.nodes, spline_hole(shortest.params), degree=2)
    print(f"The spline's perimeter exceeds the circle's by {start:.1e}, and then by {end:.1e}.")
    print(f"Its area is off by {abs(1 - np.sum(ops.mass) - AREA):.0e}.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(6.4, 3.4), layout="constrained")
    draw(left, holed(GUESS), holed(found.params), found.nodes, "Hole from boundary data")
    draw(right, spline_hole(flower(24)), ops.domain, shortest.nodes, "Shortest spline")
    figure.savefig("docs/figures/shape_recovery.png", dpi=90)


if __name__ == "__main__":
    main()
