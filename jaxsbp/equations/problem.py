"""What the solvers ask of a problem, and how the library's equations keep what they derive."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.padding import is_traced, under_jit


class Problem(eqx.Module):
    """du/dt = rhs(t, u) on the nodes of `ops`. A subclass adds its data and defines `rhs`.

    Any other pytree with `.ops` and `.rhs` serves too. These members are optional:

    - `linear = True` says that `rhs` is affine in u.
    - `jacobian(t, u)` is ∂rhs/∂u, as a `SparseMatrix` or `MatrixProducts`.
    - `linearized(t, u)` is a `Linearization` near it, which preconditions the solves.
    - `positive(u)` maps names to nodal values that must stay positive.
    - `fastest_inflow(t)` gives the speed and the state of the fastest wave that enters.
    - `steady_state(solve)` replaces the steady solve, and may call `solve` on another problem.

    `rhs` alone defines the problem. The solvers check `linear`, `jacobian` and `steady_state`
    against it, and drop those that do not match or that were inherited with another `rhs`.
    """

    ops: Operators

    @abc.abstractmethod
    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt, in the shape of u."""

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN."""
        self.ops.check()


class Equation(Problem):
    """A problem whose fields are its arguments, and nothing else.

    What follows from them, such as a matrix, is kept beside the pytree and not in it. So a copy
    from `eqx.tree_at` or a transformation derives it anew, and derivatives reach the data.
    """

    @abc.abstractmethod
    def _derive(self, assemble: bool) -> Any:
        """A pytree of all that follows from the fields, with matrices if it is to `assemble`."""

    def _derived(self, *, assemble: bool = True) -> Any:
        """Without `assemble`, a traced call does without matrices that would serve only once."""
        sources, derived = vars(self).get("_kept", ([], None))
        if list(map(id, sources)) == list(map(id, self._sources())):
            return derived
        traced = under_jit() or is_traced(self)
        derived = self._derive(assemble or not traced)
        if not (traced or is_traced(derived)):
            self._keep(derived)
        return derived

    def _keep(self, derived: Any) -> None:
        vars(self)["_kept"] = self._sources(), derived

    def _sources(self) -> list[Any]:
        data = [value for name, value in vars(self).items() if name not in ("ops", "_kept")]
        return [self.ops, *jax.tree.leaves(data)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.ops!r})"


class Prepared(eqx.Module):
    """A problem with what its equations derive, so that a kernel receives that as arguments."""

    problem: Any
    derived: list[Any]

    def __init__(self, problem: Any) -> None:
        self.problem, self.derived = problem, [part._derived() for part in _equations(problem)]

    def __call__(self) -> Any:
        """A copy of the problem whose equations have it."""
        problem = jax.tree.map(lambda leaf: leaf, self.problem)
        for part, derived in zip(_equations(problem), self.derived, strict=True):
            part._keep(derived)
        return problem


def _equations(tree: Any) -> Iterator[Equation]:
    """The equations in a pytree, which may be one itself."""
    if isinstance(tree, Equation):
        yield tree
    for part in jax.tree.leaves(tree, lambda node: node is not tree and isinstance(node, Equation)):
        if part is not tree and isinstance(part, Equation):
            yield from _equations(part)
