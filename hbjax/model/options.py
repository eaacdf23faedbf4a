"""From the options of a fit to its `Model`. Each error names the cause and the remedy."""

import contextlib
import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.pieces import strides
from hbjax.ensemble.populations import PARTS
from hbjax.ensemble.traces import count_observed, observed_frames
from hbjax.families import AbstractEmission, Dirichlet, GammaPoisson, NormalGamma, Product
from hbjax.families.choosing import Emission, family_for, name_of
from hbjax.kinetics.rate_table import Laws, rate_table
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import (
    check_distribution,
    clipping_note,
    find_clipping,
    mask_constant_runs,
    scheme_of,
    usable_traces,
)
from hbjax.model.description import MAX_STATES, Groups, Model
from hbjax.model.links import LawLink, ModuleLink, check_steady, law_link, module_link
from hbjax.results.estimates import Kind
from hbjax.support.checks import check_switches, check_tolerance, check_whole_number
from hbjax.support.files.atomic import PathLike
from hbjax.support.notes import Note

DEFAULT_SHARE = ("emission", "outliers")
"""What populations and groups have in common unless told otherwise: they differ in their kinetics."""


@dataclasses.dataclass(frozen=True)
class Effort:
    """The options that say how long to go on."""

    search_rounds: int = 30
    max_steps: int = 1000
    tolerance: float = 1e-3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `hb.fit`, which describes them. `hb.select` and `hb.discover` pass on the same."""

    plain: bool = False
    clean: bool | None = None
    refine: bool | None = None
    blur: bool | Literal["exact"] | None = None
    outliers: bool | None = None
    noise_shape: bool | None = None
    memory: bool | None = None
    offsets: bool | None = None
    gains: bool | None = None
    baseline: bool | None = None
    static: bool | None = None
    emission: Emission | None = None
    keep_constant: bool = False

    scheme: Scheme | None = None
    channels: int | None = None
    covariates: Any = None
    laws: Laws | None = None
    detailed_balance: bool = False
    model: Any = None

    num_populations: int = 1
    groups: Sequence[Hashable] | None = None
    replicates: Any = None
    share: Collection[str] | None = None
    prior: HMMDistribution | None = None
    shared: bool = False
    tied: bool = False

    key: int | PRNGKeyArray = 0
    start: HMMDistribution | None = None
    search_rounds: int = Effort.search_rounds
    max_steps: int = Effort.max_steps
    tolerance: float = Effort.tolerance
    checkpoint: PathLike | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a function's arguments."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these options that are not None."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def pins_measurement(self) -> bool:
        """Whether the data decide no part of the measurement, as when a given distribution brings its own."""
        return self.plain or self.prior is not None or self.start is not None

    @property
    def effort(self) -> Effort:
        return Effort(
            check_whole_number("search_rounds", self.search_rounds, 0),
            check_whole_number("max_steps", self.max_steps, 1),
            check_tolerance(self.tolerance),
        )

    @property
    def exact_blur(self) -> bool:
        if isinstance(self.blur, str) and self.blur != "exact":
            raise TypeError(f'blur must be True or False, or "exact"; got {self.blur!r}.')
        return isinstance(self.blur, str)


def refuse(cause: str, **given: Any) -> None:
    """Refuse the first of these options that is set."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"{cause}, so {name} does not apply. Drop it.")


def check_scheme(scheme: Any) -> None:
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be an hb.Scheme, such as hb.Scheme.chain(3); got {type(scheme).__name__}."
        )


