"""The command line. Each command is a module with `add_options`, `run` and `EXAMPLES`."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import jax
from tqdm import tqdm

from jaxsbp.cli import advect, airfoil, build, demo, info, nodes
from jaxsbp.cli.options import READER_OPTIONS, Parser, UsageError, escape_negative_values
from jaxsbp.core import native
from jaxsbp.core.cache import use_cache
from jaxsbp.errors import AccuracyWarning, InfeasibleNormError, InputError, SolverError

COMMANDS = {
    "build": build,
    "advect": advect,
    "airfoil": airfoil,
    "nodes": nodes,
    "info": info,
    "demo": demo,
}
# The exit statuses of a failure, of wrong usage and, as in shells, of an interrupt.
FAILED, MISUSED, INTERRUPTED = 1, 2, 130
# A keyword of the library in a message, with any value: columns=(1, 2).
_KEYWORD = re.compile(
    rf"\b({'|'.join(READER_OPTIONS)}|resolution|chord|angle|position)=(\([^)]*\)|'.*?'|\d*)"
)
# The library's remedies, as they are typed here.
_ADVICE_AS_FLAGS = {
    "Call repair_nodes": "Pass --repair",
    "Allow new nodes with add=True": "Leave out --no-add",
    "Keep nodes[domain.contains(nodes)], or check the domain: a hole is written ~Ball(...).": (
        "Remove them, or check --box, --inside and the sign of any level set."
    ),
    "Use read_domain, or export its surface as STL": "Give one in 2D as --mesh",
    "Read an outline with read_shape": "Give an outline as --shape",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, print its report or one line of error, and return the exit status."""
    try:
        arguments = escape_negative_values(sys.argv[1:] if argv is None else argv)
        options = _parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        note = None if options.no_cache else use_cache()
        with _plain_warnings():
            report = options.run(options) | ({"cache": note} if note else {})
        print(json.dumps(report) if options.json else _as_text(report), flush=True)
    except UsageError as error:
        return _fail(str(error), MISUSED)
    except (InputError, InfeasibleNormError, SolverError) as error:
        return _fail(_with_flags(str(error)), FAILED)
    except (MemoryError, OSError, jax.errors.JaxRuntimeError) as error:
        return _fail(f"The run stopped: {str(error) or 'out of memory'}", FAILED)
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    return 0


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        product = "C++" if native.available() else f"JAX ({native.absence()})"
        print(f"jaxsbp {version('jaxsbp')}\nsparse product: {product}")
        parser.exit()


def _parser() -> Parser:
    first_examples = "".join(c.EXAMPLES.splitlines(True)[0] for c in COMMANDS.values())
    parser = Parser(
        prog="jaxsbp",
        description="Summation-by-parts operators on point clouds.",
        epilog=f"examples:\n{first_examples}",
    )
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        help="show the version, and which sparse product is in use",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            usage=f"%(prog)s{ {'demo': '', 'info': ' FILE'}.get(name, ' [FILE]') } [options]",
            epilog=f"examples:\n{module.EXAMPLES}",
        )
        command.add_argument("--json", action="store_true", help="print the report as JSON")
        command.add_argument("--no-cache", action="store_true", help="keep no compiled kernels")
        module.add_options(command)
        command.set_defaults(run=module.run)
    return parser


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each `AccuracyWarning` once, as one line with no place in the source."""
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, AccuracyWarning):
            usual(message, category, *place, **more)
        elif (line := _printable(_with_flags(" ".join(str(message).split())))) not in seen:
            seen.add(line)
            tqdm.write(f"jaxsbp: warning: {line}", sys.stderr)

    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = show
        yield


def _with_flags(message: str) -> str:
    def option(match: re.Match[str]) -> str:
        value = match[2][1:-1].replace(",", "") if match[2].startswith("(") else match[2]
        return f"--{match[1].replace('_', '-')} {value}".rstrip()

    for remedy, typed in _ADVICE_AS_FLAGS.items():
        message = message.replace(remedy, typed)
    return _KEYWORD.sub(option, message)


def _as_text(report: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {shown(item)}" for name, item in value.items())
        if isinstance(value, list):
            return " ".join(map(shown, value))
        if isinstance(value, float):
            return f"{value:.9g}" if abs(value) >= 1e-2 else f"{value:.3g}"
        return str(value)

    width = max(map(len, report)) + 2
    lines = (f"{k.replace('_', ' '):<{width}}{shown(v)}" for k, v in report.items() if v != [])
    return "\n".join(map(_printable, lines))


def _printable(line: str) -> str:
    """Text from a file must neither steer the terminal nor fail to encode."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)


def _fail(message: str, status: int) -> int:
    print(f"jaxsbp: error: {_printable(message)}", file=sys.stderr)
    return status
