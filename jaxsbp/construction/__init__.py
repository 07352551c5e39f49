"""Every float of the operators, as pure JAX functions of the nodes and the domain."""
