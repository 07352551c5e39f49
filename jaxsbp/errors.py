"""The errors and the warning of jaxsbp. Each message gives the cause and a remedy."""

import inspect
import sysconfig
import warnings
from pathlib import Path

_LIBRARIES = str(Path(__file__).parent), sysconfig.get_path("purelib"), sysconfig.get_path("stdlib")


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class InfeasibleNormError(RuntimeError):
    """No positive diagonal norm was found on the nodes."""


class SolverError(RuntimeError):
    """A solve did not converge, or a run is unstable."""


class AccuracyWarning(UserWarning):
    """A result may be far off. The message gives the cause, the place and a remedy."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` at the user's own line, past the frames of any library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
