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
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.tables.arrays import ARRAY_SUFFIXES, read_array
from jaxsbp.files.tables.text import parse_text
from jaxsbp.geometry.host import COINCIDENT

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
    options = ReaderOptions(columns, decimal, encoding, skip_lines, variable)
    with named_in_errors(path) as file:
        nodes = read_points(file, options)
        limits.check_node_count(len(nodes))
        for row in np.flatnonzero(~np.isfinite(nodes).all(axis=1))[:1]:
            raise InputError(f"Node {row} is {nodes[row].tolist()}. Correct it or remove it.")
    return np.ascontiguousarray(nodes[:, :2] if columns is None and is_flat(nodes) else nodes)


def read_points(path: Path, options: ReaderOptions) -> NDArray[np.float64]:
    """The coordinates in an array, a mesh or a text table, not yet checked."""
    limits.check_file(path)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        options.refuse("variable", scope=".npz and .mat files")
    if suffix in ARRAY_SUFFIXES:
        options.refuse("decimal", "encoding", "skip_lines", scope="text")
        return read_array(path, options.variable, options.columns)
    if mesh := read_mesh(path, options, elements=False):
        options.refuse("decimal", "skip_lines", scope="text columns")
        return mesh.points
    return parse_text(table_text(path, options.encoding), options, xyz=suffix in XYZ_SUFFIXES)


def table_text(path: Path, encoding: str | None) -> str:
    return without_zone_headers(decode(path.read_bytes(), encoding))


def is_flat(nodes: NDArray[np.float64]) -> bool:
    """Whether the nodes have a z that is constant to round-off."""
    if not len(nodes) or not np.isfinite(nodes).all():
        return False
    # Halving keeps the extent finite for any finite coordinates.
    extent = np.ptp(nodes / 2, axis=0)
    return len(extent) == 3 and bool(extent[2] <= COINCIDENT * extent[:2].max())
