"""Sums over a short last axis, written out: NumPy is slow at them, and XLA cannot fuse them."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np


def summed(x: Any) -> Any:
    """`x.sum(axis=-1)`."""
    return reduce(add, (x[..., k] for k in range(x.shape[-1])))


def dot(a: Any, b: Any) -> Any:
    return summed(a * b)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
