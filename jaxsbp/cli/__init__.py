"""The command line."""

import argparse
import sys
from collections.abc import Sequence

import jax

from jaxsbp.cli import advect, demo
from jaxsbp.errors import InfeasibleNormError, InputError, SolverError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    parser = argparse.ArgumentParser(prog="jaxsbp")
    commands = parser.add_subparsers(required=True)
    for name, module in (("demo", demo), ("advect", advect)):
        command = commands.add_parser(name, help=module.__doc__)
        command.add_argument("--degree", type=int, default=2)
        command.add_argument("--picture", default=f"{name}.png")
        module.add_options(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        report = options.run(options)
    except (InputError, InfeasibleNormError, SolverError) as error:
        print(f"jaxsbp: error: {error}", file=sys.stderr)
        return 1
    for key, value in report.items():
        shown = f"{value:.6g}" if isinstance(value, float) else value
        print(f"{key.replace('_', ' '):<20}{shown}")
    return 0
