"""The options by which a caller settles an ambiguous file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsbp.errors import InputError

Columns = Sequence[int | str]


@dataclass(frozen=True)
class ReaderOptions:
    """The keywords of `read_nodes`, checked. None leaves the choice to the reader."""

    columns: Columns | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        columns, skip = self.columns, self.skip_lines
        if columns is not None and not (
            isinstance(columns, Sequence)
            and not isinstance(columns, str | bytes)
            and len(columns) in (2, 3)
            and all(isinstance(column, int | np.integer | str) for column in columns)
        ):
            raise InputError(
                f"columns must be two or three names or positions, such as ('x', 'y') or (1, 2), "
                f"not {columns!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if skip is not None and not (isinstance(skip, int | np.integer) and skip >= 0):
            raise InputError(f"skip_lines must be a whole number, 0 or more, not {skip!r}.")
        for name in ("encoding", "variable"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be a name, not {value!r}.")

    def refuse(self, *names: str, scope: str) -> None:
        """Raise if any of these options is given, since they apply only to `scope`."""
        refuse_unused(scope, **{name: getattr(self, name) for name in names})


def refuse_unused(scope: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}= applies only to {scope}. Leave it out.")
