"""The errors that jaxsbp raises. Each message gives the cause and a remedy."""


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class InfeasibleNormError(RuntimeError):
    """No positive diagonal norm was found on the nodes."""


class SolverError(RuntimeError):
    """A solve did not converge, or a run is unstable."""
