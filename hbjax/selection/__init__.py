"""Which model to fit: one criterion and one comparison, and the candidates of `select` and `discover`."""

from hbjax.selection.discovery import discover
from hbjax.selection.sizes import select

__all__ = ["discover", "select"]
