"""Independent observations, with weights and missing entries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.numerics.trees import align


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _as_array(name: str, value: Any, dtype: Any = None) -> Any:
    array: Any
    if is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.ma.asarray(value)
            array = np.ma.filled(array if array.dtype.kind == "f" else array.astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is not an array of numbers ({error}). Mark what is missing by NaN."
            ) from None
    with np.errstate(over="ignore"):
        return array.astype(dtype or jax.dtypes.canonicalize_dtype(jnp.result_type(array.dtype, float)))


class Rows(NamedTuple):
    """
    Attributes:
        values: finite everywhere. An entry that was not observed holds a stand-in.
        seen: which entries were observed, or None if all were.
        weights: how many times each row counts.
    """

    values: Float[Array, "rows ..."]
    seen: Bool[Array, "rows ..."] | None
    weights: Float[Array, " rows"]

    @classmethod
    def of(cls, data: Any, weights: ArrayLike | None = None, mask: ArrayLike | None = None) -> "Rows":
        """From an array in which NaN is missing, as is any row or entry that `mask` marks False."""
        if isinstance(data, Rows):
            return data
        values = _as_array("data", data)
        if values.ndim == 0 or 0 in values.shape:
            raise ValueError(f"data must have a row for each observation; got shape {values.shape}.")
        weights = (
            np.ones(len(values), values.dtype)
            if weights is None
            else _as_array("weights", weights, values.dtype)
        )
        if weights.shape != values.shape[:1]:
            raise ValueError(
                f"weights must have one entry for each of the {len(values)} rows; got {weights.shape}."
            )
        traced = is_traced(values, weights, mask)
        xp: Any = jnp if traced else np
        seen = ~xp.isnan(values)
        if mask is not None:
            if np.shape(mask) not in (values.shape, values.shape[:1]):
                raise ValueError(
                    f"mask must have shape {values.shape} or {values.shape[:1]}; got {np.shape(mask)}."
                )
            seen = seen & align(xp.asarray(mask, bool), values)
        if not traced and not np.all((weights >= 0) & (weights < np.inf)):
            raise ValueError(
                "weights must be finite, and none negative. To leave a row out, give it weight 0."
            )
        weights = xp.where(seen.reshape(len(seen), -1).any(1), weights, 0)
        seen = seen & align(weights > 0, values)
        if not traced and len(bad := np.argwhere(seen & np.isinf(values))):
            raise ValueError(
                f"Row {bad[0, 0]} is infinite in {values.dtype}. Mark such values as missing by NaN."
            )
        # 1 is a value that every family here can score. Rows that count for nothing need no mask.
        complete = not traced and np.all(seen | align(weights == 0, values))
        return cls(xp.where(seen, values, 1), None if complete else seen, weights)

    def with_gaps(self) -> Float[Array, "rows ..."]:
        """The values, with NaN wherever nothing was observed or nothing counts."""
        xp: Any = jnp if is_traced(self) else np
        return xp.where(
            align(self.weights > 0, self.values) if self.seen is None else self.seen, self.values, np.nan
        )
