"""The layout of a table whose columns have names, or whose user has named them."""

import numpy as np

from hbjax.io.tables.layouts import Layout, Roles, side_by_side
from hbjax.io.tables.names import meaning
from hbjax.io.tables.table import Table
from hbjax.support.files.errors import OtherFileError

_CHANNEL_STEMS = ("ch", "channel", "i", "intensity", "int")


def chosen_layout(table: Table, columns: dict[str, str | int]) -> Layout:
    names, roles = [name.casefold() for name in table.header], {}
    for role, column in columns.items():
        text = str(column).casefold()
        if isinstance(column, str) and text in names:
            roles[role] = names.index(text)
        elif text.isdecimal() and int(text) < table.width:
            roles[role] = int(text)
        else:
            present = ", ".join(table.header[:20]) or f"numbered from 0 to {table.width - 1}"
            raise OtherFileError(
                table.where, f"there is no column {column!r} for the {role}. They are {present}."
            )
    # The clock and the ids need not be named again, unless the user counted the columns out.
    if all(isinstance(column, str) for column in columns.values()):
        for role in {"id", "time", "frame"} - set(roles):
            if (found := _with_role(table, role)) and found[0] not in roles.values():
                roles[role] = found[0]
    return Layout("long", [roles])


def _with_role(table: Table, role: str) -> list[int]:
    """The columns that are named for a role. Those named for it alone come before such as "donor raw"."""
    found = [c for c, name in enumerate(table.header) if meaning(name).role == role]
    # Among other single letters, "a" and "d" are letters too.
    if any(len(name) == 1 and name.casefold() in "bcfg" for name in table.header):
        found = [c for c in found if len(table.header[c]) > 1 or role == "time"]
    exact = [c for c in found if meaning(table.header[c]).exact]
    if len(found) > 1 and not exact:
        names = ", ".join(table.header[c] for c in found[:4])
        raise table.error(
            f"several columns may be the {role} ({names}). Choose one with columns (--columns)."
        )
    return exact or found


def _clocks(table: Table, columns: list[int]) -> list[Roles]:
    """The time or the frame number of each column: the nearest to its left, if there are several."""
    for role in ("time", "frame"):
        if found := _with_role(table, role):
            return [{role: max([c for c in found if c < column] or found[:1])} for column in columns]
    return [{} for _ in columns]


def _unnamed_traces(table: Table, wide: bool) -> list[int]:
    """The other columns, if there is just one, or if they are numbered as traces are."""
    others = [
        c
        for c, name in enumerate(table.header)
        if meaning(name).role not in ("time", "frame", "unused", "id")
    ]
    remarks = [
        c for c in others if meaning(table.header[c]).stem is None and np.isnan(table.rows[:, c]).all()
    ]
    others = [c for c in others if c not in remarks]
    stems = {meaning(table.header[c]).stem for c in others}
    channels = len(others) == 2 and bool(stems & set(_CHANNEL_STEMS))
    if others and (wide or len(others) == 1 or (len(stems) == 1 and None not in stems and not channels)):
        return others
    raise OtherFileError(
        table.where,
        f"the columns are {', '.join(table.header[:12])[:200]}. Name two of them donor and acceptor, or "
        "one fret or "
        "signal, or say which with columns (--columns). If each is a trace, set format to wide.",
    )


def named_layout(table: Table, format: str | None, prefer_signal: bool) -> Layout:
    """Donor and acceptor give the signal, unless `prefer_signal` and there is a ratio beside them."""
    ids, donors, acceptors, ratios = (_with_role(table, role) for role in ("id", "donor", "acceptor", "fret"))
    note = ""
    if format == "wide":
        sets = side_by_side(_unnamed_traces(table, True), ("signal",), {})
    elif donors and acceptors:
        if len(donors) != len(acceptors):
            counts = f"{len(donors)} columns are named as the donor and {len(acceptors)} as the acceptor"
            raise table.error(f"{counts}. Choose with columns (--columns).")
        sets = [{"donor": d, "acceptor": a} for d, a in zip(donors, acceptors, strict=True)]
        if prefer_signal and len(ratios) == len(sets) == 1:
            sets[0]["fret"] = ratios[0]
    elif ratios:
        sets = side_by_side(ratios, ("fret",), {})
    else:
        columns = _with_role(table, "signal") or _unnamed_traces(table, False)
        if len({meaning(table.header[c]).stem or table.header[c] for c in columns}) > 1:
            names = ", ".join(table.header[c] for c in columns[:4])
            raise table.error(
                f"several columns may be the signal ({names}). Choose one with columns (--columns)."
            )
        sets = side_by_side(columns, ("signal",), {})
        if len(columns) > 1:
            note = "Each numbered column was read as one trace."
        elif donors or acceptors or table.width > 1 + len(ids) + len(_clocks(table, columns)[0]):
            note = f"The column {table.header[columns[0]]} was read as the signal."
    clocks = _clocks(table, [min(roles.values()) for roles in sets])
    sets = [clock | roles for clock, roles in zip(clocks, sets, strict=True)]
    if len(sets) > 1 and (ids or format in ("long", "stacked")):
        raise table.error("there are several signals for each trace. Choose one with columns (--columns).")
    if len(sets) > 1 or format == "wide":
        return Layout("unstacked" if "donor" in sets[0] else "wide", sets, note)
    # Of "molecule" and "name", say, the first tells the traces apart.
    return Layout("long", [{"id": ids[0]} | sets[0] if ids else sets[0]], note)
