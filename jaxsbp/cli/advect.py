"""Advect a pulse on the nodes of a file."""

from argparse import ArgumentParser, Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp
from jaxsbp.cli.transport import transport


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("nodes")
    parser.add_argument("--box", type=float, nargs=4, metavar=("X0", "X1", "Y0", "Y1"))
    parser.add_argument("--hole", type=float, nargs=3, action="append", metavar=("X", "Y", "R"))
    parser.add_argument("--velocity", type=float, nargs=2, default=[1.0, 0.0])
    parser.add_argument("--t-final", type=float)


def run(options: Namespace) -> dict[str, Any]:
    nodes = sbp.read_nodes(options.nodes)
    box = options.box
    lower, upper = np.reshape(box, (2, 2)).T if box else (nodes.min(axis=0), nodes.max(axis=0))
    shape = None
    for *center, radius in options.hole or ():
        shape = ~sbp.Ball(center, radius) if shape is None else shape - sbp.Ball(center, radius)
    ops = sbp.operators(nodes, sbp.Domain(lower, upper, shape), degree=options.degree)
    velocity, extent = np.array(options.velocity), upper - lower
    crossing = 1 / np.abs(velocity / extent).max()
    start = (lower + upper) / 2 - crossing / 4 * velocity

    def pulse(x: Any, t: Any) -> Any:
        return jnp.exp(-(((x - start - t * velocity) / (0.15 * extent)) ** 2).sum())

    return transport(ops, velocity, pulse, options.t_final or crossing / 2, options.picture)
