"""A batch of pytrees as one matrix. Picking rows, and calling a jitted function, then cost one array each."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax.numerics.trees import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """A row for each entry on the leaves' first axis. NumPy arrays stay NumPy arrays."""

    rows: Any
    structure: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Table":
        leaves, structure = jax.tree.flatten(tree)
        traced = is_traced(leaves)
        xp: Any = jnp if traced else np
        rows = xp.concatenate([xp.asarray(leaf).reshape(len(leaf), -1) for leaf in leaves], 1)
        return cls(rows, structure, tuple(leaf.shape[1:] for leaf in leaves))

    def __reduce__(self) -> tuple:
        # The structure of an equinox module is not equal to itself after pickling.
        return _restored, (self.rows, self.structure.unflatten([0] * len(self.shapes)), self.shapes)

    def holding(self, rows: Any) -> "Table":
        """Other rows with the same columns."""
        return Table(rows, self.structure, self.shapes)

    def tree(self) -> Any:
        leaves, end = [], 0
        for shape in self.shapes:
            begin, end = end, end + math.prod(shape)
            leaves.append(self.rows[:, begin:end].reshape(-1, *shape))
        return jax.tree.unflatten(self.structure, leaves)


def _restored(rows: Any, skeleton: Any, shapes: tuple[tuple[int, ...], ...]) -> Table:
    return Table(rows, jax.tree.structure(skeleton), shapes)
