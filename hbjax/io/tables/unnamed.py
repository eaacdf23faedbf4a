"""The layout of a table with no header, from how its columns behave. What is ambiguous is refused."""

import dataclasses

import numpy as np

from hbjax.io.tables.layouts import Layout, Roles, side_by_side
from hbjax.io.tables.table import Table
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.files.errors import OtherFileError

_NUM_ROWS = 20_000
"""The guess looks at no more rows than this."""

_PAIR = ("donor", "acceptor")


def _repeats(column: np.ndarray) -> bool:
    return len(column) > 1 and np.mean(column[1:] == column[:-1]) >= 0.5


def _is_clock(column: np.ndarray) -> bool:
    """Whether it rises, or would if it were sorted. A damaged time column must not pass for an intensity."""
    seen = column[np.isfinite(column)]
    if len(seen) < 2:
        return len(column) == 1
    steps, ordered = np.diff(seen), np.diff(np.sort(seen))
    even = np.mean(np.isclose(ordered, np.median(ordered), 0.1, 0)) > 0.8 and np.median(ordered) > 0
    return bool(np.mean(steps > 0) > 0.9 or (even and len(seen) > 2))


def _are_ratios(values: np.ndarray) -> bool:
    seen = values[np.isfinite(values)]
    return bool(seen.size and np.mean((seen >= FRET_RANGE[0]) & (seen <= FRET_RANGE[1])) > 0.9)


def _holds_ratio(rows: np.ndarray, first: int) -> bool:
    """Whether two channels from this column on are followed by their FRET."""
    if rows.shape[1] < first + 3:
        return False
    donor, acceptor, ratio = rows[:, first : first + 3].T
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(acceptor / (donor + acceptor) - ratio) < 0.01) > 0.8)


def _runs_along_rows(rows: np.ndarray) -> bool:
    """A trace changes less from frame to frame than from one molecule to the next."""
    across, down = (np.abs(np.diff(rows, axis=axis)) for axis in (1, 0))
    across, down = across[np.isfinite(across)], down[np.isfinite(down)]
    return rows.shape[1] >= 10 and bool(across.size and (not down.size or across.mean() < 0.8 * down.mean()))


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
    counted = first[int(np.isnan(first[0])) :]
    counting = len(counted) > 2 and counted[0] in (0, 1) and bool(np.all(np.diff(counted) == 1))
    if len(table.rows) < 3 or any(rows[0] == 0 for rows, _ in table.words.values()):
        return table
    if twice and table.width != 3:
        names = [f"{role} {n + 1}" for n in range(len(labels) // 2) for role in _PAIR]
        header = ("frame",) * (table.width % 2) + tuple(names)
    elif (
        counting
        and np.any(np.nan_to_num(table.rows[1:_NUM_ROWS, -1]) % 1)
        and (table.width > 3 or _are_ratios(table.rows[1:]))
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
        or not _is_clock(table.rows[0, ::3])
    ):
        return table
    lines = None if table.lines is None else np.repeat(table.lines, table.width // 3)
    return dataclasses.replace(table, rows=table.rows.reshape(-1, 3), lines=lines, widths=())


def _leading(table: Table, format: str | None) -> Roles:
    """The id and the time, if the table starts with them."""
    rows, roles = table.rows[:_NUM_ROWS], {}
    named = 0 in table.words and len(table.words[0][0]) == len(table.rows)
    if named and format is None and not _repeats(table.words[0][1]):
        raise OtherFileError(
            table.where, "each row begins with other text. If each is a trace, set format to rows."
        )
    if format == "stacked" or (
        format in (None, "long") and table.width > 1 and (named or _repeats(rows[:, 0]))
    ):
        roles["id"] = 0
    if table.width > len(roles) + 1:
        column = rows[:, len(roles)]
        if roles:
            inside = np.diff(column)[(np.diff(rows[:, 0]) == 0) | named]
            timed = len(inside) > 3 and np.mean(inside > 0) > (0.75 if named else 0.95)
        else:
            timed = _is_clock(column)
        roles |= {"time": len(roles)} if timed else {}
    return roles


def guessed_layout(table: Table, format: str | None) -> Layout:
    rows, leading = table.rows[:_NUM_ROWS], _leading(table, format)
    texts = [texts for column, (_, texts) in table.words.items() if column != leading.get("id")]
    if any(2 * len(cells) > len(table.rows) > 1 and not cells[0][-1].isdigit() for cells in texts):
        raise OtherFileError(
            table.where, "it has columns of text and no header. Say which to read with columns."
        )
    table.require_numbers(range("id" in leading, table.width))
    if format == "unstacked" and table.width % 2:
        leading = {"frame": 0}
    rest = list(range(len(leading), table.width))
    ratios = _are_ratios(rows[:, len(leading) :])

    def said(kind: str, sets: list[Roles], described: list[str]) -> Layout:
        advice = "If not, set columns or format (--columns, --format)."
        return Layout(kind, sets, f"The unnamed columns were read as {', '.join(described)}. {advice}")

    if format == "unstacked":
        if len(rest) % 2 or not rest:
            raise table.error("its columns do not pair up as donor and acceptor. Choose another format.")
        return Layout(format, side_by_side(rest, _PAIR, leading))
    if format is None and not leading and _runs_along_rows(rows):
        raise table.error(
            "the traces seem to run along the rows. If so, set format to rows; if not, to wide."
        )
    paired = _holds_ratio(rows, len(leading))
    if format == "wide" or (
        format is None and ratios and len(rest) > 2 and not paired and "id" not in leading
    ):
        return said("wide", side_by_side(rest, ("signal",), leading), [*leading, "a trace each"])
    if not paired and format is None and "id" not in leading:
        if len(rest) <= 4:
            table.require_whole_rows()
        if len(rest) > 3 or (len(rest) == 2 and ratios and not leading):
            raise table.error(
                f"its {table.width} unnamed columns may each be a trace, or be pairs of donor and "
                "acceptor. Set "
                "format (--format) to wide or unstacked, or say what they hold with columns (--columns)."
            )
    if not rest:
        raise table.error("it has ids but no signal. Choose another format.")
    roles = leading | dict(zip(_PAIR if len(rest) > 1 else ("signal",), rest, strict=False))
    ignored = [f"and {table.width - len(roles)} more that went unused"] if table.width > len(roles) else []
    return said("stacked" if "id" in roles else "long", [roles], [*roles, *ignored])
