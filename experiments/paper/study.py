"""What the studies share: the recipes, measurements that outlive an interruption, and reports."""

import itertools
import json
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import jaxsbp as sbp
from experiments.cases import Case

RECIPES = ("default", "paper")
SPEEDS = {"default": None, "paper": 1.0}
# The paper's colours for the degrees, and a line for each recipe.
COLOURS = {1: "tab:red", 2: "tab:blue", 3: "tab:green", 4: "tab:gray"}
LINES = {"default": "o-", "paper": "x--", "classical": "s:"}

Row = dict[str, Any]
Report = tuple[str, Figure]


def operators(case: Case, recipe: str, degree: int, **options: Any) -> sbp.Operators:
    if recipe == "paper":
        options = {"stencil": "paper", "norm": "lp", "min_weight": case.tau} | options
    return sbp.operators(case.nodes, case.domain, degree=degree, **options)


class Study(NamedTuple):
    """Where results are kept, and what may still be measured: these `recipes`, until then."""

    folder: Path
    quick: bool
    recipes: Sequence[str]
    deadline: float

    @property
    def degrees(self) -> tuple[int, ...]:
        return (2,) if self.quick else (1, 2, 3, 4)

    def measured(self, measure: Callable[..., Row], jobs: Iterable[Row]) -> list[Row]:
        """Each job with the result of `measure(**job)`, which is appended to a file at once."""
        path, known, rows = self.folder / f"{measure.__name__}.jsonl", {}, []
        for line in path.read_text().splitlines() if path.exists() else ():
            # An interruption can leave half a line.
            with suppress(ValueError):
                job, result = json.loads(line)
                known[str(sorted(job.items()))] = result
        for job in jobs:
            key, wanted = str(sorted(job.items())), job.get("recipe", "default") in self.recipes
            if key not in known and wanted and time.time() < self.deadline:
                known[key] = measure(**job)
                with path.open("a") as file:
                    file.write("\n" + json.dumps([job, known[key]]))
            rows += [job | known[key]] if key in known else []
        return rows


def every(**choices: Iterable) -> list[Row]:
    """All combinations, with the last keyword varying fastest."""
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def where(rows: list[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in values.items())]


def medians(rows: list[Row], *keys: str) -> np.ndarray:
    """For each key, its median over the samples at each resolution n."""
    groups = (where(rows, n=n) for n in sorted({row["n"] for row in rows}))
    found = [[np.median([row[key] for row in group]) for key in keys] for group in groups]
    return np.reshape(found, (-1, len(keys))).T


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def plain_ticks(figure: Figure) -> None:
    """Matplotlib's labels overlap on a logarithmic axis that spans about one decade."""
    for ax in figure.axes:
        low, high = ax.get_xlim()
        if ax.get_xscale() == "log" and high < 50 * low:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)
