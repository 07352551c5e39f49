"""The parts of the airfoil command, without its long solves."""

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.cli.aerodynamics import GAMMA, Wing, _far_field
from jaxsbp.placement.indicators import Solved


def test_the_far_field_has_the_circulation_of_its_lift():
    mach, along, lift = 0.7, np.array([0.8, 0.6]), 0.9
    turn = np.exp(2j * np.pi * np.arange(200) / 200)
    x = 20 * np.column_stack([turn.real, turn.imag])
    u = jax.vmap(lambda x: _far_field(mach, along, lift, x, 0.0))(x)
    clockwise = 2 * np.pi * np.vecdot(u[:, 1:3] / u[:, :1], x[:, ::-1] * [1, -1]).mean()
    assert clockwise == pytest.approx(lift * mach / 2, rel=1e-10)


@pytest.mark.slow
def test_a_pressure_that_falls_with_height_gives_buoyancy():
    """Archimedes's force is the area times the slope, and acts at the centroid."""
    wing, slope = Wing(sbp.Polygon([[0, 0], [1, 0], [0.8, 0.3]]), 0.5, 30.0), 1e-4
    domain = sbp.Domain([-1, -1], [2, 1], wing.domain.shape)
    ops = sbp.operators(sbp.generate_nodes(domain, 300, seed=0), domain, degree=2)
    u = sbp.Euler.state(1 + 0 * ops.mass, [0.0, 0.0], 1 / GAMMA - slope * ops.nodes[:, 1])
    found, force = wing.coefficients(Solved(sbp.Euler(ops), u)), 0.15 * slope / 0.125
    expected = force * np.array([np.sqrt(3) / 2, 1 / 2, -(0.6 - 0.25)])
    np.testing.assert_allclose([found[k] for k in ("lift", "drag", "moment")], expected, rtol=1e-6)


def test_points_are_sorted_onto_the_two_surfaces_from_the_nose():
    shape = sbp.naca("4412", spans=10)
    upper, lower = Wing(shape, 0.5, 0.0).sides(np.delete(shape.points, [0, 10], axis=0))
    assert (upper.tolist(), lower.tolist()) == ([*range(8, -1, -1)], [*range(9, 18)])
