"""The molecules in any table."""

import dataclasses

from hbjax.support.files.conventions import LAYOUTS
from hbjax.support.notes import Note
from hbjax.tables import evidence, programs, questions, rows
from hbjax.tables.clocks import with_times_of_day
from hbjax.tables.evidence import Verdict
from hbjax.tables.layouts import Layout, arrange, side_by_side
from hbjax.tables.named import chosen_layout, named_layout, without_backgrounds
from hbjax.tables.names import is_known, meaning, names_a_channel
from hbjax.tables.options import Options
from hbjax.tables.questions import Question
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table
from hbjax.tables.unnamed import guessed_layout, runs_along_rows, unfolded, with_first_row_as_header


def _has_each_label_twice(table: Table) -> bool:
    """As ebFRET and vbFRET label a pair. Numbered labels may begin with any word, such as donor."""
    labels = table.header[table.width % 2 :]
    if len(labels) < 2 or labels[::2] != labels[1::2]:
        return False
    stems = {meaning(label).stem for label in labels}
    return not any(map(is_known, labels)) or (len(stems) == 1 and None not in stems)


def _labelled_pairs(table: Table) -> Contents:
    layout = guessed_layout(table, "unstacked")
    verdict = evidence.donor_and_acceptor(
        table.rows[:, [roles["donor"], roles["acceptor"]]].T for roles in layout.sets
    )
    if verdict == Verdict.AGAINST or (verdict == Verdict.SILENT and names_a_channel(table.header[-1])):
        doubt = "each label stands twice, but the two columns do not behave as a donor and an acceptor."
        raise Question(table.where, doubt, questions.formats("wide", "unstacked"))
    note = Note(
        "data",
        "Each two columns under one label were read as a donor and an acceptor.",
        'If not, set `format="wide"`.',
    )
    return arrange(table, layout if verdict == Verdict.FOR else layout._replace(note=note))


def _each_row_a_trace(table: Table) -> Contents:
    contents = rows.by_rows(table)
    return (
        contents.noted(Note("data", "Each row was read as a trace.", 'If not, set `format="wide"`.'))
        if len(table.rows) > 1
        else contents
    )


def read_rows(table: Table) -> Contents:
    """A trace in each row. A first row that rises evenly is the time, and two rows may be a FRET pair."""
    upright = dataclasses.replace(rows.turned(table), header=())
    clock = {"time": 0} if upright.width > 1 and evidence.rises_evenly(upright.rows[:, 0]) else {}
    signals = list(range(len(clock), upright.width))
    if clock and len(signals) < 4:
        return arrange(upright, guessed_layout(upright, None))
    series = upright.rows.T[len(clock) :]
    may_pair = len(signals) % 2 == 0 and not evidence.are_ratios(series[: evidence.MAX_SERIES])
    if may_pair and evidence.donor_and_acceptor(zip(series[::2], series[1::2], strict=True)) == Verdict.FOR:
        note = Note(
            "data", "Each two rows were read as a donor and an acceptor.", 'If not, set `format="rows"`.'
        )
        return arrange(
            upright, Layout("unstacked", side_by_side(signals, ("donor", "acceptor"), clock), note)
        )
    if clock:
        note = Note(
            "data",
            "The first row was read as the time, and each other as a trace.",
            'If not, set `format="rows"`.',
        )
        return arrange(upright, Layout("rows", side_by_side(signals, ("signal",), clock), note))
    return _each_row_a_trace(table)


def read_table(table: Table, options: Options, *, prefer_signal: bool = False) -> Contents:
    """By the options if there are any, or else by a program's conventions, the header, or the numbers."""
    format = options.format if options.format in LAYOUTS else None
    table = without_backgrounds(programs.with_signal_names(table))
    clocks = [
        c for c in table.words if not table.header or meaning(table.header[c]).role in ("time", "unused")
    ]
    table = with_times_of_day(table, clocks)
    if options.columns is not None:
        table = table if table.header else unfolded(table)
        layout = chosen_layout(table, options.columns)
        return arrange(table, layout._replace(may_split=format is None))
    if format == "rows":
        return rows.by_rows(table)
    if format == "sf-tracer" or (format is None and programs.is_sf_tracer(table)):
        return programs.read_sf_tracer(table)
    if format is None and programs.is_deepfret(table):
        return programs.read_deepfret(table)
    if format is None and programs.is_mash(table):
        return programs.read_mash(table)
    twice = _has_each_label_twice(table)
    if format is None and twice:
        return _labelled_pairs(table)

    if not table.header:
        table = with_first_row_as_header(unfolded(table))
    if format is None and not table.header and runs_along_rows(table):
        return read_rows(table)
    if format is None and (along_rows := rows.has_a_row_for_each_trace(table)) is not False:
        if along_rows is None:
            raise Question(
                table.where, "each row may be a trace, or each column.", questions.formats("rows", "wide")
            )
        return _each_row_a_trace(table)
    unknown = format in ("unstacked", "stacked") and (twice or not any(map(is_known, table.header[1:])))
    if table.header and not unknown:
        return arrange(table, named_layout(table, format, prefer_signal))
    return arrange(table, guessed_layout(table, format))
