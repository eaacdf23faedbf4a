"""What the microscope does to Brownian jumps: localisation error, gaps, and the focal depth."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from hbjax.diffusion.tracks import Jumps, Tracks, check_tracks
from hbjax.numerics import Interval
from hbjax.support.checks import check_quantity
from hbjax.support.text import figure


@dataclasses.dataclass(frozen=True)
class Optics:
    """A jump of one frame has the variance v = 2 (D dt + error^2) along each axis."""

    dt: float
    error: float
    depth: float | None = None

    @classmethod
    def of(cls, tracks: Tracks, localization_error: Any, focal_depth: Any = None) -> "Optics":
        check_tracks(tracks)
        meaning = "the standard deviation of a spot's position along one axis, in micrometres"
        error = check_quantity("localization_error", meaning, localization_error, zero=True)
        if focal_depth is None:
            return cls(tracks.dt, error)
        return cls(tracks.dt, error, check_quantity("focal_depth", "a thickness in micrometres", focal_depth))

    def variance(self, diffusion: Any) -> Any:
        return 2 * (diffusion * self.dt + self.error**2)

    def diffusion(self, variance: Any) -> np.ndarray:
        """Zero where the error alone explains the variance."""
        return np.maximum((np.asarray(variance, float) / 2 - self.error**2) / self.dt, 0)

    def coefficients(self, variances: Interval) -> Interval:
        return Interval(*map(self.diffusion, (variances.value, variances.lower, variances.upper)))

    def cautions(self, variances: Interval) -> list[str]:
        """A note if a state moves significantly less than the error alone would make it seem to."""
        if not np.any(variances.upper < self.variance(0)):
            return []
        most = figure(np.sqrt(np.min(variances.value) / 2))
        return [
            f"The slowest state moves less than a localisation error of {self.error:g} um explains, so its "
            f"coefficient is given as 0. The error is probably {most} um or less."
        ]

    def one_frame_squares(self, jumps: Jumps) -> Float[np.ndarray, " jumps"]:
        """Squared lengths with the mean that one frame would give. A gap adds motion, but no error."""
        lacking = 2 * self.error**2 * jumps.displacement.shape[1] * (jumps.frames - 1)
        return (jumps.squares + lacking) / jumps.frames

    def remaining(self, variance: Any) -> np.ndarray:
        """The probability that a particle anywhere in the focal depth is there a frame later."""
        from scipy.special import erf

        if self.depth is None:
            return np.ones(np.shape(variance))
        u = self.depth / np.sqrt(4 * self.diffusion(variance) * self.dt + 1e-300)
        return erf(u) + np.expm1(-(u**2)) / (u * np.sqrt(np.pi))

    def log_likelihood(self, jumps: Jumps, variance: float, num_tracks: int) -> Float[np.ndarray, " tracks"]:
        """The exact log density of each track's displacements.

        Two jumps in a row share a spot and its error, so their covariance is tridiagonal.
        """
        from scipy.linalg import cho_solve_banded, cholesky_banded

        shared = min(self.error**2, variance / 2)
        linked = (np.diff(jumps.track) == 0) & (jumps.start[1:] == (jumps.start + jumps.frames)[:-1])
        bands = [(variance - 2 * shared) * jumps.frames + 2 * shared, np.append(-shared * linked, 0)]
        factor = cholesky_banded(np.array(bands), lower=True)
        squares = jumps.displacement * cho_solve_banded((factor, True), jumps.displacement)
        terms = np.sum(squares + np.log(2 * np.pi * factor[0, :, None] ** 2), 1)
        return -np.bincount(jumps.track, terms, num_tracks) / 2
