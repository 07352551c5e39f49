"""Semi-discretisations du/dt = rhs(t, u) of partial differential equations.

In go `Operators` and an equation's data. Out comes a `Problem`, which is a pytree with `.ops` and
`.rhs(t, u)`, for `jaxsbp.solvers`. Every boundary condition is imposed weakly.

Shared by all:

- `problem`: the base class, and how an equation caches what it derives from its data.
- `data`: coefficients and data, at the nodes and on the boundary. `storage` keeps them in a pytree.

Linear equations, on the base class of `linear`:

- `advection`: the paper's equations (21) to (24), with the terms in `transport`.
- `diffusion`: with the terms in `nitsche`, and `conditions`, `diffusivity` and `pure_neumann`.

Coupled fields, on the base class of `coupled`:

- `weak_form`: their common scheme, and `jacobian`: its derivative, whose sparse matrix
  `chain_rule` multiplies out.
- `elliptic`: a flux and a reaction of the user's own.
- `elasticity`, with the check of its supports in `rigid`; `navier_stokes`; and `acoustics`.

Nonlinear conservation laws, on the base class of `conservation`:

- `differencing`: flux differencing, which conserves an entropy, over the `entries` of S and R.
- `compact`: the jumps, the misfit and the boundary as packed matrices.
- `burgers`: the shortest example of it.
- `euler`: gas dynamics, with the pointwise formulas in `gas` and the boundary in `gas_boundary`.
- `linearization`: an approximate Jacobian, which preconditions their steady solves.

The paper has only advection (section 5.1.4). Its skew-symmetric form (24) and its dissipation (15)
are kept, with four departures:

- The inflow penalty has the full upwind value, twice that of (24) as printed. That gives the
  usual energy estimate.
- The term ½ (∇·a) u is added, since the paper's velocity has no divergence and ours may.
- Each face's term of (15) is weighted by the local speed, so that ε has no units.
- The dissipation also acts on the misfit K of the nodes from their cells' polynomials. It damps
  rough fields that have no jumps, such as the difference of two nodes that nearly coincide.
"""

from jaxsbp.equations.acoustics import Acoustics
from jaxsbp.equations.advection import Advection
from jaxsbp.equations.burgers import Burgers
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.diffusion import Diffusion
from jaxsbp.equations.elasticity import Elasticity
from jaxsbp.equations.elliptic import Elliptic
from jaxsbp.equations.euler import Euler
from jaxsbp.equations.navier_stokes import NavierStokes
from jaxsbp.equations.problem import Problem

__all__ = [
    "Acoustics",
    "Advection",
    "Burgers",
    "Diffusion",
    "Elasticity",
    "Elliptic",
    "Euler",
    "FluxDifferencing",
    "NavierStokes",
    "Problem",
]
