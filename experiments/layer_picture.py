"""Draw wall layers round an airfoil and in a corner."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsbp as sbp

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "layers.png"


def main() -> None:
    def spacing(x: jax.Array) -> jax.Array:
        return 1 + 4 * jnp.hypot(x[0] - jnp.clip(x[0], 0, 1), x[1])

    flow = sbp.Domain([-1, -1], [2, 1], ~sbp.naca("2412", name="wing"))
    wing = sbp.generate_nodes(flow, 3000, spacing=spacing, layers={"wing": (1e-3, 1.25)}, seed=0)
    layers = {"x-": (2e-3, 1.3), "y-": (2e-3, 1.3)}
    corner = sbp.generate_nodes(sbp.Domain([0, 0], [1, 1]), 1500, layers=layers, seed=0)
    views = (
        ("Round an airfoil", wing, (-0.2, 1.2, -0.35, 0.35)),
        ("Its trailing edge", wing, (0.94, 1.06, -0.06, 0.06)),
        ("Two layers in a corner", corner, (-0.01, 0.3, -0.01, 0.3)),
    )
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), width_ratios=(2, 1, 1), layout="tight")
    for panel, (title, nodes, limits) in zip(axes, views, strict=True):
        panel.scatter(*nodes.T, s=3, linewidths=0)
        panel.set(title=title, aspect="equal", xlim=limits[:2], ylim=limits[2:])
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    main()
