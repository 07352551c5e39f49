import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxsbp as sbp
from experiments.cases import airfoil, box_circle
from experiments.generation import has_norm
from tests.shapes import naca2412, square


def gaps(nodes):
    return KDTree(nodes).query(nodes, 2)[0][:, 1]


@pytest.mark.parametrize(("dim", "count"), [(1, 40), (2, 700), (3, 1500)])
def test_nodes_are_inside_apart_and_leave_no_void(dim, count):
    domain = box_circle(4, dim=dim).domain
    nodes = sbp.generate_nodes(domain, count, seed=1)
    h = ((1 - [1 / 2, np.pi / 16, np.pi / 48][dim - 1]) / count) ** (1 / dim)
    assert nodes.shape == (count, dim)
    assert domain.contains(nodes).all()
    assert gaps(nodes).min() > 0.6 * h
    assert KDTree(nodes).query(sbp.jittered_grid(domain, 30, seed=0))[0].max() < 1.3 * h


@pytest.mark.parametrize("count", [1, 2, 3, 17])
def test_a_seed_gives_one_cloud(count):
    first, again, other = (sbp.generate_nodes(square(), count, seed=seed) for seed in (0, 0, 1))
    assert first.shape == (count, 2)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_spacing_is_followed_over_two_decades():
    def spacing(x):
        return jnp.minimum(1 + 40 * jnp.hypot(x[0] - jnp.clip(x[0], 0.2, 0.8), x[1] - 0.5), 100)

    domain = sbp.Domain([-3, -3], [4, 4], ~naca2412(sharp=True))
    nodes = sbp.generate_nodes(domain, 2000, spacing=spacing, seed=0)
    ratio = gaps(nodes) / spacing(nodes.T)
    assert domain.contains(nodes).all()
    assert gaps(nodes).max() > 80 * gaps(nodes).min()
    assert 0.5 < ratio.min() / np.median(ratio) < ratio.max() / np.median(ratio) < 1.6


def test_spacing_is_asked_only_inside():
    domain = square(~sbp.Ball([0.5, 0.5], 0.25))

    def spacing(x):
        return 0.1 + jnp.sqrt(jnp.linalg.norm(x - 0.5) - 0.25)

    assert domain.contains(sbp.generate_nodes(domain, 200, spacing=spacing, seed=0)).all()


def test_nodes_reach_along_a_channel_far_thinner_than_their_spacing():
    ends = sbp.Ball([0.2, 0.5], 0.18) | sbp.Ball([0.8, 0.5], 0.18)
    nodes = sbp.generate_nodes(square(ends | sbp.Box([0.2, 0.499], [0.8, 0.501])), 300, seed=0)
    axis = np.linspace([0.38, 0.5], [0.62, 0.5], 50)
    assert KDTree(nodes).query(axis)[0].max() < 1.5 * np.median(gaps(nodes))


def test_a_speck_in_a_large_distant_box_is_filled():
    domain = sbp.Domain([1e3, 1e3], [1.1e3, 1.1e3], sbp.Ball([1031.0, 1057.0], 0.01))
    nodes = sbp.generate_nodes(domain, 100, seed=0)
    assert domain.contains(nodes).all()
    assert gaps(nodes).min() > 0.6 * np.sqrt(np.pi * 0.01**2 / 100)


@pytest.mark.slow
def test_400_nodes_in_the_airfoil_carry_a_norm_of_degree_4():
    assert all(has_norm(airfoil(4).domain, 400, seed) for seed in range(2))


@pytest.mark.parametrize(
    ("shape", "count", "spacing", "message"),
    [
        (None, 0, None, "count must be"),
        (None, 2.5, None, "count must be"),
        (None, 50, 0.1, "function of one point"),
        (None, 50, lambda x: x[0] - 0.5, "positive and finite"),
        (None, 50, lambda x: x, "one number"),
        (None, 50, lambda x: float(x[0]), "jax.numpy"),
        (None, 50, lambda x: 1 + x[2], r"reads x\[2\]"),
        (None, 50, lambda x: 1 + 1j * x[0], "complex"),
        (None, 50, lambda x: 1 + x[:, 0], "many points"),
        (sbp.Ball([5, 5], 1), 50, None, "empty"),
        (sbp.Ball([0.5, 0.5], 0.1) - sbp.Ball([0.5, 0.5], 0.2), 50, None, "empty"),
    ],
)
def test_bad_input(shape, count, spacing, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.generate_nodes(square(shape), count, spacing=spacing, seed=0)
