"""The multifrontal factorisation."""

import numpy as np
import pytest
import scipy.sparse

from jaxsbp.linalg.dissection import Dissection
from jaxsbp.linalg.frontal import Factors


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_fronts_solve_a_matrix_and_its_transpose(seed, symmetric):
    rng, size = np.random.default_rng(seed), 1900
    offsets = [0, *rng.choice(np.arange(1, 60), 6, replace=False) * rng.choice([-1, 1], 6)]
    bands = [rng.normal(size=size - abs(k)) + 6 * (k == 0) for k in offsets]
    order, b = rng.permutation(size), rng.normal(size=(size, 2))
    matrix = scipy.sparse.diags_array(bands, offsets=offsets, format="csr")[order][:, order]
    matrix = (matrix @ matrix.T).tocsr() if symmetric else matrix
    factors = Factors(matrix, Dissection(matrix, np.argsort(order), 4, symmetric))
    np.testing.assert_allclose(matrix @ factors.solve(b), b, atol=1e-11)
    np.testing.assert_allclose(matrix.T @ factors.solve(b, "T"), b, atol=1e-11)
