"""`Fit.refine`: from a variational fit to draws from the exact posterior, and back to a `FitRecord`.

A fit holds no options, so that any saved one can be refined. Its model is read off its priors.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Position
from hbjax.ensemble.gibbs import LinkTarget, Target
from hbjax.ensemble.populations import PARTS
from hbjax.families import Independent, NormalGamma, Product
from hbjax.fitting.conditions import (
    condition_bins,
    link_of,
    map_of,
    named_coefficients,
    population_priors,
    reported_changes,
)
from hbjax.fitting.diagnosis import ANSWERED_BY_SAMPLING
from hbjax.inference.data import FitData, prepare
from hbjax.inference.double_jumps import true_states
from hbjax.inference.prior_maps import UNUSED, LinkMap, PathStatistics, Point, sharpened
from hbjax.inference.sampler import (
    MIN_KEPT,
    STRIDE,
    WARM_UP,
    Sampler,
    Start,
    at_reference,
    describe_traces,
    summarize,
)
from hbjax.kinetics.rates import generator
from hbjax.model.description import Groups, Model
from hbjax.numerics import Status
from hbjax.numerics.trees import seed_of, take, take_on_host
from hbjax.results.convergence import Convergence
from hbjax.results.draws import Draws, Quantiles, Sampling, with_jumps_scaled
from hbjax.results.population import Population, draws_of
from hbjax.results.record import FitRecord
from hbjax.support.devices import in_threads
from hbjax.support.notes import Note, without_kind
from hbjax.support.progress import Report
from hbjax.support.text import count

MIN_SWEEPS = WARM_UP + 250
"""The sweeps of each chain before the first check."""

GROWTH = 1.15, 2.0
"""The least and the most by which the chains grow between two checks."""

HOPELESS = 3.0
"""From the second check on, chains stop if they would need this many times the sweeps that they may have."""


def sampling_refusal(fit: FitRecord) -> str | None:
    """Why this fit cannot be sampled, or None if it can."""
    if not np.isfinite(fit.elbo):
        return "This fit's bound is not finite, so it is no start for sampling. See its notes."
    if fit._dependence is None:
        return None
    if fit._dependence.exact_blur:
        return (
            "This fit has the exact blur, whose likelihood is exact, so sampling has no bias to remove. For "
            "draws, fit with blur=True."
        )
    if fit._dependence.steps is not None:
        return (
            "Where rates change from frame to frame, a molecule's own rates have no conjugate posterior to "
            "draw from. To sample, cut the traces where the covariates change."
        )
    if fit.model == "fixed prior":
        return "These traces were decoded under a global fit. Refine that fit."
    return None


def _is_tied(family: Any) -> bool:
    """Whether a learned prior has beta = 2a - 1 throughout, which it never has by chance."""
    if isinstance(family, Product | Independent):
        return all(map(_is_tied, family.parts if isinstance(family, Product) else [family.channels]))
    return isinstance(family, NormalGamma) and np.allclose(family.count + 1, 2 * family.shape, 1e-5, 0)


def _shared_parts(fit: FitRecord, priors: HMMDistribution) -> tuple[str, ...]:
    """The parts in which all populations agree to the last digit."""
    numbers = {part: jax.tree.leaves(getattr(priors, part)) for part in PARTS}
    if fit._dependence is not None and fit._dependence.table is not None:
        # Under laws, the priors of the chain differ with the covariates, whatever is shared.
        nuisance = np.array([source.nuisance for source in fit._dependence.sources])
        values = np.array([source.values for source in fit._dependence.sources])
        numbers["transition"] = [values, nuisance[:, : fit.num_states]]
        numbers["initial"] = [nuisance[:, fit.num_states :]]
    return tuple(part for part in PARTS if all((array == array[:1]).all() for array in numbers[part]))


def _twins(fit: FitRecord) -> Bool[np.ndarray, "states states"]:
    """The pairs of states that a symmetry of the scheme would trade. A link tells them apart by itself."""
    twins = np.zeros((fit.num_states,) * 2, bool)
    has_laws = fit._dependence is not None and fit._dependence.needs
    for order in fit.scheme._symmetries() if fit.scheme and not has_laws else ():
        moved = np.flatnonzero(order != np.arange(len(order)))[:1]
        twins[moved, order[moved]] = True
    return twins


class SampledLink(NamedTuple):
    """The way from the sampler's shifts back to a global fit: the point is `start + axes @ shift`."""

    priors: LinkMap
    start: Point
    axes: Float[np.ndarray, "point size"]


