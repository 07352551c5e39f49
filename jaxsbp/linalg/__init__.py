"""Sparse matrices, their products and their solvers, with no notion of a problem.

In go a matrix, or only its products, and a right-hand side. Out come solutions and eigenpairs,
which are NaN where a method fails, so that every function also runs under `jit`.

Matrices:

- `pattern`: where the blocks lie, in all matrices of one plan, and `sparse`: `SparseMatrix`.
- `products`: `MatrixProducts`, sums of products that are never multiplied out.
- `packing`: a second storage format, for the many products of an explicit run.
- `strips`: the product for both formats, in C++ and in JAX.
- `fields`: weights and norms for arrays with a row for each node.
- `qr`: the factorisation of the small dense matrices of the cells.
- `maps`: a matrix or a Jacobian, as a linear map that is known by its products.

Direct methods, on the host:

- `dissection`: the order of elimination, and `frontal`: LU and Cholesky factors in that order.
- `factorisation`: the choice among them, and its check.
- `direct`: solves by those factors, which are refined and reused.
- `lanczos`: the smallest eigenvalues of a self-adjoint matrix, by those factors.
- `probing`: the sparse matrix of a linear map, recovered by graph colouring.

Krylov methods, on the device:

- `jacobi`: the block-Jacobi preconditioner, and `coarse`: a second level for it.
- `cg`: conjugate gradients.
- `arnoldi`: the Arnoldi process, on which the next two rest.
- `gmres`: restarted GMRES.
- `krylov_schur`: the eigenvalue of largest modulus.
- `preconditioned`: GMRES with block Jacobi, or with the LU factors of a nearby matrix.
- `two_level`: conjugate gradients or GMRES with both levels, for second derivatives.

The paper solves its steady problems with SuiteSparse (section 5.1.4). JAX has no sparse LU, so ours
runs on the host, through a callback. The Krylov methods serve where its factors do not fit.
"""
