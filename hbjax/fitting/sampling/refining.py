"""The stages of `Fit.refine`: sample until the chains have converged, and fill a new `FitRecord`."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution
from hbjax.fitting.diagnosis import NO_SPREAD, REFINE
from hbjax.fitting.double_jumps import without_double_counting
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.sampling.chains import MIN_KEPT, WARM_UP, Sampler
from hbjax.fitting.sampling.sweeps import STRIDE, describe_traces, summarize
from hbjax.fitting.sampling.target import target_of
from hbjax.kinetics.rates import generator
from hbjax.numerics import Status
from hbjax.numerics.trees import seed_of, take_on_host
from hbjax.results.convergence import MAX_R_HAT, Convergence
from hbjax.results.draws import Draws, Sampling
from hbjax.results.named_draws import draws_of
from hbjax.results.population import Population
from hbjax.results.quantiles import Quantiles
from hbjax.results.record import FitRecord
from hbjax.support.progress import Report
from hbjax.support.text import count
from hbjax.support.threads import in_threads

MIN_SWEEPS = WARM_UP + 250
"""The sweeps of each chain before the first check."""

GROWTH = 1.15, 2.0
"""The least and the most by which the chains grow between two checks."""

REFINED, UNCONVERGED = "Refined by sampling", "The chains have not converged"
"""How the notes of a refinement begin."""


def _in_user_units(draws: Draws, data: Prepared, model: HMMDistribution) -> Draws:
    """Those of one prior. `model` has the shape of the noise, in the user's units."""
    shift, scale = data.level_units
    noise = scale * data.noise_factor * draws.noise
    if model.noise_shape is not None:
        noise = take_on_host(model.noise_shape, model.level_index).deviation(noise)
    return draws._replace(
        level=shift + scale * draws.level, spread=scale * draws.spread, noise=np.asarray(noise)
    )


def _without_double_counting(draws: Draws, model: HMMDistribution) -> Draws:
    """The correction for double jumps is found at the posterior mean, and scales each jump of every draw."""
    before = draws.states
    if not before.used.any():
        return draws
    identity, after = np.eye(model.num_states), without_double_counting(before, model)
    jumps = (
        (1 - identity)
        * draws.transition_matrix
        * after.transition_matrix
        / (before.transition_matrix + 1e-300)
    )
    jumps /= np.maximum(jumps.sum(-1, keepdims=True), 1)
    matrix = jumps + identity * (1 - jumps.sum(-1, keepdims=True))
    return draws._replace(
        transition_matrix=matrix, transition_spread=draws.relative_rate_spread * np.abs(matrix - identity)
    )


def _with_draws(population: Population, draws: Draws) -> Population:
    """The variational fit's scatter between molecules and replicates still sets the least widths."""
    if not population.used:
        draws = draws._replace(frames=0 * draws.frames)
    return dataclasses.replace(
        population,
        weight=float(draws.weight.mean().round(6 if population.name is None else 15)),
        states=draws.states,
        _errors=population._errors and population._errors.without_model(),
        _spreads=draws.spreads,
        _draws=draws,
    )


def _populations(fit: FitRecord, sampler: Sampler) -> FitRecord:
    """The fit with the results of the draws so far."""
    draws, parts = sampler.draws(), []
    for m in range(len(fit.populations)):
        # Only its structure and its outliers matter, and they are those of any trace in it.
        model = take_on_host(fit.posterior, int(fit.memberships[:, m].argmax()))
        own = _in_user_units(Draws(*(part[:, :, m] for part in draws)), sampler.data, model)
        parts.append(_without_double_counting(own, model) if model.blur else own)
    populations = tuple(map(_with_draws, fit.populations, parts))
    copies = fit._copies
    groups = {
        label: populations[n]
        if copies == 1
        else _with_draws(group, Draws.pooled(parts[n * copies : (n + 1) * copies]))
        for n, (label, group) in enumerate(fit.groups.items())
    }
    ensemble = _with_draws(fit.ensemble, Draws.pooled(parts))
    return dataclasses.replace(fit, ensemble=ensemble, populations=populations, groups=groups)


