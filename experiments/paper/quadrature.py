"""Study 3: the error of the norm as a quadrature rule, against closed forms."""

import numpy as np

from experiments import cases
from experiments.paper.samples import SAMPLES, convergence, quadrature_error
from experiments.paper.study import Report, Row, Study, every, operators, table, where

# The boundary is placed to about this accuracy, and sums of thousands of weights are no better.
ROUND_OFF = 1e-13
# On the box-circle the error is noise about zero, so the paper's ten clouds fix the order poorly.
# These are the clouds, by n, of a closer look at the highest degree that goes on to round-off.
CLOSER = {40: 40, 80: 40, 160: 40, 320: 10}
RESAMPLES = 4000


def closer_look(n: int, p: int, seed: int) -> Row:
    ops = operators(cases.box_circle(n, seed), "default", p)
    return {"h": cases.spacing(ops), "error": quadrature_error("box-circle", ops)}


def order_with_interval(levels: list[list[Row]]) -> str:
    """The order of the median errors, and its 95% interval from resampling each level's clouds."""
    rng, h = np.random.default_rng(0), [np.median([row["h"] for row in rows]) for rows in levels]
    errors = [[row["error"] for row in rows] for rows in levels]
    drawn = [np.median(rng.choice(own, (RESAMPLES, len(own))), axis=1) for own in errors]
    low, high = np.percentile(np.polyfit(np.log(h), np.log(drawn), 1)[0], [2.5, 97.5])
    return f"{cases.fitted_order(h, list(map(np.median, errors))):.2f} ({low:.1f} to {high:.1f})"


def run(study: Study) -> Report:
    orders, figure = convergence(study, "quadrature", levels=5, floor=ROUND_OFF)
    counts, p = dict.fromkeys((10, 12, 14), 2) if study.quick else CLOSER, study.degrees[-1]
    jobs = (job for n, count in counts.items() for job in every(n=[n], p=[p], seed=range(count)))
    rows, sizes, lines = study.measured(closer_look, jobs), list(counts), []
    for used, most in ((sizes[:3], SAMPLES), (sizes[:3], None), (sizes[-3:], None), (sizes, None)):
        if all(levels := [where(rows, n=n)[:most] for n in used]):
            finest = f"{np.median([row['error'] for row in levels[-1]]):.1e}"
            listed = (" ".join(map(str, each)) for each in (used, map(len, levels)))
            lines.append([*listed, order_with_interval(levels), finest])
    header = f"Box-circle, p = {p}: n", "Clouds", "Order (95% interval)", "Finest error"
    return f"{orders}\n\n{table(header, lines)}", figure
