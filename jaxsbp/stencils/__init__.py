"""Stencils, cell fits and sparsity."""
