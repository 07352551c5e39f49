"""Generate nodes in a domain, or repair those of a file."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from typing import Any

from jaxsbp.cli.build import draw_cloud
from jaxsbp.cli.case import read_case
from jaxsbp.cli.cloud import case_nodes, degree_of, repaired
from jaxsbp.cli.options import UsageError, add_geometry, add_output, add_picture, number
from jaxsbp.cli.outputs import TABLE_SUFFIXES, Outputs, stem
from jaxsbp.cli.progress import stages
from jaxsbp.construction.plan import operators
from jaxsbp.files import write_vtk

EXAMPLES = """\
  jaxsbp nodes --box -1 1 -1 1 --hole 0 0 0.25 --count 2000 --grading 3 -o nodes.csv
  jaxsbp nodes --naca 2412 --count 5000 --layer body 2e-4 1.2 -o layered.csv
  jaxsbp nodes coarse.csv --box 0 1 0 1 --degree 4 -o repaired.csv
"""


def add_options(parser: ArgumentParser) -> None:
    add_output(parser, ".csv (default FILE_nodes.csv), .txt, .npy or .vtu; may be repeated")
    add_picture(parser)
    parser.add_argument("--no-add", action="store_true", help="repair only by moving nodes")
    parser.add_argument(
        "--layer",
        nargs=3,
        action="append",
        metavar=("NAME", "HEIGHT", "GROWTH"),
        help="a wall layer on a boundary, such as body, hole or y-; may be repeated",
    )
    add_geometry(parser, "nodes or a mesh to repair, or a body to put nodes round")


def run(options: Namespace) -> dict[str, Any]:
    out = Outputs(options, (*TABLE_SUFFIXES, ".vtu"), f"{stem(options)}_nodes.csv", None)
    layers = _layers(options.layer or ())
    with stages(3) as start:
        start("reading")
        case = read_case(options)
        start("placing nodes")
        nodes, degree = case_nodes(case, options, layers), degree_of(options)
        if case.nodes is not None or options.repair or options.degree:
            nodes = repaired(case, nodes, degree, add=not options.no_add)
            case.notes["degree"] = degree
        start("writing")
        for file in out.files:
            if file.suffix.lower() == ".vtu":
                out.done += write_vtk(file, nodes)
            else:
                out.table(file, nodes)
        if out.picture:
            draw_cloud(out, operators(nodes, case.domain, degree=degree))
    return {"nodes": len(nodes), "dimension": nodes.shape[1]} | case.notes | out.report()


def _layers(given: Iterable[Sequence[str]]) -> dict[str, tuple[float, float]]:
    layers = {}
    for name, height, growth in given:
        if name in layers:
            raise UsageError(f"--layer names {name!r:.60} twice. Give each boundary one layer.")
        try:
            layers[name] = number(height), number(growth)
        except ArgumentTypeError as error:
            raise UsageError(f"--layer takes NAME HEIGHT GROWTH, and {error}.") from error
    return layers
