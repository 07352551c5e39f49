"""Each cell's stencil, its polynomial fit and its quadrature rule (paper sections 3.2.2 and 3.3).

In go the nodes and the cut cells. Out come, for each cell, the left inverse P of its Vandermonde
matrix and the weights of least norm that satisfy (5), and the sparsity of the global matrices.

- `algorithm1` is the paper's choice of stencils, and `selection` is our default one.
- `neighbours` finds the nearest nodes that no wall hides, and `tapers` weights them.
- `fits` computes P and the weights, on the device.
- `groups` pads the stencils, and `sparsity` and `layout` find where their terms go in a matrix.
- `tiles` sums those terms.
- `plan` calls the host's steps in order.

The paper takes the smallest well-conditioned stencil, whose weights are large and of both signs.
Our rules are wider, which lengthens the time step, while our fits are narrow, which keeps the
matrices sparse. Both are tapered to zero at the rim, so that the operators are continuous in the
nodes, and neither crosses a wall.
"""
