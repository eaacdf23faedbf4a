"""The model that a fit was asked for, once its options have been checked."""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hbjax.ensemble.populations import PARTS
from hbjax.families import AbstractEmission
from hbjax.kinetics.scheme import Scheme
from hbjax.results.record import Model


class Groups(NamedTuple):
    """The distinct labels of known groups, and each trace's index among them."""

    labels: tuple[Hashable, ...]
    owner: Int[np.ndarray, " traces"]


@dataclasses.dataclass(frozen=True)
class Design:
    """The options of `hb.fit` that define the model.

    `family` is a form, `copies` is a mixture's size, and `noise_shape` says whether shapes are learned.
    """

    num_states: int
    family: AbstractEmission
    model: Model = "hierarchical"
    tied: bool = False
    blur: bool = False
    outliers: bool = False
    scheme: Scheme | None = None
    copies: int = 1
    groups: Groups | None = None
    share: tuple[str, ...] = PARTS
    noise_shape: bool = False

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
    def num_groups(self) -> int:
        return len(self.groups.labels) if self.groups else 1

    @property
    def num_priors(self) -> int:
        """Each group has a mixture of its own, and prior g M + m is that of population m in group g."""
        return self.num_groups * self.copies

    @property
    def names(self) -> list[Hashable]:
        """Each prior's: its group's label, its population's number, or both."""
        if self.groups and self.copies > 1:
            return list(itertools.product(self.groups.labels, range(self.copies)))
        return list(self.groups.labels if self.groups else range(self.copies))
