"""`hb.fit`: from traces to states, rates and paths.

This file checks the options. `running.py` has the stages of a fit, and `ensemble/em.py` the loop that all of
them run: an E-step, an update of the prior and an M-step.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.traces import FrameTime, count_observed
from hbjax.families.choosing import Emission
from hbjax.fitting import options
from hbjax.fitting.design import Design
from hbjax.fitting.global_fit import request as requests
from hbjax.fitting.global_fit.running import run_global
from hbjax.fitting.preparation import Data, as_traces, prepare, rescale
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.result import Fit
from hbjax.fitting.running import run_fit
from hbjax.fitting.search import Effort
from hbjax.fitting.starts import vague_prior
from hbjax.fitting.stuck import mask_stuck_values
from hbjax.kinetics.rate_table import Laws
from hbjax.kinetics.scheme import Scheme
from hbjax.results.record import Model
from hbjax.support import checks
from hbjax.support.files.atomic import PathLike
from hbjax.support.placement import running_on
from hbjax.support.progress import progress_bar


def fit(
    traces: Data,
    num_states: int,
    *,
    key: int | PRNGKeyArray = 0,
    dt: FrameTime = None,
    blur: bool | Literal["exact"] = False,
    outliers: bool = False,
    noise_shape: bool = False,
    scheme: Scheme | None = None,
    num_populations: int = 1,
    groups: Sequence[Hashable] | None = None,
    replicates: Sequence[Hashable] | None = None,
    share: Collection[str] | None = None,
    covariates: Any = None,
    laws: Laws | None = None,
    detailed_balance: bool = False,
    model: Any = None,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | None = None,
    shared: bool = False,
    tied: bool = False,
    emission: Emission | None = None,
    keep_constant: bool = False,
    search_rounds: int = Effort.search_rounds,
    max_steps: int = Effort.max_steps,
    tolerance: float = Effort.tolerance,
    checkpoint: PathLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a hidden Markov model (HMM) with a given number of states to an ensemble of traces.

    Each trace gets its own levels, noise and transition probabilities. These are drawn from a prior, which
    describes how molecules vary and is learned from all traces together (empirical Bayes). The fit maximises
    the bound, or ELBO: a lower bound on the log probability of the data, in nats (units of the natural
    logarithm). If you do not know the number of states, use `hb.discover` or `hb.select`.

    An option that does not apply is refused. The first fit in a process spends most of its time compiling,
    which `hb.enable_cache` spares later processes.

    Args:
        traces: `Traces`, a list with one array of any length for each trace, an `[N, T]` array of N traces
            and T frames, or a data frame. NaN marks a missing frame. The signal may have any units.
        num_states: the number of hidden states, K, up to 64.
        key: an integer or a JAX key, which seeds the search for the best optimum.
        dt: the frame time in seconds, if the traces have none: one number, or one for each trace. With no
            frame time, rates are per frame. If frame times differ, the fit is global (see `laws`) and all
            traces have the same rates per second.
        blur: whether a frame averages the signal over its exposure, as with a camera or binned photons, so
            that a frame with a jump lies between two levels. True allows one jump in a frame. `"exact"`
            allows any number, for states that last under two frames. That makes the fit global, and molecules
            then do not differ in their parameters.
        outliers: whether some frames are spikes or short blinks that belong to no state.
        noise_shape: let the noise on each level be skewed, or have heavy tails, where the data show it. It
            applies to a Gaussian signal with one channel.
        scheme: a `Scheme`, which says which states share a level and which transitions are forbidden. With
            None, each state has its own level and every transition is allowed.
        num_populations: the most sub-populations of molecules, each with a learned prior of its own. One that
            the data do not call for gets a weight of 0.
        groups: a label for each trace, `[N]`, such as its condition. Each group gets a learned prior of its
            own or, with `num_populations`, a mixture of its own. `Fit.contrast` compares two groups.
        replicates: a label for each trace, `[N]`, such as its movie or its day. The confidence intervals then
            also cover the variation between replicates. The estimates stay as they are.
        share: the parts of the prior that populations or groups have in common, from `"initial"`,
            `"transition"`, `"emission"` and `"outliers"`. None means the last two, so that they have the same
            levels and differ in their kinetics. With `()` they share nothing.
        covariates: the conditions of each trace, for `laws` or `model`, as a dict of `[N]` arrays such as
            `{"dose": doses}`. For `laws`, a covariate may instead have a value for every frame, and one that
            is not given is taken from `traces.metadata`.
        laws: how rates depend on the covariates, as a dict from transitions `(from, to)` to laws of
            `hb.laws`, such as `{(0, 1): hb.laws.Proportional("dose")}`. This makes a global fit, one model
            for all conditions, which takes no `groups`, `num_populations` or `prior`.
        detailed_balance: require that the rates around every cycle multiply to the same in both directions,
            as at equilibrium. This makes the fit global.
        model: for a global fit of your own, in place of `laws`, an `equinox.Module` that maps one trace's
            covariates to its prior, an `HMMDistribution`. All its arrays of floats are learned.
        prior: an `HMMDistribution` to hold fixed, so that each trace is fitted alone. `hb.default_prior`
            gives a vague one. None learns the prior.
        start: an `HMMDistribution` to begin from, in place of the default starts. Like `prior`, it brings its
            own blur, outliers, scheme and shape of the noise.
        shared: give all traces the same parameters, as for identical molecules, under `prior` or a vague one.
            A single trace with no `prior` is always fitted this way.
        tied: learn the Normal-Gamma prior under the constraint `beta = 2a - 1`, so that one number sets how
            sure it is of both the level and the noise. A `start` is moved onto that constraint.
        emission: the family of distributions of the signal, such as `hb.GammaPoisson` for photon counts, or a
            list with one for each column. None means that of `prior` or `start`, or else `hb.NormalGamma`,
            which is Gaussian noise on one channel.
        keep_constant: fit stuck values as signal. A value is stuck if it fills 10 frames in a row of an
            otherwise noisy signal, as zero padding or clipping does. Unless this or `prior` is given, such
            values are treated as missing and counted in a note.
        search_rounds: the most rounds of the search for a better optimum. 0 fits from a single start.
        max_steps: the most iterations of expectation-maximisation after the search.
        tolerance: the fit has converged when five iterations together raise the bound by no more than this,
            in nats.
        checkpoint: a folder in which to keep the fit's progress. The same call, made again after an
            interruption, goes on from there and ends where an unbroken one would.
        devices: the JAX devices among which to divide the traces, such as `jax.devices()`. None uses one. If
            they belong to several processes, each makes this call with its own traces and gets the fit of
            all.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.

    Returns:
        A `Fit`, with the levels, rates and paths. `print` shows its summary and its warnings.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), num_states=2)
        >>> print(fit.means.round(1))  # The FRET level of each state.
        [0.3 0.7]
        >>> print(fit.status)
        converged
        >>> fit.paths()[0].shape  # The first trace's state at each frame.
        (120,)
    """
    group = ProcessGroup.of(devices)
    with group.together():
        effort = Effort(
            checks.check_whole_number("search_rounds", search_rounds, 0),
            checks.check_whole_number("max_steps", max_steps, 1),
            checks.check_tolerance(tolerance),
        )
        options.check_one_process(group.size, groups=groups, replicates=replicates, checkpoint=checkpoint)
        checks.check_switches(detailed_balance=detailed_balance)
        traces, (blurred, exact), request = as_traces(traces, dt), requests.check_blur(blur), None
        asked = covariates, laws, model, traces.frame_times, exact or None, detailed_balance or None
        if is_global := any(option is not None for option in asked):
            options.check_one_process(group.size, **{"A global fit": True})
            several = None if num_populations == 1 else num_populations
            cause = "In a global fit, each trace's one prior follows from its covariates and its frame time"
            requests.refuse(cause, groups=groups, num_populations=several, prior=prior)
        if model is not None:
            given = {
                "laws": laws,
                "detailed_balance": detailed_balance,
                'blur="exact"': exact,
                "scheme": scheme,
            }
            requests.refuse(
                "A model gives each trace's whole prior", **given, shared=shared, tied=tied, start=start
            )
            request = requests.for_module(traces, num_states, model, covariates)
            scheme, emission, blurred, outliers = request.with_options(emission, blurred, outliers)
        traces, design, notes = checked_design(
            traces,
            num_states,
            group,
            blur=blurred,
            outliers=outliers,
            noise_shape=noise_shape,
            emission=emission,
            num_populations=num_populations,
            groups=groups,
            share=share,
            shared=shared or exact,
            tied=tied,
            keep_constant=keep_constant,
            scheme=scheme,
            prior=prior,
            start=start,
        )
        if is_global and request is None:
            request = requests.for_laws(traces, design, covariates, laws, detailed_balance, exact)
    with running_on(group.local[0]), progress_bar(progress if group.rank == 0 else False) as report:
        rest: dict[str, Any] = {
            "start": start,
            "notes": notes,
            "folder": checkpoint,
            "replicates": replicates,
        }
        if request is not None:
            return Fit._of(run_global(traces, design, request, effort, key, report, group, **rest))
        return Fit._of(run_fit(traces, design, effort, key, report, group, prior=prior, **rest))


