"""What a global fit adds to a `Fit`: its fitted laws or module, and its results at any covariates."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from hbjax.ensemble import from_unconstrained, to_unconstrained
from hbjax.kinetics.laws import LEAST_AMOUNT, check_domains
from hbjax.kinetics.miscounts import LEAST_OCCUPANCY, DoubleJumps
from hbjax.kinetics.rate_table import RateTable
from hbjax.kinetics.rates import stationary, with_diagonal
from hbjax.numerics.interval import Interval
from hbjax.numerics.trees import flatten
from hbjax.results.draws import Draws, relative_spread, with_jumps_scaled
from hbjax.results.errors import Coefficient, Errors
from hbjax.results.population import LawRates, Population
from hbjax.results.states import Measures
from hbjax.support.devices import host_device, running_on

Covariates = dict[str, np.ndarray]

BARE = "covariate"
"""The name of covariates that were given as one array."""

_ESTIMATES = "model", "sample", "replicates"


class Reading(NamedTuple):
    """What a source says at some covariates, with the derivatives in its numbers on a last axis.

    Attributes:
        dt: the frame time that the transition matrix is for.
        rates: if the source gives them directly.
        by_kinetics: the derivatives of those rates, or else of the transition matrix.
        level, by_level: None if the levels depend on no covariate.
        drawn_matrices, drawn_levels: the same in each of a sampler's draws.
    """

    dt: float | None
    transition_matrix: Float[np.ndarray, "states states"]
    rates: LawRates | None
    by_kinetics: Float[np.ndarray, "states states numbers"]
    level: Float[np.ndarray, "states ..."] | None = None
    by_level: np.ndarray | None = None
    drawn_matrices: Any = None
    drawn_levels: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class LawSource:
    """The fitted laws of one population.

    Attributes:
        table: the laws.
        values: their coefficients.
        nuisance: the other numbers of the kinetics, as `LawNumbers` has them.
        seconds: how long its traces together spent in each state, or the frames if there is no frame time.
        double_jumps: what the fit allowed for, with `blur=True`.
    """

    table: RateTable
    values: Float[np.ndarray, " coefficients"]
    nuisance: Float[np.ndarray, " 2*states+1"]
    seconds: Float[np.ndarray, " states"]
    double_jumps: DoubleJumps | None

    @property
    def needs(self) -> list[str]:
        """The covariates that must be given."""
        return self.table.covariates

    @property
    def weights(self) -> Float[np.ndarray, "states states features"]:
        """The factor on each feature in the logarithm of each rate."""
        return self.table.given + self.table.effects @ self.values

    def rates_at(self, covariates: Mapping[str, Any]) -> Float[np.ndarray, "*rows states states"]:
        """Per second, or per frame if there is no frame time. The diagonal is zero."""
        logs = np.einsum("ijf,...f->...ij", self.weights, self.table.features_at(covariates))
        return np.where(
            self.table.jumps & (logs > np.log(LEAST_AMOUNT) * 0.6), np.exp(np.minimum(logs, 200)), 0
        )

    def read(self, covariates: Mapping[str, Any], dt: float | None, draws: np.ndarray | None) -> Reading:
        """What the laws say at these covariates. `draws` are departures from their `values`."""
        table = self.table
        time = dt or 1.0
        check_domains(table.domains, covariates)
        rates = time * self.rates_at(covariates)
        constant = table.jumps & ~self.weights[..., 1:].any(-1)
        exposure = np.where(constant, self.seconds[:, None] / time, 0)
        by_logs = np.einsum("ijfc,f->ijc", table.effects, table.features_at(covariates))

        def transition_matrix(rates: np.ndarray) -> np.ndarray:
            return np.maximum(scipy.linalg.expm(with_diagonal(rates)), 0)

        law_rates = LawRates(rates, np.zeros_like(constant), exposure)
        reading = Reading(dt, transition_matrix(rates), law_rates, rates[..., None] * by_logs)
        if draws is None:
            return reading
        return reading._replace(
            drawn_matrices=transition_matrix(rates * np.exp(np.tensordot(draws, by_logs, (-1, -1))))
        )


def _means(module: Any, covariates: Any, change: Array) -> tuple[Array, Array]:
    """The levels and the transitions that a module gives, after a change in its unconstrained parameters."""
    numbers, unflatten = flatten(to_unconstrained(module))
    prior = from_unconstrained(unflatten(numbers + change), module)(covariates)
    return prior.state_emission.level, prior.transition.mean


@eqx.filter_jit
def _means_and_derivatives(module: Any, covariates: Any) -> tuple:
    no_change = jnp.zeros_like(flatten(to_unconstrained(module))[0])
    return jax.jacfwd(lambda change: (_means(module, covariates, change),) * 2, has_aux=True)(no_change)[::-1]


@eqx.filter_jit
def _drawn_means(module: Any, covariates: Any, draws: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.vmap(functools.partial(_means, module, covariates)))(draws)


@dataclasses.dataclass(frozen=True, eq=False)
class ModuleSource:
    """A user's fitted module.

    Attributes:
        module: the fitted module, or None if the fit was loaded without its class.
        name: that of its class.
        arrays: its arrays.
        needs: the covariates that must be given.
        bare: whether it takes one array, and not a dict.
        double_jumps: what its transition matrices are corrected for, with blur.
    """

    module: Any
    name: str
    arrays: tuple[np.ndarray, ...]
    needs: tuple[str, ...]
    bare: bool
    double_jumps: DoubleJumps | None

    def available(self) -> Any:
        """The module, unless the fit was loaded without it."""
        if self.module is None:
            raise ValueError(
                "This needs the code of the fit's model. Open the file with hb.load(path, "
                f"model={self.name}(...)), whose numbers will be replaced by the fitted ones."
            )
        return self.module

    def read(self, covariates: Mapping[str, Any], dt: float | None, draws: np.ndarray | None) -> Reading:
        """What the module says at these covariates. `draws` are departures from its unconstrained numbers."""
        with running_on(host_device()):
            given = jax.tree.map(jnp.asarray, covariates[BARE] if self.bare else dict(covariates))
            means = _means_and_derivatives(self.available(), given)
            drawn = (None, None) if draws is None else _drawn_means(self.module, given, jnp.asarray(draws))
        (level, counted), (by_level, by_matrix), levels, matrices = jax.tree.map(np.float64, (*means, *drawn))
        if not (np.isfinite(level).all() and np.isfinite(counted).all() and counted.min() >= 0):
            raise ValueError(
                f"{self.name} gives no distribution at {dict(covariates)}. Stay within its domain."
            )
        matrix = counted
        if self.double_jumps is not None:
            everywhere = np.ones(len(matrix), bool)
            occupancy = stationary(counted, everywhere, 1.0 * everywhere) + LEAST_OCCUPANCY
            matrix = self.double_jumps.true(counted, occupancy)
            matrices = None if matrices is None else with_jumps_scaled(matrices, counted, matrix)
        frame_time = float(covariates["dt"]) if "dt" in covariates and dt is not None else dt
        return Reading(frame_time, matrix, None, by_matrix, level, by_level, matrices, levels)


Source = LawSource | ModuleSource
"""What a fit keeps of one population's link."""


