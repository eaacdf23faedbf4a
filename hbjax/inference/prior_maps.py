"""The map from a point, which is a vector of numbers, to the prior of every chain.

A map says what one population's numbers are. `Sharing` lays out those of all populations in one point, so
groups and mixtures work alike under every map. The free map is here. The maps of a global fit are in
`law_map.py` and `module_map.py`.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.coordinates import Parameterisation
from hbjax.ensemble.em import Estimate, Position, Problem
from hbjax.ensemble.outliers import RELATIVE_WIDTHS
from hbjax.ensemble.populations import PARTS
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily
from hbjax.inference.data import FitData
from hbjax.model.description import Model
from hbjax.numerics.trees import Either, take
from hbjax.results.dependence import Source
from hbjax.results.errors import Coefficient
from hbjax.support.programs import COLD, HOT, program

UNUSED = -1e4
"""The logit of a population that has no traces. Its weight is exactly zero."""

SHARPNESS = 1000.0
"""A prior with this many times the counts of all the data lets no trace depart from it."""

Point = Float[np.ndarray, " point"]


class PathStatistics(NamedTuple):
    """What the posteriors carry from one point to the next: the expected statistics of each chain's paths.

    Attributes:
        emission: the posteriors under which `sums` were summed.
        sums: as the E-step gives them.
        factors: the statistics of each molecule's factors on its rates, if those change in time.
    """

    emission: Any
    sums: HMMStatistics
    factors: Any = None

    @classmethod
    def of(cls, estimate: Estimate) -> "PathStatistics":
        return cls(estimate.posterior.emission, estimate.sums)

    def under(self, prior: HMMDistribution) -> HMMStatistics:
        """The statistics to add to this prior. They may come from a fit with jumps that it forbids."""
        return self.sums._replace(
            initial=jnp.where(prior.initial.support, self.sums.initial, 0),
            transition=jnp.where(prior.transition.support, self.sums.transition, 0),
            emission=self.emission.collect(self.sums.emission),
        )


@program(COLD)
def sharpened(distributions: HMMDistribution, statistics: PathStatistics) -> HMMDistribution:
    """The first of a batch, updated until it has no spread. All traces then have the same parameters."""
    first = take(distributions, slice(1))
    sums = jax.tree.map(lambda leaf: SHARPNESS * leaf.sum(0, keepdims=True), statistics.sums)
    return m_step(first, PathStatistics(take(statistics.emission, slice(1)), sums).under(first))


class Axes(NamedTuple):
    """The directions in which a point may move, one in each column.

    Attributes:
        natural: steps that change a rate or a concentration by about a factor e, or a level by its noise.
        idle: steps that change no prior at all.
    """

    natural: Float[np.ndarray, "point axes"]
    idle: Float[np.ndarray, "point idle"]


class Sharing(NamedTuple):
    """Where each population's numbers lie in a point. The point ends with a logit for each one's weight.

    Attributes:
        places: the index in the point of each number of each population. A shared number has one index.
        populations: each chain's population.
        copies: how many populations each group has.
    """

    places: Int[np.ndarray, "populations numbers"]
    populations: Int[np.ndarray, " chains"]
    copies: int

    @classmethod
    def of(cls, data: FitData, parts: np.ndarray) -> "Sharing":
        """`parts` names the part of the prior, such as "emission", that each number belongs to."""
        places = np.tile(np.arange(len(parts)), (data.model.num_priors, 1))
        unshared = ~np.isin(parts, data.model.share)
        further = places[1:, unshared]
        places[1:, unshared] = len(parts) + np.arange(further.size).reshape(further.shape)
        return cls(places, data.chain_populations, data.model.copies)

    @property
    def first_logit(self) -> int:
        return int(self.places.max(initial=-1)) + 1

    def logits(self, point: Point) -> Float[np.ndarray, " populations"]:
        return point[self.first_logit :]

    def point(self, numbers: Float[np.ndarray, "#populations numbers"], log_weights: np.ndarray) -> Point:
        """The point with these numbers and weights. A shared number is taken from the first population."""
        point = np.zeros(self.first_logit)
        point[self.places[::-1]] = np.broadcast_to(numbers, self.places.shape)[::-1]
        return np.append(point, np.maximum(log_weights, UNUSED))

    def log_weights(self, point: Point) -> Float[np.ndarray, " chains"]:
        """The logarithm of the weight that each chain's population has in its group."""
        logits = self.logits(point).reshape(-1, self.copies)
        return (logits - np.logaddexp.reduce(logits, 1, keepdims=True)).ravel()[self.populations]

    def gradients(
        self, point: Point, by_numbers: Float[np.ndarray, "chains numbers"], memberships: np.ndarray
    ) -> Float[np.ndarray, "traces point"]:
        """Each trace's gradient in the point, from those of its chains in their populations' numbers."""
        shares = memberships.reshape(self.copies, -1)
        expected = np.exp(self.log_weights(point)).reshape(shares.shape) * shares.sum(0)
        populations = self.populations.reshape(shares.shape)
        by_copy = by_numbers.reshape(*shares.shape, -1)
        traces = np.arange(shares.shape[1])
        gradients = np.zeros((len(traces), len(point)))
        for copy, (share, population) in enumerate(zip(shares, populations, strict=True)):
            weighted = np.where(share[:, None] > 0, share[:, None] * by_copy[copy], 0)
            gradients[traces[:, None], self.places[population]] += weighted
            gradients[traces, self.first_logit + population] = share - expected[copy]
        return gradients


