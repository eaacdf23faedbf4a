"""From the search's last estimate to the contents of a `Fit`: in order, checked, and in the user's units."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.blocks import compile_for_blocks, in_blocks
from hbjax.ensemble.em import Estimate, Problem
from hbjax.ensemble.gradients import FrameGradients, check_optimum, frame_gradients
from hbjax.fitting.complexity import count_parameters, count_shapes
from hbjax.fitting.diagnosis import diagnose
from hbjax.fitting.double_jumps import without_double_counting
from hbjax.fitting.ordering import population_order, reordered, state_order
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.response import compile_response
from hbjax.fitting.uncertainty import measure_errors
from hbjax.numerics import Status
from hbjax.numerics.trees import take
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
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


def _check_arguments(
    data: Prepared, estimate: Estimate, from_frames: FrameGradients, tolerance: float
) -> tuple:
    return (
        data.problem,
        estimate,
        from_frames,
        data.number(data.num_frames),
        data.number(tolerance),
        data.units,
    )


def compile_assembly(data: Prepared, estimate: Estimate) -> None:
    """Begin to compile for `assemble`. Only the shapes of `estimate` count."""
    compile_for_blocks(
        _frame_gradients, estimate.posterior, data.values, np.tile(data.lengths, data.design.copies)
    )
    if data.design.model != "fixed prior":
        compile_response(data, estimate)
    _check.compile_ahead(
        *_check_arguments(data, estimate, FrameGradients(estimate.bounds, estimate.posterior), 0.0)
    )


def _gradients_from_frames(data: Prepared, posterior: HMMDistribution) -> FrameGradients:
    """ln Z and its gradient for every chain. Each process works through its own frames."""
    chains = data.own_chains.ravel()
    rows = np.repeat(np.arange(len(data.own)), data.design.copies)
    order, parts = zip(
        *in_blocks(_frame_gradients, take(posterior, chains), data.values, data.lengths, rows), strict=True
    )
    places = data.group.concatenate(chains[np.concatenate(order)])

    def whole(*blocks: np.ndarray) -> np.ndarray:
        array = np.zeros((data.num_chains, *blocks[0].shape[1:]), blocks[0].dtype)
        array[places] = data.group.concatenate(np.concatenate(blocks))
        return array

    return jax.tree.map(whole, *parts)


def _corrected(tables: list[States], weights: list[float], models: HMMDistribution) -> list[States]:
    """Each viewpoint's states without double counting. The ensemble's matrix is the mean of the others."""
    parts = [without_double_counting(states, take(models, m)) for m, states in enumerate(tables[1:])]
    mean = np.average([states.transition_matrix for states in parts], 0, weights[1:])
    return [dataclasses.replace(tables[0], transition_matrix=mean) if len(parts) > 1 else parts[0], *parts]


def assemble(
    traces: Traces,
    data: Prepared,
    estimate: Estimate,
    history: list[float],
    status: Status,
    *,
    tolerance: float,
    given: HMMDistribution | None,
    keep_order: bool,
    notes: list[str],
) -> FitRecord:
    """Number the states, check the gradients, measure the errors, and note what looks wrong.

    `given` is the user's fixed prior. With `keep_order`, states and populations keep their numbers.
    """
    design = data.design
    views = [data.viewpoint(population) for population in (None, *range(design.num_priors))]
    orders = np.arange(design.num_states), np.arange(design.copies)
    if not keep_order:
        found = data.snapshot(estimate)
        whole, *parts = (view.states(found) for view in views)
        orders = state_order(design, whole), population_order(design, parts)
    unordered, estimate = estimate, reordered(estimate, *orders)
    finite = np.isfinite(history[-1])
    tasks = (
        lambda: measure_errors(data, estimate, views) if finite else [None] * len(views),
        lambda: _gradients_from_frames(data, estimate.posterior),
    )
    errors, from_frames = in_threads(lambda task: task(), tasks, data.layout.workers)
    priors, posteriors, check = jax.device_get(
        _check(*_check_arguments(data, estimate, from_frames, tolerance))
    )
    if given is not None:  # Not a copy that has been through two changes of units.
        exact = jax.tree.map(lambda leaf, like: np.broadcast_to(data.number(leaf), like.shape), given, priors)
        priors = reordered(
            unordered._replace(position=unordered.position._replace(prior=exact)), *orders
        ).prior

    now = data.snapshot(estimate)
    names = [None, *(design.groups.labels if design.groups else range(design.copies))]
    weights = [float(view.measures(now).weight.round(15)) for view in views]
    tables = [view.states(now) for view in views]
    if design.blur and finite:
        tables = _corrected(tables, weights, priors if design.model == "hierarchical" else posteriors)
    tables = [states._with_shape(priors) for states in tables]
    ensemble, *populations = (
        Population(name, weight, states, traces.dt, own_errors, design.allowed)
        for name, weight, states, own_errors in zip(names, weights, tables, errors, strict=True)
    )
    own = data.own_chains
    memberships = now.memberships[own]
    memberships[~memberships.any(1)] = [p.weight for p in populations] if design.copies > 1 else 1
    chains = own[np.arange(len(own)), np.argmax(memberships, 1)]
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
        groups={p.name: p for p in populations} if design.groups else {},
        memberships=np.eye(design.num_priors)[design.groups.owner] if design.groups else memberships,
        elbo=float(bounds[-1]),
        num_parameters=count_parameters(design, sum(p.used for p in populations))
        + count_shapes(design, priors),
        history=bounds,
        status=status,
        gradient_check=dataclasses.replace(check, prior=gradients[0], posterior=gradients[1]),
        notes=(),
    )
    warnings = diagnose(record, take(now, chains), data, float(now.memberships @ estimate.underflow))
    return dataclasses.replace(record, notes=(*traces.notes, *notes, *warnings))