def _link_target(
    fit: FitRecord, model: Model, data: FitData, rows: np.ndarray
) -> tuple[LinkTarget, SampledLink]:
    """The link of a global fit, as the sampler takes it. Its traces are `rows` of the fit's."""
    dependence = fit._global()
    covariates = (
        dependence.covariates
        if dependence.table
        else {name: dependence.covariates[name] for name in dependence.needs}
    )
    link = link_of(fit, fit.traces, covariates)
    owner = fit.memberships.argmax(1) // fit._copies
    groups = Groups(tuple(fit.groups), owner) if fit.groups else None
    linked = prepare(fit.traces, dataclasses.replace(model, link=link, groups=groups, copies=fit._copies))
    populations = np.arange(len(fit.populations))
    priors, point = map_of(fit, linked, fit.traces._own_dt, populations)
    if fit.model == "shared":  # Which numbers to hold shows in the statistics of the paths.
        posterior = linked.to_standard_units(take_on_host(fit.posterior, linked.chain_traces))
        position = Position(posterior, linked.number(priors.sharing.log_weights(point)), posterior)
        estimate = linked.layout.run(position, linked.problem, linked.stopping(1, 0.0)).value.estimate
        first = linked.to_standard_units(take_on_host(population_priors(fit), slice(1)))
        sharper = take_on_host(sharpened(first, PathStatistics.of(estimate)), 0)
        priors, point = map_of(fit, linked, fit.traces._own_dt, populations, sharper)

    start, moved, blocks = priors.for_sampling(point)
    places = priors.sharing.places
    movable = np.zeros(len(point), bool)
    movable[places[priors.sharing.logits(point) > UNUSED]] = moved
    axes = priors.axes(point, movable).natural
    columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(priors.rows)]
    _, firsts, conditions = np.unique(np.hstack(columns), return_index=True, return_inverse=True, axis=0)
    conditions = conditions.ravel().astype(np.int32)
    target = LinkTarget(
        function=priors.function,
        rows=take_on_host(priors.rows, firsts),
        conditions=conditions[rows],
        reference=np.asarray(conditions[condition_bins(linked).middle[0]]),
        numbers=data.number(start[places]),
        axes=data.number(axes[places]),
        lower=data.number(priors.lower),
        upper=data.number(priors.upper),
        direct=model.allowed | (dependence.table is None),
        blocks=blocks,
    )
    return target, SampledLink(priors, start, axes)


def target_of(fit: FitRecord) -> tuple[FitData, Target, Start, SampledLink | None]:
    """The frames of a finished fit, the posterior to sample, where to start, and the way back from a link."""
    priors = population_priors(fit)
    model = Model(
        fit.num_states,
        priors.emission.template,
        fit.scheme,
        blur=priors.blur,
        exposure=priors.exposure,
        outliers=priors.outliers is not None,
        kind=fit.model,
        tied=fit.model == "hierarchical" and _is_tied(priors.emission),
        share=_shared_parts(fit, priors),
        instrument=fit._instrument,
        static=fit._static,
    )
    # Under a link, shared parameters are learned too, as a prior with no spread.
    is_learned = fit.model == "hierarchical" or fit._dependence is not None
    data = prepare(fit.traces, dataclasses.replace(model, kind="hierarchical") if is_learned else model)
    rows = data.chain_traces
    owner = fit.memberships.argmax(1).astype(np.int32)[rows]
    groups = np.arange(len(fit.populations), dtype=np.int32) // fit._copies
    used = np.array([each.used for each in fit.populations])
    with np.errstate(divide="ignore"):
        log_weights = data.number(np.log(used * fit.weights / np.bincount(groups, fit.weights)[groups]))

    fitted = data.to_standard_units(priors)
    link = way_back = None
    if fit._dependence is not None:
        link, way_back = _link_target(fit, model, data, rows)
        fitted = at_reference(link, fitted)
    target = Target(
        data.problem,
        fitted,
        groups[:, None] == groups[owner][None],
        data.number(np.where(used, 0, -np.inf)) if is_learned else log_weights,
        _twins(fit),
        groups,
        mixed=fit._copies > 1,
        link=link,
    )
    # A static trace has no part in the sampling. Any other lends it a start that allows jumps.
    lenders = np.where(data.lengths[rows] > 0, rows, data.lengths.argmax()) if fit._static else rows
    posterior = data.to_standard_units(take_on_host(fit.posterior, lenders))
    return (
        data,
        target,
        Start(posterior, owner, log_weights, data.number(data.num_frames / data.num_traces)),
        way_back,
    )


