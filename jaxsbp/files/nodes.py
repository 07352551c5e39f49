"""Read a cloud of nodes from any supported file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import decode
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.tecplot import without_zone_headers
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.tables.arrays import ARRAY_SUFFIXES, read_array
from jaxsbp.files.tables.columns import Columns
from jaxsbp.files.tables.text import parse_text

# Mesh generators leave round-off in z; no real body is this thin relative to its width.
FLAT_TOLERANCE = 1e-12
# In these formats, anything after three coordinates is an attribute.
XYZ_SUFFIXES = (".xyz", ".pts")


def read_nodes(
    path: PathLike,
    *,
    columns: Sequence[int | str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int | None = None,
    variable: str | None = None,
) -> NDArray[np.float64]:
    r"""Read a cloud of nodes from a text table, a .npy, .npz or .mat file, or a mesh.

    The separator, the decimal mark, the encoding, and any title, header, comments or column of node
    numbers are detected. The options are needed only where a file is ambiguous, and the error then
    names the one to pass.

    Gmsh, Abaqus, SU2, Tecplot, Plot3D and legacy VTK POLYDATA meshes are read directly. Other mesh
    formats need meshio.

    Args:
        path: The file. Its suffix gives the format, and an unknown suffix means text.
        columns: The two or three coordinate columns, by name or by position from 0.
        decimal: The decimal mark of text, "." or ",". The other may separate thousands.
        encoding: The encoding of text, such as "cp1251".
        skip_lines: The number of lines to drop from the top of text.
        variable: The array to read from a .npz or .mat file.

    Returns:
        Finite float64 coordinates of shape (N, 2) or (N, 3). A constant z is dropped unless
        `columns` asks for it.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large.

    Example:
        >>> from pathlib import Path
        >>> import jaxsbp as sbp
        >>> rows = ["id;x;y", "1;0,25;0,5", "2;0,75;0,5"]
        >>> _ = Path("nodes.csv").write_text("\n".join(rows))
        >>> sbp.read_nodes("nodes.csv").tolist()
        [[0.25, 0.5], [0.75, 0.5]]
    """
    if isinstance(columns, np.ndarray):
        columns = columns.tolist()
    check_options(columns, decimal, encoding, skip_lines, variable)
    with named_in_errors(path) as file:
        nodes = read_points(file, columns, decimal, encoding, skip_lines, variable)
        limits.check_node_count(len(nodes))
        for row in np.flatnonzero(~np.isfinite(nodes).all(axis=1))[:1]:
            raise InputError(f"Node {row} is {nodes[row].tolist()}. Correct it or remove it.")
    if columns is None and is_flat(nodes):
        nodes = nodes[:, :2]
    return np.ascontiguousarray(nodes)


def read_points(
    path: Path,
    columns: Columns | None,
    decimal: str | None,
    encoding: str | None,
    skip_lines: int | None,
    variable: str | None,
) -> NDArray[np.float64]:
    limits.check_file(path)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        refuse_unused(".npz and .mat files", variable=variable)
    if suffix in ARRAY_SUFFIXES:
        refuse_unused("text", decimal=decimal, encoding=encoding, skip_lines=skip_lines)
        return read_array(path, variable, columns)
    if mesh := read_mesh(path, encoding, columns, elements=False, skip_lines=skip_lines):
        refuse_unused("text columns", decimal=decimal, skip_lines=skip_lines)
        return mesh.points
    text, xyz = table_text(path, encoding), suffix in XYZ_SUFFIXES
    return parse_text(text, columns=columns, decimal=decimal, skip_lines=skip_lines, xyz=xyz)


def table_text(path: Path, encoding: str | None) -> str:
    return without_zone_headers(decode(path.read_bytes(), encoding))


def is_flat(nodes: NDArray[np.float64]) -> bool:
    if not len(nodes) or not np.isfinite(nodes).all():
        return False
    # Halving keeps the extent finite for any finite coordinates.
    extent = np.ptp(nodes / 2, axis=0)
    return len(extent) == 3 and bool(extent[2] <= FLAT_TOLERANCE * extent[:2].max())


def refuse_unused(scope: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}= applies only to {scope}. Leave it out.")


def check_options(
    columns: object, decimal: object, encoding: object, skip_lines: object, variable: object
) -> None:
    if columns is not None and not (
        isinstance(columns, Sequence)
        and not isinstance(columns, str | bytes)
        and len(columns) in (2, 3)
        and all(isinstance(column, int | np.integer | str) for column in columns)
    ):
        raise InputError(
            f"columns must be two or three names or positions, such as ('x', 'y') or (1, 2), "
            f"not {columns!r}."
        )
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if skip_lines is not None and not (
        isinstance(skip_lines, int | np.integer) and skip_lines >= 0
    ):
        raise InputError(f"skip_lines must be a whole number, 0 or more, not {skip_lines!r}.")
    for name, value in (("encoding", encoding), ("variable", variable)):
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be a name, not {value!r}.")
