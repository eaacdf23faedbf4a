"""`hb.clean`: from raw donor and acceptor intensities to the frames in which FRET means something."""

import math
import numbers
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import with_channels
from hbjax.fitting.preparation import as_traces
from hbjax.io import photophysics
from hbjax.support.checks import check_whole_number, is_data_frame
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.text import count
from hbjax.tables.ratios import FRET, Ratios

Background = Literal["auto"] | float | tuple[float, float]

MIN_FRET = 0.1
MAX_BLINK = 20
MIN_FRAMES = 5


def _check_number(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) < high:
        allowed = f"from {low:g} to under {high:g}" if high < math.inf else "above 0"
        raise ValueError(f"{name} must be a number {allowed}; got {value!r}.")


def _given_background(background: Any) -> np.ndarray | None:
    if isinstance(background, str) and background == "auto":
        return None
    levels = np.asarray(background)
    if levels.shape not in ((), (2,)) or levels.dtype.kind not in "iuf" or not np.isfinite(levels).all():
        raise ValueError(f'background must be "auto", a number, or (donor, acceptor); got {background!r}.')
    return np.broadcast_to(levels.astype(float), 2)


def _pieces(usable: Bool[np.ndarray, " frames"], max_blink: int) -> list[slice]:
    """The stretches that begin and end with a usable frame, and hold no longer gap than a blink."""
    frames = np.flatnonzero(usable)
    groups = np.split(frames, np.flatnonzero(np.diff(frames) > max_blink + 1) + 1)
    return [slice(group[0], group[-1] + 1) for group in groups if len(group)]


def source_name(name: str, originals: Any) -> str:
    """The name of the raw trace that a clean one was cut from."""
    return name if name in originals else name.rpartition("@")[0]


def clean(
    traces: Traces,
    *,
    background: Background = "auto",
    leakage: float = 0.0,
    gamma: float = 1.0,
    min_fret: float | None = MIN_FRET,
    max_blink: int = MAX_BLINK,
    min_frames: int = MIN_FRAMES,
    fret_range: tuple[float, float] = FRET_RANGE,
) -> Traces:
    """Correct the intensities, cut each trace where it bleaches, and treat its blinks as missing.

    The result's `notes` count all that was dropped or masked, and its `donor` and `acceptor` are corrected.

    Args:
        traces: with donor and acceptor, as `hb.read` and `hb.fret_traces` give them.
        background: "auto" takes each trace's from its own dark frames. Or give one number, or a pair.
        leakage: the fraction of the donor's signal that appears in the acceptor's channel.
        gamma: the acceptor's brightness relative to the donor's. FRET is A / (A + gamma D).
        min_fret: while FRET stays below this, the acceptor counts as dark. None keeps such frames.
        max_blink: a dark stretch of more frames than this ends a trace. What follows it becomes a trace of
            its own, named for its first frame, such as "movie:7@312".
        min_frames: a trace with fewer usable frames is dropped.
        fret_range: a frame whose ratio lies outside it is treated as missing.
    """
    traces = as_traces(traces, None) if is_data_frame(traces) else traces
    if not isinstance(traces, Traces) or traces.donor is None:
        raise ValueError(
            "The clean-up needs donor and acceptor intensities, and these traces have none. Skip it."
        )
    _check_number("leakage", leakage, 0, 1)
    _check_number("gamma", gamma, math.ulp(0))
    if min_fret is not None:
        _check_number("min_fret", min_fret, math.ulp(0), 1)
    max_blink = check_whole_number("max_blink", max_blink, 0)
    min_frames = check_whole_number("min_frames", min_frames, 1)

    lengths = np.asarray(traces.lengths)
    inside = np.arange(traces.mask.shape[1]) < lengths[:, None]
    raw = np.where(inside, jax.device_get([traces.donor, traces.acceptor]), np.nan).astype(float)
    recorded = ~np.isnan(raw).any(0)
    flashes = recorded & photophysics.flashes(raw)
    raw[:, flashes | ~recorded] = np.nan
    levels, said = photophysics.backgrounds(raw, _given_background(background))
    donor, acceptor = raw - levels[:, :, None]
    donor, acceptor = gamma * donor, acceptor - leakage * donor
    lit = photophysics.lit_frames(donor + acceptor, lengths)
    usable = (
        lit if min_fret is None else photophysics.acceptor_frames(donor, acceptor, lit, lengths, min_fret)
    )

    names = traces.names or tuple(map(str, range(len(traces))))
    pieces = [
        (n, span)
        for n, row in enumerate(usable)
        for span in _pieces(row, max_blink)
        if row[span].sum() >= min_frames
    ]
    kept = np.zeros_like(usable)
    for n, span in pieces:
        kept[n, span] = True
    num_sources = len({n for n, _ in pieces})
    tallies = {
        "lit by a flash of the illumination": flashes,
        "dark or bleached": recorded & ~flashes & ~lit & ~kept,
        "in blinks, which are now missing": recorded & ~flashes & ~usable & kept,
        f"with a dark acceptor (FRET stays under {min_fret}; if that is a state, set min_fret)": lit
        & ~usable
        & ~kept,
        f"in stretches of under {min_frames} frames": usable & ~kept,
    }
    removed = "; ".join(f"{int(frames.sum()):,} {why}" for why, frames in tallies.items() if frames.any())
    if not pieces:
        raise ValueError(
            f"The clean-up left no trace. The frames: {removed}. Set background or min_fret, or skip it."
        )
    notes = [
        f"Clean-up: {said}, leakage {leakage:g}, gamma {gamma:g}.",
        f"Clean-up kept {int((usable & kept).sum()):,} of {count(int(recorded.sum()), 'frame')}"
        + (f". The rest: {removed}." if removed else "."),
    ]
    if num_sources < len(traces):
        notes.append(
            f"Clean-up dropped {count(len(traces) - num_sources, 'trace')} with too few usable frames."
        )
    if num_sources < len(pieces):
        notes.append(
            f"Clean-up cut {count(num_sources, 'trace')} into {len(pieces):,} at dark stretches of over "
            f"{max_blink} frames."
        )
    ratios = Ratios(fret_range)
    signals = [
        ratios.of(np.where(usable[n, span], donor[n, span], np.nan), acceptor[n, span]) for n, span in pieces
    ]
    cleaned = Traces.from_list(
        signals,
        traces.dt and traces._own_dt[[n for n, _ in pieces]],
        names=[f"{names[n]}@{span.start}" if span.start else names[n] for n, span in pieces],
        notes=[*(note for note in traces.notes if not Ratios.wrote(note)), *notes, *ratios.notes],
        label=FRET,
    )
    cleaned = cleaned.replace(
        metadata={name: [own[n] for n, _ in pieces] for name, own in traces.metadata.items()}
    )
    channels = {"donor": donor, "acceptor": acceptor} | ({} if traces.alex is None else {"alex": traces.alex})
    return with_channels(
        cleaned, **{name: [own[n, span] for n, span in pieces] for name, own in channels.items()}
    )
