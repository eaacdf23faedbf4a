"""What was learned of the instrument, as plain data."""

import dataclasses

import numpy as np
from jaxtyping import Float

from hbjax.numerics.ragged import Ragged

PARTS = {"offsets": "Offsets", "gains": "Gains", "baseline": "Baseline", "memory": "Memory"}
"""The options that pin its parts, and their names in words."""


@dataclasses.dataclass(frozen=True, eq=False)
class Instrument:
    """The frames as the hidden Markov model sees them, and the way there. All is in the signal's units.

    A molecule whose corrected level is m was recorded at `baseline + gain * m`.

    Attributes:
        signal: the corrected frames, with NaN wherever nothing was observed.
        baseline: each trace's offset, drift and hum together.
        gains: each trace's. Their mean is 1.
        log_weight: what to add to the bound on `signal`, in nats: the log Jacobian, less the divergence of
            each part from its prior, less the penalty for what was learned of those priors.
        offset_spread, gain_spread: their standard deviations between molecules.
        drift: the root mean square of the slow part of the baseline.
        hum: the frequencies of its lines, in cycles a frame, from the strongest down.
        memory: the correlation of the noise in one frame with that in the next.
        filter: the a_k with which x_t = sum_k a_k x_(t-k) + (1 - sum_k a_k) u_t undoes a filter, from k = 1.
        is_steadied: whether the noise of a ratio was first evened out, as in `ratio.py`.
    """

    signal: Ragged
    baseline: Ragged
    gains: Float[np.ndarray, " traces"]
    log_weight: float = 0.0
    offset_spread: float = 0.0
    gain_spread: float = 0.0
    drift: float = 0.0
    hum: tuple[float, ...] = ()
    memory: float = 0.0
    filter: tuple[float, ...] = ()
    is_steadied: bool = False

    @classmethod
    def ideal(cls, recorded: Ragged) -> "Instrument":
        """One that changes nothing."""
        return cls(recorded, recorded.like(np.zeros_like(recorded.flat)), np.ones(len(recorded)))

    @property
    def parts(self) -> list[str]:
        """The names of the parts that it has."""
        sizes = self.offset_spread, self.gain_spread, self.drift or self.hum, self.memory or self.filter
        return [part for part, size in zip(PARTS, sizes, strict=True) if size]

    @property
    def offsets(self) -> Float[np.ndarray, " traces"]:
        """The mean of each trace's baseline."""
        return self.baseline.like(self.baseline.flat.astype(float)).reduce(np.add) / np.maximum(
            self.baseline.lengths, 1
        )

    def as_recorded(self, levels: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
        """Where a corrected level of each frame lies in the recording."""
        return self.baseline.flat + np.repeat(self.gains, self.baseline.lengths) * levels

    def describe(self, dt: float | None) -> dict[str, str]:
        """The size of each of its parts, in words."""
        slow = [f"a drift of {self.drift:.2g}"] * bool(self.drift)
        if self.hum:
            pitch = f"{self.hum[0] / dt:.3g} Hz" if dt else f"{self.hum[0]:.3g} cycles a frame"
            slow.append(f"hum at {pitch}" + f" and {len(self.hum) - 1} more" * (len(self.hum) > 1))
        words = {
            "offsets": f"with a spread of {self.offset_spread:.2g}",
            "gains": f"with a spread of {self.gain_spread:.0%}",
            "baseline": " and ".join(slow),
            "memory": "a filter that smooths the signal too"
            if self.filter
            else f"a correlation of {self.memory:.2f} in the noise of neighbouring frames",
        }
        return {part: words[part] for part in self.parts}
