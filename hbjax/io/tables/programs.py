"""The tables of programs that have conventions of their own: DeepFRET and iSMS, MASH-FRET, and SF-Tracer."""

import dataclasses
import re

import numpy as np

from hbjax.io.recording import Contents, record
from hbjax.io.tables.layouts import Layout, arrange
from hbjax.io.tables.named import named_layout
from hbjax.io.tables.names import meaning
from hbjax.io.tables.table import Table


def is_deepfret(table: Table) -> bool:
    return bool(table.header) and table.header[0].casefold().startswith(("d-dexc", "dem-dexc"))


def read_deepfret(table: Table) -> Contents:
    names, rows, notes = [name.casefold() for name in table.header], table.rows.copy(), []
    for channel in ("d-dexc", "a-dexc"):
        if f"{channel}-rw" in names and f"{channel}-bg" in names:
            table.require_numbers([names.index(f"{channel}-bg")])
            rows[:, names.index(f"{channel}-rw")] -= rows[:, names.index(f"{channel}-bg")]
            notes = ["The files' own background was subtracted."]
    contents = arrange(dataclasses.replace(table, rows=rows), named_layout(table, None, False))
    (recording,) = contents.recordings
    bleaching = re.search(r"(?i)bleaches at (\d+)", "\n".join(table.preamble))
    if bleaching and int(bleaching[1]) < len(recording):
        recording = recording.cropped(0, int(bleaching[1]))
        notes.append('Traces end where their files say "Bleaches at".')
    return Contents("deepfret", [recording], contents.columns, (*contents.notes, *notes))


def is_mash(table: Table) -> bool:
    return any(re.match(r"(?i)FRET_\d>\d|I_\d at \d+nm", name) for name in table.header)


def read_mash(table: Table) -> Contents:
    def first(pattern: str) -> list[int]:
        return [c for c, name in enumerate(table.header) if re.match(pattern, name, re.IGNORECASE)]

    ratios, donors, acceptors = first(r"FRET_\d>\d"), first("I_1 at"), first("I_2 at")
    if len(ratios) > 1 or not (ratios or (donors and acceptors)):
        raise table.error("it does not hold exactly one FRET pair. Choose with columns (--columns).")
    roles = {"fret": ratios[0]} if ratios else {}
    if donors and acceptors and (not ratios or "1>2" in table.header[ratios[0]]):
        roles |= {"donor": donors[0], "acceptor": acceptors[0]}
    times = [c for c, name in enumerate(table.header[: max(roles.values())]) if meaning(name).role == "time"]
    contents = arrange(table, Layout("long", [roles | ({"time": times[-1]} if times else {})]))
    return dataclasses.replace(contents, format="mash")


def is_sf_tracer(table: Table) -> bool:
    """Each row is a molecule, a channel that alternates, an area, a length, a background, and intensities."""
    if table.width < 7 or len(table.rows) < 2 or table.lines is None:
        return False
    molecule, channel = table.rows[:, 0], table.rows[:, 1]
    return bool(np.all(channel == np.arange(len(channel)) % 2) and np.all(molecule[:-1:2] == molecule[1::2]))


def read_sf_tracer(table: Table) -> Contents:
    table.require_numbers(range(table.width))
    if not is_sf_tracer(table) or len(table.rows) % 2:
        message = (
            "expected a donor row and then an acceptor row for each molecule. The file may be cut short."
        )
        raise table.error(message, len(table.rows) - 1)
    recordings = []
    for row in range(0, len(table.rows), 2):
        pair = table.rows[row : row + 2]
        filled = np.max(np.where(np.isnan(pair[:, 5:]), 0, np.arange(1, table.width - 4)), 1)
        if filled[0] != filled[1] or not np.isfinite(pair[:, 4]).all():
            raise table.error(
                "the donor and the acceptor differ in length. The file may be cut short.", row + 1
            )
        donor, acceptor = pair[:, 5 : 5 + filled[0]] - pair[:, 4:5]
        recordings.append(
            record(
                f"{table.name}:{pair[0, 0]:.15g}",
                {"donor": donor, "acceptor": acceptor},
                lambda message, _, row=row: table.error(message, row),  # type: ignore[misc]
                label="",
            )
        )
    return Contents(
        "sf-tracer", recordings, "a row for each channel", ("The files' own background was subtracted.",)
    )
