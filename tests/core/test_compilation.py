"""A kernel is `jax.jit` to the user, under every transformation, and compiles less."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbp.core import programs
from jaxsbp.core.compilation import kernel, rowwise
from jaxsbp.core.padding import pad, trim, under_jit
from tests.compilations import compilations

X, Y = np.random.default_rng(0).uniform(0.5, 1.5, (2, 5))


def formula(parts, power):
    x, y, order = parts["x"], parts["y"], parts["order"]
    return {"value": jnp.sin(x[order]) * y**power, "largest": x.argmax(), "unused": jnp.log(x)}


def scalar(function):
    def loss(x, y):
        parts = {"x": x, "y": y, "order": np.arange(5)[::-1], "name": "static"}
        return trim(pad(function(parts, 3)["value"], 9) ** 2, 4).sum()

    return loss


TRANSFORMATIONS = {
    "value": lambda f: f,
    "grad": lambda f: jax.grad(f, (0, 1)),
    "forward": lambda f: jax.jacfwd(f, 1),
    "hessian": lambda f: jax.hessian(f, (0, 1)),
    "reverse twice": lambda f: jax.jacrev(jax.grad(f), 1),
    "vmap of grad": lambda f: lambda x, y: jax.vmap(jax.grad(f), (1, None))(np.c_[x, y], y),
    "grad of vmap": lambda f: jax.grad(lambda x, y: jax.vmap(f, (None, 0))(x, y[None]).sum()),
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "jit of a pullback": lambda f: lambda x, y: jax.jit(jax.vjp(f, x, y)[1])(1.0),
    "linearize": lambda f: lambda x, y: jax.linearize(f, x, y)[1](y, x),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_kernel_is_its_function_under_a_transformation(name):
    def plain(x, y):
        return ((jnp.sin(x[::-1]) * y**3)[:4] ** 2).sum()

    found = TRANSFORMATIONS[name](scalar(kernel("power")(formula)))(X, Y)
    wanted = jax.jit(lambda: TRANSFORMATIONS[name](plain)(X, Y))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-12), found, wanted)


def test_a_linear_kernel_has_a_transpose():
    product = kernel()(lambda a, x: a * jnp.cumsum(x))
    (found,) = jax.linear_transpose(lambda x: product(Y, x), X)(jnp.ones(5))
    np.testing.assert_allclose(found, np.cumsum(Y[::-1])[::-1])


def test_a_gradient_adds_one_program_for_each_kernel_that_it_depends_on():
    first, other = kernel()(lambda x: jnp.exp(x)), kernel()(lambda x: jnp.sqrt(x - x))
    last = kernel()(lambda used, _: used.sum())

    def loss(x):
        return last(first(x), other(x))

    loss(X), jax.grad(lambda x: x)(1.0)
    with compilations() as names:
        np.testing.assert_allclose(jax.grad(loss)(X), np.exp(X))
    assert len(names) == 2 and all("pullback" in name for name in names)


def test_rowwise_arithmetic_compiles_once_for_all_sizes_and_not_at_all_when_concrete():
    ratio = rowwise(lambda a, b: a / b)

    def pullback(size):
        return jax.vjp(lambda b: ratio(X[:size], b), Y[:size])[1](jax.device_put(Y[:size]))[0]

    pullback(5)
    with compilations() as names:
        np.testing.assert_allclose(pullback(3), -X[:3] / Y[:3])
        np.testing.assert_array_equal(ratio(X, Y), X / Y)
    assert not names


def test_under_jit_tells_staging_from_the_other_transformations():
    def probe(x):
        return x + float(under_jit())

    assert probe(0.0) == jax.jvp(probe, (0.0,), (1.0,))[0] == jax.vmap(probe)(jnp.zeros(1)) == 0
    assert jax.jit(probe)(0.0) == jax.lax.map(probe, jnp.zeros(1)) == 1


def test_a_short_program_is_optimised_once_when_it_has_run_for_long():
    double, x = kernel()(lambda x: 2 * x), np.ones(programs.SHORT // 2)
    counts = []
    for _ in range(4 * programs.REPEATED // programs.SHORT):
        with compilations() as names:
            assert np.asarray(double(x))[0] == 2
        counts.append(len(names))
    assert sum(counts) == 2 and not any(counts[1:16])


def test_only_so_many_programs_are_kept():
    def once(x):
        return x + 1

    kernel()(once)(X)
    reference = weakref.ref(once)
    del once
    for number in range(programs.MAX_PROGRAMS):
        programs.program(number, [])
    gc.collect()
    assert reference() is None


def test_xla_does_not_fold_a_kernel_on_constants():
    sines = kernel()(lambda a: jnp.sin(a))
    assert "sine(" in jax.jit(lambda y: sines(X) * y).lower(Y).compile().as_text()
