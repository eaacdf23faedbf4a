"""What a global fit says of its conditions, and the way back from such a fit to its map.

Each condition also finds rates of its own, to set beside the law. They are offsets on the logarithms of the
rates, fitted while all else is held.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, ndtri

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.inference.data import FitData
from hbjax.inference.law_map import LawMap
from hbjax.inference.module_map import ModuleMap
from hbjax.inference.objective import Evaluation
from hbjax.inference.prior_maps import UNUSED, LinkMap, Point
from hbjax.inference.quasi_newton import Optimum
from hbjax.kinetics.rates import generator
from hbjax.model.links import (
    ConditionBins,
    LawLink,
    Link,
    ModuleLink,
    by_name,
    first_prior,
    law_covariates,
    module_covariates,
)
from hbjax.numerics.interval import CONFIDENCE, Interval
from hbjax.numerics.trees import take_on_host
from hbjax.results.dependence import Conditions, Dependence
from hbjax.results.errors import Coefficient, Errors
from hbjax.results.record import FitRecord
from hbjax.support.notes import Note

OFFSET_STEP = 0.1
"""The finite-difference step in the logarithm of a rate."""

OFFSET_ROUNDS, NEWTON_STEPS = 2, 3
"""The offsets' curvatures are measured this many times, and each time serve this many of Newton's steps."""

MAX_ERROR = 0.75
"""A condition's own rate is left out if its logarithm has a larger standard error than this."""

SIGNIFICANCE = 0.01
"""The conditions depart from the fit if chance would give their gain less often than this. The test is
cautious, since a wrong law passes in part for a spread between molecules."""


def condition_bins(data: FitData) -> ConditionBins:
    """The conditions of the traces that have an observation or, if the rates are driven, of their frames."""
    link: Any = data.model.link
    counted = np.arange(data.values.longest) < data.lengths[:, None] if link.is_driven else data.lengths > 0
    return ConditionBins.of(link.covariates, counted)


class Departures(NamedTuple):
    """ln(own rate / fitted rate) in each condition, its standard error, and the nats gained in all."""

    offsets: Float[np.ndarray, "conditions states states"]
    errors: Float[np.ndarray, "conditions states states"]
    gain: float

    def p_value(self, num_coefficients: int) -> float:
        """The probability of so large a gain, if the rates did follow the fit."""
        freedom = np.count_nonzero(self.errors < 2 * MAX_ERROR) - num_coefficients
        return float(chdtrc(freedom, 2 * max(self.gain, 0))) if freedom > 0 else 1.0


def _departures(
    optimum: Optimum, bins: ConditionBins, jumps: Bool[np.ndarray, "states states"]
) -> Departures:
    """Fit the offsets by Newton's method, in all conditions at once, since they share none."""
    latest = optimum.evaluation
    conditions = bins.owner[optimum.objective.data.chain_traces]
    if conditions.ndim > 1:  # The frames are padded.
        conditions = np.pad(conditions, [(0, 0), (0, latest.by_offsets.shape[1] - conditions.shape[1])])

    def slopes(evaluation: Evaluation) -> Float[np.ndarray, "conditions jumps"]:
        columns = evaluation.by_offsets[..., jumps].reshape(conditions.size, -1).T
        return np.stack([np.bincount(conditions.ravel(), column, bins.size) for column in columns], 1)

    def as_matrices(by_jump: np.ndarray, filling: float) -> np.ndarray:
        matrices = np.full((bins.size, *jumps.shape), filling)
        matrices[:, jumps] = by_jump
        return matrices

    def settled(offsets: np.ndarray, precision: np.ndarray) -> Evaluation:
        by_row = as_matrices(offsets, 0.0)[conditions]
        return optimum.objective.settle(
            optimum.point, latest.statistics, lambda each: slopes(each) / precision, by_row
        )

    offsets = np.zeros((bins.size, jumps.sum()))
    counts = np.tensordot(np.asarray(latest.estimate.memberships, float), latest.estimate.sums.transition, 1)
    precision = OFFSET_STEP * np.maximum(counts[jumps] / bins.size, 1) / 10
    for _ in range(OFFSET_ROUNDS):
        moved = [slopes(settled(offsets + OFFSET_STEP * step, precision)) for step in np.eye(jumps.sum())]
        hessians = (slopes(latest)[..., None] - np.stack(moved, -1)) / OFFSET_STEP
        values, vectors = np.linalg.eigh(np.nan_to_num(hessians + hessians.mT) / 2)
        covariances = vectors / (np.abs(values) + 0.1)[:, None] @ vectors.mT
        errors = np.sqrt(np.diagonal(covariances, 0, 1, 2))
        for _ in range(NEWTON_STEPS):
            step = np.einsum("cij,cj->ci", covariances, np.nan_to_num(slopes(latest)))
            if np.all(np.abs(step) < 0.05 * errors):
                break
            offsets += step / np.maximum(np.abs(step).max(1, keepdims=True), 1)
            latest = settled(offsets, 0.2 / errors)
    gain = latest.total - optimum.evaluation.total
    return Departures(as_matrices(offsets, 0.0), as_matrices(errors, np.inf), gain)


