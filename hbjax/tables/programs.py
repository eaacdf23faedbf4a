"""The tables of programs that have conventions of their own: DeepFRET, iSMS, MASH-FRET, pCLAMP, SF-Tracer."""

import dataclasses
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hbjax.tables import questions
from hbjax.tables.dialect import split
from hbjax.tables.layouts import Layout, arrange
from hbjax.tables.named import named_layout
from hbjax.tables.names import meaning
from hbjax.tables.questions import Question
from hbjax.tables.recording import Contents, record
from hbjax.tables.table import Table

_FIT_TITLE = re.compile(r"^[ \t]*Fit[ \t]*$", re.MULTILINE)


def without_fit_block(blocks: Iterable[str]) -> Iterator[str]:
    """The text of a file, without the idealised trace that iSMS writes beneath its table."""
    is_isms = None
    for block in blocks:
        is_isms = "Exported by iSMS" in block[:200] if is_isms is None else is_isms
        if is_isms and (title := _FIT_TITLE.search(block)):
            yield block[: title.start()]
            return
        yield block


def with_signal_names(table: Table) -> Table:
    """pCLAMP's ATF numbers its sweeps in the header, and names each column's signal in a line above."""
    for line in table.preamble if table.preamble and table.preamble[0].startswith("ATF") else ():
        title, *signals = split(line, "\t" if "\t" in line else ",")
        if title == "Signals=" and len(set(signals)) > 1 and len(signals) == len(table.header) - 1:
            # A number in a signal's name would make it one series with the others, so it becomes a letter.
            letters = (re.sub(r"\d", lambda digit: chr(65 + int(digit[0])), name) for name in signals)
            names = (f"{signal} {name}" for signal, name in zip(letters, table.header[1:], strict=True))
            return dataclasses.replace(table, header=(table.header[0], *names), preamble=())
    return table


def is_deepfret(table: Table) -> bool:
    return bool(table.header) and table.header[0].casefold().startswith(("d-dexc", "dem-dexc", "demdexc"))


def read_deepfret(table: Table) -> Contents:
    names = [name.casefold().rstrip(".") for name in table.header]
    rows = table.rows.copy()
    backgrounds = []
    notes = []
    for channel in ("d-dexc", "a-dexc", "a-aexc"):
        if f"{channel}-rw" in names and f"{channel}-bg" in names:
            backgrounds.append(names.index(f"{channel}-bg"))
            rows[:, names.index(f"{channel}-rw")] -= rows[:, backgrounds[-1]]
            notes = ["The files' own background was subtracted."]
    table.require_numbers(backgrounds)
    # The variant without hyphens has raw channels beside a corrected ratio.
    layout = named_layout(table, "long", names[0].startswith("demdexc"))
    contents = arrange(dataclasses.replace(table, rows=rows), layout._replace(understood=backgrounds))
    recordings = contents.recordings
    preamble = "\n".join(table.preamble)
    bleaching = re.search(r"(?i)bleaches at (\d+)", preamble)
    if bleaching and int(bleaching[1]) < len(recordings[0]):
        recordings = [recordings[0].cropped(0, int(bleaching[1]))]
        notes.append('Traces end where their files say "Bleaches at".')
    if "idealized trace" in preamble:
        notes.append("Not used: iSMS's idealised trace.")
    return Contents("deepfret", recordings, contents.columns, (*contents.notes, *notes))


def is_mash(table: Table) -> bool:
    return any(re.match(r"(?i)FRET_\d>\d|I_\d at \d+nm|I_\d\(counts", name) for name in table.header)


def _donor_laser(table: Table, ratio: int | None, donors: dict[str, list[int]]) -> str:
    """That of the clock beside the FRET, or else the one under which the first channel is brightest."""
    for name in table.header[:ratio][::-1] if ratio is not None else ():
        if (stated := re.match(r"(?i)time at (\d+)", name)) and stated[1] in donors:
            return stated[1]
    return max(donors, key=lambda laser: np.nan_to_num(table.rows[:, donors[laser]]).mean())


def read_mash(table: Table) -> Contents:
    """MASH-FRET writes a block of columns for each laser, and may put many molecules side by side."""
    channels: dict[str, dict[str, list[int]]] = {"1": {}, "2": {}}
    for column, name in enumerate(table.header):
        if match := re.match(r"(?i)I_([12])(?: at (\d+)nm|\()", name):
            channels[match[1]].setdefault(match[2] or "", []).append(column)
    ratios = [c for c, name in enumerate(table.header) if re.match(r"(?i)FRET_\d>\d", name)]
    donors, acceptors = channels.values()
    laser = _donor_laser(table, ratios[0] if ratios else None, donors) if donors else ""
    columns = {"fret": ratios} if ratios else {}
    if laser in acceptors and laser in donors and (not ratios or "1>2" in table.header[ratios[0]]):
        columns |= {"donor": donors[laser], "acceptor": acceptors[laser]}
        if (
            len(others := [of_laser for wavelength, of_laser in acceptors.items() if wavelength != laser])
            == 1
        ):
            columns["alex"] = others[0]
    elif donors and not acceptors and not ratios:
        columns = {"signal": donors[laser]}
    if len({table.header[c] for c in ratios}) > 1 or len(set(map(len, columns.values()))) != 1:
        choices = [questions.columns(fret=table.key(column)) for column in ratios]
        raise Question(table.where, "it does not hold exactly one FRET pair.", choices)
    sets = [
        dict(zip(columns, of_molecule, strict=True)) for of_molecule in zip(*columns.values(), strict=True)
    ]
    for roles in sets:
        last = max(column for role, column in roles.items() if role != "alex")
        if times := [c for c, name in enumerate(table.header[:last]) if meaning(name).role == "time"]:
            roles["time"] = times[-1]
    contents = arrange(table, Layout("long" if len(sets) == 1 else "unstacked", sets))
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
