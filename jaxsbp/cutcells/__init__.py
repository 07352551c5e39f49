"""The background mesh and its quadrature."""
