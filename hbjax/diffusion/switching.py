"""`hb.fit_tracks`: particles that switch between states of diffusion, as an HMM on their jumps."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int

from hbjax.diffusion.brownian_result import BrownianMixture, state_table
from hbjax.diffusion.calibration import as_tracks
from hbjax.diffusion.correction import corrected
from hbjax.diffusion.optics import Optics
from hbjax.diffusion.tracks import Tracks
from hbjax.ensemble import Traces
from hbjax.families import InverseGamma
from hbjax.fitting.result import Fit
from hbjax.numerics import Interval, Solution
from hbjax.numerics.interval import CONFIDENCE
from hbjax.results import summary
from hbjax.results.population import Rates
from hbjax.selection.given_states import fit
from hbjax.support.files.limits import MAX_FRAMES
from hbjax.support.selection import Selection
from hbjax.support.text import Block, as_html, as_text, count

__all__ = ["TrackFit", "fit_tracks"]

LABEL = "Apparent diffusion (um^2/s)"


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TrackFit:
    """The K states of diffusion that `hb.fit_tracks` found, from slow to fast, and the rates between them.

    `print` shows the coefficients, the occupancies and the rates, with intervals.

    Attributes:
        tracks: the `hb.Tracks` that were fitted.
        fit: the underlying `hb.Fit`, which `hb.save` takes. Its signal is `r² / (2 d dt)` for a jump of
            length r in d dimensions, so its levels are the apparent coefficients `D + error² / dt`, in µm²/s.
            Its levels and rates are corrected as `hb.fit_tracks` describes, but its `prior` and `posterior`
            are not.
        fitted: the index of the track behind each trace of `fit`, `[N]`. A track with no jump of one frame
            has no trace.
    """

    tracks: Tracks
    fit: Fit
    fitted: Int[np.ndarray, " traces"]
    _optics: Optics

    @property
    def diffusion(self) -> Float[np.ndarray, " states"]:
        """Each state's diffusion coefficient, `[K]`, in µm²/s.

        It is 0 if the localisation error alone explains the state's jumps.
        """
        return self._optics.diffusion(2 * self.tracks.dt * self.fit.means)

    @property
    def occupancy(self) -> Float[np.ndarray, " states"]:
        """The share of the time that the tracks spend in each state, `[K]`."""
        return self.fit.states.occupancy

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's assumptions and warnings, as sentences."""
        return *self.fit.notes, *self._optics.cautions(self._variances())

    def _variances(self, confidence: float = CONFIDENCE) -> Interval:
        return Interval(
            *(2 * self.tracks.dt * part for part in vars(self.fit.levels(confidence=confidence)).values())
        )

    def _jump_shares(self) -> Float[np.ndarray, " states"]:
        return self.occupancy

    def coefficients(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Compute the diffusion coefficients with their intervals, which take the localisation error as
        exact.

        Args:
            confidence: the probability that each interval covers, between 0 and 1.

        Returns:
            An `hb.Interval` whose `value`, `lower` and `upper` are `[K]`, in µm²/s.
        """
        return self._optics.coefficients(self._variances(confidence))

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Compute the share of the time spent in each state, with intervals.

        Args:
            confidence: the probability that each interval covers, between 0 and 1.

        Returns:
            An `hb.Interval` whose `value`, `lower` and `upper` are `[K]`, between 0 and 1.
        """
        return self.fit.occupancies(confidence=confidence)

    def rates(self, *, confidence: float = CONFIDENCE) -> Rates:
        """Compute the rates of switching between the states, with intervals.

        Args:
            confidence: the probability that each interval covers, between 0 and 1.

        Returns:
            The `hb.Rates`, per second, as from `Fit.rates`.
        """
        return self.fit.rates(confidence=confidence)

    def paths(self) -> list[Int[np.ndarray, " jumps"]]:
        """Find the most probable state at the start of every jump, by the Viterbi algorithm.

        Returns:
            A list with an array `[jumps]` for each track. A track that was not fitted has -1 throughout.
        """
        jumps = self.tracks._jumps
        first = _first_frames(self.tracks)
        states = np.full(len(jumps.track), -1)
        paths = self.fit.paths()
        begins = np.full(len(self.tracks), -1)
        begins[self.fitted] = np.cumsum([0, *map(len, paths[:-1])])
        known = begins[jumps.track] >= 0
        states[known] = np.concatenate(paths)[(begins[jumps.track] + jumps.start - first[jumps.track])[known]]
        return np.split(states, np.cumsum(np.maximum(self.tracks.lengths - 1, 0))[:-1])

    def _summary(self) -> list[Block]:
        fit = self.fit
        kind = "shared" if self.fit.model == "shared" else "hierarchical"
        return [
            f"Switching diffusion, {kind}: {count(fit.num_states, 'state')}, {self.tracks._headline}",
            "",
            state_table(self.coefficients(), self.occupancies()),
            *summary.kinetic_tables(fit.ensemble, fit.model != "shared"),
            "In brackets: 95% intervals.",
            *summary.ending(fit),
        ]

    def __repr__(self) -> str:
        return as_text(self._summary(), self.notes)

    def _repr_html_(self) -> str:
        return as_html(self._summary(), self.notes)


Diffusion = BrownianMixture | TrackFit


def _within(result: Any) -> Any:
    result = result.best if isinstance(result, Selection) else result
    return result.value if isinstance(result, Solution) else result


def is_diffusion(result: Any) -> bool:
    return isinstance(_within(result), Diffusion)


def diffusion_of(result: Any) -> Diffusion:
    """The states in any result of a fit to tracks. A selection stands for its best fit."""
    if not is_diffusion(result):
        raise TypeError(
            f"Expected a result of brownian_mixture or hb.fit_tracks; got {type(result).__name__}."
        )
    return _within(result)


def _first_frames(tracks: Tracks) -> Int[np.ndarray, " tracks"]:
    return tracks.frames[np.minimum(np.cumsum(tracks.lengths) - tracks.lengths, len(tracks.frames) - 1)]


def on_frames(
    tracks: Tracks, values: Float[np.ndarray, "jumps ..."]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values of the jumps as traces with a frame for each frame time, their lengths, and their tracks.

    A state may change within a gap, so its frames are NaN.
    """
    single = tracks._jumps.frames == 1
    jumps = tracks._jumps.where(single)
    first = _first_frames(tracks)
    if len(jumps.track) == 0:
        raise ValueError("Every jump skips a frame. Number the frames 0, 1, 2 and so on, and set dt to suit.")
    fitted, rows = np.unique(jumps.track, return_inverse=True)
    lengths = (tracks.frames[np.cumsum(tracks.lengths) - 1] - first)[fitted]
    if len(fitted) * int(lengths.max()) > MAX_FRAMES:
        raise ValueError(
            f"Track {tracks.names[fitted[lengths.argmax()]]} spans {lengths.max():,} frames, too many "
            f"beside {count(len(fitted), 'track')}. Cut it into pieces, or check its frame numbers."
        )
    padded = np.full((len(fitted), lengths.max(), *values.shape[1:]), np.nan)
    padded[rows, jumps.start - first[jumps.track]] = values[single]
    return padded, lengths, fitted


def _as_traces(tracks: Tracks) -> tuple[Traces, Int[np.ndarray, " traces"]]:
    values, lengths, fitted = on_frames(tracks, tracks._jumps.squares / (2 * tracks.dimensions * tracks.dt))
    gaps = tracks.counts["jumps_over_gaps"]
    notes = list(tracks.notes)
    if gaps:
        notes.append(f"Treated as missing: {count(gaps, 'jump')} over a gap.")
    names = [tracks.names[n] for n in fitted]
    return Traces(values, None, lengths, tracks.dt, names=names, notes=notes, label=LABEL), fitted


def fit_tracks(
    tracks: Tracks,
    num_states: int,
    *,
    localization_error: float,
    shared: bool = True,
    groups: Sequence[Hashable] | None = None,
    **options: Any,
) -> TrackFit:
    """Estimate diffusion coefficients and switching rates, by fitting an HMM to the jumps of particle tracks.

    Use it for particles that change state within a track; if they do not, use `hb.models.brownian_mixture`. A
    jump over a gap is treated as missing, though its frames take time.

    The HMM takes jumps as independent, and states as lasting whole frames. But a spot's error enters two
    jumps, and a switch falls within a frame, so the coefficients and the rates are then corrected for both.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        num_states: the number of states, K.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        shared: whether all tracks have the same coefficients and rates. With False they vary about a learned
            prior, which takes tracks of some tens of frames.
        groups: a label for each track, such as its condition, to fit groups as `hb.fit` does. None makes one
            group.
        **options: those of `hb.fit`, which describes them, such as `key`, `scheme`, `search_rounds`,
            `max_steps`, `tolerance` and `progress`. `emission` and `keep_constant` are set here.

    Returns:
        A `TrackFit`, with the states from slow to fast.

    Example:
        >>> import hbjax as hb
        >>> tracks = hb.simulate_tracks(
        ...     [1, 8], [0.5, 0.5], 32, 128, dt=0.01, localization_error=0.03, rates=[[0, 3], [3, 0]]
        ... ).tracks
        >>> found = hb.fit_tracks(tracks, 2, localization_error=0.03)
        >>> found.diffusion.round().tolist()  # µm²/s
        [1.0, 8.0]
        >>> found.paths()[0].shape  # a state for each jump
        (127,)
    """
    tracks = as_tracks(tracks)
    optics = Optics.of(tracks, localization_error)
    traces, fitted = _as_traces(tracks)
    if groups is not None:
        if len(groups) != len(tracks):
            raise ValueError(
                f"groups must have a label for each of the {len(tracks)} tracks; got {len(groups)}."
            )
        groups = [
            label for label, kept in zip(groups, np.isin(range(len(tracks)), fitted), strict=True) if kept
        ]
    if shared and (groups is not None or options.get("num_populations", 1) != 1):
        raise ValueError("Groups and populations of tracks each need a learned prior. Set shared=False.")
    emission = InverseGamma(1.0, 1.0, dimensions=tracks.dimensions)
    hmm = fit(
        traces,
        num_states,
        emission=emission,
        shared=shared,
        groups=groups,
        keep_constant=True,
        plain=True,
        **options,
    )
    jumps = on_frames(tracks, tracks._jumps.displacement)[0]
    return TrackFit(tracks, corrected(hmm, jumps, optics.error), fitted, optics)