def _conditions(fit: FitRecord, bins: ConditionBins, departures: Departures) -> Conditions:
    """Each condition's fitted rates, and its own with their intervals."""
    covariates = {name: values[bins.members] for name, values in fit._global().covariates.items()}
    fitted_rates = []
    intervals = []
    for number, (offsets, errors) in enumerate(zip(departures.offsets, departures.errors, strict=True)):
        ensemble = fit._evaluated(take_on_host(covariates, number)).ensemble
        if ensemble._rates is not None:
            fitted = ensemble._rates.value
            departed = fitted * np.exp(offsets)
        else:  # A module's offsets are on the odds of each jump.
            matrix = ensemble.states.transition_matrix
            tilted = matrix * np.exp(offsets)
            matrices = np.array([matrix, tilted / tilted.sum(1, keepdims=True)])
            fitted, departed = generator(matrices, np.ones(len(matrix), bool), ensemble._allowed)[0].clip(0)
        is_known = (errors < MAX_ERROR) & (departed > 0)
        margin = ndtri((1 + CONFIDENCE) / 2) * np.where(is_known, errors, np.nan)
        fitted_rates.append(fitted / (ensemble.dt or 1))
        intervals.append(departed / (ensemble.dt or 1) * np.exp([0 * margin, -margin, margin]))
    return Conditions(covariates, np.array(fitted_rates), Interval(*np.swapaxes(intervals, 0, 1)))


def reported_changes(priors: LinkMap, changes: Float[np.ndarray, "*rows point"]) -> np.ndarray:
    """Changes of a point, as those of the numbers that the populations' sources report, end to end."""
    by_population = changes[..., priors.sharing.places] @ priors.source_jacobian.T
    return by_population.reshape(*changes.shape[:-1], math.prod(by_population.shape[-2:]))


def named_coefficients(fit: FitRecord, priors: LinkMap, point: Point) -> tuple[Coefficient, ...]:
    """The coefficients of all populations, with their derivatives in the `reported_changes`."""
    is_named = len(fit.populations) > 1 and "transition" not in priors.data.model.share
    size = len(priors.source_jacobian)
    coefficients = []
    for number, population in enumerate(fit.populations if is_named else fit.populations[:1]):
        names: Any = population.name if fit.groups and fit._copies > 1 else [population.name]
        label = f"[{', '.join(map(str, names))}]" if is_named else ""
        for each in priors.coefficients(point[priors.sharing.places[number]]) if population.used else ():
            jacobian = np.zeros((*each.value.shape, size * len(fit.populations)))
            jacobian[..., number * size : (number + 1) * size] = each.jacobian
            coefficients.append(each._replace(name=each.name + label, jacobian=jacobian))
    return tuple(coefficients)