@dataclasses.dataclass(frozen=True)
class PriorMap(abc.ABC):
    """How one population's numbers give a prior. All is in standard units.

    Attributes:
        data: the traces and the model.
        parts: the part of the prior, from `PARTS`, that each number belongs to.
        lower, upper: the limits of each number. One whose limits are equal is held.
        units: a natural step in each.
    """

    data: FitData
    parts: np.ndarray
    lower: Float[np.ndarray, " numbers"]
    upper: Float[np.ndarray, " numbers"]
    units: Float[np.ndarray, " numbers"]

    min_step: ClassVar[float] = 0.0
    """The shortest finite-difference step, in natural units."""

    @functools.cached_property
    def sharing(self) -> Sharing:
        return Sharing.of(self.data, self.parts)

    def box(self, point: Point) -> tuple[Point, Point]:
        """The limits of a point. What belongs to unused populations is held, and so is each first logit."""
        sharing = self.sharing
        used = sharing.logits(point) > UNUSED
        lower = point.copy()
        upper = point.copy()
        lower[sharing.places[used]] = self.lower
        upper[sharing.places[used]] = self.upper
        # Only the differences between the logits of a group matter.
        free_logits = sharing.first_logit + np.flatnonzero(used & (np.arange(len(used)) % sharing.copies > 0))
        lower[free_logits] = -np.inf
        upper[free_logits] = np.inf
        return lower, upper

    def axes(self, point: Point, movable: Bool[np.ndarray, " point"]) -> Axes:
        """The directions at this point among the `movable` numbers. By default each number is one."""
        units = self.sharing.point(self.units, np.ones(len(self.sharing.places)))
        return Axes(np.diag(units)[:, movable], np.zeros((len(point), 0)))

    def linearised(self, point: Point) -> "PriorMap":
        """The map by which to measure the curvature at this point. By default, itself."""
        return self

    @abc.abstractmethod
    def position(self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None) -> Position:
        """The priors at a point, and the posteriors that these statistics give under them."""

    @abc.abstractmethod
    def chain_gradients(
        self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None, priors: Any
    ) -> tuple[Any, Any, Any]:
        """Each chain's A(u + s) - A(u), and its gradients in its population's numbers and in `offsets`.

        A is the log-partition function, u the prior and s the statistics. Where the posterior has converged,
        these gradients are those of the whole bound. `priors` are those of `position`.
        """


@program(COLD)
def _derivatives(
    problem: Problem, priors: HMMDistribution, statistics: PathStatistics
) -> tuple[Float[Array, "chains numbers"], list[Array]]:
    """The gradients of A(u + s) - A(u) in the coordinates, and the Hessians for each row of each block."""

    def of_row(row: AbstractFamily, row_statistics: Any) -> tuple[Array, Array]:
        space = problem.space_of(row)
        coordinates = space.encode(row)
        weight = jnp.ones(1, coordinates.dtype)
        return space.marginal_derivatives(coordinates, take(row_statistics, None), weight)

    by_chain = problem.chain_priors(priors)
    blocks = map(jax.vmap(jax.vmap(jax.jit(of_row))), by_chain.blocks, statistics.under(by_chain).blocks)
    gradients, hessians = zip(*blocks, strict=True)
    return jnp.concatenate([block.reshape(len(block), -1) for block in gradients], 1), list(hessians)


