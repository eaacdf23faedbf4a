"""The priors of a global fit whose rates follow laws.

Molecules vary about those rates by a fixed fraction, and all else is the same in every condition.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from hbjax.chains.exponential import exponential, generator
from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.coordinates import Parameterisation
from hbjax.families import Dirichlet
from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION
from hbjax.inference.data import FitData
from hbjax.inference.objective import padded_length
from hbjax.inference.prior_maps import LinkMap, Point, Row, coordinate_parts
from hbjax.kinetics.miscounts import LEAST_OCCUPANCY, DoubleJumps
from hbjax.kinetics.rate_table import RateTable
from hbjax.kinetics.rates import relative_variance
from hbjax.numerics.trees import Either, flatten, take_on_host
from hbjax.results.dependence import Covariates, LawSource
from hbjax.results.errors import Coefficient
from hbjax.support.programs import COLD, program

LOG_RATES = -25.0, 12.0
"""The logarithm of a rate per frame is kept between these."""

START_COUNT = 1e4
"""The concentration over the first state. A trace has only one, so no spread in it could show."""

SHARED_CONCENTRATION = 1e9
"""Under a prior this firm, all molecules have the same rates."""

FIRST_SPREAD, MIN_SPREAD, MAX_SPREAD = 0.3, 1e-3, 2.0
"""The relative spread of the rates between molecules at the start, and its limits."""

MAX_START_LOGIT = 10.0
"""The log odds of starting in a state, against state 0, are kept within this."""

Lanes = Float[Array, "states states lanes"]


class LawNumbers(NamedTuple):
    """One population's numbers, taken apart.

    Attributes:
        coefficients: of the laws, in the `basis` of the `LawFunction`.
        log_precisions: minus twice the logarithm of the relative spread of the rate of leaving each state.
        start_logits, equilibration: a trace starts in a state with odds exp(logit) x
            equilibrium^equilibration.
        coordinates: of the rest of the prior, as `Parameterisation` has them.
    """

    coefficients: Any
    log_precisions: Any
    start_logits: Any
    equilibration: Any
    coordinates: Any


def _equilibrium(rates: Lanes) -> Float[Array, "states lanes"]:
    """Where the chain is after a thousand of its fastest jumps, from anywhere."""
    fastest = jnp.max(rates, (0, 1), keepdims=True) + 1e-30
    long_run = jnp.maximum(exponential(generator(1e3 * rates / fastest)), 0)
    return jnp.mean(long_run / jnp.sum(long_run, 1, keepdims=True), 0) + LEAST_OCCUPANCY


@final
class LawFunction(eqx.Module):
    """The function from one population's numbers and a trace's features to that trace's prior.

    Attributes:
        constant, basis: ln rates per frame = (constant + basis . coefficients) . features.
        jumps, reachable: the jumps that exist, and the states that some sequence of them leads to.
        parameterisation: of the emission and the outliers.
        least_variance: one over the cap on the concentration of a row.
        double_jumps: with `blur=True`, what the E-step counts in excess, which the prior then expects.
        spacing: for identical units, the matrix that puts each level's coordinates on the line between those
            of the two outer levels.
    """

    constant: Float[Either, "states states features"]
    basis: Float[Either, "states states features free"]
    jumps: Bool[Either, "states states"]
    reachable: Bool[Either, "states states"]
    parameterisation: Parameterisation
    least_variance: Float[Either, ""]
    double_jumps: DoubleJumps | None
    spacing: Float[Either, "coordinates coordinates"] | None = None

    def split(self, numbers: Any) -> LawNumbers:
        size = len(self.jumps)
        ends = [*np.cumsum([0, self.basis.shape[-1], size, size, 1]).tolist(), None]
        return LawNumbers(*(numbers[first:last] for first, last in itertools.pairwise(ends)))

    def log_rates(self, numbers: Array, features: Float[Array, "features lanes"], offsets: Either) -> Lanes:
        weights = self.constant + jnp.sum(self.basis * self.split(numbers).coefficients[None, None, None], -1)
        return jnp.clip(jnp.sum(weights[..., None] * features[None, None], 2) + offsets, *LOG_RATES)

    def rates(self, log_rates: Lanes) -> Lanes:
        return jnp.where(self.jumps[..., None], jnp.exp(log_rates), 0)

    def transitions(self, rates: Lanes) -> Lanes:
        """The probabilities of switching that the E-step should count."""
        true = jnp.where(self.reachable[..., None], jnp.maximum(exponential(generator(rates)), 1e-15), 0)
        true /= jnp.sum(true, 1, keepdims=True)
        return true if self.double_jumps is None else self.double_jumps.counted(true, _equilibrium(rates))

    def rows(self, numbers: Array, transitions: Float[Array, "states states"]) -> Dirichlet:
        """The distribution of the molecules' transition matrices about this one."""
        leaving = jnp.sum(jnp.where(np.eye(len(transitions), dtype=bool), 0, transitions), 1)
        variance = jnp.exp(-self.split(numbers).log_precisions) * relative_variance(leaving)
        counts = transitions / (variance + self.least_variance)[:, None] + MIN_CONCENTRATION
        return Dirichlet(jnp.where(self.reachable, counts, 0))

    def prior(self, numbers: Array, row: Row) -> HMMDistribution:
        parts = self.split(numbers)
        rates = self.rates(self.log_rates(numbers, row.covariates[:, None], row.offsets[..., None]))
        logits = parts.start_logits + parts.equilibration * jnp.log(_equilibrium(rates)[:, 0])
        coordinates = parts.coordinates
        if self.spacing is not None:
            coordinates = jnp.sum(self.spacing * coordinates[None], 1)
        return dataclasses.replace(
            self.parameterisation.decode(coordinates),
            initial=Dirichlet(START_COUNT * jax.nn.softmax(logits) + MIN_CONCENTRATION),
            transition=self.rows(numbers, self.transitions(rates)[..., 0]),
        )


