"""Families that are given by their statistics and their log-partition function. Autodiff does the rest."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from hbjax.families.base import AbstractFamily, AbstractPriorSpace, refuse_tied
from hbjax.families.natural_space import NaturalSpace
from hbjax.numerics.trees import add_up, align

NUM_NODES = 8
"""The points of the quadrature that replaces a difference of two log-partitions, where they are close."""

Arrays = tuple[Array, ...]


class Coefficients(NamedTuple):
    """A point estimate p as t(p), which is all that a natural family knows of its parameters."""

    values: Arrays


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def _integral(function: Callable[[Array], Array], dtype: Any) -> Array:
    """From 0 to 1, by Gauss-Legendre."""
    nodes, weights = (part.astype(dtype) for part in np.polynomial.legendre.leggauss(NUM_NODES))
    return jnp.sum(jax.vmap(lambda t, w: w * function(t))((nodes + 1) / 2, weights / 2), 0)


class AbstractNaturalFamily(AbstractFamily):
    """A base class for your own conjugate family, given by its sufficient statistics and log-partition.

    A subclass declares its fields and writes `sufficient_statistics` and `log_partition`. Autodiff supplies
    the expected log-weights, the KL divergence and the Newton steps of the prior. For `hb.fit` it also
    inherits from `AbstractEmission`, for `hb.simulate` it writes `sample` and `emit`, and for `Fit.refine` it
    writes `draw`.

    The fields are natural parameters, so an observation adds its statistics to them. With fields `e`,
    statistics `T(x)`, parameters `p` and some function `t`, the two densities are:

        ln p(x | p) = T(x) . t(p) + log_base_measure(x)
        ln p(p | e) = e . t(p) - A(e) + constant

    The fields are arrays of floats. The one of lowest rank gives the batch shape, and the others may have
    axes of their own after it. The first must be a pseudo-count, free of the data's units, since the caps on
    a learned prior apply to it. `log_partition` must be NaN or infinite outside the family. Point estimates,
    as from `mode`, hold `t(p)` and not `p`.

    Attributes:
        signed: the names of the fields that may be negative. Every other field must be positive.
    """

    signed: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        fields = self._fields
        if not all(hasattr(field, "dtype") and jnp.issubdtype(field.dtype, jnp.floating) for field in fields):
            raise TypeError(f"The fields of {type(self).__name__} must be arrays of floats. Use jnp.array.")
        if any(field.shape[: len(self.batch_shape)] != self.batch_shape for field in fields):
            raise ValueError(
                f"The fields of {type(self).__name__} must share their leading axes; got shapes "
                f"{[field.shape for field in fields]}. Use jnp.broadcast_arrays."
            )

    @abc.abstractmethod
    def sufficient_statistics(self, x: Array) -> Sequence[ArrayLike]:
        """Compute what each observation adds to each field.

        Args:
            x: the observations, with any columns on the last axis.

        Returns:
            A tuple with one term for each field, in their order. Constants broadcast.
        """

    def log_base_measure(self, x: Array) -> ArrayLike:
        """Compute the part of an observation's log density that does not depend on the parameters.

        For Poisson counts it is `-ln x!`. It only shifts the bound, and is 0 by default.

        Args:
            x: the observations, with any columns on the last axis.

        Returns:
            The term of each observation in nats, or one number for all.
        """
        return 0.0

    @property
    def _fields(self) -> Arrays:
        return tuple(jax.tree.leaves(self))

    def _with_fields(self, fields: Sequence[Array]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), fields)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return min((field.shape for field in self._fields), key=len)

    def statistics(self, x: Array) -> Arrays:
        terms = self.sufficient_statistics(x)
        fields = self._fields
        if not isinstance(terms, tuple | list) or len(terms) != len(fields):
            raise ValueError(
                f"{type(self).__name__}.sufficient_statistics must return a tuple with one entry for each of "
                f"its {len(fields)} fields."
            )
        arrays = [
            jnp.broadcast_arrays(jnp.asarray(term, field.dtype), field)[0]
            for term, field in zip(terms, fields, strict=True)
        ]
        shapes = [field.shape[len(self.batch_shape) :] for field in fields]
        leading = jnp.broadcast_shapes(
            *(a.shape[: a.ndim - len(s)] for a, s in zip(arrays, shapes, strict=True))
        )
        return tuple(jnp.broadcast_to(a, leading + s) for a, s in zip(arrays, shapes, strict=True))

    def expected_parameters(self) -> Arrays:
        # The gradient of A.
        return jax.grad(lambda fields: jnp.sum(self._with_fields(fields).log_partition()))(self._fields)

    def expected_log_weights(self, x: Array, parameters: PyTree[Array] | None = None) -> Array:
        logs = super().expected_log_weights(x, parameters)
        return logs + jnp.broadcast_to(jnp.asarray(self.log_base_measure(x), logs.dtype), logs.shape)

    def update(self, statistics: Arrays) -> Self:
        pairs = zip(self._fields, statistics, strict=True)
        return self._with_fields([jnp.add(*jnp.broadcast_arrays(*pair)) for pair in pairs])

    def _along(self, step: Arrays) -> Callable[[Array], Array]:
        """A on the line from these fields, at t = 0, to these fields plus `step`, at t = 1."""
        return lambda t: self.update(tuple(t * part for part in step)).log_partition()

    def _sharpened(self, difference: Array, integral: Array) -> Array:
        """The integral where it is within the difference's rounding, and so at least as accurate.

        Between large and nearly equal fields the difference loses its digits, and the integral is exact.
        """
        rank = len(self.batch_shape)
        count = self._fields[0]
        # A and its slopes may be small differences of parts that grow as the pseudo-count's log-factorial.
        terms = [count * (1 + jnp.log1p(count)), *map(jnp.multiply, self._fields, self.expected_parameters())]
        size = add_up(jnp.sum(jnp.abs(t), tuple(range(rank, t.ndim))) for t in [self.log_partition(), *terms])
        rounding = jnp.broadcast_to(32 * jnp.finfo(size.dtype).eps * size, integral.shape)
        return jnp.where(jnp.abs(integral - difference) <= rounding, integral, difference)

    def log_marginal(self, statistics: Arrays) -> Float[Array, "*batch"]:
        line = self._along(statistics)
        dtype = self._fields[0].dtype
        ends = jax.vmap(line)(jnp.arange(2, dtype=dtype))
        return self._sharpened(ends[1] - ends[0], _integral(_slope(line), dtype))

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        # How far A at `other` lies above its tangent at `self`.
        pairs = zip(self._fields, other._fields, strict=True)
        line = other._along(tuple(jnp.subtract(*jnp.broadcast_arrays(*pair)) for pair in pairs))
        dtype = self._fields[0].dtype
        ends, gradients = jax.vmap(lambda t: jax.jvp(line, (t,), (jnp.ones_like(t),)))(
            jnp.arange(2, dtype=dtype)
        )
        integral = _integral(lambda t: t * _slope(_slope(line))(t), dtype)
        return other._sharpened(gradients[1] - (ends[1] - ends[0]), integral)

    def log_likelihood(self, parameters: Coefficients, x: Array) -> Array:
        return self.expected_log_weights(x, parameters.values)

    def log_density(self, parameters: Coefficients) -> Float[Array, "*batch"]:
        # e . t(p) - A(e), the density in the measure that A integrates over.
        terms = map(jnp.multiply, self._fields, parameters.values)
        rank = len(self.batch_shape)
        return add_up(jnp.sum(term, tuple(range(rank, term.ndim))) for term in terms) - self.log_partition()

    def mode(self) -> Coefficients:
        return self.estimate(self._fields)

    def estimate(self, statistics: Arrays, min_noise: Array | float = 0.0) -> Coefficients:
        # E[t] under so many copies of the statistics that it is t at their maximum, to rounding.
        count = jnp.sum(statistics[0], tuple(range(len(self.batch_shape), statistics[0].ndim)))
        copies = 1 / (jnp.finfo(count.dtype).eps * count)
        return Coefficients(
            self._with_fields([align(copies, s) * s for s in statistics]).expected_parameters()
        )

    def sample(self, key: PRNGKeyArray) -> Any:
        raise NotImplementedError(f"To simulate, give {type(self).__name__} the methods sample and emit.")

    def emit(self, key: PRNGKeyArray, parameters: Any) -> Array:
        raise NotImplementedError(f"To simulate, give {type(self).__name__} the methods sample and emit.")

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        refuse_tied(self, tied)
        return NaturalSpace.of(self)
