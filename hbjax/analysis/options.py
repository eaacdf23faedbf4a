"""Checks of the options and the data of a fit. Each error names the cause and the remedy."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.families import AbstractEmission, NormalGamma

MAX_STATES = 64
"""The most states that `hb.fit` takes. Its compile time and its work grow as K^3."""


def check_whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {allowed}; got {value!r}.")
    return int(value)


@jax.jit
def _is_proper(distribution: HMMDistribution) -> jax.Array:
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(distribution)]
    return jnp.stack(
        finite + [jnp.isfinite(block.log_partition()).all() for block in distribution.blocks]
    ).all()


def check_distribution(name: str, distribution: Any, num_states: int) -> None:
    """Refuse anything but one proper prior with this many states."""
    if not isinstance(distribution, HMMDistribution):
        raise TypeError(
            f"{name} must be an hb.HMMDistribution, such as fit.prior; got {type(distribution).__name__}."
        )
    if distribution.batch_shape:
        raise ValueError(
            f"{name} has leading shape {distribution.batch_shape}. Pass one prior for all traces."
        )
    if distribution.num_states != num_states:
        raise ValueError(
            f"{name} has {distribution.num_states} states but num_states is {num_states}. Make them agree."
        )
    if not _is_proper(distribution):
        raise ValueError(
            f"{name} is not a distribution. Its parameters must be finite, and all but the means positive."
        )


def emission_family(emission: Any, given: HMMDistribution | None) -> type[AbstractEmission]:
    """The family that the option names, or that the given prior has, or the default."""
    family = (NormalGamma if given is None else type(given.emission)) if emission is None else emission
    if not (isinstance(family, type) and issubclass(family, AbstractEmission)):
        raise TypeError(f"The emission must be a family with levels, such as hb.NormalGamma; got {family!r}.")
    if given is not None and not isinstance(given.emission, family):
        raise ValueError(
            f"emission={family.__name__} contradicts the {type(given.emission).__name__} given. Drop it."
        )
    return family


def check_data(traces: Traces, *, needs_variation: bool) -> None:
    """Refuse traces that nothing can be learned from."""
    values, mask = np.asarray(traces.values), np.asarray(traces.mask)
    if values.ndim != 2:
        raise ValueError(
            f"hb.fit takes one number a frame, but each frame has shape {values.shape[2:]}. "
            "For donor and acceptor, use hb.fret_traces."
        )
    seen = values[mask]
    if seen.size == 0:
        raise ValueError(
            "No trace has an observed frame: every value is NaN, masked or padding. Check the input."
        )
    if needs_variation and seen.min() == seen.max():
        raise ValueError(
            f"The data are constant: every observed frame equals {seen[0]:g}, so there is no noise to "
            "estimate and no state to find. Check that this is the right signal."
        )