def checked_design(
    traces: Traces,
    num_states: int,
    group: ProcessGroup,
    *,
    blur: bool,
    outliers: bool,
    noise_shape: bool,
    emission: Emission | None,
    num_populations: int,
    groups: Sequence[Hashable] | None,
    share: Collection[str] | None,
    shared: bool,
    tied: bool,
    keep_constant: bool,
    scheme: Scheme | None = None,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | None = None,
) -> tuple[Traces, Design, list[str]]:
    """From the options of `fit`: the traces without stuck values, the model, and notes on it."""
    checks.check_switches(
        blur=blur,
        outliers=outliers,
        noise_shape=noise_shape,
        shared=shared,
        tied=tied,
        keep_constant=keep_constant,
    )
    design = options.chain_design(
        traces, num_states, emission, scheme, blur, outliers, prior=prior, start=start
    )
    traces = options.without_unusable(traces, design.family)
    options.check_data(traces, design.family, needs_variation=prior is None)
    design = options.with_noise_shape(design, noise_shape, prior, start)
    if tied:
        options.check_tied(design.family)
    if prior is None and not keep_constant:
        traces = mask_stuck_values(traces, design.family.continuous)
    if np.asarray(traces.lengths).max() < 2 and num_states > 1 and prior is None:
        raise ValueError(
            "Every trace has a single frame, so there are no transitions to learn from. Pass longer "
            "traces; if this is one trace y, pass [y]."
        )
    design = options.with_populations(
        dataclasses.replace(design, tied=tied), traces, num_populations, groups, share
    )

    model: Model = "shared" if shared else "hierarchical" if prior is None else "fixed prior"
    alone = model == "hierarchical" and group.size == np.count_nonzero(count_observed(traces)) == 1
    for name, asked in (("tied", tied), ("num_populations", design.copies > 1), ("groups", design.groups)):
        if asked and (alone or model != "hierarchical"):
            cause = (
                "one trace is too few to learn one" if alone else "with prior= or shared=True none is learned"
            )
            raise ValueError(f"{name} applies to a learned prior, but {cause}. Drop it.")
    notes = ["One trace is too few to learn a prior from, so a vague prior was used."] if alone else []
    return traces, dataclasses.replace(design, model="shared" if alone else model), notes


