"""The sparse product, in C++ and in JAX, against dense matrices."""

import itertools
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsbp.core import native
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.strips import in_jax, multiply

ROOT = Path(__file__).parents[2]
COMPILER = shutil.which(os.environ.get("CXX", "c++"))
FIELDS = 1, 2, 3, 4, 7, 8, 13, 31


def random_strips(groups, width, dtype=np.float64):
    """Ragged rows, of which the first and the last are empty, and then padding."""
    rng = np.random.default_rng(groups)
    rows = np.sort(np.append(rng.integers(1, groups - 1, 3 * groups), [groups] * 2))
    columns = rng.integers(0, 4 * groups // width, (len(rows), 8))
    values = rng.normal(size=(*columns.shape, 4, width)).astype(dtype)
    return values, columns.astype(np.int32), rows.astype(np.int32)


def as_matrix(values, columns, rows):
    width, size = values.shape[3], 4 * rows[-1]
    i = 4 * rows[:, None, None, None] + np.arange(4)[:, None]
    j = width * columns[..., None, None] + np.arange(width)
    where = tuple(a.ravel() for a in np.broadcast_arrays(i, j))
    return scipy.sparse.csr_array((values.ravel().astype(float), where), (size + 4, size))[:size]


def check_products(groups, width, dtype, paths):
    strips = random_strips(groups, width, dtype)
    for fields, product in itertools.product(FIELDS, paths):
        u = np.random.default_rng(fields).normal(size=(4 * groups, fields)).astype(dtype)
        found = product(*map(jnp.asarray, (*strips, u)), size=len(u))
        assert found.dtype == dtype
        np.testing.assert_allclose(found, as_matrix(*strips) @ u, atol=500 * np.finfo(dtype).eps)


def check_all_products():
    """The larger size is divided among threads."""
    for case in itertools.product((3, 1500), (1, 4), (np.float32, np.float64)):
        check_products(*case, [multiply])


def test_the_product_in_use_is_right():
    check_all_products()


@pytest.mark.parametrize("width", [1, 4])
def test_the_product_in_jax_is_right(width):
    check_products(9, width, np.float64, [jax.jit(in_jax, static_argnames="size")])


@pytest.mark.parametrize("width", [1, 4])
def test_derivatives_and_batches_match_the_product_in_jax(width):
    values, columns, rows = random_strips(6, width)
    u = np.random.default_rng(0).normal(size=(24, 3))

    def results(product):
        def f(values, u):
            return product(jnp.asarray(values), columns, rows, jnp.asarray(u), size=24)

        def loss(values, u):
            return jnp.sin(f(values, u)).sum()

        return (
            jax.jvp(f, (values, u), (values**2, u**2)),
            jax.grad(loss, (0, 1))(values, u),
            jax.hessian(partial(loss, values))(u),
            jax.vmap(f, (None, 2))(values, u[..., None] ** np.arange(2)),
            jax.vmap(f, (0, None))(np.stack([values, values**2]), u),
        )

    found, wanted = (jax.tree.leaves(jax.jit(partial(results, p))()) for p in (multiply, in_jax))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.parametrize("platforms", [["cpu"], ["cuda"], ["cpu", "cuda"]])
def test_an_export_holds_no_call_to_the_cpp(platforms):
    strips, u = random_strips(6, 4), np.arange(24.0)
    product = jax.jit(partial(multiply, size=24))
    assert ("jaxsbp_strips_float64" in product.lower(*strips, u).as_text()) == native.available()
    exported = jax.export.export(product, platforms=platforms)(*strips, u)
    assert "custom_call" not in exported.mlir_module()
    if "cpu" in platforms:
        np.testing.assert_allclose(exported.call(*strips, u), as_matrix(*strips) @ u, atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 1), (13, 40), (50, 7)])
def test_any_matrix_can_be_packed_in_any_order(shape):
    rng = np.random.default_rng(0)
    dense, u = rng.normal(size=shape) * (rng.random(shape) < 0.3), rng.normal(size=(shape[1], 2))
    for room, order in ((0, None), (4000, rng.permutation(shape[0]))):
        packed = pack(scipy.sparse.csr_array(dense), room, order)
        np.testing.assert_allclose(packed(jnp.asarray(u)), dense @ u, atol=1e-13)


@pytest.mark.skipif(COMPILER is None, reason="It needs a C++ compiler.")
def test_a_compiler_gives_the_cpp_unless_it_is_turned_off():
    assert native.available() == (os.environ.get("JAXSBP_NATIVE") != "0"), native.absence()


@pytest.mark.slow
@pytest.mark.skipif(COMPILER is None or sys.platform != "linux", reason="It needs GCC on Linux.")
def test_the_cpp_is_clean_under_the_sanitisers(tmp_path):
    """Both the AVX2 code and the code for any processor run, inside XLA and on its buffers."""
    found = (
        subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    if not all(map(os.path.isabs, preloaded := list(found))):
        pytest.skip("The compiler has no libasan.")
    settings = {"LD_PRELOAD": ":".join(preloaded), "ASAN_OPTIONS": "detect_leaks=0"}
    flags = "-std=c++17 -O1 -shared -fPIC -fsanitize=address,undefined -fno-sanitize-recover=all"
    for name, more in (("own.so", []), ("any.so", ["-D__builtin_cpu_supports(feature)=0"])):
        library, source = tmp_path / name, ROOT / "jaxsbp/linalg/strips.cc"
        command = [COMPILER, *flags.split(), *more, "-isystem", jax.ffi.include_dir()]
        subprocess.run([*command, source, "-o", library], check=True)
        script = (
            "import pathlib, jax; jax.config.update('jax_enable_x64', True);"
            f"from jaxsbp.core import native; native.LIBRARY = pathlib.Path({str(library)!r});"
            "assert native.available();"
            "from tests.linalg.test_strips import check_all_products; check_all_products()"
        )
        environment = os.environ | settings | {"JAXSBP_NATIVE": "1"}
        subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)
