"""Linear advection in the energy-stable, skew-symmetric form."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum, checked_operators, columns, non_negative
from jaxsbp.equations.linear import LinearEquation
from jaxsbp.equations.storage import stored
from jaxsbp.equations.transport import Flow, Terms
from jaxsbp.linalg.sparse import SparseMatrix


class Scheme(NamedTuple):
    """The `flow`, the `load` and the `matrix` are there if they are constant.

    `speed` is the user's. The `misfit` is kept only while there is no matrix.
    """

    dissipation: Float[Array, ""]
    speed: Float[Array, " nodes"] | None
    flow: Flow | None
    misfit: Misfit | None
    load: Float[Array, "nodes ..."] | None = None
    matrix: SparseMatrix | None = None


class Advection(LinearEquation):
    """du/dt + a·∇u = s, with u = g where the flow enters. With Qₖ = Sₖ + ½Eₖ,

        M du/dt = -½ Σₖ (aₖQₖ - Qₖᵀaₖ) u + ½ M (∇·a) u - RᵀB (½|aₙ| Ru + min(aₙ, 0) g)
                  - ε (A + K) u + Ms,

    where the jumps A have the weight |a| and the misfit K has |a| h^(d-1).

    Args:
        ops: The operators.
        velocity: a, as a constant vector, nodal values, or a function f(x) or f(x, t).
        inflow: g, as a constant, nodal values or a function f(x, t).
        source: s, likewise.
        dissipation: ε.
        speed: What stands for |a| in the dissipation: a constant, nodal values or f(x). On the
            paper's stencils it also leaves K out, so that `speed=1` gives the paper's scheme.
    """

    inflow: Any
    source: Any
    dissipation: Float[Array, ""]
    speed: Any

    def __init__(
        self,
        ops: Operators,
        velocity: Any,
        *,
        inflow: Any = 0.0,
        source: Any = 0.0,
        dissipation: Any = 0.25,
        speed: Any = None,
    ) -> None:
        self.ops = checked_operators(ops)
        self._store_velocity(velocity)
        self.inflow = stored(inflow, "inflow", ops.dim)
        self.source = stored(source, "source", ops.dim)
        self.dissipation = as_floats(dissipation, "dissipation")
        self.speed = None if speed is None else stored(speed, "speed", ops.dim, timed=False)
        self._keep(self._derive(assemble=True))

    @property
    def entering(self) -> Float[Array, " points"]:
        """max(-aₙ, 0) at the boundary's points, at t = 0."""
        return self._flow(self._derived(assemble=False), 0.0).entering

    @property
    def steady_load(self) -> Float[Array, "nodes ..."] | None:
        """`load`, unless the data are functions or the velocity depends on time."""
        return self._derived().load

    def load(self, t: Any) -> Float[Array, "nodes ..."]:
        """rhs(t, 0): what the inflow and the source add to du/dt."""
        scheme = self._derived(assemble=False)
        return self._load(self._flow(scheme, t), t) if scheme.load is None else scheme.load

    def _derive(self, assemble: bool) -> Scheme:
        ops, speed = checked_operators(self.ops), None
        if self.speed is not None:
            speed = Datum(self.speed, "speed", ops.dim, timed=False).at_nodes(ops)
            speed = non_negative(speed, "speed", 1)
        flow = None if self._unsteady else Flow.of(self._velocity(), ops, None)
        scheme = Scheme(non_negative(self.dissipation, "dissipation", 0), speed, flow, ops.misfit)
        if flow is None or not assemble:
            return scheme
        load = None if any(map(callable, self._forcing())) else self._load(flow, None)
        return scheme._replace(misfit=None, load=load, matrix=self._assemble(scheme, None))

    def _assemble(self, derived: Any, t: Any) -> SparseMatrix:
        return self._terms(derived, t).matrix(self.ops, derived.misfit)

    def _apply(self, derived: Any, t: Any, u: Array) -> Array:
        return self._terms(derived, t).apply(self.ops, derived.misfit, u)

    def _forcing(self) -> tuple[Any, ...]:
        return self.inflow, self.source

    def _flow(self, scheme: Scheme, t: Any) -> Flow:
        return Flow.of(self._velocity(), self.ops, t) if scheme.flow is None else scheme.flow

    def _terms(self, scheme: Scheme, t: Any) -> Terms:
        flow = self._flow(scheme, t)
        speed = flow.speed if scheme.speed is None else scheme.speed
        terms = Terms.upwind(self.ops, flow, scheme.dissipation * speed, flow.entering)
        papers = scheme.speed is not None and not self.ops._cells.tapered
        return terms._replace(nodes=None) if papers else terms

    def _load(self, flow: Flow, t: Any) -> Float[Array, "nodes ..."]:
        ops, entering = self.ops, flow.entering
        # Data need not exist where the flow leaves.
        g = Datum(self.inflow, "inflow", ops.dim).on_part(ops, t, entering > 0)
        s = Datum(self.source, "source", ops.dim).at_nodes(ops, t)
        lifted = ops.boundary.lift((g.T * entering).T)
        xp = namespace(lifted, s, ops.mass)
        lifted = (xp.asarray(lifted).T / xp.asarray(ops.mass)).T
        widest = max(lifted, s, key=np.ndim)
        return columns(lifted, widest, "inflow") + columns(s, widest, "source")
