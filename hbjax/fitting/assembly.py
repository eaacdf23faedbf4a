"""From an optimum to the contents of a `Fit`: with its errors, checked, and in the user's units."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.blocks import compile_for_blocks, in_blocks
from hbjax.ensemble.em import Estimate, Problem
from hbjax.ensemble.gradients import CHECK_LIMIT, FrameGradients, check_optimum, frame_gradients
from hbjax.fitting.conditions import condition_bins, with_dependence
from hbjax.fitting.diagnosis import diagnose
from hbjax.inference.covariance import Clusters, Uncertainty, measure_errors
from hbjax.inference.data import FitData, rescale
from hbjax.inference.double_jumps import true_states
from hbjax.inference.global_search import count_free
from hbjax.inference.objective import Evaluation, Objective, Steps
from hbjax.inference.prior_maps import FreeMap
from hbjax.inference.quasi_newton import Optimum
from hbjax.model.description import Model
from hbjax.model.links import ConditionBins
from hbjax.numerics.trees import align, take
from hbjax.results.draws import Spreads, level_spreads, relative_rate_spreads
from hbjax.results.errors import LevelRange
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.results.states import Snapshot, States, Viewpoint
from hbjax.support.devices import in_threads
from hbjax.support.notes import Note
from hbjax.support.programs import COLD, HOT, Program, program

WEAK_SPREAD = 10.0
"""A trace's own estimate of a level is made under a prior that is this many noises wide."""

_frame_gradients = Program(frame_gradients, HOT)


class Distributions(NamedTuple):
    """The priors and the posteriors in the user's units, and their gradient check."""

    prior: HMMDistribution
    posterior: HMMDistribution
    check: GradientCheck


@program(COLD)
def _check(
    problem: Problem, estimate: Estimate, from_frames: FrameGradients, num_frames: Array, units: tuple
) -> Distributions:
    """Check the gradients, and bring them and the distributions to the user's units."""
    shift, scale = units
    posterior = estimate.posterior if problem.shared is None else take(estimate.posterior, 0)
    check = check_optimum(
        estimate.prior,
        posterior,
        from_frames,
        num_frames,
        estimate.memberships,
        problem.populations,
        tied=problem.tied,
        fixed_prior=problem.learn is None,
        min_noise=problem.min_noise,
        tolerance=CHECK_LIMIT,
    )

    def converted(point: HMMDistribution, gradient: HMMDistribution) -> HMMDistribution:
        _, pull_back = jax.vjp(lambda user: user.rescaled(-shift / scale, 1 / scale), point.rescaled(*units))
        return pull_back(gradient)[0]

    check = dataclasses.replace(
        check, prior=converted(estimate.prior, check.prior), posterior=converted(posterior, check.posterior)
    )
    return Distributions(estimate.prior.rescaled(*units), estimate.posterior.rescaled(*units), check)


@program(COLD)
def _unshrunk_levels(estimate: Estimate) -> Array:
    """Each chain's levels as its own frames alone would have them."""
    emission = estimate.posterior.emission
    weak = emission.around(emission.level, WEAK_SPREAD * emission.noise, emission.noise)
    return weak.update(estimate.statistics.emission).level


def compile_assembly(data: FitData, estimate: Estimate) -> None:
    """Begin to compile for `assemble`. Only the shapes of `estimate` count."""
    lengths = np.tile(data.lengths, data.model.copies)
    compile_for_blocks(_frame_gradients, estimate.posterior, data.values, lengths)
    if data.model.kind != "fixed prior":
        FreeMap.compile_ahead(data, estimate)
    if data.model.kind != "shared":
        _unshrunk_levels.compile_ahead(estimate)
    from_frames = FrameGradients(estimate.bounds, estimate.posterior)
    _check.compile_ahead(data.problem, estimate, from_frames, data.number(data.num_frames), data.units)


def _gradients_from_frames(data: FitData, posterior: HMMDistribution, steps: Steps | None) -> FrameGradients:
    """ln Z and its gradient for every chain. Each process works through its own frames."""
    chains = data.local_chains.ravel()
    rows = np.repeat(np.arange(len(data.local_traces)), data.model.copies)
    weights = steps and steps.weights[chains, : data.values.longest]
    blocks = in_blocks(_frame_gradients, take(posterior, chains), data.values, data.lengths, rows, weights)
    order, parts = zip(*blocks, strict=True)
    places = data.processes.concatenate(chains[np.concatenate(order)])

    def whole(*blocks: np.ndarray) -> np.ndarray:
        array = np.zeros((data.num_chains, *blocks[0].shape[1:]), blocks[0].dtype)
        array[places] = data.processes.concatenate(np.concatenate(blocks))
        return array

    return jax.tree.map(whole, *parts)


