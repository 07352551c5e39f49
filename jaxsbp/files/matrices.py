"""Export the matrices for other programs."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jaxsbp.construction.operators import Operators
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError
from jaxsbp.files.paths import PathLike, named_in_errors, written

# The most bytes of one variable in a MATLAB file before version 7.3.
MAX_MATLAB_BYTES = 2**31


def export(path: PathLike, ops: Operators) -> list[Path]:
    """Write the operators as sparse matrices for other programs, such as MATLAB or Julia.

    With N nodes, and Q points in the boundary's quadrature rule, the arrays are:

    | Name | Shape | Meaning |
    |---|---|---|
    | `nodes` | N × d | the coordinates |
    | `M`, `A` | N × N | the diagonal norm and the dissipation |
    | `Sx`, `Ex`, `Dx`, and so for y and z | N × N | S = −Sᵀ, E = Eᵀ and D = M⁻¹(S + E/2) |
    | `R` | Q × N | interpolation from the nodes to the boundary's points |
    | `boundary_points`, `boundary_normals` | Q × d | those points and the outward normals |
    | `boundary_weights` | Q × 1 | their quadrature weights |
    | `boundary_masks` | Q × names | 1 where a point lies on a named boundary |

    Args:
        path: "ops.mat" makes one MATLAB file. "ops.mtx" makes one MatrixMarket file for each array:
            ops_M.mtx, ops_Sx.mtx and so on.
        ops: One set of operators, outside `jit`, `grad` and `vmap`.

    Returns:
        The files that were written.

    Raises:
        InputError: The suffix is neither of these, or a file cannot be written.

    Example:
        >>> import scipy
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> [file.name for file in sbp.export("square.mat", ops)]
        ['square.mat']
        >>> scipy.io.loadmat("square.mat")["Dx"].shape
        (144, 144)
    """
    with named_in_errors(path) as file:
        if file.suffix.lower() not in (".mat", ".mtx"):
            raise InputError("Name the file .mat for MATLAB, or .mtx for MatrixMarket.")
    arrays, names = _arrays(checked_operators(ops)), ops.boundary.names
    if file.suffix.lower() == ".mat":
        with written(file) as stream:
            if 12 * arrays["Dx"].nnz >= MAX_MATLAB_BYTES:
                raise InputError("The matrices are too large for MATLAB's format. Export to .mtx.")
            extra = {"degree": float(ops.degree), "boundary_names": np.array(names, object)}
            scipy.io.savemat(stream, arrays | extra)
        return [file]
    files = {name: file.with_name(f"{file.stem}_{name}{file.suffix}") for name in arrays}
    # No file is replaced until all are written, so that old and new matrices never mix.
    with ExitStack() as stack:
        for name, array in arrays.items():
            note = f" jaxsbp {name}, degree {ops.degree}"
            note += f", columns {json.dumps(names)}" if name == "boundary_masks" else ""
            stream = stack.enter_context(written(files[name]))
            scipy.io.mmwrite(stream, array, comment=note, precision=17, symmetry="general")
    return list(files.values())


def checked_operators(ops: Any) -> Operators:
    """One set of operators, built without failure, whose values are at hand."""
    if not isinstance(ops, Operators):
        raise InputError(f"ops must come from operators, build or load, not be {ops!r:.60}.")
    if is_traced(ops) or ops.mass.ndim != 1:
        raise InputError(
            "Files and plots need one set of concrete operators. Call this outside jit, grad and "
            "vmap, and pick one member of a batch with jax.tree.map."
        )
    ops.check()
    return ops


def _arrays(ops: Operators) -> dict[str, Any]:
    matrices, rule = ops.to_scipy(), ops.boundary
    real = np.flatnonzero(np.asarray(rule.weights))
    arrays = {"nodes": np.asarray(ops.nodes), "M": matrices.M, "A": matrices.A}
    for letter in "SED":
        arrays |= {letter + x: m for x, m in zip("xyz", getattr(matrices, letter), strict=False)}
    return arrays | {
        "R": matrices.R[real],
        "boundary_points": np.asarray(rule.points)[real],
        "boundary_weights": np.asarray(rule.weights)[real, None],
        "boundary_normals": np.asarray(rule.normals)[real],
        "boundary_masks": np.column_stack([rule.on(name) for name in rule.names])[real] * 1.0,
    }
