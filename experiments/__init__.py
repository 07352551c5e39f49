"""Measurements that are too slow for the tests. Run one as `python -m experiments.NAME`."""

import jax

jax.config.update("jax_enable_x64", True)
