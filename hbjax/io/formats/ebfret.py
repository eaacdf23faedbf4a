"""ebFRET's saved sessions: their traces, and the priors that it learned."""

import dataclasses
from typing import Any

import numpy as np

from hbjax.io.formats.smd import listed, read_series
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.support.text import count
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents

PRIOR_FIELDS = ("pi", "A", "mu", "beta", "W", "nu")


def is_session(variables: dict[str, Any]) -> bool:
    series = variables.get("series")
    return isinstance(series, dict | list) and all(
        isinstance(s, dict) and "crop" in s for s in listed(series)
    )


def read_session(source: Source, variables: dict[str, Any], options: Options) -> Contents:
    parts = []
    num_cropped = 0
    everything = listed(variables["series"])
    for number, series in enumerate(everything, 1):
        if np.any(series.get("exclude", 0)):
            continue
        # A session that was loaded from a ratio alone has zeros for its channels.
        lit = np.any(series.get("donor", 0)) or np.any(series.get("acceptor", 0))
        names = {"fret": "signal", "donor": "donor", "acceptor": "acceptor"} if lit else {"Signal": "signal"}
        size = np.size(series["signal"])
        first = int(series["crop"]["min"])
        last = int(series["crop"]["max"])
        if not 1 <= first <= last + 1 <= size + 1:
            raise FileError(source, f"the crop of series {number} lies outside its frames. Save it again.")
        num_cropped += size - (last - first + 1)
        columns = {name: np.ravel(series[field])[first - 1 : last] for name, field in names.items()}
        label = series.get("label")
        part = read_series(source, label if isinstance(label, str) else number, columns, options)
        parts.append(part.described({"group": series.get("group")}))
    left_out = [
        count(n, noun)
        for n, noun in ((len(everything) - len(parts), "excluded trace"), (num_cropped, "cropped frame"))
        if n
    ]
    contents = Contents.joined("ebfret", parts)
    notes = (f"{source.name}: left out {' and '.join(left_out)}, as the session does.",) if left_out else ()
    return dataclasses.replace(contents, notes=contents.notes + notes)


def saved_priors(tree: Any) -> list[dict[str, Any]]:
    """The `PRIOR_FIELDS` of each analysis in a session, or of the one in an SMD file."""
    if not isinstance(tree, dict):
        return []
    if isinstance(attributes := tree.get("attr"), dict) and "prior_mu" in attributes:
        return [{name: attributes[f"prior_{name}"] for name in PRIOR_FIELDS}]
    analyses = listed(tree.get("analysis", []))
    return [
        each["prior"] for each in analyses if isinstance(each, dict) and isinstance(each.get("prior"), dict)
    ]
