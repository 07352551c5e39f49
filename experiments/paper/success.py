"""Study 2: how often a positive norm is found on random conics."""

import numpy as np
from scipy.stats import binomtest, fisher_exact

import jaxsbp as sbp
from experiments.cases import conic
from experiments.paper.existence import best_least_weight, conic_rule
from experiments.paper.overhang import enlarged_rule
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
    where,
)

CONICS = {8: 1000, 16: 1000, 32: 100, 64: 100}
REPAIRS = 100
# Whether a rule exists is asked at these n, of this many blocks of this many conics.
SEARCHED, BLOCKS, BLOCK = (8, 16), 10, 500
BOTH = False, True
# τ n², from the largest down, and the paper's rates in percent by τ, n and p.
BOUNDS = {"large": 1.0, "small": 1e-2, "tiny": 1e-4}
PUBLISHED = {
    "large": [[92.1, 89.1, 55.9, 2.0], [99.9, 99.9, 89.9, 71.9], [100, 100, 99.5, 96.2]],
    "small": [[100, 100, 79.7, 9.6], [100, 100, 92.9, 75.5], [100, 100, 99.6, 97.2]],
    "tiny": [[100, 100, 80.0, 9.7], [100, 100, 92.9, 75.8], [100, 100, 99.6, 97.2]],
}
FINEST = [100, 100, 100, 99.9]
# The authors' published script asks for this many nodes at every degree.
FEWEST = 37


def outcome(n: int, p: int, seed: int, recipe: str) -> Row:
    """Weights for one bound serve smaller ones, and infeasibility carries over to larger ones."""
    case = conic(seed, FEWEST, n)

    def attempt(bound: str) -> str:
        try:
            operators(case, recipe, p, min_weight=BOUNDS[bound] / n**2)
        except (sbp.InfeasibleNormError, sbp.InputError) as error:
            return "infeasible" if "norm exists" in str(error) else "failed"
        return "found"

    if (large := attempt("large")) == "found":
        return dict.fromkeys(BOUNDS, large)
    tiny = attempt("tiny")
    return {
        "large": large,
        "small": tiny if tiny == "infeasible" else attempt("small"),
        "tiny": tiny,
    }


def repaired(n: int, p: int, seed: int, recipe: str) -> Row:
    case = conic(seed, FEWEST, n)._replace(tau=BOUNDS["small"] / n**2)
    try:
        nodes = sbp.repair_nodes(case.nodes, case.domain, degree=p, min_weight=case.tau)
        operators(case._replace(nodes=nodes), recipe, p, min_weight=case.tau)
    except sbp.InfeasibleNormError:
        return {"small": "failed"}
    return {"small": "found"}


def existence(n: int, first: int, count: int, enlarged: bool) -> Row:
    """For each bound and degree, on how many of these conics a rule exists."""
    best = []
    for seed in range(first, first + count):
        nodes = conic(seed, FEWEST, n).nodes
        rule = enlarged_rule(seed, nodes, n) if enlarged else conic_rule(seed)
        best.append([best_least_weight(nodes, rule, p) * n**2 for p in (1, 2, 3, 4)])
    return {bound: (np.array(best) >= tau).sum(axis=0).tolist() for bound, tau in BOUNDS.items()}


def possible(rows: list[Row], bound: str, p: int, published: float) -> str:
    """The rate at which a rule exists, and the p-value of the published rate as a sample of it."""
    if not (total := sum(row["count"] for row in rows)):
        return ""
    found, theirs = sum(row[bound][p - 1] for row in rows), round(10 * published)
    test = fisher_exact([[found, total - found], [theirs, 1000 - theirs]])
    return f"{100 * found / total:.1f} ({test.pvalue:.2g})"


def rate(rows: list[Row], bound: str) -> tuple[float, float, float]:
    """In percent, with Wilson's 95% interval."""
    test = binomtest(len(where(rows, **{bound: "found"})), len(rows))
    return tuple(100 * np.array([test.statistic, *test.proportion_ci(method="wilson")]))


def cell(rows: list[Row], bound: str) -> list[str]:
    if not rows:
        return ["", ""]
    counts = (len(where(rows, **{bound: kind})) for kind in ("infeasible", "failed"))
    return [
        "{:.1f} ({:.1f} to {:.1f})".format(*rate(rows, bound)),
        "{} + {} of {}".format(*counts, len(rows)),
    ]


def run(study: Study) -> Report:
    counts, repairs = ({8: 2}, 1) if study.quick else (CONICS, REPAIRS)
    jobs = [
        job
        for n, count in counts.items()
        for job in every(n=[n], seed=range(count), p=study.degrees, recipe=RECIPES)
    ]
    jobs.sort(key=lambda job: job["seed"] / counts[job["n"]])
    rows, (figure, (axes,)), lines = study.measured(outcome, jobs), panels(1, 3), []
    blocks, size = (1, 5) if study.quick else (BLOCKS, BLOCK)
    jobs = every(n=SEARCHED, first=range(0, blocks * size, size), count=[size], enlarged=BOTH)
    exist = study.measured(existence, jobs)
    for ax, bound in zip(axes, BOUNDS, strict=True):
        published = dict(zip(CONICS, [*PUBLISHED[bound], FINEST], strict=True))
        for job in every(n=counts, p=study.degrees):
            (n, p), own = job.values(), [where(rows, **job, recipe=r) for r in RECIPES[::-1]]
            theirs = published[n][p - 1]
            cells = [possible(where(exist, n=n, enlarged=e), bound, p, theirs) for e in BOTH]
            cells += [*cell(own[0], bound), *cell(own[1], bound)]
            if theirs < 100 or any(row[bound] != "found" for row in sum(own, [])):
                lines.append([bound, n, p, theirs, *cells])
            if own[0]:
                middle, low, high = rate(own[0], bound)
                spread = np.abs([[middle - low], [high - middle]])
                ax.errorbar(n * 1.05**p, middle, spread, fmt="o", color=COLOURS[p], markersize=3)
        for p in study.degrees:
            rates = [published[n][p - 1] for n in CONICS]
            ax.plot(np.multiply(list(CONICS), 1.05**p), rates, color=COLOURS[p], label=f"p = {p}")
        ax.set(title=f"{bound} τ", xscale="log", xlabel="n", ylabel="percent")
        ax.set_xticks(np.multiply(list(CONICS), 1.05**2.5), map(str, CONICS), minor=False)
        ax.minorticks_off()
    axes[-1].legend(title="lines: the paper")
    jobs = every(n=[8], seed=range(repairs), p=study.degrees[-2:], recipe=RECIPES)
    mended = study.measured(repaired, jobs)
    for p in study.degrees[-2:]:
        own = [cell(where(mended, p=p, recipe=recipe), "small") for recipe in RECIPES[::-1]]
        lines.append(["small, repaired", 8, p, "", "", "", *own[0], *own[1]])
    header = ["τ", "n", "p", "Published", "A rule exists", "With overhangs"]
    header += ["Paper's recipe", "Failures", "Default", "Failures"]
    return table(header, lines), figure
