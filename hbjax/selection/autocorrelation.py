"""Whether the signal wanders within its levels, as diffusion in a well, drift or a filter make it do.

Discrete states leave residuals with no memory. If the residuals can be predicted from their own past, more
states would gain likelihood too, but only as steps of a staircase laid over a slope. So each number of levels
is credited with what that prediction gains, and a further level has to beat it.

The residuals are replaced by normal scores, which makes the gain that of a Gaussian copula: a true gain in
likelihood, whatever the shape of the noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from hbjax.inference.noise_shapes import Residuals
from hbjax.numerics.ragged import Ragged

DECAYS = 0.0, 0.5, 0.8, 0.93, 0.98
"""A residual is predicted from running means of the earlier ones, which forget at these rates."""

MARKED = 0.2
"""The signal wanders if the past predicts the residuals with this correlation."""


class Autocorrelation(NamedTuple):
    """The nats that the prediction gains, less its penalty, and its correlation with the residuals."""

    gain: float = 0.0
    correlation: float = 0.0

    @property
    def is_marked(self) -> bool:
        """Whether the signal wanders enough to speak of."""
        return self.correlation >= MARKED


def mean_residuals(residuals: Residuals) -> Float[np.ndarray, "frames channels"]:
    """Each frame's residual, averaged over the levels that it may be on. NaN if it was not observed."""
    on_level = residuals.on_level
    return np.sum([on_level[..., [n]] * residuals.from_level(n) for n in range(on_level.shape[-1])], 0)


def _of_channel(channel: Ragged, penalty: float) -> Autocorrelation:
    from scipy.optimize import nnls

    values = channel.flat
    seen = ~np.isnan(values)
    _, place, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
    scores = np.zeros(values.shape, np.float32)
    scores[seen] = ndtri((np.cumsum(counts) - counts / 2) / seen.sum())[place]
    past = np.stack([_running_mean(channel.like(scores), decay)[seen] for decay in DECAYS], 1).astype(float)
    target = scores[seen].astype(float)
    # Only positive memory counts. Frames that may be on either of two levels leave a negative one.
    root = np.linalg.cholesky(past.T @ past + 1e-6 * np.eye(len(DECAYS)))
    weights, _ = nnls(root.T, np.linalg.solve(root, past.T @ target))
    left = np.sum((target - past @ weights) ** 2) / max(target @ target, 1e-30)
    gain = -len(target) / 2 * np.log(max(left, 1e-30)) - penalty * max(int(np.count_nonzero(weights)), 1)
    return (
        Autocorrelation(float(gain), float(np.sqrt(1 - left)))
        if gain > 0 and target.any()
        else Autocorrelation()
    )


def _running_mean(scores: Ragged, decay: float) -> Float[np.ndarray, " frames"]:
    """The exponentially weighted mean of a chain's frames before each one. Each pass doubles its reach."""
    time = scores.time
    mean = (1 - decay) * np.roll(scores.flat, 1) * (time > 0)
    reach = 1
    while decay**reach > 1e-3 and reach < scores.longest:
        mean[reach:] += decay**reach * mean[:-reach] * (time[reach:] >= reach)
        reach *= 2
    return mean


def measure_autocorrelation(residuals: Residuals, penalty: float) -> Autocorrelation:
    """That of the channel that wanders most. Each term of the prediction costs `penalty` nats."""
    channels = mean_residuals(residuals).T
    return max(_of_channel(residuals.signal.like(channel), penalty) for channel in channels)
