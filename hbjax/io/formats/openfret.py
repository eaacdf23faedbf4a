"""OpenFRET's JSON. MATLAB writes a list of one trace, or of one channel, as that item alone."""

from typing import Any

from hbjax.io.formats.smd import listed, read_series
from hbjax.support.files.source import Source
from hbjax.tables import questions
from hbjax.tables.clocks import checked_step
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents


def is_openfret(tree: Any) -> bool:
    traces = tree.get("traces") if isinstance(tree, dict) else None
    return isinstance(traces, list | dict) and all(
        isinstance(t, dict) and "channels" in t for t in listed(traces)[:1]
    )


def _columns(source: Source, number: int, channels: list[dict], options: Options) -> dict[str, Any]:
    lasers = [
        each.get("excitation_wavelength") for each in channels if str(each["channel_type"]).lower() == "donor"
    ]
    columns: dict[str, Any] = {}
    for channel in channels:
        kind = str(channel["channel_type"])
        laser = channel.get("excitation_wavelength")
        twice = sum(each["channel_type"] == kind for each in channels) > 1
        if (
            twice
            and kind.lower() == "acceptor"
            and lasers
            and laser not in lasers
            and options.columns is None
        ):
            kind = "alex"
        if kind in columns and options.columns is None:
            doubt = f"trace {number} has two channels of the type {kind}. The second is called {kind}+."
            choices = [
                {"donor": "donor", "acceptor": "acceptor"} | {kind.lower(): column}
                for column in (kind, f"{kind}+")
            ]
            choices += [{"signal": column} for column in (kind, f"{kind}+")]
            raise questions.Question(
                str(source), doubt, [questions.columns(**columns) for columns in choices]
            )
        columns[kind + "+" * sum(name.rstrip("+") == kind for name in columns)] = channel["data"]
    return columns


def read_openfret(source: Source, tree: dict, options: Options) -> Contents:
    parts = []
    for number, trace in enumerate(listed(tree["traces"]), 1):
        channels = listed(trace["channels"])
        part = read_series(source, number, _columns(source, number, channels, options), options)
        if exposure := next((c["exposure_time"] for c in channels if c.get("exposure_time")), None):
            # The format asks for seconds, but nothing keeps a writer from giving milliseconds.
            stated = checked_step(float(exposure), None)._replace(seconds=1.0)
            part = part.timed(stated).noted("The exposure time was taken as the time between frames.")
        parts.append(part.described(known) if isinstance(known := trace.get("metadata"), dict) else part)
    return Contents.joined("openfret", parts)
