"""Study 1: the weights on both annuli, before and after the norm step."""

import numpy as np

from experiments.cases import annulus
from experiments.paper.study import (
    COLOURS,
    RECIPES,
    Report,
    Row,
    Study,
    every,
    operators,
    panels,
    table,
)

BETAS = (0.1, 4)


def weights(n: int, beta: float, p: int, recipe: str) -> Row:
    """In units of each node's nominal volume, which is ten times the paper's bound."""
    case = annulus(n, beta=beta)
    before = operators(case, recipe, p, norm="unconstrained", min_weight=None).mass
    masses = {"before": before, "after": operators(case, recipe, p).mass}
    return {name: (np.asarray(m) / (10 * case.tau)).round(4).tolist() for name, m in masses.items()}


def run(study: Study) -> Report:
    jobs = every(n=[6 if study.quick else 16], beta=BETAS, p=study.degrees, recipe=RECIPES)
    (figure, axes), lines = panels(len(study.degrees), 4, 2.1), []
    edges = np.sinh(np.linspace(-9, 9, 91))
    for row in study.measured(weights, jobs):
        beta, p, recipe, (before, after) = *map(row.get, ("beta", "p", "recipe")), _pair(row)
        ax = axes[study.degrees.index(p), 2 * BETAS.index(beta) + RECIPES.index(recipe)]
        ax.hist(before.clip(edges[0], edges[-1]), edges, histtype="step", color="k", label="before")
        ax.hist(after, edges, color=COLOURS[p], alpha=0.7, label="after")
        ax.set(title=f"β = {beta}, p = {p}, {recipe}", xscale="asinh", yscale="log")
        ax.set_xticks([-1000, -10, 0, 10, 1000], ["-1000", "-10", "0", "10", "1000"])
        ranges = (f"{m.min():.3g} to {m.max():.3g}" for m in (before, after))
        lines.append([beta, p, recipe, f"{(before < 0).mean():.1%}", *ranges])
    axes[0, 0].legend()
    figure.supxlabel("weight over nominal volume")
    return table(["β", "p", "Recipe", "Negative before", "Before", "After"], lines), figure


def _pair(row: Row) -> np.ndarray:
    return np.array([row["before"], row["after"]])
