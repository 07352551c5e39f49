"""Linear advection in the energy-stable, skew-symmetric form of the paper's section 5.1.4."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, detached
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import trim
from jaxsbp.equations.data import Datum, aligned, checked_operators, non_negative
from jaxsbp.equations.linear import LinearEquation
from jaxsbp.equations.padded import padded_field, padded_misfit, padded_operators
from jaxsbp.equations.storage import stored
from jaxsbp.equations.transport import Flow, TransportTerms
from jaxsbp.linalg.sparse import SparseMatrix


class Scheme(NamedTuple):
    """The `flow`, the `load` and the `matrix` are there if they are constant.

    `speed` is the user's, at the padded nodes. The `misfit` is kept only while there is no matrix.
    """

    dissipation: Float[Array, ""]
    speed: Float[Array, " nodes"] | None
    flow: Flow | None
    misfit: Misfit | None
    load: Float[Array, "nodes ..."] | None = None
    matrix: SparseMatrix | None = None


class Advection(LinearEquation):
    """du/dt + a·∇u = s, with u = g where the flow enters.

    These are the paper's equations (21) to (23), with a source. The scheme is its (24):

        M du/dt = -½ Σₖ (aₖQₖ - Qₖᵀaₖ) u + ½ M (∇·a) u - RᵀB (½|aₙ| Ru + min(aₙ, 0) g)
                  - ε (A + K) u + Ms.

    Here Qₖ = Sₖ + ½Eₖ, R interpolates to the boundary, B holds its quadrature weights, and aₙ is
    the outward velocity. The first term is skew-symmetric, so without data or divergence the energy
    uᵀMu cannot grow. A is the dissipation (15), which penalises jumps between cells.

    Unlike in the paper, a may have a divergence, the inflow penalty has the full upwind value, A is
    weighted by |a|, and `Operators.misfit` adds K, weighted by |a| h^(d-1) for the local spacing h.
    On a stretched cloud all of these are taken in the coordinates in which the cloud is even.

    Args:
        ops: The operators.
        velocity: a, as a constant vector, nodal values, or a function f(x) or f(x, t).
        inflow: g, as a constant, nodal values or a function f(x, t).
        source: s, likewise.
        dissipation: ε. The default is the paper's.
        speed: What stands for |a| in the dissipation: a constant, nodal values or f(x). On the
            paper's stencils it also leaves K out, so that `speed=1` gives the paper's dissipation.

    Example:
        The steady state is constant along the flow, and a quadratic one is exact at degree 2.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> problem = sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: x[1] ** 2)
        >>> bool(abs(sbp.solve_steady(problem) - nodes[:, 1] ** 2).max() < 1e-10)
        True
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

    def _data_at(self, t: Any) -> Float[Array, "nodes ..."]:
        scheme = self._derived(assemble=False)
        return self._load(self._flow(scheme, t), t) if scheme.load is None else scheme.load

    def _derive(self, assemble: bool) -> Scheme:
        ops, speed = checked_operators(self.ops), None
        if self.speed is not None:
            speed = Datum(self.speed, "speed", ops.dim, timed=False).at_nodes(ops)
            speed = padded_field(ops, non_negative(speed, "speed", 1))
        flow, dissipation = self._steady_flow(), non_negative(self.dissipation, "dissipation", 0)
        scheme = Scheme(dissipation, speed, flow, padded_misfit(ops))
        if flow is None or not assemble:
            return scheme
        load = None if any(map(callable, self._forcing())) else self._load(flow, None)
        return scheme._replace(misfit=None, load=load, matrix=self._assemble(scheme, None))

    def _assemble(self, scheme: Any, t: Any) -> SparseMatrix:
        blocks = _matrix(*self._arguments(scheme, t))
        return SparseMatrix(self.ops.skew[0].pattern, blocks, len(self.ops.mass))

    def _apply(self, scheme: Any, t: Any, u: Array) -> Array:
        return trim(_product(*self._arguments(scheme, t), padded_field(self.ops, u)), len(u))

    def _forcing(self) -> tuple[Any, ...]:
        return self.inflow, self.source

    def _arguments(self, scheme: Scheme, t: Any) -> tuple[Operators, Scheme, bool]:
        as_in_paper = scheme.speed is not None and not self.ops._cells.tapered
        return padded_operators(self.ops), scheme._replace(flow=self._flow(scheme, t)), as_in_paper

    def _load(self, flow: Flow, t: Any) -> Float[Array, "nodes ..."]:
        ops = self.ops
        # Data need not exist where the flow leaves.
        g = Datum(self.inflow, "inflow", ops.dim).on_part(ops, t, detached(flow).entering > 0)
        s = Datum(self.source, "source", ops.dim).at_nodes(ops, t)
        return trim(_load(padded_operators(ops), flow, g, padded_field(ops, s)), len(s))


def _terms(ops: Operators, scheme: Any, as_in_paper: bool) -> TransportTerms:
    flow = scheme.flow
    speed = flow.speed_on(ops) if scheme.speed is None else scheme.speed
    terms = TransportTerms.upwind(ops, flow, scheme.dissipation * speed, flow.entering)
    return terms._replace(nodes=None) if as_in_paper else terms


@kernel("as_in_paper")
def _matrix(ops: Operators, scheme: Any, as_in_paper: bool) -> Array:
    return _terms(ops, scheme, as_in_paper).matrix(ops, scheme.misfit).blocks


@kernel("as_in_paper")
def _product(ops: Operators, scheme: Any, as_in_paper: bool, u: Array) -> Array:
    return _terms(ops, scheme, as_in_paper).apply(ops, scheme.misfit, u)


@kernel()
def _load(ops: Operators, flow: Flow, g: Array, s: Array) -> Array:
    lifted = (ops.boundary.lift((g.T * flow.entering).T).T / ops.mass).T
    lifted, s = aligned((lifted, s), "The inflow or the source")
    return lifted + s
