"""Coordinates from NumPy and MATLAB files."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.options import Columns
from jaxsbp.files.tables.axes import axis_columns, names_axes
from jaxsbp.files.tables.columns import inferred_columns, named_columns, requested_columns

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
# Names that mark an array as the nodes when a file holds several.
_NODE_NAMES = {"nodes", "points", "coords", "coordinates", "vertices", "xy", "xyz"}


def read_array(path: Path, variable: str | None, columns: Columns | None) -> NDArray[np.float64]:
    """The coordinate columns of a .npy, .npz or .mat file."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with _loading("NumPy", "numpy.save"):
            mapped = np.lib.format.open_memmap(path, mode="r")
        array = np.array(mapped)
    else:
        arrays, others = _load_npz(path) if suffix == ".npz" else _load_mat(path)
        for name in others:
            if name == variable or (variable is None and _may_be_nodes(name, arrays)):
                raise InputError(
                    f"{name!r} may hold the nodes, but is no numeric array. Save them as one, "
                    "outside any struct, cell or object, or name another with variable=."
                )
        array = _choose(arrays, variable)
    names = array.dtype.names
    if names:
        chosen = requested_columns(columns, names, len(names)) if columns else named_columns(names)
        if not chosen:
            raise InputError(f"The fields {list(names)} are not x and y. Choose with columns=.")
        return _stack({names[i]: array[names[i]] for i in chosen})
    if array.ndim != 2:
        raise InputError(f"The array has shape {array.shape}. Save one of shape (N, 2) or (N, 3).")
    # MATLAB and Julia codes keep one node a column, and three nodes make no cloud.
    if len(array) in (2, 3) and array.shape[1] > 3:
        array = array.T
    limits.check_node_count(len(array))
    array = _real(array)
    if columns:
        return array[:, requested_columns(columns, None, array.shape[1])]
    return array[:, inferred_columns(dict(enumerate(array.T)), None)]


@contextmanager
def _loading(kind: str, writer: str) -> Iterator[None]:
    """Loaders raise errors of many types on a damaged file; all of them become InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"This is not a {kind} file of numbers, or it is damaged ({str(error)[:100]!r}). "
            f"Save the nodes as a numeric array with {writer}."
        ) from error


def _may_be_nodes(name: str, arrays: Mapping[str, NDArray]) -> bool:
    """Whether a variable's name says so, and that of no numeric array does."""
    named = names_axes(list(arrays)) or any(other.lower() in _NODE_NAMES for other in arrays)
    return not named and name.lower() in _NODE_NAMES | {"mesh", "grid", "cloud"}


def _load_npz(path: Path) -> tuple[dict[str, NDArray], list[str]]:
    """The numeric arrays, and the names of the rest."""
    arrays, others = {}, []
    with _loading("NumPy", "numpy.savez"), zipfile.ZipFile(path) as archive:
        limits.check_size(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as stream:
                pickled = b"'descr': '|O'" in stream.read(64)
                if name.endswith(".npy") and not pickled:
                    stream.seek(0)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(stream)
                else:
                    others.append(name.removesuffix(".npy"))
    return arrays, others


def _load_mat(path: Path) -> tuple[dict[str, NDArray], list[str]]:
    with _loading("MATLAB", "save -v7"), path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            raise InputError("MATLAB 7.3 files are HDF5 and are not read. Save it with save -v7.")
        listed = scipy.io.whosmat(stream)
        numeric = (entry for entry in listed if re.search("double|single|int", entry[2]))
        shapes = {name: shape for name, shape, _ in numeric}
        limits.check_size(8 * sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(stream, variable_names=list(shapes))
        others = [name for name, _, kind in listed if name not in shapes and kind != "char"]
        return {name: np.asarray(loaded[name]) for name in shapes}, others


def _choose(arrays: Mapping[str, NDArray], variable: str | None) -> NDArray:
    if not arrays:
        raise InputError(
            "The file holds no numeric array. Save the nodes as an array of their own, "
            "outside any struct, cell or object."
        )
    listing = ", ".join(f"{name!r} {array.shape}" for name, array in list(arrays.items())[:20])
    if variable is not None:
        if variable not in arrays:
            raise InputError(f"There is no numeric array {variable!r}. Choose from {listing}.")
        return arrays[variable]
    names = list(arrays)
    candidates = [name for name in names if name.lower() in _NODE_NAMES]
    if not candidates and names_axes(names):
        axes = {names[i]: arrays[names[i]] for i in axis_columns(names)}
        return _stack(axes).view([(axis, np.float64) for axis in "xyz"[: len(axes)]])
    tables = [name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) > 1]
    candidates = candidates or tables or names
    if len(candidates) > 1:
        raise InputError(f"It is not clear which array holds the nodes: {listing}. Pass variable=.")
    return arrays[candidates[0]]


def _stack(axes: Mapping[str, NDArray]) -> NDArray[np.float64]:
    """One array a coordinate: vectors, or the grids that meshgrid makes."""
    if len({np.squeeze(array).shape for array in axes.values()}) > 1:
        raise InputError(
            f"The arrays {list(axes)} differ in shape. Save one array of shape (N, 2) or (N, 3), "
            "and name it with variable=."
        )
    return np.column_stack([_real(array).ravel() for array in axes.values()])


def _real(array: NDArray) -> NDArray[np.float64]:
    if array.dtype.kind not in "fiu":
        raise InputError(f"The array has type {array.dtype}. Save the nodes as real numbers.")
    return array.astype(np.float64)