def _as_results(draws: Draws, fit: FitRecord, data: FitData, template: HMMDistribution) -> Draws:
    """One population's draws as a fit reports them. `template` is the posterior of any trace in it."""
    shift, scale = data.level_units
    noise = scale * data.noise_factor * draws.noise
    if template.noise_shape is not None:
        noise = take_on_host(template.noise_shape, template.level_index).deviation(noise)
    draws = draws._replace(
        level=shift + scale * draws.level, spread=scale * draws.spread, noise=np.asarray(noise)
    )
    if fit.model == "shared":
        draws = draws._replace(spread=0 * draws.spread, transition_spread=0 * draws.transition_spread)
    counted = draws.states
    if not template.blur or fit._dependence is not None or not counted.used.any():
        return draws
    # What double jumps do is found at the posterior mean, and scales each jump of every draw.
    true = true_states(counted, template)
    matrices = with_jumps_scaled(draws.transition_matrix, counted.transition_matrix, true.transition_matrix)
    return draws._replace(
        transition_matrix=matrices,
        transition_spread=draws.relative_rate_spread * np.abs(matrices - np.eye(fit.num_states)),
        ensemble_matrix=with_jumps_scaled(
            draws.ensemble_matrix, counted.ensemble_matrix, true.ensemble_matrix
        ),
    )


def _with_draws(population: Population, draws: Draws) -> Population:
    """Draws replace the model's errors. The scatter between molecules still sets the least widths."""
    if not population.used:
        draws = draws._replace(frames=0 * draws.frames)
    errors = population._errors
    return dataclasses.replace(
        population,
        weight=float(draws.weight.mean().round(6 if population.name is None else 15)),
        states=draws.states,
        _errors=errors and errors._replace(model=take(errors.model, slice(0))),
        _spreads=draws.spreads,
        _draws=draws,
    )


def _with_population_draws(fit: FitRecord, data: FitData, draws: Draws) -> FitRecord:
    """The fit with the results of these draws, which have an axis of populations after those of the draws."""
    populations = []
    for number, population in enumerate(fit.populations):
        template = take_on_host(fit.posterior, int(fit.memberships[:, number].argmax()))
        populations.append(
            _with_draws(population, _as_results(take(draws, np.s_[:, :, number]), fit, data, template))
        )

    def pool(whole: Population, parts: Sequence[Any]) -> Population:
        return _with_draws(whole, Draws.pooled([part._draws for part in parts]))

    return fit._with_populations(populations, pool)


def _with_link_draws(fit: FitRecord, link: SampledLink, shifts: np.ndarray) -> FitRecord:
    """A global fit with its sources at the mean of the draws, and with the draws' departures from that."""
    points = link.start + shifts @ link.axes.T
    mean = points.mean((0, 1))
    old = fit._global()
    sources = tuple(
        link.priors.source(mean[places], getattr(source, "seconds", None))
        for places, source in zip(link.priors.sharing.places, old.sources, strict=True)
    )
    errors = old.errors._replace(draws=reported_changes(link.priors, points - mean))
    coefficients = named_coefficients(fit, link.priors, mean)
    return dataclasses.replace(
        fit, _dependence=dataclasses.replace(old, sources=sources, errors=errors, coefficients=coefficients)
    )


def _convergence(fit: FitRecord, wanted: int, num_sweeps: int) -> Convergence:
    """The diagnostics of every result that is reported, in the populations and the states that are in use."""
    series: dict[str, list[np.ndarray]] = {}
    for population in (each for each in fit.populations if each.used):
        for name, draws in draws_of(population).items():
            if name != "lifetimes":  # They are the rates' diagonal.
                series.setdefault(name, []).append(
                    draws if name == "weights" else draws[:, :, population.states.used]
                )
    if fit._dependence is not None and fit._dependence.table is not None:
        series["coefficients"] = [fit._dependence.errors.draws]
    flat = {
        name: np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], 2)
        for name, parts in series.items()
    }
    return Convergence.of(flat, wanted, num_sweeps)


