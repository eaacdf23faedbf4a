"""The link from a trace's covariates to its prior, which makes a fit global: rate laws, or a user's module.

This file checks what the user gave, and each error names the covariate. `inference/law_map.py` and
`inference/module_map.py` turn a link into a function of numbers to learn.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from hbjax.ensemble import HMMDistribution, Traces, to_unconstrained
from hbjax.ensemble.traces import count_observed
from hbjax.families import AbstractEmission
from hbjax.kinetics.laws import check_domains, check_kelvin
from hbjax.kinetics.rate_table import RateTable
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import check_distribution, is_proper, scheme_of
from hbjax.numerics.trees import take_on_host
from hbjax.results.dependence import BARE, Covariates
from hbjax.support.checks import per_frame
from hbjax.support.text import some_names

MAX_CONDITIONS, NUM_BINS = 40, 12
"""More conditions than the first number are put in this many bins of the most varied covariate."""


@dataclasses.dataclass(frozen=True, eq=False)
class LawLink:
    """Rates that follow laws.

    Attributes:
        table: the laws, as a linear map to the logarithms of the rates.
        covariates: those that the laws read, all `[traces]` or all `[traces, frames]`.
        unread: the names of the others that the user gave.
    """

    table: RateTable
    covariates: Covariates
    unread: tuple[str, ...] = ()

    @property
    def is_driven(self) -> bool:
        """Whether the rates change from frame to frame."""
        return any(values.ndim > 1 for values in self.covariates.values())


@dataclasses.dataclass(frozen=True, eq=False)
class ModuleLink:
    """A user's module, which maps one trace's covariates to its prior.

    Attributes:
        module: with the numbers to start from.
        covariates: each with a row for each trace.
        needs: the names of those that the user gave.
        first: the module's prior for the first trace, with every jump that any trace may make.
    """

    module: Any
    covariates: Covariates
    needs: tuple[str, ...]
    first: HMMDistribution
    is_driven: ClassVar[bool] = False

    @property
    def level_ranks(self) -> Int[np.ndarray, " levels"]:
        """The rank of each of the module's levels. Equal ones ascend."""
        family = self.first.emission
        return np.argsort(np.argsort(family.rank(np.asarray(family.level)), kind="stable"))

    @property
    def ranked_scheme(self) -> Scheme | None:
        """The module's scheme, with its levels numbered from low to high."""
        scheme = scheme_of(self.first)
        return scheme and Scheme(self.level_ranks[self.first.level_index].tolist(), scheme.allowed)


Link = LawLink | ModuleLink