def _convergence(fit: FitRecord, wanted: int, num_sweeps: int) -> Convergence:
    """Of every result that is reported, in the populations and the states that are in use."""
    series: dict[str, list[np.ndarray]] = {}
    for population in (each for each in fit.populations if each.used):
        for name, draws in draws_of(population).items():
            if name != "lifetimes":  # They are the rates' diagonal.
                draws = draws if name == "weights" else draws[:, :, population.states.used]
                series.setdefault(name, []).append(draws.reshape(*draws.shape[:2], -1))
    return Convergence.of(
        {name: np.concatenate(parts, 2) for name, parts in series.items()}, wanted, num_sweeps
    )


def _notes(fit: FitRecord, convergence: Convergence) -> Iterator[str]:
    for note in fit.notes:
        if not (note.endswith(REFINE) or note == NO_SPREAD or note.startswith((REFINED, UNCONVERGED))):
            yield note
    if not convergence.passed:
        names = ", ".join(convergence.unsettled).replace("_", " ")
        yield (
            f"{UNCONVERGED} after {count(convergence.num_sweeps, 'sweep')}, so these results are unreliable: "
            f"{names}. Allow more with refine(max_sweeps=...). If R-hat stays above {MAX_R_HAT}, the data do "
            "not determine this model; try fewer states."
        )
    if jax.process_count() > 1:
        yield f"{REFINED} the traces of this process alone."


def _per_trace(fit: FitRecord, sampler: Sampler, convergence: Convergence) -> FitRecord:
    """With the priors, and the traces' posteriors and intervals, from the states that were kept."""
    data, states, size = sampler.data, sampler.states(), len(fit.traces)
    # A fixed number of them, so that every run shares one program.
    some = take_on_host(
        states.parameters, np.linspace(0, len(states.owner) - 1, MIN_KEPT).round().astype(int)
    )
    by_trace = jax.tree.map(lambda leaf: np.swapaxes(leaf, 0, 1), some)
    priors, posterior = summarize(
        sampler.target, [x.mean(0) for x in states.coordinates], by_trace, data.units
    )
    prior = (
        fit.prior
        if fit.model != "hierarchical"
        else take_on_host(priors, ... if fit.prior.batch_shape else 0)
    )

    everywhere, (shift, scale) = np.ones(fit.num_states, bool), data.level_units

    def describe(number: int) -> tuple[np.ndarray, np.ndarray]:
        level, matrix = (
            np.array(part[:size], float)
            for part in jax.device_get(describe_traces(take_on_host(some, number)))
        )
        return shift + scale * level, np.abs(generator(matrix, everywhere, data.design.allowed)[0]).astype(
            "f4"
        )

    levels, rates = zip(*in_threads(describe, range(MIN_KEPT), data.layout.workers), strict=True)
    sampling = Sampling(convergence, *(Quantiles.of_draws(np.array(part)) for part in (levels, rates)))
    memberships = np.stack([np.mean(states.owner[:, :size] == m, 0) for m in range(len(fit.populations))], 1)
    prior, posterior = jax.device_put((prior, take_on_host(posterior, slice(size))))
    return dataclasses.replace(
        fit, prior=prior, posterior=posterior, memberships=memberships, _sampling=sampling
    )


def run_sampler(
    fit: FitRecord, key: int | PRNGKeyArray, num_chains: int, wanted: int, max_sweeps: int, report: Report
) -> FitRecord:
    """The chains grow by as much as their effective draws say that they must, until they pass or run out."""
    sampler = Sampler.begin(*target_of(fit), num_chains, seed_of(key))
    goal = min(MIN_SWEEPS, max_sweeps)
    while True:
        while sampler.num_sweeps < goal:
            sampler.advance()
            report("sampling", STRIDE * num_chains, fit.elbo, min(sampler.num_sweeps / goal, 1))
        refined = _populations(fit, sampler)
        convergence = _convergence(refined, wanted, sampler.num_sweeps)
        if convergence.passed or sampler.num_sweeps >= max_sweeps:
            break
        growth = np.clip(1.05 / min(convergence._progress.values()), *GROWTH)
        goal = min(int(growth * sampler.num_sweeps), max_sweeps)
    return dataclasses.replace(
        _per_trace(refined, sampler, convergence),
        status=Status.CONVERGED if convergence.passed else Status.OUT_OF_STEPS,
        notes=tuple(_notes(fit, convergence)),
    )
