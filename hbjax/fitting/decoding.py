"""`Fit.decode`: new traces under a finished fit, whose priors are held."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.expectation import expect
from hbjax.ensemble.traces import observed_totals, observed_values
from hbjax.families.choosing import family_for
from hbjax.fitting.assembly import checked_distributions, for_each_trace, memberships_of
from hbjax.fitting.conditions import link_of, map_of, population_priors
from hbjax.fitting.pipeline import fit_model
from hbjax.inference.data import prepare
from hbjax.inference.global_search import RESTART_ROUNDS, objective_of, restarted
from hbjax.inference.instrument_search import InstrumentSearch
from hbjax.inference.prior_maps import PathStatistics
from hbjax.inference.trials import Trials
from hbjax.instrument.ratio import steadied
from hbjax.model.data_checks import as_traces, usable_traces
from hbjax.model.description import Groups, Model
from hbjax.model.links import check_steady
from hbjax.model.options import Options, check_groups, refuse
from hbjax.numerics import Status
from hbjax.numerics.trees import seed_of, take_on_host
from hbjax.results.estimates import Kind
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.support.notes import Note
from hbjax.support.progress import progress_bar

SETTLED_COUNT = 1e-3
"""Under a global fit, the posteriors have settled once their transitions change by less than this, in all."""


def _with_frame_time(source: FitRecord, traces: Traces) -> Traces:
    """The new traces, with the fit's frame time if they have none. One that does not suit it is refused."""
    if traces.dt is None and source.traces.frame_times is not None:
        raise ValueError("The fit's traces differ in their frame time, so give that of the new ones as dt.")
    if traces.dt is None:
        return as_traces(traces, source.traces.dt)
    if source._dependence is not None:
        if source.traces.dt is None:
            raise ValueError("The fit's rates are per frame, so it cannot take a frame time. Drop dt.")
    elif traces.frame_times is not None or not np.isclose(traces.dt, source.traces.dt or traces.dt, 1e-3, 0):
        raise ValueError(
            f"The new traces have frames of {traces._own_dt.max()} s but the fit's were {source.traces.dt} "
            "s, so its switching probabilities do not apply to them. Fit them on their own."
        )
    return traces


def _groups_among(source: FitRecord, traces: Traces, labels: Any) -> tuple[Groups | None, np.ndarray]:
    """The groups of the new traces, and the fit's populations that are in those groups."""
    known = list(source.groups)
    groups = None if labels is None else check_groups(labels, traces)
    if bool(known) != bool(groups) or (groups and not set(groups.labels) <= set(known)):
        raise ValueError(
            f"This fit has the groups {known}. Pass groups= with one of those labels for each new trace."
            if known
            else "This fit has no groups. Drop groups=."
        )
    by_group = np.arange(len(source.populations)).reshape(-1, source._copies)
    return groups, by_group[[known.index(label) for label in groups.labels] if groups else 0].ravel()


