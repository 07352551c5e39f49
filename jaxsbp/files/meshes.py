"""The points of other mesh formats, through meshio."""

import importlib.util
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError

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

_READER = """
import io, sys
output, sys.stdout = sys.stdout.buffer, sys.stderr
import meshio, numpy
points = meshio.read(sys.argv[1], sys.argv[2] or None).points
buffer = io.BytesIO()
numpy.save(buffer, numpy.asarray(points, dtype=float))
output.write(buffer.getvalue())
"""


def read_mesh_points(path: Path, file_format: str = "") -> NDArray[np.float64]:
    """The points of a mesh, in meshio's `file_format` or else the one that the suffix implies."""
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
    points = np.load(io.BytesIO(run.stdout))
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"meshio found no points in two or three dimensions. {remedy}")
    return points
