"""What the method cannot resolve gets an AccuracyWarning. Any other warning fails its test."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import airfoil, annulus, patched_square
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.stretching import warn_if_stretched
from jaxsbp.geometry.domain import host_geometry

SQUARE = sbp.Domain([0, 0], [1, 1])


def layer(shape, jitter=0.0, seed=0):
    """A grid of the unit box whose rows, along the last axis, grow by 1.3."""
    index = np.indices(shape).reshape(len(shape), -1).T
    inner = (index > 0) & (index < np.array(shape) - 1)
    index = index + jitter * inner * np.random.default_rng(seed).uniform(-1, 1, index.shape)
    nodes = index / (np.array(shape) - 1)
    nodes[:, -1] = (1.3 ** index[:, -1] - 1) / (1.3 ** (shape[-1] - 1) - 1)
    return nodes


def inspect(nodes, domain, euclidean=False):
    geometry = host_geometry(domain)
    warn_if_stretched(Cloud(nodes, geometry, 1, euclidean), geometry)


def ring_of(nodes):
    turn, height = nodes.T
    return (1 + height[:, None]) / 2 * np.c_[np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]


def test_plan_warns_of_a_wall_layer_with_the_papers_stencils():
    with pytest.warns(sbp.AccuracyWarning, match=r"too stretched near \([\d.]+, 0(\.00\d*)?\)"):
        sbp.plan(layer((18, 24)), SQUARE, degree=1, stencil="paper", norm="unconstrained")


@pytest.mark.parametrize("seed", range(5))
def test_jittered_curved_and_3d_layers_warn_only_if_their_metric_is_not_followed(seed):
    for nodes, domain in (
        (layer((18, 24), 0.25, seed), SQUARE),
        (ring_of(layer((61, 24), 0.1, seed)[:-24]), annulus(8).domain),
        (layer((8, 8, 24), 0.1, seed), sbp.Domain([0] * 3, [1] * 3)),
    ):
        inspect(nodes, domain)
        with pytest.warns(sbp.AccuracyWarning, match="too stretched"):
            inspect(nodes, domain, euclidean=True)


def test_a_curved_layer_that_is_too_thin_to_follow_warns():
    with pytest.warns(sbp.AccuracyWarning, match="too stretched near"):
        inspect(ring_of(layer((61, 48))[:-48]), annulus(8).domain)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_clouds_and_even_ones_do_not(seed, recwarn):
    strip = sbp.Domain([0, 0], [1, 0.003])
    for nodes, domain, *_ in (
        *(annulus(n, seed, beta=4) for n in (8, 12, 48)),
        patched_square(24, seed),
        airfoil(8, seed),
        (sbp.jittered_grid(strip, (1000, 3), seed=seed), strip),
        (np.random.default_rng(seed).random((2000, 2)), SQUARE),
    ):
        inspect(nodes, domain)
    assert not recwarn.list


def test_a_diffusivity_warns_only_where_it_is_not_resolved():
    ops = sbp.operators(sbp.jittered_grid(SQUARE, 18, seed=0), SQUARE, degree=2)

    def slab(x):
        return jnp.where(abs(x[0] - 0.5) < 0.05, 1e-3, 1.0)

    for k in (
        slab,
        lambda x: jnp.eye(2) + (slab(x) - 1) / 2,
        lambda x: jnp.diag(jnp.array([1.0, slab(x)])),
        np.where(ops.nodes[:, 0] > 0.5, 100, 1),
    ):
        with pytest.warns(sbp.AccuracyWarning, match=r"diffusivity near \(0\.[45]"):
            sbp.Diffusion(ops, k)
    sbp.Diffusion(ops, lambda x: 1e-3 * slab(x), velocity=[1, 0])
    sbp.Diffusion(ops, lambda x: (x - 0.5) @ (x - 0.5))
    sbp.Diffusion(ops, lambda x: jnp.outer(1 + x, 1 + x))
    smooth = sbp.Diffusion(
        ops, lambda x: jnp.exp(10 * x[0]), dirichlet={"x-": 0, "x+": 1}, neumann={"y-": 0, "y+": 0}
    )
    np.testing.assert_allclose(smooth.flux(sbp.solve_steady(smooth), "x+"), 10, rtol=0.02)
