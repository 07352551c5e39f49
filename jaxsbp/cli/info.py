"""Check saved operators, and fail if an identity does not hold."""

from argparse import ArgumentParser, Namespace
from typing import Any

from jaxsbp import files
from jaxsbp.cli.diagnostics import diagnostics
from jaxsbp.cli.options import path
from jaxsbp.errors import InputError

EXAMPLES = """\
  jaxsbp info wing_ops.npz --json
"""
# A hundred times what the construction promises, since errors grow with the grading.
MAX_ERROR = 1e-6


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path, metavar="FILE", help="a file from build or save")


def run(options: Namespace) -> dict[str, Any]:
    report = diagnostics(files.load(options.source))
    for name in ("derivative_error", "quadrature_error"):
        if not report[name] <= MAX_ERROR:
            raise InputError(
                f"{options.source}: The {name.replace('_', ' ')} is {report[name]:.2g}, so these "
                "are not SBP operators of their degree. Build them again."
            )
    if not report["smallest_weight"] > 0:
        raise InputError(
            f"{options.source}: The smallest weight is {report['smallest_weight']:.2g}, so "
            "there is no energy bound. Build the operators with the default norm."
        )
    return report
