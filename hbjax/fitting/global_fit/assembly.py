"""From the end of a global search to the contents of a `Fit`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtri

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.gradients import CHECK_LIMIT
from hbjax.fitting.assembly import checked_in_user_units, gradients_from_frames
from hbjax.fitting.complexity import count_shapes
from hbjax.fitting.double_jumps import double_jumps
from hbjax.fitting.global_fit.conditions import MAX_ERROR, Bins, Departures, departures
from hbjax.fitting.global_fit.diagnosis import diagnose_global
from hbjax.fitting.global_fit.errors import point_errors
from hbjax.fitting.global_fit.law_setup import LawSetup
from hbjax.fitting.global_fit.request import Request
from hbjax.fitting.global_fit.searching import Found
from hbjax.fitting.preparation import Prepared, rescale
from hbjax.fitting.replicates import Clusters
from hbjax.fitting.spreads import measure_spreads
from hbjax.kinetics.rates import generator
from hbjax.numerics.interval import CONFIDENCE, Interval
from hbjax.numerics.trees import take_on_host
from hbjax.results.coefficients import Coefficient, NumberErrors
from hbjax.results.dependence import Conditions, Dependence
from hbjax.results.errors import Errors
from hbjax.results.intervals import LevelRange
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.results.snapshot import Snapshot
from hbjax.results.sources import BARE, LawSource, ModuleSource
from hbjax.results.states import MIN_DETECTED_SPREAD, Measures, States


def distributions(found: Found, request: Request) -> tuple[HMMDistribution, HMMDistribution, GradientCheck]:
    """Each trace's prior and posterior in the user's units, and the gradient check of the posteriors."""
    data, score = found.setup.data, found.summit.score
    estimate, own = score.estimate, np.s_[: len(data.values)]
    prior, posterior = (rescale(each, *data.units) for each in (estimate.prior, estimate.posterior))
    if request.exact:  # No trace has a posterior of its own.
        nothing, (zero, limit) = (
            jax.tree.map(np.zeros_like, prior),
            jax.device_put([data.number(0), data.number(CHECK_LIMIT)]),
        )
        check = GradientCheck(nothing, nothing, zero, zero, limit, True)
    else:
        if score.steps is not None:  # Its transitions were only a summary.
            held = dataclasses.replace(estimate.posterior, transition=estimate.prior.transition)
            estimate = estimate._replace(position=estimate.position._replace(posterior=held))
        from_frames = gradients_from_frames(data, estimate.posterior, score.steps and score.steps.weights)
        check = checked_in_user_units(data, estimate, from_frames).check
    gradients = {name: take_on_host(getattr(check, name), own) for name in ("prior", "posterior")}
    found_parts = (
        take_on_host(prior, own),
        take_on_host(posterior, own),
        dataclasses.replace(check, **gradients),
    )
    return jax.device_put(found_parts)


def _typical_states(data: Prepared, now: Snapshot, chain: int) -> States:
    """The states of the molecules whose prior is this chain's, with the frames of all."""

    def repeated(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values[chain], values.shape)

    names = "prior_transition", "prior_level", "prior_spread", "prior_noise"
    moved = now._replace(
        level=now.level - now.prior_level + now.prior_level[chain],
        **{name: repeated(getattr(now, name)) for name in names},
    )
    states = dataclasses.replace(data.viewpoint(), learned=True).states(moved)
    if data.design.model == "shared":
        return dataclasses.replace(
            states, spread=0 * states.spread, transition_spread=0 * states.transition_spread
        )
    # The share of its own frames in a trace's estimate is that by which those estimates vary.
    counts, concentrations = now.counts.sum(2), now.prior_transition.sum(2)
    detected = np.average(counts / (counts + concentrations), 0, now.memberships) > MIN_DETECTED_SPREAD**2
    mean = states.transition_matrix
    spread = np.sqrt(mean * (1 - mean) / (concentrations[chain, :, None] + 1)) * detected[:, None]
    return dataclasses.replace(states, transition_spread=spread)


def _source(
    found: Found, request: Request, traces: Traces, now: Snapshot, states: States, prior: HMMDistribution
) -> tuple:
    """The fitted laws or module, their named numbers, and the derivatives of their numbers in the point."""
    source: LawSource | ModuleSource
    setup, point, table = found.setup, found.summit.point, request.table
    if isinstance(setup, LawSetup) and table is not None:
        size, laws = setup.laws.directions.shape[1], setup.laws
        values, identity = laws.origin + laws.directions @ point[:size], np.eye(len(laws.origin))
        seconds = traces._own_dt @ now.state_frames[: len(traces)]
        source = LawSource(
            table, values, point[size : size + 2 * len(seconds) + 1], seconds, setup.model.double_jumps
        )
        named = zip(table.terms, values, identity, strict=True)
        coefficients = tuple(
            Coefficient(t.name, t.unit, np.array(value), row, t.logarithmic) for t, value, row in named
        )
        return source, coefficients, np.pad(laws.directions, [(0, 0), (0, len(point) - size)])
    assert not isinstance(setup, LawSetup)
    module, coefficients, size = setup.fitted(point)
    arrays = tuple(map(np.asarray, jax.tree.leaves(eqx.filter(module, eqx.is_array))))
    jumps = double_jumps(states, take_on_host(prior, 0)) if prior.blur else None
    source = ModuleSource(
        module, type(module).__name__, arrays, request.needs, BARE in request.covariates, jumps
    )
    return source, coefficients, np.eye(len(point))[:size]


