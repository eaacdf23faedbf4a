"""Checks of the options and the data of a fit. Each error names the cause and the remedy."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax.analysis.design import Design, Groups
from hbjax.analysis.scheme import Scheme
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.populations import PARTS
from hbjax.families import AbstractEmission, NormalGamma

MAX_STATES = 64
"""The most states that `hb.fit` takes. Its compile time and its work grow as K^3."""

NOTHING_OBSERVED = "No trace has an observed frame: every value is NaN, masked or padding. Check the input."

DEFAULT_SHARE = ("emission", "outliers")
"""What populations and groups have in common unless told otherwise: they differ in their kinetics."""


def check_whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {allowed}; got {value!r}.")
    return int(value)


def check_tolerance(tolerance: float) -> float:
    """A number of nats."""
    if not 0 <= tolerance < math.inf:
        raise ValueError(
            f"tolerance is a number of nats, and cannot be negative or infinite; got {tolerance!r}."
        )
    return tolerance


def check_switches(**switches: Any) -> None:
    """Refuse a value such as `outliers=0.01`, which would otherwise just mean True."""
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_one_process(num_processes: int, **options: Any) -> None:
    """Refuse these options in a fit that several processes share."""
    for name, value in options.items():
        if num_processes > 1 and value is not None:
            raise ValueError(
                f"{name} cannot be used when the devices belong to several processes. Drop it, or fit all "
                "traces in one process with devices=jax.local_devices()."
            )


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
            f"{name} is not a distribution. Its parameters must be finite, and all but the means positive. "
            "Only a Dirichlet may hold zeros, which forbid."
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


def _scheme_of(distribution: HMMDistribution) -> Scheme | None:
    allowed = np.asarray(distribution.transition.concentration) != 0
    plain = distribution.state_levels is None and (allowed | np.eye(len(allowed), dtype=bool)).all()
    return None if plain else Scheme(distribution.level_index.tolist(), allowed)


def chain_design(
    num_states: int,
    emission: Any,
    scheme: Scheme | None,
    blur: bool,
    outliers: bool,
    **given: HMMDistribution | None,
) -> Design:
    """The model of one trace: from the options, and from what the `given` distributions bring."""
    num_states = check_whole_number("num_states", num_states, 1, MAX_STATES)
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be an hb.Scheme, such as hb.Scheme.chain(3); got {type(scheme).__name__}."
        )
    if scheme is not None and scheme.num_states != num_states:
        raise ValueError(
            f"The scheme has {scheme.num_states} states but num_states is {num_states}. Make them agree."
        )
    decided = scheme is not None
    for name, distribution in given.items():
        if distribution is None:
            continue
        check_distribution(name, distribution, num_states)
        emission = emission_family(emission, distribution)
        blur, outliers = blur or distribution.blur, outliers or distribution.outliers is not None
        own = _scheme_of(distribution)
        if decided and (own or Scheme(range(num_states))) != (scheme or Scheme(range(num_states))):
            raise ValueError(
                f"{name} has other shared levels or forbidden transitions than the rest of the options. "
                "hb.default_prior(traces, K, scheme=...) gives a distribution that follows a scheme."
            )
        scheme, decided = scheme or own, True
    return Design(
        num_states, emission_family(emission, None), blur=bool(blur), outliers=bool(outliers), scheme=scheme
    )


def check_groups(groups: Any, traces: Traces) -> Groups:
    """The distinct labels, sorted if they can be, and each trace's index among them."""
    listed = groups.tolist() if hasattr(groups, "tolist") else groups
    if isinstance(listed, str) or not isinstance(listed, Sequence) or len(listed) != len(traces):
        size = f"{len(listed)} of them" if isinstance(listed, list | tuple) else repr(groups)
        raise ValueError(
            f"groups must be a list with a label for each of the {len(traces)} traces; got {size}."
        )
    for n, label in enumerate(listed):
        if label is None or not isinstance(label, Hashable) or label != label:
            raise ValueError(f"Trace {n} has the group label {label!r}. Give each trace a name or a number.")
    labels = list(dict.fromkeys(listed))
    with contextlib.suppress(TypeError):
        labels = sorted(labels)
    index = np.array([labels.index(label) for label in listed])
    observed = np.bincount(index, np.asarray(traces.mask).any(1))
    if not observed.all():
        raise ValueError(
            f"Group {labels[int(np.argmin(observed))]!r} has no observed frame. Leave its traces out."
        )
    return Groups(tuple(labels), index)


def with_populations(
    design: Design, traces: Traces, num_populations: int, groups: Any, share: Collection[str] | None
) -> Design:
    """The design with several priors, if they were asked for."""
    copies = check_whole_number("num_populations", num_populations, 1)
    if copies > 1 and groups is not None:
        raise ValueError("groups are known populations, and num_populations seeks unknown ones. Choose one.")
    if copies == 1 and groups is None:
        if share is not None:
            raise ValueError(
                "share says what populations or groups have in common, and there are none. Drop it."
            )
        return design
    if copies > len(traces) > 1:
        raise ValueError(f"{len(traces)} traces cannot form {copies} populations. Lower num_populations.")
    parts = DEFAULT_SHARE if share is None else (share,) if isinstance(share, str) else tuple(share)
    if not set(parts) <= set(PARTS):
        raise ValueError(f"share takes names from {', '.join(PARTS)}; got {share!r}.")
    if set(parts) >= set(PARTS if design.outliers else PARTS[:-1]):
        raise ValueError("With every part in share, the populations could not differ. Leave one out.")
    found = None if groups is None else check_groups(groups, traces)
    return dataclasses.replace(design, copies=copies, groups=found, share=parts)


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
        raise ValueError(NOTHING_OBSERVED)
    if needs_variation and seen.min() == seen.max():
        raise ValueError(
            f"The data are constant: every observed frame equals {seen[0]:g}, so there is no noise to "
            "estimate and no state to find. Check that this is the right signal."
        )
