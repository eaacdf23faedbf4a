"""Time series of any lengths, with missing frames, as the standalone models take them."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hbjax.models.parts.rows import Rows, as_array
from hbjax.numerics.trees import align, is_traced


def _padded(arrays: Any) -> tuple[Any, np.ndarray]:
    listed = [as_array(f"Sequence {n}", array) for n, array in enumerate(arrays)]
    if not listed or any(each.ndim == 0 or each.shape[1:] != listed[0].shape[1:] for each in listed):
        raise ValueError(
            "Pass sequences that differ only in their first axis, which is time. For one, pass [y]."
        )
    xp: Any = jnp if is_traced(listed) else np
    lengths = np.array([len(each) for each in listed], np.int32)
    rest = [(0, 0)] * (listed[0].ndim - 1)
    return xp.stack(
        [xp.pad(x, [(0, lengths.max() - len(x)), *rest], constant_values=np.nan) for x in listed]
    ), lengths


@final
class Sequences(eqx.Module):
    """
    Attributes:
        rows: all frames end to end, padding included. One with nothing observed has weight 0.
        lengths: the frames of each sequence.
        complete: whether every entry of every frame is known to be observed.
    """

    rows: Rows
    lengths: Int[Array, " sequences"]
    complete: bool = eqx.field(static=True)

    @classmethod
    def of(cls, data: Any, mask: ArrayLike | None = None) -> "Sequences":
        """From `hb.Traces`, a list with an array for each, or one array `[sequences, frames, ...]`."""
        if isinstance(data, Sequences):
            return data
        if hasattr(data, "lengths"):
            inside = data.mask & (np.arange(data.mask.shape[1], dtype=np.int32)[None] < data.lengths[:, None])
            values, lengths = data.values, data.lengths
            mask = inside if mask is None else align(inside, np.empty((0,) * np.ndim(mask))) & mask
        elif isinstance(data, list | tuple):
            values, lengths = _padded(data)
        else:
            values = as_array("data", data)
            if values.ndim < 2:
                raise ValueError(
                    f"data must be [sequences, frames]; got {values.shape}. For one sequence, pass [y]."
                )
            lengths = np.full(len(values), values.shape[1], np.int32)
        if mask is not None and np.shape(mask) not in (values.shape, values.shape[:2]):
            raise ValueError(
                f"mask must have shape {values.shape} or {values.shape[:2]}; got {np.shape(mask)}."
            )
        flat = [
            part if part is None else np.asarray(part) if not is_traced(part) else part
            for part in (values, mask)
        ]
        values, mask = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), flat)
        rows = Rows.of(values, None, mask)
        whole = not is_traced(rows) and rows.seen is None and np.all(rows.weights)
        return cls(rows, lengths, bool(whole))

    def by_sequence(self, array: Any) -> Any:
        """`[rows, ...]` as `[sequences, frames, ...]`."""
        return array.reshape(len(self.lengths), -1, *array.shape[1:])

    @property
    def values(self) -> Float[Array, "sequences frames ..."]:
        return self.by_sequence(self.rows.values)

    @property
    def observed(self) -> Bool[Array, "sequences frames"]:
        return self.by_sequence(self.rows.weights > 0)

    @property
    def ends(self) -> Int[Array, " sequences"]:
        """One past each last observation. Later frames would only slow EM down."""
        frames = jnp.arange(self.observed.shape[1], dtype=jnp.int32)
        return jnp.max(jnp.where(self.observed, frames[None] + 1, 0), 1)

    def holding(self, rows: Rows) -> "Sequences":
        return Sequences(rows, self.lengths, self.complete)

    def whole_frames(self) -> "Sequences":
        """With a frame that lacks one entry missing in all."""
        values, seen, weights = self.rows
        if seen is None:
            return self
        weights = weights * seen.reshape(len(seen), -1).all(1)
        return self.holding(Rows(values, None, weights))
