"""Ctrl-C, which ends a search after its present step."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def interrupts() -> Iterator[threading.Event]:
    """An event that Ctrl-C sets. A second Ctrl-C leaves the block without ending the step.

    Raised at once, an interrupt could land in a callback, where JAX turns it into another error.
    """
    stop = threading.Event()

    def handler(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    usual: Callable[..., Any] = signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is usual:
        signal.signal(signal.SIGINT, handler)
    try:
        yield stop
    except KeyboardInterrupt:
        stop.set()
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        stop.set()
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)
