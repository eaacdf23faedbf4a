"""Independent observations, with weights and missing entries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.numerics.trees import align, is_traced
from hbjax.support.checks import check_whole_number


def as_array(name: str, value: Any, dtype: Any = None) -> Any:
    array: Any
    if is_traced(value):
        array = jnp.asarray(value)
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    else:
        try:
            array = np.ma.asarray(value)
            array = np.ma.filled(array if array.dtype.kind == "f" else array.astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is not an array of numbers ({error}). Mark what is missing by NaN."
            ) from None
    with np.errstate(over="ignore"):
        return array.astype(
            dtype or jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, "float32")), copy=False
        )


def _all_finite(values: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(values.sum()))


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
    def of(cls, data: Any, weights: Any = None, mask: ArrayLike | None = None) -> "Rows":
        """From an array in which NaN is missing, as is any row or entry that `mask` marks False."""
        if isinstance(data, Rows):
            return data
        values = as_array("data", data)
        if values.ndim == 0 or 0 in values.shape:
            raise ValueError(f"data must have a row for each observation; got shape {values.shape}.")
        weights = as_array("weights", np.ones(len(values)) if weights is None else weights, values.dtype)
        if weights.shape != values.shape[:1]:
            raise ValueError(
                f"weights must have one entry for each of the {len(values)} rows; got {weights.shape}."
            )
        traced = is_traced(values, weights, mask)
        if not traced and mask is None and np.all((weights > 0) & (weights < np.inf)) and _all_finite(values):
            return cls(values, None, weights)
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
        if not traced and not weights.any():
            raise ValueError("No row has both an observed value and a weight. Check the data.")
        # 1 is a value that every family here can score. Rows that count for nothing need no mask.
        complete = not traced and np.all(seen | align(weights == 0, values))
        return cls(xp.where(seen, values, 1), None if complete else seen, weights)

    @classmethod
    def table(cls, data: Any, weights: ArrayLike | None = None, mask: ArrayLike | None = None) -> "Rows":
        """`of`, as `[rows, columns]`. Single numbers are one column."""
        rows = cls.of(data, weights, mask)
        if rows.values.ndim > 2:
            raise ValueError(
                f"data must be [rows, columns]; got shape {rows.values.shape}. Flatten each row."
            )
        values, seen = jax.tree.map(lambda part: part.reshape(len(part), -1), rows[:2])
        return cls(values, seen, rows.weights)

    def suiting(self, shape: tuple[int, ...], dtype: Any) -> "Rows":
        """In the type of a model whose rows have this shape."""
        if self.values.shape[1:] != shape:
            raise ValueError(f"The model takes rows of shape {shape}; got {self.values.shape[1:]}.")
        return Rows(self.values.astype(dtype, copy=False), self.seen, self.weights.astype(dtype))

    def observed(self, entries: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """Zero wherever an entry was not."""
        return entries if self.seen is None else jnp.where(self.seen, entries, 0)

    def filled(self, guesses: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """The values, with these wherever nothing was observed."""
        return jnp.where(jnp.isnan(self.with_gaps()), guesses, self.values)

    def total(self, logs: Float[Array, " rows"]) -> Float[Array, ""]:
        """The weighted sum, to which a row with no weight adds nothing even if it is impossible."""
        return jnp.sum(self.weights * jnp.where(self.weights > 0, logs, 0))

    def with_gaps(self) -> Float[Array, "rows ..."]:
        """The values, with NaN wherever nothing was observed or nothing counts."""
        xp: Any = jnp if is_traced(self) else np
        if xp is np and self.seen is None and np.all(self.weights):
            return self.values
        return xp.where(
            align(self.weights > 0, self.values) if self.seen is None else self.seen, self.values, np.nan
        )


def num_outcomes_of(rows: Rows, name: str, given: int | None) -> int:
    """How many outcomes whole-numbered rows may take: as given, or else as many as they reach."""
    size = None if given is None else check_whole_number(name, given, 1)
    if is_traced(rows):
        if size is None:
            raise TypeError(f"Traced data do not tell how many outcomes there are. Give {name}.")
        return size
    values = np.asarray(rows.with_gaps())
    size = size or max(int(np.nanmax(values)) + 1, 2)
    if len(bad := np.argwhere(~np.isnan(values) & ((values < 0) | (values >= size) | (values % 1 != 0)))):
        raise ValueError(
            f"The data hold {values[*bad[0]]:g}, but outcomes are whole numbers from 0 to {size - 1}. "
            "Number them so, and mark what is missing by NaN."
        )
    return size


def check_probabilities(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """An array of this shape, whose last axis holds distributions."""
    array = as_array(name, value)
    if array.shape != shape or not shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    if not is_traced(array) and not (np.all(array >= 0) and np.allclose(array.sum(-1), 1, rtol=0, atol=1e-4)):
        raise ValueError(
            f"{name} must hold probabilities that add up to 1 along the last axis. Normalise it."
        )
    return jnp.asarray(array)
