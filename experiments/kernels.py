"""Keep a process that compiles for many sizes within the memory maps that Linux allows it."""

from pathlib import Path

import jax

# A build for one size takes about 2,000 maps, and a process dies at 65,530 by default.
MOST_MAPS = 50_000


def shed_kernels() -> None:
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