def check_labels(labels: Any, traces: Traces, noun: str) -> Groups:
    """The distinct labels, sorted if they can be, and each trace's index among them."""
    by_trace = labels.tolist() if hasattr(labels, "tolist") else labels
    if isinstance(by_trace, str) or not isinstance(by_trace, Sequence) or len(by_trace) != len(traces):
        size = f"{len(by_trace)} of them" if isinstance(by_trace, list | tuple) else repr(labels)
        raise ValueError(
            f"{noun}s must be a list with a label for each of the {len(traces)} traces; got {size}."
        )
    for n, label in enumerate(by_trace):
        if label is None or not isinstance(label, Hashable) or label != label:
            raise ValueError(f"Trace {n} has the {noun} label {label!r}. Give each trace a name or a number.")
    distinct = list(dict.fromkeys(by_trace))
    with contextlib.suppress(TypeError):
        distinct = sorted(distinct)
    places = {label: place for place, label in enumerate(distinct)}
    return Groups(tuple(distinct), np.array([places[label] for label in by_trace]))


def check_groups(labels: Any, traces: Traces) -> Groups:
    """The known groups, each of which needs an observation."""
    groups = check_labels(labels, traces, "group")
    observed = np.bincount(groups.owner, count_observed(traces) > 0)
    if not observed.all():
        empty = groups.labels[int(np.argmin(observed))]
        raise ValueError(f"Group {empty!r} has no observed frame. Leave its traces out.")
    return groups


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


def _agreed_scheme(scheme: Scheme | None, given: dict[str, HMMDistribution]) -> Scheme | None:
    """The scheme of the option, or of the given distributions. They must not differ."""
    is_decided = scheme is not None
    for name, distribution in given.items():
        theirs = scheme_of(distribution)
        plain = Scheme(range(distribution.num_states))
        if is_decided and (theirs or plain) != (scheme or plain):
            raise ValueError(
                f"{name} has other shared levels or forbidden transitions than the rest of the options. "
                "hb.default_prior(traces, K, scheme=...) gives a distribution that follows a scheme."
            )
        scheme = scheme or theirs
        is_decided = True
    return scheme


def trace_model(traces: Traces, num_states: int, options: Options) -> Model:
    """The model of one trace: from the options, and from what a `prior` or a `start` brings with it."""
    num_states = check_whole_number("num_states", num_states, 1, MAX_STATES)
    blur = options.exact_blur or options.blur
    check_switches(blur=False if blur is None else blur, **options.given("outliers", "noise_shape"))
    check_scheme(options.scheme)
    if options.scheme is not None and options.scheme.num_states != num_states:
        raise ValueError(
            f"The scheme has {options.scheme.num_states} states but num_states is {num_states}. Make them "
            "agree."
        )
    given = options.given("prior", "start")
    for name, distribution in given.items():
        check_distribution(name, distribution, num_states)
    scheme = _agreed_scheme(options.scheme, given)
    family = _emission_family(options.emission, list(given.values()), observed_frames(traces))

    blur = bool(blur) or any(each.blur for each in given.values())
    outliers = bool(options.outliers) or any(each.outliers is not None for each in given.values())
    if blur and not family.has_blur:
        raise ValueError(f"{name_of(family)} has no model of a jump in mid-frame. Fit it without blur.")
    if outliers and (family.frame_shape or not family.continuous):
        raise ValueError(
            f"Outliers need one real number a frame, which {name_of(family)} does not have. Drop outliers."
        )
    shaped = _learns_noise_shape(family, options)
    # Where lasers alternate, the donor's shines for only its share of each cycle.
    exposure = min([1 / max(strides(traces)), *(each.exposure for each in given.values())])
    measurement = blur, options.exact_blur, outliers, shaped
    return Model(num_states, family, scheme, *measurement, prior=options.prior, exposure=exposure)


def _learns_noise_shape(family: AbstractEmission, options: Options) -> bool:
    """Whether the shapes of the noise are learned: if they were asked for, or if `start` has some."""
    if options.noise_shape and not isinstance(family, NormalGamma):
        raise ValueError(
            f"noise_shape bends Gaussian noise on one channel, and {name_of(family)} has a noise of its own. "
            "Drop noise_shape."
        )
    if options.prior is None:
        return bool(options.noise_shape or (options.start and options.start.noise_shape))
    if options.noise_shape and options.prior.noise_shape is None:
        raise ValueError("A prior that is held fixed brings its own shape of the noise. Drop noise_shape.")
    return False


