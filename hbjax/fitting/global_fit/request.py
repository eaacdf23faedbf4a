"""The options that make a fit global, checked."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces, to_unconstrained
from hbjax.families import AbstractEmission, GammaPoisson, NormalGamma
from hbjax.families.choosing import name_of
from hbjax.fitting import options
from hbjax.fitting.design import Design
from hbjax.fitting.global_fit import covariates as checks
from hbjax.kinetics.laws import check_domains, check_kelvin
from hbjax.kinetics.rate_table import Laws, RateTable, rate_table
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.trees import take_on_host
from hbjax.results.dependence import Covariates
from hbjax.results.sources import BARE
from hbjax.support.text import some_names


@dataclasses.dataclass(frozen=True)
class Request:
    """
    Attributes:
        covariates: checked, by name.
        table: the laws, unless there is a module.
        module: the user's, with `needs` naming the covariates that it was given.
        first: its prior for the first trace, with every jump that any trace may make.
        exact: whether frames average over any number of jumps.
    """

    covariates: Covariates
    table: RateTable | None = None
    module: Any = None
    needs: tuple[str, ...] = ()
    first: HMMDistribution | None = None
    exact: bool = False
    notes: tuple[str, ...] = ()

    @property
    def driven(self) -> bool:
        """Whether the rates change from frame to frame."""
        return self.table is not None and any(values.ndim > 1 for values in self.covariates.values())

    def with_options(self, emission: Any, blur: Any, outliers: Any) -> tuple[Scheme | None, Any, Any, Any]:
        """The scheme, the emission, the blur and the outliers of an ordinary fit with the module's states."""
        first = self.first
        assert first is not None
        if emission is not None and emission is not type(first.emission):
            raise ValueError(
                f"The model's priors have the emission {name_of(first.emission)}. Drop emission."
            )
        own = options.scheme_of(first)
        scheme = own and Scheme(level_ranks(first)[first.level_index].tolist(), own.allowed)
        return scheme, first.emission, blur or first.blur, outliers or first.outliers is not None


def check_blur(blur: Any) -> tuple[Any, bool]:
    """Whether there is blur, and whether it is exact."""
    if isinstance(blur, str) and blur != "exact":
        raise TypeError(f'blur must be True or False, or "exact"; got {blur!r}.')
    return (True, True) if isinstance(blur, str) else (blur, False)


def refuse(cause: str, **given: Any) -> None:
    """Refuse the first of these options that is set."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"{cause}, so {name} does not apply. Drop it.")


def _check_exact(design: Design, driven: bool) -> None:
    if not isinstance(design.family, NormalGamma | GammaPoisson):
        raise ValueError(
            f'blur="exact" tabulates the average of one Gaussian signal or one count, and not of '
            f"{name_of(design.family)}. Fit one of those, or use blur=True."
        )
    refuse('blur="exact" averages Gaussian noise over the frame', noise_shape=design.noise_shape)
    if driven:
        raise ValueError(
            'blur="exact" has a table for each condition, so a covariate must hold through each trace. Cut '
            "the traces where it changes, or use blur=True."
        )


def for_laws(
    traces: Traces, design: Design, covariates: Any, laws: Laws | None, detailed_balance: bool, exact: bool
) -> Request:
    """For laws, which may be none: every jump then has one rate."""
    table = rate_table(laws, design.allowed, detailed_balance=detailed_balance, timed=traces.dt is not None)
    given = checks.by_name(covariates)
    found = checks.for_laws(table.covariates, given, traces)
    if given and not table.covariates:
        raise ValueError(
            'No law reads the covariates. Give one, such as laws={(0, 1): hb.laws.Proportional("dose")}, or '
            "a model, or drop them."
        )
    check_domains(table.domains, found)
    check_kelvin(table.domains, found)
    checks.check_variation(found, traces, per_frame_values=True)
    notes = [f"No law reads the covariate {name!r}." for name in given if name not in found]
    request = Request(found, table, exact=exact, notes=tuple(notes))
    if exact:
        _check_exact(design, request.driven)
    return request


def module_arguments(covariates: Covariates) -> Any:
    """What the module is called with, for all traces."""
    return covariates.get(BARE, covariates)


@eqx.filter_jit
def _priors(module: Any, covariates: Any) -> Any:
    def one(own: Any) -> Any:
        try:
            prior = module(own)
        except KeyError as error:
            known = f" There are {list(own)}." if isinstance(own, dict) else ""
            raise ValueError(f"The model reads the covariate {error}, but it is missing.{known}") from error
        if not isinstance(prior, HMMDistribution) or prior.batch_shape:
            raise TypeError(
                "The model must return one hb.HMMDistribution, with no leading axis, for one trace."
            )
        parts = [block.log_partition() for block in prior.blocks] + jax.tree.leaves(prior)
        positive = jnp.all(prior.blocks[0].concentration >= 0)
        return prior, positive & jnp.stack([jnp.isfinite(part).all() for part in parts]).all()

    return jax.vmap(one)(covariates)


def checked_priors(module: Any, covariates: Covariates, traces: Traces) -> HMMDistribution:
    """The module's prior for every trace, each of which must be proper."""
    priors, proper = jax.device_get(_priors(module, jax.tree.map(jnp.asarray, module_arguments(covariates))))
    if not proper.all():
        bad = np.flatnonzero(~proper)
        values = {name: own[bad[0]].tolist() for name, own in covariates.items() if own[0].size < 5}
        raise ValueError(
            f"The model gives no distribution for {some_names(traces.names, bad)}, as at {values}. Its "
            "priors must be finite, and all but their means positive. Check its domain and its first numbers."
        )
    return priors


def for_module(traces: Traces, num_states: int, module: Any, covariates: Any) -> Request:
    """For a user's module."""
    if not callable(module) or isinstance(module, type):
        raise TypeError(
            "model must be an instance of an equinox.Module that maps one trace's covariates to its prior; "
            f"got {module!r}. To start from a distribution or to hold one, use start= or prior=."
        )
    if not jax.tree.leaves(eqx.filter_eval_shape(to_unconstrained, module)):
        raise ValueError("The model has nothing to learn. Make its numbers arrays of floats in a module.")
    given = checks.by_name(covariates)
    found = checks.for_module(given, traces)
    checks.check_variation(found, traces, per_frame_values=False)
    priors = checked_priors(module, found, traces)
    first = take_on_host(priors, 0)
    first = eqx.tree_at(
        lambda prior: prior.transition.concentration, first, priors.transition.concentration.max(0)
    )
    options.check_distribution("The model's prior", first, num_states)
    if not isinstance(first.emission, AbstractEmission):
        raise TypeError(
            "For hb.fit, the model's emission must be a family with levels, such as hb.NormalGamma."
        )
    return Request(found, module=module, needs=tuple(given), first=first)


def level_ranks(prior: HMMDistribution) -> np.ndarray:
    """The rank of each of a prior's levels. Equal ones ascend."""
    family = prior.emission
    return np.argsort(np.argsort(family.rank(np.asarray(family.level)), kind="stable"))
