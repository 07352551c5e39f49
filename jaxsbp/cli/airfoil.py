"""Solve the inviscid flow past an airfoil, for its lift, drag and moment."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jaxsbp.cli.aerodynamics import Wing, greatest_mach
from jaxsbp.cli.options import (
    READER_OPTIONS,
    UsageError,
    add_output,
    add_picture,
    add_reading,
    number,
    path,
    positive,
    whole,
)
from jaxsbp.cli.outputs import TABLE_SUFFIXES, Outputs
from jaxsbp.cli.progress import stages
from jaxsbp.errors import SolverError, warn
from jaxsbp.files import read_shape
from jaxsbp.files.limits import MAX_NODES
from jaxsbp.geometry.airfoils import naca
from jaxsbp.placement import Sensitivity, sensitivity
from jaxsbp.placement.indicators import Solved

EXAMPLES = """\
  jaxsbp airfoil --naca 0012 --mach 0.5 --angle 1.25
  jaxsbp airfoil rae2822.dat --mach 0.3 --angle 2 --picture rae.png -o surface.csv
"""
# On fewer nodes the spacing grows too fast towards the far field for a positive norm.
MIN_COUNT = 3000
NO_SHOCKS = "There is no shock capturing. Lower --mach or --angle."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="?",
        type=path,
        metavar="FILE",
        help="coordinates, with the nose on the left",
    )
    add("--naca", metavar="DIGITS", help="a four-digit section, in place of a file")
    add("--mach", type=positive, required=True, metavar="M", help="of the free stream, below 1")
    add("--angle", type=number, default=0.0, metavar="DEG", help="from the x axis (default 0)")
    add(
        "--count",
        "-n",
        type=whole(MIN_COUNT, MAX_NODES),
        default=4000,
        metavar="N",
        help="nodes (default 4000)",
    )
    add("--seed", type=whole(0, 2**32 - 1), default=0, metavar="S", help="of the random draw")
    add_output(parser, "the surface's pressure and sensitivity, as .csv, .txt or .npy")
    add_picture(parser)
    add_reading(parser)


def run(options: Namespace) -> dict[str, Any]:
    if (options.source is None) == (options.naca is None):
        raise UsageError("Give one airfoil: a FILE of coordinates, or --naca.")
    if options.mach >= 1:
        raise UsageError(f"A free stream at Mach {options.mach:g} is supersonic. {NO_SHOCKS}")
    name = options.source.stem if options.source else "naca"
    out = Outputs(options, TABLE_SUFFIXES, None, f"{name}_pressure.png")
    with stages(5) as start:
        start("reading")
        wing = Wing(_read(options), options.mach, options.angle)
        start("coarse flow")
        rough = _solved(wing, wing.nodes(options.count // 2, options.seed), None)
        start("fine flow")
        flow = _solved(wing, wing.nodes(options.count, options.seed), rough)
        values, before = wing.coefficients(flow), wing.coefficients(rough)
        if (fastest := greatest_mach(flow)) > 1:
            warn(f"{_supersonic(fastest)}, so these results may be far off. {NO_SHOCKS}")
        if out.picture or out.files:
            start("sensitivity")
            found = _lift_sensitivity(wing, flow)
            start("writing")
            _write(out, wing, flow, found)
    report = {key: float(value) for key, value in values.items()}
    errors = {key: abs(report[key] - float(before[key])) for key in report}
    speed = {"greatest_mach": fastest, "flow": "supersonic in part" if fastest > 1 else "subsonic"}
    return report | {"estimated_error": errors} | speed | {"nodes": len(flow.u)} | out.report()


def _read(options: Namespace) -> Any:
    reading = {key: value for key in READER_OPTIONS if (value := vars(options)[key]) is not None}
    if options.source:
        return read_shape(options.source, chord=1.0, position=(0, 0), **reading)
    for key in reading:
        raise UsageError(f"--{key.replace('_', '-')} is for a FILE. Leave it out with --naca.")
    return naca(options.naca)


def _supersonic(mach: float) -> str:
    return f"The flow turns supersonic, and reaches Mach {mach:.2f}"


def _solved(wing: Wing, nodes: np.ndarray, last: Solved | None) -> Solved:
    try:
        return wing.flow(nodes, last)
    except SolverError as error:
        cause = "The flow may turn supersonic, or separate from a corner"
        if last is not None and (fastest := greatest_mach(last)) > 1:
            cause = f"{_supersonic(fastest)} on the coarse cloud"
        raise SolverError(
            f"No steady flow was found on {len(nodes)} nodes. {cause}. {NO_SHOCKS}"
        ) from error


def _lift_sensitivity(wing: Wing, flow: Solved) -> Sensitivity:
    def lift(ops: Any) -> Any:
        return wing.coefficients(wing.solved(ops, known, flow.u))["lift"]

    ops, known = flow.problem.ops, float(wing.coefficients(flow)["lift"])
    return sensitivity(lift, ops.nodes, wing.domain, degree=ops.degree)


def _write(out: Outputs, wing: Wing, flow: Solved, found: Sensitivity) -> None:
    """The sensitivity is by a move out of the airfoil, and so into the domain."""
    rule = flow.problem.ops.boundary
    real = np.asarray(rule.weights) > 0
    on = np.asarray(rule.on("wing"))[real]
    points, slope = found.points[on], -found.density[on]
    pressure = np.asarray(wing.surface_pressure(flow))[real][on]
    sides = wing.sides(points)
    for file in out.files:
        rows = np.concatenate([side[:: 1 if k % 2 else -1] for k, side in enumerate(sides)])
        out.table(
            file, points[rows], pressure_coefficient=pressure[rows], lift_sensitivity=slope[rows]
        )
    if not out.picture:
        return
    from jaxsbp import plot

    with out.figure(12, 3.6) as figure:
        around, along, response = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
        field = wing.pressure_coefficient(flow.problem.pressure(flow.u))
        style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "ax": around}
        window = [[-0.3, -0.5], [1.3, 0.5]]
        plot.field(flow.problem.ops, field, label="pressure coefficient", window=window, **style)
        for k, side in enumerate(sides):
            label = ("upper", "lower")[k] if k < 2 else None
            along.plot(points[side, 0], pressure[side], f"C{k % 2}", label=label)
            response.plot(points[side, 0], slope[side], f"C{k % 2}")
        along.set(xlabel="x", ylabel="pressure coefficient")
        along.invert_yaxis()
        along.legend()
        response.set(xlabel="x", ylabel="lift per outward move and length", yscale="symlog")
        # It grows without bound towards a sharp trailing edge.
        response.set_ylim(-1e3, 1e3)
