"""The picture of shapes in the geometry page."""

import matplotlib.pyplot as plt

import jaxsbp as sbp
from tests.shapes import CASES, square

SHOWN = (
    "two discs",
    "re-entrant polygon",
    "sharp airfoil",
    "plate",
    "saddle",
    "hole touching the box",
)


def main() -> None:
    figure, grid = plt.subplots(2, 3, figsize=(9, 6.3), layout="constrained")
    for name, axes in zip(SHOWN, grid.ravel(), strict=True):
        domain = square(CASES[name]()[0])
        sbp.plot.nodes(
            sbp.operators(sbp.jittered_grid(domain, 14, seed=0), domain, degree=1), ax=axes
        )
        axes.set(title=name, xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig("docs/figures/shapes.png", dpi=80)


if __name__ == "__main__":
    main()