class StandardLaws(NamedTuple):
    """The laws in features that are centred and scaled, and in coefficients that are orthonormal.

    Attributes:
        features: each row's, with the logarithm of its frame time as one more.
        constant, basis: as in `LawFunction`.
        origin, directions: the coefficients of the table are origin + directions . those of the function.
    """

    features: Float[np.ndarray, "*rows features+1"]
    constant: Float[np.ndarray, "states states features+1"]
    basis: Float[np.ndarray, "states states features+1 free"]
    origin: Float[np.ndarray, " coefficients"]
    directions: Float[np.ndarray, "coefficients free"]

    @classmethod
    def of(cls, table: RateTable, covariates: Covariates, frame_times: np.ndarray) -> "StandardLaws":
        raw = table.features_at(covariates)
        raw = np.broadcast_to(raw, (len(frame_times), *raw.shape)) if raw.ndim == 1 else raw
        flat = raw.reshape(-1, raw.shape[-1])
        centre = np.append(0, flat.mean(0)[1:])  # The first feature is the constant.
        scale = np.where(np.ptp(flat, 0) > 0, flat.std(0), 1)
        to_standard = np.diag(scale)
        to_standard[0] += centre

        constant = (table.given + table.effects @ table.origin) @ to_standard.T
        effects = np.einsum("gf,ijfc->ijgc", to_standard, table.effects @ table.directions)
        basis, triangle = np.linalg.qr(effects.reshape(constant.size, -1))
        directions = table.directions @ np.linalg.pinv(triangle)
        # What the coefficients can give is taken out of the constant, so that they start near zero.
        along = constant.ravel() @ basis
        constant -= (basis @ along).reshape(constant.shape)

        log_times = np.broadcast_to(np.log(frame_times), raw.shape[-2::-1]).T
        return cls(
            np.concatenate([(raw - centre) / scale, log_times[..., None]], -1),
            np.pad(constant, [(0, 0), (0, 0), (0, 1)], constant_values=1),
            np.pad(basis.reshape(effects.shape), [(0, 0), (0, 0), (0, 1), (0, 0)]),
            table.origin - directions @ along,
            directions,
        )


@program(COLD)
def _coordinates(parameterisation: Parameterisation, prior: HMMDistribution) -> tuple[Array, ...]:
    """A prior's coordinates, their floors, caps and units, and the derivatives of its means in them."""

    def means(coordinates: Array) -> Array:
        moved = parameterisation.decode(coordinates)
        return flatten((moved.emission.level, moved.outliers and moved.outliers.shares.mean))[0]

    coordinates = parameterisation.encode(prior)
    return coordinates, *parameterisation.box(coordinates), jax.jacfwd(means)(coordinates)


