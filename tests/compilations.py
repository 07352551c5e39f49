"""Count the programs that JAX compiles."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    """Yield a list that gets the name of each program, even of one that a cache then supplies."""
    names = []

    def record(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
