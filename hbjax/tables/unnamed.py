"""The layout of a table with no header, from how its columns behave. What is ambiguous is refused."""

import dataclasses

import numpy as np

from hbjax.support.notes import Note
from hbjax.tables import evidence, questions
from hbjax.tables.evidence import Verdict, are_ratios, is_clock, repeats
from hbjax.tables.layouts import Layout, side_by_side
from hbjax.tables.owners import Roles
from hbjax.tables.questions import Question
from hbjax.tables.table import Table

_NUM_ROWS = 20_000
"""The guess looks at no more rows than this."""

_MAX_EXTRAS = 8
"""Up to this many columns may be one molecule's. More are taken for a series of molecules."""

_PAIR = ("donor", "acceptor")


def with_first_row_as_header(table: Table) -> Table:
    """Numbers can be names too: ebFRET's labels, each twice, or a count of the columns."""
    first = table.rows[0]
    labels = first[table.width % 2 :]
    twice = (
        len(labels) >= 2
        and np.array_equal(labels[::2], labels[1::2])
        and len(set(labels)) == len(labels) // 2
    )
    twice = twice and (table.width > 3 or not np.any(table.rows[1:, -1] == table.rows[1:, -2]))
    # A clock and a count may both begin at 0.
    twice = twice and not (table.width == 2 and evidence.rises_evenly(table.rows[:, 0]))
    counted = first[int(np.isnan(first[0])) :]
    counting = len(counted) > 2 and evidence.counts_up(counted)
    if len(table.rows) < 3 or any(rows[0] == 0 for rows, _ in table.words.values()):
        return table
    if twice and table.width != 3:
        names = [f"{role} {n + 1}" for n in range(len(labels) // 2) for role in _PAIR]
        header = ("frame",) * (table.width % 2) + tuple(names)
    elif (
        counting
        and np.any(np.nan_to_num(table.rows[1:_NUM_ROWS, -1]) % 1)
        and (table.width > 3 or are_ratios(table.rows[1:]))
    ):
        header = ("",) * (table.width - len(counted)) + tuple(f"{value:g}" for value in counted)
    else:
        return table
    note = "The first row was read as the labels of the traces."
    return dataclasses.replace(table.without_first_row(header), notes=(*table.notes, note))


def unfolded(table: Table) -> Table:
    """Some writers put all of a trace's time, donor and acceptor on one line."""
    if (
        len(table.rows) > 1
        or table.width < 6
        or table.width % 3
        or table.words
        or not is_clock(table.rows[0, ::3])
    ):
        return table
    lines = None if table.lines is None else np.repeat(table.lines, table.width // 3)
    return dataclasses.replace(table, rows=table.rows.reshape(-1, 3), lines=lines, widths=())


def _leading(table: Table, format: str | None) -> Roles:
    """The id and the time, if the table starts with them."""
    rows, roles = table.rows[:_NUM_ROWS], {}
    named = 0 in table.words and len(table.words[0][0]) == len(table.rows)
    if named and format is None and not repeats(table.words[0][1]):
        raise Question(
            table.where, "each row begins with other text.", questions.formats("rows"), passable=True
        )
    if format == "stacked" or (
        format in (None, "long") and table.width > 1 and (named or repeats(rows[:, 0]))
    ):
        roles["id"] = 0
    if table.width > len(roles) + 1:
        column = rows[:, len(roles)]
        if roles:
            inside = np.diff(column)[(np.diff(rows[:, 0]) == 0) | named]
            timed = len(inside) > 3 and np.mean(inside > 0) > (0.75 if named else 0.95)
        else:
            timed = is_clock(column)
        roles |= {"time": len(roles)} if timed else {}
    return roles


def runs_along_rows(table: Table) -> bool:
    """Whether each row is a trace. If there would be more traces than frames, that needs evidence either
    way."""
    rows = table.rows[:_NUM_ROWS]
    if table.width < evidence.MIN_FRAMES or set(table.words) - {0}:
        return False
    if len(rows) == 1 or evidence.rises_evenly(rows[0]):
        return True
    counted = 0 in table.words or is_clock(rows[:, 0])
    frames = rows[:, int(counted) :]
    axis = evidence.memory_axis(frames)
    if axis is not None or repeats(table.cells(0)[:_NUM_ROWS]) or 0 in table.words:
        return axis == 1 and not (counted and 0 not in table.words and np.any(rows[:, 0] % 1))
    if counted and not (evidence.counts_up(rows[:, 0]) and table.width > len(rows)):
        return False
    axis = evidence.time_axis(frames)
    if axis == 0 or (axis is None and not evidence.is_implausible(table.width, len(rows))):
        return False
    doubt = "the traces seem to run along the rows." if axis else "each row may be a trace, or each column."
    raise Question(table.where, doubt, questions.formats("rows", "wide"))


def _live_columns(rows: np.ndarray, rest: list[int]) -> list[int]:
    """Without the columns that are a fit to another or, beside one molecule's, that never change."""
    few = len(rest) <= _MAX_EXTRAS

    def is_idle(column: int) -> bool:
        values = rows[:, column]
        if not repeats(values):
            return False
        signals = rest if few else range(max(column - 2, rest[0]), column)
        constant = few and len(rest) > 2 and evidence.is_constant(values)
        return constant or any(evidence.is_idealized(values, rows[:, c]) for c in signals)

    return [column for column in rest if not is_idle(column)] or rest


def _ask(table: Table, leading: Roles, live: list[int], verdict: Verdict) -> Question:
    choices = []
    if "id" not in leading and evidence.are_alike([table.rows[:, c] for c in live]):
        choices += questions.formats("wide")
    if "id" not in leading and verdict != Verdict.AGAINST and len(live) % 2 == 0 and len(live) > 2:
        choices += questions.formats("unstacked")
    if len(live) <= _MAX_EXTRAS:
        if verdict != Verdict.AGAINST or len(live) == 2:
            choices.append(questions.columns(**leading, donor=live[0], acceptor=live[1]))
        choices += [questions.columns(**leading, signal=column) for column in live[:3]]
    doubt = (
        f"its {table.width} unnamed columns do not behave as a donor and an acceptor."
        if verdict == Verdict.AGAINST
        else f"its {table.width} unnamed columns may each be a trace, or be pairs of donor and acceptor."
    )
    return Question(table.where, doubt, choices or questions.formats("wide", "unstacked"))


def _what_they_hold(table: Table, leading: Roles, live: list[int], format: str | None) -> str:
    """Whether two or more live columns begin with a "pair", or are "unstacked" pairs, or are "wide"
    traces."""
    rows = table.rows[:_NUM_ROWS]
    one_set = format is not None or "id" in leading
    columns = [rows[:, c] for c in live]
    ratios = are_ratios(rows[:, live])
    if len(live) > 2 and evidence.is_ratio_of(columns[2], *columns[:2]):
        return "pair"
    several = not one_set and len(live) > 3
    verdict = evidence.donor_and_acceptor(
        zip(columns[::2], columns[1::2] if several else columns[1:2], strict=False)
    )
    if several and verdict == Verdict.FOR and len(live) % 2 == 0:
        # One molecule's pair with some extras beside it passes as a whole, so the other pairs must pass too.
        later = evidence.donor_and_acceptor(zip(columns[2::2], columns[3::2], strict=True))
        if later == Verdict.FOR or (later == Verdict.SILENT and len(live) >= _MAX_EXTRAS):
            return "unstacked"
    if not one_set and ratios and len(live) > 2:
        return "wide"
    if not one_set and len(live) <= 4:
        table.require_whole_rows()
    lasting = all(evidence.has_memory([column]) for column in columns[:_MAX_EXTRAS])
    if not one_set and verdict == Verdict.AGAINST and lasting and evidence.are_alike(columns):
        return "wide"
    # Two channels after a time or an id are what HaMMy and ebFRET write, so that holds unless it is refuted.
    two_ratios = ratios and not one_set and (not leading or (lasting and verdict != Verdict.FOR))
    if verdict == Verdict.AGAINST or several or two_ratios:
        raise _ask(table, leading, live, verdict)
    return "pair"


def _as_pairs(table: Table, leading: Roles) -> Layout:
    leading = (
        {"frame": 0} if table.width % 2 and "time" not in leading else leading if table.width % 2 else {}
    )
    rest = list(range(len(leading), table.width))
    if not rest:
        raise Question(
            table.where, "its columns do not pair up as donor and acceptor.", questions.formats("wide")
        )
    return Layout("unstacked", side_by_side(rest, _PAIR, leading))


def guessed_layout(table: Table, format: str | None) -> Layout:
    rows = table.rows[:_NUM_ROWS]
    leading = _leading(table, format)
    texts = [texts for column, (_, texts) in table.words.items() if column != leading.get("id")]
    if any(2 * len(cells) > len(table.rows) > 1 and not cells[0][-1].isdigit() for cells in texts):
        numeric = [c for c in range(len(leading), table.width) if c not in table.words]
        choices = [questions.columns(**leading, signal=column) for column in numeric]
        raise Question(table.where, "it has columns of text and no header.", choices, passable=True)
    table.require_numbers(range("id" in leading, table.width))
    if format is None and table.width == 2 and "time" in leading and evidence.is_histogram(*table.rows.T):
        doubt = "its two columns look like the bins and the counts of a histogram, and not like a trace."
        raise Question(table.where, doubt, [questions.columns(time=0, signal=1)], passable=True)
    if format == "unstacked":
        return _as_pairs(table, leading)
    rest = list(range(len(leading), table.width))
    if not rest:
        raise Question(table.where, "it has ids but no signal.", questions.formats("long"))

    def said(kind: str, sets: list[Roles], described: list[str]) -> Layout:
        note = Note(
            "data",
            f"The unnamed columns were read as {', '.join(described)}.",
            "If not, set `columns` or `format`.",
        )
        return Layout(kind, sets, note, may_split=format is None)

    live = rest if format == "wide" else _live_columns(rows, rest)
    kind = (
        "wide" if format == "wide" else _what_they_hold(table, leading, live, format) if len(live) > 1 else ""
    )
    if kind == "wide":
        return said(kind, side_by_side(live, ("signal",), leading), [*leading, "a trace each"])
    if kind == "unstacked":
        return said(kind, side_by_side(live, _PAIR, leading), [*leading, "pairs of donor and acceptor"])
    # ebFRET exports any subset of its columns. A ratio beside its ids and its fit is the FRET.
    is_fret = "id" in leading and live != rest and are_ratios(rows[:, live[0]])
    roles = leading | dict(zip(_PAIR if kind else ("fret",) if is_fret else ("signal",), live, strict=False))
    return said(
        "stacked" if "id" in roles else "blocks" if format == "blocks" else "long", [roles], list(roles)
    )
