"""Carry a pulse round a body, and check the operators."""

from argparse import ArgumentParser, Namespace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxsbp as sbp
from jaxsbp.cli.transport import transport


def add_options(parser: ArgumentParser) -> None:
    parser.set_defaults(degree=3)


def run(options: Namespace) -> dict[str, Any]:
    domain = sbp.Domain([-1, -1], [1, 1], ~sbp.Ball([0, 0], 0.25, name="body"))
    ops = sbp.operators(sbp.jittered_grid(domain, 32, seed=0), domain, degree=options.degree)
    return transport(ops, _rotation, _pulse, jnp.pi, options.picture)


def _rotation(x: Array) -> Array:
    return jnp.array([-x[1], x[0]])


def _pulse(x: Array, t: Array) -> Array:
    return jnp.exp(-((x - 0.6 * jnp.array([jnp.cos(t), jnp.sin(t)])) ** 2).sum() / 0.2**2)
