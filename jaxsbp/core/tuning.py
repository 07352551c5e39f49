"""Every constant that can change a result, with the reason for its value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The choices of the method. They are not options: the one instance is `TUNING`."""


TUNING = Tuning()