def _split_errors(
    found: Found, errors: NumberErrors, by_point: np.ndarray, states: States
) -> tuple[NumberErrors, Errors]:
    """Those of the source's numbers, and those of the levels and the occupancies, row for row."""
    setup, size = found.setup, len(found.summit.point)
    by_level = np.zeros((*states.level.shape, size))
    if isinstance(setup, LawSetup):
        by_level = setup.by_level(found.summit.point) * np.asarray(setup.data.level_units[1])[..., None]

    def measures(changes: Any) -> Any:
        if changes is None:
            return None
        level = np.moveaxis(by_level @ changes[:, :size].T, -1, 0)
        return Measures(level, changes[:, size:], None, np.zeros(len(changes)))

    names = [name for name in ("model", "sample", "replicates", "free") if getattr(errors, name) is not None]
    numbers = errors._replace(**{name: getattr(errors, name)[:, :size] @ by_point.T for name in names})
    numbers = numbers._replace(
        profiles=found.profiles and found.profiles.of(lambda changes: changes @ by_point.T)
    )
    parts = measures(errors.model), measures(errors.sample), errors.freedom, measures(errors.replicates)
    return numbers, Errors(*parts, errors.replicate_freedom)


def _conditions(dependence: Dependence, ensemble: Population, bins: Bins, own: Departures) -> Conditions:
    covariates = {name: values[bins.members] for name, values in dependence.covariates.items()}
    fitted, ends = [], []
    for number, (offsets, errors) in enumerate(zip(own.offsets, own.errors, strict=True)):
        reading = dependence.source.read(take_on_host(covariates, number), ensemble.dt)
        if reading.rates is not None:
            rates = reading.rates.value, reading.rates.value * np.exp(offsets)
        else:  # A module's offsets are on the odds of each jump.
            tilted = reading.transition_matrix * np.exp(offsets)
            matrices = np.array([reading.transition_matrix, tilted / tilted.sum(1, keepdims=True)])
            rates = tuple(generator(matrices, np.ones(len(tilted), bool), ensemble._allowed)[0].clip(0))
        known = (errors < MAX_ERROR) & (rates[1] > 0)
        factor = np.exp(ndtri((1 + CONFIDENCE) / 2) * np.where(known, errors, np.nan))
        fitted.append(rates[0] / (reading.dt or 1))
        ends.append(rates[1] / (reading.dt or 1) * np.array([factor / factor, 1 / factor, factor]))
    return Conditions(covariates, np.array(fitted), Interval(*np.swapaxes(ends, 0, 1)))


def assemble_global(
    traces: Traces, request: Request, found: Found, notes: list[str], clusters: Clusters
) -> FitRecord:
    """Measure the errors, let each condition find its own rates, and note what looks wrong."""
    data, summit = found.setup.data, found.summit
    design, now, count = data.design, data.snapshot(summit.score.estimate), len(traces)
    counted = np.arange(data.values.longest) < data.lengths[:, None] if request.driven else data.lengths > 0
    bins = Bins.of(request.covariates, counted)
    middle = tuple(axis[(bins.size - 1) // 2] for axis in bins.members)
    prior, posterior, check = distributions(found, request)

    states = _typical_states(data, now, middle[0])._with_shape(prior)
    source, coefficients, by_point = _source(found, request, traces, now, states, prior)
    by_trace = np.pad(
        bins.owner.reshape(count, -1)[:, 0] * (not request.driven), (0, data.num_chains - count)
    )
    errors, curves_upward = point_errors(summit, now.state_frames, clusters, by_trace)
    numbers, own_errors = _split_errors(found, errors, by_point, states)
    reference = {name: np.asarray(values[middle]) for name, values in request.covariates.items()}
    dependence = Dependence(
        request.covariates,
        reference,
        source,
        numbers,
        coefficients,
        None,
        request.exact,
        summit.score.steps and summit.score.steps.matrices,
    )

    (spreads,) = measure_spreads(
        data, summit.score.estimate, now, [data.viewpoint()], states.transition_matrix
    )
    ensemble = Population(
        None,
        1.0,
        states,
        traces.dt,
        own_errors,
        design.allowed,
        LevelRange.of(design.family, traces),
        spreads,
    )
    ensemble = dependence.described(ensemble, source.read(reference, traces.dt))
    jumps, own = design.allowed & ~np.eye(design.num_states, dtype=bool), None
    if bins.size > 1 and jumps.any():
        own = departures(found.objective, summit, bins, jumps)
        dependence = dataclasses.replace(dependence, conditions=_conditions(dependence, ensemble, bins, own))

    # Without the prior of the exact blur.
    history = (
        np.array(summit.history) - summit.history[-1] + data.total(summit.score.estimate) + data.bound_offset
    )
    promise = jax.device_put(data.number(summit.curvature.promise(summit.score)))
    record = FitRecord(
        traces=traces,
        model=design.model,
        scheme=design.scheme,
        prior=prior,
        posterior=posterior,
        ensemble=ensemble,
        populations=(dataclasses.replace(ensemble, name=0),),
        groups={},
        memberships=np.ones((count, 1)),
        elbo=float(history[-1]),
        num_parameters=found.setup.axes_at(summit.point, found.setup.lower < found.setup.upper).natural.shape[
            1
        ]
        + count_shapes(design, prior),
        history=history,
        status=summit.status,
        gradient_check=dataclasses.replace(check, prior_gain=promise, fixed_prior=False),
        notes=(),
        _dependence=dependence,
    )
    warnings = diagnose_global(record, take_on_host(now, np.s_[:count]), data, own, curves_upward)
    return dataclasses.replace(
        record, notes=(*traces.notes, *notes, *request.notes, *clusters.notes(None), *warnings)
    )
