"""`hb.Fit`: the plain data of `results`, with its summary, and with the methods that run another fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.fitting import decoding, refinement
from hbjax.fitting.diagnosis import ANSWERED_BY_SAMPLING
from hbjax.fitting.refinement import MIN_SWEEPS
from hbjax.inference.sampler import WARM_UP
from hbjax.model.data_checks import Data, as_traces
from hbjax.model.options import Options
from hbjax.results.predictive import misfits
from hbjax.results.record import FitRecord
from hbjax.results.summary import summarize
from hbjax.support.checks import check_whole_number
from hbjax.support.devices import device_for, host_device, running_on
from hbjax.support.notes import Note, of_kind
from hbjax.support.progress import progress_bar
from hbjax.support.text import as_html, as_text

EFFECTIVE_DRAWS, NUM_CHAINS, MAX_SWEEPS = 400, 4, 10_000
"""The defaults of `Fit.refine`."""

UNASKED_FRAMES = 10**8
"""A refinement that nobody asked for sweeps about this many frames in each chain, at most."""

UNASKED_DRAWS = 200
"""It aims for this many effective draws, and so for an R-hat of 1.02. The spreads between molecules mix the
slowest, and by then the rates mostly have several times as many."""

USUAL_SWEEPS = 1000
"""Chains on a fit whose intervals are in doubt hardly ever converge in fewer sweeps than this."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FitRecord):
    """The result of fitting a hidden Markov model to an ensemble of traces.

    `print(fit)` shows a summary, with any warnings. For the numbers, use:

    - Kinetics, with confidence intervals: `rates`, `level_rates`, `lifetimes`, `occupancies` and
      `stationary`.
    - The signal in each state: `means`, `levels` and `states`.
    - How molecules differ: `static_fraction`, `level_spreads` and `rate_spreads`. A spread is a standard
      deviation between molecules, and not an error bar.
    - Each trace: `paths`, `state_probabilities`, `dwells`, `transition_matrices`, `baselines` and
      `outlier_probabilities`.
    - Groups and sub-populations: `groups`, `contrast`, `populations`, `weights` and `memberships`.
    - A global fit, which has `laws` or a `model`: `coefficients`, `at`, `covariates`, `reference` and
      `module`.
    - Checks: `converged`, `notes` and `predictive_check`.
    - Sampling: `refine`, and then `convergence`, `draws`, `to_arviz`, `trace_levels` and `trace_rates`.
    - New traces: `decode`.

    `hb.report`, `hb.plots`, `hb.export` and `hb.save` all take a fit. It is plain data, which can be pickled
    and copied. States are numbered from 0 by ascending level, or as the scheme has them. In shapes, N counts
    traces, T frames, K states and M populations.

    Attributes:
        traces: the `Traces` that were fitted.
        model: `"hierarchical"` if the prior was learned, `"fixed prior"` if it was held fixed, or `"shared"`
            if all traces have the same parameters.
        scheme: the kinetic `Scheme`, or None if there is none.
        prior: the distribution of the traces' parameters, an `HMMDistribution`. With populations or groups it
            has a leading axis `[M]`, and in a global fit `[N]`.
        posterior: the distribution of each trace's own parameters given its data, with a leading axis `[N]`.
            In a mixture, it is that in the trace's most probable population.
        ensemble: the states and the kinetics of all molecules together, as a `Population`.
        populations: a `Population` for each sub-population, from slow to fast, or for each group. With both,
            each group's populations follow one another.
        groups: the `Population` of each group, by its label. It is empty if no groups were given.
        memberships: the probability that each trace is in each population, `[N, M]`.
        elbo: the bound, a lower bound on the log probability (the evidence) of all traces, in nats. It creeps
            up with K, so choose K with `hb.select`.
        num_parameters: how many parameters were chosen to maximise the bound.
        history: the bound after each round of the search, and then after each final iteration, in nats.
        status: why the iterations ended, as a `Status`.
        gradient_check: a `GradientCheck`, which tests by automatic differentiation that the fit is an optimum
            of the bound.
        notes: what was assumed, skipped or masked, and any warnings, each as a `Note`.
    """

    @classmethod
    def _of(cls, record: FitRecord) -> Fit:
        return cls(**{field.name: getattr(record, field.name) for field in dataclasses.fields(record)})

    def decode(
        self,
        traces: Data,
        *,
        dt: float | None = None,
        groups: Sequence[Hashable] | None = None,
        covariates: Any = None,
        key: int | PRNGKeyArray = 0,
        progress: bool | None = None,
    ) -> Fit:
        """Find the states of new traces under this fit's model, which stays fixed.

        Each new trace gets its own parameters under the prior that was learned, and in a mixture its
        memberships. States keep their numbers. If this fit has offsets, gains, a baseline or memory, those of
        the new traces are learned. Every new molecule is taken to be one that can switch.

        Args:
            traces: the new traces, in any form that `hb.fit` takes, and in the same units as the fit's.
            dt: their frame time in seconds, if they have none. None takes the fit's. Only a global fit can
                decode traces with another frame time than its own.
            groups: if this fit has groups, one of their labels for each new trace.
            covariates: if this fit is global, the conditions of the new traces, as in `hb.fit`.
            key: an integer or a JAX key, which seeds the search.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.

        Returns:
            A `Fit` of the new traces, with their `paths`, `state_probabilities` and `dwells`.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.examples.traces(), num_states=2)
            >>> new = fit.decode(hb.examples.traces(seed=1))
            >>> print(new.paths()[0][:12])  # The first new trace's state in its first frames.
            [0 0 0 0 0 1 1 1 0 0 0 0]
        """
        options = Options.among(locals())
        traces = as_traces(traces, dt)
        with running_on(device_for(traces.lengths)):
            return Fit._of(decoding.decode(self, traces, options))

    def refine(
        self,
        *,
        key: int | PRNGKeyArray = 0,
        effective_draws: int = EFFECTIVE_DRAWS,
        num_chains: int = NUM_CHAINS,
        max_sweeps: int = MAX_SWEEPS,
        device: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        """Sample the exact posterior by Markov chain Monte Carlo, starting from this fit.

        A fit begins variational: it approximates the posterior. Where levels overlap and traces are short,
        that understates the rates and their spread between molecules. Sampling the paths, the traces'
        parameters and the prior has no such bias. The chains explore this fit's optimum and do not search for
        another. In a global fit the coefficients are sampled too, unless it has the exact blur or rates that
        change from frame to frame.

        In the refined fit:

        - States, populations and groups keep their numbers, and the shape of the noise stays as it was.
        - A `value` is the posterior mean or, for a spread and for a trace's own results, the median.
        - An interval is the central interval of the draws, widened if the scatter between molecules or
          replicates calls for more.
        - `prior` is the prior at the mean of its sampled coordinates.
        - `posterior` has, for each trace, the member of the family that is nearest to its draws. Paths and
          dwells come from it.
        - `elbo`, `history` and `gradient_check` are those of the variational fit.

        Args:
            key: an integer or a JAX key, which seeds the chains.
            effective_draws: the effective sample size to reach for every rate and level. Other results need a
                quarter of it, and every R-hat must be under 1.01. With 400, the end of a 95% interval is good
                to about 3% of its width. Fewer allow a larger R-hat in proportion, such as 1.04 for 100.
            num_chains: how many chains to run, at least 2. They share the cores of a CPU, or one GPU.
            max_sweeps: the most sweeps (updates of all unknowns) of each chain, at least 200. If they run
                out, or clearly would, `converged` is False and a note names the results at fault.
            device: the JAX device on which the chains run. None chooses one as `hb.fit` does.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.

        Returns:
            A new `Fit` with all the usual results, and with `draws`, `convergence`, `to_arviz`,
            `trace_levels` and `trace_rates`.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.examples.traces(), num_states=2)
            >>> refined = fit.refine(effective_draws=20, num_chains=2)  # Few, for a quick look.
            >>> print(refined.means.round(1))
            [0.3 0.7]
            >>> refined.trace_rates().value.shape  # Each molecule's own rates.
            (30, 2, 2)
        """
        if refusal := refinement.sampling_refusal(self):
            raise ValueError(refusal)
        effort = (
            check_whole_number("num_chains", num_chains, 2),
            check_whole_number("effective_draws", effective_draws, 1),
            check_whole_number("max_sweeps", max_sweeps, 2 * WARM_UP),
        )
        device = device or device_for(self.traces.lengths)
        with running_on(device), progress_bar(progress, unit="sweeps") as report:
            return Fit._of(refinement.refine(self, key, *effort, report))

    def __repr__(self) -> str:
        return as_text(summarize(self))

    def _repr_html_(self) -> str:
        return as_html(summarize(self))


def refined_as_asked(fit: Fit, refine: bool | None, **options: Any) -> Fit:
    """`fit.refine(**options)` if `refine` is True or, if that is None, if a converged fit is in doubt."""
    if refine is not None:
        return fit.refine(**options) if refine and np.isfinite(fit.elbo) else fit
    doubts = of_kind(fit.notes, *ANSWERED_BY_SAMPLING)
    if not (fit.converged and doubts) or refinement.sampling_refusal(fit):
        return fit
    most = int(np.clip(UNASKED_FRAMES / np.sum(fit.traces.lengths), MIN_SWEEPS, MAX_SWEEPS))
    # Even short chains remove the bias of overlapping states. Only long ones improve on an interval.
    is_biased = bool(of_kind(doubts, "overlap"))
    if most < USUAL_SWEEPS and not is_biased:
        return fit
    try:
        refined = fit.refine(effective_draws=UNASKED_DRAWS, max_sweeps=most, **options)
    except NotImplementedError:  # A user's family may have no sampler.
        return fit
    reason = doubts[0].statement
    statement = (
        f"Refined by sampling, because the variational fit was in doubt: {reason[0].lower()}{reason[1:]}"
    )
    note = Note("sampling", statement, "To keep that fit, set `refine=False`.")
    return dataclasses.replace(refined, notes=(*refined.notes, note))


def checked(fit: Fit, key: int | PRNGKeyArray) -> Fit:
    """The fit, with a note if the dwells along its own paths are not those that it predicts."""
    if not np.isfinite(fit.elbo) or fit.prior.num_levels < 2:
        return fit
    try:
        with running_on(host_device()):
            sentences = misfits(fit._replica(), key)
    except NotImplementedError:  # A user's family may have no sampler.
        return fit
    if not sentences:
        return fit
    remedy = "The model lacks something, such as a hidden state. Look at the traces"
    remedy += "." if fit.scheme else ", and try `hb.discover`."
    return dataclasses.replace(fit, notes=(*fit.notes, Note("failed check", " ".join(sentences), remedy)))
