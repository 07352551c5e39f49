"""Other mesh formats, through meshio, with checks for what it passes over."""

import importlib.util
import io
import json
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Block, Mesh, joined
from jaxsbp.files.meshes.fluent import with_fluent_cells
from jaxsbp.files.meshes.solids import Solids

# Listed here so that a mesh is never taken for text columns when meshio is absent.
MESH_SUFFIXES = frozenset(
    {".avs", ".bdf", ".cgns", ".e", ".ele", ".ex2", ".exo", ".f3grid", ".fem", ".h5m", ".hmf"}
    | {".inp", ".mdpa", ".med", ".mesh", ".meshb", ".msh", ".nas", ".node", ".obj", ".off"}
    | {".ply", ".post", ".stl", ".su2", ".tec", ".ugrid", ".vol", ".vtk", ".vtu", ".wkt"}
    | {".xdmf", ".xmf", ".xml"}
)
# Many times what meshio needs to start, and to read a megabyte of text.
_START_SECONDS = 20.0
_SECONDS_PER_MEGABYTE = 2.0
_CORNERS = {"line": 2, "triangle": 3, "quad": 4}
_SOLID_CORNERS = {"tetra": 4, "tetrahedron": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_QUADRATIC_NODES = {4: (10,), 5: (13, 14), 6: (15, 18), 8: (20, 27)}
# The order of meshio's elements that have more nodes than corners.
_ORDERS = {"line3": 2, "triangle6": 2, "triangle7": 2, "quad8": 2, "quad9": 2}
_ORDERS |= {"line4": 3, "triangle10": 3, "quad16": 3}
_REMEDY = "Export the mesh again, or save it in Gmsh's format."

_NASTRAN = (".bdf", ".fem", ".nas")
# By suffix, the line that opens a list of nodes. Of several lists, meshio keeps only one.
_NODE_LISTS = {
    ".mdpa": rb"Begin Nodes",
    ".mesh": rb"Vertices",
    ".post": rb"\$COOR",
    ".vol": rb"points",
    ".off": rb"OFF",
}
# Nastran's cards that bring in or move nodes, and its faces and solids that meshio skips.
_NASTRAN_NODES = re.compile(
    rb"^((?:INCLUDE\b|BEGIN +(?:BULK +)?(?:SUPER|MODULE)|GRDSET(?: {10,17}| *, *, *)[1-9]).*)",
    re.I | re.M,
)
_NASTRAN_ELEMENTS = re.compile(
    rb"^(CQUAD(?![489R])\w*|CTRAX3|CTRIAX\b|CPLST[NS]\w*|C(?:QUAD|TRIA|TETRA|HEXA|PENTA)\w*\*)",
    re.M,
)
_MISSING_PACKAGE = re.compile(r"ModuleNotFoundError: (?:No module named '|import of )(\w+)")
_PIECE = re.compile(rb"<Piece\b.*?</Piece>", re.S)


def meshio_mesh(path: Path, data: bytes, *, elements: bool) -> Mesh:
    """The mesh in a file with these contents. Without `elements`, only its points."""
    suffix = path.suffix.lower()
    if suffix in _NODE_LISTS:
        lists = re.findall(rb"(?m)^[ \t]*%b\b" % _NODE_LISTS[suffix], data)
        if len(lists) > 1:
            raise _in_parts(f"{len(lists)} parts that each start with {lists[0].strip().decode()}")
    if suffix in _NASTRAN:
        for card in _NASTRAN_NODES.findall(data, max(data.find(b"BEGIN BULK"), 0)):
            raise _in_parts(f"a part under {card.decode(errors='replace').strip()[:60]!r}")
    if elements and suffix == ".vtu" and len(pieces := list(_PIECE.finditer(data))) > 1:
        return _pieces(data, pieces)
    if suffix in _NASTRAN and b"BEGIN BULK" not in data:
        # Gmsh and many others write the bulk data alone, and meshio looks for its heading.
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_bytes(b"BEGIN BULK\n" + data)
            mesh = _read(copy, elements)
    else:
        mesh = _read(path, elements)
    if elements and suffix in _NASTRAN and (card := _NASTRAN_ELEMENTS.search(data)):
        return mesh._replace(unread=_not_read(card[0].decode()))
    return with_fluent_cells(mesh, data) if elements and suffix == ".msh" else mesh


def _pieces(data: bytes, pieces: list[re.Match[bytes]]) -> Mesh:
    """meshio keeps the cells of the last piece only, so it is given one piece at a time."""
    head, tail, meshes = data[: pieces[0].start()], data[pieces[-1].end() :], {}
    if re.search(rb"<AppendedData[^>]*raw", tail):
        raise _in_parts(f"{len(pieces)} pieces of raw appended data")
    with tempfile.TemporaryDirectory() as folder:
        for k, piece in enumerate(pieces, 1):
            if not re.match(rb"[^>]*NumberOfPoints=.0\D", piece[0]):
                (file := Path(folder, f"piece {k}.vtu")).write_bytes(head + piece[0] + tail)
                meshes[file.stem] = _read(file, True)
    return joined(meshes)


def _read(path: Path, elements: bool) -> Mesh:
    arrays, report = _run(path, elements)
    facts = json.loads(str(arrays["facts"]))
    if facts["systems"]:
        raise InputError(
            f"Some nodes are given in Nastran's coordinate system {facts['systems'][0]}. "
            "Export them in the basic system."
        )
    if len(facts.get("zones", ())) > 1:
        raise _in_parts(f"the zones {facts['zones'][:10]}")
    skipped = re.search(r"cannot handle \(type (\d+)|Unsupported H5M element type", report)
    unread = _not_read(skipped[1] or "unknown") if skipped else ""
    blocks, solids, node_sets = [], [], []
    for k, (kind, dim, names) in enumerate(facts["kinds"]):
        nodes, family = arrays[f"arr_{k}"], re.sub("[0-9]|vtk_lagrange_", "", kind.lower())
        if dim == 0:
            node_sets.append((names[0], nodes.ravel()))
        elif solid := _solids(kind, family, nodes):
            solids.append(solid)
        elif kind.startswith("VTK_LAGRANGE") and (block := _lagrange(family, nodes, tuple(names))):
            blocks.append(block)
        elif family != "polygon" and kind not in _CORNERS | _ORDERS:
            unread = _not_read(kind)
        elif nodes.size:
            corners = _CORNERS.get(family) or nodes.shape[1]
            blocks.append(Block(corners, _ORDERS.get(kind, 1), nodes, tuple(names)))
    return Mesh(arrays["points"], blocks, solids, node_sets, unread=unread)


def _solids(kind: str, family: str, nodes: np.ndarray) -> Solids | None:
    """Solids of first or second order, or None for any other elements."""
    if not (corners := _SOLID_CORNERS.get(family)) or nodes.ndim != 2:
        return None
    if nodes.shape[1] == corners:
        return Solids(corners, 1, nodes)
    # The order of the edges of a Lagrange hexahedron depends on the version of VTK.
    known = nodes.shape[1] in _QUADRATIC_NODES[corners] and kind != "VTK_LAGRANGE_HEXAHEDRON"
    return Solids(corners, 2, nodes) if known else None


def _lagrange(family: str, nodes: np.ndarray, names: tuple[str, ...]) -> Block | None:
    """VTK's elements of any order, or None if the order differs between the axes."""
    count = nodes.shape[1]
    if family == "curve":
        return Block(2, count - 1, nodes, names)
    if family == "triangle":
        return Block(3, (math.isqrt(8 * count + 1) - 3) // 2, nodes, names)
    if family != "quadrilateral" or (order := math.isqrt(count) - 1) != math.sqrt(count) - 1:
        return None
    # Its last two edges run along the axes, and not round the face.
    edges = 4 + np.arange(4 * (order - 1)).reshape(4, -1)
    return Block(4, order, nodes[:, np.r_[0:4, *edges[:2], *edges[2:, ::-1]]], names)


def _run(path: Path, elements: bool) -> tuple[dict[str, np.ndarray], str]:
    """The arrays, and what meshio printed."""
    if importlib.util.find_spec("meshio") is None:
        raise InputError(
            "This mesh format needs meshio, which is not installed. Run pip install meshio, or "
            "pip install 'jaxsbp[mesh]', or save the mesh in Gmsh's format."
        )
    seconds = _START_SECONDS + _SECONDS_PER_MEGABYTE * path.stat().st_size / 1e6
    # On a damaged file meshio may print, exit or loop for ever, so it gets its own process.
    script = Path(__file__).with_name("meshio_script.py")
    command = [sys.executable, "-P", str(script), str(path), "elements" * elements]
    try:
        run = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"meshio did not finish in {seconds:.0f} s, so the file may be cut short. {_REMEDY}"
        ) from None
    report = run.stderr.decode(errors="replace").strip()
    if run.returncode:
        cause = report.splitlines()[-1] if "Traceback" in report else " ".join(report.split())
        if missing := _MISSING_PACKAGE.match(cause):
            raise InputError(
                f"This mesh format needs {missing[1]}, which is not installed. "
                f"Run pip install {missing[1]}, or save the mesh in Gmsh's format."
            )
        raise InputError(f"meshio cannot read the mesh ({cause[:200]!r}). {_REMEDY}")
    arrays = dict(np.load(io.BytesIO(run.stdout)))
    if arrays["points"].shape[1:] not in ((2,), (3,)):
        raise InputError(f"meshio found no points in two or three dimensions. {_REMEDY}")
    return arrays, " ".join(report.split())


def _in_parts(parts: str) -> InputError:
    return InputError(
        f"The mesh has {parts}, and this format is read only in one. "
        "Merge the parts, or save the mesh in Gmsh's format."
    )


def _not_read(kind: str) -> str:
    return f"Elements of type {kind} are not read. Save the mesh in Gmsh's format."
