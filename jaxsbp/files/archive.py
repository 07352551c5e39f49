"""The saved format: named arrays in a .npz file or a Zarr folder, as in docs/saved-format.md."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.core.polynomials import exponents
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.folders import Stored, holds_save, read_folder
from jaxsbp.files.paths import PathLike, written

FORMAT, VERSION = "jaxsbp operators", 2
# Operators hardly compress, so a file that unpacks to this many times its size holds none.
MAX_COMPRESSION_RATIO = 100

Arrays = dict[str, Any]

# Each array's kind and axes. The kind is text, floats, any integers, or indices along an axis, to
# which "?" adds -1 for none.
SCHEMA = {
    "degree": ("int", ""),
    "nodes": ("float", "nodes dim"),
    "mass": ("float", "nodes"),
    "order": ("nodes", "nodes"),
    "skew_nodes": ("nodes", "pairs 2"),
    "skew": ("float", "pairs dim"),
    "box": ("float", "2 dim"),
    "exponents": ("int", "basis dim"),
    "cell_nodes": ("nodes", "cells stencil"),
    "cell_fit": ("float", "cells basis stencil"),
    "cell_anchor": ("float", "cells dim"),
    "cell_width": ("float", "cells"),
    "cell_radius": ("float", "cells"),
    "boundary_cell": ("cells", "walls"),
    "boundary_label": ("int", "walls"),
    "boundary_points": ("float", "walls points dim"),
    "boundary_weights": ("float", "walls points"),
    "boundary_normals": ("float", "walls points dim"),
    "boundary_basis": ("float", "walls points basis"),
    "boundary_names": ("text", ""),
    "face_cells": ("cells", "faces 2"),
    "face_points": ("float", "faces dim"),
    "face_weights": ("float", "faces"),
    "face_basis": ("float", "faces 2 basis"),
    "panel_cells": ("cells?", "panels 2"),
    "panel_points": ("float", "panels points dim"),
    "panel_normals": ("float", "panels points dim"),
    "tree_roots": ("int", "dim"),
    "tree_planes": ("float", "planes"),
    "tree_child": ("boxes?", "boxes"),
    "tree_cell": ("cells?", "boxes"),
    "simplex_box": ("boxes", "simplices"),
    "simplex_cell": ("cells", "simplices"),
    "simplex_sides": ("float", "simplices corners corners"),
    "shape": ("text", ""),
    "shape_values": ("float", "values"),
    "node_metric": ("float", "nodes dim dim"),
    "cell_metric": ("float", "cells dim dim"),
    "face_shrink": ("float", "faces"),
    "periodic": ("int", "dim"),
}
SINCE_VERSION_2 = "node_metric", "cell_metric", "face_shrink"
# Of these a part reads only its own rows from a folder. All the others are small, or narrow.
WIDE = {
    "skew_nodes",
    "skew",
    "cell_nodes",
    "cell_fit",
    "boundary_basis",
    "face_basis",
    "panel_points",
    "panel_normals",
}
_TYPES = {"float": "<f8", "text": "<U"}


def damaged(cause: str) -> InputError:
    return InputError(f"The file is damaged: {cause}. Copy it again, or save the operators again.")


def even_metrics(arrays: Arrays) -> Arrays:
    """The metrics of a cloud that is not stretched, as every cloud in version 1 is taken to be."""
    identity = np.eye(arrays["box"].shape[-1])
    return {
        "node_metric": np.tile(identity, (arrays["mass"].size, 1, 1)),
        "cell_metric": np.tile(identity, (arrays["cell_width"].size, 1, 1)),
        "face_shrink": np.ones(arrays["face_weights"].size),
    }


def typed(name: str, values: Any) -> np.ndarray:
    return np.asarray(values, _TYPES.get(SCHEMA[name][0], "<i4"))


def write_archive(path: PathLike, arrays: Arrays) -> None:
    arrays = {name: typed(name, arrays[name]) for name in SCHEMA}
    with written(path) as stream:
        np.savez(stream, format=FORMAT, version=VERSION, **arrays)


def holds_operators(path: Path) -> bool:
    """Whether the file is meant as saved operators, and not as nodes."""
    if holds_save(path):
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "version.npy", "mass.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def read_archive(path: Path) -> Arrays:
    """The arrays, with their kinds, shapes and indices checked.

    The `WIDE` ones of a folder are read, and checked, when they are indexed.
    """
    if path.is_dir():
        return _read_by_parts(path)
    limits.check_file(path, limits.MAX_SAVED_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > MAX_COMPRESSION_RATIO * path.stat().st_size:
                raise damaged(f"it unpacks to over {MAX_COMPRESSION_RATIO} times its size")
            absent = [*SINCE_VERSION_2] if _checked_version(archive) == 1 else []
            absent += ["periodic"] * ("periodic.npy" not in archive.namelist())
            arrays = {name: _member(archive, name) for name in SCHEMA if name not in absent}
            arrays.setdefault("periodic", np.zeros(arrays["box"].shape[-1], int))
            if "node_metric" in absent:
                arrays |= even_metrics(arrays)
    except (InputError, PermissionError):
        raise
    except Exception as error:
        # The zip and array readers raise errors of many types.
        raise damaged(f"it is cut short, altered or not a .npz file ({error!s:.80})") from error
    _check_arrays(arrays)
    return arrays


@dataclass(frozen=True)
class _CheckedRows:
    stored: Stored
    shape: tuple[int, ...]
    check: Callable[[np.ndarray], np.ndarray]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.check(self.stored[rows])


def _read_by_parts(folder: Path) -> Arrays:
    stored, texts = read_folder(folder, FORMAT)
    arrays: Arrays = {name: np.array(text) for name, text in texts.items()}
    arrays |= {name: array if name in WIDE else array[...] for name, array in stored.items()}
    for name in sorted(SCHEMA.keys() - arrays.keys())[:1]:
        raise damaged(f"it has no array {name}")
    _check_arrays(arrays)
    return arrays


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        raise damaged(f"it has no array {name}")
    with archive.open(f"{name}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        # The checksum is tested only at the end of a member.
        if stream.read(1):
            raise damaged(f"{name} is longer than its header says")
    return array


def _checked_version(archive: zipfile.ZipFile) -> int:
    if "format.npy" not in archive.namelist() or str(_member(archive, "format")) != FORMAT:
        raise InputError("This file holds no saved operators. Give one that save or build wrote.")
    if (version := int(_member(archive, "version"))) > VERSION:
        raise InputError(
            f"The file has version {version} of the format, and this jaxsbp reads up to {VERSION}. "
            "Upgrade jaxsbp."
        )
    if version < 1:
        raise damaged(f"its version is {version}")
    return version


def _checked_values(name: str, end: int | None, array: np.ndarray) -> np.ndarray:
    """Indices must be below `end`."""
    kind = SCHEMA[name][0]
    if kind == "float" and not np.isfinite(array).all():
        raise damaged(f"{name} is not finite")
    if end is not None and ((array < -("?" in kind)) | (array >= end)).any():
        raise damaged(f"{name} has an index out of range")
    return (
        array
        if kind == "text"
        else array.astype(float if kind == "float" else np.int32, copy=False)
    )


def _check_arrays(arrays: Arrays) -> None:
    sizes = {"2": 2}
    for name, (kind, axes) in SCHEMA.items():
        array = arrays[name]
        wanted = tuple(map(sizes.setdefault, axes.split(), (*array.shape, -1, -1, -1)))
        if array.shape != wanted or array.dtype.kind != np.dtype(_TYPES.get(kind, "i")).kind:
            raise damaged(f"{name} has type {array.dtype} and shape {array.shape}")
        check = partial(_checked_values, name, sizes.get(kind.rstrip("?")))
        arrays[name] = (
            _CheckedRows(array, array.shape, check) if isinstance(array, Stored) else check(array)
        )
    degree, dim, child = int(arrays["degree"]), sizes["dim"], arrays["tree_child"]
    if not (1 <= degree <= MAX_DEGREE and 1 <= dim <= 3):
        raise damaged(f"its degree is {degree} and its dimension {dim}")
    roots, parents = arrays["tree_roots"].astype(float), np.flatnonzero(child >= 0)
    valid = {
        "exponents": np.array_equal(arrays["exponents"], exponents(degree, dim)),
        "order": len(np.unique(arrays["order"])) == sizes["nodes"],
        "boundary_points": sizes["points"] == (degree + 1) ** (dim - 1),
        "boundary_cell": sizes["walls"] or arrays["periodic"].all(),
        "tree_roots": roots.min() > 0 and (roots + 1).sum() == sizes["planes"],
        # A search would never end in a tree whose children do not follow their parents.
        "tree_child": ((parents < child[parents]) & (child[parents] + 2**dim <= len(child))).all(),
        "node_metric": (np.linalg.eigvalsh(arrays["node_metric"]) > 0).all(),
        "cell_metric": (np.linalg.eigvalsh(arrays["cell_metric"]) > 0).all(),
        "simplex_sides": sizes["corners"] == dim + 1,
    }
    for name in (name for name, holds in valid.items() if not holds):
        raise damaged(f"{name} does not fit the other arrays")
