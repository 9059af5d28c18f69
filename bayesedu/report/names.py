"""Keeps users' names apart from ours, and shows them as they were written."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from urllib.parse import quote, unquote

import pandas as pd
import xarray as xr

from bayesedu.errors import unknown

_OWN = "own:"


def apart(name: str, taken: Collection[Hashable] = ()) -> str:
    """A user's name, or if it is `taken` one that stands for it, such as "own:draw"."""
    return _OWN + quote(name, safe=" ") if name in taken or name.startswith(_OWN) else name


def stored(name: str, taken: Collection[Hashable] = ()) -> str:
    """As `apart`, and also where a DataTree, netCDF or PyMC would read syntax in the name."""
    plain = name.isprintable() and name.strip(".") and "/" not in name and not name.endswith(":")
    return apart(name, taken if plain else [name])


def shown(name: object) -> str:
    """A name as its user wrote it: the inverse of `apart` and `stored`."""
    text = str(name)
    return unquote(text.removeprefix(_OWN)) if text.startswith(_OWN) else text


def find(kind: str, name: object, known: Iterable[Hashable]) -> str:
    """The variable among `known` that a user means, by their own name for it or by ours."""
    ours = [str(variable) for variable in known]
    theirs = {shown(variable): variable for variable in ours}
    if not isinstance(name, str) or name not in (*theirs, *ours):
        raise unknown(kind, name, theirs)
    return theirs.get(name, name)


def spaced(name: object) -> str:
    """A name as words, for an axis or a heading."""
    return shown(name).replace("_", " ")


def free(name: str, taken: Collection[Hashable], suffix: str = "_") -> str:
    """`name`, with as many suffixes as it needs to differ from all that are `taken`."""
    while name in taken:
        name += suffix
    return name


def headers(dims: Sequence[Hashable], ours: Collection[Hashable]) -> list[str]:
    """The dims as columns of a table beside `ours`: "level" there becomes "level_group"."""
    names = [str(dim) for dim in dims]
    return [free(name, {*ours, *names}, "_group") if name in ours else name for name in names]


def labels_of(array: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The labels along a dim. Through NumPy, dates would become numbers."""
    return array.get_index(dim).tolist()


def label_text(label: object) -> str:
    """A label for print, without the last digits of a float's rounding error."""
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def place_of(dim: str, label: object, labels: list[Hashable]) -> int:
    """Where a label is. It may be given as it prints, as a band or a date usually is."""
    if isinstance(label, Hashable) and label is not pd.NA and label in labels:
        return labels.index(label)
    texts = [label_text(known) for known in labels]
    if label_text(label) not in texts:
        raise unknown(dim, label, texts)
    return texts.index(label_text(label))


def cell_name(dims: Sequence[object], labels: Sequence[object]) -> str:
    """Name one cell of an array. A word speaks for itself; a number needs its dim beside it."""
    return ", ".join(
        label if isinstance(label, str) else f"{spaced(dim)} {label_text(label)}"
        for dim, label in zip(dims, labels, strict=True)
    )


def is_personal(array: xr.DataArray) -> bool:
    """Whether it has a value for each student."""
    return "student" in array.dims or bool(array.attrs.get("per_student"))
