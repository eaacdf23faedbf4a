"""Checks of the options and the data of a fit. Each error names the cause and the remedy."""

import contextlib
import dataclasses
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.populations import PARTS
from hbjax.ensemble.traces import count_observed, observed_frames, without_frames
from hbjax.families import AbstractEmission, Dirichlet, NormalGamma, Product
from hbjax.families.choosing import family_for, first_refused, name_of
from hbjax.fitting.design import Design, Groups
from hbjax.kinetics.scheme import Scheme
from hbjax.support.checks import check_whole_number
from hbjax.support.text import count

MAX_STATES = 64
"""The most states that `hb.fit` takes. Its compile time and its work grow as K^3."""

NOTHING_OBSERVED = "No trace has an observed frame: every value is NaN, masked or padding. Check the input."

DEFAULT_SHARE = ("emission", "outliers")
"""What populations and groups have in common unless told otherwise: they differ in their kinetics."""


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


def _emission_family(emission: Any, given: list[HMMDistribution], frames: np.ndarray) -> AbstractEmission:
    """The family that the option names, or that the given distributions have, or the default."""
    if emission is None and not given and frames.ndim > 1:
        raise ValueError(
            f"By default hb.fit takes one number a frame, but each frame has shape {frames.shape[1:]}. For "
            "channels on the last axis, set emission, such as hb.NormalWishart. For a ratio, use "
            "hb.fret_traces."
        )
    families = [family_for(distribution.emission, frames) for distribution in given]
    if not families or (emission is not None and emission is not type(families[0])):
        families.append(family_for(NormalGamma if emission is None else emission, frames))
    if len(set(map(jax.tree.structure, families))) > 1:
        kinds = " and ".join(type(family).__name__ for family in families)
        raise ValueError(f"One emission contradicts the other: {kinds}. Give only one, or make them agree.")
    return families[0]


def _check_extras(family: AbstractEmission, blur: bool, outliers: bool) -> None:
    name = name_of(family)
    if blur and not family.has_blur:
        raise ValueError(f"{name} has no model of a jump in mid-frame. Fit it without blur.")
    if outliers and (family.frame_shape or not family.continuous):
        raise ValueError(f"Outliers need one real number a frame, which {name} does not have. Drop outliers.")


def check_tied(family: AbstractEmission) -> None:
    """Refuse a family with no tied form. A Dirichlet would let it pass, since those of the chain must."""
    for part in family.parts if isinstance(family, Product) else ():
        check_tied(part)
    if isinstance(family, Dirichlet):
        raise ValueError("Dirichlet has no tied form. Drop tied.")


def scheme_of(distribution: HMMDistribution) -> Scheme | None:
    """Its shared levels and forbidden jumps, if it has any."""
    allowed = np.asarray(distribution.transition.concentration) != 0
    plain = distribution.state_levels is None and (allowed | np.eye(len(allowed), dtype=bool)).all()
    return None if plain else Scheme(distribution.level_index.tolist(), allowed)


