"""The identities that define a diagonal-norm SBP operator, checked with SciPy."""

import itertools

import numpy as np


def powers(degree, dim):
    every = itertools.product(range(degree + 1), repeat=dim)
    return [np.array(power) for power in every if sum(power) <= degree]


def monomial(x, power):
    return (x**power).prod(axis=1)


def slope(x, power, axis):
    return power[axis] * monomial(x, np.maximum(power - np.eye(len(power), dtype=int)[axis], 0))


def unit_coordinates(ops, points):
    lower, upper = ops.domain.lower, ops.domain.upper
    return (np.asarray(points) - (lower + upper) / 2) / (upper - lower), upper - lower


def derivative_error(ops, matrices, degree):
    x, extent = unit_coordinates(ops, ops.nodes)
    return max(
        np.abs(extent[k] * (matrices.D[k] @ monomial(x, power)) - slope(x, power, k)).max()
        for power in powers(degree, ops.dim)
        for k in range(ops.dim)
    )


def assert_sbp(ops, *, volume=None, surface=None, tolerance=1e-9, positive=True):
    """Check the identities, and the measures of the domain and its boundary where given."""
    matrices, mass = ops.to_scipy(), np.asarray(ops.mass)
    weights, normals = np.asarray(ops.boundary.weights), np.asarray(ops.boundary.normals)
    assert mass.min() > 0 or not positive
    assert weights.min() >= 0
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1, atol=1e-12)
    assert derivative_error(ops, matrices, ops.degree) < 1e-8
    x, extent = unit_coordinates(ops, ops.nodes)
    wall, _ = unit_coordinates(ops, ops.boundary.points)
    for k in range(ops.dim):
        assert abs(matrices.S[k] + matrices.S[k].T).max() == 0
        for power in powers(2 * ops.degree, ops.dim):
            flux = (weights * normals[:, k]) @ monomial(wall, power) * extent[k]
            assert abs(mass @ slope(x, power, k) - flux) < 1e-9 * extent.prod()
    for power in powers(ops.degree, ops.dim):
        assert np.abs(matrices.R @ monomial(x, power) - monomial(wall, power)).max() < 1e-9
        assert np.abs(matrices.A @ monomial(x, power)).max() < 1e-9 * weights.sum()
    if volume is not None:
        assert abs(mass.sum() - volume) < tolerance
    if surface is not None:
        assert abs(weights.sum() - surface) < tolerance
    return matrices
