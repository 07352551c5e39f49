"""A line on stderr that says what the host is doing, and when JAX is compiling.

Nothing here enters a traced program, so a display changes no result and no kernel.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jax import monitoring
from tqdm import tqdm

# JAX records a scalar when one of these starts, and a duration when it ends.
COMPILATION_EVENTS = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)


class Display:
    """A bar that ends with a note. One that counts steps is redrawn only a few times a second."""

    def __init__(self, bar: tqdm, counts_steps: bool) -> None:
        self.bar, self.counts_steps = bar, counts_steps
        self.note, self.compiling = "", False

    def advance(self, steps: int = 1, note: str = "") -> None:
        self.note = note
        self.write(redraw=False)
        self.bar.update(steps)

    def write(self, redraw: bool) -> None:
        parts = self.note, "compiling" if self.compiling else ""
        self.bar.set_postfix_str(", ".join(filter(None, parts)), refresh=redraw)

    def compilation_starts(self, event: str, *_: Any, **__: Any) -> None:
        if event in COMPILATION_EVENTS and _innermost.get() is self:
            self.compiling = True
            self.write(redraw=True)

    def compilation_ends(self, event: str, *_: Any, **__: Any) -> None:
        if event == COMPILATION_EVENTS[-1] and self.compiling:
            self.compiling = False
            self.write(redraw=True)


_innermost: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def display(
    shown: bool, title: str = "", steps: int | None = None, **style: Any
) -> Iterator[Display]:
    """A bar of so many `steps`, or else a line with a `title`. `style` goes to `tqdm`."""
    usual = {"bar_format": "{desc} [{elapsed}{postfix}]"} if steps is None else {"unit": "step"}
    options = {"desc": title, "total": steps, "leave": None} | usual | style
    with tqdm(disable=not shown, **options) as bar:
        opened = Display(bar, counts_steps=steps is not None)
        if not shown:
            yield opened
            return
        token = _innermost.set(opened)
        monitoring.register_scalar_listener(opened.compilation_starts)
        monitoring.register_event_duration_secs_listener(opened.compilation_ends)
        try:
            yield opened
        finally:
            monitoring.unregister_event_duration_listener(opened.compilation_ends)
            monitoring.unregister_scalar_listener(opened.compilation_starts)
            _innermost.reset(token)


def report(note: str) -> None:
    """Put a stage or a residual on the innermost display, if there is one that counts no steps."""
    if (opened := _innermost.get()) is not None and not opened.counts_steps:
        opened.note = note
        opened.write(redraw=True)
