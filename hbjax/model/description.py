"""The one description of what is fitted. Ordinary, grouped, shared and global fits are cases of it."""

import dataclasses
import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.outliers import RELATIVE_WIDTHS
from hbjax.ensemble.populations import PARTS
from hbjax.families import AbstractEmission
from hbjax.instrument.record import Instrument
from hbjax.kinetics.scheme import Scheme
from hbjax.model.links import LawLink, Link, ModuleLink
from hbjax.results.estimates import Kind
from hbjax.results.static import Static

MAX_STATES = 64
"""The most states that `hb.fit` takes. Its compile time and its work grow as K^3."""

SHAPE_PARAMETERS = 3
"""The numbers in the shape of one level's noise."""

MIN_PENALTY = 1.5
"""The least nats that a parameter costs. With few traces, ln(N) / 2 is less than chance can gain."""


class Groups(NamedTuple):
    """The distinct labels of known groups, and each trace's index among them."""

    labels: tuple[Hashable, ...]
    owner: Int[np.ndarray, " traces"]


@dataclasses.dataclass(frozen=True)
class Model:
    """A hidden Markov model for each trace, and the source of each trace's prior.

    There is one prior for each population of each group. It is learned freely, or held, or a function of the
    trace's covariates.

    Attributes:
        num_states: K.
        family: any member of the emission family. Only its form counts.
        scheme: the levels that states share, and the jumps that are forbidden.
        blur, exact_blur: whether a frame may hold a jump, and whether it may hold any number.
        exposure: the share of the frame time that a blurred frame averages over.
        clipping: as in `HMMDistribution`, in the user's units.
        outliers: whether a frame may belong to no state.
        noise_shape: whether the skew and the tails of the noise are learned.
        kind: whether the prior is learned or held, or all traces have the same parameters.
        tied: whether a Normal-Gamma prior keeps beta = 2a - 1.
        groups: the known groups, if there are any.
        copies: how many populations each group has. A trace has a chain of states in each.
        share: the parts that all priors have in common.
        prior, weights: the priors that are held, and each one's weight in its group if they form a mixture.
        link: how the priors depend on the covariates. A model that has one is global.
        objective: for a global model, a subclass of `Objective` to maximise in place of the usual one.
        steadied: in dim light, the FRET with its noise evened out, from which the instrument is learned.
        instrument: what has been learned of it. The hidden Markov model is that of its corrected frames.
        noise: with shared parameters, the one noise of all states, in the user's units, if they have one.
        static: the molecules that never switch, which the hidden Markov model leaves out.
    """

    num_states: int
    family: AbstractEmission
    scheme: Scheme | None = None
    blur: bool = False
    exact_blur: bool = False
    outliers: bool = False
    noise_shape: bool = False
    kind: Kind = "hierarchical"
    tied: bool = False
    groups: Groups | None = None
    copies: int = 1
    share: tuple[str, ...] = PARTS
    prior: HMMDistribution | None = None
    weights: np.ndarray | None = None
    link: Link | None = None
    objective: type | None = None
    exposure: float = 1.0
    clipping: tuple[float, float, float] | None = None
    steadied: Instrument | None = None
    instrument: Instrument | None = None
    noise: float | None = None
    static: Static | None = None

    @property
    def blur_fields(self) -> dict[str, Any]:
        """The fields of an `HMMDistribution` that describe the blur."""
        return {"blur": self.blur, "exposure": self.exposure if self.blur else 1.0}

    @property
    def correction(self) -> Instrument | None:
        """The whole way from the recorded frames to those that the hidden Markov model sees."""
        if self.steadied is None or self.instrument is None:
            return self.instrument or self.steadied
        log_weight = self.steadied.log_weight + self.instrument.log_weight
        return dataclasses.replace(self.instrument, log_weight=log_weight, is_steadied=True)

    @property
    def state_levels(self) -> tuple[int, ...] | None:
        return self.scheme.levels if self.scheme else None

    @property
    def num_levels(self) -> int:
        return len(set(self.scheme.levels)) if self.scheme else self.num_states

    @property
    def shares_levels(self) -> bool:
        return self.num_levels < self.num_states

    @property
    def allowed(self) -> Bool[np.ndarray, "states states"]:
        return self.scheme.allowed if self.scheme else np.ones((self.num_states,) * 2, bool)

    @property
    def num_units(self) -> int | None:
        """How many identical units the states count, if they do."""
        return self.link.table.num_units if isinstance(self.link, LawLink) else None

    @property
    def num_groups(self) -> int:
        return len(self.groups.labels) if self.groups else 1

    @property
    def num_priors(self) -> int:
        """Each group has a mixture of its own, and prior g M + m is that of population m in group g."""
        return self.num_groups * self.copies

    @property
    def names(self) -> list[Hashable]:
        """Each prior's name: its group's label, its population's number, or both."""
        if self.groups and self.copies > 1:
            return list(itertools.product(self.groups.labels, range(self.copies)))
        return list(self.groups.labels if self.groups else range(self.copies))

    @property
    def first_stage(self) -> "Model":
        """The simpler model in which the states are sought: one population, with no covariates."""
        if self.prior is not None:
            return self
        # A module may number its levels in any order, but the search finds them from low to high.
        scheme = self.link.ranked_scheme if isinstance(self.link, ModuleLink) else self.scheme
        groups = None if self.kind == "shared" else self.groups
        return dataclasses.replace(self, scheme=scheme, groups=groups, copies=1, link=None)

    def num_parameters(self, num_populations: int) -> int:
        """How many numbers the free priors of so many populations have, with the weights of a mixture."""
        if self.kind != "hierarchical":
            return int(self.noise is not None)
        level = jax.eval_shape(lambda family: family.prior_space(tied=self.tied).encode(family), self.family)
        # A Dirichlet with one outcome is certain, whatever its concentration.
        outcomes = self.allowed.sum(1)
        sizes = {
            "initial": self.num_states * (self.num_states > 1),
            "transition": int(outcomes[outcomes > 1].sum()),
            "emission": self.num_levels * level.size,
            "outliers": (1 + len(RELATIVE_WIDTHS)) * self.outliers,
        }
        unshared = sum(size for part, size in sizes.items() if part not in self.share)
        num_weights = max(num_populations - self.num_groups, 0)
        return sum(sizes.values()) + (num_populations - 1) * unshared + num_weights

    def num_shape_parameters(self, priors: HMMDistribution) -> int:
        """How many numbers were learned for the shapes of the noise, in this batch of priors."""
        if not self.noise_shape or priors.noise_shape is None:
            return 0
        return SHAPE_PARAMETERS * int(np.count_nonzero(np.asarray(priors.noise_shape.share)[0]))


def penalty(num_traces: int) -> float:
    """The nats that a learned number costs: that of BIC, with traces as the independent draws."""
    return max(math.log(num_traces) / 2, MIN_PENALTY)
