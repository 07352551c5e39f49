"""Refuse a request that cannot fit in memory, before any work is done."""

import math
import os
from contextlib import suppress
from pathlib import Path

import jax

from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError

GIB = 2**30
# What Python, JAX and the compiler take.
BASE = 0.5 * GIB
# By dimension, the stored entries in a row of a matrix for each node of a mean stencil.
ROW_ENTRIES = {1: 8, 2: 8, 3: 24}
# Cells for each node, and the padded width of a stencil over its usual one.
CELLS = 1.2
PADDING = 1.5
# What every process holds for each node: its coordinates, its spacing, the tree and its links.
WHOLE_BYTES = 800


def estimate(count: int, dim: int, degree: int, share: float = 1.0) -> float:
    """The peak bytes of `operators` in a process with a `share` of the parts, from its arrays."""
    rule, fit = (sizes[dim - 1][degree - 1] for sizes in (TUNING.stencil_sizes, TUNING.fit_sizes))
    low, high, top = (basis_size(k, dim) for k in (degree, 2 * degree - 1, 2 * degree))
    matrices = (dim + 1) * ROW_ENTRIES[dim] * math.sqrt(rule * fit)
    fits = CELLS * PADDING * (rule * (dim + 4) + fit * low + high**2 / 2)
    links = CELLS * dim**2 * (top + 20)
    return BASE + count * (8 * share * (matrices + fits + links) + (1 - share) * WHOLE_BYTES)


def available() -> float:
    """The memory of the default device, which for a CPU is that of the machine or its container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    total = math.inf
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_memory(count: int, dim: int, degree: int, limit: float | None, share: float) -> None:
    needed, limit = estimate(count, dim, degree, share), available() if limit is None else limit
    if needed > limit:
        raise InputError(
            f"{count:,} nodes at degree {degree} in {dim}D need about {needed / GIB:.3g} GiB, and "
            f"the limit is {limit / GIB:.3g} GiB. Use fewer nodes, a lower degree or more "
            'processes, or pass max_memory=float("inf") to try anyway.'
        )
