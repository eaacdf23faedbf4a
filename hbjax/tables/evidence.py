"""What the numbers themselves say of their layout. Every guess of a reader rests on one of these tests.

Each test looks at a sample of limited size, so its cost does not grow with the file.
"""

import enum
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from hbjax.support.files.conventions import FRET_RANGE

Series = Float[np.ndarray, " frames"]
Matrix = Float[np.ndarray, "rows columns"]

SIGNIFICANT = 3.0
"""Evidence is a statistic that lies this many standard errors from what chance gives."""

MIN_FRAMES = 10
"""A series with fewer values than this is evidence of nothing."""

SHORT = 100
"""A guess that gives more traces than frames needs evidence, if the traces would be shorter than this."""

MAX_SERIES, MAX_FRAMES = 50, 5000
"""The size of the sample."""

MAX_BINS = 300
"""A longer table is not taken for a histogram."""

MAX_NOISE_RATIO = 20.0
"""Two channels of one camera do not differ by more than this in their noise."""


class Verdict(enum.Enum):
    """What the data say of a guess."""

    FOR = enum.auto()
    AGAINST = enum.auto()
    SILENT = enum.auto()


def _finite(series: Series) -> Series:
    sample = np.asarray(series[:MAX_FRAMES], float)
    return sample[np.abs(sample) < 1e100]


def _standardized(series: Series) -> Series:
    centred = series - series.mean()
    return centred / (np.sqrt(np.mean(centred**2)) or 1)


def _noise(series: Series) -> float:
    """The typical change between frames, which is about the noise. Frames that repeat a value exactly are
    left out."""
    changes = np.abs(np.diff(series))
    return float(np.median(changes[changes > 0])) if changes.any() else 0.0


def repeats(column: np.ndarray) -> bool:
    """Whether most entries equal the one before."""
    return len(column) > 1 and bool(np.mean(column[1:] == column[:-1]) >= 0.5)


def is_clock(column: Series) -> bool:
    """Whether it rises, or would if it were sorted. A damaged time column must not pass for an intensity."""
    seen = column[np.isfinite(column)]
    if len(seen) < 2:
        return len(column) == 1
    steps = np.diff(seen)
    ordered = np.diff(np.sort(seen))
    even = np.mean(np.isclose(ordered, np.median(ordered), 0.1, 0)) > 0.8 and np.median(ordered) > 0
    return bool(np.mean(steps > 0) > 0.9 or (even and len(seen) > 2))


def rises_evenly(series: Series) -> bool:
    """A stricter `is_clock`, for where nothing else suggests one."""
    steps = np.diff(_finite(series))
    return len(steps) > 3 and bool(np.all(steps > 0) and np.mean(steps < 1.2 * steps.min()) > 0.8)


def counts_up(series: Series) -> bool:
    """Whether it is 0, 1, 2 or 1, 2, 3, and so on."""
    return len(series) > 1 and series[0] in (0, 1) and bool(np.all(np.diff(series) == 1))


def are_ratios(values: np.ndarray) -> bool:
    """Whether nearly all lie where FRET does."""
    seen = values[np.isfinite(values)]
    return bool(seen.size and np.mean((seen >= FRET_RANGE[0]) & (seen <= FRET_RANGE[1])) > 0.9)


def is_ratio_of(ratio: Series, donor: Series, acceptor: Series) -> bool:
    """Whether it is acceptor / (donor + acceptor), as far as rounding lets one see."""
    donor, acceptor, ratio = donor[:MAX_FRAMES], acceptor[:MAX_FRAMES], ratio[:MAX_FRAMES]
    with np.errstate(all="ignore"):
        return bool(len(ratio) and np.mean(np.abs(acceptor / (donor + acceptor) - ratio) < 0.01) > 0.8)


def _memory(traces: Iterable[Series]) -> tuple[float, float]:
    """The correlation of neighbouring frames within a trace, and its standard error."""
    sample = (_finite(trace) for trace, _ in zip(traces, range(MAX_SERIES), strict=False))
    usable = [trace for trace in sample if len(trace) > 3]
    if not usable:
        return 0.0, np.inf
    lengths = np.array(list(map(len, usable)))
    rows = np.zeros((len(usable), lengths.max()))
    for row, trace in zip(rows, usable, strict=True):
        row[: len(trace)] = _standardized(trace)
    # Taking a trace's mean away lowers its sum of products by about 1.
    correlation = (np.sum(rows[:, 1:] * rows[:, :-1]) + np.sum(rows.any(1))) / lengths.sum()
    # Series that resemble each other are not independent evidence.
    likeness = np.mean((rows @ rows.T) ** 2 / np.outer(lengths, lengths)) - 1 / lengths.mean()
    return float(correlation), float(np.sqrt(max(likeness, 1 / len(rows)) / lengths.mean()))