def by_name(covariates: Any) -> dict[str, Any]:
    """The covariates as a dict, from a dict, a data frame, or one array."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping) and not hasattr(covariates, "columns"):
        return {BARE: covariates}
    if odd := [name for name in covariates if not isinstance(name, str)]:
        raise TypeError(f"The name of a covariate must be text; got {odd[0]!r}.")
    return {name: covariates[name] for name in covariates}


def _subject(name: str) -> str:
    return "covariates" if name == BARE else f"The covariate {name!r}"


def _trace(traces: Traces, number: int) -> str:
    return f"trace {traces.names[number] if traces.names else number}"


def _for_each_trace(name: str, given: Any, traces: Traces) -> np.ndarray:
    """An array of finite numbers with a row for each trace."""
    try:
        values = np.asarray(given)
        values = values.astype(float) if values.dtype.kind == "O" else values
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{_subject(name)} must be an array of numbers, with a row for each trace. Give categories "
            "numbers, or fit them with groups=."
        )
    if values.shape[:1] != (len(traces),):
        size = f"{len(values)} values" if values.ndim else "one value"
        raise ValueError(
            f"{_subject(name)} has {size}, but there are {len(traces)} traces. Give one for each."
        )
    if (bad := ~np.isfinite(values).reshape(len(values), -1).all(1)).any():
        raise ValueError(
            f"{_subject(name)} is missing or infinite for {_trace(traces, int(np.argmax(bad)))}. Give it a "
            "value, or leave that trace out."
        )
    return values


def _changes_in_time(given: Any, traces: Traces) -> bool:
    if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
        return False
    nested = any(np.ndim(entry) for entry in list(given)[:1])
    return nested or len(traces) != len(given) == np.max(traces.lengths)


def _for_each_frame(name: str, given: Any, traces: Traces) -> np.ndarray:
    """As `[traces, frames]`, where padding repeats the last frame, or as `[traces]` if none changes."""
    lengths = np.asarray(traces.lengths)
    values = per_frame(_subject(name), given, lengths, traces._shape[1]).padded(np.nan)
    time = np.arange(values.shape[1])
    if len(bad := np.argwhere(~np.isfinite(values) & (time < lengths[:, None]))):
        raise ValueError(
            f"{_subject(name)} is missing or infinite at frame {bad[0, 1]} of {_trace(traces, bad[0, 0])}. "
            "Time goes on through a missing frame, so give it a value there too."
        )
    values = np.take_along_axis(values, np.minimum(time, np.maximum(lengths - 1, 0)[:, None]), 1)
    values[lengths == 0] = values[np.argmax(lengths)]
    return values if np.ptp(values, 1).any() else values[:, 0]


def law_covariates(table: RateTable, covariates: Any, traces: Traces) -> Covariates:
    """The covariates that some laws read: all `[traces]` or, if one changes in time, `[traces, frames]`."""
    given = traces.metadata | by_name(covariates)
    checked = {}
    for name in table.covariates:
        if name not in given:
            others = f", only {list(given)}" if set(given) - {BARE} else ""
            raise ValueError(
                f"A law reads the covariate {name!r}, but there is none of that name{others}. Pass "
                f"covariates={{{name!r}: values}}, with a value for each trace."
            )
        read = _for_each_frame if _changes_in_time(given[name], traces) else _for_each_trace
        checked[name] = read(name, given[name], traces).astype(float)
    if traces.frame_times is not None:
        checked["dt"] = traces._own_dt
    shape = max((values.shape for values in checked.values()), key=len, default=())
    checked = {name: np.broadcast_to(values.T, shape[::-1]).T.copy() for name, values in checked.items()}
    check_domains(table.domains, checked)
    return checked


def module_covariates(covariates: Any, traces: Traces) -> Covariates:
    """The covariates of a module. If the traces differ in their frame time, that is one more, named "dt"."""
    checked = {name: _for_each_trace(name, values, traces) for name, values in by_name(covariates).items()}
    if not checked:
        raise ValueError(
            "A model maps a trace's covariates to its prior, but there are none. Pass covariates=."
        )
    if traces.frame_times is not None and BARE in checked:
        raise ValueError(
            'The traces differ in their frame time, which the model gets as covariates["dt"]. Make '
            "covariates a dict."
        )
    if "dt" in checked and traces.dt is not None and not np.allclose(checked["dt"], traces._own_dt, 1e-3, 0):
        raise ValueError(
            "The covariate 'dt' contradicts the traces' frame times. Make them agree, or rename it."
        )
    return checked if traces.frame_times is None else checked | {"dt": traces._own_dt}


def _check_variation(covariates: Covariates, traces: Traces, *, by_frame: bool) -> None:
    """Refuse a covariate that is the same wherever there are data. `by_frame` is what a second axis means."""
    observed = count_observed(traces) > 0
    for name, values in covariates.items():
        seen = values[observed].ravel() if by_frame else values[observed]
        if name != "dt" and np.all(seen == seen[:1]):
            raise ValueError(
                f"{_subject(name)} is constant ({seen.ravel()[0]:g} for every trace), so nothing shows what "
                "depends on it. Add traces at other values, or leave it out."
            )


def law_link(table: RateTable, covariates: Any, traces: Traces) -> LawLink:
    """The link of some laws that are to be learned from these traces."""
    if by_name(covariates) and not table.covariates:
        raise ValueError(
            'No law reads the covariates. Give one, such as laws={(0, 1): hb.laws.Proportional("dose")}, or '
            "a model, or drop them."
        )
    checked = law_covariates(table, covariates, traces)
    check_kelvin(table.domains, checked)
    _check_variation(checked, traces, by_frame=True)
    return LawLink(table, checked, tuple(name for name in by_name(covariates) if name not in checked))


def check_steady(link: Link) -> None:
    """Refuse rates that change within a trace, for the exact blur."""
    if link.is_driven:
        raise ValueError(
            'blur="exact" has a table for each condition, so a covariate must hold through each trace. Cut '
            "the traces where it changes, or use blur=True."
        )


def module_arguments(covariates: Covariates) -> Any:
    """What a module is called with, for all traces: the dict, or the one array that the user gave."""
    return covariates.get(BARE, covariates)


@eqx.filter_jit
def _module_priors(module: Any, arguments: Any) -> tuple[HMMDistribution, Bool[Array, " traces"]]:
    """Each trace's prior, and whether it is a proper distribution."""

    def prior_of(covariates: Any) -> tuple[HMMDistribution, Array]:
        try:
            prior = module(covariates)
        except KeyError as error:
            known = f" There are {list(covariates)}." if isinstance(covariates, dict) else ""
            raise ValueError(f"The model reads the covariate {error}, but it is missing.{known}") from error
        if not isinstance(prior, HMMDistribution) or prior.batch_shape:
            raise TypeError(
                "The model must return one hb.HMMDistribution, with no leading axis, for one trace."
            )
        return prior, is_proper(prior) & jnp.all(prior.blocks[0].concentration >= 0)

    return jax.vmap(prior_of)(arguments)


