"""What `hb.fit` needs of a family beyond conjugacy: units, a start, and a description of each state."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbjax.families.base import AbstractFamily
from hbjax.families.survey import Survey, survey_signal
from hbjax.numerics.trees import AnyArray, align


def is_count(x: np.ndarray) -> Bool[np.ndarray, "..."]:
    return (x >= 0) & (x == np.floor(x))


def moments(values: Float[Array, "rows ..."], weights: Float[Array, " rows"]) -> tuple[Array, Array]:
    """The weighted mean and standard deviation of what is not NaN. Where nothing varies, that is 1."""
    shares = jnp.where(jnp.isnan(values), 0, align(weights, values))
    values = jnp.nan_to_num(values)
    shares /= jnp.maximum(jnp.sum(shares, 0, keepdims=True), jnp.finfo(shares.dtype).tiny ** 0.5)
    offsets = values - (first := jnp.take_along_axis(values, jnp.argmax(shares, 0)[None], 0))
    mean = jnp.sum(shares * offsets, 0, keepdims=True)
    variance = jnp.sum(shares * (offsets - mean) ** 2, 0)
    return (first + mean)[0], jnp.sqrt(jnp.where(variance > 0, variance, 1))


class AbstractEmission(AbstractFamily):
    """The interface of an emission family for `hb.fit`, in which each state has a level, spread and noise.

    The level is the mean of the signal, and orders the states. The spread is how much it varies between
    traces, and the noise how much the signal varies within a state. Beyond `AbstractFamily`, a subclass must
    write `level`, `spread`, `noise` and `around`. The other members have defaults.

    A frame has one or more columns, and gives a signal of one or more channels. They are usually the same. In
    shapes, `*frame` is `frame_shape`, and `*channels` is empty for one channel and otherwise their number.

    Attributes:
        num_columns: how many columns a frame has, or None for any number.
        inputs: the indices of the columns that are given and not emitted, such as a stimulus or an exposure.
        smoothing_frames: a fit seeks its starting levels among means of this many frames.
        has_blur: whether the class writes `blurred_frames`, which `blur=True` needs.
    """

    num_columns: ClassVar[int | None] = 1
    inputs: ClassVar[tuple[int, ...]] = ()
    smoothing_frames: ClassVar[int] = 1
    has_blur: ClassVar[bool] = False

    @classmethod
    def suited_to(cls, frames: Float[Any, "rows ..."]) -> Self:
        """Make a placeholder of this family with the structure that these data need.

        `hb.fit` calls it when `emission` is a class, to learn such things as the number of channels.

        Args:
            frames: the observations, `[rows, *frame]`.

        Returns:
            One member of the family. Only its structure and its shapes have a meaning.
        """
        if cls.num_columns is None:
            channels = tuple(size - len(cls.inputs) for size in frames.shape[1:])
            channels = () if cls.inputs and channels == (1,) else channels
        else:
            try:  # The channels of most classes do not depend on their fields.
                channels = object.__new__(cls).sources.shape
            except AttributeError:
                channels = ()
        return jax.eval_shape(lambda ones: cls.around(*ones), np.ones((3, *channels), np.float32))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return () if self.num_columns in (1, None) else (self.num_columns,)

    @property
    def emitted(self) -> Bool[np.ndarray, "*columns"]:
        """A mask of the columns that the family draws, as opposed to its `inputs`, `[*frame]`."""
        return ~np.isin(np.arange(math.prod(self.frame_shape)), self.inputs).reshape(self.frame_shape)

    @property
    def template(self) -> Self:
        """One member of the family with this structure, no batch axes, and every parameter set to 1."""
        rank = len(self.batch_shape)
        return jax.tree.map(lambda leaf: np.ones(leaf.shape[rank:], np.float32), self)

    @property
    def domain(self) -> str:
        """The values that a frame may hold, in words, for the error about data that `accepts` refuses."""
        return "real numbers"

    def accepts(self, frames: Float[np.ndarray, "rows ..."]) -> Bool[np.ndarray, "rows ..."]:
        """Check which values the likelihood can produce. By default it can produce any.

        Args:
            frames: the observations as a NumPy array, `[rows, *frame]`.

        Returns:
            True for each valid entry, in the shape of `frames`.
        """
        return np.ones(frames.shape, bool)

    @property
    def continuous(self) -> Bool[np.ndarray, "*columns"]:
        """A mask of the emitted columns that are continuous, `[*frame]`.

        In these a value never recurs by chance, so `hb.fit` may take repeats for stuck values.
        """
        return self.emitted

    @property
    def sources(self) -> Int[np.ndarray, "*channels"]:
        """The index of the column whose units each channel has, `[*channels]`."""
        if not self.inputs:
            return np.arange(math.prod(self.frame_shape)).reshape(self.frame_shape)
        columns = np.flatnonzero(self.emitted)
        return np.array(columns[0]) if len(columns) == 1 else columns

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The name of each channel in a fit's summary. By default it is the channel's number."""
        return tuple(map(str, range(self.sources.size)))

    def level_units(self, shift: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert a change of units of the columns to that of the channels of a level.

        Args:
            shift: what is added to each column after scaling, `[*frame]`.
            scale: the factor on each column, `[*frame]`.

        Returns:
            The shift and the scale of each channel, each `[*channels]`.
        """
        return np.ravel(shift)[self.sources], np.ravel(scale)[self.sources]

    def signal(self, frames: AnyArray) -> AnyArray:
        """Compute the signal of each frame, which is the quantity that a state's level is the mean of.

        By default it is the emitted columns. For a binomial it is the fraction of successes.

        Args:
            frames: the observations, `[..., *frame]`.

        Returns:
            The signal, `[..., *channels]`. NaN stays NaN.
        """
        return frames[..., self.sources] if self.inputs else frames

    def rank(self, level: AnyArray) -> AnyArray:
        """Reduce each level to the one number by which states are ordered.

        It is linear in the level. By default it is the first channel, and for a `Dirichlet` the mean outcome.

        Args:
            level: levels or values of the signal, `[..., *channels]`.

        Returns:
            The sort key of each, `[...]`.
        """
        return level[..., 0] if self.sources.ndim else level

    @property
    def level_limits(self) -> tuple[Float[np.ndarray, "*channels"], Float[np.ndarray, "*channels"]]:
        """The lowest and the highest possible level, each `[*channels]`. Intervals stay between them."""
        return np.full(self.sources.shape, -np.inf), np.full(self.sources.shape, np.inf)

    def level_at(self, parameters: Any) -> Float[Array, "*batch_and_channels"]:
        """Compute the mean signal at given parameters of the likelihood. By default they are that mean.

        Args:
            parameters: the likelihood's parameters, as `sample` returns them.

        Returns:
            The levels, `[*batch, *channels]`, in the signal's units.
        """
        return parameters

    def noise_factor(self, frames: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "*channels"]:
        """Compute the factor that turns `noise` into the noise of these frames' signal.

        It is 1 by default. It differs where a frame is the mean of several draws, as a binomial's is.

        Args:
            frames: the observations as a NumPy array, `[rows, *frame]`.

        Returns:
            The factor for each channel, `[*channels]`.
        """
        return np.ones(self.sources.shape)

    def spaced_levels(self, low: float, high: float, size: int) -> Float[np.ndarray, " size"]:
        """Choose starting levels that are about equally hard to tell from their neighbours.

        By default they are evenly spaced.

        Args:
            low: the lowest level.
            high: the highest level.
            size: the number of levels.

        Returns:
            The levels in rising order, `[size]`.
        """
        return np.linspace(low, high, size)

    def survey(self, values: Float[np.ndarray, "traces frames ..."], num_states: int) -> Survey:
        """Choose the units in which to fit the data, and guess their noise.

        It runs in NumPy, before a fit. The default keeps the data's units. A family that changes them must
        also write `rescaled`.

        Args:
            values: the data, `[N, T, *frame]`, with NaN at missing frames.
            num_states: the number of states that will be fitted.

        Returns:
            The standard units, the guess at the noise, and its floor.
        """
        signal = self.signal(values)
        ones = np.ones(self.frame_shape)
        channels = np.moveaxis(signal.reshape(*signal.shape[:2], -1), -1, 0)
        joined = Survey._joined(survey_signal(channel, num_states) for channel in channels)
        return Survey(0 * ones, ones, (joined.noise * joined.scale).reshape(self.sources.shape), 0 * ones)

    def vague_prior(
        self, frames: Float[Array, "rows ..."], weights: Float[Array, " rows"], size: int
    ) -> Self:
        """Make the default weak prior for a component of a mixture model of these data.

        Args:
            frames: the observations, `[rows, *frame]`, with NaN at missing entries.
            weights: how much each row counts, `[rows]`.
            size: the number of components.

        Returns:
            One distribution with no batch axes, which serves every component.
        """
        mean, deviation = moments(self.signal(frames), weights)
        return self.around(mean, deviation, deviation / size)

    def rescaled(self, shift: Array, scale: Array) -> Self:
        """Express the same distribution in other units, for the observations `shift + scale * x`.

        The default returns it unchanged, which suits a family whose `survey` keeps the data's units.

        Args:
            shift: what is added after scaling, in the new units. It is a number, or one for each column.
            scale: the new units in one old unit. It is a number, or one for each column.

        Returns:
            The distribution in the new units.
        """
        return self

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> Any:
        """Make the model of a frame during which the state jumps, for `blur=True`.

        The batch shape must be `[K, lanes]`, where lanes are the chains that are computed side by side. By
        default it raises `ValueError`.

        Args:
            same_level: True for the pairs of states that share a level, `[K, K]`.

        Returns:
            A pytree with lanes on the last axis of its arrays. Its method `weights` gives a frame's weight
            for each pair of states, and `sums` its statistics, as in `hbjax.families.edges.GaussianEdges`.
        """
        raise ValueError(f"{type(self).__name__} has no model of a jump in mid-frame. Fit it without blur.")

    @abc.abstractmethod
    def around(self, level: Array, spread: Array, noise: Array) -> Self:
        """Make a weak distribution with about this level, spread and noise.

        `hb.fit` builds its starts with it, and may ask for any level, so clip the level to those that the
        family has. Make it a class method, or else also write `suited_to`.

        Args:
            level: the mean signal, `[*batch, *channels]`.
            spread: the standard deviation of the level between traces. It broadcasts against `level`, and a
                family may ignore it.
            noise: the standard deviation of the signal within a state. It broadcasts against `level`, and a
                family may ignore it.

        Returns:
            A member of the family with batch shape `[*batch]`.
        """

    @property
    @abc.abstractmethod
    def level(self) -> Float[Array, "*batch_and_channels"]:
        """The mean signal of each distribution, `[*batch, *channels]`, in the signal's units."""

    @property
    @abc.abstractmethod
    def spread(self) -> Float[Array, "*batch_and_channels"]:
        """The standard deviation of the level, `[*batch, *channels]`, in the signal's units.

        In a prior it is the variation between traces, and in a posterior the uncertainty of one trace's
        level.
        """

    @property
    @abc.abstractmethod
    def noise(self) -> Float[Array, "*batch_and_channels"]:
        """The standard deviation of the signal within a state, `[*batch, *channels]`, in its units."""
