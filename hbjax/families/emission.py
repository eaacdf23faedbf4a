"""What `hb.fit` needs of a family beyond conjugacy: units, a start, and a description of each state."""

import abc
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.families.base import AbstractFamily


class Survey(NamedTuple):
    """A family's first look at the data. The fit runs on (x - shift) / scale.

    Attributes:
        shift, scale: the standard units.
        noise: a guess at the standard deviation within a state, in standard units.
        min_noise: the least such deviation that the data can resolve, in standard units.
    """

    shift: float = 0.0
    scale: float = 1.0
    noise: float = 1.0
    min_noise: float = 0.0


class AbstractEmission(AbstractFamily):
    """A family whose states each have a level: a typical observation, by which they are ordered."""

    @classmethod
    def survey(cls, values: Float[np.ndarray, "traces frames"], num_states: int) -> Survey:
        """Look at the data, on the host. NaN marks missing frames. The default keeps the data's units."""
        return Survey()

    def rescaled(self, shift: Array, scale: Array) -> Self:
        """The same distribution for the observation shift + scale x. Needed if `survey` picks units."""
        return self

    def blurred(self, same_level: Bool[np.ndarray, "states states"]) -> Any:
        """How a batch `[states, lanes]` weighs frames that hold a jump, as `GaussianEdges` does."""
        raise ValueError(f"{type(self).__name__} has no model of a jump in mid-frame. Fit it without blur.")

    @classmethod
    @abc.abstractmethod
    def around(cls, level: Array, spread: Array, noise: Array) -> Self:
        """A weak distribution with this level, spread of the level, and noise."""

    @property
    @abc.abstractmethod
    def level(self) -> Float[Array, "*batch"]:
        """The mean observation."""

    @property
    @abc.abstractmethod
    def spread(self) -> Float[Array, "*batch"]:
        """How far the level varies between draws of the parameters."""

    @property
    @abc.abstractmethod
    def noise(self) -> Float[Array, "*batch"]:
        """The typical standard deviation of an observation, given the parameters."""
