"""The tests spend most of their time compiling small kernels, so they ask for quick compilation."""

import os
import shutil
import tempfile
from importlib.metadata import version

import jax
import pytest

from tests.compilations import compilations

flags = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.9."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# The workers fill the cores, and threads of BLAS that wait for a core spin on another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Loading a cached kernel logs a long and harmless note on processor features.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compiled():
    """The names of the programs that the test has compiled."""
    with compilations() as names:
        yield names


def pytest_configure(config):
    """Workers and subprocesses share one compilation cache, which starts empty."""
    # No example or test may give a doubtful result unless it says so.
    config.addinivalue_line("filterwarnings", "error::jaxsbp.AccuracyWarning")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsbp-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
