"""The search of a global fit. Free priors have found the states, and the link is fitted from their paths."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int

from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.em import Estimate
from hbjax.inference.clarity import doubtful_chains
from hbjax.inference.data import FitData, rescale
from hbjax.inference.double_jumps import double_jumps
from hbjax.inference.driven import Driven
from hbjax.inference.exact_blur import ExactBlur
from hbjax.inference.law_map import LawMap, in_equal_steps
from hbjax.inference.mixtures import cuts, refused_split
from hbjax.inference.module_map import ModuleMap
from hbjax.inference.objective import HeldPaths, Objective, Variational
from hbjax.inference.ordering import in_order, population_order
from hbjax.inference.prior_maps import UNUSED, LinkMap, PathStatistics, Point, sharpened
from hbjax.inference.quasi_newton import Optimum, QuasiNewton
from hbjax.inference.restarts import restart_traces
from hbjax.inference.search import PROGRESS, SAME_BOUND, Search
from hbjax.kinetics.miscounts import DoubleJumps
from hbjax.kinetics.scheme import Scheme
from hbjax.model.links import ModuleLink
from hbjax.model.options import Effort
from hbjax.numerics import Status, rounding_error
from hbjax.numerics.trees import take_on_host

MAX_LABELLINGS = 6
"""Where a scheme reads the same in several orders, the link is tried on this many of them."""

RESTART_ROUNDS = 3
"""The most times that the traces look for better optima under their own priors."""

ROUGH_TOLERANCE = 0.05
"""The nats to which an objective is maximised if its optimum is only a start."""

OTHER_PATHS = 0.2
"""A module is also fitted from its given numbers if they put this share of the frames in other states."""

FAST = 0.4
"""With the exact blur, the likelihood is profiled if some state is left with this probability in a frame."""

MAX_PROFILES = 3
"""It is profiled again from a higher point that a profile finds, up to this many times in all."""


def objective_of(priors: LinkMap) -> Objective:
    """The objective that the model asks for, on these priors."""
    model = priors.data.model
    is_driven = model.link is not None and model.link.is_driven
    usual = ExactBlur if model.exact_blur else Driven if is_driven else Variational
    return (model.objective or usual)(priors)


def restarted(objective: Objective, estimate: Estimate, rng: np.random.Generator) -> PathStatistics | None:
    """The statistics after the traces that are in doubt have sought better optima, if they found any."""
    data = objective.data
    if not isinstance(objective, Variational) or data.model.kind == "shared" or data.model.num_levels < 2:
        return None
    chains = doubtful_chains(data, data.snapshot(estimate))
    chains = np.ones(data.num_chains, bool) if chains is None else chains
    if not np.any(chains * data.problem.weights):
        return None
    position, _ = restart_traces(data, estimate, chains, rng)
    rival = data.layout.run(position, data.problem, data.stopping(2, -np.inf)).value.estimate
    return PathStatistics.of(rival) if data.total(rival) > data.total(estimate) + PROGRESS else None


def _labellings(scheme: Scheme | None, statistics: PathStatistics) -> Iterator[PathStatistics]:
    """The statistics under each numbering of the states that the scheme cannot tell from this one."""
    if scheme is None:
        yield statistics
        return
    for order in itertools.islice(scheme._symmetries(), MAX_LABELLINGS):
        yield statistics._replace(sums=relabel(statistics.sums, order, move_levels=False, rank=1))


@dataclasses.dataclass(frozen=True)
class GlobalSearch:
    """One run of that search.

    Attributes:
        first: the search that found the states, under free priors.
        data: the traces, with the whole model.
        effort: when to stop.
        frame_times: each trace's.
    """

    first: Search
    data: FitData
    effort: Effort
    frame_times: np.ndarray

    def _optimiser(self, objective: Objective, point: Point, tolerance: float | None = None) -> QuasiNewton:
        size = np.asarray(self.first.history[-1], objective.dtype)

        def report(bound: float) -> None:
            if objective.memberships is None:  # Otherwise it is no bound.
                self.first.report("fitting the link", 1, bound + self.data.bound_offset, self.first.done)

        lower, upper = objective.priors.box(point)
        return QuasiNewton(
            objective,
            lower,
            upper,
            tolerance or max(self.effort.tolerance, 1e-8),
            self.effort.max_steps,
            float(rounding_error(size, self.data.num_frames)),
            report,
        )

    def _maximise(
        self, objective: Objective, points: list[Point], statistics: PathStatistics, memberships: np.ndarray
    ) -> Optimum:
        """The optimum from the best of these points, in which the chains at first have these memberships."""
        point = points[0]
        guess = None
        if isinstance(objective, Variational):
            start = objective.priors.compile_ahead(point, statistics)
            self.data.layout.compile_ahead(start, self.data.problem, self.data.stopping(1, 0.0))
            held: Objective | None = HeldPaths(objective.priors, memberships)
        else:
            held = (
                dataclasses.replace(objective, memberships=memberships)
                if self._is_mixed(point, objective)
                else None
            )
        if held is not None:
            point = max(points, key=lambda each: held.evaluate(each, statistics).total)
            rough = self._optimiser(held, point, ROUGH_TOLERANCE).run(point, statistics)
            point = rough.point
            statistics = rough.evaluation.statistics
            guess = rough.curvature
        return self._optimiser(objective, point).run(point, statistics, guess)

    def _is_mixed(self, point: Point, objective: Objective) -> bool:
        return np.sum(objective.priors.sharing.logits(point) > UNUSED) > self.data.model.num_groups

    def _unmixed(self, priors: LinkMap, numbers: np.ndarray) -> tuple[Point, np.ndarray]:
        """The point with each group's numbers and only its first population in use, and its memberships."""
        model = self.data.model
        is_first = np.arange(model.num_priors) % model.copies == 0
        numbers = np.repeat(np.broadcast_to(numbers, (model.num_groups, len(priors.parts))), model.copies, 0)
        point = priors.sharing.point(numbers, np.where(is_first, 0, UNUSED))
        return point, is_first[self.data.chain_populations] * np.asarray(self.data.problem.weights, float)

    def _for_every_copy(self, statistics: PathStatistics) -> PathStatistics:
        return take_on_host(statistics, np.arange(self.data.num_chains) % len(self.data.trace_groups))

    def _double_jumps(self, estimate: Estimate, *, under_laws: bool) -> DoubleJumps | None:
        """What double jumps do among the states of the free priors."""
        free = self.first.data
        if not free.model.blur or free.model.exact_blur:
            return None
        states = free.viewpoint().states(free.snapshot(estimate))
        if under_laws:  # A law lets two jumps cross a forbidden one within a frame.
            matrix = states.transition_matrix
            states = dataclasses.replace(
                states, transition_matrix=np.where(matrix > 0, matrix, matrix @ matrix / 2)
            )
        return double_jumps(states, rescale(take_on_host(estimate.prior, 0), *free.units))

    def _law_optima(self, estimate: Estimate) -> Iterator[Optimum]:
        """The optimum of the laws under each labelling of the states."""
        model = self.data.model
        statistics = PathStatistics.of(estimate)
        free_priors = estimate.prior
        if model.kind == "shared":
            free_priors = sharpened(estimate.posterior, statistics)
        if model.num_units:
            now = self.first.data.snapshot(estimate)
            free_priors = in_equal_steps(free_priors, now.memberships @ now.frames)
        sharper = take_on_host(sharpened(free_priors, statistics), 0) if model.kind == "shared" else None
        jumps = self._double_jumps(estimate, under_laws=True)
        priors = LawMap.of(self.data, self.frame_times, take_on_host(free_priors, 0), jumps, sharper)
        objective = objective_of(priors)

        groups = self.data.trace_groups[: len(self.frame_times)]
        # With no law, every labelling has the same optimum.
        for labelled in _labellings(model.scheme if priors.table.description else None, statistics):
            counts = np.asarray(labelled.sums.transition, float)[: len(groups)]
            numbers = []
            for group in range(model.num_groups):
                counted = (groups == group) | ("transition" in model.share)
                prior = take_on_host(free_priors, min(group, free_priors.batch_shape[0] - 1))
                numbers.append(priors.start(prior, counts * counted[:, None, None]))
            point, memberships = self._unmixed(priors, np.array(numbers))
            yield self._maximise(objective, [point], self._for_every_copy(labelled), memberships)

    def _module_optima(self, estimate: Estimate, link: ModuleLink) -> Iterator[Optimum]:
        """The optimum of a module under each labelling of the states, and from its given numbers."""
        # The free priors have their levels from low to high, and the module has them in its own order.
        ranks = link.level_ranks
        jumps = self._double_jumps(estimate, under_laws=False)
        emission, emission_sums = take_on_host(
            (estimate.posterior.emission, estimate.sums.emission), np.s_[:, ranks]
        )
        sums = estimate.sums
        if link.ranked_scheme is None:
            sums = relabel(sums, ranks, move_levels=False, rank=1)
            jumps = jumps and jumps.relabelled(ranks)
        statistics = PathStatistics(emission, sums._replace(emission=emission_sums))
        prior = take_on_host(estimate.prior, 0)
        by_level = take_on_host({"emission": prior.emission, "noise_shape": prior.noise_shape}, ranks)
        prior = dataclasses.replace(prior, **by_level)

        priors = ModuleMap.of(self.data, prior, jumps)
        objective = objective_of(priors)
        given, memberships = self._unmixed(priors, priors.given)
        with_levels, _ = self._unmixed(
            priors, priors.with_emission(rescale(prior, *self.data.units).emission)
        )
        optima = [
            self._maximise(objective, [given, with_levels], labelled, memberships)
            for labelled in _labellings(link.ranked_scheme, statistics)
        ]
        yield from optima

        # The module as it was given may know what free priors cannot, such as levels that move far.
        last = optima[-1]
        afresh = objective.evaluate(
            given, statistics._replace(sums=jax.tree.map(np.zeros_like, statistics.sums))
        )
        afresh = self._optimiser(objective, given).settle(given, afresh.statistics, last.curvature, 1.0)
        its_frames, frames = (
            np.asarray(each.statistics.sums.transition).sum(1) for each in (afresh, last.evaluation)
        )
        has_other_paths = np.abs(its_frames - frames).sum() > OTHER_PATHS * frames.sum()
        if has_other_paths or afresh.total > max(each.evaluation.total for each in optima):
            yield self._maximise(objective, [given], afresh.statistics, memberships)

    def _rearranged(self, optimum: Optimum, order: Int[np.ndarray, "groups copies"]) -> tuple:
        """The numbers, logits, statistics and memberships once group g's population m is `order[g, m]`."""
        sharing = optimum.objective.priors.sharing
        populations = (order + sharing.copies * np.arange(len(order))[:, None]).ravel()
        groups = self.data.trace_groups
        chains = (order[groups].T * len(groups) + np.arange(len(groups))).ravel()
        memberships = np.asarray(optimum.evaluation.estimate.memberships, float)[chains]
        statistics = take_on_host(optimum.evaluation.statistics, chains)
        logits = sharing.logits(optimum.point)[populations].reshape(order.shape)
        return optimum.point[sharing.places[populations]], logits, statistics, memberships

    def _split(self, optimum: Optimum, source: int, target: int, upper: np.ndarray) -> Optimum:
        """The optimum after the unused population `target` has been given the `upper` traces of `source`."""
        model = self.data.model
        order = np.where(np.arange(model.copies) == target, source, np.arange(model.copies))
        numbers, logits, statistics, memberships = self._rearranged(
            optimum, np.tile(order, (model.num_groups, 1))
        )
        logits[:, [source, target]] -= np.log(2)
        by_copy = memberships.reshape(model.copies, -1)
        by_copy[source, upper] = 0
        by_copy[target, ~upper] = 0
        point = optimum.objective.priors.sharing.point(numbers, logits.ravel())
        return self._maximise(optimum.objective, [point], statistics, by_copy.ravel())

    def _grown(self, optimum: Optimum) -> Optimum:
        """Split populations as `mixtures.grow` does, and then number them from slow to fast."""
        model = self.data.model
        for target in range(1, model.copies):
            now = self.data.snapshot(optimum.evaluation.estimate)
            rivals = [
                self._split(optimum, source, target, upper)
                for source in range(target)
                for upper in cuts(self.data, now, source)
            ]
            best = max([optimum, *rivals], key=lambda each: each.evaluation.total)
            gain = best.evaluation.total - optimum.evaluation.total
            num_added = max(count_free(best) - count_free(optimum), 1)
            if note := refused_split(gain, num_added, target, model.copies):
                self.first.notes.append(note)
                break
            optimum = best

        now = self.data.snapshot(optimum.evaluation.estimate)
        order = population_order(model, [self.data.viewpoint(m).states(now) for m in range(model.num_priors)])
        numbers, logits, statistics, _ = self._rearranged(optimum, order)
        point = optimum.objective.priors.sharing.point(numbers, logits.ravel())
        return self._optimiser(optimum.objective, point).run(point, statistics)

    def _profiled(self, optimum: Optimum) -> Optimum:
        """With profiles, if exchange is so fast that the likelihood is a long and curved ridge."""
        priors = optimum.objective.priors
        staying = np.diagonal(np.asarray(optimum.evaluation.estimate.prior.transition.mean), 0, 1, 2)
        if staying.min() > 1 - FAST:
            return optimum
        optimiser = self._optimiser(optimum.objective, optimum.point)
        coefficients = np.unique(priors.sharing.places[:, : priors.laws.directions.shape[1]])
        for _ in range(MAX_PROFILES):
            profiles, higher = optimiser.profiles(optimum, coefficients)
            if higher is None:
                break
            optimum = optimiser.run(higher, optimum.evaluation.statistics, optimum.curvature)
        return optimum._replace(profiles=profiles)

    def run(self, estimate: Estimate) -> Optimum:
        """The best optimum that can be found from the last estimate of the free priors."""
        link = self.data.model.link
        estimate = in_order(self.first.data, estimate)
        optima = (
            self._module_optima(estimate, link)
            if isinstance(link, ModuleLink)
            else self._law_optima(estimate)
        )
        best, *others = optima
        for other in others:
            best = other if other.evaluation.total > best.evaluation.total + SAME_BOUND else best
        if best.status == Status.NOT_FINITE:
            raise ValueError(
                "The model gives these traces no finite bound or gradient at its first numbers. Check that "
                "its priors suit the data, and that it has derivatives at every covariate."
            )
        for _ in range(RESTART_ROUNDS if self.first.searching else 0):
            if (statistics := restarted(best.objective, best.evaluation.estimate, self.first.rng)) is None:
                break
            better = self._optimiser(best.objective, best.point).run(best.point, statistics, best.curvature)
            best = better._replace(history=best.history + better.history)
        if self.data.model.copies > 1:
            best = self._grown(best)
        return self._profiled(best) if self.data.model.exact_blur else best


def count_free(optimum: Optimum) -> int:
    """How many independent numbers of a global fit were chosen to maximise its objective."""
    priors = optimum.objective.priors
    lower, upper = priors.box(optimum.point)
    return priors.axes(optimum.point, lower < upper).natural.shape[1]
