"""`plan`, `build` and the operators (paper sections 3.4 to 3.6).

In go the nodes and the domain. Out come `Operators`: Dₖ = M⁻¹(Sₖ + ½Eₖ), and the dissipation.

- `plan` and `build` call the stages in order. Together they are the paper's Algorithm 2.
- `assembly` puts the global operators together, from `skew` for S, (9) and (12), `boundary` for E,
  (11), and `dissipation` for A, (15). M is the sum (10) that `jaxsbp.norm` has made positive.
- `traces` holds the interpolation R to faces, and `reconstruction` that to any point.
- `options`, `memory` and `status` check what goes in and what comes out.

We depart from the paper in three ways. Algorithm 2 is split into discrete choices and floats, so
that the floats can be differentiated. The norm is solved before S is formed, so that S is formed
once. And `misfit` adds a second dissipation, since A leaves some rough fields undamped.
"""
