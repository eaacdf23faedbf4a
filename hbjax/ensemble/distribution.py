"""The distribution over one HMM's parameters, and the statistics that update it."""

from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbjax.families import AbstractFamily, Dirichlet
from hbjax.numerics.trees import repeat, take


def _stack_rows(initial: Array, transition: Array) -> Array:
    return jnp.concatenate([initial[..., None, :], transition], -2)


class HMMStatistics(NamedTuple):
    """Each trace's expected sufficient statistics.

    Attributes:
        initial: the state probabilities of the first frame.
        transition: the expected number of steps from each row to each column.
        emission: the emission family's statistics, `[traces, states]` in front.
    """

    initial: Float[Array, "*traces states"]
    transition: Float[Array, "*traces states states"]
    emission: Any

    @property
    def blocks(self) -> tuple[Float[Array, "*traces states+1 states"], Any]:
        """The statistics of `HMMDistribution.blocks`."""
        return _stack_rows(self.initial, self.transition), self.emission

    @property
    def frames(self) -> Float[Array, "*traces states"]:
        """The expected number of frames in each state, missing ones included."""
        return self.initial + jnp.sum(self.transition, -2)


@final
class HMMDistribution(eqx.Module):
    """A distribution over the parameters of an HMM: a prior or, with a leading axis, posteriors.

    Attributes:
        initial: over the first state's probabilities, `[K]`.
        transition: over each row of the transition matrix, `[K, K]`, row = from.
        emission: over each state's emission parameters, with batch shape `[K]`.
    """

    initial: Dirichlet
    transition: Dirichlet
    emission: Any

    def __check_init__(self) -> None:
        kinds = {"initial": Dirichlet, "transition": Dirichlet, "emission": AbstractFamily}
        for (name, kind), part in zip(kinds.items(), self.parts, strict=True):
            if not isinstance(part, kind):
                example = "hb.NormalGamma(...)" if name == "emission" else "hb.Dirichlet(concentration)"
                raise TypeError(
                    f"{name} must be a distribution, such as {example}; got {type(part).__name__}."
                )
        shape = self.initial.concentration.shape
        if self.transition.concentration.shape != (*shape, shape[-1]) or self.emission.batch_shape != shape:
            raise ValueError(
                "initial, transition and emission must have shapes [K], [K, K] and [K], after the same "
                f"leading axes; got {shape}, {self.transition.concentration.shape} "
                f"and {self.emission.batch_shape}."
            )

    @property
    def parts(self) -> tuple[Dirichlet, Dirichlet, Any]:
        """The three independent factors, in the order of `HMMStatistics`."""
        return self.initial, self.transition, self.emission

    @property
    def blocks(self) -> tuple[Dirichlet, Any]:
        """The factors as two batches, which leaves less to compile. `initial` is row 0 of the first."""
        return Dirichlet(
            _stack_rows(self.initial.concentration, self.transition.concentration)
        ), self.emission

    @classmethod
    def from_blocks(cls, rows: Dirichlet, emission: Any) -> "HMMDistribution":
        """The inverse of `blocks`."""
        return cls(
            Dirichlet(rows.concentration[..., 0, :]), Dirichlet(rows.concentration[..., 1:, :]), emission
        )

    def expected_log_chain(
        self,
    ) -> tuple[Float[Array, "*traces states"], Float[Array, "*traces states states"]]:
        """The expected logarithms of the initial and the transition probabilities."""
        rows = self.blocks[0].expected_parameters()
        return rows[..., 0, :], rows[..., 1:, :]

    @property
    def num_states(self) -> int:
        """K."""
        return self.initial.concentration.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """`()` for a prior and `(N,)` for posteriors."""
        return self.initial.batch_shape

    @property
    def dtype(self) -> Any:
        """The widest type among the parameters."""
        return jnp.result_type(*jax.tree.leaves(self))

    def per_trace(self, num_traces: int) -> "HMMDistribution":
        """With a leading axis of traces, repeating the distribution if it has none."""
        if self.batch_shape not in ((), (num_traces,)):
            raise ValueError(
                f"The distribution has leading shape {self.batch_shape}, but there are {num_traces} traces. "
                "Pass one distribution for all traces, or one for each."
            )
        return self if self.batch_shape else repeat(self, num_traces)

    def kl(self, other: "HMMDistribution") -> Float[Array, "*traces"]:
        """KL(self || other). Both have the same leading axes."""
        return _sum_blocks(*(mine.kl(theirs) for mine, theirs in zip(self.blocks, other.blocks, strict=True)))

    def log_marginal(self, statistics: HMMStatistics) -> Float[Array, "*traces"]:
        """A(self + statistics) - A(self), summed over the factors. Both have the same leading axes."""
        return _sum_blocks(
            *(part.log_marginal(s) for part, s in zip(self.blocks, statistics.blocks, strict=True))
        )


def _sum_blocks(rows: Array, emission: Array) -> Array:
    return jnp.sum(rows, -1) + jnp.sum(emission, -1)


Labelled = TypeVar("Labelled", HMMDistribution, HMMStatistics)


def relabel(tree: Labelled, order: Int[Array, " states"]) -> Labelled:
    """One trace's distribution or statistics, in which new state k is old state `order[k]`."""
    transition = take(take(tree.transition, order), (slice(None), order))
    return type(tree)(take(tree.initial, order), transition, take(tree.emission, order))
