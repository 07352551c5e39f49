"""Sparse matrices, their products and their packed form, against SciPy's."""

import jax
import numpy as np
import pytest

from jaxsbp.errors import InputError
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.products import MatrixProducts
from tests.finite_differences import banded, tridiagonal

N = 30
RNG = np.random.default_rng(0)
A, B = (tridiagonal(N, *(RNG.normal(size=n) for n in (N - 1, N, N - 1))) for _ in range(2))
ROWS, COLUMNS = RNG.normal(size=(2, N))


@pytest.mark.parametrize("kind", ["sparse", "products"])
def test_the_operations_are_those_of_the_dense_matrix(kind):
    matrix, dense = 2 * banded(A) - banded(B), (2 * A - B).toarray()
    if kind == "products":
        matrix, dense = MatrixProducts(matrix, ((banded(A), banded(B)),)), dense + A @ B
    matrix = matrix.T.scale(ROWS, COLUMNS).add_diagonal(3.0)
    dense = ROWS[:, None] * dense.T * COLUMNS + 3 * np.eye(N)
    np.testing.assert_allclose(matrix.to_scipy().toarray(), dense, atol=1e-13)
    np.testing.assert_allclose(matrix @ np.eye(N), dense, atol=1e-13)
    np.testing.assert_allclose(matrix.diagonal(), dense.diagonal(), atol=1e-13)


def test_the_entries_add_up_to_the_matrix():
    rows, columns, values = map(np.asarray, banded(A).entries())
    dense = np.zeros((N, N))
    np.add.at(dense, (rows, columns), values)
    np.testing.assert_array_equal(dense, A.toarray())


@pytest.mark.parametrize("fields", [1, 3])
def test_a_packed_matrix_has_the_same_products(fields):
    matrix = banded(A)
    u = np.random.default_rng(1).normal(size=(len(matrix.pattern.order), fields))
    product = pack(matrix.pattern.to_scipy(np.asarray(matrix.blocks)))
    np.testing.assert_allclose(product(jax.device_put(u))[:N], A @ u[:N], atol=1e-13)


def test_mistaken_operands_are_refused():
    failures = {
        "Cannot multiply": lambda: banded(A) @ np.ones(N + 1),
        "scale": lambda: banded(A) * ROWS,
        "add_diagonal": lambda: banded(A) + 1.0,
        "different plans": lambda: banded(A) + banded(tridiagonal(3 * N, 1.0, 1.0, 1.0)),
    }
    for message, call in failures.items():
        with pytest.raises(InputError, match=message):
            call()
