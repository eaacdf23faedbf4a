"""A fitted experiment that can be simulated again, and decoded as the data were."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.decoding import paths_on
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.simulation import draw_ensemble, with_outliers
from hbjax.families import NormalGamma
from hbjax.kinetics.jumping import time_in_states
from hbjax.numerics.trees import seed_of, take_on_host


class Replica(NamedTuple):
    """
    Attributes:
        posterior, traces: each trace's.
        log_steps: as in `Frames`, if the transitions change from frame to frame.
        rates: each trace's, per frame, if its frames average over any number of jumps.
    """

    posterior: HMMDistribution
    traces: Traces
    log_steps: Any = None
    rates: Float[np.ndarray, "traces states states"] | None = None

    def simulate(self, key: PRNGKeyArray) -> Float[np.ndarray, "traces frames ..."]:
        """New values, which lack the entries that the data lack."""
        given, size = np.asarray(self.traces.values), self.traces.mask.shape[1]
        if self.rates is None:
            arguments = self.traces.lengths, size, np.nan_to_num(given), self.log_steps
            values = draw_ensemble(key, self.posterior, *arguments)[0]
        else:
            values = self._averaged(key, self.rates, size).astype(given.dtype)
        # A state that the data never visit may draw an infinite noise.
        return np.where(np.isnan(given), np.nan, np.nan_to_num(values))

    def _averaged(self, key: PRNGKeyArray, rates: np.ndarray, num_frames: int) -> np.ndarray:
        rng, shared = np.random.default_rng(seed_of(key)), take_on_host(self.posterior, 0)
        fractions = time_in_states(rng, rates, np.asarray(self.posterior.initial.mean), num_frames)
        family = shared.state_emission
        level, variance = fractions @ np.asarray(family.level), fractions @ np.square(family.noise)
        if not isinstance(family, NormalGamma):
            return rng.poisson(level)
        values: Any = rng.normal(level, np.sqrt(variance)).astype(shared.dtype)
        return values if shared.outliers is None else np.asarray(with_outliers(key, shared.outliers, values))

    def paths(self, values: np.ndarray) -> Int[np.ndarray, "traces frames"]:
        """The best paths for these values."""
        frames = Frames.raw(Traces(values, self.traces.mask, self.traces.lengths))
        return np.asarray(paths_on(self.posterior, dataclasses.replace(frames, log_steps=self.log_steps)))
