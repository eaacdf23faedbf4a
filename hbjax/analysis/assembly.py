"""From the search's last estimate to a `Fit`: in order, checked, in the user's units, with its notes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hbjax.analysis.blocks import in_blocks
from hbjax.analysis.complexity import count_parameters
from hbjax.analysis.diagnosis import diagnose
from hbjax.analysis.double_jumps import without_double_counting
from hbjax.analysis.ordering import population_order, reordered, state_order
from hbjax.analysis.picture import Picture
from hbjax.analysis.population import Population
from hbjax.analysis.preparation import Prepared, rescale
from hbjax.analysis.result import Fit
from hbjax.analysis.states import States, Viewpoint
from hbjax.analysis.uncertainty import KnownUncertainty, Uncertainty
from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.gradients import Slopes, check_slopes, slopes_of
from hbjax.numerics import Status
from hbjax.numerics.table import Table
from hbjax.numerics.trees import take, take_on_host


@jax.jit
def _gradient_in_user_units(point: HMMDistribution, gradient: HMMDistribution, shift: Any, scale: Any) -> Any:
    _, pull_back = jax.vjp(lambda d: rescale(d, -shift / scale, 1 / scale), rescale(point, shift, scale))
    return pull_back(gradient)[0]


def _viewpoints(data: Prepared, level_index: np.ndarray) -> list[Viewpoint]:
    """The whole ensemble's, and then each population's."""
    owner = np.asarray(data.problem.populations.owner)
    members = [owner >= 0, *(owner == m for m in range(data.design.num_priors))]
    return [
        Viewpoint(chains, level_index, *data.level_units, data.design.model == "hierarchical")
        for chains in members
    ]


def _corrected(tables: list[States], weights: list[float], models: HMMDistribution) -> list[States]:
    """Each viewpoint's states without double counting. The ensemble's matrix is the mean of the others."""
    parts = [without_double_counting(states, take_on_host(models, m)) for m, states in enumerate(tables[1:])]
    mean = np.average([states.transition_matrix for states in parts], 0, weights[1:])
    return [dataclasses.replace(tables[0], transition_matrix=mean) if len(parts) > 1 else parts[0], *parts]


def _slopes(data: Prepared, estimate: Estimate) -> Slopes:
    """Those of every chain. Each process works through its own frames."""
    engine, posterior = data.engine, estimate.posterior
    own = np.flatnonzero(engine.traces >= 0)
    table = Table.of(Slopes(estimate.bounds, posterior))
    rows = np.zeros_like(table.rows)
    for chains, found in in_blocks(
        slopes_of, take(posterior, own), data.values, data.lengths, engine.traces[own]
    ):
        rows[own[chains]] = Table.of(found).rows
    return table.holding(engine.helpers.sum(rows)).tree()


def _checked(
    data: Prepared, estimate: Estimate, now: Picture, tolerance: float, rows: Any, chains: Any
) -> GradientCheck:
    """The gradient check in the user's units, with the gradients of these priors and these chains."""
    design, problem = data.design, data.problem
    shared = design.model == "shared"
    posterior = take_on_host(estimate.posterior, 0) if shared else estimate.posterior
    check = check_slopes(
        estimate.prior,
        posterior,
        _slopes(data, jax.device_get(estimate)),
        data.number(data.engine.num_frames),
        data.number(now.memberships),
        problem.populations,
        tied=design.tied,
        fixed_prior=design.model != "hierarchical",
        min_noise=problem.min_noise,
        tolerance=data.number(tolerance),
    )
    prior_gradient = _gradient_in_user_units(estimate.prior, check.prior, *data.units)
    gradient = _gradient_in_user_units(posterior, check.posterior, *data.units)
    return dataclasses.replace(
        check,
        prior=take_on_host(prior_gradient, rows),
        posterior=gradient if shared else take_on_host(gradient, chains),
    )


def make_fit(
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
) -> Fit:
    """Assemble the result.

    `given` is the user's fixed prior. With `keep_order`, states and populations keep their numbers.
    """
    team = data.engine.team
    engine, estimate = data.engine.whole(estimate)
    data = dataclasses.replace(data, engine=engine)
    design, views = data.design, _viewpoints(data, estimate.prior._level_index)
    priors = rescale(estimate.prior, *data.units)
    if given is not None:  # Not a copy that has been through two changes of units.
        priors = jax.tree.map(
            lambda leaf, like: np.broadcast_to(data.number(leaf), like.shape), given, priors
        )
    if not keep_order:
        found = Picture.of(engine, estimate)
        whole, *parts = (view.states(found) for view in views)
        orders = state_order(design, whole), population_order(design, parts)
        priors = reordered(estimate._replace(prior=priors), *orders).prior
        estimate = reordered(estimate, *orders)

    now, uncertainty = Picture.of(engine, estimate), Uncertainty(design, engine, estimate, views)
    # It takes every process to measure the errors, and later only one may ask for them.
    known = KnownUncertainty(uncertainty.errors, uncertainty.allowed) if team.size > 1 else uncertainty
    names = [None, *(design.groups.labels if design.groups else range(design.copies))]
    weights = [float(view.measures(now).weight.round(15)) for view in views]
    posteriors = rescale(estimate.posterior, *data.units)
    tables = [view.states(now) for view in views]
    if design.blur and status != Status.NOT_FINITE:
        tables = _corrected(tables, weights, priors if design.model == "hierarchical" else posteriors)
    ensemble, *populations = (
        Population(name, weight, states, traces.dt, known, index)
        for index, (name, weight, states) in enumerate(zip(names, weights, tables, strict=True))
    )
    own = team.own(np.arange(len(now.memberships) // design.copies))[: len(traces)]
    memberships = now.memberships.reshape(design.copies, -1).T[own]
    memberships[~memberships.any(1)] = [p.weight for p in populations] if design.copies > 1 else 1
    chains = np.argmax(memberships, 1) * (len(now.memberships) // design.copies) + own
    rows = slice(None) if design.groups or design.copies > 1 else 0

    bounds = np.array(history) + data.bound_offset
    fit = Fit(
        traces=traces,
        model=design.model,
        scheme=design.scheme,
        prior=take_on_host(priors, rows),
        posterior=take_on_host(posteriors, chains),
        ensemble=ensemble,
        populations=tuple(populations),
        groups={p.name: p for p in populations} if design.groups else {},
        memberships=np.eye(design.num_priors)[design.groups.owner] if design.groups else memberships,
        elbo=float(bounds[-1]),
        num_parameters=count_parameters(design, sum(p.used for p in populations)),
        history=bounds,
        status=status,
        gradient_check=_checked(data, estimate, now, tolerance, rows, chains),
        notes=(),
    )
    doubt = float(now.memberships @ np.asarray(estimate.doubt))
    warnings = diagnose(fit, Picture(*(part[chains] for part in now)), data, doubt)
    return dataclasses.replace(fit, notes=(*traces.notes, *notes, *warnings))
