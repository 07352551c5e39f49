"""A user's function of one point is refused with the cause, and only if it is wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbp import InputError
from jaxsbp.core.functions import check_point_function

TABLE = np.arange(6.0)


def check(function, *more):
    return check_point_function(function, "source", "f(x)", 2, *more)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x[0] + x[2], r"reads x\[2\]"),
        (lambda x: x[-3], r"reads x\[-3\]"),
        (lambda x: x[..., 2], r"reads x\[2\]"),
        (lambda x: (x - 0.5)[2], r"reads x\[2\]"),
        (lambda x: [x[1], x[3]], r"reads x\[3\]"),
        (lambda x: x[jnp.array([0, 2])], r"reads x\[2\]"),
        (lambda x: x[np.array([0, -3])], r"reads x\[-3\]"),
        (lambda x: x[jnp.arange(3)], r"reads x\[2\]"),
        (lambda x: jnp.take(x, 2), r"reads x\[2\]"),
        (jax.jit(lambda x: jnp.sin(x)[2]), r"reads x\[2\]"),
        (lambda x: jax.jit(lambda x, k: x[k])(x, 2), r"reads x\[2\]"),
        (jax.checkpoint(lambda x: x[2]), r"reads x\[2\]"),
        (jax.grad(lambda x: x[2] ** 2), r"reads x\[2\]"),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[2], lambda: x[1]), r"reads x\[2\]"),
        (lambda x: jax.lax.fori_loop(0, 2, lambda _, a: a + x[2], 0.0), r"reads x\[2\]"),
        (lambda x: x @ jnp.ones(3), "3 coordinates"),
        (lambda x: (lambda a, b, c: a)(*x), "3 coordinates"),
        (lambda x: jnp.exp(1j * x[0]), "complex"),
        (lambda x: [0.0, 1j], "complex"),
        (lambda x: x[:, 0], "many points"),
        (lambda x: jnp.linalg.norm(x, axis=1), "many points"),
        (lambda x: np.sin(x[0]), "jax.numpy"),
        (lambda x, y: x, r"function f\(x\) of one point"),
    ],
)
def test_a_wrong_function_is_refused_with_its_cause(function, cause):
    with pytest.raises(InputError, match=f"source .*{cause}"):
        check(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1,
        lambda x: x[..., 0] + x[-2] + x[:2].sum() + x[2:].sum() + x[:3].sum(),
        lambda x: x[jnp.array([1, -2])] + x[::-1] + jnp.roll(x, 1),
        lambda x: jnp.asarray(TABLE)[4] + (x[0] * TABLE)[5] + jnp.append(x, 0.0)[2],
        lambda x: jnp.asarray(TABLE)[(9 * x[0]).astype(int)] + x[jnp.argmax(x)],
        lambda x: jnp.interp(x[0], x, x) + jnp.median(x) + jnp.linalg.det(jnp.outer(x, x)),
        lambda x: x.at[2].get(mode="fill", fill_value=0.0) + jnp.take(x, 2, mode="clip"),
        lambda x: jnp.where(len(x) > 2, x[2], 0.0),
        lambda x: jax.lax.cond(len(x) > 2, lambda: x[2], lambda: 0.0),
        lambda x: jax.lax.fori_loop(0, 2, lambda k, a: a + x[k], 0.0),
        lambda x: jnp.exp(1j * x[0]).real + jax.nn.relu(x[1]),
        lambda x, key=jax.random.key(0): x @ jax.random.normal(key, (2,)),  # noqa: B008
    ],
)
def test_a_valid_function_passes(function):
    check(function)


def test_further_arguments_may_be_traced_or_concrete():
    assert check(lambda x, t: x * math.sin(t), 0.0).shape == (2,)
    with pytest.raises(InputError, match=r"x\[2\]"):
        check(lambda x, t: jnp.where(t > 0, x[2], 0.0), 0.0)


def test_the_check_works_on_traced_values_and_compiles_nothing(caplog):
    def total(a, k, index):
        check(lambda x, t: a * t * x[index] + x[k], a)
        return a

    with jax.log_compiles():
        jax.eval_shape(jax.grad(lambda a, k: total(a, k, 1)), 1.0, 0)
        check(lambda x: x[jnp.array([0, 1])] * jnp.arange(2))
    assert "Compiling" not in caplog.text
    with pytest.raises(InputError, match=r"x\[2\]"):
        jax.jit(jax.grad(lambda a, k: total(a, k, 2)))(1.0, 0)
