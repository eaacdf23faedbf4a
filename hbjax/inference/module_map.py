"""The priors of a global fit that a user's module gives."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hbjax.ensemble import HMMDistribution, Outliers, from_unconstrained, to_unconstrained
from hbjax.ensemble.coordinates import Parameterisation
from hbjax.ensemble.unconstrained import parameter_box
from hbjax.families import AbstractEmission, AbstractFamily, Dirichlet, NoiseShape
from hbjax.inference.data import FitData
from hbjax.inference.prior_maps import Axes, LinkMap, Point, Row
from hbjax.kinetics.miscounts import DoubleJumps
from hbjax.model.links import ModuleLink, module_arguments
from hbjax.numerics.trees import Either, cast, flatten, take_on_host
from hbjax.results.dependence import BARE, ModuleSource
from hbjax.results.errors import Coefficient
from hbjax.support.programs import COLD, program

NUM_PROBES = 128
"""The natural axes are judged by the priors of up to this many traces."""

IDLE = 1e-4
"""A direction is idle if it moves the priors by under this fraction of what its numbers do one by one."""

SAMPLING_MARGIN = 3.0
"""The sampler starts this far below any cap, since from there it could propose few moves."""


@final
class ModuleFunction(eqx.Module):
    """A user's module as a function of numbers: its unconstrained parameters, and then those of `outliers`.

    Attributes:
        arrays, rest: the module, taken apart.
        outliers, noise_shape, clipping, blur: what the options of the fit add to its priors.
        shift, scale: the standard units.
        anchor, is_anchored: if that is true, the priors' coordinates follow their tangent at these numbers.
            Measured so, the curvature is that of Gauss and Newton, which holds however the module bends.
    """

    arrays: Any
    outliers: Outliers | None
    noise_shape: Any
    clipping: Any
    shift: Float[Either, "*columns"]
    scale: Float[Either, "*columns"]
    anchor: Any
    is_anchored: Bool[Either, ""]
    rest: Any = eqx.field(static=True)
    blur: tuple = eqx.field(static=True)

    @property
    def learned(self) -> tuple[Any, Outliers | None]:
        """What the numbers stand for, as it was given."""
        return eqx.combine(self.arrays, self.rest), self.outliers

    def at(self, numbers: Array) -> tuple[Any, Outliers | None]:
        """The module and the outliers with these numbers."""
        unflatten = flatten(to_unconstrained(self.learned))[1]
        return from_unconstrained(unflatten(jnp.asarray(numbers)), self.learned)

    def coordinates(self, numbers: Array, covariates: Any) -> tuple[Array, Parameterisation]:
        """The coordinates of one trace's prior, in standard units."""
        module, outliers = self.at(numbers)
        prior = cast(module(covariates), numbers.dtype)
        # In two steps, as in `FitData.to_standard_units`.
        prior = prior.rescaled(-self.shift, jnp.ones_like(self.scale))
        prior = prior.rescaled(jnp.zeros_like(self.shift), 1 / self.scale)
        added = {"outliers": prior.outliers or outliers, "noise_shape": prior.noise_shape or self.noise_shape}
        prior = dataclasses.replace(prior, **added, **dict(self.blur), clipping=self.clipping)
        parameterisation = Parameterisation(lax.stop_gradient(prior), 0.0, False)
        return parameterisation.encode(prior), parameterisation

    def prior(self, numbers: Array, row: Row) -> HMMDistribution:
        anchor = lax.stop_gradient(jnp.where(self.is_anchored, self.anchor, numbers))
        coordinates, change, parameterisation = jax.jvp(
            lambda at: self.coordinates(at, row.covariates), (anchor,), (numbers - anchor,), has_aux=True
        )
        prior = parameterisation.decode(coordinates + change)
        # A module gives no rates, so the offsets are on the odds of each jump.
        counts = prior.transition.concentration
        tilted = counts * jnp.exp(row.offsets)
        tilted *= jnp.sum(counts, 1, keepdims=True) / jnp.sum(tilted, 1, keepdims=True)
        return dataclasses.replace(prior, transition=Dirichlet(tilted))


@program(COLD)
def _numbers_and_box(function: ModuleFunction) -> tuple[Array, Array, Array]:
    lower, upper, _ = parameter_box(function.learned)
    return flatten(to_unconstrained(function.learned))[0], flatten(lower)[0], flatten(upper)[0]


@program(COLD)
def _sensitivity(
    function: ModuleFunction, numbers: Array, rows: Row
) -> Float[Array, "traces coordinates numbers"]:
    """How each prior's coordinates move with the numbers, in their natural units."""

    def of_trace(row: Row) -> Array:
        jacobian, parameterisation = jax.jacfwd(function.coordinates, has_aux=True)(numbers, row.covariates)
        units = parameterisation.box(parameterisation.encode(parameterisation.like))[2]
        return jacobian / units[:, None]

    return jax.vmap(of_trace)(rows)


def _named_arrays(module: Any) -> dict[str, Array]:
    """Each of a module's arrays of floats, by its path. A distribution stands for its levels."""

    def is_distribution(node: Any) -> bool:
        return isinstance(node, AbstractFamily | Outliers | NoiseShape)

    arrays = {}
    for path, node in jax.tree.flatten_with_path(module, is_distribution)[0]:
        name = jax.tree_util.keystr(path).lstrip(".")
        if isinstance(node, AbstractEmission):
            arrays[f"{name}.level"] = node.level
        elif eqx.is_inexact_array(node):
            arrays[name] = jnp.asarray(node)
    return arrays


