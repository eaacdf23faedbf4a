"""The distribution over one HMM's parameters, and the statistics that update it."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.ensemble.clipping import rescaled_clipping
from hbjax.ensemble.outliers import Outliers
from hbjax.families import AbstractFamily, Dirichlet, NoiseShape, NormalGamma
from hbjax.numerics.trees import Either, repeat, take


def _stack_rows(initial: Array, transition: Array) -> Array:
    return jnp.concatenate([initial[..., None, :], transition], -2)


class HMMStatistics(NamedTuple):
    """The expected sufficient statistics of every trace, as `hb.e_step` returns them.

    Attributes:
        initial: the probabilities of the first state, `[N, K]`.
        transition: the expected number of transitions from each state (row) to each (column), `[N, K, K]`.
        emission: the emission family's statistics, such as `NormalStatistics`, with `[N, L]` in front for L
            levels.
        outliers: the expected number of frames of signal and then of each broad density, `[N, 6]`. It is None
            if the model has no outliers.
    """

    initial: Float[Array, "*traces states"]
    transition: Float[Array, "*traces states states"]
    emission: Any
    outliers: Float[Array, "*traces densities+1"] | None = None

    @property
    def blocks(self) -> tuple:
        """The statistics as a tuple with one entry for each of `HMMDistribution.blocks`."""
        extra = () if self.outliers is None else (self.outliers[..., None, :],)
        return _stack_rows(self.initial, self.transition), self.emission, *extra


def as_level_indices(state_levels: Any) -> tuple[int, ...]:
    """Each state's level number, checked, in a form that can be a static field."""
    indices = np.asarray(state_levels)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or set(indices) != set(range(len(set(indices)))):
        raise ValueError(
            "Give each state the number of its level, counting from 0 and leaving no number out, "
            f"such as [1, 0, 0, 1]; got {state_levels!r}."
        )
    return tuple(indices.tolist())


def _shared_levels(state_levels: Any) -> tuple[int, ...] | None:
    """None if each state has the level of its own number, so that one model has one structure."""
    indices = None if state_levels is None else as_level_indices(state_levels)
    return None if indices is None or indices == tuple(range(len(indices))) else indices


