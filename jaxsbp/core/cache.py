"""Compiled programs on disk.

JAX's cache finds a program by its lowered text, so a hit still pays for tracing and lowering. The
library's own kernels are therefore also filed by their arguments' types and the library's source.
"""

import copyreg
import hashlib
import io
import logging
import os
import pickle
import platform
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import Jaxpr

from jaxsbp.core import native
from jaxsbp.core.tuning import TUNING

# The code that may be part of a key. Any other may have changed since the program was saved.
KNOWN_PACKAGES = "jaxsbp", "jax", "jaxlib", "equinox", "numpy"
# Taken at import, since an edit after it does not reach this process.
_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()

# JAX keeps only the programs that took this long to compile.
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_LOCK = threading.Lock()

_folder: Path | None = None


def configure(*, cache: bool = True) -> None:
    """Turn on double precision, and keep compiled programs on disk for later processes.

    Call it once, before making any array. The programs go in the folder `jaxsbp` of
    `$XDG_CACHE_HOME` or `~/.cache`, as those of the command line do, unless JAX has been given a
    cache folder already. The folder may be shared by processes, and deleted at any time.

    Args:
        cache: Whether to keep compiled programs. If not, only double precision is turned on.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsbp as sbp
        >>> sbp.configure(cache=False)
        >>> jnp.zeros(1).dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", True)
    if cache and (note := use_cache()):
        logging.getLogger("jaxsbp").warning(note)


def use_cache() -> str | None:
    """Turn on the cache. Returns a note if its folder cannot be written."""
    global _folder
    _silence_loading()
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    given = jax.config.values["jax_compilation_cache_dir"]
    if given and "://" in str(given):
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = Path(given) if given else Path(home, "jaxsbp").expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A folder that can only be read still serves what it holds.
        _folder = folder / "kernels"
        _folder.mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=_folder).close()
    except (OSError, RuntimeError) as error:
        remedy = "Give JAX another cache folder" if given else "Set XDG_CACHE_HOME"
        return f"Compiled kernels are not kept ({error}). {remedy}."
    if not given:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update(_LEAST_SECONDS, 0)
        # JAX looks for the folder only once, which it may have done already.
        reset_cache()
    return None


def _silence_loading() -> None:
    """XLA logs a long and harmless note on processor features for each program that it loads."""
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        # The setting reaches JAX's Python loggers too, which stay as they are.
        loggers = [logging.getLogger(name) for name in ("jax", "jaxlib")]
        before = [(logger.level, logger.handlers[:]) for logger in loggers]
        jax.config.update("jax_logging_level", "CRITICAL")
        for logger, (level, handlers) in zip(loggers, before, strict=True):
            logger.handlers = handlers
            logger.setLevel(level)


class Summary(NamedTuple):
    """What tracing tells of a program: the types of its results, and its numbers per operation."""

    results: Any
    work: int


@dataclass(frozen=True)
class Entry:
    """The file of one program. It begins with a checksum, and is replaced in one step."""

    path: Path

    def load(self) -> tuple[Any, Summary] | None:
        """The program and its summary, unless the file is missing or damaged."""
        try:
            data = self.path.read_bytes()
        except OSError:
            return None
        if data[:32] != self._checksum(data[32:]):
            return None
        _link_lapack()
        serialized, arguments, summary = pickle.loads(data[32:])
        structure = jax.tree.structure(summary.results)
        return deserialize_and_load(serialized, arguments, structure), summary

    def compile(self, function: Any, shapes: Any, options: Any, summary: Summary) -> Any:
        """Compile a program and save it. If that fails, it only costs the next process time."""

        def filed(*arrays: Any) -> Any:
            return function(*arrays)

        # A program that came from JAX's cache cannot be saved again, so this name never enters it.
        filed.__name__ = f"{function.__name__}_filed"
        lowered = jax.jit(filed, compiler_options=options).lower(*shapes)
        with _LOCK:
            usual = jax.config.values[_LEAST_SECONDS]
            jax.config.update(_LEAST_SECONDS, float("inf"))
            try:
                compiled = lowered.compile()
            finally:
                jax.config.update(_LEAST_SECONDS, usual)
        # A program with a callback, such as a user's `jax.debug.print`, cannot be pickled.
        with suppress(OSError, AttributeError, pickle.PicklingError):
            data = pickle.dumps((*serialize(compiled)[:2], summary))
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.path.parent) as scratch:
                (new := Path(scratch, "new")).write_bytes(self._checksum(data) + data)
                new.replace(self.path)
        return compiled

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + data).digest()


def entry(recipe: Any, shapes: Any) -> Entry | None:
    """Where a program is filed, unless the cache is off or the recipe holds a user's code."""
    # A loaded program cannot follow its arguments to other devices. There JAX's cache serves alone.
    if _folder is None or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return None
    if not _types_can_be_saved():
        return None
    settings = [
        (name, str(value))
        for name, value in sorted(jax.config.values.items())
        if "log" not in name and "cache" not in name
    ]
    types = [(shape.shape, shape.dtype.name, shape.weak_type) for shape in shapes]
    key, text = (recipe, types, settings, repr(TUNING), _environment()), io.BytesIO()
    try:
        _KeyPickler(text).dump(key)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return Entry(_folder / hashlib.sha256(text.getvalue()).hexdigest())


@cache
def _types_can_be_saved() -> bool:
    """Whether JAX's types come back from a file as they were. A saved program holds some."""
    scalar = jax.typeof(np.zeros(()))
    # In JAX 0.12 the default layout is one object, of which pickling would make a second.
    if type(layout := getattr(scalar, "layout", None)).__name__.endswith("Singleton"):
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))  # type: ignore[arg-type,return-value]
    return bool(pickle.loads(pickle.dumps(scalar)) == scalar)


def _default_layout() -> Any:
    return jax.typeof(np.zeros(())).layout


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


class _KeyPickler(pickle.Pickler):
    """Gives equal bytes for equal keys, and refuses what means something only in this process."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        if any(value is kind for kind in (str, int, float, bool)):
            return NotImplemented
        if isinstance(value, Jaxpr):
            raise pickle.PicklingError("A traced program may hold a user's code")
        code = value if isinstance(value, type | FunctionType) else type(value)
        if code.__module__.partition(".")[0] not in (*KNOWN_PACKAGES, "copyreg"):
            raise pickle.PicklingError(f"{code!r} is not the library's")
        if isinstance(value, FunctionType) and "<" not in value.__qualname__:
            # Its name may belong to the kernel that wraps it.
            return str, (f"{value.__module__}.{value.__qualname__}",)
        return NotImplemented


@cache
def _environment() -> tuple[Any, ...]:
    """All else that a compiled program depends on."""
    device = jax.devices()[0]
    processor = platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    versions = platform.python_version(), *map(version, KNOWN_PACKAGES[1:])
    runtime = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    # Asking for the C++ product also links it, before any program that calls it is loaded.
    return _SOURCE, processor, versions, runtime, native.available()
