"""Monomials in graded order, so that a basis begins with those of every lower degree."""

import itertools
import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def basis_size(degree: int, dim: int) -> int:
    return math.comb(degree + dim, dim)


@cache
def exponents(degree: int, dim: int) -> Int[np.ndarray, "basis dim"]:
    powers = itertools.product(range(degree + 1), repeat=dim)
    return np.array(sorted((power for power in powers if sum(power) <= degree), key=sum))


def monomials(x: Any, degree: int) -> Any:
    """Every monomial up to `degree` at points (..., d), along a new last axis. NumPy or JAX."""
    if isinstance(x, np.ndarray):
        return _on_host(x, degree)
    return _powers(x, tuple(map(tuple, exponents(degree, x.shape[-1]).T.tolist())))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(x: Array, powers: tuple[tuple[int, ...], ...]) -> Array:
    """Πₖ xₖ^powers[k][i] for each i, by repeated squaring. XLA makes one loop of it."""
    result = jnp.ones(len(powers[0]))
    for axis, wanted in enumerate(map(np.array, powers)):
        square = x[..., axis, None]
        for bit in range(max(int(wanted.max()).bit_length(), 1)):
            square = square * square if bit else square
            result *= jnp.where(wanted >> bit & 1 > 0, square, 1.0)
    return result


@_powers.defjvp
def _powers_jvp(powers: tuple, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (change,), factors = primals, tangents, np.array(powers)
    lowered = np.maximum(factors[:, None] - np.eye(len(factors), dtype=int)[..., None], 0)
    slopes = _powers(x, tuple(map(tuple, lowered.reshape(len(factors), -1).tolist())))
    slopes = slopes.reshape(*x.shape, -1) * factors
    return _powers(x, powers), (slopes * change[..., None]).sum(axis=-2)


def _on_host(x: np.ndarray, degree: int) -> np.ndarray:
    """One product of contiguous rows for each monomial, which is several times faster in NumPy."""
    axes = np.moveaxis(x, -1, 0).copy()
    rows = np.empty((basis_size(degree, len(axes)), *x.shape[:-1]))
    rows[0] = 1
    for j, (lower, axis) in enumerate(_factors(degree, len(axes)), 1):
        np.multiply(rows[lower], axes[axis], out=rows[j, ...])
    return np.moveaxis(rows, 0, -1)


@cache
def _factors(degree: int, dim: int) -> list[list[int]]:
    """Each monomial but the first is an earlier one times the coordinate on an axis."""
    later = range(1, basis_size(degree, dim))
    return [np.argwhere(derivatives(degree, dim)[:, j])[0].tolist() for j in later]


@cache
def derivatives(degree: int, dim: int) -> Float[np.ndarray, "lower basis dim"]:
    """∂ₖφⱼ = Σᵢ φᵢ result[i, j, k], where the φᵢ are the monomials of one degree less."""
    lower, basis = exponents(degree - 1, dim), exponents(degree, dim)
    raised = lower[:, None, None, :] + np.eye(dim, dtype=int)
    return (raised == basis[None, :, None, :]).all(axis=-1) * basis.astype(float)


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def lobatto(count: int) -> np.ndarray:
    """The Gauss-Lobatto points on [0, 1]."""
    inner = np.sort(np.polynomial.Legendre.basis(count - 1).deriv().roots().real)
    return np.concatenate([[0], (inner - inner[::-1] + 2) / 4, [1]])


@cache
def interpolation(nodes: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from values at Lobatto nodes to values and slopes at Gauss points."""
    legendre = np.polynomial.legendre
    inverse = np.linalg.inv(legendre.legvander(2 * lobatto(nodes) - 1, nodes - 1))
    x = 2 * gauss(points)[0] - 1
    return legendre.legval(x, inverse).T, 2 * legendre.legval(x, legendre.legder(inverse)).T