def has_memory(traces: Iterable[Series]) -> bool:
    """Whether a frame resembles the one before, as it does when states last."""
    correlation, error = _memory(traces)
    return correlation > SIGNIFICANT * error


def memory_axis(matrix: Matrix) -> int | None:
    """The axis along which a matrix has memory, if there is just one."""
    down = has_memory(matrix.T)
    across = has_memory(matrix)
    return None if down == across else int(across)


def steady_axis(matrix: Matrix) -> int | None:
    """The axis along which it changes clearly less. Molecules differ by more than their frames do."""
    sample = np.asarray(matrix[:300, :300], float)
    sample = np.where(np.abs(sample) < 1e100, sample, np.nan)
    changes = [steps[~np.isnan(steps)] for steps in (np.abs(np.diff(sample, axis=axis)) for axis in (0, 1))]
    size = min(map(len, changes))
    for axis in (0, 1) if size else ():
        smaller = changes[axis].mean() < min(0.8, 1 - SIGNIFICANT / np.sqrt(size)) * changes[1 - axis].mean()
        # Molecules that switch together also differ little from each other, but they have memory.
        correlations = [_memory(along)[0] for along in (sample.T, sample)]
        rival = matrix.shape[1 - axis] >= MIN_FRAMES and correlations[1 - axis] > max(correlations[axis], 0.3)
        if smaller and not rival and matrix.shape[axis] >= MIN_FRAMES:
            return axis
    return None


def padded_axis(matrix: Matrix) -> int | None:
    """The axis along which the series end in NaN."""

    def is_padded(rows: Matrix) -> bool:
        lacking = np.isnan(rows[:MAX_SERIES])
        return bool(np.all(lacking[:, 1:] >= lacking[:, :-1]) and lacking.any() and not lacking[:, 0].any())

    down = is_padded(matrix.T)
    across = is_padded(matrix)
    return None if down == across else int(across)


def time_axis(matrix: Matrix) -> int | None:
    """The axis of the frames, by the first of three tests that tells."""
    tests = memory_axis, steady_axis, padded_axis
    return next((axis for test in tests if (axis := test(matrix)) is not None), None)


def is_implausible(num_traces: int, num_frames: int) -> bool:
    return num_frames < min(num_traces, SHORT)


def is_constant(series: Series) -> bool:
    seen = series[np.isfinite(series)]
    return len(seen) >= MIN_FRAMES and seen.min() == seen.max()


def is_idealized(path: Series, signal: Series) -> bool:
    """Whether `path` is a fit to the signal, or its states: it stays on a few values that explain it."""
    seen = np.isfinite(path[:MAX_FRAMES] + signal[:MAX_FRAMES])
    path, signal = path[:MAX_FRAMES][seen], signal[:MAX_FRAMES][seen]
    if len(path) < MIN_FRAMES or not repeats(path) or repeats(signal):
        return False
    _, state, sizes = np.unique(path, return_inverse=True, return_counts=True)
    # A channel that is set to zero in the dark also repeats, but its other values each occur once.
    if len(sizes) < 2 or np.mean(sizes == 1) > 0.3:
        return False
    residuals = signal - (np.bincount(state, signal) / sizes)[state]
    # Counts of photons from a dim channel repeat too, but seldom for long.
    lasting = np.mean(path[1:] == path[:-1]) > 0.75 or np.any(path % 1)
    return bool(lasting and residuals.var() < 0.5 * signal.var())


def are_alike(columns: Sequence[Series]) -> bool:
    """Whether they could be one kind of signal: of like noise, and with ranges that meet."""
    seen = [values for values in map(_finite, columns[:MAX_SERIES]) if len(values) > 1]
    if not seen:
        return False
    noises = list(map(_noise, seen))
    gap = max(map(np.min, seen)) - min(map(np.max, seen))
    span = max(map(np.ptp, seen))
    return bool(max(noises) <= 3 * min(noises) and gap <= span)


def may_be_one_kind(series: Sequence[Series]) -> bool:
    """A weaker `are_alike`: none only rises, and their noises are not far apart."""
    seen = [values for values in map(_finite, series[:MAX_SERIES]) if len(values) >= MIN_FRAMES]
    noises = [noise for noise in map(_noise, seen) if noise] or [1.0]
    return not any(np.all(np.diff(values) > 0) for values in seen) and max(noises) <= MAX_NOISE_RATIO * min(
        noises
    )


def _goes_negative(channel: Series, top: float) -> bool:
    """Whether it has a level far below zero, which a background that was taken too high would not explain."""
    return bool(np.mean(channel < -max(5 * _noise(channel), top / 2)) > 0.1)


