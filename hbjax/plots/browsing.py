"""The traces for the report's script: arrays end to end, as little-endian bytes in base 64."""

import base64
import hashlib
from typing import Any

import numpy as np

from hbjax.cleaning import Screening, averages
from hbjax.cleaning.result import REASONS
from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import channels_of, names_of, origin, strides
from hbjax.ensemble.traces import observed_values
from hbjax.fitting import Fit
from hbjax.plots.style import COLOURS, signal_edges, signal_label
from hbjax.results import summary
from hbjax.results.per_trace import one_channel, own_levels, signal_of
from hbjax.support.files.conventions import CHOICES_FORMAT
from hbjax.tables.ratios import FRET

MAX_FRAMES = 2_000_000
"""The report's browser holds the first traces, up to this many frames."""

NO_STATE = 255


def _signal(traces: Traces, fit: Fit | None) -> np.ndarray:
    """One number a frame, padded as the traces are."""
    values = observed_values(traces)[0] if fit is None else signal_of(fit)
    first = values.reshape(*values.shape[:2], -1)[..., 0]
    return np.pad(first, [(0, 0), (0, traces.mask.shape[1] - first.shape[1])], constant_values=np.nan)


def _checks(traces: Traces, signal: np.ndarray) -> list[dict | None]:
    """A value of each trace as it was read, by which choices know their data. A clean trace has none."""
    if any(note.startswith("Clean-up") for note in traces.notes):
        return [None] * len(traces)
    values = signal if traces.donor is None else np.asarray(traces.donor)
    known = np.asarray(traces.mask) & np.isfinite(values) & (values != 0)
    return [
        {"frame": origin(name)[1] + int(frame), "value": float(row[frame])} if own[frame] else None
        for name, row, own, frame in zip(names_of(traces), values, known, known.argmax(1), strict=True)
    ]


def _quality(traces: Traces, signal: np.ndarray) -> np.ndarray:
    """The light over its noise or, with no channels, the signal's standard deviation over its noise."""
    seen = np.isfinite(signal)
    if traces.donor is None:
        values = signal
        size = np.sqrt(averages.mean((signal - averages.mean(signal, seen)[:, None]) ** 2, seen))
    else:
        values = np.asarray(traces.donor) + np.asarray(traces.acceptor)
        size = averages.mean(values, seen)
    return np.nan_to_num(size / np.fmax(averages.noise(values, seen), 1e-3 * np.abs(size) + 1e-30))


def _about_paths(
    fit: Fit, pieces: list[tuple[int, slice]], shape: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], list]:
    """Each frame's state and level, and the population of each row, at the places of the fit's traces."""
    states, levels, owners = (
        np.full(shape, NO_STATE, np.uint8),
        np.full(shape, np.nan, np.float32),
        [""] * shape[0],
    )
    titles = [summary.population_title(fit, population) for population in fit.populations]
    own = zip(pieces, fit.paths(), one_channel(fit, own_levels(fit)), fit.memberships.argmax(1), strict=True)
    for (n, span), path, level, population in own:
        states[n, span], levels[n, span] = path, level[path]
        owners[n] = titles[population] if len(titles) > 1 else ""
    return {"path": states, "level": levels}, owners


def browsable(traces: Traces, fit: Fit | None, screening: Screening | None) -> dict[str, Any]:
    """With a screening, a row is a whole molecule. Otherwise it is a trace."""
    pieces = [(n, slice(length)) for n, length in enumerate(np.asarray(traces.lengths))]
    if screening is None:
        shown, signal = traces, _signal(traces, fit)
        checks, quality, arrays = _checks(traces, signal), _quality(traces, signal), {}
    else:
        if traces.names != screening.traces.names or not np.array_equal(
            traces.lengths, screening.traces.lengths
        ):
            raise ValueError(
                "The fit is not of this screening's traces. Fit screening.traces, or drop screening."
            )
        shown, pieces, signal = screening.molecules, screening._pieces, _signal(screening.molecules, None)
        own = _signal(traces, fit)
        for row, (n, span) in zip(own, pieces, strict=True):
            signal[n, span] = np.where(np.isnan(part := row[: span.stop - span.start]), signal[n, span], part)
        checks = _checks(screening._source, _signal(screening._source, None))
        quality, arrays = screening.quality, {"reasons": screening._reasons}
    arrays |= {"signal": signal} | channels_of(shown)
    paths, owners = ({}, [""] * len(shown)) if fit is None else _about_paths(fit, pieces, signal.shape)

    lengths, names = np.asarray(shown.lengths), shown.names or tuple(f"Trace {n}" for n in range(len(shown)))
    size = max(int(np.searchsorted(np.cumsum(lengths), MAX_FRAMES, "right")), 1)
    inside = (np.arange(signal.shape[1]) < np.minimum(lengths, MAX_FRAMES)[:, None])[:size]
    packed = {
        name: base64.b64encode(
            np.asarray(own)[:size][inside].astype("u1" if own.dtype == np.uint8 else "<f4").tobytes()
        ).decode()
        for name, own in (arrays | paths).items()
    }
    molecules = [origin(name)[0] for name in names]
    verdicts = [""] * len(shown) if screening is None else list(screening.verdicts.values())
    low, high = np.nanquantile(_signal(traces, None), [0.001, 0.999]) if fit is None else (0, 0)
    if traces.label == FRET:  # A dark acceptor must stay in view.
        low, high = min(low, 0), max(high, 1)
    margin = (high - low) / 10 or 1
    columns = {
        "names": names,
        "offsets": [origin(name)[1] for name in names],
        "strides": strides(shown),
        "lengths": inside.sum(1).tolist(),
        "checks": checks,
        "quality": np.round(quality.astype(float), 2).tolist(),
        "verdicts": verdicts,
        "owners": owners,
    }
    return (
        {name: list(own[:size]) for name, own in columns.items()}
        | packed
        | {
            "total": len(shown),
            # Choices about one visit of a binding assay must leave the molecule's others alone.
            "visits": len(set(molecules)) < len(molecules),
            "dt": shown.dt and shown._own_dt[:size].tolist(),
            "label": traces.label if fit is None else signal_label(fit),
            "range": [float(low - margin), float(high + margin)]
            if fit is None
            else signal_edges(fit, 1).tolist(),
            "numStates": 0 if fit is None else fit.num_states,
            "colours": COLOURS,
            "reasonNames": REASONS,
            "format": CHOICES_FORMAT,
            "identity": hashlib.sha256(repr((names, checks, lengths.tolist())).encode()).hexdigest()[:16],
        }
    )
