"""What every reader and writer does with its path."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxsbp.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def named_in_errors(path: PathLike) -> Iterator[Path]:
    """Yield the path, and turn what goes wrong with it into an InputError that names it."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r:.60}.")
    try:
        yield Path(path)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


@contextmanager
def written(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose contents replace the file at once, and only if all of them are written."""
    with named_in_errors(path) as given:
        target = Path(os.path.realpath(given))
        if target.exists() and not target.is_file():
            raise InputError("This is not a regular file. Give the name of a file to write.")
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