def first_prior(module: Any, covariates: Covariates, traces: Traces) -> HMMDistribution:
    """A module's prior for the first trace, with every jump that any trace may make. All must be proper."""
    arguments = jax.tree.map(jnp.asarray, module_arguments(covariates))
    priors, proper = jax.device_get(_module_priors(module, arguments))
    if not proper.all():
        bad = np.flatnonzero(~proper)
        shown = {name: values[bad[0]].tolist() for name, values in covariates.items() if values[0].size < 5}
        raise ValueError(
            f"The model gives no distribution for {some_names(traces.names, bad)}, as at {shown}. Its "
            "priors must be finite, and all but their means positive. Check its domain and its first numbers."
        )
    every_jump = priors.transition.concentration.max(0)
    return eqx.tree_at(lambda prior: prior.transition.concentration, take_on_host(priors, 0), every_jump)


def module_link(module: Any, covariates: Any, traces: Traces, num_states: int) -> ModuleLink:
    """The link of a user's module that is to be learned from these traces."""
    if not callable(module) or isinstance(module, type):
        raise TypeError(
            "model must be an instance of an equinox.Module that maps one trace's covariates to its prior; "
            f"got {module!r}. To start from a distribution or to hold one, use start= or prior=."
        )
    if not jax.tree.leaves(eqx.filter_eval_shape(to_unconstrained, module)):
        raise ValueError("The model has nothing to learn. Make its numbers arrays of floats in a module.")
    checked = module_covariates(covariates, traces)
    _check_variation(checked, traces, by_frame=False)
    first = first_prior(module, checked, traces)
    check_distribution("The model's prior", first, num_states)
    if not isinstance(first.emission, AbstractEmission):
        raise TypeError(
            "For hb.fit, the model's emission must be a family with levels, such as hb.NormalGamma."
        )
    return ModuleLink(module, checked, tuple(by_name(covariates)), first)


class ConditionBins(NamedTuple):
    """The traces or the frames, sorted into conditions that have the same covariates or similar ones.

    Attributes:
        owner: the condition of each trace or frame. Conditions ascend in the covariates.
        members: for each condition, the index of its middle member.
    """

    owner: Int[np.ndarray, "*rows"]
    members: tuple[Int[np.ndarray, " conditions"], ...]

    @classmethod
    def of(cls, covariates: Covariates, counted: Bool[np.ndarray, "*rows"]) -> "ConditionBins":
        """Rows that are not `counted` go in the first condition."""
        columns = [values[counted].reshape(counted.sum(), -1) for values in covariates.values()]
        table = np.hstack([*columns, np.zeros((counted.sum(), 1))])
        conditions = sort_key = np.unique(table, return_inverse=True, axis=0)[1].ravel()
        if conditions.max() >= MAX_CONDITIONS:
            sort_key = max(table.T, key=lambda column: len(np.unique(column)))
            edges = np.quantile(sort_key, np.arange(1, NUM_BINS) / NUM_BINS)
            conditions = np.unique(np.searchsorted(edges, sort_key), return_inverse=True)[1]
        owner = np.zeros(counted.shape, int)
        owner[counted] = conditions
        sizes = np.bincount(conditions)
        middle = np.argsort(sort_key, kind="stable")[np.cumsum(sizes) - (sizes + 1) // 2]
        return cls(owner, tuple(axis[middle] for axis in np.nonzero(counted)))

    @property
    def size(self) -> int:
        return len(self.members[0])

    @property
    def middle(self) -> tuple[int, ...]:
        """The index of the middle member of the middle condition."""
        return tuple(axis[(self.size - 1) // 2] for axis in self.members)
