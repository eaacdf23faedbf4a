"""Traced programs on the disk.

JAX's persistent cache saves the compilation, but a new process must still trace each function to look it
up, which takes longer than a small fit. So the traced function is kept too, by `jax.export`, with the
structure of its result as JSON. A file is read as data: it can name no class but hbjax's own.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.export
import jaxlib

from hbjax.support.files.atomic import write_bytes

_DIGEST_SIZE = hashlib.sha256().digest_size


class _Foreign(Exception):
    """A tree holds a class from outside hbjax, whose code may change without any sign of it here."""


def _describe(node: Any) -> Any:
    """A tree whose leaves are numbers, as JSON values."""
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind in (tuple, list):
        return [kind.__name__, list(map(_describe, node))]
    if not kind.__module__.startswith("hbjax."):
        raise _Foreign
    names = node._fields if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(node)]
    return [f"{kind.__module__}:{kind.__name__}", {name: _describe(getattr(node, name)) for name in names}]


def _rebuild(description: Any) -> Any:
    """The inverse of `_describe`."""
    if not isinstance(description, list):
        return description
    name, parts = description
    if name in ("tuple", "list"):
        return (tuple if name == "tuple" else list)(map(_rebuild, parts))
    module, _, class_name = name.partition(":")
    kind = getattr(sys.modules[module], class_name)
    if not (isinstance(kind, type) and kind.__module__.startswith("hbjax.")):
        raise _Foreign
    fields = {field: _rebuild(part) for field, part in parts.items()}
    if issubclass(kind, tuple):
        return kind(**fields)
    node = object.__new__(kind)  # Its constructor would want arrays.
    for field, value in fields.items():
        object.__setattr__(node, field, value)
    return node


def _skeleton(structure: Any) -> Any:
    return _describe(structure.unflatten([0] * structure.num_leaves))


@functools.cache
def _versions() -> tuple[str, ...]:
    """All that decides what a function traces to."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return source, jax.__version__, jaxlib.__version__, eqx.__version__


def _read(path: Path) -> tuple[bytes, bytes] | None:
    """The JSON and the export, if the file is there and whole. It begins with its own digest."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        digest, body = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if digest == hashlib.sha256(body).digest():
            skeleton, _, serialized = body.partition(b"\n")
            return skeleton, serialized
    return None


def kept(
    folder: Path, function: Callable, structure: Any, shapes: list, label: Any, platform: str
) -> Callable:
    """A stand-in for `function` that is not traced again if an earlier process has traced it.

    Args:
        folder: where the files are.
        function: takes the leaves of its arguments, and returns a tree.
        structure, shapes: those of its arguments.
        label: whatever else tells it from other functions, by its `repr`.
        platform: the kind of device that it will run on.

    Returns:
        A function with the same results. With a user's own family among the arguments, it is `function`.
    """
    try:
        identity = _skeleton(structure), shapes, label, platform, _versions()
    except _Foreign:
        return function
    path = folder / hashlib.sha256(repr(identity).encode()).hexdigest()
    if (found := _read(path)) is None:
        results = []

        def flat(*leaves: Any) -> list:
            results.append(function(*leaves))
            return jax.tree.leaves(results[0])

        serialized = bytes(jax.export.export(jax.jit(flat), platforms=[platform])(*shapes).serialize())
        found = json.dumps(_skeleton(jax.tree.structure(results[0]))).encode(), serialized
        body = b"\n".join(found)
        with contextlib.suppress(OSError):
            write_bytes(path, hashlib.sha256(body).digest() + body, True)
    result: Any = jax.tree.structure(_rebuild(json.loads(found[0])))
    exported = jax.export.deserialize(bytearray(found[1]))
    return lambda *leaves: result.unflatten(exported.call(*leaves))