@program(COLD)
def _displaced(
    problem: Problem,
    priors: HMMDistribution,
    steps: Float[Array, "populations numbers"],
    log_weights: Float[Array, " chains"],
    statistics: PathStatistics,
) -> Position:
    """The priors moved by these steps in their coordinates, with the posteriors following."""

    def move(prior: HMMDistribution, step: Array) -> HMMDistribution:
        parameterisation = Parameterisation(prior, problem.min_noise, problem.tied)
        return parameterisation.decode(parameterisation.encode(prior) + step)

    moved = jax.vmap(move)(priors, steps)
    by_chain = problem.chain_priors(moved)
    return Position(moved, log_weights, m_step(by_chain, statistics.under(by_chain)))


def coordinate_parts(model: Model, num_coordinates: int) -> np.ndarray:
    """The part that each coordinate of a whole prior belongs to, in the order of `Parameterisation`."""
    num_outliers = (1 + len(RELATIVE_WIDTHS)) * model.outliers
    num_emission = num_coordinates - model.num_states * (model.num_states + 1) - num_outliers
    return np.repeat(PARTS, [model.num_states, model.num_states**2, num_emission, num_outliers])


@dataclasses.dataclass(frozen=True)
class FreeMap(PriorMap):
    """Priors that EM has learned freely. The numbers are steps away from them, in their coordinates."""

    priors: HMMDistribution

    @classmethod
    def compile_ahead(cls, data: FitData, estimate: Estimate) -> int:
        """Begin to compile for an estimate of these shapes, and return how many coordinates a prior has."""
        statistics = PathStatistics.of(estimate)
        gradients, _ = _derivatives.compile_ahead(data.problem, estimate.prior, statistics)
        steps = data.number(np.zeros((data.model.num_priors, gradients.shape[1])))
        _displaced.compile_ahead(data.problem, estimate.prior, steps, estimate.bounds, statistics)
        return gradients.shape[1]

    @classmethod
    def about(cls, data: FitData, estimate: Estimate) -> tuple["FreeMap", Point]:
        """The map about the priors of an estimate, and the point at which it has them."""
        model = data.model
        size = 0 if model.kind == "fixed prior" else cls.compile_ahead(data, estimate)
        priors = estimate.prior
        if model.kind == "shared":  # That is a hierarchical model whose prior has no spread.
            priors = sharpened(estimate.posterior, PathStatistics.of(estimate))
        reach = np.full(size, np.inf)
        parts = coordinate_parts(model, size) if size else np.array([], str)
        if size:
            reach[parts == "transition"] = np.where(
                (model.allowed | np.eye(model.num_states, dtype=bool)).ravel(), np.inf, 0
            )
        free_map = cls(data, parts, -reach, reach, np.ones(size), priors)
        log_weights = np.zeros(model.num_priors)
        log_weights[data.chain_populations] = estimate.position.log_weights
        return free_map, free_map.sharing.point(np.zeros(size), log_weights)

    def position(self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None) -> Position:
        steps = self.data.number(point[self.sharing.places])
        log_weights = self.data.number(self.sharing.log_weights(point))
        return _displaced(self.data.problem, self.priors, steps, log_weights, statistics)

    def chain_gradients(
        self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None, priors: Any
    ) -> tuple[Any, Any, Any]:
        return None, _derivatives(self.data.problem, priors, statistics)[0], None

    def known_path_curvature(self, estimate: Estimate) -> Float[np.ndarray, "point point"]:
        """Minus the Hessian of the summed bound, if the paths were known. It needs no E-step."""
        sharing = self.sharing
        blocks = _derivatives(self.data.problem, self.priors, PathStatistics.of(estimate))[1]
        hessians = [np.asarray(block, float) for block in blocks]
        weights = np.equal.outer(range(len(sharing.places)), sharing.populations) * np.asarray(
            estimate.memberships, float
        )
        curvature = np.zeros((sharing.first_logit,) * 2)
        for places, members in zip(sharing.places, weights, strict=True):
            rows = [row for block in hessians for row in np.tensordot(members, block, 1)]
            curvature[np.ix_(places, places)] -= scipy.linalg.block_diag(*rows)
        sizes = weights.sum(1).reshape(-1, sharing.copies)
        by_logits = sizes * (1 - sizes / sizes.sum(1, keepdims=True))
        return scipy.linalg.block_diag(curvature, np.diag(by_logits.ravel()))