@final
class HMMDistribution(eqx.Module):
    """A distribution over the parameters of an HMM, which is a prior or the posteriors of all traces.

    The shapes below are those of a prior. Posteriors, or a prior for each trace, have a leading axis of N
    traces on every array. There are K states and L levels, and L is K unless states share levels. The keyword
    arguments extend the model, and all the pure functions follow them.

    Args:
        initial: the distribution of the first state's probabilities, with concentration `[K]`.
        transition: the distribution of each row of the transition matrix per frame, with concentration
            `[K, K]`. Rows are the state before and columns the state after. A zero forbids that transition.
        emission: the distribution of each level's emission parameters, such as a `NormalGamma`, with batch
            shape `[L]`.
        outliers: the model of frames that belong to no state. None means that there are none.
        state_levels: the index of each state's level in `emission`, such as `[0, 0, 1]`, leaving no index
            out. None gives each state its own level.
        blur: model a frame as the average over its exposure, which may hold one jump. The hidden states are
            then those at the boundaries of frames.
        noise_shape: the skew and the tails of each level's noise, `[L]`, for a `NormalGamma` emission. None
            means Gaussian noise.
        exposure: with `blur`, the share of the frame time that a frame averages over, from its start. It is
            0.5 if two lasers alternate.
        clipping: `[3]`, for one real number a frame: the limits at which the signal was clipped from below
            and from above, and its noise. A frame at a limit is censored. None means that none was clipped.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> prior = hb.HMMDistribution(
        ...     initial=hb.Dirichlet([1.0, 1.0]),
        ...     transition=hb.Dirichlet([[9.0, 1.0], [2.0, 8.0]]),
        ...     emission=hb.NormalGamma.around([0.3, 0.7], spread=0.02, noise=0.06),
        ... )
        >>> print(np.asarray(prior.transition.mean).round(1))
        [[0.9 0.1]
         [0.2 0.8]]
        >>> prior.num_states, prior.batch_shape
        (2, ())
    """

    initial: Dirichlet
    transition: Dirichlet
    emission: Any
    outliers: Outliers | None = eqx.field(default=None, kw_only=True)
    state_levels: tuple[int, ...] | None = eqx.field(
        default=None, kw_only=True, static=True, converter=_shared_levels
    )
    blur: bool = eqx.field(default=False, kw_only=True, static=True)
    noise_shape: NoiseShape | None = eqx.field(default=None, kw_only=True)
    exposure: float = eqx.field(default=1.0, kw_only=True, static=True)
    clipping: Float[Array, "*traces 3"] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        kinds = {"initial": Dirichlet, "transition": Dirichlet, "emission": AbstractFamily}
        for name, kind in kinds.items():
            if not isinstance(part := getattr(self, name), kind):
                example = "hb.NormalGamma(...)" if name == "emission" else "hb.Dirichlet(concentration)"
                raise TypeError(
                    f"{name} must be a distribution, such as {example}; got {type(part).__name__}."
                )
        *batch, size = shape = self.initial.concentration.shape
        if len(self.level_index) != size:
            raise ValueError(f"state_levels has {len(self.level_index)} entries for {size} states.")
        levels = (*batch, self.num_levels)
        if self.transition.concentration.shape != (*shape, size) or self.emission.batch_shape != levels:
            raise ValueError(
                "initial, transition and emission must have shapes [K], [K, K] and [K] (or [levels]), after "
                f"the same leading axes; got {shape}, {self.transition.concentration.shape} "
                f"and {self.emission.batch_shape}."
            )
        if self.outliers is not None and not (
            isinstance(self.outliers, Outliers) and self.outliers.shares.batch_shape == tuple(batch)
        ):
            raise ValueError(f"outliers must be an hb.Outliers with leading shape {tuple(batch)}, or None.")
        if self.noise_shape is not None and not (
            isinstance(self.emission, NormalGamma)
            and isinstance(self.noise_shape, NoiseShape)
            and self.noise_shape.share.shape == levels
        ):
            raise ValueError(
                f"noise_shape must be an hb.NoiseShape of shape {levels} beside an hb.NormalGamma, or None."
            )
        if not 0 < self.exposure <= 1:
            raise ValueError(f"exposure must be above 0 and at most 1; got {self.exposure!r}.")
        if self.clipping is not None and np.shape(self.clipping) != (*batch, 3):
            raise ValueError(f"clipping must have the shape {(*batch, 3)}: two limits and the noise.")

    @property
    def blocks(self) -> tuple:
        """The independent factors of the distribution, as a tuple of batched families.

        First comes one `Dirichlet` with concentration `[K + 1, K]`, whose row 0 is `initial` and whose other
        rows are `transition`. Then comes `emission`, and then the outliers' shares, `[1, 6]`, if there are
        any. Batching the factors leaves less to compile.
        """
        counts = _stack_rows(self.initial.concentration, self.transition.concentration)
        rows = Dirichlet(jnp.where(counts == 0, 0, counts))  # Nothing has a derivative in what is forbidden.
        extra = (
            () if self.outliers is None else (Dirichlet(self.outliers.shares.concentration[..., None, :]),)
        )
        return rows, self.emission, *extra

    def with_blocks(self, rows: Dirichlet, emission: Any, *extra: Dirichlet) -> HMMDistribution:
        """Rebuild the distribution from other factors, in the layout of `blocks`.

        Args:
            rows: the initial distribution and then the rows of the transition matrix, `[K + 1, K]`.
            emission: the distribution of the emission parameters, with batch shape `[L]`.
            *extra: the outliers' shares, `[1, 6]`, if the model has outliers.

        Returns:
            A distribution with these factors, and all else as in this one.
        """
        outliers = self.outliers
        if outliers is not None:
            outliers = dataclasses.replace(outliers, shares=Dirichlet(extra[0].concentration[..., 0, :]))
        initial = Dirichlet(rows.concentration[..., 0, :])
        transition = Dirichlet(rows.concentration[..., 1:, :])
        return dataclasses.replace(
            self, initial=initial, transition=transition, emission=emission, outliers=outliers
        )

    def expected_log_chain(
        self,
    ) -> tuple[Float[Array, "*traces states"], Float[Array, "*traces states states"]]:
        """Compute the expected logarithms of the initial and the transition probabilities.

        Returns:
            The pair `log_initial`, `[K]`, and `log_transition`, `[K, K]`, after any axis of traces, as the
            functions of `hb.chains` take them. What is forbidden has `-inf`.
        """
        rows = self.blocks[0].expected_parameters()
        return rows[..., 0, :], rows[..., 1:, :]

    @property
    def num_states(self) -> int:
        """The number of hidden states, K."""
        return self.initial.concentration.shape[-1]

    @property
    def level_index(self) -> Int[np.ndarray, " states"]:
        """The index of each state's level in `emission`, `[K]`."""
        return np.array(self.state_levels or range(self.num_states), np.int32)

    @property
    def num_levels(self) -> int:
        """The number of emission levels, L, which is K unless states share levels."""
        return int(self.level_index.max()) + 1

    def for_each_state(self, by_level: Any) -> Any:
        """Expand values that are given for each level to one for each state.

        Args:
            by_level: a pytree such as `noise_shape`, whose arrays have an axis `[L]` after any of traces.

        Returns:
            The same pytree with `[K]` in place of `[L]`.
        """
        if self.state_levels is None:
            return by_level
        return take(by_level, (*(slice(None) for _ in self.batch_shape), self.level_index))

    @property
    def state_emission(self) -> Any:
        """The emission distribution of each state, with batch shape `[K]` or `[N, K]`."""
        return self.for_each_state(self.emission)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the leading axes, which is `()` for one prior and `(N,)` for posteriors."""
        return self.initial.batch_shape

    @property
    def dtype(self) -> Any:
        """The widest floating-point type among the parameters."""
        return jnp.result_type(*jax.tree.leaves(self))

    def per_trace(self, num_traces: int) -> HMMDistribution:
        """Give the distribution a leading axis of traces, as when a prior serves as the first posteriors.

        Args:
            num_traces: the number of traces, N.

        Returns:
            The distribution repeated N times, or as it is if it has that axis already.
        """
        if self.batch_shape not in ((), (num_traces,)):
            raise ValueError(
                f"The distribution has leading shape {self.batch_shape}, but there are {num_traces} traces. "
                "Pass one distribution for all traces, or one for each."
            )
        return self if self.batch_shape else repeat(self, num_traces)

    def rescaled(self, shift: Array, scale: Array) -> HMMDistribution:
        """Express the same distribution in other units, for the signal `shift + scale * x`.

        Args:
            shift: what is added after scaling, in the new units. It is a number, or one for each column.
            scale: the new units in one old unit. It is a number, or one for each column.

        Returns:
            The distribution with its emission, outliers, noise shape and clipping in the new units.
        """
        outliers = self.outliers and self.outliers.rescaled(shift, scale)
        shape = self.noise_shape and self.noise_shape.rescaled(scale)
        emission = self.emission.rescaled(shift, scale)
        clipping = None if self.clipping is None else rescaled_clipping(self.clipping, shift, scale)
        return dataclasses.replace(
            self, emission=emission, outliers=outliers, noise_shape=shape, clipping=clipping
        )

    def draw(self, key: PRNGKeyArray) -> HMMDistribution:
        """Draw the parameters once, and return a distribution that is concentrated on the draw.

        Args:
            key: a JAX random key.

        Returns:
            A distribution of the same structure, with pseudo-counts of about 1e10 at the draw.
        """
        keys = jax.random.split(key, len(self.blocks))
        return self.with_blocks(
            *(block.draw(block_key) for block, block_key in zip(self.blocks, keys, strict=True))
        )

    def kl(self, other: HMMDistribution) -> Float[Array, "*traces"]:
        """Compute the Kullback-Leibler divergence `KL(self || other)`.

        Args:
            other: a distribution of the same model and the same leading axes, such as `prior.per_trace(N)`.

        Returns:
            The divergence in nats, a scalar or `[N]`.
        """
        return _sum_blocks([mine.kl(theirs) for mine, theirs in zip(self.blocks, other.blocks, strict=True)])

    def log_marginal(self, statistics: HMMStatistics) -> Float[Array, "*traces"]:
        """Compute the log marginal likelihood of sufficient statistics, up to a term in the data alone.

        It is `A(self + statistics) - A(self)`, with the log-partition function A summed over the factors.

        Args:
            statistics: the statistics from `hb.e_step`, with the same leading axes as this distribution.

        Returns:
            The log marginal likelihood in nats, a scalar or `[N]`.
        """
        return _sum_blocks(
            [part.log_marginal(s) for part, s in zip(self.blocks, statistics.blocks, strict=True)]
        )

    def relative_marginal(self, statistics: HMMStatistics) -> Float[Array, "*traces"]:
        """Compute `log_marginal` up to a term in the statistics alone, to compare priors accurately.

        Neither this distribution nor a relabelling of the states changes the term that is left out.

        Args:
            statistics: the statistics from `hb.e_step`, with the same leading axes as this distribution.

        Returns:
            The value in nats, a scalar or `[N]`.
        """
        pairs = zip(self.blocks, statistics.blocks, strict=True)
        return _sum_blocks([part.relative_marginal(s) for part, s in pairs])


def _sum_blocks(blocks: list[Array]) -> Array:
    return jnp.sum(jnp.concatenate(blocks, -1), -1)


Labelled = TypeVar("Labelled", HMMDistribution, HMMStatistics)


def relabel(
    tree: Labelled, order: Int[Either, " states"], *, move_levels: bool = True, rank: int = 0
) -> Labelled:
    """A distribution or statistics with `rank` leading axes, in which new state k is old state `order[k]`.

    Where states share levels, only those on one level may trade places, and `move_levels` is False.
    """
    rows: tuple = (*[slice(None)] * rank, order)
    transition = take(take(tree.transition, rows), (slice(None), *rows))
    changes = {"initial": take(tree.initial, rows), "transition": transition}
    for name in ("emission", "noise_shape") if move_levels else ():
        if getattr(tree, name, None) is not None:
            changes[name] = take(getattr(tree, name), rows)
    return eqx.tree_at(lambda node: [getattr(node, name) for name in changes], tree, list(changes.values()))
