"""Stretches of traces as traces of their own. One that starts late is named for its first frame, as in
"mol@120"."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.ensemble.traces import Traces, with_channels

CHOICE, ACCEPTED = "choice", "accept"
"""The metadata that says that the user accepted a trace."""

LASERS = "lasers"
"""The metadata that says how many frames of the file make one of the trace."""


def names_of(traces: Traces) -> tuple[str, ...]:
    return traces.names or tuple(map(str, range(len(traces))))


def origin(name: str) -> tuple[str, int]:
    """The molecule that a trace was cut from, and its first frame in the file."""
    found = re.fullmatch(r"(.*)@([0-9]{1,15})", name, re.DOTALL)
    return (found[1], int(found[2])) if found else (name, 0)


def strides(traces: Traces) -> list[int]:
    return [int(own or 1) for own in traces.metadata.get(LASERS, [1] * len(traces))]


def channels_of(traces: Traces) -> dict[str, np.ndarray]:
    """Those of the donor, the acceptor and the acceptor under its own laser that the traces have."""
    channels = {"donor": traces.donor, "acceptor": traces.acceptor, "alex": traces.alex}
    return {name: np.asarray(own) for name, own in channels.items() if own is not None}


def cut(
    traces: Traces,
    pieces: Sequence[tuple[int, slice]],
    notes: Sequence[str],
    signal: np.ndarray | None = None,
) -> Traces:
    """Each piece is a trace's number and its frames. A `signal`, with NaN for missing frames, replaces
    theirs."""
    rows, names, steps = traces.to_list() if signal is None else signal, names_of(traces), strides(traces)
    owners, titles = [n for n, _ in pieces], []
    for n, span in pieces:
        molecule, offset = origin(names[n])
        titles.append(f"{molecule}@{offset + steps[n] * span.start}" if span.start else names[n])
    found = Traces.from_list(
        [rows[n][span] for n, span in pieces],
        traces.dt and traces._own_dt[owners],
        names=titles,
        notes=notes,
        label=traces.label,
    )
    found = found.replace(metadata={name: [own[n] for n in owners] for name, own in traces.metadata.items()})
    channels = channels_of(traces)
    return with_channels(
        found, **{name: [own[n, span] for n, span in pieces] for name, own in channels.items()}
    )
