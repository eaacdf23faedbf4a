"""From the search's last estimate to the contents of a `Fit`: in order, checked, and in the user's units."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.blocks import compile_for_blocks, in_blocks
from hbjax.ensemble.em import Estimate, Problem
from hbjax.ensemble.gradients import CHECK_LIMIT, FrameGradients, check_optimum, frame_gradients
from hbjax.fitting.complexity import count_parameters, count_shapes
from hbjax.fitting.diagnosis import diagnose
from hbjax.fitting.double_jumps import without_double_counting
from hbjax.fitting.ordering import population_order, reordered, state_order
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.replicates import Clusters
from hbjax.fitting.response import compile_response
from hbjax.fitting.spreads import measure_spreads, own_levels
from hbjax.fitting.uncertainty import Uncertainty, measure_errors
from hbjax.numerics import Status
from hbjax.numerics.trees import take
from hbjax.results.intervals import LevelRange
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.results.snapshot import Snapshot
from hbjax.results.states import States
from hbjax.support.programs import COLD, HOT, Program, program
from hbjax.support.threads import in_threads

_frame_gradients = Program(frame_gradients, HOT)


class _InUserUnits(NamedTuple):
    """The priors, every chain's posterior, and their gradient check."""

    prior: HMMDistribution
    posterior: HMMDistribution
    check: GradientCheck


@program(COLD)
def _check(
    problem: Problem,
    estimate: Estimate,
    from_frames: FrameGradients,
    num_frames: Array,
    tolerance: Array,
    units: tuple,
) -> _InUserUnits:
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
        tolerance=tolerance,
    )

    def converted(point: HMMDistribution, gradient: HMMDistribution) -> HMMDistribution:
        _, pull_back = jax.vjp(
            lambda own: own.rescaled(-shift / scale, 1 / scale), point.rescaled(shift, scale)
        )
        return pull_back(gradient)[0]

    gradients = converted(estimate.prior, check.prior), converted(posterior, check.posterior)
    check = dataclasses.replace(check, prior=gradients[0], posterior=gradients[1])
    return _InUserUnits(
        estimate.prior.rescaled(shift, scale), estimate.posterior.rescaled(shift, scale), check
    )


def _check_arguments(data: Prepared, estimate: Estimate, from_frames: FrameGradients) -> tuple:
    return (
        data.problem,
        estimate,
        from_frames,
        data.number(data.num_frames),
        data.number(CHECK_LIMIT),
        data.units,
    )


def compile_assembly(data: Prepared, estimate: Estimate) -> None:
    """Begin to compile for `assemble`. Only the shapes of `estimate` count."""
    compile_for_blocks(
        _frame_gradients, estimate.posterior, data.values, np.tile(data.lengths, data.design.copies)
    )
    if data.design.model != "fixed prior":
        compile_response(data, estimate)
    if data.design.model != "shared":
        own_levels.compile_ahead(estimate)
    _check.compile_ahead(
        *_check_arguments(data, estimate, FrameGradients(estimate.bounds, estimate.posterior))
    )


def checked_in_user_units(data: Prepared, estimate: Estimate, from_frames: FrameGradients) -> _InUserUnits:
    """The distributions and their gradient check, on the host."""
    return jax.device_get(_check(*_check_arguments(data, estimate, from_frames)))


def gradients_from_frames(
    data: Prepared, posterior: HMMDistribution, steps: np.ndarray | None = None
) -> FrameGradients:
    """ln Z and its gradient for every chain. Each process works through its own frames.

    `steps` are the weights of each frame's transitions, if they differ.
    """
    chains = data.own_chains.ravel()
    rows = np.repeat(np.arange(len(data.own)), data.design.copies)
    blocks = in_blocks(_frame_gradients, take(posterior, chains), data.values, data.lengths, rows, steps)
    order, parts = zip(*blocks, strict=True)
    places = data.group.concatenate(chains[np.concatenate(order)])

    def whole(*blocks: np.ndarray) -> np.ndarray:
        array = np.zeros((data.num_chains, *blocks[0].shape[1:]), blocks[0].dtype)
        array[places] = data.group.concatenate(np.concatenate(blocks))
        return array

    return jax.tree.map(whole, *parts)


def _corrected(
    tables: list[States], weights: list[float], members: list[np.ndarray], models: HMMDistribution
) -> list[States]:
    """Each viewpoint's states without double counting. One with several priors gets the mean of theirs."""
    size = max(map(len, members))
    parts = [without_double_counting(states, take(models, m)) for m, states in enumerate(tables[:size])]

    def pooled(states: States, priors: np.ndarray) -> States:
        mean = np.average([parts[m].transition_matrix for m in priors], 0, np.take(weights, priors))
        return dataclasses.replace(states, transition_matrix=mean)

    return [
        parts[priors[0]] if len(priors) == 1 else pooled(states, priors)
        for states, priors in zip(tables, members, strict=True)
    ]


