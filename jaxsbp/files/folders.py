"""Arrays in a Zarr folder, of which every part writes its own rows, through TensorStore.

Each save goes to a new subfolder. Only when all parts have finished does `zarr.json` name it, and
the earlier one is then deleted. So a save that is cut off leaves the last one whole.
"""

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsbp.core.part import Part
from jaxsbp.errors import InputError
from jaxsbp.files.paths import PathLike, named_in_errors, written

VERSION = 3
# The numbers in a chunk, which is one file. A reader of a few rows reads this many.
CHUNK = 2**18
INDEX = "zarr.json"
SAVE = re.compile(r"save-[0-9a-f]{16}")
CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


class Piece(NamedTuple):
    """One part's rows of an array. They lie at `rows`, or else after those of the earlier parts."""

    values: np.ndarray
    rows: np.ndarray | None = None

    @staticmethod
    def of_whole(part: Part, array: np.ndarray) -> "Piece":
        """A share of an array that every part holds."""
        return Piece(array[part.rows(len(array))] if array.ndim else array)


class Stored:
    """An array in a folder, of which only the rows that are asked for are read."""

    def __init__(self, folder: Path) -> None:
        with _reading():
            self._store = _open(folder, read=True)
        self.shape, self.dtype = tuple(self._store.shape), self._store.dtype.numpy_dtype

    def __getitem__(self, rows: Any) -> np.ndarray:
        with _reading():
            if 0 in self.shape:
                return np.zeros(self.shape, self.dtype)[rows]
            wanted = self._store[rows]
            return (
                np.asarray(wanted.read().result())
                if wanted.size
                else np.zeros(wanted.shape, self.dtype)
            )


def write_folder(
    part: Part, path: PathLike, kind: str, pieces: Mapping[str, Piece], texts: Mapping[str, str]
) -> None:
    """Replace the folder's arrays and texts. Every part calls this, with its own pieces."""
    first = part.index == 0
    shapes = part.gather({name: piece.values.shape for name, piece in pieces.items()})
    with named_in_errors(path) as folder, _writing():
        save = folder / part.gather(_new_save(folder, kind) if first else None)[0]
        for name, (values, _) in pieces.items() if first else ():
            total = [sum(own[name][0] for own in shapes)] if values.ndim else []
            _create(save / name, [*total, *values.shape[1:]], values.dtype)
        part.gather(None)
        for name, (values, rows) in pieces.items():
            if values.size and (values.ndim or first):
                start = sum(sum(own[name][:1]) for own in shapes[: part.index])
                run = slice(start, start + len(values)) if values.ndim else ()
                _open(save / name, write=True)[run if rows is None else rows].write(values).result()
        part.gather(None)
    if first:
        index = {"format": kind, "version": VERSION, "save": save.name, "arrays": [*pieces]}
        _commit(folder, index | {"texts": dict(texts)})


def holds_save(folder: Path) -> bool:
    return (folder / INDEX).exists()


def is_new(folder: Path) -> bool:
    """Whether no save has been completed there. A place that is in other use is refused."""
    if holds_save(folder):
        return False
    if folder.exists() and not (folder.is_dir() and all(map(_is_ours, folder.iterdir()))):
        raise InputError("This is a file, or a folder with other contents. Give a new name.")
    return True


def read_folder(folder: Path, kind: str) -> tuple[dict[str, Stored], dict[str, str]]:
    """The arrays and the texts of the last whole save."""
    if not holds_save(folder):
        raise InputError(f"This is no folder with a whole save of {kind}. Check the path.")
    index = _index(folder, kind)
    with _reading():
        if index["version"] > VERSION:
            raise InputError(
                f"The folder has version {index['version']} of the format, and this jaxsbp reads "
                f"up to {VERSION}. Upgrade jaxsbp."
            )
        if not SAVE.fullmatch(index["save"]) or not all(map(str.isidentifier, index["arrays"])):
            raise ValueError(f"{INDEX} names other files than its own")
        arrays = {name: Stored(folder / index["save"] / name) for name in index["arrays"]}
        return arrays, {name: str(text) for name, text in index["texts"].items()}


def _index(folder: Path, kind: str) -> dict[str, Any]:
    with _reading():
        index = json.loads((folder / INDEX).read_bytes()).get("attributes", {})
        if index.get("format") != kind:
            found = index.get("format", "another program's data")
            raise InputError(f"The folder holds {found!s:.40}, and no {kind}. Give another folder.")
    return index


def _new_save(folder: Path, kind: str) -> str:
    if not is_new(folder):
        _index(folder, kind)
    folder.mkdir(exist_ok=True)
    (save := folder / f"save-{secrets.token_hex(8)}").mkdir()
    (save / INDEX).write_bytes(_group({}))
    return save.name


def _is_ours(entry: Path) -> bool:
    """Whether a save that was cut off can have left it."""
    return bool(SAVE.fullmatch(entry.name) or re.fullmatch(r"\.[0-9a-f]{16}\.part", entry.name))


def _commit(folder: Path, index: dict[str, Any]) -> None:
    with written(folder / INDEX) as stream:
        stream.write(_group(index))
    with named_in_errors(folder):
        if os.name == "posix":
            # The new name must be on the disk before the old save goes.
            os.fsync(handle := os.open(folder, os.O_RDONLY))
            os.close(handle)
        for entry in folder.iterdir():
            if SAVE.fullmatch(entry.name) and entry.name != index["save"]:
                shutil.rmtree(entry)


def _group(attributes: dict[str, Any]) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=1).encode()


def _create(folder: Path, shape: list[int], dtype: np.dtype) -> None:
    chunk = [max(size, 1) for size in shape]
    chunk[:1] = [min(rows, -(-CHUNK // int(np.prod(chunk[1:])))) for rows in chunk[:1]]
    grid = {"name": "regular", "configuration": {"chunk_shape": chunk}}
    metadata = {"shape": shape, "data_type": dtype.name, "chunk_grid": grid, "codecs": CODECS}
    _open(folder, metadata, create=True)


def _open(folder: Path, metadata: dict[str, Any] | None = None, **mode: Any) -> Any:
    """A chunk that is missing is an error, and not a run of zeros."""
    try:
        import tensorstore
    except ImportError as error:
        raise InputError(
            "Saving by parts needs TensorStore. Install it with: pip install tensorstore"
        ) from error
    spec = {
        "driver": "zarr3",
        "kvstore": {"driver": "file", "path": f"{folder.absolute()}/"},
        "metadata": metadata or {},
        "fill_missing_data_reads": False,
        "store_data_equal_to_fill_value": True,
    }
    return tensorstore.open(spec, **mode).result()


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"The folder is damaged ({error!s:.160}). Copy it again, or save it again."
        ) from error


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"The folder cannot be written ({error!s:.160}). Check that the disk has room, and "
            "that all processes share it. Any earlier save is still whole."
        ) from error
