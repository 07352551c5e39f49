"""Build operators, check them, and save or export them."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jaxsbp import files
from jaxsbp.cli.case import Case, bounding_box, read_case
from jaxsbp.cli.cloud import case_nodes, case_operators, saved_operators
from jaxsbp.cli.diagnostics import diagnostics
from jaxsbp.cli.options import add_geometry, add_output, add_picture, add_surface
from jaxsbp.cli.outputs import Outputs, stem
from jaxsbp.cli.progress import stages
from jaxsbp.construction.operators import Operators
from jaxsbp.geometry.shape import widened

EXAMPLES = """\
  jaxsbp build wing.dat --degree 3 --angle 4
  jaxsbp build channel.msh -o ops.mat -o ops.vtu
  jaxsbp build part.stl --inside --count 5000 --surface
  jaxsbp build nodes.csv --box 0 1 0 1 --level-set "(x-0.5)^2 + (y-0.5)^2 - 0.04"
"""
# A close-up shows this fraction of the bodies' width round them.
CLOSE_UP_MARGIN = 0.12


def add_options(parser: ArgumentParser) -> None:
    add_output(parser, ".npz (default FILE_ops.npz), .mat, .mtx or .vtu; may be repeated")
    add_picture(parser)
    add_surface(parser)
    add_geometry(parser, "nodes, a mesh, an airfoil, a surface, or saved operators to export")


def run(options: Namespace) -> dict[str, Any]:
    name = f"{stem(options)}_ops"
    out = Outputs(options, (".npz", ".mat", ".mtx", ".vtu"), f"{name}.npz", f"{name}.png")
    with stages(4) as start:
        start("reading")
        if ops := saved_operators(options):
            case = Case(ops.domain, None, [])
            out.check_dimension(ops.dim)
        else:
            case = read_case(options)
            out.check_dimension(case.domain.dim)
            start("placing nodes")
            nodes = case_nodes(case, options)
            start("building operators")
            ops = case_operators(case, nodes, options)
        start("writing")
        for file in out.files:
            if file.suffix.lower() == ".npz":
                files.save(file, ops)
                out.done.append(file)
            elif file.suffix.lower() == ".vtu":
                out.done += files.write_vtk(file, ops, surface=out.surface is not None)
            else:
                out.done += files.export(file, ops)
        if out.picture and out.surface is not None:
            _draw_surface(out, ops)
        elif out.picture:
            round_bodies = case.bodies and not options.inside and ops.dim == 2
            draw_cloud(out, ops, bounding_box(case.bodies) if round_bodies else None)
        return diagnostics(ops) | case.notes | out.report()


def draw_cloud(out: Outputs, ops: Operators, close_up: np.ndarray | None = None) -> None:
    """The weights, and the nodes with their cells, all of them or those round a box."""
    from jaxsbp import plot

    if close_up is not None:
        close_up = widened(close_up, CLOSE_UP_MARGIN)
    with out.figure(12, 5) as figure:
        left, right = figure.subplots(1, 2, subplot_kw={"projection": "3d"} if ops.dim == 3 else {})
        plot.nodes(ops, window=close_up, ax=left)
        plot.weights(ops, ax=right)


def _draw_surface(out: Outputs, ops: Operators) -> None:
    """The boundary from above and, from the opposite side, from below."""
    from jaxsbp import plot

    with out.figure(11, 5) as figure:
        above, below = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
        below.view_init(-above.elev, above.azim + 180)
        for ax in (above, below):
            plot.surface(ops, on=out.surface or None, ax=ax)