def _memberships(data: Prepared, now: Snapshot, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's likeliest chain, and its probability under each prior."""
    own = data.own_chains
    priors, shares = np.asarray(data.problem.populations.owner)[own], now.memberships[own]
    usual = weights[priors] / weights[priors].sum(1, keepdims=True) if own.shape[1] > 1 else 1.0
    shares = np.where(shares.any(1, keepdims=True), shares, usual)
    memberships = np.zeros((len(own), len(weights)))
    np.put_along_axis(memberships, priors, shares, 1)
    return own[np.arange(len(own)), np.argmax(shares, 1)], memberships


def assemble(
    traces: Traces,
    data: Prepared,
    estimate: Estimate,
    history: list[float],
    status: Status,
    *,
    given: HMMDistribution | None,
    keep_order: bool,
    notes: list[str],
    clusters: Clusters,
) -> FitRecord:
    """Number the states, check the gradients, measure the errors, and note what looks wrong.

    `given` is the user's fixed prior. With `keep_order`, states and populations keep their numbers.
    """
    design = data.design
    # The viewpoints: each population, the whole ensemble, and each group if it holds several populations.
    by_group = np.arange(design.num_priors).reshape(-1, design.copies)
    members = [
        *by_group.reshape(-1, 1),
        by_group.ravel(),
        *(by_group if design.groups and design.copies > 1 else ()),
    ]
    views = [data.viewpoint(priors) for priors in members]
    orders = np.arange(design.num_states), by_group % design.copies, data.trace_groups
    if not keep_order:
        found = data.snapshot(estimate)
        *parts, whole = (view.states(found) for view in views[: design.num_priors + 1])
        orders = state_order(design, whole), population_order(design, parts), data.trace_groups
    unordered, estimate = estimate, reordered(estimate, *orders)
    finite = np.isfinite(history[-1])
    tasks = (
        lambda: (
            measure_errors(data, estimate, views, clusters) if finite else Uncertainty([None] * len(views))
        ),
        lambda: gradients_from_frames(data, estimate.posterior),
    )
    (errors, doubts), from_frames = in_threads(lambda task: task(), tasks, data.layout.workers)
    priors, posteriors, check = checked_in_user_units(data, estimate, from_frames)
    if given is not None:  # Not a copy that has been through two changes of units.
        exact = jax.tree.map(lambda leaf, like: np.broadcast_to(data.number(leaf), like.shape), given, priors)
        priors = reordered(
            unordered._replace(position=unordered.position._replace(prior=exact)), *orders
        ).prior

    now = data.snapshot(estimate)
    names = [*design.names, None, *(design.groups.labels if design.groups else ())][: len(views)]
    weights = [float(view.measures(now).weight.round(15)) for view in views]
    tables = [view.states(now) for view in views]
    if design.blur and finite:
        tables = _corrected(
            tables, weights, members, priors if design.model == "hierarchical" else posteriors
        )
    tables = [states._with_shape(priors) for states in tables]
    spreads = measure_spreads(data, estimate, now, views) if finite else [None] * len(views)
    limits = LevelRange.of(design.family, traces)
    everyone = [
        Population(name, weight, states, traces.dt, own_errors, design.allowed, limits, own_spreads)
        for name, weight, states, own_errors, own_spreads in zip(
            names, weights, tables, errors, spreads, strict=True
        )
    ]
    populations, (ensemble, *groups) = everyone[: design.num_priors], everyone[design.num_priors :]
    chains, memberships = _memberships(data, now, np.array(weights[: design.num_priors]))
    rows = slice(None) if design.groups or design.copies > 1 else 0
    gradients = (
        take(check.prior, rows),
        check.posterior if design.model == "shared" else take(check.posterior, chains),
    )
    distributions = [take(priors, rows), take(posteriors, chains), *gradients]
    if design.noise_shape and not count_shapes(design, priors):  # Every level stayed Gaussian.
        distributions = [dataclasses.replace(each, noise_shape=None) for each in distributions]
    prior, posterior, *gradients = jax.device_put(distributions)

    bounds = np.array(history) + data.bound_offset
    record = FitRecord(
        traces=traces,
        model=design.model,
        scheme=design.scheme,
        prior=prior,
        posterior=posterior,
        ensemble=ensemble,
        populations=tuple(populations),
        groups={p.name: p for p in groups or populations} if design.groups else {},
        memberships=memberships,
        elbo=float(bounds[-1]),
        num_parameters=count_parameters(design, sum(p.used for p in populations))
        + count_shapes(design, priors),
        history=bounds,
        status=status,
        gradient_check=dataclasses.replace(check, prior=gradients[0], posterior=gradients[1]),
        notes=(),
    )
    warnings = diagnose(record, take(now, chains), data, float(now.memberships @ estimate.underflow), doubts)
    return dataclasses.replace(
        record, notes=(*traces.notes, *notes, *clusters.notes(design.groups), *warnings)
    )
