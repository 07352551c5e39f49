"""Other mesh formats, through meshio."""

import importlib.util
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.elements import Block, Mesh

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
# The order of meshio's elements that have more nodes than corners.
_ORDERS = {"line3": 2, "triangle6": 2, "triangle7": 2, "quad8": 2, "quad9": 2}
_ORDERS |= {"line4": 3, "triangle10": 3, "quad16": 3}

# Groups are named sets of cells, or the whole numbers with which some formats mark them.
_READER = """
import io, json, sys
output, sys.stdout = sys.stdout.buffer, sys.stderr
import meshio, numpy
mesh = meshio.read(sys.argv[1], sys.argv[2] or None)
found = []
for k, block in enumerate(mesh.cells):
    if block.dim in (1, 2):
        found.append((block.type, [], block.data))
    if block.dim == 1:
        for name, rows in mesh.cell_sets.items():
            if k < len(rows) and rows[k] is not None:
                found.append((block.type, [name], block.data[numpy.asarray(rows[k], int)]))
        for key, marks in mesh.cell_data.items():
            if key.endswith((":tag", ":ref", ":physical", ":index")):
                for mark in set(marks[k].tolist()) - {0}:
                    found.append((block.type, [str(mark)], block.data[marks[k] == mark]))
buffer, kinds = io.BytesIO(), json.dumps([entry[:2] for entry in found])
cells = (numpy.asarray(entry[2], int) for entry in found)
numpy.savez(buffer, *cells, kinds=kinds, points=numpy.asarray(mesh.points, float))
output.write(buffer.getvalue())
"""


def read_mesh_points(path: Path, file_format: str = "") -> np.ndarray:
    """The points of a mesh, in meshio's `file_format` or else the one that the suffix implies."""
    return _arrays(path, file_format)["points"]


def read_mesh(path: Path) -> Mesh:
    """The points, lines and faces of a mesh."""
    arrays, blocks = _arrays(path, ""), []
    for k, (kind, names) in enumerate(json.loads(str(arrays["kinds"]))):
        nodes, family = arrays[f"arr_{k}"], re.sub("[0-9]", "", kind)
        if family != "polygon" and kind not in _CORNERS | _ORDERS:
            raise InputError(f"Elements of type {kind} are not read. Save it in Gmsh's format.")
        if not nodes.size:
            continue
        if not 0 <= nodes.min() <= nodes.max() < len(arrays["points"]):
            raise InputError("An element refers to a node that is missing. Export the mesh again.")
        corners = _CORNERS.get(family) or nodes.shape[1]
        blocks.append(Block(corners, _ORDERS.get(kind, 1), nodes, tuple(names)))
    return Mesh(arrays["points"], blocks)


def _arrays(path: Path, file_format: str) -> dict[str, np.ndarray]:
    if importlib.util.find_spec("meshio") is None:
        raise InputError(
            "This mesh format needs meshio, which is not installed. "
            "Run pip install 'jaxsbp[mesh]', or save the mesh in Gmsh's format."
        )
    remedy = "Export the mesh again, or save it in Gmsh's format."
    seconds = _START_SECONDS + _SECONDS_PER_MEGABYTE * path.stat().st_size / 1e6
    # On a damaged file meshio may print, exit or loop for ever, so it gets its own process.
    command = [sys.executable, "-P", "-c", _READER, str(path), file_format]
    try:
        run = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"meshio did not finish in {seconds:.0f} s, so the file may be cut short. {remedy}"
        ) from None
    if run.returncode:
        report = run.stderr.decode(errors="replace").strip()
        cause = report.splitlines()[-1] if "Traceback" in report else " ".join(report.split())
        raise InputError(f"meshio cannot read the mesh ({cause[:200]!r}). {remedy}")
    arrays = dict(np.load(io.BytesIO(run.stdout)))
    if arrays["points"].shape[1:] not in ((2,), (3,)):
        raise InputError(f"meshio found no points in two or three dimensions. {remedy}")
    return arrays