@program(COLD)
def _fitted(function: ModuleFunction, numbers: Array) -> tuple[Any, list[Array], list[Array]]:
    """The module's arrays at these numbers, its `_named_arrays`, and their derivatives."""

    def named(at: Array) -> list[Array]:
        return list(_named_arrays(function.at(at)[0]).values())

    return eqx.filter(function.at(numbers)[0], eqx.is_array), named(numbers), jax.jacfwd(named)(numbers)


def _typed(data: FitData, tree: Any) -> Any:
    """The tree on the host, with its floats in the type of the fit."""
    return jax.tree.map(
        lambda leaf: data.number(leaf) if eqx.is_inexact_array(leaf) else np.asarray(leaf), tree
    )


@dataclasses.dataclass(frozen=True)
class ModuleMap(LinkMap):
    """The map of a `ModuleLink`, which has one population.

    Attributes:
        link: the module and its covariates.
        given: the numbers that the user's module has.
        double_jumps: with blur, how the true transitions follow from those that the module gives.
    """

    link: ModuleLink
    given: Float[np.ndarray, " numbers"]
    double_jumps: DoubleJumps | None

    @classmethod
    def of(cls, data: FitData, prior: HMMDistribution, double_jumps: DoubleJumps | None) -> "ModuleMap":
        """`prior` has the outliers and the shape of the noise to add, if the module has none."""
        link: Any = data.model.link
        arrays, rest = eqx.partition(link.module, eqx.is_array)
        outliers = None if link.first.outliers else prior.outliers
        added = outliers, prior.noise_shape, prior.clipping, *data.units
        blur = tuple(data.model.blur_fields.items())
        function = ModuleFunction(_typed(data, arrays), *added, None, np.array(False), rest, blur)
        given, lower, upper = (np.array(part, float) for part in _numbers_and_box(function))
        function = dataclasses.replace(function, anchor=data.number(given))

        covariates = _typed(data, take_on_host(module_arguments(link.covariates), data.chain_traces))
        rows = Row(covariates, data.number(np.zeros((data.num_chains, *data.model.allowed.shape))))
        num_added = 0 if outliers is None else outliers.shares.concentration.size
        parts = np.repeat(["module", "outliers"], [len(given) - num_added, num_added])
        given = np.clip(given, lower, upper)
        return cls(data, parts, lower, upper, np.ones(len(given)), function, rows, link, given, double_jumps)

    def with_emission(self, emission: Any) -> Float[np.ndarray, " numbers"]:
        """The given numbers, with this emission in place of each distribution of its form in the module."""

        def form(node: Any) -> Any:
            return jax.tree.structure(node), [np.shape(leaf) for leaf in jax.tree.leaves(node)]

        arrays = jax.tree.map(
            lambda node: _typed(self.data, emission) if form(node) == form(emission) else node,
            self.function.arrays,
            is_leaf=lambda node: isinstance(node, AbstractFamily),
        )
        numbers = _numbers_and_box(dataclasses.replace(self.function, arrays=arrays, anchor=None))[0]
        return np.clip(numbers, self.lower, self.upper)

    def _numbers(self, point: Point) -> np.ndarray:
        return self.data.number(point[self.sharing.places[0]])

    def axes(self, point: Point, movable: Bool[np.ndarray, " point"]) -> Axes:
        """Directions that each move the priors by one natural unit, in the mean square."""
        num_probes = min(self.data.num_chains, NUM_PROBES)
        probes = np.linspace(0, len(self.data.values) - 1, num_probes).round().astype(int)
        moves = np.asarray(
            _sensitivity(self.function, self._numbers(point), take_on_host(self.rows, probes)), float
        )
        moves = np.nan_to_num(moves, posinf=0, neginf=0).reshape(-1, len(self.given))
        moves = moves[:, movable[: len(self.given)]] / np.sqrt(num_probes)
        sizes = np.linalg.norm(moves, axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh((moves / sizes).T @ (moves / sizes))
        directions = np.eye(len(point))[:, movable] / sizes @ vectors
        active = values > IDLE**2
        return Axes(directions[:, active] / np.sqrt(values[active]), directions[:, ~active])

    def linearised(self, point: Point) -> "ModuleMap":
        """The map with the module replaced by its tangent at this point."""
        tangent = dataclasses.replace(self.function, anchor=self._numbers(point), is_anchored=np.array(True))
        return dataclasses.replace(self, function=tangent)

    def source(self, numbers: np.ndarray, seconds: Any) -> ModuleSource:
        arrays = _fitted(self.function, self.data.number(numbers))[0]
        module = eqx.combine(arrays, self.function.rest)
        leaves = tuple(map(np.asarray, jax.tree.leaves(arrays)))
        is_bare = BARE in self.link.covariates
        return ModuleSource(
            module, type(module).__name__, leaves, self.link.needs, is_bare, self.double_jumps
        )

    @property
    def source_jacobian(self) -> np.ndarray:
        return np.eye(len(self.parts))[self.parts == "module"]

    def coefficients(self, numbers: np.ndarray) -> list[Coefficient]:
        _, values, jacobians = _fitted(self.function, self.data.number(numbers))
        names = eqx.filter_eval_shape(lambda module: list(_named_arrays(module)), self.link.module)
        reported = self.parts == "module"
        return [
            Coefficient(name, "", np.asarray(value, float), np.asarray(jacobian, float)[..., reported], False)
            for name, value, jacobian in zip(names, values, jacobians, strict=True)
        ]

    def for_sampling(self, point: Point) -> tuple[Point, np.ndarray, tuple[int, ...]]:
        start = point.copy()
        start[: len(self.given)] = np.clip(start[: len(self.given)], self.lower, self.upper - SAMPLING_MARGIN)
        return start, self.parts == "module", tuple(range(len(self.link.first.blocks)))
