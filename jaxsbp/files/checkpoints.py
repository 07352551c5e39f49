"""The state of a long run, saved by all processes together."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsbp.core.checks import concrete
from jaxsbp.core.part import Part
from jaxsbp.core.shards import device_mesh
from jaxsbp.core.team import Team
from jaxsbp.errors import InputError
from jaxsbp.files.folders import Piece, is_new, read_folder, write_folder
from jaxsbp.files.paths import PathLike, named_in_errors

KIND = "jaxsbp checkpoint"


def save_checkpoint(path: PathLike, state: Mapping[str, Any]) -> None:
    """Write the state of a run to a folder, in place of the state that it held.

    Every process must call this with the same state, and each writes a share of its rows. A save
    that is cut off leaves the last one whole.

    Args:
        path: The folder, which all processes must see.
        state: Arrays and numbers by name, such as `{"t": t, "u": u}`.

    Raises:
        InputError: The folder cannot be written or holds something else, or a value is no array of
            finite numbers.

    Example:
        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> sbp.save_checkpoint("run.zarr", {"step": 3, "u": np.ones(4)})
        >>> sbp.load_checkpoint("run.zarr")
        {'step': 3, 'u': array([1., 1., 1., 1.])}
    """
    team = _all_processes()
    arrays = team.together(lambda: _checked(state))
    team.check_same("the state to save", (list(arrays), arrays))

    def write(part: Part) -> None:
        pieces = {name: Piece.of_whole(part, array) for name, array in arrays.items()}
        write_folder(part, path, KIND, pieces, {})

    team.each(write)


def load_checkpoint(path: PathLike, *, default: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Read the state that `save_checkpoint` wrote last, on any number of processes.

    Args:
        path: The folder.
        default: The state to start from if no save has been completed there.

    Returns:
        The arrays and the numbers by name, whole in every process.

    Raises:
        InputError: The folder is damaged, or holds no checkpoint and there is no `default`.

    Example:
        >>> import jaxsbp as sbp
        >>> sbp.load_checkpoint("new_run.zarr", default={"step": 0})
        {'step': 0}
    """

    def read() -> dict[str, Any]:
        with named_in_errors(path) as folder:
            if default is not None and is_new(folder):
                return dict(default)
            stored = read_folder(folder, KIND)[0]
            return {name: a[...] if a.shape else a[...].item() for name, a in stored.items()}

    return _all_processes().together(read)


def _all_processes() -> Team:
    """One part for each."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    return Team(device_mesh([first[index] for index in sorted(first)]))


def _checked(state: Any) -> dict[str, np.ndarray]:
    if not isinstance(state, Mapping):
        raise InputError("state must map names to arrays, such as {'t': t, 'u': u}.")
    arrays = {}
    for name, value in state.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"A name in state must be one word, such as 'u', not {name!r:.60}.")
        try:
            array = None if (known := concrete(value)) is None else np.asarray(known)
        except ValueError:
            array = None
        if array is None or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
            raise InputError(
                f"state[{name!r}] is no array of finite numbers, so the last checkpoint was kept. "
                "Save arrays and numbers, outside jit."
            )
        arrays[name] = array
    return arrays
