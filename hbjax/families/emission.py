"""What `hb.fit` needs of a family beyond conjugacy: units, a start, and a description of each state."""

import abc
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.families.base import AbstractFamily
from hbjax.families.survey import Survey, survey_signal


class AbstractEmission(AbstractFamily):
    """A family whose states each have a level: a typical observation, by which they are ordered."""

    @classmethod
    def survey(cls, values: Float[np.ndarray, "traces frames"], num_states: int) -> Survey:
        """Look at the data, on the host. NaN marks missing frames. The default keeps the data's units."""
        found = survey_signal(values, num_states)
        return Survey(noise=found.noise * found.scale)

    def rescaled(self, shift: Array, scale: Array) -> Self:
        """The same distribution for the observation shift + scale x. Needed if `survey` picks units."""
        return self

    def blurred(self, same_level: Bool[np.ndarray, "states states"]) -> Any:
        """How a batch `[states, lanes]` weighs frames that hold a jump, as `GaussianEdges` does."""
        raise ValueError(f"{type(self).__name__} has no model of a jump in mid-frame. Fit it without blur.")

    @classmethod
    @abc.abstractmethod
    def around(cls, level: Array, spread: Array, noise: Array) -> Self:
        """A weak distribution with this level, spread of the level, and noise.

        The search may ask for any level, so clip it to those that the family has. `spread` and `noise`
        broadcast against it, and may be ignored.
        """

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