class Conditions(NamedTuple):
    """Groups of traces, or of frames, that have the same covariates or similar ones.

    Attributes:
        covariates: those of a typical member of each.
        fitted: the global fit's rates there, per second or else per frame.
        own: the rates that its own frames give, with 95% intervals. They are NaN where those tell too little.
    """

    covariates: Covariates
    fitted: Float[np.ndarray, "conditions states states"]
    own: Interval


def _as_both(matrix: np.ndarray) -> dict[str, Any]:
    """A link gives one matrix for any covariates, with no molecules there to weigh by their time."""
    return {"transition_matrix": matrix, "ensemble_matrix": matrix}


def _describe(covariates: Mapping[str, Any]) -> str:
    """Such as "dose = 0.5, temperature = 298"."""

    def written(value: np.ndarray) -> str:
        numbers = ", ".join(f"{number:.4g}" for number in value.ravel()[:4].tolist())
        return f"({numbers}{', ...' if value.size > 4 else ''})" if value.ndim else numbers

    return ", ".join(f"{name} = {written(np.asarray(value, float))}" for name, value in covariates.items())


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """How the results of a global fit depend on the covariates.

    Attributes:
        covariates: each trace's or, with a second axis, each frame's.
        reference: the covariates at which results are given: by default, those of the middle condition.
        sources: the fitted laws or module, for each population.
        errors: those of their numbers, one population after another.
        coefficients: those numbers, by name.
        conditions: None if there is only one.
        exact_blur: whether frames average over any number of jumps.
        steps: each frame's transition matrix, if the covariates change from frame to frame.
    """

    covariates: Covariates
    reference: Covariates
    sources: tuple[Any, ...]
    errors: Errors
    coefficients: tuple[Coefficient, ...]
    conditions: Conditions | None = None
    exact_blur: bool = False
    steps: Float[np.ndarray, "traces frames states states"] | None = None

    @property
    def needs(self) -> Sequence[str]:
        """The covariates that the laws or the module read."""
        return self.sources[0].needs

    @property
    def table(self) -> RateTable | None:
        """The laws, or None if there is a module."""
        return self.sources[0].table if isinstance(self.sources[0], LawSource) else None

    @property
    def place(self) -> str:
        """The `reference` in words, without a frame time that no result depends on."""
        return _describe({name: value for name, value in self.reference.items() if name in self.needs})

    def checked(self, at: Any) -> Covariates:
        """The covariates of one trace, from what a user passed as `at`."""
        names = [name for name in self.reference if name != "dt" or name in self.needs]
        if not isinstance(at, Mapping):
            if len(names) != 1:
                raise TypeError(f"at must be a dict with a value for each of the covariates {names}.")
            at = {names[0]: at}
        if unknown := [name for name in at if name not in self.reference]:
            raise ValueError(f"This fit has no covariate {unknown[0]!r}. It has {names}.")
        if missing := [name for name in names if name not in at]:
            raise ValueError(f"at lacks the covariate {missing[0]!r}. Give a value for each of {names}.")
        covariates = dict(self.reference)
        for name, given in at.items():
            value = np.asarray(given)
            like = self.reference[name]
            if value.dtype.kind not in "biuf" or value.shape != like.shape or not np.isfinite(value).all():
                shape = f"finite numbers of shape {like.shape}" if like.ndim else "one finite number"
                label = "at" if name == BARE else f"at[{name!r}]"
                raise ValueError(f"{label} must be {shape}; got {given!r}.")
            whole = like.dtype.kind != "f" and np.array_equal(value, value.astype(like.dtype))
            covariates[name] = value.astype(like.dtype if whole else float)
        return covariates

    def evaluated(self, population: Population, number: int) -> Population:
        """Population `number` with the levels and the kinetics that it has at the `reference`.

        Its occupancies and its relative spreads stay those of the data.
        """
        errors = self.errors.map(lambda changes: np.split(changes, len(self.sources), -1)[number])
        reading = self.sources[number].read(self.reference, population.dt, errors.draws)

        def with_reading(states: Any, matrix: np.ndarray, level: np.ndarray | None) -> dict[str, np.ndarray]:
            relative = relative_spread(states.transition_matrix, states.transition_spread)
            spread = relative * np.abs(matrix - np.eye(matrix.shape[-1]))
            level = states.level if level is None else level
            return {"level": level, "transition_spread": spread, **_as_both(matrix)}

        def changed(measures: Measures | None, changes: np.ndarray) -> Measures | None:
            if measures is None:
                return None
            changes = changes[: len(measures.weight)]  # A refined fit has none from the model.
            measures = measures._replace(**_as_both(np.tensordot(changes, reading.by_kinetics, (-1, -1))))
            if reading.by_level is None:
                return measures
            return measures._replace(level=np.tensordot(changes, reading.by_level, (-1, -1)))

        rates = reading.rates
        if rates is not None:
            by_logs = reading.by_kinetics / (rates.value[..., None] + 1e-300)
            profiles = errors.profiles and errors.profiles.of(
                lambda each: np.tensordot(each, by_logs, (-1, -1))
            )
            rates = rates._replace(free=errors.leave_free(by_logs), profiles=profiles)
        states = population.states
        draws = population._draws
        old: Any = population._errors
        return dataclasses.replace(
            population,
            states=dataclasses.replace(
                states, **with_reading(states, reading.transition_matrix, reading.level)
            ),
            dt=reading.dt,
            _errors=old._replace(
                **{name: changed(getattr(old, name), getattr(errors, name)) for name in _ESTIMATES}
            ),
            _draws=draws
            and draws._replace(**with_reading(draws, reading.drawn_matrices, reading.drawn_levels)),
            _rates=rates,
        )


