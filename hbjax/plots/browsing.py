"""The traces for the report's script: arrays end to end, as little-endian bytes in base 64."""

import base64
import hashlib
from typing import Any

import numpy as np

from hbjax.cleaning import Screening, averages
from hbjax.cleaning.result import REASONS
from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import channels_of, origins, strides
from hbjax.ensemble.traces import observed_values
from hbjax.fitting import Fit
from hbjax.numerics.ragged import Ragged
from hbjax.plots.style import COLOURS, signal_edges, signal_label
from hbjax.results import summary
from hbjax.results.tables import floor_of, idealised, recorded_signal
from hbjax.support.files.conventions import CHOICES_FORMAT
from hbjax.support.notes import of_kind
from hbjax.support.ratios import FRET

MAX_FRAMES = 2_000_000
"""The report's browser holds the first traces, up to this many frames."""

NO_STATE = 255


def _signal(traces: Traces, fit: Fit | None) -> Ragged:
    """One number a frame."""
    values = observed_values(traces) if fit is None else recorded_signal(fit)
    return values.like(values.flat.reshape(len(values.flat), -1)[:, 0])


def _checks(traces: Traces, signal: Ragged) -> list[dict | None]:
    """A value of each trace as it was read, by which choices know their data. A clean trace has none."""
    if of_kind(traces.notes, "corrections"):
        return [None] * len(traces)
    values = traces._unpadded("donor") if traces._has_channels else signal
    known = values.like(traces._unpadded("mask").flat & np.isfinite(values.flat) & (values.flat != 0))
    return [
        {"frame": offset + int(usable.argmax()), "value": float(row[usable.argmax()])}
        if usable.any()
        else None
        for (_, offset), row, usable in zip(origins(traces), values, known, strict=True)
    ]


def _quality(traces: Traces, signal: Ragged) -> np.ndarray:
    """The light over its noise or, with no channels, the signal's standard deviation over its noise."""
    values = signal
    if traces._has_channels:
        values = signal.like(traces._unpadded("donor").flat + traces._unpadded("acceptor").flat)
    qualities = np.zeros(len(signal))
    for n, (row, seen) in enumerate(zip(values, signal.like(np.isfinite(signal.flat)), strict=True)):
        if seen.any():
            size = row[seen].mean() if traces._has_channels else row[seen].std()
            noise = averages.noise(row[None], seen[None])[0]
            qualities[n] = size / np.fmax(noise, 1e-3 * abs(size) + 1e-30)
    return np.nan_to_num(qualities)


def _about_paths(fit: Fit, pieces: list[tuple[int, slice]], rows: Ragged) -> tuple[dict[str, Ragged], list]:
    """Each frame's state, level and baseline, and each row's population, where the fit's traces lie."""
    states = rows.like(np.full(len(rows.flat), NO_STATE, np.uint8))
    levels = rows.like(np.full(len(rows.flat), np.nan, np.float32))
    owners = [""] * len(rows)
    titles = [summary.population_title(fit, population) for population in fit.populations]
    by_trace = zip(pieces, fit.paths(), idealised(fit), fit.memberships.argmax(1), strict=True)
    for (n, span), path, level, population in by_trace:
        states[n][span] = path
        levels[n][span] = level
        owners[n] = titles[population] if len(titles) > 1 else ""
    arrays = {"path": states, "level": levels}
    if (floor := floor_of(fit)) is not None:
        arrays["baseline"] = rows.like(np.full(len(rows.flat), np.nan, np.float32))
        for (n, span), row in zip(pieces, floor, strict=True):
            arrays["baseline"][n][span] = row
    return arrays, owners


def browsable(traces: Traces, fit: Fit | None, screening: Screening | None) -> dict[str, Any]:
    """With a screening, a row is a whole molecule. Otherwise it is a trace."""
    pieces = [(n, slice(length)) for n, length in enumerate(np.asarray(traces.lengths))]
    if screening is None:
        shown = traces
        signal = _signal(traces, fit)
        checks = _checks(traces, signal)
        quality = _quality(traces, signal)
        arrays = {}
    else:
        if traces.names != screening.traces.names or not np.array_equal(
            traces.lengths, screening.traces.lengths
        ):
            raise ValueError(
                "The fit is not of this screening's traces. Fit screening.traces, or drop screening."
            )
        shown = screening.molecules
        pieces = screening._pieces
        signal = _signal(screening.molecules, None)
        signals = _signal(traces, fit)
        for row, (n, span) in zip(signals, pieces, strict=True):
            signal[n][span] = np.where(np.isnan(row), signal[n][span], row)
        checks = _checks(screening._source, _signal(screening._source, None))
        quality = screening.quality
        arrays = {"reasons": Ragged.of_padded(screening._reasons, signal.lengths)}
    arrays |= {"signal": signal} | channels_of(shown)
    paths, owners = ({}, [""] * len(shown)) if fit is None else _about_paths(fit, pieces, signal)

    lengths = np.asarray(shown.lengths)
    names = shown.names or tuple(f"Trace {n}" for n in range(len(shown)))
    size = max(int(np.searchsorted(np.cumsum(lengths), MAX_FRAMES, "right")), 1)
    shown_lengths = np.minimum(lengths[:size], MAX_FRAMES)
    packed = {
        name: base64.b64encode(
            array.flat[: shown_lengths.sum()].astype("u1" if array.dtype == np.uint8 else "<f4").tobytes()
        ).decode()
        for name, array in (arrays | paths).items()
    }
    molecules, offsets = zip(*origins(shown), strict=True)
    verdicts = [""] * len(shown) if screening is None else list(screening.verdicts.values())
    low, high = np.nanquantile(_signal(traces, None).flat, [0.001, 0.999]) if fit is None else (0, 0)
    if traces.label == FRET:  # A dark acceptor must stay in view.
        low = min(low, 0)
        high = max(high, 1)
    margin = (high - low) / 10 or 1
    columns = {
        "names": names,
        "offsets": offsets,
        "strides": strides(shown),
        "lengths": shown_lengths.tolist(),
        "checks": checks,
        "quality": np.round(quality.astype(float), 2).tolist(),
        "verdicts": verdicts,
        "owners": owners,
    }
    return (
        {name: list(column[:size]) for name, column in columns.items()}
        | packed
        | {
            "total": len(shown),
            # Choices about one visit of a binding assay must leave the molecule's others alone.
            "visits": len(set(molecules)) < len(molecules),
            "dt": shown.dt and shown._own_dt[:size].tolist(),
            "label": traces.label if fit is None else signal_label(fit),
            "range": [float(low - margin), float(high + margin)]
            if fit is None
            else signal_edges(fit, 1, recorded=True).tolist(),
            "numStates": 0 if fit is None else fit.num_states,
            "colours": COLOURS,
            "reasonNames": REASONS,
            "format": CHOICES_FORMAT,
            "identity": hashlib.sha256(repr((names, checks, lengths.tolist())).encode()).hexdigest()[:16],
        }
    )
