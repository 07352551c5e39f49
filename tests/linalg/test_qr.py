"""The thin QR factorisation against its defining relations."""

import jax
import numpy as np
import pytest

from jaxsbp.linalg.qr import thin_qr


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (19, 10), (63, 36)])
def test_q_is_orthonormal_however_ill_conditioned(shape):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, shape[1])))[0] for n in shape)
    a = left * np.geomspace(1, 1e-9, shape[1]) @ right
    q, inverse = thin_qr(a)
    np.testing.assert_allclose(q.T @ q, np.eye(shape[1]), atol=1e-14)
    np.testing.assert_allclose(q @ (q.T @ a), a, atol=1e-15)
    np.testing.assert_allclose(a @ inverse, q, atol=1e-6)
    assert not np.tril(inverse, -1).any()


def test_the_derivative_keeps_the_relations():
    a, change = np.random.default_rng(0).normal(size=(2, 9, 4))
    (q, inverse), (dq, dinverse) = jax.jvp(thin_qr, (a,), (change,))
    np.testing.assert_allclose(q.T @ dq + dq.T @ q, 0, atol=1e-14)
    np.testing.assert_allclose(change @ inverse + a @ dinverse, dq, atol=1e-14)
    assert not np.tril(dinverse, -1).any()
