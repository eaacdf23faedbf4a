"""What a global fit adds to a `Fit`: how its results depend on the covariates."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.numerics.interval import Interval
from hbjax.results.coefficients import Coefficient, NumberErrors
from hbjax.results.population import Population
from hbjax.results.sources import BARE, LawSource, ModuleSource, Reading
from hbjax.results.spreads import relative_spread

Covariates = dict[str, np.ndarray]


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


def _describe(covariates: Mapping[str, Any]) -> str:
    """Such as "dose = 0.5, temperature = 298"."""

    def written(value: np.ndarray) -> str:
        numbers = ", ".join(f"{number:.4g}" for number in value.ravel()[:4].tolist())
        return f"({numbers}{', ...' if value.size > 4 else ''})" if value.ndim else numbers

    return ", ".join(f"{name} = {written(np.asarray(value, float))}" for name, value in covariates.items())


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """
    Attributes:
        covariates: each trace's or, with a second axis, each frame's.
        reference: the covariates at which results are given by default: those of the middle condition.
        source: the fitted laws or module.
        errors: those of its numbers.
        coefficients: those numbers, by name.
        conditions: None if there is only one.
        exact_blur: whether frames average over any number of jumps.
        steps: each frame's transition matrix, if the covariates change from frame to frame.
    """

    covariates: Covariates
    reference: Covariates
    source: LawSource | ModuleSource
    errors: NumberErrors
    coefficients: tuple[Coefficient, ...]
    conditions: Conditions | None = None
    exact_blur: bool = False
    steps: Float[np.ndarray, "traces frames states states"] | None = None

    @property
    def place(self) -> str:
        """The `reference` in words, without a frame time that no result depends on."""
        return _describe({name: value for name, value in self.reference.items() if name in self.source.needs})

    def checked(self, at: Any) -> Covariates:
        """The covariates of one trace, from what a user passed as `at`."""
        names = [name for name in self.reference if name != "dt" or name in self.source.needs]
        if not isinstance(at, Mapping):
            if len(names) != 1:
                raise TypeError(f"at must be a dict with a value for each of the covariates {names}.")
            at = {names[0]: at}
        if unknown := [name for name in at if name not in self.reference]:
            raise ValueError(f"This fit has no covariate {unknown[0]!r}. It has {names}.")
        if missing := [name for name in names if name not in at]:
            raise ValueError(f"at lacks the covariate {missing[0]!r}. Give a value for each of {names}.")
        found = dict(self.reference)
        for name, given in at.items():
            value, like = np.asarray(given), self.reference[name]
            if value.dtype.kind not in "biuf" or value.shape != like.shape or not np.isfinite(value).all():
                shape = f"finite numbers of shape {like.shape}" if like.ndim else "one finite number"
                label = "at" if name == BARE else f"at[{name!r}]"
                raise ValueError(f"{label} must be {shape}; got {given!r}.")
            whole = like.dtype.kind != "f" and np.array_equal(value, value.astype(like.dtype))
            found[name] = value.astype(like.dtype if whole else float)
        return found

    def population_at(self, ensemble: Population, at: Any) -> Population:
        """The results at these covariates. Occupancies and spreads stay those of the data."""
        return self.described(ensemble, self.source.read(self.checked(at), ensemble.dt))

    def described(self, ensemble: Population, reading: Reading) -> Population:
        """`ensemble` with the levels and the kinetics of this reading, and with their errors."""
        states, errors = ensemble.states, ensemble._errors
        relative = relative_spread(states.transition_matrix, states.transition_spread)
        states = dataclasses.replace(
            states,
            level=states.level if reading.level is None else reading.level,
            transition_matrix=reading.transition_matrix,
            transition_spread=relative * np.abs(reading.transition_matrix - np.eye(len(relative))),
        )

        def changed(name: str) -> Any:
            own, changes = getattr(errors, name), getattr(self.errors, name)
            if own is None:
                return None
            own = own._replace(transition_matrix=np.moveaxis(reading.by_kinetics @ changes.T, -1, 0))
            if reading.by_level is None:
                return own
            return own._replace(level=np.moveaxis(reading.by_level @ changes.T, -1, 0))

        if errors is not None:
            errors = dataclasses.replace(
                errors, **{name: changed(name) for name in ("model", "sample", "replicates")}
            )
        rates = reading.rates
        if rates is not None:
            by_logs, profiles = reading.by_kinetics / (rates.value[..., None] + 1e-300), self.errors.profiles
            profiles = profiles and profiles.of(
                lambda changes: np.einsum("...c,ijc->...ij", changes, by_logs)
            )
            rates = rates._replace(free=self.errors.leave_free(by_logs), profiles=profiles)
        return dataclasses.replace(ensemble, states=states, dt=reading.dt, _errors=errors, _rates=rates)