def pooled(whole: Population, parts: Sequence[Population]) -> Population:
    """A group or the ensemble, with the mean kinetics of its populations, which `evaluated` has given."""
    if len(parts) == 1:
        return dataclasses.replace(parts[0], name=whole.name, weight=whole.weight)
    weights = np.array([part.weight for part in parts])
    shares = weights / weights.sum()
    rates = np.array([part._measures.transition_matrix for part in parts])
    mean = np.tensordot(shares, rates, 1)
    laws: list[Any] = [part._rates for part in parts]

    def changed(name: str) -> Measures | None:
        """A mean rate changes with the populations' rates, and with their weights."""
        if (measures := getattr(whole._errors, name)) is None:
            return None
        each = [getattr(part._errors, name) for part in parts]
        by_rates = np.tensordot(shares, [changes.transition_matrix for changes in each], 1)
        by_weights = np.tensordot([changes.weight for changes in each], rates - mean, (0, 0)) / weights.sum()
        return measures._replace(**_as_both(by_rates + by_weights))

    matrices = np.array([part.states.transition_matrix for part in parts])
    matrix = np.tensordot(shares, matrices, 1)
    variances = np.square([part.states.transition_spread for part in parts]) + (matrices - matrix) ** 2
    spread = np.sqrt(np.tensordot(shares, variances, 1))
    profiles = laws[0].profiles
    if profiles is not None:
        changes = sum(
            share * law.value * law.profiles.changes for share, law in zip(shares, laws, strict=True)
        )
        profiles = profiles._replace(changes=changes / (mean + 1e-300))
    free = np.tensordot(shares, [law.value * law.free for law in laws], 1) > mean / 2
    errors: Any = whole._errors
    draws: list[Any] = [part._draws for part in parts]
    return dataclasses.replace(
        whole,
        states=dataclasses.replace(whole.states, transition_spread=spread, **_as_both(matrix)),
        _errors=errors._replace(**{name: changed(name) for name in _ESTIMATES}),
        _draws=whole._draws and Draws.pooled(draws),
        _rates=LawRates(mean, free, np.sum([law.exposure for law in laws], 0), profiles),
    )
