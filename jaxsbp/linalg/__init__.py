"""Sparse matrices, their products and their solvers, with no notion of a problem."""