def _check_tied(family: AbstractEmission) -> None:
    """Refuse a family with no tied form. A Dirichlet would let it pass, since those of the chain must."""
    for part in family.parts if isinstance(family, Product) else ():
        _check_tied(part)
    if isinstance(family, Dirichlet):
        raise ValueError("Dirichlet has no tied form. Drop tied.")


def _with_populations(model: Model, traces: Traces, options: Options) -> Model:
    """The model with several priors, if groups or populations were asked for."""
    copies = check_whole_number("num_populations", options.num_populations, 1)
    share = options.share
    if copies == 1 and options.groups is None:
        if share is not None:
            raise ValueError(
                "share says what populations or groups have in common, and there are none. Drop it."
            )
        return model
    if copies > len(traces) > 1:
        raise ValueError(f"{len(traces)} traces cannot form {copies} populations. Lower num_populations.")
    parts = DEFAULT_SHARE if share is None else (share,) if isinstance(share, str) else tuple(share)
    if not set(parts) <= set(PARTS):
        raise ValueError(f"share takes names from {', '.join(PARTS)}; got {share!r}.")
    if set(parts) >= set(PARTS if model.outliers else PARTS[:-1]):
        raise ValueError("With every part in share, the populations could not differ. Leave one out.")
    groups = None if options.groups is None else check_groups(options.groups, traces)
    return dataclasses.replace(model, copies=copies, groups=groups, share=parts)


def _kind(model: Model, options: Options, is_alone: bool) -> Kind:
    """Whether the prior is learned or held, or the parameters are shared. `is_alone` is for one trace."""
    is_learned = options.prior is None and not is_alone
    is_shared = options.shared or options.exact_blur
    if is_alone and options.prior is None:
        cause = "one trace is too few to learn one"
    else:
        cause = "with shared=True none is learned" if options.prior is None else "prior= holds it fixed"
    refused = {
        "tied": options.tied and (is_shared or not is_learned),
        "num_populations": model.copies > 1 and not is_learned,
        "groups": model.groups and not is_learned,
    }
    for name, is_refused in refused.items():
        if is_refused:
            raise ValueError(f"{name} applies to a learned prior, but {cause}. Drop it.")
    if is_shared or (is_alone and options.prior is None):
        return "shared"
    return "hierarchical" if is_learned else "fixed prior"


def _check_exact_blur(model: Model, link: LawLink) -> None:
    """The exact blur tabulates the density of a frame's average, for each matrix of rates."""
    if not isinstance(model.family, NormalGamma | GammaPoisson):
        raise ValueError(
            'blur="exact" tabulates the average of one Gaussian signal or one count, and not of '
            f"{name_of(model.family)}. Fit one of those, or use blur=True."
        )
    refuse('blur="exact" averages Gaussian noise over the frame', noise_shape=model.noise_shape)
    check_steady(link)


def with_laws(model: Model, traces: Traces, options: Options) -> Model:
    """The model with a `LawLink`, if it needs one. A jump with no law then has one rate per second."""
    needs_link = (
        options.laws is not None
        or options.covariates is not None
        or options.detailed_balance
        or options.channels is not None
        or model.exact_blur
        or traces.frame_times is not None
        # EM shares one posterior among all traces. Several sets of shared parameters need a link.
        or (model.kind == "shared" and model.num_priors > 1)
    )
    if not needs_link:
        return model
    refuse("A global fit learns each trace's prior from its rates and its frame time", prior=model.prior)
    timed = traces.dt is not None
    allowed = model.allowed if options.channels is None else np.ones((2, 2), bool)
    table = rate_table(options.laws, allowed, detailed_balance=options.detailed_balance, timed=timed)
    table = table if options.channels is None else table.for_units(options.channels)
    link = law_link(table, options.covariates, traces)
    if model.exact_blur:
        _check_exact_blur(model, link)
    return dataclasses.replace(model, link=link)


