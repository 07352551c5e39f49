"""Direct solves on the host, under any transformation, and the reuse of their factors."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsbp.core.control import on_host, shaped
from jaxsbp.core.notes import notes_on
from jaxsbp.core.shards import gathered
from jaxsbp.linalg.factorisation import MAX_FRONTAL_RESIDUAL, Assembled, Factorisation, factorise
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.products import Matrix

# Matrices from time steps that are meant to be equal differ by less than this.
ROUND_OFF = 1e-13
# So many solves cost about one factorisation. A matrix gets no more with the factors of another.
MAX_BORROWED_SOLVES = 20
# With them, each refinement must lower the residual by this factor, until it is at round-off.
MIN_CONTRACTION = 10.0
BACKWARD_ERROR = 1e-15

Assembler = Callable[[Any], Assembled | None]


class FactorCache:
    """The last matrix and factors. They serve its transpose, and matrices close to it.

    Caches with the same `owner` start from its last order of elimination, for as long as it lives.
    Those that are `lasting` pass on their factors too, which take far more memory.
    """

    def __init__(self, owner: Any = None, lasting: bool = False) -> None:
        self._orders = {} if owner is None else notes_on(owner)
        self._shared = self._orders if lasting else {}
        self.factors: Factorisation | None = self._shared.get("factors")
        self._leaves: list[np.ndarray] | None = None
        self._assembled: Assembled | None = None
        # The solves that are left with another matrix's factors, or None once it has its own.
        self._borrowed: int | None = None
        self._lock = threading.Lock()

    def solve(
        self, assemble: Assembler, data: Any, b: np.ndarray, transpose: bool
    ) -> np.ndarray | None:
        """x, which is NaN if the matrix is singular, or None if `assemble` gives no matrix."""
        with self._lock, np.errstate(all="ignore"):
            if (assembled := self._load(assemble, data)) is None:
                return None
            matrix = assembled.matrix.T if transpose else assembled.matrix
            if self._borrowed and (x := self._with_borrowed(matrix, b, transpose)) is not None:
                return x
            if (factors := self._own_factors(assembled)) is None:
                return np.full(b.shape, np.nan)
            # One refinement makes up for the lack of pivoting.
            x = factors.solve(b, transpose)
            return x + factors.solve(b - matrix @ x, transpose)

    def refresh(self, assemble: Assembler, data: Any) -> None:
        """Make `factors` those of this very matrix."""
        if (assembled := self._load(assemble, jax.tree.map(gathered, data))) is not None:
            self._own_factors(assembled)

    def drop(self) -> None:
        """Forget the factors, so that the next solve makes its own."""
        self._keep(None)
        self._borrowed = 0

    def _load(self, assemble: Assembler, data: Any) -> Assembled | None:
        leaves = jax.tree.leaves(data)
        if self._leaves is None or not all(map(_nearly_equal, leaves, self._leaves)):
            self._assembled, self._leaves = assemble(data), leaves
            self._borrowed = MAX_BORROWED_SOLVES
        return self._assembled

    def _own_factors(self, assembled: Assembled) -> Factorisation | None:
        if self._borrowed is not None:
            # The old factors go first, so that memory never holds two sets.
            self._keep(None)
            self._keep(factorise(assembled, self._orders.get("dissection")))
            self._borrowed = None
        return self.factors

    def _keep(self, factors: Factorisation | None) -> None:
        self.factors = self._shared["factors"] = factors
        if factors is not None:
            self._orders["dissection"] = factors.dissection

    def _with_borrowed(self, matrix: Any, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        """Iterative refinement. A random right-hand side goes along, to show A regular."""
        if (factors := self.factors) is None or len(factors.sizes) != len(b):
            return None
        rows, columns = (1.0, factors.sizes) if transpose else (factors.sizes, 1.0)
        residual = b = np.column_stack([b, rows * random_field((len(b), 1))])
        x, error = np.zeros_like(b), np.inf
        while self._borrowed:
            self._borrowed -= 1
            x += factors.solve(residual, transpose)
            residual, last = b - matrix @ x, error
            left, size = _norms(residual / rows), _norms(columns * x) + _norms(b / rows)
            error = np.max(left / np.where(size == 0, 1, size))
            if error <= BACKWARD_ERROR and left[-1] <= MAX_FRONTAL_RESIDUAL * np.sqrt(len(b)):
                return x[:, :-1]
            if not MIN_CONTRACTION * error < last:
                break
        return None


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=0)


def _nearly_equal(a: Any, b: Any) -> bool:
    same_shape = np.shape(a) == np.shape(b)
    return same_shape and (np.array_equal(a, b) or np.allclose(a, b, ROUND_OFF, atol=0))


def assemble_scalar(data: tuple[Matrix, Any]) -> Assembled:
    """The `Assembler` for a matrix with one unknown at each node, and the norm's weights."""
    matrix, mass = data
    return Assembled(matrix._unsorted(), np.asarray(matrix.pattern.order)[: matrix.size], mass)


def direct_solve(
    assemble: Assembler, data: Any, b: Any, transpose: bool, cache: FactorCache | None = None
) -> tuple[Any, Any]:
    """x with Ax = b or Aᵀx = b for A = assemble(data), and whether `assemble` gave a matrix.

    `b` is (rows, columns), and x is NaN if A is singular. Under `vmap`, right-hand sides that
    share their matrix share its factors.
    """
    results = shaped(*b.shape), shaped(dtype=bool)
    solve = partial(_solve_batch, assemble, transpose, cache)
    return on_host(solve, results, data, b, vmap_method="expand_dims")


def _solve_batch(
    assemble: Assembler, transpose: bool, cache: FactorCache | None, data: Any, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The callback. Each `vmap` adds a leading axis, of length 1 where an argument has no batch."""
    depth = b.ndim - 2
    matrices = np.broadcast_shapes(*(leaf.shape[:depth] for leaf in jax.tree.leaves(data)))
    batch = np.broadcast_shapes(matrices, b.shape[:depth])
    b = np.broadcast_to(b, batch + b.shape[depth:])
    x, assembled = np.full(b.shape, np.nan), np.zeros(batch, bool)
    for index in np.ndindex(matrices):
        member = jax.tree.map(partial(_member, matrices, index), data)
        sharing = tuple(slice(None) if n == 1 else i for i, n in zip(index, matrices, strict=True))
        columns = np.moveaxis(b[sharing], -2, 0)
        flat = columns.reshape(len(columns), -1)
        if (
            solved := (cache or FactorCache()).solve(assemble, member, flat, transpose)
        ) is not None:
            x[sharing], assembled[sharing] = np.moveaxis(solved.reshape(columns.shape), 0, -2), True
    return x, assembled


def _member(batch: tuple[int, ...], index: tuple[int, ...], leaf: np.ndarray) -> np.ndarray:
    return np.broadcast_to(leaf, batch + leaf.shape[len(batch) :])[index]