def checked_distributions(objective: Objective, evaluation: Evaluation) -> Distributions:
    """Every prior and every chain's posterior, on the host, with their gradient check."""
    data = objective.data
    estimate = evaluation.estimate
    if not objective.has_posteriors or evaluation.steps is not None:
        prior, posterior = (
            jax.device_get(rescale(each, *data.units)) for each in (estimate.prior, estimate.posterior)
        )
    if not objective.has_posteriors:
        nothing = jax.tree.map(np.zeros_like, prior)
        zero, limit = jax.device_put((data.number(0), data.number(CHECK_LIMIT)))
        return Distributions(prior, posterior, GradientCheck(nothing, nothing, zero, zero, limit, True))
    if evaluation.steps is not None:  # The posterior's transitions are only a summary of those steps.
        held = dataclasses.replace(estimate.posterior, transition=estimate.prior.transition)
        estimate = estimate._replace(position=estimate.position._replace(posterior=held))
    from_frames = _gradients_from_frames(data, estimate.posterior, evaluation.steps)
    checked = jax.device_get(
        _check(data.problem, estimate, from_frames, data.number(data.num_frames), data.units)
    )
    return checked if evaluation.steps is None else checked._replace(posterior=posterior)


def memberships_of(data: FitData, now: Snapshot, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's likeliest chain, and its probability of being in each population of these weights."""
    chains = data.local_chains
    populations = data.chain_populations[chains]
    # A trace with no observation is in each population of its group as often as the others are.
    usual = weights[populations] / weights[populations].sum(1, keepdims=True) if chains.shape[1] > 1 else 1.0
    shares = np.where(now.memberships[chains].any(1, keepdims=True), now.memberships[chains], usual)
    memberships = np.zeros((len(chains), len(weights)))
    np.put_along_axis(memberships, populations, shares, 1)
    return chains[np.arange(len(chains)), np.argmax(shares, 1)], memberships


def for_each_trace(data: FitData, distributions: Distributions, chains: np.ndarray) -> Distributions:
    """The distributions as a `Fit` has them, on the device, with the posterior of each of these chains."""
    model = data.model
    priors = chains if model.link else slice(None) if model.groups or model.copies > 1 else 0
    check = distributions.check
    # A posterior that EM shares among all traces has one gradient.
    by_posterior = take(check.posterior, chains) if check.posterior.batch_shape else check.posterior
    parts = [
        take(distributions.prior, priors),
        take(distributions.posterior, chains),
        take(check.prior, priors),
        by_posterior,
    ]
    if model.noise_shape and not model.num_shape_parameters(
        distributions.prior
    ):  # Every level stayed Gaussian.
        parts = [dataclasses.replace(part, noise_shape=None) for part in parts]
    check = dataclasses.replace(check, prior=parts[2], posterior=parts[3])
    return jax.device_put(Distributions(parts[0], parts[1], check))


def _members(model: Model) -> list[np.ndarray]:
    """The populations in each viewpoint: each alone, then all, then each group's if it holds several."""
    by_group = np.arange(model.num_priors).reshape(-1, model.copies)
    groups = by_group if model.groups and model.copies > 1 else ()
    return [*by_group.reshape(-1, 1), by_group.ravel(), *groups]


def _in_typical_condition(data: FitData, now: Snapshot, bins: ConditionBins) -> Snapshot:
    """The snapshot as it would be if each chain had the prior of its population's most central condition."""
    conditions = bins.owner.reshape(len(bins.owner), -1)[data.chain_traces, 0]
    distances = np.abs(conditions - (bins.size - 1) // 2) + bins.size * (
        np.asarray(data.problem.weights) == 0
    )
    populations = np.arange(data.model.num_priors)[:, None]
    typical = np.argmin(np.where(data.chain_populations == populations, distances, np.inf), 1)[
        data.chain_populations
    ]

    def means(counts: np.ndarray) -> np.ndarray:
        return counts / counts.sum(-1, keepdims=True)

    # Where molecules are alike, a trace departs from its prior by nothing but rounding.
    differ = data.model.kind != "shared"
    return now._replace(
        level=now.prior_level[typical] + differ * (now.level - now.prior_level),
        transition=means(now.prior_transition[typical])
        + differ * (means(now.transition) - means(now.prior_transition)),
        prior_transition=now.prior_transition[typical],
        prior_level=now.prior_level[typical],
        prior_spread=now.prior_spread[typical],
        prior_noise=now.prior_noise[typical],
    )


def _states(
    data: FitData, now: Snapshot, views: list[Viewpoint], distributions: Distributions
) -> list[States]:
    """The table of states from each viewpoint."""
    model = data.model
    tables = [view.states(now) for view in views]
    # Under blur, free priors describe the transitions as the E-step counts them. A link knows the true ones.
    if model.blur and model.link is None and np.isfinite(now.transition).all():
        templates = distributions.prior if model.kind == "hierarchical" else distributions.posterior
        populations = [true_states(tables[m], take(templates, m)) for m in range(model.num_priors)]
        weights = np.array([view.measures(now).weight for view in views[: model.num_priors]])
        for number, members in enumerate(_members(model)):
            parts = [populations[m] for m in members]
            frames = np.array([part.frames[:, None] for part in parts])
            mean = dataclasses.replace(
                tables[number],
                transition_matrix=np.average(
                    [part.transition_matrix for part in parts], 0, weights[members] + 1e-300
                ),
                ensemble_matrix=np.sum(frames * [part.ensemble_matrix for part in parts], 0) / frames.sum(0),
            )
            tables[number] = parts[0] if len(parts) == 1 else mean
    return [states._with_shape(distributions.prior) for states in tables]


def _spreads(
    data: FitData, estimate: Estimate, now: Snapshot, typical: Snapshot, views: list[Viewpoint]
) -> list[Spreads]:
    """How large the spreads between molecules could be, from each viewpoint.

    In a global fit they are those about each trace's own prior, given for the `typical` condition.
    """
    levels = np.asarray(_unshrunk_levels(estimate), float)
    means = None
    if data.model.link is not None:
        levels = levels - now.prior_level + typical.prior_level
        means = now.prior_transition / now.prior_transition.sum(2, keepdims=True)
    observed = now.frames * data.num_observed / data.num_frames
    variances = now.noise**2 / align(observed + 1e-9, levels) + 1e-30

    def from_view(view: Viewpoint) -> Spreads:
        weights = view.members * now.memberships
        states = view.level_index
        of_levels = level_spreads(
            view.scale * levels[:, states], view.scale**2 * variances[:, states], weights
        )
        matrix = view.measures(typical).transition_matrix
        return Spreads(of_levels, relative_rate_spreads(now.counts, matrix, weights, means))

    if data.model.num_priors == 1:  # The one population is the whole ensemble.
        return [from_view(views[0])] * len(views)
    return list(map(from_view, views))


def assemble(traces: Traces, optimum: Optimum, clusters: Clusters, notes: list[Note]) -> FitRecord:
    """Measure the errors of an optimum, check its gradients, and note what looks wrong."""
    data = optimum.objective.data
    model = data.model
    estimate = optimum.evaluation.estimate
    is_finite = np.isfinite(optimum.history[-1])
    views = [data.viewpoint(members) for members in _members(model)]
    now = typical = data.snapshot(estimate)
    if model.link is not None:
        bins = condition_bins(data)
        typical = _in_typical_condition(data, now, bins)
        clusters = clusters._replace(conditions=None if model.link.is_driven else bins.owner)

    tasks = (
        lambda: measure_errors(optimum, views, clusters) if is_finite else Uncertainty([None] * len(views)),
        lambda: checked_distributions(optimum.objective, optimum.evaluation),
    )
    uncertainty, distributions = in_threads(lambda task: task(), tasks, data.layout.workers)
    distributions = distributions._replace(prior=model.prior or distributions.prior)

    names = [*model.names, None, *(model.groups.labels if model.groups else ())][: len(views)]
    weights = [float(view.measures(now).weight.round(15)) for view in views]
    tables = _states(data, typical, views, distributions)
    has_spreads = is_finite and model.kind != "shared"
    spreads = _spreads(data, estimate, now, typical, views) if has_spreads else [None] * len(views)
    limits = LevelRange.of(model.family, traces)
    everyone = [
        Population(
            name, weight, states, traces.dt, errors, model.allowed, views[0].level_index, limits, its_spreads
        )
        for name, weight, states, errors, its_spreads in zip(
            names, weights, tables, uncertainty.errors, spreads, strict=True
        )
    ]
    populations = everyone[: model.num_priors]
    ensemble, *groups = everyone[model.num_priors :]
    chains, memberships = memberships_of(data, now, np.array(weights[: model.num_priors]))
    prior, posterior, check = for_each_trace(data, distributions, chains)
    if model.static is not None:
        posterior = jax.device_put(model.static.placed_in(posterior))

    history = np.array(optimum.history) + data.bound_offset
    num_parameters = model.num_parameters(sum(each.used for each in populations))
    if model.link is not None:
        # The objective may hold a weak prior on the numbers, which is no part of the bound.
        history += data.total(estimate) - optimum.history[-1]
        num_parameters = count_free(optimum)
        left = jax.device_put(data.number(optimum.curvature.expected_gain(optimum.evaluation)))
        check = dataclasses.replace(check, prior_gain=left, fixed_prior=False)
    record = FitRecord(
        traces=traces,
        model=model.kind,
        scheme=model.scheme,
        prior=prior,
        posterior=posterior,
        ensemble=ensemble,
        populations=tuple(populations),
        groups={each.name: each for each in groups or populations} if model.groups else {},
        memberships=memberships,
        elbo=float(history[-1]),
        num_parameters=num_parameters + model.num_shape_parameters(distributions.prior),
        history=history,
        status=optimum.status,
        gradient_check=check,
        notes=(*traces.notes, *notes, *clusters.notes(model.groups)),
        _instrument=model.correction,
        _static=model.static,
    )
    if model.link is not None:
        record = with_dependence(record, optimum, uncertainty.of_point, bins, chains)
    warnings = diagnose(
        record, take(now, chains), data, float(now.memberships @ estimate.underflow), uncertainty.doubts
    )
    return dataclasses.replace(record, notes=(*record.notes, *warnings))
