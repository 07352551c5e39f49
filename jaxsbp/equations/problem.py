"""What the solvers ask of a problem, and how the library's equations cache what they derive."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.modules import replaced
from jaxsbp.core.notes import remembered
from jaxsbp.core.padding import is_traced, under_jit


class Problem(eqx.Module):
    """du/dt = rhs(t, u) on the nodes of `ops`: the base class of all equations.

    A subclass declares its data as fields, as in a dataclass, and defines `rhs`. The solvers also
    take any other pytree with `.ops` and `.rhs`. These members are optional:

    - `linear = True` says that `rhs` is affine in u.
    - `jacobian(t, u)` is ∂rhs/∂u, as a `SparseMatrix` or `MatrixProducts`.
    - `linearized(t, u)` is a `Linearization` near it, which preconditions the solves.
    - `positive(u)` maps names to nodal values that must stay positive.
    - `fastest_inflow(t)` gives the speed and the state of the fastest wave that enters.
    - `state_shape` is the shape of u, from which the solvers take their default start.
    - `constraints` lists the columns of `rhs` that are held at zero, and are no rates of change.
    - `time_order = 2` says that `rhs` is an acceleration, which the time steppers refuse.
    - `shardable = True` says that `rhs` serves any numbering of the nodes, if its fields with a row
      for each node are renumbered too. On several devices its state then stays in shards.
    - `steady_state(solve)` replaces the steady solve, and may call `solve` on another problem.

    `rhs` alone defines the problem. The solvers check `linear`, `jacobian` and `steady_state`
    against it, and drop those that do not match or that were inherited with another `rhs`.

    Args:
        ops: The operators.

    Example:
        Advection with a reaction, du/dt + a·∇u = 8 - u³, has the steady state u = 2.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> class Reacting(sbp.Problem):
        ...     transport: sbp.Advection
        ...
        ...     def rhs(self, t, u):
        ...         return self.transport.rhs(t, u) + 8 - u**3
        >>> problem = Reacting(ops, sbp.Advection(ops, [1.0, 0.0], inflow=2.0))
        >>> round(float(sbp.solve_steady(problem).mean()), 8)
        2.0
    """

    ops: Operators

    @abc.abstractmethod
    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt, in the shape of u.

        Args:
            t: The time.
            u: The state, of shape (N,) or (N, ...).
        """

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN.

        Example:
            >>> import jax
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> problem = jax.jit(lambda k: sbp.Diffusion(ops, k))(-1.0)
            >>> problem.check()
            Traceback (most recent call last):
            jaxsbp.errors.InputError: diffusivity is negative at ...
        """
        self.ops.check()


class Equation(Problem):
    """A problem whose fields are its arguments, and nothing else.

    What follows from them, such as a matrix, is its *scheme*. That is cached beside the pytree and
    not in it. So a copy from `eqx.tree_at` or a transformation derives it anew, and derivatives
    reach the data.
    """

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN. The data are taken at t = 0."""
        self._derive(assemble=False), self._data_at(0.0)

    @abc.abstractmethod
    def _data_at(self, t: Any) -> Any:
        """The source and the boundary data at time t, checked and in the form that `rhs` needs."""

    @abc.abstractmethod
    def _derive(self, assemble: bool) -> Any:
        """The scheme, with its matrices if it is to `assemble` them."""

    def _derived(self, *, assemble: bool = True) -> Any:
        """The cached scheme. Without `assemble`, a traced call makes no matrix to use only once."""
        sources, scheme = vars(self).get("_kept", ([], None))
        if list(map(id, sources)) == list(map(id, self._sources())):
            return scheme
        traced = under_jit() or is_traced(self)
        scheme = self._derive(assemble or not traced)
        if not (traced or is_traced(scheme)):
            self._keep(scheme)
        return scheme

    def _keep(self, scheme: Any) -> None:
        vars(self)["_kept"] = self._sources(), scheme

    def _sources(self) -> list[Any]:
        data = [value for name, value in vars(self).items() if name not in ("ops", "_kept")]
        return [self.ops, *jax.tree.leaves(data)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.ops!r})"


class PreparedProblem(eqx.Module):
    """A problem with the schemes of its equations, so that a kernel receives them as arguments."""

    problem: Any
    schemes: list[Any]

    def __init__(self, problem: Any, derive: bool = True) -> None:
        self.problem = problem
        self.schemes = [part._derived() if derive else None for part in _equations(problem)]

    def __call__(self) -> Any:
        """A copy of the problem whose equations have them in their caches."""
        problem = jax.tree.map(lambda leaf: leaf, self.problem)
        for part, scheme in zip(_equations(problem), self.schemes, strict=True):
            if scheme is not None:
                part._keep(scheme)
        return problem


def shared_terms(terms: Callable[[Operators], Any], ops: Operators) -> Any:
    """`terms(ops)`. Only the operators' arrays count, so all equations on them share one result."""
    bare = replaced(ops, domain=None)
    return terms(ops) if is_traced(bare) else remembered(terms, bare, ops.skew[0].blocks)


def _equations(tree: Any) -> Iterator[Equation]:
    """The equations in a pytree, which may be one itself."""
    if isinstance(tree, Equation):
        yield tree
    for part in jax.tree.leaves(tree, lambda node: node is not tree and isinstance(node, Equation)):
        if part is not tree and isinstance(part, Equation):
            yield from _equations(part)