def chain_design(
    traces: Traces,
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
        blur, outliers = blur or distribution.blur, outliers or distribution.outliers is not None
        own = scheme_of(distribution)
        if decided and (own or Scheme(range(num_states))) != (scheme or Scheme(range(num_states))):
            raise ValueError(
                f"{name} has other shared levels or forbidden transitions than the rest of the options. "
                "hb.default_prior(traces, K, scheme=...) gives a distribution that follows a scheme."
            )
        scheme, decided = scheme or own, True
    frames = observed_frames(traces)
    family = _emission_family(emission, [each for each in given.values() if each is not None], frames)
    _check_extras(family, blur, outliers)
    return Design(num_states, family, blur=bool(blur), outliers=bool(outliers), scheme=scheme)


def with_noise_shape(
    design: Design, asked: bool, prior: HMMDistribution | None, start: HMMDistribution | None
) -> Design:
    """The design in which the shapes of the noise are learned, if they were asked for or `start` has some."""
    if asked and not isinstance(design.family, NormalGamma):
        raise ValueError(
            f"noise_shape bends Gaussian noise on one channel, and {name_of(design.family)} has a noise of "
            "its own. Drop noise_shape."
        )
    if prior is not None and asked and prior.noise_shape is None:
        raise ValueError("A prior that is held fixed brings its own shape of the noise. Drop noise_shape.")
    learned = prior is None and (asked or (start is not None and start.noise_shape is not None))
    return dataclasses.replace(design, noise_shape=bool(learned))


def check_labels(groups: Any, traces: Traces, noun: str) -> Groups:
    """The distinct labels, sorted if they can be, and each trace's index among them."""
    listed = groups.tolist() if hasattr(groups, "tolist") else groups
    if isinstance(listed, str) or not isinstance(listed, Sequence) or len(listed) != len(traces):
        size = f"{len(listed)} of them" if isinstance(listed, list | tuple) else repr(groups)
        raise ValueError(
            f"{noun}s must be a list with a label for each of the {len(traces)} traces; got {size}."
        )
    for n, label in enumerate(listed):
        if label is None or not isinstance(label, Hashable) or label != label:
            raise ValueError(f"Trace {n} has the {noun} label {label!r}. Give each trace a name or a number.")
    labels = list(dict.fromkeys(listed))
    with contextlib.suppress(TypeError):
        labels = sorted(labels)
    places = {label: place for place, label in enumerate(labels)}
    return Groups(tuple(labels), np.array([places[label] for label in listed]))


def check_groups(groups: Any, traces: Traces) -> Groups:
    """The labels of known groups, each of which needs an observation."""
    labels, index = check_labels(groups, traces, "group")
    observed = np.bincount(index, count_observed(traces) > 0)
    if not observed.all():
        raise ValueError(
            f"Group {labels[int(np.argmin(observed))]!r} has no observed frame. Leave its traces out."
        )
    return Groups(labels, index)


def with_populations(
    design: Design, traces: Traces, num_populations: int, groups: Any, share: Collection[str] | None
) -> Design:
    """The design with several priors, if they were asked for."""
    copies = check_whole_number("num_populations", num_populations, 1)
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


def without_unusable(traces: Traces, family: AbstractEmission) -> Traces:
    """The traces without the frames that lack a column which the family needs, and with a note of them."""
    if not traces.partial:
        return traces
    lost = traces._unpadded("mask").flat & ~family.usable(~np.isnan(traces._unpadded("values").flat))
    if not lost.any():
        return traces
    frames = count(int(lost.sum()), "frame")
    note = f"Treated as missing: {frames} without a column that {name_of(family)} needs."
    return without_frames(traces, lost, note)


def check_data(traces: Traces, family: AbstractEmission, *, needs_variation: bool) -> None:
    """Refuse traces that the family cannot have produced, or that nothing can be learned from."""
    seen = observed_frames(traces)
    if seen.size == 0:
        raise ValueError(NOTHING_OBSERVED)
    if refused := first_refused(family, seen):
        mask = traces._unpadded("mask")
        place = np.flatnonzero(mask.flat)[refused[0]]
        trace = mask.owner[place]
        frame = mask.time[place]
        raise ValueError(
            f"Frame {frame} of trace {traces.names[trace] if traces.names else trace} {refused[1]}"
        )
    if (empty := np.ravel(np.isnan(seen).all(0))).any():
        raise ValueError(f"Column {np.argmax(empty)} has no observed value. Leave it out.")
    constant = np.ravel(np.nanmin(seen, 0) == np.nanmax(seen, 0))
    if needs_variation and (constant.all() or np.any(constant & family.continuous.ravel())):
        column = int(np.argmax(constant & (family.continuous.ravel() | constant.all())))
        which = f"The data are constant in column {column}" if seen.ndim > 1 else "The data are constant"
        raise ValueError(
            f"{which}: every observed frame equals {np.ravel(np.nanmin(seen, 0))[column]:g}, so there is no "
            "noise to estimate and no state to find. Check that this is the right signal."
        )
    if np.isnan(family.signal(seen)).all(0).any():
        raise ValueError("No frame has a signal, as when every total is zero. Check the columns.")
