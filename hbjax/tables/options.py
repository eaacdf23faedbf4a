"""How the user may overrule what a reader would guess."""

import dataclasses
from collections.abc import Mapping, Sequence

from hbjax.support.files.conventions import FORMATS, LAYOUTS
from hbjax.support.files.text import check_encoding

ROLES = ("id", "time", "frame", "donor", "acceptor", "alex", "fret", "signal")

Columns = Mapping[str, str | int] | Sequence[str | None] | str


def paired_columns(columns: Columns) -> list[tuple]:
    """Each role with its column's name or position. It is empty if names and positions are mixed."""
    if isinstance(columns, Mapping):
        return list(columns.items())
    if not isinstance(columns, str):
        return [(role, index) for index, role in enumerate(columns) if role not in (None, "", "-", "_")]
    items = [item.strip() for item in columns.split(",")]
    pairs = [tuple(map(str.strip, item.split("=", 1))) for item in items if "=" in item]
    return paired_columns(items) if not pairs else pairs if len(pairs) == len(items) else []


def _checked_columns(columns: Columns) -> dict[str, str | int]:
    chosen = paired_columns(columns)
    by_role = {str(role).lower(): column for role, column in chosen}
    paired = ("donor" in by_role) == ("acceptor" in by_role)
    signals = {"fret", "signal"} & set(by_role)
    if len(by_role) < len(chosen) or set(by_role) - set(ROLES) or not paired or len(signals) > 1:
        by_role = {}
    if not (by_role and (signals or "donor" in by_role)):
        raise ValueError(
            f"columns takes each of {', '.join(ROLES)} at most once, with donor and acceptor or one "
            "signal: in "
            "order, such as time,-,donor,acceptor, or by name, such as donor=Cy3,acceptor=Cy5; got "
            f"{columns!r}."
        )
    return by_role


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `hb.read` that reach a format's reader. `columns` maps roles to names or positions."""

    format: str | None = None
    columns: dict[str, str | int] | None = None
    encoding: str | None = None
    decimal: str | None = None

    @classmethod
    def checked(
        cls, format: str | None, columns: Columns | None, encoding: str | None, decimal: str | None
    ) -> "Options":
        if format not in (None, *FORMATS):
            raise ValueError(f"There is no format {format!r}. Choose from {', '.join(FORMATS)}.")
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
        if columns is not None and format in LAYOUTS[2:]:
            raise ValueError(f"The format {format} fixes what the columns hold. Drop it, or drop columns.")
        if encoding is not None:
            check_encoding(encoding)
        return cls(format, None if columns is None else _checked_columns(columns), encoding, decimal)

    @property
    def names_a_path(self) -> bool:
        """Whether `columns` addresses a container's arrays, and so sets a program's conventions aside."""
        return any("/" in str(column) for column in (self.columns or {}).values())
