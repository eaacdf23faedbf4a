"""A first guess at a baseline that moves by more than the levels lie apart, which no ascent would find.

The signal is cut into windows, and each is shifted to lay its histogram on a template. Dynamic programming
keeps the shifts smooth along a trace. The template starts as the histogram of one stretch, and then becomes
that of all the shifted frames. None of this needs the number of levels.
"""

import numpy as np
from jaxtyping import Float, Int

from hbjax.numerics.ragged import Ragged

MAX_WINDOWS = 1000
"""A long trace gets longer windows, so that it has no more than this many."""

STRETCH = 128
"""The frames of the stretch that gives the first template."""

MAX_BINS = 400
"""A bin is half a noise wide, unless the signal would then span more than this many."""

MAX_MOVE = 6
"""The shift changes by at most this many bins from one window to the next."""

FLOOR = 1e-4
"""The template is nowhere below this fraction of its peak, so that no outlier decides."""

NUM_PASSES = 3


def _log_template(bins: Int[np.ndarray, " frames"], size: int, width: float) -> Float[np.ndarray, " size"]:
    from scipy.ndimage import gaussian_filter1d

    density = gaussian_filter1d(np.bincount(bins.clip(0, size - 1), minlength=size).astype(float), width)
    return np.log(density / density.max() + FLOOR)


def _smoothest_best(scores: Float[np.ndarray, "windows shifts"]) -> Int[np.ndarray, " windows"]:
    """The Viterbi path through the shifts, for moves that are Gaussian with a deviation of one bin."""
    moves = np.arange(-MAX_MOVE, MAX_MOVE + 1)
    sources = np.clip(np.arange(scores.shape[1])[:, None] + moves, 0, scores.shape[1] - 1)
    best = scores[0]
    pointers = []
    for row in scores[1:]:
        options = best[sources] - moves**2 / 2
        pointers.append(sources[np.arange(len(row)), options.argmax(1)])
        best = options.max(1) + row
    path = [int(best.argmax())]
    for pointer in reversed(pointers):
        path.append(pointer[path[-1]])
    return np.array(path[::-1])


def tracked_baseline(signal: Ragged, noise: float, window: int, *, has_offsets: bool) -> Ragged:
    """The baseline of each trace, with a mean of zero over all. A `window` has this many frames."""
    seen = signal.like(signal.present)
    rows = [row[mask] for row, mask in zip(signal, seen, strict=True)]
    centres = [np.median(row) if len(row) else 0.0 for row in rows]
    centred = [row - centre for row, centre in zip(rows, centres, strict=True)]
    reach = np.quantile(np.abs(np.concatenate(centred)), 0.999) + 3 * noise
    step = max(noise / 2, 2 * reach / MAX_BINS)
    half = int(reach / step) + 1
    size = 2 * half + 1
    bins = [np.clip(np.round(row / step).astype(int), -half, half) + half for row in centred]

    # A stretch that varies more than most holds several levels, and is still no freak.
    stretches = [part for row in bins if len(row) for part in np.array_split(row, len(row) // STRETCH or 1)]
    ranges = [np.ptp(np.quantile(part, [0.05, 0.95])) for part in stretches]
    first = stretches[np.argsort(ranges)[int(0.8 * len(ranges))]]
    shifted = first - int(np.median(first)) + 2 * half

    baseline = signal.like(np.zeros(len(signal.flat)))
    # Bin b, less the shift s - half, is bin b - s + 2 half of a template that is twice as wide.
    places = np.arange(size)[:, None] - np.arange(size) + 2 * half
    for _ in range(NUM_PASSES):
        table = _log_template(shifted, 2 * size, noise / step / 2)[places]
        aligned = []
        for row, mask, centre, result in zip(bins, seen, centres, baseline, strict=True):
            if not len(row):
                continue
            count = np.clip(len(row) // window, 1, MAX_WINDOWS)
            windows = np.arange(len(row)) * count // len(row)
            histograms = np.bincount(windows * size + row, minlength=count * size).reshape(count, size)
            shifts = _smoothest_best(histograms @ table)
            middles = np.bincount(windows, np.flatnonzero(mask)) / np.bincount(windows)
            result[:] = centre + step * (np.interp(np.arange(len(mask)), middles, shifts) - half)
            aligned.append(row - shifts[windows] + 2 * half)
        shifted = np.concatenate(aligned)
    if not has_offsets:
        for result, mask in zip(baseline, seen, strict=True):
            result -= result[mask].mean() if mask.any() else 0
    return baseline.like(baseline.flat - baseline.flat[seen.flat].mean())