def _notes(fit: FitRecord, convergence: Convergence) -> Iterator[Note]:
    """The fit's notes without those that sampling has answered, and those on the sampling."""
    yield from without_kind(fit.notes, *ANSWERED_BY_SAMPLING, "no spread", "sampling", "not converged")
    if not convergence.passed:
        names = ", ".join(convergence.unsettled).replace("_", " ")
        yield Note(
            "not converged",
            f"The chains have not converged after {count(convergence.num_sweeps, 'sweep')}, so these results "
            f"are unreliable: {names}.",
            "Allow more with `refine(max_sweeps=...)`. If R-hat does not fall, the data do not determine "
            "this model; try fewer states.",
        )
    if jax.process_count() > 1:
        yield Note("sampling", "Refined by sampling the traces of this process alone.")


def _with_trace_draws(fit: FitRecord, sampler: Sampler, convergence: Convergence) -> FitRecord:
    """The fit with the priors, and the traces' posteriors and intervals, from the states that were kept."""
    data = sampler.data
    states = sampler.states()
    size = len(fit.traces)
    by_chain = np.stack([np.mean(states.owner == m, 0) for m in range(len(fit.populations))], 1)
    # A fixed number of them, so that every run shares one program.
    some = take_on_host(
        states.parameters, np.linspace(0, len(states.owner) - 1, MIN_KEPT).round().astype(int)
    )
    coordinates, shift = jax.tree.map(lambda leaf: leaf.mean(0), (states.coordinates, states.shift))
    owner = by_chain.argmax(1).astype(np.int32)
    mean = take_on_host(states, 0)._replace(coordinates=coordinates, owner=owner, shift=shift)
    priors, posterior = summarize(
        sampler.target, mean, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), some), data.units
    )
    if fit._dependence is not None:
        prior = take_on_host(priors, slice(size))
    elif fit.model == "hierarchical":
        prior = take_on_host(priors, ... if fit.prior.batch_shape else 0)
    else:
        prior = fit.prior

    def levels_and_rates(number: int) -> tuple[np.ndarray, np.ndarray]:
        level, matrix = (np.array(part, float)[:size] for part in describe_traces(take_on_host(some, number)))
        rates = generator(matrix, np.ones(fit.num_states, bool), data.model.allowed)[0]
        offset, scale = data.level_units
        return offset + scale * level, np.abs(rates).astype(np.float32)

    by_draw = in_threads(levels_and_rates, range(MIN_KEPT), data.layout.workers)
    sampling = Sampling(
        convergence, *(Quantiles.of_draws(np.array(part)) for part in zip(*by_draw, strict=True))
    )
    posterior = take_on_host(posterior, slice(size))
    posterior = posterior if fit._static is None else fit._static.placed_in(posterior)
    prior, posterior = jax.device_put((prior, posterior))
    return dataclasses.replace(
        fit, prior=prior, posterior=posterior, memberships=by_chain[:size], _sampling=sampling
    )


def refine(
    fit: FitRecord, key: int | PRNGKeyArray, num_chains: int, wanted: int, max_sweeps: int, report: Report
) -> FitRecord:
    """Sample until the chains converge or run out. They grow by as much as their diagnostics ask for."""
    data, target, start, link = target_of(fit)
    sampler = Sampler.begin(data, target, start, num_chains, seed_of(key))
    goal = min(MIN_SWEEPS, max_sweeps)
    while True:
        while sampler.num_sweeps < goal:
            sampler.advance()
            report("sampling", STRIDE * num_chains, fit.elbo, min(sampler.num_sweeps / goal, 1))
        draws, shifts = sampler.draws()
        refined = _with_population_draws(fit, data, draws)
        refined = refined if link is None else _with_link_draws(refined, link, shifts)
        convergence = _convergence(refined, wanted, sampler.num_sweeps)
        if convergence.passed or sampler.num_sweeps >= max_sweeps:
            break
        shortfall = np.nan_to_num(1 / np.min(list(convergence._progress.values())), nan=np.inf)
        if sampler.num_sweeps > MIN_SWEEPS and shortfall * sampler.num_sweeps > HOPELESS * max_sweeps:
            break
        growth = np.clip(1.05 * shortfall, *GROWTH)
        goal = min(int(growth * sampler.num_sweeps), max_sweeps)

    refined = refined if link is None else refined._evaluated(fit._global().reference)
    return dataclasses.replace(
        _with_trace_draws(refined, sampler, convergence),
        status=Status.CONVERGED if convergence.passed else Status.OUT_OF_STEPS,
        notes=tuple(_notes(fit, convergence)),
    )
