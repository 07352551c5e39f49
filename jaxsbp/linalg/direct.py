"""Sparse LU on the host: multifrontal, or by SuperLU where a matrix needs more pivoting."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsbp.core.control import on_host, shaped
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.frontal import Factors
from jaxsbp.linalg.products import Matrix
from jaxsbp.linalg.sparse import BLOCK

# Factors are accepted by their residual for a random right-hand side. The multifrontal ones pivot
# little, so their test is strict. SuperLU's fail only if the matrix is singular, which leaves a
# residual of 1 / sqrt(N) or more.
MAX_FRONTAL_RESIDUAL = 1e-8
MAX_PIVOTED_RESIDUAL = 1e-5
# Matrices from time steps that are meant to be equal differ by less than this.
ROUND_OFF = 1e-13


class Assembled(NamedTuple):
    """A matrix on one or more unknowns at each node, and the nodes in the inner order."""

    matrix: scipy.sparse.csr_array
    order: np.ndarray


Assembler = Callable[[Any], Assembled | None]


class FactorCache:
    """The last factors, which serve again while the matrix is the same to round-off."""

    def __init__(self) -> None:
        self.last: tuple[list[np.ndarray], bool, Callable | None] | None = None

    def last_solver(self) -> Callable | None:
        """b ↦ A⁻¹b for the last matrix, if there is one."""
        return None if self.last is None or self.last[1] else self.last[2]

    def solver(
        self, assemble: Assembler, data: Any, transpose: bool
    ) -> tuple[Callable | None, bool]:
        """b ↦ x, if the matrix is regular, and whether there is a matrix."""
        leaves, last = jax.tree.leaves(data), self.last
        if last and last[1] == transpose and all(map(_nearly_equal, leaves, last[0])):
            return last[2], True
        if (matrix := assemble(data)) is None:
            return None, False
        self.last = last = [np.array(a) for a in leaves], transpose, factorise(matrix, transpose)
        return last[2], True


def _nearly_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b) or (a.shape == b.shape and np.allclose(a, b, ROUND_OFF, atol=0))


def assemble_scalar(matrix: Matrix) -> Assembled:
    """The `Assembler` for a matrix with one unknown at each node."""
    return Assembled(matrix.to_scipy(), np.asarray(matrix.pattern.order)[: matrix.size])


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
        solve, assembled[sharing] = (cache or FactorCache()).solver(assemble, member, transpose)
        if solve is not None:
            columns = np.moveaxis(b[sharing], -2, 0)
            solved = solve(columns.reshape(len(columns), -1))
            x[sharing] = np.moveaxis(solved.reshape(columns.shape), 0, -2)
    return x, assembled


def _member(batch: tuple[int, ...], index: tuple[int, ...], leaf: np.ndarray) -> np.ndarray:
    return np.broadcast_to(leaf, batch + leaf.shape[len(batch) :])[index]


def factorise(assembled: Assembled, transpose: bool) -> Callable | None:
    """b ↦ A⁻¹b or A⁻ᵀb, or None if A is singular."""
    matrix, order = assembled
    largest = abs(matrix).max(axis=1).toarray().reshape(-1, 1)
    if not (np.isfinite(largest).all() and largest.all()):
        return None
    scaled = scipy.sparse.diags_array(1 / largest[:, 0]) @ matrix
    probe = random_field(largest.shape)
    fields = len(largest) // len(order)
    unknowns = (fields * order[:, None] + np.arange(fields)).ravel()
    with np.errstate(all="ignore"):
        for factors, tolerance in _factorisations(scaled, unknowns, fields * BLOCK):
            error = np.linalg.norm(scaled @ factors.solve(probe) - probe)
            if error <= tolerance * np.linalg.norm(probe):
                return partial(_refined_solve, scaled, largest, factors, transpose)
    return None


def _factorisations(matrix: Any, order: np.ndarray, unit: int) -> Iterator[tuple[Any, float]]:
    yield Factors(matrix, order, unit), MAX_FRONTAL_RESIDUAL
    try:
        yield scipy.sparse.linalg.splu(matrix.tocsc()), MAX_PIVOTED_RESIDUAL
    except RuntimeError as error:
        if "singular" not in str(error):
            raise


def _refined_solve(
    scaled: Any, largest: Any, factors: Any, transpose: bool, b: np.ndarray, refine: bool = True
) -> np.ndarray:
    """Solve with A = diag(largest) scaled. One refinement makes up for the lack of pivoting."""
    matrix, mode, b = (scaled.T, "T", b) if transpose else (scaled, "N", b / largest)
    x = factors.solve(b, mode)
    if refine:
        x += factors.solve(b - matrix @ x, mode)
    return x / largest if transpose else x