def _concentrations(
    growth: np.ndarray, by_means: Float[np.ndarray, "means coordinates"]
) -> Bool[np.ndarray, " coordinates"]:
    """The coordinates to hold, so that a sharp prior stays sharp while all its means may move.

    `growth` is how each changes when the prior's counts double. Of those that grow, as few as are needed to
    move the means stay free.
    """
    columns = by_means / (np.linalg.norm(by_means, axis=0) + 1e-30)
    held = growth > math.log(2) / 2
    for index in np.flatnonzero(held):
        free = columns[:, ~held]
        rank = free.size and np.linalg.matrix_rank(free, 1e-3)
        held[index] = np.linalg.matrix_rank(np.c_[free, columns[:, index]], 1e-3) == rank
    return held


def _equal_steps(parts: np.ndarray, num_levels: int) -> Float[np.ndarray, "coordinates coordinates"]:
    """The `spacing` of a `LawFunction`, for coordinates that belong to these parts."""
    places = np.flatnonzero(parts == "emission")
    between = np.zeros((num_levels, num_levels))
    between[:, -1] = np.linspace(0, 1, num_levels)
    between[:, 0] = 1 - between[:, -1]
    spacing = np.eye(len(parts))
    spacing[np.ix_(places, places)] = np.kron(between, np.eye(len(places) // num_levels))
    return spacing


def in_equal_steps(priors: HMMDistribution, frames: Float[np.ndarray, " levels"]) -> HMMDistribution:
    """A batch with its levels on their best line, and all else alike. A level counts by its frames."""
    priors = take_on_host(priors, ...)
    emission: Any = priors.emission
    rungs = np.arange(len(frames))
    weights = np.maximum(frames, 1e-9)
    slope, intercept = np.polyfit(rungs, emission.mean.T, 1, w=np.sqrt(weights))
    alike = jax.tree.map(lambda leaf: leaf[:, np.full(len(frames), np.argmax(frames))], emission)
    means = (intercept[:, None] + slope[:, None] * rungs).astype(emission.mean.dtype)
    return dataclasses.replace(priors, emission=eqx.tree_at(lambda family: family.mean, alike, means))


@dataclasses.dataclass(frozen=True)
class LawMap(LinkMap):
    """The map of a `LawLink`. Its numbers are `LawNumbers`, end to end."""

    table: RateTable
    laws: StandardLaws

    @classmethod
    def of(
        cls,
        data: FitData,
        frame_times: np.ndarray,
        prior: HMMDistribution,
        double_jumps: DoubleJumps | None,
        sharper: HMMDistribution | None = None,
    ) -> "LawMap":
        """Make the map.

        Args:
            data: the traces, with a model that has a `LawLink`.
            frame_times: each trace's.
            prior: one with the form of the emission, the outliers and the shape of the noise.
            double_jumps: as in `LawFunction`.
            sharper: if all molecules are alike, `prior` with twice the counts. It shows which numbers to
                hold.
        """
        model = data.model
        link: Any = model.link
        size = model.num_states
        laws = StandardLaws.of(link.table, link.covariates, frame_times)
        parameterisation = Parameterisation(prior, data.problem.min_noise, model.tied)
        coordinates, lower, upper, units, by_means = (
            np.array(part, float) for part in _coordinates(parameterisation, prior)
        )
        parts = coordinate_parts(model, len(coordinates))
        held = np.isin(parts, ("initial", "transition"))  # The laws take the place of those.
        spacing = None
        if link.table.num_units:
            spacing = data.number(_equal_steps(parts, size))
            held |= ~spacing.any(0)
        log_precisions = -2 * np.log([MAX_SPREAD, MIN_SPREAD])
        if model.kind == "shared":
            upper = np.maximum(upper, coordinates + 10)
            log_precisions[:] = math.log(SHARED_CONCENTRATION)
        if sharper is not None:
            growth = np.asarray(_coordinates(parameterisation, sharper)[0]) - coordinates
            if spacing is not None:  # An outer level may have no frames to grow by.
                by_level = np.flatnonzero(parts == "emission").reshape(size, -1)
                growth[by_level] = growth[by_level].max(0)
            held |= _concentrations(growth, by_means)
        lower, upper = np.where(held, coordinates, [lower, upper])

        num_free = laws.basis.shape[-1]
        logits = np.append(0, np.full(size - 1, MAX_START_LOGIT))  # Only their differences matter.
        lower = np.hstack([np.full(num_free, -np.inf), np.full(size, log_precisions[0]), -logits, 0, lower])
        upper = np.hstack([np.full(num_free, np.inf), np.full(size, log_precisions[1]), logits, 1, upper])
        parts = np.append(np.repeat(["transition", "initial"], [num_free + size, size + 1]), parts)
        units = np.append(np.ones(len(parts) - len(units)), units)

        function = LawFunction(
            data.number(laws.constant),
            data.number(laws.basis),
            link.table.jumps,
            scipy.linalg.expm(1.0 * link.table.jumps) > 1e-200,
            parameterisation,
            data.number(1 / (SHARED_CONCENTRATION if model.kind == "shared" else MAX_CONCENTRATION)),
            double_jumps and double_jumps._replace(excess=data.number(double_jumps.excess)),
            spacing,
        )
        features = laws.features[data.chain_traces]
        if link.is_driven:
            features = np.pad(
                features, [(0, 0), (0, padded_length(data) - features.shape[1]), (0, 0)], "edge"
            )
        rows = Row(data.number(features), data.number(np.zeros((*features.shape[:-1], size, size))))
        return cls(data, parts, lower, upper, units, function, rows, link.table, laws)

    def _encoded(self, prior: HMMDistribution) -> np.ndarray:
        return np.asarray(_coordinates(self.function.parameterisation, prior)[0], float)

    def start(self, prior: HMMDistribution, counts: Float[np.ndarray, "traces states states"]) -> np.ndarray:
        """Numbers with this prior's emission, and laws fitted to these jumps by weighted least squares."""
        features = self.laws.features
        features = np.quantile(features, 0.6, 1) if features.ndim == 3 else features
        given = np.einsum("ijf,nf->nij", self.laws.constant, features)
        design = np.einsum("ijfr,nf->nijr", self.laws.basis, features)
        frames = counts.sum(2, keepdims=True)
        observed = np.log((counts + 0.3) / (frames + 1))
        # A trace that has none of a substance says nothing of the rate constant.
        weights = np.minimum(counts + 0.3, frames) * self.table.jumps * (given > given.max(0) - 30)
        normal = np.einsum("nij,nijr,nijs->rs", weights, design, design) + 0.1 * np.eye(design.shape[-1])
        coefficients = np.linalg.solve(normal, np.einsum("nij,nijr->r", weights * (observed - given), design))

        size = len(self.table.jumps)
        log_precisions = np.full(size, -2 * math.log(FIRST_SPREAD))
        numbers = np.hstack([coefficients, log_precisions, np.zeros(size), 0.5, self._encoded(prior)])
        return np.clip(numbers, self.lower, self.upper)

    def numbers_of(self, source: LawSource, prior: HMMDistribution) -> np.ndarray:
        """The inverse of `source`, with the emission of this prior."""
        coefficients = np.linalg.lstsq(self.laws.directions, source.values - self.laws.origin)[0]
        return np.hstack([coefficients, source.nuisance, self._encoded(prior)])

    def _values(self, numbers: np.ndarray) -> Float[np.ndarray, " coefficients"]:
        return self.laws.origin + self.laws.directions @ self.function.split(numbers).coefficients

    def source(self, numbers: np.ndarray, seconds: Any) -> LawSource:
        nuisance = np.hstack(self.function.split(numbers)[1:-1])
        return LawSource(self.table, self._values(numbers), nuisance, seconds, self.function.double_jumps)

    @property
    def source_jacobian(self) -> np.ndarray:
        directions = self.laws.directions
        return np.pad(directions, [(0, 0), (0, len(self.parts) - directions.shape[1])])

    def coefficients(self, numbers: np.ndarray) -> list[Coefficient]:
        values = self._values(numbers)
        return [
            Coefficient(term.name, term.unit, np.array(value), row, term.logarithmic)
            for term, value, row in zip(self.table.terms, values, np.eye(len(values)), strict=True)
        ]

    def for_sampling(self, point: Point) -> tuple[Point, np.ndarray, tuple[int, ...]]:
        moved = self.lower < self.upper
        index = self.function.split(np.arange(len(moved)))
        # The data say little of it, so most proposals would leave its narrow range.
        moved[index.equilibration] = False
        start = point.copy()
        logits = self.sharing.places[:, index.start_logits]
        start[logits] = np.clip(start[logits], -MAX_START_LOGIT / 2, MAX_START_LOGIT / 2)
        every_block = tuple(range(len(self.function.parameterisation.like.blocks)))
        if self.data.model.kind == "shared":
            return start, moved, every_block
        # A variational fit often finds no spread in the rates, and the sampler would be slow to leave there.
        precisions = self.sharing.places[:, index.log_precisions]
        start[precisions] = np.minimum(start[precisions], -2 * math.log(FIRST_SPREAD))
        if self.table.num_units:  # Moved on their own, the levels would leave their equal steps.
            return start, moved, every_block
        moved[index.coordinates] = False
        return start, moved, (0,)
