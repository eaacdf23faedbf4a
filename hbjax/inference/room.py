"""One compiled loop for several models.

On small data the loop takes far longer to compile than to run. Models that are to be compared therefore run
as special cases of one roomy model: a spare state is one that no transition enters, no outliers are outliers
of share zero, Gaussian noise is a shape with no tail, and an instant is a blurred frame that shows only its
end. The rest of the search never sees the roomy model.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Position
from hbjax.ensemble.outliers import RELATIVE_WIDTHS, Outliers
from hbjax.families import Dirichlet, NoiseShape, NormalGamma
from hbjax.model.description import Model
from hbjax.numerics.trees import take_on_host

MIN_STATES = 4
"""The fewest states of a roomy model that serves several numbers of them. More come in pairs."""

_WIDTH = 1e6
"""That of outliers which never occur. They clip a frame only if it lies a million widths away."""


def _module(kind: type, **fields: Any) -> Any:
    """A module of NumPy arrays. Its constructor would move them to a device, and compile for each shape."""
    module: Any = object.__new__(kind)
    vars(module).update(fields)
    return module


def _states(batch: HMMDistribution | HMMStatistics, order: np.ndarray) -> dict[str, Any]:
    """The fields of a batch, on the host, with the states in this order."""
    rows: tuple = (slice(None), order)
    return {
        "initial": take_on_host(batch.initial, rows),
        "transition": take_on_host(take_on_host(batch.transition, rows), (slice(None), *rows)),
        "emission": take_on_host(batch.emission, rows),
    }


class Room(NamedTuple):
    """What the roomy model has.

    Attributes:
        blur, outliers, noise_shape: as in `Model`.
        instants: whether it also serves the models without blur.
        spare_states: whether it has more states than it needs, so as to serve several numbers of them.
    """

    blur: bool
    outliers: bool
    noise_shape: bool
    instants: bool = False
    spare_states: bool = True

    @classmethod
    def of(cls, widest: Model, *, spare_states: bool) -> "Room":
        """The room for this model, and for those that lack some of its parts."""
        is_simple = isinstance(widest.family, NormalGamma) and widest.exposure == 1
        return cls(widest.blur, widest.outliers, widest.noise_shape, widest.blur and is_simple, spare_states)

    def for_model(self, model: HMMDistribution) -> "Room":
        """This room or, if it cannot serve a model without blur, one that can."""
        return self if self.instants else self._replace(blur=model.blur)

    def widened(self, batch: HMMDistribution) -> HMMDistribution:
        """A batch of distributions as the same ones in the roomy model."""
        size, count, dtype = batch.num_states, batch.batch_shape[0], batch.dtype
        states = np.arange(max(size + size % 2, MIN_STATES) if self.spare_states else size)
        order = np.where(states < size, states, 0)
        fields = _states(batch, order)
        for name in "initial", "transition":
            fields[name].concentration[..., size:] = 0

        shape = take_on_host(batch.noise_shape, (slice(None), order))
        if shape is None and self.noise_shape:
            zeros = np.zeros((count, len(order)), dtype)
            shape = _module(NoiseShape, share=zeros, offset=zeros, width=zeros + 1)
        outliers = batch.outliers
        if outliers is None and self.outliers:
            only_signal = np.tile(np.eye(1 + len(RELATIVE_WIDTHS), dtype=dtype)[0], (count, 1))
            zeros = np.zeros(count, dtype)
            shares = _module(Dirichlet, concentration=only_signal)
            outliers = _module(Outliers, shares=shares, centre=zeros, width=zeros + _WIDTH)
        return dataclasses.replace(batch, **fields, outliers=outliers, noise_shape=shape, blur=self.blur)

    def widened_position(self, position: Position, owner: np.ndarray) -> Position:
        """The same for a position whose chains have these priors."""
        prior = self.widened(position.prior)
        posterior = self.widened(position.posterior)
        # A spare state has no frames, so its posterior must be its prior, or it would pay a divergence.
        spare = slice(position.prior.num_states, None)
        for distributions, priors in zip(
            jax.tree.leaves((posterior.transition, posterior.emission)),
            jax.tree.leaves((prior.transition, prior.emission)),
            strict=True,
        ):
            distributions[:, spare] = priors[owner, spare]
        return Position(prior, position.log_weights, posterior)


def narrowed(tree: Any, like: HMMDistribution) -> Any:
    """With every batch of distributions or statistics in it brought back from a roomy model to this one."""
    order = np.arange(like.num_states)

    def narrow(batch: Any) -> Any:
        if not isinstance(batch, HMMDistribution | HMMStatistics):
            return batch
        fields = _states(batch, order)
        fields["outliers"] = None if like.outliers is None else batch.outliers
        if isinstance(batch, HMMStatistics):
            return batch._replace(**fields)
        shape = like.noise_shape and take_on_host(batch.noise_shape, (slice(None), order))
        return dataclasses.replace(batch, **fields, noise_shape=shape, blur=like.blur)

    return jax.tree.map(narrow, tree, is_leaf=lambda node: isinstance(node, HMMDistribution | HMMStatistics))
