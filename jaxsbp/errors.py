"""The errors and the warnings of jaxsbp. Each message gives the cause and a remedy."""

import inspect
import sysconfig
import warnings
from pathlib import Path

_LIBRARIES = str(Path(__file__).parent), sysconfig.get_path("purelib"), sysconfig.get_path("stdlib")


class InputError(ValueError):
    """An argument or a file cannot be used as given.

    Example:
        >>> import jaxsbp as sbp
        >>> sbp.Domain([1], [0])
        Traceback (most recent call last):
        jaxsbp.errors.InputError: ...
    """


class InfeasibleNormError(RuntimeError):
    """No positive diagonal norm was found on the nodes. `repair_nodes` mends such a cloud.

    Example:
        No positive weights on nodes in the left third can give the mean of x as ½.

        >>> import jaxsbp as sbp
        >>> sbp.operators([0.0, 0.1, 0.2, 0.3], sbp.Domain([0], [1]), degree=1)
        Traceback (most recent call last):
        jaxsbp.errors.InfeasibleNormError: No positive norm exists on these 4 nodes ...
    """


class SolverError(RuntimeError):
    """A solve did not converge, or a run is unstable.

    Example:
        These steps are far too long.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> sbp.rk4(sbp.Advection(ops, [1.0, 0.0]), ops.nodes[:, 0], 100.0, steps=100)
        Traceback (most recent call last):
        jaxsbp.errors.SolverError: ...
    """


class AccuracyWarning(UserWarning):
    """A result may be far off. The message gives the cause, the place and a remedy.

    Example:
        To stop at such a result, turn the warning into an error.

        >>> import warnings
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, (4, 120), seed=0)
        >>> with warnings.catch_warnings(action="error", category=sbp.AccuracyWarning):
        ...     sbp.plan(nodes, domain, degree=1, stencil="paper")
        Traceback (most recent call last):
        jaxsbp.errors.AccuracyWarning: The cloud is too stretched ...
    """


class GatherWarning(UserWarning):
    """A step does not run in shards, and so needs the memory of the whole problem on each device.

    The result is right. The message names the step, and the way round it if there is one.

    Example:
        A run that is too large for one machine does better to stop at such a step.

        >>> import warnings
        >>> import jaxsbp as sbp
        >>> with warnings.catch_warnings(action="error", category=sbp.GatherWarning):
        ...     sbp.operators([0.1, 0.4, 0.6, 0.9], sbp.Domain([0], [1]), degree=1)
        Operators(degree=1, nodes=4, dim=1)
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning at the user's own line, past the frames of any library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
