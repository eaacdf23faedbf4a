"""`hb.fit`, and the steps that it shares with `hb.select` and `hb.discover`.

prepare the traces -> decide the measurement and the instrument -> fit -> sample if in doubt -> check
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.cleaning.screening import looks_raw, screen
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.pieces import REPLICATE
from hbjax.ensemble.traces import FrameTime
from hbjax.families.choosing import Emission
from hbjax.fitting.fitting import as_traces_together, described, fit_with, reporting
from hbjax.fitting.pipeline import fit_model
from hbjax.fitting.result import Fit, checked, refined_as_asked
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.room import Room
from hbjax.inference.trials import Trial, Trials
from hbjax.kinetics.rate_table import Laws
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import Data
from hbjax.model.description import Model
from hbjax.model.options import Effort, Options
from hbjax.results.predictive import compile_check
from hbjax.selection.levels import LevelSearch, with_one_noise
from hbjax.selection.measurement import (
    about_extras,
    account,
    as_decided,
    decide,
    in_dim_light,
    open_extras,
    open_parts,
    with_account,
    with_exact_rival,
    with_extras,
    with_parts,
)
from hbjax.selection.units import on_ladder
from hbjax.support.checks import check_switches
from hbjax.support.devices import device_for
from hbjax.support.files.atomic import PathLike


def fit(
    traces: Data,
    num_states: int | None = None,
    *,
    key: int | PRNGKeyArray = 0,
    dt: FrameTime = None,
    plain: bool = False,
    clean: bool | None = None,
    blur: bool | Literal["exact"] | None = None,
    outliers: bool | None = None,
    noise_shape: bool | None = None,
    memory: bool | None = None,
    offsets: bool | None = None,
    gains: bool | None = None,
    baseline: bool | None = None,
    static: bool | None = None,
    refine: bool | None = None,
    scheme: Scheme | None = None,
    channels: int | None = None,
    num_populations: int = 1,
    groups: Sequence[Hashable] | None = None,
    replicates: Sequence[Hashable] | Literal[False] | None = None,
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

    The data decide what an option leaves at None. Raw FRET is cleaned. Each part of the measurement, from
    `blur` to `static`, is kept if it raises the criterion of `hb.select`. The posterior is sampled if the
    variational answer is in doubt, and the fit is checked against its own paths. Its notes say what was
    chosen.

    An option that does not apply is refused. The first fit in a process spends most of its time compiling,
    which `hb.enable_cache` spares later processes.

    Args:
        traces: `Traces`, a list with one array of any length for each trace, an `[N, T]` array of N traces
            and T frames, or a data frame. NaN marks a missing frame. The signal may have any units.
        num_states: the number of hidden states, K, up to 64. Only with `channels` may it be left out.
        key: an integer or a JAX key, which seeds the search for the best optimum.
        dt: the frame time in seconds, if the traces have none: one number, or one for each trace. With no
            frame time, rates are per frame. If frame times differ, the fit is global (see `laws`) and all
            traces have the same rates per second.
        plain: fit the published model by the published algorithm, with only what other options ask for.
            Nothing is then cleaned, chosen, censored, sampled or checked against the paths.
        clean: whether to apply `hb.clean` first. None does so if the traces have intensities that go dark, or
            lasers that alternate. `groups`, `replicates` and `covariates` then follow the traces that remain.
        blur: whether a frame averages the signal over its exposure, as with a camera or binned photons, so
            that a frame with a jump lies between two levels. True allows one jump in a frame. `"exact"`
            allows any number, for states that last under two frames. That makes the fit global, and molecules
            then do not differ in their parameters. None chooses among all three.
        outliers: whether some frames are spikes or short blinks that belong to no state. None decides.
        noise_shape: let the noise on each level be skewed, or have heavy tails, where the data show it. It
            applies to a Gaussian signal with one channel. None decides. False also leaves the noise of FRET
            in dim light as it is.
        memory: whether the noise has memory, or a filter has smoothed the signal with it. None decides, as it
            does for the next four. All five apply to a Gaussian signal with one channel.
        offsets: whether each molecule has an offset, which all its levels share.
        gains: whether each molecule has a gain, which stretches all its levels.
        baseline: whether each trace has a baseline that drifts, or mains hum. `Fit.baselines` gives it.
        static: whether some molecules never switch. The rates are then those of the others, and
            `Fit.static_fraction` gives their share. With `laws`, `model` or populations, None means False.
        refine: whether to sample the exact posterior, with `Fit.refine`. None does so if the variational fit
            is in doubt: beyond 100,000 frames only if states overlap, and for at most about 100 million
            frames in each chain.
        scheme: a `Scheme`, which says which states share a level and which transitions are forbidden. With
            None, each state has its own level and every transition is allowed.
        channels: the number of identical, independent units in each trace, such as the ion channels of a
            patch. Each has a low and a high state, so n of them make n + 1 states in equal steps. This makes
            the fit global. `Fit.coefficients` has the rates of one unit, and `laws` are for its two jumps.
        num_populations: the most sub-populations of molecules, each with a learned prior of its own. One that
            the data do not call for gets a weight of 0.
        groups: a label for each trace, `[N]`, such as its condition. Each group gets a learned prior of its
            own or, with `num_populations`, a mixture of its own. `Fit.contrast` compares two groups.
        replicates: a label for each trace, `[N]`, such as its movie or its day. The confidence intervals then
            also cover the variation between replicates. The estimates stay as they are. None takes
            `traces.metadata["replicate"]`, where `hb.read` names files that each hold many molecules. False
            takes none.
        share: the parts of the prior that populations or groups have in common, from `"initial"`,
            `"transition"`, `"emission"` and `"outliers"`. None means the last two, so that they have the same
            levels and differ in their kinetics. With `()` they share nothing.
        covariates: the conditions of each trace, for `laws` or `model`, as a dict of `[N]` arrays such as
            `{"dose": doses}`. For `laws`, a covariate may instead have a value for every frame, and one that
            is not given is taken from `traces.metadata`.
        laws: how rates depend on the covariates, as a dict from transitions `(from, to)` to laws of
            `hb.laws`, such as `{(0, 1): hb.laws.Proportional("dose")}`. This makes a global fit, one model
            for all conditions. Groups and populations each get coefficients of their own.
        detailed_balance: require that the rates around every cycle multiply to the same in both directions,
            as at equilibrium. This makes the fit global.
        model: for a global fit of your own, in place of `laws`, an `equinox.Module` that maps one trace's
            covariates to its prior, an `HMMDistribution`. All its arrays of floats are learned.
        prior: an `HMMDistribution` to hold fixed, so that each trace is fitted alone. `hb.default_prior`
            gives a vague one. It decides the blur and the outliers, unless those options add them. None
            learns the prior.
        start: an `HMMDistribution` to begin from, in place of the default starts. Like `prior`, it brings its
            own blur, outliers, scheme and shape of the noise.
        shared: give all traces the same parameters, as for identical molecules, under `prior` or a vague one.
            With groups or populations, each has one set. A single trace with no `prior` is always fitted this
            way.
        tied: learn the Normal-Gamma prior under the constraint `beta = 2a - 1`, so that one number sets how
            sure it is of both the level and the noise. A `start` is moved onto that constraint.
        emission: the family of distributions of the signal, such as `hb.GammaPoisson` for photon counts, or a
            list with one for each column. None means that of `prior` or `start`, or else `hb.NormalGamma`,
            which is Gaussian noise on one channel.
        keep_constant: fit repeated values as they are. Unless this or `prior` is given, frames that pile up
            at the lowest or the highest value count as clipped. And a value that fills 10 frames in a row of
            a noisy signal, as zero padding does, counts as missing. A note says so.
        search_rounds: the most rounds of the search for a better optimum. 0 fits from a single start.
        max_steps: the most iterations of expectation-maximisation after the search.
        tolerance: the fit has converged when five iterations together raise the bound by no more than this,
            in nats.
        checkpoint: a folder in which to keep the fit's progress. The same call, made again after an
            interruption, goes on from there and ends where an unbroken one would.
        devices: the JAX devices among which to divide the traces, such as `jax.devices()`. If they belong to
            several processes, each makes this call with its own traces and gets the fit of all. None uses
            JAX's default device, or the CPU for under half a million frames, which it fits sooner than a GPU.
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
    traces, options = prepared(traces, dt, Options.among(locals()))
    return finished(fit_measured(traces, num_states, options), options)


def fit_measured(
    traces: Traces, num_states: int | None, options: Options, *, spare_states: bool = False
) -> Fit:
    """The variational fit, with those parts of the measurement that the options pin or the data call for.

    With `spare_states`, fits of several numbers of states share their compiled programs.
    """
    usable, model, notes = described(traces, num_states, options)
    model = in_dim_light(model, usable, options)
    parts = open_parts(model, options)
    extras = open_extras(model, options, len(usable))
    with reporting(options) as report:
        # The levels of channels are sought freely, and then put in equal steps.
        num_units = options.channels if options.start is None else None
        if not (parts or extras or num_units):
            return Fit._of(fit_model(usable, model, options, report, notes))
        widest = with_parts(model, dict.fromkeys(parts, True))
        spare_states |= bool(num_units)
        trials = Trials(usable, options, report, Room.of(widest, spare_states=spare_states))
        best = (_best_levels if num_units else _best_trial)(trials, widest, extras)
        decision = decide(trials, best, parts)
        model = as_decided(model, decision)
        estimate = decision.trial.estimate
        if not (spare_states or options.plain):  # Of several candidates, only the best is checked.
            compile_check(estimate.posterior, decision.trial.data.values)
        # With one noise the levels are settled, and a further search could only trade one for a hidden state.
        start: dict[str, Any] = {"rival" if model.noise is None else "position": estimate.position}
        start = {"position": on_ladder(decision.trial, num_units)} if num_units else start
        record = fit_model(usable, model, options, report, notes, **start, room=trials.room)
    result = Fit._of(record)
    exact_lead = None
    if "blur" in parts and ProcessGroup.of(options.devices).size == 1:
        fit_exactly = functools.partial(fit_with, traces, model.num_states, like=model)
        result, exact_lead = with_exact_rival(result, model, options, fit_exactly)
    sentences = account(decision, options, result, exact_lead) + about_extras(model, extras, result)
    return with_account(result, decision, sentences)


def _best_trial(trials: Trials, widest: Model, extras: Mapping[str, bool | None]) -> Trial:
    """The trial that has every part in question of the measurement, and those extras that pay."""
    options = trials.options
    is_open = not (options.plain or options.noise_shape or options.start or widest.scheme or widest.link)
    if is_open and widest.num_states > 1:
        search = LevelSearch(lambda _: trials, widest, extras, widest.num_states)
        if alike := with_one_noise(search, LevelSearch.exactly):
            return alike[1].best
    return with_extras(trials, trials.searched(widest, checkpoint=True), extras)


def _best_levels(trials: Trials, widest: Model, extras: Mapping[str, bool | None]) -> Trial:
    """The same with as many of the model's levels as the signal shows, under free priors."""
    free = dataclasses.replace(widest.first_stage, scheme=None)
    search = LevelSearch(lambda _: trials, free, extras, widest.num_states)
    run = functools.partial(LevelSearch.run, stop=None)
    alike = None if trials.options.plain or trials.options.noise_shape else with_one_noise(search, run)
    return (alike[1] if alike else run(search)).best


