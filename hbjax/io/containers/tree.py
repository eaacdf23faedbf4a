"""The tree of named arrays, and how nested structures, cells and JSON become one."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from hbjax.support.files.matlab import MatlabObject
from hbjax.support.text import count
from hbjax.tables.names import matching, pattern

MAX_LINES = 60
"""A tree is printed in no more lines than this."""

Value = np.ndarray | list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class Entry:
    """An array, which is loaded only when it is asked for.

    Attributes:
        kind: a "list" holds arrays of any shapes, as a cell does. What is "unreadable" loads as the reason,
            with a remedy.
        shape: for a list, the number of its arrays.
        unit: that of its values, if the file says.
        axes: the names of its axes, if the file says.
    """

    kind: Literal["numbers", "list", "text", "unreadable"]
    shape: tuple[int, ...]
    load: Callable[[], Any]
    unit: str = ""
    axes: tuple[str, ...] = ()

    @classmethod
    def of(cls, value: Value, unit: str = "") -> "Entry":
        if isinstance(value, list):
            return cls("list", (len(value),), lambda: value, unit)
        return cls("numbers" if value.dtype.kind in "biuf" else "text", value.shape, lambda: value, unit)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def is_series(self) -> bool:
        """Whether it could hold a trace."""
        return self.kind == "list" or (self.kind == "numbers" and self.size > 1)

    def __str__(self) -> str:
        if self.kind in ("list", "unreadable"):
            words = count(self.size, "array") if self.kind == "list" else "not readable"
        else:
            named = zip(self.shape, self.axes, strict=True) if self.axes else ()
            sizes = [f"{size} {axis}" for size, axis in named] or list(map(str, self.shape))
            words = " x ".join(sizes or ["1"]) + (" text" if self.kind == "text" else "")
        return f"{words}, in {self.unit}" if self.unit else words


Tree = dict[str, Entry]
"""Each array by its path, whose parts are joined by slashes."""


def last_name(path: str) -> str:
    return path.rpartition("/")[2]


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def series_of(paths: list[str]) -> dict[str, list[str]]:
    """The paths that differ only in their numbers, under their pattern. A lone one is under its own name."""
    by_pattern: dict[str, list[str]] = {}
    for path in paths:
        by_pattern.setdefault(pattern(path), []).append(path)
    return {key if len(members) > 1 else members[0]: members for key, members in by_pattern.items()}


def addressed(tree: Tree, wanted: str) -> list[str]:
    """The arrays with this path, or else with this end of a path, or else within this group.

    A unit at the end of a name may be left out.
    """
    name = wanted.strip("/")
    if name in tree:
        return [name]
    patterns = name, f"*/{name}", f"{name}/*", f"{name} (*)", f"*/{name} (*)"
    return next((paths for glob in patterns if (paths := matching(glob, tree))), [])


def outline(tree: Tree) -> tuple[str, ...]:
    """A line for each array, or for each numbered series of them."""
    lines = [
        f"{key}: {tree[members[0]]}" + (f" (the first of {len(members):,})" if len(members) > 1 else "")
        for key, members in series_of(list(tree)).items()
    ]
    more = [f"and {len(lines) - MAX_LINES:,} more"] if len(lines) > MAX_LINES else []
    return (*lines[:MAX_LINES], *more)


def _as_numbers(value: Any) -> np.ndarray | None:
    """None unless it is a number or a regular array of them. JSON's null is NaN."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value if value.dtype.kind in "biuf" else None
    if isinstance(value, str) or (
        isinstance(value, list) and any(isinstance(item, str) for item in value[:1])
    ):
        return None
    try:
        return np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        return None


def _as_arrays(items: list) -> list[np.ndarray] | None:
    arrays = [array for array in map(_as_numbers, items) if array is not None]
    return arrays if len(arrays) == len(items) else None


def _is_one_list(cells: np.ndarray) -> bool:
    """Whether a matrix of cells holds traces alone, and not a column for each kind of thing."""
    kinds = {(np.ndim(item), np.shape(item)[1:]) for item in cells.ravel()}
    paired = cells.shape[1] == 2 and all(np.shape(first) == np.shape(second) for first, second in cells)
    sizes = [np.median([np.size(item) for item in column]) for column in cells.T]
    return len(kinds) == 1 and not paired and max(sizes) < 10 * min(sizes)


def _entries(path: str, value: Any, stack: bool) -> Iterator[tuple[str, Entry]]:
    def within(children: Mapping) -> Iterator[tuple[str, Entry]]:
        for name, child in children.items():
            yield from _entries(f"{path}/{name}".lstrip("/"), child, stack)

    is_cell = isinstance(value, np.ndarray) and value.dtype == object
    if isinstance(value, Entry):
        yield path, value
    elif isinstance(value, MatlabObject) or type(value).__name__ == "MatlabOpaque":
        kind = value.kind if isinstance(value, MatlabObject) else "object"
        reason = (
            f"{path} is a MATLAB {kind}, which only MATLAB can open. Save its numbers as plain arrays, or "
            "with writetable as CSV."
        )
        yield path, Entry("unreadable", (), lambda: reason)
    elif isinstance(value, Mapping):
        yield from within(value)
    elif hasattr(value, "_fieldnames"):  # SciPy leaves a structure in a matrix of cells as its own class.
        yield from within({name: getattr(value, name) for name in value._fieldnames})
    elif not is_cell and not isinstance(value, list):
        if (array := np.asarray(value)).dtype.kind in "biufUS":
            yield path, Entry.of(array)
    elif is_cell and value.ndim == 2 and min(value.shape) > 1 and not _is_one_list(value):
        yield from within({n + 1: column for n, column in enumerate(value.T)})
    elif not len(items := list(value.ravel()) if is_cell else value):
        return
    elif all(isinstance(item, Mapping) for item in items):
        fields = dict.fromkeys(name for item in items for name in item)
        yield from within({name: [item.get(name) for item in items] for name in fields})
    elif all(isinstance(item, str) or item is None for item in items):
        yield path, Entry.of(np.array([item or "" for item in items]))
    elif (stack or np.isscalar(items[0])) and (whole := _as_numbers(items)) is not None:
        yield path, Entry.of(whole)
    elif (arrays := _as_arrays(items)) is not None:
        yield path, Entry.of(arrays)
    elif len(items) <= MAX_LINES:
        yield from within(dict(enumerate(items, 1)))
    else:
        yield path, Entry("text", (len(items),), lambda: np.full(len(items), ""))


def tree_of(nested: Any, *, stack: bool = False) -> Tree:
    """From dicts, lists and arrays. A list of dicts gives an entry for each field, over all its items.

    With `stack`, lists of one length form a matrix, as JSON writes one.
    """
    return {path or "data": entry for path, entry in _entries("", nested, stack)}
