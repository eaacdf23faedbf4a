"""Stretches of traces as traces of their own. One that starts late is named for its first frame, as in
"mol@120"."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.ensemble.traces import CHANNELS, Traces, observed_values, with_channels
from hbjax.numerics.ragged import Ragged

CHOICE, ACCEPTED = "choice", "accept"
"""The metadata that says that the user accepted a trace."""

LASERS = "lasers"
"""The metadata that says how many frames of the file make one of the trace."""

REPLICATE = "replicate"
"""The metadata that a fit takes as each trace's replicate, unless it is given others."""

CUT_AT = "cut_at"
"""The metadata that gives the frame of the file at which a trace begins. The name alone cannot tell, since a
molecule may itself be called "mol@120"."""


def names_of(traces: Traces) -> tuple[str, ...]:
    return traces.names or tuple(map(str, range(len(traces))))


def origins(traces: Traces) -> list[tuple[str, int]]:
    """The molecule that each trace was cut from, and the trace's first frame in the file."""
    firsts = traces.metadata.get(CUT_AT, [0] * len(traces))
    return [
        (name.removesuffix(f"@{first}"), int(first)) if first else (name, 0)
        for name, first in zip(names_of(traces), firsts, strict=True)
    ]


def split_name(name: str) -> tuple[str, int]:
    """The molecule and the first frame, if the name is known to be that of a piece."""
    match = re.fullmatch(r"(.*)@([0-9]{1,15})", name, re.DOTALL)
    return (match[1], int(match[2])) if match else (name, 0)


def strides(traces: Traces) -> list[int]:
    return [int(num_lasers or 1) for num_lasers in traces.metadata.get(LASERS, [1] * len(traces))]


def channels_of(traces: Traces) -> dict[str, Ragged]:
    """Those of the donor, the acceptor and the acceptor under its own laser that the traces have."""
    return {name: traces._unpadded(name) for name in CHANNELS if traces._arrays[name] is not None}


def cut(
    traces: Traces,
    pieces: Sequence[tuple[int, slice]],
    notes: Sequence[str],
    signal: np.ndarray | None = None,
) -> Traces:
    """Each piece is a trace's number and its frames. A `signal`, with NaN for missing frames, replaces
    theirs."""
    rows = observed_values(traces) if signal is None else signal
    sources = origins(traces)
    steps = strides(traces)
    owners = [n for n, _ in pieces]
    firsts = [sources[n][1] + steps[n] * int(span.start) for n, span in pieces]
    names = [sources[n][0] + f"@{first}" * (first > 0) for n, first in zip(owners, firsts, strict=True)]
    metadata = {name: [values[n] for n in owners] for name, values in traces.metadata.items()}
    if any(firsts):
        metadata[CUT_AT] = firsts
    result = Traces.from_list(
        [rows[n][span] for n, span in pieces],
        traces.dt and traces._own_dt[owners],
        names=names,
        notes=notes,
        label=traces.label,
    )
    channels = {name: [whole[n][span] for n, span in pieces] for name, whole in channels_of(traces).items()}
    return with_channels(result.replace(metadata=metadata), **channels)