def _under_link(
    source: FitRecord, traces: Traces, model: Model, populations: np.ndarray, options: Options
) -> FitRecord:
    """The source's results, with the posteriors, the memberships and the occupancies of the new traces."""
    data = prepare(traces, model)
    priors, point = map_of(source, data, traces._own_dt, populations)
    objective = objective_of(priors)
    rng = np.random.default_rng(seed_of(options.key))

    # With no statistics, each posterior starts as its prior.
    fitted = data.to_standard_units(
        take_on_host(population_priors(source), populations[data.chain_populations])
    )
    shapes = jax.eval_shape(
        lambda batch: expect(batch, data.layout.spans, data.layout.setting.plan).sums, fitted
    )
    sums = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    statistics: PathStatistics | None = PathStatistics(fitted.emission, sums)
    history: list[float] = []
    while statistics is not None:
        evaluation = objective.settle(
            point, statistics, lambda each: np.asarray(each.statistics.sums.transition) / SETTLED_COUNT
        )
        if not np.isfinite(evaluation.total):
            raise ValueError("The new traces have no finite bound under this fit. Look for extreme values.")
        history.append(data.total(evaluation.estimate) + data.bound_offset)
        statistics = (
            restarted(objective, evaluation.estimate, rng) if len(history) <= RESTART_ROUNDS else None
        )

    now = data.snapshot(evaluation.estimate)
    chains, shares = memberships_of(data, now, source.weights[populations])
    memberships = np.zeros((len(traces), len(source.populations)))
    memberships[:, populations] = shares
    prior, posterior, check = for_each_trace(data, checked_distributions(objective, evaluation), chains)
    frames = np.zeros((len(source.populations), source.num_states))
    np.add.at(frames, populations[data.chain_populations], now.memberships[:, None] * now.state_frames)

    def with_frames(population: Population, its_frames: np.ndarray) -> Population:
        return dataclasses.replace(
            population, states=dataclasses.replace(population.states, frames=its_frames + 1e-30)
        )

    decoded = source._with_populations(
        list(map(with_frames, source.populations, frames)),
        lambda whole, parts: with_frames(whole, np.sum([part.states.frames for part in parts], 0)),
    )
    steps = evaluation.steps and evaluation.steps.matrices[chains, : data.values.longest]
    link: Any = model.link
    note = Note(
        "assumption",
        "The rates, the levels and their intervals are those of the fit that decoded these traces.",
    )
    return dataclasses.replace(
        decoded,
        traces=traces,
        model=model.kind,
        prior=prior,
        posterior=posterior,
        memberships=memberships,
        elbo=history[-1],
        num_parameters=0,
        history=np.array(history),
        status=Status.CONVERGED if check.passed else Status.OUT_OF_STEPS,
        gradient_check=check,
        notes=(*traces.notes, note),
        _sampling=None,
        _instrument=model.correction,
        _static=None,
        _dependence=dataclasses.replace(source._global(), covariates=link.covariates, steps=steps),
    )


def _with_instrument(source: FitRecord, traces: Traces, model: Model, options: Options) -> Model:
    """The model with the instrument of the new traces, if the source has one. Its parts are the source's."""
    if source._instrument is None:
        return model
    if source._instrument.is_steadied and (totals := observed_totals(traces)) is not None:
        model = dataclasses.replace(model, steadied=steadied(observed_values(traces), totals)[0])
    # Under a link, the levels of the first trace's prior serve to find the paths.
    prior = model.prior or take_on_host(source.posterior if source.model == "shared" else source.prior, 0)
    prior = take_on_host(prior, 0) if prior.batch_shape else prior
    simple = dataclasses.replace(
        model,
        kind="fixed prior",
        prior=prior,
        weights=None,
        groups=None,
        copies=1,
        link=None,
        exact_blur=False,
    )
    trials = Trials(traces, dataclasses.replace(options, groups=None), lambda *_: None, None)
    search = InstrumentSearch(trials, dict.fromkeys(source._instrument.parts, True))
    return dataclasses.replace(model, instrument=search.run(trials.searched(simple))[0].model.instrument)


def decode(source: FitRecord, traces: Traces, options: Options) -> FitRecord:
    """Fit new traces under the priors of `source`. `options` has their groups and their covariates."""
    traces = _with_frame_time(source, traces)
    family = family_for(source.prior.emission, traces._unpadded("values").flat)
    traces = usable_traces(traces, family, needs_variation=False)
    groups, populations = _groups_among(source, traces, options.groups)
    model = Model(
        source.num_states,
        family,
        source.scheme,
        blur=source.prior.blur,
        exposure=source.prior.exposure,
        outliers=source.prior.outliers is not None,
        kind="fixed prior",
        groups=groups,
        copies=source._copies,
        share=(),
    )
    if source._dependence is not None:
        link = link_of(source, traces, options.covariates)
        if source._dependence.exact_blur:
            check_steady(link)
        kind: Kind = "shared" if source.model == "shared" else "fixed prior"
        model = dataclasses.replace(model, link=link, exact_blur=source._dependence.exact_blur, kind=kind)
        return _under_link(
            source, traces, _with_instrument(source, traces, model, options), populations, options
        )

    refuse("This fit has no laws and no model", covariates=options.covariates)
    # What a shared fit has learned is in its posterior.
    prior = take_on_host(source.posterior, 0) if source.model == "shared" else source.prior
    weights = source.weights[populations].reshape(-1, source._copies)
    model = dataclasses.replace(
        model,
        prior=take_on_host(prior, populations) if groups else prior,
        weights=(weights / weights.sum(1, keepdims=True)).ravel(),
    )
    model = _with_instrument(source, traces, model, options)
    with progress_bar(options.progress) as report:
        return fit_model(traces, model, options, report)
