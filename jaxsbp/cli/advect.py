"""Advect a Gaussian pulse at a constant velocity, and compare it with the exact solution."""

from argparse import ArgumentParser, Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.cli.case import read_case
from jaxsbp.cli.cloud import case_nodes, case_operators, saved_operators
from jaxsbp.cli.options import (
    add_geometry,
    add_output,
    add_picture,
    add_surface,
    number,
    positive,
    whole,
)
from jaxsbp.cli.outputs import TABLE_SUFFIXES, Outputs, stem
from jaxsbp.cli.progress import stages
from jaxsbp.cli.transport import DEFAULT_FRAMES, SERIES_SUFFIXES, transport
from jaxsbp.construction.operators import Operators
from jaxsbp.errors import InputError
from jaxsbp.files.patches import boundary_rows

EXAMPLES = """\
  jaxsbp advect channel.msh --degree 3
  jaxsbp advect nodes.csv --box -1 1 -1 1 --hole 0 0 0.25 --velocity -1 0.5 --t-final 0.8
  jaxsbp advect wing_ops.npz -o pulse.pvd -o pulse.gif
  jaxsbp advect duct.msh --surface wall -o wall.pvd
"""
# The pulse's radius over the cloud's extent: several spacings even on a coarse cloud.
PULSE_RADIUS = 0.18
# Minutes of animation, and still a bounded number of files.
MAX_FRAMES = 1000


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--velocity", type=number, nargs="+", metavar="A", help="its components (default 1 0)")
    add("--t-final", type=positive, metavar="T", help="the end (default: half a crossing)")
    frames = whole(2, MAX_FRAMES)
    add("--frames", type=frames, default=DEFAULT_FRAMES, metavar="N", help="of a series")
    add_output(parser, "the end as .csv, .txt, .npy or .vtu, or a series as .pvd or .gif")
    add_picture(parser)
    add_surface(parser)
    add_geometry(parser, "nodes, a mesh, an airfoil, a surface or saved operators")


def run(options: Namespace) -> dict[str, Any]:
    suffixes = (*TABLE_SUFFIXES, ".vtu", *SERIES_SUFFIXES)
    out = Outputs(options, suffixes, None, f"{stem(options)}_advect.png")
    if options.velocity and not any(options.velocity):
        raise InputError("--velocity is zero. Give the pulse a direction.")
    with stages(2) as start:
        start("building operators")
        ops, notes = _operators(options, out)
        if out.surface:
            boundary_rows(ops, out.surface)
        start("advecting")
        velocity, nodes = _velocity(options, ops.dim), np.asarray(ops.nodes)
        extent = np.ptp(nodes, axis=0)
        crossing = float(1 / np.abs(velocity / extent).max())
        upstream = nodes.min(axis=0) + extent / 2 - crossing / 4 * velocity
        centre = nodes[np.linalg.norm((nodes - upstream) / extent, axis=1).argmin()]
        periodic, period = np.array(ops.domain.periodic), ops.domain.upper - ops.domain.lower

        def pulse(x: Array, t: Array) -> Array:
            gap = x - centre - t * velocity
            # Along a periodic axis, the chord of a circle stands for the distance.
            gap = jnp.where(periodic, period / np.pi * jnp.sin(np.pi * gap / period), gap)
            return jnp.exp(-((gap / (PULSE_RADIUS * extent)) ** 2).sum())

        t_final = options.t_final or crossing / 2
        return transport(ops, velocity, pulse, t_final, out, options.frames) | notes | out.report()


def _velocity(options: Namespace, dim: int) -> np.ndarray:
    if options.velocity and len(options.velocity) != dim:
        raise InputError(f"The domain is {dim}D. Give --velocity {dim} components.")
    return np.array(options.velocity or np.eye(dim)[0])


def _operators(options: Namespace, out: Outputs) -> tuple[Operators, dict[str, Any]]:
    if ops := saved_operators(options):
        out.check_dimension(ops.dim)
        return ops, {}
    case = read_case(options)
    _velocity(options, case.domain.dim)
    out.check_dimension(case.domain.dim)
    return case_operators(case, case_nodes(case, options), options), case.notes
