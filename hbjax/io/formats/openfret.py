"""OpenFRET's JSON."""

import dataclasses
from typing import Any

from hbjax.io.formats.smd import read_series
from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source


def is_openfret(tree: Any) -> bool:
    traces = tree.get("traces") if isinstance(tree, dict) else None
    return isinstance(traces, list) and all(isinstance(t, dict) and "channels" in t for t in traces[:1])


def read_openfret(source: Source, tree: dict, options: Options) -> Contents:
    parts = []
    for number, trace in enumerate(tree["traces"], 1):
        columns: dict[str, Any] = {}
        for channel in trace["channels"]:
            kind = str(channel["channel_type"])
            if kind in columns and options.columns is None:
                advice = f"Choose with columns; the second is called {kind}+."
                raise FileError(source, f"trace {number} has two channels of the type {kind}. {advice}")
            columns[kind + "+" * sum(name.rstrip("+") == kind for name in columns)] = channel["data"]
        part = read_series(source, number, columns, options)
        if exposure := next((c["exposure_time"] for c in trace["channels"] if c.get("exposure_time")), None):
            note = "The exposure time was taken as the time between frames."
            part = dataclasses.replace(part.timed(exposure), notes=(*part.notes, note))
        parts.append(part)
    return Contents.joined("openfret", parts)
