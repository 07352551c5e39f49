"""The files that a command writes. They are checked before the work starts."""

import importlib.util
import os
import re
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.paths import named_in_errors, written

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
TABLE_SUFFIXES = (".csv", ".txt", ".npy")
# The files beside "name.mtx" and "name.pvd" that they stand for.
_COMPANION_FILES = {
    ".mtx": r"_(nodes|[MAR]|[SED][xyz]|boundary_\w+)\.mtx",
    ".pvd": r"_[0-9]{4,}\.vtu",
}
_NO_MATPLOTLIB = (
    "Pictures need matplotlib. Run pip install matplotlib, or pip install 'jaxsbp[plot]'."
)


class Outputs:
    """`files` and `picture` are to be written, and `done` lists what has been."""

    def __init__(
        self,
        options: Namespace,
        suffixes: Collection[str],
        default: str | None,
        picture: str | None,
    ) -> None:
        given = vars(options)
        self.inputs = [given.get("source"), given.get("mesh"), *(given.get("shape") or ())]
        self.files: list[Path] = given.get("output") or ([Path(default)] if default else [])
        self.picture: Path | None = given.get("picture")
        self.surface: list[str] | None = given.get("surface")
        self.done: list[Path] = []
        self.notes: dict[str, Any] = {}
        drawn = self.picture or any(file.suffix.lower() == ".gif" for file in self.files)
        if importlib.util.find_spec("matplotlib") is None:
            if drawn:
                raise InputError(_NO_MATPLOTLIB)
            if picture and not options.no_picture:
                self.notes["note"] = _NO_MATPLOTLIB
        elif picture and not (self.picture or options.no_picture):
            self.picture = Path(picture)
        for file in self.files:
            self._check(file, suffixes)
        if self.picture:
            self._check(self.picture, PICTURE_SUFFIXES)

    def _check(self, file: Path, suffixes: Collection[str]) -> None:
        with named_in_errors(file):
            if (suffix := file.suffix.lower()) not in suffixes:
                raise InputError(f"This kind of file is not written. Use {', '.join(suffixes)}.")
            if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
                raise InputError("No file can be written here. Check the folder.")
            targets = [file]
            if suffix in _COMPANION_FILES:
                family = re.compile(re.escape(file.stem) + _COMPANION_FILES[suffix], re.I)
                targets += [path for path in file.parent.iterdir() if family.fullmatch(path.name)]
            for source in filter(None, self.inputs):
                if source.exists() and any(t.exists() and t.samefile(source) for t in targets):
                    raise InputError(f"This would overwrite the input {source}. Pick another name.")

    def check_dimension(self, dim: int) -> None:
        if self.surface is not None and dim != 3:
            raise InputError(f"--surface is for 3D, and the domain is {dim}D. Leave it out.")

    def table(self, file: Path, nodes: np.ndarray, **fields: np.ndarray) -> None:
        """One row for each node, with every digit."""
        rows, suffix = np.column_stack([nodes, *fields.values()]), file.suffix.lower()
        separator = "," if suffix == ".csv" else " "
        with written(file) as stream:
            if suffix == ".npy":
                np.save(stream, rows)
            else:
                header = separator.join([*"xyz"[: nodes.shape[1]], *fields])
                comments = "# " * (suffix == ".txt")
                np.savetxt(stream, rows, "%.17g", separator, header=header, comments=comments)
        self.done.append(file)

    @contextmanager
    def figure(self, width: float, height: float) -> Iterator[Any]:
        """A figure, without pyplot and so without a display, that is then saved as the picture."""
        from matplotlib.figure import Figure

        assert self.picture is not None
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        form = self.picture.suffix[1:].lower()
        with written(self.picture) as stream:
            figure.savefig(stream, format=form, dpi=110, bbox_inches="tight")
        self.done.append(self.picture)

    def report(self) -> dict[str, Any]:
        return {"files": list(map(str, self.done))} | self.notes


def stem(options: Namespace) -> str:
    """The start of the default names: that of the first input."""
    first = options.source or options.mesh or (options.shape or [None])[0]
    return first.stem if first else "domain"
