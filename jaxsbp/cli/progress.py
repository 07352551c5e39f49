"""A bar for the stages of a command, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def stages(total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that starts the next stage under a name."""
    form = "{desc:<26}{bar:20} {n}/{total} [{elapsed}]"
    with tqdm(total=total, leave=False, disable=not on_terminal(), bar_format=form) as bar:

        def start(name: str) -> None:
            bar.n += bool(getattr(bar, "desc", ""))
            bar.set_description_str(name)

        yield start
