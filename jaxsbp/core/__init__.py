"""What every stage shares: checks, polynomials, the tuning constants, and the handling of JAX.

Work by parts is in `part` and `team` on the host, and in `shards` and `numbering` on the device.

Of the paper only the polynomial basis of section 2.2 is here. We use monomials in each cell's
scaled coordinates in place of Proriol's, since the fits depend only on the space that they span.
"""
