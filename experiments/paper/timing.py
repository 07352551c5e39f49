"""Study 7: the time of each component on the airfoil, and how it grows."""

from experiments.cases import fitted_order
from experiments.paper.samples import timed
from experiments.paper.study import (
    RECIPES,
    Report,
    Study,
    medians,
    panels,
    plain_ticks,
    table,
    where,
)
from experiments.stages import STAGES

PARTS = (*STAGES, "A", "system")


def run(study: Study) -> Report:
    rows = timed(study, "airfoil", 5)
    (figure, axes), lines = panels(2, len(study.degrees), 3.0), []
    for recipe, line in zip(RECIPES, axes, strict=True):
        for p, ax in zip(study.degrees, line, strict=True):
            n, nodes, *times = medians(where(rows, recipe=recipe, p=p), "n", "nodes", *PARTS)
            if len(n) < 2:
                continue
            for part, seconds in zip(PARTS, times, strict=True):
                ax.loglog(nodes, seconds, "o-", label=part, markersize=3)
            ax.set(
                title=f"{recipe}, p = {p}", xlabel="nodes", ylabel="CPU seconds", ylim=(1e-3, 1e3)
            )
            cells = (f"{t[-1]:.2g} ({fitted_order(n[-2:], t[-2:]):.1f})" for t in times)
            lines.append([recipe, p, f"{nodes[-1]:,.0f}", *cells])
    plain_ticks(figure)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return table(["Recipe", "p", "Nodes", *PARTS], lines), figure
