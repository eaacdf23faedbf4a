"""`--conditions` and `--law`: a table that gives each file its covariates, and the laws that read them."""

import csv
import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hbjax as hb
from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.source import Source
from hbjax.support.files.text import decoded
from hbjax.support.text import some

KINDS = {
    "proportional": hb.laws.Proportional,
    "arrhenius": hb.laws.Arrhenius,
    "eyring": hb.laws.Eyring,
    "bell": hb.laws.Bell,
    "loglinear": hb.laws.LogLinear,
    "fixed": hb.laws.Fixed,
    "same": lambda jump, factor=1.0: hb.laws.SameAs(*map(int, jump.split("to")), factor=factor),
}


def _value(text: str) -> float | str | None:
    """A number if it is one, with either decimal mark."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text or None


def _law(text: str) -> Any:
    kind, *arguments = (part.strip() for part in text.split(":"))
    if kind.lower() in KINDS:
        try:
            return KINDS[kind.lower()](*map(_value, arguments))  # type: ignore[operator]
        except (TypeError, AttributeError, ValueError):
            pass
    raise ValueError(
        "A law is proportional:NAME, arrhenius:NAME, eyring:NAME, bell:NAME, loglinear:NAME, fixed:RATE or "
        f"same:1to0; got {text!r}."
    )


def parse_laws(texts: Sequence[str]) -> dict[tuple[int, int], list]:
    """From such as "0to1=proportional:dose". Several laws for one jump multiply."""
    laws: dict[tuple[int, int], list] = {}
    for text in texts:
        match = re.fullmatch(r"\s*(\d+)(-|to)(\d+)\s*=(.+)", text)
        if not match:
            raise ValueError(f"--law takes a jump and its law, such as 0to1=proportional:dose; got {text!r}.")
        i, j = int(match[1]), int(match[3])
        for jump in [(i, j), (j, i)] if match[2] == "-" else [(i, j)]:
            laws.setdefault(jump, []).append(_law(match[4]))
    return laws


def _rows(source: Source) -> list[list[str]]:
    """The header and the rows, with the separator that the header has most of."""
    with blamed_on(source, "CSV"):
        lines = [
            line for line in "".join(decoded(source, None)).splitlines() if line.strip()[:1] not in ("", "#")
        ]
        lines = lines[1:] if lines and lines[0].startswith("sep=") else lines
        separator = max("\t;,", key=(lines or [""])[0].count)
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
    rows = [row for row in rows if any(row)]
    if rows and not any(row[-1] for row in rows):  # A separator ends each line.
        rows = [row[:-1] for row in rows]
    rows[:1] = [["dt" if name.lower() == "dt" else name for name in header] for header in rows[:1]]
    if len(rows) < 2 or len(rows[0]) < 2 or not all(rows[0][1:]) or len(set(rows[0])) < len(rows[0]):
        raise FileError(
            source, "it needs a header such as file,dose with distinct names, and a row for each file."
        )
    for row in rows:
        if len(row) != len(rows[0]):
            raise FileError(
                source, f"the row of {row[0]!r} has {len(row)} cells, and the header {len(rows[0])}. Mend it."
            )
    return rows


def _closeness(entry: str, folder: Path, name: str, file: Path) -> int:
    """How exactly a row's first cell names a trace. It is zero if it does not."""
    places, own = {(base / entry).resolve() for base in (folder, Path())}, file.resolve()
    ways = (
        any(fnmatch.fnmatchcase(text, entry) for text in (file.name, file.as_posix(), name)),
        entry == own.parent.name or not places.isdisjoint(own.parents),
        entry in (file.name, file.stem),
        own in places,
        entry == name,
    )
    return max((rank for rank, holds in enumerate(ways, 1) if holds), default=0) if entry else 0


def with_conditions(traces: hb.Traces, files: Sequence[Path], table: Path) -> hb.Traces:
    """The traces with the table's columns as metadata, or as frame times. `files` has that of each."""
    source = Source(table.expanduser())
    if not source.path.is_file():
        raise FileNotFoundError(f"{source}: there is no such file. Check the path of --conditions.")
    (_, *names), *rows = _rows(source)
    chosen = []
    for name, file in zip(traces.names, files, strict=True):
        ranks = [_closeness(row[0], source.path.parent, name, file) for row in rows]
        if max(ranks) == 0 or ranks.count(max(ranks)) > 1:
            fault = "several rows name" if max(ranks) else "no row names"
            raise FileError(
                source, f"{fault} {file}. Its first column takes each file's name, folder or pattern once."
            )
        chosen.append(ranks.index(max(ranks)))
    columns = {name: [_value(rows[n][place]) for n in chosen] for place, name in enumerate(names, 1)}
    unused = [row[0] for n, row in enumerate(rows) if n not in chosen]
    notes = (
        [*traces.notes, f"{source.name} has rows that name no trace: {some(unused)}."]
        if unused
        else [*traces.notes]
    )
    if "dt" in columns:
        if not all(isinstance(time, float) for time in columns["dt"]):
            raise FileError(source, "its column dt must have a frame time in seconds in every row.")
        notes = [note for note in notes if "(--dt)" not in note] + [
            f"The frame times are those in {source.name}."
        ]
        traces = traces.replace(dt=columns.pop("dt"))
    return traces.replace(metadata=traces.metadata | columns, notes=notes)