def with_dependence(
    fit: FitRecord, optimum: Optimum, errors: Errors, bins: ConditionBins, chains: np.ndarray
) -> FitRecord:
    """A global fit with its sources and its conditions, and with its results at the middle condition.

    Args:
        fit: as it is without those.
        optimum: where it ended.
        errors: those of the optimum's point.
        bins: its conditions.
        chains: each trace's likeliest chain.
    """
    priors = optimum.objective.priors
    data = priors.data
    link = data.model.link
    now = data.snapshot(optimum.evaluation.estimate)
    seconds = (now.memberships * fit.traces._own_dt[data.chain_traces])[:, None] * now.state_frames
    sources = tuple(
        priors.source(optimum.point[places], seconds[data.chain_populations == number].sum(0))
        for number, places in enumerate(priors.sharing.places)
    )
    steps = optimum.evaluation.steps
    dependence = Dependence(
        covariates=link.covariates,
        reference={name: np.asarray(values[bins.middle]) for name, values in link.covariates.items()},
        sources=sources,
        errors=errors.map(functools.partial(reported_changes, priors)),
        coefficients=named_coefficients(fit, priors, optimum.point),
        exact_blur=data.model.exact_blur,
        steps=steps and steps.matrices[chains, : data.values.longest],
    )
    fit = dataclasses.replace(fit, _dependence=dependence)._evaluated(dependence.reference)
    notes = [
        Note("assumption", f"No law reads the covariate {name!r}.") for name in getattr(link, "unread", ())
    ]

    jumps = data.model.allowed & ~np.eye(data.model.num_states, dtype=bool)
    if bins.size > 1 and jumps.any():
        departures = _departures(optimum, bins, jumps)
        dependence = dataclasses.replace(dependence, conditions=_conditions(fit, bins, departures))
        num_coefficients = dependence.table.directions.shape[1] if dependence.table else 0
        if departures.p_value(num_coefficients) < SIGNIFICANCE:
            statement = (
                "The conditions' own rates depart from the fit by more than chance: they would gain "
                f"{departures.gain:.0f} nats."
            )
            remedy = (
                "See `hb.plots.laws`. If each condition is a movie or a day of its own, set `replicates`."
            )
            notes.append(Note("laws", statement, remedy))
    return dataclasses.replace(fit, _dependence=dependence, notes=(*fit.notes, *notes))


def link_of(fit: FitRecord, traces: Traces, covariates: Any) -> Link:
    """The link of a global fit, with its fitted numbers, for any traces and their covariates."""
    dependence = fit._global()
    if dependence.table is not None:
        return LawLink(dependence.table, law_covariates(dependence.table, covariates, traces))
    if missing := [name for name in dependence.needs if name not in by_name(covariates)]:
        raise ValueError(f"The fit's model needs {missing} for the new traces. Pass them as covariates=.")
    checked = module_covariates(covariates, traces)
    if "dt" in dependence.covariates:
        checked.setdefault("dt", traces._own_dt)
    elif "dt" not in checked and not np.allclose(traces._own_dt, fit.traces._own_dt[0], 1e-3, 0):
        raise ValueError(
            f"The fit's model is for frames of {fit.traces.dt} s, and the new traces have others."
        )
    module = dependence.sources[0].available()
    return ModuleLink(module, checked, tuple(dependence.needs), first_prior(module, checked, traces))


def population_priors(fit: FitRecord) -> HMMDistribution:
    """A prior for each population. In a global fit it is that of the trace that is likeliest to be in it."""
    if fit._dependence is not None:
        return take_on_host(fit.prior, fit.memberships.argmax(0))
    return take_on_host(fit.prior, ... if fit.prior.batch_shape else None)


def map_of(
    fit: FitRecord, data: FitData, frame_times: np.ndarray, populations: np.ndarray, sharper: Any = None
) -> tuple[LinkMap, Point]:
    """The map of a global fit for these data, and the point that has the numbers of these of its populations.

    `sharper` is as in `LawMap.of`.
    """
    sources = [fit._global().sources[number] for number in populations]
    priors = data.to_standard_units(take_on_host(population_priors(fit), populations))
    first = take_on_host(priors, 0)
    used = np.array([fit.populations[number].used for number in populations])
    log_weights = np.where(used, np.log(fit.weights[populations] + 1e-300), UNUSED)
    if isinstance(data.model.link, ModuleLink):
        module_map = ModuleMap.of(data, first, sources[0].double_jumps)
        return module_map, module_map.sharing.point(module_map.given, log_weights)
    law_map = LawMap.of(data, frame_times, first, sources[0].double_jumps, sharper)
    numbers = [law_map.numbers_of(source, take_on_host(priors, m)) for m, source in enumerate(sources)]
    return law_map, law_map.sharing.point(np.array(numbers), log_weights)
