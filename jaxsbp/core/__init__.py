"""What every stage shares: checks, padding, tracing, chunks, shards and polynomials."""
