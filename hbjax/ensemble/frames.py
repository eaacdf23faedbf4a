"""The arrays of `Traces`, as the jitted steps take them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.traces import Traces
from hbjax.numerics.trees import align, is_observed


class Frames(eqx.Module):
    """It has no names or frame time, so that they never cause a compilation.

    Attributes:
        values, mask, lengths, partial: as in `Traces`.
        log_steps: the log-weights of the transitions into each frame or, with blur, across it, if they change
            from frame to frame. They take the place of the posterior's. Only the log-space scan reads them.
    """

    values: Float[Array, "traces frames ..."]
    mask: Bool[Array, "traces frames"]
    lengths: Int[Array, " traces"]
    log_steps: Float[Array, "traces frames states states"] | None = None
    partial: bool = eqx.field(static=True, default=False)

    @classmethod
    def raw(cls, traces: Traces) -> "Frames":
        """The arrays as they are, for a step that cleans what it reads."""
        if not isinstance(traces, Traces):
            raise TypeError(
                f"Expected hb.Traces, got {type(traces).__name__}. Use hb.Traces.from_list(arrays)."
            )
        return cls(traces.values, traces.mask, traces.lengths, partial=traces.partial)

    @classmethod
    def of(cls, traces: Traces) -> "Frames":
        """The frames of `traces`, whose leaves a transformation may have replaced since construction."""
        return cls.raw(traces).cleaned()

    @classmethod
    def of_observed(cls, values: Any, lengths: Any, partial: bool) -> "Frames":
        """Clean frames in NumPy, from values that are NaN wherever nothing was observed."""
        mask: Any = is_observed(values)
        filled: Any = np.where(align(mask, values), values, 0)
        return cls(filled, mask, lengths, partial=partial)

    @property
    def seen(self) -> Bool[Array, "traces frames"]:
        """The frames that NaN does not make missing."""
        lacking = jnp.isnan(self.values).reshape(*self.mask.shape, -1)
        return ~(lacking.all(-1) if self.partial else lacking.any(-1))

    @jax.jit
    def cleaned(self) -> "Frames":
        """Safe to compute with: zero, and a False mask, on missing frames and on padding."""
        values, lengths = self.values, self.lengths
        inside = jnp.arange(values.shape[1], dtype=lengths.dtype)[None, :] < lengths[:, None]
        seen = self.mask & inside & self.seen
        # A trace with no observation is evidence for nothing, so its path is summed out exactly.
        lengths = jnp.where(seen.any(1), lengths, 0)
        values = jnp.where(align(seen, values), values, 0)
        return dataclasses.replace(self, values=values, mask=seen, lengths=lengths)