class Row(NamedTuple):
    """What a link takes for each chain or, if the covariates change in time, for each of its frames.

    Attributes:
        covariates: as the link's function reads them.
        offsets: added to the logarithms of the rates. They are zero in the fit itself, and later let each
            condition find rates of its own.
    """

    covariates: Any
    offsets: Float[Either, "*rows states states"]


@program(HOT)
def _linked_position(
    function: Any, numbers: Array, rows: Row, log_weights: Array, statistics: PathStatistics
) -> Position:
    priors = jax.vmap(function.prior)(numbers, rows)
    return Position(priors, log_weights, m_step(priors, statistics.under(priors)))


@program(HOT)
def _linked_gradients(
    function: Any, numbers: Array, rows: Row, statistics: PathStatistics
) -> tuple[Array, Array, Array]:
    def marginal(numbers: Array, offsets: Array, covariates: Any, statistics: PathStatistics) -> Array:
        prior = function.prior(numbers, Row(covariates, offsets))
        return prior.relative_marginal(statistics.under(prior))

    with_gradients = jax.vmap(jax.value_and_grad(marginal, (0, 1)))
    values, gradients = with_gradients(numbers, rows.offsets, rows.covariates, statistics)
    return values, *gradients


@dataclasses.dataclass(frozen=True)
class LinkMap(PriorMap):
    """The priors of a global fit, which depend on each trace's covariates.

    Attributes:
        function: a pytree whose method `prior(numbers, row)` gives one chain's prior.
        rows: those of every chain, padding included.
    """

    function: Any
    rows: Row

    # The function computes in float32 too, and a shorter step would be lost in its rounding.
    min_step: ClassVar[float] = 0.003

    def chain_numbers(self, point: Point) -> Float[np.ndarray, "chains numbers"]:
        return point[self.sharing.places][self.sharing.populations]

    def rows_with(self, offsets: np.ndarray | None) -> Row:
        return self.rows if offsets is None else self.rows._replace(offsets=self.data.number(offsets))

    def _arguments(self, point: Point, offsets: np.ndarray | None) -> tuple:
        return self.function, self.data.number(self.chain_numbers(point)), self.rows_with(offsets)

    def compile_ahead(self, point: Point, statistics: PathStatistics) -> Position:
        """Begin to compile `position` and `chain_gradients`, and return the shapes of a position."""
        _linked_gradients.compile_ahead(*self._arguments(point, None), statistics)
        return _linked_position.compile_ahead(
            *self._arguments(point, None), self.data.problem.weights, statistics
        )

    def position(self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None) -> Position:
        log_weights = self.data.number(self.sharing.log_weights(point))
        return _linked_position(*self._arguments(point, offsets), log_weights, statistics)

    def chain_gradients(
        self, point: Point, statistics: PathStatistics, offsets: np.ndarray | None, priors: Any
    ) -> tuple[Any, Any, Any]:
        return _linked_gradients(*self._arguments(point, offsets), statistics)

    @abc.abstractmethod
    def source(self, numbers: Float[np.ndarray, " numbers"], seconds: Any) -> Source:
        """What a fit keeps of one population's numbers. `seconds` is the time that it spent in each state."""

    @property
    @abc.abstractmethod
    def source_jacobian(self) -> Float[np.ndarray, "reported numbers"]:
        """The derivatives of the numbers that a `source` reports, in those of the map."""

    @abc.abstractmethod
    def coefficients(self, numbers: Float[np.ndarray, " numbers"]) -> list[Coefficient]:
        """One population's named results, with their derivatives in the numbers that its source reports."""

    @abc.abstractmethod
    def for_sampling(self, point: Point) -> tuple[Point, Bool[np.ndarray, " numbers"], tuple[int, ...]]:
        """A point for the sampler to start from, the numbers that it moves, and the blocks that they set.

        The other `blocks` of the prior are the same for all covariates, and get the sampler's usual moves.
        """
