"""Steady states, spectral radii and time stepping for du/dt = rhs(t, u).

In goes a problem: any pytree with `.ops` and `.rhs(t, u)`. Out comes a state, a number or a
`Solution`, each differentiable by all that the problem depends on. A solver that fails raises
`SolverError`, or gives NaN under a JAX transformation.

What the solvers see of a problem:

- `members`: which optional members, such as `jacobian`, agree with `rhs`.
- `system`: the checked problem, as a `System`.
- `resident`: the same problem renumbered, so that its state stays in shards.
- `sharded`: a step of Newton's method or of `sdirk` on that state.

Steady states and eigenvalues:

- `linear`: one solve with the Jacobian, by a method of `jaxsbp.linalg` or by `fieldwise`.
- `newton`: Newton's method, and the derivative of its root.
- `steady`: `solve_steady`.
- `spectrum`: `spectral_radius`, and `modes`: `eigenmodes`.

Time stepping:

- `schedule`: the times of a run, and its `Solution`.
- `stepping`: the loop over steps, on the host or traced.
- `runge_kutta`: `rk4`, with `step_size` for its default step, `stability` to detect a step that is
  too long, and `ordering` to speed up a problem that is linear or in parts.
- `implicit`: `sdirk`, whose nonlinear stages on the host try `chord` before Newton's method.
- `positivity`: the message for a run whose density or pressure fails.

As in the paper (section 5.1.4), steady problems are solved by sparse LU and unsteady ones by the
classical Runge-Kutta method, whose default step is the paper's 2 / ρ. The paper has only linear
advection. Newton's method, `sdirk` and the derivatives are ours, for the other equations and for
optimisation.
"""

from jaxsbp.solvers.implicit import sdirk
from jaxsbp.solvers.modes import Eigenmodes, eigenmodes
from jaxsbp.solvers.runge_kutta import rk4
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.spectrum import spectral_radius
from jaxsbp.solvers.steady import solve_steady

__all__ = [
    "Eigenmodes",
    "Solution",
    "eigenmodes",
    "rk4",
    "sdirk",
    "solve_steady",
    "spectral_radius",
]
