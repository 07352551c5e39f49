"""Generate nodes in a domain, or repair those of a file."""

from argparse import ArgumentParser, Namespace
from typing import Any

from jaxsbp.cli.build import draw_cloud
from jaxsbp.cli.case import read_case
from jaxsbp.cli.cloud import case_nodes, degree_of, repaired
from jaxsbp.cli.options import add_geometry, add_output, add_picture
from jaxsbp.cli.outputs import TABLE_SUFFIXES, Outputs, stem
from jaxsbp.cli.progress import stages
from jaxsbp.construction.plan import operators
from jaxsbp.files import write_vtk

EXAMPLES = """\
  jaxsbp nodes --box -1 1 -1 1 --hole 0 0 0.25 --count 2000 --grading 3 -o nodes.csv
  jaxsbp nodes coarse.csv --box 0 1 0 1 --degree 4 -o repaired.csv
"""


def add_options(parser: ArgumentParser) -> None:
    add_output(parser, ".csv (default FILE_nodes.csv), .txt, .npy or .vtu; may be repeated")
    add_picture(parser)
    parser.add_argument("--no-add", action="store_true", help="repair only by moving nodes")
    add_geometry(parser, "nodes or a mesh to repair, or a body to put nodes round")


def run(options: Namespace) -> dict[str, Any]:
    out = Outputs(options, (*TABLE_SUFFIXES, ".vtu"), f"{stem(options)}_nodes.csv", None)
    with stages(3) as start:
        start("reading")
        case = read_case(options)
        start("placing nodes")
        nodes, degree = case_nodes(case, options), degree_of(options)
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