def _for_pieces(value: Any, traces: Traces, pieces: list[tuple[int, slice]]) -> Any:
    """An option that has an entry for each trace, or for each frame of each, for the pieces of the traces."""
    if isinstance(value, Mapping):
        return {name: _for_pieces(entries, traces, pieces) for name, entries in value.items()}
    entries = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(entries, list | tuple):
        return value
    if len(entries) != len(traces):
        raise ValueError(
            f"These {len(traces)} traces look raw, so they are cleaned first, but an option has "
            f"{len(entries)} entries. Give one for each raw trace, or clean them yourself with hb.clean."
        )
    lengths = np.asarray(traces.lengths)
    chosen = [
        entries[n][span]
        if isinstance(entries[n], list | np.ndarray) and len(entries[n]) >= lengths[n]
        else entries[n]
        for n, span in pieces
    ]
    return np.array(chosen) if isinstance(value, np.ndarray | jax.Array) and value.ndim == 1 else chosen


def prepared(data: Data, dt: FrameTime, options: Options) -> tuple[Traces, Options]:
    """The traces, cleaned if they are raw, and the options with their devices and their replicates."""
    traces = as_traces_together(data, dt, options)
    check_switches(plain=options.plain, **options.given("clean", "refine"))
    if options.clean or (options.clean is None and not options.plain and looks_raw(traces)):
        screening = screen(traces)
        by_trace = options.given("groups", "replicates", "covariates")
        cut = {name: _for_pieces(value, traces, screening._pieces) for name, value in by_trace.items()}
        options = dataclasses.replace(options, **cut)
        traces = screening.traces
    if options.devices is None:
        options = dataclasses.replace(options, devices=[device_for(traces.lengths)])
    replicates = options.replicates
    if replicates is None and not options.plain and ProcessGroup.of(options.devices).size == 1:
        recorded = traces.metadata.get(REPLICATE, [None])
        replicates = None if None in recorded else recorded
    return traces, dataclasses.replace(options, replicates=None if replicates is False else replicates)


def finished(result: Fit, options: Options) -> Fit:
    """The fit, sampled if that was asked for or it is in doubt, and checked against its own paths."""
    # Each of several processes would sample its own traces alone.
    processes = ProcessGroup.of(options.devices)
    is_left_alone = options.plain or processes.size > 1
    refine = bool(options.refine) if is_left_alone else options.refine
    result = refined_as_asked(
        result, refine, key=options.key, device=processes.local[0], progress=options.progress
    )
    return result if options.plain else checked(result, options.key)
