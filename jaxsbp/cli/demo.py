"""Carry a pulse half way round a body, and check the operators."""

from argparse import ArgumentParser, Namespace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxsbp as sbp
from jaxsbp.cli.cloud import degree_of
from jaxsbp.cli.options import add_degree, add_picture
from jaxsbp.cli.outputs import Outputs
from jaxsbp.cli.progress import stages
from jaxsbp.cli.transport import transport

EXAMPLES = """\
  jaxsbp demo --degree 4 --picture pulse.png
"""


def add_options(parser: ArgumentParser) -> None:
    add_degree(parser, 3)
    add_picture(parser)


def run(options: Namespace) -> dict[str, Any]:
    out = Outputs(options, (), None, "demo.png")
    with stages(2) as start:
        start("building operators")
        domain = sbp.Domain([-1, -1], [1, 1], ~sbp.Ball([0, 0], 0.25, name="body"))
        nodes = sbp.jittered_grid(domain, 46, seed=0)
        ops = sbp.operators(nodes, domain, degree=degree_of(options))
        start("advecting")
        return transport(ops, _rotation, _pulse, jnp.pi, out) | out.report()


def _rotation(x: Array) -> Array:
    return jnp.array([-x[1], x[0]])


def _pulse(x: Array, t: Array) -> Array:
    centre = 0.55 * jnp.array([jnp.cos(t), jnp.sin(t)])
    return jnp.exp(-((x - centre) ** 2).sum() / 0.27**2)
