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
    "mesh": ("Cloud", "grow_tree", "settle_boundary", "make_locator"),
    "stencils": ("weights.Reach", "weights.Selection", "weights.fit"),
    "sparsity": ("weights.Contacts.of", "weights.two_groups", "weights.make_layout"),
    "norm": ("weights._room", "weights.least_change", "weights.balance", "weights._relieve"),
    "S and E": ("finish",),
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
            for name in (f"jaxsbp.construction.plan.{name}" for name in names):
                stack.enter_context(patch(name, timed(stage, pkgutil.resolve_name(name))))
        yield times