def default_prior(
    traces: Data,
    num_states: int,
    *,
    blur: bool = False,
    outliers: bool = False,
    scheme: Scheme | None = None,
    emission: Emission | None = None,
) -> HMMDistribution:
    """Make a vague prior that suits the location and the scale of the data.

    `hb.fit(traces, K, prior=...)` with it fits each trace alone, as vbFRET does. It is also a start for
    `hb.empirical_bayes`.

    Args:
        traces: the data, as in `hb.fit`.
        num_states: the number of hidden states, K.
        blur: whether a frame averages the signal over its exposure, as in `hb.fit`, but only True or False.
        outliers: whether some frames belong to no state, as in `hb.fit`.
        scheme: the shared levels and forbidden transitions, as in `hb.fit`.
        emission: the family of distributions of the signal, as in `hb.fit`.

    Returns:
        One prior for all traces, in the signal's units.
    """
    checks.check_switches(blur=blur, outliers=outliers)
    traces = as_traces(traces, None)
    design = options.chain_design(traces, num_states, emission, scheme, blur, outliers)
    traces = options.without_unusable(traces, design.family)
    options.check_data(traces, design.family, needs_variation=True)
    data = prepare(traces, design, ProcessGroup.of(None))
    return rescale(vague_prior(data), *data.units)
