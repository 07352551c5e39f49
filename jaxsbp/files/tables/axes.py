"""Which column names stand for x, y and z."""

import re
from collections.abc import Sequence

from jaxsbp.errors import InputError

_BRACKETED_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")
_NOUN = r"(?:coord(?:inate)?s?|pos(?:ition)?|points?|nodes?)"
_AXIS = re.compile(rf"{_NOUN}?([xyz]){_NOUN}?(?:[cmkuµ]?m|in|ft|c)?")
# ParaView numbers the components of its points from zero.
_SYNONYMS = {"points0": "x", "points1": "y", "points2": "z", "easting": "x", "northing": "y"}
_PERHAPS_Z = re.compile(r"(?:z|height|elev(?:ation)?|depth|alt(?:itude)?)(?![a-z])", re.I)
_INDEX_NAME = re.compile(r"(?:node|point)?(?:id|idx|index|no|nr|number|tag)?|[in]|unnamed0")
_QUANTITY = re.compile(
    r"[^\W\d_]\d?|c[pf]|rho|phi|psi|eta|xi|theta|radi(?:us|al)|axial|angle|lon\w*|lat\w*|east|north"
    r"|height|depth|time|temp\w*|press\w*|dens\w*|vel\w*|speed|mach|val(?:ue)?|flag|type|weight"
)


def axis_of(name: str) -> str | None:
    """The axis that a name such as "X [mm]", "y_coord" or "Points:2" stands for."""
    match = _AXIS.fullmatch(_letters(name))
    return match[1] if match else _SYNONYMS.get(_letters(name))


def names_axes(names: Sequence[str]) -> bool:
    """Whether both x and y are among the names."""
    return {"x", "y"} <= set(map(axis_of, names))


def names_index(name: str) -> bool:
    """Whether the name is one given to node numbers."""
    return bool(name) and bool(_INDEX_NAME.fullmatch(_letters(name)))


def are_quantities(words: Sequence[str]) -> bool:
    """Whether most of the words are symbols or have units, as in "r z T" or "span[m] lift[N]"."""
    # "x1 x2 x3" says no more than that these are three columns of one kind.
    if len({_letters(word).rstrip("0123456789") for word in words}) == 1:
        return False
    known = [
        _QUANTITY.fullmatch(_letters(word.split("_")[0])) or _BRACKETED_UNIT.search(word, 1)
        for word in words
    ]
    return 2 * sum(map(bool, known)) > len(words)


def axis_columns(names: Sequence[str]) -> list[int]:
    """The positions of x, y and, if it is named, z."""
    axes = [axis_of(name) for name in names]
    for axis in "xyz":
        if axes.count(axis) > 1:
            rivals = [name for name in names if axis_of(name) == axis]
            raise InputError(f"Each of {rivals} may be {axis}. Choose with columns=.")
    found = [axes.index(axis) for axis in "xyz" if axis in axes]
    if len(found) == 2:
        plane = tuple(names[column] for column in found)
        for name in filter(_PERHAPS_Z.match, names):
            raise InputError(
                f"The column {name!r} may be z or a value at the node. "
                f"Pass columns={plane} or columns={(*plane, name)}."
            )
    return found


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", _BRACKETED_UNIT.sub("", name.lower()))
