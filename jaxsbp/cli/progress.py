"""A bar for the stages of a command, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxsbp.core.progress import display, report


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def stages(total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that starts the next stage under a name. Planning adds its own stages."""
    form = "{desc:<19}{bar:10} {n}/{total} [{elapsed}{postfix}]"
    with display(on_terminal(), total=total, leave=False, bar_format=form) as shown:

        def start(name: str) -> None:
            shown.bar.n += bool(getattr(shown.bar, "desc", ""))
            shown.bar.set_description_str(name, refresh=False)
            report("")

        yield start