def _options_of_module(link: ModuleLink, options: Options) -> Options:
    """The options with the emission, the scheme, the blur and the outliers of a module's priors."""
    first = link.first
    if options.emission is not None and options.emission is not type(first.emission):
        raise ValueError(f"The model's priors have the emission {name_of(first.emission)}. Drop emission.")
    return dataclasses.replace(
        options,
        scheme=scheme_of(first),
        emission=first.emission,
        blur=first.blur or options.blur,
        outliers=first.outliers is not None or options.outliers,
    )


def _for_channels(num_states: int | None, options: Options) -> tuple[int, Options]:
    """The number of states and the scheme of identical channels. `num_states` may be that of one."""
    size = 1 + check_whole_number("channels", options.channels, 1, MAX_STATES - 1)
    refuse("channels gives the scheme and the form of the rates", scheme=options.scheme, model=options.model)
    if num_states not in (None, 2, size):
        raise ValueError(
            f"{options.channels} channels with 2 states each make {size} levels, but num_states is "
            f"{num_states!r}. Leave it out."
        )
    return size, dataclasses.replace(options, scheme=Scheme.chain(size), channels=size - 1)


def describe_model(
    traces: Traces, num_states: int | None, options: Options, num_processes: int = 1
) -> tuple[Traces, Model, list[Note]]:
    """Check the options of a fit against each other and against the data.

    Args:
        traces: this process's traces.
        num_states: K, which the option `channels` makes needless.
        options: the user's options.
        num_processes: how many processes share the fit.

    Returns:
        The traces without the frames that cannot be used, the model, and notes on what was assumed.
    """
    switches = "shared", "tied", "keep_constant", "detailed_balance"
    check_switches(**{name: getattr(options, name) for name in switches})
    if options.channels is not None:
        num_states, options = _for_channels(num_states, options)
    elif num_states is None:
        raise TypeError("Give num_states, such as hb.fit(traces, 2). hb.discover(traces) finds it.")
    link = None
    if options.model is not None:
        others = "laws", "detailed_balance", "scheme", "shared", "tied", "start", "prior", "groups"
        refuse(
            "A model gives each trace's whole prior",
            **{name: getattr(options, name) for name in others},
            **{'blur="exact"': options.exact_blur, "num_populations": options.num_populations != 1},
        )
        link = module_link(options.model, options.covariates, traces, num_states)
        options = _options_of_module(link, options)

    model = trace_model(traces, num_states, options)
    if not isinstance(model.family, NormalGamma):
        refuse(
            f"Only a Gaussian signal has equal steps here, not {name_of(model.family)}",
            channels=options.channels,
        )
    traces = usable_traces(traces, model.family, needs_variation=options.prior is None)
    if options.tied:
        _check_tied(model.family)
    notes = []
    if options.prior is None and not options.keep_constant:
        # Each of several processes would find limits of its own.
        can_censor = isinstance(model.family, NormalGamma) and not model.exact_blur and num_processes == 1
        clipping = find_clipping(traces) if can_censor and not options.plain else None
        traces = mask_constant_runs(traces, model.family.continuous, clipping)
        model = dataclasses.replace(model, clipping=clipping)
        notes += [] if clipping is None else [clipping_note(traces, clipping)]
    if options.prior is None and num_states > 1 and np.asarray(traces.lengths).max() < 2:
        raise ValueError(
            "Every trace has a single frame, so there are no transitions to learn from. Pass longer "
            "traces; if this is one trace y, pass [y]."
        )

    model = _with_populations(model, traces, options)
    is_alone = num_processes == 1 and np.count_nonzero(count_observed(traces)) == 1
    model = dataclasses.replace(model, kind=_kind(model, options, is_alone), tied=options.tied, link=link)
    if model.kind == "shared" and not (options.shared or options.exact_blur):
        notes.append(
            Note("assumption", "One trace is too few to learn a prior from, so a vague prior was used.")
        )
    return traces, model if link else with_laws(model, traces, options), notes
