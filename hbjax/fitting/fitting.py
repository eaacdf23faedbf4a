"""`hb.fit` and `hb.default_prior`. They check their options, and `pipeline.py` does the rest."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal

from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.traces import FrameTime
from hbjax.families.choosing import Emission
from hbjax.fitting.pipeline import fit_model
from hbjax.fitting.result import Fit
from hbjax.inference.data import prepare, rescale
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.starts import vague_prior
from hbjax.kinetics.rate_table import Laws
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import Data, as_traces, usable_traces
from hbjax.model.options import Effort, Options, describe_model, trace_model
from hbjax.support.checks import check_switches
from hbjax.support.devices import running_on
from hbjax.support.files.atomic import PathLike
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
            for all conditions. Groups and populations each get coefficients of their own.
        detailed_balance: require that the rates around every cycle multiply to the same in both directions,
            as at equilibrium. This makes the fit global.
        model: for a global fit of your own, in place of `laws`, an `equinox.Module` that maps one trace's
            covariates to its prior, an `HMMDistribution`. All its arrays of floats are learned.
        prior: an `HMMDistribution` to hold fixed, so that each trace is fitted alone. `hb.default_prior`
            gives a vague one. None learns the prior.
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
    options = Options.among(locals())
    return fit_with(as_traces_together(traces, dt, options), num_states, options)


def as_traces_together(traces: Data, dt: FrameTime, options: Options) -> Traces:
    """`as_traces`. If it fails in one of the processes that share a fit, it fails in all."""
    with ProcessGroup.of(options.devices).together():
        return as_traces(traces, dt)


def fit_with(traces: Traces, num_states: int, options: Options) -> Fit:
    """`fit`, with its options as one object."""
    processes = ProcessGroup.of(options.devices)
    with processes.together():
        _ = options.effort
        # Each of these needs to know something of every trace, and a process knows only its own.
        by_trace = {name: getattr(options, name) for name in ("groups", "replicates", "checkpoint")}
        processes.refuse(**by_trace)
        traces, model, notes = describe_model(traces, num_states, options, processes.size)
        processes.refuse(**{"A global fit": model.link})
    with (
        running_on(processes.local[0]),
        progress_bar(options.progress if processes.rank == 0 else False) as report,
    ):
        return Fit._of(fit_model(traces, model, options, report, notes))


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
    check_switches(blur=blur)
    options = Options.among(locals())
    traces = as_traces(traces, None)
    model = trace_model(traces, num_states, options)
    data = prepare(usable_traces(traces, model.family, needs_variation=True), model)
    return rescale(vague_prior(data), *data.units)
