"""A `ModuleModel` for a user's module, with the box of its point, its natural axes and its named numbers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.ensemble import Outliers, to_unconstrained
from hbjax.ensemble.unconstrained import parameter_box
from hbjax.families import AbstractEmission, AbstractFamily, NoiseShape
from hbjax.fitting.global_fit.climbing import Axes
from hbjax.fitting.global_fit.models import ModuleModel, Point, Row
from hbjax.fitting.global_fit.request import module_arguments
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import flatten, take_on_host
from hbjax.results.coefficients import Coefficient
from hbjax.results.dependence import Covariates
from hbjax.support.programs import COLD, program

NUM_PROBES = 128
"""The natural axes are judged by the priors of up to this many traces."""

IDLE = 1e-4
"""A direction is idle if it moves the priors by under this fraction of what its numbers do one by one."""


@program(COLD)
def _box(model: ModuleModel) -> tuple[Array, Array, Array]:
    lower, upper, _ = parameter_box(model.learned)
    return flatten(to_unconstrained(model.learned))[0], flatten(lower)[0], flatten(upper)[0]


@program(COLD)
def _sensitivity(model: ModuleModel, point: Point, rows: Row) -> Float[Array, "traces coordinates numbers"]:
    """How each prior's coordinates move with the point, in their natural units."""

    def one(row: Row) -> Array:
        jacobian, parameterisation = jax.jacfwd(model.coordinates, has_aux=True)(point, row.covariates)
        return jacobian / parameterisation.box(parameterisation.encode(parameterisation.like))[2][:, None]

    return jax.vmap(one)(rows)


def _is_part(node: Any) -> bool:
    return isinstance(node, AbstractFamily | Outliers | NoiseShape)


def _named_numbers(module: Any) -> dict[str, Array]:
    """Each array of floats by its path. A distribution has its means."""
    found = {}
    for path, node in jax.tree.flatten_with_path(module, _is_part)[0]:
        name = jax.tree_util.keystr(path).lstrip(".")
        if isinstance(node, AbstractEmission):
            found[f"{name}.level"] = node.level
        elif eqx.is_inexact_array(node):
            found[name] = jnp.asarray(node)
    return found


@program(COLD)
def _fitted(model: ModuleModel, point: Point) -> tuple[Any, list[Array], list[Array]]:
    """The module's arrays, its named numbers, and their derivatives."""

    def numbers(at: Point) -> list[Array]:
        return list(_named_numbers(model.at(at)[0]).values())

    return eqx.filter(model.at(point)[0], eqx.is_array), numbers(point), jax.jacfwd(numbers)(point)


def _typed(data: Prepared, tree: Any) -> Any:
    """On the host, with floats in the type of the fit."""
    return jax.tree.map(
        lambda leaf: data.number(leaf) if eqx.is_inexact_array(leaf) else np.asarray(leaf), tree
    )


@dataclasses.dataclass(frozen=True)
class ModuleSetup:
    """The attributes are those of `LawSetup`. `first` has the numbers that the user gave."""

    data: Prepared
    model: ModuleModel
    rows: Row
    first: Float[np.ndarray, " numbers"]
    lower: Float[np.ndarray, " numbers"]
    upper: Float[np.ndarray, " numbers"]

    @classmethod
    def of(
        cls, data: Prepared, module: Any, covariates: Covariates, outliers: Any, noise_shape: Any
    ) -> "ModuleSetup":
        """`outliers` and `noise_shape` are added to its priors."""
        arrays, rest = eqx.partition(module, eqx.is_array)
        model = ModuleModel(
            _typed(data, arrays),
            outliers,
            noise_shape,
            *data.units,
            None,
            np.array(False),
            rest,
            data.design.blur,
        )
        own = _typed(data, take_on_host(module_arguments(covariates), data.chain_traces))
        rows = Row(own, data.number(np.zeros((data.num_chains, *(data.design.num_states,) * 2))))
        first, lower, upper = (np.array(part, float) for part in _box(model))
        model = dataclasses.replace(model, anchor=data.number(first))
        return cls(data, model, rows, np.clip(first, lower, upper), lower, upper)

    def with_emission(self, emission: Any) -> Float[np.ndarray, " numbers"]:
        """The first point, with this emission in place of each distribution of its form in the module."""

        def form(node: Any) -> Any:
            return jax.tree.structure(node), [np.shape(leaf) for leaf in jax.tree.leaves(node)]

        arrays = jax.tree.map(
            lambda node: _typed(self.data, emission) if form(node) == form(emission) else node,
            self.model.arrays,
            is_leaf=lambda node: isinstance(node, AbstractFamily),
        )
        return np.clip(
            _box(dataclasses.replace(self.model, arrays=arrays, anchor=None))[0], self.lower, self.upper
        )

    def axes_at(self, point: np.ndarray, free: Bool[np.ndarray, " numbers"]) -> Axes:
        """Directions that each move the priors by one natural unit, in the mean square."""
        probes = (
            np.linspace(0, len(self.data.values) - 1, min(self.data.num_chains, NUM_PROBES))
            .round()
            .astype(int)
        )
        moves = np.asarray(
            _sensitivity(self.model, self.data.number(point), take_on_host(self.rows, probes)), float
        )
        moves = np.nan_to_num(moves, posinf=0, neginf=0).reshape(-1, len(point))[:, free] / np.sqrt(
            len(probes)
        )
        sizes = np.linalg.norm(moves, axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh((moves / sizes).T @ (moves / sizes))
        directions, active = np.eye(len(point))[:, free] / sizes @ vectors, values > IDLE**2
        return Axes(directions[:, active] / np.sqrt(values[active]), directions[:, ~active])

    def fitted(self, point: np.ndarray) -> tuple[Any, tuple[Coefficient, ...], int]:
        """The module at this point, its named numbers, and how many of the point's numbers are its own."""
        arrays, values, jacobians = _fitted(self.model, self.data.number(point))
        module = eqx.combine(arrays, self.model.rest)
        size = len(point) - (
            0 if self.model.outliers is None else self.model.outliers.shares.concentration.size
        )
        names = eqx.filter_eval_shape(lambda own: list(_named_numbers(own)), module)
        coefficients = tuple(
            Coefficient(name, "", np.asarray(value, float), np.asarray(jacobian, float)[..., :size], False)
            for name, value, jacobian in zip(names, values, jacobians, strict=True)
        )
        return module, coefficients, size
