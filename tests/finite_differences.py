"""Finite-difference problems on a line, with which the solvers are tested apart from operators."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from jaxsbp.core.padding import is_traced, padded_size
from jaxsbp.errors import InputError
from jaxsbp.linalg.pattern import BLOCK, STRIP, Pattern
from jaxsbp.linalg.sparse import SparseMatrix


def banded(matrix):
    """A SparseMatrix whose blocks lie on three diagonals."""
    size, count = matrix.shape[0], padded_size(matrix.shape[0]) // BLOCK
    dense = np.zeros((count * BLOCK, count * BLOCK))
    dense[:size, :size] = matrix.toarray()
    blocks = np.zeros(((count + 1) * STRIP, BLOCK, BLOCK))
    columns, mirror = np.zeros((count + 1, STRIP), int), np.arange(len(blocks))
    for i in range(count):
        for j in range(max(i - 1, 0), min(i + 2, count)):
            slot = j - i + 1
            columns[i, slot], mirror[i * STRIP + slot] = j, j * STRIP + 2 - slot
            blocks[i * STRIP + slot] = dense.reshape(count, BLOCK, count, BLOCK)[i, :, j]
    order, rows = np.arange(count * BLOCK), np.minimum(np.arange(count + 1), count - 1)
    pattern = Pattern(order, order, rows, columns, mirror, np.arange(count) * STRIP + 1)
    return SparseMatrix(*jax.device_put((pattern, blocks)), size)


def tridiagonal(n, below, on, above):
    return scipy.sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n)).tocsc()


class Line(eqx.Module):
    """What the solvers use of Operators, on n points of the unit interval."""

    nodes: jax.Array
    mass: jax.Array
    skew: tuple

    def check(self):
        if np.isnan(self.mass).any():
            raise InputError("The build failed.")


def line(n):
    nodes = np.linspace(0, 1, n)[:, None]
    return Line(nodes, (1 + nodes[:, 0]) / n, (banded(tridiagonal(n, -0.5, 0.0, 0.5)),))


class Own(eqx.Module):
    """A user's problem, with no Jacobian."""

    ops: Line
    rhs: Callable


class Affine(eqx.Module):
    """du/dt = Au + b, with its Jacobian."""

    ops: Line
    matrix: SparseMatrix
    source: jax.Array
    linear = True

    def rhs(self, t, u):
        product = self.matrix @ u
        if is_traced(product, self.source):
            return product + self.source
        return jax.device_put(np.asarray(product) + np.asarray(self.source))

    def jacobian(self, t, u):
        return self.matrix


def affine(matrix, *fields):
    n = matrix.shape[0]
    return Affine(line(n), banded(matrix), np.random.default_rng(n).standard_normal((n, *fields)))


def upwind(n):
    return tridiagonal(n, 1.5, -2.1, 0.5)


def central_difference(f, x, h=1e-5):
    return (f(x + h) - f(x - h)) / (2 * h)
