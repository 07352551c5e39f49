"""Poisson's equation on the box-circle: error against time, beside the finite elements of NGSolve.

The solution is exp(x) sin(3y). Both times run from the geometry to the solution, so they count the
nodes or the mesh, and leave compilation out.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp
from experiments.timing import best_times, cloud

DEGREES = 2, 4
NODES = 400, 1600, 6400, 25_600
MESH_SIZES = 0.2, 0.1, 0.05, 0.025, 0.0125
FIGURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "finite-elements.png"


def exact(x: Any, t: Any = 0.0) -> Any:
    return jnp.exp(x[0]) * jnp.sin(3 * x[1])


def with_jaxsbp(degree: int, count: int) -> tuple[float, float]:
    """The time and the L² error."""

    def solve() -> tuple[sbp.Operators, Any]:
        ops = sbp.operators(*cloud(count)[:2], degree=degree)
        problem = sbp.Diffusion(ops, 1.0, source=lambda x, t: 8 * exact(x), dirichlet=exact)
        return ops, sbp.solve_steady(problem)

    ops, u = solve()
    return best_times(solve)[0], float(ops.l2_error(u, exact))


def with_ngsolve(degree: int, size: float) -> tuple[float, float]:
    """The same, with curved elements and a sparse Cholesky solve on all cores."""
    import ngsolve as ng
    from netgen import occ

    wanted = ng.exp(ng.x) * ng.sin(3 * ng.y)

    def solve() -> Any:
        shape = occ.Rectangle(1, 1).Face() - occ.Circle((0.5, 0.5), 0.25).Face()
        mesh = ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=size))
        mesh.Curve(degree)
        space = ng.H1(mesh, order=degree, dirichlet=".*")
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        solution.Set(wanted, ng.BND)
        matrix = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
        load = ng.LinearForm(8 * wanted * v * ng.dx).Assemble().vec
        inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        solution.vec.data += inverse * (load - matrix * solution.vec)
        return solution

    with ng.TaskManager():
        solution = solve()
        square = ng.Integrate((solution - wanted) ** 2, solution.space.mesh, order=2 * degree + 4)
        return best_times(solve)[0], square**0.5


def compare() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    programs = ("jaxsbp", with_jaxsbp, NODES, "C0"), ("NGSolve", with_ngsolve, MESH_SIZES, "C1")
    for name, run, sizes, colour in programs:
        for degree, style in zip(DEGREES, ("o--", "s-"), strict=True):
            times, errors = np.transpose(list(map(partial(run, degree), sizes)))
            pairs = ", ".join(f"{e:.1e} in {t:.2g} s" for t, e in zip(times, errors, strict=True))
            print(f"{name}, p = {degree}: {pairs}", flush=True)
            axes.loglog(times, errors, style, color=colour, label=f"{name}, p = {degree}")
    axes.set(xlabel="seconds from the geometry to the solution", ylabel="$L^2$ error")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(FIGURE, dpi=130)
