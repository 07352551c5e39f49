"""The sparse product in C++, which is there if a compiler was when the package was installed."""

import ctypes
import logging
import os
from functools import cache
from pathlib import Path

import jax

LIBRARY = Path(__file__).parents[1] / "linalg" / "libstrips.so.1"
TARGETS = {name: f"jaxsbp_strips_{name}" for name in ("float32", "float64")}


@cache
def absence() -> str | None:
    """Why the C++ product is not in use, or None once XLA knows it."""
    if os.environ.get("JAXSBP_NATIVE") == "0":
        return "JAXSBP_NATIVE is 0"
    if not LIBRARY.exists():
        return "installed without a C++ compiler"
    if jax.default_backend() != "cpu":
        return "the C++ one serves only a CPU"
    try:
        # The backend has started by now, so it refuses at once a library that it cannot call.
        library = ctypes.CDLL(str(LIBRARY))
        for target in TARGETS.values():
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(library, target)))
    except (OSError, AttributeError, RuntimeError) as error:
        reason = f"the C++ one did not load: {error}"
        logging.getLogger("jaxsbp").warning(
            f"The sparse product runs in JAX, since {reason}. Install jaxsbp again from source."
        )
        return reason
    return None


def available() -> bool:
    return absence() is None
