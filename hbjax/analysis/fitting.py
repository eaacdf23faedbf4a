"""`hb.fit`: from traces to states, rates and paths."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.analysis import options
from hbjax.analysis.assembly import make_fit
from hbjax.analysis.preparation import Data, as_traces, prepare, rescale
from hbjax.analysis.progress import progress_bar
from hbjax.analysis.result import Fit, Model
from hbjax.analysis.search import Search
from hbjax.analysis.starts import vague_prior
from hbjax.analysis.stuck import mask_stuck_values
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.families import AbstractEmission
from hbjax.numerics.trees import as_key


@dataclasses.dataclass(frozen=True)
class _Settings:
    """The checked options of one fit."""

    num_states: int
    family: type[AbstractEmission]
    model: Model
    prior: HMMDistribution | None = None
    start: HMMDistribution | None = None
    tied: bool = False
    search_rounds: int = 30
    max_steps: int = 1000
    tolerance: float = 1e-3
    keep_order: bool = False


def _run(
    traces: Traces, settings: _Settings, key: int | PRNGKeyArray, progress: bool | None, notes: list[str]
) -> Fit:
    model = settings.model
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    data = prepare(traces, settings.family, settings.num_states, shared=model == "shared", tied=settings.tied)
    prior, start = (d if d is None else data.to_standard_units(d) for d in (settings.prior, settings.start))
    if model == "shared" and prior is None:
        prior = vague_prior(data, settings.num_states)
    with progress_bar(progress, data.bound_offset) as report:
        search = Search(data, prior, rng, report)
        estimate, status = search.run(
            settings.num_states, start, settings.search_rounds, settings.max_steps, settings.tolerance
        )
    return make_fit(
        traces,
        data,
        estimate,
        search.history,
        status,
        model=model,
        tolerance=settings.tolerance,
        given=settings.prior,
        keep_order=settings.keep_order,
        notes=notes,
    )


def fit(
    traces: Data,
    num_states: int,
    *,
    key: int | PRNGKeyArray = 0,
    dt: float | None = None,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | None = None,
    shared: bool = False,
    tied: bool = False,
    emission: type[AbstractEmission] | None = None,
    keep_constant: bool = False,
    search_rounds: int = _Settings.search_rounds,
    max_steps: int = _Settings.max_steps,
    tolerance: float = _Settings.tolerance,
    progress: bool | None = None,
) -> Fit:
    """Fit an HMM to every trace, and learn the prior that their parameters share.

    Args:
        traces: `Traces`, or a list with one array for each trace. NaN means missing.
        num_states: K.
        key: an integer or a JAX key, which seeds the search.
        dt: the frame time in seconds, if the traces have none.
        prior: hold this prior fixed instead of learning one. `default_prior` gives a vague one.
        start: begin from this distribution, in place of the default starts.
        shared: all traces have the same parameters, under `prior` or a vague one.
        tied: learn the prior with beta = 2a - 1.
        emission: the family of the signal; `NormalGamma` unless `prior` or `start` has another.
        keep_constant: fit values that stay exactly constant in an otherwise noisy signal. By default,
            unless `prior` is given, they are treated as missing and counted in a note.
        search_rounds: the most rounds of the search for a better optimum. 0 turns it off.
        max_steps: the most ordinary steps after the search.
        tolerance: those steps have converged when five together gain no more nats than this.
        progress: show a progress bar. By default, in a terminal or a notebook.
    """
    num_states = options.check_whole_number("num_states", num_states, 1, options.MAX_STATES)
    search_rounds = options.check_whole_number("search_rounds", search_rounds, 0)
    max_steps = options.check_whole_number("max_steps", max_steps, 1)
    if not 0 <= tolerance < np.inf:
        raise ValueError(
            f"tolerance is a number of nats, and cannot be negative or infinite; got {tolerance!r}."
        )
    if tied and (shared or prior is not None):
        raise ValueError(
            "tied=True constrains a learned prior, but with prior= or shared=True none is learned. Drop it."
        )
    family = None
    for name, given in (("prior", prior), ("start", start)):
        if given is not None:
            options.check_distribution(name, given, num_states)
            family = options.emission_family(family or emission, given)
    family = family or options.emission_family(emission, None)
    traces = as_traces(traces, dt)
    options.check_data(traces, needs_variation=prior is None)
    if prior is None and not keep_constant:
        traces = mask_stuck_values(traces)

    notes = []
    model: Model = "shared" if shared else "hierarchical" if prior is None else "fixed prior"
    if model == "hierarchical" and np.asarray(traces.mask).any(1).sum() == 1:
        if tied:
            raise ValueError(
                "tied=True constrains a learned prior, and one trace is too few to learn one. Drop it."
            )
        model = "shared"
        notes.append("One trace is too few to learn a prior from, so a vague prior was used.")
    if np.asarray(traces.lengths).max() < 2 and num_states > 1 and prior is None:
        raise ValueError(
            "Every trace has a single frame, so there are no transitions to learn from. Pass longer traces; "
            "if this is one trace y, pass [y]."
        )
    settings = _Settings(num_states, family, model, prior, start, tied, search_rounds, max_steps, tolerance)
    return _run(traces, settings, key, progress, notes)


def decode(
    source: Fit, traces: Data, *, dt: float | None, key: int | PRNGKeyArray, progress: bool | None
) -> Fit:
    """`Fit.decode`."""
    traces = as_traces(traces, dt)
    if traces.dt is None:
        traces = as_traces(traces, source.traces.dt)
    if source.traces.dt is not None and not np.isclose(traces.dt or 0, source.traces.dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"The new traces have frames of {traces.dt} s but the fit's were {source.traces.dt} s, so its "
            "switching probabilities do not apply to them. Fit them on their own."
        )
    options.check_data(traces, needs_variation=False)
    # What a shared fit has learned is in its posterior.
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], source.posterior)
    prior = first if source.model == "shared" else source.prior
    settings = _Settings(source.num_states, type(prior.emission), "fixed prior", prior, keep_order=True)
    return _run(traces, settings, key, progress, [])


def default_prior(
    traces: Data, num_states: int, *, emission: type[AbstractEmission] | None = None
) -> HMMDistribution:
    """A vague prior in the data's units. `hb.fit(traces, K, prior=...)` with it fits each trace alone."""
    num_states = options.check_whole_number("num_states", num_states, 1, options.MAX_STATES)
    traces = as_traces(traces, None)
    options.check_data(traces, needs_variation=True)
    data = prepare(traces, options.emission_family(emission, None), num_states, shared=False, tied=False)
    return rescale(vague_prior(data, num_states), *data.units)