def contains_background(channel: Series, background: Series) -> bool:
    """Whether a channel stays above a background, as it does until that has been subtracted."""
    signal = _finite(channel[:MAX_FRAMES] - background[:MAX_FRAMES])
    return len(signal) > 0 and not _goes_negative(signal, signal.max())


def is_histogram(axis: Series, counts: Series) -> bool:
    """Whether these are bins and their counts: the axis is no clock's, and little lies at its ends."""
    if len(axis) < MIN_FRAMES or not rises_evenly(axis) or not np.all(counts >= 0):
        return False
    spans_fret = FRET_RANGE[0] <= axis[0] <= 0.05 and 0.95 <= axis[-1] <= FRET_RANGE[1]
    tapers = max(*counts[:3], *counts[-3:]) < 0.05 * counts.max()
    # A clock may begin before a trigger, and a recording may last a second, but either alone says little.
    return bool(int(axis[0] < 0) + int(spans_fret) + int(tapers) >= 2 and len(axis) <= MAX_BINS)


def _switch_apart(first: Series, second: Series) -> bool:
    """Whether they are two molecules of one kind: each jumps between the same two levels while the other
    stays.

    In a binding assay the channels also light up at different times, but never both at once.
    """
    both = np.array([first, second])
    smooth = np.median([both[:, :-2], both[:, 1:-1], both[:, 2:]], 0)
    lowest, highest = np.quantile(smooth, [0.05, 0.95], 1)
    span = np.min(highest - lowest)
    if span < 4 * max(map(_noise, both)) or max(np.ptp(lowest), np.ptp(highest)) > span / 4:
        return False
    if min(_memory([channel])[0] for channel in both) < 0.5 or np.corrcoef(np.diff(both))[0, 1] < -0.15:
        return False
    is_high = smooth > (lowest + highest)[:, None] / 2
    if np.bincount(2 * is_high[0] + is_high[1], minlength=4).min() < 0.04 * is_high.shape[1]:
        return False
    if np.any(np.std(smooth - is_high * (highest - lowest)[:, None], 1) > span / 6):
        return False
    steps = np.abs(np.diff(smooth)) / span
    for leading, other in (steps, steps[::-1]):
        answered = np.convolve(other > 0.3, np.ones(3), "same")[leading > 0.5] > 0
        if len(answered) < 2 or answered.mean() > 0.5:
            return False
    return True


def _is_no_pair(first: Series, second: Series) -> bool:
    if is_constant(first) != is_constant(second):
        return bool((first if is_constant(first) else second).any())
    low, high = sorted(map(_noise, (first, second)))
    top = max(first.max(), second.max())
    negative = any(_goes_negative(channel, top) for channel in (first, second))
    fitted = is_idealized(first, second) or is_idealized(second, first)
    return high > MAX_NOISE_RATIO * low or negative or fitted or _switch_apart(first, second)


def _alternate(pairs: list[np.ndarray]) -> bool:
    """Whether in four or more pairs one channel is always far brighter than any other, with a like noise."""
    if len(pairs) < 4:
        return False
    dim, bright = sorted(np.transpose([pair.mean(1) for pair in pairs]), key=np.mean)
    noises = np.mean([list(map(_noise, pair)) for pair in pairs], 0)
    return bool(bright.min() > 2 * np.abs(dim).max() and noises.max() < 4 * noises.min())


def donor_and_acceptor(pairs: Iterable[Iterable[Series]]) -> Verdict:
    """Whether each pair of series is the two channels of one molecule.

    They are if one falls as the other rises, or if many pairs have the same one brighter. They are not if
    either is far below zero, constant, a fit to the other, or on another scale, or if they switch at
    different times. A molecule that never switches is silent.
    """
    products, num_changes, usable = 0.0, 0, []
    for pair, _ in zip(pairs, range(MAX_SERIES), strict=False):
        both = np.array([channel[:MAX_FRAMES] for channel in pair], float)
        first, second = both[:, np.all(np.abs(both) < 1e100, 0)]
        if len(first) >= MIN_FRAMES:
            usable.append(np.array([first, second]))
            products += _standardized(np.diff(first)) @ _standardized(np.diff(second))
            num_changes += len(first) - 1
    if usable and np.mean([_is_no_pair(*pair) for pair in usable]) >= 0.5:
        return Verdict.AGAINST
    # Neighbouring changes share a frame, which makes their products vary half as much again.
    opposed = products < -SIGNIFICANT * np.sqrt(1.5 * num_changes)
    return Verdict.FOR if opposed or _alternate(usable) else Verdict.SILENT
