"""The time of each stage of `operators`, taken by wrapping the functions that it calls."""

import pkgutil
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import jax

STAGES = {
    "mesh": [
        f"construction.plan.{f}" for f in ("Cloud", "grow_tree", "plan_cut_cells", "make_locator")
    ],
    "stencils": [f"stencils.plan.{f}" for f in ("GeodesicNeighbours", "Selection", "fit_cells")],
    "sparsity": [
        f"stencils.plan.{f}" for f in ("Contacts.of", "two_groups", "make_layout", "rule_tiling")
    ],
    "norm": [f"norm.plan.{f}" for f in ("feasibility_margin", "least_change", "solve_norm")],
    "S and E": ["construction.plan.assemble_operators"],
}


@contextmanager
def stage_times(clock: Callable[[], float] = time.perf_counter) -> Iterator[dict[str, float]]:
    """Seconds by stage. Each stage is waited for, so host and device no longer overlap."""
    times: dict[str, float] = defaultdict(float)

    def timed(stage: str, function: Callable) -> Callable:
        def call(*arguments: Any, **options: Any) -> Any:
            start = clock()
            result = jax.block_until_ready(function(*arguments, **options))
            times[stage] += clock() - start
            return result

        return call

    with ExitStack() as stack:
        for stage, names in STAGES.items():
            for name in (f"jaxsbp.{name}" for name in names):
                stack.enter_context(patch(name, timed(stage, pkgutil.resolve_name(name))))
        yield times
